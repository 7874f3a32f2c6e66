"""The variance bound whose estimate has the least mean squared error.

A bound is a B ⪰ W that is zero wherever two outcomes are never seen together. Let P hold the
probabilities of seeing them together, and Ψ the second moment of the outcomes. We minimise

    tr(Ψ(B - W))² + 2 Σ Ψ_ii Ψ_jj B_ij² / P_ij,

which is the squared bias, plus about the variance that the estimate would have if its terms were
uncorrelated. The function is strictly convex, so the minimiser is unique.

Douglas-Rachford splitting solves it with one `eigh` a step. One half of a step projects on B ⪰ W.
The other is the proximal map of the objective, which acts entry by entry apart from the bias. Rows
and columns are first scaled so that the weights Ψ_ii Ψ_jj / P_ij are near one.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from conicvar._algorithms.budget import Budget
from conicvar._algorithms.iteration import Iteration
from conicvar._algorithms.state import Answer, SearchState
from conicvar._certificates.bounds import SUM_ERROR, Bound
from conicvar._operators.base import Explicit
from conicvar._solve.route import Attempt, Baseline, Description, Reported
from conicvar._solvers.costs import splitting_step_seconds
from conicvar._solvers.douglas_rachford import Step, douglas_rachford
from conicvar._support.inputs import Array
from conicvar._support.linalg import PRODUCT_ERROR, is_definite, positive_part

#: The memory of a solve, in arrays of the size of B.
ARRAYS = 40
#: The first step. The objective's curvature is about 4 in the scaled entries.
FIRST_STEP = 0.25
#: An outcome's second moment counts as at least this share of the mean one, so that its entries of
#: B keep a cost.
LEAST_MOMENT = 1e-3


def aronow_samii(weights: Array, support: Array) -> Array:
    """Each |W_ij| that cannot be estimated is moved to the diagonal, by Young's inequality."""
    return np.asarray(weights * support + np.diag(np.abs(weights * ~support).sum(axis=1)))


class LeastMseRoute(Reported):
    criterion_name, criterion_title = "bound_mse", "the MSE of the bound"

    def __init__(self, weights: Array, joint: Array, psi: Array) -> None:
        self._given, self._psi, self._support = weights, psi, joint > 0
        moments = np.maximum(psi.diagonal(), LEAST_MOMENT * psi.diagonal().mean())
        scales = np.sqrt(moments / joint.diagonal())
        #: B is the scaled matrix divided by this.
        self._scaling = np.outer(scales, scales)
        self._weights, self._bias = weights * self._scaling, psi / self._scaling
        self._target = float(np.vdot(weights, psi))
        self._seen_bias = self._bias * self._support
        #: The inverse of each scaled entry's weight in the objective; zero where it must vanish.
        self._slack = joint / np.outer(joint.diagonal(), joint.diagonal())

    @cached_property
    def scale(self) -> float:
        return self._value(self._weights * self._support)

    @cached_property
    def et(self) -> Baseline:
        """W is a covariance, so ET is W itself. It is a bound only if everything can be seen."""
        is_feasible = not self._given[~self._support].any()
        return Baseline(self.scale if is_feasible else np.inf, is_feasible, 0.0)

    def floor(self) -> Bound:
        return Bound(0.0)

    def known(self) -> Iterator[Answer]:
        b = aronow_samii(self._given, self._support) * self._scaling
        yield Answer(self._value(b), b, self, name="Aronow and Samii's bound")

    def attempts(self, budget: Budget) -> Sequence[Attempt]:
        step = splitting_step_seconds(np.array([len(self._weights)]))
        run = Iteration(self._steps, self._verify, step, target=lambda b: b.enough, is_linear=False)
        return [Attempt("splitting", 0.0, run)]

    def describe(self, point: Array) -> Description:
        product = (b := point / self._scaling) @ self._psi
        square = float(np.einsum("ij,ji", product, product))
        level = float(np.trace(product))
        return Description(Explicit(b), level**2 / square if square else 0.0, "sdp")

    def _value(self, b: Array) -> float:
        noise = np.divide(b**2, self._slack, out=np.zeros(b.shape), where=self._support)
        return float((np.vdot(self._bias, b) - self._target) ** 2 + 2 * noise.sum())

    def _steps(self) -> Iterator[Step]:
        shape, weights = self._weights.shape, self._weights

        def objective(point: Array, size: float) -> Array:
            return self._minimiser(point.reshape(shape) / size, 1 / size).ravel()

        def above_weights(point: Array, size: float) -> Array:
            excess = point.reshape(shape) - weights
            self._multiplier = (negative := positive_part(-excess)) / size
            return np.asarray(point + negative.ravel())

        return douglas_rachford(objective, above_weights, weights.ravel(), FIRST_STEP)

    def _minimiser(self, linear_term: Array, ridge: float) -> Array:
        """Of the objective - ⟨linear_term, B⟩ + ridge · ‖B‖² / 2, over the B on the support."""
        inverse = self._slack / (4 + ridge * self._slack)
        free, along = inverse * linear_term, inverse * self._seen_bias
        bias = (np.vdot(self._bias, free) - self._target) / (1 + 2 * np.vdot(self._bias, along))
        return np.asarray(free - 2 * bias * along)

    def _verify(self, search: SearchState, step: Step) -> None:
        b = step.x.reshape(self._weights.shape).copy()  # It vanishes off the support.
        values = np.linalg.eigvalsh(b - self._weights)
        repair = max(-values[0], 0.0) + PRODUCT_ERROR * np.abs(self._weights).sum(axis=1).max()
        b[np.diag_indices(len(b))] += repair
        if is_definite(b - self._weights):
            added = repair / self._scaling.diagonal().min()
            search.best.offer(Answer(self._value(b), b, self, "splitting", added))
        # For any S ⪰ 0, a bound has ⟨S, B - W⟩ ≥ 0, so its value is at least the least Lagrangian.
        s = self._multiplier
        least = self._minimiser(s, 0.0)
        terms = np.array([self._value(least), -np.vdot(s, least), np.vdot(s, self._weights)])
        search.best.offer_bounds([Bound(terms.sum() - len(b) * SUM_ERROR * np.abs(terms).sum())])
