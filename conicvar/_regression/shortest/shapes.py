"""The generators of the cone that a declared dependence stands for.

Each kind of shock has a *shape*: a correlation matrix of the rows. It may act on the level of the
outcome or on a slope, which multiplies the shape entry by entry by vv', for the regressor v.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids
from conicvar._labels.periods import Periods
from conicvar._operators import linked
from conicvar._operators.base import Operator
from conicvar._operators.kernels import Kernel
from conicvar._operators.links import by_distance, circles
from conicvar._operators.panel import lagged
from conicvar._regression.dependence.linkage import Link, crossed, windows
from conicvar._regression.dependence.structures import Distances, Hops, Structure, Timing
from conicvar._support.errors import TooLargeError, quietly
from conicvar._support.inputs import Array, Sparse

#: Every number of lags up to this one has a shape. Beyond it, each has this factor more.
EVERY_LAG, LAG_FACTOR = 24, 1.2
#: A spatial shock reaches these shares of the cutoff.
REACHES = {"the cutoff": 1.0, "half of it": 0.5, "a quarter of it": 0.25}
#: Products with a shape are taken on strips of at most this many numbers.
STRIP = 8_000_000


class Shape(Protocol):
    @property
    def name(self) -> str: ...

    def form(self, columns: Array, multiplier: Array) -> Array:
        """V'DSDV, for the columns V and the diagonal D."""


