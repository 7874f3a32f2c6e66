"""Reads the baseline variables that the user names, as moderators or as covariates.

Each is a column, or else terms of a formula, which are evaluated as a regression's are.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._experiments.assignment import Assignment, column_of
from conicvar._labels.ids import Ids, factorize, is_missing
from conicvar._labels.matching import Rows
from conicvar._labels.spellings import as_dates
from conicvar._regression.formulas.frames import usable_rows
from conicvar._regression.formulas.parsing import Parsed, is_categorical, separate_terms
from conicvar._regression.formulas.terms import as_categories
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import Array, Sparse, as_array, counted

LEVEL_LIMIT = 200
#: A formula needs an outcome, and this stands in for one.
_NO_OUTCOME = "_no_outcome_"


@dataclass(frozen=True)
class Variable:
    name: str
    #: Rows by columns of numbers, or by a dummy for each category. Missing rows are zero.
    values: Sparse
    known: Array
    #: Of those columns.
    labels: list[Any]
    is_categorical: bool = False
    notes: Sequence[str] = ()


def terms_in(text: str, columns: Sequence[Any]) -> dict[str, Parsed | None]:
    """Each term by its name; None for a plain column. A column's own name is never parsed."""
    if text in columns or not re.search(r"[(+*:`{]", text):
        return {text: None}
    try:
        terms = separate_terms(_NO_OUTCOME, text, columns).items()
    except ConicVarError as error:
        raise ConicVarError(str(error).replace(f"{_NO_OUTCOME} ~ 1 + ", "")) from None
    return {name: None if [name] == columns_of(term) else term for name, term in terms}


def columns_of(term: Parsed) -> list[str]:
    return term.direct[1:]


def uses_of(name: str, term: Parsed | None) -> tuple[list[str], list[str]]:
    """The columns that a term takes as they are, and those that it computes with.

    A column in `C(...)` is in neither list.
    """
    if term is None:
        return [name], []
    factors = [factor.expr for factor in term.model.rhs[1].factors]
    columns = [column for column in columns_of(term) if not is_categorical(column, name)]
    return [c for c in columns if c in factors], [c for c in columns if c not in factors]


def read_variables(names: Any, role: str, frame: Any, assigned: Assignment) -> Iterator[Variable]:
    """`role` is "moderator" or "covariate"."""
    given = [] if names is None else [names] if isinstance(names, str) else names
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) for name in given):
        raise ConicVarError(
            f"{role}s must be a column's name or a formula's term, or a list of such"
        )
    # A baseline score may well be both a covariate and a part of the outcome, as in a gain.
    is_gain = role == "covariate" and len(assigned.outcome_columns) > 1
    barred = {assigned.treatment, *([] if is_gain else assigned.outcome_columns)}
    terms = {k: v for text in given for k, v in terms_in(text, list(frame.columns)).items()}
    for name, term in terms.items():
        used = [name] if term is None else columns_of(term)
        if barred.intersection(used):
            raise ConicVarError(
                f"{name!r} cannot be a {role}: the guarantee needs variables that the "
                "treatment cannot change"
            )
        columns = {c: pd.Series(Rows.of(frame).labels(c, f"{role}s")).array for c in used}
        own = pd.DataFrame(columns, range(len(frame))).iloc[assigned.rows]
        if term is None or [column_of(name)] == used:
            yield _from_column(name, role, own[used[0]], is_declared=term is not None)
        else:
            yield _from_term(name, role, term, own)


def _from_column(name: str, role: str, column: Any, *, is_declared: bool) -> Variable:
    known, notes = ~is_missing(column), []
    values, rows = column[known], np.flatnonzero(known)
    is_text = values.dtype.kind in "OUT" and len(rows) and not is_declared
    if not is_declared and (days := _in_days(values, name)) is not None:
        values = days
        notes = [f"{name} is counted in days; C({name}) has a dummy for each."] if is_text else []
    elif is_text:
        values = as_categories(values, name, f"write C({name})")
    if values.dtype.kind == "m":
        values = values / pd.Timedelta(days=1)
    if not len(rows) or (values.dtype.kind in "iufb" and not is_declared):
        numbers = as_array(values.to_numpy(dtype=float), name)
        column = sparse.csr_array((numbers, (rows, 0 * rows)), shape=(len(known), 1))
        return Variable(name, column, known, [name], notes=notes)
    codes, levels = factorize(values, name)
    if len(levels) > LEVEL_LIMIT:
        raise TooLargeError(
            f"the {role} {name} has {len(levels)} categories, and the limit is {LEVEL_LIMIT}"
        )
    dummies = sparse.csr_array((np.ones(len(rows)), (rows, codes)), (len(known), len(levels)))
    return Variable(name, dummies, known, list(levels), is_categorical=True)


def _from_term(name: str, role: str, term: Parsed, frame: Any) -> Variable:
    position = {"position": np.arange(len(frame))}
    is_filled = np.zeros(len(frame), dtype=bool)
    for column in chain(*uses_of(name, term)):
        if f"{column}.dt." not in name and (days := _in_days(frame[column], column)) is not None:
            frame = frame.assign(**{column: days})
        if len(columns_of(term)) > 1 and frame[column].dtype.kind in "iuf":
            # If the product were left out where a factor is missing, shifting that would matter.
            numbers = frame[column].astype(float)
            is_filled |= numbers.isna().to_numpy()
            frame = frame.assign(**{column: numbers.fillna(numbers.mean())})
    try:
        found = usable_rows(term, frame.assign(**{_NO_OUTCOME: 0.0}), position, None, False)
    except ConicVarError as error:
        raise type(error)(
            f"in the {role} {name}: {error}".replace(f"{_NO_OUTCOME} ~ ", "")
        ) from None
    known = np.isin(position["position"], found.labels["position"])
    x = found.x[:, 1:]
    labels = found.names[1:]
    notes = []
    if is_filled.any():
        x = np.column_stack([x, is_filled[known]])
        labels = [*labels, f"{name} missing"]
        notes.append(
            f"in {counted(is_filled.sum(), 'row')} a part of {name} is missing. Its mean stands in "
            f"for it, and being missing is one more {role}."
        )
    values = sparse.eye_array(len(frame), format="csc")[:, known] @ sparse.csr_array(x)
    return Variable(name, sparse.csr_array(values), known, labels, notes=notes)


def _in_days(column: Any, name: str) -> Any:
    """Dates, or text that spells them, as days since the first. None for any other column."""
    dates = column[known := ~is_missing(column)]
    if dates.dtype.kind in "OUT" and len(dates):
        dates = as_dates(dates, name)
    if dates is None or dates.dtype.kind != "M":
        return None
    days = np.full(len(column), np.nan)
    days[known] = (dates - dates.min()) / pd.Timedelta(days=1)
    return pd.Series(days, column.index)


def group_means(values: Sparse, groups: Ids) -> Sparse:
    return sparse.csr_array(groups.weighted(1 / groups.sizes[groups.codes]) @ values)
