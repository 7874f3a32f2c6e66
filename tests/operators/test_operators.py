"""Weights and their truncations against dense formulas."""

import datetime
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import reference as ref
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import conicvar as cv
from conicvar._truncation import lanczos

w = cv.weights
KERNELS = ["uniform", "bartlett", "parzen", "tukey_hanning", "quadratic_spectral"]
RNG = np.random.default_rng(0)
UNIT, TIME = RNG.integers(5, size=40), RNG.permutation(40) % 7
N, EYE = 40, np.eye(40)

OPERATORS = {
    "identity": (w.identity(N), EYE),
    "cluster": (w.cluster(UNIT), ref.same(UNIT)),
    "hac": (w.hac(N, lags=3), ref.bartlett(np.arange(N), 3)),
    "long hac": (w.hac(N, lags=35), ref.bartlett(np.arange(N), 35)),
    "driscoll_kraay": (w.hac(N, lags=2, time=TIME), ref.bartlett(TIME, 2)),
    "two_way": (w.two_way(UNIT, TIME), np.maximum(ref.same(UNIT), ref.same(TIME))),
    "cgm2": (w.cgm2(UNIT, TIME), ref.same(UNIT) + ref.same(TIME)),
    "chs": (w.chs(UNIT, TIME, lags=2), ref.chs(UNIT, TIME, 2)),
    "real chs": (w.chs(UNIT, TIME**2, lags=6, spacing="real"), ref.chs(UNIT, TIME**2, 6)),
    "c2nw": (
        w.c2nw(UNIT, TIME, lags=3),
        ref.same(UNIT) + ref.bartlett(TIME, 3) + 3 * ref.same(TIME),
    ),
    "sum": (2 * w.identity(N) - w.cluster(UNIT) / 4, 2 * EYE - ref.same(UNIT) / 4),
    "arrays": (EYE + np.float64(2) * w.cluster(TIME) + sparse.eye(N), 2 * EYE + 2 * ref.same(TIME)),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("truncated", [False, True])
def test_operator_acts_as_its_dense_matrix(name, truncated):
    operator, dense = OPERATORS[name]
    if truncated:
        operator, dense = cv.truncate(operator), ref.positive_part(dense)
    y = np.random.default_rng(1).standard_normal((N, 3))
    assert_allclose(np.asarray(operator), dense, atol=1e-12)
    assert_allclose(operator @ y, dense @ y, atol=1e-11)
    assert_allclose(y.T @ operator, y.T @ dense, atol=1e-11)
    assert_allclose(operator.estimate(y), y.T @ dense @ y, atol=1e-10)
    assert operator.estimate(y[:, 0]) == pytest.approx(y[:, 0] @ dense @ y[:, 0])
    assert operator.estimate(y[:, :1]).shape == (1, 1)


def test_kernels_match_their_formulas():
    x = np.arange(6) / 4
    z = 6 * np.pi * x[1:] / 5
    expected = {
        "uniform": [1, 1, 1, 1, 0, 0],
        "parzen": [1, 0.71875, 0.25, 0.03125, 0, 0],
        "tukey_hanning": [1, (2 + 2**0.5) / 4, 0.5, (2 - 2**0.5) / 4, 0, 0],
        "quadratic_spectral": [1, *(3 * (np.sin(z) / z - np.cos(z)) / z**2)],
    }
    for kernel, row in expected.items():
        assert_allclose(np.asarray(w.hac(6, lags=3, kernel=kernel))[0], row, atol=1e-14)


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
    c, j, q = (
        ref.bartlett(np.arange(periods), 3),
        np.ones((periods, periods)),
        np.eye(units) - 1 / units,
    )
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
    weights, y = (
        w.chs(*np.divmod(rows, periods), lags=lags, kernel=kernel),
        rng.standard_normal((520, 2)),
    )
    dense, et = ref.positive_part(np.asarray(weights)), cv.truncate(weights)
    assert_allclose(et.estimate(y), y.T @ dense @ y, atol=1e-7 * (y.T @ dense @ y).max())
    assert_allclose(et @ y, dense @ y, atol=1e-6)


def test_firms_by_workers_matches_the_closed_form_in_the_indicators():
    rng = np.random.default_rng(3)
    worker, firm = np.divmod(rng.choice(1300 * 1200, 4200, replace=False), 1200)
    z = np.hstack([np.eye(1300)[worker], np.eye(1200)[firm]])
    values, vectors = np.linalg.eigh(z.T @ z)
    y = rng.standard_normal((4200, 2))
    half = np.sqrt(1 - 1 / np.maximum(values, 1))[:, None] * (vectors.T @ (z.T @ y))
    form, error = cv.truncate(w.two_way(worker, firm))._form(y)
    assert 0 < error <= 1e-6
    assert_allclose(form, half.T @ half, atol=1e-6 * form.max())


def test_long_series_under_an_indefinite_kernel():
    weights, y = (
        w.hac(1600, lags=3, kernel="uniform"),
        np.random.default_rng(4).standard_normal(1600),
    )
    expected = y @ ref.positive_part(np.asarray(weights)) @ y
    assert cv.truncate(weights).estimate(y) == pytest.approx(expected, rel=1e-7)


def test_large_sparse_weights_fall_back_on_lanczos_and_report_a_shortfall(monkeypatch):
    n, rng = 7000, np.random.default_rng(5)
    order, y = rng.permutation(n), rng.standard_normal(n)
    ring = sparse.csr_array((np.ones(n), (order, np.roll(order, 1))))
    window = np.maximum(1 + 2 * np.cos(2 * np.pi * np.arange(n) / n), 0)
    expected = window @ np.abs(np.fft.fft(y[order])) ** 2 / n
    et = cv.truncate(sparse.eye_array(n) + ring + ring.T)
    assert et.estimate(y) == pytest.approx(expected, rel=2e-6)
    monkeypatch.setattr(lanczos, "MAX_WORK", 1)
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


@pytest.mark.parametrize(
    ("ids", "groups"),
    [
        (["007", "7", "007"], [0, 1, 0]),
        ([1, "1", 1], [0, 1, 0]),
        ([("a-b", "c"), ("a", "b-c"), ("a-b", "c")], [0, 1, 0]),
        (pd.DataFrame({"a": ["a-b", "a", "a-b"], "b": ["c", "b-c", "c"]}), [0, 1, 0]),
        (pd.Categorical(["x", "y", "x"], categories=["z", "y", "x"]), [0, 1, 0]),
        (np.array([[-128], [127], [-128]], dtype=np.int8), [0, 1, 0]),
        (np.array([2**63 + 1, 2**63 + 2, 2**63 + 1], dtype=np.uint64), [0, 1, 0]),
    ],
)
def test_ids_of_any_type_stay_distinct(ids, groups):
    assert_allclose(np.asarray(w.cluster(ids)), ref.same(groups))


@pytest.mark.parametrize(
    "labels",
    [
        ["2000m2", "2000m10", "2001m1"],
        ["Feb 2000", "Apr 2000", "Jan 2001"],
        ["2000Q4", "2001Q1", "2001Q2"],
        ["Q4 2000", "Q1 2001", "Q2 2001"],
        ["2000-9", "2000-10", "2001-1"],
        ["31/01/2000", "01/02/2000", "01/01/2001"],
        ["01/31/2000", "02/01/2000", "01/01/2001"],
        ["01feb2000", "01apr2000", "01jan2001"],
        ["Dec-99", "Jan-00", "Feb-00"],
        ["9", "10", "11"],
        ["wave 9", "wave 10", "wave 11"],
        ["January", "February", "March"],
        [(2000, 9), (2000, 10), (2001, 1)],
        [datetime.date(2000, 2, 1), datetime.date(2000, 10, 1), datetime.date(2001, 1, 1)],
        pd.Categorical(
            ["pre", "during", "after"], categories=["pre", "during", "after"], ordered=True
        ),
        pd.Categorical(["2000m2", "2000m10", "2001m1"]),
        pd.period_range("2000-11", periods=3, freq="M"),
    ],
)
def test_periods_are_ordered_as_time(labels):
    order = [2, 0, 1]
    shuffled = [labels[k] for k in order] if isinstance(labels, list) else labels[order]
    assert_allclose(np.asarray(w.hac(3, lags=1, time=shuffled)), ref.bartlett(order, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: w.hac(2, lags=1, time=["01/02/2000", "02/01/2000"]), "ambiguous dates"),
        (lambda: w.hac(2, lags=1, time=["Jan-68", "Jan-69"]), "century"),
        (lambda: w.hac(2, lags=1, time=["2000.1", "2000.10"]), "decimals or months"),
        (lambda: w.hac(2, lags=1, time=["2000m1", "2000m01"]), "same period"),
        (lambda: w.hac(2, lags=1, time=["north", "south"]), "time order"),
        (lambda: w.hac(3, lags=-1), "lags must be"),
        (lambda: w.hac(3, lags=1, kernel="barlett"), "Did you mean 'bartlett'"),
        (lambda: w.cluster([1, None, 2]), "missing in 1 rows"),
        (lambda: w.cluster([1.0, np.nan]), "missing"),
        (lambda: w.two_way([1, 2], [1]), "unit has 2 labels but time has 1"),
        (lambda: w.identity(2) + w.identity(3), "3 x 3 but must be 2 x 2"),
        (lambda: w.identity(2).estimate([1, 2, 3]), "3 rows but 2"),
        (lambda: cv.truncate([[1, 2], [3, 4]]), "not symmetric"),
        (lambda: cv.truncate([[1, np.nan], [np.nan, 1]]), "NaN"),
        (lambda: cv.truncate(np.ones((2, 3))), "square"),
        (lambda: np.asarray(w.identity(10**6)), "limit"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(cv.ConicVarError, match=message):
        call()
