"""Blocks with multiplicities: the form that a symmetry group gives every matrix it fixes.

The rows are laid out in one or more grids. On each grid a fixed matrix is a sum of terms
Π ⊗ X, one per *sector*: a projector Π across the grid's lines and a small block X along them.
In a suitable orthonormal basis the matrix is block diagonal, with X repeated rank(Π) times.
Having no symmetry is the case of one 1 x n grid with one block.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from math import prod
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids
from conicvar._matrices.operators.base import Combination, Explicit, Gram, Identity, Operator
from conicvar._matrices.operators.units import Scaled, Units, could_be_rounding, row_sizes
from conicvar._matrices.symmetry.grids import Across, Grid, Part
from conicvar._numerics.graded import has_clear_rank, has_graded_rows
from conicvar._numerics.linalg import (
    ROUNDING,
    TOLERANCE,
    Packing,
    eigenvalues,
    is_clear_spectrum,
    is_definite,
    is_identity,
    norm_from_below,
    spectral_map,
    symmetrize,
)
from conicvar._support.inputs import Array, Sparse, counted

#: From this size, it pays to avoid a block's eigenvalues and to use single precision.
LARGE_BLOCK = 100


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Grids that together hold every row once. Fixed matrices are zero between grids."""

    grids: tuple[Grid, ...]

    @staticmethod
    def trivial(n: int) -> "Symmetry":
        return Symmetry((Grid(np.arange(n)[None, :], "independent", "free"),))

    @cached_property
    def sectors(self) -> list[tuple[Grid, Across, Part]]:
        return [(grid, *sector) for grid in self.grids for sector in grid.sectors]

    @cached_property
    def n(self) -> int:
        return sum(grid.rows.size for grid in self.grids)

    @cached_property
    def packing(self) -> Packing:
        return Packing([along.size for _, _, along in self.sectors])

    @cached_property
    def multiplicities(self) -> Array:
        return np.array([a.multiplicity * b.multiplicity for _, a, b in self.sectors])

    @property
    def is_trivial(self) -> bool:
        return int(self.packing.sizes[0]) == self.n

    def equals(self, other: "Symmetry") -> bool:
        return len(self.grids) == len(other.grids) and all(
            a.sectors == b.sectors and np.array_equal(a.rows, b.rows)
            for a, b in zip(self.grids, other.grids, strict=True)
        )

    def describe(self) -> str:
        if len(self.grids) > 1 or self.grids[0].across == "independent":
            lines = sum(len(grid.rows) for grid in self.grids)
            kinds = [f"{lines} independent groups"] if lines > 1 else []
        else:
            kinds = [f"{' x '.join(map(str, self.grids[0].levels))} exchangeable groups"]
        words = {"exchangeable": ["exchangeable positions"], "reversible": ["time reversal"]}
        kinds += words.get(self.grids[0].along, []) if self.grids[0].rows.shape[1] > 1 else []
        largest, count = int(self.packing.sizes.max()), len(self.sectors)
        parts = f"{count} matrices of up to {largest} x {largest}"
        if largest == 1:
            parts = counted(count, "number")
        return f"{' and '.join(kinds)}, so that A is described by {parts}"

    def read(self, operator: Operator) -> "Blocks":
        """The blocks of an operator that is known to be fixed by the symmetry."""
        if isinstance(operator, Blocks) and operator.symmetry.equals(self):
            return Blocks(self, operator.blocks)
        if isinstance(operator, Identity):
            return self.identity()
        if self.is_trivial:
            return Blocks(self, (operator._dense(),))
        return Blocks(self, tuple(block for grid in self.grids for block in grid.read(operator)))

    def reduce(self, operator: Operator) -> "Blocks | None":
        """The blocks of an operator, or None if the symmetry does not fix it.

        The test is Freivalds': a matrix that differs from its blocks acts differently on a
        random vector, with probability one.
        """
        blocks = self.read(operator)
        if self.is_trivial or all(isinstance(term, Identity) for _, term in operator._terms()):
            return blocks
        # A few entries turn most wrong guesses away before any product is taken.
        some = np.unique(np.linspace(0, self.n - 1, 12).astype(int))
        sample = operator._entries(some[:, None], some)
        if (
            np.abs(sample - blocks._entries(some[:, None], some)).max()
            > TOLERANCE * blocks.frobenius()
        ):
            return None
        if not _act_alike(operator, blocks, ROUNDING):
            return None
        if not any(isinstance(term, Explicit | Gram | Scaled) for _, term in operator._terms()):
            return blocks  # Entries that come from ids are all of one size.
        # Small rows must have the symmetry too, unless they could be the squares of rounded zeros.
        sizes = row_sizes(operator)
        units = Units.evening_out(sizes * ~could_be_rounding(sizes))
        is_fixed = not units or _act_alike(
            units.covariance(operator), units.covariance(blocks), TOLERANCE
        )
        return blocks if is_fixed else None

    def keeps_pattern(self, mask: Operator) -> bool:
        """Whether the symmetry maps the zero pattern of `mask` to itself."""
        # Groups that are split off singly only change sign, which keeps every pattern.
        singly = all(len(grid.rows) == 1 and grid.along == "free" for grid in self.grids)
        return singly or all(self.reduce(part) is not None for part in pattern_parts(mask))

    def identity(self) -> "Blocks":
        return Blocks(self, tuple(np.eye(size) for size in self.packing.sizes))

    def unpack(self, vector: Array) -> "Blocks":
        """The inverse of `Blocks.vector`."""
        blocks = zip(self.packing.unpack(vector), self.multiplicities, strict=True)
        return Blocks(self, tuple(block / np.sqrt(m) for block, m in blocks))

    def unflatten(self, vector: Array) -> "Blocks":
        """The inverse of `Blocks.flat`. Without a symmetry, the block is a view of `vector`."""
        blocks, start = [], 0
        for size, m in zip(self.packing.sizes.tolist(), self.multiplicities.tolist(), strict=True):
            block = vector[start : start + size * size].reshape(size, size)
            blocks.append(block if m == 1 else block / m**0.5)
            start += size * size
        return Blocks(self, tuple(blocks))

    def flattened(self, rows: Sparse) -> Sparse:
        """Rewrite rows that are `Blocks.vector`s as `Blocks.flat`s."""
        entries, packing = sparse.coo_array(rows), self.packing
        sector = np.searchsorted(packing.starts, entries.col, side="right") - 1
        index = entries.col - packing.starts[sector]
        size = packing.sizes[sector]
        a = ((np.sqrt(8.0 * index + 1) - 1) // 2).astype(np.int64)
        b = index - a * (a + 1) // 2
        starts = np.cumsum([0, *packing.sizes**2])
        columns = np.tile(starts[sector], 2) + np.concatenate([a * size + b, b * size + a])
        values = np.tile(entries.data * np.where(a == b, 0.5, 0.5**0.5), 2)
        shape = (rows.shape[0], starts[-1])
        return sparse.csr_array((values, (np.tile(entries.row, 2), columns)), shape=shape)

    def only(self, sector: int, block: Array) -> "Blocks":
        """The matrix that is `block` in one sector and zero in the others."""
        sizes = enumerate(self.packing.sizes)
        return Blocks(self, tuple(block if k == sector else np.zeros((s, s)) for k, s in sizes))

    def lift(self, sector: int, vectors: Array, copies: int | None = None) -> Array:
        """Turn columns in a block's coordinates into n-vectors, one for each copy of the block."""
        grid, across, along = self.sectors[sector]
        columns = np.kron(across.vectors(copies), along.expand(vectors, copies))
        result = np.zeros((self.n, columns.shape[1]))
        result[grid.rows.ravel()] = columns
        return result

    def entry_rows(self, i: Array, j: Array) -> Sparse:
        """The sparse map from `Blocks.vector` to the entries (i, j)."""
        rows, columns, values = [], [], []
        for k, where, a, b, weight in self.locate(i, j):
            index, scale = Packing.locate(a, b)
            rows.append(where)
            columns.append(self.packing.starts[k] + index)
            values.append(weight * scale / np.sqrt(self.multiplicities[k]))
        shape = (len(i), self.packing.length)
        if not rows:
            return sparse.csr_array(shape)
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.concatenate(values), places), shape=shape)

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        first, second = zip(*(grid.pairs() for grid in self.grids), strict=True)
        return np.concatenate(first), np.concatenate(second)

    def orbits(self, chosen: Array) -> Sparse:
        """Orthonormal rows: the scaled indicators of the `chosen` classes in `pairs`."""
        rows = self.entry_rows(*(index[chosen] for index in self.pairs))
        return sparse.csr_array(sparse.diags_array(rows.power(2).sum(axis=1) ** -0.5) @ rows)

    def locate(self, i: Array, j: Array) -> Iterator[tuple[int, Array, Array, Array, Array]]:
        """For each sector k: `entry[where]` receives `weight * blocks[k][a, b]`."""
        (grid_i, line_i, place_i), (grid_j, line_j, place_j) = map(self.coordinates, (i, j))
        inside = np.flatnonzero(grid_i == grid_j)
        if not len(inside):
            return
        starts = np.cumsum([0, *(len(grid.sectors) for grid in self.grids)])
        for g, members in enumerate(Ids(grid_i[inside]).members()):
            at = inside[members]
            for k, (across, along) in enumerate(self.grids[g].sectors if len(at) else []):
                a, b, weight = along.locate(place_i[at], place_j[at])
                yield starts[g] + k, at, a, b, weight * across.entries(line_i[at], line_j[at])

    def coordinates(self, rows: Array) -> tuple[Array, Array, Array]:
        """For each row, its grid, its line in the grid, and its place along the line."""
        rank, starts, lengths = self._layout
        grid = np.searchsorted(starts, rank[rows], side="right") - 1
        line, place = np.divmod(rank[rows] - starts[grid], lengths[grid])
        return grid, line, place

    @cached_property
    def _layout(self) -> tuple[Array, Array, Array]:
        rank = np.empty(self.n, dtype=np.int64)
        rank[np.concatenate([grid.rows.ravel() for grid in self.grids])] = np.arange(self.n)
        starts = np.cumsum([0, *(grid.rows.size for grid in self.grids)])
        return rank, starts, np.array([grid.rows.shape[1] for grid in self.grids])


