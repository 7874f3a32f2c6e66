"""Published and recomputed standard errors. These tests need the panels in CONICVAR_DATA."""

import json

import by_et
import pandas as pd
import pytest
import reference as ref
from numpy.testing import assert_allclose

import conicvar as cv

TABLE_2 = {
    "ehw": [0.0215687235, 0.0285629177, 0.0301899949],
    "cluster_unit": [0.0548164196, 0.0346730982, 0.0659842000],
    "cluster_time": [0.0305473536, 0.0406113332, 0.0485664252],
    "cgm": [0.0589302200, 0.0451183317, 0.0761654548],
    "chs": [0.0581406328, 0.0511110472, 0.0776126153],
    "chs_xtregtwo": [0.0590735128, 0.0524548245, 0.0794343972],
    "c2nw": [0.0762966013, 0.0828607847, 0.1092641503],
    "et": [0.0620988700, 0.0590559219, 0.0839617557],
}


def test_table_2(data_folder):
    data = pd.read_csv(data_folder / "chs_industry_panel.csv").query("t > 1")
    fit = by_et.regress(
        "exret ~ mkt + smb + hml", data, unit="industry", time="month", absorb=["industry"]
    )
    assert (fit.lags, fit.nobs) == (2, 44 * 119)
    assert_allclose(fit.params, [0.9588567263, 0.0759034704, 0.3579932310], rtol=1e-7)
    assert_allclose(fit.compare(), pd.DataFrame(TABLE_2), rtol=1e-7)


@pytest.mark.parametrize(
    ("method", "small_sample", "expected", "digits"),
    [
        ("ehw", "residual", [0.028361, 0.028395], 6),
        ("cluster_unit", "none", [0.066939, 0.050540], 6),
        ("cluster_unit", "per_term", [0.067013, 0.050596], 6),
        ("cluster_time", "per_term", [0.023387, 0.033389], 6),
        ("cgm", "per_term", [0.065064, 0.053558], 6),
        ("driscoll_kraay", "none", [0.02435732, 0.02816333], 8),
    ],
)
@ref.allows("on average")
@ref.allows("no effect on")
def test_petersen(data_folder, method, small_sample, expected, digits):
    data = pd.read_csv(data_folder / "petersen.csv")
    fit = cv.regress(
        "y ~ x", data, unit="firm", time="year", method=method, lags=1, small_sample=small_sample
    )
    assert_allclose(fit.std_errors, expected, rtol=0, atol=0.5 * 10.0**-digits)


EMPLUK = ("empluk.csv", "log(emp) ~ log(wage) + log(capital)", "firm", "year")
NLSWORK = ("nlswork.dta", "ln_wage ~ age", "idcode", "year")


@pytest.mark.parametrize(
    ("model", "lags", "expected"),
    [
        (EMPLUK, 0, [0.64261563, 0.20573425, 0.03153758]),
        (EMPLUK, 2, [0.56263913, 0.18080395, 0.02893805]),
        (
            ("trade.csv", "log(Euros) ~ log(dist_km)", "Origin", "Destination"),
            0,
            [3.30437469, 0.44508790],
        ),
        (NLSWORK, 0, [0.04310897, 0.00139086]),
        (NLSWORK, 2, [0.05665837, 0.00182283]),
    ],
)
def test_et_on_unbalanced_panels(data_folder, cli, model, lags, expected):
    file, formula, unit, time = model
    _, out, _ = cli(
        "regress",
        data_folder / file,
        "--formula",
        formula,
        "--unit",
        unit,
        "--time",
        time,
        "--lags",
        lags,
        "--method",
        "et",
        "--json",
    )
    assert_allclose(list(json.loads(out)["std_errors"].values()), expected, rtol=1e-7, atol=5e-9)
