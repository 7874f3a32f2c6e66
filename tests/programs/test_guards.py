"""Each guard and each allowance for rounding, on an input that would be wrong without it."""

from fractions import Fraction
from itertools import islice

import numpy as np
import pytest
import reference as ref
from scipy import linalg

import conicvar as cv
from conicvar._design.cones.base import unreduced_pieces
from conicvar._design.priors import components_of
from conicvar._labels.ids import singletons
from conicvar._matrices.operators.base import Gram, as_operator
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._programs.algorithms import least_squares
from conicvar._programs.algorithms.iteration import Schedule
from conicvar._programs.certificates import infeasibility
from conicvar._programs.certificates.bounds import Bound, Evidence
from conicvar._programs.certificates.duality import DualPoint
from conicvar._programs.criteria.level import Level
from conicvar._programs.criteria.mse import MeanSquaredError
from conicvar._programs.reduced import quadratic
from conicvar._programs.reduced.reduction import reduce_problem
from conicvar._programs.reduced.space import Space
from conicvar._programs.solve import safeguards, solve
from conicvar._programs.solve.clustered.program import ClusterProgram
from conicvar._programs.solve.clustered.verifier import ClusterVerifier
from conicvar._programs.solve.general import GeneralRoute
from conicvar._programs.solve.task import Task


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
        verifier = ClusterVerifier(program, route=None)
        answers = (next(verifier.repaired(program.response(s.z, program.target))) for s in steps)
        bounds = (next(verifier.bounds(s.x)).value for s in steps)
        overshoots.append(max(bounds) - min(map(verifier.value, answers)))
    assert max(overshoots) <= 0


def test_a_clustered_answer_that_falls_short_is_never_returned(monkeypatch):
    repaired = ClusterVerifier.repaired
    monkeypatch.setattr(ClusterVerifier, "repaired", lambda *a: [0.999 * next(repaired(*a))])
    x, ids = ref.regressors(70, 14)
    monkeypatch.setattr(ClusterVerifier, "bounds", lambda *_: [])  # It would notice too.
    monkeypatch.setattr(Schedule, "has_stalled", lambda _: True)
    monkeypatch.setattr(solve, "GENERAL_AFTER", 0)
    monkeypatch.setattr(Schedule, "is_due", lambda self, number, *_: number == 60)
    with ref.tolerating("gap"), pytest.raises(cv.SolverError, match=r"short of \(C1\)"):
        cv.regression_design(x, coefficient=1, clusters=ids).solve()


def test_a_bound_above_the_value_is_never_reported_as_a_certificate(monkeypatch):
    monkeypatch.setattr(Level, "bounds", lambda *_: iter([Bound(24.001)]))
    with pytest.raises(cv.SolverError, match="exceeds a verified value"):
        cv.solve(ref.two_way_design(3, 4), "level", ref.UNIT_PRIOR)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_the_evidence_of_infeasibility_does_not_depend_on_the_scale_of_w(scale):
    """With A diagonal, Σ = I has the target tr W, and shows that ‖A‖ ≥ ‖W‖ and no more."""
    design = cv.Design(cv.means.Zero(3), cv.cones.Diagonal(3), scale * np.eye(3))
    problem = reduce_problem(design, [], unreduced=True)
    sigma = problem.symmetry.identity()
    point = DualPoint(problem.pieces, [problem.pieces[0].coordinates(sigma)], sigma.times(0))
    assert infeasibility._least_size(Space(problem), point) == pytest.approx(1)


@pytest.mark.parametrize("values", [[2.0, 1.0], [2.0, -1.0]])
def test_blocks_count_as_psd_only_if_they_are(values):
    blocks = Blocks(Symmetry.trivial(2), (np.diag(values),))
    assert np.allclose(cv.truncate(blocks), np.diag(np.maximum(values, 0)))


def test_an_unfinished_minimisation_still_bounds_the_mse_from_below(monkeypatch):
    """Without the allowance for its slope, the bound would be the MSE at zero."""
    sigma, w = np.diag([1.0, 0.01, 0.02]), np.eye(3)
    design = cv.Design(cv.means.Zero(3), cv.cones.Diagonal(3), w)
    prior = cv.priors.Mixture([cv.priors.Point(sigma=s) for s in (sigma, sigma[::-1, ::-1])])
    problem = reduce_problem(design, components_of(prior, design.means), unreduced=True)
    function, nothing = MeanSquaredError(problem).quadratic, problem.weights.times(0)
    exact = sum(function.least(nothing))
    monkeypatch.setattr(quadratic, "conjugate_gradients", lambda _, b, *a, **k: (0 * b, 0))
    assert sum(function.least(nothing)) <= exact < function.constant


def test_the_curvature_of_the_mse_is_its_hessians_least_eigenvalue():
    design = cv.Design(cv.means.Zero(3), cv.cones.Diagonal(3), np.eye(3))
    prior = components_of(cv.priors.Point(sigma=2.0), design.means)
    function = MeanSquaredError(reduce_problem(design, prior, unreduced=True)).quadratic
    least = np.linalg.eigvalsh(
        [function.hessian(row) for row in symmetric_basis(3)] @ symmetric_basis(3).T
    )[0]
    assert function.curvature == pytest.approx(least)


