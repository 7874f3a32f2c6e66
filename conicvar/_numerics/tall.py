"""A matrix with many rows and few columns, kept as a sum of products so that it is never formed.

The residuals of some sparse columns S on dummies D and regressors Q are S - DH - QB. That is dense,
but each term is a matrix with a few entries in each row, times a small one. A sum over groups of
rows, or a Gram matrix, then needs only cross-tabulations of those few entries.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from conicvar._support import progress
from conicvar._support.inputs import Array, Sparse

#: Up to this many entries, the matrix itself is the quickest form.
SMALL = 1_000_000
#: A strip of columns or of rows has about this many entries.
STRIP = 8_000_000
#: A cross-tabulation is dense unless it has this many times more cells than there are rows.
DENSE_TABLE = 4
#: A sparse factor is narrow if none of its rows has more entries than this.
NARROW = 4


@dataclass(frozen=True, eq=False)
class Tall:
    """Σ factor · coefficients. Each factor is sparse, or dense with few columns."""

    terms: Sequence[tuple[Array | Sparse, Array]]

    @staticmethod
    def of(factor: Array | Sparse) -> "Tall":
        return Tall([(factor, np.eye(factor.shape[1]))])

    @property
    def shape(self) -> tuple[int, int]:
        factor, coefficients = self.terms[0]
        return factor.shape[0], coefficients.shape[1]

    def __add__(self, other: "Tall") -> "Tall":
        merged: dict[int, tuple[Array | Sparse, Array]] = {}
        for factor, coefficients in (*self.terms, *other.terms):
            if id(factor) in merged:
                coefficients = coefficients + merged[id(factor)][1]
            merged[id(factor)] = factor, coefficients
        return Tall(list(merged.values()))

    def times(self, matrix: Array) -> "Tall":
        return Tall([(factor, coefficients @ matrix) for factor, coefficients in self.terms])

    def beside(self, other: "Tall") -> "Tall":
        """These columns, and then the other's."""
        places = np.eye(self.shape[1] + other.shape[1])
        return self.times(places[: self.shape[1]]) + other.times(places[self.shape[1] :])

    def mixed_by(self, matrix: Sparse) -> "Tall":
        """The product with a sparse `matrix` on the left."""
        return Tall([(product(matrix, factor), small) for factor, small in self.terms])

    def compact(self) -> "Tall":
        """The same matrix, formed if it is small."""
        return Tall.of(self.dense()) if self.shape[0] * self.shape[1] <= SMALL else self

    def dense(self, rows: Array | None = None, columns: slice = slice(None)) -> Array:
        parts = (
            (factor if rows is None else factor[rows]) @ coefficients[:, columns]
            for factor, coefficients in self.terms
        )
        total = np.asarray(next(parts))
        for part in parts:
            total += part
        return total

    def strips(self, height: int = 0) -> Iterator[tuple[slice, Array]]:
        """A few columns at a time: fewer if they are to be multiplied up to some `height`."""
        step = max(STRIP // max(self.shape[0], height), 1)
        for start in range(0, self.shape[1], step):
            progress.checkpoint()
            columns = slice(start, start + step)
            yield columns, self.dense(columns=columns)

    def inner(self, other: "Tall | Array | Sparse") -> Array:
        """The products of these columns with the other's."""
        if isinstance(other, Tall):
            return np.asarray(sum(self.inner(factor) @ small for factor, small in other.terms))
        return np.asarray(sum(small.T @ product(factor.T, other) for factor, small in self.terms))

    def form(self, matrix: Sparse | None = None) -> Array:
        """The products of the columns with each other, weighted by a symmetric sparse `matrix`."""
        if not self._is_narrow:
            parts = [self.inner(y if matrix is None else matrix @ y) for _, y in self.strips()]
            return np.hstack(parts)
        total = np.zeros((self.shape[1],) * 2)
        for k, (factor, small) in enumerate(self.terms):
            progress.checkpoint()
            image = factor if matrix is None else product(matrix, factor)
            for j, (other, others_small) in enumerate(self.terms[: k + 1]):
                part = _between(others_small, product(other.T, image), small)
                total += part if j == k else part + part.T
        return total

    @cached_property
    def _is_narrow(self) -> bool:
        """Otherwise the product of two factors can be far larger than either."""
        factors = (factor for factor, _ in self.terms if sparse.issparse(factor))
        return all(np.diff(sparse.csr_array(factor).indptr).max() <= NARROW for factor in factors)


def one_in_each_row(columns: Array, values: Array, width: int) -> Sparse:
    starts = np.arange(len(columns) + 1, dtype=np.int32)
    layout = values, columns.astype(np.int32, copy=False), starts
    return sparse.csr_array(layout, shape=(len(columns), width))


def product(left: Array | Sparse, right: Array | Sparse) -> Array | Sparse:
    """`left @ right`. Where that is a cross-tabulation, it takes one pass over the rows."""
    if not (_has_one_in_each(left, "csc") and _has_one_in_each(right, "csr")):
        return left @ right
    left_codes, right_codes = left.indices, right.indices  # type: ignore[union-attr]
    values = np.multiply(left.data, right.data)
    height, width = left.shape[0], right.shape[1]
    if height == len(values) and np.array_equal(left_codes, left.indptr[:-1]):  # type: ignore[union-attr]
        return one_in_each_row(right_codes, values, width)
    if height * width <= DENSE_TABLE * len(values):
        cells = left_codes * np.int64(width)
        cells += right_codes
        return np.bincount(cells, values, height * width).reshape(height, width)
    if height == width and np.array_equal(left_codes, right_codes):
        return one_in_each_row(np.arange(height), np.bincount(left_codes, values, height), width)
    return sparse.csr_array((values, (left_codes, right_codes)), shape=(height, width))


def _has_one_in_each(matrix: Sparse, layout: str) -> bool:
    """One entry in each row of a "csr" matrix, or in each column of a "csc" one."""
    if getattr(matrix, "format", None) != layout or matrix.nnz != len(matrix.indptr) - 1:
        return False
    return bool(np.all(matrix.indptr[1:] > matrix.indptr[:-1]))


def _between(left: Array, middle: Array | Sparse, right: Array) -> Array:
    """left' · middle · right, with the longer side of the middle taken first."""
    if middle.shape[0] > middle.shape[1]:
        return np.asarray((middle.T @ left).T @ right)
    return np.asarray(left.T @ (middle @ right))
