"""Covariates that adjust for nothing, or that give the arm away. No outcome is looked at."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse, special

from conicvar._experiments.adjustment.covariates import (
    Covariates,
    idle_columns,
    on_collinear,
    products_within,
)
from conicvar._experiments.assignment import Assignment
from conicvar._experiments.baseline import group_means
from conicvar._labels.ids import Ids
from conicvar._numerics.linalg import gram_root
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, preview

#: A covariate is suspect if randomisation would leave the arms so unlike in it only this often.
CHANCE = 1e-6


def screened(assigned: Assignment, covariates: Covariates) -> list[str]:
    """Refuses covariates that give the arm away, and returns a note on any that are idle."""
    _require_balance(assigned, covariates)
    return list(_on_idle(assigned, covariates))


def _on_idle(assigned: Assignment, covariates: Covariates) -> Iterator[str]:
    useful = covariates.sources[~idle_columns(covariates.values, assigned.blocks.codes)]
    if idle := [name for name in covariates.names if name not in useful]:
        blocks = "the blocks and " if assigned.blocks.count > 1 else ""
        yield on_collinear(idle, f"{blocks}the covariates before it")


def _require_balance(assigned: Assignment, covariates: Covariates) -> None:
    """Each arm's indicator is regressed on each variable, and failing that on all of them."""
    clusters, count = assigned.clusters, len(assigned.arms)
    arms = Ids(clusters.first(assigned.arm)).indicators.T
    table = sparse.hstack([arms, group_means(covariates.values, clusters)], format="csr")
    gram = products_within(table, assigned.block_of.codes, np.ones(clusters.count))
    scales = np.sqrt(table.power(2).sum(axis=0))
    df = clusters.count - assigned.blocks.count

    def reveals(own: Array) -> bool:
        columns = count + np.flatnonzero(own)
        root = gram_root(gram[np.ix_(columns, columns)], scales[columns])
        shares = np.sum((gram[:count, columns] @ root) ** 2, axis=1) / gram.diagonal()[:count]
        k, unexplained = root.shape[1], max(1 - shares.max(), 0.0)
        return bool(0 < k < df and special.betainc((df - k) / 2, k / 2, unexplained) < CHANCE)

    named = [name for name in covariates.names if reveals(covariates.sources == name)]
    if named or reveals(np.ones(len(covariates.sources))):
        raise ConicVarError(
            f"the arm can be told from {preview(named or covariates.names)} far better than chance "
            "allows, as when a variable was recorded in one arm only, or after treatment. "
            "Adjusting for that takes away part of the effect, so leave it out"
        )
