"""The contract that every cone keeps. A new cone needs one entry in `CONES`."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import conicvar as cv
from conicvar._design.cones.base import unreduced_pieces
from conicvar._matrices.symmetry.symmetry import Blocks

N = 6
UNIT, TIME = ref.balanced(2, 3, seed=0)
LAG = ref.distance(np.arange(N))
CYCLE = np.isin(LAG, [0, 1, N - 1])
FACTORS = np.random.default_rng(0).standard_normal((3, N, 2))
GENERATORS = [f @ f.T for f in FACTORS]
W = sum(GENERATORS) - np.eye(N)
RAYS = [np.outer(q, q) for q in np.linalg.eigh(W)[1].T]


class Equicorrelated(cv.cones.Cone):
    """A user's cone: equal variances and one nonnegative correlation."""

    def span(self):
        return [np.eye(N), np.ones((N, N))]

    def inequalities(self):
        return [1 - np.eye(N)]


def ar1(rho):
    return rho**LAG


#: With one lag and a correlation of at most 0.3, the two extremes generate the stationary cone.
ONE_LAG = [np.eye(N) + rho * (LAG == 1) for rho in (-0.3, 0.3)]
#: A curve's reference is a fine grid of it.
GRID = np.linspace(-0.2, 0.6, 801)

YEARS = np.array([2003, 1999, 2007, 2000, 2004, 2001])
APART = ref.distance(np.array([0, 0.7, 1.5, 3, 3.2, 5]))
RANGES = np.geomspace(0.005, 1.5, 801)


def two_shocks(theta):
    return np.eye(N) + theta[0] * ref.same(UNIT) + theta[1] ** 2 * ref.same(TIME)


def shocks_on_pairs(pairs):
    """On a tree, a PSD matrix with no negative entry is a sum of nonnegative shocks on edges."""
    angles, eye = np.linspace(0, np.pi / 2, 3001), np.eye(N)
    shocks = (np.cos(t) * eye[i] + np.sin(t) * eye[j] for i, j in pairs for t in angles)
    return [np.outer(v, v) for v in shocks]


#: Each cone, with its zero patterns and generators for the reference.
CONES = {
    "psd": (cv.cones.PSD(N), [np.ones((N, N))], []),
    "iid": (cv.cones.IID(N), [], [np.eye(N)]),
    "diagonal": (cv.cones.Diagonal(N), [np.eye(N)], []),
    "block": (cv.cones.Block(UNIT), [ref.same(UNIT)], []),
    "band": (cv.cones.Band(N, bandwidth=2), [LAG <= 2], []),
    "chordal": (cv.cones.Pattern(LAG == 1), [LAG <= 1], []),
    "cycle": (cv.cones.Pattern(CYCLE), [CYCLE], []),
    "two_way": (cv.cones.TwoWay(UNIT, TIME), [ref.chs(UNIT, TIME, 0) > 0], []),
    "panel": (cv.cones.Panel(UNIT, TIME, lags=1), [ref.chs(UNIT, TIME, 1) > 0], []),
    "generated": (cv.cones.Generated(GENERATORS), [], GENERATORS),
    "aligned": (cv.cones.Aligned(W), [], RAYS),
    "sum": (cv.cones.Block(UNIT) + cv.cones.Block(TIME), [ref.same(UNIT), ref.same(TIME)], []),
    "enlarged": (cv.cones.Band(N, bandwidth=1).enlarged(W), [LAG <= 1], RAYS),
    "user": (Equicorrelated(), [], [np.eye(N), np.ones((N, N))]),
    "stationary": (cv.cones.Stationary(N, bandwidth=1, max_correlation=0.3), [], ONE_LAG),
    "ar1": (cv.cones.AR1(N, low=-0.2, high=0.6), [], list(map(ar1, GRID))),
    "ar1 with gaps": (
        cv.cones.AR1(N, low=-0.2, high=0.6, time=YEARS),
        [],
        [rho ** ref.distance(YEARS).astype(int) for rho in GRID],
    ),
    "stationary with gaps": (
        cv.cones.Stationary(N, bandwidth=1, max_correlation=0.3, time=YEARS),
        [],
        [np.eye(N) + rho * (ref.distance(YEARS) == 1) for rho in (-0.3, 0.3)],
    ),
    "box": (
        cv.cones.Parametric(two_shocks, low=[0, -1], high=[2, 1]),
        [],
        list(map(two_shocks, product([0, 2], [0, 1]))),
    ),
    "spatial": (
        cv.cones.Spatial(APART[0], np.zeros(N), max_range=1.5, distance="planar"),
        [],
        [np.exp(-APART / length) for length in RANGES],
    ),
    "bounded": (
        cv.cones.Diagonal(N, max_ratio=3),
        [],
        list(map(np.diag, product([1.0, 3.0], repeat=N))),
    ),
    "nonnegative": (
        cv.cones.Pattern(
            (LAG == 1) & (np.arange(N) < 2) & (np.arange(N)[:, None] < 2), nonnegative=True
        ),
        [np.eye(N)],
        shocks_on_pairs([(0, 1)]),
    ),
    "parametric": (
        cv.cones.Parametric(lambda t: ar1(t) + ref.same(UNIT), low=-0.2, high=0.6),
        [],
        [ar1(t) + ref.same(UNIT) for t in GRID],
    ),
}


