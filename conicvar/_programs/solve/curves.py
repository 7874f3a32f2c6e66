"""The route for a cone with a curve in it: solve on a few points, add the worst, and repeat.

Each solve is on a smaller cone than the true one, so its lower bound holds. Its matrix falls short
between the points, and is repaired against the whole curve. This is the exchange method of
semi-infinite programming (Hettich and Kortanek, 1993).
"""

from collections.abc import Sequence
from dataclasses import replace

from conicvar._design.cones.pieces import Piece, Rays
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.algorithms.state import SearchState
from conicvar._programs.algorithms.verification import Proposal
from conicvar._programs.certificates.repair import Candidate
from conicvar._programs.criteria.base import Criterion
from conicvar._programs.reduced.space import Space
from conicvar._programs.solve.general import GeneralRoute
from conicvar._programs.solve.route import Attempt
from conicvar._programs.solve.search import INTERRUPTED, Search, inner_budget
from conicvar._support import progress

MAX_ROUNDS = 25
#: The search ends after this many rounds in a row that do not halve the gap.
PATIENCE = 4


def route_for(criterion: Criterion) -> GeneralRoute:
    """An unbiased estimator has no slack to lose between the points, so it needs no rounds."""
    problem = criterion.problem
    is_finite = all(piece.is_finite for piece in problem.pieces)
    if is_finite or problem.restrictions.pinning:
        return GeneralRoute(criterion)
    return CurveRoute(criterion)


class CurveRoute(GeneralRoute):
    def attempts(self, budget: Budget) -> Sequence[Attempt]:
        self.refuse_if_plainly_infeasible()
        return [Attempt("the search along the curve", 0.0, self._rounds)]

    def _rounds(self, search: SearchState, allowance: float) -> str:
        problem, best, verifier = self.problem, search.best, self.verifier
        pieces = [p.coarse() for p in problem.pieces]
        space = Space(verifier.criterion.problem)
        gaps = [best.gap] * PATIENCE
        for number in range(1, MAX_ROUNDS + 1):
            inner = Search(self._on_points(pieces), inner_budget(search.budget, best.gap)).run()
            best.offer_bounds([inner.best.bound])
            if (found := inner.answer) is None:
                break
            proofs = [*found.point.proofs, *[None] * len(pieces)][: len(pieces)]
            raw = Candidate(found.point.matrix, proofs)
            verifier.submit(search, Proposal(space, raw), found.solver or "rounds", tries=3)
            progress.report(f"along the curve, round {number}, gap {best.gap:.1e}")
            if INTERRUPTED in inner.notes:
                raise KeyboardInterrupt
            gaps.append(best.gap)
            has_stalled = best.answer is not None and best.gap > gaps[-1 - PATIENCE] / 2
            if best.gap <= search.budget.enough or has_stalled or search.budget.remaining == 0:
                break
            pieces = [piece.refined(raw.matrix.plus(problem.weights, -1)) for piece in pieces]
        return "inaccurate"

    def _on_points(self, pieces: list[Piece]) -> GeneralRoute:
        """The prior's covariances join the points, since a prior must lie in the cone."""
        sampled = [piece.sampled() for piece in pieces]
        if own := [c.sigma for c in self.problem.prior if c.sigma.frobenius()]:
            sampled.append(Rays(own))
        return GeneralRoute(type(self.criterion)(replace(self.problem, pieces=sampled)))
