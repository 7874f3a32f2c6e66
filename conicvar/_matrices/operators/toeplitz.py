"""A matrix whose entries depend on the lag alone."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from conicvar._matrices.operators.base import Operator
from conicvar._numerics.linalg import require_dense
from conicvar._support.inputs import Array, Sparse

#: Up to this many rows, a dense product is quicker than Fourier's transform.
FEW_ROWS = 300


@dataclass(frozen=True, eq=False, repr=False)
class Toeplitz(Operator):
    #: The entry at each lag, from 0 to the longest.
    by_lag: Array
    #: Each row's own period, counted from zero. They may have gaps, and be in any order.
    periods: Array

    @staticmethod
    def autoregressive(rho: float, periods: Array) -> "Toeplitz":
        return Toeplitz(rho ** np.arange(periods.max() + 1), periods)

    @staticmethod
    def arma(ar: float, ma: float, periods: Array) -> "Toeplitz":
        """The correlations of an ARMA(1, 1)."""
        first = (1 + ar * ma) * (ar + ma) / (1 + 2 * ar * ma + ma**2)
        return Toeplitz(np.append(1.0, first * ar ** np.arange(periods.max())), periods)

    @property
    def size(self) -> int:
        return len(self.periods)

    def _apply(self, y: Array) -> Array:
        from scipy.linalg import matmul_toeplitz

        if self.size <= FEW_ROWS or len(self.by_lag) > self.size**2 / 16:  # Or rows far apart.
            return np.asarray(self._dense() @ y)
        if not y.size:
            return y.copy()
        series = np.zeros((len(self.by_lag), y.shape[1]))
        series[self.periods] = y
        return np.asarray(matmul_toeplitz(self.by_lag, series)[self.periods])

    def _entries(self, i: Array, j: Array) -> Array:
        return np.asarray(self.by_lag[np.abs(self.periods[i] - self.periods[j])])


def banded(bands: Array, periods: Array) -> Sparse:
    """The matrix with these entries at the first lags, and zeros beyond."""
    span = int(periods.max()) + 1
    bands = bands[:span]
    require_dense(int((2 * len(bands) * span) ** 0.5), "this many bands")
    offsets = np.arange(1 - len(bands), len(bands))
    whole = sparse.diags_array(list(bands[abs(offsets)]), offsets=offsets, shape=(span, span))
    return sparse.csr_array(whole)[periods][:, periods]
