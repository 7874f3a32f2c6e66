"""However a frame is shuffled, indexed or thinned, ids reach the right rows in every package."""

import warnings

import by_et
import numpy as np
import pandas as pd
import polars as pl
import pyfixest as pf
import pytest
import reference as ref
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, strategies as st
from linearmodels import IV2SLS, AbsorbingLS, FirstDifferenceOLS
from numpy.testing import assert_allclose

import conicvar as cv


def panel(seed=0):
    rng = np.random.default_rng(seed)
    firm, year = ref.holes(14, 11, seed=seed)
    x, e = rng.standard_normal((2, len(firm))) + rng.standard_normal((2, 14))[:, firm]
    return pd.DataFrame({"firm": firm, "year": year, "x": x, "y": x + e + year / 9})


def dense(data, weights, columns=None):
    x = np.column_stack([np.ones(len(data)), data.x]) if columns is None else columns
    influence = np.linalg.pinv(x) * (data.y - x @ np.linalg.pinv(x) @ data.y).to_numpy()
    return influence @ weights @ influence.T


def dense_et(data):
    return dense(data, ref.positive_part(ref.chs(data.firm.to_numpy(), data.year.to_numpy(), 1)))


INDEXES = {
    "kept": lambda d, rng: d,
    "reset": lambda d, rng: d.reset_index(drop=True),
    "text": lambda d, rng: d.set_axis([f"r{k}" for k in rng.permutation(len(d))]),
    "duplicated": lambda d, rng: d.set_axis(np.arange(len(d)) // 3),
}
FITS = {
    "statsmodels": lambda d, **ids: by_et.vcov(smf.ols("y ~ x", d).fit(), **ids),
    "pyfixest": lambda d, **ids: by_et.vcov(pf.feols("y ~ x", d), **ids),
    "linearmodels": lambda d, **ids: by_et.vcov(IV2SLS.from_formula("y ~ 1 + x", d).fit(), **ids),
    "regress": lambda d, **ids: by_et.regress("y ~ x", d, **ids).cov,
}


@pytest.mark.parametrize("package", FITS)
@given(st.integers(0, 999), st.sampled_from(sorted(INDEXES)), st.booleans(), st.booleans())
def test_ids_follow_their_rows(package, seed, index, repeat, as_arrays):
    rng = np.random.default_rng(seed)
    data = panel(seed)
    data.loc[rng.choice(len(data), 4), "x"] = np.nan
    data = pd.concat([data, data.head(9)], ignore_index=True) if repeat else data
    data = INDEXES[index](data.sample(frac=0.9, random_state=seed), rng)
    unit, time = (data[name].to_numpy() if as_arrays else data[name] for name in ("firm", "year"))
    found = FITS[package](data, unit=unit, time=time, lags=1)
    assert_allclose(found, dense_et(data.dropna()), rtol=1e-7)


@pytest.mark.parametrize("package", ["statsmodels", "pyfixest", "regress"])
def test_ids_from_a_frame_in_another_order_are_matched_or_flagged(package):
    data = panel().sample(frac=1, random_state=0)
    other = data.sort_index()
    found = FITS[package](data, unit=other.firm, time=other.year, lags=1)
    assert_allclose(found, dense_et(data), rtol=1e-7)


def test_a_frame_that_was_sorted_after_the_fit():
    data = panel().sample(frac=1, random_state=0, ignore_index=True)
    fit, expected = smf.ols("y ~ x", data).fit(), dense_et(data)
    data.sort_values("firm", inplace=True, ignore_index=True)
    assert_allclose(by_et.vcov(fit, unit="firm", time="year", lags=1), expected, rtol=1e-7)


def test_an_undecidable_series_is_refused():
    data = panel().sample(frac=1, random_state=0)
    with pytest.raises(cv.ConicVarError, match="by position"):
        by_et.regress("y ~ x", data[["y", "x"]], unit=pd.Series(data.firm.to_numpy()))


def test_polars_frames_and_long_ids_with_a_null():
    data = panel()
    long = [None, *(2**60 + int(firm) for firm in data.firm[1:])]
    frame = pl.from_pandas(data).with_columns(firm=pl.Series(long))
    ids = {"unit": "firm", "time": "year", "lags": 1}
    assert_allclose(by_et.regress("y ~ x", frame, **ids).cov, dense_et(data[1:]), rtol=1e-7)
    assert_allclose(by_et.vcov(smf.ols("y ~ x", frame[1:]).fit(), **ids), dense_et(data[1:]))


def test_two_columns_that_leave_one_row_in_each_cluster_are_refused():
    with pytest.raises(cv.ConicVarError, match="nothing would be clustered"):
        by_et.regress("y ~ x", panel(), unit=["firm", "year"])


@pytest.mark.parametrize(("term", "step"), [("lag(x)", 1), ("lead(x)", -1), ("lag(x, 2)", 2)])
def test_shifts_stay_within_units_and_respect_gaps(term, step):
    data = panel().sample(frac=1, random_state=1)
    data.loc[data.index[:9], "y"] = np.nan
    moved = data.drop(columns="y").assign(year=data.year + step)
    expected = smf.ols("y ~ x", data.drop(columns="x").merge(moved)).fit()
    fit = by_et.regress(f"y ~ {term}", data, unit="firm", time="year")
    assert fit.nobs == expected.nobs
    assert_allclose(fit.params, expected.params)


@pytest.mark.parametrize("formula", ["y ~ x^2", "y - year ~ x"])
def test_a_vanishing_term_is_refused_with_its_spelling(formula):
    with pytest.raises(cv.ConicVarError, match=r"I\("):
        by_et.regress(formula, panel())


@pytest.mark.parametrize("method", ["ehw", "cluster_unit", "cgm", "et"])
@ref.allows("no effect")
def test_frequency_weights_equal_repeated_rows(method):
    data = panel().assign(count=lambda d: d.index % 4)
    options = {
        "unit": "firm",
        "time": "year",
        "lags": 1,
        "method": method,
        "small_sample": "per_term",
    }
    expected = by_et.regress("y ~ x", data.loc[data.index.repeat(data["count"])], **options).cov
    assert_allclose(
        by_et.regress("y ~ x", data, frequency_weights="count", **options).cov, expected
    )
    model = smf.glm("y ~ x", data, freq_weights=data["count"]).fit()
    assert_allclose(by_et.vcov(model, **options), expected)


def test_regularised_fits_are_refused():
    with pytest.raises(cv.ConicVarError, match="regularised"):
        by_et.vcov(smf.ols("y ~ x", panel()).fit_regularized(alpha=0.1))


def test_absorbing_first_difference_and_glm_models():
    data = panel().assign(up=lambda d: 1.0 * (d.y > 0.5))
    one_way = {"unit": data.firm.to_numpy(), "method": "cluster_unit"}
    dummies = np.column_stack([data.x, pd.get_dummies(data.year, dtype=float)])
    expected = dense(data, ref.same(data.firm.to_numpy()), dummies)[0, 0]
    absorbed = AbsorbingLS(data.y, data[["x"]], absorb=data[["year"]].astype("category")).fit()
    assert_allclose(by_et.vcov(absorbed, **one_way), expected, rtol=1e-6)
    model = FirstDifferenceOLS.from_formula("y ~ x", data.set_index(["firm", "year"]))
    own = model.fit(cov_type="clustered", cluster_entity=True, debiased=False).cov
    assert_allclose(cv.vcov(model.fit(), method="cluster_unit"), own)
    logit = smf.glm("up ~ x", data, family=sm.families.Binomial()).fit()
    found = by_et.vcov(pf.feglm("up ~ x", data, family="logit"), **one_way)
    assert_allclose(found, by_et.vcov(logit, **one_way), rtol=1e-4)


def test_singletons_and_redundant_effects_change_no_factor():
    data, options = panel(), {"unit": "firm", "method": "cluster_unit", "small_sample": "per_term"}
    expected = by_et.regress("y ~ x | firm + year", data, **options).cov
    alone = pd.concat([data, data.head(5).assign(firm=range(100, 105))]).eval("era = year // 4")
    assert_allclose(by_et.regress("y ~ x | firm + year + era", alone, **options).cov, expected)
    assert by_et.regress("y ~ x | firm", alone, drop_singletons=True, **options).nobs == len(data)


@ref.allows("zero by construction")
def test_variances_that_are_zero_by_construction_are_nan():
    two = panel().query("firm < 2").eval("treated = (firm == 1) * (year > 5) * 1.0")
    fits = [
        cv.regress("y ~ treated | firm + year", two, unit="firm", method="cluster_unit"),
        by_et.regress("y ~ x", panel().assign(y=3.0), unit="firm"),
    ]
    for fit in fits:
        assert fit.p_values.isna().all()
        assert any("zero by construction" in note for note in fit.notes)


def test_effects_that_are_linked_in_a_chain_are_absorbed():
    rng, rows = np.random.default_rng(0), np.arange(1200)
    data = pd.DataFrame({"a": rows // 4, "b": (rows + 2) // 4, "w": rng.random(1200) + 0.1})
    data = data.assign(x=rng.standard_normal(1200).cumsum(), y=rng.standard_normal(1200))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = smf.wls("y ~ x + C(a) + C(b)", data, weights=data.w).fit().params["x"]
    assert_allclose(by_et.regress("y ~ x | a + b", data, weights="w").params, expected, rtol=1e-7)


def test_a_frame_that_lost_rows_after_the_fit_still_gives_the_right_ids():
    data = panel().reset_index(drop=True)
    data.loc[:9, "x"] = np.nan
    model = smf.ols("y ~ x", data).fit()
    expected = by_et.regress("y ~ x", data, unit="firm").cov
    data.dropna(inplace=True)
    data.reset_index(drop=True, inplace=True)
    fit = by_et.infer(model, unit="firm")
    assert_allclose(fit.cov, expected)
    assert fit.formula == "y ~ x"


def test_a_frame_that_was_sorted_after_a_fit_of_transformed_terms():
    data = panel().reset_index(drop=True)
    formula = "np.tanh(y) ~ np.arctan(x)"
    model, expected = smf.ols(formula, data).fit(), by_et.regress(formula, data, unit="firm").cov
    data.sort_values("x", inplace=True, ignore_index=True)
    assert_allclose(by_et.infer(model, unit="firm").cov, expected)
