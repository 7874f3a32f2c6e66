"""What a fit tells its user: matrices, weights, options with no effect, and advice."""

import re
import warnings
from decimal import Decimal, getcontext

import by_et
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import reference as ref
import statsmodels.formula.api as smf
from dense import Dense, panel
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import conicvar as cv


def with_warnings(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = by_et.regress(*arguments, **options)
    return fit, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("method", ["et", "cgm"])
def test_the_eigenvalue_correction_leaves_a_psd_covariance_alone_at_any_scale(method):
    rng = np.random.default_rng(2)
    data = pd.DataFrame(dict(zip(["firm", "year"], ref.balanced(60, 40), strict=True)))
    data[["y", "rate", "gdp"]] = rng.normal(size=(len(data), 3)) * [1, 1e-3, 1e11]
    options = {"unit": "firm", "time": "year", "lags": 0, "method": method}
    plain = by_et.regress("y ~ rate + gdp", data, **options)
    corrected = by_et.regress("y ~ rate + gdp", data, eigenvalue_correction=True, **options)
    assert_allclose(corrected.cov, plain.cov, rtol=1e-12)


def positive_part_in_decimals(matrix):
    """By Newton's iteration for the sign function, with a hundred digits."""
    getcontext().prec = 100
    exact = sign = np.vectorize(Decimal)(matrix)
    for _ in range(150):
        adjugate = np.array([np.cross(sign[k - 2], sign[k - 1]) for k in range(3)])
        sign = (sign + adjugate / (adjugate[0] @ sign[0])) / 2
    return ((exact + sign @ exact) / 2).astype(float)


@ref.allows("clusters", "negative")
@given(st.integers(0, 10**6), st.permutations([1e-6, 1.0, 1e9]))
def test_the_eigenvalue_correction_is_accurate_at_any_scale(seed, scales):
    unit, time = ref.balanced(4, 3)
    scores = np.random.default_rng(seed).normal(size=(12, 3)) * scales
    options = {"unit": unit, "time": time, "method": "cgm"}
    plain, size = cv.meat(scores, **options), np.outer(scales, scales)
    corrected = cv.meat(scores, eigenvalue_correction=True, **options)
    assert_allclose(corrected / size, positive_part_in_decimals(plain) / size, atol=1e-7)


def test_the_matrix_of_the_trimmed_jackknife_is_conservative_in_every_direction():
    data, options = panel(0), {"unit": "unit", "inference": "satterthwaite"}
    fit = cv.regress("y ~ law + x | unit", data, method="optimal", **options)
    with pytest.warns(cv.ConicVarWarning, match="the jackknife's matrix"):
        assert_allclose(fit.cov, cv.regress(fit.formula, data, method="cr3", **options).cov)
    with pytest.warns(cv.ConicVarWarning, match="the jackknife's matrix"):
        cv.vcov(smf.ols("y ~ law + x", data).fit(), unit="unit", method="optimal")
    alone = cv.regress("y ~ law | unit", data, method="optimal", **options)
    assert alone.cov.iloc[0, 0] == pytest.approx(alone.std_errors.law**2)


@pytest.mark.parametrize(
    ("options", "warns"),
    [
        ({"inference": "adjusted"}, True),
        ({"inference": "satterthwaite", "time": "time", "lags": 0}, True),
        ({"inference": "satterthwaite"}, False),
        ({"inference": "t", "time": "time", "lags": 0}, False),
    ],
)
def test_a_matrix_agrees_with_the_contrasts_or_says_that_it_cannot(options, warns):
    fit = with_warnings("y ~ law + x", panel(0), unit="unit", **options)[0]
    if warns:
        with pytest.warns(cv.ConicVarWarning, match="use contrast"):
            assert_allclose(np.diag(fit.cov), fit.std_errors**2)
    else:
        assert fit.cov.to_numpy()[1:, 1:].sum() == pytest.approx(
            fit.contrast("law + x").std_errors.iloc[0] ** 2
        )


@pytest.mark.parametrize("method", ["et", "cr2"])
def test_population_weights_are_audited_under_equal_variances_too(method):
    state, year = ref.balanced(50, 6)
    population = np.exp(1.5 * np.random.default_rng(3).normal(size=50))[state]
    data = pd.DataFrame({"state": state, "year": year, "pop": population})
    data["law"], data["y"] = 1.0 * ((state < 20) & (year > 2)), np.sin(np.arange(300.0) ** 2)
    fit, said = with_warnings(
        "y ~ law | state + year", data, unit="state", weights="pop", method=method
    )
    dense = Dense(data, ["law"], ["state", "year"], "pop")
    a = dense.clustered("law", state, 0 if method == "et" else -0.5)
    expected = np.diag(a) @ population / (dense.c["law"] ** 2 @ population)
    assert expected < 0.8
    assert fit.audit().expected.law == pytest.approx(expected if method == "et" else 1)
    assert not said


@pytest.mark.parametrize("method", ["hc3", "cr3"])
def test_singletons_in_another_packages_fit_do_not_spoil_the_audit(method):
    data = panel(0, units=30).query("unit > 4 or time == unit")
    options = {"method": method, "unit": "unit" if method == "cr3" else None}
    ours = by_et.regress("y ~ x | unit + time", data, **options).audit()
    theirs = by_et.infer(pf.feols("y ~ x | unit + time", data, fixef_rm="none"), **options).audit()
    assert theirs.least.x == pytest.approx(ours.least.x, rel=1e-4)
    assert ours.least.x >= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "hc2", "unit": "unit"}, "unit has no effect.*independent"),
        ({"method": "hc3", "dependence": cv.dependence.Multiway("unit")}, "dependence has no"),
        ({"method": "cgm", "unit": "unit", "time": "time", "lags": 2}, "lags has no effect"),
        ({"method": "cluster_unit", "unit": "unit", "time": "time"}, "time has no effect"),
        ({"method": "cr3", "time": "time", "lags": 1, "kernel": "parzen"}, "kernel has no effect"),
        ({"method": "cr3", "unit": "unit", "window": 3}, "window has no effect"),
        ({"time": "time", "lags": 1, "window": 3}, "window has no effect"),
        ({"unit": "unit", "spacing": "real"}, "spacing has no effect"),
        ({"method": "hc3", "eigenvalue_correction": True}, "eigenvalue_correction has no effect"),
        ({"panel": ("unit", "time")}, "panel has no effect"),
    ],
)
def test_an_option_with_no_effect_draws_a_warning(options, message):
    fit, said = with_warnings("y ~ x", panel(0), **options)
    assert re.search(message, said)
    assert re.search(message, " ".join(fit.notes))


def test_ids_that_a_lag_uses_have_an_effect():
    said = with_warnings("y ~ lag(x)", panel(0), unit="unit", time="time", method="hc3")[1]
    assert "no effect" not in said


def test_dummies_for_the_clusters_come_with_the_advice_to_absorb_them():
    fit, said = with_warnings("y ~ x + C(unit)", panel(0), unit="unit", method="cr3")
    assert "If it is a fixed effect, absorb it" in said
    assert list(fit.std_errors.dropna().index) == ["x"]


def test_one_lag_is_enough_for_a_kernel_and_a_spacing_to_have_an_effect():
    options = {"time": "time", "lags": 1, "kernel": "parzen", "spacing": "real"}
    assert "no effect" not in with_warnings("y ~ x", panel(0), **options)[1]
