"""Kinds of dependence beyond units and periods, for `regress`, `vcov`, `meat` and `infer`.

Each takes columns by name, or their values. The usual `time`, `lags`, `kernel` and `spacing`
options add a time dimension to any but `Dyadic`.
"""

from conicvar._regression.dependence.dyadic import Dyadic
from conicvar._regression.dependence.multiway import Multiway
from conicvar._regression.dependence.network import Network
from conicvar._regression.dependence.spatial import Spatial

__all__ = ["Dyadic", "Multiway", "Network", "Spatial"]
