"""Runs plans, the quickest first, until the verified gap is small enough."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from conicvar._algorithms import formulations
from conicvar._algorithms.formulations import Formulation, dual_form, primal_form
from conicvar._algorithms.iterate import Iterate
from conicvar._algorithms.splitting.program import Splitting
from conicvar._certificates.duality import DualPoint
from conicvar._certificates.infeasibility import hidden_ray, proves_infeasible
from conicvar._reduced.criteria import Criterion, Level
from conicvar._reduced.space import Space
from conicvar._solve.budget import Budget
from conicvar._solve.incumbent import Incumbent
from conicvar._solve.plans import ACCURACY, Plan
from conicvar._solve.schedule import Schedule
from conicvar._solve.solution import GAP_TOLERANCE
from conicvar._solvers import backend
from conicvar._solvers.isolation import isolated
from conicvar._support import progress
from conicvar._support.errors import ConicVarError, SolverError, TooLargeError
from conicvar._symmetry.symmetry import Blocks

#: Unless a tolerance is given, no further plan is tried at this gap.
GAP_TARGET = 1e-6
#: Seconds that a further plan may take once the answer is certified.
POLISHING_SECONDS = 2.0
#: Before that, it may take the longer of these seconds and this many times what has been spent.
PATIENCE_SECONDS, PATIENCE_FACTOR = 60.0, 5
#: Splitting makes way for an interior-point plan after this many times that plan's predicted time.
RIVALRY = 2.0

Compiler = Callable[[Space], Formulation]

INTERRUPTED = "the search was interrupted, and this is its best answer so far."
INFEASIBLE = (
    "the side constraints are infeasible: no conservative estimator satisfies them. Relax "
    "annihilate, support or spectral, or assume a smaller cone"
)


def space_of(criterion: Criterion, plan: Plan) -> Space:
    metric = criterion.problem.spread if plan.by_spread else criterion.metric()
    return Space(criterion.problem, metric if plan.whiten else None)


@dataclass
class Search:
    criterion: Criterion
    budget: Budget
    #: Whether ET is admissible, so that the search need not raise if it finds nothing.
    has_fallback: bool = False
    #: A program that is already compiled, and the test of any constraints that the user added to
    #: it. The bounds ignore those.
    compiled: Formulation | None = None
    admits: Callable[[Blocks], bool] | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.best = Incumbent(self.criterion, self.budget.tolerance or GAP_TARGET, self.admits)
        self.extra_constraints = self.admits is not None
        self._outcomes: list[str] = []
        self._done = self._out_of_memory = False

    def run(self, plans: Sequence[Plan]) -> "Search":
        if self._may_be_infeasible() and hidden_ray(Space(self.criterion.problem)):
            raise ConicVarError(INFEASIBLE)
        try:
            for k, plan in enumerate(plans):
                if not self._done and (k == 0 or self._worth_trying(plan)):
                    self._outcomes.append(f"{plan.solver} {self._try(plan, plans[k + 1 :])}")
                    self._done |= self.best.gap <= self.best.target
        except KeyboardInterrupt:
            found = self.best.candidate is not None or self.has_fallback
            if not (found and progress.absorb_interrupt()):
                raise
            self.notes.append(INTERRUPTED)
        else:
            self._conclude()
        return self

    def _conclude(self) -> None:
        if self.budget.remaining == 0 and self.best.gap > max(self.best.target, GAP_TOLERANCE):
            self._outcomes.append(f"the time limit of {self.budget.time_limit:g} s was reached")
        story, empty = "; then ".join(self._outcomes), self.best.candidate is None
        if empty and self._out_of_memory:
            raise TooLargeError(f"{story}. Lower memory_limit, or use a smaller design")
        if empty and not self.has_fallback:
            constrained = self.criterion.problem.restrictions or self.extra_constraints
            doubt = ". It is undecided whether the side constraints are infeasible"
            raise SolverError(
                f"no solver gave an answer that could be verified: {story}"
                + (doubt if constrained and self.budget.remaining != 0 else "")
            )
        if len(self._outcomes) > 1 or empty:
            self.notes.append(f"{story}.")

    def _worth_trying(self, plan: Plan) -> bool:
        patience = max(PATIENCE_SECONDS, PATIENCE_FACTOR * self.budget.spent)
        patience = POLISHING_SECONDS if self.best.gap <= GAP_TOLERANCE else patience
        worthwhile = self.best.candidate is None or plan.seconds <= patience
        return self.budget.remaining != 0 and worthwhile

    def _try(self, plan: Plan, later: Sequence[Plan]) -> str:
        """Run one plan, and say how it went."""
        progress.report(f"running {plan.solver}")
        try:
            status = self._split(later) if plan.solver == "splitting" else self._solve(plan)
        except MemoryError:
            self._out_of_memory = True
            return "ran out of memory"
        except np.linalg.LinAlgError as error:
            return f"failed ({error})"
        if status == "out of time":
            return "ran out of time"
        if status not in backend.SOLVED:
            return status if status.startswith("failed") else f"reported the program {status}"
        if self.best.candidate is None:
            return "gave a matrix that could not be made conservative"
        return f"brought the gap to {self.best.gap:.1e}"

    def _split(self, later: Sequence[Plan]) -> str:
        space, best = Space(self.criterion.problem), self.best
        method = Splitting(self.criterion, space)
        # Every digit costs this method steps, so by default it stops once it is certified.
        schedule = Schedule(self.budget.tolerance or GAP_TOLERANCE, self.criterion.is_linear)
        rivals = [p.seconds for p in later if p.solver != "scs" and self.budget.solver is None]
        give_way = self.budget.spent + RIVALRY * min(rivals, default=np.inf)
        for number, step in enumerate(method.steps(), 1):
            last = self.budget.remaining == 0 or self.budget.spent > give_way
            if not (last or schedule.is_due(number, step.residual)):
                continue
            iterate = method.read(step)
            best.offer_matrix(space, iterate.candidate, "splitting", quick=True)
            best.offer_evidence(space, iterate.evidence)
            progress.report(f"step {number}, gap {best.gap:.1e}")
            self._refuse_if_proved(space, iterate.evidence.point)
            schedule.record(number, step.residual, best.gap)
            self._done = best.gap <= schedule.target
            if self._done or last or schedule.has_stalled():
                break
        return "inaccurate"

    def _solve(self, plan: Plan) -> str:
        criterion, best, space = self.criterion, self.best, space_of(self.criterion, plan)
        compiler = dual_form if plan.dual else partial(primal_form, criterion)
        status, iterate = self._run(plan, space, self.compiled or compiler)
        if iterate is not None:
            raw = iterate.candidate
            best.offer_matrix(space, raw, plan.solver)
            anchors = self._solved_anchors(space, plan)
            best.offer_evidence(space, replace(iterate.evidence, anchors=anchors))
            cost = best.value - criterion.value(raw.matrix)
            costly = best.candidate is None or cost > GAP_TARGET / 2 * abs(best.value)
            if criterion.problem.restrictions and costly and self._may_solve_again(plan):
                self._repair_from_inside(space, plan, iterate)
            self._done = self.extra_constraints and status == "optimal" and bool(best.candidate)
        if self._may_be_infeasible() and status != "out of time" and self._may_solve_again(plan):
            plain = Space(criterion.problem)
            if (found := self._run(plan, plain, formulations.farkas_form)[1]) is not None:
                self._refuse_if_proved(plain, found.evidence.point)
        return status

    def _run(
        self, plan: Plan, space: Space, program: Compiler | Formulation
    ) -> tuple[str, Iterate | None]:
        """Compile and solve; if that would be long, in a child process that can be stopped."""
        remaining = self.budget.remaining
        seconds = None if remaining is None else max(remaining, 1e-3)
        if isinstance(program, Formulation):
            return _answer(lambda _: program, space, plan, seconds, plan.seconds)
        work = partial(_answer, program, space, plan, seconds, 0.0)
        if plan.seconds <= backend.ISOLATE_AFTER:
            return work()
        try:
            return isolated(work, backend.deadline(seconds))
        except TimeoutError:
            return "out of time", None
        except SolverError as error:
            return f"failed ({error})", None

    def _may_be_infeasible(self) -> bool:
        unmet = self.best.candidate is None and not self.has_fallback
        return unmet and bool(self.criterion.problem.restrictions)

    def _refuse_if_proved(self, space: Space, point: DualPoint) -> None:
        if self._may_be_infeasible() and proves_infeasible(space, point):
            raise ConicVarError(INFEASIBLE)

    def _repair_from_inside(self, space: Space, plan: Plan, iterate: Iterate) -> None:
        """Under side constraints, a direction of repair is any A that is well inside."""
        level, identity = Level(replace(space.problem, prior=[])), space.symmetry.identity()
        inner = partial(primal_form, level, weights=identity, strict=True)
        if (found := self._run(plan, space, inner)[1]) is not None:
            self.best.offer_matrix(space, iterate.candidate, plan.solver, found.candidate)

    def _solved_anchors(self, space: Space, plan: Plan) -> Iterator[DualPoint]:
        """With W = 0 every dual point is optimal, and the solver returns a central one."""
        if not self.extra_constraints and self._may_solve_again(plan):
            central = partial(primal_form, self.criterion, weights=space.problem.weights.times(0))
            if (found := self._run(plan, space, central)[1]) is not None:
                yield found.evidence.point

    def _may_solve_again(self, plan: Plan) -> bool:
        # Such solves are in primal form, which is far dearer wherever the dual form was chosen.
        affordable = not plan.dual or plan.seconds <= POLISHING_SECONDS / 2
        return self.best.gap > self.best.target and self.budget.remaining != 0 and affordable


def _answer(
    compiler: Compiler, space: Space, plan: Plan, seconds: float | None, predicted: float
) -> tuple[str, Iterate | None]:
    formulation = compiler(space)
    status = backend.run(
        formulation.problem,
        plan.solver,
        accuracy=ACCURACY[plan.solver],
        predicted=predicted,
        seconds=seconds,
        tuning=plan.tuning,
    )
    return status, formulation.read() if status in backend.SOLVED else None
