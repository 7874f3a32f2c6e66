"""Runs plans until one answer is certified: compile, solve, undo, repair, bound."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from conicvar._certificates.bounds import Bound, bounds, floor
from conicvar._certificates.duality import DualPoint
from conicvar._certificates.repair import Candidate, repairs
from conicvar._errors import ConicVarError, SolverError
from conicvar._methods.formulations import Formulation, Iterate, dual_form, primal_form
from conicvar._programs.plans import Plan
from conicvar._programs.solution import GAP_TOLERANCE, relative_gap
from conicvar._reduced.criteria import Criterion, Level
from conicvar._reduced.space import Space
from conicvar._solvers import backend
from conicvar._symmetry.symmetry import Blocks

#: The gap at which no further effort is spent.
GAP_TARGET = 1e-6

Compiler = Callable[[Criterion, Plan], tuple[Space, Formulation]]


def compile_plan(criterion: Criterion, plan: Plan) -> tuple[Space, Formulation]:
    space = Space(criterion.problem, criterion.metric() if plan.whiten else None)
    return space, dual_form(space) if plan.dual else primal_form(criterion, space)


@dataclass
class Search:
    """The best verified matrix and the best verified bound so far, from any solver."""

    criterion: Criterion
    time_limit: float | None = None
    #: A matrix that is known to be admissible, so that the search need not raise if it fails.
    fallback: Blocks | None = None
    #: If the compiler adds constraints, the bounds ignore them and cannot guide the search.
    extra_constraints: bool = False
    matrix: Blocks | None = None
    value: float = np.inf
    repair: float = 0.0
    solver: str | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.bound: Bound = floor(self.criterion)
        self.scale = self.criterion.scale()
        self._started = time.monotonic()

    @property
    def gap(self) -> float:
        if self.matrix is None:
            return np.inf
        return relative_gap(self.value, self.bound.value, self.scale)

    def run(self, plans: Sequence[Plan], compiler: Compiler = compile_plan) -> None:
        outcomes: list[str] = []
        for plan in plans:
            if outcomes and not self._worth_trying(plan):
                continue
            space, formulation = compiler(self.criterion, plan)
            status = self._solve(formulation, plan)
            if status in backend.SOLVED:
                self._absorb(space, formulation.read(), plan)
            elif self._reports_infeasible(plan, status):
                raise ConicVarError(
                    "the side constraints are infeasible: no conservative estimator satisfies "
                    "them. Relax annihilate, support or spectral, or assume a smaller cone"
                )
            outcomes.append(self._describe(plan, status))
            taken_on_status = self.extra_constraints and status == "optimal" and self.matrix
            if self.gap <= GAP_TARGET or taken_on_status:
                break
        if self._remaining() == 0 and self.gap > GAP_TOLERANCE:
            outcomes.append(f"the time limit of {self.time_limit:g} s was reached")
        story = "; then ".join(outcomes)
        if self.matrix is None and self.fallback is None:
            constrained = self.criterion.problem.restrictions or self.extra_constraints
            hint = ". The side constraints may be infeasible, or nearly so"
            raise SolverError(
                f"no solver gave an answer that could be verified: {story}"
                + (hint if constrained and self._remaining() != 0 else "")
            )
        if len(outcomes) > 1 or self.matrix is None:
            self.notes.append(f"{story}.")

    def _reports_infeasible(self, plan: Plan, status: str) -> bool:
        if self.matrix is not None or self.fallback is not None:
            return False
        # SDPA also says so when a solution is merely far from its starting point.
        believed = plan.solver != "sdpa" and status == ("unbounded" if plan.dual else "infeasible")
        return believed and (bool(self.criterion.problem.restrictions) or self.extra_constraints)

    def _remaining(self) -> float | None:
        if self.time_limit is None:
            return None
        return max(self.time_limit - (time.monotonic() - self._started), 0.0)

    def _worth_trying(self, plan: Plan) -> bool:
        spent = time.monotonic() - self._started
        patience = 2.0 if self.gap <= GAP_TOLERANCE else max(60.0, 5 * spent)
        return self._remaining() != 0 and (self.matrix is None or plan.seconds <= patience)

    def _solve(self, formulation: Formulation, plan: Plan) -> str:
        remaining = self._remaining()
        seconds = None if remaining is None else max(remaining, 1e-3)
        return backend.run(
            formulation.problem,
            plan.solver,
            accuracy=plan.accuracy,
            predicted=plan.seconds,
            seconds=seconds,
            tuning=plan.tuning,
        )

    def _describe(self, plan: Plan, status: str) -> str:
        if status not in backend.SOLVED:
            words = {"failed": "failed", "out of time": "ran out of time"}
            return f"{plan.solver} {words.get(status, f'reported the program {status}')}"
        if self.matrix is None:
            return f"{plan.solver} gave a matrix that could not be made conservative"
        return f"{plan.solver} brought the gap to {self.gap:.1e}"

    def _absorb(self, space: Space, iterate: Iterate, plan: Plan) -> None:
        if not np.isfinite(iterate.matrix.frobenius() + iterate.evidence.point.sigma.frobenius()):
            return
        raw = Candidate(iterate.matrix, iterate.proofs)
        self._offer(repairs(space, raw), raw, plan)
        evidence = replace(iterate.evidence, anchors=self._solved_anchors(space, plan))
        for bound in bounds(self.criterion, space, evidence):
            self.bound = max(self.bound, bound, key=lambda b: b.value)
            if self.gap <= GAP_TARGET / 10:
                break
        costly = self.value - self.criterion.value(raw.matrix) > GAP_TARGET / 2 * abs(self.value)
        if space.problem.restrictions and costly and self._may_solve_again(plan):
            # Under side constraints, a direction of repair is any A that is well inside.
            level, identity = Level(replace(space.problem, prior=[])), space.symmetry.identity()
            inner = primal_form(level, space, identity, strict=True)
            if self._solve(inner, plan) in backend.SOLVED:
                direction = Candidate((found := inner.read()).matrix, found.proofs)
                self._offer(repairs(space, raw, direction), raw, plan)

    def _offer(self, matrices: Iterator[Blocks], raw: Candidate, plan: Plan) -> None:
        for matrix in matrices:
            if (value := self.criterion.value(matrix)) < self.value:
                self.matrix, self.value, self.solver = matrix, value, plan.solver
                self.repair = matrix.plus(raw.matrix, -1).norm()

    def _solved_anchors(self, space: Space, plan: Plan) -> Iterator[DualPoint]:
        """With W = 0 every dual point is optimal, and the solver returns a central one."""
        if not self.extra_constraints and self._may_solve_again(plan):
            central = primal_form(self.criterion, space, space.problem.weights.times(0))
            if self._solve(central, plan) in backend.SOLVED:
                yield central.read().evidence.point

    def _may_solve_again(self, plan: Plan) -> bool:
        # Such solves are in primal form, which is far dearer wherever the dual form was chosen.
        affordable = not plan.dual or plan.seconds <= 1
        return self.gap > GAP_TARGET and self._remaining() != 0 and affordable
