"""The matrix-free method against literal programs, reference values and cvxpy."""

import numpy as np
import pytest
import reference as ref
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import conicvar as cv
from conicvar._numerics.solvers import backend
from conicvar._support import progress


@given(st.integers(0, 10**6), st.sampled_from(ref.CRITERIA), st.booleans())
def test_every_criterion_cone_mean_space_and_prior(seed, criterion, annihilates):
    dense = ref.random_problem(seed)
    design, prior = dense.declare()
    x = np.random.default_rng(seed).standard_normal(design.size) if annihilates else None
    expected = ref.optimum(dense.program(criterion, x))
    options = {"annihilate": x, "solver": "splitting", "route": "sdp"}
    if expected == np.inf:
        with pytest.raises(cv.ConicVarError, match="are infeasible:"):
            cv.solve(design, criterion, prior, **options)
        return
    with ref.tolerating("degenerate"):
        solution = cv.solve(design, criterion, prior, **options)
    a, slack = np.asarray(solution.matrix), 2e-5 * max(1, abs(expected))
    assert (solution.value, solution.lower_bound) == pytest.approx((expected,) * 2, abs=slack)
    assert dense.least_bias(a) >= -1e-7 * max(1, np.abs(a).max())


def variants():
    unit, time = ref.holes(6, 5)
    design, prior = ref.panel_problem_on(unit, time, 1)
    n, w = design.size, design.weights
    shifted = cv.priors.Point(sigma=1.0, mean=np.sin(np.arange(n)))
    effects = cv.cones.Generated([np.eye(n), ref.same(unit), ref.bartlett(time, 1)])
    return {
        "centred": (design, prior, np.ones(n)),
        "mixture": (design, cv.priors.Mixture([prior, shifted]), None),
        "sum zero": (cv.Design(cv.means.SumZero(n), design.cone, w), prior, None),
        "enlarged": (cv.Design(design.means, design.cone.enlarged(w), w), prior, None),
        "generated": (cv.Design(design.means, effects, w), prior, None),
        "aligned": (cv.Design(design.means, cv.cones.Aligned(w), w), shifted, None),
        "blocks": (*ref.panel_problem(5, 8, 1), None),
    }


@pytest.mark.parametrize("name", variants())
def test_splitting_alone_agrees_with_clarabel(name):
    design, prior, x = variants()[name]
    ours, theirs = (
        cv.solve(design, "mse", prior, annihilate=x, solver=s) for s in ("splitting", "clarabel")
    )
    assert (ours.solver, ours.certified, theirs.solver) == ("splitting", True, "clarabel")
    assert ours.value == pytest.approx(theirs.value, rel=2e-5)


@pytest.mark.parametrize(
    ("shape", "lags", "criterion", "value"),
    [((12, 10), 0, "mse", 616302.58), ((12, 10), 0, "level", 2066), ((15, 12), 2, "mse", 8.4893e6)],
)
@ref.allows("degenerate")
def test_panels_with_holes_reach_their_reference_values(shape, lags, criterion, value):
    design, prior = ref.panel_problem_on(*ref.holes(*shape), lags)
    solution = cv.solve(design, criterion, prior, solver="splitting")
    assert (solution.solver, solution.route, solution.certified) == ("splitting", "sdp", True)
    assert solution.value == pytest.approx(value, rel=2e-5)


@pytest.fixture(scope="module")
def panel():
    return ref.panel_problem_on(*ref.holes(15, 12), 2)


def test_a_tolerance_stops_early_without_a_warning(panel, recwarn):
    solution = cv.solve(panel[0], "mse", panel[1], tolerance=1e-2)
    assert 1e-5 < solution.gap <= 1e-2
    assert solution.lower_bound < 8.4893e6 < solution.value
    assert not solution.certified
    assert not recwarn.list


def test_a_saved_solution_is_checked_without_a_solver(panel, tmp_path, monkeypatch):
    design, prior = panel
    cv.save_solution(cv.solve(design, "mse", prior, tolerance=1e-3), tmp_path / "s.npz")
    monkeypatch.setattr("conicvar._design.cones.membership._margin_guesses", None)
    monkeypatch.setattr(backend, "run", None)
    assert cv.check(design, cv.load_solution(tmp_path / "s.npz")).conservative


def test_check_decides_bare_matrices_at_this_size(panel):
    design, prior = panel
    a = np.asarray(cv.solve(design, "mse", prior, tolerance=1e-3).matrix)
    assert cv.check(design, a + 0.01 * np.eye(len(a))).conservative
    verdict = cv.check(design, 0.97 * a)
    sigma = verdict.witness.sigma
    assert verdict.c1.holds is False
    assert np.trace((0.97 * a - np.asarray(design.weights)) @ sigma) < 0
    assert np.linalg.eigvalsh(sigma)[0] > -1e-12
    assert_allclose(sigma[np.asarray(design.weights) == 0], 0)


@pytest.mark.parametrize("keeps_best", [False, True])
@ref.allows("gap to its lower bound")
def test_an_interrupt_leaves_the_best_so_far_only_if_asked_to(panel, keeps_best):
    def interrupt(status):
        if "gap" in status:
            raise KeyboardInterrupt

    token = progress.WATCHER.set(progress.Watcher(interrupt, keeps_best))
    try:
        solution = cv.solve(panel[0], "mse", panel[1], annihilate=np.ones(153))
    except KeyboardInterrupt:
        solution = None
    finally:
        progress.WATCHER.reset(token)
    assert (solution is not None) == keeps_best
    if keeps_best:
        assert "interrupted" in solution.notes[0]
        assert cv.check(panel[0], solution).conservative


def test_what_splitting_cannot_take_is_named():
    with pytest.raises(cv.ConicVarError, match="does not take a support mask"):
        cv.solve(
            ref.two_way_design(2, 2), "mse", ref.UNIT_PRIOR, support=np.eye(4), solver="splitting"
        )
