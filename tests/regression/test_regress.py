"""Standard errors against dense formulas, and the faults that other packages' users report."""

import warnings

import by_et
import numpy as np
import pandas as pd
import polars as pl
import pytest
import reference as ref
import statsmodels.formula.api as smf
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from statsmodels.stats import sandwich_covariance

import conicvar as cv


def make_panel(seed=0):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(rng.choice(15 * 12, 220), 12)
    x, z, noise = (
        rng.standard_normal((3, 220)) + rng.standard_normal((3, 12)).cumsum(axis=1)[:, year] / 3
    )
    return pd.DataFrame(
        {"firm": firm, "year": year, "x": x, "z": z, "y": 1 + x + noise, "w": rng.random(220) + 0.5}
    )


DATA = make_panel()
IDS = {"unit": "firm", "time": "year"}


def dense_weights(firm, year, lags):
    by_firm, by_year, kernel = ref.same(firm), ref.same(year), ref.bartlett(year, lags)
    return {
        "ehw": np.eye(len(firm)),
        "cluster_unit": by_firm,
        "cluster_time": by_year,
        "newey_west": by_firm * kernel,
        "driscoll_kraay": kernel,
        "cgm": by_firm + by_year - by_firm * by_year,
        "cgm2": by_firm + by_year,
        "chs": ref.chs(firm, year, lags),
        "chs_xtregtwo": by_firm + kernel - by_firm * by_year,
        "c2nw": by_firm + kernel + lags * by_year,
        "et": ref.positive_part(ref.chs(firm, year, lags)),
    }


@given(st.integers(0, 10**6), st.integers(0, 4))
@ref.allows("no effect on")
def test_every_method_matches_its_dense_matrix_in_any_row_order(seed, lags):
    data = make_panel(seed)
    scores, order = data[["x", "z"]].to_numpy(), np.random.default_rng(seed).permutation(len(data))
    for method, a in dense_weights(data.firm.to_numpy(), data.year.to_numpy(), lags).items():
        meat = cv.meat(
            scores[order], unit=data.firm[order], time=data.year[order], method=method, lags=lags
        )
        assert_allclose(meat, scores.T @ a @ scores, rtol=1e-9, atol=1e-9, err_msg=method)


def test_weights_and_absorbed_effects_match_a_dummy_regression():
    fit = by_et.regress("y ~ x + z", DATA, **IDS, absorb=["firm", "year"], weights="w", lags=2)
    dummies = smf.wls("y ~ x + z + C(firm) + C(year)", DATA, weights=DATA.w).fit()
    influence = (
        dummies.model.wexog
        * np.asarray(dummies.wresid)[:, None]
        @ dummies.normalized_cov_params.to_numpy()
    )[:, -2:]
    a = dense_weights(DATA.firm.to_numpy(), DATA.year.to_numpy(), 2)["et"]
    assert_allclose(fit.params, dummies.params[["x", "z"]], rtol=1e-9)
    assert_allclose(fit.cov, influence.T @ a @ influence, rtol=1e-8)


@ref.allows("no effect on")
def test_small_sample_factors_match_statsmodels():
    theirs = smf.ols("y ~ x + z", DATA).fit()

    def ours(method, factor):
        return cv.regress("y ~ x + z", DATA, **IDS, method=method, small_sample=factor).cov

    two_way, by_firm, _ = sandwich_covariance.cov_cluster_2groups(
        theirs, DATA.firm.to_numpy(), DATA.year.to_numpy()
    )
    assert_allclose(ours("ehw", "residual"), theirs.cov_HC1)
    assert_allclose(ours("cluster_unit", "per_term"), by_firm)
    assert_allclose(ours("cgm", "per_term"), two_way)
    assert_allclose(ours("et", "min_clusters"), ours("et", "none") * 12 / 11 * 219 / 217)


@ref.allows("no effect on")
def test_tests_and_intervals_match_statsmodels():
    fit = cv.regress("y ~ x + z", DATA, unit="firm", method="cluster_unit")
    theirs = smf.ols("y ~ x + z", DATA).fit(
        cov_type="cluster", cov_kwds={"groups": DATA.firm, "use_correction": False}
    )
    assert_allclose(fit.p_values, theirs.pvalues)
    assert_allclose(fit.conf_int(level=0.9), theirs.conf_int(0.1))
    expected = theirs.wald_test("x = 1, z = 0", scalar=True)
    for test in (
        fit.wald_test("x = 1, z = 0"),
        fit.wald_test(["x - 1", "z"]),
        fit.wald_test(np.eye(3)[1:], values=[1, 0]),
    ):
        assert (test.statistic, test.p_value, test.df) == pytest.approx(
            (expected.statistic, expected.pvalue, 2)
        )


