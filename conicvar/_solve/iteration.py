"""Runs a splitting iteration: when to verify an iterate, when to pause and when to give up.

A verification costs several steps. The gap falls roughly as the iteration's residual does, so the
last pair of the two predicts the residual at which the next verification will be worth its cost.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from conicvar._solve.route import PAUSED
from conicvar._solve.search import Search
from conicvar._solvers.douglas_rachford import Step
from conicvar._support import progress

#: The fewest steps between verifications, for the MSE and for the linear criteria, whose bounds
#: need a search.
SPACING = {False: 10, True: 40}
#: A verification is due when the gap may have shrunk this many times, or reached the target,
PROGRESS = 30.0
#: and in any case when the steps have grown by this factor.
GROWTH = 1.4
#: The iteration has stalled if doubling its steps, from at least this many, did not halve the gap.
STALL_FROM = {False: 500, True: 1500}


class Schedule:
    def __init__(self, target: float, is_linear: bool) -> None:
        self.target, self._spacing = target, SPACING[is_linear]
        self._stall_from = STALL_FROM[is_linear]
        self._history: list[tuple[int, float, float]] = []

    def record(self, number: int, residual: float, gap: float) -> None:
        self._history.append((number, residual, gap))

    def is_due(self, number: int, residual: float) -> bool:
        before, then, gap = self._history[-1] if self._history else (0, np.inf, np.inf)
        if number < before + self._spacing:
            return False
        promising = residual <= then * max(self.target / gap, 1 / PROGRESS)
        return promising or number >= GROWTH * before + self._spacing

    def has_stalled(self) -> bool:
        now, _, gap = self._history[-1]
        earlier = [g for number, _, g in self._history if self._stall_from <= number <= now / 2]
        return bool(earlier) and not gap < earlier[-1] / 2


class Iteration:
    """The `run` of an attempt. It keeps its place, so that it can go on after a pause."""

    def __init__(
        self,
        start: Callable[[], Iterator[Step]],
        verify: Callable[[Search, Step], None],
        schedule: Schedule,
        step_seconds: float,
    ) -> None:
        self._start, self._verify = start, verify
        self._schedule, self._step_seconds = schedule, step_seconds

    @cached_property
    def _steps(self) -> Iterator[tuple[int, Step]]:
        return enumerate(self._start(), 1)

    def __call__(self, search: Search, allowance: float) -> str:
        schedule, until = self._schedule, search.spent + allowance
        for number, step in self._steps:
            search.spent += self._step_seconds
            timed_out, pausing = search.budget.remaining == 0, search.spent > until
            if not (timed_out or pausing or schedule.is_due(number, step.residual)):
                continue
            self._verify(search, step)
            progress.report(f"step {number}, gap {search.best.gap:.1e}")
            schedule.record(number, step.residual, search.best.gap)
            search.done = search.best.gap <= schedule.target
            if search.done or timed_out or schedule.has_stalled():
                break
            if pausing:
                return PAUSED
        return "inaccurate"
