"""Each guard and each allowance for rounding, on an input that would be wrong without it."""

from fractions import Fraction
from itertools import islice

import numpy as np
import pytest
import reference as ref

import conicvar as cv
from conicvar._algorithms.iteration import Schedule
from conicvar._certificates.bounds import Bound, Evidence
from conicvar._certificates.duality import DualPoint
from conicvar._criteria.level import Level
from conicvar._labels.ids import singletons
from conicvar._model.cones.base import unreduced_pieces
from conicvar._operators.base import Gram
from conicvar._solve import solve
from conicvar._solve.clustered.program import ClusterProgram
from conicvar._symmetry.symmetry import Blocks, Symmetry


def level_bound(w, sigma, omega, **errors):
    """The bound that the dual point (Σ, Ω) gives on the PSD cone."""
    symmetry, pieces = Symmetry.trivial(len(w)), unreduced_pieces(cv.cones.PSD(len(w)))
    w, sigma, omega = (Blocks(symmetry, (np.array(x, dtype=float),)) for x in (w, sigma, omega))
    point = DualPoint(pieces, [pieces[0].coordinates(sigma)], omega, errors.pop("missed", 0.0))
    return Evidence(point, **errors).bound(w, point).value


def test_a_bound_allows_for_the_rounding_of_its_sum():
    w, sigma = np.diag([1e16, 3.0, -1e16]), np.eye(3)
    assert np.vdot(w, sigma) > sum(map(Fraction, np.diag(w)))  # Floats make it 4.
    assert level_bound(w, sigma, 0 * sigma) <= 3


@pytest.mark.parametrize(
    ("sigma", "omega", "missed"),
    [([1, -1e-3], [0, 1 + 1e-3], 0), ([1 + 1e-3, 0], [-1e-3, 1], 0), ([1 + 1e-3, 0], [0, 1], 1e-3)],
)
def test_a_bound_allows_for_a_dual_point_that_is_not_quite_feasible(sigma, omega, missed):
    # With Ψ = I the least level is 1, and each point claims 1.001.
    w = np.diag([1.0, -1.0])
    bound = level_bound(w, np.diag(sigma), np.diag(omega), missed=missed, magnification=3.0)
    assert 0.99 < bound <= 1


def test_the_clustered_bound_allows_for_rounding_beside_an_outlier():
    """With one regressor and W = cc', every diagonal of A is tight, so the bounds meet."""
    overshoots = []
    for seed in range(6):
        x = np.random.default_rng(seed).normal(size=(12, 2))
        x[0, 0] = 1e4
        c = np.linalg.pinv(x)[0]
        sigma = [np.ones((12, 1, 1))]
        program = ClusterProgram(cv.means.Complement(x), singletons(12), sigma, Gram(c[:, None]))
        steps = list(islice(program.steps(), 60, 100))
        answers = (program.repaired(program.response(s.z, program.target))[0] for s in steps)
        overshoots.append(max(program.bound(s.x) for s in steps) - min(map(program.mse, answers)))
    assert max(overshoots) <= 0


def test_a_clustered_answer_that_falls_short_is_never_returned(monkeypatch):
    repaired = ClusterProgram.repaired
    monkeypatch.setattr(ClusterProgram, "repaired", lambda *a: (0.999 * repaired(*a)[0], 0.0))
    x, ids = ref.regressors(70, 14)
    monkeypatch.setattr(ClusterProgram, "bound", lambda *_: 0.0)  # It would notice too.
    monkeypatch.setattr(Schedule, "has_stalled", lambda _: True)
    monkeypatch.setattr(solve, "GENERAL_AFTER", 0)
    monkeypatch.setattr(Schedule, "is_due", lambda self, number, *_: number == 60)
    with ref.tolerating("gap"), pytest.raises(cv.SolverError, match=r"short of \(C1\)"):
        cv.regression_design(x, coefficient=1, clusters=ids).solve()


def test_a_bound_above_the_value_is_never_reported_as_a_certificate(monkeypatch):
    monkeypatch.setattr(Level, "bounds", lambda *_: iter([Bound(24.001)]))
    with pytest.raises(cv.SolverError, match="exceeds a verified value"):
        cv.solve(ref.two_way_design(3, 4), "level", ref.UNIT_PRIOR)
