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

from conicvar._proofs.statement import Statement
from conicvar._solvers.direct import tight_settings
from conicvar._support.inputs import Array, Sparse

Values = dict[str, Array]
#: Redundant equations can break a lightly regularised factorisation at its first step, so Clarabel
#: is tried with each of these in turn.
REGULARISATIONS = (1e-8, 1e-6, 1e-4)


@dataclass(frozen=True)
class Unknown:
    size: int
    unit: Fraction
    is_psd: bool = True
    #: If given, the unknown has this many rows and is not symmetric.
    rows: int | None = None

    @cached_property
    def places(self) -> Array:
        """Where each entry is in the unknown's part of x: the lower triangle, row by row."""
        if self.rows is not None:
            return np.arange(self.rows * self.size).reshape(self.rows, self.size)
        i, j = np.indices((self.size, self.size))
        return np.asarray(np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j))

    @property
    def length(self) -> int:
        return int(self.places.max(initial=-1)) + 1


@dataclass(frozen=True)
class System:
    statement: Statement
    unknowns: Mapping[str, Unknown]
    #: Yields arrays that must be zero.
    equations: Callable[[Statement, Values], Iterable[Array]]

    @cached_property
    def places(self) -> Values:
        starts = np.cumsum([0, *(u.length for u in self.unknowns.values())])
        return {name: u.places + starts[k] for k, (name, u) in enumerate(self.unknowns.items())}

    @cached_property
    def length(self) -> int:
        return sum(u.length for u in self.unknowns.values())

    @property
    def blocks(self) -> list[str]:
        return [name for name, u in self.unknowns.items() if u.is_psd and u.size]

    def values(self, x: Array) -> Values:
        scale: Any = Fraction if x.dtype == object else float
        return {name: x[self.places[name]] * scale(u.unit) for name, u in self.unknowns.items()}

    def packed(self, values: Values) -> Array:
        x = np.zeros(self.length)
        for name in values.keys() & self.unknowns.keys():
            x[self.places[name]] = values[name] / float(self.unknowns[name].unit)
        return x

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
        for name in self.blocks:
            lower = np.tril_indices(size := self.unknowns[name].size)
            roots[name] = np.where(np.eye(size), 1, np.sqrt(2))
            layout = (-roots[name][lower], (np.arange(len(lower[0])), self.places[name][lower]))
            rows.append(sparse.csr_array(layout, shape=(len(lower[0]), m)))
        cones = [clarabel.ZeroConeT(len(target))]
        cones += [clarabel.PSDTriangleConeT(len(root)) for root in roots.values()]
        settings, stacked = tight_settings(), sparse.csc_matrix(sparse.vstack(rows))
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
        multipliers = {
            name: z[self.unknowns[name].places] / roots[name] / float(self.unknowns[name].unit)
            for name, z in zip(self.blocks, duals, strict=False)
        }
        return np.array(answer.x), multipliers


def linearized(function: Callable[[Array], Array], length: int) -> tuple[Sparse, Array]:
    """The matrix and the offset of an affine function."""
    offset, columns, step = function(np.zeros(length)), [], 2.0**30  # It dwarfs the offset.
    for k in range(length):
        column = (function(np.eye(1, length, k)[0] * step) - offset) / step
        columns.append(sparse.csr_array(column[None]))
    return sparse.csr_array(sparse.vstack(columns).T), offset
