"""The two-way estimators that the paper sets beside ET, without lags and with them."""

from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.panel import c2nw, cluster, lagged
from conicvar._regression.estimators.weighted import RowIds, Weighted


class CGM(Weighted):
    """Cameron, Gelbach and Miller."""

    name = "cgm"
    needs = uses = ("unit", "time")

    def weights(self, layout: RowIds) -> Operator:
        return layout.panel


class CHS(CGM):
    """Chiang, Hansen and Sasaki."""

    name = "chs"
    has_lags = True


class Xtregtwo(CHS):
    """CHS with only the shared cells subtracted, and not the lags within units."""

    name = "chs_xtregtwo"

    def weights(self, layout: RowIds) -> Operator:
        panel = layout.panel
        return cluster(panel.unit) + lagged(panel.time, layout.kernel) - cluster(panel.cells)


class CGM2(CGM):
    """The two one-way terms, added."""

    name = "cgm2"

    def weights(self, layout: RowIds) -> Operator:
        return c2nw(layout.panel)


class C2NW(CGM2):
    name = "c2nw"
    has_lags = True
