"""A route is one way to hold a problem: in blocks, by its clusters, or as weights.

It says what is known without solving, offers algorithms to run, and verifies what they find. The
search, the incumbent and the report are the same for every route.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from conicvar._matrices.operators.base import Operator
from conicvar._programs.algorithms.base import Run
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.algorithms.state import Answer, SearchState
from conicvar._programs.certificates.bounds import Bound


@dataclass(frozen=True)
class Description:
    """An answer as a `Solution` shows it."""

    matrix: Operator
    degrees_of_freedom: float
    route: str
    reduction: str | None = None
    formula: str | None = None
    notes: Sequence[str] = ()
    expectation_ratio: float | None = None
    #: The chance of a negative estimate, if Y is normal with the prior's second moment.
    negative_share: float = 0.0


@dataclass(frozen=True)
class Baseline:
    """ET, beside which every answer is shown."""

    value: float
    feasible: bool
    degrees_of_freedom: float


@dataclass(frozen=True)
class Attempt:
    """An algorithm that is ready to run."""

    solver: str
    #: Its predicted time.
    seconds: float
    run: Run[SearchState]
    #: Whether its prediction is firm enough for an iteration to make way for it.
    is_firm: bool = False


class Route(ABC):
    #: Whether there are side constraints, so that finding nothing may mean that nothing exists.
    is_constrained: bool = True

    @property
    @abstractmethod
    def scale(self) -> float:
        """The size of a typical value."""

    @abstractmethod
    def floor(self) -> Bound:
        """A lower bound that needs no solver."""

    @abstractmethod
    def known(self) -> Iterable[Answer]:
        """Feasible estimators that need no solver. No answer is worse than the best of them."""

    @abstractmethod
    def attempts(self, budget: Budget) -> Sequence[Attempt]:
        """In the order in which to try them."""


class Reported(Route):
    """A route whose answer becomes a `Solution`."""

    #: What `Solution.criterion` is, and what a report calls that.
    criterion_name: str
    criterion_title: str
    #: Whether the bounds take every constraint into account, so that the gap should close.
    is_tight: bool = True

    @property
    def may_mislead_an_interval(self) -> bool:
        """Whether it optimises a moment of the estimate, which users may take for a guarantee."""
        return self.criterion_name in ("level", "mse")

    @property
    def rounding_tolerance(self) -> float:
        """The relative overlap of a bound and a value that rounding in the data explains."""
        return 0.0

    @property
    @abstractmethod
    def et(self) -> Baseline: ...

    @abstractmethod
    def describe(self, point: Any) -> Description:
        """The answer, in the user's units."""

    def dual_pair(self, sigma: Operator) -> tuple[Operator, Operator | None]:
        """A dual point's Σ, and for the level its Ω, in the user's units."""
        return sigma, None

    def in_words(self, value: float, bound: float) -> list[str]:
        """What the result means, where a number does not say it."""
        return []
