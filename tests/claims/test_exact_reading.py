"""An exact check is about the problem that the user stated."""

import json
from fractions import Fraction

import numpy as np
import pytest
import reference as ref

import conicvar as cv


@pytest.mark.parametrize("n", [7, 22, 25])
def test_a_ratio_of_whole_numbers_stays_exact(n):
    problem = cv.regression_design(np.ones((n, 1)), coefficient=0)
    hc0 = problem.estimators["hc0"]
    for hc1 in (
        hc0 * n / (n - 1),
        hc0 / (n - 1) * n,
        Fraction(n, n - 1) * hc0,
        hc0 + hc0 / (n - 1),
    ):
        assert cv.check(problem.design, hc1, exact=True).conservative is True


def test_fractions_that_no_float_holds_are_read_as_given():
    above = 1 + Fraction(1, 10**30)
    w = np.diag([above, Fraction(1)])
    design = cv.Design(cv.means.Zero(2), cv.cones.Diagonal(2), w)
    assert cv.check(design, np.eye(2), exact=True).conservative is False
    assert cv.check(design, cv.weights.identity(2) * above, exact=True).conservative is True


@pytest.mark.parametrize("tiny", [1e-12, 1e-200])
def test_a_tiny_entry_of_a_pattern_is_a_link(tiny):
    clusters, near = cv.weights.cluster(np.arange(120) // 3), np.zeros((120, 120))
    near[20, 50] = near[50, 20] = tiny
    design = cv.Design(cv.means.Zero(120), cv.cones.Pattern(clusters + near), np.ones((120, 120)))
    assert cv.check(design, clusters).witness.bias == pytest.approx(-1)
    with pytest.raises(cv.TooLargeError, match="the cone"):
        cv.check(design, clusters, exact=True)


def test_the_counterexample_is_the_worst_and_not_a_rounding_error():
    """Hartung and Knapp's estimator. Its floats also miss the constant mean, by about 1e-18."""
    v = np.array([3256, 1946, 4154, 200, 512, 69, 2230, 40, 564]) / 1e4
    c = 1 / (v + 0.3) / np.sum(1 / (v + 0.3))
    residual = np.eye(9) - np.outer(np.ones(9), c)
    a = residual.T @ np.diag(c) @ residual / 8
    design = cv.Design(cv.means.Constant(9), cv.cones.Generated([np.diag(v), 1.0]), np.outer(c, c))
    worst, exact = cv.check(design, a).witness, cv.check(design, a, exact=True).witness
    assert exact.bias / np.trace(exact.sigma) == pytest.approx(worst.bias)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("source", ["means", "prior", "both"])
def test_the_order_of_the_rows_does_not_decide_whether_there_is_a_proof(seed, source):
    def proved(rows):
        unit, time = np.divmod(rows, 3)
        means = cv.means.Constant(120) if source == "prior" else cv.means.Span(np.eye(3)[time])
        sigma = 1.0 if source == "means" else ref.same(unit) * 0.5 ** ref.distance(time)
        design = cv.Design(means, cv.cones.Block(unit), cv.weights.cluster(unit))
        return cv.prove(design, "level", cv.priors.Point(sigma=sigma))

    shuffled, in_order = (
        proved(np.random.default_rng(seed).permutation(120)),
        proved(np.arange(120)),
    )
    assert float(shuffled.upper) == pytest.approx(float(in_order.upper))


@pytest.mark.parametrize("n", range(3, 12))
def test_an_unbiased_estimator_is_never_refuted_by_its_rounding(n):
    design = cv.Design(cv.means.Constant(n), cv.cones.Diagonal(n), np.ones((n, n)) / n**2)
    residuals = np.eye(n) - 1 / n
    hc1 = residuals @ residuals * (n / (n - 1)) / n**2
    assert cv.check(design, hc1, exact=True).conservative is not False


def test_a_tiny_probability_is_stated_as_given(tmp_path):
    design = cv.Design(cv.means.Unrestricted(3), cv.cones.Diagonal(3), np.eye(3))
    parts = [cv.priors.Point(sigma=1.0), cv.priors.Point(sigma=2.0)]
    prior = cv.priors.Mixture(parts, probabilities=[1 - 1e-9, 1e-9])
    cv.prove(design, "level", prior).save(path := tmp_path / "proof.json")
    stated = json.loads(path.read_text())["problem"]["prior"]
    assert Fraction(stated[1]["probability"]) == Fraction(1, 10**9)
