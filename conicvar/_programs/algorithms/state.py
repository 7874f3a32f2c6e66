"""Where a search stands: its best verified answer, its best verified bound, and its cost so far."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.certificates.bounds import Bound, relative_gap

#: What an attempt returns when it has made way for another, and can be run again to go on.
PAUSED = "paused"
#: No further lower bound is worked out once the gap is this share of its target.
WELL_CLOSED = 0.1


@dataclass(frozen=True)
class Answer:
    """A conservative estimator that meets the side constraints, with its value, both verified."""

    value: float
    #: The estimator, in the terms of the route that found it.
    point: Any
    route: object
    solver: str | None = None
    repair: float = 0.0
    #: What to call it, if it was known without solving.
    name: str | None = None


@dataclass
class Incumbent:
    """The best answer and the best bound so far, from any algorithm."""

    scale: float
    target: float
    bound: Bound
    answer: Answer | None = None

    @property
    def value(self) -> float:
        return np.inf if self.answer is None else self.answer.value

    @property
    def gap(self) -> float:
        if self.answer is None or self.bound.value == -np.inf:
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
            if self.gap <= WELL_CLOSED * self.target:
                break


@dataclass
class SearchState:
    budget: Budget
    best: Incumbent
    #: An algorithm sets this when it holds that no other need run.
    done: bool = False
    #: The predicted seconds of the work so far.
    spent: float = 0.0

    @property
    def gap(self) -> float:
        return self.best.gap

    def spend(self, seconds: float) -> float:
        """Count some more predicted seconds, and return the total."""
        self.spent += seconds
        return self.spent

    def finish(self) -> None:
        self.done = True


class Progress(Protocol):
    """What an algorithm may know of a search, and may tell it without any verification."""

    @property
    def budget(self) -> Budget: ...

    @property
    def gap(self) -> float: ...

    def spend(self, seconds: float) -> float: ...

    def finish(self) -> None: ...
