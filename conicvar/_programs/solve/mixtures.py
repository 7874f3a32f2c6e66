"""The route for an objective over several priors: ordinary solves for mixtures of them.

Each solve gives a lower bound and one more conservative matrix. A small program then finds the best
average of the matrices so far, and its multipliers are the next mixture. This is column generation,
after Dantzig and Wolfe (1960).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from conicvar._numerics.linalg import root_factor
from conicvar._numerics.solvers import backend
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.algorithms.state import Answer, SearchState
from conicvar._programs.certificates.bounds import Bound
from conicvar._programs.certificates.repair import Candidate
from conicvar._programs.criteria.base import Criterion
from conicvar._programs.criteria.mixtures import ScenarioObjective
from conicvar._programs.criteria.mse import MeanSquaredError
from conicvar._programs.solve.curves import route_for
from conicvar._programs.solve.general import GeneralRoute
from conicvar._programs.solve.route import Attempt
from conicvar._programs.solve.search import INTERRUPTED, Search, inner_budget
from conicvar._support import progress
from conicvar._support.inputs import Array

MAX_ROUNDS = 60
#: The search ends after this many rounds in a row that do not narrow the gap.
PATIENCE = 5
#: A smaller multiplier is the solver's rounding.
LEAST_MULTIPLIER = 1e-7


class MixtureRoute(GeneralRoute):
    def __init__(self, criterion: Criterion, objective: ScenarioObjective) -> None:
        super().__init__(criterion)
        self.objective, self.multipliers = objective, np.ones(1)
        self.is_tight = True

    def known(self) -> Iterator[Answer]:
        for answer in super().known():
            value = self.objective.value(answer.point.matrix)
            if np.isfinite(value):
                yield replace(answer, value=value)

    def attempts(self, budget: Budget) -> Sequence[Attempt]:
        return [Attempt("the search over mixtures", 0.0, self._rounds)]

    def in_words(self, value: float, bound: float) -> list[str]:
        return self.objective.in_words(value, bound)

    def solve_mixture(
        self, multipliers: Array, budget: Budget, gap: float = 0.0
    ) -> tuple[Search, float]:
        """Solve for the least Σ multipliers · ratios. Also returns a verified bound on it."""
        weighted = zip(self.objective.scenarios, multipliers, strict=False)
        shares = [
            (s.mse.problem.prior, multiplier / s.unit)
            for s, multiplier in weighted
            if multiplier > 0
        ]
        total = sum(share for _, share in shares)
        prior = [
            replace(moments, probability=moments.probability * share / total)
            for components, share in shares
            for moments in components
        ]
        route = route_for(MeanSquaredError(replace(self.problem, prior=prior)))
        search = Search(route, inner_budget(budget, gap, multipliers.sum())).run()
        return search, search.best.bound.value * total

    def _rounds(self, search: SearchState, allowance: float) -> str:
        problem = self.problem
        best = search.best
        hull = _Hull(self.objective)
        gaps = [np.inf]
        for number in range(1, MAX_ROUNDS + 1):
            inner, least = self.solve_mixture(self.multipliers, search.budget, best.gap)
            best.offer_bounds([Bound(self.objective.bound(self.multipliers, least))])
            if (found := inner.best.answer) is None:
                break
            if number == 1 and problem.et_feasible:
                hull.add(found.point.direction(problem.et, problem.et.plus(problem.weights, -1)))
            hull.add(found.point)
            best.offer(replace(found, value=self.objective.value(found.point.matrix), route=self))
            if (answer := hull.best()) is None:
                break
            average, self.multipliers = answer
            best.offer(
                replace(
                    found, value=self.objective.value(average.matrix), point=average, route=self
                )
            )
            gaps.append(best.gap)
            progress.report(f"mixtures, round {number}, gap {best.gap:.1e}")
            if INTERRUPTED in inner.notes:
                raise KeyboardInterrupt
            stalled = number > 2 * PATIENCE and gaps[-1] >= 0.99 * gaps[-PATIENCE]
            if best.gap <= search.budget.enough or stalled or search.budget.remaining == 0:
                break
        return "inaccurate"


class _Hull:
    """Averages of conservative matrices. On them each MSE is a quadratic form in the weights."""

    def __init__(self, objective: ScenarioObjective) -> None:
        self._objective = objective
        self._members = list[Candidate]()
        self._forms = list[Array]()

    def add(self, new: Candidate) -> None:
        self._members.append(new)

    def best(self) -> tuple[Candidate, Array] | None:
        """The best average, and the multipliers of the scenarios."""
        import cvxpy as cp

        weights = cp.Variable(len(self._members), nonneg=True)
        master = self._objective.master(
            [cp.sum_squares(root_factor(f).T @ weights) for f in self._updated()]
        )
        program = cp.Problem(
            cp.Minimize(master.objective), [*master.constraints, sum(weights) == 1]
        )
        if backend.run(program, "clarabel", accuracy=backend.TIGHT_ACCURACY) not in backend.SOLVED:
            return None
        shares, first = np.maximum(weights.value, 0), self._members[0]
        average = first.direction(first.matrix.times(0))
        for member, share in zip(self._members, shares / shares.sum(), strict=True):
            average = average.plus(member, share)
        multipliers = master.multipliers()
        return average, multipliers * (multipliers > LEAST_MULTIPLIER)

    def _updated(self) -> list[Array]:
        """The forms, extended to any new members and scenarios. Midpoints give the cross terms."""
        matrices = [member.matrix for member in self._members]
        scenarios = self._objective.scenarios
        self._forms += [np.zeros((0, 0)) for _ in scenarios[len(self._forms) :]]
        for k, scenario in enumerate(scenarios):
            known = len(self._forms[k])
            self._forms[k] = form = np.pad(self._forms[k], (0, len(matrices) - known))
            for i in range(known, len(matrices)):
                form[i, i] = scenario.ratio(matrices[i])
                for j in range(i):
                    middle = scenario.ratio(matrices[i].plus(matrices[j]).times(0.5))
                    form[i, j] = form[j, i] = 2 * middle - (form[i, i] + form[j, j]) / 2
        return self._forms
