"""Turns a closed form or a finished search into a `Solution`, compared with ET."""

from dataclasses import replace
from typing import Any

import numpy as np

from conicvar._matrices.operators.base import Operator
from conicvar._matrices.truncation.truncation import truncate
from conicvar._programs.algorithms.state import Incumbent
from conicvar._programs.certificates.bounds import GAP_TOLERANCE, relative_gap
from conicvar._programs.criteria.base import ClosedForm
from conicvar._programs.solve.general import GeneralRoute
from conicvar._programs.solve.route import Description, Reported
from conicvar._programs.solve.search import Search
from conicvar._programs.solve.solution import Solution
from conicvar._support.errors import ConicVarError, SolverError, warned

#: A bound that exceeds a value by more than this share is beyond what rounding explains.
CONTRADICTION = 1e-7
#: An optimum is degenerate below this many degrees of freedom, or this share of ET's.
DEGENERATE_DF, DEGENERATE_SHARE = 1.5, 0.05
#: It is noted if more than this share of the estimates are negative, or they have fewer degrees.
OFTEN, FEW_DF = 0.01, 2.5


def report_closed_form(route: GeneralRoute, known: ClosedForm) -> Solution:
    problem = route.problem
    if known.matrix is None:
        value = route.et.value
        shown = route.describe_blocks(problem.et, "closed_form")
        if not problem.units:  # Then ET can keep the structure of W.
            shown = replace(shown, matrix=truncate(problem.design.weights))
    else:
        value = route.criterion.value(known.matrix)
        shown = route.describe_blocks(known.matrix, "closed_form")
    bound = value if known.floor is None else min(value, known.floor)
    notes = []
    gap = relative_gap(value, bound, route.scale)
    if gap > GAP_TOLERANCE:
        notes = [warned(f"rounding keeps this matrix from the optimum, by a gap of {gap:.1e}.")]
    return _solution(
        route, shown, value, notes, known.sigma, lower_bound=bound, gap=gap, reason=known.reason
    )


def report_search(search: Search, reason: str) -> Solution:
    route = search.route
    best = search.best
    answer = search.answer
    notes = list(search.notes)
    assert answer is not None
    assert isinstance(route, Reported)
    assert isinstance(answer.route, Reported)
    if answer.name is not None:
        notes.append(f"the solver did not improve on {answer.name}, so {answer.name} is returned.")
    bound = gap = None
    if best.bound.value == -np.inf:
        notes.append(f"the {route.criterion_name} criterion has no lower bound to certify it by.")
    else:
        bound, gap = _bracket(answer.value, best.bound.value, best.scale, route.rounding_tolerance)
        notes = [*route.in_words(answer.value, bound), *notes]
        if route.is_tight and gap > search.budget.enough:
            notes.append(
                warned(f"this answer is valid, but the gap to its lower bound is {gap:.1e}.")
            )
    return _solution(
        route,
        answer.route.describe(answer.point),
        answer.value,
        notes,
        best.bound.sigma,
        lower_bound=bound,
        gap=gap,
        reason=reason,
        repair=answer.repair,
        solver=(best.answer or answer).solver,
    )


def _bracket(
    value: float, bound: float, scale: float, rounding_tolerance: float
) -> tuple[float, float]:
    """The lower bound to report, and the gap.

    A bound above the value by no more than the `rounding_tolerance` counts as that far below it.
    """
    if CONTRADICTION < relative_gap(bound, value, scale) <= rounding_tolerance:
        bound = 2 * value - bound
    if relative_gap(bound, value, scale) > CONTRADICTION:
        raise SolverError(
            f"a verified lower bound, {bound!r}, exceeds a verified value, "
            f"{value!r}. The problem is too ill-conditioned to certify; rescale its data"
        )
    return min(bound, value), relative_gap(value, min(bound, value), scale)


def _solution(
    route: Reported,
    shown: Description,
    value: float,
    notes: list[str],
    sigma: Operator | None,
    **facts: Any,
) -> Solution:
    freedom, et, notes = shown.degrees_of_freedom, route.et, [*notes, *shown.notes]
    # Where the side constraints rule ET out, they may be why there are few degrees of freedom.
    has_too_few = et.feasible and freedom < DEGENERATE_DF < et.degrees_of_freedom
    if has_too_few or freedom < DEGENERATE_SHARE * et.degrees_of_freedom:
        notes.append(
            warned(
                f"the optimum by {route.criterion_title} is degenerate, with {freedom:.3g} "
                f"effective degrees of freedom against ET's {et.degrees_of_freedom:.3g}. Its "
                "estimate will be noisy; min_df guards against that."
            )
        )
    if route.may_mislead_an_interval and (fault := _fault_for_an_interval(shown)):
        notes.append(
            f"{fault}, so an interval that is built on it can cover far too little. For one that "
            "holds its level, solve for the 'level' with coverage=0.95."
        )
    dual_sigma, dual_mean_cov = (None, None) if sigma is None else route.dual_pair(sigma)
    return Solution(
        dual_sigma=dual_sigma,
        dual_mean_cov=dual_mean_cov,
        matrix=shown.matrix,
        criterion=route.criterion_name,
        value=float(value) + 0.0,
        et_value=float(et.value) + 0.0,
        et_feasible=et.feasible,
        route=shown.route,
        degrees_of_freedom=freedom,
        reduction=shown.reduction,
        formula=shown.formula,
        expectation_ratio=shown.expectation_ratio,
        notes=tuple(notes),
        **facts,
    )


def _fault_for_an_interval(shown: Description) -> str | None:
    if shown.negative_share > OFTEN:
        return f"under the prior about {shown.negative_share:.0%} of its estimates are negative"
    if 0 < shown.degrees_of_freedom < FEW_DF:
        return f"it has only {shown.degrees_of_freedom:.2g} effective degrees of freedom"
    return None


def cross_checked(solution: Solution, best: Incumbent) -> Solution:
    """The closed form must lie between the SDP's verified bound and its verified value."""
    solved = best.answer is not None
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
            warned("the cross-check is undecided: the SDP did not reach the closed form's value."),
        )
    return replace(solution, cross_check_value=best.value if solved else None, notes=notes)
