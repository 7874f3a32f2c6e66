"""Awkward scales, side constraints and surroundings."""

import itertools
import multiprocessing
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import reference as ref
from awkward import awkward_problem, independent_value
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import conicvar as cv
from conicvar._numerics.solvers import backend, isolation
from conicvar._programs.algorithms import budget
from conicvar._programs.algorithms.splitting import algorithm


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from(ref.CRITERIA))
def test_awkward_designs_never_get_a_false_claim(seed, criterion):
    """No solver is accurate on all of these. So the reference's matrix is made conservative with
    room to spare, and its exact value is then an upper bound that owes nothing to conicvar."""
    dense, design, prior, sides, _ = awkward_problem(seed)
    size = np.abs(dense.w).max()
    if ref.optimum(dense.scaled(1 / size).program("minimal_correction", **sides)) == np.inf:
        with pytest.raises(cv.ConicVarError, match="are infeasible:"):
            cv.solve(design, criterion, prior, **sides)
        return
    with ref.tolerating("degenerate", "gap to its lower bound"):
        solution = cv.solve(design, criterion, prior, **sides)
    a = np.asarray(solution.matrix)
    assert dense.least_bias(a) >= -1e-6 * np.abs([a, dense.w]).max()
    assert_allclose(a * (1 - sides.get("support", 1)), 0, atol=1e-10 * np.abs(a).max())
    rival, slack = independent_value(dense, criterion, sides)
    assert solution.lower_bound <= rival + slack
    assert solution.value <= rival + slack + 0.01 * (not solution.certified) * abs(rival)


@pytest.mark.parametrize("seed", [108, 212, 247, 307, 348, 352, 377, 468, 522, 678, 767, 793])
def test_diffuse_large_and_singular_priors_end_certified(seed):
    _, design, prior, sides, _ = awkward_problem(seed)
    assert cv.solve(design, "mse", prior, **sides).certified


@pytest.mark.parametrize("mean_cov", [1e3, 1e10])
@pytest.mark.parametrize("annihilates", [False, True])
def test_means_that_the_optimum_cancels_do_not_matter(mean_cov, annihilates):
    x = ref.regressors(12, 0)[0][:, :2]
    problem = cv.regression_design(x, coefficient=1)
    prior = cv.priors.Gaussian(sigma=1.0, mean_cov=mean_cov)
    sides = {"annihilate": x} if annihilates else {}
    solution = cv.solve(problem.design, "mse", prior, **sides)
    assert solution.certified
    assert solution.value == pytest.approx(
        problem.solve().value, rel=1e-2 if mean_cov < 1e4 else 2e-5
    )


def test_variances_eight_orders_apart():
    scales, lag = np.logspace(-2, 2, 8), ref.distance(np.arange(8))
    mean, sigma = np.random.default_rng(0).normal(size=8), np.eye(8) + 0.3 * (lag == 1)
    both, w = np.outer(scales, scales), 1.0 * (lag <= 2)
    # The same program in units of each row's standard deviation, where a solver is accurate.
    rescaled = ref.Dense(w * both, np.eye(8), [w], prior=[(1, mean, sigma, 0 * sigma)])
    design = cv.Design(cv.means.Unrestricted(8), cv.cones.Band(8, bandwidth=2), w)
    solution = cv.solve(design, "level", cv.priors.Point(mean=mean * scales, sigma=sigma * both))
    assert solution.certified
    assert solution.value == pytest.approx(rescaled.solve("level"), rel=1e-5)


def test_without_a_time_limit_the_clock_decides_nothing(monkeypatch):
    scales, lag = np.logspace(-2, 2, 8), ref.distance(np.arange(8))
    design = cv.Design(cv.means.Unrestricted(8), cv.cones.Band(8, bandwidth=2), 1.0 * (lag <= 2))
    mean, sigma = np.random.default_rng(0).normal(size=8), np.eye(8) + 0.3 * (lag == 1)
    prior = cv.priors.Point(mean=mean * scales, sigma=sigma * np.outer(scales, scales))
    usual = cv.solve(design, "level", prior)
    clock = itertools.count(step=1000.0)
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    assert cv.solve(design, "level", prior).to_dict() == usual.to_dict()


