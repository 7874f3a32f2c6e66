"""The command line's output, exit codes and behaviour as a process."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import reference as ref

import conicvar as cv

PROBLEMS = Path(__file__).parents[2] / "problems"


def test_solve_reports_saves_and_plots(cli, tmp_path):
    status, out, _ = cli(
        "solve",
        PROBLEMS / "two_way.toml",
        "--save",
        tmp_path / "a.npz",
        "--plot",
        tmp_path / "a.png",
    )
    assert status == 0
    assert "certified optimal" in out
    assert cv.load_solution(tmp_path / "a.npz").value == pytest.approx(1018.285715)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_small_closed_forms_are_cross_checked_by_default(cli):
    path = PROBLEMS / "two_way_enlarged.toml"
    assert json.loads(cli("solve", path, "--json")[1])["cross_check_value"] == pytest.approx(1104)
    assert (
        json.loads(cli("solve", path, "--json", "--no-cross-check")[1])["cross_check_value"] is None
    )


def test_warnings_stay_off_standard_output_and_are_said_once(cli):
    _, out, err = cli("solve", PROBLEMS / "two_way.toml", "--criterion", "level", "--json")
    assert json.loads(out)["value"] == pytest.approx(24)
    assert "degenerate" in err
    _, out, err = cli("solve", PROBLEMS / "two_way.toml", "--criterion", "level")
    assert ("degenerate" in out, err) == (True, "")


def test_check_can_gate_a_build(cli, tmp_path):
    path = PROBLEMS / "two_way.toml"
    status, out, _ = cli("check", path, "--plot", tmp_path / "check.svg")
    assert (status, "μ = [" in out, (tmp_path / "check.svg").exists()) == (1, True, True)
    assert cli("check", path, "--estimator", "et", "--validity-only")[0] == 0
    close = path.read_text().replace(
        'et = "et"', 'et = ["et", { kind = "identity", scale = -1e-9 }]'
    )
    (tmp_path / "close.toml").write_text(close)
    assert cli("check", tmp_path / "close.toml", "--estimator", "et")[0] == 3


@ref.allows("effective")
def test_a_simulated_panel_can_be_regressed(cli, tmp_path):
    panel = tmp_path / "panel.csv"
    assert cli("simulate", "--write-panel", panel, "--units", 12, "--periods", 15)[0] == 0
    command = [
        "regress",
        panel,
        "--formula",
        "y ~ x",
        "--unit",
        "firm",
        "--time",
        "year",
        "--absorb",
        "firm",
    ]
    record = json.loads(cli(*command, "--json", "--compare", "--plot", tmp_path / "fit.pdf")[1])
    fit = cv.regress(
        "y ~ x",
        cv.PanelScenario(units=12, periods=15).panel(),
        unit="firm",
        time="year",
        absorb="firm",
    )
    assert (record["nobs"], record["lags"]) == (180, fit.lags)
    assert (
        record["std_errors"]
        == record["compare"]["shortest"]
        == pytest.approx(fit.std_errors.to_dict())
    )
    assert cli(*command, "--latex")[1].startswith(r"\begin{tabular}")


def test_simulate_prints_one_object(cli, tmp_path):
    _, out, _ = cli(
        "simulate",
        "--rows",
        "i",
        "--replications",
        4,
        "--workers",
        1,
        "--json",
        "--plot",
        tmp_path / "s.png",
    )
    assert list(json.loads(out)["rejection_rates"]) == ["I"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "absent.toml"], "does not exist"),
        (["solve", PROBLEMS], "not a file"),
        (["solve", PROBLEMS / "two_way.toml", "--save", "absent/a.npz"], "folder"),
        (["solve", PROBLEMS / "two_way.toml", "--plot", "a.doc"], "format"),
        (["check", PROBLEMS / "two_way.toml", "--estimator", "cgn"], "Did you mean 'cgm'"),
        (["example", "twoway"], "Did you mean 'two_way'"),
        (["simulate", "--rho", "1"], "rho"),
        (["simulate", "--amplitude", "1"], "without --fixed-means"),
    ],
)
def test_bad_input_exits_2(cli, arguments, message):
    status, out, err = cli(*arguments)
    assert (status, out) == (2, "")
    assert message in err


def test_help_and_closed_forms_do_not_import_cvxpy():
    script = f"""
import sys
from conicvar._cli.main import main
try:
    main(["--help"])
except SystemExit:
    assert "numpy" not in sys.modules
assert main(["solve", {str(PROBLEMS / "two_way_enlarged.toml")!r}, "--no-cross-check"]) == 0
assert main(["solve", {str(PROBLEMS / "unaligned_prior.toml")!r}, "--no-cross-check"]) == 0
import conicvar
conicvar.regress("y ~ x", conicvar.PanelScenario().panel(), unit="firm", time="year")
assert "cvxpy" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


def test_standard_errors_do_not_import_the_solver():
    script = """
import sys
import conicvar, numpy, pandas
data = pandas.DataFrame(numpy.random.default_rng(0).normal(size=(400, 2)), columns=["x", "y"])
data["firm"], data["year"] = numpy.divmod(range(400), 10)
conicvar.vcov
conicvar.regress("y ~ x", data, unit="firm", time="year")
assert not {"conicvar._programs", "conicvar._design"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_long_solve_shows_life_and_stops_on_ctrl_c(tmp_path):
    unit, time = ref.holes(30, 18)
    rows = f"unit = {unit.tolist()}, time = {time.tolist()}"
    text = (PROBLEMS / "chs.toml").read_text().replace("units = 3, periods = 6", rows)
    (tmp_path / "long.toml").write_text(text)
    script = """
import signal
from conicvar._cli import main, output
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits "ignore".
output._HEARTBEAT_SECONDS = 1
raise SystemExit(main.main())
"""
    command = [sys.executable, "-c", script, "solve", tmp_path / "long.toml", "--json"]
    command += ["--tolerance", "1e-12", "--save", tmp_path / "best.npz"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        assert "still solving" in next(line for line in process.stderr if "gap" in line)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=1800)  # Only a hang reaches this.
    assert (process.returncode, err.splitlines()[-1]) == (130, "conicvar: interrupted")
    best = cv.load_solution(tmp_path / "best.npz")
    assert best.lower_bound < best.value == json.loads(out)["value"] < best.et_value
