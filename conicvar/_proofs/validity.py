"""Proves that a given estimator is conservative, or finds a counterexample in small integers."""

from collections.abc import Iterator
from itertools import combinations, islice
from typing import Any

import numpy as np

from conicvar._model.design import Design
from conicvar._operators.base import Operator
from conicvar._proofs import rationals, reading
from conicvar._proofs.conditions import lower, unit_of
from conicvar._proofs.proof import Proof, ProvedMatrix, checked
from conicvar._proofs.rationals import congruent, exact, negative_direction, primitive, written
from conicvar._proofs.rounding import from_inside, in_small_fractions
from conicvar._proofs.statement import Statement
from conicvar._proofs.systems import System, Unknown
from conicvar._support.inputs import Array
from conicvar._support.linalg import TOLERANCE, symmetrize

#: The multiples of a numerical witness that are rounded to whole numbers.
MULTIPLES = np.concatenate([np.arange(1, 20, 0.25), np.geomspace(20, 1e12, 120)])
CLIQUE_LIMIT = 500


def prove_validity(design: Design, given: Any, operator: Operator) -> Proof | None:
    """None means undecided. If `given` is an array of fractions, it is taken as it is."""
    problem = Statement.of(design)
    in_fractions = isinstance(given, np.ndarray | list) and np.asarray(given).dtype == object
    a = (exact(given) + exact(given).T) / 2 if in_fractions else reading.entries(operator)
    n, excess = problem.n, a - problem.weights
    nothing = [exact(np.zeros((n, n) if kind == "pattern" else ())) for kind, _ in problem.parts]

    def refuted(mean: Array, terms: list[Array], bias: Any) -> Proof | None:
        evidence = {"mean": written(mean), "covariance": [written(term) for term in terms]}
        return checked(problem, a, {"kind": "counterexample", "bias": written(bias)}, evidence)

    if (mean := _small_direction(a, problem.means)) is not None:
        return refuted(mean, nothing, mean @ a @ mean)
    hints = [
        exact(symmetrize(proof.psd._dense())) for proof in getattr(operator, "completions", ())
    ]
    hints += given.completions if isinstance(given, ProvedMatrix) else ()
    completions, decided = [], True
    for k, (kind, part) in enumerate(problem.parts):
        completion, term = None, exact(1) if np.sum(excess * part) < 0 else None
        if kind == "pattern":
            completion, term = _settle_pattern(problem, excess, part != 0, hints)
            decided &= completion is not None
        if term is not None:
            terms = [*nothing[:k], term, *nothing[k + 1 :]]
            return refuted(exact(np.zeros(n)), terms, np.sum(excess * part * term))
        completions.append(None if completion is None else written(completion))
    evidence = {"completions": completions}
    return checked(problem, a, {"kind": "conservative"}, evidence) if decided else None


def _settle_pattern(
    problem: Statement, b: Array, mask: Array, hints: list[Array]
) -> tuple[Array | None, Array | None]:
    """A PSD completion of B, or else a covariance on the pattern with tr(BΣ) < 0."""
    import networkx as nx

    for guess in (b, b * mask, *(np.where(mask, b, h) for h in hints)):
        if negative_direction(guess) is None:
            return guess, None
    graph = nx.from_numpy_array(np.triu(mask, 1))
    cliques = islice(nx.find_cliques(graph), CLIQUE_LIMIT)
    found = (_small_direction(b, exact(np.eye(len(b))[clique])) for clique in cliques)
    if directions := [v for v in found if v is not None]:
        return None, np.outer(v := min(directions, key=_size), v)
    for completion in _completions(problem, b, mask):
        if not (completion - b)[mask].any() and negative_direction(completion) is None:
            return completion, None
    if nx.is_chordal(graph):
        return _chordal_completion(b, mask), None
    return None, _small_covariance(problem, b, mask)


def _chordal_completion(b: Array, mask: Array) -> Array:
    """Where every clique is PSD, each row in turn is its regression on its earlier neighbours.

    Taking next the row with the most such neighbours makes them a clique (Tarjan and Yannakakis).
    """
    p, done = b.copy(), list[int]()
    while len(done) < len(b):
        row = max(sorted(set(range(len(b))) - set(done)), key=lambda i: mask[i, done].sum())
        near, far = [j for j in done if mask[row, j]], [j for j in done if not mask[row, j]]
        basis = [near[k] for k in rationals.echelon(p[np.ix_(near, near)])[1]]
        loads = rationals.solved(p[np.ix_(basis, basis)], p[basis, row, None])
        p[row, far] = p[far, row] = rationals.product(loads.T, p[np.ix_(basis, far)])[0]
        done.append(row)
    return p


def _completions(problem: Statement, b: Array, mask: Array) -> Iterator[Array]:
    def equations(statement: Statement, u: dict[str, Array]) -> list[Array]:
        return [lower(u["p"] - b.astype(u["p"].dtype), mask)]

    system = System(problem, {"p": Unknown(len(b), unit_of(b))}, equations)
    if (answer := system.solved()) is not None:
        yield from (u["p"] for u in in_small_fractions(system, answer[0]))
        yield from (u["p"] for u in islice(from_inside(system, answer[0], answer[0]), 1))


def _small_covariance(problem: Statement, b: Array, mask: Array) -> Array | None:
    def equations(statement: Statement, u: dict[str, Array]) -> list[Array]:
        return [lower(u["s"], ~mask), np.array([np.trace(u["s"]) - 1])]

    system = System(problem, {"s": Unknown(len(b), unit_of(np.ones(1)))}, equations)
    answer = system.solved(
        np.bincount(system.places["s"].ravel(), (b / unit_of(b)).astype(float).ravel())
    )
    if answer is None:
        return None
    worst = system.values(answer[0])["s"] * mask
    for multiple in MULTIPLES:
        whole = np.rint(multiple * worst / worst.max())
        sigma = exact(
            whole + np.ceil(max(-np.linalg.eigvalsh(whole)[0] - TOLERANCE, 0)) * np.eye(len(b))
        )
        if np.sum(b * sigma) < 0 and negative_direction(sigma) is None:
            return primitive(sigma)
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
