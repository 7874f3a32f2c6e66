"""Proof that no conservative A meets the side constraints.

For Σ in S and Ω ⪰ 0 on M, a conservative A has tr(A(Σ + Ω)) ≥ tr(WΣ). If the target is positive
while no admissible A can tell Σ + Ω from zero, there is no such A (Farkas' lemma).
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from conicvar._design.means import vectors_of
from conicvar._design.units import unit_witness
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import EPSILON, TOLERANCE
from conicvar._programs.certificates.duality import DualPoint
from conicvar._programs.certificates.faces import on_faces
from conicvar._programs.reduced.reduction import Reduced
from conicvar._programs.reduced.space import Space
from conicvar._support.errors import InfeasibleError
from conicvar._support.inputs import Array

#: Rounding leaves a little of Σ + Ω in sight, so what is proved is that A would have to be at
#: least this many times as large as W. No such A could be verified in double precision.
BEYOND_REACH = 1e10
#: A point that proves less than this at the outset is not worth polishing.
PROMISING = 1e4
ROWS_TRIED = 10


def proves_infeasible(space: Space, point: DualPoint) -> bool:
    """Whether `point`, or a polished form of it, is a proof."""
    if _least_size(space, point) < PROMISING:
        return False
    for found in chain([point], on_faces(space, point.omega.times(0), point)):
        found = replace(found, omega=found.omega.compress(space.mean_projector))
        inside = found.is_feasible(found.sigma.norm() + found.omega.norm())
        if inside and _least_size(space, found) >= BEYOND_REACH:
            return True
    return False


def _least_size(space: Space, point: DualPoint) -> float:
    """The lower bound that the point puts on ‖A‖ / ‖W‖."""
    weights, total = space.problem.weights, point.sigma.plus(point.omega)
    seen = space.project(total).frobenius() + 4 * EPSILON * total.frobenius()
    return weights.inner(point.sigma) / (seen * weights.frobenius() or np.inf)


def refuse_a_hidden_ray(problem: Reduced) -> None:
    """Raise if some v in the span of X has vv' in the cone and v'Wv > 0, although Av = 0.

    It tries a few v, for the cones that have no clusters for `hidden_shock` to go through.
    """
    for v, ray in _rays_in_the_span(problem):
        target = ray.inner(problem.weights)
        if target > TOLERANCE * problem.weights.frobenius() and any(
            piece.contains(ray) for piece in problem.pieces
        ):
            v, target = unit_witness(problem.design, problem.units, v)
            raise InfeasibleError(
                "the cone holds a shock v that lies in the span of X, so Σ = vv' leaves no "
                f"residuals, although its target is {target:.4g} for a unit v. A shock "
                "that is common to all rows is such a case. The error's `witness` is v; assume a "
                "cone that rules it out",
                v,
            )


def _rays_in_the_span(problem: Reduced) -> Iterator[tuple[Array, Blocks]]:
    """Some unit vectors v in the span of X, each with its vv'."""
    if (residuals := problem.restrictions.residuals) is None:
        return
    if problem.symmetry.is_trivial:
        basis = problem.annihilated[0]
        # A column of the projector on X lies within a group if the span has the group's indicator.
        order = np.argsort(-np.sum(basis**2, axis=1))
        for v in (basis @ basis[row] for row in order[:: 1 + len(order) // ROWS_TRIED]):
            if length := np.linalg.norm(v):
                yield v / length, Blocks(problem.symmetry, (np.outer(v, v) / length**2,))
    elif problem.design.size - residuals.dimension == 1:  # Then vv' has the symmetry too.
        ray = problem.symmetry.identity().plus(problem.residual_projector, -1)
        yield vectors_of(residuals).basis[:, 0], ray
