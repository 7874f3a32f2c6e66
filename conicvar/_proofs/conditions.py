"""The conditions on a conservative estimator and on a dual point, as linear equations.

Each PSD unknown of the first, such as "part 0", has a multiplier "dual part 0" in the second.
"""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from conicvar._proofs.rationals import congruent
from conicvar._proofs.statement import Statement
from conicvar._proofs.systems import Unknown, Values
from conicvar._support.inputs import Array


def unit_of(matrix: Array) -> Fraction:
    """A short fraction near the size of the entries."""
    size = Fraction(np.abs(matrix).max()) or Fraction(1)
    return size if size.denominator < 1000 else Fraction(f"{float(size):.1g}")


def primal_unknowns(problem: Statement) -> dict[str, Unknown]:
    unit = unit_of(problem.weights)
    unknowns = {"a": Unknown(problem.n, unit, is_psd=False)}
    for k, (kind, matrix) in enumerate(problem.parts):
        size, scale = (problem.n, 1) if kind == "pattern" else (1, unit_of(matrix))
        unknowns[f"part {k}"] = Unknown(size, unit * scale)
    unknowns["means"] = Unknown(len(problem.tested_means), unit)
    if problem.is_largest_eigenvalue:
        unknowns["correction"] = Unknown(1, unit, is_psd=False)
        unknowns["correction slack"] = Unknown(len(problem.means), unit)
    return unknowns


def dual_unknowns(problem: Statement) -> dict[str, Unknown]:
    primal, unit = primal_unknowns(problem), Fraction(1)
    if problem.prior:
        unit = unit_of(np.array([c.sigma for c in problem.prior]))
    if problem.is_quadratic:
        unit = unit**2 * primal["a"].unit * problem.n
    unknowns = {
        f"dual {name}": Unknown(u.size, unit * primal["a"].unit / u.unit)
        for name, u in primal.items()
        if u.is_psd
    }
    unknowns["multipliers"] = Unknown(problem.n, unit, is_psd=False, rows=len(problem.annihilated))
    return unknowns | ({"a": primal["a"]} if problem.is_quadratic else {})


def conservative(problem: Statement, u: Values) -> Iterator[Array]:
    a, excess = u["a"], u["a"] - problem.weights
    for k, (kind, matrix) in enumerate(problem.parts):
        if kind == "pattern":
            yield lower(u[f"part {k}"] - excess, matrix != 0)
        else:
            yield u[f"part {k}"] - np.sum(excess * matrix)
    yield lower(u["means"] - congruent(problem.tested_means, a))
    yield problem.annihilated @ a
    yield lower(a, problem.support == 0)
    if problem.is_largest_eigenvalue:
        slack = np.eye(problem.n, dtype=int) * u["correction"] - excess
        yield lower(u["correction slack"] - congruent(problem.means, slack))


def in_cones(problem: Statement, u: Values) -> Iterator[Array]:
    for k, (kind, matrix) in enumerate(problem.parts):
        if kind == "pattern":
            yield lower(u[f"dual part {k}"], matrix == 0)


def dual_feasible(problem: Statement, u: Values) -> Iterator[Array]:
    yield from in_cones(problem, u)
    yield lower(remainder(problem, u), problem.support != 0)
    if problem.is_largest_eigenvalue:
        yield np.array([np.trace(gradient(problem, u)) - 1])


def optimal(problem: Statement, u: Values) -> Iterator[Array]:
    yield from conservative(problem, u)
    yield from dual_feasible(problem, u)


def gradient(problem: Statement, u: Values) -> Array:
    if problem.is_largest_eigenvalue:
        return congruent(problem.means.T, u["dual correction slack"])
    return problem.gradient(u.get("a", problem.weights))  # The level's does not depend on A.


def covariance(problem: Statement, u: Values) -> Array:
    terms = (u[f"dual part {k}"] * matrix for k, (_, matrix) in enumerate(problem.parts))
    return np.asarray(sum(terms))


def mean_square(problem: Statement, u: Values) -> Array:
    return congruent(problem.tested_means.T, u["dual means"])


def remainder(problem: Statement, u: Values) -> Array:
    """What the dual point leaves of the criterion's gradient."""
    from_annihilation = problem.annihilated.T @ u["multipliers"]
    explained = (
        covariance(problem, u) + mean_square(problem, u) + from_annihilation + from_annihilation.T
    )
    return np.asarray(gradient(problem, u) - explained)


def lower(matrix: Array, where: Array | bool = True) -> Array:
    return np.asarray(matrix[np.tri(len(matrix), dtype=bool) & where])
