"""Covariance cones S: the sets in which Var(Y) is assumed to lie. ``a + b`` is their sum."""

from conicvar._model.cones.aligned import Aligned
from conicvar._model.cones.base import Cone
from conicvar._model.cones.generated import IID, Generated
from conicvar._model.cones.parametric import Parametric
from conicvar._model.cones.patterns import PSD, Band, Block, Diagonal, Panel, Pattern, TwoWay
from conicvar._model.cones.series import AR1, Stationary
from conicvar._model.cones.spatial import Spatial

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
