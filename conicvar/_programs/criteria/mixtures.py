"""Objectives that are stated through the MSE under several priors, the *scenarios*.

With a multiplier for each scenario, the Lagrangian of such an objective is the MSE under a mixture
of them. So one loop over ordinary solves serves them all; it is in `_programs/solve/mixtures.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._programs.criteria.base import Criterion
from conicvar._programs.criteria.mse import MeanSquaredError
from conicvar._support.inputs import Array


@dataclass(frozen=True)
class PriorScenario:
    """One prior, and the unit in which its MSE is measured."""

    mse: MeanSquaredError
    unit: float

    def ratio(self, a: Blocks) -> float:
        return self.mse.value(a) / self.unit


@dataclass(frozen=True)
class Master:
    """The master problem in cvxpy, and how to read each scenario's multiplier once it is solved."""

    objective: Any
    constraints: list[Any]
    multipliers: Callable[[], Array]


class ScenarioObjective(ABC):
    #: `value` may add to these. The search starts with all the weight on the first.
    scenarios: list[PriorScenario]

    @abstractmethod
    def value(self, a: Blocks) -> float:
        """The exact value of a conservative A; infinite if a constraint rules it out."""

    @abstractmethod
    def master(self, ratios: Sequence[Any]) -> Master:
        """The objective, given a convex expression for each scenario's ratio."""

    @abstractmethod
    def bound(self, multipliers: Array, least: float) -> float:
        """A lower bound, if Σ multipliers · ratios is at least `least` for every estimator."""

    def in_words(self, value: float, bound: float) -> list[str]:
        """What the result means, for a report."""
        return []


class WorstCaseCriterion(Criterion):
    """A criterion that is solved and certified through its scenarios, and needs no `objective`."""

    @abstractmethod
    def over_scenarios(self) -> ScenarioObjective: ...

    @classmethod
    def is_certifiable(cls) -> bool:
        return True
