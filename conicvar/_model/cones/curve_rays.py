"""The working form of a curve: all of it for margins, and finitely many points for a program."""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebpts2
from scipy import sparse

from conicvar._model.cones.curves import ENTRY_LIMIT, Curve
from conicvar._model.cones.pieces import Completion, Margin, Piece, Rays
from conicvar._support import chebyshev
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array, Sparse
from conicvar._support.limits import require_memory, require_time
from conicvar._support.linalg import PRODUCT_ERROR
from conicvar._symmetry.symmetry import Blocks, Symmetry

#: The points along each axis, by the number of parameters: where a program is written out once, and
#: at the start where points are added in rounds.
FINE_POINTS, FIRST_POINTS = {1: 513, 2: 23, 3: 8}, {1: 13, 2: 7, 3: 4}
#: Around a worst point, others are added at these shares of the distance between its neighbours.
OFFSETS = np.array([-1 / 4, -1 / 12, 0, 1 / 12, 1 / 4])
#: How near the cone a matrix must be to count as a member.
MEMBER_TOLERANCE = 1e-7
#: By the number of parameters: how often the search for a member's parts zooms in, and by how much.
ZOOMS = {1: (4, 8), 2: (10, 3), 3: (16, 2)}
#: With several parameters, a least value is bounded to within this share of itself.
MARGIN_SLACK = 0.05
#: A program holds about this many copies of the matrices at a curve's nodes, and at its points.
COPIES = 8


