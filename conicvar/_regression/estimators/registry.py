"""The estimators by name."""

from typing import Any

from conicvar._regression.estimators.base import Estimator
from conicvar._regression.estimators.corrected import CR2, CR3, HC2, HC3
from conicvar._regression.estimators.custom import Custom
from conicvar._regression.estimators.driscoll_kraay import DriscollKraay
from conicvar._regression.estimators.et import ET, PlugIn
from conicvar._regression.estimators.newey_west import NeweyWest
from conicvar._regression.estimators.one_way import EHW, HC0, ClusterTime, ClusterUnit
from conicvar._regression.estimators.optimal import Optimal
from conicvar._regression.estimators.shortest import Shortest
from conicvar._regression.estimators.two_way import C2NW, CGM, CGM2, CHS, Xtregtwo
from conicvar._support.inputs import as_choice

_WEIGHTED = (EHW, HC0, ClusterUnit, ClusterTime, NeweyWest, DriscollKraay, PlugIn, ET)
_TWO_WAY = (CGM, CGM2, CHS, Xtregtwo, C2NW)
_CORRECTED = (HC2, HC3, CR2, CR3, Optimal, Shortest)
ESTIMATORS: dict[str, Estimator] = {k.name: k() for k in (*_WEIGHTED, *_TWO_WAY, *_CORRECTED)}


def as_estimator(method: Any) -> Estimator:
    """From a name, or from an operator."""
    return (
        ESTIMATORS[as_choice(method, "method", ESTIMATORS)]
        if isinstance(method, str)
        else Custom(method)
    )
