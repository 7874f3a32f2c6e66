"""The three programs against reference values and against their literal formulation."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest
import reference as ref
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from reference import CRITERIA, UNIT_PRIOR

import conicvar as cv
from conicvar._numerics.solvers import backend
from conicvar._programs.algorithms.splitting.algorithm import Splitting
from conicvar._programs.criteria.base import ClosedForm
from conicvar._programs.criteria.mse import MeanSquaredError

seeds, criteria = st.integers(0, 10**6), st.sampled_from(CRITERIA)


def close(value):
    return pytest.approx(value, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("route", ["auto", "sdp"])
@pytest.mark.parametrize(
    ("n", "criterion", "value", "et_value"),
    [
        (20, "minimal_correction", 1.1783475, 1.1783475),
        (20, "level", 57.833684, 120.16278),
        (20, "mse", 2136.4564, 17293.989),
        (60, "level", 165.85930, None),
        (60, "mse", 10573.3956, None),
    ],
)
def test_band_reference_values(n, criterion, value, et_value, route):
    _, design, prior = ref.band_problem(n)
    solution = cv.solve(design, criterion, prior, route=route)
    assert (solution.value, solution.lower_bound) == (close(value), close(value))
    assert et_value is None or solution.et_value == close(et_value)


@pytest.mark.parametrize("route", ["auto", "sdp"])
@pytest.mark.parametrize(
    ("criterion", "value", "et_value"),
    [("minimal_correction", 1, 1), ("level", 24, 36), ("mse", 1018.285715, 1104)],
)
@ref.allows("degenerate")
def test_two_way_reference_values(criterion, value, et_value, route):
    solution = cv.solve(ref.two_way_design(3, 4, seed=0), criterion, UNIT_PRIOR, route=route)
    assert (solution.value, solution.lower_bound, solution.et_value) == close(
        (value, value, et_value)
    )


@pytest.mark.parametrize(
    ("shape", "criterion", "value", "et_value"),
    [
        ((3, 6, 1), "level", close(1.1142858), 1.1653949),
        ((3, 6, 1), "mse", close(0.6399665), 0.9461828),
        ((44, 30, 2), "level", close(1.013446), 1.022522),
        ((44, 30, 2), "mse", pytest.approx(0.0769, abs=5e-5), 0.140108),
    ],
)
@ref.allows("degenerate")
def test_panel_reference_values(shape, criterion, value, et_value):
    design, prior = ref.panel_problem(*shape, seed=0)
    solution = cv.solve(design, criterion, prior)
    unit = cv.risk(design, design.weights, prior).target ** (2 if criterion == "mse" else 1)
    assert solution.certified
    assert (solution.value / unit, solution.et_value / unit) == (value, close(et_value))


def test_side_constraints_recover_the_familiar_matrices():
    ids = np.array([0, 1, 2, 0, 1, 2])
    design = cv.Design(cv.means.Unrestricted(6), cv.cones.Block(ids), cv.weights.cluster(ids))
    solution = cv.solve(design, "level", cv.priors.Point(sigma=1.0), annihilate=np.ones(6))
    assert_allclose(np.asarray(solution.matrix), 1.5 * (ref.same(ids) - 1 / 3), atol=1e-4)
    w = np.kron(np.ones((2, 2)), np.eye(2))
    design = cv.Design(cv.means.Zero(4), cv.cones.PSD(4), w)
    solution = cv.solve(design, "level", cv.priors.Point(sigma=1.0), support=1 - w + np.eye(4))
    assert_allclose(np.asarray(solution.matrix), 2 * np.eye(4), atol=1e-4)


@given(seeds, criteria, st.sampled_from(["auto", "sdp"]))
@ref.allows("degenerate")
def test_agrees_with_the_literal_program_and_is_valid(seed, criterion, route):
    dense = ref.random_problem(seed)
    design, prior = dense.declare()
    solution, expected = cv.solve(design, criterion, prior, route=route), dense.solve(criterion)
    a, slack = np.asarray(solution.matrix), 1e-5 * max(1, abs(expected))
    assert solution.lower_bound <= expected + slack
    assert solution.value <= solution.et_value + 1e-9 * slack
    assert dense.least_bias(a) >= -1e-7 * max(1, np.abs(a).max())
    assert np.linalg.eigvalsh(dense.v.T @ a @ dense.v).min(initial=0) >= -1e-12 * max(
        1, np.abs(a).max()
    )
    # With restricted means the level's infimum can lie at infinity, where no solver is exact.
    if criterion != "level" or dense.v.shape[1] == len(a):
        assert solution.certified
    assert solution.value == pytest.approx(expected, abs=slack)


@given(seeds, criteria, st.sets(st.sampled_from(["annihilate", "support", "spectral"]), min_size=1))
@ref.allows("degenerate")
def test_side_constraints_agree_with_the_literal_program(seed, criterion, names):
    dense, rng = ref.random_problem(seed), np.random.default_rng(seed)
    design, prior = dense.declare()
    n, basis = design.size, np.linalg.eigh(dense.w)[1]
    mask = np.triu(rng.random((n, n)) < 0.8, 1)
    x = basis[:, 0] if "spectral" in names else rng.standard_normal(n)
    sides = {"annihilate": x, "support": mask + mask.T + np.eye(n), "spectral": True}
    sides = {name: sides[name] for name in names}
    literal = dense.program(
        criterion,
        sides.get("annihilate"),
        sides.get("support"),
        basis if "spectral" in names else None,
    )
    if (expected := ref.optimum(literal)) == np.inf:
        with pytest.raises(cv.ConicVarError, match="are infeasible:"):
            cv.solve(design, criterion, prior, **sides)
        return
    solution = cv.solve(design, criterion, prior, **sides)
    a, slack = np.asarray(solution.matrix), 1e-4 * max(1, abs(expected))
    assert (solution.value, solution.lower_bound) == pytest.approx((expected,) * 2, abs=slack)
    assert dense.least_bias(a) >= -1e-7 * max(1, np.abs(a).max())
    assert_allclose(a @ sides.get("annihilate", 0 * x), 0, atol=1e-10 * max(1, np.abs(a).max()))
    assert_allclose(a * (1 - sides.get("support", 1)), 0, atol=1e-10 * max(1, np.abs(a).max()))


@given(seeds, criteria, st.sampled_from([1e-8, 1, 1e8]), st.sampled_from([1e-8, 1, 1e8]))
@ref.allows("degenerate")
def test_row_order_and_scale_change_only_the_scale(seed, criterion, on_weights, on_prior):
    dense = ref.random_problem(seed)
    other = dense.permuted(np.random.default_rng(seed).permutation(len(dense.w))).scaled(
        on_weights, on_prior
    )
    first, second = (
        cv.solve(design, criterion, prior) for design, prior in (dense.declare(), other.declare())
    )
    factor = {
        "minimal_correction": on_weights,
        "level": on_weights * on_prior,
        "mse": (on_weights * on_prior) ** 2,
    }
    assert second.route == first.route
    assert second.value / factor[criterion] == pytest.approx(
        first.value, rel=1e-5 if first.certified else 1e-2, abs=1e-5
    )


def spectral_case(cone, sigma=1.0, mean=0.0, mean_cov=0.0, noise=None):
    ids = np.array([2, 0, 1, 0, 2, 1])
    cone = {
        "block": cv.cones.Block(ids),
        "psd": cv.cones.PSD(6),
        "diagonal": cv.cones.Diagonal(6),
        "pattern": cv.cones.Pattern(ref.same(ids // 2)),
    }[cone]
    prior = cv.priors.Gaussian(sigma=sigma, mean=mean, mean_cov=mean_cov, noise=noise)
    return cv.Design(cv.means.Unrestricted(6), cone, ref.same(ids) - 0.5 * np.eye(6)), prior


BY_CLUSTER = np.diag([3.0, 1, 2, 1, 3, 2])
SKEWED = cv.priors.IndependentNoise(skewness=1.0, excess_kurtosis=1.0)


@pytest.mark.parametrize(
    ("case", "criterion", "spectral", "reason"),
    [
        (spectral_case("diagonal"), "minimal_correction", False, "Theorem 3(i)"),
        (spectral_case("block", mean=np.arange(6)), "level", True, "Theorem 3(ii)(a)"),
        (spectral_case("block", BY_CLUSTER, mean_cov=1.0), "level", False, "Theorem 3(ii)(b)"),
        (spectral_case("pattern", BY_CLUSTER), "level", False, "Theorem 3(ii)(b)"),
        (spectral_case("psd", mean=1.0), "level", False, "Theorem 3(ii)(b)"),
        (
            spectral_case("block", BY_CLUSTER, mean=np.arange(6)),
            "mse",
            True,
            "spectral class by Theorem 3(iii)",
        ),
        (spectral_case("psd", BY_CLUSTER, mean_cov=2.0), "mse", False, "extends to every A"),
        (spectral_case("psd", mean=np.arange(6)), "level", False, "PSD cone"),
    ],
)
def test_the_fast_path_names_its_theorem_and_agrees_with_the_sdp(case, criterion, spectral, reason):
    fast = cv.solve(case[0], criterion, case[1], spectral=spectral, cross_check=True)
    assert (fast.route, fast.solver) == ("closed_form", None)
    assert reason in fast.reason
    assert fast.cross_check_value == close(fast.value)
    assert cv.solve(case[0], criterion, case[1], spectral=spectral, route="sdp").value == close(
        fast.value
    )


@pytest.mark.parametrize(
    ("case", "criterion", "options", "reason"),
    [
        (spectral_case("diagonal"), "level", {}, "containment does not hold"),
        (spectral_case("block", mean=np.arange(6)), "level", {}, "Ψ is not diagonal"),
        (spectral_case("block", mean=1.0), "mse", {}, "spectral class only"),
        (
            spectral_case("block", np.diag(np.arange(1.0, 7))),
            "mse",
            {"spectral": True},
            "not diagonal",
        ),
        (spectral_case("block", noise=SKEWED), "mse", {}, "Gaussian"),
        (spectral_case("block"), "level", {"annihilate": np.ones(6)}, "side constraints"),
    ],
)
def test_the_failed_condition_is_named(case, criterion, options, reason):
    solution = cv.solve(case[0], criterion, case[1], **options)
    assert solution.route != "closed_form"
    assert reason in solution.reason
    assert solution.certified


def test_a_wrong_closed_form_fails_the_cross_check(monkeypatch):
    monkeypatch.setattr(MeanSquaredError, "closed_form", lambda *_: ClosedForm(None, "wishful"))
    with pytest.raises(cv.ConicVarError, match="cross-check failed"):
        cv.solve(ref.two_way_design(3, 4), "mse", UNIT_PRIOR, cross_check=True)


def test_a_degenerate_optimum_draws_a_warning():
    with pytest.warns(cv.ConicVarWarning, match="degenerate"):
        solution = cv.solve(ref.two_way_design(3, 4), "level", UNIT_PRIOR)
    assert_allclose(np.asarray(solution.matrix), 1, atol=1e-4)
    assert solution.degrees_of_freedom == pytest.approx(1, abs=1e-3)


def test_the_dual_point_of_the_level_proves_the_bound():
    dense, design, prior = ref.band_problem(12)
    solution = cv.solve(design, "level", prior)
    sigma, (_, _, noise, mean_cov) = np.asarray(solution.dual_sigma), dense.prior[0]
    assert_allclose(sigma * (1 - dense.masks[0]), 0, atol=1e-13)
    assert (
        min(np.linalg.eigvalsh(sigma)[0], np.linalg.eigvalsh(noise + mean_cov - sigma)[0]) > -1e-11
    )
    assert np.trace(dense.w @ sigma) == pytest.approx(solution.lower_bound, rel=1e-12)


@pytest.mark.parametrize("solver", backend.installed())
@pytest.mark.parametrize("criterion", CRITERIA)
def test_each_solver_is_certified_and_silent(solver, criterion, capfd):
    dense, design, prior = ref.band_problem(8)
    solution = cv.solve(design, criterion, prior, solver=solver.upper(), route="sdp")
    assert capfd.readouterr().out == ""
    assert solution.certified
    assert solution.value == close(dense.solve(criterion))


@pytest.mark.parametrize("fault", ["panic", "sloppy"])
def test_a_bad_solver_is_replaced_and_reported(monkeypatch, fault):
    real = backend._solve

    def unreliable(interface, data, options):
        if interface.__name__ != "CLARABEL":
            return real(interface, data, options)
        if fault == "panic":
            raise BaseException("Rust panicked")
        return real(interface, data, options | {"max_iter": 3})

    monkeypatch.setattr(backend, "_solve", unreliable)
    _, design, prior = ref.band_problem(20)
    solution = cv.solve(design, "mse", prior, solver="clarabel")
    assert (solution.solver, solution.value) == ("splitting", close(2136.4564))
    assert (
        "clarabel failed (Rust panicked)" if fault == "panic" else "clarabel"
    ) in solution.notes[0]


def test_a_solver_in_a_child_process_gives_the_same_answer(monkeypatch):
    monkeypatch.setattr(backend, "ISOLATE_AFTER", -1.0)
    assert cv.solve(ref.two_way_design(3, 4), "mse", UNIT_PRIOR).value == close(1018.285715)


@ref.allows("gap to its lower bound")
def test_a_time_limit_leaves_a_conservative_answer_and_says_so():
    _, design, prior = ref.band_problem(40)
    solution = cv.solve(design, "level", prior, solver="scs", time_limit=1e-3)
    assert not solution.certified
    assert "time limit" in solution.notes[0]
    assert cv.check(design, solution).conservative


@pytest.mark.parametrize("criterion", ["level", "mse"])
def test_users_can_add_constraints(criterion):
    dense, design, prior = ref.band_problem(6)
    program, literal = cv.compile(design, criterion, prior), dense.program(criterion)
    assert program.problem.solve("CLARABEL") == close(literal.solve("CLARABEL"))
    a = literal.variables()[0]
    expected = cp.Problem(literal.objective, [*literal.constraints, a[0, 0] >= 5]).solve("CLARABEL")
    solution = program.solve([program.matrix[0, 0] >= 5])
    assert (solution.value, solution.et_feasible) == (close(expected), False)
    assert cv.check(design, solution).conservative
    with pytest.raises(cv.ConicVarError, match="infeasible"):
        program.solve([program.matrix[0, 0] <= 0])


def plain(w, cone=cv.cones.PSD, means=None):
    return cv.Design(means or cv.means.Unrestricted(len(w)), cone(len(w)), w)


@pytest.mark.parametrize("route", ["auto", "sdp"])
@pytest.mark.parametrize(
    ("design", "prior", "values"),
    [
        (plain([[2.0]]), UNIT_PRIOR, [0, 4, 36]),
        (plain([[-2.0]]), UNIT_PRIOR, [2, 0, 4]),
        (plain(np.zeros((3, 3)), cv.cones.Diagonal), UNIT_PRIOR, [0, 0, 0]),
        (plain(np.diag([1.0, -1]), cv.cones.Diagonal, cv.means.Zero(2)), UNIT_PRIOR, [0, 0, 8 / 3]),
        (
            plain(np.eye(3), cv.cones.Diagonal),
            cv.priors.Point(sigma=np.diag([1.0, 2, 0])),
            [0, 3, 10],
        ),
        (plain(np.eye(3), cv.cones.IID), cv.priors.Point(sigma=0.0), [0, 0, 0]),
        (
            plain(np.eye(3), cv.cones.IID, cv.means.Span(np.ones((3, 2)))),
            UNIT_PRIOR,
            [-1, 3, 8.1],
        ),
    ],
    ids=["n=1", "negative", "W=0", "M=0", "singular", "zero prior", "collinear"],
)
@ref.allows("degenerate")
def test_edge_cases(design, prior, values, route):
    for criterion, value in zip(CRITERIA, values, strict=True):
        solution = cv.solve(design, criterion, prior, route=route)
        assert (solution.value, solution.certified) == (close(value), True)


def test_collinear_columns_may_be_annihilated():
    design, x = ref.two_way_design(3, 4), np.ones((12, 1))
    values = [
        cv.solve(design, "mse", UNIT_PRIOR, annihilate=c).value
        for c in (x, np.hstack([x, 2 * x, 0 * x]))
    ]
    assert values[0] == close(values[1])


BAND = cv.Design(cv.means.SumZero(4), cv.cones.Band(4, bandwidth=1), np.eye(4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: cv.Design(BAND.means, BAND.cone, np.eye(5)),
            "weights is 5 x 5 but the cone has size 4",
        ),
        (lambda: cv.solve(BAND, "level"), "needs a prior"),
        (lambda: cv.solve(BAND, "levle"), "Did you mean 'level'"),
        (
            lambda: cv.solve(BAND, "mse", cv.priors.Point(sigma=np.ones((4, 4)))),
            "outside the cone.*unbounded",
        ),
        (lambda: cv.solve(BAND, "mse", cv.priors.Point(sigma=1, mean=1)), "outside the mean space"),
        (
            lambda: cv.solve(BAND, "mse", cv.priors.Gaussian(sigma=1, mean_cov=np.eye(4))),
            "mean_cov reaches",
        ),
        (lambda: cv.solve(BAND, "mse", cv.priors.Point(sigma=-np.eye(4))), "not PSD"),
        (
            lambda: cv.solve(BAND, "mse", cv.priors.Point(sigma=np.eye(3))),
            "3 x 3 but must be 4 x 4",
        ),
        (lambda: cv.solve(BAND, "mse", UNIT_PRIOR, annihilate=np.eye(4)), "infeasible"),
        (lambda: cv.solve(BAND, "level", UNIT_PRIOR, support=1 - np.eye(4)), "infeasible"),
        (lambda: cv.solve(BAND, "mse", UNIT_PRIOR, solver="mosek"), "unknown solver"),
        (lambda: cv.solve(BAND, "mse", UNIT_PRIOR, time_limit=-1), "positive"),
        (lambda: cv.priors.Mixture([UNIT_PRIOR] * 2, probabilities=[0.5, 0.6]), "sum to 1"),
        (lambda: cv.priors.Point(sigma=np.nan), "NaN"),
        (lambda: cv.solve(ref.two_way_design(80, 70), "mse", UNIT_PRIOR, route="sdp"), "GB.*Try"),
        (
            lambda: cv.solve(ref.two_way_design(300, 400), "mse", UNIT_PRIOR, route="sdp"),
            "memory_limit",
        ),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(cv.ConicVarError, match=message):
        call()


def test_a_solution_is_frozen_and_displays_itself():
    solution = cv.solve(ref.two_way_design(3, 4), "mse", UNIT_PRIOR)
    for text in (str(solution), solution._repr_html_()):
        assert all(part in text for part in ("1018.28", "1104", "7.8%", "certified optimal", "dof"))
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.value = 0


def test_one_huge_variance_does_not_hide_a_correlation():
    sigma = np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1e10]])
    solution = cv.solve(plain(np.diag([1.0, -1, 0])), "level", cv.priors.Point(sigma=sigma))
    assert solution.lower_bound <= 0.6 + 1e-6
    assert not cv.cones.Diagonal(3).contains(sigma)


@ref.allows("cross-check is undecided")
def test_when_every_solver_fails_et_is_returned_uncertified(monkeypatch):
    monkeypatch.setattr(backend, "run", lambda *_, **__: "failed")
    monkeypatch.setattr(backend, "ISOLATE_AFTER", np.inf)
    monkeypatch.setattr(Splitting, "applies", lambda *_, **__: False)
    design = ref.two_way_design(3, 4)
    with pytest.warns(cv.ConicVarWarning, match="gap"):
        solution = cv.solve(design, "mse", UNIT_PRIOR)
    assert (solution.value, solution.certified) == (close(1104), False)
    assert "undecided" in cv.solve(design, "minimal_correction", cross_check=True).notes[0]
    with pytest.raises(cv.SolverError, match="clarabel failed"):
        cv.solve(design, "mse", UNIT_PRIOR, annihilate=np.ones(12))


@pytest.mark.parametrize("mean_cov", [1e4, 1e8, 1e11])
def test_large_means_do_not_loosen_the_certificate(mean_cov):
    design = plain(np.eye(5), cv.cones.IID, cv.means.Constant(5))
    prior = cv.priors.Gaussian(sigma=1.0, mean_cov=mean_cov)
    solution = cv.solve(design, "level", prior)
    assert solution.lower_bound <= 5 * (1 + 1e-9)
    # The optimum is 5. Rounding in A costs about 1e-13 of the means' variance.
    assert 5 * (1 - 1e-9) <= solution.value <= 5 * (1 + 1e-5) + 1e-12 * mean_cov
    assert solution.certified or mean_cov > 1e4
    assert solution.value <= 5 * (1 + 1e-5) or not solution.certified
    assert solution.gap == pytest.approx(1 - solution.lower_bound / solution.value, abs=1e-10)
    # Once the means are annihilated, their size costs no digit.
    blind = cv.solve(design, "level", prior, annihilate=np.ones(5))
    assert (blind.value, blind.certified) == (close(5), True)


def test_minimal_correction_when_the_means_miss_some_blocks():
    """On the unit constant vector W has the form 1, and the sample variance has 0."""
    design = cv.Design(cv.means.Constant(4), cv.cones.Diagonal(4), np.eye(4))
    best = cv.solve(design, "minimal_correction", solver="clarabel")
    assert (best.route, best.certified) == ("reduced_sdp", True)
    assert best.value == pytest.approx(-1, abs=1e-6)


def test_ets_mse_for_a_coefficient_allows_for_the_mean():
    x, ids = ref.regressors(70, 14)
    design, mean = cv.regression_design(x, coefficient=1, clusters=ids).design, x.sum(axis=1)
    best = cv.solve(design, "mse", cv.priors.Point(mean=mean, sigma=1.0), annihilate=x)
    w = np.asarray(design.weights)
    assert best.et_value == pytest.approx(ref.mse(w, w, mean, np.eye(70), 0 * w))
