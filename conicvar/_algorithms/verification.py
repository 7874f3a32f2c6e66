"""From an algorithm's raw output to a verified answer and a verified lower bound.

Nothing that an algorithm returns is believed. Its matrix is repaired until NumPy finds it
conservative, and its multipliers are moved until they are dual feasible.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from conicvar._algorithms.state import Answer, SearchState
from conicvar._certificates.bounds import Bound, Evidence
from conicvar._certificates.duality import DualPoint
from conicvar._certificates.infeasibility import proves_infeasible
from conicvar._certificates.repair import Candidate, repairs
from conicvar._criteria.base import Criterion
from conicvar._reduced.space import Space
from conicvar._support.errors import InfeasibleError
from conicvar._symmetry.symmetry import Blocks

#: While the gap is over this many times its target, one lower bound is enough to show progress.
FAR_FROM_TARGET = 30.0


@dataclass(frozen=True)
class Iterate:
    """An algorithm's output, in the units of the problem and not yet verified."""

    candidate: Candidate
    evidence: Evidence


@dataclass(frozen=True)
class Verifier:
    criterion: Criterion
    #: The route on whose behalf it offers answers.
    route: object
    #: Whether some estimator is known to meet the side constraints.
    is_known_feasible: Callable[[], bool]
    #: Whether A meets any constraints that the problem itself does not state.
    admits: Callable[[Blocks], bool] = lambda a: True
    #: Whether the bounds take every constraint into account, so that the gap should close.
    is_tight: bool = True

    def verify(self, search: SearchState, space: Space, iterate: Iterate, solver: str) -> None:
        """For one step of an iteration, where the first repair that works will do."""
        raw = iterate.candidate
        self.offer(search, islice(self.repaired(space, raw), 1), raw, solver)
        bounds = self.bounds(space, iterate)
        search.best.offer_bounds(islice(bounds, 1))
        is_far = FAR_FROM_TARGET * search.budget.enough < search.best.gap < 1
        # The bounds of a linear criterion differ widely, so there all of them are worked out.
        if search.best.gap > search.budget.target and (self.criterion.is_linear or not is_far):
            search.best.offer_bounds(bounds)
        self.refuse_if_proved(search, space, iterate.evidence.point)

    def repaired(
        self, space: Space, raw: Candidate, direction: Candidate | None = None
    ) -> Iterator[Answer]:
        if np.isfinite(raw.matrix.frobenius()):
            for found in repairs(self.criterion, space, raw, direction):
                yield Answer(self.criterion.value(found.matrix), found, self.route)

    def offer(
        self, search: SearchState, answers: Iterable[Answer], raw: Candidate, solver: str
    ) -> None:
        for answer in answers:
            if answer.value < search.best.value and self.admits(answer.point.matrix):
                repair = answer.point.matrix.plus(raw.matrix, -1).norm()
                search.best.offer(replace(answer, solver=solver, repair=repair))

    def bounds(self, space: Space, iterate: Iterate) -> Iterator[Bound]:
        point, matrices = iterate.evidence.point, (iterate.candidate.matrix, space.problem.weights)
        magnification = np.sqrt(space.symmetry.n) * sum(x.frobenius() for x in matrices)
        if np.isfinite(point.sigma.frobenius() + point.omega.frobenius() + magnification):
            evidence = replace(iterate.evidence, magnification=magnification)
            yield from self.criterion.bounds(space, evidence)

    def may_be_infeasible(self, search: SearchState) -> bool:
        return search.best.answer is None and not self.is_known_feasible()

    def refuse_if_proved(self, search: SearchState, space: Space, point: DualPoint) -> None:
        if self.may_be_infeasible(search) and proves_infeasible(space, point):
            raise InfeasibleError
