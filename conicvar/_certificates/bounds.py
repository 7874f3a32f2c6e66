"""Lower bounds, and the gap between a bound and a value."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from conicvar._certificates.duality import DualPoint
from conicvar._operators.base import Operator
from conicvar._support.inputs import Array
from conicvar._support.linalg import ROUNDING
from conicvar._symmetry.symmetry import Blocks

#: A solution whose relative gap is larger is not called optimal.
GAP_TOLERANCE = 1e-5
#: The error of a long sum, as a share of its terms' absolute values.
SUM_ERROR = 8 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Evidence:
    """What an algorithm's answer offers towards a lower bound; none of it is trusted yet."""

    point: DualPoint
    #: The second moment for which a minimal correction is also level-optimal.
    second_moment: Blocks | None = None
    #: The answer's coordinates in its `Space`, where the program was written out.
    z: Array | None = None
    #: The price of the side constraints that are not linear. It is valid by its construction.
    price: Blocks | None = None
    anchors: Iterable[DualPoint] = ()
    #: About the sum of the absolute eigenvalues of A and of W, which magnifies a point's errors.
    reach: float = 0.0

    def less_price(self, gradient: Blocks, share: float = 1.0) -> Blocks:
        """What is left of a criterion's gradient for Σ + Ω to account for."""
        return gradient if self.price is None else gradient.plus(self.price, -share)

    def bound(self, weights: Blocks, point: DualPoint, *terms: float) -> "Bound":
        """tr(WΣ) plus the `terms`, less all that rounding may have added.

        That is the error of the sums, and the effect on tr(A(Σ + Ω)) of the last digits by which
        the point misses its cones and its equations.
        """
        sizes = weights.map(np.abs).inner(point.sigma.map(np.abs)) + sum(map(abs, terms))
        outside = max(-point.sigma.lowest(), -point.omega.lowest(), 0.0)
        rounding = SUM_ERROR * sizes + (outside + point.missed) * self.reach
        return Bound(float(weights.inner(point.sigma) + sum(terms) - rounding), point.sigma)


@dataclass(frozen=True)
class Bound:
    value: float
    sigma: Operator | None = None


def relative_gap(value: float, lower_bound: float, scale: float) -> float:
    """How far `value` is above `lower_bound`, beyond rounding, relative to their size.

    An optimum at zero has no size of its own, so there the problem's `scale` takes its place.
    """
    small, size = sorted([abs(value), abs(lower_bound)])
    at_zero = size <= 1e-6 * scale and (small <= 1e-9 * scale or value * lower_bound < 0)
    return max(value - lower_bound - ROUNDING * scale, 0.0) / ((scale if at_zero else size) or 1.0)
