"""The program, as a function of its block diagonal multiplier.

If AX = 0 and the means lie in the span of X, then (C2) is void and the means never matter. Whiten
each cluster by the prior's Σ, and let H = I - QQ' be the residual projector there. The multiplier
of (C1) is a block diagonal S ⪰ 0, and the A that is best against it is

    H(S - tI)H / 4,  with  t = 2(tr A - θ).

So the program is a concave quadratic in S alone, whose gradient is the blocks of W - A.

A row of high leverage would need a huge S, which H must then cancel. So every block diagonal
matrix here is scaled by its cluster's H_gg: an estimator is FDF' with F = H · diag(H_gg^(-1/2)),
the diagonal blocks of F'F are projectors, and (C1) reads blocks(F'F · D · F'F) ⪰ the scaled W.
Those matrices are flat vectors: the blocks of each size in turn.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conicvar._design.means import MeanSpace, vectors_of
from conicvar._labels.ids import Ids
from conicvar._matrices.operators.base import Explicit, Operator
from conicvar._matrices.operators.leverage import SMALL_EIGENVALUE, Influential, Leverage
from conicvar._matrices.operators.residuals import block_diagonal, on_residuals, stacks_of
from conicvar._numerics.linalg import (
    ROUNDING,
    conjugate_gradients,
    positive_part,
    spectral_map,
    symmetrize,
)
from conicvar._numerics.solvers.douglas_rachford import Step, douglas_rachford
from conicvar._support.inputs import Array

#: The first step: a few times the inverse of the quadratic's curvature, which is about 1/4.
FIRST_STEP = 16.0
#: Products are cheap here, so each linear solve is taken well past the outer error.
REDUCTION = 1e-3
#: A product's relative error, in units of the basis's error over the shortest residual of a mode.
ERROR_GROWTH = 20


class ClusterProgram:
    def __init__(self, x: MeanSpace, clusters: Ids, sigma: list[Array], weights: Operator) -> None:
        """`sigma` has the prior's blocks, which are positive definite, as from `Ids.by_size`."""
        self.groups, self.sigma = clusters.by_size(), sigma
        self._roots = [spectral_map(stack, np.sqrt) for stack in sigma]
        inverses = [spectral_map(stack, lambda values: values**-0.5) for stack in sigma]
        self._whitener = block_diagonal(self.groups, inverses)
        q, r = np.linalg.qr(self._whitener @ vectors_of(x).basis)
        error = vectors_of(x).error * float(np.linalg.cond(r))
        self.leverage = leverage = Leverage.accurate(q, clusters, error)
        self._rank = len(q) - q.shape[1]
        self.least_eigenvalue = min(
            (influential.eigenvalues.min() for influential in leverage.influential),
            default=SMALL_EIGENVALUE,
        )
        #: The relative error of `blocks_of`.
        self.error = ERROR_GROWTH * error / float(np.sqrt(self.least_eigenvalue))

        self._scaling = [stack.matrices(-0.5) for stack in leverage.stacks]
        self._inside = self._join([stack.matrices(0) for stack in leverage.stacks])
        self._residuals = self._join([stack.matrices(1) for stack in leverage.stacks])
        whitened = _between(self._roots, stacks_of(weights, self.groups))
        self.whitened_weights = self._join(whitened)
        self.target = float(sum(np.einsum("gii", stack).sum() for stack in whitened))
        self.weights = self._join(_between(self._scaling, whitened))

        self._q = [
            scaling @ q[rows] for scaling, rows in zip(self._scaling, self.groups, strict=True)
        ]
        self._influential = [self._column_of(influential) for influential in leverage.influential]
        for influential in leverage.influential:
            self._q[influential.stack][influential.position] = 0

    @property
    def misses_weights(self) -> bool:
        """Whether W reaches into directions that X fits exactly, where A is zero."""
        pairs = zip(self._split(self.whitened_weights), self._split(self._inside), strict=True)
        outside = max(np.abs(w - w @ inside).max() for w, inside in pairs)
        return bool(outside > max(ROUNDING, self.error) * np.abs(self.whitened_weights).max())

    def blocks_of(self, d: Array) -> Array:
        """The diagonal blocks of F'F · D · F'F.

        Between light clusters F'F is -QQ' for the scaled Q. So each cluster gets what all of them
        contribute, less its own share. For an influential cluster that difference would cancel, so
        its columns of F'F are written out.
        """
        blocks = list(self._split(d))
        parts = [(b, q, b @ q) for b, q in zip(blocks, self._q, strict=True)]
        total = sum(np.tensordot(q, bq, axes=([0, 1], [0, 1])) for _, q, bq in parts)
        result = [b + (q @ total - _own_share(q, bq)) @ q.swapaxes(1, 2) for b, q, bq in parts]
        for column in self._influential:
            column.exchange(blocks, result)
        return self._join(result)

    def response(self, s: Array, target: float) -> Array:
        """The D that is best against S."""
        t = (self._inside @ s / 2 - 2 * target) / (1 + self._rank / 2)
        return np.asarray((self.on_inside(s) - t * self._residuals) / 4)

    def level(self, d: Array) -> float:
        return float(self._inside @ d)

    def moments(self, d: Array) -> tuple[float, float]:
        """The mean and the variance of the estimator."""
        return self.level(d), 2 * float(d @ self.blocks_of(d))

    def jackknife(self) -> Array:
        return self.positive_part(self.weights)

    def steps(self) -> Iterator[Step]:
        """Each `x` is a dual point S ⪰ 0, and the response to `z` is nearly conservative."""
        s: Array = 4 * self.weights

        def semidefinite(point: Array, size: float) -> Array:
            return self.positive_part(point)

        def quadratic(point: Array, size: float) -> Array:
            nonlocal s
            slope = self.weights - self.blocks_of(self.response(s, self.target))
            change, _ = conjugate_gradients(
                lambda x: x + size * self.blocks_of(self.response(x, 0.0)),
                point - s + size * slope,
                REDUCTION,
            )
            s = s + change
            return s

        return douglas_rachford(semidefinite, quadratic, s, FIRST_STEP)

    def estimator(self, d: Array) -> Operator:
        """FDF' in the original coordinates."""
        return on_residuals(self.leverage, list(self._split(d)), self._whitener)

    def covariance(self, s: Array) -> Operator:
        """S in the original coordinates."""
        stacks = _between(self._roots, _between(self._scaling, self._split(s)))
        return Explicit(block_diagonal(self.groups, [symmetrize(stack) for stack in stacks]))

    def _column_of(self, influential: Influential) -> "_Column":
        """Call this while `_q` still has every cluster."""
        own = self._q[influential.stack][influential.position]
        left, lengths, right = np.linalg.svd(own, full_matrices=False)
        stacks = [-q @ (right.T * lengths) for q in self._q]
        stacks[influential.stack][influential.position] = 0
        light = [np.ones(len(q), dtype=bool) for q in self._q]
        for other in self.leverage.influential:
            light[other.stack][other.position] = False
        return _Column(influential.stack, influential.position, left, stacks, light)

    def on_inside(self, flat: Array) -> Array:
        """Without the directions that X fits exactly."""
        if not self._fits_exactly:
            return flat
        return self._join(_between(self._split(self._inside), self._split(flat)))

    @cached_property
    def _fits_exactly(self) -> bool:
        return not all(stack.eigenvalues.all() for stack in self.leverage.stacks)

    def _split(self, flat: Array) -> Iterator[Array]:
        start = 0
        for stack in self.sigma:
            yield flat[start : (start := start + stack.size)].reshape(stack.shape)

    def _join(self, stacks: list[Array]) -> Array:
        return np.concatenate([symmetrize(stack).ravel() for stack in stacks])

    def positive_part(self, flat: Array) -> Array:
        return self._join([positive_part(stack) for stack in self._split(flat)])


