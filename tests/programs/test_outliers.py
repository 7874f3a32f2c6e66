"""Regressions with rows of high leverage, on every route, against independent optima."""

import numpy as np
import pytest
import reference as ref
from outliers import influence, least_mse, outlier_design

import conicvar as cv


def jackknife_mse(x, ids):
    """From refits that each leave out a cluster, so that no leverage is subtracted from one."""
    ids, c = np.arange(len(x)) if ids is None else ids, influence(x)
    changes = np.tile(c, (len(np.unique(ids)), 1))
    for change, g in zip(changes, np.unique(ids), strict=True):
        change[ids != g] -= influence(x[ids != g])
    gram = changes @ changes.T
    return (np.trace(gram) - c @ c) ** 2 + 2 * np.sum(gram**2)


def test_where_rounding_prevents_a_certificate_the_answer_is_right_and_says_so():
    x, ids = outlier_design(53022, (12, 30), distances=(0, 6))
    with ref.tolerating("degenerate"), pytest.warns(cv.ConicVarWarning, match="the gap"):
        solution = cv.regression_design(x, coefficient=0, clusters=ids).solve()
    assert not solution.certified
    assert solution.value == pytest.approx(least_mse(x, ids), rel=1e-5)


@pytest.mark.parametrize("sizes", [(12, 30), (61, 200)])
@pytest.mark.parametrize("seed", range(20))
def test_leverage_and_scale_over_many_orders_of_magnitude(seed, sizes):
    x, ids = outlier_design(seed, sizes, distances=(0, 6))
    ids = ids if len(x) < 30 else None  # The literal program with clusters is slow.
    problem = cv.regression_design(x, coefficient=0, clusters=ids)
    solution, optimum = solved(problem), least_mse(x, ids)
    assert solution.certified
    assert solution.lower_bound <= optimum * (1 + (1e-8 if ids is None else 1e-6))
    assert solution.value == pytest.approx(optimum, rel=1e-5)
    assert solution.value <= jackknife_mse(x, ids) * (1 + 1e-7)
    assert ref.mse(np.asarray(solution.matrix), *iid_terms(x)) == pytest.approx(optimum, rel=1e-5)


def solved(problem, **options):
    """One row that carries an estimate leaves its variance about one degree of freedom."""
    with ref.tolerating("degenerate"):
        return problem.solve(**options)


def iid_terms(x):
    c, n = influence(x), len(x)
    return np.outer(c, c), np.zeros(n), np.eye(n), np.zeros((n, n))


@pytest.mark.parametrize("seed", [9, 18, 50, 79])
def test_with_clusters_the_answer_covers_each_one_on_its_own_scale(seed):
    x, ids = outlier_design(seed, (61, 300))
    solution, c = solved(cv.regression_design(x, coefficient=0, clusters=ids)), influence(x)
    a = np.asarray(solution.matrix)
    assert solution.certified
    assert solution.value <= jackknife_mse(x, ids)
    for rows in (np.flatnonzero(ids == g) for g in np.unique(ids)):
        excess = a[np.ix_(rows, rows)] - np.outer(c[rows], c[rows])
        assert np.linalg.eigvalsh(excess)[0] >= -1e-8 * (c @ c)


@pytest.mark.parametrize("route", ["auto", "sdp"])
def test_a_search_that_is_cut_short_is_still_no_worse_than_hc3(route):
    x = np.column_stack([np.random.default_rng(11).normal(size=64), np.ones(64)])
    x[-1, 0] = 5000
    with ref.tolerating("gap"):
        solution = solved(cv.regression_design(x, coefficient=0), time_limit=1e-6, route=route)
    assert solution.lower_bound <= least_mse(x, None) <= solution.value * (1 + 1e-8)
    assert solution.value <= jackknife_mse(x, None) * (1 + 1e-8)


@pytest.mark.parametrize("n", [20, 62, 20_000])
@pytest.mark.parametrize("means", ["span", "unrestricted"])
def test_one_treated_cluster_is_infeasible_with_a_witness(n, means):
    rng = np.random.default_rng(0)
    ids = rng.permutation(n) % (n // 5)
    x = np.column_stack([ids == 3, np.ones(n), rng.normal(size=n)])
    with pytest.warns(cv.ConicVarWarning, match="undefined"):
        problem = cv.regression_design(x, coefficient=0, clusters=ids, means=means)
    with pytest.raises(cv.ConicVarError, match="infeasible: X fits exactly") as caught:
        problem.solve()
    assert np.abs(caught.value.witness) == pytest.approx((ids == 3) / 5**0.5, abs=1e-9)