@dataclass(frozen=True, eq=False, repr=False)
class Blocks(Operator):
    """A matrix that a symmetry fixes, stored as one small block for each sector."""

    symmetry: Symmetry
    blocks: tuple[Array, ...]

    @property
    def size(self) -> int:
        return self.symmetry.n

    def map(self, function: Callable[..., Array], *others: "Blocks") -> "Blocks":
        """Apply `function` block by block, to this matrix and the others."""
        columns = zip(self.blocks, *(other.blocks for other in others), strict=True)
        return Blocks(self.symmetry, tuple(function(*blocks) for blocks in columns))

    def plus(self, other: "Blocks", factor: float = 1.0) -> "Blocks":
        return self.map(lambda a, b: a + factor * b, other)

    def times(self, factor: float) -> "Blocks":
        return self.map(lambda a: factor * a)

    def compress(self, projector: "Blocks") -> "Blocks":
        return self.map(lambda a, p: a if is_identity(p) else symmetrize(p @ a @ p), projector)

    def rescaled(self, scales: "Blocks", power: int = 1) -> "Blocks":
        """DXD, where D is that power of the diagonal matrix `scales`."""
        return self.map(lambda a, d: a * np.outer(d.diagonal(), d.diagonal()) ** power, scales)

    def absolute(self) -> "Blocks":
        """The matrix of the entries' absolute values."""
        return self.symmetry.read(_Absolute(self))

    def has_clear_rank(self) -> bool:
        """As in `graded.has_clear_rank`."""
        if self.symmetry.is_trivial:
            return has_clear_rank(self.blocks[0])
        return is_clear_spectrum(np.concatenate(self.eigenvalues))

    def spectral_map(self, function: Callable[[Array], Array]) -> "Blocks":
        return self.map(lambda a: spectral_map(a, function))

    def negative_part(self) -> "Blocks":
        return self.spectral_map(lambda values: np.maximum(-values, 0))

    def commutes(self, other: "Blocks") -> bool:
        commutator = self.map(lambda a, b: a @ b - b @ a, other)
        return commutator.frobenius() <= TOLERANCE * self.frobenius() * other.frobenius()

    def total(self, values: Sequence[Any]) -> float:
        """Sum one value per block, counting multiplicities."""
        return float(np.dot(self.symmetry.multiplicities, values))

    def inner(self, other: "Blocks") -> float:
        """The trace of the product."""
        return self.total([np.vdot(a, b.T) for a, b in zip(self.blocks, other.blocks, strict=True)])

    def trace(self) -> float:
        return self.total([np.trace(block) for block in self.blocks])

    def frobenius(self) -> float:
        return float(np.sqrt(self.total([np.vdot(block, block) for block in self.blocks])))

    @cached_property
    def eigenvalues(self) -> list[Array]:
        return [eigenvalues(block) for block in self.blocks]

    def lowest(self) -> float:
        return float(min(values[0] for values in self.eigenvalues))

    def norm(self) -> float:
        """The spectral norm."""
        return float(max(np.abs(values).max() for values in self.eigenvalues))

    def is_above(self, floor: float) -> bool:
        """Whether no eigenvalue is below `floor`. In large blocks no eigenvalue is worked out."""
        if self._has_cheap_eigenvalues:
            return self.lowest() >= floor
        return all(
            is_definite(block, -floor) or (floor <= 0 and not block.any()) for block in self.blocks
        )

    def rough_norm(self) -> float:
        """At most the spectral norm, and not far below it: the scale for a tolerance."""
        if self._has_cheap_eigenvalues:
            return self.norm()
        return max(map(norm_from_below, self.blocks))

    @property
    def _has_cheap_eigenvalues(self) -> bool:
        return "eigenvalues" in vars(self) or self.symmetry.packing.sizes.max() < LARGE_BLOCK

    def vector(self) -> Array:
        """Coordinates in which the trace inner product is the dot product."""
        scaled = zip(self.blocks, self.symmetry.multiplicities, strict=True)
        return self.symmetry.packing.pack([np.sqrt(m) * block for block, m in scaled])

    def flat(self) -> Array:
        """Like `vector`, but with both triangles, which is quicker to read and write."""
        scaled = zip(self.blocks, self.symmetry.multiplicities.tolist(), strict=True)
        parts = [block.ravel() if m == 1 else m**0.5 * block.ravel() for block, m in scaled]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _apply(self, y: Array) -> Array:
        result, blocks = np.empty(y.shape), iter(self.blocks)
        for grid in self.symmetry.grids:
            rows = grid.rows.reshape(*grid.levels, -1)
            values = y.take(rows, axis=0)
            image = np.zeros(values.shape)
            for across, sectors in groupby(grid.sectors, key=itemgetter(0)):
                part = across.project(values)
                lines = part.reshape(prod(part.shape[:-2]), *part.shape[-2:])
                for _, along in sectors:
                    moved = along.apply(next(blocks), lines)
                    image += moved.reshape(*part.shape[:-2], *moved.shape[1:])
            result[rows] = image
        return result

    def _entries(self, i: Array, j: Array) -> Array:
        if self.symmetry.is_trivial:
            return self.blocks[0][i, j]
        i, j = np.broadcast_arrays(i, j)
        result = np.zeros(i.size)
        for k, where, a, b, weight in self.symmetry.locate(i.ravel(), j.ravel()):
            result[where] += weight * self.blocks[k][a, b]
        return result.reshape(i.shape)

    def _dense(self) -> Array:
        return self.blocks[0] if self.symmetry.is_trivial else super()._dense()

    def _components(self) -> Ids:
        if self.symmetry.is_trivial:
            return Explicit(self.blocks[0])._components()
        codes, count = np.empty(self.size, dtype=np.int64), 0
        for grid in self.symmetry.grids:
            lines = len(grid.rows) if grid.across == "independent" else 1
            codes[grid.rows] = count + np.arange(lines)[:, None]
            count += lines
        return Ids(codes)

    def _declared_ids(self) -> Iterator[tuple[Ids | None, Ids | None]]:
        if len(self.symmetry.grids) == 1:
            _, line_of, place_of = self.symmetry.coordinates(np.arange(self.size))
            for codes in np.unravel_index(line_of, self.symmetry.grids[0].levels):
                yield Ids(codes), Ids(place_of)

    def _is_psd(self) -> bool:
        return self.lowest() >= -ROUNDING * self.norm() and not any(
            map(has_graded_rows, self.blocks)
        )


@dataclass(frozen=True, eq=False, repr=False)
class _Absolute(Operator):
    """Only its entries are ever read."""

    matrix: Operator

    @property
    def size(self) -> int:
        return self.matrix.size

    def _entries(self, i: Array, j: Array) -> Array:
        return np.abs(self.matrix._entries(i, j))

    def _apply(self, y: Array) -> Array:
        return np.asarray(self._dense() @ y)


def _act_alike(first: Operator, second: Operator, tolerance: float) -> bool:
    probe = np.random.default_rng(0).random((first.size, 1)) - 0.5
    image, error = first._apply(probe), second._apply(probe)
    error -= image
    return bool(np.abs(error, out=error).max() <= tolerance * np.abs(image).max())


def pattern_parts(mask: Operator) -> Iterator[Operator]:
    """Matrices whose symmetry implies that of a mask's zeros. In none can a tiny entry hide."""
    for _, term in mask.terms if isinstance(mask, Combination) else [(1, mask)]:
        yield term
        if isinstance(term, Explicit):
            yield Explicit((term.matrix != 0).astype(float))
