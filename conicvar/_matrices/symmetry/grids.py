"""Grids of rows, and the sectors into which a symmetry splits each."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from math import prod

import numpy as np
from scipy import sparse

from conicvar._matrices.operators.base import Operator
from conicvar._numerics.linalg import symmetrize
from conicvar._support.inputs import Array, Sparse


@dataclass(frozen=True)
class Part:
    """An invariant subspace of one axis of a grid.

    "mean" and "deviation" (exchangeable positions) and "each" (independent, identical
    positions) carry a scalar. "all" (no symmetry), "even" and "odd" (reversal) carry a block.
    """

    kind: str
    length: int

    @property
    def is_scalar(self) -> bool:
        return self.kind in ("mean", "deviation", "each")

    @property
    def size(self) -> int:
        n = self.length
        return {"all": n, "even": (n + 1) // 2, "odd": n // 2}.get(self.kind, 1)

    @property
    def multiplicity(self) -> int:
        return {"deviation": self.length - 1, "each": self.length}.get(self.kind, 1)

    def locate(self, s: Array, t: Array) -> tuple[Array, Array, Array]:
        """Entry (s, t) along this axis is `weight * block[a, b]`; returns a, b and the weight."""
        if not self.is_scalar:
            column, weight = self._folding
            return column[s], column[t], weight[s] * weight[t]
        same = np.asarray(s == t, dtype=float)
        mean = np.full(same.shape, 1 / self.length)
        origin = np.zeros(same.shape, dtype=np.int64)
        return origin, origin, {"mean": mean, "deviation": same - mean, "each": same}[self.kind]

    def from_entries(self, same: Array, different: Array) -> Array:
        """The scalar of a matrix that has `same` on its diagonal and `different` off it."""
        factor = {"mean": self.length - 1, "deviation": -1, "each": 0}[self.kind]
        return np.asarray(same + factor * different)

    def project(self, y: Array, axis: int) -> Array:
        """Project a scalar part along `axis`. A mean is left for broadcasting to expand."""
        if self.kind == "each":
            return y
        mean: Array = y.mean(axis=axis, keepdims=True)
        return mean if self.kind == "mean" else y - mean

    def apply(self, block: Array, lines: Array) -> Array:
        """Multiply each line, along the second of three axes, by the matrix that `block` means."""
        if self.is_scalar:
            return np.asarray(block[0, 0] * self.project(lines, axis=1))
        rows = lines.swapaxes(1, 2).reshape(-1, self.length)
        if len(rows) > self.length:  # With many lines, it pays to write the matrix out.
            rows = rows @ (self.basis @ (self.basis @ block).T)
        else:
            rows = rows @ self.basis @ block @ self.basis.T
        return np.asarray(rows).reshape(len(lines), -1, self.length).swapaxes(1, 2)

    def vectors(self, copies: int | None = None) -> Array:
        """Orthonormal columns that span a scalar part, or its first `copies` copies."""
        n, count = self.length, copies or self.multiplicity
        if self.kind == "mean":
            return np.full((n, 1), n**-0.5)
        if self.kind == "deviation":  # Helmert contrasts
            i, k = np.arange(n)[:, None], np.arange(1, count + 1)
            return np.asarray(((i < k) - k * (i == k)) / np.sqrt(k * (k + 1.0)))
        return np.eye(n, count)

    def expand(self, columns: Array, copies: int | None = None) -> Array:
        """Turn columns in the block's coordinates into vectors along the axis."""
        if self.is_scalar:
            return np.kron(self.vectors(copies), columns)
        return np.asarray(self.basis @ columns)

    @cached_property
    def basis(self) -> Sparse:
        column, weight = self._folding
        shape = (self.length, self.size)
        return sparse.csr_array((weight, column, np.arange(self.length + 1)), shape=shape)

    @cached_property
    def _folding(self) -> tuple[Array, Array]:
        t = np.arange(self.length)
        if self.kind == "all":
            return t, np.ones(self.length)
        side = np.sign(t[::-1] - t)
        weight = side * 0.5**0.5 if self.kind == "odd" else np.where(side == 0, 1, 0.5**0.5)
        return np.minimum(np.minimum(t, t[::-1]), self.size - 1), weight