@dataclass(frozen=True)
class _Column:
    """An influential cluster's columns of F'F: in the other rows, `stacks` times `frame`'."""

    stack: int
    position: int
    frame: Array
    stacks: list[Array]
    #: For each stack, which of its clusters are light.
    light: list[Array]

    def exchange(self, blocks: list[Array], result: list[Array]) -> None:
        """Add what this cluster gives to all the others, and what the light ones give to it."""
        own = self.frame.T @ blocks[self.stack][self.position] @ self.frame
        received = np.zeros(own.shape)
        for b, c, light, total in zip(blocks, self.stacks, self.light, result, strict=True):
            total += c @ own @ c.swapaxes(1, 2)
            received += np.tensordot(c[light], (b @ c)[light], axes=([0, 1], [0, 1]))
        result[self.stack][self.position] += self.frame @ received @ self.frame.T


def _between(outer: Iterable[Array], inner: Iterable[Array]) -> list[Array]:
    return [r @ b @ r for r, b in zip(outer, inner, strict=True)]


def _own_share(q: Array, bq: Array) -> Array:
    """Q_g Q_g' D_g Q_g, with the smaller of the two possible matrices in the middle."""
    across = q.swapaxes(1, 2)
    return np.asarray((q @ across) @ bq if q.shape[1] < q.shape[2] else q @ (across @ bq))
