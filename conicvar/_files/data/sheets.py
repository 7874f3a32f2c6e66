"""One sheet of a workbook, with its cells' own types and its merged ids filled in."""

import zipfile
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from conicvar._files.data.sources import Source
from conicvar._files.data.typed_table import SeveralTables, optional
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import suggest

_MODERN = (".xlsx", ".xlsm")
WORKBOOKS = (*_MODERN, ".xls", ".xlsb", ".ods")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def read_sheet(source: Source, name: str | None) -> Any:
    """Python objects, indexed by row number. A cell that is empty, or an error, is empty text."""
    modern = source.kind in _MODERN
    if not modern:
        optional("python_calamine", source)
    try:
        options = {"engine": "openpyxl", "engine_kwargs": {"read_only": False}}
        with pd.ExcelFile(
            source.stream(), **(options if modern else {"engine": "calamine"})
        ) as book:
            sheets = pd.read_excel(book, None, header=None, dtype=object, na_filter=False)
            name = _chosen(sheets, name, source)
            merged, errors = _marked(book.book, name, source)
    except (ConicVarError, MemoryError):
        raise
    except Exception as error:
        raise ConicVarError(f"cannot read {source.path} as an Excel workbook: {error}") from None
    sheet = sheets[name].astype(object).fillna("")  # pandas makes NaN of an error cell.
    for row, column in errors:
        sheet.iloc[row : row + 1, column : column + 1] = ""
    for (top, left), (bottom, _) in merged:
        if top < len(sheet) and left < sheet.shape[1]:
            sheet.iloc[top : bottom + 1, left] = sheet.iat[top, left]
    return sheet.set_axis(sheet.index + 1)


def _chosen(sheets: dict[str, Any], name: str | None, source: Source) -> str:
    used = [key for key, sheet in sheets.items() if not sheet.empty] or list(sheets)
    # Beside a table, a sheet with a single row or column holds notes.
    used = [key for key in used if min(sheets[key].shape) > 1] or used
    if name is None and len(used) > 1:
        raise SeveralTables(source, used)
    if name is not None and name not in sheets:
        raise ConicVarError(f"{source.path} has no sheet {name!r}. {suggest(name, sheets)}")
    return used[0] if name is None else name


def _marked(book: Any, name: str, source: Source) -> tuple[list[Any], list[tuple[int, int]]]:
    """The corners of each merged range, and the errors that the reader missed, counted from 0."""
    if source.kind == ".ods":
        return _marked_in_ods(source, name)
    if source.kind not in _MODERN:
        return list(book.get_sheet_by_name(name).merged_cell_ranges or []), []
    ranges = book[name].merged_cells.ranges
    return [((r.min_row - 1, r.min_col - 1), (r.max_row - 1, r.max_col - 1)) for r in ranges], []


def _marked_in_ods(source: Source, name: str) -> tuple[list[Any], list[tuple[int, int]]]:
    """calamine reports neither for this format, so they are looked up in its XML."""
    with zipfile.ZipFile(source.stream()).open("content.xml") as content:
        tables = ElementTree.parse(content).iter(f"{_TABLE}table")
    table = next(table for table in tables if table.get(f"{_TABLE}name") == name)

    def count(element: Any, what: str) -> int:
        return int(element.get(f"{_TABLE}number-{what}", 1))

    merged, errors, top = [], [], 0
    for row in table.iter(f"{_TABLE}table-row"):
        left = 0
        for cell in row:
            repeats, height = count(cell, "columns-repeated"), count(cell, "rows-spanned")
            is_error = any(k.endswith("value-type") and v == "error" for k, v in cell.items())
            # Empty cells are repeated to the edge of the sheet, so only the first is looked at.
            for column in range(left, left + min(repeats, 1024 * len(cell) or 1)):
                if height > 1:
                    merged.append(((top, column), (top + height - 1, column)))
                if is_error:
                    errors.append((top, column))
            left += repeats
        top += count(row, "rows-repeated")
    return merged, errors
