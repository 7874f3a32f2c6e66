"""`vcov` against each package's own one-way cluster covariance, with weights and dropped rows."""

import by_et
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import reference as ref
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, AbsorbingLS, PanelOLS, PooledOLS, RandomEffects
from linearmodels.iv.absorbing import Interaction
from numpy.testing import assert_allclose

import conicvar as cv


def make_data():
    rng = np.random.default_rng(0)
    firm, year = (ids[:260] for ids in ref.balanced(25, 12, seed=0))
    z, z2, e, u = rng.standard_normal((4, 260))
    data = pd.DataFrame(
        {"firm": firm, "year": year, "z": z, "z2": z2, "x": z + z2 + u, "w": rng.random(260) + 0.5}
    )
    data["y"] = data.x + e + u + firm / 10
    data["binary"], data["count"] = 1.0 * (data.y > 1), rng.poisson(np.exp(data.x / 3))
    data.loc[[3, 50, 200], "x"] = np.nan
    return data.set_axis(rng.permutation(260) + 1000)


DATA = make_data()
KEPT = DATA.dropna()


def assert_agrees(model, expected, forms):
    for unit in forms:
        ours = cv.vcov(model, unit=unit, method="cluster_unit")
        assert_allclose(ours, expected, rtol=1e-6)
    return ours


@pytest.mark.parametrize(
    "build",
    [
        lambda d: smf.ols("y ~ x", d),
        lambda d: smf.wls("y ~ x", d, weights=d.w),
        lambda d: smf.glm(
            "binary ~ x",
            d,
            family=sm.families.Binomial(sm.families.links.Probit()),
            var_weights=d.w,
        ),
        lambda d: smf.glm("w ~ x", d, family=sm.families.Gamma(sm.families.links.Log())),
        lambda d: smf.logit("binary ~ x", d),
        lambda d: smf.probit("binary ~ x", d),
        lambda d: smf.poisson("count ~ x", d),
    ],
    ids=["ols", "wls", "glm probit", "glm gamma", "logit", "probit", "poisson"],
)
def test_statsmodels(build):
    # With Newton's method statsmodels too takes the observed Hessian for a GLM.
    options = {"method": "newton", "disp": 0} if hasattr(build(KEPT), "score_obs") else {}
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": KEPT.firm, "use_correction": False}}
    expected = build(KEPT).fit(**options, **clustered).cov_params()
    forms = ["firm", DATA.firm, DATA.firm.sort_values(), DATA.firm.to_numpy(), list(KEPT.firm)]
    assert list(assert_agrees(build(DATA).fit(**options), expected, forms)) == ["Intercept", "x"]


def test_statsmodels_on_arrays():
    model = sm.OLS(DATA.y.to_numpy(), DATA[["x", "z"]].to_numpy(), missing="drop").fit()
    expected = model.get_robustcov_results("cluster", groups=KEPT.firm, use_correction=False)
    assert_agrees(model, expected.cov_params(), [DATA.firm, KEPT.firm.to_numpy()])


@pytest.mark.parametrize(
    ("kind", "formula"),
    [
        (PanelOLS, "y ~ 1 + x + z + EntityEffects"),
        (PanelOLS, "y ~ x + EntityEffects + TimeEffects"),
        (PooledOLS, "y ~ 1 + x"),
        (RandomEffects, "y ~ 1 + x"),
    ],
)
def test_linearmodels_panels(kind, formula):
    panel = DATA.set_index(["firm", "year"])
    model = kind.from_formula(formula, panel, weights=panel.w)
    raw = {"auto_df": False, "count_effects": False} if kind is PanelOLS else {}
    expected = model.fit(cov_type="clustered", cluster_entity=True, debiased=False, **raw).cov
    assert_agrees(model.fit(), expected, [None, "firm", DATA.firm.to_numpy(), DATA.firm])


def test_linearmodels_iv():
    def build(d):
        return IV2SLS(d.y, d[["w"]], d.x, d[["z", "z2"]], weights=d.w)

    expected = build(KEPT).fit(cov_type="clustered", clusters=KEPT.firm, debiased=False).cov
    assert_agrees(build(DATA).fit(), expected, [DATA.firm, DATA.firm.to_numpy()])


@pytest.mark.parametrize(
    ("fit", "formula"),
    [
        (pf.feols, "y ~ x + z | year"),
        (pf.feols, "y ~ 1 | year | x ~ z + z2"),
        (pf.fepois, "count ~ x | year"),
    ],
)
def test_pyfixest(fit, formula):
    data = DATA.assign(year=np.where(np.arange(260) == 7, 99, DATA.year))  # a singleton to drop
    options = {"weights": "w", "ssc": pf.ssc(k_adj=False, G_adj=False), "fixef_rm": "singleton"}
    expected = fit(formula, data, vcov={"CRV1": "firm"}, **options)._vcov
    assert_agrees(
        fit(formula, data, **options), expected, ["firm", data.firm, data.firm.to_numpy()]
    )


