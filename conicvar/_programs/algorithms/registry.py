"""The algorithms, and the choice among them by predicted cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from conicvar._numerics.solvers.backend import SOLVERS, installed
from conicvar._numerics.solvers.costs import Shape, splitting_gigabytes
from conicvar._programs.algorithms.base import Algorithm, Cost
from conicvar._programs.algorithms.conic.programs import DualProgram, PrimalProgram
from conicvar._programs.algorithms.least_squares import LeastSquares
from conicvar._programs.algorithms.low_rank import LowRank
from conicvar._programs.algorithms.splitting.algorithm import Splitting
from conicvar._programs.criteria.base import Criterion
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import as_choice

#: The ways to solve the program as it is written out for users by `compile`.
PRIMAL_PROGRAMS = (
    PrimalProgram("clarabel", "plain"),
    PrimalProgram("clarabel", "whitened"),
    PrimalProgram("scs", "plain"),
    PrimalProgram("scs", "whitened"),
    PrimalProgram("sdpa", "plain"),
)
ALGORITHMS: list[Algorithm] = [
    *PRIMAL_PROGRAMS,
    DualProgram(),
    Splitting(),
    LowRank(),
    LeastSquares(),
]


@dataclass(frozen=True)
class Plan:
    algorithm: Algorithm
    cost: Cost


def as_solver(name: Any) -> str | None:
    if name is None:
        return None
    solver = as_choice(str(name).lower(), "solver", dict.fromkeys(a.solver for a in ALGORITHMS))
    if solver in SOLVERS and solver not in installed():
        raise ConicVarError("SDPA is not installed; install conicvar with its 'sdpa' extra")
    return solver


def make_plans(
    criterion: Criterion,
    solver: str | None,
    memory_limit: float,
    among: Sequence[Algorithm] = ALGORITHMS,
) -> list[Plan]:
    """Every plan that fits in memory, quickest first, but those of `solver` before the others."""
    usable = [each for each in among if each.applies(criterion, is_requested=each.solver == solver)]
    plans = [Plan(algorithm, algorithm.cost(criterion)) for algorithm in usable]
    if not (wanted := [plan for plan in plans if solver in (None, plan.algorithm.solver)]):
        if solver is None:
            raise criterion.lacks("objective for cvxpy")
        refusals = (each.refusal(criterion) for each in among if each.solver == solver)
        cause = next(refusals, f"{solver} does not take a compiled program")
        raise ConicVarError(f"{cause}; choose another solver")
    least = min(plan.cost.gigabytes for plan in wanted)
    _require_memory(least, criterion.problem.symmetry.packing.sizes.max(), memory_limit)
    fitting = [plan for plan in plans if plan.cost.gigabytes <= memory_limit]
    return sorted(fitting, key=lambda plan: (plan not in wanted, plan.cost.seconds))


def require_room(n: int, memory_limit: float, *, in_cvxpy: bool = False) -> None:
    """Refuse an unreduced SDP from its size alone, if even the leanest would not fit."""
    sizes = np.array([n])
    lean = Shape(sizes, 0, 2.0 * n * n).gigabytes("scs") if in_cvxpy else splitting_gigabytes(sizes)
    _require_memory(lean, n, memory_limit)


def _require_memory(gigabytes: float, size: int, memory_limit: float) -> None:
    if gigabytes > memory_limit:
        raise TooLargeError(
            f"this SDP, with blocks of size up to {size}, would need at least {gigabytes:,.1f} GB, "
            f"and memory_limit is {memory_limit:g}. Try route='auto' with weights, cone and prior "
            "declared by ids, so that their symmetry can be used; a smaller design; or "
            "truncate(weights), which is always conservative and needs no solver"
        )
