"""Degrees of freedom, concentration, and tables of models."""

import by_et
import docx
import maketables
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import reference as ref
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse, stats

import conicvar as cv
from conicvar._regression.inference.cluster_sizes import Parts, _quadratic

DATA = cv.PanelScenario(units=14, periods=11).panel(seed=0).eval("z = x**2")
IDS = {"unit": "firm", "time": "year"}


def test_t_agrees_with_statsmodels_one_way():
    theirs = smf.ols("y ~ x + z", DATA).fit(
        cov_type="cluster", cov_kwds={"groups": DATA.firm.factorize()[0]}, use_t=True
    )
    ours = by_et.regress("y ~ x + z", DATA, unit="firm", inference="t", small_sample="per_term")
    assert_allclose(ours.p_values, theirs.pvalues)
    assert_allclose(ours.conf_int(), theirs.conf_int())
    assert ours.wald_test("x = 0, z = 0").p_value == pytest.approx(stats.f.sf(theirs.fvalue, 2, 13))


def test_satterthwaite_on_a_balanced_panel_by_hand():
    plain = by_et.regress("y ~ 1", DATA, lags=0, **IDS)
    residuals = (DATA.y - DATA.y.mean()) / len(DATA)
    periods = 13 / 14 * np.sum(residuals.groupby(DATA.year).sum() ** 2)
    parts = np.array([periods * 11 / 10, (plain.cov.iloc[0, 0] - periods) * 14 / 13])
    df = parts.sum() ** 2 / np.sum(parts**2 / [10, 13])
    fit = by_et.regress("y ~ 1", DATA, lags=0, inference="satterthwaite", **IDS)
    assert_allclose([fit.cov.iloc[0, 0], fit.df.iloc[0]], [parts.sum(), df])
    assert_allclose(fit.p_values, 2 * stats.t.sf(abs(DATA.y.mean()) / parts.sum() ** 0.5, df))
    assert np.isinf(plain.df).all()
    assert any("many independent clusters" in note for note in plain.notes)


@pytest.mark.parametrize("inference", ["normal", "t", "satterthwaite"])
def test_frequency_weights_give_the_inference_of_repeated_rows(inference):
    data = DATA.assign(count=1 + DATA.index % 3)
    options = {"lags": 1, "inference": inference, **IDS}
    repeated = by_et.regress("y ~ x", data.loc[data.index.repeat(data["count"])], **options)
    weighted = by_et.regress("y ~ x", data, frequency_weights="count", **options)
    assert_allclose(weighted.to_frame(), repeated.to_frame())
    assert weighted.notes == repeated.notes


def test_the_working_model_against_dense_matrices():
    sizes, t = np.random.default_rng(0).integers(1, 30, 15).astype(float), np.arange(15)
    gamma, kernel = np.outer(sizes, sizes) * 0.6 ** ref.distance(t), ref.bartlett(t, 3)
    centring = np.eye(15) - np.outer(sizes / sizes.sum(), np.ones(15))
    form = kernel @ centring @ gamma @ centring.T
    expected = gamma.sum() / np.trace(form), np.trace(form) ** 2 / np.trace(form @ form)
    assert_allclose(_quadratic(sizes, sparse.csr_array(kernel), 0.6), expected)


def test_wald_tests_match_t_tests_and_ignore_how_restrictions_are_written():
    data = DATA.sample(frac=0.8, random_state=0)
    fit = by_et.regress("y ~ x + z", data, lags=2, inference="satterthwaite", **IDS)
    assert fit.wald_test("x = 0").p_value == pytest.approx(fit.p_values["x"])
    one, other = fit.wald_test("x = 0, z = 0"), fit.wald_test("x + z = 0, x - 3*z = 0")
    assert one.p_value == pytest.approx(other.p_value)


@pytest.mark.parametrize(
    "options",
    [
        {"inference": "satterthwaite", "method": "cgm", **IDS},
        {"inference": "satterthwaite", "small_sample": "per_term", **IDS},
        {"inference": "t", "method": np.eye(len(DATA))},
        {"inference": "t", "dependence": cv.dependence.Spatial("x", "z", cutoff=50)},
    ],
)
def test_unsound_combinations_are_refused(options):
    with pytest.raises(cv.ConicVarError, match=r"inference"):
        by_et.regress("y ~ x", DATA, **options)


