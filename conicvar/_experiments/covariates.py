"""Baseline covariates as a sparse matrix, and the adjustment for them within blocks.

Each block's outcomes are adjusted by x'β, where β is fitted without that block. The block's own
assignment is then independent of β, and its covariates are balanced on average, so the estimate
stays exactly unbiased (Wu and Gagnon-Bartsch, 2021).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._experiments.assignment import Assignment
from conicvar._experiments.baseline import Variable, group_means, read_variables
from conicvar._labels.ids import Ids, rank_integers
from conicvar._support.errors import ConicVarError, TooLargeError, warned
from conicvar._support.inputs import Array, Sparse, counted
from conicvar._support.linalg import TOLERANCE, gram_root

#: The most columns that the covariates may have, once their categories are spelt out.
COLUMN_LIMIT = 500
#: Beyond this many blocks, they are dealt into as many groups, and β is fitted without the group.
FOLDS = 100
#: Each fit must keep this many degrees of freedom. With fewer, β has no finite variance, or nearly.
LEAST_DF = 3


@dataclass(frozen=True)
class Covariates:
    #: Rows by columns. Numbers are standardised, and a category lacks its commonest level.
    values: Sparse
    #: For each column, its name, and whether it is a dummy.
    columns: list[str]
    is_dummy: Array
    #: The variables that are used.
    names: list[str]


def read_covariates(
    names: Any, frame: Any, assigned: Assignment
) -> tuple[Covariates | None, list[str]]:
    """None if there are none that vary, and any notes. No row is dropped for a missing value."""
    parts: list[tuple[Sparse, list[str], bool]] = []
    used: list[str] = []
    notes = []
    for variable in read_variables(names, "covariate", frame, assigned):
        found = _columns(variable) if variable.known.any() else []
        if not found:
            notes.append(warned(f"the covariate {variable.name} does not vary, so it has no use."))
            continue
        if missing := int((~variable.known).sum()):
            notes.append(
                f"{variable.name} is missing in {counted(missing, 'row')}. All rows are kept, and "
                "being missing is one more covariate."
            )
        parts, used = [*parts, *found], [*used, variable.name]
    if not parts:
        return None, notes
    columns = [name for _, names, _ in parts for name in names]
    if len(columns) > COLUMN_LIMIT:
        raise TooLargeError(
            f"the covariates make {len(columns)} columns, and the limit is {COLUMN_LIMIT}"
        )
    is_dummy = np.concatenate([np.full(len(names), dummy) for _, names, dummy in parts])
    values = sparse.hstack([part for part, _, _ in parts], format="csr")
    return Covariates(values, columns, is_dummy, used), notes


def _columns(variable: Variable) -> list[tuple[Sparse, list[str], bool]]:
    """Columns with their names, and whether they are dummies."""
    name, known, found = variable.name, variable.known, []
    if variable.levels is None:
        numbers = variable.values.toarray()[:, 0]
        centred = np.where(known, numbers - numbers[known].mean(), 0.0)
        if np.isin(numbers, (0, 1)).all() and centred.any():
            found.append((variable.values, [name], True))
        elif (deviation := centred.std()) > TOLERANCE * np.abs(numbers).max():
            found.append((sparse.csr_array(centred[:, None] / deviation), [name], False))
    elif len(variable.levels) > 1:
        kept = np.delete(np.arange(len(variable.levels)), variable.values.sum(axis=0).argmax())
        found.append(
            (variable.values[:, kept], [f"{name}[{variable.levels[k]}]" for k in kept], True)
        )
    if not known.all():
        found.append((sparse.csr_array(1.0 * ~known[:, None]), [f"{name} missing"], True))
    return found


def adjusted_outcomes(assigned: Assignment, covariates: Covariates) -> tuple[Array, list[str]]:
    """The outcomes less x'β, and any notes.

    β is from least squares on the clusters' means, with an effect for each block and each arm.
    """
    clusters, block_of, count = assigned.clusters, assigned.block_of, len(covariates.columns)
    arms = Ids(clusters.first(assigned.arm)).indicators.T[:, 1:]
    y = (
        assigned.y
        - (assigned.blocks.sums(assigned.y) / assigned.blocks.sizes)[assigned.blocks.codes]
    )
    means = group_means(sparse.hstack([covariates.values, sparse.csr_array(y[:, None])]), clusters)
    table = sparse.hstack([arms, means], format="csr")  # The outcome is last.
    folds = Ids(block_of.codes % FOLDS)
    grams = [
        _within_blocks(table[rows], block_of.codes[rows], clusters.sizes[rows])
        for rows in folds.members()
    ]
    total, scales = np.sum(grams, axis=0), np.sqrt(clusters.sizes @ table.power(2))[:-1]
    if (rank := gram_root(total[:-1, :-1], scales).shape[1]) == arms.shape[1]:
        return assigned.y, [
            warned("the covariates do not vary within blocks, so they adjust nothing.")
        ]
    notes = _on_the_count(assigned, folds, rank)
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


def _within_blocks(table: Sparse, blocks: Array, weights: Array) -> Array:
    """The weighted products of the columns, once each block's mean is taken out of them."""
    ids = Ids(rank_integers(blocks)[0])
    sums = ids.weighted(weights / np.sqrt(ids.sums(weights))[ids.codes]) @ table
    return np.asarray((table.T @ table.multiply(weights[:, None]) - sums.T @ sums).toarray())


def _on_the_count(assigned: Assignment, folds: Ids, rank: int) -> list[str]:
    """`rank` counts the arms' effects and the covariates."""
    comparisons = folds.sizes - np.bincount(np.arange(assigned.blocks.count) % FOLDS)
    left, count = int(comparisons.sum() - comparisons.max()) - rank, rank - len(assigned.arms) + 1
    if left < LEAST_DF:
        most = max(count + left - LEAST_DF, 0)
        raise ConicVarError(
            f"{counted(count, 'covariate')}, with each category counted, are too many for these "
            f"{assigned.blocks.count} blocks. Slopes are fitted without one block at a time, and "
            f"the others can support at most {most}. Keep those that predict the outcome best"
        )
    if count < left:
        return []
    return [
        warned(
            f"{count} covariates are many for these blocks. Unless they explain over half of the "
            "outcome's variance, they make the estimate noisier."
        )
    ]
