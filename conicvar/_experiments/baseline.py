"""Reads the baseline variables that the user names, as moderators or as covariates."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._experiments.assignment import Assignment
from conicvar._labels.ids import Ids, factorize, is_missing
from conicvar._labels.matching import Rows
from conicvar._regression.formulas.terms import as_categories
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import Array, Sparse, as_array

LEVEL_LIMIT = 200


@dataclass(frozen=True)
class Variable:
    name: str
    #: Rows by one column of numbers, or by a dummy for each category. Missing rows are zero.
    values: Sparse
    known: Array
    #: The categories' labels; None for a number.
    levels: list[Any] | None


def read_variables(names: Any, role: str, frame: Any, assigned: Assignment) -> Iterator[Variable]:
    """`role` is "moderator" or "covariate"."""
    given = [] if names is None else [names] if isinstance(names, str) else names
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) for name in given):
        raise ConicVarError(f"{role}s must be the name of a column, or a list of names")
    for name in dict.fromkeys(given):
        # A baseline score may well be both a covariate and a part of the outcome, as in a gain.
        outcome = (
            assigned.outcome_columns
            if role == "moderator" or len(assigned.outcome_columns) == 1
            else []
        )
        if name in (*outcome, assigned.treatment):
            raise ConicVarError(
                f"{name!r} cannot be a {role}: the guarantee needs variables that the "
                "treatment cannot change"
            )
        column = pd.Series(Rows.of(frame).labels(name, f"{role}s")).iloc[assigned.rows]
        known = ~is_missing(column)
        yield _variable(name, role, column[known], known)


def _variable(name: str, role: str, values: Any, known: Array) -> Variable:
    rows = np.flatnonzero(known)
    if values.dtype.kind in "OUT" and len(rows):
        values = as_categories(values, name, "make it a categorical column")
    if values.dtype.kind in "mM":  # Only differences matter, so any origin and unit will do.
        values = (values - values.min()) / pd.Timedelta(days=1)
    if values.dtype.kind in "iufb" or not len(rows):
        numbers = as_array(values.to_numpy(dtype=float), name)
        column = sparse.csr_array((numbers, (rows, 0 * rows)), shape=(len(known), 1))
        return Variable(name, column, known, None)
    codes, levels = factorize(values, name)
    if len(levels) > LEVEL_LIMIT:
        raise TooLargeError(
            f"the {role} {name} has {len(levels)} categories, and the limit is {LEVEL_LIMIT}"
        )
    layout = np.ones(len(rows)), (rows, codes)
    return Variable(name, sparse.csr_array(layout, (len(known), len(levels))), known, list(levels))


def group_means(values: Sparse, groups: Ids) -> Sparse:
    return sparse.csr_array(groups.weighted(1 / groups.sizes[groups.codes]) @ values)
