"""CR2's correction where the weights are populations, so that the rows themselves have equal noise.

With R for the roots of the weights, the rows' own residuals then have the covariance
B = R⁻¹MR²MR⁻¹, and each cluster's are corrected by B_gg^(-½) (Pustejovsky and Tipton, 2018). For
M = I - ZZ', that block is the identity plus a matrix in the span of RZ and R⁻¹Z.
"""

from collections.abc import Sequence

import numpy as np

from conicvar._labels.ids import Ids, RowSets
from conicvar._matrices.operators.leverage import ZERO_EIGENVALUE
from conicvar._numerics.linalg import column_space
from conicvar._regression.effects import essential
from conicvar._regression.residuals.maker import ResidualMakers
from conicvar._support.inputs import Array


def corrected_for_populations(
    makers: ResidualMakers, clusters: Ids, effects: Sequence[Ids], roots: Array
) -> Array:
    """For each orthonormal regressor c, the d of Σ (d_g'û_g)², in the scaled rows."""
    nested = [ids for ids in essential(effects) if ids.within(clusters)]
    z, c = makers.for_sets([RowSets(clusters)], nested_only=True).formed_basis, makers.regressors
    roots = roots / np.sqrt(np.mean(roots**2))
    weighted = (z.T * roots**2) @ z
    if clusters.count == len(c):
        left = 1 - 2 * np.sum(z**2, axis=1) + np.sum(z @ weighted * z, axis=1) / roots**2
        return np.asarray(c * _inverse_roots(left)[:, None])
    result = np.empty(c.shape)
    for rows in clusters.members():
        r, common = roots[rows, None], z[rows]
        dummies = [r * (ids.codes[rows, None] == np.unique(ids.codes[rows])) for ids in nested]
        own = column_space(np.hstack(dummies)) if nested else common[:, :0]
        both, across = np.hstack([common, own]), (r * common).T @ (r * own)
        middle = np.block([[weighted, across], [across.T, (r * own).T @ (r * own)]])
        frame = np.linalg.qr(np.hstack([r * both, both / r]))[0]
        up, down = frame.T @ (r * both), frame.T @ (both / r)
        block = np.eye(len(up)) - up @ down.T - down @ up.T + down @ middle @ down.T
        values, vectors = np.linalg.eigh(block)
        modes, loadings = frame @ vectors, r * c[rows]
        d = (loadings + modes * (_inverse_roots(values) - 1) @ (modes.T @ loadings)) / r
        result[rows] = d - own @ (own.T @ d)  # The residuals have no part along these.
    return result


def _inverse_roots(values: Array) -> Array:
    return np.asarray(
        np.power(values, -0.5, out=np.zeros(len(values)), where=values > ZERO_EIGENVALUE)
    )
