"""Several fits in one table. `maketables` renders the cells, and passes LaTeX through."""

import io
import math
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from textwrap import fill
from typing import Any

import pandas as pd

from conicvar._intervals.inference.estimates import Fitted, footer_of
from conicvar._support.console import printable
from conicvar._support.disk import atomic_write, writable
from conicvar._support.errors import ConicVarError, missing_extra
from conicvar._support.reports import in_latex

ESCAPES: dict[str, Callable[[str], str]] = {
    ".txt": str,
    ".tex": in_latex,
    ".html": str,
    ".docx": str,
}
STARS = (0.1, 0.05, 0.01)
DECIMALS = 3


def require_ready(path: Path | None) -> None:
    if find_spec("maketables") is None:
        raise missing_extra("a table of models", "tables")
    if path is not None and writable(path).suffix.lower() not in ESCAPES:
        raise ConicVarError(f"cannot tell the table's format from {path}; use {', '.join(ESCAPES)}")


def save(fits: Sequence[Fitted], path: Path, digits: int | None) -> None:
    content = _rendered(fits, suffix := path.suffix.lower(), ESCAPES[suffix], digits)
    with atomic_write(path) as file:
        file.write(content)


def printed(fits: Sequence[Fitted], as_latex: bool, digits: int | None) -> str:
    """Symbols that the console lacks are spelled out before the columns are lined up."""
    suffix, escape = (".tex", in_latex) if as_latex else (".txt", printable)
    return _rendered(fits, suffix, escape, digits).decode()


def _rendered(
    fits: Sequence[Fitted], suffix: str, escape: Callable[[str], str], digits: int | None
) -> bytes:
    from maketables import MTable

    cells = _cells(fits, escape, DECIMALS if digits is None else digits)
    notes = _notes(fits)
    table = MTable(cells, notes=escape(notes), rgroup_display=False)
    if suffix == ".docx":
        table.make(type="docx").save(buffer := io.BytesIO())
        return buffer.getvalue()
    if suffix == ".html":
        page = '<!DOCTYPE html>\n<meta charset="utf-8">\n' + table.make(type="gt").as_raw_html()
        return str(page).encode()
    return str(table.make(type="tex") if suffix == ".tex" else _text(cells, notes)).encode()


def _cells(fits: Sequence[Fitted], escape: Callable[[str], str], decimals: int) -> pd.DataFrame:
    """Terms with the intercept last, then absorbed effects, then sizes; a column for each fit."""
    terms = sorted(
        dict.fromkeys(t for fit in fits for t in fit.params.index), key="Intercept".__eq__
    )
    estimates = [
        {
            term: _estimate(b, se, p, decimals)
            for term, b, se, _, p, *_ in fit.to_frame().itertuples(name=None)
        }
        for fit in fits
    ]
    rows = {("terms", escape(t)): [cells.get(t, "") for cells in estimates] for t in terms}
    for name in (name for fit in fits for name in footer_of(fit).absorbed):
        rows["effects", escape(name)] = [
            "x" if name in footer_of(fit).absorbed else "-" for fit in fits
        ]
    rows["sizes", "Observations"] = [f"{fit.nobs:,}" for fit in fits]
    shares = [fit.__maketables_stat__("r2") for fit in fits]
    if any(share is not None for share in shares):
        rows["sizes", "R²" if escape is in_latex else escape("R²")] = [
            "-" if share is None else f"{share:.{decimals}f}" for share in shares
        ]
    heads = [(escape(fit.__maketables_depvar__), f"({k})") for k, fit in enumerate(fits, 1)]
    return pd.DataFrame(list(rows.values()), *map(pd.MultiIndex.from_tuples, (list(rows), heads)))


def _estimate(value: float, error: float, p_value: float, decimals: int) -> str:
    """More decimals are taken where the estimate or its error would otherwise read as zero."""
    if 0 < error < 10.0**-decimals or (
        0 < abs(value) < 10.0**-decimals and not error >= abs(value)
    ):
        decimals = 1 - math.floor(math.log10(min(x for x in (abs(value), error) if x > 0)))
    style = f".{decimals}f" if decimals <= 15 else ".2e"
    return f"{value:z{style}}{'*' * sum(p_value < level for level in STARS)}\n({error:{style}})"


def _notes(fits: Sequence[Fitted]) -> str:
    models: dict[str, list[str]] = {}
    for number, fit in enumerate(fits, 1):
        footer = footer_of(fit)
        models.setdefault(f"{footer.errors}. {footer.setting}".strip(), []).append(f"({number})")
    lines = [f"{', '.join(numbers)}: {text}" for text, numbers in models.items()]
    stars = ", ".join(f"{'*' * k} p < {level}" for k, level in enumerate(STARS, 1))
    return " ".join([f"Standard errors in parentheses. {stars}.", *lines])


def _text(cells: Any, notes: str) -> str:
    from tabulate import tabulate

    headers = ["", *("\n".join(column) for column in cells.columns)]
    rows = [[label[-1], *row] for label, *row in cells.itertuples(name=None)]
    align = ["left", *["right"] * cells.shape[1]]
    return f"{tabulate(rows, headers, disable_numparse=True, colalign=align)}\n{fill(notes, 100)}"
