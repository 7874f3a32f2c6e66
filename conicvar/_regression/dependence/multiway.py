"""Clusters in any number of ways, and perhaps periods beside them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from conicvar._labels.ids import Ids, as_ids, one_group
from conicvar._labels.matching import Rows
from conicvar._matrices.operators import linked
from conicvar._matrices.operators.base import Operator
from conicvar._regression.dependence.cells import boxes, dealt, rows_by_influence
from conicvar._regression.dependence.covers import Axis, Cover, LeaveOutPlan, runs_of_periods
from conicvar._regression.dependence.declarations import Dependence, name_of
from conicvar._regression.dependence.linkage import Link, Linkage, lag_links
from conicvar._regression.dependence.shocks import (
    ONE_PERIOD,
    Shocks,
    lasting,
    precautions,
    shocks_to,
)
from conicvar._regression.dependence.structures import Structure, Timing
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array


class Multiway(Dependence):
    """Any dependence between rows that share a cluster in one of the `dimensions`.

    Args:
        *dimensions: For each, a column's name or the ids themselves.

    Raises:
        ConicVarError: If there is none.

    References:
        Cameron, Gelbach and Miller (2011).
    """

    def __init__(self, *dimensions: Any) -> None:
        if not dimensions:
            raise ConicVarError("Multiway needs at least one dimension")
        self._dimensions = {f"dimension {k + 1}": key for k, key in enumerate(dimensions)}

    def _keys(self, rows: Rows) -> dict[str, Any]:
        first, *others = self._dimensions.values()
        # A list of names would mean their combination, which is one dimension.
        if not others and rows.are_names(first) and len(first) > 1:
            raise ConicVarError(f"give each dimension by itself: Multiway{tuple(first)}")
        return self._dimensions

    def _structure(self, labels: Mapping[str, Any]) -> Structure:
        shared: dict[str, Link] = {}
        for role, key in self._dimensions.items():
            name = role if name_of(key, role) in shared else name_of(key, role)
            shared[name] = Link(name, "cluster", as_ids(labels[role], role), labels[role])
        return Clusters(list(shared.values()))

    def __repr__(self) -> str:
        return f"Multiway({', '.join(name_of(k, role) for role, k in self._dimensions.items())})"


@dataclass(frozen=True)
class Clusters(Structure):
    """Any number of dimensions of clusters, and perhaps periods."""

    dimensions: Sequence[Link]

    def weights(self, timing: Timing) -> Operator:
        return linked.multiway(list(self._groups.values()), timing.periods, timing.kernel)

    def linkage(self, timing: Timing) -> Linkage:
        if (time := timing.periods) is None:
            return Linkage(self.dimensions, self._groups)
        in_time = [Link("time", "period", time, timing.labels), *lag_links(time, timing.kernel)]
        return Linkage([*self.dimensions, *in_time], self._groups)

    def leave_out_plan(self, timing: Timing) -> LeaveOutPlan:
        kept = outermost(self.linkage(timing)).links
        if timing.periods is None or not Axis.in_time(timing.periods, timing.kernel.lags).reach:
            return LeaveOutPlan([Cover.of(link) for link in kept if not link.is_lagged])
        # A run of periods holds each single period, and whatever lies within one.
        fixed = [Cover.of(link) for link in kept if link in self.dimensions]
        fixed = [cover for cover in fixed if not cover.families[0].ids.within(timing.periods)]
        return LeaveOutPlan(
            fixed, runs_of_periods(timing.periods, timing.kernel.lags, timing.labels)
        )

    def suits_a_jackknife(self, has_lags: bool) -> bool:
        return not has_lags

    def shocks(self, timing: Timing) -> Iterator[Shocks]:
        for role, ids in self._groups.items():
            yield shocks_to("cluster" if role == "unit" else f"cluster of {role}", ids)
        dimensions = self._with_periods(timing)
        if len(dimensions) == 2:
            cells = Ids.cross(*dimensions)
            if cells.count > max(ids.count for ids in dimensions):
                yield shocks_to("cell", cells)
        if (time := timing.periods) is not None:
            lags = timing.kernel.lags
            alone = [ONE_PERIOD] if time.count < len(time) else []
            name, everyone = "shocks to all rows", one_group(len(time))
            yield Shocks(name, everyone, time=time, courses=[*alone, *lasting(lags)])
            yield from precautions(name, everyone, time, lags)

    def cells(self, timing: Timing, c: Array, count: int) -> list[Array]:
        dimensions = sorted(self._with_periods(timing), key=lambda ids: ids.count)
        partitions, used = [], 0
        for k, ids in enumerate(dimensions or [rows_by_influence(c)]):
            allowed = (count - used) // max(len(dimensions) - k, 1)
            if ids is timing.periods and timing.kernel.lags:
                pools = boxes(timing.periods.positions[:, None], ids.sums(c**2), allowed)
            else:
                pools = dealt(ids.sums(c**2), allowed)
            partitions.append((used + pools.codes)[ids.codes])
            used += pools.count
        return partitions

    def _with_periods(self, timing: Timing) -> list[Ids]:
        return [*self._groups.values(), *([] if timing.periods is None else [timing.periods])]

    @property
    def _groups(self) -> dict[str, Ids]:
        return {link.role: link.sets for link in self.dimensions if isinstance(link.sets, Ids)}


def outermost(linkage: Linkage) -> Linkage:
    """Without the clusters that lie inside those of another dimension: they allow nothing more."""
    kept: dict[Link, Ids] = {}
    for link in linkage.links:
        ids = link.sets
        if isinstance(ids, Ids) and not any(map(ids.within, kept.values())):
            kept = {other: sets for other, sets in kept.items() if not sets.within(ids)}
            kept[link] = ids
    lagged = [link for link in linkage.links if link.is_lagged]
    return Linkage([*kept, *lagged], {link.role: ids for link, ids in kept.items()})
