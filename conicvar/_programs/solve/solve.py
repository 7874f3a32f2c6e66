"""`solve`: validate, reduce, take a closed form or run the SDP, and report."""

from dataclasses import replace
from functools import partial
from typing import Any

from conicvar._design.design import Design, as_design
from conicvar._design.priors import Prior
from conicvar._design.units import units_of_cone
from conicvar._numerics.solvers.costs import MEMORY_LIMIT
from conicvar._programs.algorithms import low_rank
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.algorithms.registry import as_solver, require_room
from conicvar._programs.certificates.conditions import conditions_of
from conicvar._programs.criteria import theorem_3
from conicvar._programs.criteria.mixtures import WorstCaseCriterion
from conicvar._programs.solve.clustered.route import ClusteredRoute
from conicvar._programs.solve.curves import route_for
from conicvar._programs.solve.general import GeneralRoute
from conicvar._programs.solve.mixtures import MixtureRoute
from conicvar._programs.solve.reporting import cross_checked, report_closed_form, report_search
from conicvar._programs.solve.safeguards import solve_safeguarded
from conicvar._programs.solve.search import Search
from conicvar._programs.solve.shortest import solve_shortest
from conicvar._programs.solve.solution import Solution
from conicvar._programs.solve.task import Task
from conicvar._support import limits
from conicvar._support.errors import SolverError, within_memory
from conicvar._support.inputs import as_choice

#: Up to this n the cross-check also does without the symmetry, so that it shares nothing.
INDEPENDENT_CHECK_LIMIT = 30
#: Up to this many rows, the general route takes over if the clustered one leaves a gap.
GENERAL_AFTER = 500


@within_memory()
def solve(
    design: Design,
    criterion: str,
    prior: Prior | None = None,
    *,
    spectral: bool = False,
    annihilate: Any = None,
    support: Any = None,
    min_df: float | None = None,
    unbiased: bool = False,
    coverage: float | None = None,
    safeguard: Any = None,
    baseline: Any = None,
    route: str = "auto",
    cross_check: bool = False,
    solver: str | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    memory_limit: float = MEMORY_LIMIT,
) -> Solution:
    """Find the conservative estimator Y'AY that is best by `criterion`.

    An estimator is conservative if E[Y'AY] ≥ tr(WΣ) for every μ in M and Σ in S. That holds exactly
    when A - W is in the dual cone of S and μ'Aμ ≥ 0 on M, so the best A solves a semidefinite
    program. The criterion is one of::

        minimal_correction   the largest μ'(A - W)μ over the unit vectors of M
        level                E[Y'AY] under the prior
        mse                  E[(Y'AY - tr(WΣ))²] under the prior
        minimax              the worst ratio of that to ET's, over a family of priors

    Args:
        design: The mean space, covariance cone and weights.
        criterion: "minimal_correction", "level", "mse" or "minimax".
        prior: Where (μ, Σ) is expected to lie; needed for "level" and "mse". For "minimax", a
            `priors.Family`.
        spectral: Search only among matrices that share W's eigenvectors.
        annihilate: A vector or n x k matrix X for which AX = 0 is required.
        support: A symmetric mask; A must vanish wherever it is zero.
        min_df: The fewest effective degrees of freedom, tr(AΨ)² / tr((AΨ)²), that A may have.
        unbiased: Require E[Y'AY] = tr(WΣ) throughout the design.
        coverage: With "level", a probability from 0.5 to 0.999. A is then scaled so that the normal
            interval c'Y ± z √(Y'AY) has at least this coverage for every mean and every member of
            the cone, if the errors are normal; and its mean squared length is the least that the
            same bound, with the same boost, verifies. W must have rank one, and the cone must be
            generated, parametric, or diagonal with a `max_ratio`. The default gap is 1e-3, and the
            prior need not lie in the cone.
        safeguard: A list of priors. Under each, the MSE must be no worse than ET's.
        baseline: For "minimax", the estimator whose MSE is the unit. By default it is ET.
        route: "auto" takes a closed form or a reduction where one applies. "sdp" forces the
            unreduced SDP.
        cross_check: Run the SDP beside a closed form, and raise if they disagree.
        solver: "clarabel", "scs", "sdpa", or another that a report names, to be tried first. By
            default, the quickest.
        tolerance: Stop at this verified relative gap. By default the search goes on until the
            answer is certified, at 1e-5, or stops improving.
        time_limit: Seconds, after which the best verified answer is returned.
        memory_limit: Gigabytes. Work that is predicted to need more is refused.

    Returns:
        The matrix A with a lower bound on the criterion, both verified outside the solver.

    Raises:
        InfeasibleError: If no conservative estimator meets the side constraints.
        SolverError: If no answer could be verified.
        TooLargeError: If the work would pass a limit on size or memory.
        ConicVarError: If an argument does not fit the design, or the prior lies outside it.

    Examples:
        >>> unit, time = np.divmod(np.arange(12), 4)
        >>> cgm = cv.weights.two_way(unit, time)
        >>> design = cv.Design(cv.means.Unrestricted(12), cv.cones.TwoWay(unit, time), cgm)
        >>> prior = cv.priors.Gaussian(sigma=1.0, mean_cov=1.0)
        >>> best = cv.solve(design, "mse", prior)
        >>> print(round(best.value, 2), round(best.et_value), best.certified)
        1018.29 1104 True

    References:
        Luther Yap, *Variance Estimation with Dependence and Heterogeneous Means*, Theorems 2 and 3
        and Proposition 3.
    """
    unreduced = as_choice(route, "route", ["auto", "sdp"]) == "sdp"
    budget = Budget(as_solver(solver), time_limit, memory_limit, tolerance)
    if unreduced:
        require_room(as_design(design).size, budget.memory_limit)
    constraints = constraint_arguments(spectral, annihilate, support, min_df, unbiased, coverage)
    task = Task.of(design, criterion, prior, constraints, baseline, unreduced=unreduced)
    return solve_task(task, budget, safeguard=safeguard, cross_check=cross_check)


