"""Puts period labels in time order, and refuses labels whose order is in doubt."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from conicvar._errors import ConicVarError
from conicvar._inputs import Array, as_choice, preview
from conicvar._labels.ids import Ids, factorize

SPACINGS = ("observed", "real")

_PER_YEAR = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 52}
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[-_ :]?(?P<unit>[hsqmw])(?P<part>\d{1,2})", re.I)
_YEAR_LAST = re.compile(r"(?P<unit>[hsqmw])(?P<part>\d{1,2})[-_ /](?P<year>\d{4})", re.I)
_NUMBERED = re.compile(r"(?P<before>\D*)(?P<number>\d+)(?P<after>\D*)")
_REMEDY = "Give numbers, ISO dates (2000-01-31) or an ordered categorical"


@dataclass(frozen=True, eq=False)
class Periods(Ids):
    """Ids in time order. The lag between two periods is the gap between their `positions`."""

    positions: Array

    @property
    def evenly_spaced(self) -> bool:
        gaps = np.diff(self.positions)
        return bool(np.allclose(gaps, gaps[:1], rtol=1e-6, atol=0))

    def counted(self) -> "Periods":
        """The same periods, one step apart."""
        return consecutive(self)


def consecutive(ids: Ids) -> Periods:
    return Periods(ids.codes, np.arange(ids.count, dtype=float))


def as_periods(values: Any, *, ordered: bool = True, spacing: str = "observed") -> Periods:
    """Read period labels. Without lags their order is irrelevant, and `ordered` may be false."""
    as_choice(spacing, "spacing", SPACINGS)
    if isinstance(values, Periods):
        return values
    codes, labels = factorize(values, "time")
    if not ordered or len(labels) == 1:
        return consecutive(Ids(codes))
    positions = _positions(labels)
    order = np.argsort(positions, kind="stable")
    if len(ties := np.flatnonzero(np.diff(positions[order]) == 0)):
        first, second = (labels[k] for k in order[ties[0] : ties[0] + 2])
        raise ConicVarError(f"time labels {first!r} and {second!r} name the same period")
    if np.any(np.diff(order) < 0):
        codes = np.argsort(order)[codes]
    periods = Periods(codes, positions[order])
    return periods if spacing == "real" else periods.counted()


def _positions(labels: Any) -> Array:
    """Place distinct labels on a time axis: numbers as they are, dates in calendar steps."""
    if isinstance(labels, np.ndarray):
        return labels.astype(float)
    import pandas as pd

    if isinstance(labels, pd.CategoricalIndex):
        if labels.ordered and labels.categories.dtype.kind not in "iufM":
            return np.asarray(labels.codes, dtype=float)
        labels = pd.Index(list(labels))
    if isinstance(labels, pd.PeriodIndex):
        return np.asarray(labels.asi8, dtype=float)
    kind = pd.api.types.infer_dtype(labels)
    if kind in ("datetime64", "datetime", "date"):
        return _calendar_steps(pd.to_datetime(labels))
    if kind in ("timedelta64", "timedelta"):
        return _in_smallest_gaps(np.asarray(pd.to_timedelta(labels).total_seconds()))
    if all(isinstance(label, tuple) for label in labels):
        parts = [as_periods(list(part)).codes for part in zip(*labels, strict=True)]
        return np.argsort(np.lexsort(parts[::-1])).astype(float)
    if kind != "string" and not kind.startswith("mixed"):
        return np.asarray(labels, dtype=float)
    return _parse([str(label).strip() for label in labels])


def _parse(texts: list[str]) -> Array:
    try:
        numbers = np.array(texts, dtype=float)
    except ValueError:
        pass
    else:
        if any(re.fullmatch(r"\d{1,2}\.\d{4}|\d{4}\.\d{1,2}", text) for text in texts):
            raise ConicVarError(
                f"time labels such as {texts[0]!r} could be decimals or months. {_REMEDY}"
            )
        return numbers
    for pattern in (_YEAR_FIRST, _YEAR_LAST):
        found = [match for text in texts if (match := pattern.fullmatch(text))]
        if len(found) == len(texts) and len({match["unit"].lower() for match in found}) == 1:
            parts = np.array([int(match["part"]) for match in found])
            per_year = max(_PER_YEAR[found[0]["unit"].lower()], parts.max())
            return np.asarray(per_year * np.array([float(m["year"]) for m in found]) + parts)
    if (dates := _parse_dates(texts)) is not None:
        return _calendar_steps(dates)
    found = [match for text in texts if (match := _NUMBERED.fullmatch(text))]
    if len(found) == len(texts) and len({(m["before"], m["after"]) for m in found}) == 1:
        return np.array([float(match["number"]) for match in found])
    raise ConicVarError(
        f"cannot put the time labels ({preview(texts)}) in time order. {_REMEDY}; "
        "or set lags to 0 if this dimension is not time"
    )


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
    (form, dates), *others = readings.items()
    for _, other in others:
        if len(differ := np.flatnonzero(dates != other)):
            k = differ[0]
            raise ConicVarError(
                f"ambiguous dates: {texts[k]!r} could be {dates[k]:%Y-%m-%d} or "
                f"{other[k]:%Y-%m-%d}. {_REMEDY}"
            )
    if "%y" in form and np.ptp(dates.year) > 60:
        raise ConicVarError(f"ambiguous dates: the century of {texts[0]!r} is unclear. {_REMEDY}")
    return dates


def _calendar_steps(dates: Any) -> Array:
    # Months differ in length, so monthly and slower data are measured in months.
    months = np.asarray(12 * dates.year + dates.month, dtype=float)
    weekly = np.ptp(dates.day_of_week) == 0 and np.ptp(dates.day) > 6
    if len(np.unique(months)) == len(months) and not weekly:
        return _in_smallest_gaps(months)
    if dates.tz is not None and len(set(dates.time)) == 1:
        dates = dates.tz_localize(None)  # A change of clocks does not shorten a daily step.
    return _in_smallest_gaps(np.asarray((dates - dates.min()).total_seconds()))


def _in_smallest_gaps(positions: Array) -> Array:
    gaps = np.diff(np.unique(positions))
    return np.asarray((positions - positions.min()) / (gaps.min() if len(gaps) else 1))
