"""Lower bounds, and the gap between a bound and a value."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from conicvar._matrices.operators.base import Operator
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import EPSILON, ROUNDING
from conicvar._programs.certificates.duality import DualPoint
from conicvar._support.inputs import Array

#: A solution whose relative gap is larger is not called optimal.
GAP_TOLERANCE = 1e-5
#: The error of a long sum, as a share of its terms' absolute values.
SUM_ERROR = 8 * EPSILON
#: An optimum counts as zero if both its bounds are within the first share of the problem's scale,
#: and they differ in sign or one is within the second.
NEAR_ZERO, AT_ZERO = 1e-6, 1e-9


@dataclass(frozen=True)
class Evidence:
    """What an algorithm's answer offers towards a lower bound; none of it is trusted yet."""

    point: DualPoint
    #: The second moment for which a minimal correction is also level-optimal.
    second_moment: Blocks | None = None
    #: The answer's coordinates in its `Space`, where the program was written out.
    z: Array | None = None
    #: The multiplier of the side constraints that are not linear. Only the verifier sets it.
    multiplier: Blocks | None = None
    interior_points: Iterable[DualPoint] = ()
    #: About the sum of the absolute eigenvalues of A and of W, which magnifies a point's errors.
    magnification: float = 0.0

    def less_multiplier(self, gradient: Blocks, share: float = 1.0) -> Blocks:
        """What is left of a criterion's gradient for Σ + Ω to account for."""
        return gradient if self.multiplier is None else gradient.plus(self.multiplier, -share)

    def bound(self, weights: Blocks, point: DualPoint, *terms: float) -> "Bound":
        """tr(WΣ) plus the `terms`, less all that rounding may have added.

        That is the error of the sums, and the effect on tr(A(Σ + Ω)) of the last digits by which
        the point misses its cones and its equations.
        """
        sizes = weights.map(np.abs).inner(point.sigma.map(np.abs)) + sum(map(abs, terms))
        outside = max(map(_below_zero, (point.sigma, point.omega)))
        rounding = SUM_ERROR * sizes + (outside + point.missed) * self.magnification
        return Bound(float(weights.inner(point.sigma) + sum(terms) - rounding), point.sigma)


@dataclass(frozen=True)
class Bound:
    value: float
    sigma: Operator | None = None

    @staticmethod
    def at(value: float) -> "Bound":
        """A computed value, less its rounding."""
        return Bound(value - ROUNDING * abs(value))


def _below_zero(matrix: Blocks) -> float:
    """How far its least eigenvalue is below zero."""
    return 0.0 if matrix.is_above(0.0) else max(-matrix.lowest(), 0.0)


def relative_gap(value: float, lower_bound: float, scale: float) -> float:
    """How far `value` is above `lower_bound`, beyond rounding, relative to their size.

    An optimum at zero has no size of its own, so there the problem's `scale` takes its place.
    """
    small, size = sorted([abs(value), abs(lower_bound)])
    at_zero = size <= NEAR_ZERO * scale and (small <= AT_ZERO * scale or value * lower_bound < 0)
    excess = max(value - lower_bound - ROUNDING * scale, 0.0)
    return float(excess / ((scale if at_zero else size) or 1.0))
