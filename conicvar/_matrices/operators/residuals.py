"""Estimators of the variance of c'Y that are quadratic in the residuals HY, H = I - QQ'.

Each is block diagonal by cluster plus a matrix of low rank, and is stored that way.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids
from conicvar._matrices.operators.base import Explicit, Gram, Operator
from conicvar._matrices.operators.leverage import SMALL_EIGENVALUE, Leverage
from conicvar._numerics.linalg import TOLERANCE, positive_part, require_dense, symmetrize
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, Sparse

#: For each estimator, the power of a cluster's block of H that corrects its residuals, and whether
#: it takes the clusters into account.
ESTIMATORS = {
    "hc0": (0.0, False),
    "hc2": (-0.5, False),
    "hc3": (-1.0, False),
    "cr0": (0.0, True),
    "cr2": (-0.5, True),
    "cr3": (-1.0, True),
    "leave_out": (-1.0, True),
}


@dataclass(frozen=True, eq=False, repr=False)
class InfluenceSquare(Gram):
    """cc', where c'Y estimates `contrast`'β in a regression on `x`. Exact proofs read those."""

    x: Array
    contrast: Array


@dataclass(frozen=True, eq=False, repr=False)
class ResidualEstimator(Operator):
    """One of `ESTIMATORS` as it was `computed`, with the data that exact proofs rebuild it from."""

    computed: Operator
    name: str
    x: Array
    contrast: Array
    clusters: Ids

    @property
    def size(self) -> int:
        return self.computed.size

    def _apply(self, y: Array) -> Array:
        return self.computed._apply(y)

    def _entries(self, i: Array, j: Array) -> Array:
        return self.computed._entries(i, j)

    def _components(self) -> Ids:
        return self.computed._components()

    def _terms(self) -> tuple[tuple[float, Operator], ...]:
        return self.computed._terms()


def residual_estimator(name: str, contrast: Array, leverage: Leverage) -> Operator:
    """With d = H_gg^power · c_g in each cluster g, the estimator Σ (d'û_g)².

    The leave-out estimator of Kline, Saggio and Sølvsten is Σ (c_g'Y_g)(d'û_g) instead.
    """
    power = ESTIMATORS[name][0]
    c = contrast[:, None]
    basis = leverage.basis
    squares = np.sum(leverage.clusters.sizes.astype(float) ** 2)
    require_dense(int(squares**0.5), f"{name} on these clusters")
    if power and np.sum(leverage.fitted_loadings(c)[1] ** 2) > TOLERANCE * np.max(c**2):
        raise ConicVarError(
            f"{name} is undefined: the estimate rests on a row or cluster that X fits exactly"
        )
    groups = [stack.rows for stack in leverage.stacks]
    if name != "leave_out":
        d = leverage.power(c, power + 0.5)
        return on_residuals(leverage, [d[rows] * d[rows].swapaxes(1, 2) for rows in groups])
    d = leverage.power(c, power)
    inner = block_diagonal(groups, [c[rows] * d[rows].swapaxes(1, 2) for rows in groups])
    return Explicit(sparse.csr_array((inner + inner.T) / 2)) - both_ways(inner @ basis / 2, basis)


def block_diagonal(
    groups: Sequence[Array], blocks: Sequence[Array], n: int | None = None
) -> sparse.csr_array:
    """The sparse matrix with these stacks of blocks on the rows of `Ids.by_size`."""
    rows = np.concatenate([np.repeat(g, g.shape[1]) for g in groups])
    columns = np.concatenate([np.repeat(g, g.shape[1], axis=0).ravel() for g in groups])
    return sparse.csr_array(
        (np.concatenate([b.ravel() for b in blocks]), (rows, columns)), n and (n, n)
    )


def on_residuals(leverage: Leverage, blocks: Sequence[Array], scaling: Sparse = None) -> Operator:
    """FDF', where F = H · diag(H_gg^(-1/2)) and D has these blocks; between `scaling` if given.

    Written as HEH, an influential mode would put huge numbers in E that H then has to cancel. So
    the columns of F for those modes are kept apart, as they are.
    """
    q, groups = leverage.basis, [stack.rows for stack in leverage.stacks]
    light = [stack.matrices(-0.5, SMALL_EIGENVALUE) for stack in leverage.stacks]
    inner = block_diagonal(groups, [r @ d @ r for r, d in zip(light, blocks, strict=True)])
    image = inner @ q
    first, second = [-q], [image - q @ symmetrize(q.T @ image) / 2]
    for influential in leverage.influential:
        loads = blocks[influential.stack][influential.position] @ influential.vectors
        cross = np.zeros(influential.residuals.shape)
        cross[groups[influential.stack][influential.position]] = (
            light[influential.stack][influential.position] @ loads
        )
        cross -= q @ (q.T @ cross)
        first.append(influential.residuals)
        second.append(cross + influential.residuals @ (influential.vectors.T @ loads) / 2)
    u, v = np.hstack(first), np.hstack(second)
    if scaling is not None:
        inner, u, v = scaling @ inner @ scaling, scaling @ u, scaling @ v
    return Explicit(sparse.csr_array((inner + inner.T) / 2)) + both_ways(u, v)


def jackknife(leverage: Leverage, weights: Operator) -> Operator:
    """HC3 or CR3 for any weights: each cluster's own term covers its block of W."""
    roots = [stack.matrices(-0.5) for stack in leverage.stacks]
    own = stacks_of(weights, [stack.rows for stack in leverage.stacks])
    blocks = [positive_part(r @ w @ r) for r, w in zip(roots, own, strict=True)]
    return on_residuals(leverage, blocks)


def stacks_of(matrix: Operator, groups: list[Array]) -> list[Array]:
    return [matrix._entries(rows[:, :, None], rows[:, None, :]) for rows in groups]


def both_ways(u: Array, v: Array) -> Operator:
    """UV' + VU', as a difference of two Gram matrices of like size."""
    lengths = np.linalg.norm(u, axis=0), np.linalg.norm(v, axis=0)
    used = lengths[0] * lengths[1] > 0
    ratios = np.sqrt(lengths[1][used] / lengths[0][used])
    u, v = u[:, used] * ratios / 2**0.5, v[:, used] / ratios / 2**0.5
    return Gram(u + v) - Gram(u - v)
