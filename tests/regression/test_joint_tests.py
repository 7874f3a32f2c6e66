"""Wald tests with Hotelling's correction, against exact tests and dense formulas."""

import by_et
import numpy as np
import pandas as pd
import pytest
import reference as ref
from dense import Dense, event_study, panel
from hypothesis import given, strategies as st
from scipy import linalg, stats

import conicvar as cv
from conicvar._regression.inference import adjusted
from conicvar._regression.residuals import moments

TERMS = ["law", "x"]


def event_fit(units, periods, **options):
    data, terms = event_study(units, periods)
    fit = by_et.regress(f"y ~ {' + '.join(terms)} | unit + time", data, unit="unit", **options)
    return data, fit


@pytest.mark.parametrize("method", ["cr2", "et"])
def test_with_two_equal_groups_it_is_hotellings_exact_test(method):
    data, fit = event_fit(20, 8, method=method, inference="satterthwaite")
    y = data.pivot(index="unit", columns="time", values="y").to_numpy()
    treated, control = np.split(np.diff(y), 2)
    gap = treated.mean(axis=0) - control.mean(axis=0)
    t2 = gap @ np.linalg.solve((np.cov(treated.T) + np.cov(control.T)) / 10, gap)
    test = fit.wald_test(np.eye(7))
    assert (test.statistic, test.denominator_df) == pytest.approx((t2 * 12 / (18 * 7), 12))
    assert test.p_value == pytest.approx(stats.f.sf(test.statistic, 7, 12))


def hotelling(dense, columns):
    """Pustejovsky and Tipton's statistic and degrees of freedom, from the dense matrices."""
    mean = np.einsum("sig,tig->st", columns, columns)
    standard = np.einsum("st,tig->sig", linalg.inv(linalg.sqrtm(mean)), columns)
    forms = np.einsum("sig,tjg->stij", standard, standard)
    eta = 6 / (2 * np.sum(((forms + forms.swapaxes(2, 3)) / 2) ** 2))
    scores, gap = dense.y @ columns, np.array([dense.c[term] @ dense.y for term in TERMS])
    return gap @ np.linalg.solve(scores @ scores.T, gap) * (eta - 1) / (2 * eta), eta - 1


@ref.allows("too many")
@given(
    st.integers(0, 10**6),
    st.sampled_from([(), ("unit",), ("unit", "time"), ("region", "time")]),
    st.sampled_from([None, "w"]),
    st.sampled_from(["cr2", "cr3", "hc2", "hc3"]),
)
def test_against_the_dense_formula(seed, absorbed, weights, method):
    data, by_unit = panel(seed, treated=6), method.startswith("cr")
    dense, ids = (
        Dense(data, TERMS, absorbed, weights),
        data.unit if by_unit else np.arange(len(data)),
    )
    columns = np.array([dense.columns(t, ids, -0.5 if "2" in method else -1) for t in TERMS])
    fit = cv.regress(
        "y ~ law + x" + (f" | {' + '.join(absorbed)}" if absorbed else ""),
        data,
        unit="unit" if by_unit else None,
        weights=weights,
        weights_are=weights and "inverse_variance",
        method=method,
        inference="satterthwaite",
    )
    test = fit.wald_test("law = x = 0")
    assert (test.statistic, test.denominator_df) == pytest.approx(hotelling(dense, columns), 1e-6)


def test_the_drinking_age_equals_clubsandwich(data_folder):
    data = pd.read_csv(data_folder / "mortality.csv")
    options = {"unit": "state", "method": "cr2", "inference": "satterthwaite"}
    fit = by_et.regress("mrate ~ legal + beertaxa | state + year", data, **options)
    test = fit.wald_test("legal = beertaxa = 0")
    assert (test.statistic, test.denominator_df) == pytest.approx((5.670975034, 11.58116856), 1e-8)


@ref.allows("not identified")
@pytest.mark.parametrize("options", [{}, {"time": "time", "lags": 1}])
def test_probes_give_about_the_exact_adjusted_test(monkeypatch, options):
    def test():
        return event_fit(250, 6, inference="adjusted", **options)[1].wald_test(np.eye(5))

    exact = test()
    for module in (moments, adjusted):
        monkeypatch.setattr(module, "EXACT_ROWS", 0)
    probed = test()
    assert probed.statistic == pytest.approx(exact.statistic, rel=0.03)
    assert probed.denominator_df == pytest.approx(exact.denominator_df, rel=0.05)


@pytest.mark.parametrize("inference", ["normal", "t"])
def test_a_plain_test_takes_the_covariance_at_its_word(inference):
    fit = event_fit(20, 8, inference=inference)[1]
    test = fit.wald_test(np.eye(7))
    wald = fit.params @ np.linalg.solve(fit.cov, fit.params)
    assert test.statistic == pytest.approx(wald if inference == "normal" else wald / 7)


def test_too_many_restrictions_for_the_clusters():
    data, terms = event_study(30, 10)
    data[terms] = data[terms].mul(data.unit < 3, axis=0)
    options = {"unit": "unit", "method": "cr2", "inference": "satterthwaite"}
    fit = by_et.regress(f"y ~ {' + '.join(terms)} | unit + time", data, **options)
    with pytest.warns(cv.ConicVarWarning, match="9 restrictions are too many"):
        assert np.isnan(fit.wald_test(np.eye(9)).p_value)
    with pytest.raises(cv.ConicVarError, match="9 restrictions are too many for 8 clusters"):
        event_fit(8, 10, method="cr2", inference="satterthwaite")[1].wald_test(np.eye(9))


@ref.allows("on average")
@pytest.mark.parametrize("lags", [0, 2])
def test_one_restriction_under_satterthwaites_rule_for_et_is_its_t_test(lags):
    data = cv.PanelScenario(units=20, periods=15).panel(seed=1)
    options = {"unit": "firm", "time": "year", "lags": lags, "inference": "satterthwaite"}
    fit = by_et.regress("y ~ x", data, **options)
    assert fit.wald_test("x = 0").p_value == pytest.approx(fit.p_values["x"])
