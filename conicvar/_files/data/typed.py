"""Formats whose columns have types of their own, each read by a library."""

import importlib
import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd

from conicvar._files.data.sources import Source
from conicvar._support.errors import ConicVarError, missing_extra
from conicvar._support.inputs import preview


def optional(module: str, source: Source) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise missing_extra(f"a {source.kind} file", "formats") from None


def read_typed(source: Source) -> tuple[Any, Any]:
    """The table as ids should see it, and as a formula should.

    They differ for Stata, whose dates are numbers in a regression: a yearly 2000 is 2000.
    """
    try:
        table = READERS[source.kind](source)
        if source.kind == ".dta" and len(table.select_dtypes("datetime").columns):
            return table, _stata(source, convert_dates=False)
    except (ConicVarError, MemoryError):
        raise
    except Exception as error:
        raise ConicVarError(f"cannot read {source.path}: {error}") from None
    levels = [name for name in table.index.names if name is not None and name not in table]
    table = (table.reset_index(levels) if levels else table).reset_index(drop=True)
    return (table.rename(columns=str),) * 2


def _stata(source: Source, **options: Any) -> Any:
    return pd.read_stata(source.stream(), convert_categoricals=False, **options)


def _arrow(source: Source) -> Any:
    import pyarrow as pa
    from pyarrow import feather, parquet

    table = (feather if source.kind in (".feather", ".arrow") else parquet).read_table(
        source.stream()
    )
    # With a null among them, long integer ids would otherwise become floats, and merge.
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    return table.to_pandas(types_mapper=exact.get, date_as_object=False)


def _readstat(source: Source) -> Any:
    reader = {".sas7bdat": "read_sas7bdat", ".xpt": "read_xport", ".por": "read_por"}
    read = getattr(optional("pyreadstat", source), reader.get(source.kind, "read_sav"))
    return read(source.stream())[0]


def _r(source: Source) -> Any:
    rdata = optional("rdata", source)

    def dates(values: Any, _: Any) -> Any:
        return pd.to_datetime(values, unit="D")

    def times(values: Any, _: Any) -> Any:
        return pd.to_datetime(values, unit="s")

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dates, "POSIXct": times}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It names each R class that it reads as a plain one.
        found = rdata.conversion.convert(rdata.parser.parse_data(source.content), classes)
    objects = found if isinstance(found, dict) else {"it": found}
    frames = {name: x for name, x in objects.items() if isinstance(x, pd.DataFrame)}
    if len(frames) != 1:
        raise ConicVarError(f"{source.path} must hold one data frame, not [{preview(frames)}]")
    return frames.popitem()[1]


READERS: dict[str, Callable[[Source], Any]] = {
    ".dta": _stata,
    **dict.fromkeys([".parquet", ".pq", ".feather", ".arrow"], _arrow),
    **dict.fromkeys([".sav", ".zsav", ".por", ".sas7bdat", ".xpt"], _readstat),
    **dict.fromkeys([".rds", ".rda", ".rdata"], _r),
}
