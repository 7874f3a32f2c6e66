"""Fixed effects: removing them, and counting the parameters and rows that they use up."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids, graph_components
from conicvar._matrices.operators.base import Explicit
from conicvar._numerics.linalg import COLLINEAR_IN_GRAM, DENSE_LIMIT, ROUNDING
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import Array, Sparse
from conicvar._support.threads import rayon_threads

#: The iteration's relative accuracy, which is well below what passes for collinear.
TOLERANCE = 1e-13
ITERATION_LIMIT = 5000
#: With three effects or more, the rank is exact if all but the largest have this many levels.
EXACT_RANK_LIMIT = 2000


def demean(columns: Array, effects: Sequence[Ids], weights: Array | None) -> Array:
    """The residuals of each column on the effects, by weighted least squares."""
    largest, *others = essential(effects)
    totals = largest.sizes if weights is None else largest.sums(weights)
    columns = columns - (largest.sums(columns, weights) / totals[:, None])[largest.codes]
    if not others:
        return np.asarray(columns)
    return np.array(_solved(columns, [largest, *others], weights).demeaned)


def coefficients(columns: Array, effects: Sequence[Ids], weights: Array | None) -> list[Array]:
    """For each of two effects or more, its levels by the columns: the fit that `demean` removes."""
    ends = np.cumsum([ids.count for ids in effects])
    return np.split(np.asarray(_solved(columns, effects, weights).x), ends[:-1])


def _solved(columns: Array, effects: Sequence[Ids], weights: Array | None) -> Any:
    """By LSMR, preconditioned by approximate Cholesky factors of each pair of effects' graph.

    Alternating projections would crawl when few rows link the effects.
    """
    import within

    codes = np.array([ids.codes for ids in effects], dtype=np.uint32).T
    options = within.LsmrOptions(tol=TOLERANCE, maxiter=ITERATION_LIMIT)
    with rayon_threads():
        result = within.solve_batch(codes, columns, weights=weights, options=options)
    if not all(result.converged):
        raise ConicVarError(
            f"the fixed effects could not be absorbed in {ITERATION_LIMIT} iterations; they are "
            "very weakly connected, or the weights are extreme"
        )
    return result


def singleton_rows(effects: Sequence[Ids], frequencies: Array | None = None) -> Array:
    """The rows that are alone in a level of some effect, or are left so once such rows are gone.

    The effects fit them exactly, so their scores are zero.
    """
    left = np.ones(len(effects[0])) if frequencies is None else frequencies.astype(float)
    while True:
        alone = np.any([ids.sums(left)[ids.codes] == 1 for ids in effects], axis=0) & (left > 0)
        if not alone.any():
            return np.asarray(left == 0)
        left[alone] = 0


def parameter_count(effects: Sequence[Ids], clusters: Sequence[Ids]) -> int:
    """The rank of the effects, less those nested in `clusters`; at least one, for the constant."""
    counted = [e for e in essential(effects) if not any(e.within(c) for c in clusters)]
    if len(counted) > 2 and sum(ids.count for ids in counted[1:]) <= EXACT_RANK_LIMIT:
        return _rank(counted)
    # Each connected set that an effect forms with an earlier one makes one level redundant. That
    # is exact for two effects, and can only overcount for more.
    redundant = (max(e.join(d).count for d in counted[:k]) for k, e in enumerate(counted) if k)
    return max(sum(ids.count for ids in counted) - sum(redundant), 1)


def column_rank(columns: Sparse) -> int:
    """The rank of absorbed columns of any kind. Sets that share no row are counted apart."""
    gram = sparse.csr_array(columns.T @ columns)
    scales = sparse.diags_array(1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1)))
    gram, rank = sparse.csr_array(scales @ gram @ scales), 0
    for rows in graph_components(gram).by_size():
        if rows.shape[1] > DENSE_LIMIT:
            raise TooLargeError(
                f"{rows.shape[1]:,} absorbed slopes and effects are linked, and at most "
                f"{DENSE_LIMIT:,} can be counted; pass the model's scores to cv.meat"
            )
        blocks = Explicit(gram)._entries(rows[:, :, None], rows[:, None, :])
        rank += int(np.sum(np.linalg.eigvalsh(blocks) > ROUNDING))
    return rank


def essential(effects: Sequence[Ids]) -> list[Ids]:
    """The effects that no finer one contains, the largest first."""
    kept: list[Ids] = []
    for ids in sorted(effects, key=lambda ids: -ids.count):
        if not any(finer.within(ids) for finer in kept):
            kept.append(ids)
    return kept


def _rank(effects: Sequence[Ids]) -> int:
    largest = effects[0]
    rest = sparse.vstack([ids.indicators for ids in effects[1:]])
    links = rest @ largest.indicators.T
    schur = (rest @ rest.T - links @ sparse.diags_array(1 / largest.sizes) @ links.T).toarray()
    scale = rest.sum(axis=1) ** -0.5
    return largest.count + int(
        np.sum(np.linalg.eigvalsh(scale[:, None] * schur * scale) > COLLINEAR_IN_GRAM)
    )
