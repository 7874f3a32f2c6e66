"""Makes a dual point feasible where the dual has no interior to step towards.

Σ and Ω are written as products FF' of the rank that they appear to have, which keeps them in their
cones whatever F is. Gauss-Newton steps in the factors then restore the equations.
The factorisation is that of Burer and Monteiro (2003).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from conicvar._design.cones.pieces import Rays
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import SOLVE_ACCURACY, TOLERANCE
from conicvar._programs.certificates.duality import TIGHT, DualPoint
from conicvar._programs.reduced.space import Space
from conicvar._support.inputs import Array

#: An eigenvalue below this share of the largest is taken for zero. Each share is tried.
RANK_CUTS = (1e-4, 1e-7)
#: The Jacobian is dense, so it may have at most this many entries.
JACOBIAN_LIMIT = 300_000
#: Without an interior the Jacobian is singular, and each step only quarters the residual.
STEPS = 30
#: The steps end once one leaves more than this share of the residual.
SLOW_PROGRESS = 0.7


def is_small(space: Space) -> bool:
    return bool(space.symmetry.packing.length**2 <= JACOBIAN_LIMIT)


def on_faces(
    space: Space, target: Blocks, point: DualPoint, among: Array | None = None
) -> Iterator[DualPoint]:
    """Feasible points near `point` whose Σ + Ω no admissible A can tell from `target`.

    `among` narrows those A to the span of some orthonormal rows in the coordinates of `space`.
    """
    size = target.frobenius() or point.sigma.frobenius() + point.omega.frobenius()
    if size == 0 or not is_small(space):
        return
    tried = set()
    for cut in RANK_CUTS:
        factors = _Factors(space, target.times(1 / size), point.times(1 / size), cut, among)
        count = len(factors.start)
        if count in tried:
            continue
        tried.add(count)
        if count * len(factors.residual(factors.start)) <= JACOBIAN_LIMIT:
            found = _gauss_newton(factors)
            if found is not None and found.is_feasible(1.0):
                yield found.times(size)


class _Factors:
    """All the factors in one vector: each piece's in turn, and then Ω's within M."""

    def __init__(
        self, space: Space, target: Blocks, point: DualPoint, cut: float, among: Array | None
    ) -> None:
        self.space, self.target, self.among = space, target, among
        floor = cut * max(point.sigma.norm(), point.omega.norm())

        def factor(block: Array) -> Array:
            values, vectors = np.linalg.eigh(block)
            return np.asarray(vectors[:, values > floor] * np.sqrt(values[values > floor]))

        parts = []
        for piece, x in zip(point.pieces, point.coordinates, strict=True):
            if isinstance(piece, Rays):
                parts.append(np.sqrt(x * (x > floor)))
            else:
                parts += map(factor, piece.member(x).blocks)
        pairs = zip(point.omega.blocks, space.projected_means, strict=True)
        parts += [factor(v.T @ block @ v) for block, v in pairs]
        self._shapes = [part.shape for part in parts]
        self._cuts = np.cumsum([part.size for part in parts])[:-1]
        self.start = np.concatenate([part.ravel() for part in parts])

    def point(self, vector: Array) -> tuple[DualPoint, list[Array]]:
        """The dual point, and what each product has outside the span of its piece."""
        space, symmetry = self.space, self.space.symmetry
        parts = map(np.reshape, np.split(vector, self._cuts), self._shapes)
        coordinates, outside = [], []
        for piece in space.problem.pieces:
            if isinstance(piece, Rays):
                coordinates.append(next(parts) ** 2)
                continue
            factors = [next(parts) for _ in symmetry.sectors]
            product = Blocks(symmetry, tuple(f @ f.T for f in factors))
            coordinates.append(piece.coordinates(product))
            outside.append(product.plus(piece.member(coordinates[-1]), -1).flat())
        omega = Blocks(symmetry, tuple((f := v @ next(parts)) @ f.T for v in space.projected_means))
        return DualPoint(space.problem.pieces, coordinates, omega), outside

    def residual(self, vector: Array) -> Array:
        point, outside = self.point(vector)
        missing = point.sigma.plus(point.omega).plus(self.target, -1)
        if self.among is None:
            return np.concatenate([self.space.project(missing).flat(), *outside])
        return np.concatenate([self.among @ self.space.gradient(missing), *outside])


def _gauss_newton(factors: _Factors) -> DualPoint | None:
    vector, before = factors.start, np.inf
    for _ in range(STEPS):
        residual = factors.residual(vector)
        error = float(np.linalg.norm(residual))
        if error <= SOLVE_ACCURACY or not error < SLOW_PROGRESS * before or not len(vector):
            return replace(factors.point(vector)[0], missed=error) if error <= TIGHT else None
        # The residual is quadratic, so central differences of any length are exact.
        columns = [
            factors.residual(vector + unit) - factors.residual(vector - unit)
            for unit in np.eye(len(vector))
        ]
        step = np.linalg.lstsq(np.transpose(columns) / 2, residual, rcond=TOLERANCE)[0]
        vector, before = vector - step, error
    return None
