"""Quadratic forms in independent standard normals ξ.

An interval c'Y ± ‖F'Y‖ misses with the probability P(ξ₀² > Σ λᵢξᵢ²), for some weights λ. By the
formula of Craig (1991) for the normal tail, with 1/sin θ = cosh s, that is

    Φ(λ) = (2/π) ∫ Π (1 + λᵢ cosh² s)^(-½) / cosh s ds,   s from 0 to ∞.

The integrand is even and analytic, so the trapezoid rule converges geometrically, whatever λ is.
Each function takes one row of weights for each of several covariances.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from conicvar._numerics.linalg import ROUNDING
from conicvar._support.inputs import Array

#: Newton's method for a critical value takes at most so many steps, each at most so long in logs.
NEWTON_STEPS, LONGEST_STEP = 100, 4.0
#: Integrals over a logarithm run between these, beyond which their integrands are below 1e-12.
LOG_RANGE = (-28.0, 56.0)


@dataclass(frozen=True)
class Quadrature:
    #: cosh² s at each node, and the node's weight in Φ.
    nodes: Array
    weights: Array

    @staticmethod
    def of(step: float, end: float) -> "Quadrature":
        s = np.arange(0, end, step)
        return Quadrature(np.cosh(s) ** 2, np.where(s > 0, 2, 1) * step / np.pi / np.cosh(s))

    def terms(self, weights: Array) -> Array:
        """Covariances by nodes. Each row sums to Φ."""
        logs = np.log1p(weights[:, :, None] * self.nodes).sum(axis=1)
        return np.asarray(self.weights * np.exp(-logs / 2))


#: The first gives twelve digits, and verifies. The second gives six, which will do for a search.
FINE, COARSE = Quadrature.of(0.125, 30.0), Quadrature.of(0.3, 9.0)


def normal_critical_value(size: float) -> float:
    return float(-special.ndtri(size / 2))


def miss_rates(weights: Array) -> Array:
    """Φ."""
    return np.asarray(np.minimum(FINE.terms(weights).sum(axis=1), 1.0))


def squared_critical_values(weights: Array, size: float, rule: Quadrature = FINE) -> Array:
    """The factor x on the weights at which Φ(xλ) is `size`; infinite if they are all zero."""
    totals = weights.sum(axis=1)
    result, known = np.full(len(weights), np.inf), totals > 0
    weights = weights[known]
    # The normal distribution's factor is never enough, by Jensen's inequality.
    factors = normal_critical_value(size) ** 2 / totals[known]
    for _ in range(NEWTON_STEPS):
        scaled = (factors[:, None] * weights)[:, :, None] * rule.nodes
        logs = np.log(rule.weights) - np.log1p(scaled).sum(axis=1) / 2
        shares = np.exp(logs - (top := logs.max(axis=1))[:, None])
        slopes = np.sum(shares * (scaled / (1 + scaled)).sum(axis=1), axis=1) / 2
        steps = (top + np.log(shares.sum(axis=1) / size)) * shares.sum(axis=1) / slopes
        factors = factors * np.exp(np.clip(steps, -LONGEST_STEP, LONGEST_STEP))
        if np.all(steps**2 <= ROUNDING):  # What is left is the square of the last step.
            break
    result[known] = factors
    return result


@dataclass(frozen=True)
class Gradients:
    """How the squared critical value x falls as A = FF' grows. Each field has a row for each C.

    With F'CF = V diag(λ) V' and U = CFV, the gradient of -log x in A is
    `of_whole` C - U diag(`of_modes`) U'.
    """

    #: log x.
    logs: Array
    of_whole: Array
    of_modes: Array
    #: λ and V.
    weights: Array
    vectors: Array

    @staticmethod
    def of(forms: Array, size: float, rule: Quadrature = FINE) -> "Gradients":
        """From a stack of the F'CF, none of which may be zero."""
        weights, vectors = np.linalg.eigh(forms)
        weights = np.maximum(weights, 0)
        factors = squared_critical_values(weights, size, rule)
        nodes = factors[:, None] * rule.nodes
        terms = rule.terms(factors[:, None] * weights) * nodes
        shrinking = 1 / (1 + weights[:, :, None] * nodes[:, None, :])
        totals = np.einsum("kj,krj,kr->k", terms, shrinking, weights)
        of_modes = np.einsum("kj,krj->kr", terms * nodes, shrinking) / totals[:, None]
        return Gradients(np.log(factors), terms.sum(axis=1) / totals, of_modes, weights, vectors)


def chance_of_positive(values: Array, copies: Array | None = None) -> tuple[float, Array]:
    """P(Σ ωᵢξᵢ² > 0) for weights ω of any sign, each with so many `copies`; and its gradient.

    It inverts the moment generating function, as Imhof (1961) does. The path leaves the saddle
    point at a slant, which turns the oscillation of his integrand into decay.
    """
    from scipy.optimize import brentq

    counts = np.ones(len(values)) if copies is None else copies
    if values.max(initial=0) <= 0 or values.min() >= 0:
        return float(values.max(initial=0) > 0), np.zeros(len(values))
    w = values / values.max()
    lowest = 1 / (4 * counts @ np.maximum(w, 0) + 4)
    saddle = brentq(lambda t: counts @ (w / (1 - 2 * w * t)) - 1 / t, lowest, 0.5 - ROUNDING / 100)
    slant = min(np.pi / 8, 2 / np.sqrt(counts @ (w > 0)))
    lengths = saddle * np.exp(np.arange(*LOG_RANGE, step := slant / 4) + 1j * (np.pi / 2 - slant))
    path = saddle + lengths
    factors = 1 - 2 * np.outer(path, w)
    integrand = np.exp(-np.log(factors) @ counts / 2) * lengths * step / np.pi
    gradient = (integrand @ (1 / factors)).imag * counts / values.max()
    return float(np.clip(np.sum(integrand / path).imag, 0, 1)), gradient


def mean_length(covariance: Array, mean: Array) -> float:
    """E‖x‖ for a normal x, from E√S = ∫ (1 - E exp(-tS)) t^(-3/2) dt / (2√π)."""
    values, vectors = np.linalg.eigh(covariance)
    if not (total := float(np.sum(values := np.maximum(values, 0)) + mean @ mean)):
        return 0.0
    t = np.exp(np.arange(-LOG_RANGE[1], LOG_RANGE[1], step := 0.25))[:, None]
    spreads, shifts = 2 * t * values / total, t * (mean @ vectors) ** 2 / total
    logs = np.sum(np.log1p(spreads) / 2 + shifts / (1 + spreads), axis=1)
    return float(np.sqrt(total / np.pi) / 2 * step * np.sum(-np.expm1(-logs) / np.sqrt(t[:, 0])))
