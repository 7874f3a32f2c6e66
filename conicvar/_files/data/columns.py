"""Tables and matrices, whatever their format."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from conicvar._files.data import numbers, oddities
from conicvar._files.data.cells import read_cells, without_margins
from conicvar._files.data.sources import open_source
from conicvar._files.data.typed import READERS, read_typed
from conicvar._labels.calendar import DOTTED
from conicvar._support.disk import readable
from conicvar._support.errors import ConicVarError, warn
from conicvar._support.inputs import Array, suggest

#: Loading these would run whatever code they hold.
_PICKLES = (".pkl", ".pickle")


@dataclass(frozen=True)
class DataFile:
    """A table whose text columns are converted only when they are asked for."""

    path: Path
    table: Any
    #: For a typed format, the table as a formula reads it. For a workbook, its numeric cells.
    typed: Any = None
    is_text: bool = False
    separator: str | None = None
    decimal: str | None = None
    #: The marks of a missing value that the user gave, if any.
    missing: Collection[str] | None = None

    @staticmethod
    def open(
        path: Path,
        *,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        missing: Collection[str] | None = None,
    ) -> "DataFile":
        source = open_source(path)
        if source.kind in _PICKLES:
            raise ConicVarError(f"pickles are not read; save {path.name} as CSV or Parquet")
        if source.kind in READERS:
            return DataFile(path, *read_typed(source), missing=missing)
        cells = read_cells(source, encoding=encoding, separator=separator, sheet=sheet)
        grid = without_margins(cells, path, header=True)
        if len(body := grid.iloc[1:]) == 0:
            raise ConicVarError(f"{path} has a header but no rows")
        typed = None if cells.numbers is None else cells.numbers.loc[body.index, body.columns]
        text = body if typed is None else body.mask(typed.notna())
        decimal = decimal or numbers.file_decimal(text, (*numbers.MISSING, *(missing or ())))
        names = list(grid.iloc[0])
        table = body.set_axis(names, axis=1)
        typed = None if typed is None else typed.set_axis(names, axis=1)
        oddities.warn_of_labels(
            table.iloc[-3:, 0], f"{path}, column {table.columns[0]!r}", spellings=False
        )
        return DataFile(path, table, typed, True, cells.separator, decimal, missing)

    @property
    def columns(self) -> list[str]:
        return list(self.table.columns)

    def frame(self, names: Sequence[str], ids: Collection[str] = ()) -> Any:
        """The named columns: those in `ids` as labels, and the others as variables."""
        columns = {name: self.labels(name) if name in ids else self.values(name) for name in names}
        return pd.DataFrame(columns, index=self.table.index)

    def values(self, name: str) -> Any:
        found = self._find(name)
        column = self._converted(found, False) if self.is_text else self.typed[found]
        column = self._without_marks(column)
        oddities.warn_of_missing_codes(column, self._where(found))
        oddities.warn_of_labels(column, self._where(found))
        return column.rename(name)

    def labels(self, name: str, date_format: str | None = None) -> Any:
        """Ids, which become numbers only if that merges no two of them."""
        found = self._find(name)
        if date_format is not None and self.table[found].dtype.kind != "M":
            return self._dates(found, date_format).rename(name)
        column = self._converted(found, True) if self.is_text else self.table[found]
        oddities.warn_of_labels(column, self._where(found))
        return self._without_marks(column).rename(name)

    def shared_labels(self, first: str, second: str) -> tuple[Any, Any]:
        """Two columns that name the same things, so that both are numbers or both are text."""
        columns = self.labels(first), self.labels(second)
        if not self.is_text or len({column.dtype.kind in "iuf" for column in columns}) == 1:
            return columns
        one, other = (
            self._present(self._find(c.name)).reindex(c.index).rename(c.name) for c in columns
        )
        return one, other

    def _find(self, name: str) -> str:
        """The column of that name, or else the only one that differs from it just in case."""
        alike = [column for column in self.columns if column.casefold() == name.casefold()]
        found = [column for column in alike if column == name] or alike
        if len(found) != 1:
            hint = "Rename all but one" if found else suggest(name, self.columns)
            raise ConicVarError(
                f"{self.path} has {len(found) or 'no'} columns named {name!r}. {hint}"
            )
        return found[0]

    def _where(self, name: str) -> str:
        return f"{self.path}, column {name!r}"

    def _present(self, name: str) -> Any:
        column = self.table[name].dropna().astype("string")
        return column[
            ~column.isin(numbers.MISSING if self.missing is None else ("", *self.missing))
        ]

    def _without_marks(self, column: Any) -> Any:
        """A mark that is a number is matched by value, at the column's own precision."""
        if not self.missing or column.dtype.kind not in "iuf":
            return column.mask(column.isin(self.missing)) if self.missing else column
        marks = pd.Series([mark.replace(",", ".") for mark in self.missing])
        codes = pd.to_numeric(marks, errors="coerce").dropna().to_numpy(dtype=float)
        values = column.to_numpy(dtype=float, na_value=np.nan)
        # A code that passed through single precision keeps that rounding in any later format.
        marked = np.isin(values, [*codes, *codes[codes % 1 != 0].astype(np.float32)])
        return (
            column.convert_dtypes(convert_floating=False).mask(marked) if marked.any() else column
        )

    def _dates(self, name: str, date_format: str) -> Any:
        cells = self._present(name)
        try:
            dates = pd.to_datetime(cells, format=date_format, errors="coerce")
        except ValueError as error:
            raise ConicVarError(f"cannot use the date format {date_format!r}: {error}") from None
        if dates.hasnans:
            line = dates.isna().idxmax()
            raise ConicVarError(
                f"{self._where(name)}, line {line}: {cells[line]!r} is not {date_format}"
            )
        return dates.reindex(self.table.index)

    def _converted(self, name: str, is_id: bool) -> Any:
        column, cells = self.table[name], self._present(name)
        values = self._numbers(name, cells, is_id)
        if values is not None and (is_id or cells.str.fullmatch(r"\d+").all()):
            labels = cells[values.index].str.replace(r"[.,]0$", "", regex=True)
            distinct = values.nunique() == labels.nunique()
            values = (
                values
                if distinct and not (is_id and labels.str.fullmatch(DOTTED.pattern).all())
                else None
            )
        if values is None:
            if cells.str.upper().isin(["TRUE", "FALSE"]).all():
                return (cells.str.upper() == "TRUE").astype(float).reindex(column.index)
            if len(marks := set(column.drop(cells.index)) - {"", *(self.missing or ())}):
                listed = ", ".join(map(repr, sorted(marks)))
                warn(f"{self._where(name)}: {listed} was read as a missing value.")
        return (cells.astype(object) if values is None else values).reindex(column.index)

    def _numbers(self, name: str, cells: Any, is_id: bool) -> Any:
        """The cells as floats, or None if they are text. Typed cells are not parsed again."""
        typed = (
            pd.Series(dtype=float) if self.typed is None else self.typed[name][cells.index].dropna()
        )
        # Among numbers, the usual marks can mean nothing else.
        text, where = cells.drop(typed.index), self._where(name)
        text = text if is_id else text[~text.isin(numbers.MISSING)]
        text, factor = (text, 1.0) if is_id else numbers.undecorated(text, where)
        try:
            parsed = numbers.to_numbers(text, self.decimal, self.separator, where)
        except ConicVarError:
            if is_id:
                return None
            raise
        return None if parsed is None else pd.concat([typed, factor * parsed]).sort_index()


