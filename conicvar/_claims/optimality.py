"""How good are given estimators, against each other and against the certified optimum?"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

from conicvar._claims.validity import Validity, check
from conicvar._errors import ConicVarError
from conicvar._inputs import as_choice
from conicvar._linalg import TOLERANCE
from conicvar._model.design import Design, as_design
from conicvar._model.priors import Prior, components_of
from conicvar._operators.base import Operator, as_operator
from conicvar._programs.solution import GAP_TOLERANCE, Solution, relative_gap
from conicvar._programs.solve import solve
from conicvar._programs.task import Task
from conicvar._reduced import criteria
from conicvar._reduced.reduction import reduce_problem
from conicvar._tables import Report, Table


@dataclass(frozen=True, repr=False)
class Risk(Report):
    """The error Y'AY - tr(WΣ), averaged over a prior: `mse` = `bias`² + `variance`."""

    target: float
    level: float
    bias: float
    variance: float
    mse: float
    degrees_of_freedom: float

    def _table(self) -> Table:
        return Table("Risk", [(name.replace("_", " "), x) for name, x in vars(self).items()])


@dataclass(frozen=True, eq=False)
class Standing:
    """One estimator under one criterion."""

    value: float
    #: How far `value` is above the optimum, relative to the larger of the two.
    gap: float
    #: False if the estimator is inadmissible or beaten; None if the bounds cannot tell.
    optimal: bool | None
    #: The solution of the program. When the gap is positive, its `matrix` beats the estimator.
    optimum: Solution


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Report):
    """The result of `compare`. Each mapping is keyed by the names of the estimators."""

    validity: Mapping[str, Validity]
    #: For each estimator, its standing under each criterion.
    standings: Mapping[str, Mapping[str, Standing]]
    #: The solution under each criterion.
    optima: Mapping[str, Solution]
    #: The pairs (a, b) with a ⪯ b, so that a's estimate is never the larger.
    loewner: tuple[tuple[str, str], ...]

    def _table(self) -> Table:
        words = {True: "yes", False: "no", None: "undecided"}

        def cell(standing: Standing) -> str:
            beaten = f"gap {standing.gap:.1%}" if standing.gap > GAP_TOLERANCE else "inadmissible"
            label = {True: "optimal", False: beaten, None: "undecided"}[standing.optimal]
            return f"{standing.value + 0.0:.6g} ({label})"

        rows = [
            [name, words[validity.conservative], *map(cell, self.standings[name].values())]
            for name, validity in self.validity.items()
        ]
        best = [
            f"{s.value + 0.0:.6g} ({'certified' if s.certified else 'not certified'})"
            for s in self.optima.values()
        ]
        order = "; ".join(f"{low} ⪯ {high}" for low, high in self.loewner)
        headers = ["estimator", "conservative", *(c.replace("_", " ") for c in self.optima)]
        notes = [f"in the Loewner order, {order}."] if order else []
        return Table(
            "Estimators against the optimum", [*rows, ["optimum", "yes", *best]], headers, notes
        )


@dataclass(frozen=True, repr=False, eq=False)
class EnlargementCost(Report):
    """The optimum on a cone and on its minimal aligned enlargement."""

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
        notes = ["a value is not certified optimal, so the cost is approximate."] * loose
        return Table(f"What the enlargement costs by {self.bare.criterion}", rows, notes=notes)


def risk(design: Design, a: Any, prior: Prior) -> Risk:
    """The exact bias, variance and MSE of Y'AY. Use `priors.Point` for a single (μ, Σ).

    The prior need not lie in the design's M × S, so this also measures misspecification.
    """
    a = as_operator(a, "the estimator", as_design(design).size)
    if not (components := components_of(prior, design.means)):
        raise ConicVarError("risk needs a prior, such as priors.Point(mean=..., sigma=...)")
    problem = reduce_problem(design, components, extras=[a])
    (blocks,), weights = problem.extras, problem.weights
    biases = [criteria.bias(blocks, weights, c) for c in problem.prior]
    bias = sum(c.probability * b for c, b in zip(problem.prior, biases, strict=True))
    variance = sum(
        c.probability * (criteria.variance(blocks, c) + (b - bias) ** 2)
        for c, b in zip(problem.prior, biases, strict=True)
    )
    freedom = criteria.degrees_of_freedom(blocks, problem.psi)
    target, level = weights.inner(problem.sigma), blocks.inner(problem.psi)
    return Risk(target, level, bias, variance, bias**2 + variance, freedom)


