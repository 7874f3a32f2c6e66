"""The best verified answer and the best verified bound so far, from any route."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from conicvar._certificates.bounds import Bound, relative_gap
from conicvar._solve.route import Answer


@dataclass
class Incumbent:
    scale: float
    target: float
    bound: Bound
    answer: Answer | None = None

    @property
    def value(self) -> float:
        return np.inf if self.answer is None else self.answer.value

    @property
    def gap(self) -> float:
        if self.answer is None:
            return np.inf
        return relative_gap(self.answer.value, self.bound.value, self.scale)

    def offer(self, answer: Answer) -> None:
        if answer.value < self.value:
            self.answer = answer

    def offer_bounds(self, found: Iterable[Bound]) -> None:
        """Later bounds cost more, and are not asked for once the gap is well closed."""
        for bound in found:
            if bound.value > self.bound.value:
                self.bound = bound
            if self.gap <= self.target / 10:
                break