def read_matrix(path: Path, *, decimal: str | None = None) -> Array:
    """A 1-D or 2-D array. A row of names above it, and a column of names beside it, are skipped."""
    if path.suffix.lower() == ".npy":
        return read_npy(path)
    cells = read_cells(open_source(path))
    grid = without_margins(cells, path, header=True)

    def is_names(line: Any) -> bool:
        return not any(
            cell in numbers.MISSING or numbers.readings(line[line == cell]) for cell in line
        )

    # An empty corner marks labels only if names or column numbers follow; it may be a gap.
    top = grid.iloc[0, 1:]
    numbered = any(list(top) == [str(k + first) for k in range(len(top))] for first in (0, 1))
    labelled = grid.iloc[0, 0] == "" and len(top) > 0 and (numbered or is_names(top))
    while len(grid) > 1 and not labelled and is_names(grid.iloc[0]):
        grid = grid.iloc[1:]
    if labelled or (grid.shape[1] > 1 and is_names(grid.iloc[:, 0])):
        grid = grid.iloc[int(labelled) :, 1:]
    if cells.numbers is not None and (
        typed := cells.numbers.loc[grid.index, grid.columns]
    ).notna().all(axis=None):
        return np.asarray(typed)
    flat = grid.stack().droplevel(1)
    values = numbers.to_numbers(flat, decimal, cells.separator, str(path))
    if values is None:
        bad = next((k for k in range(len(flat)) if not numbers.readings(flat.iloc[[k]])), None)
        if bad is None:
            raise ConicVarError(f"{path} mixes decimal points and decimal commas")
        raise ConicVarError(f"{path}, line {flat.index[bad]}: {flat.iloc[bad]!r} is not a number")
    return np.asarray(values).reshape(grid.shape)


def read_npy(path: Path) -> Array:
    try:
        # Mapping checks the declared shape against the file's size before anything is allocated.
        return np.array(np.lib.format.open_memmap(readable(path, 4 * 2**30), mode="r"))
    except (ValueError, OSError, EOFError) as error:
        raise ConicVarError(f"cannot read {path} as a plain NumPy array: {error}") from None
