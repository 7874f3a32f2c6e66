"""`solve(..., coverage=)`, against reference values, a general optimiser and Monte Carlo."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings, strategies as st
from means import of_a_mean
from scipy import integrate, optimize, stats

import conicvar as cv

Z, IID = stats.norm.ppf(0.975), cv.priors.Point(sigma=1.0)


def shortest(cone, prior=IID, coverage=0.95, **options):
    options = {"annihilate": np.ones(cone.size), **options}
    return cv.solve(of_a_mean(cone), "level", prior, coverage=coverage, **options)


def covered(best, sigma, mean, truth, draws=100_000):
    noise = np.linalg.cholesky(sigma) @ np.random.default_rng(0).standard_normal((len(mean), draws))
    low, high = best.interval(mean[:, None] + noise)
    return np.mean((low <= truth) & (truth <= high))


@pytest.mark.parametrize(
    ("n", "high", "rho", "value"),
    [(24, 0.7, 0, 0.5717), (48, 0.6, 0, 0.14851), (48, 0.6, 0.3, 0.2555), (100, 0.8, 0, 0.07491)],
)
def test_reference_values(n, high, rho, value):
    cone = cv.cones.AR1(n, high=high)
    prior = cv.priors.Point(sigma=rho ** ref.distance(np.arange(n)))
    any_mean = replace(of_a_mean(cone), means=cv.means.Unrestricted(n))  # That rules out a boost.
    plain = cv.solve(any_mean, "level", prior, annihilate=np.ones(n), coverage=0.95)
    assert Z**2 * plain.value == pytest.approx(value, rel=5e-4)
    assert cv.check(any_mean, plain).conservative
    best = shortest(cone, prior)
    assert plain.certified
    assert best.certified
    assert best.value <= plain.value
    assert cv.coverage(of_a_mean(cone), np.asarray(best.matrix)).holds


@pytest.mark.parametrize("level", [0.5, 0.9, 0.999])
def test_on_iid_errors_it_is_students_interval(level):
    y = np.random.default_rng(0).normal(size=9)
    best = shortest(cv.cones.IID(9), coverage=level)
    assert best.interval(y) == pytest.approx(
        stats.t.interval(level, 8, y.mean(), stats.sem(y)), 1e-2
    )
    ratio = stats.t.ppf((1 + level) / 2, 8) / stats.norm.ppf((1 + level) / 2)
    assert best.value == pytest.approx(ratio**2 / 9, rel=1e-3)
    assert best.length_ratio == pytest.approx(ratio * stats.chi(8).mean() / 8**0.5, rel=1e-3)


@pytest.mark.parametrize("sizes", [[2, 2], [6, 3], [3, 3, 3]])
@pytest.mark.parametrize("level", [0.95, 0.999])
def test_a_constraint_that_nearly_binds_does_not_keep_the_gap_open(sizes, level):
    same = ref.same(np.repeat(range(len(sizes)), sizes))
    best = shortest(cv.cones.Generated([1.0, same, same + np.eye(len(same)) / 100]), coverage=level)
    assert best.certified
    if len(set(sizes)) == 1:  # Then it is the t interval on the clusters' means.
        ratio = stats.t.ppf((1 + level) / 2, len(sizes) - 1) / stats.norm.ppf((1 + level) / 2)
        assert best.lower_bound <= ratio**2 / len(same) <= best.value


def test_a_general_optimiser_finds_the_same_optimum():
    rng, c = np.random.default_rng(0), np.array([1.0, -0.5, 0.3, 0.2])
    generators = [f @ f.T for f in rng.normal(size=(3, 4, 6))]

    def size(x, sigma):
        f, v = x.reshape(4, 4), c @ sigma @ c
        weights = np.linalg.eigvalsh(f.T @ (sigma - np.outer(sigma @ c, sigma @ c) / v) @ f / v)
        craig = lambda t: np.prod(1 + weights[:, None] / np.sin(t) ** 2, axis=0) ** -0.5  # noqa: E731
        return 2 / np.pi * integrate.fixed_quad(craig, 0, np.pi / 2, n=100)[0]

    limits = [{"type": "ineq", "fun": lambda x, g=g: np.log(0.05 / size(x, g))} for g in generators]
    found = optimize.minimize(lambda x: x @ x, 3 * np.eye(4).ravel(), constraints=limits, tol=1e-10)
    design = cv.Design(cv.means.Zero(4), cv.cones.Generated(generators), cv.weights.contrast(c))
    best = cv.solve(design, "level", IID, coverage=0.95)
    assert best.lower_bound <= found.fun / Z**2 * (1 + 1e-6) <= best.value * (1 + 1e-4)
    assert best.certified


@settings(max_examples=6)
@given(st.integers(0, 999), st.booleans())
def test_it_covers_under_sums_of_generators_and_means_outside_the_prior(seed, is_blind):
    rng, n = np.random.default_rng(seed), 14
    x = np.c_[np.ones(n), rng.normal(size=n) ** 2]
    c, blocks = np.linalg.pinv(x)[1], ref.same(np.arange(n) // 2)
    cone = cv.cones.Generated([1, blocks]) + cv.cones.AR1(n, low=-0.3, high=0.6)
    design = cv.Design(cv.means.Unrestricted(n), cone, cv.weights.contrast(c))
    best = cv.solve(design, "level", IID, coverage=0.9, annihilate=x if is_blind else None)
    assert best.certified
    parts = [blocks, *(rho ** ref.distance(np.arange(n)) for rho in (0.6, rng.uniform(-0.3, 0.6)))]
    sigma = np.tensordot(rng.dirichlet([0.3] * 3), parts, 1) + 1e-9 * np.eye(n)
    for mean in (0 * c, 50 * x[:, 1], rng.normal(size=n) / 3):
        assert covered(best, sigma, mean, c @ mean) >= 0.9 - 0.004


def test_the_worst_coverage_is_attained():
    best = shortest(cv.cones.AR1(24, high=0.7))
    sigma = float(best.worst_case.split("=")[1]) ** ref.distance(np.arange(24))
    assert covered(best, sigma, np.full(24, 1e6), 1e6) == pytest.approx(
        best.worst_coverage, abs=2e-3
    )


@given(st.integers(0, 99))
@settings(max_examples=5)
def test_units_and_huge_means_change_nothing(seed):
    d, lag = 10.0 ** np.random.default_rng(seed).uniform(-7, 7, 10), ref.distance(np.arange(10))
    generators = [rho**lag for rho in (0, 0.3, 0.6)]
    cone = cv.cones.Generated([g * np.outer(d, d) for g in generators])
    design = cv.Design(cv.means.Span(d), cone, np.outer(1 / d, 1 / d) / 100)
    prior = cv.priors.Gaussian(sigma=np.diag(d**2), mean_cov=1e9 * np.outer(d, d), mean=1e9 * d)
    best = cv.solve(design, "level", prior, annihilate=d, coverage=0.95)
    assert best.value == pytest.approx(shortest(cv.cones.Generated(generators)).value, rel=3e-4)
    assert cv.coverage(design, np.asarray(best.matrix)).holds


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"unbiased": True}, "unbiased"),
        ({"spectral": True, "min_df": 2}, "spectral or min_df"),
        ({"support": np.eye(6)}, "support"),
        ({"safeguard": [IID]}, "safeguard"),
        ({"solver": "scs"}, "solver"),
        ({"coverage": 0.3}, "between 0.5 and 0.999"),
        ({"coverage": 95}, "such as 0.95"),
        ({"memory_limit": 1e-9}, "memory_limit"),
        ({"prior": cv.priors.Point(sigma=np.diag([1.0, 1, 0, 0, 0, 0]))}, "no variance"),
        ({"prior": cv.priors.Point(sigma=-np.eye(6))}, "not PSD"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(options, cause):
    with pytest.raises(cv.ConicVarError, match=cause):
        shortest(cv.cones.AR1(6), **options)


def test_other_doors_refuse_it_by_name():
    design = of_a_mean(cv.cones.IID(6))
    for door, criterion in ((cv.solve, "mse"), (cv.prove, "level"), (cv.compile, "level")):
        with pytest.raises(cv.ConicVarError, match="coverage"):
            door(design, criterion, IID, coverage=0.95)
    with pytest.raises(cv.ConicVarError, match=r"coverage=0\.95"):
        cv.solve(design, "mse", IID).interval(np.zeros(6))


def test_a_cone_that_cannot_be_verified_is_refused_with_one_that_can():
    with pytest.raises(cv.ConicVarError, match=r"Diagonal.*Generated"):
        shortest(cv.cones.Diagonal(6))
    with pytest.raises(cv.ConicVarError, match=r"matrices\[1\].*rank one"):
        shortest(cv.cones.Generated([1, np.diag([1.0, 0, 0, 0, 0, 0])]))


def test_where_no_interval_exists_the_error_has_a_witness():
    with pytest.raises(cv.InfeasibleError, match="ρ = 1") as caught:
        shortest(cv.cones.AR1(9, high=1))
    assert caught.value.witness == pytest.approx(np.ones(9) / 3)


@ref.allows("gap")
def test_out_of_time_it_is_still_verified():
    best = shortest(cone := cv.cones.AR1(200, high=0.8), time_limit=1e-3)
    assert not best.certified
    assert cv.coverage(of_a_mean(cone), best).holds


def test_the_sign_of_the_estimate_is_kept_and_never_guessed():
    c, y = np.array([0.5, 0.5, -0.5, -0.5]), np.array([9.0, 9.1, 0, 0.1])

    def best(w):
        design = cv.Design(cv.means.Unrestricted(4), cv.cones.IID(4), w)
        return cv.solve(design, "level", IID, coverage=0.9, annihilate=np.c_[c, c**2])

    assert np.mean(best(cv.weights.contrast(c)).interval(y)) == pytest.approx(9)
    with pytest.raises(cv.ConicVarError, match="sign"):
        best(np.outer(c, c)).interval(y)


def test_rivals_are_ranked_by_length_at_their_own_critical_values():
    design, demean = of_a_mean(cv.cones.AR1(24, high=0.5)), np.eye(24) - 1 / 24
    west = demean @ np.asarray(cv.weights.hac(24, lags=5)) @ demean
    rivals = {"iid": demean, "NW": west, "tiny": 1e-6 * west, "indefinite": west - demean}
    table = cv.compare(design, rivals, IID, coverage=0.95, annihilate=np.ones(24))
    frame = table.to_frame()
    assert frame.length_rank.tolist()[:3] == [3, 1, 1]
    assert frame.left_out.notna().tolist() == [False, False, False, True]
    assert table.optima["level"].length_ratio < frame.length["NW"]
    oracle = Z / 24**0.5
    expected = frame.critical_value["iid"] * stats.chi(23).mean() / oracle
    assert frame.length["iid"] == pytest.approx(expected)


def test_it_is_saved_and_exported_from_the_command_line(cli, tmp_path):
    problem = Path(__file__).parents[2] / "problems" / "long_run_variance.toml"
    files = ["--save", tmp_path / "a.npz", "--export", tmp_path / "a.csv"]
    status, out, _ = cli("solve", problem, "--coverage", "0.9", "--json", *files)
    best, y = cv.load_solution(tmp_path / "a.npz"), np.arange(24.0)
    assert (status, json.loads(out)["coverage"], best.certified) == (0, 0.9, True)
    half = stats.norm.ppf(0.95) * np.sqrt(y @ np.loadtxt(tmp_path / "a.csv", delimiter=",") @ y)
    assert best.interval(y) == pytest.approx(y.sum() / 24**0.5 + np.array([-half, half]))
    assert "coverage" in cli("solve", problem, "--coverage", "0.9", "--proof", tmp_path / "p")[2]


def test_an_interval_that_was_saved_in_format_4_still_opens():
    loaded = cv.load_solution(Path(__file__).parents[1] / "formats" / "4" / "interval.npz")
    y = np.arange(9.0)
    assert loaded.interval(y) == pytest.approx(stats.t.interval(0.95, 8, 4, stats.sem(y)), rel=1e-2)


def test_an_optimum_that_is_often_negative_says_so():
    sigma = 0.3 ** ref.distance(np.arange(24))
    design, prior = of_a_mean(cv.cones.AR1(24, high=0.85)), cv.priors.Point(sigma=sigma)
    best = cv.solve(design, "mse", prior, annihilate=np.ones(24))
    y = np.random.default_rng(0).multivariate_normal(np.zeros(24), sigma, 100_000)
    share = np.mean(np.sum(y @ np.asarray(best.matrix) * y, axis=1) < 0)
    (note,) = (note for note in best.notes if "coverage=" in note)
    assert float(note.split("about ")[1].split("%")[0]) == pytest.approx(100 * share, abs=1)
