"""Proves that a given estimator is conservative, or finds a counterexample in small integers."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations, islice
from math import prod
from typing import Any

import numpy as np

from conicvar._claims.proofs import rationals, reading
from conicvar._claims.proofs.conditions import matrix_unknown, unit_of
from conicvar._claims.proofs.layout import Layout
from conicvar._claims.proofs.proof import Proof, ProvedMatrix, checked
from conicvar._claims.proofs.rationals import (
    congruent,
    exact,
    negative_direction,
    primitive,
    written,
)
from conicvar._claims.proofs.rounding import from_inside, in_small_fractions
from conicvar._claims.proofs.statement import Statement, in_some_layout
from conicvar._claims.proofs.systems import System
from conicvar._design.design import Design
from conicvar._matrices.operators.base import Operator
from conicvar._numerics.linalg import ROUNDING, TOLERANCE, symmetrize
from conicvar._support.exact import simplest
from conicvar._support.inputs import Array

#: The multiples of a numerical witness that are rounded to whole numbers.
MULTIPLES = np.concatenate([np.arange(1, 20, 0.25), np.geomspace(20, 1e12, 120)])
CLIQUE_LIMIT = 500
#: A counterexample is put in small whole numbers, as far as that keeps this share of its bias.
KEPT_BIAS = 0.5


def prove_validity(design: Design, given: Any, operator: Operator) -> Proof | None:
    """None means undecided. A counterexample is the worst that was found."""

    def read(layout: Layout) -> tuple[Statement, Array]:
        return Statement.of(design, layout), reading.entries(operator, layout, "the estimator")

    problem, a = in_some_layout(design, [operator], read)
    n = problem.n
    layout = problem.layout
    excess = a - problem.weights
    nothing = [exact(np.zeros((n, n) if kind == "pattern" else ())) for kind, _ in problem.parts]

    sizes = np.abs(a) + np.abs(problem.weights)
    found: list[_Counterexample] = []
    for sector in range(len(layout.sizes)):
        basis = problem.means[layout.sector_of(problem.means) == sector]
        if (mean := _small_direction(a, basis)) is not None:
            parts = mean @ a @ mean, mean @ mean, np.abs(mean) @ sizes @ np.abs(mean)
            found.append(
                _Counterexample(mean, nothing, *(layout.copies(sector) * x for x in parts))
            )
    hints = [
        exact(symmetrize(layout.from_blocks(reading.sampled(proof.psd, layout))))
        for proof in getattr(operator, "completions", ())
    ]
    if isinstance(given, ProvedMatrix):
        hints += [completion for completion in given.completions if len(completion) == n]
    completions, decided = [], True
    for k, (kind, part) in enumerate(problem.parts):
        if kind == "pattern":
            completion, term = _settle_pattern(problem, excess, part, hints)
            decided &= completion is not None
        else:
            completion = None
            term = exact(1) if layout.inner(excess, part) < 0 else None
        if term is not None:
            terms = [*nothing[:k], term, *nothing[k + 1 :]]
            sigma = term if kind == "pattern" else part
            bias, size = layout.inner(excess, sigma), layout.inner(sizes, np.abs(sigma))
            trace = np.trace(layout.weighted(sigma))
            found.append(_Counterexample(exact(np.zeros(n)), terms, bias, trace, size))
        completions.append(None if completion is None else layout.written(completion))
    if found:
        worst = min(found, key=lambda each: (each.is_rounding, each.bias / each.trace))
        covariance = [layout.written(term) if term.ndim else written(term) for term in worst.terms]
        evidence = {"mean": written(worst.mean), "covariance": covariance}
        return checked(
            problem, a, {"kind": "counterexample", "bias": written(worst.bias)}, evidence
        )
    evidence = {"completions": completions}
    return checked(problem, a, {"kind": "conservative"}, evidence) if decided else None


@dataclass(frozen=True)
class _Counterexample:
    mean: Array
    #: The covariance, by its term in each part of the cone.
    terms: list[Array]
    bias: Fraction
    #: Of the second moment, and the sum of the absolute values of the bias's terms.
    trace: Fraction
    size: Fraction

    @property
    def is_rounding(self) -> bool:
        return -self.bias <= Fraction(ROUNDING) * self.size


def _settle_pattern(
    problem: Statement, b: Array, mask: Array, hints: list[Array]
) -> tuple[Array | None, Array | None]:
    """A PSD completion of B, or else a covariance on the pattern with tr(BΣ) < 0."""
    import networkx as nx

    layout = problem.layout
    on_pattern = layout.masked(b, mask)
    for guess in (b, on_pattern, *(on_pattern + layout.masked(h, ~mask) for h in hints)):
        if negative_direction(guess) is None:
            return guess, None
    # A vector on a clique within a unit gives a covariance, with independent units.
    within = layout.to_blocks(b)[0]
    graph = nx.from_numpy_array(np.triu(mask[0], 1))
    cliques = islice(nx.find_cliques(graph), CLIQUE_LIMIT)
    found = (_small_direction(within, exact(np.eye(layout.size)[clique])) for clique in cliques)
    if directions := [v for v in found if v is not None]:
        v = _simplest_of_the_worst(within, directions)
        on_clique = rationals.block_diagonal([np.outer(v, v)] * len(layout.sizes))
        # Unless the pattern is chordal, a covariance that lies on no clique can be far worse.
        if nx.is_chordal(graph) and not mask[1:].any():
            return None, on_clique
        if (other := _small_covariance(problem, b, mask)) is None:
            return None, on_clique
        own, rival = (layout.inner(b, s) / np.trace(layout.weighted(s)) for s in (on_clique, other))
        return None, on_clique if own <= KEPT_BIAS * rival else other
    for completion in _completions(problem, b, mask):
        if (
            not layout.entries_on(completion - b, mask).any()
            and negative_direction(completion) is None
        ):
            return completion, None
    if nx.is_chordal(graph) and not mask[1:].any():
        completed = _chordal_completion(within, mask[0])
        return rationals.block_diagonal([completed] * len(layout.sizes)), None
    return None, _small_covariance(problem, b, mask)


def _chordal_completion(b: Array, mask: Array) -> Array:
    """Where every clique is PSD, each row in turn is its regression on its earlier neighbours.

    Taking next the row with the most such neighbours makes them a clique (Tarjan and Yannakakis).
    """
    p, done = b.copy(), list[int]()
    while len(done) < len(b):
        row = max(sorted(set(range(len(b))) - set(done)), key=lambda i: mask[i, done].sum())
        near, far = [j for j in done if mask[row, j]], [j for j in done if not mask[row, j]]
        loads = rationals.solved_in_range(p[np.ix_(near, near)], p[near, row, None])
        p[row, far] = p[far, row] = rationals.product(loads.T, p[np.ix_(near, far)])[0]
        done.append(row)
    return p


def _completions(problem: Statement, b: Array, mask: Array) -> Iterator[Array]:
    def equations(statement: Statement, u: dict[str, Array]) -> list[Array]:
        return [problem.layout.entries_on(u["p"] - b.astype(u["p"].dtype), mask)]

    system = System(
        problem,
        {"p": matrix_unknown(problem.layout, unit_of(problem.layout.to_blocks(b)))},
        equations,
    )
    if (answer := system.solved()) is not None:
        yield from (u["p"] for u in in_small_fractions(system, answer[0]))
        yield from (u["p"] for u in islice(from_inside(system, answer[0], answer[0]), 1))


def _small_covariance(problem: Statement, b: Array, mask: Array) -> Array | None:
    """The covariance at which B is most negative, rounded to whole numbers."""
    layout = problem.layout
    units = Fraction(prod(layout.counts))

    def equations(statement: Statement, u: dict[str, Array]) -> list[Array]:
        trace = np.trace(layout.to_blocks(u["s"])[0])
        return [layout.entries_on(u["s"], ~mask), np.array([trace - 1])]

    system = System(problem, {"s": matrix_unknown(layout, Fraction(1))}, equations)
    scaled = b / (unit_of(layout.to_blocks(b)) * units)
    if (answer := system.solved(system.slope("s", scaled.astype(float)))) is None:
        return None
    worst = layout.to_blocks(system.values(answer[0])["s"]) * mask

    def margin(sigma: Array) -> Any:
        return layout.inner(scaled, sigma) / (np.trace(layout.weighted(sigma)) or 1)

    wanted = min(KEPT_BIAS * float(margin(exact(layout.from_blocks(worst)))), 0.0)
    for multiple in MULTIPLES:
        whole = layout.from_blocks(np.rint(multiple * worst / worst.max()))
        shift = np.ceil(max(-np.linalg.eigvalsh(whole)[0] - TOLERANCE, 0))
        sigma = exact(whole + shift * np.eye(len(b)))
        if margin(sigma) < wanted and negative_direction(sigma) is None:
            return layout.from_blocks(primitive(layout.to_blocks(sigma)))
    return None


def _small_direction(a: Array, basis: Array) -> Array | None:
    """A vector of small integers in the rows' span with v'Av < 0, or None if there is none."""
    from scipy.linalg import eigh

    form = congruent(basis, a)
    if (
        len(form) == 0
        or np.linalg.eigvalsh(rough := form.astype(float))[0]
        > rationals.CLEARLY_DEFINITE * np.abs(rough).max()
    ):
        return None
    if (certain := negative_direction(form)) is None:
        return None
    gram = basis.astype(float) @ basis.astype(float).T
    values, vectors = eigh(rough, gram)
    # A vector is bad enough if it is negative under this form, and not merely under A.
    demanding = form - simplest(KEPT_BIAS * min(values[0], 0.0)) * rationals.product(basis, basis.T)
    if values[0] < -ROUNDING * np.abs(values).max():
        form, rough = demanding, demanding.astype(float)
    eye, lowest = np.eye(len(form)), vectors[:, 0]
    pairs = [
        eye[i] + sign * eye[j] for i, j in combinations(range(len(eye)), 2) for sign in (1, -1)
    ]
    multiples = np.rint(np.outer(MULTIPLES, lowest / np.abs(lowest).max()))
    guesses = [z for z in (*eye, *pairs, *multiples) if z @ rough @ z < 0][:20]
    found = [z for z in map(exact, guesses) if z @ form @ z < 0] or [primitive(certain)]
    v = min((primitive(_thinned(z, form) @ basis) for z in found), key=_size)
    return v if v[np.flatnonzero(v)[0]] > 0 else -v


def _simplest_of_the_worst(a: Array, vectors: list[Array]) -> Array:
    margins = [v @ a @ v / (v @ v) for v in vectors]
    pairs = zip(vectors, margins, strict=True)
    return min((v for v, margin in pairs if margin <= KEPT_BIAS * min(margins)), key=_size)


def _thinned(z: Array, form: Array) -> Array:
    """Zero every entry that the sign of z'Fz does not need."""
    for k in np.flatnonzero(z):
        fewer = z * (np.arange(len(z)) != k)
        used = np.flatnonzero(fewer)
        z = fewer if fewer[used] @ form[np.ix_(used, used)] @ fewer[used] < 0 else z
    return z


def _size(v: Array) -> tuple[Any, Any]:
    return np.abs(v).max(), np.abs(v).sum()
