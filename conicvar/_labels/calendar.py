"""What one period is: the data's own calendar, which formulas' lags and the errors' lags share.

Dates are placed on each of a few calendars: months, weeks, trading days, and a grid of their usual
gap. The calendar that spaces them most evenly is the data's. So a week that ends on a Thursday is
still one week, and a holiday is no gap between trading days.

A *stray* date is a second one in its period, such as the day on which one stock was delisted. It
joins that period if the rows suggest a panel, and otherwise lies between two periods.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from conicvar._support.inputs import Array

DAY = 86_400.0
#: A calendar may leave this share of the rows off its periods.
STRAY_SHARE = 0.1
#: A date is thin if it has less than this share of the usual rows.
THIN = 0.1
#: Dates of one period do not count as strays within this share of a month, or of a shorter period.
MONTH_SLACK, GRID_SLACK = 0.14, 0.3
#: Dates share a period only if together they have at most this many times the rows of the fullest
#: date. Otherwise the same units were probably seen twice.
CROWDED = 1.5
#: A market closes for at most this many working days, and is open on at least this share of them.
LONGEST_HOLIDAY, OPEN_SHARE = 7, 0.75
#: Gaps between periods are equal if they agree to this share, as dates in years do.
EQUAL_GAPS = 1e-6


def calendar_steps(dates: Any, rows: Array | None = None) -> Array:
    """Each of the distinct dates or durations, in periods. `rows` says how often each occurs."""
    rows = np.ones(len(dates)) if rows is None else rows
    seconds = np.asarray((dates - dates.min()).total_seconds())
    if len(np.unique(seconds)) < 2:
        return seconds
    placed = [steps for steps in _calendars(dates, seconds, rows) if steps is not None]
    return in_usual_steps(max(placed, key=_evenness), rows)


def in_usual_steps(positions: Array, rows: Array) -> Array:
    """Positions counted in the usual gap; or in the smallest, if many rows are off that grid."""
    distinct, place = np.unique(positions, return_inverse=True)
    if len(distinct) < 2:
        return np.zeros(len(positions))
    gaps = np.diff(distinct)
    usual = _commonest(gaps)
    steps = (positions - distinct[np.argmax(gaps == usual)]) / usual
    is_on_grid = np.isclose(steps, np.round(steps), rtol=EQUAL_GAPS, atol=EQUAL_GAPS)
    if rows[~is_on_grid].sum() <= STRAY_SHARE * rows.sum():
        steps = np.where(is_on_grid, np.round(steps), steps)
        return np.asarray(steps - np.floor(steps.min()))
    return np.asarray((distinct - distinct[0])[place] / gaps.min())


@dataclass(frozen=True)
class _Placement:
    """Each date's period on one calendar, and how far into that period it lies."""

    periods: Array
    offsets: Array
    slack: float

    def steps(self, rows: Array) -> Array | None:
        """None if too many rows are strays."""
        found, period = np.unique(self.periods, return_inverse=True)
        # A period's main date is its fullest, and among equals that nearest to the usual place.
        unusual = np.abs(self.offsets - np.median(self.offsets))
        ranked = np.lexsort((unusual, -rows, period))
        main = ranked[np.searchsorted(period[ranked], np.arange(len(found)))]
        beyond = self.offsets - self.offsets[main][period]
        joins = (np.bincount(period, rows) <= CROWDED * rows.max())[period]
        is_stray = (beyond != 0) & ~(joins & (np.abs(beyond) <= self.slack))
        if rows[is_stray].sum() > STRAY_SHARE * rows.sum() or (beyond.any() and len(found) < 3):
            return None
        return np.asarray(self.periods + np.where(joins, 0.0, beyond))


