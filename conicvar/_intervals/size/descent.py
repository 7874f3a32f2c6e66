"""Shortens an interval against a few small covariances. Nothing here is trusted.

The unknowns are the K and a of `boost.Recentred`, in coordinates where the prior is the identity.
Generator k needs K's square to be multiplied by some x_k. With x for the largest of those and
s = a'a, the interval's mean squared length is then

    ‖Ka‖² + ‖K‖² (x + √(x² + 4sx)) / 2.

L-BFGS minimises that, with a soft maximum for x, whose weights are updated by the exponential
method of multipliers (Kort and Bertsekas, 1972).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from conicvar._intervals.size.boost import Recentred
from conicvar._intervals.size.distribution import COARSE, Gradients
from conicvar._support import progress
from conicvar._support.inputs import Array

#: No multiplier falls below this, so that a constraint which comes to bind can recover.
LEAST_MULTIPLIER = 1e-6
#: This is added to each variance, so that the search stays finite where one vanishes.
RIDGE = 1e-12
#: L-BFGS remembers so many steps.
MEMORY = 10
#: Its first step has length one. The unknowns are magnified, so that this is a modest change.
MAGNIFICATION = 3.0

#: From the conditional covariances N and a size: each log x, and minus its gradient in N.
Rule = Callable[[Array, float], tuple[Array, Array]]


def by_eigenvalues(forms: Array, size: float) -> tuple[Array, Array]:
    """The critical values that the bound itself asks for."""
    found = Gradients.of(forms, size, COARSE)
    rates = found.of_whole[:, None] - found.of_modes * found.weights
    return found.logs, (found.vectors * rates[:, None, :]) @ found.vectors.swapaxes(1, 2)


def by_traces(forms: Array, size: float) -> tuple[Array, Array]:
    """Critical values by Student's t, with tr(N)²/tr(N²) degrees and no `eigh`.

    They are never smaller, by Jensen's inequality, and are close unless the spectrum is skewed.
    """
    traces = np.maximum(np.einsum("kii->k", forms), RIDGE)
    squares = np.maximum(np.einsum("kij,kij->k", forms, forms), RIDGE**2)
    df, step = np.maximum(traces**2 / squares, 1.0), 1e-4
    logs, further = 2 * np.log(special.stdtrit([df, df * np.exp(step)], 1 - size / 2))
    elasticity = (logs - further) / step
    slopes = forms * (-2 * elasticity / squares)[:, None, None]
    np.einsum("kii->ki", slopes)[:] += ((1 + 2 * elasticity) / traces)[:, None]
    return logs - np.log(traces), slopes


@dataclass(frozen=True)
class Descent:
    #: For each generator, the covariance of c'Y and of the coordinates.
    joints: Array
    size: float
    rule: Rule = by_eigenvalues
    #: Whether the estimate may be shifted, which needs coordinates that annihilate the means.
    may_boost: bool = True

    def needs(self, candidate: Recentred) -> Array:
        """Each generator's log x."""
        return self.rule(_Seen(self.joints, candidate).forms, self.size)[0]

    def improved(
        self, start: Recentred, multipliers: Array, sharpness: float, steps: int
    ) -> tuple[Recentred, Array]:
        """A better candidate, scaled so that x is about one; and the next multipliers."""
        from scipy.optimize import minimize

        start = start.times(
            np.exp(self._soft_maximum(self.needs(start), multipliers, sharpness) / 2)
        )
        shape, length = start.factor.shape, np.linalg.norm(start.factor)
        of_factor = length / MAGNIFICATION
        # In the bound, a unit of the shift weighs as much as a unit of one column of K.
        of_shift = np.sqrt(shape[1]) / MAGNIFICATION

        def unpacked(x: Array) -> Recentred:
            return Recentred(of_factor * x[shape[1] :].reshape(shape), of_shift * x[: shape[1]])

        def objective(x: Array) -> tuple[float, Array]:
            progress.checkpoint()
            value, in_factor, in_shift = self._length(unpacked(x), multipliers, sharpness)
            in_shift = in_shift if self.may_boost else np.zeros(shape[1])
            return value, np.append(of_shift * in_shift, of_factor * in_factor)

        first = np.append(start.shift / of_shift, start.factor / of_factor)
        options = {"maxiter": steps, "maxfun": 2 * steps, "maxcor": MEMORY, "ftol": 0, "gtol": 0}
        found = unpacked(minimize(objective, first, jac=True, method="L-BFGS-B", options=options).x)
        logs = self.needs(found)
        shares = special.softmax(np.log(multipliers) + sharpness * logs)
        return found.times(np.exp(logs.max() / 2)), np.maximum(shares, LEAST_MULTIPLIER)

    @staticmethod
    def _soft_maximum(logs: Array, multipliers: Array, sharpness: float) -> float:
        top = logs.max()
        mean = multipliers @ np.exp(sharpness * (logs - top)) / multipliers.sum()
        return float(top + np.log(mean) / sharpness)

    def _length(
        self, candidate: Recentred, multipliers: Array, sharpness: float
    ) -> tuple[float, Array, Array]:
        """The logarithm of the mean squared length, and its gradients in K and in a."""
        k = candidate.factor
        a = candidate.shift
        seen = _Seen(self.joints, candidate)
        logs, slopes = self.rule(seen.forms, self.size)
        x = np.exp(self._soft_maximum(logs, multipliers, sharpness))
        shares = multipliers * np.exp(sharpness * (logs - logs.max()))
        log_x_in_k, log_x_in_h = seen.gradients(slopes, shares / shares.sum())

        h = k @ a
        squares = np.sum(k**2)
        root = np.sqrt(x**2 + 4 * x * (a @ a))
        level = h @ h + squares * (x + root) / 2
        in_log_x = squares * x * (1 + (x + 2 * (a @ a)) / root) / 2
        in_h = 2 * h + in_log_x * log_x_in_h
        in_k = (x + root) * k + in_log_x * log_x_in_k + np.outer(in_h, a)
        in_a = 2 * squares * x / root * a + k.T @ in_h
        return float(np.log(level)), in_k / level, in_a / level


class _Seen:
    """By generator: the covariance N of K'Y given (c + h)'Y, over the latter's variance."""

    def __init__(self, joints: Array, candidate: Recentred) -> None:
        columns = candidate.columns
        images = joints.reshape(-1, len(columns)) @ columns
        self._images = images.reshape(len(joints), *columns.shape)
        products = columns.T @ self._images
        self._variances = np.maximum(products[:, 0, 0], 0) + RIDGE
        self._regression = products[:, 0, 1:] / self._variances[:, None]
        self.forms = products[:, 1:, 1:] / self._variances[:, None, None]
        self.forms -= self._regression[:, :, None] * self._regression[:, None, :]
        np.einsum("kii->ki", self.forms)[:] += RIDGE

    def gradients(self, slopes: Array, shares: Array) -> tuple[Array, Array]:
        """Of Σ share · log x, in K and in h. Each slope has the product one with its N."""
        weights = 2 * shares / self._variances
        slopes = slopes * weights[:, None, None]
        on_estimate, on_loadings = self._images[:, 1:, 0], self._images[:, 1:, 1:]
        pulled = on_loadings @ slopes
        turned = np.einsum("kij,kj->ki", slopes, self._regression)
        in_factor = on_estimate.T @ turned - pulled.sum(axis=0)
        along = weights - np.einsum("ki,ki->k", turned, self._regression)
        in_shift = along @ on_estimate + np.einsum("kij,kj->i", pulled, self._regression)
        return in_factor, in_shift
