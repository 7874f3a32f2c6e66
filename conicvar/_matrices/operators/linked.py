"""Weights for multiway clusters, dyads and neighbours."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._labels.agents import common_codes
from conicvar._labels.ids import Ids, factorize, graph_components, one_group
from conicvar._labels.periods import Periods
from conicvar._labels.text import require_one_spelling
from conicvar._matrices.operators.base import Explicit, Operator, combine
from conicvar._matrices.operators.kernels import Kernel
from conicvar._matrices.operators.panel import Lagged, PanelWeights, cluster, lagged
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import Array, Sparse, as_choice, preview

#: The most distinct intersections that multiway clusters may have.
INTERSECTION_LIMIT = 255
#: The most places times periods, for neighbours on a panel.
GRID_LIMIT = 30_000_000


class Linked(Operator):
    """Weights that depend on the rows only through their cells."""

    @property
    @abstractmethod
    def cells(self) -> Ids: ...

    @abstractmethod
    def on_rows(self, rows: Array) -> "Linked":
        """The same weights on some rows, among which every cell occurs."""


def _periods_on(time: Periods | None, rows: Array) -> Periods | None:
    return None if time is None else Periods(time.codes[rows], time.positions)


@dataclass(frozen=True, eq=False, repr=False)
class MultiwayWeights(Linked):
    """One where two rows share any cluster. Otherwise zero, or with `time` the kernel weight."""

    groups: tuple[Ids, ...]
    time: Periods | None
    kernel: Kernel

    @property
    def size(self) -> int:
        return len(self.groups[0])

    @cached_property
    def cells(self) -> Ids:
        return reduce(Ids.cross, [*self.groups, *([] if self.time is None else [self.time])])

    def on_rows(self, rows: Array) -> "MultiwayWeights":
        groups = tuple(Ids(ids.codes[rows]) for ids in self.groups)
        return MultiwayWeights(groups, _periods_on(self.time, rows), self.kernel)

    @cached_property
    def intersections(self) -> list[tuple[int, Ids]]:
        """The signed partitions that add up to "shares a cluster", by inclusion and exclusion."""
        found: list[tuple[int, Ids]] = []
        for ids in self.groups:
            for sign, new in [(1, ids), *((-c, _crossed(old, ids)) for c, old in found)]:
                same = (k for k, (_, old) in enumerate(found) if _are_equal(old, new))
                if (k := next(same, None)) is None:
                    found.append((sign, new))
                else:
                    found[k] = found[k][0] + sign, found[k][1]
            found = [term for term in found if term[0]]
            if len(found) > INTERSECTION_LIMIT:
                raise TooLargeError(
                    f"these clusters have more than {INTERSECTION_LIMIT} distinct intersections; "
                    "use fewer dimensions"
                )
        return found

    @cached_property
    def expanded(self) -> Operator:
        terms = [(float(c), cluster(ids)) for c, ids in self.intersections]
        if self.time is not None:
            terms.append((1.0, lagged(self.time, self.kernel)))
            terms += [(-c, lagged(self.time, self.kernel, ids)) for c, ids in self.intersections]
        return combine(terms)

    def _apply(self, y: Array) -> Array:
        return self.expanded._apply(y)

    def _form(self, y: Array) -> tuple[Array, float]:
        return self.expanded._form(y)

    def _entries(self, i: Array, j: Array) -> Array:
        shared = reduce(np.logical_or, (ids.codes[i] == ids.codes[j] for ids in self.groups))
        others = 0.0 if self.time is None else Lagged(self.time, self.kernel)._entries(i, j)
        return np.where(shared, 1.0, others)

    def _components(self) -> Ids:
        return reduce(Ids.join, self.groups) if self.time is None else one_group(self.size)

    def _terms(self) -> tuple[tuple[float, Operator], ...]:
        return self.expanded._terms()


def _crossed(first: Ids, second: Ids) -> Ids:
    return first if first.count == len(first) else first.cross(second)


def _are_equal(first: Ids, second: Ids) -> bool:
    return first.count == second.count and (first.count == len(first) or first.within(second))


def multiway(groups: Sequence[Ids], time: Periods | None, kernel: Kernel) -> Operator:
    """The simplest operator with these weights. A cluster inside another adds no link."""
    kept: list[Ids] = []
    for ids in [*groups, *([] if time is None or kernel.lags else [Ids(time.codes)])]:
        if not any(ids.within(other) for other in kept):
            kept = [*(other for other in kept if not other.within(ids)), ids]
    if time is not None and kernel.lags:
        kept = [ids for ids in kept if not ids.within(time)]
        if len(kept) < 2:
            return PanelWeights(kept[0], time, kernel) if kept else lagged(time, kernel)
        return MultiwayWeights(tuple(kept), time, kernel)
    if len(kept) == 2:
        return PanelWeights(
            kept[0], Periods(kept[1].codes, np.arange(kept[1].count, dtype=float)), kernel
        )
    return cluster(kept[0]) if len(kept) == 1 else MultiwayWeights(tuple(kept), None, kernel)


@dataclass(frozen=True, eq=False, repr=False)
class Dyads(Linked):
    """One where two rows share an agent, in either role. `first` <= `second` number the agents."""

    first: Array
    second: Array

    @property
    def size(self) -> int:
        return len(self.first)

    @cached_property
    def cells(self) -> Ids:
        rows = np.arange(self.size)
        return Ids(self.first).take(rows).cross(Ids(self.second).take(rows))

    def on_rows(self, rows: Array) -> "Dyads":
        return Dyads(self.first[rows], self.second[rows])

    @cached_property
    def members(self) -> Sparse:
        """Agents by rows: a one for each agent that a row involves."""
        rows, pair = np.arange(self.size), self.first != self.second
        places = np.r_[self.first, self.second[pair]], np.r_[rows, rows[pair]]
        return sparse.csc_array((np.ones(len(places[0])), places))

    @cached_property
    def counted_twice(self) -> Array:
        """For each cell, whether its rows share two agents with each other."""
        return self.cells.first(self.first != self.second)

    def _apply(self, y: Array) -> Array:
        twice = self.cells.sums(y) * self.counted_twice[:, None]
        return np.asarray(self.members.T @ (self.members @ y) - twice[self.cells.codes])

    def _entries(self, i: Array, j: Array) -> Array:
        sides = self.first, self.second
        return np.asarray(np.any([a[i] == b[j] for a in sides for b in sides], axis=0), dtype=float)

    def _components(self) -> Ids:
        agents = graph_components(self.members @ self.members.T)
        return agents.take(self.first)


@dataclass(frozen=True, eq=False, repr=False)
class Neighbours(Linked):
    """The weight that `links` gives to two rows' places; with `time`, times the kernel weight."""

    places: Ids
    links: Sparse
    time: Periods | None
    kernel: Kernel

    def __post_init__(self) -> None:
        if self.time is not None and self.places.count * self.time.count > GRID_LIMIT:
            raise TooLargeError(
                f"{self.places.count:,} places by {self.time.count:,} periods are more than the "
                f"limit of {GRID_LIMIT:,}; round the coordinates, or use longer periods"
            )

    @property
    def size(self) -> int:
        return len(self.places)

    @cached_property
    def cells(self) -> Ids:
        return self.places if self.time is None else self.places.cross(self.time)

    def on_rows(self, rows: Array) -> "Neighbours":
        places = Ids(self.places.codes[rows])
        return replace(self, places=places, time=_periods_on(self.time, rows))

    def _apply(self, y: Array) -> Array:
        if (time := self.time) is None:
            return np.asarray((self.links @ self.places.sums(y)).take(self.places.codes, axis=0))
        # On the grid of places by periods, the two kernels act on an axis each.
        shape = (self.places.count, time.count, y.shape[1])
        spots = self._spots
        grid = (self.links @ (spots @ y).reshape(shape[0], -1)).reshape(shape).swapaxes(0, 1)
        grid = self._in_time.smooth(grid.reshape(time.count, -1)).reshape(grid.shape)
        return np.asarray(grid[time.codes, self.places.codes])

    @cached_property
    def _spots(self) -> Sparse:
        assert self.time is not None
        spots = self.places.codes * self.time.count + self.time.codes, np.arange(self.size)
        shape = self.places.count * self.time.count, self.size
        return sparse.csc_array((np.ones(self.size), spots), shape=shape)

    @cached_property
    def _in_time(self) -> Lagged:
        assert self.time is not None
        return Lagged(self.time, self.kernel)

    def _entries(self, i: Array, j: Array) -> Array:
        weights = Explicit(self.links)._entries(self.places.codes[i], self.places.codes[j])
        return weights if self.time is None else weights * self._in_time._entries(i, j)

    def _dense(self) -> Array:
        codes, rows = self.places.codes, np.arange(self.size)
        weights = self.links[codes][:, codes].toarray()
        in_time = 1.0 if self.time is None else self._in_time._entries(rows[:, None], rows)
        return np.asarray(weights * in_time)

    def _components(self) -> Ids:
        return Ids(graph_components(self.links).codes[self.places.codes])

    def _is_psd(self) -> bool:
        return bool(self.links.nnz == self.places.count and self.kernel.is_psd)


