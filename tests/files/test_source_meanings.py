"""A value means what the program that wrote it says."""

import datetime
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import conicvar as cv
from conicvar._files.data.coded import in_common
from conicvar._files.data.columns import DataFile

#: Written by `workspace.R`, beside it.
WORKSPACE = Path(__file__).with_name("workspace.RData")


def listed(column):
    return [None if pd.isna(x) else x for x in column]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("text", ["a", None, "é", "b"]),
        ("level", ["lo", "hi", None, "lo"]),
        ("flag", [True, None, False, True]),
        ("count", [1, None, 3, 4]),
        ("scaled", [-1, 0, 1, None]),
        ("powers.square", [1, 4, 9, 16]),
        ("inner.b", [5, 6, 7, 8]),
        ("weeks", [1, 2, 3, 4]),
        ("declared", [1, 2, None, None]),
        ("long", [1, 2**53 + 1, None, 2]),
        ("day", list(pd.date_range("2000-01-01", periods=4))),
    ],
)
def test_an_r_column_keeps_its_meaning(name, values):
    assert listed(DataFile.open(WORKSPACE, sheet="panel").values(name)) == values


def test_what_r_holds_besides_is_refused_only_when_asked_for():
    with pytest.raises(cv.ConicVarError, match=r"panel, small.*name one"):
        DataFile.open(WORKSPACE)
    with pytest.raises(cv.ConicVarError, match="lists or objects"):
        DataFile.open(WORKSPACE, sheet="panel").values("nested")


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_columns_that_were_encoded_apart_match_by_their_labels(tmp_path, suffix):
    import pyreadstat

    frame = pd.DataFrame({"o": [1, 2, 1], "d": [1, 2, 2], "text": list("bcc")})
    path = tmp_path / f"d{suffix}"
    write = pyreadstat.write_dta if suffix == ".dta" else pyreadstat.write_sav
    write(frame, str(path), variable_value_labels={"o": {1: "a", 2: "b"}, "d": {1: "b", 2: "c"}})
    data = DataFile.open(path)
    for other in ("d", "text"):
        assert list(map(list, in_common(data.coded("o"), data.coded(other)))) == [
            list("aba"),
            list("bcc"),
        ]


def test_value_labels_name_the_control(cli, tmp_path):
    arms = pd.Categorical(["Cash", "Control"] * 3)
    pd.DataFrame({"arm": arms, "y": [5.0, 1, 6, 2, 8, 2]}).to_stata(tmp_path / "d.dta")
    out = cli("experiment", tmp_path / "d.dta", "--formula", "y ~ arm")[1]
    assert "4.6667" in out
    assert "-4.6667" not in out
    assert "of Cash against" in out


def test_a_workbooks_errors_are_missing_and_its_durations_are_durations(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["id", "wait"],
        ["a", datetime.timedelta(hours=6)],
        ["#REF!", datetime.timedelta(2)],
    ]:
        book.active.append([*row, "k"])
    book.save(tmp_path / "d.xlsx")
    data = DataFile.open(tmp_path / "d.xlsx", missing=["-99"])
    assert listed(data.labels("id")) == ["a", None]
    assert listed(data.values("wait") / pd.Timedelta(days=1)) == [0.25, 2]


def test_an_open_document_has_merged_and_repeated_cells(tmp_path):
    def cell(value, more=""):
        text = f"<text:p>{value}</text:p>"
        return f'<table:table-cell {more} office:value-type="string">{text}</table:table-cell>'

    rows = [
        cell("a") + cell("b") + cell("id"),
        cell("x", 'table:number-columns-repeated="2"') + cell("F", 'table:number-rows-spanned="2"'),
        cell("x") + cell("Err:502", 'calc:value-type="error"') + "<table:covered-table-cell/>",
    ]
    names = ("office", "table", "text", "manifest", "calc")
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in names)
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    sheet = (
        f'<office:spreadsheet><table:table table:name="S">{body}</table:table></office:spreadsheet>'
    )
    with zipfile.ZipFile(tmp_path / "d.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", f"<manifest:manifest {spaces}/>")
        file.writestr(
            "content.xml",
            "<office:document-content "
            f"{spaces}><office:body>{sheet}</office:body></office:document-content>",
        )
    data = DataFile.open(tmp_path / "d.ods")
    assert (listed(data.labels("id")), listed(data.labels("b"))) == (["F", "F"], ["x", None])


def test_infinity_is_a_number_and_a_date_regains_its_leading_zero(tmp_path):
    (tmp_path / "d.csv").write_text("rel,day\n-2,1012000\nInf,12012000\n")
    data = DataFile.open(tmp_path / "d.csv")
    assert listed(data.values("rel")) == [-2, np.inf]
    assert listed(data.labels("day", "%m%d%Y").dt.month) == [1, 12]
