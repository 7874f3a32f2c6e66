"""Tables, whatever their format."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from conicvar._files.data import numbers, oddities
from conicvar._files.data.cells import Cells, read_cells
from conicvar._files.data.coded import Coded
from conicvar._files.data.layout import with_header
from conicvar._files.data.sources import open_source
from conicvar._files.data.typed import READERS, read_typed
from conicvar._files.data.typed_table import TypedTable
from conicvar._labels.spellings import DOTTED
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import suggest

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
    #: The marks of a missing value that the user gave, if any. If there are none, or one is empty,
    #: the user has said that no other value is a code.
    missing: Collection[str] | None = None
    #: For a typed format, the value labels by column, and the columns that cannot be used.
    meanings: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    unusable: frozenset[str] = frozenset()

    @staticmethod
    def open(
        path: Path,
        *,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        missing: Collection[str] | None = None,
        header: int | None = None,
        skip: Collection[int] | None = None,
    ) -> "DataFile":
        """`header` and `skip` count lines from 1; or rows, in a format that has no lines."""
        source = open_source(path)
        if source.kind in _PICKLES:
            raise ConicVarError(f"pickles are not read; save {path.name} as CSV or Parquet")
        if source.kind in READERS:
            if header is not None:
                raise ConicVarError(f"{path} names its own columns, so it takes no --header")
            data = DataFile.of_typed(read_typed(source, sheet), path, missing)
            kept = data.table.index.difference(list(skip or ()))
            data = replace(data, table=data.table.loc[kept], typed=data.typed.loc[kept])
        else:
            cells = read_cells(source, encoding=encoding, separator=separator, sheet=sheet)
            grid = with_header(cells, path, header, skip or ())
            body = replace(cells, grid=grid.iloc[1:])
            data = DataFile.of_cells(body, list(grid.iloc[0]), path, decimal, missing)
        if data.table.empty:
            raise ConicVarError(f"{path} has a header but no rows")
        oddities.require_only_data(data.table, path, was_told=skip is not None)
        return data

    @staticmethod
    def of_typed(found: TypedTable, path: Path, missing: Collection[str] | None) -> "DataFile":
        def flat(frame: Any) -> Any:
            levels = [n for n in frame.index.names if n is not None and n not in frame]
            frame = frame.reset_index(levels) if levels else frame
            return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).rename(columns=str)

        table = flat(found.frame)
        typed = table if found.variables is None else flat(found.variables)
        about = {name: getattr(found, name) for name in ("meanings", "unusable")}
        return DataFile(path, table, typed, missing=missing, **about)

    @staticmethod
    def of_cells(
        cells: Cells,
        names: Sequence[str],
        path: Path,
        decimal: str | None,
        missing: Collection[str] | None,
    ) -> "DataFile":
        """`cells` are those below any header."""
        body = cells.grid
        typed = None if cells.numbers is None else cells.numbers.loc[body.index, body.columns]
        text = body if typed is None else body.mask(typed.notna())
        decimal = decimal or numbers.file_decimal(text, (*numbers.MISSING, *(missing or ())))
        typed = None if typed is None else typed.set_axis(names, axis=1)
        return DataFile(
            path, body.set_axis(names, axis=1), typed, True, cells.separator, decimal, missing
        )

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
        if self.missing is None or (self.missing and "" not in self.missing):
            oddities.require_no_missing_code(column, self._where(found))
        return column.rename(name)

    def variable(self, name: str, *, is_computed_with: bool) -> Any:
        """A column's values; as categories if each has a label, and no arithmetic needs them."""
        column, meanings = self.values(name), self.meanings_of(name)
        if column.nunique() <= 2:
            return column
        if meanings and not is_computed_with and column.dropna().isin(list(meanings)).all():
            return Coded(column, meanings).spelled()
        return column

    def as_written(self, name: str, label: str) -> Any:
        """The column's own text, in which `label` is no missing value; None unless it occurs."""
        cells = self.table[found := self._find(name)]
        if not (self.is_text and (cells == label).any()):
            return None
        is_present = cells.index.isin(self._present(found).index) | (cells == label).fillna(False)
        return cells.astype(object).where(is_present).rename(name)

    def labels(self, name: str, date_format: str | None = None) -> Any:
        """Ids, which become numbers only if that merges no two of them."""
        found = self._find(name)
        if date_format is not None and self.table[found].dtype.kind != "M":
            return self._dates(found, date_format).rename(name)
        column = self._converted(found, True) if self.is_text else self.table[found]
        return self._without_marks(column).rename(name)

    def coded(self, name: str) -> Coded:
        """Ids that are to be matched with those of another column or file."""
        labels = self.labels(name)
        if self.is_text and labels.dtype.kind == "f":
            # The other side may tell 007 from 7, or have more digits than a float can hold.
            cells = self.table[self._find(name)].mask(labels.isna())
            if cells.str.fullmatch(r"0\d+|\d{16,}").any():
                labels = cells.astype(object).mask(labels.isna()).rename(name)
        return Coded(labels, self.meanings_of(name))

    def meanings_of(self, name: str) -> Mapping[Any, str]:
        """A column's value labels, if it has any."""
        return self.meanings.get(self._find(name), {})

    def _find(self, name: str) -> str:
        """The column of that name, or else the only one that differs from it just in case."""
        alike = [column for column in self.columns if column.casefold() == name.casefold()]
        found = [column for column in alike if column == name] or alike
        if len(found) != 1:
            hint = "Rename all but one" if found else suggest(name, self.columns)
            raise ConicVarError(
                f"{self.path} has {len(found) or 'no'} columns named {name!r}. {hint}"
            )
        if found[0] in self.unusable:
            raise ConicVarError(f"{self._where(name)} holds lists or objects, not plain values")
        return found[0]

    def _where(self, name: str) -> str:
        return f"{self.path}, column {name!r}"

    def _present(self, name: str) -> Any:
        column = self.table[name].dropna().astype("string")
        return column[
            ~column.isin(
                numbers.MISSING if self.missing is None else ("", *numbers.ERRORS, *self.missing)
            )
        ]

    def _without_marks(self, column: Any) -> Any:
        """A mark that is a number is matched by value, at the column's own precision."""
        if not self.missing or column.dtype.kind in "bmM":
            return column
        if column.dtype.kind not in "iuf":
            return column.mask(column.isin(self.missing))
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
        if re.fullmatch(r"(%[dmyY])+", date_format):  # A number has lost its leading zero.
            cells = cells.str.removesuffix(".0").str.zfill(len(date_format.replace("%Y", "yyyy")))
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
        if values is None and (values := numbers.to_durations(cells)) is None:
            if cells.str.upper().isin(["TRUE", "FALSE"]).all():
                return (cells.str.upper() == "TRUE").astype("boolean").reindex(column.index)
            if self.missing is None:
                marks = column.drop(cells.index).unique()
                oddities.require_plain_marks(marks, cells, self._where(name))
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
