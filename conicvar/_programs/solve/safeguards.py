"""The least MSE among the estimators that are no worse than ET under each of some other priors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from conicvar._design.means import means_in_units
from conicvar._design.priors import Prior, components_of
from conicvar._design.units import prior_in_units
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import ROUNDING, TOLERANCE
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.criteria.mixtures import Master, PriorScenario, ScenarioObjective
from conicvar._programs.criteria.mse import MeanSquaredError
from conicvar._programs.reduced.admission import admissible
from conicvar._programs.reduced.reduction import reduce_problem
from conicvar._programs.solve.general import GeneralRoute
from conicvar._programs.solve.mixtures import MixtureRoute
from conicvar._programs.solve.reporting import report_closed_form, report_search
from conicvar._programs.solve.search import Search
from conicvar._programs.solve.solution import Solution
from conicvar._programs.solve.task import Task
from conicvar._support.errors import ConicVarError, SolverError
from conicvar._support.inputs import Array

#: The average aims this far inside each safeguard, so that it meets them in spite of rounding.
CLEARANCE = 1e-7
#: The largest multiplier, with each MSE measured relative to ET's.
LARGEST_MULTIPLIER = 1e4


def solve_safeguarded(task: Task, safeguard: Any, budget: Budget) -> Solution:
    guards = [safeguard] if isinstance(safeguard, Prior) else safeguard
    if not isinstance(guards, Sequence) or not all(isinstance(g, Prior) for g in guards):
        raise ConicVarError("safeguard must be a list of priors from conicvar.priors")
    if task.kind is not MeanSquaredError:
        raise ConicVarError("safeguards bound the MSE, so they need the criterion 'mse'")
    objective = _Safeguards(task, guards)
    known = task.criterion.closed_form()
    if not isinstance(known, str) and known.matrix is None and not task.unreduced:
        solution = report_closed_form(GeneralRoute(task.criterion), known)
        return replace(solution, safeguards=(1.0,) * len(guards))
    route = MixtureRoute(objective.scenarios[0].mse, objective)
    try:
        search = Search(route, budget).run()
    except SolverError:
        multipliers = np.append(0.0, route.multipliers[1:])
        if not multipliers.any():
            raise
        least = route.solve_mixture(multipliers, budget)[1]
        if least > multipliers @ objective.limits * (1 + TOLERANCE):
            raise ConicVarError(
                "the safeguards are infeasible: under the side constraints, which ET breaks, no "
                "conservative estimator matches ET under every one of them"
            ) from None
        raise SolverError("it is undecided whether any estimator meets the safeguards") from None
    solution = report_search(search, "the safeguards rule out a closed form")
    assert search.answer is not None
    a = search.answer.point.matrix
    return replace(solution, safeguards=tuple(s.ratio(a) for s in objective.scenarios[1:]))


class _Safeguards(ScenarioObjective):
    """The scenarios are the prior and then each safeguard, in a symmetry that all share."""

    def __init__(self, task: Task, guards: Sequence[Prior]) -> None:
        design = task.design
        means = means_in_units(design.means, task.units.inverse)
        stated = (components_of(guard, means) for guard in guards)
        groups = [task.components, *(prior_in_units(group, task.units) for group in stated)]
        everything = [component for group in groups for component in group]
        whole = reduce_problem(
            design, everything, task.restrictions, unreduced=task.unreduced, units=task.units
        )
        moments, self.scenarios = iter(whole.prior), []
        for k, group in enumerate(groups):
            try:
                problem = admissible(replace(whole, prior=[next(moments) for _ in group]), group)
            except ConicVarError as error:
                raise ConicVarError(f"safeguard[{k - 1}]: {error}") from None
            mse = MeanSquaredError(problem)
            self.scenarios.append(
                PriorScenario(mse, max(mse.value(whole.et), ROUNDING * mse.scale() or 1.0))
            )
        #: ET's ratios, which are one unless its MSE vanishes.
        self.limits = np.array([scenario.ratio(whole.et) for scenario in self.scenarios])

    def value(self, a: Blocks) -> float:
        own, *others = self.scenarios
        guarded = all(s.ratio(a) <= limit for s, limit in zip(others, self.limits[1:], strict=True))
        return own.mse.value(a) if guarded else np.inf

    def master(self, ratios: Sequence[Any]) -> Master:
        """Safeguards may be broken, at `LARGEST_MULTIPLIER`."""
        import cvxpy as cp

        excess = cp.Variable(nonneg=True)
        limits = self.limits[1:] - CLEARANCE
        guards = [ratio <= limit + excess for ratio, limit in zip(ratios[1:], limits, strict=True)]
        return Master(
            ratios[0] + LARGEST_MULTIPLIER * excess,
            guards,
            lambda: np.array([1.0, *(float(np.squeeze(guard.dual_value)) for guard in guards)]),
        )

    def bound(self, multipliers: Array, least: float) -> float:
        return (
            float(least - multipliers[1:] @ self.limits[1 : len(multipliers)])
            * self.scenarios[0].unit
        )
