"""However a network is stored, labels decide which rows are linked."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import reference as ref
from scipy import io, sparse

import conicvar as cv

N = 30
RNG = np.random.default_rng(0)
LINKS = np.triu(RNG.random((N, N)) < 0.06, 1) * (np.arange(N) < N - 1)  # The last node has none.
MATRIX = 1 * (LINKS | LINKS.T)
DATA = pd.DataFrame(RNG.normal(size=(N, 2)), columns=["x", "y"])
NAMES = {"text": [f"firm {k}" for k in range(N)], "numbers": list(range(101, 101 + N))}


def right_error():
    x = np.c_[np.ones(N), DATA.x]
    scores = np.linalg.pinv(x)[1] * (DATA.y - x @ np.linalg.pinv(x) @ DATA.y)
    return np.sqrt(scores @ ref.positive_part(MATRIX + np.eye(N)) @ scores)


def edges(names, columns=("source", "target")):
    return pd.DataFrame(np.array(names)[np.argwhere(LINKS)], columns=list(columns))


def labelled(names):
    return pd.DataFrame(MATRIX, names, names)


def all_pairs(names):
    return labelled(names).stack().rename_axis(["a", "b"]).reset_index(name="linked")


WRITERS = {
    "matrix.csv": lambda n, p: labelled(n).to_csv(p),
    "columns_shuffled.csv": lambda n, p: (
        labelled(n).sample(frac=1, axis=1, random_state=0).to_csv(p)
    ),
    "heading_only.csv": lambda n, p: labelled(n).to_csv(p, index=False),
    "no_corner.tsv": lambda n, p: labelled(n).to_csv(p, sep="\t", index_label=False),
    "blanks.xlsx": lambda n, p: labelled(n).replace(0, np.nan).to_excel(p),
    "words.csv": lambda n, p: labelled(n).astype(bool).to_csv(p, index_label="id"),
    "weighted.csv": lambda n, p: (labelled(n) * 0.25).to_csv(p, sep=";", decimal=","),
    "matrix.parquet": lambda n, p: labelled(n).rename(columns=str).to_parquet(p),
    "edges.csv": lambda n, p: edges(n).to_csv(p),
    "bare.tsv": lambda n, p: p.write_text(
        "# links\n" + edges(n).to_csv(sep="\t", index=False, header=False)
    ),
    "own_heading.csv": lambda n, p: edges(n, ["lender", "borrower"]).to_csv(p, index=False),
    "attributes.csv": lambda n, p: (
        edges(n, ["From", "To"]).assign(year=0, kind="a").to_csv(p, index=False)
    ),
    "all_pairs.csv": lambda n, p: all_pairs(n).to_csv(p, index=False),
    "encoded.dta": lambda n, p: (
        edges(n).astype(str).astype("category").to_stata(p, write_index=False)
    ),
}


def error_by_command(cli, tmp_path, data, network, *more):
    data.to_csv(tmp_path / "d.csv", index=False)
    status, out, err = cli(
        "regress", tmp_path / "d.csv", "--formula", "y ~ x", "--json", "--network", network, *more
    )
    assert status == 0, err
    return json.loads(out)["std_errors"]["x"], err


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kind", NAMES)
def test_a_file_in_any_form_gives_one_answer(cli, tmp_path, name, kind):
    WRITERS[name](NAMES[kind], tmp_path / name)
    data = DATA.assign(id=NAMES[kind]).sample(frac=1, random_state=1)
    for more in ([], ["--node", "id"]):
        assert error_by_command(cli, tmp_path, data, tmp_path / name, *more)[0] == pytest.approx(
            right_error()
        )


def test_files_without_labels_go_by_position(cli, tmp_path):
    sparse.save_npz(tmp_path / "a.npz", sparse.csr_array(MATRIX))
    io.mmwrite(tmp_path / "a.mtx", sparse.coo_array(MATRIX))
    np.savetxt(tmp_path / "a.txt", MATRIX)
    pd.DataFrame(MATRIX).to_csv(tmp_path / "a.csv", index=False)
    for name in ("a.npz", "a.mtx", "a.txt", "a.csv"):
        assert error_by_command(cli, tmp_path, DATA, tmp_path / name)[0] == pytest.approx(
            right_error()
        )
    err = error_by_command(cli, tmp_path, DATA.assign(id=range(N))[::-1], tmp_path / "a.csv")[1]
    assert "'id' has those numbers in another order" in err


@ref.allows("on average", "effective")
@pytest.mark.parametrize("form", [labelled, edges, lambda n: nx.from_pandas_adjacency(labelled(n))])
def test_in_python_a_column_or_the_index_holds_the_labels(form):
    data, network = DATA.assign(id=NAMES["text"])[::-1], form(NAMES["text"])
    for frame in (data, data.set_index("id").rename_axis(None)):
        fit = cv.regress("y ~ x", frame, dependence=cv.dependence.Network(network))
        assert fit.std_errors["x"] == pytest.approx(right_error())
    weights = cv.weights.network(network, nodes=NAMES["text"])
    assert np.array_equal(weights, MATRIX + np.eye(N))


def test_a_graph_on_numbers_is_taken_in_their_order():
    assert np.asarray(cv.weights.network(nx.Graph([(0, 3), (1, 2)])))[0].tolist() == [1, 0, 0, 1]
    with pytest.warns(cv.ConicVarWarning, match="order in which it met them"):
        cv.weights.network(nx.Graph(["ad", "bc"]))


def test_case_and_spaces_are_never_passed_over_in_silence():
    names = ["Firm 0", *NAMES["text"][1:]]
    with pytest.raises(cv.ConicVarError, match="It has 'firm 0'"):
        cv.weights.network(labelled(NAMES["text"]), nodes=names)
    with pytest.warns(cv.ConicVarWarning, match="'a' and 'A' count as different"):
        cv.weights.network(pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"]}), nodes=list("Abc"))
    with pytest.warns(cv.ConicVarWarning, match="'b' and 'b ' count as different"):
        cv.weights.dyadic(["a", "b", "c"], ["b ", "c", "a"])


def test_a_number_matches_the_text_that_spells_it():
    assert np.array_equal(
        cv.weights.dyadic([1, 2, 4], ["2", "3", "5"]), [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    )


def test_a_problem_file_matches_by_its_units(tmp_path):
    edges(NAMES["text"]).to_csv(tmp_path / "e.csv", index=False)
    text = 'format = 1\nmeans = "zero"\ncone = "psd"\n'
    text += 'weights = { kind = "network", adjacency = "e.csv" }\n'
    (tmp_path / "p.toml").write_text(f"{text}rows.unit = {NAMES['text'][::-1]}")
    assert np.array_equal(
        cv.load_problem(tmp_path / "p.toml").design.weights, (MATRIX + np.eye(N))[::-1, ::-1]
    )


@pytest.mark.parametrize("declare", [cv.weights.network, cv.dependence.Network])
def test_a_repeated_label_is_never_read_as_a_position(declare):
    with pytest.raises(cv.ConicVarError, match="node 1 does not occur exactly once"):
        declare(labelled([1, *range(1, N)]), nodes=range(N))
