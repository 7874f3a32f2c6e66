"""Puts the rows of each unit in one common order, where no ids say which row is which.

Rows are told apart by colour refinement: two keep one colour while every matrix gives them the same
sum over each colour. A tie that is left is broken by marking one row in each unit. The order is
only a proposal, since a proof checks every entry.
"""

from collections.abc import Sequence

import numpy as np

from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.units import diagonal_of
from conicvar._numerics.linalg import equal_runs, over_largest
from conicvar._support.inputs import Array

#: Links are compared to this many digits, so that rounding does not break a tie.
DIGITS = 9


def aligned(rows: Array, operators: Sequence[Operator]) -> Array:
    """`rows` has a line for each unit. Returns the same lines, each in the common order."""
    rows_in_a_unit = rows.shape[1]
    colours = np.zeros(rows.size, dtype=np.int64)
    for operator in operators:
        colours = _split(colours, diagonal_of(operator))
    for _ in range(rows_in_a_unit):
        colours = _refined(colours, operators, rows_in_a_unit)
        by_colour = np.argsort(colours[rows], axis=1, kind="stable")
        rows = np.take_along_axis(rows, by_colour, axis=1)
        first_unit = colours[rows[0]]
        tied_colours = first_unit[1:][np.diff(first_unit) == 0]
        units_differ = np.any(colours[rows] != first_unit)
        if units_differ or not len(tied_colours):
            break
        is_marked = np.zeros(rows.size)
        is_marked[_one_from_each_unit(rows[:, first_unit == tied_colours[0]], operators)] = 1
        colours = _split(colours, is_marked)
    return rows


def _one_from_each_unit(tied: Array, operators: Sequence[Operator]) -> Array:
    """The first unit's first tied row, and in each other unit the one most closely linked to it."""
    links = sum(over_largest(np.abs(x._entries(tied[:1, :1], tied))) for x in operators)
    closest = np.argmax(np.round(links, DIGITS), axis=1)
    closest[0] = 0
    return np.asarray(tied[np.arange(len(tied)), closest])


def _refined(colours: Array, operators: Sequence[Operator], most: int) -> Array:
    """Split colours until none splits, or there are more than the `most` that like units have."""
    rng = np.random.default_rng(0)
    while True:
        count_before = colours.max() + 1
        for operator in operators:
            # Two rows have the same sum over each colour just if a random mixture of sums agrees.
            value_of_colour = rng.uniform(1, 2, (colours.max() + 1, 1))
            sums = operator._apply(value_of_colour[colours])[:, 0]
            # A sum that cancels is all rounding, and must not split anything.
            scale = float(np.abs(diagonal_of(operator)).max())
            colours = _split(colours, sums, scale)
        count = colours.max() + 1
        if count == count_before or count > most:
            return colours


def _split(colours: Array, values: Array, least_scale: float = 0.0) -> Array:
    """New colours, which two rows share if they shared one and their values agree to rounding."""
    order = np.argsort(values)
    scale = max(np.abs(values).max(), least_scale)
    ranks = np.empty(len(values), dtype=np.int64)
    for rank, run in enumerate(equal_runs(values[order], scale)):
        ranks[order[run]] = rank
    pairs = colours * len(values) + ranks
    return np.asarray(np.unique(pairs, return_inverse=True)[1])