class CurveRays(Rays):
    is_finite = False

    def __init__(self, curve: Curve, symmetry: Symmetry, values: Array, points: Array) -> None:
        """`values` has one `Blocks.vector` for each of the curve's nodes."""
        self.curve, self.symmetry, self._values = curve, symmetry, values
        self.points = np.unique(self._members_near(np.clip(points, -1, 1)), axis=0)

    @classmethod
    def under(cls, symmetry: Symmetry, curve: Curve) -> Self | None:
        if 2 * len(curve.nodes) * symmetry.packing.length > ENTRY_LIMIT:
            raise TooLargeError(
                f"this curve needs {len(curve.nodes)} dense matrices of {symmetry.n:,} rows. Use "
                "fewer rows, or a shorter interval"
            )
        if any(symmetry.reduce(curve.nodes[k]) is None for k in (0, len(curve.nodes) // 3)):
            return None  # Before any memory is taken.
        _require_copies(len(curve.nodes), symmetry)
        values = np.empty((len(curve.nodes), symmetry.packing.length))
        for k, node in enumerate(curve.nodes):
            require_time("reducing a curve")
            if (blocks := symmetry.reduce(node)) is None:
                return None
            values[k] = blocks.vector()
        return cls(curve, symmetry, values, _spread(curve, FINE_POINTS))

    @cached_property
    def generators(self) -> list[Blocks]:  # type: ignore[override]
        _require_copies(len(self.points), self.symmetry)
        vectors = self._vectors(self.points)
        return [self.symmetry.unpack(vector / np.linalg.norm(vector)) for vector in vectors]

    @property
    def dimension(self) -> int:
        return len(self.points)

    @property
    def span(self) -> Sparse:
        return sparse.csr_array(self._values)

    @cached_property
    def rays(self) -> Sparse:
        return sparse.csr_array(self._values)

    def coarse(self) -> Piece:
        return self._on(_spread(self.curve, FIRST_POINTS))

    def sampled(self) -> Piece:
        return Rays(self.generators)

    def refined(self, b: Blocks) -> Piece:
        points, values = chebyshev.local_minima(self._series(b))
        added, axes = [self.points], np.eye(points.shape[1])
        for point in points[values < 0]:
            spacing = np.sort(np.linalg.norm(self.points - point, axis=1))[:2].sum()
            added += [point + spacing * np.outer(OFFSETS, axis) for axis in axes]
        refined = self._on(np.vstack(added))
        return refined if refined.dimension > self.dimension else self

    def margin(self, b: Blocks, proof: Completion | None = None) -> Margin:
        points, values = chebyshev.local_minima(series := self._series(b))
        slack = MARGIN_SLACK * abs(values[0]) + PRODUCT_ERROR * np.abs(series).sum()
        least = chebyshev.lower_bound(series, values[0] - slack)
        (sigma,) = self._vectors(worst := self._members_near(points[:1]))
        least -= self.curve.error * b.frobenius() * float(np.linalg.norm(sigma))
        witness = self.symmetry.unpack(sigma)
        witness = witness.times(1 / witness.trace())
        lower = least / (self._node_traces.min() if least < 0 else self._node_traces.max())
        upper = b.inner(witness)
        return Margin(min(lower, upper), upper, witness, self.curve.box.parameter(worst[0]))

    def shortfall(self, b: Blocks, proof: Completion | None) -> Blocks:
        return b.times(0)

    def contains(self, sigma: Blocks) -> bool:
        return self._fitted(sigma.vector() / (sigma.frobenius() or 1.0), *self._frame) is not None

    def part_of(self, sigma: Blocks, others: Sparse) -> Blocks | None:
        from scipy.sparse.linalg import lsmr

        both = np.column_stack([self._values.T, sigma.vector()])
        both -= others.T @ np.column_stack([lsmr(others.T, x, 0, 1e-15, 1e-15)[0] for x in both.T])
        shares = self._fitted(both[:, -1] / sigma.frobenius(), *np.linalg.qr(both[:, :-1]))
        return None if shares is None else self.symmetry.unpack(shares @ self._values)

    def _fitted(self, vector: Array, frame: Array, nodes: Array) -> Array | None:
        """The nodes' weights in a sum of members that matches `vector`, if there is one.

        This is nonnegative least squares on a grid, which is made finer around the points in use.
        """
        from scipy.optimize import nnls

        d, inside = self.curve.box.dimension, frame.T @ vector
        tolerance, (zooms, finer) = max(MEMBER_TOLERANCE, self.curve.error), ZOOMS[d]
        outside = np.linalg.norm(vector - frame @ inside)
        line, spacing = np.linspace(0, np.pi, FINE_POINTS[d], retstep=True)
        angles, used = chebyshev.grid([line] * d), np.empty((0, d))
        stencil = chebyshev.grid([np.linspace(-1, 1, 2 * finer + 1)] * d)
        for _ in range(zooms if outside <= tolerance else 0):
            tried = np.unique(np.vstack([angles, used]), axis=0)
            weights = chebyshev.interpolation(self.curve.counts, np.cos(tried)).T
            weights /= np.linalg.norm(nodes @ weights, axis=0).clip(PRODUCT_ERROR)
            shares, missed = nnls(nodes @ weights, inside, maxiter=100 * len(tried))
            if np.hypot(missed, outside) <= tolerance:
                return np.asarray(weights @ shares)
            used = (tried[shares > 0, None] + spacing * stencil).reshape(-1, d)
            spacing /= finer
        return None

    @cached_property
    def _frame(self) -> tuple[Array, Array]:
        return tuple(np.linalg.qr(self._values.T))  # type: ignore[return-value]

    @cached_property
    def _node_traces(self) -> Array:
        return np.asarray(self._values @ self.symmetry.identity().vector())

    def _on(self, points: Array) -> Self:
        return type(self)(self.curve, self.symmetry, self._values, points)

    def _vectors(self, points: Array) -> Array:
        return np.asarray(chebyshev.interpolation(self.curve.counts, points) @ self._values)

    def _members_near(self, points: Array) -> Array:
        """On a rough curve only the nodes are known to be members."""
        from scipy.spatial import KDTree

        if not self.curve.is_rough:
            return points
        return np.asarray(self.curve.points[KDTree(self.curve.points).query(points)[1]])

    def _series(self, b: Blocks) -> Array:
        """Of tr(BΣ)."""
        return chebyshev.series_of((self._values @ b.vector()).reshape(self.curve.counts))


def _require_copies(count: int, symmetry: Symmetry) -> None:
    subject = f"{count} members of a curve, of {symmetry.n:,} rows each,"
    require_memory(COPIES * count * symmetry.packing.length, subject)


def _spread(curve: Curve, counts: dict[int, int]) -> Array:
    return chebyshev.grid([chebpts2(counts[curve.box.dimension])] * curve.box.dimension)
