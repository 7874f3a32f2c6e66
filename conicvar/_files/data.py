"""Tables and matrices from CSV, TSV, Stata, Parquet, Excel and NPY files."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from conicvar._errors import ConicVarError, warn
from conicvar._files import numbers
from conicvar._files.cells import read_cells, without_margins
from conicvar._files.disk import readable
from conicvar._inputs import Array, suggest

_UNSUPPORTED = (".xls", ".ods", ".sav", ".rds", ".rdata", ".pkl", ".pickle", ".gz", ".zip")


@dataclass(frozen=True)
class DataFile:
    """A table whose text columns are converted only when they are asked for."""

    path: Path
    table: Any
    is_text: bool = False
    separator: str | None = None
    decimal: str | None = None
    missing: Collection[str] = numbers.MISSING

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
        suffix = readable(path).suffix.lower()
        if suffix in _UNSUPPORTED:
            raise ConicVarError(
                f"{suffix} files are not read; save {path.name} as CSV, .dta, .parquet or .xlsx"
            )
        if suffix in (".dta", ".parquet", ".pq"):
            try:
                stata = suffix == ".dta"
                table = (
                    pd.read_stata(path, convert_categoricals=False)
                    if stata
                    else pd.read_parquet(path)
                )
            except Exception as error:
                raise ConicVarError(f"cannot read {path}: {error}") from None
            return DataFile(path, table.reset_index(drop=not any(table.index.names)))
        cells = read_cells(path, encoding=encoding, separator=separator, sheet=sheet)
        grid = without_margins(cells, path, header=True)
        table = grid.iloc[1:].set_axis(list(grid.iloc[0]), axis=1)
        if len(table) == 0:
            raise ConicVarError(f"{path} has a header but no rows")
        if (repeated := (table == grid.iloc[0].to_numpy()).all(axis=1)).any():
            raise ConicVarError(
                f"{path}, line {repeated.idxmax()}: the header is repeated among the rows"
            )
        marks = numbers.MISSING if missing is None else ("", *missing)
        return DataFile(
            path, table, True, cells.separator, decimal or numbers.file_decimal(table, marks), marks
        )

    @property
    def columns(self) -> list[str]:
        return list(self.table.columns)

    def frame(self, names: Sequence[str], ids: Collection[str] = ()) -> Any:
        """The named columns. Those in `ids` become numbers only if that merges no two labels."""
        for name in names:
            if (count := self.columns.count(name)) != 1:
                hint = suggest(name, self.columns) if count == 0 else "Rename all but one"
                raise ConicVarError(
                    f"{self.path} has {count or 'no'} columns named {name!r}. {hint}"
                )
        columns = {n: self._typed(n, n in ids) if self.is_text else self.table[n] for n in names}
        return pd.DataFrame(columns, index=self.table.index)

    def _typed(self, name: str, is_id: bool) -> Any:
        column = self.table[name]
        cells, where = column[~column.isin(self.missing)], f"{self.path}, column {name!r}"
        try:
            values = numbers.to_numbers(cells, self.decimal, self.separator, where)
        except ConicVarError:
            if not is_id:
                raise
            values = None
        if values is not None and (is_id or cells.str.fullmatch(r"\d+").all()):
            labels = cells.str.replace(r"[.,]0$", "", regex=True)
            values = values if values.nunique() == labels.nunique() else None
        if values is None:
            if cells.str.upper().isin(["TRUE", "FALSE"]).all():
                return (cells.str.upper() == "TRUE").astype(float).reindex(column.index)
            if len(marks := set(column[column.isin(self.missing)]) - {""}):
                warn(f"{where}: {', '.join(map(repr, sorted(marks)))} was read as a missing value.")
        return (cells.astype(object) if values is None else values).reindex(column.index)


def read_matrix(path: Path, *, decimal: str | None = None) -> Array:
    """A 1-D or 2-D array. A row of names above it, and a column of names beside it, are skipped."""
    if path.suffix.lower() == ".npy":
        return read_npy(path)
    cells = read_cells(path)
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
