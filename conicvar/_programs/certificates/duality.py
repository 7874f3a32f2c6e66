"""Turns a solver's multipliers into points that are dual feasible to rounding error.

For Σ in S and Ω ⪰ 0 on M, every conservative A has tr(A(Σ + Ω)) ≥ tr(WΣ). Each lower bound
rests on such a pair.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from conicvar._design.cones.pieces import Piece
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import EPSILON, ROUNDING, SOLVE_ACCURACY, ZERO_SHARE, least_step
from conicvar._programs.reduced.space import Space
from conicvar._programs.reduced.whitening import SINGULAR
from conicvar._support.inputs import Array

#: How nearly a dual point must meet its cones and equations, relative to its size.
TIGHT = ROUNDING / 10
#: The shortest step towards an interior point that can make a difference.
SHORTEST_STEP = 4 * EPSILON


@dataclass(frozen=True)
class DualPoint:
    """Σ, by its coordinates in each piece of the cone, and Ω."""

    pieces: list[Piece]
    coordinates: list[Array]
    omega: Blocks
    #: The largest entry by which Σ + Ω misses a target that it was made to meet.
    missed: float = 0.0

    @cached_property
    def sigma(self) -> Blocks:
        total = self.omega.times(0)
        for piece, x in zip(self.pieces, self.coordinates, strict=True):
            total = total.plus(piece.member(x))
        return total

    def times(self, factor: float) -> "DualPoint":
        scaled = [factor * x for x in self.coordinates]
        return DualPoint(self.pieces, scaled, self.omega.times(factor), factor * self.missed)

    def towards(self, other: "DualPoint", t: float) -> "DualPoint":
        pairs = zip(self.coordinates, other.coordinates, strict=True)
        mixed = [(1 - t) * x + t * y for x, y in pairs]
        omega = self.omega.times(1 - t).plus(other.omega, t)
        return DualPoint(self.pieces, mixed, omega, (1 - t) * self.missed + t * other.missed)

    def is_feasible(self, scale: float) -> bool:
        pairs = zip(self.pieces, self.coordinates, strict=True)
        return self.omega.is_above(-TIGHT * scale) and all(p.admits(x, TIGHT) for p, x in pairs)


def projected_on_cones(
    space: Space, point: DualPoint, second_moment: Blocks
) -> Iterator[DualPoint]:
    """Move Σ into S and Ω into the PSD cone on M, within the range of `second_moment`.

    Σ moves along a direction inside the cone. Which one costs least is not known beforehand, so
    there is a point for each: the variances alone, and then the prior's own Σ.
    """
    problem = space.problem
    omega = point.omega.compress(space.mean_projector)
    cut = SINGULAR * second_moment.norm()
    face = problem.symmetry.identity()
    coordinates = list(point.coordinates)
    singular = second_moment.lowest() <= cut and not problem.restrictions
    if singular:  # A is free outside the range, so no bound can have mass there.
        face = second_moment.spectral_map(lambda values: 1.0 * (values > cut))
        omega = omega.compress(face).compress(space.mean_projector)
        coordinates = [_onto(face, *pair) for pair in zip(problem.pieces, coordinates, strict=True)]
    else:
        coordinates = [
            p.nearly_feasible(x) for p, x in zip(problem.pieces, coordinates, strict=True)
        ]
    if not omega.is_above(-ZERO_SHARE * omega.rough_norm()):
        omega = omega.plus(omega.negative_part())
    variances = problem.sigma.map(lambda block: np.diag(block.diagonal()))
    for inner in ([variances, face], [problem.sigma, face]):
        inner = [m.compress(face) for m in inner if m.frobenius() > 0]
        feasible = [
            _made_feasible(*pair, inner) for pair in zip(problem.pieces, coordinates, strict=True)
        ]
        yield DualPoint(problem.pieces, feasible, omega)


def _onto(face: Blocks, piece: Piece, x: Array) -> Array:
    """Alternate between the piece's span and the matrices within the range of `face`."""
    for _ in range(50):
        x, before = piece.coordinates(piece.member(x).compress(face)), x
        if np.linalg.norm(x - before) <= 4 * EPSILON * np.linalg.norm(x):
            break
    return x


