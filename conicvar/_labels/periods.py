"""Ids that have an order in time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from conicvar._labels.calendar import EQUAL_GAPS, calendar_steps, in_usual_steps
from conicvar._labels.ids import Ids, factorize
from conicvar._labels.spellings import are_years, on_time_axis
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import Array, as_choice

SPACINGS = ("observed", "real")
#: The most periods from the first row of a series to the last.
SPAN_LIMIT = 200_000


@dataclass(frozen=True, eq=False)
class Periods(Ids):
    """Ids in time order. The lag between two periods is the gap between their `positions`."""

    positions: Array

    @property
    def evenly_spaced(self) -> bool:
        gaps = np.diff(self.positions)
        return bool(np.allclose(gaps, gaps[:1], rtol=EQUAL_GAPS, atol=0))

    @property
    def steps(self) -> Array:
        """The positions in periods, so that years five apart are one step apart."""
        return in_usual_steps(self.positions, self.sizes)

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
    if len(labels) == 1:
        return consecutive(Ids(codes))
    try:
        positions = _positions(labels, np.bincount(codes))
    except ConicVarError:
        if ordered:
            raise
        return consecutive(Ids(codes))
    distinct, period = np.unique(positions, return_inverse=True)
    if np.any(np.diff(period) != 1):
        codes = period[codes]
    periods = Periods(codes, distinct)
    return periods if ordered and spacing == "real" else periods.counted()


def _positions(labels: Any, rows: Array) -> Array:
    """Each distinct label on the time axis. Only the dates of one period share a position."""
    if isinstance(labels[0], tuple):  # such as (year, month)
        parts = [_counted_from_zero(part) for part in _year_first(labels)]
        placed: Any = np.ravel_multi_index(parts, [part.max() + 1 for part in parts]).astype(float)
    else:
        placed = on_time_axis(labels)
    order = np.argsort(placed, kind="stable")
    ties = np.flatnonzero(placed[order][1:] == placed[order][:-1])
    if len(ties):
        first, second = (labels[k] for k in order[ties[0] : ties[0] + 2])
        raise ConicVarError(f"time labels {first!r} and {second!r} name the same period")
    return placed if isinstance(placed, np.ndarray) else calendar_steps(placed, rows)


def _counted_from_zero(part: list[Any]) -> Array:
    """Years, and numbers such as months', keep their gaps. Other labels are ranked."""
    values = np.asarray(part)
    if values.dtype.kind in "iu" and (
        are_years(values) or 0 <= values.min() <= values.max() <= 366
    ):
        return np.asarray(values - (values.min() if are_years(values) else min(values.min(), 1)))
    return as_periods(part).codes


def _year_first(labels: Any) -> list[list[Any]]:
    """The parts of labels such as (year, month) or (month, year), the slowest first."""
    parts = [list(part) for part in zip(*labels, strict=True)]
    is_year = [np.asarray(p).dtype.kind in "iuf" and are_years(np.asarray(p)) for p in parts]
    if is_year[0] or not any(is_year):
        return parts
    if len(parts) > 2:
        raise ConicVarError(f"list the parts of a period from the year down, not as {labels[0]}")
    return parts[::-1]


def series_periods(time: Any, n: int) -> Array:
    """For one series, each row's period as a whole number from zero. By default they are in turn.

    Labels that are fractions, such as quarters written as 2000.25, count in their smallest gap.
    """
    if time is None:
        return np.arange(n)
    periods = as_periods(time, spacing="real")
    if len(periods) != n:
        raise ConicVarError(f"time has {len(periods)} labels but n is {n}")
    if periods.count < n:
        raise ConicVarError(
            f"a series has one row in each period, but time has {periods.count} periods for {n} "
            "rows. For a panel, use cones.Panel or cones.Parametric"
        )
    steps = periods.positions - periods.positions[0]
    if np.any(steps % 1):
        steps = steps / np.diff(steps).min()
    if not np.allclose(steps, np.round(steps), rtol=EQUAL_GAPS, atol=0):
        raise ConicVarError(
            "the gaps in time are not whole numbers of periods. For a series in continuous time, "
            "use cones.Spatial(time, 0 * time, max_range=..., distance='planar')"
        )
    if steps[-1] > SPAN_LIMIT:
        raise TooLargeError(
            f"time spans {steps[-1]:,.0f} periods, and the limit is {SPAN_LIMIT:,}. Count it in "
            "longer periods"
        )
    return np.asarray(np.round(steps)[periods.codes], dtype=np.int64)
