"""`prove`: solve in floats, round the estimator and the dual point, and have both checked."""

from collections.abc import Iterator
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from typing import Any

import numpy as np

from conicvar._algorithms.budget import Budget
from conicvar._certificates.bounds import GAP_TOLERANCE
from conicvar._model.design import Design, as_design
from conicvar._model.priors import Prior
from conicvar._proofs import checker, conditions, rationals
from conicvar._proofs.proof import Proof, checked
from conicvar._proofs.rationals import written
from conicvar._proofs.rounding import from_inside, in_small_fractions
from conicvar._proofs.statement import Statement, require_provable
from conicvar._proofs.systems import System, Values, linearized
from conicvar._solve.solve import constraint_arguments, solve_task
from conicvar._solve.task import Task
from conicvar._support import progress
from conicvar._support.errors import ConicVarError, SolverError, warn, within_memory
from conicvar._support.inputs import Array


@within_memory()
def prove(
    design: Design,
    criterion: str,
    prior: Prior | None = None,
    *,
    annihilate: Any = None,
    support: Any = None,
    spectral: bool = False,
    min_df: float | None = None,
    unbiased: bool = False,
) -> Proof:
    """Prove in rational arithmetic that `lower` ≤ optimum ≤ `upper`, for up to 60 rows.

    The arguments are those of `solve`. Each float is read as the simplest fraction that rounds to
    it. The bounds are equal where small fractions close the gap, and otherwise within a relative
    1e-5; a wider proof still holds, and comes with a warning.
    """
    require_provable(as_design(design))
    constraints = constraint_arguments(spectral, annihilate, support, min_df, unbiased)
    return prove_task(Task.of(design, criterion, prior, constraints))


def prove_task(task: Task) -> Proof:
    design, kind = task.design, task.kind
    require_provable(design)
    if kind.name not in checker.CRITERIA:
        raise kind.lacks("exact proof")
    for constraint in task.problem.restrictions:
        if not constraint.is_provable:
            raise ConicVarError(
                f"exact proofs do not cover {constraint.title}. Leave it out to prove the problem "
                "without it, or use check(..., exact=True) on the estimator"
            )
    components = task.components if kind.needs_prior else []
    if not components and not design.means.dimension:
        raise ConicVarError("with M = {0} the correction is zero by convention: nothing to prove")
    problem = Statement.of(design, kind, components, task.restrictions)
    if (proof := next(filter(None, _attempts(problem)), None)) is None:
        solve_task(task, Budget())  # It may know why.
        raise SolverError(
            "undecided: no rounding of the numerical optimum could be proved. That can happen when "
            "the constraints leave no room and the data are not short fractions"
        )
    assert proof.lower is not None
    assert proof.upper is not None
    if proof.upper - proof.lower > GAP_TOLERANCE * max(abs(proof.lower), abs(proof.upper)):
        warn("the proof holds, but its bounds are more than a relative 1e-5 apart.")
    return proof


def _attempts(problem: Statement) -> Iterator[Proof | None]:
    primal = System(problem, conditions.primal_unknowns(problem), conditions.conservative)
    dual = System(problem, conditions.dual_unknowns(problem), conditions.dual_feasible)
    progress.report("solving in floats")
    if (found := _numerical_optimum(primal, dual)) is None:
        return
    progress.report("looking for small fractions")
    both = System(problem, {**primal.unknowns, **dual.unknowns}, conditions.optimal)
    for point in in_small_fractions(both, both.packed(found)):
        proof = _proof(problem, point, point, [Fraction(0)] * len(problem.prior))
        yield proof if proof and proof.lower == proof.upper else None
    progress.report("rounding from inside")
    if any(
        floors := _floors(problem)
    ):  # Then strong convexity bounds the effect of a dual residual.
        dual = replace(dual, equations=conditions.in_cones)
    estimator = next(_rounded(primal, found), None)
    if estimator is not None and (multipliers := next(_rounded(dual, found), None)) is not None:
        yield _proof(problem, estimator, multipliers, floors)


