"""The adjustment for covariates that fits the slopes without each block in turn.

The block's own assignment is then independent of its slopes, and its covariates are balanced on
average, so the estimate stays exactly unbiased (Wu and Gagnon-Bartsch, 2021).
"""

import numpy as np
from scipy import sparse

from conicvar._experiments.adjustment.covariates import Covariates, products_within
from conicvar._experiments.assignment import Assignment
from conicvar._experiments.baseline import group_means
from conicvar._labels.ids import Ids
from conicvar._numerics.linalg import gram_root
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, counted, preview

#: Beyond this many blocks, they are dealt into as many groups, and β is fitted without the group.
FOLDS = 100
#: Each fit must keep this many degrees of freedom. With fewer, β has no finite variance, or nearly.
LEAST_DF = 3


def across_blocks(assigned: Assignment, covariates: Covariates) -> tuple[Array, list[str]]:
    """The outcomes less x'β, and any notes.

    β is from least squares on the clusters' means, with an effect for each block and each arm.
    """
    clusters = assigned.clusters
    block_of = assigned.block_of
    count = len(covariates.columns)
    arms = Ids(clusters.first(assigned.arm)).indicators.T[:, 1:]
    y = (
        assigned.y
        - (assigned.blocks.sums(assigned.y) / assigned.blocks.sizes)[assigned.blocks.codes]
    )
    means = group_means(sparse.hstack([covariates.values, sparse.csr_array(y[:, None])]), clusters)
    table = sparse.hstack([arms, means], format="csr")  # The outcome is last.
    folds = Ids(block_of.codes % FOLDS)
    grams = [
        products_within(table[rows], block_of.codes[rows], clusters.sizes[rows])
        for rows in folds.members()
    ]
    total = sum(grams[1:], grams[0])
    scales = np.sqrt(clusters.sizes @ table.power(2))[:-1]
    rank = gram_root(total[:-1, :-1], scales).shape[1]
    if rank == arms.shape[1]:
        return assigned.y, ["the covariates do not vary within blocks, so they adjust nothing."]
    notes = _on_the_count(assigned, covariates, folds, rank)
    slopes = np.empty((folds.count, count))
    for k, gram in enumerate(grams):
        rest = total - gram
        root = gram_root(rest[:-1, :-1], scales)
        slopes[k] = (root @ (root.T @ rest[:-1, -1]))[-count:]
    entries = sparse.coo_array(covariates.values)
    fold_of_row = folds.codes[clusters.codes]
    fitted = np.bincount(
        entries.row, entries.data * slopes[fold_of_row[entries.row], entries.col], len(y)
    )
    return assigned.y - fitted, notes


def _on_the_count(assigned: Assignment, covariates: Covariates, folds: Ids, rank: int) -> list[str]:
    """`rank` counts the arms' effects and the covariates."""
    comparisons = folds.sizes - np.bincount(np.arange(assigned.blocks.count) % FOLDS)
    left = int(comparisons.sum() - comparisons.max()) - rank
    count = rank - len(assigned.arms) + 1
    if left < LEAST_DF:
        most = max(count + left - LEAST_DF, 0)
        raise ConicVarError(
            f"{counted(count, 'covariate')}, with each category counted, are too many for these "
            f"{assigned.blocks.count} blocks. Slopes are fitted without one block at a time, and "
            f"the others can support at most {most}. Of {preview(covariates.names)}, keep "
            "those that predict the outcome best"
        )
    if count < left:
        return []
    return [
        f"{count} covariates are many for these blocks. Unless they explain over half of the "
        "outcome's variance, they make the estimate noisier."
    ]
