"""Runs a splitting iteration: when to verify an iterate, when to pause and when to give up.

A verification costs several steps. The gap falls roughly as the iteration's residual does, so the
last pair of the two predicts the residual at which the next verification will be worth its cost.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Generic

import numpy as np

from conicvar._numerics.solvers.douglas_rachford import Step
from conicvar._programs.algorithms.base import Seen
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.algorithms.state import PAUSED
from conicvar._support import progress

#: The fewest steps between verifications. The bounds of a linear criterion need a search, and so
#: cost more.
SPACING, LINEAR_SPACING = 10, 40
#: The gap does not follow the residual exactly, so the residual must fall this much further. Such a
#: verification is likely to be the last, and may come after half of the spacing.
SAFETY = 0.85
#: A verification is due when the gap may have shrunk this many times, or reached the target,
PROGRESS = 30.0
#: and in any case when the steps have grown by this factor.
GROWTH = 1.4
#: The iteration has stalled if doubling its steps, from at least this many, did not halve the gap.
STALL_FROM, LINEAR_STALL_FROM = 500, 1500


class Schedule:
    """When to verify, from the steps at which that was done: their number, residual and gap."""

    def __init__(self, is_linear: bool) -> None:
        self._spacing = LINEAR_SPACING if is_linear else SPACING
        self._stall_from = LINEAR_STALL_FROM if is_linear else STALL_FROM
        self._history: list[tuple[int, float, float]] = []

    def record(self, number: int, residual: float, gap: float) -> None:
        self._history.append((number, residual, gap))

    def is_due(self, number: int, residual: float, target: float) -> bool:
        before, then, gap = self._history[-1] if self._history else (0, np.inf, np.inf)
        if number < before + self._spacing:
            is_finished = residual <= SAFETY * then * target / gap if self._history else False
            return is_finished and number >= before + self._spacing / 2
        promising = residual <= then * max(SAFETY * target / gap, 1 / PROGRESS)
        return promising or number >= GROWTH * before + self._spacing

    def has_stalled(self) -> bool:
        now, _, gap = self._history[-1]
        earlier = [g for number, _, g in self._history if self._stall_from <= number <= now / 2]
        return bool(earlier) and not gap < earlier[-1] / 2


class Iteration(Generic[Seen]):
    """The `Run` of an algorithm that takes steps. It can go on after a pause."""

    def __init__(
        self,
        start: Callable[[], Iterator[Step]],
        verify: Callable[[Seen, Step], None],
        step_seconds: float,
        *,
        target: Callable[[Budget], float],
        is_linear: bool,
    ) -> None:
        self._start, self._verify, self._target = start, verify, target
        self._schedule = Schedule(is_linear)
        self._step_seconds = step_seconds

    @cached_property
    def _steps(self) -> Iterator[tuple[int, Step]]:
        return enumerate(self._start(), 1)

    def __call__(self, search: Seen, allowance: float) -> str:
        schedule, until = self._schedule, search.spend(0.0) + allowance
        target = self._target(search.budget)
        for number, step in self._steps:
            pausing = search.spend(self._step_seconds) > until
            timed_out = search.budget.remaining == 0
            if not (timed_out or pausing or schedule.is_due(number, step.residual, target)):
                continue
            self._verify(search, step)
            progress.report(f"step {number}, gap {search.gap:.1e}")
            schedule.record(number, step.residual, search.gap)
            if search.gap <= target:
                search.finish()
            if search.gap <= target or timed_out or schedule.has_stalled():
                break
            if pausing:
                return PAUSED
        return "inaccurate"
