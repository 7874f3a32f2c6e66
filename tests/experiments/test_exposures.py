import itertools
import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import reference as ref
from randomised import coin_flips, ring, spillovers
from scipy import sparse

import conicvar as cv

N = 7
TREATED, CHANCES = coin_flips(N, 0.3)
FIRST, SECOND = spillovers(TREATED, ring(N))


@pytest.fixture(scope="module")
def design():
    return cv.exposure_design(FIRST, SECOND, CHANCES)


@ref.allows("bound is negative")
@pytest.mark.parametrize("method", ["optimal", "aronow_samii"])
def test_over_every_assignment_the_estimate_is_unbiased_and_its_variance_covered(design, method):
    bound = np.asarray(design.bound(method))
    tightest = np.linalg.eigh(bound - np.asarray(design.design.weights))[1][:, 0]
    for y in (tightest, np.random.default_rng(0).normal(3, size=2 * N)):
        fits = [
            design.estimate(
                np.where(a, y[:N], np.where(b, y[N:], np.nan)),
                a,
                b,
                method=method,
                estimator="horvitz_thompson",
            )
            for a, b in zip(FIRST, SECOND, strict=True)
        ]
        effects, variances = np.transpose([(f.params["effect"], f.cov.iloc[0, 0]) for f in fits])
        assert CHANCES @ effects == pytest.approx(truth := np.mean(y[:N] - y[N:]))
        assert CHANCES @ variances == pytest.approx(y @ bound @ y)
        assert CHANCES @ variances >= CHANCES @ (effects - truth) ** 2 - 1e-12
        assert [np.isnan(f.std_errors.item()) for f in fits] == list(variances < 0)


@pytest.mark.parametrize("solver", [None, "low_rank"])
@pytest.mark.parametrize("seed", range(3))
def test_the_bound_is_the_optimum_of_the_literal_program(design, solver, seed):
    rng, w = np.random.default_rng(seed), np.asarray(design.design.weights)
    root = (rng.normal(size=(2 * N, 2 * N)) / 4 + np.eye(2 * N)) * 3 ** rng.normal(size=(2 * N, 1))
    b, psi = cp.Variable(w.shape, symmetric=True), root @ root.T
    limits = [b >> w, b[~design.support] == 0]
    least = ref.optimum(cp.Problem(cp.Minimize(cp.trace(psi @ b)), limits))
    prior = cv.priors.Point(sigma=psi)
    found = cv.solve(
        design.design, "level", prior, support=design.support, solver=solver, tolerance=1e-3
    )
    assert found.gap <= 1e-3
    assert found.lower_bound <= least * (1 + 1e-6)
    assert least * (1 - 1e-6) <= found.value <= least * 1.002
    assert np.linalg.eigvalsh(np.asarray(found.matrix) - w)[0] > -1e-12
    assert not np.asarray(found.matrix)[~design.support].any()


def test_a_hundred_units_from_draws():
    rng = np.random.default_rng(0)
    neighbours = (np.arange(100)[:, None] + rng.integers(1, 100, (100, 3))) % 100
    first, second = spillovers(rng.random((20_000, 100)) < 0.2, neighbours)
    design = cv.exposure_design(first, second)
    assert design.solution.gap <= 1e-3
    assert "20,000 equally likely draws" in design.notes[0]
    levels = [
        cv.risk(design.design, design.bound(m), design.prior).level
        for m in ("optimal", "aronow_samii")
    ]
    assert levels[0] < 0.9 * levels[1]
    fit = design.estimate(rng.normal(size=100), first[0], second[0])
    assert fit.compare().loc["effect", "optimal"] == fit.std_errors["effect"]
    with pytest.raises(cv.ConicVarError, match="60 draws are too few"):
        cv.exposure_design(first[:60], second[:60])


@pytest.mark.parametrize("names", [list("abcdefg"), range(N), range(N, 0, -1), list("3175264")])
def test_units_and_assignments_go_by_their_labels(design, names):
    y, k, shuffled = np.arange(N) ** 2.0, 8, {"frac": 1, "random_state": 0}
    first, second = (pd.DataFrame(exposed, columns=names) for exposed in (FIRST, SECOND))
    labelled = cv.exposure_design(
        first, second.sample(**shuffled).iloc[:, ::-1], pd.Series(CHANCES)[::-1]
    )
    # A file's headings are text, while its column of ids is read as numbers.
    ids = [int(name) if str(name).isdigit() else name for name in names]
    outcomes = pd.Series(y, ids).sample(**shuffled)
    fit = labelled.estimate(outcomes, first.loc[k][::-1], SECOND[k], estimator="horvitz_thompson")
    expected = design.estimate(y, FIRST[k], SECOND[k], estimator="horvitz_thompson").to_frame()
    assert fit.to_frame().to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-5)