def _made_feasible(piece: Piece, x: Array, directions: list[Blocks]) -> Array:
    """Move along the first of `directions` that leads into the piece, or towards its centre."""
    for direction in directions:
        if (
            piece.contains(direction)
            and (y := piece.make_feasible(x, piece.coordinates(direction))).any()
        ):
            return y
    return piece.make_feasible(x, piece.centre())


def decompositions(
    space: Space, target: Blocks, point: DualPoint, interior_points: Iterable[DualPoint] = ()
) -> Iterator[DualPoint]:
    """Feasible points near `point` whose Σ + Ω no admissible A can tell from `target`.

    Restoring that equation can push a point out of its cones; a step towards a point in their
    interior brings it back. `interior_points` are tried after the two that cost nothing.
    """
    scale, outside = target.norm(), []
    for inside in projected_on_cones(space, point, target):
        if (near := with_equation_restored(space, target, inside)) is None:
            continue
        if near.is_feasible(scale):
            yield near
            continue
        outside.append(near)
        yield from _towards_interior(space, target, near, _plain_interior_points(space, target))
    if outside:
        yield from _towards_interior(space, target, outside[0], interior_points)


def _towards_interior(
    space: Space, target: Blocks, near: DualPoint, interior_points: Iterable[DualPoint]
) -> Iterator[DualPoint]:
    for guess in interior_points:
        interior = with_equation_restored(space, target, guess)
        if interior is not None and (t := _step(near, interior, target.norm())) is not None:
            yield near.towards(interior, t)


def _step(near: DualPoint, interior: DualPoint, scale: float) -> float | None:
    return least_step(lambda t: near.towards(interior, t).is_feasible(scale), SHORTEST_STEP, 1.0)


def _plain_interior_points(space: Space, target: Blocks) -> Iterator[DualPoint]:
    """All of the target as means; then the prior's own split."""
    problem = space.problem
    zeros = [np.zeros(piece.dimension) for piece in problem.pieces]
    yield DualPoint(problem.pieces, zeros, target.compress(space.mean_projector))
    omega = target.plus(problem.sigma, -1).compress(space.mean_projector)
    for k, piece in enumerate(problem.pieces if problem.prior else []):
        if piece.contains(problem.sigma):
            own = [*zeros[:k], piece.coordinates(problem.sigma), *zeros[k + 1 :]]
            yield DualPoint(problem.pieces, own, omega)


def with_equation_restored(space: Space, target: Blocks, point: DualPoint) -> DualPoint | None:
    """Restore Σ + Ω = target on the admissible A, through Ω alone where that is enough."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    symmetry, pieces, means = space.symmetry, point.pieces, space.mean_projector
    size = target.frobenius() or point.sigma.frobenius()

    def missing(p: DualPoint) -> Blocks:
        return space.project(target.plus(p.sigma, -1).plus(p.omega, -1))

    def if_met(p: DualPoint) -> DualPoint | None:
        left = missing(p)
        if left.frobenius() > TIGHT * size:
            return None
        return replace(p, missed=max(float(np.abs(block).max()) for block in left.blocks))

    point = DualPoint(pieces, point.coordinates, point.omega.plus(missing(point).compress(means)))
    if (found := if_met(point)) is not None:
        return found
    cuts = np.cumsum([piece.dimension for piece in pieces], dtype=int)

    def as_point(vector: Array) -> DualPoint:
        *coordinates, omega = np.split(vector, cuts)
        return DualPoint(pieces, coordinates, symmetry.unpack(omega).compress(means))

    def forward(vector: Array) -> Array:
        change = as_point(vector)
        return space.project(change.sigma.plus(change.omega)).vector()

    def backward(vector: Array) -> Array:
        seen = space.project(symmetry.unpack(vector))
        parts = [piece.pairings(seen) for piece in pieces]
        return np.concatenate([*parts, seen.compress(means).vector()])

    start = np.concatenate([*point.coordinates, point.omega.vector()])
    system = LinearOperator((symmetry.packing.length, len(start)), forward, backward, dtype=float)
    gap = missing(point).vector()
    # Asking for more than rounding allows would let the iteration run off along its null space.
    enough = SOLVE_ACCURACY * size / np.linalg.norm(gap)
    point = as_point(start + lsqr(system, gap, atol=SOLVE_ACCURACY, btol=enough, iter_lim=500)[0])
    return if_met(point)
