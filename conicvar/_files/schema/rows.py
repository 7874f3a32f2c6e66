"""What every table shares: strict keys, values from files, and the rows' ids."""

import re
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from conicvar._labels.ids import as_column, as_ids
from conicvar._labels.periods import series_periods
from conicvar._matrices.operators.base import Operator
from conicvar._regression.coefficient import LinearEstimate
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import ROW_LIMIT, Array, as_array, preview, suggest


class TomlTable(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggest(key, cls.model_fields)}")
        return data


def kinded(data: Any) -> Any:
    """A bare word stands for a table with that kind and nothing else."""
    return {"kind": data.lower()} if isinstance(data, str) else data


def _sourced(data: Any) -> Any:
    if isinstance(data, str):
        return {"file": data}
    return data if isinstance(data, dict) else {"values": data}


def _with_fractions(data: Any) -> Any:
    """Text such as "1/3" becomes that fraction, in lists of any depth."""
    if isinstance(data, list):
        return [_with_fractions(item) for item in data]
    found = isinstance(data, str) and re.fullmatch(r"\s*([-+]?\d{1,99})\s*/\s*(\d{1,99})\s*", data)
    return Fraction(int(found[1]), int(found[2])) if found and int(found[2]) else data


def as_number(data: Any) -> Any:
    read = _with_fractions(data)
    return float(read) if isinstance(read, Fraction) else data


Number = Annotated[float, BeforeValidator(as_number)]


class ColumnSource(TomlTable):
    """Numbers or labels, inline or in a file beside the problem."""

    values: Any = None
    file: str | None = None
    column: str | None = None
    columns: list[str] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    date_format: str | None = None
    missing: list[str] | None = None

    def load(self, folder: Path) -> Any:
        if (self.values is None) == (self.file is None):
            raise ConicVarError("give either values or a file")
        if self.file is None:
            return self.values
        from conicvar._files.data.matrices import read_matrix

        if self.column is None and self.columns is None:
            return read_matrix(folder / self.file, decimal=self.decimal)
        table = self._table(folder / self.file)
        if self.column is None:
            return table.frame(self.columns or [])
        return table.labels(self.column, self.date_format)

    def coded(self, folder: Path) -> Any:
        """Labels that are to be matched with others, with any value labels that the file has."""
        from conicvar._files.data.coded import Coded

        if self.file is None or self.column is None or self.date_format:
            return Coded(as_column(self.load(folder), "ids"))
        return self._table(folder / self.file).coded(self.column)

    def variable(self, folder: Path) -> Any:
        numbers = self.model_copy(update={"column": None, "columns": [self.column]})
        return (self if self.column is None else numbers).numbers(folder)

    def numbers(self, folder: Path) -> Any:
        """Unlike labels, these may be typed as fractions."""
        return _with_fractions(self.load(folder))

    def vector(self, folder: Path, name: str) -> Array:
        return as_array(self.variable(folder), name).squeeze()

    def _table(self, path: Path) -> Any:
        from conicvar._files.data.columns import DataFile

        return DataFile.open(path, decimal=self.decimal, sheet=self.sheet, missing=self.missing)


Values = Annotated[ColumnSource, BeforeValidator(_sourced)]
Count = Annotated[int, Field(ge=1)]


@dataclass(frozen=True)
class Context:
    """What the tables of one file share."""

    folder: Path
    n: int
    ids: dict[str, Any]
    weights: Operator | None = None
    estimate: LinearEstimate | None = None

    def labels(self, name: str) -> Any:
        if self.ids.get(name) is None:
            count = {"unit": "units", "time": "periods"}[name]
            raise ConicVarError(f"this kind needs {name} ids; give [rows] a {name} or {count} key")
        return self.ids[name]

    def series(self, kind: str) -> Any:
        """The time labels, if the rows have them and are one series."""
        time = self.ids.get("time")
        if time is None or as_ids(time, "time").count == self.n:
            return time
        raise ConicVarError(
            f"{kind!r} describes one series, but several rows share a period. For rows that are "
            "linked by their periods use the kind 'panel'; for one series in the order of the "
            "rows, give [rows] no time"
        )

    def periods(self, kind: str) -> Array:
        return series_periods(self.series(kind), self.n)

    def panel(self) -> tuple[Any, Any]:
        return self.labels("unit"), self.labels("time")


class RowsTable(TomlTable):
    """`n` rows; or a balanced panel, unit by unit; or the labels of each row."""

    n: Count | None = None
    units: Count | None = None
    periods: Count | None = None
    unit: Values | None = None
    time: Values | None = None

    def build(self, folder: Path) -> Context:
        ids = {
            name: None if source is None else source.load(folder)
            for name, source in (("unit", self.unit), ("time", self.time))
        }
        if any(np.isscalar(labels) for labels in ids.values()):
            raise ConicVarError(
                "unit and time list a label for each row; for counts use units and periods"
            )
        sizes = {len(labels) for labels in ids.values() if labels is not None} | {self.n}
        if self.units or self.periods:
            if self.unit or self.time:
                raise ConicVarError("give either units and periods, or unit and time labels")
            sizes.add((self.units or 1) * (self.periods or 1))
        known = sorted(size for size in sizes if size is not None)
        if len(known) != 1:
            raise ConicVarError(f"the number of rows must be given once, but is [{preview(known)}]")
        n = known[0]
        if n > ROW_LIMIT:
            raise TooLargeError(f"{n:,} rows are more than the limit of {ROW_LIMIT:,}")
        if self.units or self.periods:
            ids = dict(zip(ids, np.divmod(np.arange(n), self.periods or 1), strict=True))
        return Context(folder, n, ids)
