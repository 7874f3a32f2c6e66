"""Chooses the formulation and the solver, by predicted cost."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from conicvar._algorithms import low_rank
from conicvar._algorithms.footprints import is_chordal, shape_of
from conicvar._algorithms.splitting.program import matrix_unknowns, unsupported
from conicvar._criteria.base import Criterion
from conicvar._reduced.space import Space
from conicvar._solvers.backend import installed
from conicvar._solvers.costs import Shape, eigh_seconds, splitting_gigabytes, splitting_step_seconds
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import Array

#: The accuracy that each cvxpy solver is asked for: about the best that it reaches in good time.
ACCURACY = {"clarabel": 1e-9, "scs": 1e-8, "sdpa": 1e-7}
#: For a given tolerance it is asked for this share of it, since the repair costs some digits.
ACCURACY_PER_GAP = 1e-3
#: The steps that splitting usually needs, by (linear criterion, chordal pattern). A linear
#: criterion has no curvature to help it, and a chordal pattern leaves few equations.
SPLITTING_STEPS = {(False, True): 200, (False, False): 300, (True, True): 500, (True, False): 3000}
#: It needs this many times more on a grid whose blocks differ widely in their multiplicities.
UNEVEN_BLOCKS = 4
#: An interior-point solver that takes less than this is preferred, for its further digits.
NEGLIGIBLE_SECONDS = 0.12
#: The least that the algorithm of low rank takes.
LOW_RANK_SECONDS = 1.0
#: Under a support mask or the spectral class whitening is dense, so A may have this many entries.
MIXED_LIMIT = 500
#: From this predicted time, a linear program that is not whitened gets SCS's fixed step.
LONG_SCS_SECONDS = 5.0


@dataclass(frozen=True)
class Plan:
    solver: str
    dual: bool
    whiten: bool
    seconds: float
    gigabytes: float
    is_linear: bool
    #: Whiten by the covariance of Y alone, although the criterion's metric includes the means.
    by_spread: bool = False
    #: For an iteration, the predicted time of one step.
    step_seconds: float = 0.0

    def space(self, criterion: Criterion) -> Space:
        metric = criterion.problem.spread if self.by_spread else criterion.metric()
        return Space(criterion.problem, metric if self.whiten else None)

    def accuracy(self, tolerance: float | None) -> float:
        return max(ACCURACY[self.solver], (tolerance or 0) * ACCURACY_PER_GAP)

    @property
    def tuning(self) -> dict[str, Any]:
        if self.solver != "scs":
            return {}
        if self.whiten:
            return {"scale": 1.0}
        if not self.is_linear or self.seconds < LONG_SCS_SECONDS:
            return {}
        # Left to adapt, SCS settles on a step that trades the gap for feasibility, which the
        # repair supplies more cheaply. Past this many iterations the gap hardly moves.
        return {
            "scale": 0.02,
            "adaptive_scale": False,
            "acceleration_lookback": 0,
            "max_iters": 7000,
        }


def make_plans(
    criterion: Criterion, solver: str | None, memory_limit: float, *, primal_only: bool = False
) -> list[Plan]:
    """Every plan that fits in memory, quickest first, but those of `solver` before the others."""
    problem, sides = criterion.problem, criterion.problem.restrictions
    framed = sides.spanning is None
    has_dual = criterion.is_trace and problem.any_mean and framed
    has_dual = has_dual and not (primal_only or sides.curved)
    # Whitening is what lets SCS converge, and what makes the MSE's objective sparse.
    options = [("clarabel", False, framed and not criterion.is_linear), ("scs", False, False)]
    if framed and criterion.needs_prior:
        options += [("scs", False, True), ("clarabel", False, criterion.is_linear)]
    elif (
        criterion.needs_prior and not primal_only and problem.symmetry.packing.length <= MIXED_LIMIT
    ):
        options.append(("clarabel", False, True))
    if has_dual:
        options += [("sdpa", True, False), ("clarabel", True, False)]
    elif (criterion.is_linear and not sides.curved) or solver == "sdpa":
        options.append(("sdpa", False, False))
    plans = []
    for name, dual, whiten in options:
        if name in installed() and criterion.offers(Criterion.objective):
            shape = shape_of(criterion, dual, whiten)
            cost = shape.seconds(name), shape.gigabytes(name)
            plans.append(Plan(name, dual, whiten, *cost, criterion.is_linear))
    if not criterion.is_linear and problem.has_dominant_means and not primal_only:
        plans += [replace(p, by_spread=True) for p in plans if p.whiten and p.solver == "clarabel"]
    if not primal_only and (obstacle := unsupported(criterion)) is None:
        plans.append(_splitting(criterion))
    elif solver == "splitting":
        what = "a compiled program" if primal_only else obstacle
        raise ConicVarError(f"splitting does not take {what}; choose another solver")
    if not primal_only and low_rank.applies(criterion) and problem.symmetry.is_trivial:
        plans.append(_low_rank(problem.symmetry.packing.sizes))
    elif solver == "low_rank":
        raise ConicVarError(
            "low_rank takes the level on the PSD cone, with a known mean, a support and no "
            "symmetry (route='sdp'); choose another solver"
        )
    if not (wanted := [plan for plan in plans if solver in (None, plan.solver)]):
        raise criterion.lacks("objective for cvxpy")
    least = min(plan.gigabytes for plan in wanted)
    _require_memory(least, problem.symmetry.packing.sizes.max(), memory_limit)
    fitting = [plan for plan in plans if plan.gigabytes <= memory_limit]
    return sorted(fitting, key=lambda plan: (solver not in (None, plan.solver), plan.seconds))


def _splitting(criterion: Criterion) -> Plan:
    problem, unknowns = criterion.problem, matrix_unknowns(criterion)
    sizes, chordal = problem.symmetry.packing.sizes, is_chordal(problem)
    steps = SPLITTING_STEPS[criterion.is_linear, chordal]
    steps *= UNEVEN_BLOCKS if np.ptp(problem.symmetry.multiplicities) and not chordal else 1
    step = splitting_step_seconds(sizes, unknowns)
    cost = max(steps * step, NEGLIGIBLE_SECONDS), splitting_gigabytes(sizes, unknowns)
    return Plan("splitting", False, True, *cost, criterion.is_linear, step_seconds=step)


def _low_rank(sizes: Array) -> Plan:
    seconds = max(low_rank.EIGHS * eigh_seconds(sizes), LOW_RANK_SECONDS)
    return Plan(
        "low_rank", False, False, seconds, 8 * low_rank.ARRAYS * float(sizes[0]) ** 2 / 1e9, True
    )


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
