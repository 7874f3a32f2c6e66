"""`coverage`, against closed forms, published worst cases and Monte Carlo."""

from dataclasses import replace

import numpy as np
import pytest
import reference as ref
from hypothesis import given, strategies as st
from means import of_a_mean
from scipy import stats

import conicvar as cv
from conicvar._intervals.size.distribution import chance_of_positive, mean_length, miss_rates

Z = stats.norm.ppf(0.975)


def newey_west(n, lags=4):
    demean = np.eye(n) - 1 / n
    return demean @ np.asarray(cv.weights.hac(n, lags=lags)) @ demean / n**2


def sample_variance(n):
    return (np.eye(n) - 1 / n) / (n * (n - 1))


def simulated(a, sigma, z=Z, draws=200_000):
    """For an estimate that can be negative."""
    y = np.random.default_rng(0).standard_normal((draws, len(a))) @ ref.root(sigma).T
    return np.mean(y.mean(axis=1) ** 2 <= z**2 * np.sum(y @ a * y, axis=1))


def covered(a, sigma):
    return 1 - ref.exact_size(np.ones(len(a)) / len(a), a, sigma)


@given(st.integers(1, 200), st.floats(0.05, 30))
def test_equal_weights_give_students_t(df, t):
    tail, weights = 2 * stats.t.sf(t, df), np.full(df, t**2 / df)
    assert miss_rates(weights[None])[0] == pytest.approx(tail, rel=1e-7, abs=1e-12)
    assert chance_of_positive(np.append(1, -weights))[0] == pytest.approx(tail, abs=1e-10)
    assert mean_length(np.eye(df), np.zeros(df)) == pytest.approx(stats.chi(df).mean())


def test_on_iid_errors_it_is_students_t():
    design, t = of_a_mean(cv.cones.IID(7)), stats.t.ppf(0.975, 6)
    found = cv.coverage(design, sample_variance(7))
    assert found.holds is False
    assert [found.lower, found.upper] == pytest.approx([1 - 2 * stats.t.sf(Z, 6)] * 2)
    assert found.critical_value == pytest.approx(t)
    assert cv.coverage(design, sample_variance(7), critical_value=t)


