"""Runs the attempts of a route, the quickest first, until the verified gap is small enough.

Every decision rests on predicted times and on counted steps. So the answer does not depend on the
machine's speed or load, unless the user has set a time limit.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from conicvar._numerics.solvers import backend
from conicvar._programs.algorithms.budget import POLISHING_SECONDS, Budget
from conicvar._programs.algorithms.state import PAUSED, Answer, Incumbent, SearchState
from conicvar._programs.certificates.bounds import GAP_TOLERANCE
from conicvar._programs.solve.route import Attempt, Route
from conicvar._support import progress
from conicvar._support.errors import SolverError, TooLargeError

#: Until the answer is certified, a further attempt may take the longer of these seconds and this
#: many times those before it.
PATIENCE_SECONDS, PATIENCE_FACTOR = 60.0, 5
#: An iteration makes way for a direct solver after this many times that solver's predicted time.
PAUSE_FACTOR = 2.0

#: While the gap is wide, a solve within a search need only be this share of it accurate, and never
#: worse than `ROUGHEST`. At the end it must be a share of the tolerance.
SHARE_OF_GAP, ROUGHEST, SHARE_OF_TOLERANCE = 1 / 20, 1e-3, 1 / 4
#: No solve is asked for a smaller gap than this, which is about the best that can be verified.
FINEST = 1e-8

INTERRUPTED = "the search was interrupted, and this is its best answer so far."


def inner_budget(budget: Budget, gap: float, magnification: float = 1.0) -> Budget:
    """For one round of a search that stands at `gap`, and magnifies the round's error."""
    tolerance = max(SHARE_OF_TOLERANCE * budget.enough, min(SHARE_OF_GAP * gap, ROUGHEST))
    return replace(budget, tolerance=max(tolerance / magnification, FINEST))


class Search(SearchState):
    def __init__(self, route: Route, budget: Budget) -> None:
        super().__init__(budget, Incumbent(route.scale, budget.target, route.floor()))
        self.route = route
        self.notes: list[str] = []
        self._routes = [route]
        self._outcomes = list[str]()
        self._out_of_memory = False

    def run(self, backup: Callable[[], Route | None] = lambda: None) -> "Search":
        """If the gap stays open, `backup` may give another route to the same optimum."""
        try:
            self._follow(self.route)
            if self._is_open and (other := backup()) is not None:
                self._routes.append(other)
                self._follow(other)
        except KeyboardInterrupt:
            if not (self.answer is not None and progress.absorb_interrupt()):
                raise
            self.notes.append(INTERRUPTED)
        else:
            self._conclude()
        return self

    @property
    def answer(self) -> Answer | None:
        """The incumbent, unless an estimator that was known beforehand is better."""
        found = [answer for answer in (self.best.answer, *self._known) if answer is not None]
        return min(found, key=lambda answer: answer.value, default=None)

    @cached_property
    def _known(self) -> list[Answer]:
        return [answer for route in self._routes for answer in route.known()]

    @property
    def _is_open(self) -> bool:
        unfinished = not self.done and self.best.gap > self.budget.enough
        return unfinished and self.budget.remaining != 0

    def _follow(self, route: Route) -> None:
        attempts, paused = route.attempts(self.budget), []
        for k, attempt in enumerate(attempts):
            if self.done or (self._outcomes and not self._is_worthwhile(attempt)):
                continue
            rivals = [later.seconds for later in attempts[k + 1 :] if later.is_firm]
            allowance = (
                PAUSE_FACTOR * min(rivals) if rivals and self.budget.solver is None else np.inf
            )
            if self._try(attempt, allowance) == PAUSED:
                paused.append(attempt)
        for attempt in paused:
            if self._is_open:
                self._try(attempt, np.inf)

    def _is_worthwhile(self, attempt: Attempt) -> bool:
        patience = max(PATIENCE_SECONDS, PATIENCE_FACTOR * self.spent)
        patience = POLISHING_SECONDS if self.best.gap <= GAP_TOLERANCE else patience
        worthwhile = self.best.answer is None or attempt.seconds <= patience
        return self.budget.remaining != 0 and worthwhile

    def _try(self, attempt: Attempt, allowance: float) -> str:
        progress.report(f"running {attempt.solver}")
        try:
            status = attempt.run(self, allowance)
        except MemoryError:
            self._out_of_memory, status = True, "out of memory"
        except np.linalg.LinAlgError as error:
            status = f"failed ({error})"
        self._outcomes.append(f"{attempt.solver} {self._in_words(status)}")
        self.done |= self.best.gap <= self.best.target
        return status

    def _in_words(self, status: str) -> str:
        if status.startswith("out of"):
            return f"ran {status}"
        if status not in (*backend.SOLVED, PAUSED):
            return status if status.startswith("failed") else f"reported the program {status}"
        if self.best.answer is None:
            return "gave a matrix that could not be made conservative"
        return f"brought the gap to {self.best.gap:.1e}"

    def _conclude(self) -> None:
        timed_out = self.budget.remaining == 0
        if timed_out and self.best.gap > max(self.best.target, GAP_TOLERANCE):
            self._outcomes.append(f"the time limit of {self.budget.time_limit:g} s was reached")
        story = "; then ".join(self._outcomes)
        empty = self.best.answer is None
        if empty and self._out_of_memory:
            raise TooLargeError(f"{story}. Lower memory_limit, or use a smaller design")
        if empty and self.answer is None:
            doubt = ". It is undecided whether the side constraints are infeasible"
            raise SolverError(
                f"no solver gave an answer that could be verified: {story}"
                + (doubt if self.route.is_constrained and not timed_out else "")
            )
        if len(self._outcomes) > 1 or empty:
            self.notes.append(f"{story}.")
