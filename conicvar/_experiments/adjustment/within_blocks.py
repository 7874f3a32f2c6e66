"""The adjustment for covariates that learns the slopes from all the rows that it safely can.

The slopes are those of least squares on the rows, with an effect for each block and each arm. A
small block is left out of its own slopes as a whole, so that they do not depend on its assignment.
In a large block only the unit of randomisation is left out. The others' assignment then tells a
little of its own, which leaves a bias of the order 1/m² in a block of m units.

Each fit's slopes are multiplied by max(0, 1 - 1/F), for its own F statistic of the covariates. So
covariates that predict nothing cost little.
"""

import numpy as np

from conicvar._experiments.adjustment.covariates import Covariates
from conicvar._experiments.assignment import Assignment
from conicvar._labels.ids import Ids, rank_integers
from conicvar._matrices.operators.leverage import Leverage
from conicvar._numerics.linalg import gram_root
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array

#: The most rows times columns, since the covariates are written out.
ENTRY_LIMIT = 100_000_000
#: This ridge gives a slope of zero to whatever only the rows that are left out could show.
RIDGE = 1e-7


def fits_in_memory(assigned: Assignment, covariates: Covariates) -> bool:
    return len(assigned.y) * len(covariates.columns) <= ENTRY_LIMIT


def within_blocks(assigned: Assignment, covariates: Covariates, is_large: Array) -> Array:
    """The outcomes less x'β."""
    blocks, arms = assigned.blocks, len(assigned.arms) - 1
    if not fits_in_memory(assigned, covariates):
        raise TooLargeError(
            f"adjustment='within_blocks' takes up to {ENTRY_LIMIT:,} rows times columns; use fewer "
            "covariates, or 'across_blocks', which does as well on so many rows"
        )
    in_large = is_large[blocks.codes]
    left_out = Ids(rank_integers(np.where(in_large, assigned.clusters.codes, -1 - blocks.codes))[0])
    table = np.column_stack([np.eye(arms + 1)[assigned.arm, 1:], covariates.values.toarray()])
    scales = np.linalg.norm(table, axis=0)
    table = np.column_stack([table, assigned.y])
    table -= (blocks.sums(table) / blocks.sizes[:, None])[blocks.codes]
    fits = _Deletions(table, left_out, blocks)
    slopes, unexplained, rank = fits.on(scales)
    _, by_arms_alone, _ = fits.on(scales[:arms])
    df = len(table) - left_out.sizes - blocks.count + ~left_out.first(in_large) - rank
    noise, explained = (rank - arms) * unexplained, df * (by_arms_alone - unexplained)
    is_useful = (df > 0) & (explained > np.maximum(noise, 0))
    shrinkage = 1 - np.divide(noise, explained, out=np.ones(len(df)), where=is_useful)
    slopes = (shrinkage[:, None] * slopes[:, arms:])[left_out.codes]
    return np.asarray(assigned.y - np.sum(table[:, arms:-1] * slopes, axis=1))


class _Deletions:
    """Least squares of a table's last column without each set of rows, from one fit on them all."""

    def __init__(self, centred: Array, sets: Ids, blocks: Ids) -> None:
        # Removing rows also moves their block's mean. They take away the products of these.
        sizes, whole = sets.sizes, blocks.sizes[sets.first(blocks.codes)]
        factors = (np.sqrt(whole / np.maximum(whole - sizes, 1)) - 1) / sizes
        self._removed = centred + (factors[:, None] * sets.sums(centred))[sets.codes]
        self._gram, self._sets = centred.T @ centred, sets

    def on(self, scales: Array) -> tuple[Array, Array, int]:
        """For the first columns, of these lengths: each fit's slopes and its residual squares."""
        k = len(scales)
        root = gram_root(self._gram[:k, :k], scales) / np.sqrt(1 + RIDGE)
        basis, whole = self._removed[:, :k] @ root, self._gram[-1, :k] @ root
        residuals = self._removed[:, -1] - basis @ whole
        errors = Leverage.of(basis, self._sets).power(residuals[:, None], -1)[:, 0]
        squares = self._gram[-1, -1] - whole @ whole - self._sets.sums(residuals * errors)
        return (whole - self._sets.sums(basis, errors)) @ root.T, squares, root.shape[1]
