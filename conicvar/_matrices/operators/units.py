"""A change of the rows' units, and the size of each row that tells which change to make.

Dividing row i of Y by dᵢ turns a covariance Σ into D⁻¹ΣD⁻¹ and a quadratic form A into DAD, and
leaves every tr(AΣ) as it was. Each dᵢ is a power of two, so that the change itself rounds nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids
from conicvar._matrices.operators.base import Combination, Explicit, Gram, Identity, Operator
from conicvar._numerics.graded import LIKE_SIZES, balancing_sizes, is_graded
from conicvar._numerics.linalg import PRODUCT_ERROR, ROUNDING, over_largest
from conicvar._support.inputs import Array

#: Up to this many rows, the size of a row takes the entries off the diagonal into account.
BALANCING_LIMIT = 2000
#: Exponents are rounded at this odd fraction, so that no simple ratio falls on the edge and parts
#: rows that are equal but for rounding.
ROUNDING_POINT = 0.4771


@dataclass(frozen=True, eq=False)
class Units:
    """The dᵢ. Without them it is the user's own units, and changes nothing."""

    scales: Array | None = None

    @staticmethod
    def evening_out(*variances: Array | None) -> "Units":
        """The units in which the variances are about equal; the user's own if they are already.

        A zero stands for a row of which nothing is known, and a later guess then fills it in.
        """
        merged = merged_guesses([guess for guess in variances if guess is not None])
        if merged is None or not is_graded(merged):
            return Units()
        exponents = np.floor(np.log2(merged / np.median(merged)) / 2 + ROUNDING_POINT)
        return Units(np.exp2(exponents))

    def __bool__(self) -> bool:
        return self.scales is not None

    @property
    def inverse(self) -> "Units":
        """The way back."""
        return self if self.scales is None else Units(1 / self.scales)

    def then(self, other: "Units") -> "Units":
        """This change, followed by the `other`."""
        return other if self.scales is None else Units(other.loadings(self.scales))

    def covariance(self, sigma: Operator) -> Operator:
        return self.inverse.form(sigma)

    def form(self, a: Operator) -> Operator:
        return a if self.scales is None else scaled(a, self.scales)

    def outcomes(self, y: Array) -> Array:
        """Data, means or regressors, with a row for each observation."""
        return self.inverse.loadings(y)

    def loadings(self, c: Array) -> Array:
        """The c of c'Y."""
        return c if self.scales is None else np.asarray((c.T * self.scales).T)

    def as_matrix(self, n: int) -> Operator:
        """D."""
        return Identity(n) if self.scales is None else diagonal_matrix(self.scales)


def merged_guesses(guesses: Sequence[Array]) -> Array | None:
    """The first guess at each row's variance, with each later one brought to the scale of those."""
    informed = [guess for guess in guesses if guess.any()]
    if not informed:
        return None
    merged = informed[0]
    for guess in informed[1:]:
        shared = (merged > 0) & (guess > 0)
        if shared.any():
            merged = np.where(merged > 0, merged, guess * np.median(merged[shared] / guess[shared]))
    return np.where(merged > 0, merged, np.median(merged[merged > 0]))


def reciprocals(sizes: Array) -> Array:
    """The variances that make the rows of a quadratic form alike."""
    return np.asarray(np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0))


def diagonal_of(matrix: Operator) -> Array:
    rows = np.arange(matrix.size)
    return matrix._entries(rows, rows)


def diagonal_matrix(values: Array) -> Operator:
    return Explicit(sparse.diags_array(values, format="csr"))


def row_sizes(*matrices: Operator) -> Array:
    """For each row, about its diagonal entry in all the matrices together.

    It is zero for a row that is empty, or is what rounding left of an empty one. Such a row is tiny
    throughout, whereas one in small units has far larger entries off the diagonal than on it.
    """
    sizes = np.sum([np.abs(diagonal_of(matrix)) for matrix in matrices], axis=0)
    if sizes.max() < LIKE_SIZES * sizes.min():
        return np.asarray(sizes)
    if len(sizes) <= BALANCING_LIMIT and not all(isinstance(x, Gram) for x in matrices):
        sizes = balancing_sizes(np.sum([np.abs(matrix._dense()) for matrix in matrices], axis=0))
    tiny = sizes <= PRODUCT_ERROR * sizes.max()
    if tiny.any():
        probe = (np.random.default_rng(0).uniform(1, 2, len(sizes)) * ~tiny)[:, None]
        coupling = np.sum([np.abs(matrix._apply(probe)[:, 0]) for matrix in matrices], axis=0)
        is_rounding = (coupling > 0) & (coupling**2 <= ROUNDING * sizes * sizes.max())
        sizes[tiny & is_rounding] = 0
    return np.asarray(sizes)


def could_be_rounding(sizes: Array) -> Array:
    """The rows of a product FF' in which F may be a rounded zero."""
    return np.asarray(over_largest(sizes) <= PRODUCT_ERROR**2)


def scaled(matrix: Operator, scales: Array) -> Operator:
    """DXD, in the same form as X where that form can hold it."""
    if isinstance(matrix, Combination):
        return replace(matrix, terms=tuple((c, scaled(x, scales)) for c, x in matrix.terms))
    if isinstance(matrix, Identity):
        return diagonal_matrix(scales**2)
    if isinstance(matrix, Gram):
        return Gram(matrix.factor * scales[:, None])
    if isinstance(matrix, Explicit):
        entries = matrix.matrix * scales[:, None] * scales
        return Explicit(entries.tocsr() if sparse.issparse(entries) else entries, matrix.precision)
    return Scaled(matrix, scales)


@dataclass(frozen=True, eq=False, repr=False)
class Scaled(Operator):
    """DXD."""

    inner: Operator
    scales: Array

    @property
    def size(self) -> int:
        return self.inner.size

    def _apply(self, y: Array) -> Array:
        return np.asarray(self.scales[:, None] * self.inner._apply(self.scales[:, None] * y))

    def _entries(self, i: Array, j: Array) -> Array:
        return np.asarray(self.inner._entries(i, j) * self.scales[i] * self.scales[j])

    def _form(self, y: Array) -> tuple[Array, float]:
        return self.inner._form(self.scales[:, None] * y)

    def _components(self) -> Ids:
        return self.inner._components()

    def _declared_ids(self) -> Iterator[tuple[Ids | None, Ids | None]]:
        return self.inner._declared_ids()

    def _is_psd(self) -> bool:
        return self.inner._is_psd()


def typical_variances(members: Sequence[Operator]) -> Array:
    """Each matrix counts alike, whatever its scale."""
    return np.asarray(sum(over_largest(row_sizes(member)) for member in members))
