"""Newey and West: lags within each unit, or along one series."""

from dataclasses import replace

from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.panel import Lagged, lagged
from conicvar._regression.dependence.linkage import Link, Linkage, lag_links
from conicvar._regression.estimators.base import timing
from conicvar._regression.estimators.weighted import RowIds, Weighted
from conicvar._regression.options import Options
from conicvar._regression.sample import Sample
from conicvar._support.errors import ConicVarError


class NeweyWest(Weighted):
    name = "newey_west"
    uses = ("time",)
    has_lags = True

    def reads_ids(self, role: str) -> bool:
        return True  # It does not cluster on the units, but takes its lags within them.

    def weights(self, layout: RowIds) -> Operator:
        time = layout.panel.time
        if layout.unit is None and time.count < layout.n:
            raise ConicVarError(
                "newey_west needs one row in each period, or a unit to take lags within; for lags "
                "of the period sums use driscoll_kraay"
            )
        return lagged(time, layout.kernel, layout.unit)

    def layout(self, sample: Sample, options: Options) -> RowIds:
        if sample.time is None and sample.unit is not None:
            raise ConicVarError("newey_west within units needs time ids")
        if sample.fit.frequencies is not None and sample.unit is None:
            raise ConicVarError("newey_west needs one row in each period, so no frequency weights")
        timed = sample if sample.time is not None else replace(sample, time=sample.periods)
        when = timing(timed, options, within=sample.units)
        return RowIds(sample.size, sample.units, when.periods, when.kernel, when.remarks)

    def linkage(self, sample: Sample, layout: RowIds) -> Linkage:
        time = layout.panel.time
        cells = Link("row", "period", Lagged(time, layout.kernel, layout.unit).cells)
        return Linkage([cells, *lag_links(time, layout.kernel, layout.unit)], {"time": time})
