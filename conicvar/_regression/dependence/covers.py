"""The sets of rows that a jackknife leaves out, and the weight of each.

Let δ_g be the change in an estimate when the set of rows g is left out. If the error u lies within
g, then δ_g is exactly the estimate's own error. So Σ w_g δ_g² is at least the squared error for any
shock whose rows lie in sets with a total weight of one or more. A *cover* is a collection of sets
for which that holds for every shock within one cluster, or L + 1 periods, or one agent's rows, or a
region one cutoff wide. It need not hold for a shock that mixes two kinds of link, as on one period
together with one unit's nearby rows.

Clusters cover themselves. Lags and distances need *windows* that overlap: runs of periods, or
squares on a map. The windows at one shift are a partition of the rows, and a set of linked rows
lies within a window unless a boundary cuts it. If at most c of K shifts can cut it, each window
gets the weight 1/(K - c). With runs of B periods at every shift and L lags, that is 1/(B - L).
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from conicvar._labels.ids import Ids, RowSets, one_group, rank_integers
from conicvar._labels.periods import Periods
from conicvar._matrices.operators.kernels import Kernel
from conicvar._regression.dependence.linkage import Link, label_at
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import Array, counted, preview

#: Each shift costs a one-way jackknife. There may be as many as keep shifts × rows within this
#: budget, but never fewer or more than the second pair. Fewer shifts need larger weights.
SHIFT_BUDGET = 1_200_000
FEWEST_SHIFTS, MOST_SHIFTS = 12, 64
#: On a map the least is higher, so that squares of four cutoffs always get every shift.
FEWEST_SHIFTS_ON_A_MAP = 16
#: Intervals are shortest for runs of about this share of √(lags × periods).
RUN_LENGTH_FACTOR = 0.9
#: The sides, in cutoffs, among which the default square is chosen.
SQUARE_SIDES = (2, 3, 4, 5, 6, 8, 12)
#: Each is judged at so many of its shifts. The number divides no side, so they vary on both axes.
SHIFTS_JUDGED = 7
#: Overlapping windows have about this many times the degrees of freedom of disjoint ones, along
#: each axis. It is the ratio for overlapping batch means (Meketon and Schmeiser, 1984).
OVERLAP_GAIN = 1.5
#: Cells are this much wider than the cutoff, so that rounding cannot put linked places two apart.
CELL_MARGIN = 1 + 1e-6


@dataclass(frozen=True)
class Cover:
    """Families of sets that are left out in turn, all with the same weight."""

    families: Sequence[RowSets]
    weight: float
    #: The id that it goes by, and what to call one of its sets.
    role: str
    noun: str
    #: Names the set that holds some rows, given the user's name for each role.
    describe: Callable[[Array, Mapping[str, str]], str]

    @staticmethod
    def of(link: Link) -> "Cover":
        """The link's own sets, each with the weight one."""
        if isinstance(link.sets, Ids):
            sets = RowSets(link.sets)
        else:
            rows, shocks = link.members.nonzero()
            sets = RowSets(Ids(rank_integers(shocks)[0]), rows)
        return Cover([sets], 1.0, link.role, link.noun, link.describe)


@dataclass(frozen=True)
class Windows:
    """Covers of one kind, by the size of their window."""

    cover: Callable[[int], Cover]
    shortest: int
    default: int
    #: Says what a window of some size is, for a report.
    describe: Callable[[int], str]

    def checked(self, size: int | None) -> int:
        """The size that a user gave, or else the default."""
        if size is not None and size < self.shortest:
            raise ConicVarError(
                f"window must be at least {self.shortest}, so that linked rows fit within it; "
                f"not {size}"
            )
        return self.default if size is None else size


@dataclass(frozen=True)
class LeaveOutPlan:
    """What a jackknife leaves out: covers that are settled, and windows whose size is open."""

    fixed: Sequence[Cover] = ()
    windows: Windows | None = None


