"""Balanced designs with three or more factors, against the same programs with no symmetry."""

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import conicvar as cv

pytestmark = ref.allows("degenerate", "coverage=")


def shuffled(*levels):
    return np.unravel_index(np.random.default_rng(0).permutation(np.prod(levels)), levels)


def problem(w, factors, given=lambda operator: operator):
    shocks = sum(cv.weights.cluster(ids) * (k + 1) / 4 for k, ids in enumerate(factors))
    prior = cv.priors.Point(sigma=given(cv.weights.identity(w.size) + shocks))
    return cv.Design(cv.means.SumZero(w.size), cv.cones.Pattern(given(w)), given(w)), prior


@pytest.mark.parametrize("criterion", ["level", "mse"])
@pytest.mark.parametrize(
    ("levels", "used", "lags", "described"),
    [
        ((2, 3, 4), 3, 0, "by 8 numbers"),
        ((2, 2, 3, 2), 4, 0, "by 16 numbers"),
        ((2, 2, 3, 2), 3, 0, "by 16 numbers"),
        ((2, 3, 4), 3, 1, "by 8 matrices of up to 2 x 2"),
    ],
)
def test_the_reduction_keeps_the_optimum(criterion, levels, used, lags, described, tmp_path):
    *factors, time = shuffled(*levels)[:used]
    w = cv.weights.multiway(*factors, time=time, lags=lags)
    (design, prior), (plain, plain_prior) = problem(w, factors), problem(w, factors, np.asarray)
    reduced, whole = cv.solve(design, criterion, prior), cv.solve(plain, criterion, plain_prior)
    assert reduced.certified
    assert described in " ".join(str(reduced).split())
    assert reduced.value == pytest.approx(whole.value, rel=1e-5)
    a = np.asarray(reduced.matrix)
    assert cv.check(plain, a).conservative
    assert_allclose(reduced.matrix @ np.eye(len(a)), a, atol=1e-12)
    cv.save_solution(reduced, tmp_path / "crossed.npz")
    assert_allclose(np.asarray(cv.load_solution(tmp_path / "crossed.npz").matrix), a)


def test_sixty_thousand_shuffled_rows_are_eight_numbers():
    factors = shuffled(30, 40, 50)
    design, prior = problem(cv.weights.multiway(*factors), factors)
    best = cv.solve(design, "mse", prior)
    assert best.certified
    assert cv.check(design, best).conservative
    assert cv.risk(design, cv.truncate(design.weights), prior).mse == pytest.approx(best.et_value)
    assert "by 8 numbers" in " ".join(str(best).split())
