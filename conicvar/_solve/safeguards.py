"""The least MSE among the estimators that are no worse than ET under each of some other priors.

With multipliers λ, the Lagrangian is the MSE under a mixture, less Σ λⱼ · (ET's MSE under j). So
an ordinary solve for that mixture gives both a lower bound and one more conservative matrix. A
small program then finds the best average of the matrices so far, and the next λ.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from conicvar._certificates.bounds import Bound
from conicvar._certificates.repair import Candidate
from conicvar._model.priors import Prior, components_of
from conicvar._reduced.admission import admissible
from conicvar._reduced.criteria import MeanSquaredError
from conicvar._reduced.reduction import reduce_problem
from conicvar._solve.budget import Budget
from conicvar._solve.closed_forms import closed_form
from conicvar._solve.reporting import report_closed_form, report_search
from conicvar._solve.search import INTERRUPTED, Search
from conicvar._solve.solution import GAP_TOLERANCE, Solution
from conicvar._solve.task import Task
from conicvar._solvers import backend
from conicvar._support import progress
from conicvar._support.errors import ConicVarError, SolverError
from conicvar._support.inputs import Array
from conicvar._support.linalg import root_factor
from conicvar._symmetry.symmetry import Blocks

MAX_ROUNDS = 40
#: The search ends after this many rounds in a row that do not narrow the gap.
PATIENCE = 5
#: The average aims this far inside each safeguard, so that it meets them in spite of rounding.
CLEARANCE = 1e-7
#: The largest multiplier, with each MSE measured relative to ET's.
PRICE_CAP = 1e4


def solve_safeguarded(task: Task, safeguard: Any, budget: Budget, unreduced: bool) -> Solution:
    guards = [safeguard] if isinstance(safeguard, Prior) else safeguard
    if not isinstance(guards, Sequence) or not all(isinstance(g, Prior) for g in guards):
        raise ConicVarError("safeguard must be a list of priors from conicvar.priors")
    if task.criterion.name != "mse":
        raise ConicVarError("safeguards bound the MSE, so they need the criterion 'mse'")
    risks = _Risks(task, guards, unreduced)
    known = closed_form(task.criterion, task.contained)
    if not isinstance(known, str) and known.matrix is None and not unreduced:
        return replace(report_closed_form(task, known), safeguards=(1.0,) * len(guards))
    task = replace(task, criterion=risks.criteria[0])
    search = _search(risks, budget)
    solution = report_search(task, search, "the safeguards rule out a closed form")
    assert isinstance(solution.matrix, Blocks)
    return replace(solution, safeguards=tuple(risks.relative(solution.matrix)[1:].tolist()))


class _Risks:
    """The MSE under the prior and then under each safeguard, in a symmetry that all share."""

    def __init__(self, task: Task, guards: Sequence[Prior], unreduced: bool) -> None:
        design, self._task = task.problem.design, task
        groups = [task.components, *(components_of(guard, design.means) for guard in guards)]
        everything = [component for group in groups for component in group]
        whole = reduce_problem(design, everything, task.problem.restrictions, unreduced=unreduced)
        moments, self.criteria = iter(whole.prior), list[MeanSquaredError]()
        for k, group in enumerate(groups):
            try:
                problem = admissible(replace(whole, prior=[next(moments) for _ in group]), group)
            except ConicVarError as error:
                raise ConicVarError(f"safeguard[{k - 1}]: {error}") from None
            self.criteria.append(MeanSquaredError(problem))
        self.problem = self.criteria[0].problem
        self.of_et = np.array([c.value(self.problem.et) for c in self.criteria])
        self.units = np.maximum(self.of_et, [1e-12 * c.scale() or 1.0 for c in self.criteria])

    def relative(self, a: Blocks) -> Array:
        return np.asarray([criterion.value(a) for criterion in self.criteria] / self.units)

    def lagrangian(self, prices: Array, budget: Budget, gap: float = 0.0) -> tuple[Search, float]:
        """Solve for the least Σ prices · relative MSE. Also returns a verified bound on it.

        While the whole search still has a wide `gap`, a rough answer is enough.
        """
        shares = prices / self.units
        prior = [
            replace(moments, probability=moments.probability * share / shares.sum())
            for criterion, share in zip(self.criteria, shares, strict=True)
            for moments in criterion.problem.prior
            if share > 0
        ]
        mixed = replace(self._task, criterion=MeanSquaredError(replace(self.problem, prior=prior)))
        tolerance = max((budget.tolerance or GAP_TOLERANCE) / 4, min(gap / 20, 1e-3)) / prices.sum()
        search = mixed.search(replace(budget, tolerance=max(tolerance, 1e-8)))
        return search, search.best.bound.value * shares.sum()


class _Hull:
    """Averages of conservative matrices. On them each MSE is a quadratic form in the weights."""

    def __init__(self, risks: _Risks) -> None:
        self._risks, self._members = risks, list[Candidate]()
        self._forms = np.zeros((len(risks.criteria), 0, 0))

    def add(self, new: Candidate) -> None:
        self._members.append(new)
        self._forms = np.pad(self._forms, [(0, 0), (0, 1), (0, 1)])
        self._forms[:, -1, -1] = own = self._risks.relative(new.matrix)
        for k, old in enumerate(self._members[:-1]):
            middle = self._risks.relative(new.matrix.plus(old.matrix).times(0.5))
            cross = 2 * middle - (own + self._forms[:, k, k]) / 2
            self._forms[:, k, -1] = self._forms[:, -1, k] = cross

    def best(self) -> tuple[Candidate, Array] | None:
        """The best average, and the multipliers. Safeguards may be broken, at `PRICE_CAP`."""
        import cvxpy as cp

        weights, excess = cp.Variable(len(self._members), nonneg=True), cp.Variable(nonneg=True)
        own, *others = (cp.sum_squares(root_factor(form).T @ weights) for form in self._forms)
        limits = self._risks.of_et[1:] / self._risks.units[1:] - CLEARANCE
        guards = [mse <= limit + excess for mse, limit in zip(others, limits, strict=True)]
        program = cp.Problem(cp.Minimize(own + PRICE_CAP * excess), [*guards, sum(weights) == 1])
        if backend.run(program, "clarabel", accuracy=1e-10, predicted=0.0) not in backend.SOLVED:
            return None
        shares, first = np.maximum(weights.value, 0), self._members[0]
        average = first.direction(first.matrix.times(0))
        for member, share in zip(self._members, shares / shares.sum(), strict=True):
            average = average.plus(member, share)
        prices = np.array([1.0, *(float(np.squeeze(guard.dual_value)) for guard in guards)])
        return average, prices * (prices > 1e-7)


def _search(risks: _Risks, budget: Budget) -> Search:
    problem, hull, limits = risks.problem, _Hull(risks), risks.of_et / risks.units
    outer = Search(risks.criteria[0], budget, problem.et_feasible)
    best, prices, gaps = outer.best, np.eye(len(limits))[0], [np.inf]
    for number in range(1, MAX_ROUNDS + 1):
        inner, least = risks.lagrangian(prices, budget, best.gap)
        bound = Bound(float((least - prices[1:] @ limits[1:]) * risks.units[0]))
        best.offer_bounds([bound])
        if (found := inner.best.candidate) is None:
            break
        if number == 1 and problem.et_feasible:
            hull.add(found.direction(problem.et, problem.et.plus(problem.weights, -1)))
        hull.add(found)
        if (answer := hull.best()) is None:
            break
        average, prices = answer
        for candidate in (found, average):
            values = risks.relative(candidate.matrix)
            if np.all(values[1:] <= limits[1:]) and values[0] * risks.units[0] < best.value:
                best.candidate, best.value = candidate, float(values[0] * risks.units[0])
                best.solver, best.repair = inner.best.solver, inner.best.repair
        gaps.append(best.gap)
        progress.report(f"safeguards, round {number}, gap {best.gap:.1e}")
        outer.notes = [INTERRUPTED] * (INTERRUPTED in inner.notes)
        stalled = number > 2 * PATIENCE and gaps[-1] >= 0.99 * gaps[-PATIENCE]
        finished = best.gap <= (budget.tolerance or GAP_TOLERANCE)
        if finished or stalled or outer.notes or budget.remaining == 0:
            break
    if best.candidate is None and not problem.et_feasible:
        prices[0] = 0
        if prices.any() and risks.lagrangian(prices, budget)[1] > prices @ limits * (1 + 1e-9):
            raise ConicVarError(
                "the safeguards are infeasible: under the side constraints, which ET breaks, no "
                "conservative estimator matches ET under every one of them"
            )
        raise SolverError("it is undecided whether any estimator meets the safeguards")
    return outer
