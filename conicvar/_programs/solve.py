"""`solve`: validate, reduce, take a closed form or run the SDP, and report."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from conicvar._errors import ConicVarError, SolverError, warn
from conicvar._inputs import as_choice, as_columns
from conicvar._model.cones.patterns import as_mask
from conicvar._model.design import Design, as_design
from conicvar._model.means import Complement
from conicvar._model.priors import Component, Prior, components_of
from conicvar._operators.base import Operator
from conicvar._operators.symmetry import Blocks
from conicvar._operators.truncation import truncate
from conicvar._programs import alignment
from conicvar._programs.closed_forms import ClosedForm, closed_form
from conicvar._programs.criteria import CRITERIA, Criterion, degrees_of_freedom
from conicvar._programs.plans import make_plans, require_room
from conicvar._programs.reduction import Reduced, Restrictions, reduce_problem, require_admissible
from conicvar._programs.sdp import Search
from conicvar._programs.solution import GAP_TOLERANCE, Solution, relative_gap
from conicvar._solvers.backend import as_solver
from conicvar._solvers.costs import MEMORY_LIMIT

#: Up to this n the cross-check also does without the symmetry, so that it shares nothing.
INDEPENDENT_CHECK_LIMIT = 30


def solve(
    design: Design,
    criterion: str,
    prior: Prior | None = None,
    *,
    spectral: bool = False,
    annihilate: Any = None,
    support: Any = None,
    route: str = "auto",
    cross_check: bool = False,
    solver: str | None = None,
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
        route: "auto" takes a closed form or a reduction where one applies. "sdp" forces the
            unreduced SDP.
        cross_check: Run the SDP beside a closed form, and raise if they disagree.
        solver: "clarabel", "scs" or "sdpa", to be tried first. By default, the quickest.
        time_limit: Seconds of solver time, after which the best verified answer is returned.
        memory_limit: Gigabytes. An SDP that is predicted to need more is refused.
    """
    unreduced = as_choice(route, "route", ["auto", "sdp"]) == "sdp"
    budget = Budget.of(solver, time_limit, memory_limit)
    if unreduced:
        require_room(as_design(design).size, budget.memory_limit)
    task = Task.of(design, criterion, prior, spectral, annihilate, support, unreduced=unreduced)
    known = closed_form(task.criterion, task.contained)
    if isinstance(known, str):
        return task.report(budget.search(task), known)
    if unreduced:
        return task.report(budget.search(task), f"the SDP was requested, though {known.reason}")
    solution = task.report_closed_form(known)
    if cross_check:
        rival = task.unreduced() if design.size <= INDEPENDENT_CHECK_LIMIT else task
        solution = _cross_checked(solution, budget.search(rival))
    return solution


@dataclass(frozen=True)
class Budget:
    solver: str | None
    time_limit: float | None
    memory_limit: float

    @staticmethod
    def of(solver: Any, time_limit: Any, memory_limit: Any) -> "Budget":
        for name, limit in (("time_limit", time_limit), ("memory_limit", memory_limit)):
            optional = limit is None and name == "time_limit"
            if not optional and not (isinstance(limit, numbers.Real) and float(limit) > 0):
                raise ConicVarError(f"{name} must be a positive number, not {limit!r}")
        return Budget(None if solver is None else as_solver(solver), time_limit, memory_limit)

    def search(self, task: "Task") -> Search:
        plans = make_plans(task.criterion, self.solver, self.memory_limit)
        fallback = task.problem.et if task.problem.et_feasible else None
        search = Search(task.criterion, self.time_limit, fallback)
        search.run(plans)
        return search


