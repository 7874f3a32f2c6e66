"""Turns text cells into numbers, without guessing what a comma or a point means."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from conicvar._support.errors import ConicVarError

#: A spreadsheet's errors, which are missing whatever marks the user lists.
ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!", "#SPILL!", "#CALC!")
MISSING = (
    *("", ".", "..", "-", "--", "–", "—", "?", "NA", "N/A", "n/a", "n.a.", "na", "<NA>"),
    *("NaN", "nan", "NAN", "NULL", "null", "None", r"\N"),
    *(":", ": c", ": u", ": z"),  # Eurostat's
    *ERRORS,
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),  # Stata's extended marks
)
_CURRENCY = r"(?:US|R)?[$€£¥₹₩₽]|\b(?:USD|EUR|GBP|JPY|CHF)\b"
_GROUPING = "'’ "


def _pattern(decimal: str) -> str:
    other = "," if decimal == "." else "."
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+"
    mantissa = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return rf"[-+−]?(?:(?:{mantissa})(?:[eE][-+]?\d+)?|[iI]nf(?:inity)?)"


def undecorated(cells: Any, where: str) -> tuple[Any, float]:
    """Cells such as -$1.5, (1.5), 1.5- and 1.5% as plain numbers, and the factor to scale by."""
    if not cells.str.contains(f"[%(]|-$|{_CURRENCY}").any():
        return cells, 1.0
    units = cells.str.extract(f"(%|{_CURRENCY})")[0]
    plain = cells.str.replace(f" ?(?:%|{_CURRENCY}) ?", "", n=1, regex=True)
    plain = plain.str.replace(r"^\( ?([^-]*?) ?\)$", r"-\1", regex=True)
    plain = plain.str.replace(r"^([^-]*?) ?-$", r"-\1", regex=True)
    if not readings(plain):
        return cells, 1.0
    kinds = set(units.dropna())
    bare = units.isna() & plain.str.contains("[1-9]")
    if len(kinds) > 1 or ("%" in kinds and bare.any()):
        found = " and ".join([*sorted(kinds), *(["plain numbers"] if bare.any() else [])])
        raise ConicVarError(f"{where} mixes {found}; put the column in one unit")
    return plain, 0.01 if "%" in kinds else 1.0


def readings(cells: Any) -> set[str]:
    """The decimal marks under which every one of these non-missing cells is a number."""
    return {mark for mark in ".," if cells.str.fullmatch(_pattern(mark)).all()}


def file_decimal(grid: Any, missing: Collection[str]) -> str | None:
    """The decimal mark that the file's unambiguous columns agree on, if any."""
    shown = set()
    for _, column in grid.head(2000).items():
        marks = readings(column[column.notna() & ~column.isin(missing)])
        if len(marks) == 1:
            shown |= marks
    return shown.pop() if len(shown) == 1 else None


def to_numbers(cells: Any, decimal: str | None, separator: str | None, where: str) -> Any:
    """The non-missing `cells` as floats, or None if they are text."""
    if cells.empty:
        return pd.Series(index=cells.index, dtype=float)
    marks = readings(cells)
    if not marks:
        return None
    if len(marks) == 1:
        decimal = marks.pop()
    elif decimal is None:
        marked = cells[cells.str.contains("[.,]")]
        # Only where semicolons separate fields does "1.234" commonly mean a thousand.
        if len(marked) and (separator == ";" or marked.str.contains(",").any()):
            raise ConicVarError(
                f"{where}, line {marked.index[0]}: {marked.iloc[0]!r} could have a decimal mark "
                "or a thousands separator; set the decimal mark, or save the numbers ungrouped"
            )
    other = "." if decimal == "," else ","
    plain = cells.str.replace(f"[{other}{_GROUPING}]", "", regex=True)
    plain = plain.str.replace(",", ".", regex=False).str.replace("−", "-", regex=False)
    return pd.Series(plain.to_numpy(dtype=object).astype(float), index=cells.index)


def to_durations(cells: Any) -> Any:
    """Cells such as "3 days 04:00:00", as pandas and workbooks give them; None for any others."""
    clock = r"\+?\d+:\d\d:\d\d(?:\.\d+)?"
    in_days = cells.str.fullmatch(rf"-?\d+ days?(?:,? {clock})?")
    if not in_days.any() or not (in_days | cells.str.fullmatch(clock)).all():
        return None
    return pd.to_timedelta(cells.astype(object))
