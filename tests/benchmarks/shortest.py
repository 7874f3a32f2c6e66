"""The shortest interval for a mean under AR(1) errors: its speed, and how robust it is.

python tests/benchmarks/shortest.py   prints the table of coverage in docs/intervals.md
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from scipy import signal, stats

sys.path.insert(0, str(Path(__file__).parent.parent))

from measuring import in_own_process, peak_gigabytes, report, timed

import conicvar as cv

DRAWS, BURN_IN = 200_000, 60
SHOCKS = {
    "normal": stats.norm,
    "t with 3 degrees of freedom": stats.t(3),
    "exponential": stats.expon,
    "log-normal": stats.lognorm(1),
}


def solved(n, high, criterion="level", **options):
    mean = cv.weights.contrast(np.ones(n) / n)
    design = cv.Design(cv.means.Constant(n), cv.cones.AR1(n, high=high), mean)
    return cv.solve(design, criterion, cv.priors.Point(sigma=1.0), annihilate=np.ones(n), **options)


def measured(n, criterion, options):
    solved(12, 0.5, criterion, **options)  # Imports are not part of the time.
    best, seconds = timed(partial(solved, n, 0.8, criterion, **options))
    return best.gap, seconds, peak_gigabytes()


def shortest():
    for n, limit in ((100, 3), (2000, 60)):
        gap, seconds, gigabytes = in_own_process(measured, n, "level", {"coverage": 0.95})
        mse = in_own_process(measured, n, "mse", {"tolerance": 1e-3, "time_limit": 120})
        detail = f"against the MSE, whose gap is {mse[0]:.0e}; gap {gap:.0e}, {gigabytes:.2f} GB"
        met = gap <= 1e-3 and seconds < limit and gigabytes < 2
        report(f"shortest interval, n = {n}", seconds, mse[1], np.inf, detail, met)


if __name__ == "__main__":
    rng, best = np.random.default_rng(0), {n: solved(n, 0.6, coverage=0.95) for n in (48, 200)}
    for name, law in SHOCKS.items():
        row = []
        for n, rho in ((48, 0), (48, 0.6), (200, 0), (200, 0.6)):
            shocks = law.rvs(size=(n + BURN_IN, DRAWS), random_state=rng) - law.mean()
            low, high = best[n].interval(signal.lfilter([1], [1, -rho], shocks, axis=0)[BURN_IN:])
            row.append(f"{np.mean((low <= 0) & (high >= 0)):.3f}")
        print(f"| {name} | {' | '.join(row)} |")
