"""What an algorithm is: it says when it applies and what it costs, and it runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from conicvar._programs.algorithms.state import Progress
from conicvar._programs.algorithms.verification import Submissions
from conicvar._programs.criteria.base import Criterion

Seen = TypeVar("Seen", bound=Progress)
#: A run is given its view of the search, and returns a status as `backend.run` does. One that
#: iterates returns `PAUSED` once its steps would have taken the given seconds, and can be called
#: again to go on.
Run = Callable[[Seen, float], str]


@dataclass(frozen=True)
class Cost:
    """A prediction."""

    seconds: float
    gigabytes: float
    #: Whether it is firm enough for an iteration to make way for this algorithm.
    is_firm: bool = False


class Algorithm(ABC):
    #: What the argument `solver` calls it. Several algorithms may share a solver.
    solver: str

    @abstractmethod
    def applies(self, criterion: Criterion, *, is_requested: bool) -> bool:
        """Whether it should be tried on this problem. The user may have requested its solver."""

    @abstractmethod
    def cost(self, criterion: Criterion) -> Cost: ...

    @abstractmethod
    def run(self, criterion: Criterion, cost: Cost) -> Run[Submissions]:
        """A run, which submits points. No work is done until that is called."""

    def refusal(self, criterion: Criterion) -> str:
        """Why it does not apply, for a user who requested it."""
        return f"{self.solver} does not take the {criterion.name} criterion"
