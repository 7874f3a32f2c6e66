"""The searches are not trusted, but a poor one costs length, or misses a witness."""

import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import conicvar as cv
from conicvar._intervals import adversary
from conicvar._intervals.size import descent, quick
from conicvar._intervals.size.boost import Recentred
from conicvar._intervals.size.distribution import (
    COARSE,
    FINE,
    Quadrature,
    chance_of_positive,
    mean_length,
    squared_critical_values,
)
from conicvar._intervals.size.mixtures import sharpened
from conicvar._intervals.size.unequal_variances import UnequalVariances
from conicvar._intervals.size.worst_case import common_boost

SEEDS = st.integers(0, 10**6)
few = settings(max_examples=6)


def joints_of(rng, count, rank):
    factors = rng.normal(size=(count, rank + 1, rank + 3)) * rng.lognormal(
        size=(count, 1, rank + 3)
    )
    joints = factors @ factors.swapaxes(1, 2)
    return joints / joints[:, :1, :1]


def exact(joint, z):
    first = np.eye(len(joint))[0]
    return ref.exact_size(first, np.diag(1 - first), joint, z)


def assert_gradient(function, x, tolerance=1e-3, step=1e-5):
    direction = np.random.default_rng(0).normal(size=x.shape)
    ahead, behind = (function(x + sign * step * direction)[0] for sign in (1, -1))
    gradient = function(x)[1]
    scale = np.linalg.norm(gradient) * np.linalg.norm(direction)
    assert (
        abs((ahead - behind) / (2 * step) - np.vdot(gradient, direction))
        <= tolerance * scale + 1e-9
    )


@pytest.mark.parametrize("df", [1, 2, 7, 60])
def test_equal_weights_give_students_law(df):
    weights = np.full((1, df), 1 / df)
    for made, digits in ((Quadrature.of(0.125, 30.0), 1e-9), (FINE, 1e-9), (COARSE, 1e-2)):
        found = squared_critical_values(weights, 0.05, made)
        assert found == pytest.approx(stats.t.isf(0.025, df) ** 2, rel=digits)
    logs, _ = descent.by_traces(np.eye(df)[None] / df, 0.05)
    assert np.exp(logs) == pytest.approx(stats.t.isf(0.025, df) ** 2)
    assert mean_length(4 * np.eye(df), np.zeros(df)) == pytest.approx(2 * stats.chi.mean(df))
    shifted = stats.ncx2.expect(np.sqrt, (df, 4 * df), lb=0, ub=20 * df + 99)
    assert mean_length(np.eye(df), np.full(df, 2.0)) == pytest.approx(shifted)


@pytest.mark.parametrize(("above", "below"), [(1, 1), (3, 400), (400, 3), (900, 900)])
def test_two_groups_of_weights_give_fishers_law(above, below):
    values, copies = np.array([1 / above, -1.1 / below]), np.array([above, below])
    assert chance_of_positive(values, copies)[0] == pytest.approx(stats.f.sf(1.1, above, below))

    def by_group(totals):
        chance, gradient = chance_of_positive(totals / copies, copies)
        return chance, gradient / copies

    assert_gradient(by_group, values * copies)


@few
@given(SEEDS)
@pytest.mark.parametrize("rule", [descent.by_traces, descent.by_eigenvalues])
def test_the_descent_has_the_length_and_its_gradient(rule, seed):
    rng = np.random.default_rng(seed)
    search = descent.Descent(joints_of(rng, 3, 5), 0.05, rule)
    multipliers = rng.dirichlet(np.ones(3))

    def length(x):
        value, in_factor, in_shift = search._length(Recentred(x[1:], x[0]), multipliers, 4.0)
        return value, np.vstack([in_shift, in_factor])

    assert_gradient(length, rng.normal(size=(6, 4)) / 2, 2e-3)
    start = Recentred(np.eye(5), np.zeros(5))
    found, _ = search.improved(start, multipliers, 16.0, 15)
    # It hardly depends on the scale of its start.
    again, _ = search.improved(start.times(100), multipliers, 16.0, 15)
    assert_allclose(again.factor, found.factor, atol=1e-3 * np.abs(found.factor).max())


