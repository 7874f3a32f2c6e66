"""However a network is stored, labels decide which rows are linked."""

import json
from itertools import zip_longest

import by_et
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


def pairs_as(names, yes, no):
    return all_pairs(names).assign(linked=lambda pairs: np.where(pairs.linked, yes, no))


def nominations(names):
    lists = [np.array(names, dtype=object)[row] for row in LINKS]
    friends = pd.DataFrame(zip_longest(*lists), dtype=object).T
    return pd.concat([pd.Series(names, name="id"), friends.add_prefix("friend")], axis=1)


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as book:
        for name, table in sheets.items():
            table.to_excel(book, sheet_name=name, index=False)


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
    "yes_no.csv": lambda n, p: pairs_as(n, "Yes", "no").to_csv(p, index=False),
    "t_f.csv": lambda n, p: pairs_as(n, "T", "F").to_csv(p, index=False, header=False),
    "exponents.csv": lambda n, p: pairs_as(n, "1.0e+00", "-0.0e+00").to_csv(p, index=False),
    "percent.csv": lambda n, p: pairs_as(n, "12,5%", "0,0%").to_csv(p, index=False, sep=";"),
    "words.parquet": lambda n, p: pairs_as(n, "yes", "no").to_parquet(p),
    "words.dta": lambda n, p: (
        pairs_as(n, "yes", "no")
        .assign(linked=lambda d: pd.Categorical(d.linked, ["yes", "no"]))
        .to_stata(p, write_index=False)
    ),
    "numbered.csv": lambda n, p: edges(n, ["firm1", "firm2"]).rename_axis("edge_id").to_csv(p),
    "weight_first.csv": lambda n, p: (
        edges(n, "ab")
        .assign(amount=lambda d: d.index + 0.5)[["amount", "a", "b"]]
        .to_csv(p, index=False)
    ),
    "kind_first.xlsx": lambda n, p: (
        edges(n, "ab")
        .assign(kind="loan", year=1999)[["kind", "a", "year", "b"]]
        .to_excel(p, index=False)
    ),
    "nominations.csv": lambda n, p: nominations(n).to_csv(p, index=False),
    "no_target.csv": lambda n, p: pd.concat(
        [edges(n), pd.DataFrame({"source": n[-3:], "target": "NA"})]
    ).to_csv(p, index=False),
    "padded.parquet": lambda n, p: (edges(n).astype(str) + "\u00a0 ").to_parquet(p),
    "upper_half.csv": lambda n, p: labelled(n).where(np.tri(N).T > 0).to_csv(p, na_rep="NA"),
    "yes_matrix.csv": lambda n, p: labelled(n).replace({0: "no", 1: "yes"}).to_csv(p),
    "sheets.xlsx": lambda n, p: workbook(p, nodes=DATA, edges=edges(n)),
    "wide_characters.txt": lambda n, p: edges(n).to_csv(
        p, sep="\t", encoding="utf-16", index=False
    ),
    "encoded.dta": lambda n, p: (
        edges(n).astype(str).astype("category").to_stata(p, write_index=False)
    ),
}


