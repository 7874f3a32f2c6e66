"""Covariates that the effect may vary with. They say which blocks are alike, and nothing more."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from conicvar._experiments.assignment import Assignment
from conicvar._experiments.baseline import Variable, read_variables
from conicvar._labels.ids import Ids
from conicvar._numerics.linalg import TOLERANCE
from conicvar._support.inputs import Array

#: A block's value is held within this many interquartile ranges of the quartiles, so that an
#: outlier does not squeeze all the others together.
FENCE = 3.0
#: Places are rounded, so that the order of the rows cannot change the design.
PLACE_DECIMALS = 6


def read_moderators(
    moderators: Any, frame: Any, assigned: Assignment
) -> tuple[Array, int, list[str]]:
    """Each block's place, the number of moderators that vary among blocks, and any notes."""
    columns, notes = [np.empty((assigned.blocks.count, 0))], list[str]()
    for variable in read_variables(moderators, "moderator", frame, assigned):
        name, known = variable.name, variable.known
        notes += variable.notes
        if known.any():
            means = _block_means(variable, assigned.blocks)
            means = means if variable.is_categorical else np.apply_along_axis(_fenced, 0, means)
            means -= means.mean(axis=0)
            deviation = np.sqrt(np.vdot(means, means) / len(means))
            if deviation > TOLERANCE * abs(variable.values).max():
                columns.append(np.round(means / deviation, PLACE_DECIMALS))
                if not known.all():
                    notes.append(
                        f"{name} is missing in {np.sum(~known)} rows, which are still used."
                    )
                continue
        notes.append(f"the moderator {name} does not vary among the blocks, so it has no use.")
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


def _block_means(variable: Variable, blocks: Ids) -> Array:
    """A block with no value at all is put at the mean."""
    counts = blocks.sums(1.0 * variable.known)
    means = (blocks.indicators @ variable.values).toarray()
    overall = means.sum(axis=0) / counts.sum()
    means /= np.maximum(counts, 1)[:, None]
    means[counts == 0] = overall
    return np.asarray(means)


def _fenced(means: Array) -> Array:
    low, high = np.quantile(means, [0.25, 0.75])
    return (
        np.clip(means, low - FENCE * (high - low), high + FENCE * (high - low))
        if high > low
        else means
    )