@pytest.mark.parametrize("seed", range(4))
def test_the_quick_search_is_within_five_percent_of_the_full_solve(seed):
    n, rng = 16, np.random.default_rng(seed)
    x = np.column_stack([rng.lognormal(size=n), np.ones(n)])
    c, frame = np.linalg.pinv(x)[0], np.linalg.svd(x)[0][:, 2:]
    shapes = [rho ** ref.distance(np.arange(n)) for rho in (0, 0.4, 0.7)]
    members = [s * np.outer(v, v) for s in shapes for v in x.T]
    members = [s / (c @ s @ c) for s in members]
    prior = np.mean(members, axis=0)
    white = frame @ np.linalg.inv(ref.root(frame.T @ prior @ frame)).T
    both = np.column_stack([c, white])
    loadings, _ = quick.shortened(both.T @ np.array(members) @ both, np.eye(n - 2), 0.05).interval()
    a = white @ loadings @ loadings.T @ white.T
    assert max(ref.exact_size(c, a, member, 1.0) for member in members) <= 0.05
    design = cv.Design(cv.means.Span(x), cv.cones.Generated(members), cv.weights.contrast(c))
    best = cv.solve(design, "level", cv.priors.Point(sigma=prior), annihilate=x, coverage=0.95)
    assert np.sqrt(np.trace(a @ prior) / best.value) / stats.norm.isf(0.025) < 1.05


@pytest.mark.parametrize("seed", range(6))
def test_splitting_a_cone_closes_on_its_worst_sum(seed):
    joints = joints_of(np.random.default_rng(seed), 2, 3)
    shares = np.linspace(0, 1, 81)
    worst = max(exact(p * joints[0] + (1 - p) * joints[1], 2.0) for p in shares)
    _, with_one_boost = common_boost(list(joints), 2.0, np.zeros(3))
    assert worst <= sharpened(list(joints), 2.0, worst, 0.0) + 1e-9
    assert sharpened(list(joints), 2.0, worst, 0.0) <= min(worst + 2e-3, with_one_boost.max())