class NeighboursOrLags(Neighbours):
    """The places' weight within a period, and the kernel weight within a place."""

    @cached_property
    def _parts(self) -> Operator:
        assert self.time is not None
        in_space = Neighbours(self.places, self.links, self.time, Kernel(self.kernel.name, 0))
        return in_space + lagged(self.time, self.kernel, self.places) - cluster(self.cells)

    def _apply(self, y: Array) -> Array:
        return self._parts._apply(y)

    def _entries(self, i: Array, j: Array) -> Array:
        return self._parts._entries(i, j)

    def _dense(self) -> Array:
        return self._parts._dense()

    def _terms(self) -> tuple[tuple[float, Operator], ...]:
        return self._parts._terms()


#: The ways in which weights in space and in time combine.
COMBINATIONS: dict[str, type[Neighbours]] = {"product": Neighbours, "sum": NeighboursOrLags}


def as_combination(name: Any, *, has_time: bool) -> type[Neighbours]:
    kind = COMBINATIONS[as_choice(name, "combine", COMBINATIONS)]
    if not has_time and kind is not Neighbours:
        raise ConicVarError(f"combine={name!r} needs time ids")
    return kind


def dyads(first: Any, second: Any) -> Dyads:
    """Build the operator from raw labels. The two columns name agents from one set."""
    (codes_1, labels_1) = factorize(first, "first")
    (codes_2, labels_2) = factorize(second, "second")
    if len(codes_1) != len(codes_2):
        raise ConicVarError(f"first has {len(codes_1)} labels but second has {len(codes_2)}")
    agents_1, agents_2 = common_codes(labels_1, labels_2)
    require_one_spelling([*labels_1, *labels_2], "the pair of columns of agents")
    is_text = any(isinstance(label, str) for label in (*labels_1, *labels_2))
    # Numbers have one spelling, so two sets of them that do not meet are two kinds of agent.
    if is_text and len(agents_1) + len(agents_2) > 2 and not np.isin(agents_1, agents_2).any():
        raise ConicVarError(
            f"no agent occurs in both columns, which have {preview(labels_1, 3)} and "
            f"{preview(labels_2, 3)}. If some should, spell them alike. If these are two kinds of "
            "agent, such as buyers and sellers, cluster on both with Multiway (--cluster)"
        )
    ends = agents_1[codes_1], agents_2[codes_2]
    return Dyads(np.minimum(*ends), np.maximum(*ends))
