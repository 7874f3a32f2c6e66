"""Finds a model's rows again in a frame that may have been sorted or edited since the fit."""

from typing import Any

import numpy as np
import pandas as pd

from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array


def locate(current: Any, fitted: Any, guesses: list[Array]) -> Array:
    """The positions in `current` of the rows of `fitted`, which share some numeric columns.

    The first of the `guesses` that shows the same numbers is taken. Failing that, the numbers
    themselves must identify the rows.
    """
    now, then = (frame.to_numpy(dtype=float, na_value=np.nan) for frame in (current, fitted))
    guesses = [g for g in guesses if len(g) == len(then) and g.min() >= 0 and g.max() < len(now)]
    for rows in guesses:
        if np.array_equal(now[rows], then):
            return rows
    # A column whose values were overwritten says nothing about the order of the rows.
    intact = [k for k in range(then.shape[1]) if np.isin(then[:, k], now[:, k]).all()]
    if intact:
        now, then = now[:, intact], then[:, intact]
        for rows in guesses:
            if np.array_equal(now[rows], then):
                return rows
        complete = np.flatnonzero(~np.isnan(now).any(axis=1))
        keys = pd.MultiIndex.from_arrays(now[complete].T)
        if (
            keys.is_unique
            and (found := keys.get_indexer(pd.MultiIndex.from_arrays(then.T))).min() >= 0
        ):
            return np.asarray(complete[found])
    raise ConicVarError(
        "the model's data frame has changed since the fit, and its rows cannot be found again. "
        "Fit the model again, or pass the ids as an array in the order of the fit"
    )
