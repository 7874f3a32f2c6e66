"""Makes text that looks alike equal, so that no invisible difference splits a cluster."""

import re
from collections.abc import Iterable
from typing import Any

from conicvar._support.errors import ConicVarError

_SPACES = "[ \t\r\n\xa0\u2000-\u200a\u202f\u3000]+"
#: A generated code, such as 0015aXbQ, in which case is meant to count.
_GENERATED = re.compile(r"(?=.*[a-z])(?=.*[A-Z])(?=.*(?:[a-z][A-Z]|\d[a-zA-Z]))[\w+/=-]{5,}")
_INVISIBLE = "[\xad\u200b\u200e\u200f\u2060\ufeff]"


def tidied(cells: Any) -> Any:
    """For a column of text."""
    if cells.str.contains("[^!-~]").any():
        cells = cells.str.normalize("NFC").str.replace(_INVISIBLE, "", regex=True)
        cells = cells.str.replace(_SPACES, " ", regex=True).str.strip()
    return cells


def tidied_labels(column: Any) -> Any:
    """For a column of any type. A categorical keeps its order, with equal categories merged."""
    import pandas as pd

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


def require_one_spelling(labels: Iterable[Any], where: str) -> None:
    """Refuse labels such as ACME and Acme, which may name one thing or two."""
    texts = dict.fromkeys(label for label in labels if isinstance(label, str))
    first: dict[str, str] = {}
    twins = []
    for text in texts:
        # Spaces between numbers tell "1 12" from "11 2".
        key = text if any(map(str.isdigit, text)) else text.replace(" ", "")
        other = first.setdefault(key.casefold(), text)
        if other != text:
            twins.append((other, text))
    if not twins or 2 * sum(bool(_GENERATED.fullmatch(text)) for text in texts) > len(texts):
        return
    more = f", as do {len(twins) - 1} more pairs" if len(twins) > 1 else ""
    raise ConicVarError(
        f"{where} has {twins[0][0]!r} and {twins[0][1]!r}, which differ only in case or in "
        f"spaces{more}. If they are the same, spell them alike; if not, give numbers as the ids"
    )
