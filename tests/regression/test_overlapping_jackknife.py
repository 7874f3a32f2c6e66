"""CR3 with lags, distances and dyads, against refits, dense matrices and its own guarantee."""

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import reference as ref
from dense import Dense, panel, safe_freedom
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import conicvar as cv
from conicvar._regression.dependence import covers

CR3 = {"method": "cr3", "inference": "satterthwaite"}
seeds = st.integers(0, 10**6)


def formula(absorbed):
    return "y ~ x + z" + (f" | {' + '.join(absorbed)}" if absorbed else "")


def long_panel(seed, units=8, periods=12):
    data = panel(seed, units, periods)
    return data.assign(z=np.random.default_rng(seed).normal(size=len(data)) + data.time / 5)


def runs(time, window):
    starts = range(time.min() - window + 1, time.max() + 1)
    return [time.between(start, start + window - 1).to_numpy() for start in starts]


def jackknife_matrix(dense, term, weighted_sets):
    """Σ w vv', where v'y is the change in the estimate from fitting again without the set."""
    k, total = list(dense.c).index(term), 0.0
    for weight, left_out in weighted_sets:
        change = dense.c[term].copy()
        change[~left_out] -= np.linalg.pinv(dense.x[~left_out], 1e-12)[k]
        total = total + weight * np.outer(change, change)
    return total


@given(
    seeds,
    st.sampled_from([(), ("unit",), ("time",), ("unit", "time"), ("region", "time")]),
    st.sampled_from([None, "w"]),
    st.sampled_from([(1, 2), (1, None), (2, 5), (3, None)]),
)
def test_a_panel_agrees_with_refits(seed, absorbed, weights, lags_and_window):
    data, (lags, window) = long_panel(seed), lags_and_window
    options = {"unit": "unit", "time": "time", "lags": lags, "window": window, "weights": weights}
    fit = cv.regress(formula(absorbed), data, **options, **CR3)
    dense, audit = Dense(data, ["x", "z"], absorbed, weights), fit.audit()
    sets = [(1.0, (data.unit == g).to_numpy()) for g in data.unit.unique()]
    sets += [(1 / (fit.window - lags), rows) for rows in runs(data.time, fit.window)]
    for term in ("x", "z"):
        a, c = jackknife_matrix(dense, term, sets), dense.c[term]
        assert_allclose(
            [fit.std_errors[term] ** 2, fit.df[term]],
            [dense.y @ a @ dense.y, safe_freedom(a, data.get(weights))],
            1e-6,
        )
        assert weights or audit.expected[term] == pytest.approx(np.trace(a) / (c @ c))
    assert (audit.expected >= 1 - 1e-8).all()
    assert f"windows of {fit.window} periods" in repr(fit)


def dyads(seed, agents=9):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.integers(agents, size=(150, 2)), columns=["a", "b"])
    data[["x", "z", "y"]] = rng.normal(size=(len(data), 3))
    return data.assign(pair=data.a * agents + data.b, w=rng.lognormal(size=len(data)))


@given(seeds, st.sampled_from([(), ("a",), ("a", "b"), ("pair",)]), st.sampled_from([None, "w"]))
def test_dyads_agree_with_refits(seed, absorbed, weights):
    data = dyads(seed)
    dependence = cv.dependence.Dyadic("a", "b")
    fit = cv.regress(formula(absorbed), data, dependence=dependence, weights=weights, **CR3)
    dense = Dense(data, ["x", "z"], absorbed, weights)
    sets = [(1.0, ((data.a == g) | (data.b == g)).to_numpy()) for g in range(9)]
    a = jackknife_matrix(dense, "x", sets)
    assert_allclose(
        [fit.std_errors.x**2, fit.df.x],
        [dense.y @ a @ dense.y, safe_freedom(a, data.get(weights))],
        1e-6,
    )
    assert (fit.audit().expected >= 1 - 1e-8).all()


def places(seed, kind):
    """The data, the options, and which rows they link."""
    rng = np.random.default_rng(seed)
    place, time = np.divmod(np.flatnonzero(rng.random(40 * 8) < 0.8), 8)
    where = rng.random((2, 40)) * 7
    if kind == "sphere":  # Across the date line, and up to the pole.
        where = np.array([[69.0], [150.0]]) + where * [[3], [12]]
    data = pd.DataFrame({"place": place, "time": time, "a": where[0, place], "b": where[1, place]})
    data[["x", "z"]] = rng.normal(size=(len(data), 2))
    reach = {"cutoff": 350.0} if kind == "sphere" else {"cutoff": 1.0, "distance": "planar"}
    timed, combine = kind in ("product", "sum", "no lags"), "sum" if kind == "sum" else "product"
    lags = int(timed and kind != "no lags")
    when = {"time": data.time, "lags": lags} if timed else {}
    linked = np.asarray(cv.weights.spatial(data.a, data.b, combine=combine, **reach, **when)) > 0
    dependence = cv.dependence.Spatial("a", "b", combine=combine, **reach)
    return data, {"dependence": dependence, **when}, linked


