"""The bound on an interval's size over all 2ⁿ patterns of variances 1 and r, without listing them.

Let c have length one, and take F orthogonal to it, which leaves F'CF as it is. Write FF' = UΛU'. If
the rows of variance r hold the share p of c's square, then c'Σc is v = 1 + (r - 1)p, and

    log det(I + t F'CF) ≥ Σᵢⱼ Uᵢⱼ² log(1 + s σᵢ λⱼ) + log(1 - κρ²),   for s = t / v.

The theory page has the proof. The sum has one term for each row, so its least value for a given p
is that of a knapsack problem, and a sort finds it. The last term allows for the correlation of c'Y
with F'Y: ρ² is the most that it can be for that p, and κ = srλ / (1 + srλ) for the largest λ.
"""

import numpy as np

from conicvar._intervals.size.distribution import FINE
from conicvar._numerics.linalg import PRODUCT_ERROR, ROUNDING, TOLERANCE
from conicvar._support.inputs import Array

#: The range of v is cut into so many slices. Each gets the worst of its two ends.
SLICES = 2000
ALL_SLICES = np.arange(SLICES)
#: The least sum is worked out at these s, for Σλ = 1. It is concave and increasing in s, so a
#: straight line between them, or a level one beyond, is never too high.
GRID = np.append(0, np.geomspace(1e-3, 1e9, 700))
#: Besides the worst p, so many others get a pattern, up to so many rows. Beyond them, two do.
PATTERNS, FEW_ROWS = 24, 100


class UnequalVariances:
    """For the interval c'Y ± z‖F'Y‖, and uncorrelated rows with variances from 1 to `ratio`."""

    def __init__(self, c: Array, loadings: Array, ratio: float) -> None:
        c, loadings = c / np.linalg.norm(c), loadings / np.linalg.norm(c)
        vectors, roots, _ = np.linalg.svd(loadings - np.outer(c, c @ loadings), False)
        values = np.maximum(roots**2 - PRODUCT_ERROR * np.sum(loadings**2), 0)
        self._total, self._shares = values.sum(), c**2
        scaled = np.outer(GRID, values / (self._total or 1.0))
        #: For each s, what each row adds to the sum if its variance is high.
        self._costs = (np.log1p(ratio * scaled) - np.log1p(scaled)) @ vectors.T**2
        self._variances = np.geomspace(1, ratio, SLICES + 1)
        self._p = p = (self._variances - 1) / (ratio - 1)
        least = np.array([self._least_costs(costs, p[:-1]) for costs in self._costs])
        self._sums = np.log1p(scaled).sum(axis=1)[:, None] + least
        self._largest = ratio * scaled[-1].max(initial=0) / GRID[-1]
        # By Cauchy and Schwarz, 1 - ρ² is at least 1 / (c'Σc · c'Σ⁻¹c).
        self._unexplained = 1 / (self._variances[1:] * (1 - (1 - 1 / ratio) * p[:-1]))

    def size(self, critical_value: float) -> float:
        return float(min(self._sizes(critical_value, ALL_SLICES).max(), 1.0))

    def critical_value(self, size: float) -> float:
        """A z at which the bound is at most `size`; infinite if there is none."""
        from scipy.optimize import brentq

        def excess(log_z: float, slices: Array) -> float:
            return float(self._sizes(np.exp(log_z), slices).max()) - size

        log_z, high = np.log(GRID[[1, -1]] / (self._total or 1.0)) / 2
        if excess(high, ALL_SLICES) >= 0:
            return np.inf
        while (sizes := self._sizes(np.exp(log_z), ALL_SLICES)).max() > size:
            worst = np.argmax(sizes, keepdims=True)
            log_z = brentq(excess, log_z - 1, high, args=(worst,), xtol=ROUNDING) + TOLERANCE
        return float(np.exp(log_z))

    def patterns(self, critical_value: float) -> Array:
        """Some that come near the bound, the worst first. Each marks the rows of high variance."""
        worst = int(np.argmax(self._sizes(critical_value, ALL_SLICES)))
        found, others = [], PATTERNS if len(self._shares) <= FEW_ROWS else 2
        for k in [worst, *np.linspace(0, SLICES, others + 2)[1:-1].astype(int)]:
            s = critical_value**2 * self._total / self._variances[k]
            order = self._cheapest_first(self._costs[np.searchsorted(GRID[:-1], s)])
            count = np.argmin(np.abs(np.append(0, np.cumsum(self._shares[order])) - self._p[k]))
            found.append(np.isin(np.arange(len(self._shares)), order[:count]))
        return np.array(found)

    def _sizes(self, critical_value: float, slices: Array) -> Array:
        """The bound in each of these slices."""
        s = np.outer(critical_value**2 * self._total * FINE.nodes, 1 / self._variances[slices + 1])
        below = np.minimum(np.searchsorted(GRID, s, side="right"), len(GRID) - 1) - 1
        step = np.minimum((s - GRID[below]) / np.diff(GRID)[below], 1)
        sums = (1 - step) * self._sums[below, slices] + step * self._sums[below + 1, slices]
        kappa = 1 - 1 / (1 + s * self._largest)
        logs = sums + np.log1p(-kappa * (1 - self._unexplained[slices]))
        return np.asarray(FINE.weights @ np.exp(-np.maximum(logs, 0) / 2))

    def _least_costs(self, costs: Array, p: Array) -> Array:
        """Of rows that hold at least the shares p, if a part of a row may be taken."""
        order = self._cheapest_first(costs)
        shares, totals = (np.append(0, np.cumsum(each[order])) for each in (self._shares, costs))
        return np.asarray(np.interp(p, shares, totals))

    def _cheapest_first(self, costs: Array) -> Array:
        rows = np.flatnonzero(self._shares)
        return np.asarray(rows[np.argsort(costs[rows] / self._shares[rows], kind="stable")])
