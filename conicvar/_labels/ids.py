"""Row labels as integer codes whose order never depends on the order of the rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._labels.text import require_one_spelling, tidied_labels
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import R_MISSING, Array, Sparse, preview


@dataclass(frozen=True, eq=False)
class Ids:
    """A partition of the rows: row i is in group `codes[i]`, and no group is empty."""

    codes: Array

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes)

    @property
    def count(self) -> int:
        return len(self.sizes)

    @cached_property
    def indicators(self) -> Sparse:
        # Narrow integers halve the memory that a long column of ids has to touch.
        n, index = len(self), np.int32 if len(self) < 2**31 - 1 else np.int64
        layout = (np.ones(n), self.codes.astype(index), np.arange(n + 1, dtype=index))
        return sparse.csc_array(layout, shape=(self.count, n))

    def sums(self, y: Array, weights: Array | None = None) -> Array:
        """Sum the rows of `y` within each group, each times its weight if there are any."""
        return np.asarray((self.indicators if weights is None else self.weighted(weights)) @ y)

    def weighted(self, weights: Array) -> Sparse:
        """The indicators, with each row's weight in place of its one."""
        ones = self.indicators
        return sparse.csc_array((weights, ones.indices, ones.indptr), shape=ones.shape)

    def first(self, values: Array) -> Array:
        """For `values` that are constant within groups, the value of each group."""
        result = np.empty(self.count, dtype=values.dtype)
        result[self.codes] = values
        return result

    def members(self) -> list[Array]:
        return np.split(np.argsort(self.codes, kind="stable"), np.cumsum(self.sizes)[:-1])

    def by_size(self, order: Array | None = None) -> list[Array]:
        """For each size that occurs, the groups of that size as the rows of an array."""
        order = np.arange(len(self)) if order is None else order
        rows = order[np.argsort(self.codes[order], kind="stable")]
        starts = np.cumsum(self.sizes) - self.sizes
        return [
            rows[starts[self.sizes == size][:, None] + np.arange(size)]
            for size in np.unique(self.sizes)
        ]

    def take(self, rows: Array) -> "Ids":
        """The same groups on some of the rows."""
        return Ids(rank_integers(self.codes[rows])[0])

    def within(self, other: "Ids") -> bool:
        """Whether each group lies inside one group of `other`."""
        if self.count < other.count:
            return False
        return self is other or np.array_equal(self.first(other.codes)[self.codes], other.codes)

    def cross(self, other: "Ids") -> "Ids":
        """The non-empty intersections, ordered by these groups and then by the other's."""
        keys = self.codes * other.count
        keys += other.codes
        if self.count * other.count <= len(self) and (cells := Ids(keys)).sizes.all():
            return cells  # No intersection is skipped, so the keys are already ranks.
        return Ids(rank_integers(keys)[0])

    def join(self, other: "Ids") -> "Ids":
        """The finest partition in which the groups of both stay whole."""
        if self.within(other):
            return other
        if other.within(self):
            return self
        size = self.count + other.count
        edges = (np.ones(len(self), dtype=bool), (self.codes, self.count + other.codes))
        return Ids(graph_components(sparse.coo_array(edges, shape=(size, size))).codes[self.codes])


@dataclass(frozen=True, eq=False)
class RowSets:
    """Sets of rows that may overlap. Each *entry* says that one row is in one set."""

    #: Each entry's set.
    ids: Ids
    #: Each entry's row. None for a partition, whose entries are the rows themselves.
    rows: Array | None = None

    def on_entries(self, y: Array) -> Array:
        return y if self.rows is None else y[self.rows]

    def rows_of(self, number: int) -> Array:
        entries = np.flatnonzero(self.ids.codes == number)
        return entries if self.rows is None else self.rows[entries]

    def matrix(self, values: Array, n: int) -> Sparse:
        """Sets by rows, with a value for each entry."""
        if self.rows is None:
            return self.ids.weighted(values)
        return sparse.csc_array((values, (self.ids.codes, self.rows)), shape=(self.ids.count, n))

    def keep_whole(self, groups: Ids) -> bool:
        """Whether every set holds either all of a group's rows or none."""
        if self.rows is None:
            return groups.within(self.ids)
        on_entries = groups.codes[self.rows]
        cells = self.ids.cross(Ids(on_entries))
        return np.array_equal(cells.sizes, groups.sizes[cells.first(on_entries)])


def singletons(n: int) -> Ids:
    return Ids(np.arange(n))


def one_group(n: int) -> Ids:
    return Ids(np.zeros(n, dtype=np.int64))


def graph_components(adjacency: Sparse) -> Ids:
    from scipy.sparse.csgraph import connected_components

    return Ids(connected_components(adjacency, directed=False)[1].astype(np.int64))


def rank_integers(values: Array) -> tuple[Array, Array]:
    """Codes and sorted distinct values, without sorting when the values are compact."""
    low, high = int(values.min()), int(values.max())
    if high - low > 8 * len(values) or high >= 2**63:
        labels, codes = np.unique(values, return_inverse=True)
        return codes.astype(np.int64, copy=False), labels
    shifted = values.astype(np.int64, copy=False) - low
    present = np.zeros(high - low + 1, dtype=bool)
    present[shifted] = True
    codes = shifted if present.all() else (np.cumsum(present) - 1)[shifted]
    return codes, np.flatnonzero(present) + low


