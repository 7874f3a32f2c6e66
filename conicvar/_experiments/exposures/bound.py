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

from conicvar._matrices.operators.base import Explicit
from conicvar._numerics.linalg import PRODUCT_ERROR, is_definite, positive_part
from conicvar._numerics.solvers.costs import splitting_step_seconds
from conicvar._numerics.solvers.douglas_rachford import Step, douglas_rachford
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.algorithms.iteration import Iteration
from conicvar._programs.algorithms.state import Answer, SearchState
from conicvar._programs.algorithms.verifier import Verifier
from conicvar._programs.certificates.bounds import SUM_ERROR, Bound
from conicvar._programs.solve.route import Attempt, Baseline, Description, Reported
from conicvar._support.inputs import Array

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


class BoundVerifier(Verifier[Array, Array]):
    """The objective on the scaled B, and the checks of a B and of a multiplier S."""

    def __init__(self, weights: Array, joint: Array, psi: Array, route: object) -> None:
        self.route = route
        self.support = joint > 0
        moments = np.maximum(psi.diagonal(), LEAST_MOMENT * psi.diagonal().mean())
        scales = np.sqrt(moments / joint.diagonal())
        #: B is the scaled matrix divided by this.
        self.scaling = np.outer(scales, scales)
        self.weights = weights * self.scaling
        self._bias = psi / self.scaling
        self._target = float(np.vdot(weights, psi))
        self._seen_bias = self._bias * self.support
        #: The inverse of each scaled entry's weight in the objective; zero where it must vanish.
        self._slack = joint / np.outer(joint.diagonal(), joint.diagonal())

    def value(self, point: Array) -> float:
        noise = np.divide(point**2, self._slack, out=np.zeros(point.shape), where=self.support)
        return float((np.vdot(self._bias, point) - self._target) ** 2 + 2 * noise.sum())

    def minimiser(self, linear_term: Array, ridge: float) -> Array:
        """Minimises the objective - ⟨linear_term, B⟩ + ridge · ‖B‖² / 2, on the support."""
        inverse = self._slack / (4 + ridge * self._slack)
        free = inverse * linear_term
        along = inverse * self._seen_bias
        bias = (np.vdot(self._bias, free) - self._target) / (1 + 2 * np.vdot(self._bias, along))
        return np.asarray(free - 2 * bias * along)

    def repaired(self, raw: Array) -> Iterator[Array]:
        b = raw * self.support
        shortfall = max(-np.linalg.eigvalsh(b - self.weights)[0], 0.0)
        rounding = PRODUCT_ERROR * np.abs(self.weights).sum(axis=1).max()
        b[np.diag_indices(len(b))] += shortfall + rounding
        if is_definite(b - self.weights):
            yield b

    def size_of_repair(self, raw: Array, point: Array) -> float:
        return float(np.max((point - raw).diagonal() / self.scaling.diagonal()))

    def bounds(self, raw: Array) -> Iterator[Bound]:
        """For any S ⪰ 0 a bound has ⟨S, B - W⟩ ≥ 0, so its value is at least the Lagrangian's."""
        s: Array = positive_part(raw)
        least = self.minimiser(s, 0.0)
        terms = np.array([self.value(least), -float(np.vdot(s, least)), np.vdot(s, self.weights)])
        yield Bound(terms.sum() - len(s) * SUM_ERROR * np.abs(terms).sum())


class LeastMseRoute(Reported):
    criterion_name, criterion_title = "bound_mse", "the MSE of the bound"

    def __init__(self, weights: Array, joint: Array, psi: Array) -> None:
        self._given = weights
        self._psi = psi
        self._verifier = BoundVerifier(weights, joint, psi, self)

    @cached_property
    def scale(self) -> float:
        return self._verifier.value(self._verifier.weights * self._verifier.support)

    @cached_property
    def et(self) -> Baseline:
        """W is a covariance, so ET is W itself. It is a bound only if everything can be seen."""
        is_feasible = not self._given[~self._verifier.support].any()
        return Baseline(self.scale if is_feasible else np.inf, is_feasible, 0.0)

    def floor(self) -> Bound:
        return Bound(0.0)

    def known(self) -> Iterator[Answer]:
        b = aronow_samii(self._given, self._verifier.support) * self._verifier.scaling
        yield self._verifier.known(b, "Aronow and Samii's bound")

    def attempts(self, budget: Budget) -> Sequence[Attempt]:
        step = splitting_step_seconds(np.array([len(self._given)]))
        run = Iteration(self._steps, self._submit, step, target=lambda b: b.enough, is_linear=False)
        return [Attempt("splitting", 0.0, run)]

    def describe(self, point: Array) -> Description:
        b = point / self._verifier.scaling
        product = b @ self._psi
        square = float(np.einsum("ij,ji", product, product))
        level = float(np.trace(product))
        return Description(Explicit(b), level**2 / square if square else 0.0, "sdp")

    def _steps(self) -> Iterator[Step]:
        weights = self._verifier.weights

        def objective(point: Array, size: float) -> Array:
            return self._verifier.minimiser(point.reshape(weights.shape) / size, 1 / size).ravel()

        def above_weights(point: Array, size: float) -> Array:
            shortfall = positive_part(weights - point.reshape(weights.shape))
            self._multiplier = shortfall / size
            return np.asarray(point + shortfall.ravel())

        return douglas_rachford(objective, above_weights, weights.ravel(), FIRST_STEP)

    def _submit(self, search: SearchState, step: Step) -> None:
        self._verifier.submit(search, step.x.reshape(self._given.shape), "splitting")
        self._verifier.submit_dual(search, self._multiplier)