def symmetric_basis(n):
    return linalg.orth(
        [(np.outer(a, b) + np.outer(b, a)).ravel() for a in np.eye(n) for b in np.eye(n)]
    ).T


def test_a_search_that_leaves_the_gap_open_goes_on_to_its_backup(monkeypatch):
    monkeypatch.setattr(ClusterVerifier, "bounds", lambda *_: [])
    monkeypatch.setattr(Schedule, "has_stalled", lambda _: True)
    x, ids = ref.regressors(64, 16)
    assert cv.regression_design(x, coefficient=1, clusters=ids).solve().certified


def test_the_bound_over_unbiased_estimators_is_tight_from_any_of_them():
    """Under Σ = 3I the variance is 2 · 9 ‖A‖², which is least at A = I among those of trace 3."""
    design = cv.Design(cv.means.Zero(3), cv.cones.IID(3), np.eye(3))
    options = {"unbiased": True}
    criterion = Task.of(
        design, "mse", cv.priors.Point(sigma=3.0), options, unreduced=True
    ).criterion
    other = criterion.problem.symmetry.read(as_operator(np.diag([0.5, 2, 0.5]), "A"))
    assert criterion.bound_without_slack(
        Space(criterion.problem).pinned, other
    ).value == pytest.approx(54)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_allowance_for_noise_beside_large_means_depends_on_their_ratio_alone(scale):
    design = ref.two_way_design(3, 4)
    priors = (cv.priors.Gaussian(sigma=s, mean_cov=1e6 * s) for s in (1.0, scale))
    one, other = (GeneralRoute(Task.of(design, "mse", p, {}).criterion) for p in priors)
    assert other.rounding_tolerance == pytest.approx(one.rounding_tolerance, rel=1e-9, abs=0)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_whitening_among_residuals_does_not_depend_on_the_priors_scale(scale):
    unit, time = ref.holes(4, 4)
    design, ones = ref.panel_problem_on(unit, time, 1)[0], np.ones(len(unit))
    sigma = np.eye(len(unit)) + ref.same(unit)
    one, other = (
        cv.solve(
            design, "mse", cv.priors.Point(sigma=s * sigma), annihilate=ones, solver="splitting"
        )
        for s in (1.0, scale)
    )
    assert (other.certified, other.solver) == (True, "splitting")
    assert other.value / scale**2 == pytest.approx(one.value, rel=2e-5)


def test_a_solver_that_fails_does_not_make_the_safeguards_infeasible(monkeypatch):
    def fail(*_):
        raise cv.SolverError("no answer")

    monkeypatch.setattr(safeguards, "Search", fail)
    with pytest.raises(cv.SolverError, match="no answer"):
        cv.solve(ref.two_way_design(3, 4), "mse", ref.UNIT_PRIOR, safeguard=[ref.UNIT_PRIOR])


def test_a_mixture_of_dual_points_misses_by_the_mixture_of_their_misses():
    pieces, zero = (
        unreduced_pieces(cv.cones.PSD(1)),
        Blocks(Symmetry.trivial(1), (np.zeros((1, 1)),)),
    )
    one, other = (DualPoint(pieces, [np.ones(1)], zero, missed) for missed in (4.0, 8.0))
    assert one.towards(other, 0.25).missed == 5


def test_an_estimator_that_must_merely_be_large_is_not_called_infeasible():
    """X nearly fits the first row, so A needs about a million times W's size to cover it."""
    design = cv.Design(cv.means.Zero(3), cv.cones.Diagonal(3), np.eye(3))
    options = {"annihilate": np.array([1, 1e-3, 2e-3])}
    problem = Task.of(design, "level", cv.priors.Point(sigma=1.0), options).problem
    (piece,), first = problem.pieces, problem.symmetry.read(Gram(np.eye(3)[:, :1]))
    point = DualPoint([piece], [piece.coordinates(first)], first.times(0))
    assert infeasibility._least_size(Space(problem), point) > infeasibility.PROMISING
    assert not infeasibility.proves_infeasible(Space(problem), point)


def test_an_unfinished_least_squares_does_not_certify(monkeypatch):
    design = cv.Design(
        cv.means.Constant(5), cv.cones.Generated([np.eye(5), ref.same([0, 0, 1, 1, 1])]), np.eye(5)
    )
    prior = cv.priors.Point(sigma=np.eye(5) + 3 * ref.same([0, 0, 1, 1, 1]))
    least = cv.solve(design, "mse", prior, unbiased=True).value
    monkeypatch.setattr(least_squares, "RESTARTS", 0)
    with ref.tolerating("gap"):
        assert cv.solve(design, "mse", prior, unbiased=True).lower_bound <= least * (1 + 1e-9)