@dataclass(frozen=True, eq=False)
class Axis:
    """Time, or one direction on a map, cut into cells."""

    #: Each row's cell, from zero.
    cells: Array
    #: The most by which the cells of two linked rows can differ.
    reach: int

    @staticmethod
    def in_time(time: Periods, lags: int) -> "Axis":
        reach = Kernel("bartlett", lags).reach
        linked_until = np.searchsorted(time.positions, time.positions + reach, side="right") - 1
        return Axis(time.codes, int(np.max(linked_until - np.arange(time.count))))

    @cached_property
    def length(self) -> int:
        return int(self.cells.max()) + 1

    @property
    def default_run(self) -> int:
        ideal = round(RUN_LENGTH_FACTOR * math.sqrt(self.reach * self.length))
        return max(min(ideal, self.length - 1), self.reach + 1)

    def windows(self, size: int, shift: int) -> Ids:
        return Ids(rank_integers((self.cells + shift) // size)[0])


@dataclass(frozen=True)
class Tiling:
    """Windows of one size along some axes, at several shifts."""

    axes: Sequence[Axis]
    size: int
    #: For each partition, its shift along each axis.
    shifts: Sequence[Sequence[int]]
    #: The fewest of those partitions that keep a set of linked rows within one window.
    uncut: int

    @staticmethod
    def of(axes: Sequence[Axis], size: int, most_shifts: int) -> "Tiling":
        """At every shift if there are few enough, and otherwise at evenly spaced diagonal ones."""
        axes = [axis for axis in axes if axis.length > size]  # The others fit in one window.
        count = min(size, most_shifts)
        spaced = np.arange(count) * size // count
        uncut = count - sum(_most_cuts(spaced, size, axis.reach) for axis in axes)
        if size ** len(axes) > most_shifts and uncut > 0:
            return Tiling(axes, size, [[shift] * len(axes) for shift in spaced.tolist()], uncut)
        if size ** len(axes) > most_shifts and len(axes) == 1:
            # The window is so little longer than the lags that more shifts are needed.
            return Tiling.of(axes, size, _twice_as_many(most_shifts, size, axes[0].reach))
        every_shift = list(product(range(size), repeat=len(axes)))
        return Tiling(axes, size, every_shift, math.prod(size - axis.reach for axis in axes))

    def partition(self, shifts: Sequence[int], n: int) -> Ids:
        parts = [
            axis.windows(self.size, shift) for axis, shift in zip(self.axes, shifts, strict=True)
        ]
        return reduce(Ids.cross, parts) if parts else one_group(n)


def _most_cuts(shifts: Array, size: int, reach: int) -> int:
    """The most of these shifts whose boundary can fall inside a run of `reach` + 1 cells."""
    twice_round = np.concatenate([shifts, shifts + size])
    return int(np.max(np.searchsorted(twice_round, shifts + reach) - np.arange(len(shifts))))


def _twice_as_many(shifts: int, size: int, reach: int) -> int:
    if shifts >= MOST_SHIFTS:
        raise TooLargeError(
            f"a window of {size} periods is so close to the {reach} lags that it needs more than "
            f"{MOST_SHIFTS} shifts; use a longer window, or fewer lags"
        )
    return min(2 * shifts, MOST_SHIFTS)


def most_shifts(n: int) -> int:
    return min(max(SHIFT_BUDGET // n, FEWEST_SHIFTS), MOST_SHIFTS)


def _partitions(tilings: Sequence[Tiling], n: int) -> Iterable[Ids]:
    """One for every combination of the tilings' shifts."""
    each = [[tiling.partition(shifts, n) for shifts in tiling.shifts] for tiling in tilings]
    return (reduce(Ids.cross, parts) for parts in product(*each))


def _weight(tilings: Sequence[Tiling]) -> float:
    return 1 / math.prod(tiling.uncut for tiling in tilings)


def runs_of_periods(time: Periods, lags: int, labels: Any) -> Windows:
    """Runs of periods, for all units at once. `labels` has each row's period."""
    axis, n = Axis.in_time(time, lags), len(time)
    if axis.reach + 1 >= axis.length:
        raise ConicVarError(
            f"{lags} lags link all {axis.length} periods, so a jackknife has nothing left to fit; "
            "use fewer lags"
        )

    def cover(size: int) -> Cover:
        if size >= axis.length:
            raise ConicVarError(
                f"a window of {size} periods would leave out all {axis.length}; choose one from "
                f"{axis.reach + 1} to {axis.length - 1}"
            )
        tiling = Tiling.of([axis], size, most_shifts(n))
        families = [RowSets(tiling.partition(shifts, n)) for shifts in tiling.shifts]
        return Cover(
            families, 1 / tiling.uncut, "window", "run of periods", partial(_name_run, time, labels)
        )

    return Windows(cover, axis.reach + 1, axis.default_run, "windows of {} periods".format)


def _name_run(time: Periods, labels: Any, rows: Array, names: Mapping[str, str]) -> str:
    first, last = rows[time.codes[rows].argmin()], rows[time.codes[rows].argmax()]
    return f"{names.get('time', 'time')} {label_at(labels, first)} to {label_at(labels, last)}"


def _name_square(rows: Array, names: Mapping[str, str]) -> str:
    return f"the square of rows {preview(rows[:4], 3)}"


def squares(points: Array, cutoff: float, time: Axis | None) -> Windows:
    """Squares on a map. `points` has each row's place, in the units of the `cutoff`.

    Where links also end in time, a square is left out either for a run of periods or for all of
    them, whichever promises the shorter interval.
    """
    cells = np.floor((points - points.min(axis=0)) / (cutoff * CELL_MARGIN))
    axes = [Axis(_without_long_gaps(column), 1) for column in cells.T]
    rows = len(points)

    def tilings(side: int, run: int | None) -> list[Tiling]:
        in_space = Tiling.of(axes, side, max(most_shifts(rows), FEWEST_SHIFTS_ON_A_MAP))
        if time is None or run is None:
            return [in_space]
        in_time = Tiling.of([time], run, FEWEST_SHIFTS if in_space.axes else most_shifts(rows))
        return [in_space, in_time]

    def affordable(choice: Sequence[Tiling]) -> bool:
        shifts = math.prod(len(tiling.shifts) for tiling in choice)
        return shifts <= max(SHIFT_BUDGET // rows, FEWEST_SHIFTS_ON_A_MAP)

    whole_map = max(2, *(axis.length for axis in axes))
    sides = [*(side for side in SQUARE_SIDES if side < whole_map), whole_map]
    runs = [None] if time is None else [None, time.default_run]
    lengths = {}
    for run, side in product(runs, sides):
        with contextlib.suppress(TooLargeError):  # Leaving out all periods is always possible.
            choice = tilings(side, run)
            if affordable(choice):
                lengths[side, run] = _rough_length(choice, rows)
    default, run = min(lengths, key=lambda key: lengths[key])

    def cover(side: int) -> Cover:
        choice = tilings(side, run)
        if not any(tiling.axes for tiling in choice):
            raise ConicVarError(
                f"a square of {side} cutoffs would leave out every place, so a jackknife has "
                "nothing left to fit; use a shorter " + ("window" if side > 2 else "cutoff")
            )
        families = [RowSets(ids) for ids in _partitions(choice, rows)]
        return Cover(families, _weight(choice), "window", "square", _name_square)

    def describe(side: int) -> str:
        during = "" if run is None else f" by {counted(run, 'period')}"
        return f"windows of {side} x {side} cutoffs{during}"

    return Windows(cover, 2, default, describe)


def _without_long_gaps(cells: Array) -> Array:
    """Whole numbers that stay small however short the cutoff is. Neighbouring cells stay so."""
    distinct, codes = np.unique(cells, return_inverse=True)
    steps = np.minimum(np.diff(distinct), SQUARE_SIDES[-1]).astype(np.int64)
    return np.asarray(np.concatenate([[0], np.cumsum(steps)])[codes])


def _rough_length(tilings: Sequence[Tiling], n: int) -> float:
    """About how long the 95% interval for a mean would be under iid errors, over its true error.

    Leaving out a share s of the rows changes a mean by s/(1 - s) times its variance, on average.
    """
    expected, squares = [], []
    for k in range(SHIFTS_JUDGED):
        parts = [t.partition(t.shifts[k * len(t.shifts) // SHIFTS_JUDGED], n) for t in tilings]
        shares = reduce(Ids.cross, parts).sizes / n
        if len(shares) == 1:
            return math.inf
        expected.append(np.sum(shares / (1 - shares)))
        squares.append(np.sum((shares / (1 - shares)) ** 2))
    shifts = math.prod(len(tiling.shifts) for tiling in tilings)
    overlapping = sum(axis.reach > 0 for tiling in tilings for axis in tiling.axes)
    df = max(OVERLAP_GAIN**overlapping * np.mean(expected) ** 2 / np.mean(squares) - 1, 1.0)
    return float(
        special.stdtrit(df, 0.975) * np.sqrt(shifts * _weight(tilings) * np.mean(expected))
    )
