"""The conditions on a conservative estimator and on a dual point, as linear equations.

Each PSD unknown of the first, such as "part 0", has a multiplier "dual part 0" in the second.
Under unbiasedness the first is zero, and so its multiplier may have any sign.
"""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from math import prod

import numpy as np

from conicvar._claims.proofs.layout import Layout
from conicvar._claims.proofs.rationals import congruent
from conicvar._claims.proofs.statement import Statement
from conicvar._claims.proofs.systems import Unknown, Values
from conicvar._support.inputs import Array


def unit_of(matrix: Array) -> Fraction:
    """A short fraction near the size of the entries."""
    size = Fraction(np.abs(matrix).max()) or Fraction(1)
    return size if size.denominator < 1000 else Fraction(f"{float(size):.1g}")


def matrix_unknown(layout: Layout, unit: Fraction, is_psd: bool = True) -> Unknown:
    return Unknown(layout.sizes, unit, is_psd, layout.multiplicities)


def _slacks(problem: Statement) -> dict[str, Unknown]:
    """The amounts by which an estimator is conservative: on each part of the cone, and on M."""
    unit, layout = _estimator_unit(problem), problem.layout
    slacks = {
        f"part {k}": matrix_unknown(layout, unit)
        if kind == "pattern"
        else Unknown((1,), unit * unit_of(part))
        for k, (kind, part) in enumerate(problem.parts)
    }
    sizes = layout.sizes_of(problem.tested_means)
    return slacks | {"means": Unknown(sizes, unit, multiplicities=layout.multiplicities)}


def _estimator_unit(problem: Statement) -> Fraction:
    return unit_of(problem.layout.to_blocks(problem.weights))


def primal_unknowns(problem: Statement) -> dict[str, Unknown]:
    unit, layout = _estimator_unit(problem), problem.layout
    unknowns = {"a": matrix_unknown(layout, unit, is_psd=False)}
    if not problem.is_unbiased:
        unknowns |= _slacks(problem)
    if problem.is_largest_eigenvalue:
        sizes = layout.sizes_of(problem.means)
        unknowns["correction"] = Unknown((1,), unit, is_psd=False)
        unknowns["correction slack"] = Unknown(sizes, unit, multiplicities=layout.multiplicities)
    return unknowns


def dual_unknowns(problem: Statement) -> dict[str, Unknown]:
    primal, layout = primal_unknowns(problem), problem.layout
    unit = Fraction(1, prod(layout.counts))
    if problem.prior:
        unit = unit_of(np.array([layout.to_blocks(c.sigma) for c in problem.prior]))
    if problem.is_quadratic:
        unit = unit**2 * primal["a"].unit * layout.rows.size
    slacks = {
        name: replace(u, is_psd=not problem.is_unbiased) for name, u in _slacks(problem).items()
    }
    slacks |= {name: u for name, u in primal.items() if u.is_psd}
    unknowns = {
        f"dual {name}": replace(u, unit=unit * primal["a"].unit / u.unit)
        for name, u in slacks.items()
    }
    unknowns["multipliers"] = Unknown(
        (problem.n,), unit, is_psd=False, rows=len(problem.annihilated)
    )
    return unknowns | ({"a": primal["a"]} if problem.is_quadratic else {})


def conservative(problem: Statement, u: Values) -> Iterator[Array]:
    a = u["a"]
    excess = u["a"] - problem.weights
    layout = problem.layout
    for k, (kind, part) in enumerate(problem.parts):
        slack = u.get(f"part {k}", 0)
        if kind == "pattern":
            yield layout.entries_on(slack - excess, part)
        else:
            yield np.array([slack - layout.inner(excess, part)])
    on_means = u.get("means", 0) - congruent(problem.tested_means, a)
    yield _within_sectors(layout, problem.tested_means, on_means)
    yield problem.annihilated @ a
    yield layout.entries_on(a, ~problem.support)
    if problem.is_largest_eigenvalue:
        slack = np.eye(problem.n, dtype=int) * u["correction"] - excess
        on_means = u["correction slack"] - congruent(problem.means, slack)
        yield _within_sectors(layout, problem.means, on_means)


def in_cones(problem: Statement, u: Values) -> Iterator[Array]:
    for k, (kind, part) in enumerate(problem.parts):
        if kind == "pattern":
            yield problem.layout.entries_on(u[f"dual part {k}"], ~part)


def dual_feasible(problem: Statement, u: Values) -> Iterator[Array]:
    yield from in_cones(problem, u)
    yield problem.layout.entries_on(remainder(problem, u), problem.support)
    if problem.is_largest_eigenvalue:
        yield np.array([np.trace(problem.layout.weighted(gradient(problem, u))) - 1])


def optimal(problem: Statement, u: Values) -> Iterator[Array]:
    yield from conservative(problem, u)
    yield from dual_feasible(problem, u)


def gradient(problem: Statement, u: Values) -> Array:
    if problem.is_largest_eigenvalue:
        return congruent(problem.means.T, u["dual correction slack"])
    return problem.gradient(u.get("a", problem.weights))  # The level's does not depend on A.


def covariance(problem: Statement, u: Values) -> Array:
    terms = (
        u[f"dual part {k}"] * (1 if kind == "pattern" else part)
        for k, (kind, part) in enumerate(problem.parts)
    )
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


def _within_sectors(layout: Layout, vectors: Array, form: Array) -> Array:
    """The lower triangle of a form on these vectors, but for the zeros between sectors."""
    sectors = layout.sector_of(vectors)
    return np.asarray(form[np.tril(sectors[:, None] == sectors)])
