"""A matrix whose entries depend on the lag alone."""

from dataclasses import dataclass

import numpy as np

from conicvar._operators.base import Operator
from conicvar._support.inputs import Array


@dataclass(frozen=True, eq=False, repr=False)
class Toeplitz(Operator):
    #: The entry at each lag, from 0 to n - 1.
    by_lag: Array

    @property
    def size(self) -> int:
        return len(self.by_lag)

    def _apply(self, y: Array) -> Array:
        from scipy.linalg import matmul_toeplitz

        return np.asarray(matmul_toeplitz(self.by_lag, y))

    def _entries(self, i: Array, j: Array) -> Array:
        return np.asarray(self.by_lag[np.abs(i - j)])