@pytest.fixture(params=CONES)
def case(request):
    cone, masks, generators = CONES[request.param]
    return cone, ref.Dense(np.zeros((N, N)), np.empty((N, 0)), [1.0 * m for m in masks], generators)


def symmetric(seed):
    x = np.random.default_rng(seed).standard_normal((N, N))
    return x + x.T


def test_membership(case):
    cone, dense = case
    sigma = dense.draw_sigma(np.random.default_rng(1))
    assert cone.contains(sigma)
    assert cone.contains(1e-9 * sigma)
    assert cone.contains(0 * sigma)
    assert not cone.contains(-sigma)
    tilted = np.outer(np.arange(1, N + 1), np.arange(1, N + 1)) + 0.01 * np.eye(N)
    assert cone.contains(tilted) == isinstance(cone, cv.cones.PSD)


def test_dual_membership_flips_at_the_true_margin(case):
    cone, dense = case
    b = symmetric(2)
    boundary = b - dense.least_bias(b) * np.eye(N)
    assert cone.dual_contains(boundary + 1e-5 * np.eye(N))
    assert not cone.dual_contains(boundary - 1e-5 * np.eye(N))


@ref.allows("fine grid")
def test_primal_and_dual_constraints_give_the_same_margin(case):
    cone, dense = case
    b, sigma, t = symmetric(3), cp.Variable((N, N)), cp.Variable()
    primal = cp.Problem(
        cp.Minimize(cp.sum(cp.multiply(b, sigma))), [*cone.constraints(sigma), cp.trace(sigma) == 1]
    )
    dual = cp.Problem(cp.Maximize(t), cone.dual_constraints(b - t * np.eye(N)))
    assert_allclose(
        [primal.solve("CLARABEL"), dual.solve("CLARABEL")], dense.least_bias(b), atol=1e-6
    )


@pytest.mark.parametrize("criterion", ["level", "mse"])
@ref.allows("degenerate")
def test_programs_agree_with_the_literal_ones(case, criterion):
    cone, dense = case
    sigma = dense.draw_sigma(np.random.default_rng(4))
    w = symmetric(5) + 2 * np.eye(N)  # So that on no cone is the optimum zero.
    literal = ref.Dense(
        w, np.eye(N), dense.masks, dense.generators, [(1, np.zeros(N), sigma, np.eye(N))]
    )
    design = cv.Design(cv.means.Unrestricted(N), cone, literal.w)
    solution = cv.solve(design, criterion, cv.priors.Gaussian(sigma=sigma, mean_cov=1.0))
    assert solution.certified
    assert solution.value == pytest.approx(literal.solve(criterion), rel=1e-5, abs=1e-6)


