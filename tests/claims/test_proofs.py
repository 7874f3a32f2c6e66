"""Proofs hold, agree with the solver, and stop holding when they are tampered with."""

import ast
import json
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import reference as ref
from hypothesis import given, strategies as st
from tampering import altered

import conicvar as cv
from conicvar._claims.proofs import checker
from conicvar._claims.proofs.reading import entries
from conicvar._support.exact import simplest

PRIOR = cv.priors.Gaussian(sigma=1.0, mean_cov=1.0)
GALLERY = Path(__file__).parents[2] / "problems"


@given(st.integers(-(10**6), 10**6), st.integers(1, 10**6), st.floats(-1e9, 1e9))
def test_a_float_is_the_simplest_fraction_that_rounds_to_it(p, q, x):
    assert simplest(p / q) == Fraction(p, q)
    assert float(simplest(x)) == x


@pytest.mark.parametrize("shape", [(2, 2), (3, 4), (2, 5), (4, 5)])
def test_balanced_two_way_levels_are_exact(shape):
    proof = cv.prove(ref.two_way_design(*shape, seed=1), "level", PRIOR)
    assert proof.lower == proof.upper == 2 * shape[0] * shape[1]


@pytest.mark.parametrize(
    ("name", "value"), [("two_way", "7128/7"), ("neyman", "8"), ("unaligned_prior", "3/5")]
)
def test_known_optima_from_the_command_line(cli, tmp_path, name, value):
    path = tmp_path / "proof.json"
    _, out, _ = cli("solve", GALLERY / f"{name}.toml", "--proof", path, "--json")
    assert json.loads(out)["proof"] == {"lower": value, "upper": value}
    status, out, _ = cli("verify", path)
    assert (status, out.split()[-1]) == (0, f"{value}.")


def random_problem(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 7))
    w, x = rng.standard_normal((n, n)).round(rng.choice([0, 2, 17])), rng.integers(1, 9, (n, 1)) / 7
    means = [cv.means.Unrestricted(n), cv.means.Span(x), cv.means.Complement(x)][rng.integers(3)]
    mask, f = np.triu(rng.random((n, n)) < 0.5), rng.integers(-2, 3, (n, 1))
    pattern, rays = cv.cones.Pattern(mask + mask.T), cv.cones.Generated([np.eye(n), f @ f.T])
    cone = [pattern, rays, pattern + rays, cv.cones.PSD(n)][rng.integers(4)]
    other = cv.priors.Point(sigma=0.3, mean=0.0 if means.dimension < n else x[:, 0])
    prior = [PRIOR, cv.priors.Mixture([PRIOR, other], probabilities=[1 / 3, 2 / 3])][
        rng.integers(2)
    ]
    sides = [{}, {"support": cv.weights.hac(n, lags=1)}, {"annihilate": x}][rng.integers(3)]
    return cv.Design(means, cone, w + w.T + 2 * np.eye(n)), prior, sides


def is_feasible(design, annihilate=None, support=None):
    """By the literal program."""
    a, means = cp.Variable(design.weights.shape, symmetric=True), np.asarray(design.means.projector)
    rules = [means @ a @ means >> 0, *design.cone.dual_constraints(a - np.asarray(design.weights))]
    rules += [] if annihilate is None else [a @ annihilate == 0]
    rules += [] if support is None else [cp.multiply(np.asarray(support) == 0, a) == 0]
    return ref.optimum(cp.Problem(cp.Minimize(0), rules)) < np.inf


@given(st.integers(0, 10**6), st.sampled_from(["minimal_correction", "level", "mse"]))
@ref.allows("degenerate")
def test_proofs_bracket_the_numerical_optimum(seed, criterion):
    design, prior, sides = random_problem(seed)
    try:
        best = cv.solve(design, criterion, prior, **sides)
    except cv.InfeasibleError:
        assert not is_feasible(design, **sides)
        with pytest.raises(cv.InfeasibleError):
            cv.prove(design, criterion, prior, **sides)
        return
    proof = cv.prove(design, criterion, prior, **sides)
    slack = 1e-7 * (1 + abs(best.value))
    assert proof.lower - slack <= best.value
    assert best.lower_bound <= proof.upper + slack
    assert proof.upper - proof.lower <= 1e-5 * abs(proof.upper) + 1e-7


