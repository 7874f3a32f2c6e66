"""A table's layout is read one way, or the error names the option that settles it."""

import bz2
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import conicvar as cv

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"firm": [f"F{k % 15}" for k in range(90)], "x": RNG.normal(size=90).round(3)})
DATA["y"] = (DATA.x + RNG.normal(size=90)).round(3)
HEADER, *ROWS = DATA.to_csv(index=False).splitlines()


def expected(data=DATA):
    return pytest.approx(cv.regress("y ~ x", data, unit="firm").std_errors["x"])


@pytest.fixture
def read(cli, tmp_path):
    """The standard error from some lines, or else the message."""

    def run(lines, *options):
        (path := tmp_path / "d.csv").write_text("\n".join(lines), "utf-8")
        status, out, err = cli(
            "regress", path, "--formula", "y ~ x", "--unit", "firm", "--json", *options
        )
        return err if status else json.loads(out)["std_errors"]["x"]

    return run


def test_a_second_line_of_headings_must_be_skipped(read):
    lines = [HEADER, "name,metres,tonnes", *ROWS]
    assert "--header 1 --skip 2" in read(lines)
    assert read(lines, "--header", 1, "--skip", 2) == expected()


def test_lines_count_from_one_and_include_the_empty_ones(read):
    lines = ["A title", "", "a,b,c", "", HEADER, "m,m,m", *ROWS]
    assert read(lines, "--header", 5, "--skip", 6) == expected()
    assert "line 4 is empty" in read(lines, "--header", 4)


def test_a_row_of_totals_is_never_fitted(read):
    lines = [HEADER, *ROWS, f"Total,{DATA.x.sum():.3f},{DATA.y.sum():.3f}"]
    assert "--skip 92" in read(lines)
    assert read(lines, "--skip", 92) == expected()


def test_a_firm_may_be_called_total(read):
    assert read([HEADER, *(row.replace("F3,", "Total,") for row in ROWS)]) == expected()


def test_an_id_may_start_like_a_comment(read):
    assert read(["# a comment", HEADER, *(row.replace("F", "#") for row in ROWS)]) == expected()


def test_a_number_with_a_flag_is_no_category(read):
    assert "0.5 p" in read([HEADER, "F0,0.5 p,1.0", *ROWS])


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_at_any_level(cli, tmp_path, level):
    (path := tmp_path / "d.csv.bz2").write_bytes(bz2.compress(DATA.to_csv().encode(), level))
    out = cli("regress", path, "--formula", "y ~ x", "--unit", "firm", "--json")[1]
    assert json.loads(out)["std_errors"]["x"] == expected()


@pytest.mark.parametrize("through_a_link", [False, True])
def test_an_input_is_never_written_over(cli, tmp_path, through_a_link):
    DATA.to_csv(path := tmp_path / "d.txt", index=False)
    (link := tmp_path / "link.txt").symlink_to(path)
    before = path.read_bytes()
    status, _, err = cli(
        "regress", path, "--formula", "y ~ x", "--table", link if through_a_link else path
    )
    assert (status, "input" in err, path.read_bytes()) == (2, True, before)


@pytest.mark.parametrize("kind", [pl.Int128, pl.UInt8, pl.Float32])
def test_polars_gives_what_pandas_gives(kind):
    data = DATA.assign(x=np.arange(90) % 7, group=np.array(list("zam"))[np.arange(90) % 3])
    frame = pl.from_pandas(data).cast({"x": kind, "group": pl.Categorical})
    ours, theirs = (cv.regress("y ~ x + group", d, unit="firm").to_frame() for d in (frame, data))
    pd.testing.assert_frame_equal(ours, theirs)


def test_formulas_mean_what_formulaics_do():
    import formulaic

    data = DATA.assign(up=DATA.x > 0, big=DATA.x.abs() > 1)
    formula = "y ~ abs(x) + I(up & big) + I(~up) + I(x / max(x))"
    y, x = formulaic.model_matrix(formula, data)
    fit = cv.regress(formula, data)
    assert fit.params.tolist() == pytest.approx(np.linalg.lstsq(x, y)[0][:, 0])
