"""From an algorithm's raw output to a verified answer and a verified lower bound.

Nothing that an algorithm returns is believed. Its matrix is repaired until NumPy finds it
conservative, and its multipliers are moved until they are dual feasible. An algorithm is given only
`Submissions`, which takes points, so it has no way to state a value or a bound of its own.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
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
from conicvar._support.linalg import symmetrize
from conicvar._symmetry.symmetry import Blocks

#: While the gap is over this many times its target, one lower bound is enough to show progress.
FAR_FROM_TARGET = 30.0


@dataclass(frozen=True)
class Iterate:
    """An algorithm's output, in the units of the problem and not yet verified."""

    candidate: Candidate
    evidence: Evidence | None = None
    #: A guess at the multiplier of each side constraint that is not linear.
    multipliers: Sequence[Blocks] = ()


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
        problem, a, evidence = space.problem, iterate.candidate.matrix, iterate.evidence
        magnification = np.sqrt(a.size) * (a.frobenius() + problem.weights.frobenius())
        if not np.isfinite(magnification):
            return
        if space.pinned is not None:
            nearest = space.pinned.nearest(a.map(symmetrize))
            yield self.criterion.bound_without_slack(space.pinned, nearest)
        if evidence is None:
            return
        point = replace(evidence.point, omega=evidence.point.omega.map(symmetrize), missed=0.0)
        if np.isfinite(
            sum(x.frobenius() for x in (point.sigma, point.omega, *iterate.multipliers))
        ):
            guesses = zip(problem.restrictions.nonlinear, iterate.multipliers, strict=False)
            valid = [constraint.valid_multiplier(problem, guess) for constraint, guess in guesses]
            multiplier = reduce(Blocks.plus, valid) if valid else None
            checked = replace(
                evidence, point=point, multiplier=multiplier, magnification=magnification
            )
            yield from self.criterion.bounds(space, checked)


class Submissions:
    """All that an algorithm sees of a search. It hands over points, and reads how things stand."""

    def __init__(self, verifier: Verifier, search: SearchState, solver: str) -> None:
        self._verifier, self._search, self._solver = verifier, search, solver
        self.budget, self.is_tight = search.budget, verifier.is_tight
        self.spend, self.finish = search.spend, search.finish

    @property
    def value(self) -> float:
        """Of the best verified answer; infinite if there is none."""
        return self._search.best.value

    @property
    def gap(self) -> float:
        return self._search.gap

    @property
    def may_be_infeasible(self) -> bool:
        return self._search.best.answer is None and not self._verifier.is_known_feasible()

    def submit(self, space: Space, iterate: Iterate, direction: Candidate | None = None) -> None:
        """A solver's last word, for which every repair and every bound is tried."""
        verifier, raw = self._verifier, iterate.candidate
        verifier.offer(self._search, verifier.repaired(space, raw, direction), raw, self._solver)
        self._search.best.offer_bounds(verifier.bounds(space, iterate))

    def submit_step(self, space: Space, iterate: Iterate) -> None:
        """One step of an iteration, where the first repair that works will do."""
        verifier, best, raw = self._verifier, self._search.best, iterate.candidate
        verifier.offer(self._search, islice(verifier.repaired(space, raw), 1), raw, self._solver)
        bounds = verifier.bounds(space, iterate)
        best.offer_bounds(islice(bounds, 1))
        is_far = FAR_FROM_TARGET * self.budget.enough < best.gap < 1
        # The bounds of a linear criterion differ widely, so there all of them are worked out.
        if best.gap > self.budget.target and (verifier.criterion.is_linear or not is_far):
            best.offer_bounds(bounds)
        if iterate.evidence is not None:
            self.submit_refutation(space, iterate.evidence.point)

    def submit_refutation(self, space: Space, point: DualPoint) -> None:
        """Raises if the point proves that no estimator meets the side constraints."""
        if self.may_be_infeasible and proves_infeasible(space, point):
            raise InfeasibleError
