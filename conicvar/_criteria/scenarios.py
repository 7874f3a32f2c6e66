"""Aims that are stated through the MSE under several priors at once.

With prices λ, the Lagrangian of such an aim is the MSE under a mixture of those priors. So one loop
over ordinary solves serves them all; it is in `_solve/mixtures.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from conicvar._criteria.mse import MeanSquaredError
from conicvar._support.inputs import Array
from conicvar._symmetry.symmetry import Blocks


@dataclass(frozen=True)
class Scenario:
    """One prior, and the unit in which its MSE is measured."""

    mse: MeanSquaredError
    unit: float

    def ratio(self, a: Blocks) -> float:
        return self.mse.value(a) / self.unit


@dataclass(frozen=True)
class Master:
    """An aim in cvxpy, and how to read each scenario's price once it is solved."""

    objective: Any
    constraints: list[Any]
    prices: Callable[[], Array]


class Aim(ABC):
    #: `judge` may add to these. The search starts with all the weight on the first.
    scenarios: list[Scenario]

    @abstractmethod
    def judge(self, a: Blocks) -> float:
        """The exact value of a conservative A; infinite if the aim rules it out."""

    @abstractmethod
    def master(self, ratios: Sequence[Any]) -> Master:
        """The aim, given a convex expression for each scenario's ratio."""

    @abstractmethod
    def bound(self, prices: Array, least: float) -> float:
        """A lower bound, if Σ prices · ratios is at least `least` for every estimator."""

    def in_words(self, value: float, bound: float) -> list[str]:
        """What the result means, for a report."""
        return []