def error_by_command(cli, tmp_path, data, network, *more):
    data.to_csv(tmp_path / "d.csv", index=False)
    status, out, err = cli(
        "regress",
        tmp_path / "d.csv",
        "--formula",
        "y ~ x",
        "--method",
        "et",
        "--json",
        "--network",
        network,
        *more,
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
    with pytest.raises(AssertionError, match="'id' has those numbers in another order"):
        error_by_command(cli, tmp_path, DATA.assign(id=range(N))[::-1], tmp_path / "a.csv")


@ref.allows("on average", "effective")
@pytest.mark.parametrize("form", [labelled, edges, lambda n: nx.from_pandas_adjacency(labelled(n))])
def test_in_python_a_column_or_the_index_holds_the_labels(form):
    data, network = DATA.assign(id=NAMES["text"])[::-1], form(NAMES["text"])
    for frame in (data, data.set_index("id").rename_axis(None)):
        fit = by_et.regress("y ~ x", frame, dependence=cv.dependence.Network(network))
        assert fit.std_errors["x"] == pytest.approx(right_error())
    weights = cv.weights.network(network, nodes=NAMES["text"])
    assert np.array_equal(weights, MATRIX + np.eye(N))


def test_a_graph_on_numbers_is_taken_in_their_order():
    assert np.asarray(cv.weights.network(nx.Graph([(0, 3), (1, 2)])))[0].tolist() == [1, 0, 0, 1]
    with pytest.raises(cv.ConicVarError, match="as it met them"):
        cv.weights.network(nx.Graph(["ad", "bc"]))


def test_spaces_are_ignored_and_twins_by_case_are_refused():
    with pytest.raises(cv.ConicVarError, match="differ only in case"):
        cv.weights.network(labelled(NAMES["text"]), nodes=["Firm 0", *NAMES["text"][1:]])
    with pytest.raises(cv.ConicVarError, match="differ only in case"):
        cv.weights.network(pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"]}), nodes=list("Abc"))
    untidy, tidy = (cv.weights.dyadic(list("abcd"), [b, *"cda"]) for b in ("b ", "b"))
    assert np.array_equal(untidy, tidy)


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


NUMBERS = list(range(1, N + 1))


def command(cli, tmp_path, network, *more, data=None):
    (DATA.assign(id=NUMBERS) if data is None else data).to_csv(tmp_path / "d.csv", index=False)
    return cli(
        "regress",
        tmp_path / "d.csv",
        "--formula",
        "y ~ x",
        "--network",
        network,
        "--node",
        "id",
        *more,
    )


@pytest.mark.parametrize(
    "write",
    [
        lambda p: labelled(NUMBERS).to_csv(p, index=False),
        lambda p: labelled(NUMBERS).iloc[::-1, ::-1].to_csv(p, index=False),
        lambda p: labelled(NUMBERS).iloc[::-1, ::-1].to_csv(p, header=False),
        lambda p: labelled(NUMBERS).add_prefix("V").to_csv(p, index=False),
        lambda p: np.savetxt(p, MATRIX),
        lambda p: np.savetxt(p, edges(NUMBERS)),
        lambda p: (
            edges(NUMBERS).assign(n=lambda d: 1 + d.index % 3).to_csv(p, index=False, header=False)
        ),
    ],
)
def test_nodes_that_count_from_one(cli, tmp_path, write):
    write(path := tmp_path / "n.csv")
    found = error_by_command(cli, tmp_path, DATA.assign(id=NUMBERS)[::-1], path, "--node", "id")
    assert found[0] == pytest.approx(right_error())


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (
            edges(NUMBERS, ["firm1", "firm2"]).assign(id=lambda d: d.index + 1).iloc[:, ::-1],
            "more than one reading",
        ),
        (
            pd.DataFrame({"id": NUMBERS, "mother": NUMBERS[::-1], "father": np.roll(NUMBERS, 3)}),
            "'id' and 'mother', or",
        ),
        (pairs_as(NUMBERS, "ja", "nein"), "write 1 for a link"),
        (pairs_as(NUMBERS, "1", "NA"), "may or may not be links"),
        (edges(NAMES["text"]), "none of the data's nodes"),
        (labelled(NUMBERS).iloc[2:], "neither a square matrix"),
    ],
)
def test_two_readings_are_refused(cli, tmp_path, table, cause):
    table.to_csv(tmp_path / "n.csv", index=False)
    status, _, err = command(cli, tmp_path, tmp_path / "n.csv")
    assert (status, cause in err) == (2, True), err


def test_a_matrix_without_labels_needs_a_first_or_a_last_node(cli, tmp_path):
    np.save(tmp_path / "n.npy", MATRIX)
    status, _, err = command(cli, tmp_path, tmp_path / "n.npy", data=DATA.assign(id=NUMBERS)[:-1])
    assert (status, "from 0 or from 1" in err) == (2, True)


