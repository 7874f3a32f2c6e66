"""The gate between whatever searches and the answer that a user gets.

A search hands over raw points, and is not believed. Each way of storing a problem has one
`Verifier`, which repairs a point until it is feasible, values it, and turns a dual point into a
lower bound.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import islice
from typing import Any, Generic, TypeVar

from conicvar._programs.algorithms.state import Answer, SearchState
from conicvar._programs.certificates.bounds import Bound

Primal = TypeVar("Primal")
Dual = TypeVar("Dual")


class Verifier(ABC, Generic[Primal, Dual]):
    #: The route on whose behalf it offers answers.
    route: object

    @abstractmethod
    def repaired(self, raw: Primal) -> Iterable[Any]:
        """Feasible points near a raw one, whatever that is. There may be none."""

    @abstractmethod
    def value(self, point: Any) -> float:
        """The criterion at a feasible point."""

    @abstractmethod
    def bounds(self, raw: Dual) -> Iterable[Bound]:
        """Lower bounds from a raw dual point, whatever that is. Later ones may cost more."""

    def admits(self, point: Any) -> bool:
        """Whether a feasible point meets any constraints that the problem does not state."""
        return True

    def size_of_repair(self, raw: Primal, point: Any) -> float:
        return 0.0

    def known(self, point: Any, name: str) -> Answer:
        """An estimator that a theorem makes feasible, such as ET."""
        return Answer(self.value(point), point, self.route, name=name)

    def submit(
        self, search: SearchState, raw: Primal, solver: str, tries: int | None = None
    ) -> None:
        """Offer each repair of `raw` to the search, or only the first few."""
        for point in islice(self.repaired(raw), tries):
            value = self.value(point)
            if value < search.best.value and self.admits(point):
                repair = self.size_of_repair(raw, point)
                search.best.offer(Answer(value, point, self.route, solver, repair))

    def submit_dual(self, search: SearchState, raw: Dual) -> None:
        search.best.offer_bounds(self.bounds(raw))