def compare(
    design: Design,
    estimators: Mapping[str, Any],
    prior: Prior | None = None,
    *,
    criteria: Any = None,
    spectral: bool = False,
    annihilate: Any = None,
    support: Any = None,
    time_limit: float | None = None,
) -> Comparison:
    """Check each named estimator, and set it against the optimum of each criterion.

    `criteria` defaults to all three, or to minimal correction alone when there is no prior. The
    other options are those of `solve`; an estimator that breaks a side constraint is inadmissible.
    """
    n = as_design(design).size
    if not isinstance(estimators, Mapping) or not estimators:
        raise ConicVarError("estimators must map at least one name to a matrix")
    matrices = {name: as_operator(a, f"estimator {name!r}", n) for name, a in estimators.items()}
    validity = {name: check(design, a) for name, a in matrices.items()}
    sides = {"spectral": spectral, "annihilate": annihilate, "support": support}
    optima = {
        name: solve(design, name, prior, **sides, time_limit=time_limit)
        for name in _chosen(criteria, prior)
    }
    standings: dict[str, dict[str, Standing]] = {name: {} for name in matrices}
    for criterion, optimum in optima.items():
        for name, a in matrices.items():
            task = Task.of(design, criterion, prior, **sides, extras=[a])
            standings[name][criterion] = _standing(task, validity[name], optimum)
    return Comparison(validity, standings, optima, _loewner(design, matrices))


def enlargement_cost(
    design: Design, criterion: str, prior: Prior | None = None, *, time_limit: float | None = None
) -> EnlargementCost:
    """Solve on the design's cone and on its minimal aligned enlargement (Proposition 2)."""
    enlarged = replace(design, cone=as_design(design).cone.enlarged(design.weights))
    return EnlargementCost(
        *(solve(d, criterion, prior, time_limit=time_limit) for d in (design, enlarged))
    )


def _chosen(names: Any, prior: Prior | None) -> list[str]:
    if names is None:
        return [
            n for n, kind in criteria.CRITERIA.items() if prior is not None or not kind.needs_prior
        ]
    names = [names] if isinstance(names, str) else names
    return [as_choice(name, "criterion", criteria.CRITERIA) for name in names]


def _standing(task: Task, validity: Validity, optimum: Solution) -> Standing:
    problem, scale = task.problem, task.criterion.scale()
    (blocks,) = problem.extras
    value = task.criterion.value(blocks)
    gap = relative_gap(value, optimum.value, scale)
    optimal: bool | None = None
    if (
        validity.conservative is False
        or not problem.meets_restrictions(blocks)
        or gap > GAP_TOLERANCE
    ):
        optimal = False
    elif validity.conservative and optimum.lower_bound is not None:
        optimal = relative_gap(value, optimum.lower_bound, scale) <= GAP_TOLERANCE or None
    return Standing(value, gap, optimal, optimum)


def _loewner(design: Design, matrices: Mapping[str, Operator]) -> tuple[tuple[str, str], ...]:
    pairs = []
    for first, second in combinations(matrices, 2):
        a, b = reduce_problem(design, extras=[matrices[first], matrices[second]]).extras
        slack = TOLERANCE * max(a.norm(), b.norm())
        pairs += [(first, second)] * (b.plus(a, -1).lowest() >= -slack)
        pairs += [(second, first)] * (a.plus(b, -1).lowest() >= -slack)
    return tuple(pairs)
