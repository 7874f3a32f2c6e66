"""Reads a delimited text file or a spreadsheet as a grid of trimmed text cells."""

import csv
import io
import re
from dataclasses import dataclass
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from conicvar._files.data.sheets import WORKBOOKS, read_sheet
from conicvar._files.data.sources import Source
from conicvar._labels.text import tidied
from conicvar._support.disk import decoded
from conicvar._support.errors import ConicVarError

_SEPARATORS = "\t;|, "
#: The separator is told from this many lines.
SAMPLE_LINES = 300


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


def _separator(text: str) -> str:
    """A file with no separator has one column, which a tab leaves whole."""
    from clevercsv import Detector

    lines = (line.strip(" \n") for line in io.StringIO(text) if line.strip())
    sample = "\n".join(islice(lines, SAMPLE_LINES))
    dialect = Detector().detect(sample, delimiters=list(_SEPARATORS))
    return str(dialect.delimiter) if dialect and dialect.delimiter else "\t"


def _delimited(text: str, separator: str, path: Path) -> Any:
    if len(separator) != 1:
        raise ConicVarError(f"the separator must be one character, not {separator!r}")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, lines = [], []
    try:
        for row in reader:
            if row and "\n" in row[-1] and row[-1].count(separator) >= 2 * len(row):
                raise csv.Error("a quote is opened and not closed")
            rows.append(row)
            lines.append(reader.line_num)
    except csv.Error as error:
        raise ConicVarError(f"{path}, line {lines[-1] + 1 if lines else 1}: {error}") from None
    return pd.DataFrame(rows, index=lines, dtype="string")