def test_a_regression_design_with_redundant_equations():
    x = np.column_stack([np.ones(20), np.random.default_rng(0).standard_normal((20, 4)).round(3)])
    problem = cv.regression_design(x, coefficient=1, clusters=np.arange(20) // 2)
    proof = cv.prove(problem.design, "mse", problem.prior, annihilate=x)
    assert [float(proof.lower), float(proof.upper)] == pytest.approx(
        [problem.solve().value] * 2, 1e-5
    )


@pytest.mark.parametrize("criterion", ["minimal_correction", "level", "mse"])
def test_changing_any_claim_or_evidence_is_rejected(criterion):
    w = np.array([[1, 0.7, 0.2], [0.7, -1, 0.9], [0.2, 0.9, 0.3]])
    design = cv.Design(cv.means.Unrestricted(3), cv.cones.Band(3, bandwidth=1) + cv.cones.IID(3), w)
    record = cv.prove(design, criterion, PRIOR)._record
    for changed in altered(record):
        with pytest.raises(checker.Rejected):
            checker.verify(changed)


@given(st.lists(st.integers(-2, 2), min_size=12, max_size=12), st.integers(-1, 1))
def test_the_checkers_psd_test_against_eigenvalues(entries, shift):
    f = np.reshape(entries, (4, 3))
    a = f @ f.T + shift * np.eye(4, dtype=int)[::-1]
    rows = [[Fraction(int(x)) for x in row] for row in a]
    assert checker.is_psd(rows) == (np.linalg.eigvalsh(a)[0] > -1e-9)


def test_the_printed_checker_stands_alone_and_reads_format_1(cli, tmp_path):
    (tmp_path / "checker.py").write_text(source := cli("verify", "--print-checker")[1])
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert getattr(node, "module", node.names[0].name) in sys.stdlib_module_names
    saved = Path(__file__).parents[1] / "formats" / "proof-1.json"
    run = subprocess.run(
        [sys.executable, "-IS", tmp_path / "checker.py", saved], capture_output=True
    )
    assert (run.returncode, run.stdout.split()[-1]) == (0, b"7128/7.")


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:-40],
        lambda text: "[" * 10**6,
        lambda text: text + " " * checker.MAX_BYTES,
        lambda text: text.replace('"format": 1', '"format": 3'),
        lambda text: text.replace('"7128/7"', '"1e999999999"'),
        lambda text: text.replace('"7128/7"', '"1/0"'),
        lambda text: json.dumps(
            json.loads(text) | {"problem": {"weights": [["9" * 3999] * 60] * 60}}
        ),
        lambda text: text.replace('"evidence"', '"claim"'),
    ],
)
def test_malformed_files_are_unreadable(cli, tmp_path, damage):
    text = (Path(__file__).parents[1] / "formats" / "proof-1.json").read_text()
    (tmp_path / "proof.json").write_text(damage(text))
    assert cli("verify", tmp_path / "proof.json")[0] == 2


def test_exact_validity_and_small_counterexamples():
    design = ref.two_way_design(3, 4)
    assert cv.check(design, cv.truncate(design.weights), exact=True).proof.kind == "conservative"
    assert cv.check(design, cv.prove(design, "mse", PRIOR).matrix, exact=True).conservative
    witness = cv.check(design, design.weights, exact=True).witness
    assert np.abs(witness.mean).max() == 1
    assert witness.mean @ np.asarray(design.weights) @ witness.mean == witness.bias < 0


def test_a_counterexample_that_no_clique_shows():
    cycle = np.roll(np.eye(4), 1, axis=0)
    a = np.eye(4) + (edges := cycle * [1, 1, 1, -1]) + edges.T
    design = cv.Design(cv.means.Zero(4), cv.cones.Pattern(cycle + cycle.T), np.zeros((4, 4)))
    sigma = cv.check(design, a, exact=True).witness.sigma
    assert np.sum(a * sigma) < 0 <= np.linalg.eigvalsh(sigma)[0]
    assert np.abs(sigma).max() <= 3


def test_exactness_sees_what_the_tolerance_hides():
    design = cv.Design(cv.means.Zero(2), cv.cones.Diagonal(2), np.eye(2))
    short = np.diag([Fraction(1), 1 - Fraction(1, 10**14)])
    assert cv.check(design, short, exact=True).conservative is False
    assert cv.check(design, short.astype(float), exact=True).conservative is None


def test_irrational_and_large_problems_are_refused():
    w = cv.weights.hac(7, lags=1)
    with pytest.raises(cv.ConicVarError, match="irrational"):
        cv.prove(cv.Design(cv.means.Unrestricted(7), cv.cones.Aligned(w), w), "level", PRIOR)
    x = np.random.default_rng(0).standard_normal((30, 3))
    with pytest.raises(cv.TooLargeError, match="round them"):
        cv.prove(ref.two_way_design(5, 6), "level", PRIOR, annihilate=x)
    with pytest.raises(cv.TooLargeError, match="60 rows"):
        cv.prove(
            cv.Design(cv.means.Zero(61), cv.cones.PSD(61), cv.weights.hac(61, lags=1)),
            "level",
            PRIOR,
        )


@pytest.mark.parametrize(
    "place", [(), ("problem",), ("problem", "prior", 0), ("claim",), ("evidence",)]
)
def test_the_checker_refuses_a_key_that_it_does_not_know(place, cli, tmp_path):
    cv.prove(ref.two_way_design(2, 2), "mse", ref.UNIT_PRIOR).save(path := tmp_path / "p.json")
    table = record = json.loads(path.read_text())
    for step in place:
        table = table[step]
    table["noise"] = "6"
    path.write_text(json.dumps(record))
    status, _, err = cli("verify", path)
    assert (status, "'noise' is unknown" in err) == (2, True)


