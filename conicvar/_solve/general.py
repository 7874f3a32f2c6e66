"""The route for any problem: in the blocks of its symmetry, by cvxpy or by splitting."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import islice

import numpy as np

from conicvar._algorithms import formulations
from conicvar._algorithms.formulations import Formulation, dual_form, primal_form
from conicvar._algorithms.iterate import Iterate
from conicvar._algorithms.low_rank import LowRank
from conicvar._algorithms.splitting.program import Splitting
from conicvar._certificates.bounds import GAP_TOLERANCE, Bound
from conicvar._certificates.duality import DualPoint
from conicvar._certificates.infeasibility import Infeasible, hidden_ray, proves_infeasible
from conicvar._certificates.repair import Candidate, repairs
from conicvar._criteria.base import Criterion
from conicvar._criteria.level import Level
from conicvar._model.cones.patterns import Block
from conicvar._operators.display import formula_of
from conicvar._operators.leverage import Leverage
from conicvar._operators.residuals import jackknife
from conicvar._reduced import alignment
from conicvar._reduced.admission import as_seen
from conicvar._reduced.moments import degrees_of_freedom
from conicvar._reduced.space import Space
from conicvar._reduced.whitening import SINGULAR
from conicvar._solve.budget import GAP_TARGET, Budget
from conicvar._solve.iteration import Iteration, Schedule
from conicvar._solve.plans import Plan, make_plans
from conicvar._solve.route import Answer, Attempt, Baseline, Description, Reported
from conicvar._solve.search import POLISHING_SECONDS, Search
from conicvar._solvers import backend
from conicvar._solvers.douglas_rachford import Step
from conicvar._solvers.isolation import isolated
from conicvar._support.errors import SolverError
from conicvar._support.linalg import DENSE_LIMIT, symmetrize
from conicvar._symmetry.symmetry import Blocks

Compiler = Callable[[Space], Formulation]


class GeneralRoute(Reported):
    criterion: Criterion

    def __init__(self, criterion: Criterion) -> None:
        self.criterion, self.problem = criterion, criterion.problem
        self.is_constrained = bool(self.problem.restrictions)

    @cached_property
    def visible(self) -> Criterion:
        """The criterion that algorithms get: without the means that AX = 0 hides."""
        return type(self.criterion)(as_seen(self.problem))

    @cached_property
    def scale(self) -> float:
        return self.visible.scale()

    @cached_property
    def et(self) -> Baseline:
        et, psi = self.problem.et, self.problem.psi
        return Baseline(
            self.criterion.value(et), self.problem.et_feasible, degrees_of_freedom(et, psi)
        )

    @property
    def blur(self) -> float:
        """How much of the prior's noise is rounded away when it is added to far larger means."""
        if not (noise := self.problem.sigma.frobenius()):
            return 0.0
        return min(float(np.finfo(float).eps) * self.problem.psi.frobenius() / noise, GAP_TOLERANCE)

    def floor(self) -> Bound:
        return self.visible.floor()

    def known(self) -> Iterator[Answer]:
        if self.et.feasible:
            yield Answer(self.et.value, Candidate(self.problem.et, ()), self, name="ET")
        if self._jackknife is not None:
            yield self._jackknife

    @cached_property
    def _jackknife(self) -> Answer | None:
        """HC3 or CR3, if the problem is one of a regression's clusters and admits it."""
        problem, cone = self.visible.problem, self.problem.design.cone
        if (residuals := problem.restrictions.residuals) is None or not isinstance(cone, Block):
            return None
        if np.sum(cone._ids.sizes.astype(float) ** 2) > DENSE_LIMIT**2:
            return None
        leverage = Leverage.sharp(residuals._basis, cone._ids, residuals._error)
        a = problem.symmetry.read(jackknife(leverage, problem.design.weights)).map(symmetrize)
        if not problem.meets_restrictions(a := a.compress(problem.residual_projector)):
            return None
        found = next(self._repaired(Space(problem), Candidate(a, [None])), None)
        return None if found is None else replace(found, name="the jackknife")

    def attempts(self, budget: Budget) -> Sequence[Attempt]:
        self.refuse_if_plainly_infeasible()
        plans = make_plans(self.criterion, budget.solver, budget.memory_limit)
        return [self.attempt(plan, budget) for plan in plans]

    def describe(self, point: Candidate) -> Description:
        problem, notes = self.problem, []
        if self.criterion.needs_prior and problem.psi.lowest() <= SINGULAR * problem.psi.norm():
            notes.append(
                "the prior's second moment is singular, so the infimum may not be attained."
            )
        route = "sdp" if problem.symmetry.is_trivial else "reduced_sdp"
        return self.describe_blocks(point.with_evidence(), route, notes)

    def describe_blocks(self, a: Blocks, route: str, notes: Sequence[str] = ()) -> Description:
        problem, symmetry = self.problem, self.problem.symmetry
        if problem.spectral is not None and not problem.spectral.contained:
            distinct = sum(1 for _ in alignment.eigenspaces(problem.weights))
            if distinct < symmetry.packing.sizes.sum():
                notes = [
                    *notes,
                    "W has repeated eigenvalues, so the spectral class rests on its default basis.",
                ]
        reduction = None if symmetry.is_trivial else symmetry.describe()
        freedom, formula = degrees_of_freedom(a, problem.psi), formula_of(a, problem.design.weights)
        return Description(a, freedom, route, reduction, formula, notes)

    def refuse_if_plainly_infeasible(self) -> None:
        if self.problem.et_feasible or self._jackknife:
            return
        for side in self.problem.restrictions:
            if cause := side.conflict(self.problem):
                raise Infeasible(cause)
        if hidden_ray(self.problem):
            raise Infeasible

    def attempt(self, plan: Plan, budget: Budget) -> Attempt:
        if plan.solver == "splitting":
            return Attempt(plan.solver, plan.seconds, self._splitting(plan, budget))
        if plan.solver == "low_rank":
            return Attempt(plan.solver, plan.seconds, self._in_low_rank)
        run = partial(self._by_cvxpy, plan)
        return Attempt(plan.solver, plan.seconds, run, is_direct=plan.solver != "scs")

    def admits(self, a: Blocks) -> bool:
        """Whether A meets any constraints that the problem itself does not state."""
        return True

    def _repaired(
        self, space: Space, raw: Candidate, direction: Candidate | None = None
    ) -> Iterator[Answer]:
        if np.isfinite(raw.matrix.frobenius()):
            for found in repairs(self.visible, space, raw, direction):
                yield Answer(self.visible.value(found.matrix), found, self)

    def _offer(self, search: Search, found: Iterable[Answer], raw: Candidate, solver: str) -> None:
        for answer in found:
            if answer.value < search.best.value and self.admits(answer.point.matrix):
                repair = answer.point.matrix.plus(raw.matrix, -1).norm()
                search.best.offer(replace(answer, solver=solver, repair=repair))

    def _offer_evidence(self, search: Search, space: Space, iterate: Iterate) -> None:
        point, sizes = iterate.evidence.point, (iterate.candidate.matrix, self.problem.weights)
        reach = np.sqrt(space.symmetry.n) * sum(x.frobenius() for x in sizes)
        if np.isfinite(point.sigma.frobenius() + point.omega.frobenius() + reach):
            evidence = replace(iterate.evidence, reach=reach)
            search.best.offer_bounds(self.visible.bounds(space, evidence))

    def _verify(self, search: Search, space: Space, iterate: Iterate, solver: str) -> None:
        """For an iterate, the first repair that works will do."""
        raw = iterate.candidate
        self._offer(search, islice(self._repaired(space, raw), 1), raw, solver)
        self._offer_evidence(search, space, iterate)
        self._refuse_if_proved(search, space, iterate.evidence.point)

    def _splitting(self, plan: Plan, budget: Budget) -> Iteration:
        @cache
        def program() -> Splitting:
            return Splitting(self.visible, Space(self.visible.problem))

        def verify(search: Search, step: Step) -> None:
            self._verify(search, program().space, program().read(step), plan.solver)

        # Every digit costs splitting steps, so by default it stops once it is certified.
        schedule = Schedule(budget.enough, self.criterion.is_linear)
        return Iteration(lambda: program().steps(), verify, schedule, plan.step_seconds)

    def _in_low_rank(self, search: Search, allowance: float) -> str:
        program, space, budget = LowRank(self.problem), Space(self.problem), search.budget
        for iterate in program.iterates(budget.enough):
            if (timed_out := budget.remaining == 0) or iterate is not None:
                self._verify(search, space, iterate or program.read(), "low_rank")
                search.done = search.best.gap <= budget.enough
            if search.done or timed_out:
                break
        return "inaccurate"

    def _by_cvxpy(self, plan: Plan, search: Search, allowance: float) -> str:
        criterion, best, space = self.visible, search.best, plan.space(self.visible)
        status, iterate = self.run(search, plan, space, self.program(plan))
        if iterate is not None:
            raw = iterate.candidate
            self._offer(search, self._repaired(space, raw), raw, plan.solver)
            evidence = replace(iterate.evidence, anchors=self._solved_anchors(search, space, plan))
            self._offer_evidence(search, space, Iterate(raw, evidence))
            cost = best.value - criterion.value(raw.matrix)
            costly = best.answer is None or cost > GAP_TARGET / 2 * abs(best.value)
            if self.problem.restrictions and costly and _may_solve_again(search, plan):
                self._repair_from_inside(search, space, plan, raw)
        in_doubt = self._may_be_infeasible(search) and status != "out of time"
        if in_doubt and _may_solve_again(search, plan):
            plain = Space(criterion.problem)
            if (found := self.run(search, plan, plain, formulations.farkas_form)[1]) is not None:
                self._refuse_if_proved(search, plain, found.evidence.point)
        return status

    def program(self, plan: Plan) -> Compiler | Formulation:
        return dual_form if plan.dual else partial(primal_form, self.visible)

    def run(
        self, search: Search, plan: Plan, space: Space, program: Compiler | Formulation
    ) -> tuple[str, Iterate | None]:
        """Compile and solve; if that would be long, in a child process that can be stopped."""
        search.spent += plan.seconds
        remaining, accuracy = search.budget.remaining, plan.accuracy(search.budget.tolerance)
        seconds = None if remaining is None else max(remaining, 1e-3)
        if isinstance(program, Formulation):
            return _answer(lambda _: program, space, plan, accuracy, seconds, plan.seconds)
        work = partial(_answer, program, space, plan, accuracy, seconds, 0.0)
        if plan.seconds <= backend.ISOLATE_AFTER:
            return work()
        try:
            return isolated(work, backend.deadline(seconds))
        except TimeoutError:
            return "out of time", None
        except SolverError as error:
            return f"failed ({error})", None

    def _may_be_infeasible(self, search: Search) -> bool:
        return search.best.answer is None and not (self.problem.et_feasible or self._jackknife)

    def _refuse_if_proved(self, search: Search, space: Space, point: DualPoint) -> None:
        if self._may_be_infeasible(search) and proves_infeasible(space, point):
            raise Infeasible

    def _repair_from_inside(self, search: Search, space: Space, plan: Plan, raw: Candidate) -> None:
        """Under side constraints, a direction of repair is any A that is well inside."""
        level, identity = Level(replace(space.problem, prior=[])), space.symmetry.identity()
        inner = partial(primal_form, level, weights=identity, strict=True)
        if (found := self.run(search, plan, space, inner)[1]) is not None:
            self._offer(search, self._repaired(space, raw, found.candidate), raw, plan.solver)

    def _solved_anchors(self, search: Search, space: Space, plan: Plan) -> Iterator[DualPoint]:
        """With W = 0 every dual point is optimal, and the solver returns a central one."""
        if self.is_tight and _may_solve_again(search, plan):
            central = partial(primal_form, self.visible, weights=space.problem.weights.times(0))
            if (found := self.run(search, plan, space, central)[1]) is not None:
                yield found.evidence.point


def _may_solve_again(search: Search, plan: Plan) -> bool:
    # Such solves are in primal form, which is far dearer wherever the dual form was chosen.
    affordable = not plan.dual or plan.seconds <= POLISHING_SECONDS / 2
    return search.best.gap > search.best.target and search.budget.remaining != 0 and affordable


def _answer(
    compiler: Compiler,
    space: Space,
    plan: Plan,
    accuracy: float,
    seconds: float | None,
    predicted: float,
) -> tuple[str, Iterate | None]:
    formulation = compiler(space)
    status = backend.run(
        formulation.problem,
        plan.solver,
        accuracy=accuracy,
        predicted=predicted,
        seconds=seconds,
        tuning=plan.tuning,
    )
    return status, formulation.read() if status in backend.SOLVED else None
