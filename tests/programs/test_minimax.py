import cvxpy as cp
import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings, strategies as st

import conicvar as cv


def panel(units, periods, lags, more=0):
    """CHS's design, and parts of Σ: noise, units, serial correlation, and `more` of four others."""
    unit, time = ref.balanced(units, periods)
    design, w, n = ref.panel_problem_on(unit, time, lags)[0], cv.weights, len(unit)
    parts = [w.identity(n), w.cluster(unit), w.hac(n, lags=lags, time=time), w.cluster(time)]
    parts += [
        w.hac(n, lags=1, time=time),
        w.cluster(2 * unit + time % 2),
        w.cluster(2 * unit + (time < 3)),
    ]
    return design, parts[: 3 + more]


def ratio(design, a, baseline, sigma, mean_cov):
    w, mean = np.asarray(design.weights), np.zeros(design.size)
    return ref.mse(a, w, mean, sigma, mean_cov) / ref.mse(baseline, w, mean, sigma, mean_cov)


@pytest.mark.parametrize(
    ("more", "factor", "value"),
    [
        (0, 1, 0.58306),
        (0, 2, 0.73645),
        (0, 3, 0.87093),
        (0, 10, 0.9958),
        (0, None, 0.9997),
        (1, 2, 0.97079),
        (1, 3, 0.98882),
    ],
)
def test_the_gain_fades_as_less_is_known(more, factor, value):
    design, parts = panel(50, 12, 2, more)
    family = cv.priors.Family(sigma=parts, mean_cov=[1.0], factor=factor)
    best = cv.solve(design, "minimax", family)
    assert best.certified
    assert best.value == pytest.approx(value, abs=1e-4)
    assert cv.risk_range(design, best.matrix, family).worst == pytest.approx(best.value)
    words = " ".join(repr(best).split())
    assert f"at most {np.ceil(1000 * best.value) / 1000:g} of ET's" in words
    assert ("more than 0.1% better" in words) == (factor is None)


@pytest.mark.parametrize(("more", "factor"), [(1, 10), (3, 2), (4, None)])
def test_wide_families_close(more, factor):
    design, parts = panel(10, 6, 2, more)
    best = cv.solve(
        design,
        "minimax",
        cv.priors.Family(sigma=parts, mean_cov=1.0, factor=factor),
        tolerance=1e-3,
    )
    assert best.gap <= 1e-3
    assert best.value <= 1 + 1e-9


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([1.5, 10, None]))
def test_the_range_holds_a_dense_sample_and_is_attained(seed, factor):
    rng, design = np.random.default_rng(seed), ref.two_way_design(2, 3)
    roots = rng.normal(size=(5, 6, 3)) * 10 ** rng.uniform(-1, 1, (5, 1, 1))
    a, baseline, *parts = roots @ roots.transpose(0, 2, 1)
    family = cv.priors.Family(sigma=parts[:2], mean_cov=parts[2:], factor=factor)
    span = cv.risk_range(design, a, family, baseline=baseline)

    def at(t):
        return ratio(design, a, baseline, t[0] * parts[0] + t[1] * parts[1], t[2] * parts[2])

    sampled = [at(t) for t in (factor or 1e5) ** rng.uniform(-1.3, 1.3, (600, 3)).clip(-1, 1)]
    assert span.best * (1 - 1e-9) <= min(sampled)
    assert max(sampled) <= span.worst * (1 + 1e-9)
    assert (at(span.best_scales), at(span.worst_scales)) == pytest.approx((span.best, span.worst))
    mses = [cv.risk(design, x, span.worst_prior).mse for x in (a, baseline)]
    assert mses[0] / mses[1] == pytest.approx(span.worst)


@pytest.mark.parametrize("options", [{}, {"route": "sdp"}, {"annihilate": np.ones(6)}])
def test_minimax_matches_a_literal_program_over_a_grid(options):
    design, n = cv.Design(cv.means.Unrestricted(6), cv.cones.Diagonal(6), np.eye(6)), 6
    sigma, smooth = np.diag(1.0 + np.arange(n) % 3), 0.9 ** ref.distance(np.arange(n))
    a, worst = cp.Variable((n, n), PSD=True), cp.Variable()
    limits = [cp.diag(a) >= 1, *[a @ np.ones(n) == 0] * ("annihilate" in options)]
    for t in np.geomspace(1 / 9, 9, 41):
        psi = sigma + t * smooth
        mse = (cp.trace(a @ psi) - np.trace(sigma)) ** 2 + 2 * cp.sum_squares(
            ref.root(psi) @ a @ ref.root(psi)
        )
        limits.append(mse / ref.mse(np.eye(n), np.eye(n), np.zeros(n), sigma, t * smooth) <= worst)
    least = ref.optimum(cp.Problem(cp.Minimize(worst), limits))
    best = cv.solve(
        design, "minimax", cv.priors.Family(sigma=[sigma], mean_cov=[smooth], factor=3), **options
    )
    assert best.certified
    assert best.value == pytest.approx(least, rel=1e-4)


def test_another_baseline_and_a_saved_solution(tmp_path):
    design, parts = panel(4, 5, 1)
    family, unit_time = cv.priors.Family(sigma=parts, mean_cov=1.0, factor=2), ref.balanced(4, 5)
    rival = cv.weights.c2nw(*unit_time, lags=1)
    best = cv.solve(design, "minimax", family, baseline=rival)
    assert cv.risk_range(design, best.matrix, family, baseline=rival).worst == pytest.approx(
        best.value
    )
    cv.save_solution(best, tmp_path / "s.npz")
    assert repr(cv.load_solution(tmp_path / "s.npz")) == repr(best)


def test_vanishing_parts_are_ignored_and_an_unbounded_ratio_is_refused():
    design = cv.Design(cv.means.Unrestricted(4), cv.cones.Diagonal(4), np.eye(4))
    centred = (np.eye(4) - 1 / 4) * 4 / 3
    family = cv.priors.Family(sigma=[1.0], mean_cov=[np.ones((4, 4))])
    span = cv.risk_range(design, 2 * centred, family, baseline=centred)
    assert (
        span.worst == pytest.approx(span.best) == ratio(design, 2 * centred, centred, np.eye(4), 0)
    )
    with pytest.raises(cv.ConicVarError, match="bound"):
        cv.risk_range(design, np.eye(4), family, baseline=centred)


def test_a_family_goes_with_minimax_alone():
    design, family = ref.two_way_design(2, 2), cv.priors.Family(sigma=[1.0])
    for criterion, prior in (("mse", family), ("minimax", ref.UNIT_PRIOR)):
        with pytest.raises(cv.ConicVarError, match="family"):
            cv.solve(design, criterion, prior)
    with pytest.raises(cv.ConicVarError, match="up to 10 parts"):
        cv.priors.Family(sigma=[1.0] * 11)
