"""Eigenbases that keep a matrix's structure and do not depend on the LAPACK build.

Where eigenvalues repeat, three steps choose the basis:

1. Each vector stays within one connected component of W.
2. Where the ids give W a symmetry, the vectors are Kronecker products of Helmert contrasts, in the
   sorted order of the ids, with eigenvectors of the small blocks.
3. Within an eigenspace that is still left, they are the eigenvectors of a diagonal matrix that
   holds each row's rank by its ids. Row order enters only between rows that no id tells apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from conicvar._matrices.operators.base import Operator, components
from conicvar._matrices.symmetry.grids import Across, Grid
from conicvar._matrices.symmetry.layouts import reduce_alone, row_order
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._numerics.graded import graded_eigh, has_graded_rows
from conicvar._numerics.linalg import ROUNDING, TOLERANCE, Packing, equal_runs, require_dense
from conicvar._support.inputs import Array, Sparse

#: The largest block whose rays qq' are written out, which takes the cube of its size.
RAY_LIMIT = 400


@dataclass(frozen=True, eq=False)
class Eigenbasis:
    """An orthonormal basis of Rⁿ, stored as an orthogonal matrix for each sector."""

    symmetry: Symmetry
    vectors: tuple[Array, ...]

    @staticmethod
    def of(matrix: Array) -> "Eigenbasis":
        return Eigenbasis(Symmetry.trivial(len(matrix)), (matrix,))

    def dense(self) -> Array:
        require_dense(self.symmetry.n, "listing an eigenbasis")
        return np.hstack([self.symmetry.lift(k, q) for k, q in enumerate(self.vectors)])

    def under(self, symmetry: Symmetry) -> "Eigenbasis | None":
        """The same basis by the sectors of `symmetry`, or None if it may cut across them."""
        if symmetry.equals(self.symmetry):
            return Eigenbasis(symmetry, self.vectors)
        if symmetry.is_trivial:
            return Eigenbasis(symmetry, (self.dense(),))
        freed = Symmetry(tuple(replace(grid, along="free") for grid in self.symmetry.grids))
        if not symmetry.equals(freed) or freed.grids[0].across == "nested":
            return None
        merged: dict[tuple[Grid, Across], list[Array]] = {}
        for (grid, across, along), q in zip(self.symmetry.sectors, self.vectors, strict=True):
            merged.setdefault((grid, across), []).append(along.expand(q))
        return Eigenbasis(symmetry, tuple(np.hstack(columns) for columns in merged.values()))

    def diagonal(self, matrix: Blocks) -> Array:
        """The values q'Xq, once for each vector of each sector."""
        pairs = zip(self.vectors, matrix.blocks, strict=True)
        return np.concatenate([np.einsum("ij,ij->j", q, block @ q) for q, block in pairs])

    def compose(self, values: Array) -> Blocks:
        """The matrix Σ value · qq'; the inverse of `diagonal` on matrices that are diagonal."""
        parts = np.split(values, np.cumsum(self.symmetry.packing.sizes)[:-1])
        pairs = zip(self.vectors, parts, strict=True)
        return Blocks(self.symmetry, tuple((q * part) @ q.T for q, part in pairs))

    def diagonalizes(self, matrix: Blocks, floor: float = ROUNDING) -> bool:
        """Whether each q'Xp is negligible beside q'Xq and p'Xp, or is within `floor` of X's norm.

        Judging pair by pair keeps one huge variance from hiding the correlation of small ones.
        """
        noise = floor * matrix.norm()
        for q, block in zip(self.vectors, matrix.blocks, strict=True):
            rotated = q.T @ block @ q
            roots = np.sqrt(np.abs(np.diag(rotated)))
            np.fill_diagonal(rotated, 0)
            if np.any(np.abs(rotated) > TOLERANCE * np.outer(roots, roots) + noise):
                return False
        return True

    def projectors(self) -> Sparse:
        """Orthonormal rows: each qq', summed over its copies, as a `Blocks.vector`."""
        size = int(self.symmetry.packing.sizes.max())
        require_dense(size, "writing out the rays of an eigenbasis, each of which", RAY_LIMIT)
        blocks = [Packing.pack_one(q.T[:, :, None] * q.T[:, None, :]) for q in self.vectors]
        return sparse.block_diag([sparse.csr_array(block) for block in blocks], format="csr")


def default_eigenbasis(weights: Operator) -> Eigenbasis:
    """The eigenbasis that aligned cones and the spectral class use unless one is given.

    Each vector lies in one connected component of W. Where W's ids give it a symmetry, the
    vectors are products of Helmert contrasts (in the order of the ids) with eigenvectors of the
    blocks. Remaining ties are broken by diagonalising the rank of the rows' ids.
    """
    blocks = reduce_alone(weights)
    if blocks is not None and not blocks.symmetry.is_trivial:
        groups, symmetry = weights._components(), blocks.symmetry
        if groups.count == 1 or symmetry.identity()._components().within(groups):
            return joint_eigenbasis([blocks])
    require_dense(weights.size, "an eigenbasis of these weights")
    rank = np.argsort(row_order(weights))
    return Eigenbasis.of(componentwise_eigenvectors([weights], rank))


def joint_eigenbasis(matrices: Sequence[Blocks]) -> Eigenbasis:
    """An eigenbasis of the first matrix that also diagonalises the others, if they commute."""
    scales = [matrix.norm() for matrix in matrices]
    columns = zip(*(matrix.blocks for matrix in matrices), strict=True)
    vectors = (_refine(blocks, scales, np.arange(len(blocks[0]))) for blocks in columns)
    return Eigenbasis(matrices[0].symmetry, tuple(vectors))


def componentwise_eigenvectors(operators: Sequence[Operator], rank: Array) -> Array:
    """Like `joint_eigenbasis`, but dense, and each vector stays in one component."""
    dense = [operator._dense() for operator in operators]
    result = np.zeros(dense[0].shape)
    for rows in components(operators).members():
        block = np.ix_(rows, rows)
        scales = [float(np.abs(matrix[block]).sum(axis=1).max()) for matrix in dense]
        result[block] = _refine([matrix[block] for matrix in dense], scales, rank[rows])
    return result


def _refine(matrices: Sequence[Array], scales: Sequence[float], rank: Array) -> Array:
    """Diagonalise each matrix in turn within the eigenspaces that are still tied."""
    # A square root has no accidental symmetry, so it leaves no ties of its own.
    tie_break = np.diag(np.sqrt(rank + 1.0))
    spaces = [np.eye(len(rank))]
    for matrix, scale in zip([*matrices, tie_break], [*scales, 0.0], strict=True):
        refined = []
        for space in spaces:
            if space.shape[1] == 1:
                refined.append(space)
                continue
            # Only the first matrix is still in the rows' own coordinates, where it can be graded.
            if matrix is matrices[0] and has_graded_rows(matrix):
                values, vectors, sizes = graded_eigh(matrix)
            else:
                values, vectors = np.linalg.eigh(space.T @ matrix @ space)
                sizes = np.array(scale)
            rotated = space @ vectors
            refined += [rotated[:, run] for run in equal_runs(values, sizes)]
        spaces = refined
    return np.hstack(spaces)
