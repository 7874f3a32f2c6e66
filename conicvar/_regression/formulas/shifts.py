"""`lag`, `lead` and `diff`: within units, by period, and missing across a gap."""

import numbers
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from conicvar._labels.ids import as_ids, is_missing
from conicvar._labels.periods import as_periods
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array


class Shifts:
    """The functions for one frame of `count` rows, before any row has been dropped."""

    def __init__(self, count: int, unit: Any, time: Any) -> None:
        self._count, self._unit, self._time = count, unit, time
        self.notes: list[str] = []

    def functions(self) -> dict[str, Callable[..., Any]]:
        return {
            "lag": self._lag,
            "lead": lambda values, k=1: self._lag(values, -k),
            "diff": lambda values, k=1: values - self._lag(values, k),
        }

    def _lag(self, values: Any, k: Any = 1, *, offset: Any = None) -> Any:
        k = k if offset is None else offset  # formulaic's name for it
        if not isinstance(k, numbers.Integral):
            raise ConicVarError(f"a lag must be a whole number of periods, not {k!r}")
        rows, units, steps = self._places
        usual = self._usual_gap
        if usual > 1 and k % usual:
            raise ConicVarError(
                f"a unit's rows are usually {usual:g} periods apart, so few have a lag of "
                f"{abs(k)}. The time ids are finer than the panel's periods: give the years, "
                "quarters or waves themselves, as `time` or in `panel`"
            )
        known = pd.MultiIndex.from_arrays([units, np.round(steps, 6)])
        found = known.get_indexer(pd.MultiIndex.from_arrays([units, np.round(steps - int(k), 6)]))
        source = np.full(self._count, -1)
        source[rows] = np.where(found >= 0, rows[found], -1)
        return pd.Series(values).reset_index(drop=True).reindex(source).reset_index(drop=True)

    @cached_property
    def _usual_gap(self) -> float:
        """The median number of periods from one of a unit's rows to the next."""
        _, units, steps = self._places
        order = np.lexsort((steps, units))
        gaps = np.diff(steps[order])[np.diff(units[order]) == 0]
        return float(np.round(np.quantile(gaps, 0.5, method="lower"), 6)) if len(gaps) else 1.0

    @cached_property
    def _places(self) -> tuple[Array, Array, Array]:
        """The rows that have their ids, with their units, and their periods in steps."""
        rows = np.arange(self._count)
        if self._time is None:
            raise ConicVarError(
                "lag, lead and diff need time ids: give `time`, and in a panel `unit` too; or give "
                "both as `panel`. For one series whose rows are in order, number them as the time"
            )
        given = [ids for ids in (self._unit, self._time) if ids is not None]
        rows = rows[~np.any([is_missing(ids) for ids in given], axis=0)]
        periods = as_periods(self._time[rows], spacing="real")
        cells = periods if self._unit is None else as_ids(self._unit[rows], "unit").cross(periods)
        if cells.count < len(rows):
            twice = rows[cells.codes == cells.sizes.argmax()]
            raise ConicVarError(
                f"lag, lead and diff need one row for each unit and period, but rows {twice[0]} "
                f"and {twice[1]} share theirs. Give the panel's own ids as `panel`"
            )
        if not periods.evenly_spaced:
            self.notes.append("some periods occur in no row; a lag across such a gap is missing.")
        units = 0 * rows if self._unit is None else as_ids(self._unit[rows], "unit").codes
        return rows, units, periods.steps[periods.codes]
