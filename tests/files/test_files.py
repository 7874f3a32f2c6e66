"""Data files as people save them, problem files, and saved solutions."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy import sparse

import conicvar as cv

PANEL = cv.PanelScenario(units=12, periods=11).panel(seed=1).round(5)
PANEL = PANEL.assign(firm=[f"Société {k}" for k in PANEL.firm], x=PANEL.x + 2000)
PANEL.loc[5, "y"] = np.nan
CLEAN = PANEL.to_csv(index=False, lineterminator="\n")
EXPECTED = cv.regress("y ~ x", PANEL, unit="firm", time="year", lags=1)
ARGUMENTS = ["--formula", "y ~ x", "--unit", "firm", "--time", "year", "--lags", "1", "--json"]


def csv(frame=PANEL, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


TEXTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": csv(sep="\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "thousands": csv(PANEL.assign(x=PANEL.x.map("{:,.5f}".format))),
    "excel hint": "sep=|\n" + csv(sep="|"),
    "spaces": csv(sep=" ", na_rep="NA"),
    "padding": CLEAN.replace(",", " , "),
    "title and notes": "Panel, wave 3\n# exported\n\n"
    + CLEAN.replace("\n", "\n,,,\n", 3)
    + "\nSource: simulated\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "invisible differences": CLEAN.replace("Société 1,", "Socie\u0301té\xa01\u200b,", 2),
    "row numbers": csv(index=True),
    "row names from R": csv(index=True, index_label=False),
    "stata missing": csv(na_rep="."),
    "excel missing": csv(na_rep="#N/A"),
    "leading zeros": csv(PANEL.assign(firm=["0" * int(f.split()[1]) + "7" for f in PANEL.firm])),
    "long ids": csv(PANEL.assign(firm=[f"{10**18 + int(f.split()[1])}" for f in PANEL.firm])),
}


def assert_expected(result):
    status, out, err = result
    assert status == 0, err
    assert json.loads(out)["nobs"] == EXPECTED.nobs
    assert_allclose(list(json.loads(out)["std_errors"].values()), EXPECTED.std_errors, rtol=1e-7)


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("name", TEXTS)
def test_text_files_as_people_save_them(name, cli, tmp_path):
    assert_expected(cli("regress", write(tmp_path / "panel.csv", TEXTS[name]), *ARGUMENTS))


def test_binary_formats(cli, tmp_path):
    PANEL.to_stata(tmp_path / "panel.dta", version=118, write_index=False)
    PANEL.set_index(["firm", "year"]).to_parquet(tmp_path / "panel.parquet")
    with pd.ExcelWriter(tmp_path / "panel.xlsx") as book:
        pd.DataFrame([["Notes"], ["None"]]).to_excel(book, sheet_name="About", index=False)
        pd.DataFrame([["A title"]]).to_excel(book, header=False, index=False)
        PANEL.to_excel(book, index=False, startrow=2, startcol=1)
    for path in tmp_path.iterdir():
        assert_expected(cli("regress", path, *ARGUMENTS))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "empty"),
        ("a.csv", "firm,year,y,x\n", "no rows"),
        ("a.csv", CLEAN.replace("year", "yaer"), "Did you mean 'yaer'"),
        ("a.csv", CLEAN.replace("Société 3,4,", "Société 3,4,9,"), "line 27"),
        ("a.csv", CLEAN.replace("Société 3,4,", '"Société 3,4,'), "line 27"),
        ("a.csv", CLEAN + CLEAN, "header is repeated"),
        ("a.csv", csv(PANEL.astype({"x": object}).replace({PANEL.x[3]: "twelve"})), "'twelve'"),
        ("a.csv", csv(PANEL.assign(x="1,234", y=1)), "decimal mark"),
        (
            "a.csv",
            b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x02\xff\x93\x11\x22\x33\x44\x55\x66",
            "cannot unpack",
        ),
        (
            "a.csv",
            CLEAN.encode().replace("é 1,3".encode(), b"\xe9 1,3"),
            "is not text in UTF-8",
        ),
        ("a.dta", CLEAN, "cannot read"),
        ("a.xlsx", CLEAN, "Excel"),
        ("a.pkl", CLEAN, "not read"),
    ],
    ids=lambda value: value if len(value) < 25 and isinstance(value, str) else "",
)
def test_unreadable_files_name_the_cause(name, content, message, cli, tmp_path):
    status, out, err = cli("regress", write(tmp_path / name, content), *ARGUMENTS)
    assert (status, out) == (2, "")
    assert message in err


PROBLEM = """
format = 1
criterion = "level"
rows = { n = 2 }
means = "unrestricted"
cone = "psd"
weights = [[1.5, 0], [0, -1]]
prior = { kind = "point", sigma = 1.0 }
"""


def load(tmp_path, old="", new=""):
    assert old in PROBLEM
    return cv.load_problem(write(tmp_path / "problem.toml", PROBLEM.replace(old, new)))


@pytest.mark.parametrize(
    "text",
    [
        "1.5,0\n0,-1",
        "1,5;0\n0;-1\n",
        "a,b\n1.5,0\n0,-1",
        ",0,1\n0,1.5,0\n1,0,-1",
        "# W\n1.5e0  0\n0 -1\n",
        None,
    ],
)
def test_matrices_in_files_beside_the_problem(tmp_path, text):
    np.save(tmp_path / "w.npy", np.diag([1.5, -1]))
    write(tmp_path / "w.csv", text or "")
    problem = load(tmp_path, "[[1.5, 0], [0, -1]]", '"w.csv"' if text else '"w.npy"')
    assert_allclose(np.asarray(problem.design.weights), np.diag([1.5, -1]))


def test_toml_and_python_build_the_same_problem(tmp_path):
    write(tmp_path / "ids.csv", "firm,month\n07,2000m10\n7,2000m9\n07,2000m9\n7,2000m11\n")
    text = """
    format = 1
    criterion = "mse"
    rows.unit = { file = "ids.csv", column = "firm" }
    rows.time = { file = "ids.csv", column = "month" }
    means = { kind = "complement", x = [1, 1, 1, 1] }
    cone = [{ kind = "block", by = "time" }, { kind = "generated", matrices = ["ones"] }]
    weights = [{ kind = "chs", lags = 1 }, { kind = "identity", scale = 0.5 }]
    [prior]
    kind = "mixture"
    probabilities = [0.25, 0.75]
    [[prior.priors]]
    kind = "gaussian"
    sigma = ["ones", { kind = "identity", scale = 2 }]
    mean_cov = 3
    [[prior.priors]]
    kind = "point"
    mean = [1, -1, 0, 0]
    sigma = 1
    noise = { skewness = 1, excess_kurtosis = 2 }
    """
    unit, time, p = [0, 1, 0, 1], [1, 0, 0, 2], cv.priors
    cone = cv.cones.Block(time) + cv.cones.Generated([np.ones((4, 4))])
    design = cv.Design(cv.means.SumZero(4), cone, ref.chs(unit, time, 1) + 0.5 * np.eye(4))
    skewed = p.Point(
        mean=[1, -1, 0, 0], sigma=1, noise=p.IndependentNoise(skewness=1, excess_kurtosis=2)
    )
    prior = p.Mixture(
        [p.Gaussian(sigma=1 + 2 * np.eye(4), mean_cov=3), skewed], probabilities=[0.25, 0.75]
    )
    solution = cv.load_problem(write(tmp_path / "p.toml", text)).solve()
    assert solution.value == pytest.approx(cv.solve(design, "mse", prior).value)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("criterion", "criterium", "Did you mean 'criterion'"),
        ("sigma", "sigmas", "prior: unknown key 'sigmas'. Did you mean 'sigma'"),
        ('"psd"', '{ kind = "band", bandwith = 1 }', "cone: .*Did you mean 'bandwidth'"),
        ('"psd"', '{ knd = "psd" }', "Did you mean 'kind'"),
        ('"psd"', '"diagnal"', "Did you mean 'diagonal'"),
        ('"psd"', '"two_way"', "needs unit ids"),
        ('"level"', '"levl"', "Did you mean 'level'"),
        ("format = 1", "format = 2", "reads format 1"),
        ("format = 1", "", "add 'format = 1'"),
        ("n = 2", "n = 3", "2 x 2 but must be 3 x 3"),
        ("n = 2", 'n = "two"', "rows.n"),
        ("n = 2", "units = 100000, periods = 100000", "limit"),
        ("[0, -1]]", "[0]]", "array of real numbers"),
        ("[0, -1]]", "[0, nan]]", "NaN"),
        ("[[1.5, 0], [0, -1]]", '"absent.csv"', "does not exist"),
        ("rows = {", "rows = ", "not valid TOML"),
    ],
)
def test_problem_files_name_their_faults(tmp_path, old, new, message):
    with pytest.raises(cv.ConicVarError, match=message):
        load(tmp_path, old, new)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "w.npy", np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(cv.ConicVarError, match="plain NumPy array"):
        load(tmp_path, "[[1.5, 0], [0, -1]]", '"w.npy"')
    np.savez(tmp_path / "s.npz", description=np.array({}))
    with pytest.raises(cv.ConicVarError, match="not a saved solution"):
        cv.load_solution(tmp_path / "s.npz")


def solutions():
    """One solution for each way in which a matrix is stored."""
    unit, time = ref.balanced(3, 4, seed=0)
    w = cv.weights

    def corrected(weights):
        return cv.solve(
            cv.Design(cv.means.Unrestricted(12), cv.cones.PSD(12), weights), "minimal_correction"
        )

    return {
        "blocks": cv.solve(ref.two_way_design(3, 4, seed=0), "mse", ref.UNIT_PRIOR),
        "panel": corrected(w.chs(unit, time, lags=1)),
        "sum": corrected(
            w.c2nw(unit, time, lags=1) - 2 * w.identity(12) + cv.means.Constant(12).projector
        ),
        "dense": corrected(ref.chs(unit, time, 1)),
        "sparse": corrected(sparse.csr_array(ref.chs(unit, time, 1))),
    }


def test_saved_solutions_come_back_whole(tmp_path):
    for solution in solutions().values():
        cv.save_solution(solution, tmp_path / "solution")
        loaded = cv.load_solution(tmp_path / "solution")
        assert loaded.to_dict() == solution.to_dict()
        assert_allclose(np.asarray(loaded.matrix), np.asarray(solution.matrix), atol=1e-14)


@pytest.mark.parametrize("version", ["1", "2", "3", "4", "5"])
def test_solutions_saved_in_each_format_still_open(version):
    for name, solution in solutions().items():
        loaded = cv.load_solution(Path(__file__).parents[1] / "formats" / version / f"{name}.npz")
        assert loaded.value == pytest.approx(solution.value)
        assert_allclose(np.asarray(loaded.matrix), np.asarray(solution.matrix), atol=1e-4)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path, solution = write(tmp_path / "solution.npz", "old"), solutions()["dense"]
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(cv.ConicVarError, match="No space"):
        cv.save_solution(solution, path)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("solution.npz", "old")]
