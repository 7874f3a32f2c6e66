"""The verifier for a problem in blocks, and the little that an algorithm sees of it.

Nothing that an algorithm returns is believed. Its matrix is repaired until NumPy finds it
conservative, and its multipliers are moved until they are dual feasible. An algorithm is given only
`Submissions`, which takes points, so it has no way to state a value or a bound of its own.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice

import numpy as np

from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import symmetrize
from conicvar._programs.algorithms.state import SearchState
from conicvar._programs.algorithms.verifier import Verifier
from conicvar._programs.certificates.bounds import Bound, Evidence
from conicvar._programs.certificates.duality import DualPoint
from conicvar._programs.certificates.infeasibility import proves_infeasible
from conicvar._programs.certificates.repair import Candidate, repairs
from conicvar._programs.criteria.base import Criterion
from conicvar._programs.reduced.space import Space
from conicvar._support.errors import InfeasibleError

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
class Proposal:
    """A raw matrix in its space, and any direction in which to repair it."""

    space: Space
    candidate: Candidate
    direction: Candidate | None = None


@dataclass
class BlockVerifier(Verifier[Proposal, tuple[Space, Iterate]]):
    criterion: Criterion
    route: object
    #: Whether some estimator is known to meet the side constraints.
    is_known_feasible: Callable[[], bool]
    #: Whether A meets any constraints that the problem itself does not state.
    meets_added: Callable[[Blocks], bool] | None = None
    #: Whether the bounds take every constraint into account, so that the gap should close.
    is_tight: bool = True

    def repaired(self, raw: Proposal) -> Iterator[Candidate]:
        if np.isfinite(raw.candidate.matrix.frobenius()):
            yield from repairs(self.criterion, raw.space, raw.candidate, raw.direction)

    def value(self, point: Candidate) -> float:
        return self.criterion.value(point.matrix)

    def admits(self, point: Candidate) -> bool:
        return self.meets_added is None or self.meets_added(point.matrix)

    def size_of_repair(self, raw: Proposal, point: Candidate) -> float:
        return point.matrix.plus(raw.candidate.matrix, -1).norm()

    def bounds(self, raw: tuple[Space, Iterate]) -> Iterator[Bound]:
        space, iterate = raw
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

    def __init__(self, verifier: BlockVerifier, search: SearchState, solver: str) -> None:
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
        proposal = Proposal(space, iterate.candidate, direction)
        self._verifier.submit(self._search, proposal, self._solver)
        self._verifier.submit_dual(self._search, (space, iterate))

    def submit_step(self, space: Space, iterate: Iterate) -> None:
        """One step of an iteration, where the first repair that works will do."""
        verifier, best = self._verifier, self._search.best
        verifier.submit(self._search, Proposal(space, iterate.candidate), self._solver, tries=1)
        bounds = verifier.bounds((space, iterate))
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
