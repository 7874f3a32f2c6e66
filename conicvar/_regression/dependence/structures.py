"""What each kind of dependence means for the rows of one sample.

A structure answers three questions: which weights W go on the scores, which shocks the rows may
share, and what a jackknife must leave out to be conservative.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from conicvar._labels.ids import Ids, rank_integers
from conicvar._labels.periods import Periods
from conicvar._operators import linked, links
from conicvar._operators.base import Operator
from conicvar._operators.kernels import Kernel
from conicvar._regression.dependence.covers import (
    Axis,
    Cover,
    LeaveOutPlan,
    runs_of_periods,
    squares,
)
from conicvar._regression.dependence.linkage import Link, Linkage, crossed, lag_links
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, Sparse


@dataclass(frozen=True)
class Timing:
    """The rows' periods, if there are any, and how far apart linked periods can be."""

    periods: Periods | None
    kernel: Kernel
    #: Each row's period, as the user wrote it.
    labels: Any = None


class Structure(ABC):
    #: Whether periods and lags are a part of it.
    takes_time = True
    #: What a report should say of how the structure was read.
    notes: tuple[str, ...] = ()

    @abstractmethod
    def weights(self, timing: Timing) -> Operator:
        """The usual estimator's weights on the scores."""

    @abstractmethod
    def linkage(self, timing: Timing) -> Linkage:
        """The shocks that rows may share."""

    @abstractmethod
    def leave_out_plan(self, timing: Timing) -> LeaveOutPlan:
        """The sets of rows that a jackknife leaves out."""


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

    @property
    def _groups(self) -> dict[str, Ids]:
        return {link.role: link.sets for link in self.dimensions if isinstance(link.sets, Ids)}


def outermost(linkage: Linkage) -> Linkage:
    """Without the clusters that lie inside those of another dimension: they allow nothing more."""
    kept: dict[Link, Ids] = {}
    for link in linkage.links:
        if isinstance(ids := link.sets, Ids) and not any(map(ids.within, kept.values())):
            kept = {other: sets for other, sets in kept.items() if not sets.within(ids)}
            kept[link] = ids
    lagged = [link for link in linkage.links if link.is_lagged]
    return Linkage([*kept, *lagged], {link.role: ids for link, ids in kept.items()})


@dataclass(frozen=True)
class Agents(Structure):
    """Rows that share an agent."""

    takes_time = False
    dyads: linked.Dyads

    def weights(self, timing: Timing) -> Operator:
        return self.dyads

    def linkage(self, timing: Timing) -> Linkage:
        agents = self.dyads.members
        shared = [Link("agent", "agent", lambda: agents.T), Link("pair", "pair", self.dyads.cells)]
        return Linkage(shared, agents=agents.shape[0])

    def leave_out_plan(self, timing: Timing) -> LeaveOutPlan:
        return LeaveOutPlan([Cover.of(self.linkage(timing).links[0])])


@dataclass(frozen=True)
class Distances(Structure):
    """Rows whose places are at most `cutoff` apart."""

    places: links.Places
    cutoff: float
    kernel: str
    combine: str

    def weights(self, timing: Timing) -> Operator:
        kind = linked.as_combination(self.combine, has_time=timing.periods is not None)
        near = links.by_distance(self.places, self.cutoff, self.kernel)
        weights = kind(self.places.ids, near, timing.periods, timing.kernel)
        return _unless_all_are_linked(weights, "the cutoff")

    def linkage(self, timing: Timing) -> Linkage:
        def discs() -> Sparse:
            """Any two places within half the cutoff of a third are linked."""
            return self.places.within(self.cutoff / 2)[self.places.ids.codes]

        return _among_neighbours(self, self.places.ids, "place", discs, timing)

    def leave_out_plan(self, timing: Timing) -> LeaveOutPlan:
        linked.as_combination(self.combine, has_time=timing.periods is not None)
        places, time, lags = self.places, timing.periods, timing.kernel.lags
        points, cutoff = places.on_a_plane()[places.ids.codes], places.straight_line(self.cutoff)
        if time is None:
            return LeaveOutPlan([], squares(points, cutoff, None))
        if self.combine == "product" or not lags:
            return LeaveOutPlan([], squares(points, cutoff, Axis.in_time(time, lags)))
        # Near places are linked within a period, and each place to itself across periods.
        each_place = Cover.of(Link("place", "place", places.ids))
        return LeaveOutPlan([each_place], squares(points, cutoff, Axis.in_time(time, 0)))


@dataclass(frozen=True)
class Hops(Structure):
    """Rows whose nodes are joined by a path of at most `hops` links."""

    #: Nodes by nodes: who is linked, and each to itself.
    step: Sparse
    #: Each row's node.
    nodes: Array
    hops: int
    notes: tuple[str, ...] = ()

    @property
    def node_ids(self) -> Ids:
        """The rows, grouped by their node."""
        return Ids(rank_integers(self.nodes)[0])

    def weights(self, timing: Timing) -> Operator:
        places, near = links.by_hops(self.step, self.hops, self.nodes)
        weights = linked.Neighbours(places, near, timing.periods, timing.kernel)
        return _unless_all_are_linked(weights, "the network")

    def linkage(self, timing: Timing) -> Linkage:
        circles = partial(links.circles, self.step, self.hops, self.nodes)
        return _among_neighbours(self, self.node_ids, "node", circles, timing)

    def leave_out_plan(self, timing: Timing) -> LeaveOutPlan:
        raise ConicVarError(
            "a jackknife needs sets of rows that hold every group of linked rows, and a general "
            "network has none that are small enough. Use method='shortest'"
        )


def _unless_all_are_linked(weights: linked.Neighbours, cause: str) -> Operator:
    near = weights.links
    if weights.time is None and near.nnz == near.shape[0] ** 2 and near.data.min() == 1:
        raise ConicVarError(
            f"{cause} links every row to every other, which makes one cluster and leaves no way "
            "to estimate a variance; reach less far"
        )
    return weights


def _among_neighbours(
    structure: Structure, places: Ids, noun: str, near: Callable[[], Sparse], timing: Timing
) -> Linkage:
    """`near` gives sets of rows whose places are all linked to each other."""
    shared = [Link(noun, noun, places), Link("near", "neighbourhood", near)]
    if (time := timing.periods) is not None:
        shared = [
            Link(noun, noun, places.cross(time)),
            Link("near", "neighbourhood", lambda: crossed(time, near())),
            *lag_links(time, timing.kernel, places),
        ]
    within_reach = replace(timing, kernel=Kernel("uniform", timing.kernel.lags))
    return Linkage(shared, pattern=cache(partial(structure.weights, within_reach)))