def test_the_report_says_what_was_read(cli, tmp_path):
    workbook(tmp_path / "n.xlsx", first=DATA, second=edges(NUMBERS, "ab"))
    assert "--network-sheet" in command(cli, tmp_path, tmp_path / "n.xlsx")[2]
    data = DATA.assign(id=NUMBERS).drop(index=np.flatnonzero(MATRIX.any(axis=0))[:2])
    out = command(cli, tmp_path, tmp_path / "n.xlsx", "--network-sheet", "second", data=data)[1]
    said = (
        f"{N} nodes and {LINKS.sum()} links, read from the columns 'a' and 'b'. Of the nodes, 2 "
        f"have no row in the fit; of those that have, {np.sum(~MATRIX.any(axis=0))} have no link."
    )
    assert said in " ".join(out.split())


def test_the_datas_encoding_and_missing_marks_hold_for_the_network(cli, tmp_path):
    names = ["NA", *(f"Фирма {k}" for k in range(1, N))]
    edges(names).to_csv(tmp_path / "n.csv", index=False, encoding="cp1251")
    DATA.assign(id=names).to_csv(tmp_path / "d.csv", index=False, encoding="cp1251")
    arguments = (
        "--network",
        tmp_path / "n.csv",
        "--encoding",
        "cp1251",
        "--missing",
        "-99",
        "--json",
    )
    out = cli("regress", tmp_path / "d.csv", "--formula", "y ~ x", "--method", "et", *arguments)[1]
    assert json.loads(out)["std_errors"]["x"] == pytest.approx(right_error())


@ref.allows("on average", "effective")
def test_in_python_the_ends_are_found_among_other_columns():
    table = edges(NUMBERS, "ab").assign(kind="loan").rename_axis("edge_id").reset_index()
    fit = by_et.regress(
        "y ~ x", DATA.assign(id=NUMBERS), dependence=cv.dependence.Network(table, nodes="id")
    )
    assert fit.std_errors["x"] == pytest.approx(right_error())
    by_headings = pd.DataFrame(MATRIX, columns=list(map(str, NUMBERS)))
    assert np.array_equal(
        cv.weights.network(by_headings, nodes=NUMBERS[:-1]), (MATRIX + np.eye(N))[:-1, :-1]
    )


@pytest.mark.parametrize("suffix", ["parquet", "dta", "csv"])
@pytest.mark.parametrize("kind", [object, "category"])
def test_white_space_in_ids_is_ignored_in_every_format(cli, tmp_path, suffix, kind):
    ids = pd.Series(
        [f"{' ' * (k % 2)}firm{' ' * (1 + k % 3)}{k // 2}" for k in range(N)], dtype=kind
    )
    path = tmp_path / f"d.{suffix}"
    getattr(DATA.assign(id=ids), "to_stata" if suffix == "dta" else f"to_{suffix}")(path)
    out = cli("regress", path, "--formula", "y ~ x", "--unit", "id", "--json")[1]
    assert json.loads(out)["clusters"] == {"id": N // 2}


def test_a_matrix_in_the_order_of_the_rows_survives_the_loss_of_the_first(cli, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 2)), columns=["y", "x"])
    data.loc[0, "x"] = np.nan
    links = 1 * (ref.distance(np.arange(200)) == 1)
    data.to_csv(tmp_path / "data.csv", index=False)
    np.save(tmp_path / "links.npy", links)
    expected = by_et.regress("y ~ x", data[1:], dependence=cv.dependence.Network(links[1:, 1:]))
    fit = by_et.regress("y ~ x", data, dependence=cv.dependence.Network(links))
    assert fit.std_errors["x"] == pytest.approx(expected.std_errors["x"])
    status, out, _ = cli(
        "regress",
        tmp_path / "data.csv",
        "--formula",
        "y ~ x",
        "--method",
        "et",
        "--network",
        tmp_path / "links.npy",
    )
    assert status == 0
    assert f"{expected.std_errors['x']:.5g}" in out
