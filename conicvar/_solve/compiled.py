"""The compiled cvxpy problem, for users who want to add constraints of their own."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from conicvar._algorithms.formulations import Formulation, primal_form
from conicvar._model.design import Design, as_design
from conicvar._model.priors import Prior
from conicvar._solve.budget import Budget
from conicvar._solve.plans import make_plans, require_room
from conicvar._solve.reporting import report_search
from conicvar._solve.search import Search, space_of
from conicvar._solve.solution import Solution
from conicvar._solve.task import Task
from conicvar._solvers.costs import MEMORY_LIMIT
from conicvar._support.linalg import TOLERANCE, Packing
from conicvar._symmetry.symmetry import Blocks

#: How far a repaired matrix may break an added constraint, relative to its norm.
ADDED_TOLERANCE = 1e-5


class Program:
    """One of the three programs as an unreduced cvxpy problem. Build it with `compile`."""

    def __init__(self, task: Task, memory_limit: float) -> None:
        self._task, self._memory_limit = task, memory_limit
        plan = make_plans(task.criterion, None, memory_limit, primal_only=True)[0]
        self._space = space_of(task.criterion, plan)
        self._formulation = primal_form(task.criterion, self._space)
        self._whiten = plan.whiten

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
        return inner if space.is_plain else frame @ inner @ frame.T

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

        The result is conservative to rounding error. It meets the added constraints to a
        relative 1e-5, and its lower bound does not use them.
        """
        import cvxpy as cp

        budget, added = Budget.of(solver, time_limit, self._memory_limit), list(constraints)
        criterion, scaled = self._task.criterion, self._formulation.problem
        formulation: Formulation = replace(
            self._formulation, problem=cp.Problem(scaled.objective, scaled.constraints + added)
        )
        plans = make_plans(criterion, budget.solver, budget.memory_limit, primal_only=True)
        admits = partial(self._meets, added, ADDED_TOLERANCE) if added else None
        search = Search(criterion, budget, compiled=formulation, admits=admits)
        search.run([plan for plan in plans if plan.whiten == self._whiten])
        if added:
            search.notes.append("the lower bound ignores the added constraints.")
        return report_search(
            self._task, search, "the compiled program was solved", self._et_meets(added)
        )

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
        solved, variable.value = variable.value, self._space.coordinates(a) / scaling.diagonal()
        try:
            size = max(a.norm(), self._task.problem.weights.norm())
            return all(np.max(c.violation()) <= tolerance * size for c in constraints)
        finally:
            variable.value = solved


def compile(
    design: Design,
    criterion: str,
    prior: Prior | None = None,
    *,
    spectral: bool = False,
    annihilate: Any = None,
    support: Any = None,
    memory_limit: float = MEMORY_LIMIT,
) -> Program:
    """Compile a program without solving it. The arguments are those of `solve`."""
    memory_limit = Budget.of(None, None, memory_limit).memory_limit
    require_room(as_design(design).size, memory_limit, in_cvxpy=True)
    task = Task.of(design, criterion, prior, spectral, annihilate, support, unreduced=True)
    return Program(task, memory_limit)
