"""Linear equations on matrices, some of which must be PSD, solved in floats.

The equations are one Python function, which is called on floats here and on fractions when a
solution is made exact. All unknowns are packed in one vector x, each in its own unit.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._claims.proofs.rationals import block_diagonal
from conicvar._claims.proofs.statement import Statement
from conicvar._numerics.solvers.direct import tight_settings
from conicvar._support.inputs import Array, Sparse

Values = dict[str, Array]
#: An unknown's name, and the number of one of its blocks.
Block = tuple[str, int]
#: Redundant equations can break a lightly regularised factorisation at its first step, so Clarabel
#: is tried with each of these in turn.
REGULARISATIONS = (1e-8, 1e-6, 1e-4)


@dataclass(frozen=True)
class Unknown:
    """A symmetric matrix with diagonal blocks of these `sizes`, and zeros elsewhere."""

    sizes: tuple[int, ...]
    unit: Fraction
    is_psd: bool = True
    #: How often each block occurs in the full matrix.
    multiplicities: tuple[int, ...] = (1,)
    #: If given, the unknown is one block of this many rows, and is not symmetric.
    rows: int | None = None

    def places(self, size: int) -> Array:
        """Where each entry of a block is in its part of x: the lower triangle, row by row."""
        if self.rows is not None:
            return np.arange(self.rows * size).reshape(self.rows, size)
        i, j = np.indices((size, size))
        return np.asarray(np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j))

    def split(self, value: Array) -> list[Array]:
        if len(self.sizes) == 1:
            return [value]
        ends = zip(np.cumsum(self.sizes), self.sizes, strict=True)
        return [value[end - size : end, end - size : end] for end, size in ends]


@dataclass(frozen=True)
class System:
    statement: Statement
    unknowns: Mapping[str, Unknown]
    #: Yields arrays that must be zero.
    equations: Callable[[Statement, Values], Iterable[Array]]

    @cached_property
    def places(self) -> dict[Block, Array]:
        """Where each entry of each block is in x."""
        places, start = {}, 0
        for name, unknown in self.unknowns.items():
            for k, size in enumerate(unknown.sizes):
                places[name, k] = start + unknown.places(size)
                start = int(places[name, k].max(initial=start - 1)) + 1
        return places

    @cached_property
    def length(self) -> int:
        return max(int(places.max(initial=-1)) for places in self.places.values()) + 1

    @property
    def blocks(self) -> list[Block]:
        """The blocks that must be PSD."""
        return [
            b for b, places in self.places.items() if self.unknowns[b[0]].is_psd and places.size
        ]

    def values(self, x: Array) -> Values:
        scale: Any = Fraction if x.dtype == object else float
        return {
            name: block_diagonal([x[self.places[name, k]] for k in range(len(u.sizes))])
            * scale(u.unit)
            for name, u in self.unknowns.items()
        }

    def packed(self, values: Values) -> Array:
        x = np.zeros(self.length)
        for name in values.keys() & self.unknowns.keys():
            for k, block in enumerate(self.unknowns[name].split(values[name])):
                x[self.places[name, k]] = block / float(self.unknowns[name].unit)
        return x

    def slope(self, name: str, gradient: Array) -> Array:
        """The derivative in x of tr(GU), where U is the unknown of this name."""
        unknown, slope = self.unknowns[name], np.zeros(self.length)
        for k, block in enumerate(unknown.split(gradient)):
            np.add.at(slope, self.places[name, k], block * unknown.multiplicities[k])
        return slope * float(unknown.unit)

    def residuals(self, x: Array) -> Array:
        statement = self.statement if x.dtype == object else self.statement.in_floats
        return np.concatenate([x[:0], *map(np.ravel, self.equations(statement, self.values(x)))])

    @cached_property
    def linear(self) -> tuple[Sparse, Array]:
        """E and b such that the equations are Ex = b, with the largest entry of each row one."""
        matrix, offset = linearized(self.residuals, self.length)
        sizes = abs(matrix).max(axis=1).toarray().ravel() if len(offset) else offset
        sizes[sizes == 0] = 1
        return sparse.csr_array(matrix.multiply(1 / sizes[:, None])), -offset / sizes

    def solved(
        self, slope: Array | None = None, curvature: Sparse | None = None
    ) -> tuple[Array, Values] | None:
        """Minimise slope'x + x'(curvature)x / 2. Returns x, and each PSD block's multiplier.

        With no objective, an interior-point method ends well inside the feasible set.
        """
        import clarabel

        (matrix, target), m = self.linear, self.length
        rows, roots = [matrix], {}
        for block in self.blocks:
            size = len(self.places[block])
            lower = np.tril_indices(size)
            roots[block] = np.where(np.eye(size), 1, np.sqrt(2))
            layout = (-roots[block][lower], (np.arange(len(lower[0])), self.places[block][lower]))
            rows.append(sparse.csr_array(layout, shape=(len(lower[0]), m)))
        cones = [clarabel.ZeroConeT(len(target))]
        cones += [clarabel.PSDTriangleConeT(len(root)) for root in roots.values()]
        settings = tight_settings()
        stacked = sparse.csc_matrix(sparse.vstack(rows))
        settings.chordal_decomposition_enable = False
        program = (
            sparse.csc_matrix((m, m) if curvature is None else sparse.triu(curvature)),
            np.zeros(m) if slope is None else slope,
            stacked,
            np.pad(target, (0, stacked.shape[0] - len(target))),
            cones,
        )
        for constant in REGULARISATIONS:
            settings.static_regularization_constant = constant
            answer = clarabel.DefaultSolver(*program, settings).solve()
            if "Infeasible" in str(answer.status):
                return None
            if answer.iterations > 2 or "Solved" in str(answer.status):
                break
        if not np.isfinite(answer.x).all():
            return None
        duals = np.split(np.array(answer.z), np.cumsum([part.shape[0] for part in rows]))[1:]
        found = {block: np.zeros(places.shape) for block, places in self.places.items()}
        for (name, k), z in zip(self.blocks, duals, strict=False):
            unknown = self.unknowns[name]
            scale = roots[name, k] * float(unknown.unit) * unknown.multiplicities[k]
            found[name, k] = z[unknown.places(unknown.sizes[k])] / scale
        multipliers = {
            name: block_diagonal([found[name, k] for k in range(len(unknown.sizes))])
            for name, unknown in self.unknowns.items()
            if unknown.is_psd
        }
        return np.array(answer.x), multipliers


def linearized(function: Callable[[Array], Array], length: int) -> tuple[Sparse, Array]:
    """The matrix and the offset of an affine function."""
    offset, columns, step = function(np.zeros(length)), [], 2.0**30  # It dwarfs the offset.
    for k in range(length):
        column = (function(np.eye(1, length, k)[0] * step) - offset) / step
        columns.append(sparse.csr_array(column[None]))
    return sparse.csr_array(sparse.vstack(columns).T), offset
