"""The cone of the covariances that share an eigenbasis with W."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from conicvar._design.cones.base import Cone
from conicvar._design.cones.generated import Generated
from conicvar._design.cones.pieces import AlignedRays, Piece
from conicvar._matrices.operators.base import Gram, Operator, as_operator
from conicvar._matrices.operators.units import Units
from conicvar._matrices.symmetry.eigenbasis import RAY_LIMIT, Eigenbasis, default_eigenbasis
from conicvar._matrices.symmetry.symmetry import Symmetry
from conicvar._numerics.linalg import (
    TOLERANCE,
    require_dense,
)
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, as_array, frozen, precision_of


class Aligned(Cone):
    """The covariances that are diagonal in one orthonormal eigenbasis of `weights`.

    With repeated eigenvalues the cone depends on the basis.

    Args:
        weights: The matrix W: an operator, an array or a sparse matrix.
        basis: An orthonormal eigenbasis of W, one vector in each column. By default it is built
            from the ids.

    Raises:
        TooLargeError: If W has a block that is too large to diagonalise.
        ConicVarError: If `basis` is not an orthonormal eigenbasis of W.
    """

    def __init__(self, weights: Any, basis: Any = None) -> None:
        self._weights = as_operator(weights, "weights")
        self._given = None if basis is None else self._checked(basis)

    @property
    def size(self) -> int:
        return self._weights.size

    @property
    def basis(self) -> Any:
        """The n x n array whose columns are the eigenvectors."""
        return self._eigenbasis.dense()

    @cached_property
    def _eigenbasis(self) -> Eigenbasis:
        return self._given or default_eigenbasis(self._weights)

    def _hints(self) -> Sequence[Operator]:
        return [self._weights]

    def _variances(self) -> Array:
        return np.ones(self.size)

    def _in_units(self, units: Units) -> Cone:
        """In other units the rays are not orthogonal, so they become a list of generators."""
        require_dense(self.size, "an aligned cone on rows in unequal units", RAY_LIMIT)
        return Generated([Gram(q[:, None]) for q in units.outcomes(self.basis).T])

    def _pieces(self, symmetry: Symmetry) -> list[Piece] | None:
        eigenbasis = self._eigenbasis.under(symmetry)
        return None if eigenbasis is None else [AlignedRays(eigenbasis)]

    def _checked(self, basis: Any) -> Eigenbasis:
        q, n = as_array(basis, "basis"), self.size
        if q.shape != (n, n):
            raise ConicVarError(f"basis has shape {q.shape} but weights is {n} x {n}")
        tolerance = max(TOLERANCE, precision_of(basis), precision_of(self._weights))
        if np.abs(q.T @ q - np.eye(n)).max() > tolerance:
            raise ConicVarError("the columns of basis are not orthonormal")
        if precision_of(basis):
            q = q @ (3 * np.eye(n) - q.T @ q) / 2  # A Newton step doubles the orthogonal digits.
        eigenbasis = Eigenbasis.of(frozen(q))
        if not eigenbasis.diagonalizes(eigenbasis.symmetry.read(self._weights), tolerance):
            raise ConicVarError("the columns of basis are not eigenvectors of weights")
        return eigenbasis


def eigenbasis_of(cone: Aligned) -> Eigenbasis:
    return cone._eigenbasis


def aligned_weights(cone: Aligned) -> Operator:
    return cone._weights
