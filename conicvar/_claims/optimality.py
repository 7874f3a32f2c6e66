"""How good are given estimators, against each other and against the certified optimum?"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from conicvar._claims.intervals.ranking import compare_intervals
from conicvar._claims.standings import Comparison, Standing
from conicvar._claims.validity import Validity, check
from conicvar._design.cones.base import reduce_all
from conicvar._design.design import Design, as_design
from conicvar._design.priors import Prior, components_of
from conicvar._matrices.operators.base import Operator, as_operator
from conicvar._matrices.operators.units import Units, reciprocals, row_sizes
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import TOLERANCE
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.certificates.bounds import GAP_TOLERANCE, relative_gap
from conicvar._programs.criteria.base import Criterion
from conicvar._programs.criteria.mse import MeanSquaredError
from conicvar._programs.criteria.registry import CRITERIA, as_criterion
from conicvar._programs.reduced import moments
from conicvar._programs.reduced.admission import reduced_in_like_units
from conicvar._programs.reduced.reduction import Reduced
from conicvar._programs.solve.solution import Solution
from conicvar._programs.solve.solve import constraint_arguments, solve, solve_task
from conicvar._programs.solve.task import Task
from conicvar._support.errors import ConicVarError, within_memory
from conicvar._support.inputs import parameter_text
from conicvar._support.reports import Report, Table


@dataclass(frozen=True, repr=False)
class Risk(Report):
    """The error Y'AY - tr(WΣ), averaged over a prior: `mse` = `bias`² + `variance`.

    Attributes:
        target: The average of tr(WΣ).
        level: The average of Y'AY.
        bias: The level less the target.
        variance: The variance of the error.
        mse: The mean squared error.
        degrees_of_freedom: tr(AΨ)² / tr((AΨ)²), for the prior's second moment Ψ.
    """

    target: float
    level: float
    bias: float
    variance: float
    mse: float
    degrees_of_freedom: float

    def _table(self) -> Table:
        return Table("Risk", [(name.replace("_", " "), x) for name, x in vars(self).items()])


@dataclass(frozen=True, repr=False, eq=False)
class EnlargementCost(Report):
    """The optimum on a cone and on its minimal aligned enlargement.

    Attributes:
        bare: The solution on the design's own cone.
        enlarged: The solution on the enlarged cone.
    """

    bare: Solution
    enlarged: Solution

    @property
    def cost(self) -> float:
        """How much the optimal value rises."""
        return self.enlarged.value - self.bare.value

    def _table(self) -> Table:
        rows = [("bare cone", self.bare.value), ("enlarged cone", self.enlarged.value)]
        rows += [("ET", self.bare.et_value), ("cost", self.cost)]
        loose = not (self.bare.certified and self.enlarged.certified)
        notes = ["a value is not certified optimal, so the cost is approximate."] if loose else []
        return Table(f"What the enlargement costs by {self.bare.criterion}", rows, notes=notes)


@within_memory()
def risk(design: Design, a: Any, prior: Prior) -> Risk:
    """The exact bias, variance and MSE of Y'AY. Use `priors.Point` for a single (μ, Σ).

    The prior need not lie in the design's M × S, so this also measures misspecification.

    For a fixed μ and Gaussian noise, the bias is tr((A - W)Σ) + μ'Aμ and the variance is 2 tr(AΣAΣ)
    + 4 μ'AΣAμ.

    Args:
        design: The mean space M, the covariance cone S and the weights W.
        a: The estimator's matrix A: an array, a sparse matrix, an operator or a solution.
        prior: Where (μ, Σ) is expected to lie, from `conicvar.priors`.

    Returns:
        The target, and the estimate's level, bias, variance and MSE.

    Raises:
        TooLargeError: If the design is too large, and has too little symmetry to reduce it.
        ConicVarError: If `a` or the prior does not fit the design's size.

    Examples:
        >>> design = cv.Design(cv.means.Constant(5), cv.cones.IID(5), np.eye(5))
        >>> found = cv.risk(design, np.eye(5), cv.priors.Point(mean=1.0, sigma=1.0))
        >>> print(round(found.bias), round(found.variance))
        5 30
    """
    a = as_operator(a, "the estimator", as_design(design).size)
    if not (components := components_of(prior, design.means)):
        raise ConicVarError("risk needs a prior, such as priors.Point(mean=..., sigma=...)")
    problem = reduced_in_like_units(design, components, a)
    return _risk(problem, *problem.extras)


def _risk(problem: Reduced, blocks: Blocks) -> Risk:
    weights = problem.weights
    biases = [moments.bias(blocks, weights, c) for c in problem.prior]
    bias = sum(c.probability * b for c, b in zip(problem.prior, biases, strict=True))
    variance = sum(
        c.probability * (moments.variance(blocks, c) + (b - bias) ** 2)
        for c, b in zip(problem.prior, biases, strict=True)
    )
    freedom = moments.degrees_of_freedom(blocks, problem.psi)
    target, level = weights.inner(problem.sigma), blocks.inner(problem.psi)
    return Risk(target, level, bias, variance, bias**2 + variance, freedom)


@within_memory()
def compare(
    design: Design,
    estimators: Mapping[str, Any],
    prior: Prior | None = None,
    *,
    criteria: Any = None,
    spectral: bool = False,
    annihilate: Any = None,
    support: Any = None,
    min_df: float | None = None,
    unbiased: bool = False,
    coverage: float | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
) -> Comparison:
    """Check each named estimator, and set it against the optimum of each criterion.

    Only those that are conservative and meet the side constraints are ranked.

    Args:
        design: The mean space M, the covariance cone S and the weights W.
        estimators: The matrices, operators or solutions, by name.
        prior: Where (μ, Σ) is expected to lie, from `conicvar.priors`.
        criteria: One criterion or several. By default, all that can use the prior: "minimax" for a
            family, minimal correction alone for no prior, and otherwise the paper's three.
        spectral: Search only among matrices that share W's eigenvectors.
        annihilate: A vector or an n x k matrix X, to require AX = 0.
        support: A symmetric mask, to require that A is zero wherever the mask is.
        min_df: The fewest effective degrees of freedom that A may have.
        unbiased: Require E[Y'AY] = tr(WΣ) throughout the design.
        coverage: Rank intervals with this coverage instead, by their expected length, each at its
            own valid critical value. The frame then also has the columns "coverage" (the worst at
            the normal critical value), "critical_value", "length" and "length_rank".
        tolerance: The verified relative gap at which each solve stops.
        time_limit: Seconds for each solve, after which its best verified answer is used.

    Returns:
        Each estimator's verdict and standing, and each criterion's optimum.

    Raises:
        InfeasibleError: If no conservative estimator meets the side constraints.
        SolverError: If no answer could be verified.
        TooLargeError: If the work would pass a limit on size or memory.

    Examples:
        >>> unit, time = np.divmod(np.arange(12), 4)
        >>> cgm = cv.weights.two_way(unit, time)
        >>> design = cv.Design(cv.means.Unrestricted(12), cv.cones.TwoWay(unit, time), cgm)
        >>> prior = cv.priors.Gaussian(sigma=1.0, mean_cov=1.0)
        >>> table = cv.compare(design, {"cgm": cgm, "et": cv.truncate(cgm)}, prior, criteria="mse")
        >>> table.to_frame()["mse_gap"].round(3).tolist()
        [nan, 0.078]
    """
    n = as_design(design).size
    if not isinstance(estimators, Mapping) or not estimators:
        raise ConicVarError("estimators must map at least one name to a matrix")
    matrices = {name: as_operator(a, f"estimator {name!r}", n) for name, a in estimators.items()}
    validity = {name: check(design, a) for name, a in matrices.items()}
    constraints = constraint_arguments(spectral, annihilate, support, min_df, unbiased, coverage)
    if coverage is not None:
        for kind in _chosen(criteria or "level", prior):
            task = Task.of(design, kind.name, prior, constraints)
            budget = Budget(time_limit=time_limit, tolerance=tolerance)
            found = compare_intervals(task, matrices, validity, budget)
        return found
    reduced = ReducedComparison(design, matrices, prior, constraints)
    return reduced.comparison(validity, criteria, time_limit, tolerance)


class ReducedComparison:
    """A problem and its estimators, reduced once for every question that is asked of them."""

    def __init__(
        self,
        design: Design,
        matrices: Mapping[str, Operator],
        prior: Prior | None,
        constraints: Mapping[str, Any],
    ) -> None:
        self._prior, self._matrices = prior, matrices
        # The MSE sees more of the prior than the others do, so its reduction serves them all.
        kinds: list[type[Criterion]] = [MeanSquaredError, *CRITERIA.values()]
        widest = next(kind for kind in kinds if kind.takes(prior))
        self._task = Task.of(design, widest.name, prior, constraints)
        self._problem, self._blocks = self._with_estimators(self._task.equilibrated)

    def _with_estimators(self, task: Task) -> tuple[Reduced, dict[str, Blocks]]:
        problem = task.problem
        matrices = list(map(task.units.form, self._matrices.values()))
        if (blocks := reduce_all(problem.symmetry, matrices)) is None:
            # An estimator lacks the symmetry, which the optimum may still use.
            problem = replace(task, extras=matrices).problem
            blocks = problem.extras
        return problem, dict(zip(self._matrices, blocks, strict=True))

    def risks(self) -> dict[str, Risk]:
        return {name: _risk(self._problem, a) for name, a in self._blocks.items()}

    def comparison(
        self,
        validity: Mapping[str, Validity],
        names: Any,
        time_limit: float | None,
        tolerance: float | None,
    ) -> Comparison:
        optima = {}
        standings = {name: dict[str, Standing]() for name in self._blocks}
        for kind in _chosen(names, self._prior):
            name = kind.name
            budget = Budget(time_limit=time_limit, tolerance=tolerance)
            task = self._task.under(kind, self._prior)
            optima[name], problem, blocks = solve_task(task, budget), self._problem, self._blocks
            if problem.units and not task.units:
                problem, blocks = self._with_estimators(task)
            criterion = kind(problem)
            scale = criterion.scale()
            for label, a in blocks.items():
                standings[label][name] = _standing(
                    criterion, scale, a, validity[label], optima[name]
                )
        return Comparison(validity, standings, optima, _loewner(self._blocks))


def enlargement_cost(
    design: Design, criterion: str, prior: Prior | None = None, *, time_limit: float | None = None
) -> EnlargementCost:
    """Solve on the design's cone, and on the least larger one in which containment holds.

    Args:
        design: The mean space M, the covariance cone S and the weights W.
        criterion: "minimal_correction", "level" or "mse".
        prior: Where (μ, Σ) is expected to lie, from `conicvar.priors`.
        time_limit: Seconds for each solve, after which its best verified answer is used.

    Returns:
        Both solutions, and the difference of their values.

    Raises:
        SolverError: If no answer could be verified.
        TooLargeError: If the work would pass a limit on size or memory.

    Examples:
        >>> unit, time = np.divmod(np.arange(12), 4)
        >>> cgm = cv.weights.two_way(unit, time)
        >>> design = cv.Design(cv.means.Unrestricted(12), cv.cones.TwoWay(unit, time), cgm)
        >>> prior = cv.priors.Gaussian(sigma=1.0, mean_cov=1.0)
        >>> round(cv.enlargement_cost(design, "mse", prior).cost, 2)
        85.71

    References:
        Luther Yap, *Variance Estimation with Dependence and Heterogeneous Means*, Proposition 2.
    """
    enlarged = replace(design, cone=as_design(design).cone.enlarged(design.weights))
    return EnlargementCost(
        *(solve(d, criterion, prior, time_limit=time_limit) for d in (design, enlarged))
    )


def _chosen(names: Any, prior: Prior | None) -> list[type[Criterion]]:
    if names is None:
        return [kind for kind in CRITERIA.values() if kind.takes(prior) and kind.is_certifiable()]
    return [as_criterion(name) for name in ([names] if isinstance(names, str) else names)]


def _standing(
    criterion: Criterion,
    scale: float,
    blocks: Blocks,
    validity: Validity,
    optimum: Solution,
) -> Standing:
    problem, value = criterion.problem, criterion.value(blocks)
    gap = relative_gap(value, optimum.value, scale)
    optimal: bool | None = None
    broken = [c.title for c in problem.restrictions if not c.holds(problem, blocks)]
    if validity.conservative is False or broken or gap > GAP_TOLERANCE:
        optimal = False
    elif validity.conservative and optimum.lower_bound is not None:
        optimal = relative_gap(value, optimum.lower_bound, scale) <= GAP_TOLERANCE or None
    return Standing(value, gap, optimal, optimum, _why_left_out(validity, broken))


def _why_left_out(validity: Validity, broken: list[str]) -> str | None:
    if (witness := validity.witness) is not None:
        where = "some mean" if witness.mean.any() else "some covariance"
        if witness.parameter is not None:
            where = f"the parameter {parameter_text(witness.parameter, 4)}"
        return f"it is not conservative, since it expects less than the target at {where}"
    if broken:
        return f"it breaks a side constraint: {' and '.join(broken)}"
    return None if validity.conservative else "it is undecided whether it is conservative"


def _loewner(matrices: Mapping[str, Blocks]) -> tuple[tuple[str, str], ...]:
    pairs = []
    for (first, a), (second, b) in combinations(matrices.items(), 2):
        scales = a.symmetry.read(Units.evening_out(reciprocals(row_sizes(a, b))).as_matrix(a.size))
        a, b = a.rescaled(scales), b.rescaled(scales)
        slack = TOLERANCE * max(a.norm(), b.norm())
        values = np.concatenate(b.plus(a, -1).eigenvalues)
        if values.min() >= -slack:
            pairs.append((first, second))
        if values.max() <= slack:
            pairs.append((second, first))
    return tuple(pairs)
