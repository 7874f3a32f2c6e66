"""W⁺ by each method, against `eigh` and the paper's closed forms."""

import tracemalloc
import warnings

import numpy as np
import pytest
import reference as ref
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import conicvar as cv
from conicvar._matrices.truncation import lanczos, pooling

w = cv.weights
KERNELS = ["uniform", "bartlett", "parzen", "tukey_hanning", "quadratic_spectral"]


def test_two_way_truncation_adds_the_within_sum_of_squares():
    unit, time = ref.balanced(6, 5, seed=1)
    grid = np.random.default_rng(2).standard_normal((6, 5))
    within = grid - grid.mean(0) - grid.mean(1, keepdims=True) + grid.mean()
    plug_in, y = w.two_way(unit, time), grid[unit, time]
    assert cv.truncate(plug_in).estimate(y) == pytest.approx(
        plug_in.estimate(y) + np.sum(within**2)
    )


@pytest.mark.parametrize(("units", "periods"), [(4, 9), (2, 250)])
def test_chs_truncation_adds_the_negative_mass_within_units(units, periods):
    c = ref.bartlett(np.arange(periods), 3)
    j = np.ones((periods, periods))
    q = np.eye(units) - 1 / units
    time, unit = ref.balanced(periods, units)
    plug_in = np.kron(j, np.eye(units)) + np.kron(c, np.ones((units, units)) - np.eye(units))
    assert_allclose(np.asarray(w.chs(unit, time, lags=3)), plug_in, atol=1e-14)
    expected = plug_in + np.kron(ref.positive_part(c - j), q)
    assert_allclose(
        cv.truncate(w.chs(unit, time, lags=3)) @ np.eye(len(unit)), expected, atol=1e-10
    )


@given(st.integers(0, 10**6), st.integers(0, 4), st.sampled_from(KERNELS), st.booleans())
def test_truncation_on_unbalanced_panels_matches_eigh(seed, lags, kernel, repeats):
    rng = np.random.default_rng(seed)
    units, periods = rng.permutation([70, 9])
    rows = rng.choice(units * periods, 520, replace=repeats)
    weights = w.chs(*np.divmod(rows, periods), lags=lags, kernel=kernel)
    y = rng.standard_normal((520, 2))
    dense, et = ref.positive_part(np.asarray(weights)), cv.truncate(weights)
    assert_allclose(et.estimate(y), y.T @ dense @ y, atol=1e-7 * (y.T @ dense @ y).max())
    assert_allclose(et @ y, dense @ y, atol=1e-6)


@pytest.mark.parametrize("kernel", ["bartlett", "uniform"])
def test_pooling_by_eigenvalue_matches_eigh(kernel):
    rng = np.random.default_rng(7)
    unit, time = np.divmod(rng.choice(40 * 60, 2200), 60)  # holes, and cells with several rows
    weights, y = w.chs(unit, time, lags=4, kernel=kernel), rng.standard_normal((2200, 2))
    et = cv.truncate(weights)
    cells, sums = et._on_cells, et._collapse(y)
    pooled = pooling.by_eigenvalue(cells, et._roots, sums, et._lag_matrix, et._rule)
    form = pooled.form(et._lag_matrix, cells.time.sums(sums, et._roots), et._rule)
    expected = y.T @ ref.positive_part(np.asarray(weights)) @ y
    assert_allclose(form, expected, atol=1e-7 * expected.max())


def test_firms_by_workers_matches_the_closed_form_in_the_indicators():
    rng = np.random.default_rng(3)
    worker, firm = np.divmod(rng.choice(1300 * 1200, 4200, replace=False), 1200)
    z = np.hstack([np.eye(1300)[worker], np.eye(1200)[firm]])
    values, vectors = np.linalg.eigh(z.T @ z)
    y = rng.standard_normal((4200, 2))
    half = np.sqrt(1 - 1 / np.maximum(values, 1))[:, None] * (vectors.T @ (z.T @ y))
    form, error = cv.truncate(w.two_way(worker, firm), accuracy=1e-6)._form(y)
    assert 0 < error <= 1e-6
    assert_allclose(form, half.T @ half, atol=1e-6 * form.max())
    assert np.linalg.eigvalsh(form - half.T @ half)[0] > 0


def test_long_series_under_an_indefinite_kernel():
    weights = w.hac(1600, lags=3, kernel="uniform")
    y = np.random.default_rng(4).standard_normal(1600)
    expected = y @ ref.positive_part(np.asarray(weights)) @ y
    assert cv.truncate(weights).estimate(y) == pytest.approx(expected, rel=1e-7)


def test_large_sparse_weights_fall_back_on_lanczos_and_report_a_shortfall(monkeypatch):
    n, rng = 7000, np.random.default_rng(5)
    order, y = rng.permutation(n), rng.standard_normal(n)
    ring = sparse.csr_array((np.ones(n), (order, np.roll(order, 1))))
    window = np.maximum(1 + 2 * np.cos(2 * np.pi * np.arange(n) / n), 0)
    expected = window @ np.abs(np.fft.fft(y[order])) ** 2 / n
    et = cv.truncate(sparse.eye_array(n) + ring + ring.T, accuracy=2e-6)
    assert et.estimate(y) == pytest.approx(expected, rel=2e-6)
    monkeypatch.setattr(lanczos, "MAX_STEPS", 20)
    with pytest.warns(cv.ConicVarWarning, match="approximate"):
        et.estimate(y)


def test_truncation_needs_memory_in_proportion_to_the_rows():
    peaks = []
    for units in (3000, 30_000):
        rng = np.random.default_rng(6)
        unit, time = np.divmod(np.flatnonzero(rng.random(units * 8) < 0.7), 8)
        y = rng.standard_normal(len(unit))
        tracemalloc.start()
        cv.truncate(w.chs(unit, time, lags=2)).estimate(y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 12 * peaks[0]


@pytest.mark.parametrize("noise", [1e-1, 1e-3, 1e-5, 0])
def test_the_reported_error_is_true_where_et_is_nearly_zero(noise):
    rng = np.random.default_rng(0)
    w = cv.weights.multiway(*(rng.integers(0, k, 1700) for k in (60, 40, 30)))
    values, vectors = np.linalg.eigh(np.asarray(w))
    y = vectors @ (rng.normal(size=1700) * np.where(values < -1e-6, 1, noise))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        form, error = cv.truncate(w, accuracy=0.1)._form(y[:, None])
    exact = values.clip(0) @ (vectors.T @ y) ** 2
    assert exact <= form[0, 0] <= (1 + error) * max(exact, 1e-300)
    assert len(seen) == (error > 0.1)
    assert error <= 0.1 or noise < 1e-3
