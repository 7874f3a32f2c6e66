"""Degrees of freedom for tests in small samples. This goes beyond the paper.

A variance estimate is split into a part from the period sums and a part from the units. Under a
working model in which the rows of a cluster share one normal shock, each part is a quadratic form,
which gives it a factor that makes it unbiased and the degrees of freedom of the nearest χ².
Satterthwaite's rule then combines the two.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids
from conicvar._operators.base import Operator
from conicvar._operators.panel import Cluster, Lagged, Panel
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import Array, Sparse
from conicvar._truncation.base import Truncation

INFERENCES = ("normal", "t", "satterthwaite")
#: The working model's periods are an AR(1) with a coefficient of at most this.
MAX_PERSISTENCE = 0.9
#: The most entries that the banded matrices over the periods may have.
BAND_LIMIT = 20_000_000


@dataclass(frozen=True)
class Parts:
    """A covariance, with what is needed to split it in any direction."""

    total: Array
    units: Ids | None
    periods: Lagged | Cluster | None
    #: The period sums of the rows' influence on the estimates.
    sums: Array
    #: The rows that each unit and each period has, singletons apart.
    unit_sizes: Array
    period_sizes: Array

    @staticmethod
    def of(operator: Operator, total: Array, influence: Array, counts: Array | None) -> "Parts":
        """`counts` says how many observations each row stands for."""
        w = operator.weights if isinstance(operator, Truncation) else operator
        units: Ids | None = None
        periods: Lagged | Cluster | None = None
        if isinstance(w, Panel) and (w is not operator or w._is_psd()):
            units = w.unit
            periods = Lagged(w.time, w.kernel) if w.kernel.lags else Cluster(w.time)
            if w is operator:  # One dimension is nested in the other.
                return Parts.of(w._expanded, total, influence, counts)
        elif isinstance(w, Cluster):
            units = w.ids
        elif isinstance(w, Lagged) and w.unit is None and operator._is_psd():
            periods = w
        else:
            raise ConicVarError(
                "Satterthwaite's degrees of freedom are defined for ET on one or two dimensions, "
                "and for one-way clusters and kernels; for these weights try inference='t'"
            )
        time = periods and (periods.time if isinstance(periods, Lagged) else periods.ids)
        sizes = (np.bincount(ids.codes, counts) if ids else np.zeros(0) for ids in (units, time))
        sums = time.sums(influence) if time else influence[:0]
        return Parts(total, units, periods, sums, *(size.astype(float) for size in sizes))

    @cached_property
    def from_periods(self) -> Array:
        """In a balanced panel, ET gives the period sums the weights (1 - 1/G) C."""
        if self.periods is None or self.units is None:
            return self.total * (self.units is None)
        return np.asarray(self.sums.T @ (self._kernel @ self.sums) * (1 - 1 / self.units.count))

    def along(self, direction: Array) -> tuple[float, float]:
        """The factor for the variance of direction'β, and its degrees of freedom."""
        if not (variance := direction @ self.total @ direction) > 0:
            return 1.0, np.nan
        share = float(np.clip(direction @ self.from_periods @ direction / variance, 0, 1))
        terms = [] if self.units is None else [(1 - share, *self._of_units)]
        if self.periods is not None:
            rho = self._persistence(self.sums @ direction)
            terms.append((share, *_quadratic(self.period_sizes, self._kernel, rho)))
        shares, factors, freedoms = np.transpose(terms)
        parts = shares * factors
        return float(parts.sum()), float(parts.sum() ** 2 / np.sum(parts**2 / freedoms))

    def joint(self, restrictions: Array, gap: Array) -> tuple[float, float]:
        """An F statistic and its denominator's degrees of freedom, after Fai and Cornelius (1996).

        The restrictions are first turned into uncorrelated ones, in a way that does not depend on
        how they were written.
        """
        from scipy.linalg import eigh

        split = (restrictions @ x @ restrictions.T for x in (self.from_periods, self.total))
        turn = eigh(*split)[1].T  # Each turned restriction has unit variance.
        factors, freedoms = np.transpose([self.along(row) for row in turn @ restrictions])
        statistic = float(np.mean((turn @ gap) ** 2 / factors))
        if freedoms.min() <= 2:
            return statistic, float(freedoms.min())
        mean = np.mean(freedoms / (freedoms - 2))
        return statistic, float(2 * mean / (mean - 1))

    @cached_property
    def _of_units(self) -> tuple[float, float]:
        return _quadratic(self.unit_sizes, sparse.eye_array(len(self.unit_sizes), format="csr"), 0)

    @cached_property
    def _kernel(self) -> Sparse:
        bands = {0: np.ones(len(self.sums))}
        for offset, weights in self.periods.bands() if isinstance(self.periods, Lagged) else ():
            if (len(bands) + 200) * len(self.sums) > BAND_LIMIT:  # The AR(1) has bands too.
                raise TooLargeError("Satterthwaite's rule cannot take this many periods and lags")
            bands |= {offset: weights, -offset: weights}
        return sparse.diags_array(list(bands.values()), offsets=list(bands), format="csr")

    def _persistence(self, sums: Array) -> float:
        """With lags, the period means' autocorrelation, less its bias (Kendall, 1954)."""
        means = sums / np.maximum(self.period_sizes, 1)
        if not isinstance(self.periods, Lagged) or not (size := means @ means):
            return 0.0
        rho = means[1:] @ means[:-1] / size
        return float(np.clip(rho + (1 + 3 * rho) / len(means), 0, MAX_PERSISTENCE))


def _quadratic(sizes: Array, kernel: Sparse, rho: float) -> tuple[float, float]:
    """The factor and the degrees of freedom of S'CS, where S holds the sums of centred scores.

    Before centring, Var(S) is Γ, an AR(1) scaled by the `sizes`. After it, Var(S) is Γ + FKF'.
    """
    if np.count_nonzero(sizes) < 2:
        raise ConicVarError("degrees of freedom need at least two clusters in each dimension")
    p, reach = sizes / sizes.sum(), min(len(sizes) - 1, int(-9 / np.log(rho)) if rho else 0)
    offsets = range(-reach, reach + 1)
    bands = [rho ** abs(h) * p[abs(h) :] * p[: len(p) - abs(h)] for h in offsets]
    gamma = sparse.diags_array(bands, offsets=list(offsets), format="csr")
    f = np.column_stack([p, gamma.sum(axis=1)])
    target, smoothed, plain = f[:, 1].sum(), kernel @ f, kernel @ gamma
    k = np.array([[target, -1], [-1, 0]])
    small = k @ f.T @ smoothed
    mean = plain.trace() + np.trace(small)
    square = plain.multiply(plain.T).sum() + np.trace(small @ small)
    square += 2 * np.trace(k @ smoothed.T @ (gamma @ smoothed))
    if not mean > 1e-9 * target:
        raise ConicVarError("the lags reach so far that no degrees of freedom are left")
    return float(target / mean), float(mean**2 / square)
