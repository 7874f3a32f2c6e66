"""A change of units changes no verdict, and makes none false."""

from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
import reference as ref
import rescaling
from hypothesis import given, settings, strategies as st

import conicvar as cv

RATIOS = [1e-3, 1e-5, 3e-6, 1e-8, 1e-12, 1e-30]


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(RATIOS))
def test_rescaled_rows_generators_and_priors_give_the_same_answer_or_none(seed, ratio):
    assert [label for label, agrees in rescaling.outcomes(seed, ratio) if agrees == 0] == []


def test_few_answers_are_undecided_at_a_ratio_of_1e_8():
    counts = Counter(x for seed in range(8) for _, x in rescaling.outcomes(seed, 1e-8))
    assert counts[False] == 0
    assert counts[None] <= counts.total() / 10


@pytest.mark.parametrize("small", [1.0, 3e-6, 1e-40])
@ref.allows("degenerate")
def test_the_optimum_on_a_curve_is_certified_in_any_units(small):
    sd, lag = np.repeat([1.0, small], 4), ref.distance(np.arange(8))
    c = np.repeat([0.0, 1.0], 4) / sd
    cone = cv.cones.Parametric(lambda rho: rho**lag * np.outer(sd, sd), low=0, high=0.7)
    design = cv.Design(cv.means.Zero(8), cone, np.outer(c, c))
    best = cv.solve(design, "mse", cv.priors.Point(sigma=0.3**lag * np.outer(sd, sd)))
    assert (best.value, best.certified) == (pytest.approx(31.88, abs=0.01), True)


def clock(n):
    """White noise and its first three sums. Fourth differences expect 2/3 of the last's target."""
    roots = [np.linalg.matrix_power(np.tril(np.ones((n, n))), k) for k in range(4)]
    third, fourth = (np.diff(np.eye(n), k, axis=0) for k in (3, 4))
    w, a = third.T @ third / (6 * len(third)), fourth.T @ fourth / (18 * len(fourth))
    cone = cv.cones.Generated([root @ root.T for root in roots])
    return cv.Design(cv.means.Span(np.vander(np.arange(n) / n, 3)), cone, w), a, roots[3]


@pytest.mark.parametrize(("n", "verdict"), [(40, False), (300, False), (900, None)])
def test_a_generator_with_a_huge_trace_hides_no_shortfall(n, verdict):
    design, a, _ = clock(n)
    assert cv.check(design, a).conservative is verdict
    assert cv.check(design, design.weights).conservative


@ref.allows("gap", "degenerate")
def test_the_optimum_covers_a_generator_with_a_huge_trace():
    design, _, root = clock(150)
    x = np.vander(np.arange(150) / 150, 3)
    best = cv.solve(design, "level", cv.priors.Point(sigma=1.0), annihilate=x, tolerance=1e-3)
    assert np.trace(root.T @ np.asarray(best.matrix) @ root) >= 1 / 6 * (1 - 1e-3)


@pytest.mark.parametrize("small", [1e-3, 1e-8, 1e-20])
def test_containment_sees_the_small_rows(small):
    """Only two small rows are linked, so the block cone will do and the diagonal one will not."""
    unit, d = np.arange(6) // 2, np.repeat([1, 1, small], 2)
    w = np.diag([1.0, 2, 3, 4, 5, 7])
    w[4, 5] = w[5, 4] = 1
    w, means = w * np.outer(d, d), cv.means.Unrestricted(6)
    found = cv.containment(cv.Design(means, cv.cones.Block(unit), w))
    rotated = (found.basis.T @ w @ found.basis)[np.triu_indices(6, 1)]
    assert np.abs(rotated).max() <= 1e-12 * small**2
    assert cv.containment(cv.Design(means, cv.cones.Diagonal(6), w)).holds is False


def test_rows_that_rounding_left_of_zero_are_not_taken_for_small_units():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(12), rng.normal(size=12), np.arange(12) == 3])
    problem = cv.regression_design(x, coefficient=1)
    assert cv.check(problem.design, np.asarray(problem.estimators["hc3"])).conservative
    assert cv.check(problem.design, np.asarray(problem.solve().matrix)).conservative
    q = np.linalg.qr(x)[0]
    assert cv.cones.PSD(12).contains(np.eye(12) - q @ q.T)


def test_rounding_in_a_row_of_zeros_is_not_taken_for_tiny_units():
    x = np.column_stack([np.random.default_rng(0).normal(size=8), np.eye(8)[:, :2]])
    residuals = np.eye(8) - x @ np.linalg.pinv(x)
    assert cv.cones.Generated([residuals]).contains(2 * residuals.round(13))
    assert cv.cones.Generated([[[0, np.sin(np.pi)], [np.sin(np.pi), 2]]]).contains(np.diag([0, 1]))


def test_a_shortfall_on_a_rounded_zero_is_undecided_even_if_its_diagonal_is_exact():
    a, w = np.diag([1.0, 1.0, 0.0]), np.diag([1.0, 1.0, 0.0])
    a[0, 2] = a[2, 0] = 1e-17
    verdict = cv.check(cv.Design(cv.means.Unrestricted(3), cv.cones.Diagonal(3), w), 2 * a)
    assert verdict.conservative is not False