@dataclass(frozen=True)
class Shocks:
    """Independent shocks, each to a set of rows."""

    name: str
    #: Shocks by rows.
    members: Sparse

    def form(self, columns: Array, multiplier: Array) -> Array:
        weighted = sparse.csr_array(self.members @ sparse.diags_array(multiplier))
        step, total = max(STRIP // columns.shape[1], 1), np.zeros((columns.shape[1],) * 2)
        for start in range(0, weighted.shape[0], step):
            sums = weighted[start : start + step] @ columns
            total += sums.T @ sums
        return total


@dataclass(frozen=True)
class Correlations:
    """Correlations between cells, within each of which the rows share one shock."""

    name: str
    cells: Ids
    between: Operator

    def form(self, columns: Array, multiplier: Array) -> Array:
        sums = self.cells.sums(columns, multiplier)
        strips = np.array_split(sums, 1 + sums.size // STRIP, axis=1)
        return np.hstack([sums.T @ self.between._apply(strip) for strip in strips])


def shapes_of(structure: Structure, timing: Timing, n: int) -> list[Shape]:
    shapes: list[Shape] = [Shocks("noise", sparse.eye_array(n, format="csr"))]
    if isinstance(structure, Distances):
        return [*shapes, *_on_a_map(structure, timing)]
    links = [link for link in structure.linkage(timing).links if not link.is_lagged]
    if isinstance(structure, Hops):
        return [*shapes, *_in_a_network(structure, timing, links)]
    partitions = [link.sets for link in links if isinstance(link.sets, Ids)]
    if len(partitions) == 2 and (cells := Ids.cross(*partitions)).count > max(
        p.count for p in partitions
    ):
        links.append(Link("cell", "cell", cells))
    return [*shapes, *_shocks(links), *_common(timing, _ladder(timing.kernel.lags))]


def further_shapes(structure: Structure, timing: Timing) -> list[Shape]:
    """Shocks that reach twice as far as was declared."""
    doubled = replace(timing, kernel=Kernel("bartlett", 2 * timing.kernel.lags))
    if isinstance(structure, Distances):
        try:
            with quietly():
                return list(_spherical(structure, timing, {"twice the cutoff": 2.0}, [0]))
        except TooLargeError:
            return []
    return (
        _common(doubled, [doubled.kernel.lags])
        if timing.kernel.lags and not isinstance(structure, Hops)
        else []
    )


def in_words(structure: Structure, timing: Timing, shapes: Sequence[Shape]) -> str:
    """The shapes, for a report."""
    kinds = [shape.name for shape in shapes if isinstance(shape, Shocks)]
    if isinstance(structure, Distances):
        kinds.append("shocks with a spherical kernel to the cutoff, its half or its quarter")
    if lags := timing.kernel.lags:
        kinds.append(f"shocks that last up to {lags + 1} periods")
    return ", ".join(kinds[:-1]) + " and " * (len(kinds) > 1) + kinds[-1]


def _shocks(links: Sequence[Link]) -> Iterator[Shape]:
    for link in links:
        if link.members.sum(axis=0).max() > 1:
            role = f" of {link.role}" if link.noun == "cluster" and link.role != "unit" else ""
            yield Shocks(f"a shock to each {link.noun}{role}", sparse.csr_array(link.members.T))


def _common(timing: Timing, ladder: Sequence[int]) -> list[Shape]:
    """Shocks to all rows, which last for some periods: Bartlett's kernel."""
    if (time := timing.periods) is None:
        return []
    periods = Periods(np.arange(time.count), time.positions)
    return [
        Correlations(
            f"shocks that last {k + 1} periods", time, lagged(periods, Kernel("bartlett", k))
        )
        for k in ladder
    ]


def _ladder(most: int) -> list[int]:
    lags = list(range(1, min(most, EVERY_LAG) + 1))
    while lags and lags[-1] < most:
        lags.append(min(round(LAG_FACTOR * lags[-1]), most))
    return lags


def _on_a_map(structure: Distances, timing: Timing) -> Iterator[Shape]:
    places, time = structure.places.ids, timing.periods
    yield from _shocks([Link("place", "place", places if time is None else places.cross(time))])
    yield from _lasting(places, timing, "place")
    kind = linked.as_combination(structure.combine, has_time=time is not None)
    ladder = _ladder(timing.kernel.lags) if kind is linked.Neighbours else []
    yield from _spherical(structure, timing, REACHES, [0, *ladder])


def _spherical(
    structure: Distances, timing: Timing, reaches: Mapping[str, float], ladder: Sequence[int]
) -> Iterator[Shape]:
    """This kernel is a correlation on a plane and on a sphere, and it ends at its reach."""
    places, time, furthest = structure.places, timing.periods, max(reaches.values())
    cells = places.ids if time is None else places.ids.cross(time)
    near = by_distance(places, furthest * structure.cutoff, "bartlett")
    for name, share in reaches.items():
        left, kernel = np.maximum(1 - (1 - near.data) * furthest / share, 0), near.copy()
        kernel.data = left**2 * (3 - left) / 2
        kernel.eliminate_zeros()
        for lags in ladder if kernel.nnz > places.ids.count else ():
            between = linked.Neighbours(places.ids, kernel, time, Kernel("bartlett", lags))
            between = between.on_rows(cells.first(np.arange(len(cells))))
            during = f" and {lags + 1} periods" if lags else ""
            yield Correlations(f"shocks that reach {name}{during}", cells, between)


def _in_a_network(structure: Hops, timing: Timing, links: Sequence[Link]) -> Iterator[Shape]:
    """With an odd number of hops, only the wider balls hold every set of linked nodes."""
    yield from _shocks(links)
    yield from _lasting(structure.node_ids, timing, "node")
    balls = circles(structure.step, structure.hops + structure.hops % 2, structure.nodes)
    if (time := timing.periods) is None:
        wider = [balls] if structure.hops % 2 else []
    else:
        wider = [crossed(time, balls)] if structure.hops % 2 else []
        if timing.kernel.lags:
            runs = sparse.csc_array(windows(time, timing.kernel))
            lasting = [balls.multiply(runs[:, [k]]) for k in range(runs.shape[1])]
            wider.append(sparse.hstack(lasting, format="csr"))
    for name, members in zip(
        ("around each node", "that last around each node"), wider, strict=False
    ):
        yield Shocks(f"shocks {name}", sparse.csr_array(members.T))


def _lasting(groups: Ids, timing: Timing, noun: str) -> Iterator[Shape]:
    if (time := timing.periods) is None:
        return
    cells = groups.cross(time)
    periods = Periods(cells.first(time.codes), time.positions)
    for lags in _ladder(timing.kernel.lags):
        between = lagged(periods, Kernel("bartlett", lags), Ids(cells.first(groups.codes)))
        yield Correlations(f"shocks to one {noun} that last {lags + 1} periods", cells, between)
