"""Reduced programs against unreduced ones, with and without a symmetry to use."""

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from reference import CRITERIA, UNIT_PRIOR

import conicvar as cv
from conicvar._numerics.solvers import backend

w = cv.weights
UNIT, TIME = ref.balanced(3, 5, seed=1)
N = len(UNIT)
PANEL, PANEL_PRIOR = ref.panel_problem(3, 5, 1, seed=1)
TWO_WAY = ref.two_way_design(3, 5, seed=1)
UNEQUAL = np.random.default_rng(0).permutation([0, 1, 1, 2, 2, 3, 3, 3, 4, 4, 4, 5, 5, 5, 5])


def design(cone, weights, means=None):
    return cv.Design(means or cv.means.Unrestricted(N), cone, weights)


def point(variances, mean=0.0):
    return cv.priors.Point(sigma=np.diag(1.0 + variances), mean=mean)


#: A design, a prior, side constraints, and words from the symmetry that must be found.
CASES = {
    "both exchangeable": (TWO_WAY, UNIT_PRIOR, {}, "exchangeable positions"),
    "with A1 = 0": (TWO_WAY, UNIT_PRIOR, {"annihilate": np.ones(N)}, "exchangeable positions"),
    "sum zero": (
        design(TWO_WAY.cone, TWO_WAY.weights, cv.means.SumZero(N)),
        UNIT_PRIOR,
        {},
        "exchangeable",
    ),
    "supported": (TWO_WAY, UNIT_PRIOR, {"support": w.two_way(UNIT, TIME)}, "exchangeable"),
    "spectral": (PANEL, PANEL_PRIOR, {"spectral": True}, "time reversal"),
    "enlarged": (
        design(PANEL.cone.enlarged(PANEL.weights), PANEL.weights),
        PANEL_PRIOR,
        {},
        "time reversal",
    ),
    "enlarged, trending": (
        design(PANEL.cone.enlarged(PANEL.weights), PANEL.weights),
        point(TIME),
        {},
        "3 exchangeable",
    ),
    "panel": (PANEL, PANEL_PRIOR, {}, "3 exchangeable groups and time reversal"),
    "trending variance": (
        PANEL,
        point(TIME),
        {},
        "3 exchangeable groups, so that A is described by 2",
    ),
    "trending mean": (
        PANEL,
        point(0 * TIME, mean=TIME),
        {},
        "3 exchangeable groups, so that A is described by 2",
    ),
    "odd mean": (PANEL, point(0 * TIME, mean=TIME - 2), {}, "time reversal"),
    "unit variances": (TWO_WAY, point(UNIT), {}, "5 exchangeable groups"),
    "mixture": (PANEL, cv.priors.Mixture([PANEL_PRIOR, point(TIME)]), {}, "3 exchangeable"),
    "equal clusters": (
        design(cv.cones.Block(UNIT), w.cluster(UNIT)),
        UNIT_PRIOR,
        {"annihilate": np.ones(N)},
        "described by 3 numbers",
    ),
    "unequal clusters": (
        design(cv.cones.Diagonal(N), w.cluster(UNEQUAL)),
        UNIT_PRIOR,
        {},
        "6 independent groups",
    ),
    "distinct blocks": (
        design(cv.cones.Block(UNEQUAL), w.cluster(UNEQUAL)),
        point(np.arange(N)),
        {},
        "6 independent groups",
    ),
    "band across blocks": (
        design(cv.cones.Band(N, bandwidth=2), w.cluster(UNEQUAL)),
        UNIT_PRIOR,
        {},
        "6 independent groups",
    ),
    "components": (
        design(cv.cones.Generated([w.identity(N), w.cluster(UNIT)]), TWO_WAY.weights),
        UNIT_PRIOR,
        {},
        "exchangeable",
    ),
    "one odd row": (PANEL, point(1e-6 * (np.arange(N) == 7)), {}, None),
    "one odd mean": (TWO_WAY, point(0 * TIME, mean=np.arange(N) == 7), {}, None),
    "odd side constraint": (TWO_WAY, UNIT_PRIOR, {"annihilate": np.arange(N) - 7}, None),
}


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("name", CASES)
@ref.allows("degenerate")
def test_reduced_and_unreduced_agree(name, criterion):
    problem, prior, sides, symmetry = CASES[name]
    reduced, whole = (
        cv.solve(problem, criterion, prior, route=r, **sides) for r in ("auto", "sdp")
    )
    assert reduced.reduction is None if symmetry is None else symmetry in reduced.reduction
    assert (reduced.certified, whole.certified, whole.route) == (True, True, "sdp")
    assert reduced.value == pytest.approx(whole.value, rel=1e-5, abs=1e-6)
    dense, y = np.asarray(reduced.matrix), np.arange(N) ** 0.5
    assert_allclose(reduced.matrix @ y, dense @ y, atol=1e-10 * np.abs(dense).max())
    assert cv.check(problem, dense).conservative


def test_the_answer_follows_the_rows_when_they_are_shuffled():
    order = np.random.default_rng(3).permutation(18)
    plain, shuffled = (
        cv.solve(d, "mse", p)
        for d, p in (ref.panel_problem(3, 6, 1), ref.panel_problem(3, 6, 1, seed=3))
    )
    assert_allclose(
        np.asarray(shuffled.matrix), np.asarray(plain.matrix)[np.ix_(order, order)], atol=1e-9
    )


@ref.allows("degenerate")
def test_a_large_two_way_design_is_solved_and_checked_without_dense_matrices():
    units, periods = 400, 250
    large = ref.two_way_design(units, periods, seed=0)
    assert cv.solve(large, "minimal_correction").value == pytest.approx(1)
    assert cv.solve(large, "level", UNIT_PRIOR).value == pytest.approx(
        2 * units * periods, rel=1e-6
    )
    solution = cv.solve(large, "mse", UNIT_PRIOR, annihilate=np.ones(units * periods))
    assert (solution.route, solution.certified) == ("reduced_sdp", True)
    assert cv.check(large, solution).conservative
    assert large.weights.estimate(cv.check(large, large.weights).witness.mean) == pytest.approx(-1)
    enlarged = cv.Design(large.means, large.cone.enlarged(large.weights), large.weights)
    assert cv.solve(enlarged, "mse", UNIT_PRIOR).route == "closed_form"


@pytest.mark.parametrize("criterion", ["level", "mse"])
@pytest.mark.parametrize("centred", [False, True])
@ref.allows("degenerate")
def test_many_units_stay_certified(criterion, centred):
    problem, prior = ref.panel_problem(10_000, 12, 2)
    assert cv.solve(
        problem, criterion, prior, annihilate=np.ones(problem.size) if centred else None
    ).certified


def test_repair_under_annihilation_needs_no_second_solve(monkeypatch):
    calls, run = [], backend.run
    monkeypatch.setattr(backend, "run", lambda *a, **k: calls.append(a) or run(*a, **k))
    problem, prior = ref.panel_problem(10_000, 30, 2)
    assert cv.solve(problem, "mse", prior, annihilate=np.ones(problem.size)).gap < 1e-6
    assert len(calls) == 1
