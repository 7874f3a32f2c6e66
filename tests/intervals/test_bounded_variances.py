"""Coverage under variances within a factor of each other, at sizes too large to list them all."""

import itertools
from itertools import product

import numpy as np
import pytest
import reference as ref
from hypothesis import given, strategies as st
from scipy import stats

import conicvar as cv
from conicvar._intervals.size.distribution import miss_rates
from conicvar._intervals.size.unequal_variances import UnequalVariances


def treated(n, count):
    """The regressors, the contrast, the residual maker, and the design."""
    x = np.column_stack([np.ones(n), np.arange(n) < count])
    c = np.linalg.pinv(x)[1]
    design = cv.Design(cv.means.Span(x), cv.cones.Diagonal(n, max_ratio=3), cv.weights.contrast(c))
    return x, c, np.eye(n) - x @ np.linalg.pinv(x), design


@given(st.integers(0, 10**6), st.integers(1, 8), st.sampled_from([1.1, 3, 100]))
def test_the_relaxed_bound_is_above_the_bound_at_every_vertex(seed, rank, ratio):
    rng = np.random.default_rng(seed)
    c = rng.normal(size=8) * rng.choice([0, 1, 1, 10], size=8) + np.eye(8)[0]
    f = rng.normal(size=(8, rank)) * rng.lognormal(size=(8, 1)) * rng.lognormal(size=rank)
    weights = []
    for variances in product([1.0, ratio], repeat=8):
        sigma = np.diag(variances) / (c**2 @ variances)
        weights.append(np.linalg.eigvalsh(f.T @ (sigma - np.outer(sigma @ c, sigma @ c)) @ f))
    relaxed = UnequalVariances(c, f, ratio)
    z = relaxed.critical_value(0.05)
    assert miss_rates(z**2 * np.maximum(weights, 0)).max() <= relaxed.size(z) <= 0.05
    assert miss_rates(np.maximum(weights, 0)).max() <= relaxed.size(1.0)


@pytest.mark.parametrize("n", [8, 13, 50])
def test_one_treated_cluster_needs_a_stretched_t(n):
    _, c, m, design = treated(n, 1)
    exact = stats.t.ppf(0.975, n - 2) * np.sqrt((3 + 1 / (n - 1)) / (1 + 1 / (n - 1)))
    found = cv.coverage(design, m * (c @ c) / (n - 2))
    assert found.holds is False
    assert exact * (1 - 1e-9) <= found.critical_value <= exact * 1.01
    variances = np.diag(found.witness.sigma)
    assert variances[0] == pytest.approx(3 * variances[1:])


@ref.allows("gap to its lower bound")
@pytest.mark.parametrize("n", [14, 110])
def test_the_shortest_interval_covers_and_beats_the_classical_one_and_hc2(n):
    x, c, m, design = treated(n, 4)
    best = cv.solve(design, "level", cv.priors.Point(sigma=1.0), annihilate=x, coverage=0.95)
    for rival in (m, m * (c**2 / m.diagonal()) @ m):
        z = cv.coverage(design, rival).critical_value
        assert best.lower_bound <= best.value < np.trace(rival) * (z / stats.norm.ppf(0.975)) ** 2
    rng = np.random.default_rng(0)
    for is_high in (np.arange(n) < 4, np.arange(n) < 2, np.arange(n) >= 4, rng.random(n) < 0.5):
        assert ref.exact_size(c, best.matrix, np.diag(1 + 2.0 * is_high)) <= 0.05


def test_the_worst_pattern_is_sought_for_an_estimator_that_can_be_negative():
    _, c, m, design = treated(30, 1)
    a = m @ (ref.distance(np.arange(30)) <= 1) @ m * (c @ c) / 15
    found = cv.coverage(design, a)
    assert found.holds is False
    assert found.witness.sigma[0, 0] == pytest.approx(3 * found.witness.sigma.diagonal().min())
    equal = cv.Design(design.means, cv.cones.IID(30), design.weights)
    assert cv.coverage(equal, a).holds


def test_the_plot_shows_the_worst_pattern():
    _, c, m, design = treated(30, 1)
    (drawn,) = cv.plots.coverage(design, {"pooled": m * (c @ c) / 28}).lines[0].get_ydata()
    stretch = np.sqrt((3 + 1 / 29) / (1 + 1 / 29))
    assert drawn == pytest.approx(1 - 2 * stats.t.sf(stats.norm.ppf(0.975) / stretch, 28))


def test_its_limits_are_kept():
    options = {"criterion": "level", "prior": cv.priors.Point(sigma=1.0), "coverage": 0.95}
    with pytest.raises(cv.TooLargeError, match="memory_limit"):
        cv.solve(treated(1000, 4)[-1], memory_limit=0.1, **options)
    with pytest.raises(cv.ConicVarError, match="up to 1,000 rows"):
        cv.solve(treated(1001, 4)[-1], **options)


@ref.allows("gap to its lower bound")
def test_it_is_nearly_the_shortest_without_annihilation_too():
    best = cv.solve(treated(101, 4)[-1], "level", cv.priors.Point(sigma=1.0), coverage=0.95)
    assert best.gap < 0.05


def test_a_lower_bound_survives_lapacks_failure_on_tied_eigenvalues(monkeypatch):
    x, *_, design = treated(6, 1)
    options = {"prior": cv.priors.Point(sigma=1.0), "annihilate": x, "coverage": 0.95}
    monkeypatch.setattr("scipy.linalg.eigh", lambda a, **_: (np.empty(0), a[:, :0]))
    assert cv.solve(design, "level", **options).certified


@given(st.integers(0, 10**6))
def test_the_margin_is_the_least_over_the_vertices_where_classes_of_rows_differ_in_size(seed):
    half = np.random.default_rng(seed).normal(seed % 9 - 4, size=4)
    bias = np.concatenate([half, half[-2::-1]])  # Reversal pairs every row but the middle one.
    design = cv.Design(cv.means.Zero(7), cv.cones.Diagonal(7, max_ratio=5), np.eye(7))
    vertices = np.array(list(itertools.product([1, 5], repeat=7)))
    least = np.min(vertices @ bias / vertices.sum(axis=1))
    found = cv.check(design, np.diag(1 + bias) + np.eye(7, k=1) + np.eye(7, k=-1)).c1
    assert [found.lower, found.upper] == pytest.approx([least, least])
