"""From listed or drawn assignments to the probabilities of seeing two outcomes together."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, as_array

#: Draws are too few if an exposure is in fewer than this many of them,
FEW_FOR_A_UNIT = 100
#: or if over this share of the pairs that are seen are in fewer than the second number.
SHARE_OF_PAIRS, FEW_FOR_A_PAIR = 0.05, 10
#: Assignments are multiplied out in batches of this many entries.
BATCH = 2**24
#: Probabilities that were computed in single precision may miss a sum of one by this much.
SUM_TOLERANCE = 1e-6


def as_exposures(values: Any, name: str, axes: int) -> Array:
    if sparse.issparse(values):  # Written out as Booleans, it takes one byte for each entry.
        stored = sparse.coo_array(values).data
        values = values.astype(bool).toarray() if np.isin(stored, (0, 1)).all() else [[np.nan]]
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ConicVarError(f"{name} must be an array of Booleans: {error}") from None
    if array.ndim != axes or not array.size:
        shape = "assignments by units" if axes == 2 else "one for each unit"
        raise ConicVarError(f"{name} has shape {array.shape}, but must be {shape}")
    if array.dtype != bool and (pd.isna(array).any() or not np.all((array == 0) | (array == 1))):
        raise ConicVarError(f"{name} must hold only True and False, or 1 and 0")
    return array.astype(bool, copy=False)


def as_probabilities(values: Any, count: int) -> Array:
    given = as_array(values, "probabilities")
    if given.shape != (count,):
        raise ConicVarError(
            f"there are {count} assignments, but probabilities has shape {given.shape}"
        )
    if given.min() < 0 or abs(given.sum() - 1) > SUM_TOLERANCE:
        raise ConicVarError(
            f"probabilities must be nonnegative and sum to 1, not to {given.sum():g}"
        )
    return np.asarray(given / given.sum())


def joint_probabilities(seen: Array, weights: Array | None) -> Array:
    """Draws are counted in single precision, which is exact within a batch and twice as quick."""
    joint = np.zeros((seen.shape[1],) * 2)
    step = max(BATCH // seen.shape[1], 1)
    for start in range(0, len(seen), step):
        batch = seen[start : start + step].astype(np.float32)
        batch = batch if weights is None else batch * np.sqrt(weights[start : start + step, None])
        joint += batch.T @ batch
    return joint / len(seen) if weights is None else joint


def on_draws(joint: Array, draws: int) -> list[str]:
    """Refuses too few draws, and otherwise returns a note on them."""
    rarest = round(draws * joint.diagonal().min())
    thin = np.count_nonzero(
        (joint > 0) & (joint < (FEW_FOR_A_PAIR - 0.5) / draws)
    ) / np.count_nonzero(joint)
    if rarest < FEW_FOR_A_UNIT or thin > SHARE_OF_PAIRS:
        raise ConicVarError(
            f"{draws:,} draws are too few: the rarest exposure is in {rarest} of them, and "
            f"{thin:.0%} of the pairs are in fewer than {FEW_FOR_A_PAIR}. Draw more; or if these "
            "are all the assignments, pass their probabilities"
        )
    return [
        f"the probabilities come from {draws:,} equally likely draws, and the guarantee is as "
        "good as they are."
    ]
