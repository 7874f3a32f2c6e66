"""`prove`: solve in floats, round the estimator and the dual point, and have both checked."""

from collections.abc import Iterator
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from math import prod
from typing import Any

import numpy as np

from conicvar._claims.proofs import checker, conditions, rationals
from conicvar._claims.proofs.proof import Proof, checked
from conicvar._claims.proofs.rationals import written
from conicvar._claims.proofs.rounding import from_inside, in_small_fractions
from conicvar._claims.proofs.statement import Statement, in_some_layout
from conicvar._claims.proofs.systems import System, Values, linearized
from conicvar._design.design import Design
from conicvar._design.priors import Prior
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.certificates.bounds import GAP_TOLERANCE
from conicvar._programs.solve.solve import constraint_arguments, solve_task
from conicvar._programs.solve.task import Task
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
    coverage: float | None = None,
) -> Proof:
    """Prove in rational arithmetic that `lower` ≤ optimum ≤ `upper`.

    Each float is read as the simplest fraction that rounds to it. The bounds are equal where small
    fractions close the gap, and otherwise within a relative 1e-5. A wider proof still holds, and
    comes with a warning. A design may have 60 rows, or any number of units that it treats alike
    with 60 periods each. If it treats the periods alike too, there is no limit.

    Args:
        design: The mean space, the cone and the weights.
        criterion: "minimal_correction", "level" or "mse".
        prior: The prior that the level or the MSE is averaged over.
        annihilate: An n x k matrix X, to require AX = 0.
        support: A mask, to require that A is zero wherever the mask is.
        spectral: Not covered by proofs. It is taken so that a problem's constraints can be passed.
        min_df: Not covered by proofs, likewise.
        unbiased: Whether to require that the estimator has no bias anywhere in the design.
        coverage: Not covered by proofs, as `spectral` is not.

    Returns:
        The proof, which the independent checker has accepted.

    Raises:
        TooLargeError: The design is past the limits above, or its fractions are too long.
        InfeasibleError: No estimator meets the constraints.
        SolverError: No rounding of the numerical optimum could be proved.
        ConicVarError: Something has no exact statement, such as an irrational kernel.

    Examples:
        >>> design = cv.Design(cv.means.Constant(4), cv.cones.IID(4), np.ones((4, 4)))
        >>> cv.prove(design, "mse", cv.priors.Point(sigma=1.0), unbiased=True).upper
        Fraction(32, 3)
    """
    constraints = constraint_arguments(spectral, annihilate, support, min_df, unbiased, coverage)
    return prove_task(Task.of(design, criterion, prior, constraints))


def prove_task(task: Task) -> Proof:
    design, kind = task.design, task.kind
    if kind.name not in checker.CRITERIA:
        raise kind.lacks("exact proof")
    if task.coverage is not None:
        raise ConicVarError(
            "exact proofs do not cover coverage, which is an integral and has no rational value. "
            "`conicvar.coverage` verifies it numerically"
        )
    for constraint in task.problem.restrictions:
        if not constraint.is_provable:
            raise ConicVarError(
                f"exact proofs do not cover {constraint.title}. Leave it out to prove the problem "
                "without it, or use check(..., exact=True) on the estimator"
            )
    components = task.components if kind.needs_prior else []
    if not components and not design.means.dimension:
        raise ConicVarError("with M = {0} the correction is zero by convention: nothing to prove")
    problem = in_some_layout(
        design,
        [
            *(x for c in components for x in (c.sigma, c.mean_cov, c.mean_square)),
            *(hint for constraint in task.restrictions for hint in constraint.hints()),
            *([] if (residuals := task.restrictions.residuals) is None else [residuals.projector]),
        ],
        lambda layout: Statement.of(design, layout, kind, components, task.restrictions),
    )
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
    floors = _floors(problem)
    if any(floors):  # Then strong convexity bounds the effect of a dual residual.
        dual = replace(dual, equations=conditions.in_cones)
    estimator = next(_rounded(primal, found), None)
    if estimator is not None and (multipliers := next(_rounded(dual, found), None)) is not None:
        yield _proof(problem, estimator, multipliers, floors)


def _numerical_optimum(primal: System, dual: System) -> Values | None:
    problem = primal.statement.in_floats
    unit = float(primal.unknowns["a"].unit)
    scale = unit * float(dual.unknowns["multipliers"].unit) * prod(problem.layout.counts)

    def slope(x: Array) -> Array:
        if problem.is_largest_eigenvalue:
            return primal.packed({"correction": np.array(unit)})
        return primal.slope("a", problem.gradient(primal.values(x)["a"])) / scale

    curvature = linearized(slope, primal.length)[0] if problem.is_quadratic else None
    if (answer := primal.solved(slope(np.zeros(primal.length)), curvature)) is None:
        return None
    found = dual.values(np.zeros(dual.length))
    found |= primal.values(answer[0]) | {f"dual {k}": scale * z for k, z in answer[1].items()}
    # The multipliers of equations are whatever makes the dual point add up.
    names = [name for name, u in dual.unknowns.items() if not u.is_psd and name != "a"]
    places = [p.ravel() for (name, _), p in dual.places.items() if name in names]
    free = np.unique(np.concatenate(places))
    if len(free):
        (matrix, target), x = dual.linear, dual.packed(found)
        x[free] = np.linalg.lstsq(matrix[:, free].toarray(), target - matrix @ x)[0]
        found |= {name: dual.values(x)[name] for name in names}
    return found


def _rounded(system: System, found: Values) -> Iterator[Values]:
    x = system.packed(found)
    if system.equations is conditions.in_cones:
        identities = {name: np.eye(sum(system.unknowns[name].sizes)) for name, _ in system.blocks}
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
    matrix, inner = problem.layout.written, problem.layout.inner
    terms = [dual[f"dual part {k}"] for k in range(len(kinds))]
    evidence = {
        "completions": [
            matrix(primal[f"part {k}"]) if kind == "pattern" else None
            for k, kind in enumerate([] if problem.is_unbiased else kinds)
        ],
        "covariance": [
            matrix(term) if kind == "pattern" else written(term[0, 0])
            for kind, term in zip(kinds, terms, strict=True)
        ],
        "mean_square": matrix(conditions.mean_square(problem, dual)),
        "prices": written(_declared_multipliers(problem, dual["multipliers"])),
    }
    gradient = conditions.gradient(problem, dual)
    lower = inner(problem.weights, conditions.covariance(problem, dual))
    if problem.is_largest_eigenvalue:
        lower = lower - inner(problem.weights, gradient)
        upper = primal["correction"][0, 0]
        evidence |= {"tilt": matrix(gradient), "correction": written(upper)}
    else:
        upper = problem.value(a)
    if problem.is_quadratic:
        b = dual["a"]
        rest = problem.layout.masked(conditions.remainder(problem, dual), problem.support)
        lower += problem.value(b) + inner(rest - gradient, b)
        if any(floors):
            pairs = zip(problem.prior, floors, strict=True)
            lower -= inner(rest, rest) / (8 * sum(c.probability * f**2 for c, f in pairs))
        evidence |= {"tangent": matrix(b), "floors": written(floors)}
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
    declared = rationals.product(columns, rationals.solved(columns.T @ columns, multipliers))
    in_own_sector = (
        problem.layout.sector_of(x)[:, None] == np.arange(problem.n) // problem.layout.size
    )
    return np.asarray(declared * in_own_sector)
