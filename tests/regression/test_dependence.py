"""Multiway, spatial, dyadic and network weights against their definitions, pair by pair."""

import json

import by_et
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import reference as ref
import statsmodels.formula.api as smf
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import shortest_path

import conicvar as cv
from conicvar.dependence import Dyadic, Multiway, Network, Spatial


def frame(n, seed):
    rng = np.random.default_rng(seed)
    size = max(6, int(n**0.6))
    ids = dict(zip("abcd", rng.integers([size, size, 9, 12], size=(n, 4)).T, strict=True))
    places = {"lat": rng.uniform(-8, 8, n).round(1), "lon": rng.uniform(172, 188, n).round(1)}
    data = pd.DataFrame(ids | places | {"x": rng.standard_normal(n), "t": rng.integers(7, size=n)})
    data["lon"] = (data.lon + 180) % 360 - 180  # across the date line
    return data.assign(y=data.x * (1 + data.a / size) + rng.standard_normal(n))


def haversine(data):
    lat, lon = np.radians(data[["lat", "lon"]].to_numpy().T)
    across = np.outer(np.cos(lat), np.cos(lat)) * np.sin(ref.distance(lon) / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(np.sin(ref.distance(lat) / 2) ** 2 + across))


def shared(data, names):
    return np.max([ref.same(data[name].to_numpy()) for name in names], axis=0)


def lag(data):
    return ref.bartlett(data.t.rank(method="dense").to_numpy(), 2)


def dyadic(data):
    ends = data.a.to_numpy(), data.b.to_numpy()
    return Dyadic("a", "b"), {}, np.max([np.equal.outer(u, v) for u in ends for v in ends], 0)


def network(data):
    n = len(data)
    directed = np.random.default_rng(0).random((n, n)) < 1.2 / n
    return Network(directed, hops=2), {}, shortest_path(directed, directed=False) <= 2


LAGS = {"time": "t", "lags": 2}
KINDS = {
    "two": lambda d: (Multiway("a", "b"), {}, shared(d, "ab")),
    "four": lambda d: (Multiway(*"abcd"), {}, shared(d, "abcd")),
    "lagged": lambda d: (Multiway("a", d.b), LAGS, np.maximum(shared(d, "ab"), lag(d))),
    "uniform": lambda d: (Spatial("lat", "lon", cutoff=200), {}, haversine(d) <= 200),
    "panel": lambda d: (
        Spatial("lat", "lon", cutoff=400, kernel="bartlett"),
        LAGS,
        np.maximum(1 - haversine(d) / 400, 0) * lag(d),
    ),
    "dyadic": dyadic,
    "network": network,
}


def sandwich(data, weights):
    fit = smf.ols("y ~ x", data).fit()
    influence = np.linalg.pinv(fit.model.exog) * fit.resid.to_numpy()
    return influence @ weights @ influence.T


@pytest.mark.parametrize("kind", KINDS)
@given(st.integers(0, 999))
@ref.allows("is negative for", "on average")
def test_every_way_in_matches_the_dense_formula(kind, seed):
    data = frame(70, seed)
    dependence, options, w = KINDS[kind](data)
    data.loc[seed % 70, "x"] = np.nan
    kept = data.x.notna().to_numpy()
    w = 1.0 * w[kept][:, kept]
    options = {"dependence": dependence, **options}
    for method, a in (("plug_in", w), ("et", ref.positive_part(w))):
        expected = sandwich(data[kept], a)
        is_negative = np.diag(expected) < 0
        shown = np.where(is_negative | is_negative[:, None], np.nan, expected)
        assert_allclose(cv.regress("y ~ x", data, method=method, **options).cov, shown, 1e-7)
    assert_allclose(by_et.infer(smf.ols("y ~ x", data).fit(), **options).cov, expected, 1e-7)


@pytest.mark.parametrize("kind", ["four", "lagged", "uniform", "panel", "dyadic", "network"])
def test_iterative_et_errs_upward_by_no_more_than_it_says(kind):
    data = frame(2000, 0)
    dependence, options, w = KINDS[kind](data)
    exact = sandwich(data, ref.positive_part(1.0 * w))
    for accuracy in (1e-2, 1e-4):
        fit = by_et.regress("y ~ x", data, dependence=dependence, accuracy=accuracy, **options)
        excess = fit.cov.to_numpy() - exact
        assert np.linalg.eigvalsh(excess)[0] >= 0
        assert np.max(np.diag(excess) / np.diag(exact)) <= fit.approximation_error <= accuracy


def test_weights_serve_designs_and_saved_solutions(tmp_path):
    data = frame(9, 1)
    for w in (
        cv.weights.multiway(data.a, data.b, data.c),
        cv.weights.spatial(data.lat, data.lon, cutoff=900),
        cv.weights.dyadic(data.a, data.b),
        cv.weights.network(nx.cycle_graph(9), hops=2),
    ):
        assert_allclose(w @ np.eye(9), np.asarray(w))
        design = cv.Design(cv.means.Unrestricted(9), cv.cones.Pattern(w), w)
        assert cv.solve(design, "mse", cv.priors.Point(sigma=1.0)).certified
        cv.save_solution(cv.solve(design, "minimal_correction"), tmp_path / "s.npz")
        saved = cv.load_solution(tmp_path / "s.npz").matrix
        assert_allclose(np.asarray(saved), ref.positive_part(np.asarray(w)), atol=1e-12)


