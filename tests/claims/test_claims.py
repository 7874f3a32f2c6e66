"""Every verdict is confirmed here from its evidence, in plain NumPy."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from reference import UNIT_PRIOR

import conicvar as cv
from conicvar._design.cones.base import unreduced_pieces
from conicvar._programs.reduced import alignment

seeds = st.integers(0, 10**6)
IDS = np.array([2, 0, 1, 0, 2, 1])


def bias(a, w, mean, sigma):
    return np.trace((a - w) @ sigma) + mean @ a @ mean


def free(cone, weights):
    return cv.Design(cv.means.Unrestricted(cone.size), cone, weights)


@settings(max_examples=60)
@given(seeds, st.floats(0, 6))
def test_witnesses_are_real_and_conservative_verdicts_survive_sampling(seed, lift):
    dense, rng = ref.random_problem(seed), np.random.default_rng(seed)
    design, n = dense.declare()[0], len(dense.w)
    x = rng.standard_normal((n, n))
    a = dense.w + (x + x.T) / 2 + lift * np.eye(n)
    verdict = cv.check(design, a)
    assert min(verdict.c1.upper, verdict.c2.upper) >= dense.least_bias(a) - 1e-6
    assert verdict.conservative == (dense.least_bias(a) > 0)
    if verdict.conservative:
        for _ in range(50):
            mean = dense.v @ rng.standard_normal(dense.v.shape[1]) * rng.exponential(3)
            assert bias(a, dense.w, mean, dense.draw_sigma(rng) * rng.exponential()) >= 0
        return
    mean, sigma = verdict.witness.mean, verdict.witness.sigma
    assert_allclose(dense.v @ dense.v.T @ mean, mean, atol=1e-12)
    assert np.linalg.eigvalsh(sigma)[0] >= -1e-12
    in_pattern = any(np.abs(sigma * (1 - mask)).max() < 1e-12 for mask in dense.masks)
    assert (
        in_pattern
        or not sigma.any()
        or any(np.allclose(sigma, g / np.trace(g)) for g in dense.generators)
    )
    assert 0 > bias(a, dense.w, mean, sigma) == pytest.approx(verdict.witness.bias)


@given(seeds)
def test_the_plug_in_is_conservative_for_all_means_exactly_when_w_is_psd(seed):
    dense = ref.random_problem(seed)
    cone = dense.declare()[0].cone
    lowest = np.linalg.eigvalsh(dense.w)[0]
    for w, psd in (
        (dense.w - (lowest + 0.01) * np.eye(cone.size), False),
        (ref.positive_part(dense.w), True),
    ):
        assert cv.check(free(cone, w), w).conservative is psd
        assert cv.check(free(cone, w), cv.truncate(w)).conservative


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize(("shortfall", "verdict"), [(0, True), (1e-10, None), (1e-6, False)])
def test_verdicts_are_scale_free_and_admit_close_calls(scale, shortfall, verdict):
    design = free(cv.cones.Diagonal(3), scale * np.eye(3))
    result = cv.check(design, scale * np.diag([1, 1 - shortfall, 2]))
    assert result.conservative is verdict
    assert ("too close" in str(result)) == (verdict is None)


def test_large_unbalanced_designs_are_checked_from_their_structure():
    unit, time = np.divmod(np.flatnonzero(np.random.default_rng(0).random(12_000) < 0.8), 20)
    design = free(cv.cones.Panel(unit, time, lags=2), cv.weights.chs(unit, time, lags=2))
    assert cv.check(design, cv.truncate(design.weights)).conservative
    assert cv.check(design, cv.weights.c2nw(unit, time, lags=2)).conservative
    assert design.weights.estimate(cv.check(design, design.weights).witness.mean) < -1
    assert cv.check(design, cv.weights.cluster(unit)).conservative is None
    assert cv.impossibility(design).holds
    assert cv.unbiased(design) is None
    blocks = free(cv.cones.Block(unit), design.weights)
    assert cv.check(blocks, cv.weights.cluster(unit)).conservative
    assert cv.check(blocks, cv.weights.cluster(time)).witness.bias < 0


Q = np.linalg.qr(np.random.default_rng(1).standard_normal((3, 3)))[0]
PATH = cv.cones.Band(3, bandwidth=1)


@pytest.mark.parametrize(
    ("design", "holds"),
    [
        (free(cv.cones.PSD(6), ref.chs(IDS, np.arange(6), 1)), True),
        (free(cv.cones.Block(IDS), ref.same(IDS)), True),
        (free(cv.cones.Block(IDS), ref.same(IDS // 2)), False),
        (free(cv.cones.Diagonal(3), np.diag([1.0, 1, -1])), True),
        (free(cv.cones.Diagonal(6), cv.weights.cluster(IDS)), False),
        (free(PATH, [[1, 1, 0], [1, 1, 0], [0, 0, 2]]), True),
        (free(cv.cones.IID(3), np.eye(3)), False),
        (free(cv.cones.Generated([np.outer(q, q) for q in Q]), np.eye(3)), True),
        (free(cv.cones.Aligned(np.eye(3), Q), np.eye(3)), True),
        (
            free(
                cv.cones.Block([0, 0, 1, 2]) + cv.cones.Block([0, 1, 2, 2]), ref.same([0, 0, 1, 1])
            ),
            True,
        ),
        (ref.two_way_design(3, 4, seed=2), False),
        (
            free(
                cv.cones.Pattern(np.isin(ref.distance(np.arange(4)), [1, 3])),
                [[1, 1, 0, 1], [1, -1, 1, 0], [0, 1, 1, -1], [1, 0, -1, -1]],
            ),
            None,
        ),
    ],
)
def test_containment(design, holds):
    result, w = cv.containment(design), np.asarray(design.weights)
    assert result.holds is holds
    if holds:
        q = result.basis
        assert_allclose(q.T @ q, np.eye(len(q)), atol=1e-12)
        assert_allclose(w @ q, q * np.diag(q.T @ w @ q), atol=1e-12)
        assert all(design.cone.contains(np.outer(v, v)) for v in q.T)
    elif holds is False:
        assert np.trace(result.projector) > 0.5
        assert_allclose(w @ result.projector, result.eigenvalue * result.projector, atol=1e-12)


@pytest.mark.parametrize(
    "design",
    [ref.two_way_design(3, 4), ref.band_problem(6)[1], free(cv.cones.IID(3), np.diag([1.0, 2, 3]))],
)
def test_undercut_beats_et_and_is_conservative(design):
    result, w = cv.undercut(design), np.asarray(design.weights)
    a, q = np.asarray(result.matrix), result.direction
    cone = {"generators": [np.eye(3)]} if design.size == 3 else {"masks": [w]}
    assert ref.Dense(w, np.eye(len(w)), **cone).least_bias(a) > -1e-6
    assert q @ a @ q == pytest.approx(q @ ref.positive_part(w) @ q / 2)
    assert cv.undercut(free(design.cone.enlarged(w), w)) is None


@ref.allows("degenerate")
def test_the_enlargement_costs_the_gain_over_et():
    result = cv.enlargement_cost(ref.two_way_design(3, 4), "level", UNIT_PRIOR)
    assert (result.bare.value, result.enlarged.value, result.cost) == pytest.approx((24, 36, 12))


def assert_witness(design, result):
    w, v, sigma = np.asarray(design.weights), result.v, result.sigma
    assert design.means.contains(v)
    assert design.cone.contains(sigma)
    assert design.cone.contains(sigma + np.outer(v, v))
    first, second = result.distributions
    assert_allclose(first.sigma + np.outer(first.mean, first.mean), second.sigma, atol=1e-12)
    assert second.target - first.target == pytest.approx(v @ w @ v)
    assert second.target == pytest.approx(np.trace(w @ second.sigma))
    assert 1e-9 < result.bias_bound == pytest.approx(abs(v @ w @ v) / 2)


@pytest.mark.parametrize(
    ("means", "cone", "holds"),
    [
        (cv.means.Unrestricted(6), cv.cones.Diagonal(6), True),
        (cv.means.SumZero(6), cv.cones.Band(6, bandwidth=1), True),
        (cv.means.SumZero(6), cv.cones.Diagonal(6), False),
        (cv.means.Constant(6), cv.cones.IID(6), False),
        (cv.means.Unrestricted(6), cv.cones.IID(6), False),
        (cv.means.Constant(6), cv.cones.Generated([np.eye(6), np.eye(6) - 1 / 6]), True),
        (cv.means.Zero(6), cv.cones.PSD(6), False),
    ],
)
def test_impossibility(means, cone, holds):
    design = cv.Design(means, cone, np.eye(6))
    result = cv.impossibility(design)
    assert result.holds is holds
    if holds:
        assert_witness(design, result)


@given(seeds)
def test_unbiased_is_the_least_norm_solution_and_excludes_a_witness(seed):
    dense = ref.random_problem(seed)
    design, n = dense.declare()[0], len(dense.w)
    cells = np.argwhere(sum(dense.masks, np.zeros((n, n))))
    span = [*dense.generators, *(np.outer(np.eye(n)[i], np.eye(n)[j]) for i, j in cells)]
    on_means = [np.outer(u, v) for u in dense.v.T for v in dense.v.T]
    rows = np.array([(x + x.T).ravel() for x in span + on_means])
    wanted = np.r_[rows[: len(span)] @ dense.w.ravel(), np.zeros(len(on_means))]
    expected = np.linalg.lstsq(rows, wanted, rcond=1e-10)[0]
    a, result = cv.unbiased(design), cv.impossibility(design)
    assert (a is not None) == np.allclose(rows @ expected, wanted)
    if a is not None:
        assert_allclose(np.asarray(a).ravel(), expected, atol=1e-6 * max(1, np.abs(expected).max()))
        assert result.holds is False
    if result.holds:
        assert_witness(design, result)


def test_the_sample_variance_is_recovered_at_any_size():
    for n in (5, 100_000):
        a = cv.unbiased(cv.Design(cv.means.Constant(n), cv.cones.IID(n), cv.weights.identity(n)))
        y = np.arange(n) % 7
        assert a.estimate(y) == pytest.approx(n * y.var(ddof=1))


def test_the_mse_slope_off_the_spectral_class():
    design, d = free(cv.cones.Diagonal(2), np.diag([1.0, 0])), np.outer([1, -3], [1, -3])
    for s in (0.02, 0.1):
        prior = cv.priors.Point(mean=[1, 1], sigma=np.diag([1, s]))
        up, down = (cv.risk(design, design.weights + t * d, prior).mse for t in (0.5, -0.5))
        assert up - down == pytest.approx(2 * (9 * s - 1))


@given(seeds)
def test_risk_matches_the_dense_formulas(seed):
    dense = ref.random_problem(seed)
    (design, prior), a = dense.declare(), dense.w @ dense.w
    result = cv.risk(design, a, prior)
    assert result.mse == pytest.approx(
        sum(p * ref.mse(a, dense.w, *rest) for p, *rest in dense.prior)
    )
    assert result.bias == pytest.approx(
        sum(p * (bias(a, dense.w, m, s) + np.trace(a @ o)) for p, m, s, o in dense.prior)
    )


@ref.allows("degenerate")
def test_compare_gives_gaps_orders_and_the_estimator_that_wins():
    design = ref.two_way_design(3, 4)
    named = {"<cgm>": design.weights, "et": cv.truncate(design.weights), "ones": np.ones((12, 12))}
    result = cv.compare(design, named, UNIT_PRIOR)
    standing = result.standings["et"]["mse"]
    assert (standing.optimal, standing.gap) == (
        False,
        pytest.approx(1 - 1018.285715 / 1104, rel=1e-5),
    )
    assert cv.risk(design, standing.optimum.matrix, UNIT_PRIOR).mse < standing.value
    assert result.standings["ones"]["level"].optimal
    assert result.standings["<cgm>"]["level"].optimal is False
    assert result.loewner == (("<cgm>", "et"),)
    assert "<cgm>" not in result._repr_html_()


@pytest.mark.parametrize(("upper", "text"), [(np.inf, "at least -2"), (3.0, "-2 to 3")])
def test_an_undecided_margin_shows_what_is_known(upper, text):
    design = ref.two_way_design(2, 2)
    verdict = cv.check(design, design.weights)
    undecided = replace(verdict.c1, holds=None, lower=-2.0, upper=upper)
    assert f"margin {text}" in repr(replace(verdict, c1=undecided))


@pytest.mark.parametrize("shift", [0.3, -0.3])
def test_both_bounds_on_a_margin_are_sharp_on_a_pattern_that_is_not_chordal(shift):
    ring = 1.0 * np.isin(ref.distance(np.arange(5)), (1, 4))
    b, sigma = (1 + shift) * np.eye(5) + ring, cp.Variable((5, 5), PSD=True)
    rules = [cp.trace(sigma) == 1, cp.multiply(1 - ring - np.eye(5), sigma) == 0]
    least = ref.optimum(cp.Problem(cp.Minimize(cp.sum(cp.multiply(b, sigma))), rules))
    design = cv.Design(cv.means.Zero(5), cv.cones.Pattern(ring + np.eye(5)), np.eye(5))
    margin = cv.check(design, np.eye(5) + b).c1
    assert (margin.lower, margin.upper) == pytest.approx((least, least), abs=1e-5)


def test_rounding_in_an_eigenvector_does_not_take_it_out_of_the_cone():
    pieces = unreduced_pieces(cv.cones.Block([0, 0, 1]))
    assert alignment.has_ray(pieces, np.array([0.6, 0.8, 1e-17]))
    assert not alignment.has_ray(pieces, np.array([0.6, 0.8, 1e-3]))


@pytest.mark.parametrize(("rows", "exists"), [([11, 12], True), ([11, 13], False)])
def test_a_mean_can_pass_for_noise_only_on_rows_that_are_linked(rows, exists):
    mean = 1.0 * np.isin(range(30), rows)
    design = cv.Design(cv.means.Span(mean), cv.cones.Band(30, bandwidth=1), np.eye(30))
    assert cv.impossibility(design).holds is exists
    assert (cv.unbiased(design) is None) is exists


def test_the_witness_of_impossibility_avoids_a_row_of_rounded_zeros():
    scales = np.array([1, 1, 1, 1e-15])
    w = np.array([[1.0, 2, 0, 1], [2, 1, 0, 1], [0, 0, 1, 1], [1, 1, 1, 1]]) * np.outer(
        scales, scales
    )
    v = cv.impossibility(free(cv.cones.PSD(4), w)).v
    assert abs(v @ w @ v) > 0.1 * v @ v


def test_a_shortfall_of_a_third_is_not_blamed_on_rounding():
    n = 100
    walks = [np.linalg.matrix_power(np.tril(np.ones((n, n))), k) for k in range(3)]
    second, third = (np.diff(np.eye(n), k, axis=0) for k in (2, 3))
    allan, hadamard = second.T @ second / (2 * n - 4), third.T @ third / (6 * n - 18)
    cone = cv.cones.Generated([walk @ walk.T for walk in walks])
    verdict = cv.check(
        cv.Design(cv.means.Span(np.vander(np.arange(n) / n, 2)), cone, allan), hadamard
    )
    assert verdict.conservative is False
    assert not any("rounded" in note for note in verdict.notes)
