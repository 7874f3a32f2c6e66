"""How well Σ w_h (d_h'û_h)² covers each cluster's share of the variance of c'Y.

Write v_h = H d_h for the term of cluster h, H = I - ZZ'. A shock x within cluster g matters only
through y = Z_g'x. It moves the estimate by a'y, where a = Z'c, and another cluster's term by
-u_h'y, where u_h = Z_h'd_h. So the least ratio of the estimator to the target, over all shocks in
g, is a problem of the size of y: 1 / (a'B⁻¹a), for the B that sums the terms' squares.
"""

from dataclasses import dataclass

import numpy as np

from conicvar._labels.ids import Ids
from conicvar._matrices.operators.leverage import SMALL_EIGENVALUE, Leverage
from conicvar._numerics.linalg import symmetrize
from conicvar._programs.certificates.bounds import SUM_ERROR
from conicvar._support.inputs import Array

#: A cluster's mode is dropped if its leverage is below this share of the cluster's largest.
NEGLIGIBLE = 1e-12
#: A smaller leverage is rounding, as in a cluster that the absorbed effects fit whole.
NO_LEVERAGE = 1e-22
#: The ridge on B, relative to the target. A ratio is right to this share of the whole variance.
RIDGE = 1e-12


@dataclass(frozen=True)
class _Frames:
    """For the clusters of one size: their numbers, and orthonormal bases for their y."""

    clusters: Array
    bases: Array  # clusters x m x r
    #: In those bases: a, and what y adds to the cluster's own term.
    target: Array
    own: Array
    is_influential: Array


class Coverage:
    def __init__(self, leverage: Leverage, c: Array, d: Array) -> None:
        z, self.clusters = leverage.basis, leverage.clusters
        c, d = c / np.linalg.norm(c), d / np.linalg.norm(c)
        self.u = self.clusters.sums(z, d)
        own = leverage.power(d[:, None], 1)[:, 0]
        #: Each term's mean under iid errors, over the true variance.
        self.levels = self.clusters.sums(d * own)
        self._frames = []
        for stack in leverage.stacks:
            rows = stack.rows
            modes = stack.modes
            sizes = np.sum(stack.modes**2, axis=1)
            floor = np.maximum(NEGLIGIBLE * sizes.max(axis=1, keepdims=True), NO_LEVERAGE)
            kept = (sizes > floor) & (stack.eigenvalues > 0)
            inverse = kept / np.where(kept, sizes, 1)
            target, term = (np.einsum("gir,gi->gr", modes, x[rows]) * inverse for x in (c, own))
            bases = z[rows].swapaxes(1, 2) @ modes * inverse[:, None, :]
            is_influential = np.any(kept & (stack.eigenvalues <= SMALL_EIGENVALUE), axis=1)
            self._frames.append(
                _Frames(self.clusters.codes[rows[:, 0]], bases, target, term, is_influential)
            )

    def least(self) -> float:
        """The least ratio over the block cone, with all weights one."""
        return float(self.worst(np.ones(len(self.levels)), with_own=True)[0].min())

    def worst(self, weights: Array, *, with_own: bool = False) -> tuple[Array, Array]:
        """For each cluster, the least ratio from the other terms, and its y with a'y = 1.

        The ratio is infinite if the cluster has no share in the estimate.
        """
        ratios = np.full(len(weights), np.inf)
        shocks = np.zeros(self.u.shape)
        terms = self.u * np.sqrt(weights)[:, None]
        root = np.asarray(np.linalg.qr(terms, mode="r"))
        for f in self._frames:
            # B = seen'seen - extra'extra: all the terms, less the cluster's own among them. It is
            # kept in these factors, since an outlier's rounding in B swamps the other clusters.
            seen, extra = root @ f.bases, terms[f.clusters, None, :] @ f.bases
            for g in np.flatnonzero(f.is_influential):  # For these that difference would cancel.
                others = np.linalg.qr(np.delete(terms, f.clusters[g], 0) @ f.bases[g], mode="r")
                seen[g], extra[g] = np.pad(others, [(0, len(root) - len(others)), (0, 0)]), 0
            if with_own:
                own = np.sqrt(weights[f.clusters, None]) * f.own
                seen = np.concatenate([seen, own[:, None, :]], axis=1)
            b = seen.swapaxes(1, 2) @ seen - extra.swapaxes(1, 2) @ extra
            # The ridge must also outweigh the rounding in B.
            ridge = RIDGE + SUM_ERROR * np.einsum("gii->g", b)[:, None, None]
            y = np.linalg.solve(b + ridge * np.eye(b.shape[1]), f.target[:, :, None])
            used = np.sum(f.target**2, axis=1) > RIDGE**1.5
            y = y[used] / (f.target[used, None, :] @ y[used])
            gained, lost = (np.sum((part[used] @ y) ** 2, axis=(1, 2)) for part in (seen, extra))
            ratios[f.clusters[used]] = np.maximum(gained - lost, 0)
            shocks[f.clusters[used]] = (f.bases[used] @ y)[:, :, 0]
        return ratios, shocks

    def overlaps(self, classes: Ids) -> Array:
        """With equal weights in each class, ‖K‖² is their quadratic form in this matrix."""
        rows = []
        for members in classes.members():
            u = self.u[members]
            if len(members) <= u.shape[1]:
                products = self.u @ u.T
                products[members, np.arange(len(members))] = self.levels[members]
                squares = np.sum(products**2, axis=1)
            else:
                squares = np.sum(self.u @ (u.T @ u) * self.u, axis=1)
                squares[members] += self.levels[members] ** 2 - np.sum(u**2, axis=1) ** 2
            rows.append(classes.sums(squares))
        return symmetrize(np.array(rows))
