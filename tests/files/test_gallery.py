"""Each example problem states what theory says of it; `conicvar check` must agree."""

import json
from pathlib import Path

import pytest

import conicvar as cv

PROBLEMS = sorted((Path(__file__).parents[2] / "problems").glob("*.toml"))


def assert_matches(computed, stated, where):
    if isinstance(stated, dict):
        for key, value in stated.items():
            assert_matches(computed[key], value, f"{where}.{key}")
    elif isinstance(stated, bool | str | list):
        assert computed == stated, where
    else:
        assert computed == pytest.approx(stated, rel=1e-5, abs=1e-7), where


@pytest.mark.parametrize("path", PROBLEMS, ids=lambda path: path.stem)
def test_theory_holds(path, cli, tmp_path):
    copy = tmp_path / "problem.toml"
    copy.write_text(cli("example", path.stem)[1], encoding="utf-8")
    theory = cv.load_problem(copy).theory
    status, out, _ = cli("check", copy, "--strict", "--json")
    assert status == 0
    assert_matches(json.loads(out), theory, path.stem)
    status, out, _ = cli("solve", copy, "--json")
    assert (status, json.loads(out)["certified"]) == (0, True)


@pytest.mark.parametrize(("name", "status"), [("one_way", 0), ("two_way", 1), ("few_clusters", 1)])
def test_without_strict_the_estimators_decide_the_exit_code(name, status, cli):
    assert cli("check", PROBLEMS[0].with_name(f"{name}.toml"))[0] == status


def test_example_lists_every_problem(cli):
    listed = [line.split()[0] for line in cli("example")[1].splitlines()[1:]]
    assert listed == [path.stem for path in PROBLEMS]
