"""The weights of whatever dependence is declared, as they are and truncated."""

from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.panel import cluster, lagged
from conicvar._matrices.truncation.truncation import truncate
from conicvar._regression.estimators.weighted import RowIds, Weighted
from conicvar._regression.options import Options


class PlugIn(Weighted):
    name = "plug_in"
    uses = ("unit", "time")
    has_lags = takes_dependence = True

    def weights(self, layout: RowIds) -> Operator:
        return layout.panel


class ET(PlugIn):
    name = "et"
    reads = (*PlugIn.reads, "accuracy")

    def weights(self, layout: RowIds) -> Operator:
        panel = layout.panel
        if layout.time is None:
            return cluster(panel.unit)
        return lagged(panel.time, layout.kernel) if panel.cells.count == panel.unit.count else panel

    def finished(self, weights: Operator, options: Options) -> Operator:
        return truncate(weights, accuracy=options.accuracy)
