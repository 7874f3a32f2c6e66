"""Which rows a method lets be correlated, as the shocks that they may share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids, rank_integers, singletons
from conicvar._labels.periods import Periods
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.kernels import Kernel
from conicvar._numerics.linalg import TOLERANCE
from conicvar._support.inputs import Array, Sparse, preview

#: With long lags, a window of periods starts only this many times within its own length.
WINDOW_STARTS = 8


@dataclass(frozen=True, eq=False)
class Link:
    """One kind of shock. Each touches a set of rows among which any covariance is allowed."""

    #: The id that it goes by, such as "unit", and what to call one of its sets.
    role: str
    noun: str
    #: The sets, if no row is in two. Otherwise a way to make the rows-by-shocks matrix of ones.
    sets: Ids | Callable[[], Sparse]
    #: For each row, a label that names its set.
    labels: Any = None
    #: Whether it spans several periods. Such shocks enter working models, but not warnings.
    is_lagged: bool = False

    @cached_property
    def members(self) -> Sparse:
        return sparse.csr_array(
            self.sets.indicators.T if isinstance(self.sets, Ids) else self.sets()
        )

    def sums(self, y: Array, *, divided: bool = False) -> Array:
        """The sum of the rows of `y` in each set, with the sets in any order.

        If `divided`, a row that is in m sets gives each 1/√m of itself. The squares of the sums
        then count it once.
        """
        if isinstance(self.sets, Ids):
            return y if self.sets.count == len(y) else self.sets.sums(y)
        if divided:
            y = y / np.sqrt(np.diff(self.members.indptr).clip(1))[:, None]
        return np.asarray(self.members.T @ y)

    def rows_of(self, shock: int) -> Array:
        return np.asarray(self._by_shock.indices[slice(*self._by_shock.indptr[shock : shock + 2])])

    def describe(self, rows: Array, names: Mapping[str, str]) -> str:
        """The name of the set that holds these rows. `names` has the user's name for each role."""
        if self.labels is None or isinstance(self.labels, Ids):
            return f"the {self.noun} of row{'s' if len(rows) > 1 else ''} {preview(rows[:4], 3)}"
        return f"{names.get(self.role, self.role)} {label_at(self.labels, rows[0])}"

    @cached_property
    def _by_shock(self) -> Sparse:
        return sparse.csc_array(self.members)


@dataclass(frozen=True)
class Linkage:
    links: Sequence[Link] = ()
    #: The partitions that are clustered on, by name.
    clusters: Mapping[str, Ids] = field(default_factory=dict)
    #: The number of agents, which takes the place of a number of clusters.
    agents: int | None = None
    #: Whether the method links no two rows.
    independent: bool = False
    #: Gives a matrix that is not zero where two rows are linked, if some share no set of `links`.
    make_pattern: Callable[[], Operator] | None = None

    @cached_property
    def pattern(self) -> Operator | None:
        return None if self.make_pattern is None else self.make_pattern()


def label_at(labels: Any, row: int) -> Any:
    return getattr(labels, "iloc", labels)[row]


def own_rows(n: int) -> Link:
    return Link("row", "row", singletons(n))


def lag_links(time: Periods, kernel: Kernel, within: Ids | None = None) -> list[Link]:
    """Shocks that last as long as the lags, shared by all rows or `within` groups, if any."""
    if not kernel.lags:
        return []
    return [Link("time", "run of periods", partial(_runs, time, kernel, within), is_lagged=True)]


def _runs(time: Periods, kernel: Kernel, within: Ids | None) -> Sparse:
    return windows(time, kernel) if within is None else crossed(within, windows(time, kernel))


def windows(time: Periods, kernel: Kernel) -> Sparse:
    """Rows by windows of `lags` + 1 periods. With a shock to each, the covariance is Bartlett's."""
    positions, lags = time.positions, kernel.lags
    step = max(np.diff(positions).min(initial=np.inf), lags / WINDOW_STARTS)
    step = min(step, lags + 1.0)
    last = np.floor((positions - positions[0]) / step + TOLERANCE).astype(np.int64)
    starts = last[:, None] - np.arange(int(lags / step + TOLERANCE) + 1)
    period = np.indices(starts.shape)[0].ravel()
    shocks = np.unique(starts, return_inverse=True)[1]
    return sparse.csr_array((np.ones(starts.size), (period, shocks.ravel())))[time.codes]


def crossed(groups: Ids, members: Sparse) -> Sparse:
    """The same shocks, drawn afresh in each group."""
    entries = sparse.coo_array(members)
    shocks = rank_integers(groups.codes[entries.row] * members.shape[1] + entries.col)[0]
    return sparse.csr_array((entries.data, (entries.row, shocks)))
