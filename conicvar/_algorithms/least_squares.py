"""The best unbiased estimator, by conjugate gradients on the set of such estimators.

With AX = 0 and a point prior this is Rao's MINQUE (1971). Every unbiased estimator has the same
level and the same correction, so for those criteria the one of least variance is chosen.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from conicvar._algorithms.base import Algorithm, Cost, Run
from conicvar._algorithms.state import Answer, SearchState
from conicvar._algorithms.verification import Verifier
from conicvar._certificates.bounds import Bound
from conicvar._certificates.repair import unbiased_candidate
from conicvar._criteria.base import Criterion
from conicvar._criteria.mse import MeanSquaredError
from conicvar._reduced.reduction import Reduced
from conicvar._reduced.restrictions.registry import Restrictions
from conicvar._reduced.restrictions.unbiased import Unbiasedness
from conicvar._reduced.space import Space
from conicvar._reduced.squares import squares
from conicvar._reduced.unbiased import UnbiasedSet
from conicvar._support.inputs import Array
from conicvar._support.linalg import ROUNDING, conjugate_gradients, symmetrize
from conicvar._symmetry.symmetry import Blocks

#: The iteration starts afresh up to this often, with this many steps each time.
RESTARTS, STEPS = 20, 500
#: About how many copies of A it holds.
ARRAYS = 20


class LeastSquares(Algorithm):
    solver = "least squares"

    def applies(self, criterion: Criterion, *, is_requested: bool) -> bool:
        is_unbiased = criterion.problem.restrictions.find(Unbiasedness) is not None
        return is_unbiased and (criterion.is_linear or isinstance(criterion, MeanSquaredError))

    def cost(self, criterion: Criterion) -> Cost:
        return Cost(0.0, 8 * ARRAYS * criterion.problem.symmetry.packing.length / 1e9)

    def run(self, verifier: Verifier, cost: Cost) -> Run:
        def run(search: SearchState, allowance: float) -> str:
            criterion, problem = verifier.criterion, verifier.criterion.problem
            a, excess = _least_variance(problem, search)
            value = criterion.value(a)
            # The bound ignores any floor on the degrees of freedom, which can only raise the value.
            bound = value - ROUNDING * abs(value) - (0.0 if criterion.is_linear else excess)
            search.best.offer_bounds([Bound(bound)])
            if problem.meets_restrictions(a):
                found = Answer(value, unbiased_candidate(problem, a), verifier.route, self.solver)
                search.best.offer(found)
            search.done = search.best.gap <= search.budget.enough
            return "optimal"

        return run


def _least_variance(problem: Reduced, search: SearchState) -> tuple[Blocks, float]:
    """The estimator, and a bound on how far its variance is above the least."""
    unbiased, half_gradient = UnbiasedSet(problem), _variance_form(problem)
    a, size = unbiased.origin, float(np.linalg.norm(half_gradient(unbiased.origin)))

    def product(change: Array) -> Array:
        return unbiased.along(half_gradient(change))

    for _ in range(RESTARTS):
        slope = float(np.linalg.norm(residual := product(a)))
        if slope <= ROUNDING * size or search.budget.remaining == 0:
            break
        change = conjugate_gradients(product, -residual, ROUNDING * size / slope / 2, limit=STEPS)
        a = unbiased.origin + unbiased.along(a + change[0])
    slope, curvature = float(np.linalg.norm(product(a))), _least_curvature(problem)
    excess = slope**2 / curvature if curvature else 0.0 if slope <= ROUNDING * size else np.inf
    return problem.symmetry.unpack(a), excess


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


def _least_curvature(problem: Reduced) -> float:
    """A number k with Var(Y'AY) ≥ k‖A‖². It is zero for a singular or non-Gaussian prior."""
    lowest = [c.sigma.lowest() if c.noise is None else 0.0 for c in problem.prior]
    pairs = zip(problem.prior, lowest, strict=True)
    return sum(2 * c.probability * x**2 for c, x in pairs if x > ROUNDING * c.sigma.norm())
