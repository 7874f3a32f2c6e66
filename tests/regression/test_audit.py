"""The audit, the finding that a term is not identified, and the adjusted tests."""

import warnings
from itertools import product

import by_et
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import reference as ref
from dense import Dense, et, event_study, freedom, panel
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import conicvar as cv
from conicvar._regression.diagnostics import audit
from conicvar._regression.inference import adjusted
from conicvar._regression.residuals import moments

IDS = {"unit": "unit", "time": "time"}


def warned(formula, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = by_et.regress(formula, data, **options)
    return fit, " ".join(str(warning.message) for warning in caught)


@pytest.fixture
def by_probes(monkeypatch):
    def switch():
        for module in (moments, audit, adjusted):
            monkeypatch.setattr(module, "EXACT_ROWS", 0)

    return switch


def test_an_event_study_is_short_and_says_so():
    data, terms = event_study()
    fit, text = warned(f"y ~ {' + '.join(terms)} | unit + time", data, lags=3, **IDS)
    row, a = fit.audit().loc["e5"], Dense(data, terms, ["unit", "time"]).weighted("e5", et(data, 3))
    assert (row.expected, row.df) == pytest.approx((np.trace(a) / 0.2, freedom(a)))
    assert (row.least, row.identified) == (0, False)
    assert "e0 (time 0)" in text or "e0 (time 4)" in text
    assert "not identified" in text


@pytest.mark.parametrize("units", [50, 3000])
def test_one_treated_cluster_is_named(units):
    data = panel(0, units=units, treated=1).assign(state=lambda d: "s" + d.unit.astype(str))
    fit, text = warned("y ~ law + x | state + time", data, unit="state")
    assert "law (state s0) is not identified" in text
    assert list(fit.audit().hidden_by.fillna("")) == ["state s0", ""]


def test_one_treated_period_among_many_units_and_effects():
    data = panel(0, units=3000, periods=12).assign(law=lambda d: 1.0 * (d.time == 7) * (d.unit % 2))
    assert "law (time 7) is not" in warned("y ~ law + x | unit + time", data, lags=0, **IDS)[1]


def kinds(rng, n):
    places = pd.DataFrame(rng.random((n, 2)) * 30, columns=["east", "north"])
    ring = np.eye(n, k=1)
    agents = pd.DataFrame(rng.integers(60, size=(n, 3)), columns=["a", "b", "c"])
    data = pd.concat([places, agents], axis=1).assign(x=rng.normal(size=n), y=rng.normal(size=n))
    d = cv.dependence
    return data, {
        "spatial": (
            d.Spatial("east", "north", cutoff=3, distance="planar"),
            (data.east - 15) ** 2 + (data.north - 15) ** 2 < 2,
        ),
        "dyadic": (d.Dyadic("a", "b"), (data.a == 3) | (data.b == 3)),
        "multiway": (d.Multiway("a", "b", "c"), data.c < 3),
        "network": (d.Network(ring, hops=4), data.index.isin([50, 51, 52, 53])),
    }


@pytest.mark.parametrize("kind", ["spatial", "dyadic", "multiway", "network"])
def test_every_kind_of_dependence_audits_a_local_term_below_the_others(kind):
    data, cases = kinds(np.random.default_rng(0), 900)
    dependence, treated = cases[kind]
    fit, text = warned("y ~ x + law", data.assign(law=1.0 * treated), dependence=dependence)
    assert "x (" not in text
    assert fit.audit().least["x"] > fit.audit().least["law"]
    assert warned("y ~ x", data, dependence=dependence)[1] == ""


@pytest.mark.parametrize("lags", [0, 2, 4])
@pytest.mark.parametrize("formula", ["y ~ z", "y ~ z + law | unit", "y ~ z + law | unit + time"])
def test_a_healthy_fit_is_silent(formula, lags):
    data = panel(0, units=120, periods=30).assign(law=lambda d: 1.0 * (d.time > d.unit % 40))
    data["z"] = np.random.default_rng(0).normal(size=len(data))
    for options in ({"lags": lags, **IDS}, {"unit": "unit"}, {}):
        assert warned(formula, data, **options)[1] == ""


@ref.allows("on average")
def test_beyond_one_way_the_least_is_found_on_a_real_shock(by_probes):
    data = panel(0, units=60, periods=12, treated=25)
    fit = by_et.regress("y ~ law + x | unit + time", data, lags=2, **IDS)
    dense, exact = Dense(data, ["law", "x"], ["unit", "time"]), fit.audit()
    for term in dense.c:
        a = dense.weighted(term, et(data, 2))
        assert 0 <= exact.least[term] <= min(dense.least(term, a, data[by]) for by in IDS) * 1.0001
    assert set(exact.least_is) == {"lowest found"}
    by_probes()
    rough = fit.audit()
    assert_allclose(rough.expected, exact.expected, rtol=0.05)
    assert_allclose(rough.df, exact.df, rtol=0.3)
    assert (rough.least >= exact.least).all()


def test_the_adjustment_against_dense_matrices():
    data = panel(1, units=30, periods=8, treated=5)
    dense = Dense(data, ["law", "x"], ["unit"])
    fit = by_et.regress("y ~ law + x | unit", data, lags=2, inference="adjusted", **IDS)
    unit, time, m = data.unit.to_numpy(), data.time.to_numpy(), dense.m
    for term, c in dense.c.items():
        parts = [np.eye(len(m)), ref.same(unit), ref.same(time), ref.bartlett(time, 2)]
        parts += [part * np.outer(c, c) for part in parts]
        parts = [
            p / np.linalg.norm(m @ p @ m) for p in parts if np.trace(m @ p) > 1e-8 * np.trace(p)
        ]
        seen = np.array([(m @ part @ m).ravel() for part in parts])
        scales = nnls(seen @ seen.T, seen @ np.outer(dense.y, dense.y).ravel())[0]
        sigma, a = np.tensordot(scales, parts, 1), dense.weighted(term, et(data, 2))
        level = np.trace(a @ sigma)
        variance = dense.y @ a @ dense.y * max(c @ sigma @ c / level, 1)
        df = level**2 / np.trace(a @ sigma @ a @ sigma)
        assert (fit.std_errors[term] ** 2, fit.df[term]) == pytest.approx((variance, df), rel=1e-6)
    assert "approximation" in repr(fit)


@pytest.mark.parametrize("seed", range(4))
def test_models_that_the_residuals_cannot_tell_apart_give_the_largest_variance(seed):
    """Two periods and a constant leave one period shock to see, and four parts to explain it."""
    data = panel(seed, units=30, periods=2, treated=0)
    data["y"] += 2 * data.time
    dense, unit, time = Dense(data, ["x"]), data.unit.to_numpy(), data.time.to_numpy()
    c, m = np.linalg.pinv(dense.x)[1], dense.m
    parts = [np.eye(len(m)), ref.same(unit), ref.same(time), ref.bartlett(time, 1)]
    parts += [part * np.outer(c, c) for part in parts]
    parts = [part / np.linalg.norm(m @ part @ m) for part in parts]
    seen = np.array([(m @ part @ m).ravel() for part in parts])
    system, moments = seen @ seen.T, seen @ np.outer(dense.y, dense.y).ravel()
    best, tied = nnls(system, moments)[1], []
    for chosen in map(np.flatnonzero, list(product([0, 1], repeat=len(parts)))[1:]):
        scales, misfit = nnls(system[:, chosen], moments)
        if misfit < best * (1 + 1e-10):
            tied.append(np.tensordot(scales, np.take(parts, chosen, 0), 1))
    targets, a = [c @ sigma @ c for sigma in tied], m @ (np.outer(c, c) * et(data, 1)) @ m
    variance = dense.y @ a @ dense.y * max(max(targets) / np.trace(a @ tied[0]), 1)
    assert max(targets) > 1.1 * min(targets)
    for rows in (data, data[::-1], data.sort_values("x")):
        fit = by_et.regress("y ~ x", rows, lags=1, inference="adjusted", **IDS)
        assert fit.std_errors["Intercept"] ** 2 == pytest.approx(variance, rel=1e-5)


@ref.allows("on average")
def test_by_probes_it_is_near_that_and_ignores_the_order_of_the_rows(by_probes):
    data, formula = panel(1, units=60, periods=14, treated=6), "y ~ law + x | unit + time"
    options = {"lags": 2, "inference": "adjusted", **IDS}
    exact = by_et.regress(formula, data, **options).to_frame()
    by_probes()
    one, other = (by_et.regress(formula, d, **options).to_frame() for d in (data, data[::-1]))
    assert_allclose(one, other, rtol=1e-6)
    assert_allclose(one.std_error, exact.std_error, rtol=0.08)
    assert_allclose(one.df, exact.df, rtol=0.4)
    assert (one.std_error >= by_et.regress(formula, data, lags=2, **IDS).std_errors).all()


@ref.allows("on average")
@pytest.mark.parametrize(
    "options",
    [
        *({"method": m, "lags": 1, **IDS} for m in ("ehw", "cgm2", "newey_west", "c2nw", "hc3")),
        *({"method": m, "unit": "unit"} for m in ("cr2", "optimal")),
        {"dependence": cv.dependence.Dyadic("unit", "time")},
        {
            "dependence": cv.dependence.Spatial("unit", "region", cutoff=3, distance="planar"),
            "time": "time",
            "lags": 1,
        },
    ],
)
@ref.allows("no effect on")
def test_every_method_can_be_adjusted_and_is_never_scaled_down(options):
    data = panel(0, units=30, periods=8, treated=12)
    plain, fit = (
        by_et.regress("y ~ law + x", data, inference=i, **options) for i in ("normal", "adjusted")
    )
    assert (fit.std_errors >= plain.std_errors * (1 - 1e-12)).all()
    assert fit.df.between(1, len(data)).all()
    assert fit.wald_test("x = 0").p_value == pytest.approx(fit.p_values["x"])


@pytest.mark.parametrize("seed", range(6))
def test_a_cluster_that_its_effect_fits_whole_does_not_lower_the_least_ratio(seed):
    data = panel(seed, units=40, periods=4).assign(cell=lambda d: d.unit % 20 * 4 + d.time)
    data = data[(data.unit < 28) | ~data.duplicated("unit")]
    fit = cv.regress("y ~ x | unit + cell", data, unit="unit", weights="w", method="cr3")
    dense = Dense(data, ["x"], ["unit", "cell"], "w")
    right = dense.least("x", dense.clustered("x", data.unit, -1), data.unit)
    assert fit.audit().least["x"] == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize(("seed", "outlier"), list(product([0, 5, 7], [1e4, 1e5])))
def test_nor_does_the_rounding_of_an_outlier(seed, outlier):
    """The jackknife covers each cluster at least once, and the outlier's barely more."""
    data = panel(seed, units=40, periods=10)
    data["x"] = np.where(np.arange(len(data)) == 0, outlier, data.x)
    fit = cv.regress("y ~ x + law | region^time", data, unit="unit", method="cr3")
    assert fit.audit().least["x"] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"unit": "unit"}, {"lags": 1, **IDS}])