def test_psd_cliques_do_not_suffice_on_a_cycle():
    b = np.array([[1, 1, 0, -1], [1, 1, 1, 0], [0, 1, 1, 1], [-1, 0, 1, 1]])
    design = cv.Design(cv.means.Zero(4), cv.cones.Pattern(b), np.zeros((4, 4)))
    assert not design.cone.dual_contains(b)
    assert cv.check(design, b).witness.bias == pytest.approx(1 - 2**0.5)


def test_the_enlargement_adds_one_inequality_for_each_eigenvector():
    design = ref.two_way_design(2, 3)
    enlarged, off_pattern = design.cone.enlarged(design.weights), 1 - np.asarray(design.weights)
    assert design.cone.dual_contains(-off_pattern)
    assert not enlarged.dual_contains(-off_pattern)
    assert enlarged.contains(np.ones((6, 6)) + np.diag(np.arange(6.0)))


def test_the_default_basis_follows_the_ids_and_not_the_rows():
    unit, time = np.divmod(np.array([0, 1, 2, 3, 4, 5, 6, 7, 9, 10, 11]), 4)
    for rows in (slice(None), slice(8)):
        order = np.random.default_rng(6).permutation(len(unit[rows]))
        plain = cv.cones.Aligned(cv.weights.two_way(unit[rows], time[rows])).basis
        shuffled = cv.cones.Aligned(cv.weights.two_way(unit[rows][order], time[rows][order])).basis
        assert_allclose(np.abs(plain[order].T @ shuffled).max(axis=0), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cv.cones.Generated([-np.eye(2)]), "not PSD"),
        (lambda: cv.cones.Generated([]), "at least one"),
        (lambda: cv.cones.PSD(2) + cv.cones.PSD(3), "sizes 2 and 3"),
        (lambda: cv.cones.Aligned(W, basis=np.eye(N)), "not eigenvectors"),
        (lambda: cv.cones.Aligned(W, basis=np.ones((N, N))), "not orthonormal"),
        (lambda: cv.cones.Pattern(np.triu(np.ones((3, 3)))), "not symmetric"),
        (lambda: cv.cones.Cone().size, "must define span"),
    ],
)
def test_bad_cones_are_refused(call, message):
    with pytest.raises(cv.ConicVarError, match=message):
        call()


def test_a_few_subgradient_steps_leave_little_to_repair():
    """They must also move nearer to every member of the cone, as a projection would."""
    rng, mask = np.random.default_rng(0), ref.distance(np.arange(40)) <= 3
    (piece,) = unreduced_pieces(cv.cones.Pattern(mask))
    noise = rng.normal(size=(40, 40))
    member = piece.coordinates(Blocks(piece.symmetry, (ref.bartlett(np.arange(40), 3),)))
    x = member + 0.02 * piece.coordinates(Blocks(piece.symmetry, (noise + noise.T,)))
    nearer = piece.nearly_feasible(x)
    assert piece.member(x).lowest() < 10 * min(piece.member(nearer).lowest(), 0)
    assert np.linalg.norm(nearer - member) < np.linalg.norm(x - member)


def test_a_point_that_breaks_an_inequality_is_moved_to_the_nearest_that_meets_it():
    (piece,) = unreduced_pieces(cv.cones.Stationary(2, max_correlation=0.5))
    x = piece.coordinates(Blocks(piece.symmetry, (np.array([[1, 0.6], [0.6, 1]]),)))
    nearest = piece.member(piece.make_feasible(x, piece.centre()))
    assert np.allclose(nearest, 1.04 * np.array([[1, 0.5], [0.5, 1]]))
