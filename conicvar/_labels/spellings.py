"""Reads period labels as numbers or dates, and refuses labels whose order is in doubt."""

import re
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from conicvar._labels.calendar import EQUAL_GAPS, calendar_steps
from conicvar._numerics.linalg import TOLERANCE
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, preview

_PER_YEAR = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 52}
_YEAR, _JOIN = r"(?:FY|CY)? ?'?(?P<year>\d{4}|\d\d)", "[-_ :/]?"
_PART = r"(?P<unit>[hsqmw])(?P<part>\d{1,2})"
#: As in FY2000 Q3, Q3-2000 and 3Q00.
_PARTS_OF_YEARS = [
    re.compile(pattern, re.I)
    for pattern in (
        _YEAR + _JOIN + _PART,
        _PART + r"(?:[-_ /]|(?=[FC']))" + _YEAR,
        r"(?P<part>\d)(?P<unit>[hq])" + _JOIN + _YEAR,
    )
]
#: As in Q42010, M112010 and Q410. These could also be plain numbers after a letter.
_UNSEPARATED = [
    re.compile(pattern, re.I)
    for pattern in (_PART + r"(?P<year>(19|20)\d\d)", r"(?P<unit>q)(?P<part>[1-4])(?P<year>\d\d)")
]
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
#: A day, a month and a year in any usual order, perhaps with a time after them.
_DAY = re.compile(
    rf"(\d{{1,4}}[-/. ](\d\d?|{_MONTH})[-/. ]|\d\d?{_MONTH}|{_MONTH}\.? \d\d?,? )\d+([T ].*)?", re.I
)
#: A month or a quarter and a year, which a number's decimal point could also separate.
DOTTED = re.compile(r"\d{1,2}\.\d{4}|\d{4}\.\d{1,2}")
#: A year and its part, as in 1990:1.
_WITH_COLON = re.compile(r"(?P<year>\d{4}):(?P<part>\d\d?)")
#: The first and the last of some years, as in 1998-99 and 1820–1824.
_SPAN = re.compile(r"(?:FY|CY)? ?(?P<first>\d{4}) ?[-–/_] ?(?P<last>\d\d|\d{4})")
#: Hours, minutes and perhaps seconds, of which the hours may be over 24.
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
#: The World Bank repeats a period in brackets, as in 1990 [YR1990].
_REPEATED = re.compile(r" ?\[YR\w+\]$")
#: The years that a plain number is taken to hold.
_YEARS = (1700, 2200)
_NUMBERED = re.compile(r"(?P<before>\D*)(?P<number>\d+)(?P<after>\D*)")
_REMEDY = "Give numbers, ISO dates (2000-01-31) or an ordered categorical"


def on_time_axis(labels: Any) -> Any:
    """Distinct labels as an array of numbers, or as an index of dates or durations."""
    if isinstance(labels, np.ndarray):
        return _numbers(labels)
    import pandas as pd

    if isinstance(labels, pd.CategoricalIndex):
        if labels.ordered and labels.categories.dtype.kind not in "iufM":
            return np.asarray(labels.codes, dtype=float)
        labels = pd.Index(list(labels))
    if isinstance(labels, pd.PeriodIndex):
        return np.asarray(labels.asi8, dtype=float)
    kind = pd.api.types.infer_dtype(labels)
    if kind in ("datetime64", "datetime", "date"):
        zones = (
            {str(getattr(label, "tzinfo", None)) for label in labels}
            if kind != "datetime64"
            else ()
        )
        return pd.to_datetime(labels, utc=len(zones) > 1)
    if kind in ("timedelta64", "timedelta"):
        return pd.to_timedelta(labels)
    if kind == "interval" and not (spans := pd.IntervalIndex(labels)).is_overlapping:
        unbounded = spans.left.dtype.kind == "f" and np.isinf(spans.left).any()
        return (
            np.asarray(spans.left.argsort().argsort(), float)
            if unbounded
            else on_time_axis(spans.left)
        )
    if kind == "time":
        return pd.to_timedelta([time.strftime("%H:%M:%S.%f") for time in labels])
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        return _numbers(np.asarray(labels, dtype=np.int64 if kind == "integer" else float))
    if kind == "bytes":
        return _parse([label.decode(errors="replace").strip() for label in labels])
    if kind in ("string", "mixed", "mixed-integer"):
        return _parse([str(label).strip() for label in labels])
    raise _unordered(labels)


