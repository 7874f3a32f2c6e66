"""The best unbiased estimator, by conjugate gradients on the set of such estimators.

With AX = 0 and a point prior this is Rao's MINQUE (1971). Every unbiased estimator has the same
level and the same correction, so for those criteria the one of least variance is chosen.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import ROUNDING, conjugate_gradients, symmetrize
from conicvar._programs.algorithms.base import Algorithm, Cost, Run
from conicvar._programs.algorithms.verification import Iterate, Submissions
from conicvar._programs.certificates.repair import Candidate
from conicvar._programs.criteria.base import Criterion
from conicvar._programs.reduced.reduction import Reduced
from conicvar._programs.reduced.restrictions.registry import Restrictions
from conicvar._programs.reduced.space import Space
from conicvar._programs.reduced.squares import squares
from conicvar._support.inputs import Array

#: The iteration starts afresh up to this often, with this many steps each time.
RESTARTS, STEPS = 20, 500
#: About how many copies of A it holds.
ARRAYS = 20


class LeastSquares(Algorithm):
    solver = "least squares"

    def applies(self, criterion: Criterion, *, is_requested: bool) -> bool:
        is_pinned = criterion.problem.restrictions.pinning is not None
        return is_pinned and criterion.offers(Criterion.bound_without_slack)

    def refusal(self, criterion: Criterion) -> str:
        return "least squares takes the paper's criteria with unbiased=True"

    def cost(self, criterion: Criterion) -> Cost:
        return Cost(0.0, 8 * ARRAYS * criterion.problem.symmetry.packing.length / 1e9)

    def run(self, criterion: Criterion, cost: Cost) -> Run[Submissions]:
        def run(search: Submissions, allowance: float) -> str:
            space = Space(criterion.problem)
            candidate = Candidate(
                _least_variance(space, search), [None] * len(space.problem.pieces)
            )
            search.submit_step(space, Iterate(candidate))
            if search.gap <= search.budget.enough:
                search.finish()
            return "optimal"

        return run


def _least_variance(space: Space, search: Submissions) -> Blocks:
    unbiased, half_gradient = space.pinned, _variance_form(space.problem)
    assert unbiased is not None
    a = unbiased.origin
    size = float(np.linalg.norm(half_gradient(unbiased.origin)))

    def product(change: Array) -> Array:
        return unbiased.along(half_gradient(change))

    for _ in range(RESTARTS):
        residual = product(a)
        slope = float(np.linalg.norm(residual))
        if slope <= ROUNDING * size or search.budget.remaining == 0:
            break
        change = conjugate_gradients(product, -residual, ROUNDING * size / slope / 2, limit=STEPS)
        a = unbiased.origin + unbiased.along(a + change[0])
    return space.symmetry.unpack(a)


def _variance_form(problem: Reduced) -> Callable[[Array], Array]:
    """The map Q with a'Qa = Var(Y'AY), averaged over the prior; without a prior, I."""
    if not problem.prior:
        return np.copy
    if any(component.noise is not None for component in problem.prior):
        # The rows of the MSE add the square of the level, which is the same for all.
        rows = squares(Space(replace(problem, restrictions=Restrictions())))[0]
        return lambda vector: np.asarray(rows.T @ (rows @ vector))

    def of_block(a: Array, covariance: Array, mean_square: Array) -> Array:
        return symmetrize(covariance @ a @ (2 * covariance + 4 * mean_square))

    def form(vector: Array) -> Array:
        a = problem.symmetry.unpack(vector)
        images = [a.map(of_block, c.covariance, c.mean_square) for c in problem.prior]
        return problem.average(images).vector()

    return form
