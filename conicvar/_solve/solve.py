"""`solve`: validate, reduce, take a closed form or run the SDP, and report."""

from dataclasses import replace
from typing import Any

from conicvar._model.design import Design, as_design
from conicvar._model.priors import Prior
from conicvar._solve.budget import Budget
from conicvar._solve.closed_forms import closed_form
from conicvar._solve.clusters import by_clusters
from conicvar._solve.plans import require_room
from conicvar._solve.reporting import cross_checked, report_closed_form, report_search
from conicvar._solve.safeguards import solve_safeguarded
from conicvar._solve.solution import Solution
from conicvar._solve.task import Task
from conicvar._solvers.costs import MEMORY_LIMIT
from conicvar._support.errors import within_memory
from conicvar._support.inputs import as_choice

#: Up to this n the cross-check also does without the symmetry, so that it shares nothing.
INDEPENDENT_CHECK_LIMIT = 30


@within_memory()
def solve(
    design: Design,
    criterion: str,
    prior: Prior | None = None,
    *,
    spectral: bool = False,
    annihilate: Any = None,
    support: Any = None,
    safeguard: Any = None,
    route: str = "auto",
    cross_check: bool = False,
    solver: str | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    memory_limit: float = MEMORY_LIMIT,
) -> Solution:
    """Find the conservative estimator Y'AY that is best by `criterion`.

    Args:
        design: The mean space, covariance cone and weights.
        criterion: "minimal_correction", "level" or "mse".
        prior: Where (μ, Σ) is expected to lie; needed for "level" and "mse".
        spectral: Search only among matrices that share W's eigenvectors.
        annihilate: A vector or n x k matrix X for which AX = 0 is required.
        support: A symmetric mask; A must vanish wherever it is zero.
        safeguard: A list of priors. Under each, the MSE must be no worse than ET's.
        route: "auto" takes a closed form or a reduction where one applies. "sdp" forces the
            unreduced SDP.
        cross_check: Run the SDP beside a closed form, and raise if they disagree.
        solver: "clarabel", "scs", "sdpa" or the matrix-free "splitting", to be tried first. By
            default, the quickest.
        tolerance: Stop at this verified relative gap. By default the search goes on until the
            answer is certified, at 1e-5, or stops improving.
        time_limit: Seconds, after which the best verified answer is returned.
        memory_limit: Gigabytes. An SDP that is predicted to need more is refused.
    """
    unreduced = as_choice(route, "route", ["auto", "sdp"]) == "sdp"
    budget = Budget.of(solver, time_limit, memory_limit, tolerance)
    if unreduced:
        require_room(as_design(design).size, budget.memory_limit)
    sides = spectral, annihilate, support
    if safeguard:
        task = Task.of(design, criterion, prior, *sides, unreduced=unreduced, budget=budget)
        return solve_safeguarded(task, safeguard, budget, unreduced)
    if not unreduced and (
        found := by_clusters(as_design(design), criterion, prior, budget, *sides)
    ):
        return found
    task = Task.of(design, criterion, prior, *sides, unreduced=unreduced, budget=budget)
    return solve_task(task, budget, force_sdp=unreduced, cross_check=cross_check)


def solve_task(
    task: Task, budget: Budget, *, force_sdp: bool = False, cross_check: bool = False
) -> Solution:
    known = closed_form(task.criterion, task.contained)
    if isinstance(known, str):
        return report_search(task, task.search(budget), known)
    if force_sdp:
        reason = f"the SDP was requested, though {known.reason}"
        return report_search(task, task.search(budget), reason)
    solution = report_closed_form(task, known)
    if cross_check:
        rival = task.unreduced() if task.problem.design.size <= INDEPENDENT_CHECK_LIMIT else task
        solution = cross_checked(solution, rival.search(replace(budget, tolerance=None)).best)
    return solution
