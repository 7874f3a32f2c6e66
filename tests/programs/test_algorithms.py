"""Every route and algorithm of the solver, by the public call and against a literal program."""

import numpy as np
import pytest
import reference as ref

import conicvar as cv
from conicvar._numerics.solvers import backend
from conicvar._programs.algorithms import registry
from conicvar._programs.algorithms.conic.programs import DualProgram, PrimalProgram
from conicvar._programs.algorithms.low_rank import LowRank
from conicvar._programs.algorithms.splitting.algorithm import Splitting

N = 8
LAG = ref.distance(np.arange(N))
W, SIGMA, MEAN_COV = 1.0 * (LAG <= 2), np.eye(N) + 0.3 * (LAG == 1), 0.9**LAG


def literal(criterion, w=W, pattern=LAG <= 2, mean_cov=MEAN_COV, support=None, any_mean=True):
    import cvxpy as cp

    a, psd = cp.Variable((N, N), symmetric=True), cp.Variable((N, N), PSD=True)
    rules = [cp.multiply(pattern, a - w - psd) == 0, *([a >> 0] if any_mean else [])]
    rules += [] if support is None else [cp.multiply(~support, a) == 0]
    root, level = ref.root(SIGMA + mean_cov), cp.trace(a @ (SIGMA + mean_cov))
    mse = cp.square(level - np.sum(w * SIGMA)) + 2 * cp.sum_squares(root @ a @ root)
    return ref.optimum(cp.Problem(cp.Minimize(level if criterion == "level" else mse), rules))


@pytest.fixture
def only(monkeypatch):
    """Leaves one algorithm in the registry."""

    def keep(algorithm):
        if algorithm.solver == "sdpa" and "sdpa" not in backend.installed():
            pytest.skip("SDPA is not installed")
        monkeypatch.setattr(registry.make_plans, "__defaults__", ([algorithm],))

    return keep


@pytest.mark.parametrize(
    ("algorithm", "criterion"),
    [
        *((PrimalProgram(s, c), "mse") for s in ("clarabel", "scs") for c in ("plain", "whitened")),
        (PrimalProgram("clarabel", "plain"), "level"),
        (PrimalProgram("sdpa", "plain"), "level"),
        (DualProgram(), "level"),
        (Splitting(), "mse"),
        (Splitting(), "level"),
    ],
    ids=lambda value: " ".join(map(str, getattr(value, "__dict__", {}).values())) or None,
)
@pytest.mark.parametrize("route", ["auto", "sdp"])
def test_each_algorithm_alone(only, algorithm, criterion, route):
    only(algorithm)
    design = cv.Design(cv.means.Unrestricted(N), cv.cones.Band(N, bandwidth=2), W)
    prior = cv.priors.Gaussian(sigma=SIGMA, mean_cov=MEAN_COV)
    best = cv.solve(design, criterion, prior, route=route, solver=algorithm.solver)
    assert (best.route, best.solver) == (
        "sdp" if route == "sdp" else "reduced_sdp",
        algorithm.solver,
    )
    assert best.certified
    assert [best.lower_bound, best.value] == pytest.approx([literal(criterion)] * 2, rel=1e-5)


def test_a_large_mean():
    design = cv.Design(cv.means.Unrestricted(N), cv.cones.IID(N), np.ones((N, N)))
    best = cv.solve(design, "mse", cv.priors.Point(sigma=1.0, mean=100.0))
    assert best.value == pytest.approx(2 * N**2 / (N - 1), rel=1e-4)  # The sample variance's.


def test_low_rank(only):
    only(LowRank())
    support, everything = LAG != 3, np.ones((N, N))
    design = cv.Design(cv.means.Zero(N), cv.cones.PSD(N), 0.8**LAG)
    best = cv.solve(design, "level", cv.priors.Point(sigma=SIGMA), support=support, route="sdp")
    assert best.solver == "low_rank"
    expected = literal("level", 0.8**LAG, everything, 0 * SIGMA, support, any_mean=False)
    assert [best.lower_bound, best.value] == pytest.approx([expected] * 2, rel=1e-5)


def test_the_clustered_route_agrees_with_the_general_one():
    x, ids = ref.regressors(70, 14)
    problem = cv.regression_design(x, coefficient=1, clusters=ids)
    clustered, general = problem.solve(), problem.solve(route="sdp", solver="splitting")
    assert ("in the dual" in clustered.reduction, general.route) == (True, "sdp")
    assert clustered.value == pytest.approx(general.value, rel=2e-5)
    a, w = np.asarray(clustered.matrix), np.asarray(problem.design.weights)
    assert clustered.value == pytest.approx(ref.mse(a, w, np.zeros(70), np.eye(70), 0 * a))


def test_single_precision_inside_the_steps_costs_the_answer_no_digits():
    design, prior = ref.panel_problem_on(*ref.holes(13, 10), 2)
    best = cv.solve(design, "mse", prior, solver="splitting", tolerance=2e-5)
    a, w = np.asarray(best.matrix), np.asarray(design.weights)
    assert (design.size >= 100, best.solver, best.gap <= 2e-5) == (True, "splitting", True)
    assert np.linalg.eigvalsh(a)[0] >= -1e-12 * np.abs(a).max()
    excess = np.asarray(best.matrix.completions[0].psd)
    assert np.linalg.eigvalsh(excess)[0] >= -1e-12 * np.abs(a).max()
    assert np.abs((a - w - excess)[w != 0]).max() <= 1e-11 * np.abs(a).max()
