"""Independent rows, and one-way clusters."""

from conicvar._operators.base import Identity, Operator
from conicvar._operators.panel import cluster
from conicvar._regression.estimators.weighted import Layout, Weighted


class EHW(Weighted):
    name = "ehw"
    takes_dependence = True

    def weights(self, layout: Layout) -> Operator:
        return Identity(layout.n)


class ClusterUnit(Weighted):
    name = "cluster_unit"
    needs = uses = ("unit",)

    def weights(self, layout: Layout) -> Operator:
        return cluster(layout.panel.unit)


class ClusterTime(Weighted):
    name = "cluster_time"
    needs = uses = ("time",)

    def weights(self, layout: Layout) -> Operator:
        return cluster(layout.panel.time)
