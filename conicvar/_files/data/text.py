"""Makes text that looks alike equal, so that no invisible difference splits a cluster."""

from typing import Any

import pandas as pd

_SPACES = "[ \t\r\n\xa0\u2000-\u200a\u202f\u3000]+"
_INVISIBLE = "[\xad\u200b\u200e\u200f\u2060\ufeff]"


def tidied(cells: Any) -> Any:
    """For a column of text."""
    if cells.str.contains("[^!-~]").any():
        cells = cells.str.normalize("NFC").str.replace(_INVISIBLE, "", regex=True)
        cells = cells.str.replace(_SPACES, " ", regex=True).str.strip()
    return cells


def tidied_labels(column: Any) -> Any:
    """For a column of any type. A categorical keeps its order, with equal categories merged."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    try:
        distinct = column.cat.categories if is_categorical else column.unique()
    except TypeError:  # It holds lists.
        return column
    texts = [label for label in distinct.tolist() if isinstance(label, str)]
    pairs = zip(texts, tidied(pd.Series(texts, dtype="string")), strict=True)
    if not (changes := {old: new for old, new in pairs if old != new}):
        return column
    changed = column.astype(object).map(lambda label: changes.get(label, label))
    if not is_categorical:
        return changed.astype(column.dtype)
    categories = list(dict.fromkeys(changes.get(label, label) for label in distinct))
    return changed.astype(pd.CategoricalDtype(categories, column.cat.ordered))
