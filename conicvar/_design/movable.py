"""Theorem 1's witness on a zero pattern: a v in M, with vv' in the cone and v'Wv ≠ 0.

Such a vv' can be moved between the means and the covariance, so no estimator is unbiased.
"""

import numpy as np

from conicvar._design.cones.base import summands
from conicvar._design.cones.patterns import PSD, grown_clique, is_zero_pattern
from conicvar._design.design import Design
from conicvar._matrices.operators.base import Operator
from conicvar._numerics.linalg import PRODUCT_ERROR
from conicvar._support.inputs import Array

#: A witness needs v'Wv to be at least this share of the entries of W.
CLEARLY_NONZERO = 1e-8


def movable_direction_on(design: Design, rows: Array, scale: float) -> Array | None:
    """The v in M, supported on `rows`, with the largest |v'Wv|, if that is not zero."""
    block = np.ix_(rows, rows)
    values, vectors = np.linalg.eigh(design.means.projector._entries(*block))
    inside = vectors[:, values > 1 - PRODUCT_ERROR]
    values, vectors = np.linalg.eigh(inside.T @ design.weights._entries(*block) @ inside)
    if np.abs(values).max(initial=0) <= CLEARLY_NONZERO * scale:
        return None
    v = np.zeros(design.size)
    v[rows] = inside @ vectors[:, np.abs(values).argmax()]
    return v if design.means.contains(v) else None


def entry_scale(weights: Operator) -> float:
    probe = np.random.default_rng(0).standard_normal(weights.size)
    return float(np.linalg.norm(weights @ probe) / np.linalg.norm(probe))


def movable_direction(design: Design) -> Array | None:
    """Try a few cliques that are grown greedily, which settles most designs at any size."""
    n, scale = design.size, entry_scale(design.weights)
    for cone in summands(design.cone):
        for first in np.unique(np.linspace(0, n - 1, 5).astype(int)):
            if isinstance(cone, PSD):
                rows = np.arange(first, min(first + 200, n))
            elif is_zero_pattern(cone):
                rows = grown_clique(cone, first)
            else:
                break
            if (v := movable_direction_on(design, rows, scale)) is not None:
                return v
    return None