def baseline(data=DATA, formula="y ~ x", **options):
    return by_et.regress(formula, data, **{**IDS, "lags": 2, **options})


MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


@pytest.mark.parametrize(
    "data",
    [
        DATA.sample(frac=1, random_state=0),
        DATA.set_index(["firm", "year"]),
        DATA.set_axis([0] * len(DATA)),
        pl.from_pandas(DATA),
        DATA.convert_dtypes(),
        DATA.assign(firm=["0" * f + "7" for f in DATA.firm]),
        DATA.assign(firm=[f // 2 if f % 2 else str(f // 2) for f in DATA.firm]),
        DATA.assign(firm=pd.Categorical(DATA.firm, categories=range(99, -1, -1))),
        DATA.assign(
            firm=(DATA.firm * 17 - 120).astype("int8"), year=(DATA.year + 116).astype("int8")
        ),
        DATA.assign(year=[f"2000m{t + 1}" for t in DATA.year]),
        DATA.assign(year=[f"{MONTHS[t]} 2000" for t in DATA.year]),
        DATA.assign(year=pd.to_datetime([f"2000-{t + 1}-28" for t in DATA.year])),
    ],
)
def test_the_form_of_the_data_changes_nothing(data):
    with warnings.catch_warnings():
        warnings.simplefilter("error", cv.ConicVarWarning)
        assert_allclose(baseline(data).cov, baseline().cov, rtol=1e-10)


def test_several_columns_make_one_id():
    data = DATA.assign(
        a=np.where(DATA.firm % 2, "a-b", "a"),
        b=[("c", "b-c")[1 - f % 2] + str(f // 2) for f in DATA.firm],
    )
    assert_allclose(baseline(data, unit=["a", "b"]).cov, baseline().cov)


def test_rows_with_anything_missing_are_dropped_and_counted():
    data = DATA.astype({"firm": object, "year": float})
    data.loc[0, "firm"] = None
    data.loc[1, "firm"] = " "
    data.loc[2, "year"] = np.nan
    data.loc[3, "x"] = np.nan
    data.loc[4, "w"], data.loc[5, "z"] = 0.0, np.nan
    fit = baseline(data, weights="w")
    assert (fit.nobs, fit.dropped) == (215, 5)
    assert "5 of 220 rows were dropped" in str(fit)
    assert_allclose(fit.cov, baseline(DATA[5:], weights="w").cov)
    logged = baseline(formula="y ~ log(x)")
    assert logged.dropped == (DATA.x < 0).sum()
    assert_allclose(logged.cov, baseline(DATA[DATA.x > 0], "y ~ log(x)").cov)


def test_awkward_names_small_integers_and_collinear_columns():
    data = DATA.assign(
        **{
            "return": DATA.y,
            "market cap": DATA.x,
            "twice": 2 * DATA.x,
            "age": (DATA.year + 40).astype("int8"),
        }
    )
    assert_allclose(baseline(data, "return ~ market cap").cov, baseline().cov)
    assert_allclose(
        baseline(data, "y ~ I(age**2)").params, baseline(formula="y ~ I((year + 40)**2)").params
    )
    with pytest.warns(cv.ConicVarWarning, match="collinear"):
        fit = baseline(data, "y ~ x + twice + firm", absorb="firm")
    assert fit.collinear == ("twice", "firm")
    assert_allclose(fit.cov, baseline(absorb="firm").cov)


def test_one_regressor_and_column_vectors():
    flat = cv.meat(DATA.x, unit=DATA.firm, time=DATA.year, lags=1)
    assert flat.shape == baseline(formula="y ~ 0 + x").cov.shape == (1, 1)
    assert_allclose(
        cv.meat(DATA[["x"]], unit=DATA[["firm"]].to_numpy(), time=DATA[["year"]], lags=1), flat
    )


@pytest.mark.parametrize("method", ["cgm", "et"])
@ref.allows("on average")
def test_nested_clusters_reduce_to_one_way(method):
    data = DATA.assign(industry=[f"sector {'abcde'[f // 3]}" for f in DATA.firm])
    expected = cv.regress("y ~ x", data, unit="industry", method="cluster_unit").cov
    for unit, time in (("firm", "industry"), ("industry", "firm")):
        assert_allclose(
            cv.regress("y ~ x", data, unit=unit, time=time, method=method, lags=0).cov, expected
        )


def test_uneven_periods_get_a_notice_and_can_be_measured():
    data = DATA.assign(year=DATA.year + 3 * (DATA.year > 5))
    assert "unevenly spaced" in " ".join(baseline(data).notes)
    assert_allclose(baseline(data).cov, baseline().cov)
    meat = cv.meat(data.x, unit=data.firm, time=data.year, lags=2, spacing="real")
    assert_allclose(
        meat,
        data.x @ ref.positive_part(ref.chs(data.firm.to_numpy(), data.year.to_numpy(), 2)) @ data.x,
    )


@ref.allows("is negative for")
@ref.allows("no effect on")
def test_a_negative_plug_in_variance_points_to_et():
    unit, time = ref.balanced(12, 12)
    data = pd.DataFrame({"firm": unit, "year": time, "y": (-1.0) ** (unit + time)})
    with pytest.warns(cv.ConicVarWarning, match="negative for Intercept.*ET"):
        assert baseline(data, "y ~ 1", method="cgm").std_errors.isna().all()
    scores = np.column_stack([data.y, np.random.default_rng(0).standard_normal(144) + unit])
    plain, corrected = (
        cv.meat(scores, unit=unit, time=time, method="cgm", eigenvalue_correction=on)
        for on in (False, True)
    )
    assert_allclose(corrected, ref.positive_part(plain))


@ref.allows("automatic rule")
def test_the_automatic_lags_follow_the_rule_and_are_guarded():
    ols = smf.ols("y ~ x", DATA).fit()
    sums = (
        pd.DataFrame(ols.model.exog * ols.resid.to_numpy()[:, None])
        .groupby(DATA.year)
        .sum()
        .to_numpy()
    )
    rho = (sums[1:] * sums[:-1]).sum(0) / (sums[:-1] ** 2).sum(0)
    rule = 1.8171 * (
        12 * np.sum(rho**2 / (1 - rho) ** 4) / np.sum((1 - rho**2) ** 2 / (1 - rho) ** 4)
    ) ** (1 / 3)
    assert baseline(lags="auto").lags == min(int(rule), 5) > 0
    trend = cv.meat(np.ones(21), time=np.arange(21))
    assert trend[0, 0] == pytest.approx(ref.bartlett(np.arange(21), 10).sum())


def test_one_long_series():
    y = np.random.default_rng(0).standard_normal(300_000)
    expected = y @ y + y[1:] @ y[:-1]
    assert cv.meat(y, time=np.arange(len(y)), lags=1)[0, 0] == pytest.approx(expected)
    assert cv.meat(y, method="newey_west", lags=1)[0, 0] == pytest.approx(expected)


@ref.allows("degenerate", "zero by construction")
@ref.allows("no effect on")
def test_a_solution_can_be_the_method_and_leaning_on_the_sum_is_refused():
    unit, time = ref.balanced(12, 10)
    design, y = ref.two_way_design(12, 10), np.random.default_rng(0).standard_normal(120)
    centred = cv.solve(design, "mse", ref.UNIT_PRIOR, annihilate=np.ones(120))
    degenerate = cv.solve(design, "level", ref.UNIT_PRIOR)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert cv.meat(y, method=centred)[0, 0] == pytest.approx(y @ np.asarray(centred.matrix) @ y)
    with pytest.raises(cv.ConicVarError, match="100% of its weight on the sum"):
        cv.regress("y ~ 1", {"y": y}, unit=unit, time=time, method=degenerate)


@ref.allows("no effect on")
def test_displays_and_exports_keep_users_text_as_text():
    fit = baseline(DATA.rename(columns={"x": "<b>R&D_%"}), "y ~ `<b>R&D_%`")
    assert "<b>R" not in fit._repr_html_()
    assert r"\textless{}b\textgreater{}R\&D\_\%" in fit.to_latex(compare=True)
    assert list(fit.to_frame()) == ["estimate", "std_error", "z", "p_value", "lower", "upper"]
    assert_allclose(fit.compare()["cgm"], baseline(method="cgm").std_errors)
    assert list(by_et.regress("y ~ x", DATA, unit="firm").compare()) == [
        "ehw",
        "cluster_unit",
        "et",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unit": "frim"}, "Did you mean 'firm'"),
        ({"formula": "y ~ xx"}, "not a column"),
        ({"formula": "y ~ x +"}, "cannot read the formula"),
        ({"formula": "y ~ 1 | firm | x ~ z"}, "instruments"),
        ({"formula": "y + z ~ x"}, "one numeric column"),
        ({"formula": "y ~ log(year)"}, "infinite"),
        ({"formula": "y ~ firm", "absorb": "firm"}, "nothing to estimate"),
        ({"method": "cgn"}, "Did you mean 'cgm'"),
        ({"method": "cgm", "time": None}, "needs time"),
        ({"time": None}, "no time ids"),
        ({"method": np.eye(3)}, "must be 220 x 220"),
        ({"lags": 1.5}, "whole number"),
        ({"weights": -DATA.w}, "negative"),
        ({"data": DATA.assign(x=np.nan)}, "none of the 220 rows"),
        ({"data": DATA.assign(x="$" + DATA.w.astype(str))}, "looks numeric"),
        ({"data": DATA.assign(year=[f"01/{t + 1:02}/2000" for t in DATA.year])}, "ambiguous dates"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(cv.ConicVarError, match=message):
        baseline(**options)


def test_unknown_keywords_are_errors():
    with pytest.raises(TypeError, match="maxlags"):
        baseline(maxlags=2)


def test_compare_leaves_out_methods_that_need_an_order_in_time():
    data = DATA.assign(year=["abcdefghijkl"[t] for t in DATA.year])
    fit = cv.regress("y ~ x", data, **IDS, method="cgm")
    with pytest.warns(cv.ConicVarWarning, match="left out"):
        assert list(fit.compare()) == ["ehw", "cluster_unit", "cluster_time", "cgm"]


@pytest.mark.parametrize(
    "term",
    [
        "x.1",
        "scale",
        "C",
        "center(x)",
        "poly(x, 1)",
        "I(x.1 + 0)",
        "Q('x.1')",
        "np.exp(log(x + 9))",
    ],
)
def test_the_formula_finds_its_columns(term):
    data = DATA.assign(**{"x.1": DATA.x, "scale": DATA.x, "C": DATA.x})
    assert baseline(data, f"y ~ {term}").z_values.iloc[1] == pytest.approx(baseline().z_values["x"])


@pytest.mark.parametrize("nested", [False, True])
def test_three_effects_count_by_their_rank(nested):
    """Age is year less cohort, so one more level is redundant than connected sets would show."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(6, size=(300, 3)), columns=["cohort", "year", "age"])
    data[["x", "y"]] = rng.normal(size=(300, 2))
    if nested:
        data["age"] = data.year - data.cohort
    x = pd.get_dummies(data.drop(columns="y"), columns=["cohort", "year", "age"]).astype(float)
    plain, scaled = (
        by_et.regress("y ~ x | cohort + year + age", data, small_sample=factor).cov.iloc[0, 0]
        for factor in ("none", "residual")
    )
    assert scaled / plain == pytest.approx(300 / (300 - np.linalg.matrix_rank(x)))


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_a_perfect_fit_is_told_from_a_noisy_one_at_any_scale(scale):
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    noisy = [by_et.regress("y ~ x", {"x": x, "y": s * (1e9 + x + noise)}) for s in (1, scale)]
    assert_allclose(noisy[1].std_errors, scale * noisy[0].std_errors, rtol=1e-5)
    with pytest.warns(cv.ConicVarWarning, match="zero by construction"):
        assert by_et.regress("y ~ x", {"x": x, "y": scale * (1e9 + x)}).std_errors.isna().all()


def test_an_index_may_repeat_a_column():
    assert_allclose(baseline(DATA.set_index("firm", drop=False)).cov, baseline().cov)


def test_automatic_lags_are_none_where_period_effects_leave_no_period_sums():
    unit, time = ref.balanced(30, 20)
    x, y = np.random.default_rng(0).normal(size=(2, 600))
    scores = (x * y).reshape(30, 20) - (x * y).reshape(30, 20).mean(axis=0)
    automatic, none = (cv.meat(scores.ravel(), unit=unit, time=time, lags=k) for k in ("auto", 0))
    assert_allclose(automatic, none)


def test_automatic_lags_in_real_spacing_reach_as_many_periods():
    data = cv.PanelScenario(rho=0.7).panel(seed=0)
    observed = by_et.regress("y ~ x", data, **IDS)
    real = by_et.regress("y ~ x", data.assign(year=5 * data.year), spacing="real", **IDS)
    assert real.lags == 5 * observed.lags > 0
