"""Covariance cones S: the sets in which Var(Y) is assumed to lie. ``a + b`` is their sum."""

from conicvar._design.cones.aligned import Aligned
from conicvar._design.cones.base import Cone
from conicvar._design.cones.generated import IID, Generated
from conicvar._design.cones.parametric import Parametric
from conicvar._design.cones.patterns import PSD, Band, Block, Diagonal, Panel, Pattern, TwoWay
from conicvar._design.cones.series import AR1, Stationary
from conicvar._design.cones.spatial import Spatial

__all__ = [
    "AR1",
    "IID",
    "PSD",
    "Aligned",
    "Band",
    "Block",
    "Cone",
    "Diagonal",
    "Generated",
    "Panel",
    "Parametric",
    "Pattern",
    "Spatial",
    "Stationary",
    "TwoWay",
]
