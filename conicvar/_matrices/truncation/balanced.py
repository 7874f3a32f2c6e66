"""W⁺ on a balanced panel."""

from functools import cached_property

import numpy as np

from conicvar._matrices.operators.panel import Lagged, PanelWeights
from conicvar._matrices.truncation.base import Truncation
from conicvar._support.inputs import Array


class BalancedTruncation(Truncation):
    """The paper's closed form: W⁺ = (J + (G - 1)C) ⊗ P_G + (J - C)⁺ ⊗ Q_G.

    As C is PSD and J has rank one, (J - C)⁺ = vv' for a single vector v.
    """

    weights: PanelWeights

    @cached_property
    def _smoother(self) -> Lagged:
        return Lagged(self.weights.time, self.weights.kernel)

    @cached_property
    def _v(self) -> Array:
        count = self.weights.time.count

        def within(x: Array) -> Array:
            x = x.reshape(count, -1)
            return np.asarray(x.sum(axis=0) - self._smoother.smooth(x))

        if count <= 200:
            values, vectors = np.linalg.eigh(within(np.eye(count)))
        else:
            from scipy.sparse.linalg import LinearOperator, eigsh

            block = LinearOperator((count, count), within, dtype=float)
            values, vectors = eigsh(block, k=1, which="LA", v0=np.ones(count))
        return np.asarray(vectors[:, -1] * np.sqrt(max(values[-1], 0)))

    def _split(self, y: Array) -> tuple[Array, Array, Array]:
        """The period sums S, their image under the P_G block, and the centred scores v'y_g."""
        unit, time = self.weights.unit, self.weights.time
        sums, scores = time.sums(y), unit.sums(y, self._v[time.codes])
        between = (sums.sum(axis=0) + (unit.count - 1) * self._smoother.smooth(sums)) / unit.count
        return sums, between, scores - scores.mean(axis=0)

    def _apply(self, y: Array) -> Array:
        unit, time = self.weights.unit.codes, self.weights.time.codes
        _, between, scores = self._split(y)
        return np.asarray(between[time] + self._v[time, None] * scores[unit])

    def _form(self, y: Array) -> tuple[Array, float]:
        sums, between, scores = self._split(y)
        return sums.T @ between + scores.T @ scores, 0.0
