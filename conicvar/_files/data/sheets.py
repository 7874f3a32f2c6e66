"""One sheet of a workbook, with its cells' own types and its merged ids filled in."""

from typing import Any

import pandas as pd

from conicvar._files.data.sources import Source
from conicvar._files.data.typed import optional
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import preview, suggest

WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")


def read_sheet(source: Source, name: str | None) -> Any:
    """Python objects, indexed by row number. An empty cell is empty text."""
    modern = source.kind in (".xlsx", ".xlsm")
    if not modern:
        optional("python_calamine", source)
    try:
        options = {"engine": "openpyxl", "engine_kwargs": {"read_only": False}}
        with pd.ExcelFile(
            source.stream(), **(options if modern else {"engine": "calamine"})
        ) as book:
            sheets = book.parse(None, header=None, dtype=object, na_filter=False)
            name = _chosen(sheets, name, source)
            merged = _merged(book.book, name, modern)
    except (ConicVarError, MemoryError):
        raise
    except Exception as error:
        raise ConicVarError(f"cannot read {source.path} as an Excel workbook: {error}") from None
    sheet = sheets[name]
    for (top, left), (bottom, right) in merged:
        if left == right and top < len(sheet) and left < sheet.shape[1]:  # Wider ones are titles.
            sheet.iloc[top : bottom + 1, left] = sheet.iat[top, left]
    return sheet.set_axis(sheet.index + 1)


def _chosen(sheets: dict[str, Any], name: str | None, source: Source) -> str:
    used = [key for key, sheet in sheets.items() if not sheet.empty] or list(sheets)
    # Beside a table, a sheet with a single row or column holds notes.
    used = [key for key in used if min(sheets[key].shape) > 1] or used
    if name is None and len(used) > 1:
        raise ConicVarError(
            f"{source.path} has several sheets ({preview(used)}); name one as the sheet"
        )
    if name is not None and name not in sheets:
        raise ConicVarError(f"{source.path} has no sheet {name!r}. {suggest(name, sheets)}")
    return used[0] if name is None else name


def _merged(book: Any, name: str, modern: bool) -> list[Any]:
    """The corners of each merged range, counted from zero."""
    if not modern:
        return list(book.get_sheet_by_name(name).merged_cell_ranges or [])
    ranges = book[name].merged_cells.ranges
    return [((r.min_row - 1, r.min_col - 1), (r.max_row - 1, r.max_col - 1)) for r in ranges]