def _calendars(dates: Any, seconds: Array, rows: Array) -> Iterator[Array | None]:
    """In order of preference among those that are equally even."""
    if dates.dtype.kind == "M":
        months = np.asarray(12.0 * dates.year + dates.month)
        within = np.asarray((dates.day - 1 + dates.hour / 24) / dates.days_in_month)
        yield _Placement(months, within, MONTH_SLACK).steps(rows)
        # Dates near the turn of a month may fall on either side of it.
        yield _on_grid(months + within, rows, MONTH_SLACK)
        yield _weeks_from_new_year(dates)
        yield _trading_days(dates, seconds, rows)
    yield seconds
    full = np.unique(seconds[rows >= THIN * np.quantile(rows, 0.9)])
    gaps = np.diff(full)
    if len(gaps):
        for usual in (np.median(gaps), gaps.mean()):
            yield _on_grid(seconds / usual, rows, GRID_SLACK)


def _on_grid(places: Array, rows: Array, slack: float) -> Array | None:
    """The places, rounded to the grid of whole steps that fits them; None if none does."""
    shifted = places - _phase(places, rows)
    periods = np.round(shifted)
    if rows[np.abs(shifted - periods) > slack].sum() > STRAY_SHARE * rows.sum():
        return None
    return _Placement(periods, shifted - periods, slack).steps(rows)


def _phase(places: Array, rows: Array) -> float:
    """The mean of the fractional parts, taken round the circle."""
    return float(np.angle(rows @ np.exp(2j * np.pi * places)) / (2 * np.pi))


def _weeks_from_new_year(dates: Any) -> Array | None:
    """Stata's and SPSS's weeks start afresh on 1 January. Stata's years have 52, and SPSS's 53."""
    weeks, days = np.divmod(np.asarray(dates.day_of_year) - 1, 7)
    if days.any() or not dates.normalize().is_unique:
        return None
    return np.asarray(max(52, weeks.max() + 1) * np.asarray(dates.year, dtype=float) + weeks)


def _trading_days(dates: Any, seconds: Array, rows: Array) -> Array | None:
    """Days on which the market is open, counted in turn. None unless it closes every week."""
    in_days = seconds / DAY
    days = np.round(in_days - _phase(in_days, rows)).astype(np.int64)
    if len(np.unique(days)) < len(days):
        return None
    weekdays = (days - days.min() + dates.min().day_of_week) % 7
    by_weekday = np.bincount(weekdays, rows, 7)
    works = by_weekday >= THIN * by_weekday.max()
    if np.ptp(days) < 14:  # That is too short to show a week of its own.
        works[:5] = True
    if works.all() or works.sum() < 4:
        return None
    order = np.argsort(days)
    beside = np.pad(rows[order], 1, mode="reflect")
    is_full = rows[order] >= THIN * np.minimum(beside[:-2], beside[2:])
    is_open = works[weekdays[order]] & is_full
    monday = np.datetime64("2001-01-01")
    open_days = monday + (days - days.min() + dates.min().day_of_week)[order][is_open]
    gaps = np.busday_count(open_days[:-1], open_days[1:], works.tolist())
    if not len(gaps) or np.mean(gaps == 1) < OPEN_SHARE:
        return None
    counted = np.cumsum([0, *np.where(gaps <= LONGEST_HOLIDAY + 1, 1, gaps)])
    # A date on which the market is shut lies between its neighbours.
    known = days[order][is_open]
    outside = np.minimum(days - known[0], 0) + np.maximum(days - known[-1], 0)
    return np.asarray(np.interp(days, known, counted) + outside)


def _evenness(positions: Array) -> float:
    """The share of the gaps that are the commonest one."""
    gaps = np.diff(np.unique(positions))
    return float(np.mean(np.isclose(gaps, _commonest(gaps), EQUAL_GAPS, 0))) if len(gaps) else 0.0


def _commonest(gaps: Array) -> float:
    """The commonest gap, and the smallest of those that tie."""
    _, first, counts = np.unique(gaps.astype(np.float32), return_index=True, return_counts=True)
    return float(gaps[first[counts.argmax()]])
