"""Turns a closed form or a finished search into a `Solution`, compared with ET."""

from dataclasses import replace
from typing import Any

import numpy as np

from conicvar._operators.base import Operator
from conicvar._operators.display import formula_of
from conicvar._reduced import alignment
from conicvar._reduced.criteria import degrees_of_freedom
from conicvar._reduced.reduction import Reduced
from conicvar._reduced.whitening import SINGULAR
from conicvar._solve.budget import Budget
from conicvar._solve.closed_forms import ClosedForm
from conicvar._solve.incumbent import Incumbent
from conicvar._solve.search import Search
from conicvar._solve.solution import CRITERION_TITLES, GAP_TOLERANCE, Solution, relative_gap
from conicvar._solve.task import Task
from conicvar._support.errors import ConicVarError, SolverError, warn
from conicvar._symmetry.symmetry import Blocks
from conicvar._truncation.truncation import truncate

#: A bound that exceeds a value by more than this share is beyond what rounding explains.
CONTRADICTION = 1e-7


def report_closed_form(task: Task, known: ClosedForm) -> Solution:
    blocks = task.problem.et if known.matrix is None else known.matrix
    matrix = truncate(task.problem.design.weights) if known.matrix is None else blocks
    value = task.et_value if known.matrix is None else task.criterion.value(blocks)
    facts = {"lower_bound": value, "gap": 0.0, "route": "closed_form", "reason": known.reason}
    return _solution(task, matrix, blocks, value, [], True, **facts)


def report_search(task: Task, search: Search, reason: str, et_allowed: bool = True) -> Solution:
    problem, best, notes = task.problem, search.best, list(search.notes)
    value, repair = best.value, best.repair
    if best.candidate is None or (et_allowed and problem.et_feasible and task.et_value < value):
        blocks, value, repair = problem.et, task.et_value, 0.0
        notes.append("the solver did not improve on ET, so ET is returned.")
    else:
        blocks = best.candidate.with_evidence()
    bound, gap = bracket(value, best.bound.value, best.scale, _blur(problem))
    if not search.extra_constraints:
        notes += gap_notes(gap, search.budget)
    if task.criterion.needs_prior and problem.psi.lowest() <= SINGULAR * problem.psi.norm():
        notes.append("the prior's second moment is singular, so the infimum may not be attained.")
    route = "sdp" if problem.symmetry.is_trivial else "reduced_sdp"
    facts = {"lower_bound": bound, "gap": gap, "route": route, "reason": reason}
    evidence = {"repair": repair, "solver": best.solver, "dual_sigma": best.bound.sigma}
    return _solution(task, blocks, blocks, value, notes, et_allowed, **facts, **evidence)


def bracket(value: float, bound: float, scale: float, blur: float = 0.0) -> tuple[float, float]:
    """The lower bound to report, and the gap. Within `blur`, an overlap counts as a gap."""
    if CONTRADICTION < relative_gap(bound, value, scale) <= blur:
        bound = 2 * value - bound
    if relative_gap(bound, value, scale) > CONTRADICTION:
        raise SolverError(
            f"a verified lower bound, {bound!r}, exceeds a verified value, "
            f"{value!r}. The problem is too ill-conditioned to certify; rescale its data"
        )
    return min(bound, value), relative_gap(value, min(bound, value), scale)


def _blur(problem: Reduced) -> float:
    """How much of the prior's noise is lost to rounding when it is added to far larger means."""
    noise = problem.sigma.frobenius()
    return (
        min(float(np.finfo(float).eps) * problem.psi.frobenius() / noise, GAP_TOLERANCE)
        if noise
        else 0.0
    )


def gap_notes(gap: float, budget: Budget) -> list[str]:
    if gap <= (budget.tolerance or GAP_TOLERANCE):
        return []
    return [_warned(f"this is conservative, but the gap to its lower bound is {gap:.1e}.")]


def _solution(
    task: Task,
    matrix: Operator,
    blocks: Blocks,
    value: float,
    notes: list[str],
    et_allowed: bool,
    **facts: Any,
) -> Solution:
    problem = task.problem
    freedom, et_freedom = (degrees_of_freedom(a, problem.psi) for a in (blocks, problem.et))
    if freedom < 1.5 < et_freedom or freedom < et_freedom / 20:
        notes.append(
            _warned(
                f"the optimum by {CRITERION_TITLES[task.criterion.name]} is degenerate, with "
                f"{freedom:.3g} effective degrees of freedom against ET's {et_freedom:.3g}. "
                "Its estimate will be noisy; the MSE criterion and annihilate guard against that."
            )
        )
    if problem.spectral is not None and not task.contained:
        distinct = sum(1 for _ in alignment.eigenspaces(problem.weights))
        if distinct < problem.symmetry.packing.sizes.sum():
            notes.append(
                "W has repeated eigenvalues, so the spectral class rests on its default basis."
            )
    return Solution(
        matrix=matrix,
        criterion=task.criterion.name,
        value=float(value) + 0.0,
        et_value=float(task.et_value) + 0.0,
        et_feasible=et_allowed and problem.et_feasible,
        degrees_of_freedom=freedom,
        reduction=None if problem.symmetry.is_trivial else problem.symmetry.describe(),
        formula=formula_of(blocks, problem.design.weights),
        notes=tuple(notes),
        **facts,
    )


def _warned(message: str) -> str:
    warn(message)
    return message


def cross_checked(solution: Solution, best: Incumbent) -> Solution:
    """The closed form must lie between the SDP's verified bound and its verified value."""
    solved = best.candidate is not None
    too_high = relative_gap(solution.value, best.value, best.scale) if solved else 0.0
    too_low = relative_gap(best.bound.value, solution.value, best.scale)
    if max(too_high, too_low) > CONTRADICTION:
        raise ConicVarError(
            f"the cross-check failed: the closed form gives {solution.value!r}, but the SDP puts "
            f"the optimum between {best.bound.value!r} and {best.value!r}"
        )
    notes = solution.notes
    if not solved or relative_gap(best.value, solution.value, best.scale) > GAP_TOLERANCE:
        notes += (
            _warned("the cross-check is undecided: the SDP did not reach the closed form's value."),
        )
    return replace(solution, cross_check_value=best.value if solved else None, notes=notes)
