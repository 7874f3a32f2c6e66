"""HC2, HC3, CR2, CR3 and the trimmed jackknife, against dense matrices and refits."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import reference as ref
import statsmodels.formula.api as smf
from dense import Dense, freedom, panel, safe_freedom
from hypothesis import given, settings, strategies as st
from linearmodels import PanelOLS
from numpy.testing import assert_allclose

import conicvar as cv

BM = {"inference": "satterthwaite"}
TERMS, BOTH = ["law", "x"], "y ~ law + x | unit + time"
seeds = st.integers(0, 10**6)
effects = st.sampled_from([(), ("unit",), ("time",), ("unit", "time"), ("region", "time")])


def formula(absorbed):
    return "y ~ law + x" + (f" | {' + '.join(absorbed)}" if absorbed else "")


@settings(max_examples=60)
@given(
    seeds,
    effects,
    st.sampled_from([None, "w"]),
    st.sampled_from([None, "unit", "region", "time"]),
    st.sampled_from([2, 3]),
)
def test_variances_freedom_and_audit(seed, absorbed, weights, by, order):
    data, power = panel(seed), -0.5 if order == 2 else -1
    dense, ids = Dense(data, TERMS, absorbed, weights), data[by] if by else np.arange(len(data))
    method = f"{'cr' if by else 'hc'}{order}"
    fit = cv.regress(formula(absorbed), data, unit=by, weights=weights, method=method, **BM)
    audit = fit.audit()
    for term in TERMS:
        a, c = dense.clustered(term, ids, power), dense.c[term]
        # Weights are inverse variances, or the original rows have equal variances.
        readings = [np.ones(len(c)), *([data[weights].to_numpy()] if weights else [])]
        ratio = min(np.diag(a) @ noise / (c**2 @ noise) for noise in readings)
        df = min(freedom(a * np.sqrt(np.outer(noise, noise))) for noise in readings)
        factor = max(1 / ratio, 1)
        variance = factor * dense.y @ a @ dense.y
        assert_allclose([fit.std_errors[term] ** 2, fit.df[term]], [variance, df], 1e-6)
        expected = [factor * ratio, factor * dense.least(term, a, ids), df]
        assert_allclose(
            audit.loc[term, ["expected", "least", "df"]].astype(float), expected, 1e-5, 1e-6
        )
        if order == 3:
            assert fit.std_errors[term] ** 2 == pytest.approx(dense.jackknife(term, ids))
            assert audit.least[term] >= 1 - 1e-9
    assert set(audit.least_is) == {"exact"}


@given(seeds, effects)
def test_several_dimensions_add_their_jackknives(seed, absorbed):
    data = panel(seed)
    dense = Dense(data, TERMS, absorbed, "w")
    options = {"method": "cr3", "weights": "w", **BM}
    fit = cv.regress(formula(absorbed), data, unit="unit", time="time", lags=0, **options)
    for term in TERMS:
        a = sum(dense.clustered(term, data[by], -1) for by in ("unit", "time"))
        assert_allclose(
            [fit.std_errors[term] ** 2, fit.df[term]],
            [dense.y @ a @ dense.y, safe_freedom(a, data.w)],
            1e-6,
        )
    ways = cv.dependence.Multiway("time", "unit")
    assert_allclose(cv.regress(formula(absorbed), data, dependence=ways, **options).cov, fit.cov)


@pytest.mark.parametrize("distance", [1e2, 1e4])
def test_an_outlier_costs_no_digits(distance):
    data = panel(0)
    data.loc[data.index[0], "x"] = distance
    dense, rows = Dense(data, TERMS), np.arange(len(data))
    fit = cv.regress("y ~ law + x", data, method="hc3", **BM)
    for term in TERMS:
        assert fit.std_errors[term] ** 2 == pytest.approx(dense.jackknife(term, rows), rel=1e-6)
        assert fit.df[term] == pytest.approx(freedom(dense.clustered(term, rows, -1)), rel=1e-6)


def trimmed_by_cvxpy(dense, term, ids):
    c, v = dense.c[term] / np.linalg.norm(dense.c[term]), dense.columns(term, ids, -1)
    v = v / np.linalg.norm(dense.c[term])
    w, gram, rules = cp.Variable(v.shape[1], bounds=[0, 1]), v.T @ v, []
    for rows in (np.flatnonzero(np.asarray(ids) == g) for g in np.unique(ids)):
        # On the range of the cluster's block, and scaled so that CR3's block is I.
        left, sizes, _ = np.linalg.svd(v[rows], full_matrices=False)
        if len((frame := left[:, sizes > 1e-7] / sizes[sizes > 1e-7]).T):
            terms, target = frame.T @ v[rows], frame.T @ c[rows]
            block = terms @ cp.diag(w) @ terms.T - np.outer(target, target)
            rules.append(block + block.T >> 0)
    level = np.diag(gram) @ w
    rules.append(level >= freedom(gram) ** 0.5 * cp.norm(ref.root(gram**2) @ w))
    return ref.optimum(cp.Problem(cp.Minimize(level), rules))


@settings(max_examples=12)
@given(seeds, effects, st.sampled_from(["unit", "region"]))
def test_the_trimmed_jackknife_is_the_optimum_and_keeps_its_promises(seed, absorbed, by):
    data = panel(seed)
    fit, jackknife = (
        cv.regress(formula(absorbed), data, unit=by, method=m, **BM) for m in ("optimal", "cr3")
    )
    audit, dense = fit.audit(), Dense(data, TERMS, absorbed)
    for term in TERMS:
        assert audit.expected[term] == pytest.approx(
            trimmed_by_cvxpy(dense, term, data[by]), rel=3e-5
        )
    assert (audit.least >= 1 - 1e-8).all()
    assert (fit.std_errors <= jackknife.std_errors * (1 + 1e-12)).all()
    assert (fit.df >= jackknife.df * (1 - 1e-8)).all()


def test_the_trimmed_jackknife_is_one_conservative_matrix_whatever_the_outcome():
    data = panel(3, units=7, periods=4, treated=3)
    n, ids, c = len(data), data.unit.to_numpy(), Dense(data, TERMS, ["unit"]).c["law"]

    def variance(y):
        fit = cv.regress(
            "y ~ law + x | unit", data.assign(y=y), unit="unit", method="optimal", **BM
        )
        return fit.contrast("law").std_errors.iloc[0] ** 2

    one, other = np.random.default_rng(0).normal(size=(2, n))
    parallelogram = variance(one + other) + variance(one - other)
    assert parallelogram == pytest.approx(2 * variance(one) + 2 * variance(other))
    for g in np.unique(ids):
        for shock in (c * (ids == g), one * (ids == g)):
            assert variance(shock) >= (c @ shock) ** 2 * (1 - 1e-8)


@pytest.mark.parametrize("by", ["unit", None])
def test_with_many_clusters_weights_are_tied_and_the_promises_stay(by):
    data = panel(1, units=160, periods=5, treated=5)
    fits = [
        cv.regress(BOTH, rows, unit=by, method=method, **BM)
        for rows, method in ((data, "optimal"), (data[::-1], "optimal"), (data, "cr3"))
    ]
    assert_allclose(fits[0].std_errors, fits[1].std_errors, rtol=1e-4)
    assert (fits[0].audit().least >= 1 - 1e-8).all()
    assert (fits[0].audit().expected < fits[2].audit().expected).all()
    assert (fits[0].df >= fits[2].df * (1 - 1e-8)).all()


def test_in_a_balanced_design_trimming_restores_the_usual_factor():
    data = pd.DataFrame({"g": np.arange(36) % 12, "y": np.random.default_rng(0).normal(size=36)})
    fit = cv.regress("y ~ 1", data, unit="g", method="optimal")
    assert fit.std_errors.iloc[0] == pytest.approx(data.groupby("g").y.mean().sem())


def test_a_joint_test_uses_the_jackknife_and_says_so():
    fit, jackknife = (
        cv.regress(BOTH, panel(0), unit="unit", method=m, **BM) for m in ("optimal", "cr3")
    )
    test = fit.wald_test("law = x = 0")
    assert test.p_value == pytest.approx(jackknife.wald_test("law = x = 0").p_value)
    assert "jackknife" in repr(test)
    assert fit.wald_test("law = 0").p_value == pytest.approx(fit.p_values["law"])


@pytest.mark.parametrize("method", ["cr2", "cr3", "optimal"])
def test_a_term_that_is_not_identified_gets_nan_and_the_reason(method):
    data = panel(0, treated=1).assign(unit=lambda d: "s" + d.unit.astype(str))
    with pytest.warns(cv.ConicVarWarning, match=r"law \(unit s0\) is not identified"):
        fit = cv.regress(BOTH, data, unit="unit", method=method, **BM)
    assert list(fit.std_errors.isna()) == [True, False]
    assert list(fit.audit().identified) == [False, True]
    with pytest.warns(cv.ConicVarWarning, match="no standard error"):
        assert fit.contrast("law + x").std_errors.isna().all()
    with pytest.raises(cv.ConicVarError, match="not identified"):
        fit.wald_test("law = 0")


@pytest.mark.parametrize("method", ["hc2", "cr2", "cr3", "optimal"])
def test_frequency_weights_are_repeated_rows(method):
    data = panel(0).assign(count=lambda d: 1 + d.index % 3)
    options = {"unit": None if method == "hc2" else "unit", "method": method, **BM}
    repeated = cv.regress(BOTH, data.loc[data.index.repeat(data["count"])], **options)
    weighted = cv.regress(BOTH, data, frequency_weights="count", **options)
    assert_allclose(weighted.to_frame(), repeated.to_frame(), rtol=1e-4)


@ref.allows("not identified")
@pytest.mark.parametrize("options", [{"method": "cr2", **BM}, {"inference": "adjusted"}])
def test_other_packages_least_squares(options):
    data = panel(2)
    data.loc[data.index[3], "x"] = np.nan
    ours = cv.regress(BOTH, data, unit="unit", weights="w", **options)
    indexed = data.dropna().set_index(["unit", "time"])
    models = [
        smf.wls("y ~ law + x + C(unit) + C(time)", data, weights=data.w).fit(),
        pf.feols(BOTH, data, weights="w"),
        PanelOLS.from_formula(
            "y ~ 1 + law + x + EntityEffects + TimeEffects", indexed, weights=indexed.w
        ).fit(),
    ]
    for model in models:
        with ref.tolerating("mean of the absorbed effects", "zero by construction"):
            theirs = cv.infer(model, unit="unit", **options)
        assert_allclose(theirs.to_frame().loc[TERMS], ours.to_frame(), rtol=1e-4)
        assert_allclose(theirs.audit().least[TERMS], ours.audit().least, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "cr2", "unit": "unit", "time": "time", "lags": 2}, "leave out the method"),
        (
            {"method": "optimal", "dependence": cv.dependence.Dyadic("unit", "time")},
            "is for clusters",
        ),
        ({"method": "cr2", "unit": "unit", "time": "time"}, "one dimension"),
        ({"method": "hc3", "small_sample": "per_term"}, "its own correction"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(cv.ConicVarError, match=message):
        cv.regress(BOTH, panel(0), **options)


def test_models_without_regressors_are_refused():
    with pytest.raises(cv.ConicVarError, match="needs the regressors"):
        cv.meat(panel(0)[["x"]], method="hc2")


def test_large_clusters_need_no_matrix_of_their_size_and_crossed_effects_have_a_limit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(120_000, 2)), columns=["x", "y"])
    data["g"], data["f"] = rng.integers(12, size=len(data)), rng.integers(3000, size=len(data))
    tracemalloc.start()
    fit = cv.regress("y ~ x | g", data, unit="g", method="cr2", **BM)
    assert fit.df["x"] == pytest.approx(11, abs=0.05)
    with pytest.raises(cv.TooLargeError, match="3,000 levels of f"):
        cv.regress("y ~ x | f", data, unit="g", method="cr2")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8
    assert cv.regress("y ~ x | f", data, unit="g", method="cr3").std_errors["x"] > 0


@pytest.mark.parametrize(
    ("method", "weights", "errors", "df", "expected", "least"),
    [
        (
            "et",
            None,
            [2.41673993, 5.09073028],
            [25.657091, 7.581749],
            [0.93364, 0.82103],
            [0.58651, 0.35157],
        ),
        ("cr2", None, [2.51308217, 5.26501612], [24.578519, 5.768415], [1, 1], [0.85132, 0.65091]),
        (
            "cr3",
            None,
            [2.61609534, 5.45443357],
            [23.505953, 4.361149],
            [1.07337, 1.25327],
            [1.0191, 1.06113],
        ),
        ("optimal", None, [2.5909, 5.3823], [23.505953, 4.361149], [1.05017, 1.15693], [1, 1]),
        ("cr2", "pop", [2.13042604, 4.40507499], [13.672147, 5.637055], [1, 1], [0.77947, 0.61241]),
        (
            "cr3",
            "pop",
            [2.28902251, 4.68556053],
            [11.985048, 4.743954],
            [1.13386, 1.24305],
            [1.02419, 1.07203],
        ),
    ],
)
def test_the_drinking_age(data_folder, method, weights, errors, df, expected, least):
    data = pd.read_csv(data_folder / "mortality.csv")
    fit = cv.regress(
        "mrate ~ legal + beertaxa | state + year",
        data,
        unit="state",
        method=method,
        weights=weights,
        weights_are=weights and "inverse_variance",
    )
    audit = fit.audit()
    assert_allclose([fit.std_errors, audit.least], [errors, least], rtol=5e-5)
    assert_allclose(audit.expected, expected, rtol=5e-5)
    assert (audit.df >= np.multiply(df, 1 - 1e-6)).all()
    assert method == "optimal" or np.allclose(audit.df, df)


def test_with_many_clusters_that_share_weights_the_trimmed_jackknife_keeps_its_promises():
    data = panel(0, units=900, periods=4, treated=5)
    trimmed, jackknife = (
        cv.regress("y ~ law + x | unit", data, unit="unit", method=method, **BM)
        for method in ("optimal", "cr3")
    )
    assert (trimmed.std_errors < jackknife.std_errors).all()
    assert (trimmed.df >= jackknife.df * (1 - 1e-6)).all()
    assert (trimmed.audit().least >= 1 - 1e-8).all()