def over_time(seed, kind):
    rng = np.random.default_rng(seed)
    if kind == "multiway":
        data = long_panel(seed)
        linked = ref.chs(data.unit.to_numpy(), data.time.to_numpy(), 2) + ref.same(
            data.region.values
        )
        options = {"dependence": cv.dependence.Multiway("unit", "region"), "lags": 2}
        return data, options | {"time": "time"}, linked > 0
    time = np.cumsum(rng.integers(1, 4, 90)) if kind == "real" else np.arange(90)
    data = pd.DataFrame({"time": time, "x": rng.normal(size=90), "z": rng.lognormal(size=90)})
    options = {"time": "time", "lags": 5, "spacing": "real" if kind == "real" else "observed"}
    return data, options, ref.distance(time) <= 5


KINDS = [(over_time, kind) for kind in ("series", "real", "multiway")]
KINDS += [(places, kind) for kind in ("plane", "sphere", "product", "sum", "no lags")]


@pytest.mark.parametrize("few_shifts", [False, True])
@pytest.mark.parametrize(("design", "kind"), KINDS)
@ref.allows("no standard error", "zero by construction")
@settings(max_examples=2)
@given(seeds)
def test_a_shock_on_linked_rows_never_moves_the_estimate_by_more_than_its_error(
    design, kind, few_shifts, seed
):
    data, options, linked = design(seed, kind)
    rng = np.random.default_rng(seed)
    with pytest.MonkeyPatch.context() as patch:
        if few_shifts:  # As in a large sample.
            patch.setattr(covers, "SHIFT_BUDGET", 0)
            options |= {"window": 5 if design is places else 17 if kind != "multiway" else None}
        for start in rng.integers(len(data), size=3):
            clique = [start]
            for row in rng.permutation(np.flatnonzero(linked[start])):
                if linked[row, clique].all():
                    clique.append(row)
            shock = np.isin(np.arange(len(data)), clique) * (
                data.x + rng.normal(size=len(data)) / 9
            )
            fit = cv.regress("y ~ x + z", data.assign(y=shock), **options, **CR3)
            for result in (fit, fit.contrast("x - 2*z")):
                assert (result.params.abs() <= result.std_errors * (1 + 1e-9)).all()


@given(st.integers(1, 9), st.integers(1, 30), st.sampled_from([3, 12, 64]), st.integers(1, 2))
def test_the_windows_that_hold_any_linked_cells_weigh_at_least_one(reach, extra, shifts, axes):
    reach, size = (reach, reach + extra) if axes == 1 else (1, 1 + extra % 9 + 1)
    cells = np.indices((2 * size + 2,) * axes).reshape(axes, -1)
    tiling = covers.Tiling.of([covers.Axis(row, reach) for row in cells], size, shifts)
    codes = np.array([tiling.partition(s, cells.shape[1]).codes for s in tiling.shifts])
    codes = codes.reshape(len(codes), *(2 * size + 2,) * axes)
    first, last = ((slice(None), *[part] * axes) for part in (slice(-reach), slice(reach, None)))
    assert np.sum(codes[first] == codes[last], axis=0).min() >= tiling.uncut > 0


@pytest.mark.parametrize(("design", "kind"), KINDS)
def test_neither_the_order_of_the_rows_nor_the_outcome_chooses_the_window(design, kind):
    data, options, _ = design(0, kind)
    options = {name: "time" if name == "time" else value for name, value in options.items()}
    data["y"] = np.random.default_rng(1).normal(size=len(data))
    fit, shuffled, other = (
        cv.regress("y ~ x + z", rows, **options, **CR3)
        for rows in (data, data.sample(frac=1, random_state=0), data.assign(y=data.y.cumsum()))
    )
    assert_allclose(shuffled.to_frame(), fit.to_frame(), rtol=1e-8)
    assert_allclose(other.df, fit.df)
    again = cv.regress("y ~ x + z", data, window=fit.window, **options, **CR3)
    assert_allclose(again.cov, fit.cov)


def late_law(periods_treated):
    unit, time = ref.balanced(20, 30)
    data = pd.DataFrame({"unit": unit, "year": 1990 + time})
    data["law"] = 1.0 * ((unit < 10) & (time >= 30 - periods_treated))
    return data.assign(y=np.random.default_rng(0).normal(size=len(data)))


def test_a_shorter_window_can_identify_a_term():
    options = {"unit": "unit", "time": "year", "lags": 2, **CR3}
    assert cv.regress("y ~ law | unit + year", late_law(15), **options).window == 7
    fit = cv.regress("y ~ law | unit + year", late_law(5), window=4, **options)
    assert fit.std_errors.law > 0
    with ref.tolerating("not identified"):
        insisted = cv.regress("y ~ law | unit + year", late_law(5), window=6, **options)
    assert np.isnan(insisted.std_errors.law)
    assert "Try a shorter window" in insisted.notes[0]
    with pytest.warns(cv.ConicVarWarning, match=r"law \(year 201\d to 2019\) is not identified"):
        hopeless = cv.regress("y ~ law | unit + year", late_law(3), **options)
    assert np.isnan(hopeless.std_errors.law)
    assert not hopeless.audit().identified.law


