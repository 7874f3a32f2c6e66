"""The solver on designs with no symmetry, in units of one `eigh` of the same size."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import reference as ref
from measuring import in_own_process, peak_gigabytes, report, timed

import conicvar as cv


def with_holes(units, periods):
    return ref.panel_problem_on(*ref.holes(units, periods), 2)


def empluk():
    data = pd.read_csv(Path(os.environ["CONICVAR_DATA"]) / "empluk.csv")
    return ref.panel_problem_on(data.firm, data.year, 1)


def points():
    """500 points on the unit square, with about 30 neighbours each."""
    places = np.random.default_rng(0).random((500, 2))
    far = np.linalg.norm(places[:, None] - places, axis=2) / 0.15
    design = cv.Design(cv.means.Unrestricted(500), cv.cones.Pattern(far <= 1), 1.0 * (far <= 1))
    return design, cv.priors.Gaussian(sigma=np.eye(500) + np.maximum(1 - far, 0) ** 2, mean_cov=1.0)


def eigh_seconds(n):
    matrix = np.random.default_rng(0).standard_normal((n, n))
    return np.median([timed(partial(np.linalg.eigh, matrix + matrix.T))[1] for _ in range(7)])


def measured(build, criterion, tolerance, centred):
    def work():
        design, prior = build()
        ones = np.ones(design.size) if centred else None
        return cv.solve(design, criterion, prior, tolerance=tolerance, annihilate=ones)

    solution, seconds = timed(work)
    return solution.gap, seconds, peak_gigabytes(), eigh_seconds(solution.matrix.size)


def regression(n, clusters):
    x, ids = ref.regressors(n, clusters)
    solution, seconds = timed(lambda: cv.regression_design(x, coefficient=1, clusters=ids).solve())
    return solution.gap, seconds, peak_gigabytes(), eigh_seconds(2000)


#: By name: the design, the criterion, the tolerance, whether A1 = 0, and the limit in `eigh`s.
CASES = {
    "15 x 12": (partial(with_holes, 15, 12), "mse", 1e-5, False, 2000),
    "15 x 12, A1 = 0": (partial(with_holes, 15, 12), "mse", 1e-5, True, 2000),
    "30 x 18": (partial(with_holes, 30, 18), "mse", 1e-4, False, 500),
    "30 x 18, level": (partial(with_holes, 30, 18), "level", 1e-3, False, 2000),
    "44 x 30": (partial(with_holes, 44, 30), "mse", 1e-4, False, 1500),
    "500 points": (points, "mse", 1e-4, False, 2000),
}
if "CONICVAR_DATA" in os.environ:
    CASES["empluk"] = empluk, "mse", 1e-4, False, 1500


def no_symmetry():
    def row(name, tolerance, limit, memory, *work):
        gap, seconds, peak, unit = in_own_process(*work)
        met = gap <= tolerance and peak < memory
        report(name, seconds, unit, limit, f"gap {gap:.0e}, {peak:.2f} GB", met)

    for name, (build, criterion, tolerance, centred, limit) in CASES.items():
        row(name, tolerance, limit, 2, measured, build, criterion, tolerance, centred)
    # Beyond 2,000 rows there is no target, and the unit stays that of 2,000.
    for n, clusters in [(2000, 0), (2000, 40), (10**6, 0), (50_000, 1000)]:
        limits = (100, 2) if n == 2000 else (np.inf, np.inf)
        row(f"regression, {n} rows, {clusters} clusters", 1e-5, *limits, regression, n, clusters)
