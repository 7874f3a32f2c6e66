"""Judges the bias under each ray of a cone against its own rounding error, and against its target.

A margin at unit trace is not enough. A ray such as an integrated random walk has a huge trace, of
which an estimator made of differences sees almost nothing. Its whole target can then be below any
tolerance that is relative to the norms.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from conicvar._design.cones.pieces import Piece
from conicvar._matrices.operators.units import diagonal_matrix, merged_guesses, row_sizes
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import EPSILON, ROUNDING

#: The error of tr(AΣ), as a share of Σ |Aᵢⱼ Σᵢⱼ|. It allows a few roundings in each entry.
TRACE_ERROR = 16 * EPSILON
#: A shortfall or an error of this share of the target is too large to pass over.
MATERIAL = 1e-3


@dataclass(frozen=True)
class Doubt:
    """A ray under which an estimator is not shown to be conservative."""

    sigma: Blocks
    bias: float
    #: Whether it is shown to fall short.
    is_short: bool


def doubtful_rays(piece: Piece, a: Blocks, weights: Blocks, tolerance: float) -> Iterator[Doubt]:
    """`tolerance` is the share of a target by which an estimator may miss it."""
    if (rays := piece.rays) is None or not (excess := a.plus(weights, -1)).frobenius():
        return
    biases = rays @ excess.vector()
    targets = np.abs(rays @ weights.vector())
    norms = np.sqrt(rays.power(2).sum(axis=1)) * (a.frobenius() + weights.frobenius())
    unsettled = np.flatnonzero(TRACE_ERROR * norms - biases > tolerance * targets)
    if not len(unsettled):
        return
    # An entry that should be zero is known only to the precision of its row.
    of_rows = diagonal_matrix(np.asarray(merged_guesses([row_sizes(a, weights)])))
    entries = a.absolute().plus(weights.absolute()).plus(a.symmetry.read(of_rows))
    for k in unsettled:
        sigma = a.symmetry.unpack(rays[[k]].toarray()[0])
        bias = float(biases[k])
        target = float(targets[k])
        size = entries.inner(sigma.absolute())
        error = TRACE_ERROR * size
        is_resolved = error <= MATERIAL * target
        if bias >= error or (is_resolved and -bias <= error + tolerance * target):
            continue
        if target <= ROUNDING * size and sigma.has_clear_rank():
            continue  # The target is a rounded zero, and the margin has judged the rest.
        yield Doubt(sigma, bias, target > error and -bias > error + MATERIAL * target)
