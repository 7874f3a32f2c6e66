"""Compiles a reduced problem into cvxpy, in primal or dual form, each with its own way back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from conicvar._certificates.bounds import Evidence
from conicvar._certificates.duality import DualPoint
from conicvar._inputs import Sparse
from conicvar._methods.objectives import objective_of, typical
from conicvar._model.cones.pieces import Proof
from conicvar._reduced.criteria import Criterion
from conicvar._reduced.space import Space
from conicvar._solvers.constraints import Affine, Semidefinite
from conicvar._symmetry.symmetry import Blocks


@dataclass(frozen=True)
class Iterate:
    """A solver's answer, in the units of the problem and not yet verified."""

    matrix: Blocks
    proofs: list[Proof | None]
    evidence: Evidence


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
    # Whitening can make Z far larger than A, so (C1) is scaled by itself.
    entry = typical(weights.vector(), space)
    offset = weights.vector() / entry

    def pairing(rows: Sparse) -> Affine:
        return z.then(space.pull(rows) * (unit / entry)) + Affine((), -(rows @ offset))

    covers = [piece.dual(pairing, dense=space.is_dense) for piece in problem.pieces]
    means = space.on_means()
    compressed = z.then(means.rows)
    if strict:
        compressed += -means.pack(space.mean_projector) / unit
    positive = Semidefinite(compressed, means.sizes)
    objective = objective_of(criterion, space, z, unit)
    constraints = [c for cover in covers for c in cover.constraints]
    constraints += positive.constraints + objective.constraints

    def read() -> Iterate:
        coordinates = [objective.unit / entry * cover.coordinates() for cover in covers]
        omega = means.lift(objective.unit / unit * positive.multiplier())
        point = DualPoint(problem.pieces, coordinates, omega)
        solution = unit * z.value()
        evidence = Evidence(solution, point, objective.second_moment())
        return Iterate(
            space.matrix(solution), [_scaled(c.proof(), entry) for c in covers], evidence
        )

    program = cp.Problem(cp.Minimize(objective.expression), constraints)
    return Formulation(program, objective.unit, read, z.times(unit))


def dual_form(space: Space) -> Formulation:
    """The level program for M = Rⁿ, as max tr(WΣ) over Σ in S with Σ ⪯ Ψ.

    There is one variable for each free entry of Σ, and A is the multiplier of Σ ⪯ Ψ.
    """
    import cvxpy as cp

    problem = space.problem
    ceiling, unit = space.gradient(problem.psi), typical(problem.weights.vector(), space)
    size = typical(ceiling, space)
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
        return Iterate(
            space.matrix(z), [_scaled(m.proof(), unit) for m in members], Evidence(z, point)
        )

    constraints = [c for member in members for c in member.constraints] + below.constraints
    return Formulation(cp.Problem(cp.Maximize(target), constraints), unit * size, read)


def _weight_unit(space: Space, weights: Blocks) -> float:
    """A scale for A at which the eigenvalues of Z are of order one."""
    seen = space.project(weights)
    if seen.frobenius() <= 1e-6 * weights.frobenius():
        return weights.norm() or 1.0
    return typical(space.coordinates(seen), space)


def _scaled(proof: Proof | None, unit: float) -> Proof | None:
    return None if proof is None else Proof(unit * proof.psd, unit * np.asarray(proof.prices))