@ref.allows("on average")
def test_by_probes_neither_ties_nor_units_of_measurement_matter(by_probes, options):
    """Many rows share their regressors, so only the ids can put them in order."""
    data, options = panel(1, units=60, periods=14, treated=30), options | {"inference": "adjusted"}
    by_probes()
    one, scaled, reversed_ = (
        by_et.regress("y ~ law", d, **options).to_frame().loc["law"]
        for d in (data, data.assign(law=1e6 * data.law), data[::-1])
    )
    assert_allclose([1e6 * scaled.std_error, scaled.df], [one.std_error, one.df], rtol=1e-6)
    if "time" in options:
        assert_allclose(reversed_, one, rtol=1e-6)


def test_a_treated_area_wider_than_the_cutoff_is_identified():
    data, cases = kinds(np.random.default_rng(0), 900)
    data["law"] = 1.0 * ((data.east - 15) ** 2 + (data.north - 15) ** 2 < 16)
    assert warned("y ~ law", data, dependence=cases["spatial"][0])[0].audit().identified.all()


@pytest.mark.parametrize("varies_with_the_effects", [False, True])
def test_with_weights_and_effects_only_the_term_of_one_agent_is_hidden(varies_with_the_effects):
    data, _ = kinds(rng := np.random.default_rng(0), 900)
    data["w"], data["law"] = rng.lognormal(size=900), 1.0 * ((data.a == 3) | (data.b == 3))
    if varies_with_the_effects:  # The term is hidden only once the effects are taken out.
        data["law"] += data.c % 7
    options = {"dependence": cv.dependence.Dyadic("a", "b"), "weights": "w"}
    assert list(warned("y ~ x + law | c", data, **options)[0].audit().identified) == [True, False]


