"""Degrees of freedom from the sizes of the clusters. This goes beyond the paper.

A variance estimate is split into a part from the period sums and a part from the units. Under a
working model in which the rows of a cluster share one normal shock, each part is a quadratic form,
which gives it a factor that makes it unbiased and the degrees of freedom of the nearest χ².
Satterthwaite's rule then combines the two.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from conicvar._intervals.inference.joint import Hypothesis, JointTest
from conicvar._labels.ids import Ids
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.panel import Cluster, Lagged, PanelWeights
from conicvar._matrices.truncation.base import Truncation
from conicvar._numerics.linalg import TOLERANCE
from conicvar._regression.fit import Fit
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import Array, Sparse

#: The working model's periods are an AR(1) with a coefficient of at most this.
MAX_PERSISTENCE = 0.9
#: The most entries that the banded matrices over the periods may have.
BAND_LIMIT = 20_000_000
#: The AR(1) is cut off where its correlations fall below this, which takes at most so many bands.
NEGLIGIBLE, AR_BANDS = float(np.exp(-9)), 200


@dataclass(frozen=True)
class Parts:
    """What is needed to split the variance in any direction."""

    units: Ids | None
    periods: Lagged | Cluster | None
    #: The period sums of the rows' influence on the estimates.
    sums: Array
    #: The rows that each unit and each period has, singletons apart.
    unit_sizes: Array
    period_sizes: Array

    @staticmethod
    def of(operator: Operator, fit: Fit, counts: Array | None) -> "Parts":
        """`counts` says how many observations each row stands for."""
        w = operator.weights if isinstance(operator, Truncation) else operator
        units: Ids | None = None
        periods: Lagged | Cluster | None = None
        if isinstance(w, PanelWeights) and (w is not operator or w._is_psd()):
            units = w.unit
            periods = Lagged(w.time, w.kernel) if w.kernel.lags else Cluster(w.time)
            if w is operator:  # One dimension is nested in the other.
                return Parts.of(w.expanded, fit, counts)
        elif isinstance(w, Cluster):
            units = w.ids
        elif isinstance(w, Lagged) and w.unit is None and operator._is_psd():
            periods = w
        else:
            raise ConicVarError(
                "Satterthwaite's degrees of freedom are defined for ET on one or two dimensions, "
                "and for one-way clusters and kernels; for these weights try inference='adjusted'"
            )
        time = periods and (periods.time if isinstance(periods, Lagged) else periods.ids)
        sizes = (np.bincount(ids.codes, counts) if ids else np.zeros(0) for ids in (units, time))
        sums = time.sums(fit.scores) if time else fit.scores[:0]
        if fit.bread is not None:
            sums = sums @ fit.bread if fit.root is None else sums @ fit.root @ fit.root.T
        return Parts(units, periods, sums, *(size.astype(float) for size in sizes))

    def from_periods(self, directions: Array, total: Array) -> Array:
        """Their part of `total`. On a balanced panel, ET weights them by (1 - 1/G) C."""
        if self.periods is None or self.units is None:
            return total if self.units is None else 0 * total
        sums = self.sums @ directions.T
        return np.asarray(sums.T @ (self._kernel @ sums) * (1 - 1 / self.units.count))

    def along(self, direction: Array, variance: float) -> tuple[float, float]:
        """The factor for the `variance` of direction'β, and its degrees of freedom."""
        if not variance > 0:
            return 1.0, np.nan
        parts, freedoms = self._unbiased_parts(direction, variance)
        return float(parts.sum()), float(parts.sum() ** 2 / np.sum(parts**2 / freedoms))

    def joint(self, restrictions: Hypothesis, root: Array | None) -> JointTest:
        """Hotelling's test, with the degrees of freedom of Krishnamoorthy and Yu (2004).

        The restrictions are rewritten so that both parts of their covariance are diagonal. If there
        is only one part, the bread, whose `root` this is, settles how they are rewritten.
        """
        from scipy.linalg import eigh

        directions = restrictions.directions
        covariance = restrictions.covariance
        q = restrictions.count
        second = np.eye(q) if root is None else (directions @ root) @ (directions @ root).T
        if self.units is not None and self.periods is not None:
            second = self.from_periods(directions, covariance)
        mixing = eigh(second, covariance)[1].T  # Each restriction now has unit variance.
        each = [self._unbiased_parts(direction, 1.0) for direction in mixing @ directions]
        parts, freedoms = np.moveaxis(np.array(each), 1, 0)  # Both are restrictions by parts.
        factors = parts.sum(axis=1)
        noise = parts / factors[:, None] / np.sqrt(freedoms)
        total_variance = np.sum(noise.sum(axis=0) ** 2) + np.sum(noise**2)
        return restrictions.scaled(mixing, factors).hotelling_test(q * (q + 1) / total_variance)

    def _unbiased_parts(self, direction: Array, variance: float) -> tuple[Array, Array]:
        """Each part as a share of `variance`, times its factor; and its degrees of freedom."""
        of_periods = self.from_periods(direction[None], np.array([[variance]]))[0, 0]
        share = float(np.clip(of_periods / variance, 0, 1))
        terms = [] if self.units is None else [(1 - share, *self._of_units)]
        if self.periods is not None:
            rho = self._persistence(self.sums @ direction)
            terms.append((share, *_quadratic(self.period_sizes, self._kernel, rho)))
        shares, factors, freedoms = np.transpose(terms)
        return shares * factors, freedoms

    @cached_property
    def _of_units(self) -> tuple[float, float]:
        return _quadratic(self.unit_sizes, sparse.eye_array(len(self.unit_sizes), format="csr"), 0)

    @cached_property
    def _kernel(self) -> Sparse:
        bands = {0: np.ones(len(self.sums))}
        for offset, weights in self.periods.bands() if isinstance(self.periods, Lagged) else ():
            if (len(bands) + AR_BANDS) * len(self.sums) > BAND_LIMIT:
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

    Before centring, Var(S) is Γ, an AR(1) scaled by the clusters' shares p of the rows. Centring
    subtracts p times the total, which changes Γ by a matrix of rank two: in the directions p and
    Γ1, by [[1'Γ1, -1], [-1, 0]].
    """
    if np.count_nonzero(sizes) < 2:
        raise ConicVarError("degrees of freedom need at least two clusters in each dimension")
    shares = sizes / sizes.sum()
    reach = min(len(sizes) - 1, int(np.log(NEGLIGIBLE) / np.log(rho)) if rho else 0)
    offsets = range(-reach, reach + 1)
    bands = [rho ** abs(h) * shares[abs(h) :] * shares[: len(shares) - abs(h)] for h in offsets]
    gamma = sparse.diags_array(bands, offsets=list(offsets), format="csr")
    directions = np.column_stack([shares, gamma.sum(axis=1)])
    target = directions[:, 1].sum()
    smoothed = kernel @ directions
    uncentred = kernel @ gamma
    centring = np.array([[target, -1], [-1, 0]])
    change = centring @ directions.T @ smoothed
    mean = uncentred.trace() + np.trace(change)
    square = uncentred.multiply(uncentred.T).sum() + np.trace(change @ change)
    square += 2 * np.trace(centring @ smoothed.T @ (gamma @ smoothed))
    if not mean > TOLERANCE * target:
        raise ConicVarError("the lags reach so far that no degrees of freedom are left")
    return float(target / mean), float(mean**2 / square)
