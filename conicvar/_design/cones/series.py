"""Cones for a time series whose covariances depend on the lag alone."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from conicvar._design.cones.base import Cone, require_inequalities
from conicvar._design.cones.curve_rays import CurveRays
from conicvar._design.cones.curves import Box
from conicvar._design.cones.parametric import CorrelationModel
from conicvar._design.cones.patches import interpolation_factor
from conicvar._design.cones.pieces import Piece
from conicvar._design.cones.sections import SpanSection
from conicvar._labels.periods import series_periods
from conicvar._matrices.operators.base import Identity, Operator
from conicvar._matrices.operators.toeplitz import Toeplitz
from conicvar._matrices.operators.units import Scaled, Units, diagonal_of
from conicvar._matrices.symmetry.symmetry import Symmetry
from conicvar._numerics.linalg import require_dense
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, Sparse, as_array, as_count, as_row_count


class Stationary(Cone):
    """The covariances of a stationary series: the PSD Toeplitz matrices.

    Args:
        n: The number of rows.
        bandwidth: There is no correlation beyond this lag. By default there is no such lag.
        max_correlation: A bound on the size of the autocorrelations: one number for all lags, or
            one for each lag from 1 to `bandwidth`. By default there is none.
        time: Each row's period, in any order. Lags follow the periods, with their gaps. By default
            the rows are consecutive periods.

    Raises:
        TooLargeError: Beyond 6,000 rows.
        ConicVarError: If a bound is negative, or if there are too few or too many.
    """

    def __init__(
        self, n: int, *, bandwidth: int | None = None, max_correlation: Any = None, time: Any = None
    ) -> None:
        self._n = as_row_count(n)
        require_dense(self._n, "a stationary cone")
        self._periods = series_periods(time, self._n)
        n = int(self._periods.max()) + 1
        last = n - 1 if bandwidth is None else min(as_count(bandwidth, "bandwidth"), n - 1)
        given = as_array(1.0 if max_correlation is None else max_correlation, "max_correlation")
        if given.ndim and given.shape not in ((last,), (n - 1,), (bandwidth,)):
            raise ConicVarError(
                f"max_correlation needs one number, or one for each lag from 1 to {last}, but has "
                f"{given.size}. If later lags have no correlation, give bandwidth too"
            )
        if np.any(given < 0):
            raise ConicVarError("max_correlation bounds a size, so it cannot be negative")
        #: The largest correlation at each lag, from 0 to the last.
        self._bounds = np.append(1.0, given[:last] if given.ndim else np.full(last, given))
        self._units = Units()

    @property
    def size(self) -> int:
        return self._n

    def _hints(self) -> Sequence[Operator]:
        return [Identity(self._n)]

    def _variances(self) -> Array:
        return diagonal_of(self._units.covariance(Identity(self._n)))

    def _in_units(self, units: Units) -> Cone:
        cone = copy.copy(self)
        cone._units = self._units.then(units)
        return cone

    def _pieces(self, symmetry: Symmetry) -> list[Piece] | None:
        lags = np.intersect1d(np.flatnonzero(self._bounds), _lags_among(self._periods))
        require_inequalities(2 * int(np.sum(self._bounds[lags] < 1)), self)
        if (found := _lag_basis(symmetry, self._periods, lags, self._units)) is None:
            return None
        basis, lengths = found
        # The autocovariance at each lag, as a row in the coordinates of that basis.
        at_lag, bounds = np.diag(1 / lengths), self._bounds[lags]
        limits = np.outer(bounds[bounds < 1], at_lag[0])
        bounded = at_lag[bounds < 1]
        return [SpanSection(symmetry, basis, np.vstack([limits - bounded, limits + bounded]))]


class AR1(CorrelationModel):
    """The covariances σ²ρ^|i - j| of a first-order autoregression, and their sums.

    An estimator that is conservative on this cone is so for every ρ in the interval, to rounding
    error.

    Args:
        n: The number of rows.
        low: The least ρ.
        high: The greatest ρ.
        time: Each row's period, in any order. ρ is the correlation at a lag of one: one unit of a
            number, or one calendar step of a date. By default the rows are consecutive periods.

    Raises:
        TooLargeError: Beyond 6,000 rows.
        ConicVarError: Unless -1 ≤ `low` ≤ `high` ≤ 1, or if two rows share a period.
    """

    _parameter_name = "ρ ="

    def __init__(self, n: int, *, low: float = 0.0, high: float = 0.7, time: Any = None) -> None:
        n, box = as_row_count(n), Box.of(low, high)
        if box.low.ndim:
            raise ConicVarError(f"low and high must be numbers in order, not {low!r} and {high!r}")
        if box.low < -1 or box.high > 1:
            raise ConicVarError(f"ρ must lie between -1 and 1, but runs from {low:g} to {high:g}")
        require_dense(n, "an AR1 cone")
        self._periods = series_periods(time, n)
        self._describe(n, box)

    def _correlations(self, parameter: float) -> Operator:
        return Toeplitz.autoregressive(parameter, self._periods)

    @property
    def _points(self) -> Array:
        """Near ±1, the correlation at a lag changes on the scale of one over that lag."""
        span = int(self._periods.max()) + 1
        near_one = 1 - np.geomspace(0.01 / span, 0.1, round(2 * np.log(10 * span)))
        low, high = self._box.low, self._box.high
        rho = np.concatenate([np.linspace(low, high, 17), near_one, -near_one])
        return np.unique(2 * (rho[(rho >= low) & (rho <= high)] - low) / (high - low) - 1)[:, None]

    def _remainder(self, low: float, high: float) -> float:
        """The Taylor coefficient of ρ^lag of order q is at most C(lag, q) |ρ|^(lag - q)."""
        ends = np.array([self._box.parameter(np.array([point])) for point in (low, high)])
        order, lags = self._degree + 1, self._lags
        lags = lags[lags >= order]
        terms = special.binom(lags, order) * np.abs(ends).max() ** (lags - order)
        # Each lag occurs at most twice in a row, which has n entries.
        largest = min(2 * terms.sum(), self._n * terms.max(initial=0))
        return interpolation_factor(self._degree) * float(largest * (np.ptp(ends) / 2) ** order)

    @cached_property
    def _lags(self) -> Array:
        return _lags_among(self._periods).astype(float)

    def _pieces(self, symmetry: Symmetry) -> list[Piece] | None:
        piece = _AR1Rays.under(symmetry, self._curve)
        return None if piece is None else [piece]


class _AR1Rays(CurveRays):
    @property
    def span(self) -> Sparse:
        """The powers of ρ are independent, though too nearly dependent for rounding to show it."""
        node, box = self.curve.nodes[0], self.curve.box
        periods, units = _periods_of(node), Units(diagonal_of(node) ** -0.5)
        found = _lag_basis(self.symmetry, periods, _lags_among(periods), units)
        return super().span if found is None or box.low == box.high else found[0]


def _periods_of(node: Operator) -> Array:
    ((_, matrix),) = node._terms()
    matrix = matrix.inner if isinstance(matrix, Scaled) else matrix
    assert isinstance(matrix, Toeplitz)
    return matrix.periods


def _lags_among(periods: Array) -> Array:
    occurs = np.zeros(periods.max() + 1, dtype=bool)
    for period in periods:
        occurs[np.abs(periods - period)] = True
    return np.flatnonzero(occurs)


def _lag_basis(
    symmetry: Symmetry, periods: Array, lags: Array, units: Units
) -> tuple[Sparse, Array] | None:
    """Each lag's indicator in these units, as a `Blocks.vector` of unit length, and its norm.

    None if the symmetry does not fix them all.
    """
    generic = np.zeros(periods.max() + 1)
    generic[lags] = np.random.default_rng(0).uniform(1, 2, len(lags))
    if symmetry.reduce(units.covariance(Toeplitz(generic, periods))) is None:
        return None
    # The symmetry sorts the entries into classes, each of which lies at one lag.
    i, j = symmetry.pairs
    apart = np.abs(periods[i] - periods[j])
    used = np.isin(apart, lags)
    entries = symmetry.entry_rows(i[used], j[used])
    position = apart[used]
    scales = units.outcomes(np.ones(symmetry.n))
    sizes = scales[i[used]] * scales[j[used]] / entries.power(2).sum(axis=1)
    places = np.searchsorted(lags, position), np.arange(len(sizes))
    indicators = sparse.csr_array((sizes, places), shape=(len(lags), len(sizes))) @ entries
    lengths = np.sqrt(indicators.power(2).sum(axis=1))
    return sparse.csr_array(sparse.diags_array(1 / lengths) @ indicators), lengths
