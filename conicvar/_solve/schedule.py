"""When to verify an iterate of the splitting method, and when to give up on it.

A verification costs several steps. The gap falls roughly as the method's residual does, so the
last pair of the two predicts the residual at which the next verification will be worth its cost.
"""

import numpy as np

#: The fewest steps between verifications, for the MSE and for the linear criteria, whose bounds
#: need a search.
SPACING = {False: 10, True: 40}
#: A verification is due when the gap may have shrunk this many times, or reached the target,
PROGRESS = 30.0
#: and in any case when the steps have grown by this factor.
GROWTH = 1.4
#: The method has stalled if doubling its steps, from at least this many, did not halve the gap.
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
