"""Several regressions in one table. `maketables` lays it out, and passes LaTeX through."""

import io
import re
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from textwrap import fill
from typing import Any

from conicvar._regression.results.regression import Regression
from conicvar._support.disk import atomic_write, writable
from conicvar._support.errors import ConicVarError, missing_extra
from conicvar._support.reports import in_latex

ESCAPES: dict[str, Callable[[str], str]] = {
    ".txt": str,
    # maketables reads a term's level from its brackets, which only matter to LaTeX at the start.
    ".tex": lambda text: re.sub(r"(?<=.)\{([][])\}", r"\1", in_latex(text)),
    ".html": str,
    ".docx": str,
}


def require_ready(path: Path | None) -> None:
    if find_spec("maketables") is None:
        raise missing_extra("a table of models", "tables")
    if path is not None and writable(path).suffix.lower() not in ESCAPES:
        raise ConicVarError(f"cannot tell the table's format from {path}; use {', '.join(ESCAPES)}")


def save(fits: Sequence[Regression], path: Path) -> None:
    content = rendered(fits, path.suffix.lower())
    with atomic_write(path) as file:
        file.write(content)


def rendered(fits: Sequence[Regression], suffix: str) -> bytes:
    from maketables import ETable

    escape, notes = ESCAPES[suffix], _notes(fits)
    table = ETable([_Escaped(fit, escape) for fit in fits], notes=escape(notes))
    if suffix == ".docx":
        table.make(type="docx").save(buffer := io.BytesIO())
        return buffer.getvalue()
    if suffix == ".html":
        page = '<!DOCTYPE html>\n<meta charset="utf-8">\n' + table.make(type="gt").as_raw_html()
        return str(page).encode()
    return str(table.make(type="tex") if suffix == ".tex" else _text(table.df, notes)).encode()


def _notes(fits: Sequence[Regression]) -> str:
    models: dict[str, list[str]] = {}
    for number, fit in enumerate(fits, 1):
        models.setdefault(f"{fit._errors()}. {fit._setting()}".strip(), []).append(f"({number})")
    lines = [f"{', '.join(numbers)}: {text}" for text, numbers in models.items()]
    return " ".join(
        ["Standard errors in parentheses. * p < 0.1, ** p < 0.05, *** p < 0.01.", *lines]
    )


def _text(cells: Any, notes: str) -> str:
    from tabulate import tabulate

    headers = ["", *("\n".join(column) for column in cells.columns)]
    rows = [[label[-1], *row] for label, *row in cells.itertuples(name=None)]
    align = ["left", *["right"] * cells.shape[1]]
    return f"{tabulate(rows, headers, disable_numparse=True, colalign=align)}\n{fill(notes, 100)}"


class _Escaped:
    """A fit whose names stay text in the table's format."""

    def __init__(self, fit: Regression, escape: Callable[[str], str]) -> None:
        self.__maketables_coef_table__ = fit.__maketables_coef_table__.rename(index=escape)
        self.__maketables_depvar__ = escape(fit.__maketables_depvar__)
        self.__maketables_fixef_string__ = "+".join(map(escape, fit.absorbed)) or None
        self.__maketables_stat__ = fit.__maketables_stat__