def test_labels_that_cannot_decide_are_never_passed_over(design):
    y, k, names = pd.Series(np.arange(N) ** 2.0), 8, list("abcdefg")
    tables = (pd.DataFrame(exposed, columns=names) for exposed in (FIRST, SECOND))
    labelled = cv.exposure_design(*tables, CHANCES)
    unlabelled = labelled.estimate(y, FIRST[k], SECOND[k], estimator="horvitz_thompson")
    assert unlabelled.params.equals(
        labelled.estimate(y.to_numpy(), FIRST[k], SECOND[k], estimator="horvitz_thompson").params
    )
    with pytest.raises(cv.ConicVarError, match="y has no label for the units g"):
        labelled.estimate(y.set_axis(list("abcdefh")), FIRST[k], SECOND[k])
    with pytest.raises(cv.ConicVarError, match="y and first_now have different indexes"):
        design.estimate(y[::-1], pd.Series(FIRST[k]), SECOND[k])


def test_what_the_design_rules_out_is_named(design):
    with pytest.raises(cv.ConicVarError, match="never in the first exposure: 3"):
        cv.exposure_design(FIRST & (np.arange(N) != 3), SECOND, CHANCES)
    with pytest.raises(cv.ConicVarError, match="rules out the observed assignment"):
        design.estimate(np.ones(N), np.arange(N) == 0, np.arange(N) > 0)
    with pytest.raises(cv.ConicVarError, match="y is missing"):
        design.estimate(np.full(N, np.nan), FIRST[1], SECOND[1])
    with pytest.raises(cv.ConicVarError, match="probabilities"):
        cv.exposure_design(FIRST, SECOND, 2 * CHANCES)


@pytest.mark.parametrize("own_prior", [False, True])
def test_the_default_bound_has_the_least_mse_of_the_literal_program(own_prior):
    psi = np.kron([[1, 0.8], [0.8, 1]], np.eye(N)) + np.kron(np.eye(2), np.ones((N, N))) / 4
    psi = np.diag(np.arange(1.0, 2 * N + 1)) + 1 if own_prior else psi
    prior = cv.priors.Point(sigma=psi) if own_prior else None
    design = cv.exposure_design(FIRST, SECOND, CHANCES, prior=prior, tolerance=1e-6)
    seen, w = np.hstack([FIRST, SECOND]), np.asarray(design.design.weights)
    joint, b = seen.T * CHANCES @ seen, cp.Variable(w.shape, symmetric=True)
    weights = np.outer(psi.diagonal(), psi.diagonal()) / np.where(joint > 0, joint, np.inf)
    mse = cp.square(cp.trace(psi @ (b - w))) + 2 * cp.sum_squares(cp.multiply(weights**0.5, b))
    least = ref.optimum(cp.Problem(cp.Minimize(mse), [b >> w, b[joint == 0] == 0]))
    found = design.solution
    assert [found.lower_bound, found.value] == pytest.approx([least] * 2, rel=1e-5)
    assert found.lower_bound <= least * (1 + 1e-7)
    assert np.abs(np.asarray(found.matrix) - b.value).max() < 1e-2 * np.abs(b.value).max()
    assert cv.check(design.design, found).conservative
    assert "bound MSE" in repr(found)


def test_the_default_bound_ignores_the_order_of_the_units_and_has_power():
    rng = np.random.default_rng(0)
    first, second = spillovers(rng.random((20_000, 30)) < 0.3, ring(30))
    y, fits = rng.normal(size=30) + 3 * first[0], []
    for order in (np.arange(30), rng.permutation(30)):
        design = cv.exposure_design(first[:, order], second[:, order])
        fits.append(design.estimate(y[order], first[0, order], second[0, order]))
    assert fits[0].std_errors.item() == pytest.approx(fits[1].std_errors.item(), rel=1e-6)
    assert fits[0].z_values.item() > 2


def test_limits_refuse_before_the_memory_is_taken():
    treated = np.random.default_rng(0).random((300, 400)) < 0.5
    tracemalloc.start()
    with pytest.raises(cv.TooLargeError, match="up to 3,000 units"):
        cv.exposure_design(*[sparse.eye_array(10**5, format="csr")] * 2)
    with pytest.raises(cv.TooLargeError, match="10,000,000 assignments"):
        cv.exposure_design(*[sparse.coo_array((10**7, 2000))] * 2)
    with pytest.raises(cv.TooLargeError, match="aronow_samii"):
        cv.exposure_design(treated, ~treated, memory_limit=0.03).bound()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.03e9


@pytest.mark.parametrize("value", [0.5, 2, np.nan])
def test_an_exposure_is_true_or_false(value):
    first = np.array([[1.0, 0], [0, 1], [1, value], [0, 0]])
    with pytest.raises(cv.ConicVarError, match="only True and False"):
        cv.exposure_design(first, first == 0)


def test_sparse_exposures_are_read_as_dense_ones():
    treated = np.array(list(itertools.product([True, False], repeat=3)))
    dense, stored = (
        cv.exposure_design(kind(treated), kind(~treated), probabilities=np.full(8, 1 / 8))
        for kind in (np.array, sparse.csr_array)
    )
    assert np.array_equal(stored.bound("aronow_samii"), dense.bound("aronow_samii"))


def test_the_report_counts_the_pairs_that_are_never_seen_together():
    treated = np.array(list(itertools.product([True, False], repeat=3)))
    design = cv.exposure_design(treated, ~treated, probabilities=np.full(8, 1 / 8))
    assert "pairs never seen together 3" in " ".join(repr(design).split())
