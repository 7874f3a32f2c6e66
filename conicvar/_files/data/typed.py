"""Formats whose columns have types of their own, each read by a library."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from conicvar._files.data.r_objects import read_r
from conicvar._files.data.sources import Source
from conicvar._files.data.typed_table import TypedTable, optional
from conicvar._support.errors import ConicVarError

#: How SPSS and SAS store time: for each family of display formats, the origin of a date, or None
#: for a duration, and the seconds in one unit. pyreadstat's own conversion misses some formats,
#: and wraps durations at 24 hours.
_SPSS_TIMES = [
    (r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR", "1582-10-14", 1),
    (r"[DM]?TIME", None, 1),
]
_SAS_TIMES = [
    (r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|NLDATM[A-Z]*|(E|B|IS)8601D[NTXZ]", "1960-01-01", 1),
    (r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(E|B|IS)8601T[MZ]", None, 1),
    (
        r"DATE|JULIAN|MONYY|YYMON|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|WEEK[UVW]"
        r"|WEEKDAT[EX]|WORDDAT[EX]|NLDATE[A-Z]*|(E|B|IS)8601DA",
        "1960-01-01",
        86_400,
    ),
]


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
        formats = dict(zip(frame.columns, reader._fmtlist, strict=True))
    meanings = {column: codings[name] for column, name in used if name in codings}
    # Weeks, months, quarters and years are counts in a formula, as they are in Stata.
    counts = [name for name, form in formats.items() if re.match(r"%-?t[wmqhy]", form)]
    if not counts:
        return TypedTable(frame, meanings)
    stored = pd.read_stata(source.stream(), convert_categoricals=False, convert_dates=False)
    return TypedTable(frame, meanings, frame.assign(**{name: stored[name] for name in counts}))


def _arrow(source: Source, _: str | None) -> TypedTable:
    import pyarrow as pa
    from pyarrow import feather, parquet

    table = (feather if source.kind in (".feather", ".arrow") else parquet).read_table(
        source.stream(), use_threads=False
    )
    # With a null among them, long integer ids would otherwise become floats, and merge.
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    frame = table.to_pandas(types_mapper=exact.get, date_as_object=False, use_threads=False)
    if table.schema.pandas_metadata is None:  # Other writers list categories as they meet them.
        for name in frame.select_dtypes("category"):
            if not frame[name].cat.ordered:
                frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
    nested = (field.name for field in table.schema if pa.types.is_nested(field.type))
    return TypedTable(frame, unusable=frozenset(nested))


def _readstat(source: Source, _: str | None) -> TypedTable:
    reader = {".sas7bdat": "read_sas7bdat", ".xpt": "read_xport", ".por": "read_por"}
    read = getattr(optional("pyreadstat", source), reader.get(source.kind, "read_sav"))
    frame, about = read(source.stream(), disable_datetime_conversion=True)
    times = _SAS_TIMES if source.kind in (".sas7bdat", ".xpt") else _SPSS_TIMES
    for name in frame.select_dtypes("number"):
        family = re.sub(r"[\d.]*$", "", about.original_variable_types.get(name) or "")
        for pattern, origin, unit in times:
            if re.fullmatch(pattern, family, re.I):
                frame[name] = _as_times(frame[name] * unit, origin)
    numeric = frame.select_dtypes("number")
    meanings = {k: v for k, v in about.variable_value_labels.items() if k in numeric}
    return TypedTable(frame, meanings)


def _as_times(seconds: Any, origin: str | None) -> Any:
    """Milliseconds reach far enough that an absurd date spoils only a column that is used."""
    durations = np.round(seconds.to_numpy(dtype=float) * 1000).astype("timedelta64[ms]")
    return durations if origin is None else np.datetime64(origin) + durations


READERS: dict[str, Callable[[Source, str | None], TypedTable]] = {
    ".dta": _stata,
    **dict.fromkeys([".parquet", ".pq", ".feather", ".arrow"], _arrow),
    **dict.fromkeys([".sav", ".zsav", ".por", ".sas7bdat", ".xpt"], _readstat),
    **dict.fromkeys([".rds", ".rda", ".rdata"], read_r),
}
