"""Cones for a time series whose covariances depend on the lag alone."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._model.cones.base import Cone
from conicvar._model.cones.curves import Curve, CurveRays, Parametric, as_interval
from conicvar._model.cones.pieces import Piece
from conicvar._model.cones.sections import SpanSection
from conicvar._operators.base import Identity, Operator
from conicvar._operators.toeplitz import Toeplitz
from conicvar._operators.units import Units, diagonal_of
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, Sparse, as_array, as_count
from conicvar._support.linalg import require_dense
from conicvar._symmetry.symmetry import Symmetry


class Stationary(Cone):
    """The covariances of a stationary series: the PSD Toeplitz matrices.

    The rows are consecutive periods, in order.

    Args:
        n: The number of periods.
        bandwidth: There is no correlation beyond this lag. By default there is no such lag.
        max_correlation: A bound on the size of the autocorrelations: one number for all lags, or
            one for each lag from 1 to `bandwidth`. By default there is none.

    Raises:
        ConicVarError: If a bound is negative, or if there are too few or too many.
    """

    def __init__(
        self, n: int, *, bandwidth: int | None = None, max_correlation: Any = None
    ) -> None:
        self._n = n = as_count(n, "n", 1)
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
        lags = np.flatnonzero(self._bounds)
        if (found := lag_basis(symmetry, lags, self._units)) is None:
            return None
        basis, lengths = found
        # The autocovariance at each lag, as a row in the coordinates of that basis.
        at_lag, bounds = np.diag(1 / lengths), self._bounds[lags]
        limits, bounded = np.outer(bounds[bounds < 1], at_lag[0]), at_lag[bounds < 1]
        return [SpanSection(symmetry, basis, np.vstack([limits - bounded, limits + bounded]))]


class AR1(Parametric):
    """The covariances σ²ρ^|i - j| of a first-order autoregression, and their sums.

    The rows are consecutive periods, in order. An estimator that is conservative on this cone is
    so for every ρ in the interval, to rounding error.

    Args:
        n: The number of periods.
        low: The least ρ.
        high: The greatest ρ.

    Raises:
        ConicVarError: Unless -1 ≤ `low` ≤ `high` ≤ 1.
    """

    def __init__(self, n: int, *, low: float = 0.0, high: float = 0.7) -> None:
        n, (low, high) = as_count(n, "n", 1), as_interval(low, high)
        if low < -1 or high > 1:
            raise ConicVarError(f"ρ must lie between -1 and 1, but runs from {low:g} to {high:g}")
        require_dense(n, "an AR1 cone")
        self._curve = Curve.of(lambda rho: Toeplitz(rho ** np.arange(n)), low, high)

    def _pieces(self, symmetry: Symmetry) -> list[Piece] | None:
        return None if (piece := _AR1Rays.under(symmetry, self._curve)) is None else [piece]

    def _caveats(self) -> Sequence[str]:
        return ()


class _AR1Rays(CurveRays):
    @property
    def span(self) -> Sparse:
        """The powers of ρ are independent, though too nearly dependent for rounding to show it."""
        units = Units(diagonal_of(self.curve.nodes[0]) ** -0.5)
        found = lag_basis(self.symmetry, np.arange(self.symmetry.n), units)
        return super().span if found is None or self.curve.low == self.curve.high else found[0]


def lag_basis(symmetry: Symmetry, lags: Array, units: Units) -> tuple[Sparse, Array] | None:
    """Each lag's indicator in these units, as a `Blocks.vector` of unit length, and its norm.

    None if the symmetry does not fix them all.
    """
    generic = np.zeros(symmetry.n)
    generic[lags] = np.random.default_rng(0).uniform(1, 2, len(lags))
    if symmetry.reduce(units.covariance(Toeplitz(generic))) is None:
        return None
    # The symmetry sorts the entries into classes, each of which lies at one lag.
    i, j = symmetry.pairs
    used = np.isin(np.abs(i - j), lags)
    entries, position = symmetry.entry_rows(i[used], j[used]), np.abs(i - j)[used]
    scales = units.outcomes(np.ones(symmetry.n))
    sizes = scales[i[used]] * scales[j[used]] / entries.power(2).sum(axis=1)
    places = np.searchsorted(lags, position), np.arange(len(sizes))
    indicators = sparse.csr_array((sizes, places), shape=(len(lags), len(sizes))) @ entries
    lengths = np.sqrt(indicators.power(2).sum(axis=1))
    return sparse.csr_array(sparse.diags_array(1 / lengths) @ indicators), lengths
