"""Proves that a given estimator is conservative, or finds a counterexample in small integers."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import combinations, islice
from math import prod
from typing import Any

import numpy as np

from conicvar._model.design import Design
from conicvar._operators.base import Operator
from conicvar._proofs import rationals, reading
from conicvar._proofs.conditions import matrix_unknown, unit_of
from conicvar._proofs.layout import Layout
from conicvar._proofs.proof import Proof, ProvedMatrix, checked
from conicvar._proofs.rationals import congruent, exact, negative_direction, primitive, written
from conicvar._proofs.rounding import from_inside, in_small_fractions
from conicvar._proofs.statement import Statement, in_some_layout
from conicvar._proofs.systems import System
from conicvar._support.inputs import Array
from conicvar._support.linalg import TOLERANCE, symmetrize

#: The multiples of a numerical witness that are rounded to whole numbers.
MULTIPLES = np.concatenate([np.arange(1, 20, 0.25), np.geomspace(20, 1e12, 120)])
CLIQUE_LIMIT = 500


def prove_validity(design: Design, given: Any, operator: Operator) -> Proof | None:
    """None means undecided. If `given` is an array of fractions, it is taken as it is."""

    def read(layout: Layout) -> tuple[Statement, Array]:
        problem = Statement.of(design, layout)
        if not isinstance(given, np.ndarray | list) or np.asarray(given).dtype != object:
            return problem, reading.entries(operator, layout, "the estimator")
        return problem, reading.fractions(np.asarray(given), layout)

    problem, a = in_some_layout(design, [operator], read)
    n, layout, excess = problem.n, problem.layout, a - problem.weights
    nothing = [exact(np.zeros((n, n) if kind == "pattern" else ())) for kind, _ in problem.parts]

    def refuted(mean: Array, terms: list[Array], bias: Any) -> Proof | None:
        covariance = [layout.written(term) if term.ndim else written(term) for term in terms]
        evidence = {"mean": written(mean), "covariance": covariance}
        return checked(problem, a, {"kind": "counterexample", "bias": written(bias)}, evidence)

    for sector in range(len(layout.sizes)):
        basis = problem.means[layout.sector_of(problem.means) == sector]
        if (mean := _small_direction(a, basis)) is not None:
            return refuted(mean, nothing, layout.copies(sector) * (mean @ a @ mean))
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
            completion, term = None, exact(1) if layout.inner(excess, part) < 0 else None
        if term is not None:
            terms = [*nothing[:k], term, *nothing[k + 1 :]]
            bias = layout.inner(excess, term if kind == "pattern" else part)
            return refuted(exact(np.zeros(n)), terms, bias)
        completions.append(None if completion is None else layout.written(completion))
    evidence = {"completions": completions}
    return checked(problem, a, {"kind": "conservative"}, evidence) if decided else None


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
    within, graph = layout.to_blocks(b)[0], nx.from_numpy_array(np.triu(mask[0], 1))
    cliques = islice(nx.find_cliques(graph), CLIQUE_LIMIT)
    found = (_small_direction(within, exact(np.eye(layout.size)[clique])) for clique in cliques)
    if directions := [v for v in found if v is not None]:
        v = min(directions, key=_size)
        return None, rationals.block_diagonal([np.outer(v, v)] * len(layout.sizes))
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
    for multiple in MULTIPLES:
        whole = layout.from_blocks(np.rint(multiple * worst / worst.max()))
        shift = np.ceil(max(-np.linalg.eigvalsh(whole)[0] - TOLERANCE, 0))
        sigma = exact(whole + shift * np.eye(len(b)))
        if layout.inner(b, sigma) < 0 and negative_direction(sigma) is None:
            return layout.from_blocks(primitive(layout.to_blocks(sigma)))
    return None


def _small_direction(a: Array, basis: Array) -> Array | None:
    """A vector of small integers in the rows' span with v'Av < 0, or None if there is none."""
    form = congruent(basis, a)
    if (
        len(form) == 0
        or np.linalg.eigvalsh(rough := form.astype(float))[0]
        > rationals.CLEARLY_DEFINITE * np.abs(rough).max()
    ):
        return None
    if (certain := negative_direction(form)) is None:
        return None
    eye, lowest = np.eye(len(form)), np.linalg.eigh(rough)[1][:, 0]
    pairs = [
        eye[i] + sign * eye[j] for i, j in combinations(range(len(eye)), 2) for sign in (1, -1)
    ]
    multiples = np.rint(np.outer(MULTIPLES, lowest / np.abs(lowest).max()))
    guesses = [z for z in (*eye, *pairs, *multiples) if z @ rough @ z < 0][:20]
    found = [z for z in map(exact, guesses) if z @ form @ z < 0] or [primitive(certain)]
    v = min((primitive(_thinned(z, form) @ basis) for z in found), key=_size)
    return v if v[np.flatnonzero(v)[0]] > 0 else -v


def _thinned(z: Array, form: Array) -> Array:
    """Zero every entry that the sign of z'Fz does not need."""
    for k in np.flatnonzero(z):
        fewer = z * (np.arange(len(z)) != k)
        used = np.flatnonzero(fewer)
        z = fewer if fewer[used] @ form[np.ix_(used, used)] @ fewer[used] < 0 else z
    return z


def _size(v: Array) -> tuple[Any, Any]:
    return np.abs(v).max(), np.abs(v).sum()
