"""Leverage for GLMs and instruments, and weights that are populations."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
import statsmodels.api as sm
import statsmodels.formula.api as smf
from dense import Dense, panel
from linearmodels.iv import IV2SLS

import conicvar as cv

pytestmark = ref.allows("fewer than", "on average")
EXACT = {"inference": "satterthwaite"}


@pytest.mark.parametrize(
    ("method", "error", "df"), [("cr3", 0.293959683, 23.867648), ("cr2", 0.284074, None)]
)
@pytest.mark.parametrize("model", ["logit", "glm", "feglm"])
def test_a_logit_agrees_with_clubsandwich(data_folder, model, method, error, df):
    import pyfixest

    data, formula = pd.read_csv(data_folder / "awards.csv"), "Bagrut_status ~ treated + lagscore"
    fitted = {
        "logit": lambda: smf.logit(formula, data).fit(disp=0),
        "glm": lambda: smf.glm(formula, data, family=sm.families.Binomial()).fit(),
        "feglm": lambda: pyfixest.feglm(formula, data, family="logit", iwls_tol=1e-14),
    }[model]()
    fit = cv.infer(fitted, unit=data.school_id, method=method, **EXACT)
    assert fit.std_errors["treated"] == pytest.approx(error, rel=1e-5)
    assert df is None or fit.df["treated"] == pytest.approx(df, rel=1e-5)
    assert "approximat" in str(fit)


@pytest.mark.parametrize(
    ("method", "error", "df"), [("cr2", 0.545079214, 4.687342735), ("cr3", 0.61967267, 3.950669262)]
)
@pytest.mark.parametrize("model", ["linearmodels", "pyfixest"])
def test_instruments_agree_with_clubsandwich(data_folder, model, method, error, df):
    import pyfixest

    data = pd.read_csv(data_folder / "empluk.csv")
    data = data.assign(**np.log(data[["emp", "capital", "output", "wage"]]))
    if model == "pyfixest":
        fitted = pyfixest.feols("emp ~ 1 | capital ~ output + wage", data)
    else:
        fitted = IV2SLS.from_formula("emp ~ 1 + [capital ~ output + wage]", data).fit()
    fit = cv.infer(fitted, unit=data.sector, method=method, **EXACT)
    assert (fit.std_errors["capital"], fit.df["capital"]) == pytest.approx((error, df), rel=1e-7)


@pytest.mark.parametrize(("method", "power"), [("cr2", -0.5), ("cr3", -1.0)])
def test_a_poisson_fit_is_its_weighted_regression(method, power):
    data = panel(0).assign(y=lambda d: np.round(np.abs(d.y)), x=lambda d: np.log(d.x))
    fitted = smf.poisson("y ~ x + law", data).fit(disp=0)
    mean = fitted.predict()
    dense = Dense(data.assign(w=mean, y=(data.y - mean) / mean), ["x", "law"], weights="w")
    fit = cv.infer(fitted, unit=data.unit, method=method, **EXACT)
    expected = dense.y @ dense.clustered("law", data.unit, power) @ dense.y
    assert fit.std_errors["law"] ** 2 == pytest.approx(expected, rel=1e-6)
    assert 0 < fit.wald_test("x = 0, law = 0").p_value < 1
    with pytest.raises(cv.ConicVarError, match="only for least squares"):
        fit.estimator("law")


def test_a_logit_with_one_treated_cluster_is_not_identified():
    data = panel(1, periods=20).assign(y=lambda d: 1.0 * (d.y > 0), law=lambda d: d.unit == 0)
    with pytest.warns(cv.ConicVarWarning, match="not identified"):
        cv.infer(smf.logit("y ~ law", data).fit(disp=0), unit=data.unit)


@pytest.mark.parametrize("effects", [[], ["unit"], ["unit", "time"]])
def test_populations_follow_pustejovsky_and_tipton(effects):
    data = panel(2)
    dense, r = Dense(data, ["x", "law"], effects, "w"), np.sqrt(data.w.to_numpy())
    residuals, c, columns = dense.m * r / r[:, None], dense.c["x"] * r, []
    for rows in data.groupby("unit").indices.values():
        values, vectors = np.linalg.eigh(residuals[rows] @ residuals[rows].T)
        roots = np.where(values > 1e-10, values.clip(1e-10) ** -0.5, 0)
        columns.append(c[rows] @ (vectors * roots @ vectors.T) @ residuals[rows])
    a = np.transpose(columns) @ np.array(columns)
    options = {"unit": "unit", "weights": "w", "weights_are": "population", "method": "cr2"}
    fit = cv.regress("y ~ x + law", data, absorb=effects, **options, **EXACT)
    assert fit.std_errors["x"] ** 2 == pytest.approx(data.y @ a @ data.y, rel=1e-7)
    assert fit.df["x"] == pytest.approx(np.trace(a) ** 2 / np.sum(a**2), rel=1e-6)
