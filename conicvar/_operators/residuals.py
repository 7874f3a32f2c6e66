"""Estimators of the variance of c'Y that are quadratic in the residuals HY, H = I - QQ'.

Each is block diagonal by cluster plus a matrix of low rank, and is stored that way.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids
from conicvar._operators.base import Explicit, Gram, Operator
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array
from conicvar._support.linalg import TOLERANCE, require_dense, symmetrize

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


def residual_estimator(name: str, basis: Array, contrast: Array, clusters: Ids) -> Operator:
    """With d = H_gg^power · c_g in each cluster g, the estimator Σ (d'û_g)².

    The leave-out estimator of Kline, Saggio and Sølvsten is Σ (c_g'Y_g)(d'û_g) instead.
    """
    power, clustered = ESTIMATORS[name]
    ids = clusters if clustered else Ids(np.arange(len(contrast)))
    require_dense(int(np.sum(ids.sizes.astype(float) ** 2) ** 0.5), f"{name} on these clusters")
    groups = ids.by_size()
    corrected = [_corrected(name, basis[rows], contrast[rows], power) for rows in groups]
    left = [contrast[rows] for rows in groups] if name == "leave_out" else corrected
    blocks = [a[:, :, None] * b[:, None, :] for a, b in zip(left, corrected, strict=True)]
    if name != "leave_out":
        return on_residuals(block_diagonal(groups, blocks), basis, basis)
    inner = block_diagonal(groups, blocks)
    return Explicit(sparse.csr_array((inner + inner.T) / 2)) - _both_ways(inner @ basis / 2, basis)


def block_diagonal(groups: Sequence[Array], blocks: Sequence[Array]) -> sparse.csr_array:
    """The sparse matrix with these stacks of blocks on the rows of `Ids.by_size`."""
    rows = np.concatenate([np.repeat(g, g.shape[1]) for g in groups])
    columns = np.concatenate([np.repeat(g, g.shape[1], axis=0).ravel() for g in groups])
    return sparse.csr_array((np.concatenate([b.ravel() for b in blocks]), (rows, columns)))


def on_residuals(inner: sparse.csr_array, x: Array, dual: Array) -> Operator:
    """(I - UX')E(I - XU'), for E = `inner` and U = `dual` with U'X = I. It annihilates X."""
    image = inner @ x
    return Explicit(inner) - _both_ways(dual, image - dual @ symmetrize(x.T @ image) / 2)


def _both_ways(u: Array, v: Array) -> Operator:
    """UV' + VU', as a difference of two Gram matrices of like size."""
    lengths = np.linalg.norm(u, axis=0), np.linalg.norm(v, axis=0)
    used = lengths[0] * lengths[1] > 0
    balance = np.sqrt(lengths[1][used] / lengths[0][used])
    u, v = u[:, used] * balance / 2**0.5, v[:, used] / balance / 2**0.5
    return Gram(u + v) - Gram(u - v)


def _corrected(name: str, basis: Array, contrast: Array, power: float) -> Array:
    """H_gg^power · c_g for a stack of clusters. Where H_gg is singular, its pseudo-inverse."""
    if power == 0:
        return contrast
    vectors, singular, _ = np.linalg.svd(basis, full_matrices=False)
    left, loads = 1 - singular**2, np.einsum("gik,gi->gk", vectors, contrast)
    fitted = left <= TOLERANCE
    if np.any(np.abs(loads) * fitted > TOLERANCE**0.5 * np.abs(contrast).max()):
        raise ConicVarError(
            f"{name} is undefined: the estimate rests on a row or cluster that X fits exactly"
        )
    change = np.where(fitted, 0, np.maximum(left, TOLERANCE) ** power) - 1
    return np.asarray(contrast + np.einsum("gik,gk->gi", vectors, change * loads))
