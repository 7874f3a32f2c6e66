"""The call with no method: what it chooses, what it withholds, and that its result is fixed."""

import pickle

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import reference as ref
import statsmodels.api as sm
import statsmodels.formula.api as smf
from dense import Dense, panel
from linearmodels import IV2SLS, PanelOLS
from numpy.testing import assert_allclose
from scipy import signal, stats

import conicvar as cv
from conicvar._numerics import tall
from conicvar._regression import choice
from conicvar._regression.residuals import blocks, maker, moments
from conicvar._support import progress
from conicvar._support.threads import side_by_side

DATA = panel(0, units=24, periods=8, treated=10).reset_index(drop=True)
DATA = DATA.assign(partner=(DATA.unit + 1 + DATA.time) % 24, count=1 + DATA.time % 3)
LAGS = {"unit": "unit", "time": "time", "lags": 1}
DECLARED = {
    "nothing": ({}, "hc3"),
    "clusters": ({"unit": "unit"}, "cr3"),
    "two ways": (LAGS | {"lags": 0}, "cr3"),
    "dyads": ({"dependence": cv.dependence.Dyadic("unit", "partner")}, "cr3"),
    "lags": (LAGS, "shortest"),
    "automatic lags": ({"unit": "unit", "time": "time"}, "shortest"),
    "map": (
        {"dependence": cv.dependence.Spatial("unit", "region", cutoff=2, distance="planar")},
        "shortest",
    ),
    "network": (
        {"dependence": cv.dependence.Network(np.eye(24, k=1), nodes="unit"), "time": "time"},
        "shortest",
    ),
}


@pytest.mark.parametrize("kind", DECLARED)
def test_the_declaration_chooses_the_method_on_every_way_in(kind):
    options, method = DECLARED[kind]
    fit = cv.regress("y ~ 0 + x", DATA, **options)
    assert (fit.method, fit.inference) == (
        method,
        "normal" if method == "shortest" else "satterthwaite",
    )
    assert method in repr(fit)
    later = pickle.loads(pickle.dumps(cv.infer(smf.ols("y ~ 0 + x", DATA).fit(), **options)))
    assert_allclose(later.to_frame(), fit.to_frame(), rtol=1e-6)
    assert_allclose(cv.vcov(pf.feols("y ~ 0 + x", DATA), **options), fit.cov, rtol=1e-6)


@pytest.mark.parametrize(
    "option", [{"small_sample": "per_term"}, {"eigenvalue_correction": True}, {"kernel": "parzen"}]
)
def test_an_option_of_the_papers_methods_still_runs(option):
    with pytest.warns(cv.ConicVarWarning, match="no effect"):
        fit = cv.regress("y ~ x", DATA, unit="unit", **option)
    assert_allclose(fit.cov, cv.regress("y ~ x", DATA, unit="unit", method="cr3").cov)


def test_frequencies_too_large_to_write_out(monkeypatch):
    written = cv.regress("y ~ x", DATA, unit="unit", frequency_weights="count")
    monkeypatch.setattr(choice, "REPEATED_ROWS", 10)
    clustered = cv.regress("y ~ x", DATA, unit="unit", frequency_weights="count")
    assert_allclose(clustered.cov, written.cov)
    rows = cv.regress("y ~ x", DATA, frequency_weights="count")
    right = smf.ols("y ~ x", DATA.loc[DATA.index.repeat(DATA["count"])]).fit(cov_type="HC1")
    assert (rows.method, rows.inference) == ("et", "t")
    assert_allclose(rows.std_errors, right.bse)


