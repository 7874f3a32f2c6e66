"""A new criterion is one class, and is refused by name for whatever it lacks."""

import numpy as np
import pytest
import reference as ref

import conicvar as cv
from conicvar._certificates.bounds import Bound
from conicvar._criteria.base import Criterion
from conicvar._criteria.registry import CRITERIA


class Size(Criterion):
    name = title = "size"

    def value(self, a):
        return a.frobenius()

    def scale(self):
        return self.problem.weights.frobenius()

    def floor(self):
        return Bound(0.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (cv.solve, "the size criterion has no objective"),
        (lambda *a: cv.solve(*a, solver="splitting"), "does not take the size criterion"),
        (cv.compile, "the size criterion has no objective"),
        (cv.prove, "the size criterion has no exact proof"),
    ],
)
def test_it_is_never_taken_for_another(monkeypatch, call, message):
    monkeypatch.setitem(CRITERIA, "size", Size)
    # Here ET is the closed form of every other criterion.
    design = cv.Design(cv.means.Unrestricted(2), cv.cones.PSD(2), np.diag([1.0, -1.0]))
    with pytest.raises(cv.ConicVarError, match=message):
        call(design, "size", ref.UNIT_PRIOR)