@ref.allows("on average")
def test_frequency_weights_are_audited_as_repeated_rows():
    data = panel(0).assign(count=lambda d: 1 + d.time % 3)
    repeated = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    weighted = by_et.regress("y ~ law + x", data, frequency_weights="count").audit()
    columns = ["expected", "least", "df"]
    assert_allclose(weighted[columns], by_et.regress("y ~ law + x", repeated).audit()[columns])


def test_the_order_of_the_probes_does_not_depend_on_a_regressors_unit(by_probes):
    data = panel(1, units=60, periods=14, treated=30)
    by_probes()
    one, scaled = (
        warned("y ~ law + x", d, unit="unit", inference="adjusted")[0].df
        for d in (data, data.assign(x=1e-6 * data.x))
    )
    assert_allclose(scaled, one, rtol=1e-6)


def test_an_adjusted_test_of_a_model_that_leaves_no_residuals_has_no_result():
    """The residuals are then only what the model's iteration left, which is far above rounding."""
    data = pd.DataFrame({"unit": [0, 0, 1, 1], "time": [0, 1, 0, 1], "x": [2.0, 1, 1, 3]})
    model = pf.fepois("y ~ x | unit + time", data.assign(y=[0, 2, 7, 1]))
    with ref.tolerating("not identified", "zero by construction", "predicted perfectly"):
        fit = by_et.infer(model, time="time", lags=0, inference="adjusted")
    assert fit.p_values.isna().all()
