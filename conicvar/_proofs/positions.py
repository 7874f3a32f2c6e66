"""Puts the rows of each unit in one common order, where no ids say which row is which.

Rows are told apart by colour refinement: two keep one colour while every matrix gives them the same
sum over each colour. A tie that is left is broken by marking one row in each unit. The order is
only a proposal, since a proof checks every entry.
"""

from collections.abc import Sequence

import numpy as np

from conicvar._operators.base import Operator
from conicvar._operators.units import diagonal_of
from conicvar._support.inputs import Array
from conicvar._support.linalg import equal_runs, over_largest


def aligned(rows: Array, operators: Sequence[Operator]) -> Array:
    """`rows` has a line for each unit. Returns the same lines, each in the common order."""
    colours = np.zeros(rows.size, dtype=np.int64)
    for operator in operators:
        colours = _split(colours, diagonal_of(operator))
    for _ in range(rows.shape[1]):
        colours = _refined(colours, operators, rows.shape[1])
        rows = np.take_along_axis(rows, np.argsort(colours[rows], axis=1, kind="stable"), axis=1)
        ties = np.flatnonzero(np.diff(colours[rows[0]]) == 0)
        if not len(ties) or np.any(colours[rows] != colours[rows[0]]):
            break
        # Each other unit marks the tied row that is most closely linked to the first unit's.
        tied = rows[:, colours[rows[0]] == colours[rows[0, ties[0]]]]
        links = sum(over_largest(np.abs(x._entries(tied[:1, :1], tied))) for x in operators)
        chosen = np.append(0, np.argmax(np.round(links, 9), axis=1)[1:])
        marked = np.isin(np.arange(rows.size), tied[np.arange(len(tied)), chosen])
        colours = _split(colours, 1.0 * marked)
    return rows


def _refined(colours: Array, operators: Sequence[Operator], most: int) -> Array:
    """It stops beyond `most` colours, which units that are alike cannot have."""
    rng = np.random.default_rng(0)
    while True:
        before = colours.max()
        for operator in operators:
            probe = rng.uniform(1, 2, (colours.max() + 1, 1))[colours]
            image = operator._apply(probe)[:, 0]
            # A sum that cancels is all rounding, and must not split anything.
            colours = _split(colours, image, float(np.abs(diagonal_of(operator)).max()))
        if colours.max() == before or colours.max() >= most:
            return colours


def _split(colours: Array, values: Array, least_scale: float = 0.0) -> Array:
    order, ranks = np.argsort(values), np.empty(len(values), dtype=np.int64)
    for rank, run in enumerate(equal_runs(values[order], max(np.abs(values).max(), least_scale))):
        ranks[order[run]] = rank
    return np.asarray(np.unique(colours * len(values) + ranks, return_inverse=True)[1])
