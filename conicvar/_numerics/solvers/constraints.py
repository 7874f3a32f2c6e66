"""Affine maps held as sparse matrices, and the cvxpy constraints that they become.

Composing the maps in SciPy leaves cvxpy one product per variable, so it compiles quickly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._numerics.linalg import Packing, symmetrize
from conicvar._support.inputs import Array, Sparse


@dataclass(frozen=True, eq=False)
class Affine:
    """The vector `offset + Σ matrix @ variable`, over cvxpy variables."""

    terms: tuple[tuple[Sparse, Any], ...]
    offset: Array

    @staticmethod
    def variable(length: int) -> "Affine":
        import cvxpy as cp

        terms = ((sparse.eye_array(length, format="csr"), cp.Variable(length)),) if length else ()
        return Affine(terms, np.zeros(length))

    def then(self, matrix: Sparse) -> "Affine":
        """The product `matrix @ self`."""
        matrix = sparse.csr_array(matrix)
        return Affine(tuple((matrix @ m, v) for m, v in self.terms), matrix @ self.offset)

    def __add__(self, other: "Affine | Array") -> "Affine":
        if isinstance(other, Affine):
            return Affine(self.terms + other.terms, self.offset + other.offset)
        return Affine(self.terms, self.offset + other)

    def times(self, factor: float) -> "Affine":
        return Affine(tuple((factor * m, v) for m, v in self.terms), factor * self.offset)

    def __neg__(self) -> "Affine":
        return self.times(-1)

    def __getitem__(self, rows: slice | Array) -> "Affine":
        return Affine(tuple((m[rows], v) for m, v in self.terms), self.offset[rows])

    def expression(self) -> Any:
        import cvxpy as cp

        return sum((m @ v for m, v in self.terms), cp.Constant(self.offset))

    def dot(self, vector: Array) -> Any:
        return self.then(vector[None, :]).expression()[0]

    def value(self) -> Array:
        # A variable that no constraint mentions is left without a value.
        return sum((m @ v.value for m, v in self.terms if v.value is not None), self.offset)


class Semidefinite:
    """Requires each matrix of a packed stack to be PSD. Matrices of size 1 are plain signs."""

    def __init__(self, packed: Affine, sizes: Sequence[int] | Array) -> None:
        import cvxpy as cp

        self._packing = packing = Packing(sizes)
        self._scalars = packing.starts[:-1][packing.sizes == 1]
        self._signs = [packed[self._scalars].expression() >= 0] if len(self._scalars) else []
        self._blocks = {}
        for k in np.flatnonzero(packing.sizes > 1):
            size = int(packing.sizes[k])
            entries = packed[packing.slices[k]].then(Packing.unpacker(size)).expression()
            self._blocks[k] = cp.reshape(entries, (size, size), order="C") >> 0
        self.constraints = [*self._signs, *self._blocks.values()]

    def multiplier(self) -> Array:
        """The dual matrices, packed in the same way."""
        result = np.zeros(self._packing.length)
        for constraint in self._signs:
            result[self._scalars] = np.ravel(constraint.dual_value)
        for k, constraint in self._blocks.items():
            result[self._packing.slices[k]] = Packing.pack_one(symmetrize(constraint.dual_value))
        return result


def nonnegative(values: Affine) -> Semidefinite:
    return Semidefinite(values, [1] * len(values.offset))
