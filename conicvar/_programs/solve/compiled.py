"""The compiled cvxpy problem, for users who want to add constraints of their own."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from conicvar._design.design import Design, as_design
from conicvar._design.priors import Prior
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import TOLERANCE, Packing
from conicvar._numerics.solvers.costs import MEMORY_LIMIT
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.algorithms.conic.formulations import Formulation, primal_form
from conicvar._programs.algorithms.conic.programs import PrimalProgram
from conicvar._programs.algorithms.registry import (
    PRIMAL_PROGRAMS,
    Plan,
    as_solver,
    make_plans,
    require_room,
)
from conicvar._programs.algorithms.state import Answer
from conicvar._programs.algorithms.verification import BlockVerifier
from conicvar._programs.criteria.base import Criterion
from conicvar._programs.solve.general import GeneralRoute
from conicvar._programs.solve.reporting import report_search
from conicvar._programs.solve.route import Attempt, Baseline
from conicvar._programs.solve.search import Search
from conicvar._programs.solve.solution import Solution
from conicvar._programs.solve.solve import constraint_arguments, solve_task
from conicvar._programs.solve.task import Task
from conicvar._support import limits
from conicvar._support.errors import ConicVarError

#: How far a repaired matrix may break an added constraint, relative to its norm.
ADDED_TOLERANCE = 1e-5


class Program:
    """A program as an unreduced cvxpy problem. Build it with `compile`."""

    def __init__(self, task: Task, memory_limit: float) -> None:
        self._task, self._memory_limit = task, memory_limit
        quickest = make_plans(task.criterion, None, memory_limit, PRIMAL_PROGRAMS)[0].algorithm
        assert isinstance(quickest, PrimalProgram)
        self._space = quickest.space(task.criterion)
        self._formulation = primal_form(task.criterion, self._space)
        self._programs = [p for p in PRIMAL_PROGRAMS if p.coordinates == quickest.coordinates]

    @cached_property
    def matrix(self) -> Any:
        """A, as an n x n cvxpy expression."""
        import cvxpy as cp

        z, space, (frame,) = self._formulation.coordinates, self._space, self._space.frames
        assert z is not None
        size = frame.shape[1]
        packed = z if space.span is None else z.then(space.span.T)
        inner = cp.reshape(
            packed.then(Packing.unpacker(size)).expression(), (size, size), order="C"
        )
        frame = self._task.units.outcomes(frame)
        return inner if space.is_plain and not self._task.units else frame @ inner @ frame.T

    @cached_property
    def problem(self) -> Any:
        """The `cvxpy.Problem`, whose optimal value is that of the criterion."""
        import cvxpy as cp

        scaled = self._formulation.problem
        objective = cp.Minimize(self._formulation.unit * scaled.objective.expr)
        return cp.Problem(objective, scaled.constraints)

    def solve(
        self,
        constraints: Iterable[Any] = (),
        *,
        solver: str | None = None,
        time_limit: float | None = None,
    ) -> Solution:
        """Solve with further cvxpy `constraints` on `matrix`, then repair and verify as usual.

        The result is conservative to rounding error. It meets the added constraints to a relative
        1e-5, and its lower bound does not use them.

        Args:
            constraints: cvxpy constraints on `matrix`.
            solver: "clarabel", "scs" or "sdpa". By default, the quickest.
            time_limit: Seconds, after which the best verified answer is returned.

        Returns:
            The repaired and verified solution.

        Raises:
            SolverError: If no answer could be verified, as when the constraints conflict.
        """
        import cvxpy as cp

        budget = Budget(as_solver(solver), time_limit, self._memory_limit)
        added = list(constraints)
        problem = self._task.problem
        is_finite = all(piece.is_finite for piece in problem.pieces)
        if not added and (problem.restrictions.pinning or not is_finite):
            return solve_task(self._task, budget)  # One conic solve would leave a gap.
        criterion, scaled = self._task.criterion, self._formulation.problem
        formulation: Formulation = replace(
            self._formulation, problem=cp.Problem(scaled.objective, scaled.constraints + added)
        )
        plans = make_plans(criterion, budget.solver, budget.memory_limit, PRIMAL_PROGRAMS)
        plans = [plan for plan in plans if plan.algorithm in self._programs]
        admits = partial(self._meets, added, ADDED_TOLERANCE) if added else None
        self._task.restrictions.refuse_if_impossible(self._task.design, self._task.units)
        route = _CompiledRoute(
            criterion, formulation, plans, admits, partial(self._et_meets, added)
        )
        search = Search(route, budget).run()
        if added:
            search.notes.append("the lower bound ignores the added constraints.")
        return report_search(search, "the compiled program was solved")

    def _et_meets(self, constraints: list[Any]) -> bool:
        own = set(self._formulation.problem.variables())
        if any(set(c.variables()) - own for c in constraints) or not self._space.dimension:
            return not constraints
        return self._meets(constraints, TOLERANCE, self._task.problem.et)

    def _meets(self, constraints: list[Any], tolerance: float, a: Blocks) -> bool:
        z = self._formulation.coordinates
        assert z is not None
        if not self._space.dimension:
            return True
        ((scaling, variable),) = z.terms
        solved = variable.value
        variable.value = self._space.coordinates(a) / scaling.diagonal()
        try:
            problem = self._task.problem
            size = max(problem.form_for_user(x).norm() for x in (a, problem.weights))
            return all(np.max(c.violation()) <= tolerance * size for c in constraints)
        finally:
            variable.value = solved


class _CompiledRoute(GeneralRoute):
    """The general route on a program that is compiled already. Its bounds ignore what was added."""

    def __init__(
        self,
        criterion: Criterion,
        formulation: Formulation,
        plans: Sequence[Plan],
        admits: Callable[[Blocks], bool] | None,
        admits_et: Callable[[], bool],
    ) -> None:
        super().__init__(criterion)
        self._formulation, self._plans = formulation, plans
        self._admits, self._admits_et = admits, admits_et
        self.is_tight &= admits is None
        self.is_constrained |= admits is not None

    @cached_property
    def verifier(self) -> BlockVerifier:
        is_known_feasible = self._is_known_feasible
        return BlockVerifier(self.criterion, self, is_known_feasible, self._admits, self.is_tight)

    @cached_property
    def et(self) -> Baseline:
        et = super().et
        return replace(et, feasible=et.feasible and self._admits_et())

    def known(self) -> Iterator[Answer]:
        # Only ET has been tried against the added constraints.
        return super().known() if self._admits is None or self.et.feasible else iter(())

    def attempts(self, budget: Budget) -> Sequence[Attempt]:
        self.refuse_if_plainly_infeasible()
        attempts = []
        for plan in self._plans:
            program, cost = plan.algorithm, plan.cost
            assert isinstance(program, PrimalProgram)
            run = program.run(self.verifier.criterion, cost, self._formulation)
            attempts.append(self.attempt(plan, run))
        return attempts


def compile(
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
    memory_limit: float = MEMORY_LIMIT,
) -> Program:
    """Write the program of `solve` as a cvxpy problem, so that you can add constraints to it.

    Args:
        design: The mean space M, the covariance cone S and the weights W.
        criterion: "minimal_correction", "level" or "mse".
        prior: Where (μ, Σ) is expected to lie, from `conicvar.priors`.
        spectral: Search only among matrices that share W's eigenvectors.
        annihilate: A vector or an n x k matrix X, to require AX = 0.
        support: A symmetric mask, to require that A is zero wherever the mask is.
        min_df: The fewest effective degrees of freedom that A may have.
        unbiased: Require E[Y'AY] = tr(WΣ) throughout the design.
        coverage: Not covered by cvxpy. It is taken so that a problem's constraints can be passed.
        memory_limit: Gigabytes. Work that is predicted to need more is refused.

    Returns:
        The program, not yet solved and not reduced by any symmetry.

    Raises:
        TooLargeError: If the work would pass a limit on size or memory.
        ConicVarError: If an argument does not fit the design.

    Examples:
        >>> design = cv.Design(cv.means.Constant(5), cv.cones.IID(5), np.eye(5))
        >>> program = cv.compile(design, "mse", cv.priors.Point(sigma=1.0))
        >>> without_the_first = program.matrix[0] == 0
        >>> round(program.solve().value, 2), round(program.solve([without_the_first]).value, 2)
        (10.0, 12.5)
    """
    memory_limit = Budget(memory_limit=memory_limit).memory_limit
    require_room(as_design(design).size, memory_limit, in_cvxpy=True)
    if coverage is not None:
        raise ConicVarError(
            "conic solvers are inaccurate on a coverage constraint; use solve for it"
        )
    constraints = constraint_arguments(spectral, annihilate, support, min_df, unbiased, coverage)
    task = Task.of(design, criterion, prior, constraints, unreduced=True)
    with limits.keeping(memory_limit, None):
        return Program(task.equilibrated, memory_limit)