def _numerical_optimum(primal: System, dual: System) -> Values | None:
    problem, unit = primal.statement.in_floats, float(primal.unknowns["a"].unit)
    scale = unit * float(dual.unknowns["multipliers"].unit)

    def slope(x: Array) -> Array:
        if problem.is_largest_eigenvalue:
            return primal.packed({"correction": np.array(unit)})
        gradient = problem.gradient(x[primal.places["a"]] * unit) * unit / scale
        return np.bincount(primal.places["a"].ravel(), gradient.ravel(), primal.length)

    curvature = linearized(slope, primal.length)[0] if problem.is_quadratic else None
    if (answer := primal.solved(slope(np.zeros(primal.length)), curvature)) is None:
        return None
    found = {name: np.zeros(places.shape) for name, places in dual.places.items()}
    found |= primal.values(answer[0]) | {f"dual {k}": scale * z for k, z in answer[1].items()}
    if len(multipliers := dual.places["multipliers"].ravel()):
        (matrix, target), x = dual.linear, dual.packed(found)
        x[multipliers] = np.linalg.lstsq(matrix[:, multipliers].toarray(), target - matrix @ x)[0]
        found["multipliers"] = dual.values(x)["multipliers"]
    return found


def _rounded(system: System, found: Values) -> Iterator[Values]:
    x = system.packed(found)
    if system.equations is conditions.in_cones:
        identities = {name: np.eye(system.unknowns[name].size) for name in system.blocks}
        yield from from_inside(system, x, x + (system.packed(identities) != 0))
    elif (inside := system.solved()) is not None:
        yield from from_inside(system, x, inside[0])


def _floors(problem: Statement) -> list[Fraction]:
    """For the MSE, a number below the least eigenvalue of each component's covariance."""
    spectra = [np.linalg.eigvalsh(c.covariance) for c in problem.in_floats.prior]
    return [
        Fraction(f"{0.9 * v[0]:.2g}")
        if problem.is_quadratic and v[0] > rationals.CLEARLY_DEFINITE * v[-1]
        else Fraction(0)
        for v in spectra
    ]


def _proof(
    problem: Statement, primal: Values, dual: Values, floors: list[Fraction]
) -> Proof | None:
    a, kinds = primal["a"], [kind for kind, _ in problem.parts]
    terms = [dual[f"dual part {k}"] for k in range(len(kinds))]
    evidence = {
        "completions": [
            written(primal[f"part {k}"]) if kind == "pattern" else None
            for k, kind in enumerate(kinds)
        ],
        "covariance": [
            written(term if kind == "pattern" else term[0, 0])
            for kind, term in zip(kinds, terms, strict=True)
        ],
        "mean_square": written(conditions.mean_square(problem, dual)),
        "prices": written(_declared_multipliers(problem, dual["multipliers"])),
    }
    gradient = conditions.gradient(problem, dual)
    lower = np.sum(problem.weights * conditions.covariance(problem, dual))
    if problem.is_largest_eigenvalue:
        lower, upper = lower - np.sum(problem.weights * gradient), primal["correction"][0, 0]
        evidence |= {"tilt": written(gradient), "correction": written(upper)}
    else:
        upper = problem.value(a)
    if problem.is_quadratic:
        b, rest = dual["a"], conditions.remainder(problem, dual) * problem.support
        lower += problem.value(b) + np.sum((rest - gradient) * b)
        if any(floors):
            pairs = zip(problem.prior, floors, strict=True)
            lower -= np.sum(rest * rest) / (8 * sum(c.probability * f**2 for c, f in pairs))
        evidence |= {"tangent": written(b), "floors": written(floors)}
    if lower != upper:
        lower, upper = (
            Fraction(Context(12, direction).divide(bound.numerator, bound.denominator))
            for bound, direction in ((lower, ROUND_FLOOR), (upper, ROUND_CEILING))
        )
    claim = {"kind": "optimum", "lower": written(lower), "upper": written(upper)}
    return checked(problem, a, claim, evidence)


def _declared_multipliers(problem: Statement, multipliers: Array) -> Array:
    """The multipliers of AX = 0 for X as it was given, and not for its better basis."""
    x = problem.declared[2]
    columns = x[:, rationals.echelon(x)[1]]  # X is these columns times the better basis.
    return rationals.product(columns, rationals.solved(columns.T @ columns, multipliers))