@pytest.mark.parametrize("rounding", [1e-17, -3e-16])
def test_a_rounded_zero_on_a_row_with_its_own_dummy_does_not_block_a_solve(rounding):
    x = np.column_stack([np.ones(9), np.eye(9)[0], np.random.default_rng(14).normal(size=9)])
    c, values = np.linalg.pinv(x)[2], []
    for c[0] in (0.0, rounding):
        design = cv.Design(cv.means.Unrestricted(9), cv.cones.Diagonal(9), np.outer(c, c))
        best = cv.solve(design, "mse", cv.priors.Point(sigma=1.0), annihilate=x)
        assert best.certified
        values.append(best.value)
    assert values[1] == pytest.approx(values[0], rel=1e-5)


def is_psd_in_fractions(matrix):
    for k in range(len(matrix)):
        if matrix[k, k] <= 0:
            return False
        matrix[k + 1 :] -= np.outer(matrix[k + 1 :, k] / matrix[k, k], matrix[k])
    return True


@ref.allows("gap", "degenerate")
@pytest.mark.parametrize("small", [1e-3, 1e-8, 1e-12])
def test_rounding_in_large_rows_is_not_certified_as_the_minimal_correction(small):
    """The optimum is the least t for which W + tI is PSD on the means, which fractions decide."""
    exact, certified = np.vectorize(Fraction, otypes=[object]), []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        d = small ** rng.integers(2, size=6)
        w = (ref.distance(np.arange(6)) <= 1) / np.outer(d, d)
        basis, means = exact(np.eye(6)), cv.means.Unrestricted(6)
        if seed % 2:
            x = exact(rng.normal(size=6) / d)
            basis = (basis - np.outer(basis[0], x / x[0]))[:, 1:]
            means = cv.means.Complement(x.astype(float))
        best = cv.solve(cv.Design(means, cv.cones.PSD(6), w), "minimal_correction")

        def is_enough(t, basis=basis, w=w):
            return is_psd_in_fractions(basis.T @ (exact(w) + exact(t * np.eye(6))) @ basis)

        assert best.lower_bound < 1e-5 or not is_enough(best.lower_bound * (1 - 1e-4))
        assert not best.certified or is_enough(best.value * (1 + 1e-4) + 1e-5)
        certified.append(best.certified)
    # Rounding in the large rows leaves more undecided as the ratio grows, but never all of a kind.
    unrestricted, restricted = sum(certified[::2]), sum(certified[1::2])
    assert unrestricted >= {1e-3: 20, 1e-8: 20, 1e-12: 4}[small]
    assert restricted >= {1e-3: 20, 1e-8: 5, 1e-12: 3}[small]


@pytest.mark.parametrize("distance", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("annihilates", [False, True])
@ref.allows("degenerate")
def test_a_row_near_the_regressors_mean_is_not_taken_for_small_units(distance, annihilates):
    """Its entry of c is tiny, but W = cc' has one scale, and no correction is needed."""
    x = np.column_stack([np.ones(12), np.random.default_rng(0).normal(size=12)])
    x[0, 1] = x[1:, 1].mean() + distance
    c = np.linalg.pinv(x)[1]
    design = cv.Design(cv.means.Span(x), cv.cones.Diagonal(12), np.outer(c, c))
    best = cv.solve(design, "minimal_correction", annihilate=x if annihilates else None)
    assert (best.value, best.certified) == (pytest.approx(0, abs=1e-9), True)


def test_rows_that_differ_only_by_chance_are_truncated_without_jacobis_method(monkeypatch):
    c = np.random.default_rng(0).normal(size=200) * np.append(1e-3, np.ones(199))
    w = np.outer(c, c) * (ref.distance(np.arange(200)) <= 2)
    monkeypatch.delattr("scipy.linalg.lapack.dgejsv")
    assert np.asarray(cv.truncate(w)) == pytest.approx(ref.positive_part(w), abs=1e-12)


@pytest.mark.parametrize(("n", "verdicts"), [(8, [True]), (30, [True, None])])
def test_small_entries_of_w_do_not_hide_a_mean_that_passes_for_an_autoregression(n, verdicts):
    """The span of an AR(1) holds every Toeplitz matrix, and so 11'."""
    c = np.append(1e-3, np.ones(n - 1))
    design = cv.Design(cv.means.Constant(n), cv.cones.AR1(n, high=0.6), np.outer(c, c))
    assert cv.impossibility(design).holds in verdicts


@ref.allows("gap", "degenerate")
@pytest.mark.parametrize("seed", range(12))
def test_rounding_in_a_singular_cluster_of_large_rows_is_no_lower_bound(seed):
    """W is PSD in exact arithmetic, since its scales are powers of two. So the optimum is zero."""
    rng = np.random.default_rng(seed)
    d = 2.0 ** (27 * rng.permutation([0, 0, 1, 1, 1, 1]))
    w = ref.same(rng.integers(3, size=6)) * np.outer(d, d)
    design = cv.Design(cv.means.Complement(d * rng.normal(size=6)), cv.cones.PSD(6), w)
    assert cv.solve(design, "minimal_correction").lower_bound <= 0
