"""The absolute value of a matrix from its resolvents: |x| = (2/π) ∫ x² / (x² + s²) ds."""

from dataclasses import dataclass

import numpy as np

from conicvar._numerics.linalg import ROUNDING
from conicvar._support.inputs import Array

#: By default, an iterative truncation stops at this relative error.
ACCURACY = 1e-4


@dataclass(frozen=True)
class Rule:
    """|x| ≈ Σ weight · x² / (x² + node²), to within `error` · (|x| + 1)."""

    nodes: Array
    weights: Array
    error: float


def absolute_value_rule(top: float) -> Rule:
    """A rule for |x| <= `top`, with its error measured on a fine grid.

    It is the trapezoid rule in log s, whose step widens above the spectrum, where the integrand
    has no poles, and towards zero, where only absolute accuracy matters.
    """
    step, edge = 0.44, np.log(max(top, 1.0))
    u = np.arange(-13, edge + 5.2, step)
    above, below = np.exp(u - edge - 2.3), np.exp(-(u + 10.5) / 4)
    nodes = np.exp(u + above - 4 * below)
    weights = (2 / np.pi) * step * (1 + above + below) * nodes
    x = np.geomspace(ROUNDING, np.exp(edge), 2000)
    approximation = (x[:, None] ** 2 / (x[:, None] ** 2 + nodes**2)) @ weights
    return Rule(nodes, weights, float(np.max(np.abs(approximation - x) / (x + 1))))


def banded_positive_part(bands: Array, y: Array, rule: Rule) -> Array:
    """W⁺y for the symmetric W whose d-th subdiagonal is the start of `bands[d]`."""
    product = bands[0][:, None] * y
    for d in range(1, len(bands)):
        product[d:] += bands[d, :-d, None] * y[:-d]
        product[:-d] += bands[d, :-d, None] * y[d:]
    result = product.copy()
    for node, weight in zip(rule.nodes, rule.weights, strict=True):
        # x² / (x² + s²) = Re x / (x - is)
        result += weight * solve_shifted(bands, 1j * node, product).real
    return np.asarray(result / 2)


def solve_shifted(bands: Array, shift: complex, y: Array) -> Array:
    """(W - shift)⁻¹y for the same banded W."""
    from scipy.linalg import solve_banded

    width = len(bands) - 1
    full = np.zeros((2 * width + 1, len(y)), dtype=complex)
    full[width:] = bands
    full[width] -= shift
    for d in range(1, width + 1):
        full[width - d, d:] = bands[d, :-d]
    return np.asarray(solve_banded((width, width), full, y.astype(complex), check_finite=False))