@dataclass(frozen=True)
class Across:
    """An invariant subspace across the lines of a grid: one scalar part for each of its factors."""

    parts: tuple[Part, ...]

    @property
    def multiplicity(self) -> int:
        return prod(part.multiplicity for part in self.parts)

    def entries(self, first: Array, second: Array) -> Array:
        """The entries, between lines, of the projector on this sector."""
        levels = [part.length for part in self.parts]
        ends = (np.unravel_index(lines, levels) for lines in (first, second))
        by_factor = zip(self.parts, *ends, strict=True)
        return np.asarray(reduce(np.multiply, (part.locate(s, t)[2] for part, s, t in by_factor)))

    def from_entries(self, entries: Array) -> Array:
        """`entries` has a leading axis for each factor: within one level, then between two."""
        for part in self.parts:
            entries = part.from_entries(entries[0], entries[-1])
        return entries

    def project(self, y: Array) -> Array:
        """`y` has a leading axis for each factor."""
        for axis, part in enumerate(self.parts):
            y = part.project(y, axis)
        return y

    def vectors(self, copies: int | None = None) -> Array:
        return reduce(np.kron, (part.vectors(copies) for part in self.parts))


_ACROSS = {"exchangeable": ("mean", "deviation"), "independent": ("each",)}
_ALONG = {"exchangeable": ("mean", "deviation"), "reversible": ("even", "odd"), "free": ("all",)}


@dataclass(frozen=True, eq=False)
class Grid:
    """Row numbers laid out in lines, with the symmetry `across` the lines and `along` them.

    `across` is "exchangeable", "independent" (identical and unrelated) or "nested"
    (exchangeable, and each line may be shuffled by itself). `along` is "exchangeable",
    "reversible" or "free".
    """

    rows: Array
    across: str
    along: str
    #: If the lines are the cells of crossed factors, each exchangeable by itself, their levels.
    factors: tuple[int, ...] = ()

    @property
    def levels(self) -> tuple[int, ...]:
        return self.factors or (len(self.rows),)

    @cached_property
    def sectors(self) -> list[tuple[Across, Part]]:
        kinds: Iterable[tuple[str, ...]]
        if self.across == "nested":
            kinds = [("mean", "mean"), ("deviation", "mean"), ("each", "deviation")]
        else:
            kinds = product(*[_ACROSS[self.across]] * len(self.levels), _ALONG[self.along])
        length = self.rows.shape[1]
        pairs = [(Across(tuple(map(Part, a, self.levels))), Part(b, length)) for *a, b in kinds]
        return [(a, b) for a, b in pairs if a.multiplicity * b.multiplicity * b.size]

    @property
    def _typical_lines(self) -> Array:
        """The lines at the first two levels of each factor, with an axis for each."""
        return np.asarray(self.rows.reshape(*self.levels, -1)[(slice(2),) * len(self.levels)])

    def pairs(self) -> tuple[Array, Array]:
        """One pair of rows from each class of entries that the symmetry makes equal."""
        length = self.rows.shape[1]
        if self.along == "exchangeable":
            t = np.arange(min(length, 2))
            s = 0 * t
        else:
            t, s = np.tril_indices(length)
            if self.along == "reversible":
                s, t = s[s + t < length], t[s + t < length]
        own, *others = self._typical_lines.reshape(-1, length)
        others = [] if self.across == "independent" else others
        far = slice(1) if self.across == "nested" else slice(None)
        first = np.concatenate([own[s], *[own[s[far]]] * len(others)])
        return first, np.concatenate([own[t], *(line[t[far]] for line in others)])

    def read(self, operator: Operator) -> Iterator[Array]:
        """The blocks of an operator that has this symmetry, from a few lines of its entries."""
        lines = self._typical_lines[..., : 2 if self.along == "exchangeable" else None]
        flat = lines.reshape(-1, lines.shape[-1])
        entries = np.array([operator._entries(flat[0][:, None], line) for line in flat])
        for across, along in self.sectors:
            line = across.from_entries(entries.reshape(*lines.shape, -1))
            if along.is_scalar:
                yield along.from_entries(line[:1, :1], line[:1, -1:])
            else:
                yield symmetrize(along.basis.T @ (along.basis.T @ line).T)
