"""One panel, written in many ways, gives one standard error."""

import gzip
import io
import json
import stat
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import reference as ref

import conicvar as cv

FIRM, STEP = ref.balanced(11, 14)
X, E = np.random.default_rng(0).standard_normal((2, len(FIRM))).round(3)
PANEL = pd.DataFrame({"firm": [f"F{k}" for k in FIRM], "month": STEP, "x": X, "y": X + E})
MONTHS = pd.Series(pd.date_range("2019-06-01", periods=14, freq="MS")[STEP])
QUARTERS = pd.Series(pd.period_range("1998Q3", periods=14, freq="Q")[STEP])


def expected(data=PANEL):
    fit = cv.regress("y ~ x", data, unit="firm", time="month", lags=1)
    return pytest.approx(fit.std_errors["x"])


@pytest.fixture
def regress(cli):
    def run(path, *options):
        ids = "--unit", "firm", "--time", "month", "--lags", 1
        status, out, err = cli("regress", path, "--formula", "y ~ x", *ids, "--json", *options)
        assert status == 0, err
        return json.loads(out)["std_errors"]["x"], err

    return run


def zipped(data, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("panel.csv", data.to_csv(index=False))


WRITERS = {
    "csv": lambda data, path: data.to_csv(path, index=False),
    "csv.gz": lambda data, path: path.write_bytes(gzip.compress(data.to_csv().encode())),
    "zip": zipped,
    "xlsx": lambda data, path: data.to_excel(path, index=False),
    "dta": lambda data, path: data.to_stata(path, write_index=False),
    "parquet": lambda data, path: data.to_parquet(path),
    "feather": lambda data, path: data.to_feather(path),
    "sav": lambda data, path: pyreadstat.write_sav(data, str(path)),
    "xpt": lambda data, path: pyreadstat.write_xport(data, str(path)),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_and_its_missing_codes(regress, cli, tmp_path, suffix):
    path = tmp_path / f"panel.{suffix}"
    WRITERS[suffix](PANEL.assign(y=PANEL.y.mask(PANEL.index < 2, -99.99)), path)
    assert regress(path, "--missing", "-99.990")[0] == expected(PANEL[2:])
    status, _, err = cli("regress", path, "--formula", "y ~ x")
    assert (status, "--missing -99.99" in err) == (2, True)
    assert regress(path, "--missing")[0] == expected(
        PANEL.assign(y=PANEL.y.mask(PANEL.index < 2, -99.99))
    )


@pytest.mark.parametrize(
    "labels",
    [
        *(MONTHS.dt.strftime(form) for form in ("%Y%m", "%m.%Y", "%Y.%m", "%d/%m/%Y", "%b %Y")),
        *(QUARTERS.dt.strftime(form) for form in ("FY%Y Q%q", "%qQ%y")),
        pd.Series(pd.bdate_range("2020-01-01", periods=14)[STEP]),
    ],
    ids=lambda labels: str(labels.iloc[0]),
)
def test_periods_are_put_in_order_without_a_warning(regress, tmp_path, labels):
    PANEL.assign(month=labels).sample(frac=1, random_state=0).to_csv(tmp_path / "p.csv")
    assert regress(tmp_path / "p.csv") == (expected(), "")


@pytest.mark.parametrize(
    ("write", "scale"),
    [
        (lambda x: f"{100 * x:.1f}%", 1),
        (lambda x: f"${x:.3f}" if x >= 0 else f"(${-x:.3f})", 1),
        (lambda x: f"{10 * abs(x):.2f}{'-' * (x < 0)}", 10),
    ],
)
def test_decorated_numbers(regress, tmp_path, write, scale):
    PANEL.assign(x=PANEL.x.map(write)).to_csv(tmp_path / "p.csv", index=False)
    assert scale * regress(tmp_path / "p.csv")[0] == expected()


def test_merged_id_cells_are_filled(regress, tmp_path):
    PANEL.to_excel(path := tmp_path / "p.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    for first in range(2, len(PANEL), 14):
        book.active.merge_cells(f"A{first}:A{first + 13}")
    book.save(path)
    assert regress(path)[0] == expected()


def test_standard_input_and_headers_in_capitals(regress, monkeypatch):
    text = PANEL.rename(columns=str.upper).to_csv(index=False)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert regress("-")[0] == expected()


@pytest.mark.parametrize(("label", "named"), [("Total", "Total"), ("f1", "F1")])
def test_suspicious_ids_are_refused_by_name(cli, tmp_path, label, named):
    pd.concat([PANEL, PANEL.tail(1).assign(firm=label)]).to_csv(tmp_path / "p.csv", index=False)
    status, _, err = cli("regress", tmp_path / "p.csv", "--formula", "y ~ x", "--unit", "firm")
    assert (status, named in err) == (2, True)


def test_an_overwritten_file_keeps_its_mode(tmp_path):
    (path := tmp_path / "solution.npz").touch()
    path.chmod(0o600)
    cv.save_solution(cv.solve(ref.two_way_design(2, 2), "minimal_correction"), path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_damaged_solution_is_refused_or_unharmed(tmp_path):
    source = Path(__file__).parents[1] / "formats" / "1" / "blocks.npz"
    content, right = source.read_bytes(), np.asarray(cv.load_solution(source).matrix)
    for place in range(0, len(content), 41):
        damaged = content[:place] + bytes([content[place] ^ 0x5A]) + content[place + 1 :]
        (tmp_path / "s.npz").write_bytes(damaged)
        try:
            found = np.asarray(cv.load_solution(tmp_path / "s.npz").matrix)
        except cv.ConicVarError:
            continue
        assert np.array_equal(found, right)
