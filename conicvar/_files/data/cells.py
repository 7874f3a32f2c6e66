"""Reads a delimited text file or a spreadsheet as a grid of trimmed text cells."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from conicvar._files.data.sheets import WORKBOOKS, read_sheet
from conicvar._files.data.sources import Source
from conicvar._files.data.text import tidied
from conicvar._support.disk import decoded
from conicvar._support.errors import ConicVarError, warn
from conicvar._support.inputs import preview

# In order of preference: a comma is also a decimal mark, and a space is also part of a name.
_SEPARATORS = "\t;|, "


@dataclass(frozen=True)
class Cells:
    """Text cells, indexed by line number, without empty rows or columns. Absent cells are None."""

    grid: Any
    separator: str | None
    #: For a workbook, the cells that are numbers already, and NaN for the rest.
    numbers: Any = None


def read_cells(
    source: Source,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
) -> Cells:
    path, numbers = source.path, None
    if source.kind in WORKBOOKS:
        cells = read_sheet(source, sheet)
        numbers = cells.map(lambda x: x if type(x) in (int, float) else np.nan).astype(float)
        grid = cells.map(lambda x: str(pd.Timedelta(x) if isinstance(x, timedelta) else x))
        grid = grid.astype("string")
    else:
        text = decoded(source.content, path, encoding)
        if declared := re.match(r'"?sep=(.)"?(?=\n)', text):  # Excel's hint
            separator, text = separator or declared[1], text[declared.end() :]
        separator = separator or _separator(text)
        grid = _delimited(text, separator, path)
    grid = grid.apply(tidied) if grid.size else grid
    filled = grid.notna() & (grid != "")
    grid = grid.loc[filled.any(axis=1), filled.any(axis=0)]
    if grid.empty:
        raise ConicVarError(f"{path} is empty")
    return Cells(grid, separator, numbers)


def without_margins(cells: Cells, path: Path, *, header: bool) -> Any:
    """The table proper: no title or comment lines above it, and no footnotes below it."""
    grid = cells.grid
    filled = (grid.notna() & (grid != "")).sum(axis=1)
    comment = grid.iloc[:, 0].str.match(r"#(?![A-Z/0]+[!?]?$)", na=False)
    usual = filled[~comment].head(200).median() if not comment.all() else filled.max()
    # A header may leave its first cell empty, above the row labels.
    wide = filled >= min(usual, max(2, usual - 1) if header else usual)
    body = wide & ~(comment & (filled < usual if header else True))
    if not body.any():
        raise ConicVarError(f"{path} has no table in it")
    first = body.idxmax()
    last = filled[(filled > 1) | (usual == 1)].index[-1]
    if last < grid.index[-1]:
        notes = preview(grid.index[grid.index > last])
        warn(f"{path.name}: the text below the table was ignored (lines {notes}).")
    table = grid.loc[first:last]
    table = table[~(comment & (filled < usual)).loc[first:last]]
    table = table.loc[:, (table.notna() & (table != "")).any(axis=0)]
    _require_one_table(table, filled.loc[table.index], path)
    counts = table.notna().sum(axis=1)
    usual_count = counts.mode().iloc[0]
    odd = counts[counts != usual_count]
    if header and odd.index.equals(counts.index[:1]) and odd.iloc[0] == usual_count - 1:
        table = with_corner(table)
    elif len(odd):
        raise ConicVarError(
            f"{path}, line {odd.index[0]}: there are {odd.iloc[0]} fields where most lines have "
            f"{usual_count}; look for a missing value, a stray separator or a stray quote"
        )
    return table


def with_corner(table: Any) -> Any:
    """R writes no heading above its row names, so its header starts one cell too far left."""
    table = table.copy()
    table.iloc[0] = ["", *table.iloc[0, :-1]]
    return table


def _require_one_table(table: Any, filled: Any, path: Path) -> None:
    """A second table shows as the header again, or as a title with a line of words beneath."""
    header = table.iloc[0].fillna("")
    alike = table[table.iloc[:, -1].fillna("") == header.iloc[-1]].iloc[1:]
    again = [line for line, cells in alike.iterrows() if list(cells.fillna("")) == list(header)]
    titled = table[(filled.shift() == 1) & (filled > 1)].iterrows()
    starts = again + [line for line, cells in titled if not cells.str.contains(r"^[-+]?\d").any()]
    if starts and not header.str.fullmatch(r"[-+\d.,eE]*").all():
        repeated = ", where the header is repeated" if min(starts) in again else ""
        raise ConicVarError(
            f"{path} holds several tables, stacked: another starts at line {min(starts)}"
            f"{repeated}. Save the one that you want by itself"
        )


def _reader(text: str, separator: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _separator(text: str) -> str:
    """The separator that gives most lines the same number of fields, above one."""
    sample = [line.strip(" \n") for line in islice(io.StringIO(text), 300) if line.strip()]
    agreement = {}
    for separator in _SEPARATORS:
        try:
            # Line by line, so that one stray quote cannot swallow the sample.
            rows = (next(_reader(line, separator)) for line in sample)
            widths = Counter(len(row) for row in rows if len(row) > 1)
        except csv.Error:
            continue
        agreement[separator] = max(widths.values(), default=0)
    best = max(agreement.values(), default=0)
    if best < len(sample) / 2:
        # Cells may run over several lines. Otherwise there is one column, which a tab leaves whole.
        joined = re.sub(r'"[^"]*"', lambda cell: cell[0].replace("\n", " "), text)
        return "\t" if joined == text else _separator(joined)
    return next(separator for separator, count in agreement.items() if count >= 0.6 * best)


def _delimited(text: str, separator: str, path: Path) -> Any:
    if len(separator) != 1:
        raise ConicVarError(f"the separator must be one character, not {separator!r}")
    reader, rows, lines = _reader(text, separator), [], []
    try:
        for row in reader:
            if row and "\n" in row[-1] and row[-1].count(separator) >= 2 * len(row):
                raise csv.Error("a quote is opened and not closed")
            rows.append(row)
            lines.append(reader.line_num)
    except csv.Error as error:
        raise ConicVarError(f"{path}, line {lines[-1] + 1 if lines else 1}: {error}") from None
    return pd.DataFrame(rows, index=lines, dtype="string")