def as_column(values: Any, name: str) -> Any:
    """Return one label per row, as an integer array or a pandas Series.

    Several columns become tuples, so that no choice of separator can merge two labels.
    """
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu" and values.ndim == 1:
        return values
    import pandas as pd

    if isinstance(values, str | bytes) or not hasattr(values, "__len__"):
        raise ConicVarError(f"{name} must hold one label for each row, not {values!r}")
    if isinstance(values, pd.MultiIndex):
        values = values.to_frame()
    elif type(values).__module__.startswith("polars"):
        values = from_polars(values)
    elif isinstance(values, np.ndarray) and values.ndim != 1:
        if values.ndim != 2:
            raise ConicVarError(f"{name} has shape {values.shape}; give one label for each row")
        values = pd.DataFrame(values)
    elif isinstance(values, list | tuple) and values and isinstance(values[0], list | tuple):
        values = pd.DataFrame(list(values), dtype=object)
    elif isinstance(values, list | tuple) and pd.api.types.infer_dtype(values).startswith(
        "integer"
    ):
        values = pd.Series(values, dtype=object if pd.isna(values).any() else None)
    if isinstance(values, pd.DataFrame):
        if values.shape[1] > 1:
            rows = pd.Series(list(values.itertuples(index=False, name=None)), dtype=object)
            return rows.mask(np.any([is_missing(c) for _, c in values.items()], axis=0))
        values = values.iloc[:, 0]
    column = pd.Series(values).reset_index(drop=True)
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu"
    return column.to_numpy() if plain else column


def from_polars(data: Any) -> Any:
    """A polars frame or series in pandas. Integers with nulls stay integers, so none merge."""
    if hasattr(data, "collect"):
        data = data.collect()
    if not hasattr(data, "columns"):
        return from_polars(data.to_frame()).iloc[:, 0]
    data = data.select(_convertible(column) for column in data)
    frame = data.to_pandas()
    for column in data:
        if column.dtype.is_integer() and column.null_count():
            frame[column.name] = column.to_pandas(use_pyarrow_extension_array=True)
    return frame


def _convertible(column: Any) -> Any:
    """A polars column in a type that means the same in pandas."""
    import polars as pl

    if column.dtype == pl.Categorical:  # Its categories are in the order of their first rows.
        return column.cast(pl.String)
    if str(column.dtype) in ("Int128", "UInt128"):  # Arrow has no such integers.
        narrow = column.cast(pl.Int64, strict=False)
        return narrow if narrow.null_count() == column.null_count() else column.cast(pl.String)
    return column


def is_missing(column: Any) -> Array:
    """Which labels of a column are null, blank or R's missing integer."""
    if isinstance(column, np.ndarray):
        return np.asarray(column == R_MISSING)
    missing = column.isna().to_numpy()
    if column.dtype.kind in "if":
        missing = missing | (column.to_numpy(dtype=float, na_value=0) == R_MISSING)
    if column.dtype.kind in "OUT":
        labels = column.unique().tolist()
        blank = [label for label in labels if isinstance(label, str) and not label.strip()]
        missing = missing | column.isin(blank).to_numpy()
    return np.asarray(missing)


def factorize(values: Any, name: str) -> tuple[Array, Any]:
    """Codes and distinct labels, in an order that the labels alone decide."""
    column = as_column(values, name)
    if len(column) == 0:
        raise ConicVarError(f"{name} is empty")
    missing = is_missing(column)
    if missing.any():
        raise ConicVarError(
            f"{name} is missing in {missing.sum()} rows ({preview(np.flatnonzero(missing)[:6])}); "
            "a missing id is not a cluster, so drop or label those rows"
        )
    if isinstance(column, np.ndarray):
        return rank_integers(column)
    if column.dtype.kind in "OUT":
        column = tidied_labels(column)
    codes, labels = column.factorize()
    if column.dtype.kind == "f":
        _require_exact(labels, name)
    elif column.dtype.kind in "OUT":
        require_one_spelling(labels, name)
    try:
        order = np.asarray(labels.argsort())
    except TypeError:  # Labels of mixed types have no order of their own.
        order = np.argsort([f"{type(label).__name__} {label!r}" for label in labels])
    return np.argsort(order)[codes], labels[order]


def _require_exact(labels: Any, name: str) -> None:
    """Large floats cannot tell neighbouring integers apart."""
    precision = np.finfo(getattr(labels.dtype, "numpy_dtype", labels.dtype))
    largest = abs(labels[np.isfinite(labels)]).to_numpy(dtype=float).max(initial=0)
    if largest >= 2.0 ** (precision.nmant + 1):
        raise ConicVarError(
            f"{name} holds floats as large as {largest:.3g}, which cannot tell neighbouring "
            "integers apart, so ids may have merged. Read them from their source as integers or "
            "text; or if none has merged, convert them to integers"
        )


def as_ids(values: Any, name: str) -> Ids:
    return values if isinstance(values, Ids) else Ids(factorize(values, name)[0])
