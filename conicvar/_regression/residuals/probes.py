"""Random vectors that stand in for a large covariance FF' when its traces are wanted.

Every seed is fixed, and nothing depends on the order of the rows, so that the same input gives the
same answer.
"""

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids
from conicvar._numerics.linalg import over_largest
from conicvar._regression.dependence.linkage import Linkage
from conicvar._regression.fit import Fit
from conicvar._support.inputs import Array, Sparse

#: Up to this many rows, traces come from dense matrices and are exact.
EXACT_ROWS = 1500
#: Beyond that, the columns of F are folded into two sets of this many probes.
PROBES = 16
#: That is done again with other signs, up to so many times, until so many rows have been probed.
MOST_ROUNDS, ROWS_PROBED = 8, 100_000
#: Sort keys are rounded to this many decimals, so that rounding errors cannot change an order.
SORT_DECIMALS = 6


def rounds(n: int) -> int:
    return min(max(ROWS_PROBED // n, 1), MOST_ROUNDS)


def probes(factor: Sparse, influence: Array, count: int, sets: int = 1, seed: int = 0) -> Array:
    """FS for each set, where S deals the columns of F out to `count` probes with random signs.

    SS' has a unit diagonal, so tr(S'KS) errs only by the entries of K between columns that share a
    probe. The columns are dealt in order of how far they move the estimates, whose `influence` has
    a column for each, and each set deals them differently.
    """
    importance = np.linalg.norm(factor.T @ influence, axis=1)
    relative = np.round(over_largest(importance), SORT_DECIMALS)
    order = np.argsort(-relative, kind="stable")
    rank, shift = np.arange(len(order)), np.arange(sets)[:, None]
    places = (rank + shift * (rank // count)) % count + shift * count
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], places.shape)
    shape = len(order), sets * count
    deal = sparse.csr_array((signs.ravel(), (np.tile(order, sets), places.ravel())), shape)
    return np.asarray((factor @ deal).toarray())


def own_noise(fit: Fit, linkage: Linkage) -> Sparse:
    """The identity, with its columns in an order that does not depend on the order of the rows."""
    x = fit.linear.x
    sizes = np.abs(x).max(axis=0).clip(np.finfo(float).tiny)
    mixed = x @ (np.random.default_rng(0).random(x.shape[1]) / sizes)
    sets = [
        *(link.sets for link in linkage.links if link.role != "row"),
        *fit.effects.values(),
    ]
    keys = [np.round(mixed, SORT_DECIMALS), *(ids.codes for ids in sets if isinstance(ids, Ids))]
    return sparse.csr_array((np.ones(len(x)), (np.lexsort(keys), np.arange(len(x)))))
