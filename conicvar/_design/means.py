"""Mean spaces, each stored as the span or the complement of a few vectors."""

import copy
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from conicvar._labels.ids import Ids
from conicvar._matrices.operators.base import Gram, Identity, Operator, zero
from conicvar._matrices.operators.leverage import Leverage
from conicvar._matrices.operators.units import Units, reciprocals
from conicvar._numerics.linalg import EPSILON, ROUNDING, TOLERANCE
from conicvar._support.exact import given_fractions
from conicvar._support.inputs import Array, as_columns, as_row_count, frozen, precision_of


@dataclass(frozen=True, eq=False)
class Vectors:
    """The vectors X that a mean space is the span of, or the orthogonal complement of."""

    is_complement: bool
    #: As the user gave them. Exact proofs need them before any rounding.
    given: Array
    #: An orthonormal basis of their span, and how far rounding may have turned it.
    basis: Array
    error: float
    #: The vectors as fractions, if they were given so.
    fractions: Array | None = None

    def leverage(self, clusters: Ids) -> Leverage:
        """Of these clusters, in a regression on X."""
        return Leverage.accurate(self.basis, clusters, self.error)


class MeanSpace:
    """A linear subspace M of admissible mean vectors."""

    def __init__(self, x: Any, *, complement: bool, precision: float = 0.0) -> None:
        x, fractions = as_columns(x, "x"), given_fractions(x)
        basis, condition = _orthonormal(x, precision)
        self._precision = precision
        exact = None if fractions is None else fractions.reshape(x.shape)
        self._vectors = Vectors(complement, frozen(x), frozen(basis), condition * EPSILON, exact)

    @property
    def size(self) -> int:
        """The number of observations, n."""
        return len(self._vectors.basis)

    @property
    def dimension(self) -> int:
        """The dimension of the subspace."""
        rank: int = self._vectors.basis.shape[1]
        return self.size - rank if self._vectors.is_complement else rank

    @property
    def projector(self) -> Operator:
        """The orthogonal projector onto the subspace."""
        if self.dimension in (0, self.size):
            return Identity(self.size) if self.dimension else zero(self.size)
        on_vectors = Gram(self._vectors.basis)
        return Identity(self.size) - on_vectors if self._vectors.is_complement else on_vectors

    def contains(self, mean: Any) -> bool:
        """Whether the vector `mean` is in the subspace, to a relative tolerance of 1e-9.

        Args:
            mean: A vector of length n.

        Returns:
            True if it is a member.

        Raises:
            ConicVarError: If it has another length.
        """
        mean = as_columns(mean, "mean", self.size)
        outside = mean - self.projector._apply(mean)
        return bool(np.linalg.norm(outside) <= TOLERANCE * np.linalg.norm(mean))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.size}, dimension={self.dimension})"


Kind = TypeVar("Kind", bound=MeanSpace)


class Span(MeanSpace):
    """The means Xβ, for `x` of shape (n,) or (n, k). Collinear columns are allowed.

    Args:
        x: A vector, or an n x k matrix.

    Raises:
        ConicVarError: If `x` has a value that is not finite.
    """

    def __init__(self, x: Any) -> None:
        super().__init__(x, complement=False, precision=precision_of(x))


class Complement(MeanSpace):
    """The means with X'μ = 0.

    Args:
        x: A vector, or an n x k matrix.

    Raises:
        ConicVarError: If `x` has a value that is not finite.
    """

    def __init__(self, x: Any) -> None:
        super().__init__(x, complement=True, precision=precision_of(x))


class Unrestricted(MeanSpace):
    """Any mean: M = Rⁿ.

    Args:
        n: The number of rows.

    Raises:
        ConicVarError: If `n` is not a positive whole number.
    """

    def __init__(self, n: int) -> None:
        super().__init__(np.empty((as_row_count(n), 0)), complement=True)


class Zero(MeanSpace):
    """A mean that is known, and has been subtracted: M = {0}.

    Args:
        n: The number of rows.

    Raises:
        ConicVarError: If `n` is not a positive whole number.
    """

    def __init__(self, n: int) -> None:
        super().__init__(np.empty((as_row_count(n), 0)), complement=False)


class Constant(MeanSpace):
    """One common mean: M = span(1).

    Args:
        n: The number of rows.

    Raises:
        ConicVarError: If `n` is not a positive whole number.
    """

    def __init__(self, n: int) -> None:
        super().__init__(np.ones((as_row_count(n), 1)), complement=False)


class SumZero(MeanSpace):
    """Means that differ freely but sum to zero.

    Args:
        n: The number of rows.

    Raises:
        ConicVarError: If `n` is not a positive whole number.
    """

    def __init__(self, n: int) -> None:
        super().__init__(np.ones((as_row_count(n), 1)), complement=True)


def vectors_of(space: MeanSpace) -> Vectors:
    return space._vectors


def means_in_units(space: Kind, units: Units) -> Kind:
    """The basis is made afresh, so that it has the digits of the small rows."""
    vectors, rescaled = space._vectors, copy.copy(space)
    x = units.loadings(vectors.given) if vectors.is_complement else units.outcomes(vectors.given)
    MeanSpace.__init__(rescaled, x, complement=vectors.is_complement, precision=space._precision)
    return rescaled


def row_variances(space: MeanSpace) -> Array | None:
    """A guess at the square of each row's unit, from the space's vectors if it has any."""
    x = np.abs(space._vectors.given)
    if not x.any():
        return None
    sizes = np.max(x[:, x.any(axis=0)] / x.max(axis=0)[x.any(axis=0)], axis=1) ** 2
    return reciprocals(sizes) if space._vectors.is_complement else np.asarray(sizes)


def _orthonormal(x: Array, precision: float) -> tuple[Array, float]:
    """A basis of the span, and the condition number of the scaled columns.

    Multiplying from the right keeps equal rows of `x` exactly equal.
    """
    largest = np.abs(x).max(axis=0)
    x, condition = x[:, largest > 0] / largest[largest > 0], 1.0
    for _ in range(2 if x.size else 0):  # The second pass restores orthogonality.
        _, values, right = np.linalg.svd(x, full_matrices=False)
        keep = values > max(ROUNDING, precision / 8) * values[0]
        x = x @ (right[keep].T / values[keep])
        condition *= values[0] / values[keep][-1]
    return np.asarray(x), float(condition)
