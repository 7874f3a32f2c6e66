"""`help` is enough to use every public name, and its examples run."""

import dataclasses
import doctest
import inspect
import re

import numpy as np
import pytest

import conicvar as cv


def public():
    for name in cv.__all__:
        if inspect.ismodule(item := getattr(cv, name)):
            yield from ((f"{name}.{member}", getattr(item, member)) for member in item.__all__)
        else:
            yield name, item


PUBLIC = dict(public())
#: Users get these from functions or subclass them, and never call their constructors.
NOT_CONSTRUCTED = (cv.Program, cv.means.MeanSpace, cv.InfeasibleError)
TOP_LEVEL = [name for name, item in PUBLIC.items() if inspect.isfunction(item) and "." not in name]


def undocumented(function, text):
    signature = inspect.signature(function)
    names = [name for name in signature.parameters if name != "self"]
    missing = [name for name in names if not re.search(rf"^ +\**{name}: ", text, re.M)]
    returns_something = signature.return_annotation not in (None, signature.empty)
    return missing + (["Returns"] if returns_something and "Returns:" not in text else [])


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_field_and_result_is_described(name):
    item, text = PUBLIC[name], PUBLIC[name].__doc__
    if inspect.isfunction(item):
        assert undocumented(item, text) == []
        return
    if dataclasses.is_dataclass(item):
        fields = [f.name for f in dataclasses.fields(item) if not f.name.startswith("_")]
        assert [field for field in fields if f" {field}: " not in text] == []
    elif "__init__" in vars(item) and item not in NOT_CONSTRUCTED:
        assert undocumented(item.__init__, text) == []
    for member, method in inspect.getmembers(item, inspect.isfunction):
        if not member.startswith("_"):
            assert undocumented(method, inspect.getdoc(method)) == [], member


@pytest.mark.parametrize("name", [*TOP_LEVEL, "Design"])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = {"cv": cv, "np": np}
    (example,) = doctest.DocTestFinder(recurse=False).find(PUBLIC[name], name, globs=known)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0, "Raises:" in PUBLIC[name].__doc__) == (0, True, True)