@pytest.mark.parametrize("lags", [2, 4, 6])
@pytest.mark.parametrize("kernel", ["bartlett", "parzen"])
def test_declared_weights_are_stated_exactly(lags, kernel):
    time, here = np.arange(7), np.zeros(7)
    series = cv.weights.hac(7, lags=lags, kernel=kernel)
    one_place = cv.weights.spatial(here, here, cutoff=1, time=time, lags=lags, lag_kernel=kernel)
    assert (entries(one_place) == entries(series)).all()
    extra = entries(cv.weights.c2nw(here, time, lags=lags, kernel=kernel)) - entries(series)
    assert extra[0, 0] == 1 + 2 * sum(entries(series)[0, 1:])


def test_weights_that_fall_with_distance_are_refused():
    w = cv.weights.spatial([0, 1, 3], [0, 1, 0], cutoff=2, kernel="bartlett", distance="planar")
    with pytest.raises(cv.ConicVarError, match="irrational"):
        cv.check(cv.Design(cv.means.Zero(3), cv.cones.PSD(3), w), 9 * np.eye(3), exact=True)


@pytest.mark.parametrize("criterion", ["level", "mse"])
@pytest.mark.parametrize("chordal", [True, False])
def test_the_exact_check_decides_a_proofs_own_matrix(criterion, chordal):
    unit, time = ref.balanced(2, 3)
    cone = cv.cones.Band(6, bandwidth=1) if chordal else cv.cones.TwoWay(unit, time)
    design = cv.Design(cv.means.Unrestricted(6), cone, cv.weights.two_way(unit, time))
    prior = cv.priors.Gaussian(sigma=0.3, mean_cov=0.7, mean=np.arange(6) / 10)
    matrix = cv.prove(design, criterion, prior).matrix
    # On a chordal pattern the entries alone suffice.
    assert cv.check(design, matrix.tolist() if chordal else matrix, exact=True).conservative


def regression(clusters=None):
    x = np.column_stack([np.ones(8), [0, 1, 2, 3, 5, 8, 1.5, 0.1]])
    return cv.regression_design(x, coefficient=1, clusters=clusters)


@pytest.mark.parametrize("name", ["hc0", "hc2", "hc3", "cr0", "cr3", "leave_out"])
def test_our_own_estimators_are_read_exactly(name):
    problem = regression(None if name.startswith("hc") else np.arange(8) // 2)
    design, estimator = problem.design, problem.estimators[name]
    assert entries(estimator).astype(float) == pytest.approx(np.asarray(estimator), abs=1e-13)
    verdict = cv.check(design, estimator, exact=True)
    assert verdict.conservative is (name in ("hc3", "cr3", "leave_out"))


def test_hc2_is_exactly_unbiased_for_a_difference_in_means():
    problem = cv.regression_design(np.column_stack([np.ones(7), np.arange(7) < 3]), coefficient=1)
    assert cv.check(problem.design, problem.estimators["hc2"], exact=True).conservative
    assert cv.check(problem.design, 0.999 * problem.estimators["hc2"], exact=True).witness


def test_cr2_has_no_exact_check():
    problem = regression(np.arange(8) // 2)
    with pytest.raises(cv.ConicVarError, match="square root"):
        cv.check(problem.design, problem.estimators["cr2"], exact=True)


@pytest.mark.parametrize("criterion", ["level", "mse"])
def test_proofs_among_unbiased_estimators(criterion):
    problem = regression()
    arguments = problem.design, criterion, cv.priors.Point(sigma=np.diag(np.arange(1, 9)))
    proof, best = cv.prove(*arguments, unbiased=True), cv.solve(*arguments, unbiased=True)
    assert "an unbiased estimator" in proof.statement
    assert [float(proof.lower), float(proof.upper)] == pytest.approx([best.value] * 2, 1e-6)
    for changed in altered(proof._record, ["claim", "estimator"]):
        with pytest.raises(checker.Rejected):
            checker.verify(changed)


def test_a_dual_point_of_any_sign_needs_unbiasedness():
    problem = regression()
    record = cv.prove(problem.design, "mse", problem.prior, unbiased=True)._record
    record["problem"]["unbiased"] = False
    record["evidence"]["completions"] = [[["0"] * 8] * 8]
    with pytest.raises(checker.Rejected, match="not PSD"):
        checker.verify(record)


@pytest.mark.parametrize("short", range(3))
def test_a_counterexample_names_the_generator_that_is_not_covered(short):
    design = cv.Design(
        cv.means.Zero(3), cv.cones.Generated(list(map(np.diag, np.eye(3)))), np.eye(3)
    )
    verdict = cv.check(design, np.diag(1 - np.eye(3)[short] / 2), exact=True)
    assert verdict.proof.kind == "counterexample"
    assert np.flatnonzero(np.diag(verdict.witness.sigma)).tolist() == [short]