def test_a_child_imports_nothing_from_the_working_folder(tmp_path, monkeypatch):
    for name in ("signal", "cloudpickle", "numpy"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit(7)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", ["", str(tmp_path), *sys.path])
    assert isolation.isolated(lambda: 42, None) == 42


def test_a_child_imports_the_same_copy_of_the_package(tmp_path, monkeypatch):
    (tmp_path / "conicvar").mkdir()
    (tmp_path / "conicvar" / "__init__.py").write_text("raise SystemExit(7)")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    assert isolation.isolated(lambda: sys.modules["conicvar"].__file__, None) == cv.__file__


@pytest.mark.parametrize(
    ("ids", "cause"),
    [(ref.balanced(2, 20_000), "20,000 periods"), (ref.holes(2000, 10), "has holes")],
)
def test_a_panel_that_is_too_large_is_told_why(ids, cause):
    design, prior = ref.panel_problem_on(*ids, 1)
    with pytest.raises(cv.TooLargeError, match=cause):
        cv.solve(design, "mse", prior)


@ref.allows("degenerate")
def test_a_feasible_problem_with_a_large_optimum_is_not_called_infeasible():
    unit, time = ref.balanced(3, 3)
    w = cv.weights.chs(unit, time, lags=1)
    design = cv.Design(cv.means.Constant(9), cv.cones.Block(unit).enlarged(w), w)
    assert cv.solve(design, "mse", cv.priors.Point(sigma=1.0), annihilate=np.ones(9)).certified


def test_infeasibility_is_not_taken_on_the_solvers_word(monkeypatch):
    monkeypatch.setattr(backend, "ISOLATE_AFTER", np.inf)
    monkeypatch.setattr(backend, "run", lambda *_, **__: "infeasible")
    with pytest.raises(cv.SolverError, match="undecided"):
        cv.solve(ref.two_way_design(3, 4), "mse", ref.UNIT_PRIOR, support=np.eye(12))


@ref.allows("is undefined")
def test_a_row_that_x_fits_exactly_is_proved_infeasible_at_any_size():
    x = np.column_stack([ref.regressors(300, 0)[0], np.arange(300) == 7])
    with pytest.raises(cv.ConicVarError, match="are infeasible:"):
        cv.regression_design(x, coefficient=5).solve()


def test_a_dual_with_no_interior_still_gives_a_bound():
    unit, time = ref.balanced(4, 4)
    c = np.linalg.pinv(np.column_stack([np.ones(16), time, (time == 3) * (unit % 2)]))[2]
    design = cv.Design(cv.means.Constant(16), cv.cones.TwoWay(unit, time), np.outer(c, c))
    assert cv.solve(design, "minimal_correction", support=ref.same(unit)).certified


def test_single_precision_is_accepted_at_its_own_precision():
    factor = np.random.default_rng(1).normal(size=(6, 2))
    w = cv.weights.hac(6, lags=1, kernel="uniform")
    values = []
    for kind in ("f8", "f4"):
        square = (factor @ factor.T).astype(kind)
        design = cv.Design(cv.means.Span(factor), cv.cones.Generated([np.eye(6), square]), w)
        prior = cv.priors.Gaussian(
            sigma=square + np.eye(6, dtype=kind), mean_cov=square, mean=square[0]
        )
        values.append(cv.solve(design, "mse", prior).value)
    assert values[1] == pytest.approx(values[0], rel=1e-4)
    with pytest.raises(cv.ConicVarError, match="not PSD"):
        cv.solve(
            design, "mse", cv.priors.Point(sigma=square - np.float32(1e-3) * np.eye(6, dtype="f4"))
        )


def band_value(n, solver="clarabel"):
    _, design, prior = ref.band_problem(n)
    solution = cv.solve(design, "level", prior, solver=solver)
    return solution.solver, solution.value


def isolated_band_value(n):
    backend.ISOLATE_AFTER = -1.0
    return band_value(n)


def test_solves_in_threads_leave_standard_output_alone():
    out, descriptor = sys.stdout, os.fstat(1)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(band_value, [20] * 8, ["clarabel", "scs"] * 4))
    assert_allclose([value for _, value in results], 57.833684, rtol=1e-5)
    assert sys.stdout is out
    assert os.path.samestat(descriptor, os.fstat(1))


def test_a_pool_worker_can_start_a_child():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(isolated_band_value, [20]) == ("clarabel", pytest.approx(57.833684))


def test_a_child_obeys_the_thread_limit_and_the_clock():
    with threadpool_limits(1):
        assert isolation.isolated(isolation.allowed_threads, None) == 1
    with pytest.raises(TimeoutError):
        isolation.isolated(lambda: __import__("time").sleep(60), 0.2)


def test_running_out_of_memory_is_too_large(monkeypatch):
    def full(*_, **__):
        raise MemoryError

    monkeypatch.setattr(backend, "ISOLATE_AFTER", np.inf)
    monkeypatch.setattr(backend, "run", full)
    monkeypatch.setattr(algorithm, "SplitProgram", full)
    with pytest.raises(cv.TooLargeError, match="out of memory"):
        cv.solve(ref.two_way_design(3, 4), "mse", ref.UNIT_PRIOR)


def test_a_refusal_comes_before_any_eigendecomposition(monkeypatch):
    design, prior = ref.panel_problem_on(*ref.holes(30, 18), 2)
    monkeypatch.setattr(np.linalg, "eigh", None)
    monkeypatch.setattr(np.linalg, "eigvalsh", None)
    with pytest.raises(cv.TooLargeError, match="memory_limit"):
        cv.solve(design, "mse", prior, memory_limit=0.01)
