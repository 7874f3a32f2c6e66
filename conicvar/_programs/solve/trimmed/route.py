"""Finds the weights by cutting planes (Kelley, 1960).

The worst shocks are added round by round to a small conic program, whose only cone is the floor on
the degrees of freedom.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from conicvar._numerics.solvers.direct import minimise
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.algorithms.state import Answer, SearchState
from conicvar._programs.certificates.bounds import Bound, relative_gap
from conicvar._programs.solve.route import Attempt, Route
from conicvar._programs.solve.search import Search
from conicvar._programs.solve.trimmed.coverage import Coverage
from conicvar._programs.solve.trimmed.verifier import Multipliers, WeightsVerifier
from conicvar._support.inputs import Array

ROUNDS = 40


def trim(coverage: Coverage) -> tuple[Array, float]:
    """Each cluster's weight, and the relative gap to the verified lower bound."""
    route = TrimmedRoute(coverage)
    search = Search(route, Budget()).run()
    assert search.answer is not None
    gap = relative_gap(search.answer.value, search.best.bound.value, 1.0)
    return search.answer.point[route.verifier.classes.codes], gap


class TrimmedRoute(Route):
    def __init__(self, coverage: Coverage) -> None:
        self.verifier = WeightsVerifier(coverage, self)
        self._ones = np.ones(len(self.verifier.levels))

    @property
    def scale(self) -> float:
        return 1.0

    def floor(self) -> Bound:
        return Bound(1.0)

    def known(self) -> Iterator[Answer]:
        yield self.verifier.known(self._ones, "CR3")

    def attempts(self, budget: Budget) -> Sequence[Attempt]:
        return [Attempt("clarabel", 0.0, self._rounds)]

    def _rounds(self, search: SearchState, allowance: float) -> str:
        weights = self._ones
        for _ in range(ROUNDS):
            self.verifier.submit(search, weights, "clarabel")
            if search.gap <= search.budget.target or not self.verifier.add_cuts(weights):
                break
            found = self._relaxation()
            if found is None:
                return "failed"
            weights, multipliers = found
            self.verifier.submit_dual(search, multipliers)
        return "inaccurate"

    def _relaxation(self) -> tuple[Array, Multipliers] | None:
        """The best weights in the unit box, under the cuts so far."""
        verifier = self.verifier
        eye = np.eye(len(self._ones))
        rows = np.vstack([verifier.cuts, eye, -eye])
        limits = np.concatenate([verifier.limits, 0 * self._ones, -self._ones])
        found = minimise(verifier.levels, rows, limits, verifier.floor)
        if found is None:
            return None
        weights, of_rows, of_floor = found
        return np.clip(weights, 0, 1), Multipliers(of_rows[: len(verifier.cuts)], of_floor)
