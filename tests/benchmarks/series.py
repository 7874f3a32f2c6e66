"""The long-run variance with any means and A1 = 0, under an AR(1) and under stationarity."""

from functools import partial

import cvxpy as cp
import numpy as np
import reference as ref
from measuring import report, timed
from no_symmetry import eigh_seconds

import conicvar as cv

GAP, GRID = 1e-4, np.linspace(0, 0.7, 141)


def ours(cone, n):
    design = cv.Design(cv.means.Unrestricted(n), cone(n), np.ones((n, n)) / n)
    prior = cv.priors.Point(sigma=0.3 ** ref.distance(np.arange(n)))
    return cv.solve(design, "mse", prior, annihilate=np.ones(n), tolerance=GAP)


def on_a_grid(sigma):
    """The literal program cannot have the whole interval, so it gets 141 values of ρ."""
    lag = ref.distance(np.arange(len(sigma)))
    rows = np.array([(rho**lag).ravel() for rho in GRID])
    return ref.long_run_program(sigma, "mse", lambda excess: [rows @ cp.vec(excess, "C") >= 0])


def fading(n):
    """With no bound on the correlations, the cone would hold 11', and nothing could have A1 = 0."""
    return cv.cones.Stationary(n, max_correlation=0.7 ** np.arange(1, n))


def stationary(sigma):
    return ref.stationary_program(sigma, "mse", len(sigma) - 1, 0.7 ** np.arange(1, len(sigma)))


def crossed(*levels):
    factors = np.unravel_index(np.random.default_rng(0).permutation(np.prod(levels)), levels)
    w = cv.weights.multiway(*factors)
    sigma = cv.weights.identity(w.size) + sum(map(cv.weights.cluster, factors))
    design = cv.Design(cv.means.Unrestricted(w.size), cv.cones.Pattern(w), w)
    return cv.solve(design, "mse", cv.priors.Gaussian(sigma=sigma, mean_cov=1.0))


def series():
    ours(cv.cones.AR1, 12)  # Imports are not part of the time.
    for name, cone, literal, large in (
        ("AR1", cv.cones.AR1, on_a_grid, 400),
        ("Stationary", fading, stationary, 150),
    ):
        solution, seconds = timed(partial(ours, cone, large))
        met = solution.gap <= GAP and seconds < 60
        detail = f"in eighs; gap {solution.gap:.0e}"
        report(f"{name}, n = {large}", seconds, eigh_seconds(large), np.inf, detail, met)

        solution, seconds = timed(partial(ours, cone, 40))
        program = literal(0.3 ** ref.distance(np.arange(40)))
        value, baseline = timed(partial(program.solve, "CLARABEL"))
        agrees = np.isclose(value, solution.value, rtol=1e-3)
        report(f"{name}, n = 40", seconds, baseline, 1, "against cvxpy", agrees)

    design = ref.two_way_design(50, 120)
    _, solving = timed(lambda: cv.solve(design, "mse", ref.UNIT_PRIOR))
    proof, seconds = timed(lambda: cv.prove(design, "mse", ref.UNIT_PRIOR))
    detail = f"against solve; bounds {float(proof.upper / proof.lower - 1):.0e} apart"
    report("proof, two-way 50 x 120, MSE", seconds, solving, np.inf, detail, seconds < 10)

    solution, seconds = timed(partial(crossed, 30, 40, 50), 3)
    two_way = timed(partial(crossed, 200, 300), 3)[1]
    report("30 x 40 x 50, MSE", seconds, two_way, 15, "against 200 x 300", solution.certified)
