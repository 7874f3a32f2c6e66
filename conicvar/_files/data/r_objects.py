"""A data frame from an R file. Each column is converted by itself, and other objects never are."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from conicvar._files.data.sources import Source
from conicvar._files.data.typed_table import SeveralTables, TypedTable, optional
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import suggest

_ATOMIC = ("LGL", "INT", "REAL", "STR")


def read_r(source: Source, name: str | None) -> TypedTable:
    """The frame of that name, or the only one. Failing any frame, a matrix will do."""
    rdata = optional("rdata", source)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It names whatever it has to assume.
        try:
            parsed = rdata.parser.parse_data(source.content)
        except (ValueError, NotImplementedError) as error:
            raise ConicVarError(
                f"cannot read {source.path} ({error}). Some objects, such as a fitted glm, make a "
                "whole workspace unreadable; save the data frame by itself, with saveRDS"
            ) from None
        converter = rdata.conversion.SimpleConverter({}, default_encoding=parsed.extra.encoding)
        top = _Object(parsed.object, converter.convert)
        objects = {"it": top} if top.is_frame or top.is_matrix else dict(top.members())
        tables = {key: x for key, x in objects.items() if x.is_frame or x.is_matrix}
        if name is None or objects == {"it": top}:
            tables = {key: x for key, x in tables.items() if x.is_frame} or tables
            if len(tables) > 1:
                raise SeveralTables(source, tables)
            if not tables:
                raise ConicVarError(f"{source.path} holds no data frame")
            (name,) = tables
        if name not in tables:
            raise ConicVarError(
                f"{source.path} has no data frame {name!r}. {suggest(name, tables)}"
            )
        return _table(tables[name])


class _Object:
    """One of rdata's parsed objects, which is converted no further than it is asked."""

    def __init__(self, parsed: Any, convert: Any) -> None:
        self._parsed, self._convert = parsed, convert
        self.type: str = parsed.info.type.name

    def attribute(self, name: str) -> Any:
        found = (x for key, x in self._pairs(self._parsed.attributes) if key == name)
        return next(found, None)

    def listed(self, name: str) -> list[Any]:
        """An attribute's values; empty if there is no such attribute."""
        found = self.attribute(name)
        return [] if found is None else list(found.values().tolist())

    def values(self) -> Any:
        if self.type not in _ATOMIC:
            return np.array([])
        return self._convert(replace(self._parsed, attributes=None))

    def members(self) -> Iterator[tuple[str, "_Object"]]:
        if self.type != "VEC":
            yield from self._pairs(self._parsed)
            return
        names = self.listed("names")
        for k, item in enumerate(self._parsed.value):
            yield str(names[k] if names else k + 1), _Object(item, self._convert)

    @property
    def is_frame(self) -> bool:
        return self.type == "VEC" and "data.frame" in self.listed("class")

    @property
    def is_matrix(self) -> bool:
        return self.type in _ATOMIC and len(self.listed("dim")) == 2

    def names_along(self, axis: int) -> list[Any]:
        found = self.attribute("dimnames")
        return [] if found is None else list(list(found.members())[axis][1].values())

    def _pairs(self, link: Any) -> Iterator[tuple[str, "_Object"]]:
        while link is not None and link.info.type.name == "LIST":
            yield str(self._convert(link.tag)), _Object(link.value[0], self._convert)
            link = link.value[1]


def _table(table: _Object) -> TypedTable:
    columns, meanings = list(_columns(table, "")), {}
    for name, item in table.members():
        labels = item.attribute("labels")
        if labels is not None and labels.type in ("INT", "REAL"):
            pairs = zip(labels.values().tolist(), labels.listed("names"), strict=False)
            meanings[name] = {code: text for code, text in pairs if not pd.isna(code)}
    parts = [pd.Series(values, name=name) for name, values in columns]
    frame = pd.concat(parts, axis=1)
    rows = table.names_along(0) if table.is_matrix else table.listed("row.names")
    if len(rows) == len(frame) and all(isinstance(label, str) for label in rows):
        frame.index = rows
    return TypedTable(frame, meanings, unusable=frozenset(n for n, v in columns if v is None))


def _columns(item: _Object, name: str) -> Iterator[tuple[str, Any]]:
    """A matrix or a frame within a frame gives several, named as by R's `write.csv`."""
    prefix = f"{name}." if name else ""
    if item.is_frame:
        for key, member in item.members():
            yield from _columns(member, prefix + key)
    elif item.is_matrix and (width := item.listed("dim")[1]) > 1:
        names = item.names_along(1) or [str(k + 1) for k in range(width)]
        for key, column in zip(names, item.values().reshape(width, -1), strict=True):
            yield f"{prefix}{key}", _nullable(column)
    else:
        yield name, _vector(item) if item.type in _ATOMIC and len(item.listed("dim")) < 3 else None


def _vector(item: _Object) -> Any:
    values, classes = item.values(), item.listed("class")
    if "integer64" in classes:  # Its bits are kept in doubles, and the least integer is NA.
        exact = np.ascontiguousarray(values, dtype=float).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(exact, exact == np.iinfo(np.int64).min))
    column = _nullable(values)
    if "factor" in classes:
        levels = item.listed("levels")
        kind = pd.CategoricalDtype(
            [x for x in dict.fromkeys(levels) if x is not None], "ordered" in classes
        )
        return column.map(dict(enumerate(levels, 1))).astype(kind)
    if "Date" in classes:
        return pd.to_datetime(column.astype(float), unit="D")
    if "POSIXct" in classes:  # These are seconds in UTC, and the zone is an attribute.
        zone = next(iter(item.listed("tzone")), "") or "UTC"
        return pd.to_datetime(column.astype(float), unit="s", utc=True).dt.tz_convert(zone)
    declared = column.isin(item.listed("na_values"))
    if span := item.listed("na_range"):
        declared |= column.between(*span)
    return column.mask(declared)


def _nullable(values: Any) -> Any:
    kinds = {"i": "Int64", "b": "boolean", "f": float}
    return pd.Series(values.tolist(), dtype=kinds.get(values.dtype.kind, "string"))
