"""Runs plans until one answer is certified: compile, solve, undo, repair, bound."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from conicvar._errors import ConicVarError, SolverError
from conicvar._operators.symmetry import Blocks
from conicvar._programs.criteria import Bound, Criterion, Level
from conicvar._programs.duality import DualPoint
from conicvar._programs.formulations import Formulation, Iterate, dual_form, primal_form
from conicvar._programs.plans import Plan
from conicvar._programs.repair import Candidate, repairs
from conicvar._programs.solution import GAP_TOLERANCE, relative_gap
from conicvar._programs.space import Space
from conicvar._solvers import backend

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
        self.bound: Bound = self.criterion.floor()
        self.scale = self.criterion.scale()
        self._started = time.monotonic()

    @property
    def gap(self) -> float:
        return (
            np.inf
            if self.matrix is None
            else relative_gap(self.value, self.bound.value, self.scale)
        )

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
            if self.gap <= GAP_TARGET or (
                self.extra_constraints and status == "optimal" and self.matrix
            ):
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
            return f"{plan.solver} " + {"failed": "failed", "out of time": "ran out of time"}.get(
                status, f"reported the program {status}"
            )
        if self.matrix is None:
            return f"{plan.solver} gave a matrix that could not be made conservative"
        return f"{plan.solver} brought the gap to {self.gap:.1e}"

    def _absorb(self, space: Space, iterate: Iterate, plan: Plan) -> None:
        if not (
            np.isfinite(iterate.evidence.z).all()
            and np.isfinite(iterate.evidence.point.sigma.frobenius())
        ):
            return
        # Solving again for a better direction or anchor is worth it only while the gap is open.
        raw = Candidate(iterate.matrix, iterate.proofs)
        self._offer(repairs(space, raw), raw, plan)
        evidence = replace(iterate.evidence, anchors=self._solved_anchors(space, plan))
        for bound in self.criterion.bounds(space, evidence):
            self.bound = max(self.bound, bound, key=lambda b: b.value)
            if self.gap <= GAP_TARGET / 10:
                break
        costly = self.value - self.criterion.value(raw.matrix) > GAP_TARGET / 2 * abs(self.value)
        if space.problem.restrictions and self.gap > GAP_TARGET and (costly or self.matrix is None):
            identity = space.symmetry.identity()
            inner = self._auxiliary(
                primal_form(_plain_level(space), space, identity, strict=True), plan
            )
            if inner is not None:
                self._offer(repairs(space, raw, Candidate(inner.matrix, inner.proofs)), raw, plan)

    def _offer(self, matrices: Iterator[Blocks], raw: Candidate, plan: Plan) -> None:
        for matrix in matrices:
            if (value := self.criterion.value(matrix)) < self.value:
                self.matrix, self.value, self.solver = matrix, value, plan.solver
                self.repair = matrix.plus(raw.matrix, -1).norm()

    def _solved_anchors(self, space: Space, plan: Plan) -> Iterator[DualPoint]:
        """With W = 0 every dual point is optimal, and the solver returns a central one."""
        if self.gap > GAP_TARGET and not self.extra_constraints:
            zero = space.problem.weights.times(0)
            if central := self._auxiliary(primal_form(self.criterion, space, zero), plan):
                yield central.evidence.point

    def _auxiliary(self, formulation: Formulation, plan: Plan) -> Iterate | None:
        if self._remaining() == 0 or (plan.dual and plan.seconds > 1):
            return None
        return formulation.read() if self._solve(formulation, plan) in backend.SOLVED else None


def _plain_level(space: Space) -> Level:
    """The level at Ψ = I, which keeps a direction of repair bounded."""
    return Level(replace(space.problem, prior=[]))
