"""How a proof holds a matrix: whole, or by its blocks where the design treats units alike.

With N exchangeable units, a matrix has one block D within each unit and one block O between any
two. It acts as D + (N - 1)O on vectors that are the same in every unit, and as D - O on those that
sum to zero over the units. These are its *sectors*, which occur 1 and N - 1 times. Exchangeable
periods split each sector again. The search works on the block diagonal matrix of the sectors.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np

from conicvar._claims.proofs.checker import MAX_ROWS
from conicvar._claims.proofs.positions import aligned
from conicvar._claims.proofs.rationals import block_diagonal, written
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.symmetry.grids import Grid
from conicvar._matrices.symmetry.layouts import candidates
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._support.inputs import Array


class NotAlike(Exception):
    """Something in the design does not treat a layout's units alike. The message names it."""


@dataclass(frozen=True, eq=False)
class Layout:
    #: The design's row numbers, with an axis for each exchangeable factor and a last for a block.
    rows: Array

    @staticmethod
    def whole(n: int) -> "Layout":
        return Layout(np.arange(n))

    @property
    def counts(self) -> tuple[int, ...]:
        """How many levels each exchangeable factor has."""
        return tuple(map(int, self.rows.shape[:-1]))

    @property
    def size(self) -> int:
        """The rows of one block."""
        return int(self.rows.shape[-1])

    @property
    def sizes(self) -> tuple[int, ...]:
        """The rows of each sector."""
        return (self.size,) * len(self._flags)

    @property
    def n(self) -> int:
        """The rows of the block diagonal matrix of the sectors."""
        return sum(self.sizes)

    @cached_property
    def _flags(self) -> list[tuple[int, ...]]:
        """For each block and factor, whether it is between levels. Sectors are in like order."""
        return list(product((0, 1), repeat=len(self.counts)))

    @cached_property
    def _mixing(self) -> Array:
        """How often each block of entries counts in each sector."""
        factors = [np.array([[1, count - 1], [1, -1]], dtype=object) for count in self.counts]
        return reduce(np.kron, factors, np.ones((1, 1), dtype=object))

    @property
    def multiplicities(self) -> tuple[int, ...]:
        return tuple(self._mixing[0])

    def _mixed(self, blocks: Array) -> Array:
        if not self.counts:
            return blocks
        return np.tensordot(self._mixing.astype(blocks.dtype), blocks, axes=1)

    def sectors(self, a: Array) -> Array:
        starts = range(0, self.n, self.size)
        return np.array([a[k : k + self.size, k : k + self.size] for k in starts])

    def from_blocks(self, blocks: Array) -> Array:
        return block_diagonal(list(self._mixed(blocks)))

    def to_blocks(self, a: Array) -> Array:
        """The mixing is its own inverse, but for a factor of the number of units."""
        if not self.counts:
            return a[None]
        share = Fraction(1, prod(self.counts))
        return self._mixed(self.sectors(a)) * (share if a.dtype == object else float(share))

    def masked(self, a: Array, pattern: Array) -> Array:
        """A with a zero in each entry that is off the pattern, a stack of boolean blocks."""
        return self.from_blocks(self.to_blocks(a) * pattern)

    def entries_on(self, a: Array, pattern: Array) -> Array:
        """Each distinct entry of A that is on the pattern."""
        return np.asarray(self.to_blocks(a)[pattern & np.tri(self.size, dtype=bool)])

    def weighted(self, a: Array) -> Array:
        """Each sector times its multiplicity."""
        counts = np.repeat(np.array(self.multiplicities, dtype=a.dtype), self.size)
        return a * counts[:, None] if self.counts else a

    def inner(self, a: Array, b: Array) -> Any:
        """The trace of the product of the full matrices."""
        return np.sum(self.weighted(a * b))

    def sector_of(self, vectors: Array) -> Array:
        """For each row, which is zero in all sectors but one, that sector."""
        return np.asarray((vectors != 0).argmax(axis=1) // self.size)

    def copies(self, sector: int) -> int:
        """The squared length of the pattern over the units that `full_vector` uses."""
        flags = zip(self.counts, self._flags[sector], strict=True)
        return prod(2 if is_deviation else count for count, is_deviation in flags)

    def sizes_of(self, vectors: Array) -> tuple[int, ...]:
        return tuple(np.bincount(self.sector_of(vectors), minlength=len(self.sizes)).tolist())

    def written(self, a: Array) -> Any:
        """A matrix as the proof's file states it."""
        return self.written_blocks(self.to_blocks(a))

    def written_blocks(self, blocks: Array) -> Any:
        return written(blocks if self.counts else blocks[0])

    # The way to and from the design's own rows.

    def samples(self) -> Iterator[tuple[Array, Array]]:
        """For each block of entries, rows and columns of the design where it stands."""
        for flags in self._flags:
            yield self.rows[(0,) * len(flags)], self.rows[flags]

    def shuffles(self) -> Iterator[Array]:
        """Permutations of the rows that generate all the exchanges: a swap and a cycle an axis."""
        for axis, count in enumerate(self.counts):
            for order in ([1, 0, *range(2, count)], np.roll(np.arange(count), 1)):
                shuffle = np.empty(self.rows.size, dtype=np.int64)
                shuffle[self.rows] = self.rows.take(order, axis=axis)
                yield shuffle

    def entries_at(self, blocks: Array, i: Array, j: Array) -> Array:
        """The full matrix at index arrays that broadcast against each other."""
        places = np.argsort(self.rows, axis=None)
        (*first, s), (*second, t) = (np.unravel_index(places[k], self.rows.shape) for k in (i, j))
        block: Any = 0
        for one, other in zip(first, second, strict=True):
            block = 2 * block + (one != other).astype(np.int8)
        return np.asarray(blocks[block, s, t])

    def full_vector(self, vector: Array) -> Array:
        """A sector's vector on all rows: the same in every unit, or opposite in the first two."""
        sector = int(self.sector_of(vector[None])[0])
        full = vector.reshape(-1, self.size)[sector]
        for count, is_deviation in zip(self.counts[::-1], self._flags[sector][::-1], strict=True):
            full = np.multiply.outer(
                [1, -1, *[0] * (count - 2)] if is_deviation else [1] * count, full
            )
        return np.asarray(full.ravel()[np.argsort(self.rows, axis=None)])

    @cached_property
    def symmetry(self) -> Symmetry:
        if not self.counts:
            return Symmetry.trivial(self.size)
        along = "exchangeable" if len(self.counts) == 2 else "free"
        return Symmetry((Grid(self.rows.reshape(self.counts[0], -1), "exchangeable", along),))

    def operator(self, a: Array) -> Operator:
        """The full matrix, in floats."""
        return Blocks(self.symmetry, tuple(self.sectors(a).astype(float)))


def wide_layouts(operators: Sequence[Operator]) -> Iterator[Layout]:
    """The layouts that the operators' ids suggest, those with the smallest blocks first.

    After them come the same with the rows of each unit in the order that the entries suggest.
    """
    grids: list[Array] = []

    def layouts(proposed: Iterable[Array]) -> list[Layout]:
        known = len(grids)
        for rows in proposed:
            if len(rows) > 1 and not any(np.array_equal(rows, other) for other in grids):
                grids.append(rows)
        found = [Layout(rows[:, :, None]) for rows in grids[known:] if rows.shape[1] > 1]
        found += [Layout(rows) for rows in grids[known:] if rows.shape[1] <= MAX_ROWS]
        return sorted(found, key=lambda layout: layout.n)

    symmetries = candidates(operators[:1], operators[1:])
    yield from layouts(
        s.grids[0].rows for s in symmetries if len(s.grids) == 1 and not s.grids[0].factors
    )
    yield from layouts([aligned(rows, operators) for rows in grids if rows.shape[1] <= MAX_ROWS])
