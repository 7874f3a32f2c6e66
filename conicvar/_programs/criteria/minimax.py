"""Minimax: the worst ratio of the MSE to a baseline's, over a family of priors.

For a given A the worst prior is known exactly. Each one that is found joins the scenarios, and any
mixture of the scenarios gives a lower bound.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from conicvar._design.design import Design
from conicvar._design.priors import Component, Family, parts_of
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import TOLERANCE
from conicvar._programs.certificates.bounds import GAP_TOLERANCE, Bound
from conicvar._programs.criteria.mixtures import (
    Master,
    PriorScenario,
    ScenarioObjective,
    WorstCaseCriterion,
)
from conicvar._programs.criteria.mse import MeanSquaredError
from conicvar._programs.reduced.families import Ratios
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array

#: A worst prior is new if it is this much worse than every scenario so far.
NEW = 1e-7


class Minimax(WorstCaseCriterion):
    name = "minimax"
    is_smooth = False
    is_over_a_family = is_unit_free = True

    @classmethod
    def components(cls, prior: Any, design: Design) -> list[Component]:
        if not isinstance(prior, Family):
            raise ConicVarError(
                "this needs a family of priors, such as priors.Family(sigma=[1.0], "
                "mean_cov=[1.0], factor=3)"
            )
        return parts_of(prior, design.means)

    @cached_property
    def ratios(self) -> Ratios:
        return Ratios(self.problem)

    def value(self, a: Blocks) -> float:
        return self.ratios.extremes(a)[1].ratio

    def scale(self) -> float:
        return 1.0

    def floor(self) -> Bound:
        return Bound(0.0)

    def over_scenarios(self) -> ScenarioObjective:
        return _WorstCase(self.ratios)


class _WorstCase(ScenarioObjective):
    def __init__(self, ratios: Ratios) -> None:
        self._ratios, self.scenarios = ratios, []
        self._add(np.ones(len(ratios.problem.prior)))

    def value(self, a: Blocks) -> float:
        worst = self._ratios.extremes(a)[1]
        if np.isinf(worst.ratio):
            raise self._ratios.unbounded(worst.scales)
        if worst.ratio > (1 + NEW) * max(scenario.ratio(a) for scenario in self.scenarios):
            self._add(worst.scales)
        return worst.ratio

    def master(self, ratios: Sequence[Any]) -> Master:
        import cvxpy as cp

        worst = cp.Variable()
        limits = [ratio <= worst for ratio in ratios]
        return Master(worst, limits, lambda: np.array([np.squeeze(c.dual_value) for c in limits]))

    def bound(self, multipliers: Array, least: float) -> float:
        return float(least / multipliers.sum())

    def in_words(self, value: float, bound: float) -> list[str]:
        """Each figure is rounded so that the sentence stays true."""
        baseline = "ET" if self._ratios.problem.baseline is None else "the baseline"
        most = math.ceil(1000 * (value - TOLERANCE)) / 1000
        gain = math.ceil(1000 * (1 - bound)) / 10
        kind = "feasible" if self._ratios.problem.restrictions else "conservative"
        words = [f"its MSE is at most {most:g} of {baseline}'s anywhere in the family."]
        if bound >= 1 + GAP_TOLERANCE:
            words.append(f"no {kind} estimator matches {baseline} throughout it.")
        elif bound > 0.95:
            words.append(
                f"no {kind} estimator is more than {max(gain, 0.1):g}% better than {baseline} "
                "throughout it."
            )
        return words

    def _add(self, scales: Array) -> None:
        """Scaled so that the baseline's MSE is one, which keeps the scenarios alike in size."""
        unit = scales @ self._ratios.of_baseline @ scales
        if not unit > 0:
            raise self._ratios.unbounded(scales)
        problem = replace(self._ratios.problem, prior=[self._ratios.at(scales / np.sqrt(unit))])
        self.scenarios.append(PriorScenario(MeanSquaredError(problem), 1.0))
