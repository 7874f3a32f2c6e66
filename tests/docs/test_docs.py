"""Runs the examples in the README and the manual, and the notebooks."""

import contextlib
import io
import re
import shlex
from pathlib import Path

import nbclient
import nbformat
import pytest
import reference as ref

import conicvar as cv

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: A block, and any output that is stored after it. Blocks marked `console` make environments or
#: take minutes, and are left out.
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")


def assert_same_output(printed, stored):
    """The same words and numbers, whatever the spacing. A gap or a repair is only ever tiny."""
    ours, theirs = (NUMBER.split(re.sub(r"--+", "", text)) for text in (printed, stored))
    assert " ".join(ours[::2]).split() == " ".join(theirs[::2]).split(), printed
    numbers = list(map(float, theirs[1::2]))
    assert list(map(float, ours[1::2])) == pytest.approx(numbers, rel=1e-3, abs=1e-5), printed


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
@ref.allows("degenerate")
def test_examples_run_and_print_what_the_page_shows(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code, stored in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, page.name, "exec"), namespace)
            assert_same_output(printed.getvalue(), stored)
        elif language == "toml":
            Path("page.toml").write_text(code, "utf-8")
            assert cv.load_problem("page.toml").solve().certified
        else:
            for line in code.splitlines():
                command, _, target = line.partition(" > ")
                status, out, err = cli(*shlex.split(command)[1:])
                assert status == 0, err
                Path(target or "output").write_text(out, "utf-8")


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_and_their_solutions_run(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    exercises = notebook.cells[-1].source
    solutions = [code for _, code, _ in BLOCK.findall(exercises)]
    assert len(solutions) == exercises.count("<details>") == exercises.count("**Exercise") > 0
    notebook.cells += map(nbformat.v4.new_code_cell, solutions)
    nbclient.execute(notebook, cwd=tmp_path, timeout=1800, startup_timeout=1800)


def test_the_theory_map_names_tests_that_exist():
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs" / "theory.md").read_text("utf-8"))
    assert len(named) > 10
    assert [name for name in named if f"def {name}(" not in sources] == []


def test_every_public_name_is_in_the_reference():
    lines = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in cv.__all__:
        members = getattr(getattr(cv, name), "__all__", None)
        for full in [name] if members is None else (f"{name}.{member}" for member in members):
            assert f"`{full}`" in lines


def test_every_problem_is_in_the_gallery():
    listed = re.findall(r"problems/(\w+\.toml)", (ROOT / "docs" / "gallery.md").read_text("utf-8"))
    assert sorted(listed) == sorted(path.name for path in (ROOT / "problems").glob("*.toml"))
