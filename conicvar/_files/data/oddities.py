"""Refuses values and rows that have two readings, until the user says which is meant."""

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from conicvar._support.errors import ConicVarError

_CODE = re.compile(r"-?9{2,}(\.9+)?")
_SUMMARY = r"(?i)(grand |sub-?)?totals?:?|sum|summe|gesamt|insgesamt|average|mean"
#: A summary's label stands in one of this many columns, and a row of codes in this many rows.
LABEL_COLUMNS, EDGE_ROWS = 3, 3
#: A sum may differ from its rounded parts by this share.
ROUNDED_SUM = 1e-3


def require_no_missing_code(values: Any, where: str) -> None:
    """A run of nines that lies further from the other values than they do from each other."""
    if values.dtype.kind not in "iuf" or values.isna().all():
        return
    distinct = np.unique(values.dropna().to_numpy(dtype=float))
    distinct = distinct[np.isfinite(distinct)]
    ends = np.concatenate([distinct[:3], distinct[-3:]])
    codes = sorted({x for x in ends if _CODE.fullmatch(f"{x:.7g}")})
    rest = distinct[~np.isin(distinct, codes)]
    for code in codes if len(rest) else ():
        if max(rest[0] - code, code - rest[-1]) > np.ptp(rest) or code < 0 <= rest[0]:
            raise ConicVarError(
                f"{where}: {code:.7g} looks like a code for a missing value. If it is one, add "
                f"--missing {code:.7g}; if it is a number, add --missing with no mark after it"
            )


def require_plain_marks(marks: Collection[str], labels: Any, where: str) -> None:
    """A mark may be a label if it is shaped like the others, as Namibia's NA is among codes."""
    shapes = {"NA": "[A-Z]{2}", "na": "[a-z]{2}", "NAN": "[A-Z]{3}", "None": "[A-Z][a-z ]+"}
    for mark in sorted(shapes.keys() & set(marks)):
        if len(labels) and labels.drop_duplicates().str.fullmatch(shapes[mark]).mean() > 0.5:
            raise ConicVarError(
                f"{where}: {mark!r} may be a label or a missing value. If it is missing, add "
                f"--missing {mark}; if it is a label, add --missing with no mark after it"
            )


def require_only_data(table: Any, path: object, *, was_told: bool) -> None:
    """Refuse a row of totals or of codes. If the user `was_told` what to skip, only sums count."""
    for lines, label in _summaries(table):
        is_at_an_edge = len(lines) == 1 and lines[0] in (table.index[0], *table.index[-EDGE_ROWS:])
        if _adds_up(table, lines) or (label and is_at_an_edge and not was_told):
            raise _not_data(path, lines, f"{label!r} looks like a summary of the other rows")
    if not was_told and len(lines := _unlike_their_column(table.iloc[:, 0])):
        label = table.iloc[:, 0][lines[0]]
        raise _not_data(path, lines, f"{label!r} is unlike the rest of its column")


def _not_data(path: object, lines: Any, cause: str) -> ConicVarError:
    listed = " ".join(map(str, lines[:50]))
    return ConicVarError(
        f"{path}, line {lines[0]}: {cause}. If that is not data, add --skip {listed}; if it is, "
        "add --skip with no line after it"
    )


def _summaries(table: Any) -> Iterator[tuple[Any, str]]:
    """The lines that share a label such as Total, with that label; and a last one that has none."""
    for _, cells in table.iloc[:, :LABEL_COLUMNS].items():
        if pd.api.types.infer_dtype(cells) in ("string", "categorical"):
            texts = cells.astype("string")
            found = texts[texts.str.fullmatch(_SUMMARY, na=False)]
            yield from ((found.index[found == label], label) for label in found.unique())
    first = table.iloc[:, 0]
    is_blank = (first.isna() | first.isin([""])).to_numpy()
    if is_blank[-1] and is_blank.sum() == 1:
        yield table.index[-1:], ""


def _adds_up(table: Any, lines: Any) -> bool:
    """Whether these rows hold the sum of the others, in most of the columns where they have one."""
    agree = []
    for _, cells in table.items():
        if cells.dtype.kind in "iuf" or pd.api.types.infer_dtype(cells) == "string":
            values = pd.to_numeric(cells, errors="coerce").astype(float)
            own, others = values[lines].sum(), values.drop(lines)
            if own and np.count_nonzero(others.dropna()) > 2 * len(lines):
                agree.append(np.isclose(own, others.sum(), rtol=ROUNDED_SUM, atol=0))
    return 2 * sum(agree) >= max(len(agree), 1)


def _unlike_their_column(first: Any) -> Any:
    """Lines at the top with a word in a column of dates or numbers, as FRED-MD's Transform: is."""
    if pd.api.types.infer_dtype(first) != "string":
        return first.index[:0]
    texts = first.astype("string").dropna()
    words = texts.index[
        texts.str.fullmatch(r"[^\W\d][^\d]{2,}") & ~texts.isin(["NaN", "nan", "N/A"])
    ]
    is_on_top = 0 < len(words) <= EDGE_ROWS and words.equals(texts.index[: len(words)])
    rest = texts.drop(words)
    holds_numbers = len(rest) > 2 * EDGE_ROWS and rest.str.match(r"\d|$").all()
    return words if is_on_top and holds_numbers else words[:0]