def _unordered(labels: Any) -> ConicVarError:
    return ConicVarError(
        f"cannot put the time labels ({preview(labels)}) in time order. {_REMEDY}; "
        "or set lags to 0 if this dimension is not time"
    )


def _numbers(values: Array) -> Any:
    """Numbers are their own positions, unless they spell a calendar, as 200012 and 200101 do."""
    if not np.isfinite(values).all():
        raise _unordered(values[::-1])
    if values.dtype.kind == "f" and np.any(values % 1):
        texts = [f"{value:.10g}" for value in values]
        months = [f"{value:.4f}" for value in values]
        if all(map(DOTTED.fullmatch, months)) and (found := _dotted_months(months)) is not None:
            return (
                found
                if np.allclose(values, np.array(months, dtype=float), 0, TOLERANCE)
                else values
            )
        parts = {text.partition(".")[2] for text in texts}
        if all(map(DOTTED.fullmatch, texts)) and {"9", "11"} <= parts <= set(map(str, range(13))):
            raise ConicVarError(
                f"time labels such as {texts[0]} look like a year and a month, but as numbers "
                f"October has become January. {_REMEDY}"
            )
        padded = [f"{value:.2f}" for value in values]
        exact = np.allclose(values, np.array(padded, dtype=float), 0, TOLERANCE)
        found = _dotted_months(padded) if exact and len(set(values // 1)) > 1 else None
        return values if found is None else found
    whole = values.astype(np.int64) if np.abs(values).max() < 2**62 else values
    for base, parts_per_year in ((100, 12), (10, 4)):
        years, parts_of = np.divmod(whole, base)
        spelled = are_years(years) and np.all((parts_of >= 1) & (parts_of <= parts_per_year))
        if spelled and (base == 100 or len(values) > parts_per_year):
            return np.asarray(parts_per_year * years + parts_of, dtype=float)
    years, weeks = np.divmod(whole, 100)
    if are_years(years) and weeks.min() == 1 and weeks.max() in (52, 53):
        return _counted_through(years, weeks, 52)
    if (found := _digit_dates(whole)) is not None:
        return found
    # Long integers, such as nanoseconds, would round before they were differenced.
    return np.asarray(values - values.min() if np.abs(values).max() >= 2**53 else values, float)


def _counted_through(years: Array, parts: Array, per_year: int) -> Array:
    """Parts of years, counted from one year into the next. Some years have a 53rd week."""
    since = (years - years.min()).astype(np.int64)
    lengths = np.full(since.max() + 1, per_year)
    np.maximum.at(lengths, since, parts)
    return np.asarray((np.cumsum(lengths) - lengths)[since] + parts, dtype=float)


def _digit_dates(whole: Array) -> Any:
    """Dates with no separators, such as 20000901, 09012000, 092000 and 090100."""
    import pandas as pd

    def dates(form: str, width: int) -> Any:
        texts = [f"{number:0{width}}" for number in whole]
        return pd.to_datetime(texts, format=form, errors="coerce")

    if are_years(whole // 10_000) and not (found := dates("%Y%m%d", 8)).hasnans:
        return found
    before, years = np.divmod(whole, 10_000)
    if are_years(years) and np.ptp(before) and before.min() > 0 and before.max() <= 3112:
        if before.max() <= 12:
            return _dotted_months([f"{a}.{b}" for a, b in zip(before, years, strict=True)])
        found = _parse_dates(
            [f"{a // 100:02} {a % 100:02} {b}" for a, b in zip(before, years, strict=True)]
        )
        if found is not None:
            return found
    if not (whole.min() > 100 and 10**5 <= whole.max() < 10**6):
        return None
    # With two digits for the year, only a reading that changes the order is worth a doubt.
    readings = [dates(form, 6) for form in ("%y%m%d", "%m%d%y", "%d%m%y")]
    readings = [found for found in readings if not found.hasnans]
    even = [found for found in readings if len(whole) > 2 and _is_even(calendar_steps(found))]
    readings = even or readings
    orders = {tuple(np.argsort(found)) for found in readings}
    if not readings or tuple(np.argsort(whole)) in orders:
        return None
    if len(orders) > 1:
        raise ConicVarError(
            f"time labels such as {whole[0]:06} look like dates, in an unclear order. {_REMEDY}; "
            "for a file, give the date format"
        )
    return readings[0]


def are_years(values: Array) -> bool:
    return bool(_YEARS[0] <= values.min() and values.max() <= _YEARS[1])


def _dotted_months(texts: list[str]) -> Array | None:
    """Read 09.2000 or 2000.9 as a part of a year, if every label can be."""
    pairs = np.array([sorted(map(int, text.split("."))) for text in texts])
    parts, years = pairs.T
    if not (are_years(years) and parts.min() >= 1 and parts.max() <= 12):
        return None
    return np.asarray(next(k for k in (2, 4, 12) if parts.max() <= k) * years + parts, dtype=float)


def _is_even(positions: Array) -> bool:
    gaps = np.diff(np.sort(positions))
    return bool(gaps.min() > 0 and np.allclose(gaps, gaps[0], rtol=EQUAL_GAPS, atol=0))


def _full_years(texts: list[str]) -> Array:
    """Two-digit years continue across the century, wherever their widest gap is."""
    years = np.array(texts, dtype=float)
    if all(len(text) == 4 for text in texts):
        return years
    seen = np.unique(years % 100)
    first = seen[np.diff(seen, prepend=seen[-1] - 100).argmax()]
    return np.asarray((years - first) % 100)


def _parse(texts: list[str]) -> Any:
    texts = [_REPEATED.sub("", text) for text in texts]
    try:
        numbers = np.array(texts, dtype=float)
    except ValueError:
        pass
    else:
        if not any(map(DOTTED.fullmatch, texts)):
            return _numbers(numbers)
        months = _dotted_months(texts) if all(map(DOTTED.fullmatch, texts)) else None
        if months is None and len(set(numbers)) == len(numbers):
            return numbers
        if months is not None and (_is_even(months) or len(set(numbers)) == len(numbers)):
            same_order = np.array_equal(np.argsort(months), np.argsort(numbers))
            year_last = len(texts[0].partition(".")[2]) == 4
            if len(texts) > 2 and (same_order or year_last or _is_even(months)):
                return numbers if _is_even(numbers) and same_order else months
        raise ConicVarError(
            f"time labels such as {texts[0]!r} could be decimals or months. {_REMEDY}"
        )
    for pattern in (*_PARTS_OF_YEARS, *_UNSEPARATED):
        found = [match for text in texts if (match := pattern.fullmatch(text))]
        if len(found) == len(texts) and len({match["unit"].lower() for match in found}) == 1:
            parts = np.array([int(match["part"]) for match in found])
            usual = _PER_YEAR[found[0]["unit"].lower()]
            if pattern in _UNSEPARATED and not _are_parts(parts, usual):
                continue
            per_year = usual if usual == 52 else max(usual, parts.max())
            return _counted_through(_full_years([m["year"] for m in found]), parts, per_year)
    for read in (_spans_of_years, _parts_after_colons, _clock_times, _parse_dates):
        if (placed := read(texts)) is not None:
            return placed
    found = [match for text in texts if (match := _NUMBERED.fullmatch(text))]
    if len(found) == len(texts) and len({(m["before"], m["after"]) for m in found}) == 1:
        return np.array([float(match["number"]) for match in found])
    raise _unordered(texts)


def _spans_of_years(texts: list[str]) -> Array | None:
    """Each span's first year. A label such as 2000-01 is a span only if all are as long."""
    found = [match for text in texts if (match := _SPAN.fullmatch(text))]
    if len(found) < len(texts):
        return None
    first, last = (np.array([int(match[end]) for match in found]) for end in ("first", "last"))
    is_written_out = all(len(match["last"]) == 4 for match in found)
    is_span = is_written_out or not np.ptp((last - first) % 100)
    return first.astype(float) if is_span else None


def _parts_after_colons(texts: list[str]) -> Array | None:
    if not all(map(_WITH_COLON.fullmatch, texts)):
        return None
    return _dotted_months([text.replace(":", ".") for text in texts])


def _clock_times(texts: list[str]) -> Any:
    import pandas as pd

    found = [match.groups("0") for text in texts if (match := _CLOCK.fullmatch(text))]
    if len(found) < len(texts):
        return None
    return pd.to_timedelta(np.array(found, dtype=float) @ [3600, 60, 1], unit="s")


def _are_parts(parts: Array, per_year: int) -> bool:
    """Counting from 101 to 230, or from 201901 to 202052, shows too few values in those digits."""
    return bool(parts.max() <= per_year + 1 and len(set(parts)) >= min(per_year, 3))


def as_dates(values: Any, name: str) -> Any:
    """A Series of text as dates, or None unless each value names a day."""
    import pandas as pd

    if isinstance(values.dtype, pd.CategoricalDtype) or not looks_like_days(values):
        return None
    codes, texts = values.astype(str).factorize()
    try:
        dates = _parse_dates(list(texts))
    except ConicVarError as error:
        doubt = str(error).partition(f" {_REMEDY}")[0]
        raise ConicVarError(f"{name} has {doubt} Write them as 2000-01-31") from None
    return None if dates is None else pd.Series(dates[codes], values.index, name=values.name)


def looks_like_days(values: Any) -> bool:
    """Whether most of the distinct values do."""
    distinct = values.unique()
    return 2 * sum(bool(_DAY.fullmatch(str(value))) for value in distinct) > len(distinct)


def _date_formats() -> Iterator[str]:
    """Formats for text whose separators have all become single spaces."""
    for year, month in product(["%Y", "%y"], ["%m", "%b", "%B"]):
        dates = [f"%d {month} {year}", f"{month} %d {year}", f"{year} {month} %d"]
        for date, clock in product(dates, ["", " %H:%M", " %H:%M:%S", " %I:%M:%S %p"]):
            yield date + clock
        if (year, month) != ("%y", "%m"):
            yield from (f"{month} {year}", f"{year} {month}")
        if month != "%m":
            yield from (f"%d{month}{year}", f"{month}{year}", f"{year}{month}", month)


def _parse_dates(texts: list[str]) -> Any:
    """The one reading of `texts` as dates, or None if there is none."""
    import pandas as pd

    if all(re.match(r"\d{4}-\d\d-\d\d", text) for text in texts):
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        return None if dates.hasnans else dates
    spaced = [re.sub(r"[-/.,_ ]+", " ", text) for text in texts]
    readings: dict[str, Any] = {}
    for form in _date_formats():
        if pd.isna(pd.to_datetime(spaced[0], format=form, errors="coerce")):
            continue
        dates = pd.to_datetime(spaced, format=form, errors="coerce")
        if not dates.hasnans and dates.year.min() >= 1000:
            readings[form] = dates
    if not readings:
        return None
    # Nobody samples the first twelve days of each January, but many the first of each month.
    even = {form: d for form, d in readings.items() if _is_even(calendar_steps(d))}
    (form, dates), *others = (even if len(texts) > 2 and even else readings).items()
    for _, other in others:
        differ = np.flatnonzero(dates != other)
        if len(differ):
            k = differ[0]
            raise ConicVarError(
                f"ambiguous dates: {texts[k]!r} could be {dates[k]:%Y-%m-%d} or "
                f"{other[k]:%Y-%m-%d}. {_REMEDY}; for a file, give the date format"
            )
    if "%y" in form and np.ptp(dates.year) > 60:
        raise ConicVarError(f"ambiguous dates: the century of {texts[0]!r} is unclear. {_REMEDY}")
    return dates
