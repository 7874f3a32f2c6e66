"""Formats whose columns have types of their own, each read by a library."""

from collections.abc import Callable

import pandas as pd

from conicvar._files.data.r_objects import read_r
from conicvar._files.data.sources import Source
from conicvar._files.data.typed_table import TypedTable, optional
from conicvar._support.errors import ConicVarError


def read_typed(source: Source, sheet: str | None = None) -> TypedTable:
    try:
        return READERS[source.kind](source, sheet).tidied()
    except (ConicVarError, MemoryError):
        raise
    except Exception as error:
        raise ConicVarError(f"cannot read {source.path}: {error}") from None


def _stata(source: Source, _: str | None) -> TypedTable:
    with pd.read_stata(source.stream(), convert_categoricals=False, iterator=True) as reader:
        frame, codings = reader.read(), reader.value_labels()
        used = zip(frame.columns, reader._lbllist, strict=True)
    meanings = {column: codings[name] for column, name in used if name in codings}
    if not len(frame.select_dtypes("datetime").columns):
        return TypedTable(frame, meanings)
    variables = pd.read_stata(source.stream(), convert_categoricals=False, convert_dates=False)
    return TypedTable(frame, meanings, variables)


def _arrow(source: Source, _: str | None) -> TypedTable:
    import pyarrow as pa
    from pyarrow import feather, parquet

    table = (feather if source.kind in (".feather", ".arrow") else parquet).read_table(
        source.stream(), use_threads=False
    )
    # With a null among them, long integer ids would otherwise become floats, and merge.
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    frame = table.to_pandas(types_mapper=exact.get, date_as_object=False, use_threads=False)
    nested = (field.name for field in table.schema if pa.types.is_nested(field.type))
    return TypedTable(frame, unusable=frozenset(nested))


def _readstat(source: Source, _: str | None) -> TypedTable:
    reader = {".sas7bdat": "read_sas7bdat", ".xpt": "read_xport", ".por": "read_por"}
    read = getattr(optional("pyreadstat", source), reader.get(source.kind, "read_sav"))
    frame, about = read(source.stream())
    numeric = frame.select_dtypes("number")
    meanings = {k: v for k, v in about.variable_value_labels.items() if k in numeric}
    nominal = frozenset(k for k in numeric if about.variable_measure.get(k) == "nominal")
    return TypedTable(frame, meanings, nominal=nominal)


READERS: dict[str, Callable[[Source, str | None], TypedTable]] = {
    ".dta": _stata,
    **dict.fromkeys([".parquet", ".pq", ".feather", ".arrow"], _arrow),
    **dict.fromkeys([".sav", ".zsav", ".por", ".sas7bdat", ".xpt"], _readstat),
    **dict.fromkeys([".rds", ".rda", ".rdata"], read_r),
}
