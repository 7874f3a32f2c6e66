"""Makes one small change at a time to the numerical code, and counts those that the tests catch.

    python tests/benchmarks/mutation.py [COUNT [SEED [PART ...]]]

It needs pytest-cov, and works on a copy of the checkout. Each change is tried against the tests
that run its line, the quickest first. The ones that go unnoticed are printed, to be read: some
change no result, such as a choice between two exact routes.
"""

import ast
import os
import random
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

from coverage import CoverageData

ROOT = Path(__file__).parents[2]
#: What is changed, unless the command names other files or folders of the package.
FOLDERS = [
    "_claims",
    "_design",
    "_experiments",
    "_intervals",
    "_matrices",
    "_programs",
    "_regression",
]
LEFT_OUT = ["docs", "cli", "plots", "labels"]
#: The seconds of tests that one change is given, and the multiple after which it counts as hung.
SECONDS, HUNG = 25, 8
SWAPS = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult, ast.And: ast.Or}
SWAPS |= {ast.Or: ast.And, ast.Lt: ast.GtE, ast.LtE: ast.Gt, ast.Gt: ast.LtE, ast.GtE: ast.Lt}
SWAPS |= {ast.Eq: ast.NotEq, ast.NotEq: ast.Eq}
NAMES = {"min": "max", "max": "min", "minimum": "maximum", "maximum": "minimum", "any": "all"}


def change_of(node):
    """The field to set and its new value, or None."""
    match node:
        case ast.BinOp(op=op) | ast.BoolOp(op=op) | ast.AugAssign(op=op) if type(op) in SWAPS:
            return "op", SWAPS[type(op)]()
        case ast.Compare(ops=[op]) if type(op) in SWAPS:
            return "ops", [SWAPS[type(op)]()]
        case ast.UnaryOp(op=ast.USub()):
            return "op", ast.UAdd()
        case ast.Constant(value=value) if type(value) in (int, float):
            return "value", value + 1
        case ast.Name(id=name) if name in NAMES:
            return "id", NAMES[name]
        case ast.Attribute(attr=name) if name in NAMES:
            return "attr", NAMES[name]
    return None


def sites(node, in_function=False):
    """The nodes within functions that can be changed. Messages are left alone."""
    if isinstance(node, ast.JoinedStr | ast.Raise | ast.Assert | ast.arguments):
        return
    if in_function and change_of(node):
        yield node
    for child in ast.iter_child_nodes(node):
        yield from sites(child, in_function or isinstance(node, ast.FunctionDef))


def pytest(folder, *arguments, timeout=None):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *arguments]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return subprocess.run(
        command, cwd=folder, env=environment, timeout=timeout, capture_output=True
    )


def traced(folder):
    """Which tests run each line, and how long each test that passes takes."""
    if not (folder / "times.xml").exists():
        ignored = [f"--ignore=tests/{name}" for name in LEFT_OUT]
        options = "--cov=conicvar", "--cov-context=test", "--cov-report=", "--junitxml=times.xml"
        pytest(folder, "-n", "2", *options, *ignored)
    (lines := CoverageData(folder / ".coverage")).read()
    cases = ElementTree.parse(folder / "times.xml").iter("testcase")
    return lines, {
        f"{case.get('classname').replace('.', '/')}.py::{case.get('name')}": float(case.get("time"))
        for case in cases
        if not len(case)
    }


def quickest(contexts, times):
    """The quickest case of each test, then the second quickest of each, and so on."""
    names = sorted({name.rpartition("|")[0] for name in contexts} & set(times), key=times.get)
    functions = [name.partition("[")[0] for name in names]
    rounds = {name: functions[:k].count(functions[k]) for k, name in enumerate(names)}
    chosen, spent = [], 0.0
    for name in sorted(names, key=rounds.get):
        if spent + times[name] <= SECONDS or not chosen:
            chosen.append(name)
            spent += times[name]
    return chosen


def is_caught(folder, path, number, lines, times):
    tree = ast.parse(source := path.read_text("utf-8"))
    node = list(sites(tree))[number]
    before, by_line = ast.unparse(node), lines.contexts_by_lineno(str(path))
    setattr(node, *change_of(node))
    tests = quickest(by_line.get(node.lineno, []), times)
    path.write_text(ast.unparse(tree), "utf-8")
    try:
        caught = tests and pytest(folder, "-x", *tests, timeout=HUNG * SECONDS).returncode
    except subprocess.TimeoutExpired:
        caught = True
    finally:
        path.write_text(source, "utf-8")
    place = f"{path.relative_to(folder)}:{node.lineno}"
    outcome = "caught" if caught else f"MISSED by {len(tests)} tests"
    print(f"{outcome} {place}: {before:.70} -> {ast.unparse(node):.70}", flush=True)
    return bool(caught)


def sample(folder, count, seed, parts):
    places = [folder / "conicvar" / name for name in parts]
    paths = sorted(p for p in folder.rglob("*.py") if any(map(p.is_relative_to, places)))
    counts = {path: len(list(sites(ast.parse(path.read_text("utf-8"))))) for path in paths}
    return random.Random(seed).sample([(p, k) for p in paths for k in range(counts[p])], count)


def main(count=200, seed=0, *parts):
    with tempfile.TemporaryDirectory() as scratch:
        ignored = shutil.ignore_patterns(".*", "__pycache__")
        folder = Path(shutil.copytree(ROOT, Path(scratch).resolve() / "copy", ignore=ignored))
        lines, times = traced(folder)
        chosen = sample(folder, int(count), int(seed), parts or FOLDERS)
        caught = [is_caught(folder, *site, lines, times) for site in chosen]
    print(f"{sum(caught)} of {count} were caught")


if __name__ == "__main__":
    main(*sys.argv[1:])
