"""Every call that a warning recommends runs on the same data, and gives a sensible error."""

import ast
import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf
from dense import panel

import conicvar as cv

OPTION = r"(?:method|inference|lags)=(?:'\w+'|\d+)"
CALL = re.compile(rf"{OPTION}(?:(?:, | with | and ){OPTION})*")
DECLARED = {
    "clusters": {"unit": "unit"},
    "two ways": {"unit": "unit", "time": "time", "lags": 0},
    "lags": {"unit": "unit", "time": "time", "lags": 1},
    "series": {"time": "row"},
    "map": {"dependence": cv.dependence.Spatial("w", "x", cutoff=0.4, distance="planar")},
    "network": {"dependence": cv.dependence.Network(np.eye(12, k=1), nodes="unit")},
    "dyads": {"dependence": cv.dependence.Dyadic("unit", "partner")},
}


def recommended(fit_with, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            str(fit_with(**options))
            said = [str(each.message) for each in caught]
        except cv.ConicVarError as error:
            said = [str(error)]
    calls = {call for note in said for call in CALL.findall(note.partition(" ")[2])}
    pairs = ([each.split("=") for each in re.findall(OPTION, call)] for call in sorted(calls))
    return [{name: ast.literal_eval(value) for name, value in each} for each in pairs]


@pytest.mark.parametrize(
    ("kind", "treated", "model"), list(itertools.product(DECLARED, [1, 3], ["ols", "poisson"]))
)
def test_recommended_calls_work(kind, treated, model):
    data = panel(treated, units=12, periods=8, treated=treated)
    data = data.assign(row=data.unit * 8 + data.time, partner=12 + data.time, y=data.y.abs())

    def fit_with(**options):
        if model == "ols":
            return cv.regress("y ~ x + law", data, **DECLARED[kind] | options)
        fitted = smf.poisson("y ~ x + law", data).fit(disp=0)
        return cv.infer(fitted, **DECLARED[kind] | options)

    asked = [{}, {"method": "cr3"}, {"method": "hc2"}]
    calls = [start | call for start in asked for call in recommended(fit_with, **start)]
    assert calls
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plain = fit_with().std_errors["x"]
        for call in {str(call): call for call in calls}.values():
            assert plain / 3 < fit_with(**call).std_errors["x"] < 30 * plain, call


def test_a_jackknife_that_drops_automatic_lags_says_so():
    data = panel(0, units=20, periods=10).assign(row=lambda d: d.unit * 10 + d.time)
    data = data.assign(y=np.sin(data.row / 4), x=np.sin(data.row / 5))
    with pytest.warns(cv.ConicVarWarning, match=r"method='shortest', lags=\d"):
        cv.regress("y ~ x", data, time="row", method="cr3")


def test_an_adjusted_test_of_a_model_that_leaves_no_residuals_has_no_result():
    """The residuals are then only what the model's iteration left, which is far above rounding."""
    data = pd.DataFrame({"unit": [0, 0, 1, 1], "time": [0, 1, 0, 1], "x": [2.0, 1, 1, 3]})
    model = pf.fepois("y ~ x | unit + time", data.assign(y=[0, 2, 7, 1]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert cv.infer(model, time="time", lags=0, inference="adjusted").p_values.isna().all()
