"""Weights and their truncations against dense formulas."""

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy import sparse

import conicvar as cv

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
