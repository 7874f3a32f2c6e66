"""Each criterion as a cvxpy objective."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from conicvar._reduced.criteria import Criterion
from conicvar._reduced.space import Space, range_basis
from conicvar._reduced.squares import squares
from conicvar._solvers.constraints import Affine, Semidefinite
from conicvar._support.inputs import Array
from conicvar._symmetry.symmetry import Blocks


@dataclass(frozen=True)
class Objective:
    """A criterion in cvxpy: its value is `unit * expression`."""

    expression: Any
    unit: float
    constraints: list[Any] = field(default_factory=list)
    #: After solving, the second moment for which the solution is also level-optimal.
    second_moment: Callable[[], Blocks | None] = lambda: None


def objective_of(criterion: Criterion, space: Space, z: Affine, unit: float) -> Objective:
    """The criterion at A = unit · space.matrix(z)."""
    states = {"minimal_correction": _correction, "level": _level, "mse": _mse}
    return states[criterion.name](criterion, space, z, unit)


def _correction(criterion: Criterion, space: Space, z: Affine, unit: float) -> Objective:
    problem, t = criterion.problem, Affine.variable(1)
    means = space.compression([range_basis(block) for block in problem.mean_projector.blocks])
    if not means.sizes.any():
        return Objective(t.dot(np.ones(1)), unit, [t.expression() == 0])
    ceiling = t.then(means.pack(problem.symmetry.identity())[:, None])
    ceiling += means.pack(problem.weights) / unit
    below = Semidefinite(ceiling + -z.then(means.rows), means.sizes)
    return Objective(
        t.dot(np.ones(1)), unit, below.constraints, lambda: means.lift(below.multiplier())
    )


def _level(criterion: Criterion, space: Space, z: Affine, unit: float) -> Objective:
    gradient = space.gradient(criterion.problem.psi)
    size = typical(gradient if space.mixer is None else gradient @ space.mixer, space)
    return Objective(z.dot(gradient / size), unit * size)


def _mse(criterion: Criterion, space: Space, z: Affine, unit: float) -> Objective:
    import cvxpy as cp

    rows, targets = squares(space)
    size = (
        (space.metric or criterion.problem.spread).trace() / space.symmetry.n
        or criterion.problem.psi.norm()
        or 1.0
    )
    if space.mixer is not None:
        size = typical(np.linalg.norm(rows @ space.mixer, axis=0), space) / np.sqrt(
            space.symmetry.n
        )
    residual = z.then(rows / size) + -targets / (size * unit)
    return Objective(cp.sum_squares(residual.expression()), (size * unit) ** 2)


def typical(vector: Array, space: Space) -> float:
    """The root mean square eigenvalue of packed blocks; one if they are zero."""
    return float(np.linalg.norm(vector) / np.sqrt(max(space.packing.sizes.sum(), 1))) or 1.0