@pytest.mark.parametrize("kind", ["diagonal", "block", "generated"])
def test_each_climb_has_the_gradient_of_the_size_and_reaches_a_peak(kind, monkeypatch):
    n, rng = 12, np.random.default_rng(1)
    x = np.column_stack([rng.lognormal(size=n), np.ones(n)])
    c, m = np.linalg.pinv(x)[0], np.eye(n) - x @ np.linalg.pinv(x)
    cone = {
        "diagonal": cv.cones.Diagonal(n),
        "block": cv.cones.Block(np.arange(n) // 2),
        "generated": cv.cones.Generated([np.diag(1 + 99 * row) for row in np.eye(n)[:4]]),
    }[kind]
    climbs, climbed = [], adversary._climbed

    def watched(size, start):
        assert_gradient(size, start / np.abs(start).max(), step=1e-7)
        climbs.append((size(start)[0], size(end := climbed(size, start))[0], size, end))
        return end

    monkeypatch.setattr(adversary, "_climbed", watched)
    design = cv.Design(cv.means.Span(x), cone, cv.weights.contrast(c))
    found = cv.coverage(design, m * (c / m.diagonal()) ** 2 @ m, level=0.99, critical_value=2.0)
    assert all(after >= before - 1e-12 for before, after, *_ in climbs)
    _, after, size, end = max(climbs, key=lambda climb: climb[1])
    further = optimize.minimize(lambda x: tuple(-part for part in size(x)), end, jac=True)
    assert 1 - found.upper >= after - 1e-9 >= -further.fun - 1e-3


def test_a_climb_takes_few_steps_however_small_the_size():
    calls = []

    def size(x):
        calls.append(value := 1e-4 * np.exp(-np.sum((x - 0.3) ** 2)))
        return value, -2 * (x - 0.3) * value

    assert_allclose(adversary._climbed(size, np.array([1.0, -1.0])), 0.3, atol=1e-6)
    assert len(calls) < 8


@pytest.mark.parametrize("peak", [-0.43, 0.017, 0.39])
def test_the_witness_on_a_family_is_at_its_worst_parameter(peak):
    n, lag = 10, ref.distance(np.arange(10))
    cone = cv.cones.Parametric(lambda t: (0.6 - (t - peak) ** 2 / 2) ** lag, low=-0.5, high=0.5)
    design = cv.Design(cv.means.Constant(n), cone, cv.weights.contrast(np.ones(n) / n))
    a = (np.eye(n) - 1 / n) / 90
    assert 1 - cv.coverage(design, a).upper == pytest.approx(
        ref.exact_size(np.ones(n) / n, a, 0.6**lag), rel=1e-5
    )


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_familys_bounds_do_not_depend_on_its_scale(scale):
    n, lag = 10, ref.distance(np.arange(10))
    a, found = (np.eye(n) - 1 / n) / 90, []
    for factor in (1.0, scale):
        cone = cv.cones.Parametric(lambda t, f=factor: f * (0.6 - t**2) ** lag, low=-0.5, high=0.7)
        design = cv.Design(cv.means.Constant(n), cone, cv.weights.contrast(np.ones(n) / n))
        verdict = cv.coverage(design, a)
        found.append([verdict.lower, verdict.upper, verdict.critical_value])
    assert_allclose(*found, rtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_beyond_the_listed_patterns_the_worst_is_found_and_its_critical_value_holds(seed):
    n, ratio = 13, 4.0
    x = np.column_stack([np.random.default_rng(seed).lognormal(size=n), np.ones(n)])
    c, loadings = np.linalg.pinv(x)[0], np.linalg.svd(x)[0][:, 2:]
    loadings = loadings * np.linalg.norm(c) / np.sqrt(n - 2)
    a, bound = loadings @ loadings.T, UnequalVariances(c, loadings, ratio)
    patterns = bound.patterns(2.0)
    shares = patterns @ c**2 / (c @ c)
    assert shares[1] < 0.2 < 0.8 < shares[-1]
    sizes = [ref.exact_size(c, a, np.diag(1 + (ratio - 1) * high), 2.0) for high in patterns]
    by_influence = [c**2 >= least for least in c**2]
    best_known = max(
        ref.exact_size(c, a, np.diag(1 + (ratio - 1) * high), 2.0) for high in by_influence
    )
    assert 0.9 * best_known <= sizes[0] <= max(sizes) <= bound.size(2.0)
    design = cv.Design(
        cv.means.Span(x), cv.cones.Diagonal(n, max_ratio=ratio), cv.weights.contrast(c)
    )
    z = cv.coverage(design, a).critical_value
    assert z >= bound.critical_value(0.05)
    assert cv.coverage(design, a, critical_value=z).holds


def test_the_searched_critical_value_is_shown_only_where_the_verified_one_is_far_larger():
    mean, a = cv.weights.contrast(np.ones(8) / 8), (np.eye(8) - 1 / 8) / 56
    for cone, is_shown in ((cv.cones.IID(8), False), (cv.cones.Diagonal(8), True)):
        report = repr(cv.coverage(cv.Design(cv.means.Constant(8), cone, mean), a))
        assert ("not proved" in report) == is_shown


@pytest.mark.parametrize("seed", range(5))
def test_with_a_boost_the_verdict_and_the_critical_value_are_sharp(seed):
    n = 15
    x = np.column_stack([np.random.default_rng(seed).lognormal(size=n), np.ones(n)])
    c, m = np.linalg.pinv(x)[0], np.eye(n) - x @ np.linalg.pinv(x)
    hc3 = m * (c / m.diagonal()) ** 2 @ m
    shapes = (np.eye(n), 0.5 ** ref.distance(np.arange(n)))
    cone = cv.cones.Generated([shape * np.outer(v, v) for shape in shapes for v in x.T])
    design = cv.Design(cv.means.Span(x), cone, cv.weights.contrast(c))
    found = cv.coverage(design, hc3)
    assert found.upper - found.lower <= 2.1e-3
    again = cv.coverage(design, hc3, critical_value=found.critical_value)
    assert 0.95 - 1e-9 <= again.lower <= again.upper <= 0.96