@dataclass(frozen=True)
class Task:
    """A validated problem in reduced form, and the reporting of answers to it."""

    criterion: Criterion
    components: list[Component]
    contained: bool  # whether containment holds in the basis of the spectral class

    @staticmethod
    def of(
        design: Design,
        criterion: str,
        prior: Prior | None,
        spectral: bool,
        annihilate: Any,
        support: Any,
        *,
        extras: Sequence[Operator] = (),
        unreduced: bool = False,
    ) -> "Task":
        n, kind = as_design(design).size, CRITERIA[as_choice(criterion, "criterion", CRITERIA)]
        components = components_of(prior, design.means)
        if kind.needs_prior and not components:
            raise ConicVarError(
                f"the {criterion} criterion needs a prior over the means and covariances, such "
                "as priors.Gaussian(sigma=1.0, mean_cov=1.0)"
            )
        if kind.is_linear:  # Only the MSE sees the shape of the noise.
            components = [replace(component, noise=None) for component in components]
        basis, contained = None, False
        if spectral:
            basis, contained = alignment.spectral_basis(design, [c.sigma for c in components])
        restrictions = Restrictions(
            basis,
            None if annihilate is None else Complement(as_columns(annihilate, "annihilate", n)),
            None if support is None else as_mask(support, "support", n),
        )
        problem = reduce_problem(
            design, components, restrictions, extras=extras, unreduced=unreduced
        )
        require_admissible(problem)
        return Task(kind(problem), components, contained)

    @property
    def problem(self) -> Reduced:
        return self.criterion.problem

    def unreduced(self) -> "Task":
        problem = self.problem
        whole = reduce_problem(
            problem.design, self.components, problem.restrictions, unreduced=True
        )
        return replace(self, criterion=type(self.criterion)(whole))

    def report_closed_form(self, known: ClosedForm) -> Solution:
        blocks = self.problem.et if known.matrix is None else known.matrix
        matrix = truncate(self.problem.design.weights) if known.matrix is None else blocks
        value = self.criterion.value(blocks)
        facts = {"lower_bound": value, "gap": 0.0, "route": "closed_form", "reason": known.reason}
        return self._solution(matrix, blocks, value, [], True, **facts)

    def report(self, search: Search, reason: str, et_allowed: bool = True) -> Solution:
        problem, blocks, value = self.problem, search.matrix, search.value
        notes, repair, solver = list(search.notes), search.repair, search.solver
        et_value = self.criterion.value(problem.et)
        if blocks is None or (et_allowed and problem.et_feasible and et_value < value):
            blocks, value, repair = problem.et, et_value, 0.0
            notes.append("the solver did not improve on ET, so ET is returned.")
        if relative_gap(search.bound.value, value, search.scale) > 1e-7:
            raise SolverError(
                f"a verified lower bound, {search.bound.value!r}, exceeds a verified value, "
                f"{value!r}. The problem is too ill-conditioned to certify; rescale its data"
            )
        bound = min(search.bound.value, value)
        gap = relative_gap(value, bound, search.scale)
        if gap > GAP_TOLERANCE and not search.extra_constraints:
            notes.append(
                _warned(f"this is conservative, but the gap to its lower bound is {gap:.1e}.")
            )
        if problem.psi.lowest() <= 1e-11 * problem.psi.norm() and self.criterion.needs_prior:
            notes.append(
                "the prior's second moment is singular, so the infimum may not be attained."
            )
        route = "sdp" if problem.symmetry.is_trivial else "reduced_sdp"
        facts = {"lower_bound": bound, "gap": gap, "route": route, "reason": reason}
        evidence = {"repair": repair, "solver": solver, "dual_sigma": search.bound.sigma}
        return self._solution(blocks, blocks, value, notes, et_allowed, **facts, **evidence)

    def _solution(
        self,
        matrix: Operator,
        blocks: Blocks,
        value: float,
        notes: list[str],
        et_allowed: bool,
        **facts: Any,
    ) -> Solution:
        problem = self.problem
        freedom, et_freedom = (degrees_of_freedom(a, problem.psi) for a in (blocks, problem.et))
        if freedom < 1.5 < et_freedom or freedom < et_freedom / 20:
            notes.append(
                _warned(
                    f"the optimum is degenerate, with {freedom:.3g} effective degrees of freedom "
                    f"against ET's {et_freedom:.3g}. Consider the MSE criterion, or annihilate."
                )
            )
        if problem.spectral is not None and not self.contained:
            distinct = sum(1 for _ in alignment.eigenspaces(problem.weights))
            if distinct < problem.symmetry.packing.sizes.sum():
                notes.append(
                    "W has repeated eigenvalues, so the spectral class rests on its default basis."
                )
        return Solution(
            matrix=matrix,
            criterion=self.criterion.name,
            value=float(value) + 0.0,
            et_value=float(self.criterion.value(problem.et)) + 0.0,
            et_feasible=et_allowed and problem.et_feasible,
            degrees_of_freedom=freedom,
            reduction=None if problem.symmetry.is_trivial else problem.symmetry.describe(),
            notes=tuple(notes),
            **facts,
        )


def _warned(message: str) -> str:
    warn(message)
    return message


def _cross_checked(solution: Solution, search: Search) -> Solution:
    """The closed form must lie between the SDP's verified bound and its verified value."""
    solved = search.matrix is not None
    too_high = relative_gap(solution.value, search.value, search.scale) if solved else 0.0
    too_low = relative_gap(search.bound.value, solution.value, search.scale)
    if max(too_high, too_low) > 1e-7:
        raise ConicVarError(
            f"the cross-check failed: the closed form gives {solution.value!r}, but the SDP puts "
            f"the optimum between {search.bound.value!r} and {search.value!r}"
        )
    notes = solution.notes
    if not solved or relative_gap(search.value, solution.value, search.scale) > GAP_TOLERANCE:
        notes += (
            _warned("the cross-check is undecided: the SDP did not reach the closed form's value."),
        )
    return replace(solution, cross_check_value=search.value if solved else None, notes=notes)
