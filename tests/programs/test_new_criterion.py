"""A new criterion is one class. It works with a value and an objective alone."""

import cvxpy as cp
import numpy as np
import pytest
import reference as ref

import conicvar as cv
from conicvar._numerics.solvers import backend
from conicvar._programs.criteria.base import Criterion, Objective
from conicvar._programs.criteria.registry import CRITERIA


class ValueOnly(Criterion):
    name = "size"

    def value(self, a):
        return a.frobenius()


class Size(ValueOnly):
    def objective(self, space, z, unit):
        return Objective(cp.norm(z.expression()), unit)


@pytest.fixture
def design(monkeypatch):
    monkeypatch.setitem(CRITERIA, "size", Size)
    return cv.Design(cv.means.Constant(5), cv.cones.Diagonal(5), np.diag(np.arange(1.0, 6)) - 0.5)


def test_it_is_solved_once_and_reported_as_uncertified(design, monkeypatch):
    calls, run = [], backend.run
    monkeypatch.setattr(backend, "run", lambda *a, **k: calls.append(a) or run(*a, **k))
    best = cv.solve(design, "size", ref.UNIT_PRIOR)
    # The smallest matrix with at least W's diagonal is that diagonal.
    assert best.value == pytest.approx(np.linalg.norm(np.arange(1.0, 6) - 0.5), rel=1e-6)
    assert (len(calls), best.certified, best.lower_bound, best.gap) == (1, False, None, None)
    assert "not certified" in repr(best)
    assert cv.check(design, best).conservative
    assert cv.compile(design, "size", ref.UNIT_PRIOR).solve().value == pytest.approx(best.value)


def test_it_is_harmless_to_compare(design):
    estimators = {"twice": 2 * np.diag(np.arange(1.0, 6))}
    assert "size" not in cv.compare(design, estimators, ref.UNIT_PRIOR).optima
    asked = cv.compare(design, estimators, ref.UNIT_PRIOR, criteria=["size"])
    assert asked.standings["twice"]["size"].optimal is False


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (cv.solve, "the size criterion has no objective"),
        (lambda *a: cv.solve(*a, solver="splitting"), "does not take the size criterion"),
        (cv.compile, "the size criterion has no objective"),
        (cv.prove, "the size criterion has no exact proof"),
    ],
)
def test_it_is_refused_by_name_for_what_it_lacks(monkeypatch, call, message):
    monkeypatch.setitem(CRITERIA, "size", ValueOnly)
    # Here ET is the closed form of every other criterion.
    design = cv.Design(cv.means.Unrestricted(2), cv.cones.PSD(2), np.diag([1.0, -1.0]))
    with pytest.raises(cv.ConicVarError, match=message):
        call(design, "size", ref.UNIT_PRIOR)
