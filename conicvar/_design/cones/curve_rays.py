"""The working form of a curve: all of it for margins, and finitely many points for a program."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebpts2
from scipy import sparse

from conicvar._design.cones.curves import ENTRY_LIMIT, Curve
from conicvar._design.cones.pieces import Completion, Margin, Piece, Rays
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._numerics import chebyshev
from conicvar._numerics.linalg import PRODUCT_ERROR
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array, Sparse
from conicvar._support.limits import require_memory, require_time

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
        self.points = np.unique(self.curve.members_near(np.clip(points, -1, 1)), axis=0)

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
        (sigma,) = self._vectors(worst := self.curve.members_near(points[:1]))
        least -= self.curve.error * b.frobenius() * float(np.linalg.norm(sigma))
        witness = self.symmetry.unpack(sigma)
        witness = witness.times(1 / witness.trace())
        lower = least / (self._node_traces.min() if least < 0 else self._node_traces.max())
        upper = b.inner(witness)
        return Margin(min(lower, upper), upper, witness, self.curve.box.parameter(worst[0]))

    def shortfall(self, b: Blocks, proof: Completion | None) -> Blocks:
        return b.times(0)

    def contains(self, sigma: Blocks) -> bool:
        return bool(fitted_members([self], sigma))

    @cached_property
    def _node_traces(self) -> Array:
        return np.asarray(self._values @ self.symmetry.identity().vector())

    def _on(self, points: Array) -> Self:
        return type(self)(self.curve, self.symmetry, self._values, points)

    def _vectors(self, points: Array) -> Array:
        return np.asarray(chebyshev.interpolation(self.curve.counts, points) @ self._values)

    def _series(self, b: Blocks) -> Array:
        """Of tr(BΣ)."""
        return chebyshev.series_of((self._values @ b.vector()).reshape(self.curve.counts))


def fitted_members(
    curves: Sequence[CurveRays], sigma: Blocks, spans: Sequence[Sparse] = ()
) -> list[Blocks]:
    """Members of the curves that add up to a multiple of `sigma`, but for the rows of `spans`.

    This is nonnegative least squares on a grid, which is made finer around the points in use. The
    list is empty if no such members are found.
    """
    from scipy.optimize import nnls
    from scipy.sparse.linalg import lsmr

    table = np.vstack([*(c._values for c in curves), sigma.vector() / (sigma.frobenius() or 1.0)])
    if spans:
        free = sparse.vstack(spans, format="csr").T
        table -= [free @ lsmr(free, row, atol=1e-15, btol=1e-15)[0] for row in table]
    triangle = np.asarray(np.linalg.qr(table.T, mode="r"))
    *nodes, target = np.split(triangle, np.cumsum([len(c._values) for c in curves]), axis=1)
    tolerance = max(MEMBER_TOLERANCE, *(c.curve.error for c in curves))
    grids = [_Zoom(c.curve) for c in curves]
    is_in_span = np.linalg.norm(target[triangle.shape[1] - 1 :]) <= tolerance
    for _ in range(max(grid.rounds for grid in grids) if is_in_span else 0):
        weights = [grid.weights() for grid in grids]
        members = np.hstack([own @ each.T for own, each in zip(nodes, weights, strict=True)])
        lengths = np.linalg.norm(members, axis=0).clip(PRODUCT_ERROR)
        shares, missed = nnls(members / lengths, target[:, 0], maxiter=100 * len(lengths))
        parts = np.split(shares / lengths, np.cumsum([len(each) for each in weights])[:-1])
        if missed <= tolerance:
            found = zip(curves, parts, weights, strict=True)
            return [c.symmetry.unpack(x @ each @ c._values) for c, x, each in found if x.any()]
        for grid, part in zip(grids, parts, strict=True):
            grid.close_in(part > 0)
    return []


class _Zoom:
    """A grid of a curve's points, by their angles, with more around those that were last used."""

    def __init__(self, curve: Curve) -> None:
        self._counts, d = curve.counts, curve.box.dimension
        self.rounds, self._finer = ZOOMS[d]
        line, self._spacing = np.linspace(0, np.pi, FINE_POINTS[d], retstep=True)
        self._angles = self._whole = chebyshev.grid([line] * d)
        self._stencil = chebyshev.grid([np.linspace(-1, 1, 2 * self._finer + 1)] * d)

    def weights(self) -> Array:
        """Points by nodes."""
        return chebyshev.interpolation(self._counts, np.cos(self._angles))

    def close_in(self, is_used: Array) -> None:
        near = self._angles[is_used, None] + self._spacing * self._stencil
        self._angles = np.unique(np.vstack([self._whole, *near]), axis=0)
        self._spacing /= self._finer


def _require_copies(count: int, symmetry: Symmetry) -> None:
    subject = f"{count} members of a curve, of {symmetry.n:,} rows each,"
    require_memory(COPIES * count * symmetry.packing.length, subject)


def _spread(curve: Curve, counts: dict[int, int]) -> Array:
    return chebyshev.grid([chebpts2(counts[curve.box.dimension])] * curve.box.dimension)
