"""Rival intervals, each at its own valid critical value, beside the shortest."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from conicvar._claims.intervals.coverage import Coverage, coverage
from conicvar._claims.standings import Comparison, Standing
from conicvar._claims.validity import Validity
from conicvar._intervals.centre import degrees_of_freedom, length_ratio, second_moment
from conicvar._intervals.factored import Factored
from conicvar._matrices.operators.base import Gram, Operator
from conicvar._numerics.linalg import TOLERANCE
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.solve.solution import COVERAGE_GAP, Solution
from conicvar._programs.solve.solve import solve_task
from conicvar._programs.solve.task import Task
from conicvar._support.inputs import Array, precision_of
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
    best = solve_task(task, budget)
    rivals = {name: _Rival.of(task, a) for name, a in matrices.items()}
    for name, rival in rivals.items():
        if rival.left_out is None and rival.value < best.value:
            best = rival.as_the_optimum(name, best, task)
    standings = {}
    for name, rival in rivals.items():
        gap = max(1 - best.value / rival.value, 0.0)
        is_beaten = rival.left_out is not None or gap > COVERAGE_GAP
        is_proved = 1 - (best.lower_bound or 0.0) / rival.value <= COVERAGE_GAP
        optimal = not is_beaten and (is_proved or None)
        standings[name] = {"level": Standing(rival.value, gap, optimal, best, rival.left_out)}
    intervals = {name: rival.found for name, rival in rivals.items()}
    lengths = {name: rival.length for name, rival in rivals.items()}
    return IntervalComparison(validity, standings, {"level": best}, (), intervals, lengths)


@dataclass(frozen=True)
class _Rival:
    found: Coverage
    left_out: str | None
    #: Its F in the task's equilibrated units, once it is rescaled to hold the coverage.
    loadings: Array | None = None
    value: float = np.inf
    length: float | None = None

    @staticmethod
    def of(task: Task, a: Operator) -> "_Rival":
        assert task.coverage is not None
        found = coverage(task.design, a, level=task.coverage)
        there = task.equilibrated
        if found.critical_value is None:
            return _Rival(found, "no critical value is verified to give it that coverage")
        interval = Factored.of(there.design, there.units.form(a), precision_of(a))
        loadings = interval.loadings * found.critical_value / found.used_critical_value
        left_out = None
        if (residuals := there.restrictions.residuals) is not None:
            fitted = loadings - residuals.projector @ loadings
            if np.linalg.norm(fitted) > 100 * TOLERANCE * np.linalg.norm(loadings):
                left_out = "it breaks a side constraint: AX = 0"
        value = float(np.trace(second_moment(there.components, loadings)))
        length = length_ratio(there.components, interval.c, loadings)
        return _Rival(found, left_out, loadings, value, length)

    def as_the_optimum(self, name: str, best: Solution, task: Task) -> Solution:
        """The search stops at a tolerance, and is not convex in the boost, so a rival can win."""
        assert self.loadings is not None
        assert task.coverage is not None
        there = task.equilibrated
        matrix = Gram(there.units.outcomes(self.loadings))
        found = coverage(task.design, matrix, level=task.coverage)
        moment = second_moment(there.components, self.loadings)
        # A lower bound above the rival was for another boost, and says nothing of this interval.
        bound = best.lower_bound if (best.lower_bound or 0.0) <= self.value else 0.0
        return replace(
            best,
            matrix=matrix,
            value=self.value,
            lower_bound=bound,
            gap=1 - (bound or 0.0) / self.value,
            degrees_of_freedom=degrees_of_freedom(moment),
            expectation_ratio=best.expectation_ratio
            and best.expectation_ratio * self.value / best.value,
            worst_coverage=found.upper,
            worst_case=found.worst_case,
            length_ratio=self.length,
            notes=(
                *best.notes,
                f"this is {name}, rescaled. The search found none that is shorter.",
            ),
        )
