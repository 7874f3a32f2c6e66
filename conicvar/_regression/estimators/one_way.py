"""Independent rows, and one-way clusters."""

from conicvar._matrices.operators.base import Identity, Operator
from conicvar._matrices.operators.panel import cluster
from conicvar._regression.estimators.weighted import RowIds, Weighted


class EHW(Weighted):
    name = "ehw"
    takes_dependence = True

    def weights(self, layout: RowIds) -> Operator:
        return Identity(layout.n)


class HC0(EHW):
    """The EHW estimator, under the name that goes with HC2 and HC3."""

    name = "hc0"


class ClusterUnit(Weighted):
    name = "cluster_unit"
    needs = uses = ("unit",)

    def weights(self, layout: RowIds) -> Operator:
        return cluster(layout.panel.unit)


class ClusterTime(Weighted):
    name = "cluster_time"
    needs = uses = ("time",)

    def weights(self, layout: RowIds) -> Operator:
        return cluster(layout.panel.time)
