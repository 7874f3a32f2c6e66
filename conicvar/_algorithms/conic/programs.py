"""The primal and the dual program, each solved by Clarabel, SCS or SDPA.

One solve gives a matrix and multipliers. If the gap is still open, up to three more solves can
help: for a direction of repair, for a dual point in the interior, and for a proof of infeasibility.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from conicvar._algorithms.base import Algorithm, Cost, Run
from conicvar._algorithms.budget import GAP_TARGET, POLISHING_SECONDS
from conicvar._algorithms.conic.footprints import shape_of
from conicvar._algorithms.conic.formulations import (
    Formulation,
    dual_form,
    farkas_form,
    primal_form,
)
from conicvar._algorithms.verification import Iterate, Submissions
from conicvar._certificates.duality import DualPoint
from conicvar._certificates.repair import Candidate
from conicvar._criteria.base import Criterion
from conicvar._criteria.level import Level
from conicvar._reduced.space import Space
from conicvar._solvers import backend
from conicvar._solvers.costs import Shape
from conicvar._solvers.isolation import isolated
from conicvar._support.errors import SolverError

#: The accuracy that each solver is asked for: about the best that it reaches in good time.
ACCURACY = {"clarabel": 1e-9, "scs": 1e-8, "sdpa": 1e-7}
#: For a given tolerance it is asked for this share of it, since the repair costs some digits.
ACCURACY_PER_GAP = 1e-3
#: Solvers read a time limit of zero as no limit, so they get at least this many seconds.
LEAST_SECONDS = 1e-3
#: Under a support mask or the spectral class whitening is dense, so A may have this many entries.
DENSE_WHITENING_LIMIT = 500
#: From this predicted time, a linear criterion that is not whitened gets SCS's fixed step.
LONG_SCS_SECONDS = 5.0
#: Left to adapt, SCS settles on a step that trades the gap for feasibility, which the repair
#: supplies more cheaply. Past this many iterations the gap hardly moves.
SCS_FIXED_STEP = {
    "scale": 0.02,
    "adaptive_scale": False,
    "acceleration_lookback": 0,
    "max_iters": 7000,
}

Compiler = Callable[[Space], Formulation]


class ConicProgram(Algorithm):
    """A formulation in cvxpy, with one solver."""

    @abstractmethod
    def shape(self, criterion: Criterion) -> Shape: ...

    @abstractmethod
    def compiler(self, criterion: Criterion) -> Compiler: ...

    def space(self, criterion: Criterion) -> Space:
        return Space(criterion.problem)

    def tuning(self, criterion: Criterion, cost: Cost) -> dict[str, Any]:
        """The solver's own settings."""
        return {}

    def affords_primal_solves(self, cost: Cost) -> bool:
        """Whether the further solves, which are in primal form, are cheap enough."""
        return True

    def cost(self, criterion: Criterion) -> Cost:
        shape = self.shape(criterion)
        is_interior_point = self.solver != "scs"
        return Cost(shape.seconds(self.solver), shape.gigabytes(self.solver), is_interior_point)

    def run(
        self, criterion: Criterion, cost: Cost, compiled: Formulation | None = None
    ) -> Run[Submissions]:
        """`compiled` stands in for the program that it would write out itself."""

        def run(search: Submissions, allowance: float) -> str:
            return _Solves(self, criterion, cost, search).run(compiled)

        return run


@dataclass(frozen=True)
class PrimalProgram(ConicProgram):
    """Minimise the criterion over A."""

    solver: str
    #: Whitening is what lets SCS converge, and what makes the MSE's objective sparse. It is by the
    #: criterion's metric, or by the covariance of Y alone where that metric includes large means.
    coordinates: Literal["plain", "whitened", "whitened by the covariance"]

    def applies(self, criterion: Criterion, *, is_requested: bool) -> bool:
        problem = criterion.problem
        if self.solver not in backend.installed() or not criterion.offers(Criterion.objective):
            return False
        if self.solver == "sdpa":  # It takes second-order cones badly.
            is_semidefinite = criterion.is_linear and not problem.restrictions.nonlinear
            return is_requested or (is_semidefinite and not _has_dual_form(criterion))
        if self.coordinates == "plain":
            return True
        if self.coordinates != "whitened" and (
            criterion.is_linear or not problem.has_dominant_means
        ):
            return False
        is_small = problem.symmetry.packing.length <= DENSE_WHITENING_LIMIT
        by_congruence = problem.restrictions.spanning is None
        return criterion.whitens and (by_congruence or (is_small and self.solver == "clarabel"))

    def shape(self, criterion: Criterion) -> Shape:
        return shape_of(criterion, dual=False, whiten=self.coordinates != "plain")

    def compiler(self, criterion: Criterion) -> Compiler:
        return partial(primal_form, criterion)

    def space(self, criterion: Criterion) -> Space:
        problem = criterion.problem
        if self.coordinates == "plain":
            return Space(problem)
        by_metric = self.coordinates == "whitened"
        return Space(problem, criterion.metric() if by_metric else problem.covariance)

    def tuning(self, criterion: Criterion, cost: Cost) -> dict[str, Any]:
        if self.solver != "scs":
            return {}
        if self.coordinates != "plain":
            return {"scale": 1.0}
        return SCS_FIXED_STEP if criterion.is_linear and cost.seconds >= LONG_SCS_SECONDS else {}