def test_concentration_against_its_definition():
    unit, time = ref.holes(7, 6, share=0.3)
    apart = ref.distance(time)
    at = [(apart == s).sum(axis=1) + (s == 0) * ref.same(unit).sum(axis=1) for s in range(3)]
    table = cv.concentration(unit, time, lags=2, power=2)
    for s in range(3):
        between = np.sum(at[s:], axis=0) ** 2
        bounds = [
            np.mean(between**a) ** (1 / a) * np.mean(at[s] ** (a / (a - 1))) ** (1 - 1 / a)
            for a in 1 + np.geomspace(0.02, 50, 2000)
        ]
        assert_allclose(table.loc[s], [np.mean(at[s] ** 2), between.mean(), min(bounds)], 1e-3)


@ref.allows("on average")
def test_infer_gives_other_packages_our_result():
    data = DATA.assign(n=np.random.default_rng(0).poisson(2, len(DATA)))
    models = [pf.fepois("n ~ x | firm", data), pf.feols("y ~ 1 | year | z ~ x", data)]
    fits = [by_et.infer(model, lags=1, **IDS) for model in models]
    assert_allclose(fits[0].cov, by_et.vcov(models[0], lags=1, **IDS))
    assert "Clusters: firm (14), year (11). Absorbed: firm (14)." in repr(fits[0])
    pooled = by_et.infer(smf.ols("y ~ x", data).fit(), **IDS)
    assert pooled.r_squared == pytest.approx(by_et.regress("y ~ x", data).r_squared)
    cells = maketables.ETable(fits).df
    assert f"({fits[1].std_errors['z']:.3f})" in cells.iloc[1, 1]


def test_several_formulas_make_one_table_whose_text_stays_text(cli, tmp_path):
    DATA.rename(columns={"z": "<b>R&D_%"}).to_csv(path := tmp_path / "p.csv", index=False)
    formulas = ["--formula", "y ~ x", "--formula", "y ~ x + `<b>R&D_%` | year", "--unit", "firm"]
    for suffix in ("tex", "html", "docx"):
        status, out, err = cli("regress", path, *formulas, "--table", tmp_path / f"t.{suffix}")
        assert status == 0, err
    assert all(text in out for text in ("(2)", "<b>R&D_%", "Observations", "R²", "Absorbed"))
    assert r"\textless{}b\textgreater{}R\&D\_\%" in (tmp_path / "t.tex").read_text()
    assert "&lt;b&gt;R&amp;D_%" in (tmp_path / "t.html").read_text(encoding="utf-8")
    words = pd.Series(
        [row.cells[0].text for row in docx.Document(tmp_path / "t.docx").tables[0].rows]
    )
    assert words.eq("<b>R&D_%").any()


@ref.allows("on average")
@pytest.mark.parametrize(("ids", "factor"), [({"unit": "firm"}, 14 / 13), ({}, 154 / 151)])
def test_t_has_its_own_factor_if_no_other_is_given(ids, factor):
    plain, t = (by_et.regress("y ~ x + z", DATA, inference=name, **ids) for name in ("normal", "t"))
    assert_allclose(t.std_errors**2, factor * plain.std_errors**2)


def test_the_persistence_of_period_sums_is_corrected_upward_for_its_bias():
    """Kendall's correction brings the mean of the estimate near the true coefficient."""
    periods, rng = 30, np.random.default_rng(0)
    operator = cv.weights.hac(periods, lags=2)
    parts = Parts(None, operator, np.zeros((periods, 1)), np.zeros(0), np.ones(periods))
    series = rng.multivariate_normal(
        np.zeros(periods), 0.5 ** ref.distance(np.arange(periods)), 3000
    )
    estimates = [parts._persistence(y - y.mean()) for y in series]
    assert np.mean(estimates) == pytest.approx(0.5, abs=0.03)


def test_a_t_statistic_is_labelled_so():
    fit = cv.regress("y ~ x", DATA, method="hc0", inference="t")
    frame = fit.to_frame()
    assert list(frame)[:5] == ["estimate", "std_error", "t", "p_value", "df"]
    assert frame.t.tolist() == fit.z_values.tolist()
    assert_allclose(fit.cov, cv.regress("y ~ x", DATA, method="ehw", inference="t").cov)
