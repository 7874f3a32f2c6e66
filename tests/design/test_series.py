"""The cones for time series and curves, against the programs written literally."""

import numpy as np
import pytest
import reference as ref
from hypothesis import given, strategies as st

import conicvar as cv

N = 12
LAG = ref.distance(np.arange(N))
LONG_RUN, ONES = np.ones((N, N)) / N, np.ones(N)
PRIOR = cv.priors.Point(sigma=0.3**LAG)


def shortfall(solution, covariances, w=LONG_RUN):
    return max(np.sum((w - np.asarray(solution.matrix)) * sigma) for sigma in covariances)


@pytest.mark.parametrize(
    ("low", "means", "value"),
    [
        (0, cv.means.Constant, 4.616050),
        (-0.7, cv.means.Constant, 4.720485),
        (0, cv.means.Unrestricted, 4.929440),
    ],
)
def test_ar1_optima(low, means, value):
    lag, w = ref.distance(np.arange(24)), np.ones((24, 24)) / 24
    design = cv.Design(means(24), cv.cones.AR1(24, low=low), w)
    best = cv.solve(design, "mse", cv.priors.Point(sigma=0.3**lag), annihilate=np.ones(24))
    assert best.certified
    assert best.value == pytest.approx(value, rel=1e-5)
    assert shortfall(best, (rho**lag for rho in np.linspace(low, 0.7, 2001)), w) < 1e-11


@pytest.mark.parametrize("criterion", ["level", "mse"])
@pytest.mark.parametrize("bound", [None, 0.4])
def test_stationary_against_the_literal_program(criterion, bound):
    design = cv.Design(
        cv.means.Unrestricted(N),
        cv.cones.Stationary(N, bandwidth=3, max_correlation=bound),
        LONG_RUN,
    )
    sigma = np.where(LAG <= 3, 0.3**LAG, 0)
    best = cv.solve(design, criterion, cv.priors.Point(sigma=sigma), annihilate=ONES)
    assert best.certified
    assert best.value == pytest.approx(
        ref.optimum(ref.stationary_program(sigma, criterion, 3, bound)), 1e-5
    )


@given(st.floats(-0.9, 0.9))
def test_ar1_holds_its_interval_and_no_more(rho):
    if min(abs(rho - 0.1), abs(rho - 0.6)) > 1e-3:
        assert cv.cones.AR1(N, low=0.1, high=0.6).contains(2 * rho**LAG) == (0.1 < rho < 0.6)
    assert cv.cones.Stationary(N).contains(rho**LAG)
    assert not cv.cones.Stationary(N).contains(rho**LAG + np.diag(np.arange(N) / 10))


@ref.allows("degenerate")
def test_a_witness_names_the_parameter_between_a_grids_points():
    def design(cone):
        return cv.Design(cv.means.Span(cubic), cone, LONG_RUN)

    cubic = np.vander(np.linspace(-1, 1, N), 4)
    grid = cv.cones.Generated([rho**LAG for rho in (-0.7, 0, 0.7)])
    on_grid = cv.solve(design(grid), "level", cv.priors.Point(sigma=1.0), annihilate=cubic)
    witness = cv.check(design(cv.cones.AR1(N, low=-0.7)), on_grid).witness
    rhos = np.linspace(-0.7, 0.7, 14001)
    biases = [np.sum((np.asarray(on_grid.matrix) - LONG_RUN) * rho**LAG) / N for rho in rhos]
    assert witness.parameter == pytest.approx(rhos[np.argmin(biases)], abs=1e-4)
    assert witness.bias == pytest.approx(min(biases), rel=1e-5)


def test_a_parametric_cone_in_a_sum_is_saved_with_its_caveat(tmp_path):
    def smooth(length):
        return np.exp(-LAG / length)

    cone = cv.cones.Parametric(smooth, low=0.5, high=3) + cv.cones.IID(N)
    design = cv.Design(cv.means.Constant(N), cone, LONG_RUN)
    prior = cv.priors.Point(sigma=smooth(1.234) + np.eye(N))
    best = cv.solve(design, "mse", prior, annihilate=ONES, min_df=1.5)
    assert best.certified
    assert best.degrees_of_freedom >= 1.5 - 1e-9
    assert shortfall(best, [np.eye(N), *map(smooth, np.linspace(0.5, 3, 999))]) < 1e-11
    cv.save_solution(best, tmp_path / "best.npz")
    loaded = cv.load_solution(tmp_path / "best.npz")
    assert "smooth" in repr(loaded)
    assert loaded.expectation_ratio == best.expectation_ratio > 1
    assert cv.check(design, loaded).conservative


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda t: (t * (t > 0.2)) ** LAG, "not smooth enough"),
        (lambda t: np.eye(N) + 2 * t * (LAG == 1), "not PSD|positive semidefinite"),
    ],
)
def test_a_function_that_is_no_smooth_covariance_is_refused(function, cause):
    with pytest.raises(cv.ConicVarError, match=cause):
        cv.cones.Parametric(function, low=0.05, high=0.4)


def test_a_prior_off_the_curve_is_refused():
    design = cv.Design(cv.means.Constant(N), cv.cones.AR1(N, high=0.2), LONG_RUN)
    with pytest.raises(cv.ConicVarError, match="cone"):
        cv.solve(design, "mse", PRIOR)


class UnevenlyScaled(cv.cones.Cone):
    """The stationary cone with correlations of at most 0.4, stated with rows of any size."""

    size = N

    def span(self):
        return [1.0 * (k == LAG) for k in range(4)]

    def inequalities(self):
        rows = [
            0.4 * np.eye(N) / N + s * (k == LAG) / (2 * (N - k)) for k in (1, 2, 3) for s in (1, -1)
        ]
        return [row * 10.0 ** (3 * k - 8) for k, row in enumerate(rows)]


def test_inequalities_of_very_different_scales_certify():
    sigma = np.where(LAG <= 3, 0.3**LAG, 0)
    design = cv.Design(cv.means.Unrestricted(N), UnevenlyScaled(), LONG_RUN)
    best = cv.solve(design, "mse", cv.priors.Point(sigma=sigma), annihilate=ONES)
    assert best.certified
    assert best.value == pytest.approx(
        ref.optimum(ref.stationary_program(sigma, "mse", 3, 0.4)), 1e-5
    )


def test_a_curve_may_start_at_zero():
    cone = cv.cones.Parametric(lambda rho: rho * rho**LAG, low=0, high=0.5)
    assert cone.contains(0.3**LAG)
    assert not cone.contains(0.7**LAG)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_bound_on_the_correlation_holds_at_any_scale(scale):
    cone = cv.cones.Stationary(N, max_correlation=0.3)
    assert cone.contains(scale * 0.3**LAG)
    assert not cone.contains(scale * 0.31**LAG)


@pytest.mark.parametrize("route", ["auto", "sdp"])
def test_a_shock_that_lasts_for_ever_is_the_witness_against_demeaning(route):
    design = cv.Design(cv.means.Unrestricted(N), cv.cones.Stationary(N), LONG_RUN)
    with pytest.raises(cv.InfeasibleError, match="common to all rows") as raised:
        cv.solve(design, "mse", PRIOR, annihilate=np.ones(N), route=route)
    assert np.outer(raised.value.witness, raised.value.witness) == pytest.approx(LONG_RUN)