@ref.allows("on average")
def test_nodes_by_label_and_frequency_weights():
    data, graph = frame(80, 2), nx.relabel_nodes(nx.cycle_graph(12), lambda k: f"n{k}")
    data = data.assign(node="n" + data.d.astype(str), count=1 + data.c % 3)
    repeated = data.loc[data.index.repeat(data["count"])]
    w = np.isin(ref.distance(repeated.d.to_numpy()), [0, 1, 11])
    options = {"dependence": Network(graph, nodes="node"), "frequency_weights": "count"}
    for method, a in (("plug_in", w), ("et", ref.positive_part(1.0 * w))):
        found = cv.regress("y ~ x", data, method=method, **options).cov
        assert_allclose(found, sandwich(repeated, a))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda d: Spatial("lon", "lat", cutoff=100), "swapped"),
        (lambda d: Spatial(d.lon.to_numpy(), d.lat.to_numpy(), cutoff=100), "swapped"),
        (lambda d: Spatial("lat", "lon", cutoff=1e5), "links every row"),
        (lambda d: Spatial("lat", "lon", cutoff=-1), "positive"),
        (lambda d: Network(np.eye(5)), "5 x 5, but the data have 70"),
        (lambda d: Network(np.eye(5), nodes="d"), "does not occur"),
        (lambda d: Multiway("a", "bb"), "not a column"),
        (lambda d: Multiway(["a", "b"]), "each dimension by itself"),
        (lambda d: "a", "must come from"),
    ],
)
@ref.allows("links every")
def test_bad_declarations(build, message):
    data = frame(70, 0)
    with pytest.raises(cv.ConicVarError, match=message):
        by_et.regress("y ~ x", data, dependence=build(data))


def test_too_many_pairs_and_missing_coordinates_are_refused():
    lat, lon = np.random.default_rng(0).random((2, 50_000))
    with pytest.raises(cv.TooLargeError, match="pairs"):
        cv.weights.spatial(lat, lon, cutoff=100)
    with pytest.raises(cv.ConicVarError, match="latitude has NaN"):
        cv.weights.spatial([0, np.nan], [0, 1], cutoff=100)


TRADE = ["trade.csv", "--formula", "log(Euros) ~ log(dist_km)"]
QUAKES = ["quakes.csv", "--formula", "depth ~ mag", "--coordinates", "lat", "long"]


@pytest.mark.parametrize(
    ("arguments", "plug_in", "et"),
    [
        ([*TRADE, "--cluster", "Origin", "Destination", "Product"], 0.39210100, 0.44446275),
        ([*TRADE, "--dyad", "Origin", "Destination"], 0.52350021, 0.58499373),
        ([*QUAKES, "--cutoff", 100], 19.18779126, 22.92157382),
        ([*QUAKES, "--cutoff", 100, "--spatial-kernel", "bartlett"], 18.69510631, 18.7066422),
        ([*QUAKES, "--cutoff", 1500], 10.84619146, 20.44670606),
    ],
)
def test_public_data(cli, data_folder, arguments, plug_in, et):
    """The first plug-in is R sandwich's figure, and the rest come from dense matrices."""
    out = cli(
        "regress",
        data_folder / arguments[0],
        *arguments[1:],
        "--method",
        "et",
        "--compare",
        "--json",
    )[1]
    slopes = {name: list(errors.values())[1] for name, errors in json.loads(out)["compare"].items()}
    assert slopes["plug_in"] == pytest.approx(plug_in, rel=1e-7)
    assert et * (1 - 1e-7) <= slopes["et"] <= et * (1 + 5e-5)


def test_a_cutoff_in_the_wrong_units_is_not_passed_over():
    data = pd.DataFrame(np.random.default_rng(0).random((20, 3)), columns=["east", "north", "y"])
    with pytest.warns(cv.ConicVarWarning, match="links every pair"):
        cv.weights.spatial(data.east, data.north, cutoff=1e3, distance="planar", kernel="bartlett")
    near = cv.dependence.Spatial("east", "north", cutoff=1e-6, distance="planar")
    with pytest.raises(cv.ConicVarError, match="cutoff"):
        cv.regress("y ~ 1", data, dependence=near)


def test_places_that_failed_to_geocode_are_refused():
    data = pd.DataFrame(45 + np.random.default_rng(0).random((60, 3)), columns=["lat", "lon", "y"])
    data.loc[:4, ["lat", "lon"]] = 0
    with pytest.raises(cv.ConicVarError, match=r"\(0, 0\)"):
        cv.regress("y ~ 1", data, dependence=cv.dependence.Spatial("lat", "lon", cutoff=20))


@pytest.mark.parametrize("nested", [False, True])
def test_one_cluster_dimension_with_lags_is_chs(nested):
    unit, time = ref.holes(8, 6)
    ids = [unit // 2, unit] if nested else [unit // 2]
    w = cv.weights.multiway(*ids, time=time, lags=2)
    assert_allclose(np.asarray(w), ref.chs(unit // 2, time, 2))


def test_agents_that_are_spelt_in_two_ways_are_refused():
    with pytest.raises(cv.ConicVarError, match="no agent occurs in both"):
        cv.weights.dyadic(["USA", "FRA", "USA"], ["US", "US", "FR"])
    buyers, sellers = [1, 1, 2, 2], [10, 11, 10, 11]
    assert np.array_equal(cv.weights.dyadic(buyers, sellers), cv.weights.two_way(buyers, sellers))
