"""Searches for the one boost that makes the bound least for a given interval. It is not trusted.

Let (c'Y, F'Y) have the covariance LL', and let L' diag(-1, I) L have the eigenvalues μ, of which
the first is the one that can be negative. A boost turns c̃ into a unit vector w in those
eigenvectors, and leaves the μ alone. So each determinant of the bound is

    Π (1 + tμᵢ) · (w₀² + (1 + tμ₀) Σ wᵢ² / (1 + tμᵢ)),   over i ≥ 1,

and the search needs one `eigh` for each covariance, however many boosts it tries.
"""

from dataclasses import dataclass

import numpy as np

from conicvar._intervals.size.distribution import FINE
from conicvar._numerics.linalg import column_space, unit_columns
from conicvar._support.inputs import Array

#: Up to this rank every direction is searched. Beyond it, those that the worst generators point in.
WHOLE_SPACE = 70
STEPS = 80
#: No entry of a boost is larger, since the bound would lose too many digits.
LARGEST = 30.0
TINY = 1e-200


@dataclass(frozen=True)
class Spectra:
    """For each of some covariances of (c'Y, F'Y), where the interval is c'Y ± ‖F'Y‖."""

    #: The μ, and the map from the coefficients of c̃ to w before it is scaled.
    values: Array
    maps: Array

    @staticmethod
    def of(joints: Array) -> "Spectra":
        variances, axes = np.linalg.eigh(joints)
        roots = axes * np.sqrt(np.maximum(variances, 0))[:, None, :]
        signs = np.append(-1.0, np.ones(joints.shape[1] - 1))
        values, vectors = np.linalg.eigh(roots.swapaxes(1, 2) @ (signs[:, None] * roots))
        values[:, 1:] = np.maximum(values[:, 1:], 0)
        return Spectra(values, (roots @ vectors).swapaxes(1, 2))

    def own_boosts(self) -> Array:
        """For each covariance, the boost under which its bound is its exact size; or else zero."""
        first, misses = self.maps[:, 0], np.maximum(-self.values[:, :1], 0)
        scales = np.sign(first[:, :1]) / np.sqrt(np.where(misses > 0, misses, np.inf))
        return np.asarray(np.clip(-first[:, 1:] * scales, -LARGEST, LARGEST))

    def log_sizes(self, boost: Array) -> tuple[Array, Array]:
        """The logarithm of each one's bound, and its gradient in the boost."""
        gamma = np.sqrt(1 + boost @ boost)
        w = self.maps @ np.append(gamma, boost)
        variances = np.maximum(np.sum(w**2, axis=1), 1e-30)
        t = FINE.nodes[::2] / variances[:, None]
        first, rest = self.values[:, :1], self.values[:, 1:, None]
        shrunk = 1 / (1 + rest * t[:, None, :])
        others = np.einsum("ki,kij->kj", w[:, 1:] ** 2, shrunk)
        factor = np.maximum(w[:, :1] ** 2 + (1 + t * first) * others, TINY)
        logs = np.log(factor / variances[:, None]) - np.log(shrunk).sum(axis=1)
        terms = 2 * FINE.weights[::2] * np.exp(-np.maximum(logs, 0) / 2)
        sizes = terms.sum(axis=1) + TINY

        in_t = np.sum(rest * shrunk, axis=1) + first * others / factor
        in_t -= (1 + t * first) * np.einsum("ki,kij->kj", w[:, 1:] ** 2, rest * shrunk**2) / factor
        shares = -terms * (logs > 0) / (2 * sizes[:, None])
        in_variance = -np.sum(shares * (1 + t * in_t), axis=1) / variances
        in_squares = np.column_stack(
            [
                np.sum(shares / factor, axis=1),
                np.einsum("kj,kij->ki", shares * (1 + t * first) / factor, shrunk),
            ]
        )
        in_centre = np.einsum("ki,kij->kj", 2 * w * (in_squares + in_variance[:, None]), self.maps)
        return np.log(sizes), in_centre[:, 1:] + in_centre[:, :1] * boost / gamma


def best_boost(joints: Array, start: Array) -> Array:
    """The boost with the least largest bound that SLSQP finds."""
    from scipy.optimize import minimize

    spectra = Spectra.of(joints)
    own = spectra.own_boosts()
    tried = [np.zeros(len(start)), start, *own]
    logs = np.array([spectra.log_sizes(boost)[0] for boost in tried])
    best = tried[int(np.argmin(logs.max(axis=1)))]
    if logs.max(axis=1).min() <= logs.min(axis=0).max() + 1e-9:
        return best  # It is exact for the worst covariance.
    basis = np.eye(len(start))
    if len(start) > WHOLE_SPACE:
        directions = np.vstack([start, own, *(spectra.log_sizes(b)[1] for b in (0 * best, best))])
        basis = column_space(unit_columns(directions.T))
    known: dict[bytes, tuple[Array, Array]] = {}

    def at(x: Array) -> tuple[Array, Array]:
        key = x[1:].tobytes()
        if key not in known:
            known.clear()
            known[key] = spectra.log_sizes(basis @ x[1:])
        return known[key]

    # The unknowns are a bound on every logarithm, and the boost.
    below = {
        "type": "ineq",
        "fun": lambda x: x[0] - at(x)[0],
        "jac": lambda x: np.column_stack([np.ones(len(joints)), -at(x)[1] @ basis]),
    }
    first = np.append(logs.max(axis=1).min(), best @ basis)
    unit = np.eye(1 + basis.shape[1])[0]
    options = {"maxiter": STEPS, "ftol": 1e-9}
    with np.errstate(all="ignore"):
        found = minimize(
            lambda x: x[0],
            first,
            jac=lambda x: unit,
            constraints=below,
            method="SLSQP",
            options=options,
        ).x
        is_better = np.abs(found[1:]).max() <= LARGEST and at(found)[0].max() < first[0]
    return np.asarray(basis @ found[1:]) if is_better else best
