"""Driscoll and Kraay: lags of the period sums."""

from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.panel import lagged
from conicvar._regression.estimators.weighted import RowIds, Weighted


class DriscollKraay(Weighted):
    name = "driscoll_kraay"
    needs = uses = ("time",)
    has_lags = True

    def weights(self, layout: RowIds) -> Operator:
        return lagged(layout.panel.time, layout.kernel)
