"""The MSE program of a regression with independent clusters, with nothing n x n in it.

If AX = 0 and the means lie in the span of X, then (C2) is void and the means never matter. Whiten
each cluster by the prior's Σ, and let H = I - QQ' be the residual projector there. The multiplier
of (C1) is a block diagonal S ⪰ 0, and the A that is best against it is

    HDH,  with  D = (S - tI) / 4  and  t = 2(tr(HD) - θ).

So the program is a concave quadratic in S alone, whose gradient is the blocks of W - HDH.
Block diagonal matrices are flat vectors here: the blocks of each size in turn.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conicvar._operators.base import Explicit, Operator
from conicvar._operators.residuals import block_diagonal, on_residuals
from conicvar._support.inputs import Array
from conicvar._support.linalg import TOLERANCE, symmetrize


def stacks_of(matrix: Operator, groups: list[Array]) -> list[Array]:
    return [matrix._entries(rows[:, :, None], rows[:, None, :]) for rows in groups]


def stack_map(stack: Array, function: Callable[[Array], Array]) -> Array:
    """Apply `function` to the eigenvalues of each block."""
    if stack.shape[1] == 1:
        return function(stack)
    values, vectors = np.linalg.eigh(stack)
    return symmetrize((vectors * function(values)[:, None, :]) @ vectors.swapaxes(1, 2))


@dataclass(frozen=True, eq=False)
class ClusterProblem:
    groups: list[Array]  # as from `Ids.by_size`
    x: Array  # an orthonormal basis of the regressors
    sigma: list[Array]  # the prior's blocks, which are positive definite
    weights: list[Array]

    @cached_property
    def target(self) -> float:
        return float(sum(np.vdot(w, s) for w, s in zip(self.weights, self.sigma, strict=True)))

    @cached_property
    def whitened_weights(self) -> Array:
        roots = (stack_map(stack, np.sqrt) for stack in self.sigma)
        return self.join([r @ w @ r for r, w in zip(roots, self.weights, strict=True)])

    @cached_property
    def identity(self) -> Array:
        return self.join([np.broadcast_to(np.eye(s.shape[1]), s.shape) for s in self.sigma])

    @cached_property
    def leverage_left(self) -> Array:
        """The blocks of H."""
        return self.blocks_of(self.identity)

    def split(self, flat: Array) -> Iterator[Array]:
        start = 0
        for stack in self.sigma:
            yield flat[start : (start := start + stack.size)].reshape(stack.shape)

    def join(self, stacks: list[Array]) -> Array:
        return np.concatenate([symmetrize(stack).ravel() for stack in stacks])

    def map(self, flat: Array, function: Callable[[Array], Array]) -> Array:
        return self.join([stack_map(stack, function) for stack in self.split(flat)])

    def blocks_of(self, d: Array) -> Array:
        """The diagonal blocks of HDH."""
        parts = [(block, q, block @ q) for block, q in zip(self.split(d), self._q, strict=True)]
        middle = sum(np.tensordot(q, dq, axes=([0, 1], [0, 1])) for _, q, dq in parts)
        return self.join([b + (q @ middle - 2 * dq) @ q.swapaxes(1, 2) for b, q, dq in parts])

    def response(self, s: Array, target: float) -> Array:
        """The D that is best against S."""
        rank = len(self.x) - self.x.shape[1]
        t = (self.leverage_left @ s / 2 - 2 * target) / (1 + rank / 2)
        return np.asarray((s - t * self.identity) / 4)

    def moments(self, d: Array) -> tuple[float, float]:
        """The mean and the variance of the estimator HDH."""
        return float(self.leverage_left @ d), 2 * float(d @ self.blocks_of(d))

    def mse(self, d: Array) -> float:
        level, variance = self.moments(d)
        return (level - self.target) ** 2 + variance

    def bound(self, s: Array) -> float:
        """The least Lagrangian at S ⪰ 0, which no conservative estimator's MSE is below."""
        d = self.response(s, self.target)
        return self.mse(d) - float(s @ (self.blocks_of(d) - self.whitened_weights))

    def repaired(self, d: Array) -> tuple[Array, float]:
        """D plus the least multiple of I that makes it conservative, and that multiple."""
        shortfall = self.split(self.whitened_weights - self.blocks_of(d))
        pairs = zip(self._inverse_leverage_roots, shortfall, strict=True)
        step = max(0.0, *(np.linalg.eigvalsh(r @ b @ r).max() for r, b in pairs))
        return d + step * self.identity, step

    def fitted_weights(self) -> Array:
        """W's blocks times the projector on what X fits exactly within each cluster."""
        fitted = self.split(
            self.map(self.leverage_left, lambda values: 1.0 * (values <= TOLERANCE))
        )
        pairs = zip(self.split(self.whitened_weights), fitted, strict=True)
        return self.join([w @ p for w, p in pairs])

    def estimator(self, d: Array) -> Operator:
        """HDH in the original coordinates."""
        inner = block_diagonal(self.groups, self._sandwiched(d, self._inverse_roots))
        precision = block_diagonal(self.groups, [r @ r for r in self._inverse_roots]) @ self.x
        return on_residuals(inner, self.x, precision @ np.linalg.inv(self.x.T @ precision))

    def covariance(self, s: Array) -> Operator:
        """S in the original coordinates."""
        roots = [stack_map(stack, np.sqrt) for stack in self.sigma]
        return Explicit(block_diagonal(self.groups, self._sandwiched(s, roots)))

    def _sandwiched(self, flat: Array, roots: list[Array]) -> list[Array]:
        return [symmetrize(r @ b @ r) for r, b in zip(roots, self.split(flat), strict=True)]

    @cached_property
    def _inverse_roots(self) -> list[Array]:
        return [stack_map(stack, lambda values: values**-0.5) for stack in self.sigma]

    @cached_property
    def _inverse_leverage_roots(self) -> list[Array]:
        def inverse_root(values: Array) -> Array:
            return np.asarray((values > TOLERANCE) / np.sqrt(np.maximum(values, TOLERANCE)))

        return list(self.split(self.map(self.leverage_left, inverse_root)))

    @cached_property
    def _q(self) -> list[Array]:
        q = np.linalg.qr(block_diagonal(self.groups, self._inverse_roots) @ self.x)[0]
        return [q[rows] for rows in self.groups]
