"""Networks as surveys record them, and other spellings that were once misread."""

import json
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import conicvar as cv

IDS = np.arange(1, 31)
FRIENDS = [[int(IDS[(i + k) % 30]) for k in range(1, 1 + i % 4)] for i in range(30)]
GRAPH = nx.from_dict_of_lists(dict(zip(IDS.tolist(), FRIENDS, strict=True)))


def links(network, nodes=IDS):
    return np.asarray(cv.weights.network(network, hops=2, nodes=nodes))


@pytest.mark.parametrize("written", [", ", ";", " ", " | ", " and ", str, list])
def test_a_cell_may_list_several_friends(written):
    cells = [
        written(f) if callable(written) else written.join(map(str, f)) or None for f in FRIENDS
    ]
    table = pd.DataFrame({"id": IDS, "friends": cells}).dropna()
    assert_array_equal(links(table), links(GRAPH))
    assert_array_equal(links(table[["friends", "id"]]), links(GRAPH))


def test_names_in_a_list_may_hold_commas_and_spaces():
    names = [f"Lee, A {k}" for k in IDS]
    cells = ["; ".join(names[k - 1] for k in each) or None for each in FRIENDS]
    assert_array_equal(
        links(pd.DataFrame({"id": names, "to": cells}).dropna(), names), links(GRAPH)
    )


def padded(mark):
    table = pd.DataFrame([each + [mark] * (3 - len(each)) for each in FRIENDS]).add_prefix("friend")
    return pd.concat([pd.Series(IDS, name="id"), table], axis=1)


@pytest.mark.parametrize("mark", [-99, -1, "nobody", "No one"])
def test_padding_links_nobody(mark):
    assert_array_equal(links(padded(mark)), links(GRAPH))


@pytest.mark.parametrize("mark", [0, 999, "XX"])
def test_a_hub_with_no_row_is_named(mark):
    hub = nx.compose(GRAPH, nx.star_graph([mark, *IDS[:12]]))
    for network in [padded(mark), *[hub] * bool(mark)]:
        with pytest.raises(cv.ConicVarError, match=f"id '?{mark}'? matches no row"):
            links(network)


def test_many_ids_with_no_row_draw_a_warning():
    with pytest.warns(cv.ConicVarWarning, match="of 30 ids, 10 match no row"):
        links(nx.to_pandas_edgelist(GRAPH), IDS[:20])


def test_a_subclass_and_a_multigraphs_table_are_the_graph():
    class Village(nx.Graph):
        pass

    assert_array_equal(links(Village(GRAPH)), links(GRAPH))
    for doubled in ([], [(2, 3)]):
        many = nx.MultiGraph([*GRAPH.edges, *doubled])
        assert_array_equal(links(nx.to_pandas_edgelist(many, edge_key="key")), links(GRAPH))


@pytest.mark.parametrize(
    "spelling",
    [
        lambda t: f"Q{t % 4 + 1}{1998 + t // 4}",
        lambda t: f"q{t % 4 + 1}{(98 + t // 4) % 100:02}",
        lambda t: f"M{t % 12 + 1}{1999 + t // 12}",
        lambda t: f"H{t % 2 + 1}{1995 + t // 2}",
        lambda t: f"Q{190 + t}",
        lambda t: f"W{201901 + t}",
    ],
)
def test_periods_with_no_separator_keep_their_order(spelling):
    time = [spelling(t) for t in range(20)]
    assert_array_equal(cv.weights.hac(20, lags=2, time=time), cv.weights.hac(20, lags=2))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_half_precision_column_is_read_quietly():
    data = pd.DataFrame(
        np.random.default_rng(0).normal(size=(200, 2)).astype("f2"), columns=[*"xy"]
    )
    assert cv.regress("y ~ x", data).params.equals(cv.regress("y ~ x", data.astype(float)).params)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_file_may_list_friends_on_several_lines_or_as_a_list(cli, tmp_path, kind):
    rng, path = np.random.default_rng(0), tmp_path / f"named.{kind}"
    data = pd.DataFrame({"id": IDS, "x": rng.normal(size=30), "y": rng.normal(size=30)})
    data.to_csv(tmp_path / "pupils.csv", index=False)
    table = pd.DataFrame(
        {"id": IDS, "friends": [[*each, *each, k] for k, each in enumerate(FRIENDS, 1)]}
    )
    if kind == "csv":
        table.assign(friends=["\n".join(map(str, f)) for f in table.friends]).to_csv(
            path, index=False
        )
    else:
        table.to_parquet(path)
    options = ["--formula", "y ~ x", "--node", "id", "--hops", 1, "--network", path, "--json"]
    found = json.loads(cli("regress", tmp_path / "pupils.csv", *options)[1])["std_errors"]["x"]
    network = cv.dependence.Network(GRAPH, hops=1, nodes="id")
    with warnings.catch_warnings(action="ignore"):
        assert found == pytest.approx(cv.regress("y ~ x", data, dependence=network).std_errors["x"])
