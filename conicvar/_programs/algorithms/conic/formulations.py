"""Compiles a reduced problem into cvxpy, in primal or dual form, and reads its solution back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from conicvar._design.cones.pieces import Completion
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.solvers.constraints import Affine, Semidefinite
from conicvar._programs.algorithms.verification import Iterate
from conicvar._programs.certificates.bounds import Evidence
from conicvar._programs.certificates.duality import DualPoint
from conicvar._programs.certificates.repair import Candidate
from conicvar._programs.criteria.base import Criterion
from conicvar._programs.reduced.space import Space
from conicvar._support.inputs import Sparse

#: If the side constraints leave less than this share of W, what is left gives no scale for A.
NEARLY_ZERO = 1e-6


@dataclass(frozen=True)
class Formulation:
    """A cvxpy problem on data of unit scale. The criterion is `unit` times its objective."""

    problem: Any
    unit: float
    read: Callable[[], Iterate]
    coordinates: Affine | None = None  # z, in the units of W; the dual form has no such variable


def primal_form(
    criterion: Criterion, space: Space, weights: Blocks | None = None, *, strict: bool = False
) -> Formulation:
    """Minimise the criterion over A subject to (C1) and (C2).

    Other `weights` may stand in for W in (C1). If `strict`, A must be at least I on M.
    """
    import cvxpy as cp

    problem = space.problem
    weights = problem.weights if weights is None else weights
    unit = _weight_unit(space, weights)
    # cvxpy needs at least one variable, even when the side constraints leave only A = 0.
    z = Affine.variable(max(space.dimension, 1))[: space.dimension]
    z = z if space.mixer is None else z.then(space.mixer)
    # Whitening can make Z far larger than A, so (C1) is scaled by itself.
    entry = space.typical(weights.vector())
    offset = weights.vector() / entry

    def pairing(rows: Sparse) -> Affine:
        return z.then(space.pull(rows) * (unit / entry)) + Affine((), -(rows @ offset))

    memberships = [piece.dual(pairing, dense=space.is_dense) for piece in problem.pieces]
    means = space.on_means()
    compressed = z.then(means.rows)
    if strict:
        compressed += -means.pack(space.mean_projector) / unit
    positive = Semidefinite(compressed, means.sizes)
    objective = criterion.objective(space, z, unit)
    constraints = [c for membership in memberships for c in membership.constraints]
    constraints += positive.constraints + objective.constraints
    nonlinear = [constraint.pose(space, z, unit) for constraint in problem.restrictions.nonlinear]
    constraints += [c for posed in nonlinear for c in posed.form]

    def read() -> Iterate:
        coordinates = [
            objective.unit / entry * membership.coordinates() for membership in memberships
        ]
        omega = means.lift(objective.unit / unit * positive.multiplier())
        point = DualPoint(problem.pieces, coordinates, omega)
        solution = unit * z.value()
        candidate = Candidate(
            space.matrix(solution), [_scaled(c.proof(), entry) for c in memberships]
        )
        multipliers = [posed.multiplier().times(objective.unit / unit) for posed in nonlinear]
        return Iterate(candidate, Evidence(point, objective.second_moment(), solution), multipliers)

    program = cp.Problem(cp.Minimize(objective.expression), constraints)
    return Formulation(program, objective.unit, read, z.times(unit))


def dual_form(space: Space) -> Formulation:
    """The level program for M = Rⁿ, as max tr(WΣ) over Σ in S with Σ ⪯ Ψ.

    There is one variable for each free entry of Σ, and A is the multiplier of Σ ⪯ Ψ.
    """
    import cvxpy as cp

    problem = space.problem
    ceiling = space.gradient(problem.psi)
    unit = space.typical(problem.weights.vector())
    size = space.typical(ceiling)
    unknowns = [Affine.variable(piece.dimension) for piece in problem.pieces]
    members = [piece.primal(x) for piece, x in zip(problem.pieces, unknowns, strict=True)]
    slack, target = Affine((), ceiling / size), cp.Constant(0)
    for piece, x in zip(problem.pieces, unknowns, strict=True):
        slack += -x.then(space.pull(piece.basis).T)
        target += x.dot(piece.basis @ problem.weights.vector() / unit)
    below = Semidefinite(slack, space.packing.sizes)

    def read() -> Iterate:
        z = unit * below.multiplier()
        coordinates = [size * member.coordinates() for member in members]
        point = DualPoint(problem.pieces, coordinates, problem.psi)
        point = DualPoint(problem.pieces, coordinates, problem.psi.plus(point.sigma, -1))
        candidate = Candidate(space.matrix(z), [_scaled(m.proof(), unit) for m in members])
        return Iterate(candidate, Evidence(point))

    constraints = [c for member in members for c in member.constraints] + below.constraints
    return Formulation(cp.Problem(cp.Maximize(target), constraints), unit * size, read)


def farkas_form(space: Space) -> Formulation:
    """The least t for which some admissible A is conservative for W - tI, but no less than zero.

    This always has a solution. If t is positive, its multipliers prove the program infeasible.
    """
    import cvxpy as cp

    problem, identity = space.problem, space.symmetry.identity().vector()
    z = Affine.variable(max(space.dimension, 1))[: space.dimension]
    t = Affine.variable(1)
    offset = problem.weights.vector() / space.typical(problem.weights.vector())

    def pairing(rows: Sparse) -> Affine:
        return (
            z.then(space.pull(rows))
            + t.then((rows @ identity)[:, None])
            + Affine((), -rows @ offset)
        )

    memberships = [piece.dual(pairing) for piece in problem.pieces]
    means = space.on_means()
    positive = Semidefinite(z.then(means.rows), means.sizes)
    constraints = [
        c for membership in memberships for c in membership.constraints
    ] + positive.constraints

    def read() -> Iterate:
        coordinates = [membership.coordinates() for membership in memberships]
        point = DualPoint(problem.pieces, coordinates, means.lift(positive.multiplier()))
        return Iterate(
            Candidate(space.matrix(z.value()), [None] * len(memberships)), Evidence(point)
        )

    least = t.dot(np.ones(1))
    return Formulation(cp.Problem(cp.Minimize(least), [*constraints, least >= 0]), 1.0, read)


def _weight_unit(space: Space, weights: Blocks) -> float:
    """A scale for A at which the eigenvalues of Z are of order one."""
    seen = space.project(weights)
    if seen.frobenius() <= NEARLY_ZERO * weights.frobenius():
        return weights.norm() or 1.0
    unit, problem = space.typical(space.coordinates(seen)), space.problem
    if not space.is_plain and space.metric and problem.has_dominant_means and not problem.any_mean:
        # The optimum will cancel such means, so it is only as large as the noise makes it.
        return unit * problem.sigma.frobenius() / problem.psi.frobenius()
    return unit


def _scaled(proof: Completion | None, unit: float) -> Completion | None:
    return None if proof is None else proof.times(unit)
