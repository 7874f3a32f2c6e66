"""Every flag takes effect, and every result can be printed wherever it goes."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
import reference as ref

import conicvar as cv

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"g": np.arange(80) // 2, "t": [0, 1] * 40})
DATA[["y", "log_wage", "工资"]] = RNG.normal(size=(80, 3))


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_results_stay_readable_on_a_narrow_console(monkeypatch, encoding):
    design, fit = ref.two_way_design(2, 3), cv.regress("y ~ log_wage + 工资", DATA, unit="g")
    results = [
        fit,
        fit.wald_test(["log_wage"]),
        cv.check(design, design.weights, exact=True),
        cv.solve(design, "mse", ref.UNIT_PRIOR),
        cv.impossibility(design),
        cv.containment(design),
    ]
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    print(*results, sep="\n", flush=True)
    text = stream.buffer.getvalue().decode(encoding)
    assert "?" not in text
    assert "\\u5de5\\u8d44" in text
    assert len({len(line) for line in text.splitlines()[1:6]}) == 1


def test_latex_holds_for_the_audit_and_the_comparison(cli, tmp_path):
    DATA.to_csv(path := tmp_path / "d.csv", index=False)
    out = cli("regress", path, "--formula", "y ~ log_wage", "--unit", "g", "--latex", "--audit")[1]
    assert out.count(r"\begin{tabular}") == out.count(r"log\_wage") == 2
    assert "log_wage" not in out
    out = cli("experiment", path, "--formula", "y ~ t", "--blocks", "g", "--latex", "--compare")[1]
    assert out.count(r"\begin{tabular}") == 2


@pytest.mark.parametrize("style", [[], ["--latex"]])
def test_digits_hold_for_a_single_model(cli, tmp_path, style):
    DATA.to_csv(path := tmp_path / "d.csv", index=False)
    out = cli("regress", path, "--formula", "y ~ t", "--digits", "9", *style)[1]
    assert f"{np.diff(DATA.groupby('t').y.mean())[0]:.9f}" in out


def test_a_repeated_flag_adds_up_or_is_refused(cli, capsys, tmp_path):
    DATA.assign(a=DATA.g // 8, b=DATA.g % 8).to_csv(path := tmp_path / "d.csv", index=False)
    start = "experiment", path, "--formula", "y ~ t"
    assert cli(*start, "--blocks", "a", "--blocks", "b") == cli(*start, "--blocks", "a", "b")
    with pytest.raises(SystemExit, match="2"):
        cli("regress", path, "--formula", "y ~ t", "--unit", "a", "--unit", "g")
    assert "twice" in capsys.readouterr().err


def test_rs_missing_integer_is_never_data():
    data = DATA.assign(n=np.where(DATA.index < 4, -(2**31), DATA.index % 7).astype(np.int32))
    fit = cv.regress("y ~ n", data, unit="g")
    assert fit.params["n"] == pytest.approx(np.polyfit(data.n[4:], data.y[4:], 1)[0])
    with pytest.raises(cv.ConicVarError, match=r"missing|NA"):
        cv.meat(data.y, unit=np.where(DATA.index < 4, -(2**31), DATA.g))
