"""Rival intervals, each at its own valid critical value, beside the shortest."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from conicvar._algorithms.budget import Budget
from conicvar._claims.intervals.coverage import Coverage, coverage
from conicvar._claims.intervals.factored import Factored
from conicvar._claims.standings import Comparison, Standing
from conicvar._claims.validity import Validity
from conicvar._model.interval import length_ratio, second_moment
from conicvar._operators.base import Operator
from conicvar._solve.solution import COVERAGE_GAP
from conicvar._solve.solve import solve_task
from conicvar._solve.task import Task
from conicvar._support.inputs import precision_of
from conicvar._support.linalg import TOLERANCE
from conicvar._support.reports import Table


@dataclass(frozen=True, repr=False, eq=False)
class IntervalComparison(Comparison):
    """Each standing's value is the level, once the estimator is rescaled to hold the coverage."""

    intervals: Mapping[str, Coverage]
    #: Each one's expected length over the oracle's, at its own critical value.
    lengths: Mapping[str, float | None]

    def to_frame(self) -> Any:
        frame = super().to_frame()
        frame["coverage"] = [found.upper for found in self.intervals.values()]
        frame["critical_value"] = np.array(
            [f.critical_value for f in self.intervals.values()], float
        )
        frame["length"] = np.array(list(self.lengths.values()), float)
        ranked = frame["length"].where(frame["left_out"].isna())
        frame["length_rank"] = ranked.round(6).rank(method="min").astype("Int64")
        return frame

    def _table(self) -> Table:
        best = self.optima["level"]

        def shown(value: float | None) -> str:
            return "none" if value is None else f"{value:.4f}"

        rows = [
            [name, *map(shown, (found.upper, found.critical_value, self.lengths[name]))]
            for name, found in self.intervals.items()
        ]
        rows.sort(key=lambda row: self.lengths[row[0]] or np.inf)
        z = next(iter(self.intervals.values())).used_critical_value
        notes = [
            f"{name} is not ranked: {why}."
            for name in self.intervals
            if (why := self._left_out(name))
        ]
        return Table(
            f"Intervals against the shortest with a coverage of {best.coverage:g}",
            [["optimum", *map(shown, (best.worst_coverage, z, best.length_ratio))], *rows],
            ["estimator", "worst coverage", "valid critical value", "length"],
            notes,
            caption=f"The coverage is at z = {z:.4g}, with normal errors. The length is at the "
            "valid critical value, expected under the prior, and over that with the true variance.",
        )


def compare_intervals(
    task: Task, matrices: Mapping[str, Operator], validity: Mapping[str, Validity], budget: Budget
) -> IntervalComparison:
    assert task.coverage is not None
    best, there = solve_task(task, budget), task.equilibrated
    assert best.lower_bound is not None
    intervals, lengths, standings = {}, dict[str, float | None](), {}
    for name, a in matrices.items():
        found = intervals[name] = coverage(task.design, a, level=task.coverage)
        lengths[name], value, left_out = None, np.inf, None
        if found.critical_value is None:
            left_out = "no critical value is verified to give it that coverage"
        else:
            interval = Factored.of(there.design, there.units.form(a), precision_of(a))
            loadings = interval.loadings * found.critical_value / found.used_critical_value
            lengths[name] = length_ratio(there.components, interval.c, loadings)
            value = float(np.trace(second_moment(there.components, loadings)))
            if (residuals := there.restrictions.residuals) is not None:
                fitted = loadings - residuals.projector @ loadings
                if np.linalg.norm(fitted) > 100 * TOLERANCE * np.linalg.norm(loadings):
                    left_out = "it breaks a side constraint: AX = 0"
        gap = max(1 - best.value / value, 0.0)
        is_beaten = left_out is not None or gap > COVERAGE_GAP
        optimal = not is_beaten and (1 - best.lower_bound / value <= COVERAGE_GAP or None)
        standings[name] = {"level": Standing(value, gap, optimal, best, left_out)}
    return IntervalComparison(validity, standings, {"level": best}, (), intervals, lengths)