def test_other_ways_in(cli, tmp_path):
    data = long_panel(1)
    options = {"unit": "unit", "time": "time", "lags": 1, "window": 4, "method": "cr3"}
    fit = cv.regress("y ~ x + z | unit + time", data, inference="satterthwaite", **options)
    model = pf.feols(fit.formula, data)
    assert_allclose(cv.vcov(model, **options), fit.cov, rtol=1e-5)
    assert_allclose(cv.infer(model, inference="satterthwaite", **options).df, fit.df, rtol=1e-5)
    data.to_csv(path := tmp_path / "panel.csv", index=False)
    flags = [text for name, value in options.items() for text in (f"--{name}", value)]
    status, out, _ = cli("regress", path, "--formula", fit.formula, *flags, "--audit")
    assert status == 0
    assert "windows of 4 periods" in out
    assert f"{fit.std_errors.x:.5g}" in out


def test_automatic_lags_are_those_of_every_other_method():
    ids = {"unit": "unit", "time": "time"}
    fit = cv.regress("y ~ x", long_panel(0), **ids, **CR3)
    assert fit.lags == cv.regress("y ~ x", long_panel(0), **ids, method="et").lags > 0
    assert_allclose(fit.cov, cv.regress("y ~ x", long_panel(0), lags=fit.lags, **ids, **CR3).cov)
    with pytest.raises(cv.ConicVarError, match="lags=0 if you mean none"):
        cv.regress("y ~ x", long_panel(0), time="time", method="cr2")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "time", "lags": 2, "window": 2}, "at least 3"),
        ({"time": "time", "lags": 2, "window": 12}, "leave out all 12"),
        ({"time": "time", "lags": 2, "window": 2.5}, "whole number"),
        ({"time": "time", "lags": 11}, "link all 12 periods"),
        ({"unit": "unit", "lags": 2}, "no time ids"),
        (
            {"dependence": cv.dependence.Network(np.eye(8, k=1), nodes="unit")},
            "Leave out the method",
        ),
        ({"dependence": cv.dependence.Spatial("unit", "time", cutoff=9e3)}, "shorter cutoff"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(cv.ConicVarError, match=message):
        cv.regress("y ~ x", long_panel(0), **options, **CR3)


@pytest.mark.parametrize(
    ("lags", "errors"), [(1, [5.485729335, 12.876658862]), (2, [7.964097428, 18.016875936])]
)
def test_the_drinking_age(data_folder, lags, errors):
    data = pd.read_csv(data_folder / "mortality.csv")
    options = {"unit": "state", "time": "year", "lags": lags, **CR3}
    fit = cv.regress("mrate ~ legal + beertaxa | state + year", data, **options)
    assert_allclose(fit.std_errors, errors, rtol=1e-8)


def test_trade(data_folder):
    data, dyadic = (
        pd.read_csv(data_folder / "trade.csv"),
        cv.dependence.Dyadic("Origin", "Destination"),
    )
    fit = cv.regress("log(Euros) ~ log(dist_km)", data, dependence=dyadic, **CR3)
    assert_allclose(fit.std_errors, [6.80658018, 0.90342814], rtol=1e-8)


@pytest.mark.parametrize(("width", "excess"), [(6, 0.1), (11, 0.005), (20, 0.005)])
def test_the_default_square_gives_about_the_shortest_interval(width, excess):
    data = pd.DataFrame(np.random.default_rng(0).random((500, 3)) * width, columns=["a", "b", "y"])
    spatial = cv.dependence.Spatial("a", "b", cutoff=1, distance="planar")

    def expected_length(window):
        fit = cv.regress("y ~ 1", data, dependence=spatial, window=window, **CR3)
        return stats.t.ppf(0.975, fit.df.item()) * np.sqrt(fit.audit().expected.item())

    best = min(map(expected_length, range(2, min(width, 8))))
    assert expected_length(None) < (1 + excess) * best


@pytest.mark.parametrize("seed", range(1, 5))
def test_the_default_square_on_a_crowded_map_is_not_far_longer_than_a_small_one(seed):
    rng = np.random.default_rng(seed)
    place = rng.exponential(6, 400).clip(0, 20) * np.exp(2j * np.pi * rng.random(400))
    data = {"a": place.real, "b": place.imag, "y": rng.normal(size=400)}
    data["x"] = np.exp(-np.abs(place) / 6) + 0.1 * rng.normal(size=400)
    near = cv.dependence.Spatial("a", "b", cutoff=3, distance="planar")

    def expected_length(window):
        found = cv.regress("y ~ x", data, dependence=near, method="cr3", window=window).audit()
        return found.expected["x"] ** 0.5 * stats.t.ppf(0.975, found.df["x"])

    assert expected_length(None) < 2 * min(map(expected_length, (2, 3, 4)))