def constraint_arguments(
    spectral: Any, annihilate: Any, support: Any, min_df: Any, unbiased: Any, coverage: Any
) -> dict[str, Any]:
    return {
        "spectral": bool(spectral),
        "annihilate": annihilate,
        "support": support,
        "min_df": min_df,
        "unbiased": bool(unbiased),
        "coverage": coverage,
    }


def solve_task(
    task: Task, budget: Budget, *, safeguard: Any = None, cross_check: bool = False
) -> Solution:
    with limits.keeping(budget.memory_limit, budget.remaining):
        if task.coverage is not None:
            return solve_shortest(task, budget, safeguard)
        stated, task = task, task.equilibrated
        solution = _solved(task, budget, safeguard, cross_check)
    # A criterion that depends on the units is solved in the user's, where a cone's small rows hide.
    may_hide = not stated.kind.is_unit_free and units_of_cone(stated.design)
    if may_hide and not conditions_of(stated.design, solution.matrix).hold:
        raise SolverError(
            f"undecided: the {stated.kind.title} depends on the rows' units, and these are too "
            "unequal to verify its solution. Rescale them, or use the level or the MSE"
        )
    return solution


def _solved(task: Task, budget: Budget, safeguard: Any, cross_check: bool) -> Solution:
    task.restrictions.refuse_if_impossible(task.design, task.units)
    size, plain = task.design.size, not (safeguard or task.unreduced)
    if plain and (clustered := ClusteredRoute.of(task, budget)):
        general = partial(_general_route, task, budget) if size <= GENERAL_AFTER else lambda: None
        return report_search(Search(clustered, budget).run(general), theorem_3.UNRESTRICTED)
    route = _general_route(task, budget)
    if safeguard:
        return solve_safeguarded(task, safeguard, budget)
    if isinstance(task.criterion, WorstCaseCriterion):
        search = Search(MixtureRoute(task.criterion, task.criterion.over_scenarios()), budget).run()
        return report_search(search, "a worst case has no closed form")
    known = task.criterion.closed_form()
    if isinstance(known, str) or task.unreduced:
        reason = (
            known if isinstance(known, str) else f"the SDP was requested, though {known.reason}"
        )
        return report_search(Search(route, budget).run(), reason)
    solution = report_closed_form(route, known)
    if cross_check:
        if size <= INDEPENDENT_CHECK_LIMIT:
            route = route_for(replace(task, unreduced=True).criterion)
        solution = cross_checked(
            solution, Search(route, replace(budget, tolerance=None)).run().best
        )
    return solution


def _general_route(task: Task, budget: Budget) -> GeneralRoute:
    task.refuse_if_too_large(budget)
    if low_rank.outweighs_symmetry(task.criterion):
        task = replace(task, unreduced=True)
    return route_for(task.criterion)
