"""The best unbiased estimator, against Rao's formula and the literal program."""

import cvxpy as cp
import numpy as np
import pytest
import reference as ref
from hypothesis import given, strategies as st

import conicvar as cv


@given(st.integers(0, 10**6))
def test_the_least_mse_is_minque(seed):
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat(np.arange(4), rng.integers(2, 5, 4)))
    n = len(group)
    x, parts = (
        np.column_stack([np.ones(n), rng.normal(size=n)]),
        [np.eye(n), 1.0 * (group[:, None] == group)],
    )
    w, sigma = np.diag(rng.random(n)) + 0.1, parts[0] + rng.uniform(0.1, 5) * parts[1]
    inverse = np.linalg.inv(sigma)
    r = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    system = [[np.sum((r @ u @ r) * v) for u in parts] for v in parts]
    loads = np.linalg.solve(system, [np.sum(w * v) for v in parts])
    minque = sum(load * r @ v @ r for load, v in zip(loads, parts, strict=True))

    design = cv.Design(cv.means.Span(x), cv.cones.Generated(parts), w)
    best = cv.solve(design, "mse", cv.priors.Point(sigma=sigma), annihilate=x, unbiased=True)
    assert best.certified
    assert np.asarray(best.matrix) == pytest.approx(minque, abs=1e-7 * np.abs(minque).max())
    assert best.expectation_ratio == pytest.approx(1)


def test_a_pattern_against_the_literal_program_and_in_compile():
    x = np.column_stack([np.ones(9), [0, 1, 2, 3, 5, 8, 1.5, 0.1, 4]])
    design, sigma = cv.regression_design(x, coefficient=1).design, np.diag(np.arange(1.0, 10))
    a, half = cp.Variable((9, 9), symmetric=True), np.sqrt(sigma)
    rules = [x.T @ a @ x == 0, cp.diag(a) == np.diag(np.asarray(design.weights))]
    literal = (
        ref.optimum(cp.Problem(cp.Minimize(2e4 * cp.sum_squares(half @ a @ half)), rules)) / 1e4
    )
    prior = cv.priors.Point(sigma=sigma)
    assert cv.solve(design, "mse", prior, unbiased=True).value == pytest.approx(literal, 1e-5)
    compiled = cv.compile(design, "mse", prior, unbiased=True)
    assert compiled.problem.solve("CLARABEL") == pytest.approx(literal, 1e-4)


def test_where_none_exists_the_error_has_the_witness():
    design = cv.Design(cv.means.Unrestricted(4), cv.cones.Diagonal(4), np.eye(4))
    with pytest.raises(cv.InfeasibleError, match="unbiased") as refusal:
        cv.solve(design, "mse", cv.priors.Point(sigma=1.0), unbiased=True)
    v = refusal.value.witness
    assert design.means.contains(v)
    assert design.cone.contains(np.outer(v, v))
    assert design.weights.estimate(v) == pytest.approx(1)


def test_compare_ranks_only_what_is_valid_and_unbiased():
    design = cv.Design(cv.means.Constant(5), cv.cones.IID(5), np.eye(5))
    demeaning = np.eye(5) - 0.2
    estimators = {"short": demeaning, "sample": demeaning * 1.25, "generous": demeaning * 2}
    found = cv.compare(
        design,
        estimators,
        cv.priors.Point(sigma=1.0),
        criteria="mse",
        unbiased=True,
        annihilate=np.ones(5),
    )
    frame = found.to_frame()
    assert list(frame.index) == list(estimators)
    assert list(frame["left_out"].notna()) == [True, False, True]
    assert "unbiased" in frame.loc["generous", "left_out"]
    assert "inadmissible" not in repr(found)


def test_with_skewed_noise_and_a_mean():
    """Unbiasedness fixes the diagonal. The skewness adds a term that is linear in A."""
    n, noise = 4, cv.priors.IndependentNoise(skewness=1.0, excess_kurtosis=2.0)
    x = np.array([1.0, 2, 3, 5])
    design = cv.Design(cv.means.Span(x), cv.cones.Diagonal(n), np.eye(n))
    prior = cv.priors.Point(mean=x, sigma=1.0, noise=noise)
    a = cp.Variable((n, n), symmetric=True)
    squares = cp.hstack([np.sqrt(2) * cp.vec(a, "C"), 2 * a @ x])
    variance = cp.sum_squares(squares) + 2 * n + 4 * cp.sum(a @ x)
    expected = ref.optimum(cp.Problem(cp.Minimize(variance), [cp.diag(a) == 1, x @ a @ x == 0]))
    assert cv.solve(design, "mse", prior, unbiased=True).value == pytest.approx(expected, rel=1e-5)


def test_with_a_support_and_a_solver():
    n, near = 6, ref.distance(np.arange(6)) <= 2
    design = cv.Design(cv.means.Constant(n), cv.cones.Diagonal(n), np.diag(np.arange(1.0, 7)))
    a = cp.Variable((n, n), symmetric=True)
    rules = [cp.diag(a) == np.arange(1, 7), cp.sum(a) == 0, cp.multiply(~near, a) == 0]
    expected = ref.optimum(cp.Problem(cp.Minimize(2 * cp.sum_squares(a)), rules))
    best = cv.solve(
        design, "mse", cv.priors.Point(sigma=1.0), unbiased=True, support=near, solver="clarabel"
    )
    assert (best.certified, best.value) == (True, pytest.approx(expected, rel=1e-5))