@given(st.integers(3, 6), st.integers(2, 4), st.floats(0.01, 3))
def test_what_a_singular_member_never_moves_changes_nothing(clusters, rows, within):
    """With only a shock to each cluster, the squares within clusters are zero, which leaves t."""
    n, same = clusters * rows, ref.same(np.arange(clusters * rows) // rows)
    between = (same - rows / n) / (rows**2 * clusters * (clusters - 1))
    a, t = between + within * (np.eye(n) - same / rows), stats.t.ppf(0.975, clusters - 1)
    found = cv.coverage(of_a_mean(cv.cones.Generated([same])), a, critical_value=t)
    assert (found.holds, found.upper) == (True, pytest.approx(0.95, abs=1e-10))


@given(st.integers(0, 99))
def test_no_critical_value_covers_shocks_that_leave_no_residuals(seed):
    x = np.random.default_rng(seed).normal(size=(12, 3))
    c, m = np.linalg.pinv(x)[0], np.eye(12) - x @ np.linalg.pinv(x)
    cone = cv.cones.Generated([1.0, x @ x.T])
    found = cv.coverage(cv.Design(cv.means.Span(x), cone, cv.weights.contrast(c)), m * c**2 @ m)
    assert (found.holds, found.upper, found.critical_value) == (False, 0, None)


def test_newey_wests_true_size():
    design = of_a_mean(cv.cones.AR1(48, high=0.6))
    found = cv.coverage(design, newey_west(48))
    assert (found.holds, found.witness.parameter) == (False, 0.6)
    assert [1 - found.upper, 1 - found.lower] == pytest.approx([0.17395, 0.17395], abs=1e-5)
    assert found.critical_value == pytest.approx(2.9845, abs=2e-4)
    assert covered(newey_west(48), found.witness.sigma) == pytest.approx(found.upper)
    excess = newey_west(48) - np.asarray(design.weights)
    assert found.witness.bias == pytest.approx(np.sum(excess * found.witness.sigma))
    assert "normal" in repr(found)
    assert cv.coverage(design, newey_west(48), critical_value=found.critical_value).holds
    unboosted = cv.coverage(replace(design, means=cv.means.Unrestricted(48)), newey_west(48))
    assert 1 - unboosted.lower == pytest.approx(0.174251, abs=1e-6)
    assert unboosted.critical_value == pytest.approx(2.9891, abs=1e-4)


def test_the_bound_holds_between_the_points_that_are_tried():
    """The most persistent member is in the middle of the interval, at no Chebyshev point."""
    lag = ref.distance(np.arange(12))
    cone = cv.cones.Parametric(
        lambda t: (0.6 * np.exp(-40 * (t - 0.37) ** 2)) ** lag, low=0, high=1
    )
    found = cv.coverage(of_a_mean(cone), newey_west(12, 2))
    ar1 = cv.coverage(of_a_mean(cv.cones.AR1(12, high=0.6)), newey_west(12, 2))
    assert found.witness.parameter == pytest.approx(0.37, abs=1e-3)
    assert found.lower == pytest.approx(ar1.lower, abs=1e-5)


@pytest.mark.parametrize(("level", "holds", "size"), [(0.95, None, 0.05), (0.8, False, 0.2210)])
def test_t_on_six_clusters_with_any_variances(level, holds, size):
    t, design = stats.t.ppf((1 + level) / 2, 5), of_a_mean(cv.cones.Diagonal(6))
    found = cv.coverage(design, sample_variance(6), level=level, critical_value=t)
    assert found.holds is holds
    assert found.lower == pytest.approx(1 - 2 * stats.cauchy.sf(t))
    assert found.critical_value == pytest.approx(stats.cauchy.ppf((1 + level) / 2))
    assert (found.searched_critical_value == pytest.approx(t, rel=1e-4)) == (level == 0.95)
    assert "searched, not proved" in repr(found) or level < 0.95
    assert 1 - found.upper == pytest.approx(size, abs=1e-4)
    assert design.cone.contains(found.witness.sigma)


@pytest.mark.parametrize(("name", "size"), [("hc0", 0.1510), ("hc2", 0.0979), ("hc3", 0.0615)])
def test_three_treated_rows_of_twelve(name, size):
    problem = cv.regression_design(np.c_[np.ones(12), np.arange(12) < 3], coefficient=1)
    a = np.asarray(problem.estimators[name])
    t = stats.t.ppf(0.975, np.trace(a) ** 2 / np.sum(a * a))
    found = cv.coverage(problem.design, a, critical_value=t)
    assert (found.holds, 1 - found.upper) == (False, pytest.approx(size, abs=2e-4))


@pytest.mark.parametrize(("n", "treated"), [(12, 3), (16, 4), (100, 4)])
def test_the_search_finds_the_treated_rows_in_any_order(n, treated):
    """With noise in those rows alone, HC3's statistic is a multiple of Student's t."""
    for seed in range(2):
        x = np.random.default_rng(seed).permutation(np.arange(n) < treated)
        problem = cv.regression_design(np.c_[np.ones(n), x], coefficient=1)
        found = cv.coverage(problem.design, problem.estimators["hc3"], critical_value=2.5)
        size = 2 * stats.t.sf(2.5 * (treated / (treated - 1)) ** 0.5, treated - 1)
        assert (found.holds, 1 - found.upper) == (False, pytest.approx(size, abs=1e-5))


@given(st.integers(2, 14), st.sampled_from([0.92, 0.95, 0.99]), st.integers(0, 99))
def test_no_false_alarm_where_a_theorem_says_that_it_holds(n, level, seed):
    """By Bakirov and Székely (2005), and in any units of the rows."""
    d = 10.0 ** np.random.default_rng(seed).uniform(-6, 6, n)
    design = cv.Design(cv.means.Span(d), cv.cones.Diagonal(n), np.outer(1 / d, 1 / d) / n**2)
    a, t = sample_variance(n) / np.outer(d, d), stats.t.ppf((1 + level) / 2, n - 1)
    assert cv.coverage(design, a, level=level, critical_value=t).holds is not False


@pytest.mark.parametrize(
    "cone",
    [
        cv.cones.Band(12, bandwidth=2),
        cv.cones.Block(np.arange(12) // 3),
        cv.cones.TwoWay(*np.divmod(np.arange(12), 3)),
        cv.cones.PSD(12),
        cv.cones.Stationary(12, bandwidth=2),
        cv.cones.Pattern(cv.weights.hac(12, lags=1), nonnegative=True),
        cv.cones.Diagonal(12) + cv.cones.AR1(12),
    ],
    ids=repr,
)
def test_a_witness_is_in_the_cone_and_covers_what_it_says(cone):
    found = cv.coverage(of_a_mean(cone), a := newey_west(12, 2))
    assert found.holds is False
    assert cone.contains(found.witness.sigma)
    assert covered(a, found.witness.sigma) == pytest.approx(found.upper, abs=1e-6)
    assert found.lower <= found.upper


def test_a_negative_estimate_is_a_miss():
    design, lag = of_a_mean(cv.cones.AR1(12, high=0.5)), ref.distance(np.arange(12))
    a = (np.eye(12) - 1 / 12) @ (1.0 * (lag <= 4)) @ (np.eye(12) - 1 / 12) / 50
    found = cv.coverage(design, a)
    assert (found.holds, found.lower) == (False, 0)
    assert simulated(a, found.witness.sigma) == pytest.approx(found.upper, abs=4e-3)
    assert "negative" in repr(found)
    by_the_mean = cv.coverage(design, 10 * a - 1e-3)
    assert (by_the_mean.upper, by_the_mean.witness.bias < 0) == (0, True)


def test_an_estimator_that_sees_the_mean_is_verified_and_says_so():
    found = cv.coverage(of_a_mean(cv.cones.IID(9)), np.eye(9) / 50)
    assert found.holds
    assert found.lower <= found.upper
    assert "depends on the mean" in repr(found)


@pytest.mark.parametrize(
    "w", [np.eye(4), np.diag([1, 0, 0, 1e-20]), -np.ones((4, 4)), np.zeros((4, 4))]
)
def test_weights_must_have_rank_one(w):
    with pytest.raises(cv.ConicVarError, match=r"weights\.contrast"):
        cv.coverage(cv.Design(cv.means.Zero(4), cv.cones.IID(4), w), np.eye(4))


@pytest.mark.parametrize("options", [{"level": 95}, {"level": "a"}, {"critical_value": -1}])
def test_bad_options_are_named(options):
    with pytest.raises(cv.ConicVarError, match=next(iter(options))):
        cv.coverage(of_a_mean(cv.cones.IID(4)), np.eye(4), **options)


@pytest.mark.parametrize("cone", [cv.cones.AR1(8) + cv.cones.IID(8), cv.cones.IID(8)], ids=repr)
def test_the_plot_draws_the_exact_coverage(cone):
    from matplotlib.figure import Figure

    named = {"$t": sample_variance(8), "NW": newey_west(8, 2)}
    ax = cv.plots.coverage(of_a_mean(cone), named, ax=Figure().subplots())
    assert ax.lines[0].get_ydata()[0] == pytest.approx(1 - 2 * stats.t.sf(Z, 7))


@pytest.mark.parametrize("seed", range(12))
def test_what_rounding_leaves_of_an_empty_row_changes_nothing(seed):
    """Rows with a dummy of their own have no residual, but I - XX⁺ has 1e-17 there."""
    rng, n = np.random.default_rng(seed), 9 + seed
    x = np.column_stack([np.ones(n), np.eye(n, 2), rng.normal(size=n)])
    c, m = np.linalg.pinv(x)[1 + 2 * (seed % 2)], np.eye(n) - x @ np.linalg.pinv(x)
    cone = [cv.cones.IID(n), cv.cones.AR1(n, low=0, high=0.5), cv.cones.Diagonal(n)][seed % 3]
    means = [cv.means.Span(x), cv.means.Zero(n), cv.means.Unrestricted(n)][seed // 4]

    def judged(c, m):
        design = cv.Design(means, cone, cv.weights.contrast(c))
        return [cv.coverage(design, a) for a in (m * (c @ c) / n, m * c**2 @ m)]

    clean = judged(c * (np.abs(c) > 1e-12), m * (np.abs(m) > 1e-12))
    for found, expected in zip(judged(c, m), clean, strict=True):
        assert found.holds == expected.holds
        if seed % 3 == 2 and found.critical_value is None:
            continue  # With any variances, a row of 1e-17 could be the only one that matters.
        assert found.notes == expected.notes
        assert (found.critical_value or 0) == pytest.approx(expected.critical_value or 0, rel=1e-5)