@pytest.mark.parametrize("kind", ["nothing", "clusters", "two ways", "dyads", "lags"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_routes_for_a_large_sample_give_the_same_intervals(kind, weights, monkeypatch):
    def intervals():
        fit = cv.regress("y ~ x + law | unit + time", DATA, weights=weights, **DECLARED[kind][0])
        return fit.to_frame()

    formed = intervals()
    for module, name in [(maker, "FEW_ENTRIES"), (tall, "SMALL"), (blocks, "ONE_BATCH")]:
        monkeypatch.setattr(module, name, 0)
    monkeypatch.setattr(moments, "STRIP", 0)
    monkeypatch.setattr(blocks, "BATCH", 500)
    assert_allclose(intervals(), formed, rtol=1e-6)


def test_the_series_for_low_leverage_agrees_with_refits():
    data = panel(1, units=400, periods=4, treated=150).assign(x=lambda d: np.log(d.x))
    dense = Dense(data, ["x", "law"], ["time"])
    for method, power in (("cr2", -0.5), ("cr3", -1)):
        fit = cv.regress("y ~ x + law | time", data, unit="unit", method=method)
        right = np.linalg.norm(dense.y @ dense.columns("law", data.unit, power))
        assert fit.std_errors["law"] == pytest.approx(right, rel=1e-10)


def test_with_too_many_effects_for_a_jackknife_the_interval_is_solved_for(monkeypatch):
    options = {"unit": "region", "weights": "w"}
    right = cv.regress("y ~ x | unit + time", DATA, method="shortest", **options)
    monkeypatch.setattr(maker, "LEVEL_LIMIT", 3)
    fit = cv.regress("y ~ x | unit + time", DATA, **options)
    assert fit.method == "shortest"
    assert_allclose(fit.std_errors, right.std_errors, rtol=1e-5)


def test_the_matrix_is_at_least_ets_and_has_the_squared_errors():
    fit = cv.regress("y ~ x + law", DATA, **LAGS)
    floor = cv.regress("y ~ x + law", DATA, method="et", **LAGS).cov
    assert_allclose(np.diag(fit.cov), fit.std_errors**2)
    assert np.linalg.eigvalsh(fit.cov - floor)[0] >= -1e-12


def test_a_noisy_spell_is_left_to_et():
    rng, t = np.random.default_rng(0), np.arange(150)
    data = pd.DataFrame({"t": t, "x": rng.normal(size=150)})
    a, floor = (
        np.asarray(cv.regress("x ~ 1", data, time="t", lags=2, method=m).estimator("Intercept"))
        for m in ("auto", "et")
    )
    y = np.linalg.eigh(floor - a)[1][:, -1]
    fit = cv.regress("y ~ 1", data.assign(y=y), time="t", lags=2)
    assert fit.std_errors.iloc[0] ** 2 == pytest.approx(y @ floor @ y)
    assert y @ floor @ y > 2 * y @ a @ y


def test_a_joint_test_holds_its_level_however_it_is_written():
    rng = np.random.default_rng(0)
    x = signal.lfilter([1], [1, -0.8], rng.normal(size=61))
    data = pd.DataFrame({"t": range(60), "a": x[1:], "b": x[:-1], "y": rng.normal(size=60)})
    fit = cv.regress("y ~ a + b", data, time="t", lags=2)
    test = fit.wald_test("a = 0, b = 0")
    assert fit.wald_test("a + b = 0, a = 3*b").p_value == pytest.approx(test.p_value, rel=1e-5)
    assert fit.wald_test("a = 0").p_value == pytest.approx(fit.p_values["a"])
    # At the values where its largest statistic is the critical one, the p-value is the level.
    critical = stats.norm.ppf(1 - 0.05 / 4)
    values = fit.params[["a", "b"]] * (1 - critical / test.statistic**0.5)
    assert fit.wald_test(np.eye(3)[1:], values=values).p_value == pytest.approx(0.05, rel=1e-4)


@pytest.mark.parametrize("offset", [0, 2e7])
@pytest.mark.parametrize("weights_are", [None, "population", "inverse_variance"])
def test_the_shocks_are_those_named_whatever_the_weights_or_an_offset(offset, weights_are):
    options = {"unit": "region", "weights": "w", "weights_are": weights_are, "method": "shortest"}
    fit = cv.regress("y ~ x | unit", DATA.assign(x=DATA.x + offset), **options)
    c = Dense(DATA, ["x"], ["unit"], "w").c["x"] * np.sqrt(DATA.w.to_numpy())
    slopes = ref.same(DATA.region.to_numpy()) * np.outer(DATA.x, DATA.x)
    for sigma in (slopes, np.eye(len(c)), np.diag(1 / DATA.w)):
        assert ref.exact_size(c, fit.estimator("x"), sigma) <= 0.05


def test_a_shock_that_leaves_the_estimate_alone_is_covered_in_sums():
    """x is balanced in each cluster. Such a shock counts only once the interval is boosted."""
    g = np.arange(48) // 6
    x = np.random.default_rng(0).lognormal(size=48)
    data = pd.DataFrame({"g": g, "x": x - x.reshape(8, 6).mean(axis=1)[g], "y": np.sin(x)})
    a = cv.regress("y ~ x", data, unit="g", method="shortest").estimator("x")
    c = data.x.to_numpy() / (data.x @ data.x)
    for scale in (0.1, 1, 100):
        assert ref.exact_size(c, a, np.diag(c**2) / (c @ c) + scale * ref.same(g)) <= 0.05


def test_pyfixest_gives_the_slopes_as_they_were_written():
    formula = "y ~ law + I(x**2) | unit + time"
    fit = cv.infer(
        pf.feols(formula, DATA, demeaner=pf.LsmrDemeaner(fixef_atol=1e-13, fixef_btol=1e-13)),
        **LAGS,
    )
    assert_allclose(fit.std_errors, cv.regress(formula, DATA, **LAGS).std_errors, rtol=1e-4)


def test_a_result_is_fixed_once_it_is_returned():
    x, unit = np.column_stack([np.ones(len(DATA)), DATA.x]), DATA.unit.to_numpy().copy()
    first, second = (
        cv.infer(sm.OLS(DATA.y.to_numpy(), x).fit(), unit=unit, method="shortest") for _ in "12"
    )
    errors, notes = first.std_errors, first.notes
    x[:, 1] *= 100
    unit[:] = 0
    first.contrast("x1 + const")
    assert_allclose(second.std_errors, errors)
    assert first.notes == second.notes == notes


def test_a_models_own_clusters_and_lags_are_used():
    indexed, series = DATA.set_index(["unit", "time"]), DATA.assign(row=range(len(DATA)))
    entity = PanelOLS.from_formula("y ~ 1 + x", indexed)
    plain, two_stage = smf.ols("y ~ x", DATA), IV2SLS.from_formula("y ~ 1 + x", DATA)
    ways = cv.dependence.Multiway("unit", "time")
    cases = [
        (plain.fit(cov_type="cluster", cov_kwds={"groups": DATA.region}), {"unit": "region"}),
        (
            plain.fit(cov_type="cluster", cov_kwds={"groups": DATA[["unit", "time"]].to_numpy()}),
            {"dependence": ways},
        ),
        (plain.fit(cov_type="HAC", cov_kwds={"maxlags": 3}), {"time": "row", "lags": 3}),
        (pf.feols("y ~ x", DATA, vcov={"CRV1": "unit + time"}), {"dependence": ways}),
        (
            pf.feols("y ~ x", series, vcov="NW", vcov_kwargs={"time_id": "row", "lag": 2}),
            {"time": "row", "lags": 2},
        ),
        (entity.fit(cov_type="clustered", cluster_entity=True), {"unit": "unit"}),
        (entity.fit(cov_type="clustered", clusters=indexed.region), {"unit": "region"}),
        (entity.fit(cov_type="kernel", bandwidth=1), {"time": "time", "lags": 1}),
        (two_stage.fit(cov_type="clustered", clusters=DATA.region), {"unit": "region"}),
    ]
    for model, options in cases:
        assert_allclose(cv.vcov(model), cv.regress("y ~ x", series, **options).cov, rtol=1e-5)
    within = {"maxlags": 1, "groups": np.sort(DATA.unit)}
    with pytest.raises(cv.ConicVarError, match="not dropped"):
        cv.infer(plain.fit(cov_type="hac-panel", cov_kwds=within))


def instrumented(strength):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 4)), columns=["z", "v", "u", "a"])
    data = data.assign(g=np.arange(300) // 10, x=strength * data.z + data.v)
    return data.assign(y=data.v + data.u)


@pytest.mark.parametrize("package", ["linearmodels", "pyfixest"])
def test_a_weak_first_stage_gives_no_errors_but_its_f(package):
    def fitted(data):
        if package == "pyfixest":
            return pf.feols("y ~ a | x ~ z", data)
        return IV2SLS.from_formula("y ~ 1 + a + [x ~ z]", data).fit()

    data = instrumented(0.12)
    statistic = cv.regress("x ~ a + z", data, unit="g").z_values["z"] ** 2
    with pytest.warns(cv.ConicVarWarning, match=f"robust F is {statistic:.3g}"):
        fit = cv.infer(fitted(data), unit=data.g)
    assert fit.to_frame().std_error.isna().all()
    assert fit.cov.isna().all(axis=None)
    named = cv.infer(fitted(data), unit=data.g, method="cr3")
    assert named.std_errors["x"] > 0
    assert "promise no coverage" in " ".join(named.notes)
    assert cv.infer(fitted(instrumented(1)), unit=data.g).std_errors.notna().all()


def test_two_terms_that_share_one_strong_instrument_are_weak():
    data = instrumented(2).assign(w=lambda d: 2 * d.z + d.u)
    with pytest.warns(cv.ConicVarWarning, match="is weak"):
        cv.vcov(IV2SLS.from_formula("y ~ 1 + [x + w ~ z + a]", data).fit())


@pytest.mark.parametrize("family", [sm.families.Poisson(), sm.families.Binomial()])
@pytest.mark.filterwarnings("ignore:.*eparation")
def test_a_separated_term_has_no_error_and_the_others_keep_theirs(family):
    data = DATA.assign(ban=1.0 * (DATA.partner < 4), x=np.log(DATA.x))
    data["y"] = (data.y > 0) * (1 - data.ban)
    with pytest.warns(cv.ConicVarWarning, match="perfectly by ban"):
        errors = cv.infer(smf.glm("y ~ x + ban", data, family=family).fit(), unit="unit").std_errors
    rest = smf.glm("y ~ x", data[data.ban == 0], family=family).fit()
    assert np.isnan(errors["ban"])
    assert_allclose(errors[:2], cv.infer(rest, unit="unit").std_errors, rtol=1e-5)


def test_an_unconverged_pyfixest_model_is_refused():
    model = pf.feglm("up ~ x", DATA.assign(up=1 * (DATA.y > 0)), family="logit", iwls_maxiter=1)
    with pytest.raises(cv.ConicVarError, match="did not converge"):
        cv.infer(model)


def test_a_glms_jackknife_has_its_own_bread():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(1200) % 30, "x": rng.normal(size=1200)})
    data["y"] = np.exp(data.x / 2 - data.x**2 / 2) * rng.gamma(2, 0.5, 1200)
    family = sm.families.Gamma(sm.families.links.Log())
    whole, *refits = (
        smf.glm("y ~ x", data[data.g != g], family=family).fit() for g in range(-1, 30)
    )
    right = np.linalg.norm([each.params["x"] - whole.params["x"] for each in refits])
    assert cv.infer(whole, unit="g").std_errors["x"] == pytest.approx(right, rel=0.1)