def test_et_is_the_same_by_every_way_in():
    expected = by_et.regress("y ~ x", DATA, unit="firm", time="year", absorb="firm", lags=2).cov
    within = PanelOLS.from_formula("y ~ x + EntityEffects", DATA.set_index(["firm", "year"])).fit()
    assert_allclose(by_et.vcov(within, lags=2), expected)
    assert_allclose(
        by_et.vcov(pf.feols("y ~ x | firm", DATA), unit="firm", time="year", lags=2), expected
    )


@pytest.mark.parametrize(
    ("model", "unit", "message"),
    [
        (smf.quantreg("y ~ x", KEPT).fit(), KEPT.firm, "cv.meat"),
        (smf.ols("y ~ x", KEPT), KEPT.firm, "cv.meat"),
        (object(), KEPT.firm, "cv.meat"),
        (smf.ols("y ~ x", DATA).fit(), np.arange(100), "given 260 rows and kept 257"),
        (smf.ols("y ~ x", DATA).fit(), DATA.firm.mask(DATA.firm == 1), "not a cluster"),
    ],
)
def test_what_cannot_be_done_is_refused(model, unit, message):
    with pytest.raises(cv.ConicVarError, match=message):
        by_et.vcov(model, unit=unit)


@pytest.mark.parametrize("constant", [None, 0, 1, 2, "late", "twos"])
def test_the_columns_of_an_array_get_statsmodels_own_names(constant):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 3))
    if constant is not None:
        rows, column = (slice(200), 1) if constant == "late" else (slice(None), constant)
        x[rows, 0 if constant == "twos" else column] = 2 if constant == "twos" else 1
    model = sm.OLS(rng.normal(size=300), x).fit()
    assert list(by_et.vcov(model)) == model.model.exog_names


@pytest.mark.parametrize("late", [0.0, 1.0])
def test_an_arrays_columns_are_named_as_statsmodels_names_them(late):
    """A dummy that is constant in the first rows is not the constant."""
    rng = np.random.default_rng(0)
    dummy = np.where(np.arange(300) < 150, late, 1 - late)
    model = sm.OLS(rng.normal(size=300), np.column_stack([dummy, np.ones(300)])).fit()
    assert list(by_et.infer(model).params.index) == ["x1", "const"]


def test_a_model_whose_own_covariance_disagrees_with_its_scores_is_refused():
    model = smf.ols("y ~ x", KEPT).fit()
    model._results.normalized_cov_params = np.diag([1.0, 1e3])
    with pytest.raises(cv.ConicVarError, match="statsmodels"):
        by_et.infer(model)


@ref.allows("on average")
def test_absorbed_slopes_and_other_effects_count_as_parameters():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(240, 3)), columns=["y", "x", "z"])
    data = data.assign(
        g=pd.Categorical(data.index % 6), h=pd.Categorical(rng.integers(5, size=240))
    )
    slopes = Interaction(data[["g"]], data[["z"]])
    absorbed = AbsorbingLS(data.y, data[["x"]], absorb=data[["g"]], interactions=slopes).fit()
    expected = smf.ols("y ~ x + g + g:z", data).fit(cov_type="HC1").bse["x"]
    assert by_et.infer(absorbed, small_sample="residual").std_errors["x"] == pytest.approx(expected)

    indexed = data.set_index([data.index // 8, data.index % 8])
    other = PanelOLS(indexed.y, indexed[["x"]], other_effects=indexed[["g", "h"]]).fit()
    expected = smf.ols("y ~ x + g + h", data).fit(cov_type="HC1").bse["x"]
    fit = cv.infer(other, method="ehw", small_sample="residual")
    assert fit.std_errors["x"] == pytest.approx(expected)


@pytest.mark.parametrize("link", ["Probit", "CLogLog"])
def test_a_glm_may_have_another_bread_than_its_own(link):
    """Its own comes from the expected Hessian, and ours from the observed one."""
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.lognormal(size=60))
    family = sm.families.Binomial(getattr(sm.families.links, link)())
    model = sm.GLM(1.0 * (rng.random(60) < 0.3 + 0.5 * (x[:, 1] > 1)), x, family=family)
    assert_allclose(
        by_et.vcov(model.fit(tol=1e-13)), model.fit(cov_type="HC0", tol=1e-13).cov_params(), 1e-5
    )
