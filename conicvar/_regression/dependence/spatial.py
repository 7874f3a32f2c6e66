"""Rows whose places are near each other."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from conicvar._labels.ids import Ids
from conicvar._labels.matching import Rows
from conicvar._matrices.operators import linked, links
from conicvar._matrices.operators.base import Operator
from conicvar._regression.dependence.cells import boxes
from conicvar._regression.dependence.covers import Axis, Cover, LeaveOutPlan, squares
from conicvar._regression.dependence.declarations import Dependence, name_of
from conicvar._regression.dependence.linkage import Link, Linkage
from conicvar._regression.dependence.neighbours import among_neighbours, unless_all_are_linked
from conicvar._regression.dependence.shocks import (
    LEEWAYS,
    ONE_PERIOD,
    Shocks,
    lasting,
    precautions,
    shocks_to,
)
from conicvar._regression.dependence.structures import Structure, Timing
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array, Sparse, as_choice


def _spherical(r: Array) -> Array:
    return np.asarray((1 - r) ** 2 * (1 + r / 2))


def _wendland(r: Array) -> Array:
    return np.asarray((1 - r) ** 4 * (1 + 4 * r))


#: Each kind of spatial shock: its correlation, by the share r of its reach; and that reach, in
#: cutoffs. Both are correlations in three dimensions, and so on a plane and on a sphere. The second
#: is Wendland's (1995), which is smooth.
FIELDS: dict[str, tuple[Callable[[Array], Array], float]] = {
    "spherical shocks that reach the cutoff": (_spherical, 1.0),
    "spherical shocks that reach half of it": (_spherical, 0.5),
    "spherical shocks that reach a quarter of it": (_spherical, 0.25),
    "smooth shocks that reach the cutoff": (_wendland, 1.0),
    "smooth shocks that reach half of it": (_wendland, 0.5),
}


class Spatial(Dependence):
    """Dependence between rows that are at most `cutoff` apart, as in `weights.spatial`.

    Without `time`, all the periods of two such places are linked.

    Args:
        latitude: In degrees, or the planar x. A column's name, or the values themselves.
        longitude: Likewise, or the planar y.
        cutoff: The largest distance that links two rows: in km, or in the coordinates' own units if
            they are planar.
        kernel: The weight by distance: "uniform", "bartlett" (or "triangular"), "epanechnikov",
            "parzen" or "tukey_hanning".
        distance: "great_circle" or "planar".
        combine: With periods, "product" links near places in near periods. "sum" links near places
            within a period, and one place across near periods.

    Raises:
        ConicVarError: If an option is unknown.

    References:
        Conley (1999).
    """

    def __init__(
        self,
        latitude: Any,
        longitude: Any,
        *,
        cutoff: float,
        kernel: str = "uniform",
        distance: str = "great_circle",
        combine: str = "product",
    ) -> None:
        self._combine = as_choice(combine, "combine", linked.COMBINATIONS)
        links.require_reach(cutoff, kernel, distance)
        self._coordinates = {"latitude": latitude, "longitude": longitude}
        self._reach = cutoff, kernel, distance
        if distance == "great_circle":
            links.require_latitude_first(name_of(latitude, ""), name_of(longitude, ""))

    def _keys(self, rows: Rows) -> dict[str, Any]:
        return self._coordinates

    def _structure(self, labels: Mapping[str, Any]) -> Structure:
        first, second = (np.asarray(labels[role]) for role in ("latitude", "longitude"))
        cutoff, kernel, distance = self._reach
        places = links.Places.of(first, second, distance)
        links.require_a_pair(places, cutoff)
        return Distances(places, cutoff, kernel, self._combine)

    def __repr__(self) -> str:
        cutoff, kernel, distance = self._reach
        summed = "" if self._combine == "product" else f", {self._combine}"
        unit = " km" if distance == "great_circle" else ""
        return f"Spatial({kernel} to {cutoff:g}{unit}{summed})"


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
        return unless_all_are_linked(weights, "the cutoff")

    def linkage(self, timing: Timing) -> Linkage:
        return among_neighbours(self, self.places.ids, "place", self._discs, timing)

    def leave_out_plan(self, timing: Timing) -> LeaveOutPlan:
        linked.as_combination(self.combine, has_time=timing.periods is not None)
        places, time, lags = self.places, timing.periods, timing.kernel.lags
        points = places.on_a_plane()[places.ids.codes]
        cutoff = places.straight_line(self.cutoff)
        if time is None:
            return LeaveOutPlan([], squares(points, cutoff, None))
        if self.combine == "product" or not lags:
            return LeaveOutPlan([], squares(points, cutoff, Axis.in_time(time, lags)))
        # Near places are linked within a period, and each place to itself across periods.
        each_place = Cover.of(Link("place", "place", places.ids))
        return LeaveOutPlan([each_place], squares(points, cutoff, Axis.in_time(time, 0)))

    @property
    def sites(self) -> Ids:
        return self.places.ids

    def shocks(self, timing: Timing) -> Iterator[Shocks]:
        ids, time, lags = self.places.ids, timing.periods, timing.kernel.lags
        kind = linked.as_combination(self.combine, has_time=time is not None)
        yield shocks_to("place", ids if time is None else ids.cross(time))
        if time is not None:
            yield Shocks("shocks to one place", ids, time=time, courses=lasting(lags))
            yield from precautions("shocks to one place", ids, time, lags)
        courses = [ONE_PERIOD, *(lasting(lags) if kind is linked.Neighbours else [])]
        near = self.places.within(self.cutoff, "bartlett")
        for name, (correlation, reach) in FIELDS.items():
            kernel = _field(near, correlation, reach)
            if kernel.nnz > ids.count:
                yield Shocks(name, ids, (kernel,), time, courses)
        with contextlib.suppress(TooLargeError):  # A precaution is no reason to refuse.
            kernel = _field(self.places.within(2 * self.cutoff, "bartlett"), _spherical, 1.0)
            name = "shocks that reach twice the cutoff"
            yield Shocks(name, ids, (kernel,), time, leeway=LEEWAYS[2])

    def cells(self, timing: Timing, c: Array, count: int) -> list[Array]:
        spots, time = self.places.ids, timing.periods
        points = self.places.on_a_plane() / self.places.straight_line(self.cutoff)
        if time is not None:
            spots = spots.cross(time)
            dates = time.positions[spots.first(time.codes)] / (timing.kernel.lags + 1)
            points = np.column_stack([points[spots.first(self.places.ids.codes)], dates])
        return [boxes(points, spots.sums(c**2), count).codes[spots.codes]]

    def _discs(self) -> Sparse:
        """Any two places within half the cutoff of a third are linked."""
        return self.places.within(self.cutoff / 2)[self.places.ids.codes]


def _field(near: Sparse, correlation: Callable[[Array], Array], reach: float) -> Sparse:
    """From Bartlett's weights between the places, a correlation that reaches a share as far."""
    kernel = near.copy()
    kernel.data = correlation(np.minimum((1 - near.data) / reach, 1))
    kernel.eliminate_zeros()
    return kernel