@pytest.mark.parametrize("term", ["lag(y)", "before"])
def test_a_lag_of_the_outcome_voids_the_promise(term):
    data = cv.PanelScenario(units=8, periods=9).panel(seed=0)
    data["before"] = data.sort_values("year").groupby("firm").y.shift()
    notes = " ".join(cv.regress(f"y ~ {term}", data, unit="firm", time="year", lags=1).notes)
    assert f"{term} is a lag of the outcome" in notes
    assert "covers" not in notes


def test_automatic_lags_see_persistence_within_places():
    place, year = ref.balanced(40, 9)
    x, y = np.random.default_rng(0).normal(size=(2, 40, 9)).cumsum(axis=2).reshape(2, -1)
    data = {"place": place, "year": year, "x": x, "y": y}
    near = cv.dependence.Network(np.eye(40, k=1), nodes="place")
    assert cv.regress("y ~ x | year", data, dependence=near, time="year").lags == 4
    options = {"unit": "place", "time": "year", "method": "newey_west"}
    assert cv.regress("y ~ x | year", data, **options).lags == 4


def test_a_term_of_one_period_in_a_series_has_a_reason_that_fits():
    data = pd.DataFrame({"t": range(40), "y": np.sin(np.arange(40) ** 2)})
    fit = cv.regress("y ~ I(t == 20)", data, time="t", lags=1)
    with pytest.warns(cv.ConicVarWarning, match="not identified.*More rows like it"):
        assert list(fit.cov.isna().to_numpy().ravel()) == [False, True, True, True]


def test_an_interrupt_stops_the_other_terms():
    def work(item):
        while item:
            progress.checkpoint()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        side_by_side(work, [0, 1, 1], "waiting")
