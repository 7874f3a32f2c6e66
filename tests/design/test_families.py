"""Families with several parameters or a kink, places, and series whose rows have labels."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import reference as ref
from scipy import special
from scipy.linalg import toeplitz

import conicvar as cv

N = 10
LAG, ONES = ref.distance(np.arange(N)), np.ones(N)


def solved(cone, sigma, **options):
    n = cone.size
    design = cv.Design(cv.means.Constant(n), cone, np.ones((n, n)) / n)
    return design, cv.solve(
        design, "mse", cv.priors.Point(sigma=sigma), annihilate=np.ones(n), **options
    )


def least_ratio(best, members):
    return min(np.sum(np.asarray(best.matrix) * s) * len(s) / s.sum() for s in members)


def ar2(theta):
    rho = [1, theta[0] / (1 - theta[1])]
    while len(rho) < N:
        rho.append(theta[0] * rho[-1] + theta[1] * rho[-2])
    return toeplitz(rho)


def test_an_optimum_is_conservative_on_the_whole_box():
    cone = cv.cones.Parametric(ar2, low=[-0.3, -0.3], high=[0.5, 0.2])
    design, best = solved(cone, ar2([0.21, 0.03]))
    members = list(map(ar2, product(np.linspace(-0.3, 0.5, 61), np.linspace(-0.3, 0.2, 61))))
    assert best.gap <= 1e-4
    assert 1 - 1e-9 <= least_ratio(best, members) <= 1 + 1e-3
    assert cv.check(design, np.asarray(best.matrix)).conservative
    witness = cv.check(design, 0.99 * best.matrix).witness
    assert witness.sigma == pytest.approx(ar2(witness.parameter) / N)


def test_a_dip_inside_a_box_of_three_is_found():
    def family(theta):
        away = np.sum((theta - [0.31, 0.62, 0.17]) ** 2)
        return np.diag([1 + away, 3 - away])

    cone = cv.cones.Parametric(family, low=[0] * 3, high=[1] * 3)
    design = cv.Design(cv.means.Zero(2), cone, np.zeros((2, 2)))
    assert cv.check(design, np.diag([3.001, -1])).conservative
    witness = cv.check(design, np.diag([2.999, -1])).witness
    assert witness.parameter == pytest.approx((0.31, 0.62, 0.17), abs=1e-4)


@ref.allows("gap")
def test_a_kink_gets_a_stated_accuracy():
    def bartlett(width):
        return np.maximum(1 - LAG / width, 0)

    _, best = solved(cv.cones.Parametric(bartlett, low=1, high=3.5), 1.0, tolerance=1e-2)
    assert least_ratio(best, map(bartlett, [2, 3, *np.linspace(1, 3.5, 999)])) >= 1
    assert best.gap < 1e-2
    assert "not smooth" in repr(best)


MODELS = {
    "exponential": lambda u: np.exp(-u),
    "gaussian": lambda u: np.exp(-(u**2)),
    "matern": lambda u: (1 + u) * np.exp(-u),
    "spherical": lambda u: (1 - 1.5 * u + u**3 / 2) * (u < 1),
}


@pytest.mark.parametrize("model", MODELS)
def test_spatial_models_hold_every_range(model):
    x, y = np.random.default_rng(0).uniform(0, 10, (2, N))[:, [*range(N), 0]]
    apart = np.hypot(ref.distance(x), ref.distance(y))
    cone = cv.cones.Spatial(x, y, max_range=2, distance="planar", model=model)
    _, best = solved(cone, MODELS[model](apart / 0.9), tolerance=1e-3)
    members = (MODELS[model](apart / length) for length in np.geomspace(1e-4, 2, 999))
    assert 1 - 1e-9 <= least_ratio(best, members) <= 1.01


@pytest.mark.parametrize("nu", [0.5, 1.0, 1.5, 2.5, 4.2])
def test_materns_correlation_is_a_bessel_function(nu):
    options = {"max_range": 1, "distance": "planar", "model": "matern", "smoothness": nu}
    cone = cv.cones.Spatial([0, 0], [0, 2], **options)
    at_most = 2 * special.kv(nu, 2) / special.gamma(nu)
    assert cone.contains(toeplitz([1, 0.999 * at_most]))
    assert not cone.contains(toeplitz([1, 1.001 * at_most]))


def test_on_a_sphere_the_range_is_in_kilometres():
    cone = cv.cones.Spatial([0, 0], [179.5, -179.5], max_range=100)
    at_most = np.exp(-111.195 / 100)
    assert cone.contains(toeplitz([1, 0.999 * at_most]))
    assert not cone.contains(toeplitz([1, 1.001 * at_most]))


STEPS = np.array([5, 0, 1, 9, 2, 6, 3])
MONTHS = pd.Period("2000-11", "M") + pd.Index(STEPS)


@pytest.mark.parametrize(
    "time",
    [
        1990 + STEPS,
        2000 + STEPS / 4,
        [f"{2000 + k // 4}Q{k % 4 + 1}" for k in STEPS],
        pd.PeriodIndex(MONTHS),
        pd.PeriodIndex(MONTHS).to_timestamp(),
        [int(month.strftime("%Y%m")) for month in MONTHS],
        [(month.year, month.month) for month in MONTHS],
    ],
    ids=["years", "fractions", "quarters", "periods", "dates", "digits", "pairs"],
)
def test_series_cones_follow_time(time):
    apart = ref.distance(STEPS).astype(int)
    assert cv.cones.AR1(7, time=time).contains(0.6**apart)
    assert not cv.cones.AR1(7, time=time).contains(0.6 ** ref.distance(np.arange(7)))
    assert cv.cones.Stationary(7, bandwidth=1, time=time).contains(np.eye(7) + 0.4 * (apart == 1))


@pytest.mark.parametrize(
    ("time", "cause"),
    [([1, 1, 2], "one row in each"), ([1, 2], "2 labels"), ([0, 1.5, 2.5], "whole")],
)
def test_times_that_are_no_series_are_refused(time, cause):
    with pytest.raises(cv.ConicVarError, match=cause):
        cv.cones.AR1(3, time=time)


@pytest.mark.parametrize(
    "cone", ['"ar1"', '{ kind = "band", bandwidth = 1 }', '{ kind = "stationary", bandwidth = 1 }']
)
def test_problem_files_follow_their_rows_and_read_fractions(cone, tmp_path):
    def loaded(time):
        (path := tmp_path / "p.toml").write_text(
            f'format = 1\nrows.time = {time}\nmeans = "zero"\ncone = {cone}\n'
            'weights = { kind = "toeplitz", values = [1, "1/3"] }\n'
            'estimators.ar1 = { kind = "ar1", rho = "1/2" }'
        )
        return cv.load_problem(path)

    problem, apart = loaded([3, 7, 2]), ref.distance(np.array([3, 7, 2]))
    assert np.asarray(problem.design.weights) == pytest.approx(np.eye(3) + (apart == 1) / 3)
    assert np.asarray(problem.estimators["ar1"]) == pytest.approx(0.5**apart)
    assert problem.design.cone.contains(0.3**apart * (apart <= 1 if "band" in cone else 1))
    with pytest.raises(cv.ConicVarError, match="share a period"):
        loaded([1, 1, 2])


@pytest.mark.parametrize("rho", [0.9, 0.6180339887])
@pytest.mark.parametrize("kind", ["diagonal", "iid", "block", "curve"])
def test_a_plain_member_of_a_sum_with_a_curve_is_recognised(kind, rho):
    n = 24
    lag, groups = ref.distance(np.arange(n)), np.arange(n) // 3
    other, member = {
        "diagonal": (cv.cones.Diagonal(n), np.diag(np.linspace(1, 2, n))),
        "iid": (cv.cones.IID(n), np.eye(n)),
        "block": (cv.cones.Block(groups), np.eye(n) + ref.same(groups)),
        "curve": (cv.cones.AR1(n, low=-0.5, high=0.1), (-0.3) ** lag),
    }[kind]
    cone = cv.cones.AR1(n, low=0.5, high=0.99) + other
    assert cone.contains(rho**lag + member)
    assert not cone.contains((-0.8) ** lag)


def test_a_band_links_the_rows_that_share_a_period(tmp_path):
    (path := tmp_path / "p.toml").write_text(
        'format = 1\nrows = { units = 5, periods = 3 }\nmeans = "zero"\nweights = "ones"\n'
        'cone = { kind = "band", bandwidth = 1 }'
    )
    design, time = cv.load_problem(path).design, np.tile(np.arange(3), 5)
    assert design.cone.contains(ref.same(time))
    assert not design.cone.contains(np.ones((15, 15)))
    assert cv.check(design, 2 * np.eye(15)).conservative is False
