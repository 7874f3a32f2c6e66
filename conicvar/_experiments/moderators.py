"""Covariates that the effect may vary with. They say which blocks are alike, and nothing more."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from conicvar._experiments.assignment import Assignment
from conicvar._labels.ids import Ids, factorize, is_missing
from conicvar._labels.matching import Rows
from conicvar._support.errors import ConicVarError, TooLargeError, warned
from conicvar._support.inputs import Array, as_array
from conicvar._support.linalg import TOLERANCE

#: A block's value is held within this many interquartile ranges of the quartiles, so that an
#: outlier does not squeeze all the others together.
FENCE = 3.0
LEVEL_LIMIT = 200


def read_moderators(
    moderators: Any, frame: Any, assigned: Assignment
) -> tuple[Array, int, list[str]]:
    """Each block's place, the number of moderators that vary among blocks, and any notes."""
    given = (
        [] if moderators is None else [moderators] if isinstance(moderators, str) else moderators
    )
    columns, notes, blocks = [np.empty((assigned.blocks.count, 0))], [], assigned.blocks
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) for name in given):
        raise ConicVarError("moderators must be the name of a column, or a list of names")
    for name in dict.fromkeys(given):
        if name in (*assigned.outcome_columns, assigned.treatment):
            raise ConicVarError(
                f"{name!r} cannot be a moderator: the guarantee needs covariates that the "
                "treatment cannot change"
            )
        values = pd.Series(Rows.of(frame).labels(name, "moderators")).iloc[assigned.rows]
        if (known := ~is_missing(values)).any():
            is_numeric = values.dtype.kind in "iufb"
            spelt = (
                as_array(values[known], name)[:, None]
                if is_numeric
                else _dummies(values[known], name)
            )
            means = _block_means(spelt, known, blocks)
            means = _fenced(means) if is_numeric else means
            means -= means.mean(axis=0)
            if (spread := np.sqrt(np.sum(means**2) / len(means))) > TOLERANCE * np.abs(spelt).max():
                columns.append(np.round(means / spread, 6))
                if not known.all():
                    notes.append(
                        f"{name} is missing in {np.sum(~known)} rows, which are still used."
                    )
                continue
        notes.append(
            warned(f"the moderator {name} does not vary among the blocks, so it has no use.")
        )
    return np.hstack(columns), len(columns) - 1, notes


def effect_covariance(places: Array, count: int) -> Array:
    """The prior for the blocks' effects, in units of their noise: smooth plus linear."""
    from scipy.spatial.distance import cdist

    return np.asarray(
        np.exp(-cdist(places, places, "sqeuclidean") / (1.5 * count)) + places @ places.T / 3
    )


def similar_groups(places: Array, largest: int) -> Iterator[Array]:
    """Halve the blocks along their widest coordinate, into even numbers, until few are left."""

    def halved(blocks: Array) -> Iterator[Array]:
        if len(blocks) <= largest:
            yield np.sort(blocks)
            return
        own = places[blocks]
        order = blocks[np.argsort(own[:, own.var(axis=0).argmax()], kind="stable")]
        middle = 2 * round(len(blocks) / 4)
        yield from halved(order[:middle])
        yield from halved(order[middle:])

    return halved(np.arange(len(places)))


def _dummies(values: Any, name: str) -> Array:
    codes = factorize(values, name)[0]
    if codes.max() >= LEVEL_LIMIT:
        raise TooLargeError(
            f"the moderator {name} has {codes.max() + 1} categories, and the limit is {LEVEL_LIMIT}"
        )
    return np.asarray(np.eye(codes.max() + 1)[codes])


def _block_means(values: Array, known: Array, blocks: Ids) -> Array:
    """A block with no value at all is put at the mean."""
    filled = np.zeros((len(known), values.shape[1]))
    filled[known] = values
    counts = blocks.sums(1.0 * known)[:, None]
    return np.where(counts > 0, blocks.sums(filled) / np.maximum(counts, 1), values.mean(axis=0))


def _fenced(means: Array) -> Array:
    low, high = np.quantile(means, [0.25, 0.75])
    return (
        np.clip(means, low - FENCE * (high - low), high + FENCE * (high - low))
        if high > low
        else means
    )