@dataclass(frozen=True)
class DualProgram(ConicProgram):
    """Maximise the target over the covariances below Ψ, which has far fewer variables."""

    solver: str

    def applies(self, criterion: Criterion, *, is_requested: bool) -> bool:
        return self.solver in backend.installed() and _has_dual_form(criterion)

    def shape(self, criterion: Criterion) -> Shape:
        return shape_of(criterion, dual=True, whiten=False)

    def compiler(self, criterion: Criterion) -> Compiler:
        return dual_form

    def affords_primal_solves(self, cost: Cost) -> bool:
        return cost.seconds <= POLISHING_SECONDS / 2


def _has_dual_form(criterion: Criterion) -> bool:
    problem, constraints = criterion.problem, criterion.problem.restrictions
    is_plain = constraints.spanning is None and not constraints.nonlinear
    return criterion.is_trace and problem.any_mean and is_plain


@dataclass(frozen=True)
class _Solves:
    """The main solve of one program, and any that follow it."""

    program: ConicProgram
    criterion: Criterion
    cost: Cost
    search: Submissions

    def run(self, compiled: Formulation | None) -> str:
        search, criterion = self.search, self.criterion
        space = self.program.space(criterion)
        status, iterate = self._solved(space, compiled or self.program.compiler(criterion))
        if iterate is not None and iterate.evidence is not None:
            evidence = replace(iterate.evidence, interior_points=self._interior_points(space))
            search.submit(space, replace(iterate, evidence=evidence))
            loss = search.value - criterion.value(iterate.candidate.matrix)
            is_costly = np.isinf(search.value) or loss > GAP_TARGET / 2 * abs(search.value)
            if criterion.problem.restrictions and is_costly and self._may_solve_again:
                self._repair_from_inside(space, iterate.candidate)
        if search.may_be_infeasible and status != "out of time" and self._may_solve_again:
            plain = Space(criterion.problem)
            if (found := self._solved(plain, farkas_form)[1]) and found.evidence:
                search.submit_refutation(plain, found.evidence.point)
        # A gap that cannot close is no reason to try another solver.
        if not search.is_tight and status == "optimal" and np.isfinite(search.value):
            search.finish()
        return status

    @property
    def _may_solve_again(self) -> bool:
        budget = self.search.budget
        is_open = self.search.gap > budget.target and budget.remaining != 0
        return is_open and self.program.affords_primal_solves(self.cost)

    def _repair_from_inside(self, space: Space, raw: Candidate) -> None:
        """Under side constraints, a direction of repair is any A that is strictly feasible."""
        level, identity = Level(replace(space.problem, prior=[])), space.symmetry.identity()
        strictly_feasible = partial(primal_form, level, weights=identity, strict=True)
        if (found := self._solved(space, strictly_feasible)[1]) is not None:
            self.search.submit(space, Iterate(raw), direction=found.candidate)

    def _interior_points(self, space: Space) -> Iterator[DualPoint]:
        """With W = 0 every dual point is optimal, and the solver returns a central one."""
        if self.search.is_tight and self._may_solve_again:
            nothing = space.problem.weights.times(0)
            central = partial(primal_form, self.criterion, weights=nothing)
            if (found := self._solved(space, central)[1]) and found.evidence:
                yield found.evidence.point

    def _solved(self, space: Space, program: Compiler | Formulation) -> tuple[str, Iterate | None]:
        """Compile and solve; if that would be long, in a child process that can be stopped."""
        budget, solver, predicted = self.search.budget, self.program.solver, self.cost.seconds
        self.search.spend(predicted)
        seconds = None if (left := budget.remaining) is None else max(left, LEAST_SECONDS)
        settings = {
            "accuracy": max(ACCURACY[solver], (budget.tolerance or 0) * ACCURACY_PER_GAP),
            "seconds": seconds,
            "tuning": self.program.tuning(self.criterion, self.cost),
        }
        if isinstance(program, Formulation):
            return _answer(lambda _: program, space, solver, predicted=predicted, **settings)
        work = partial(_answer, program, space, solver, **settings)
        if predicted <= backend.ISOLATE_AFTER:
            return work()
        try:
            return isolated(work, backend.deadline(seconds))
        except TimeoutError:
            return "out of time", None
        except SolverError as error:
            return f"failed ({error})", None


def _answer(
    compiler: Compiler, space: Space, solver: str, **settings: Any
) -> tuple[str, Iterate | None]:
    formulation = compiler(space)
    status = backend.run(formulation.problem, solver, **settings)
    return status, formulation.read() if status in backend.SOLVED else None
