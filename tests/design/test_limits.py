"""Every cone keeps to its limits, judged by what it allocates and not by a clock."""

import contextlib
import tracemalloc

import numpy as np
import pytest
import reference as ref

import conicvar as cv
from conicvar._design.cones import parametric
from conicvar._support import limits


def hac(n):
    return cv.weights.hac(n, lags=2)


def ids(n, count):
    return np.random.default_rng(count).integers(0, count, n)


BUILDERS = {
    "AR1": cv.cones.AR1,
    "IID": cv.cones.IID,
    "PSD": cv.cones.PSD,
    "Aligned": lambda n: cv.cones.Aligned(hac(n)),
    "Band": lambda n: cv.cones.Band(n, bandwidth=2),
    "Block": lambda n: cv.cones.Block(ids(n, 50)),
    "Diagonal": lambda n: cv.cones.Diagonal(n, max_ratio=3),
    "Generated": lambda n: cv.cones.Generated([1, hac(n)]),
    "Panel": lambda n: cv.cones.Panel(ids(n, 50), ids(n, 9), lags=1),
    "Parametric": lambda n: cv.cones.Parametric(
        lambda a: cv.weights.identity(n) + a * hac(n), low=0, high=1
    ),
    "Pattern": lambda n: cv.cones.Pattern(hac(n), nonnegative=True),
    "Spatial": lambda n: cv.cones.Spatial(ids(n, 80), ids(n, 90), max_range=50),
    "Stationary": cv.cones.Stationary,
    "TwoWay": lambda n: cv.cones.TwoWay(ids(n, 50), ids(n, 9)),
}


@contextlib.contextmanager
def refused_within(gigabytes):
    tracemalloc.start()
    try:
        with pytest.raises(cv.TooLargeError):
            yield
        assert tracemalloc.get_traced_memory()[1] < 1e9 * gigabytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("n", [3000, 20_000])
@pytest.mark.parametrize("name", sorted(set(cv.cones.__all__) - {"Cone"}))
def test_a_design_past_the_memory_limit_is_refused_before_it_is_built(name, n):
    with refused_within(0.2):
        design = cv.Design(cv.means.Unrestricted(n), BUILDERS[name](n), hac(n))
        cv.solve(design, "mse", cv.priors.Point(sigma=1.0), memory_limit=0.2)


@pytest.mark.parametrize(
    "cone", sorted({"AR1", "IID", "PSD", "Band", "Diagonal", "Stationary", "Pattern"})
)
def test_billions_of_rows_are_refused_by_the_constructor(cone):
    with refused_within(0.001):
        BUILDERS[cone](3_000_000_000)


def test_a_curve_stops_at_the_deadline(monkeypatch):
    monkeypatch.setattr(limits, "GRACE", 0.0)
    design = cv.Design(cv.means.Unrestricted(20), cv.cones.AR1(20), hac(20))
    with pytest.raises(cv.SolverError, match="time limit was reached while evaluating a curve"):
        cv.solve(design, "mse", cv.priors.Point(sigma=1.0), time_limit=1e-9)


def test_a_curve_with_a_symmetry_needs_no_more_memory_than_its_blocks():
    clusters = cv.weights.cluster(np.arange(8000) // 80)
    cone = cv.cones.Parametric(lambda a: cv.weights.identity(8000) + a * clusters, low=0, high=1)
    design = cv.Design(cv.means.Constant(8000), cone, clusters)
    with ref.tolerating("smooth"):
        assert cv.solve(design, "mse", cv.priors.Point(sigma=1.0), memory_limit=0.2).certified


@ref.allows("gap")
def test_a_search_along_a_dense_family_keeps_only_a_few_of_its_members(monkeypatch):
    monkeypatch.setattr(parametric, "KEPT_ENTRIES", 0)
    n, ones = 400, np.ones(400)
    design = cv.Design(
        cv.means.Constant(n), BUILDERS["Spatial"](n) + cv.cones.IID(n), np.outer(ones, ones)
    )
    options = {"annihilate": ones, "coverage": 0.95, "tolerance": 0.5, "memory_limit": 0.02}
    tracemalloc.start()
    try:
        cv.solve(design, "level", cv.priors.Point(sigma=1.0), **options)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()
