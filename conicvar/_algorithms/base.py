"""What an algorithm is: it says when it applies and what it costs, and it runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from conicvar._algorithms.state import SearchState
from conicvar._algorithms.verification import Verifier
from conicvar._criteria.base import Criterion

#: A run offers the search what it verifies, and returns a status as `backend.run` does. One that
#: iterates returns `PAUSED` once its steps would have taken the given seconds, and can be called
#: again to go on.
Run = Callable[[SearchState, float], str]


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
    def run(self, verifier: Verifier, cost: Cost) -> Run:
        """Its run on the verifier's problem. No work is done until that is called."""

    def refusal(self, criterion: Criterion) -> str:
        """Why it does not apply, for a user who requested it."""
        return f"{self.solver} does not take the {criterion.name} criterion"
