"""A bound on an interval's size that holds for every mean, and over a whole cone.

The interval is c'Y ± z‖F'Y‖, with normal errors. Given c'Y, the vector F'Y is normal with the
covariance F'CF times Var(c'Y), where C = (Σ - Σcc'Σ / c'Σc) / c'Σc. A shift can only lower the
normal mass of a ball (Anderson, 1955). So whatever the mean,

    size ≤ Φ(z² · eigenvalues of F'CF).

Φ is convex and decreasing in F'CF, and C is concave in Σ where c'Σc = 1. So the bound is largest on
a generator of the cone, and what holds for the generators holds for all their sums. `boost.py`
sharpens it, and `worst_case.py` finds its largest value.
"""

import numpy as np

from conicvar._intervals.size.distribution import chance_of_positive
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.units import diagonal_of
from conicvar._numerics.linalg import EPSILON, PRODUCT_ERROR, symmetrize
from conicvar._support.inputs import Array


def joint_covariance(sigma: Operator, c: Array, loadings: Array) -> Array | None:
    """The covariance of (c'Y, F'Y) over the variance of c'Y; None if that variance is zero.

    A variance that is within its own rounding error counts as zero.
    """
    joint = _without_rounding(sigma, np.column_stack([c, loadings]))
    return joint / joint[0, 0] if joint[0, 0] else None


def given_the_estimate(joint: Array) -> Array:
    """F'CF."""
    return np.asarray(joint[1:, 1:] - np.outer(joint[0, 1:], joint[0, 1:]))


def exact_size(joint: Array, signs: Array, critical_value: float) -> float:
    """At a zero mean, for the estimate Σ signᵢ (fᵢ'Y)². A negative estimate counts as a miss."""
    # c'Y is the first normal, and keeps its variance of one however large or singular the rest is.
    values, vectors = np.linalg.eigh(given_the_estimate(joint))
    kept = values > PRODUCT_ERROR * np.trace(joint[1:, 1:])
    rest = np.vstack([np.zeros(kept.sum()), vectors[:, kept] * np.sqrt(values[kept])])
    factor = np.column_stack([joint[0], rest])
    form = (factor.T * np.append(1, -(critical_value**2) * signs)) @ factor
    values = np.linalg.eigvalsh(form)
    return chance_of_positive(values * (np.abs(values) > PRODUCT_ERROR))[0]


def scaled_joint(sigma: Operator, c: Array, loadings: Array) -> Array | None:
    """`joint_covariance`, or where c'Y is constant that at unit trace. None if it is all zero."""
    joint = _without_rounding(sigma, np.column_stack([c, loadings]))
    return joint / (joint[0, 0] or np.trace(joint)) if joint.any() else None


def _without_rounding(sigma: Operator, columns: Array) -> Array:
    joint = symmetrize(sigma._form(columns)[0])
    rounding = 4 * EPSILON * (np.sqrt(np.abs(diagonal_of(sigma))) @ np.abs(columns)) ** 2
    varies = joint.diagonal() > rounding
    return np.asarray(joint * np.outer(varies, varies))
