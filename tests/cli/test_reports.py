"""What the reports of `solve` and `check` show."""

import json
from pathlib import Path

import numpy as np
import pytest

GALLERY = Path(__file__).parents[2] / "problems"
BAND = """format = 1
rows = { n = 6 }
means = "constant"
cone = { kind = "band", bandwidth = 1 }
weights = { kind = "hac", lags = 1, kernel = "uniform" }
"""


@pytest.fixture
def problem(tmp_path):
    def write(text):
        (tmp_path / "problem.toml").write_text(text, encoding="utf-8")
        return tmp_path / "problem.toml"

    return write


@pytest.mark.parametrize(
    ("claim", "holds", "status"),
    [
        ("estimators.nw.conservative = true", False, 4),
        ("estimators.nw.conservative = false", True, 0),
        ("estimators.nw.c1.upper = -0.5", True, 0),
        ("estimators.nw.c1.upper = -0.6", False, 4),
        ("estimators.nw.conservatve = true", None, 3),
    ],
)
def test_claims_are_judged(cli, problem, claim, holds, status):
    path = problem(BAND + 'estimators.nw = { kind = "hac", lags = 1 }\n[theory]\n' + claim)
    released, out, _ = cli("check", path, "--json")
    assert (released, json.loads(out)["theory"][0]["holds"]) == (1, holds)
    assert cli("check", path, "--strict")[0] == status


def test_et_needs_no_entry_and_rounding_is_shown_as_zero(cli, problem):
    status, out, _ = cli("check", problem(BAND), "--estimator", "et", "--validity-only")
    assert status == 0
    assert "e-1" not in out


def test_errors_answer_in_toml(cli, problem):
    assert 'prior = { kind = "gaussian"' in cli("solve", problem(BAND), "--criterion", "mse")[2]
    assert "text in quotes, not true" in cli("solve", problem(BAND + "title = true"))[2]


def test_the_matrix_its_formula_and_its_exports_agree(cli, tmp_path):
    path = GALLERY / "two_way.toml"
    record = json.loads(cli("solve", path, "--json", "--export", tmp_path / "a.csv")[1])
    assert np.array_equal(np.loadtxt(tmp_path / "a.csv", delimiter=","), record["matrix"])
    y = np.random.default_rng(0).standard_normal((3, 4))
    sums = {"Σ Y²": y.ravel(), "(Σ Y)²": y.sum(), "Σ (unit sum)²": y.sum(1)}
    text = record["formula"]
    for name, values in (sums | {"Σ (period sum)²": y.sum(0)}).items():
        text = text.replace(name, f"* {np.sum(values**2)}")
    assert eval(text.replace("+ *", "+")) == pytest.approx(y.ravel() @ record["matrix"] @ y.ravel())
    cli("solve", path, "--export", tmp_path / "a.tex")
    assert (tmp_path / "a.tex").read_text().count("&") == 12 * 11


def test_the_unbiased_estimator_is_shown(cli):
    assert "5/4 Σ Y² - 1/4 (Σ Y)²" in cli("check", GALLERY / "sample_variance.toml")[1]


def test_safeguards_in_a_problem_file(cli, problem):
    guard = '\n[[safeguard]]\nkind = "point"\nsigma = ["identity", { kind = "cluster", scale = 9 }]'
    path = problem((GALLERY / "two_way.toml").read_text(encoding="utf-8") + guard)
    record = json.loads(cli("solve", path, "--json")[1])
    assert record["certified"]
    assert record["safeguards"][0] <= 1
