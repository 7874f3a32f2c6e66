"""The primal program for Clarabel, SCS or SDPA, and the dual program for SDPA.

One solve gives a matrix and multipliers. If the gap is still open, up to three more solves can
help: for a direction of repair, for a dual point in the interior, and for a proof of infeasibility.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from conicvar._numerics.solvers import backend
from conicvar._numerics.solvers.costs import Shape
from conicvar._numerics.solvers.isolation import isolated
from conicvar._programs.algorithms.base import Algorithm, Cost, Run
from conicvar._programs.algorithms.budget import GAP_TARGET, POLISHING_SECONDS
from conicvar._programs.algorithms.conic.footprints import shape_of
from conicvar._programs.algorithms.conic.formulations import (
    Formulation,
    dual_form,
    farkas_form,
    primal_form,
)
from conicvar._programs.algorithms.verification import Iterate, Submissions
from conicvar._programs.certificates.duality import DualPoint
from conicvar._programs.certificates.repair import Candidate
from conicvar._programs.criteria.base import Criterion
from conicvar._programs.criteria.level import Level
from conicvar._programs.reduced.space import Space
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
    #: Whitening by the criterion's metric lets SCS converge, and makes the MSE's objective sparse.
    coordinates: Literal["plain", "whitened"]

    def applies(self, criterion: Criterion, *, is_requested: bool) -> bool:
        if self.solver not in backend.installed() or not criterion.offers(Criterion.objective):
            return False
        if self.solver == "sdpa":
            return is_requested or _suits_sdpa(criterion)
        return self.coordinates == "plain" or self._can_whiten(criterion)

    def _can_whiten(self, criterion: Criterion) -> bool:
        problem = criterion.problem
        if not criterion.whitens:
            return False
        if problem.restrictions.spanning is None:  # Then whitening is a congruence.
            return True
        is_small = problem.symmetry.packing.length <= DENSE_WHITENING_LIMIT
        return is_small and self.solver == "clarabel"

    def shape(self, criterion: Criterion) -> Shape:
        return shape_of(criterion, dual=False, whiten=self.coordinates != "plain")

    def compiler(self, criterion: Criterion) -> Compiler:
        return partial(primal_form, criterion)

    def space(self, criterion: Criterion) -> Space:
        if self.coordinates == "plain":
            return Space(criterion.problem)
        return Space(criterion.problem, criterion.metric())

    def tuning(self, criterion: Criterion, cost: Cost) -> dict[str, Any]:
        if self.solver != "scs":
            return {}
        if self.coordinates != "plain":
            return {"scale": 1.0}
        return SCS_FIXED_STEP if criterion.is_linear and cost.seconds >= LONG_SCS_SECONDS else {}


class DualProgram(ConicProgram):
    """Maximise the target over the covariances below Ψ, which has far fewer variables."""

    solver = "sdpa"

    def applies(self, criterion: Criterion, *, is_requested: bool) -> bool:
        return self.solver in backend.installed() and _has_dual_form(criterion)

    def shape(self, criterion: Criterion) -> Shape:
        return shape_of(criterion, dual=True, whiten=False)

    def compiler(self, criterion: Criterion) -> Compiler:
        return dual_form

    def affords_primal_solves(self, cost: Cost) -> bool:
        return cost.seconds <= POLISHING_SECONDS / 2


def _has_dual_form(criterion: Criterion) -> bool:
    constraints = criterion.problem.restrictions
    is_plain = constraints.spanning is None and not constraints.nonlinear
    return criterion.is_trace and criterion.problem.any_mean and is_plain


def _suits_sdpa(criterion: Criterion) -> bool:
    """SDPA takes second-order cones badly, and the dual form better than the primal."""
    is_semidefinite = criterion.is_linear and not criterion.problem.restrictions.nonlinear
    return is_semidefinite and not _has_dual_form(criterion)


@dataclass(frozen=True)
class _Solves:
    """The main solve of one program, and any that follow it."""

    program: ConicProgram
    criterion: Criterion
    cost: Cost
    search: Submissions

    def run(self, compiled: Formulation | None) -> str:
        space = self.program.space(self.criterion)
        status, iterate = self._solved(space, compiled or self.program.compiler(self.criterion))
        if iterate is not None:
            self._submit(space, iterate)
        if self.search.may_be_infeasible and status != "out of time" and self._may_solve_again:
            self._try_to_refute()
        # A gap that cannot close is no reason to try another solver.
        has_an_answer = np.isfinite(self.search.value)
        if has_an_answer and status == "optimal" and not self.search.is_tight:
            self.search.finish()
        return status

    def _submit(self, space: Space, iterate: Iterate) -> None:
        assert iterate.evidence is not None
        evidence = replace(iterate.evidence, interior_points=self._interior_points(space))
        self.search.submit(space, replace(iterate, evidence=evidence))
        best = self.search.value
        cost_of_repair = best - self.criterion.value(iterate.candidate.matrix)
        is_costly = np.isinf(best) or cost_of_repair > GAP_TARGET / 2 * abs(best)
        if is_costly and self.criterion.problem.restrictions and self._may_solve_again:
            self._repair_from_inside(space, iterate.candidate)

    def _try_to_refute(self) -> None:
        """Look for a proof that no estimator meets the side constraints."""
        plain = Space(self.criterion.problem)
        _, found = self._solved(plain, farkas_form)
        if found is not None and found.evidence is not None:
            self.search.submit_refutation(plain, found.evidence.point)

    @property
    def _may_solve_again(self) -> bool:
        budget = self.search.budget
        is_open = self.search.gap > budget.target and budget.remaining != 0
        return is_open and self.program.affords_primal_solves(self.cost)

    def _repair_from_inside(self, space: Space, raw: Candidate) -> None:
        """Under side constraints, a direction of repair is any A that is strictly feasible."""
        level = Level(replace(space.problem, prior=[]))
        identity = space.symmetry.identity()
        _, found = self._solved(space, partial(primal_form, level, weights=identity, strict=True))
        if found is not None:
            self.search.submit(space, Iterate(raw), direction=found.candidate)

    def _interior_points(self, space: Space) -> Iterator[DualPoint]:
        """With W = 0 every dual point is optimal, and the solver returns a central one."""
        if self.search.is_tight and self._may_solve_again:
            nothing = space.problem.weights.times(0)
            _, found = self._solved(space, partial(primal_form, self.criterion, weights=nothing))
            if found is not None and found.evidence is not None:
                yield found.evidence.point

    def _solved(self, space: Space, program: Compiler | Formulation) -> tuple[str, Iterate | None]:
        """Compile and solve; if that would be long, in a child process that can be stopped."""
        predicted = self.cost.seconds
        self.search.spend(predicted)
        budget = self.search.budget
        seconds = budget.remaining
        if seconds is not None:
            seconds = max(seconds, LEAST_SECONDS)
        solver = self.program.solver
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
