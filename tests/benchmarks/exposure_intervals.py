"""Coverage, length and power of the intervals from an exposure design, by each bound.

python tests/benchmarks/exposure_intervals.py [ASSIGNMENTS]
"""

import sys
import warnings

import numpy as np

import conicvar as cv

DRAWS, POPULATIONS = 40_000, 20
METHODS = [{}, {"method": "aronow_samii"}, {"estimator": "horvitz_thompson"}]


def ring(rng, n):
    treated = rng.random((DRAWS, n)) < 0.3
    return treated, ~(treated | np.roll(treated, 1, axis=1) | np.roll(treated, -1, axis=1))


def switchback(rng, n):
    """Two periods in a row of treatment, against two of control."""
    treated = rng.random((DRAWS, n + 1)) < 0.5
    return treated[:, 1:] & treated[:, :-1], ~treated[:, 1:] & ~treated[:, :-1]


def neighbours(rng, n):
    treated, near = rng.random((DRAWS, n)) < 0.2, np.arange(n)[:, None] + rng.integers(1, n, (n, 3))
    return treated, ~treated & ~treated[:, near % n].any(axis=2)


def complete(rng, n):
    treated = rng.random((DRAWS, n)).argsort(axis=1) < n // 2
    return treated, ~treated


def normal(effect, mean=0.0):
    return lambda rng, n: mean + rng.normal(size=n) + [[effect], [0]]


def binary(rng, n):
    return 1.0 * (rng.random(n) < np.array([[0.5], [0.3]]))


DESIGNS = [(ring, 30), (ring, 120), (switchback, 30), (switchback, 120), (neighbours, 30)]
DESIGNS += [(neighbours, 150), (complete, 30), (complete, 100)]
OUTCOMES = {
    "0.5": normal(0.5),
    "3": normal(3),
    "0.5, mean 3": normal(0.5, 3),
    "0/1": binary,
    "log-normal": lambda rng, n: rng.lognormal(size=n) + np.array([[0.5], [0]]),
}


def results(design, first, second, outcomes, rng, count):
    """By method: coverage, mean length, power, and the share of negative variances."""
    found = []
    for rows in rng.integers(DRAWS, size=(POPULATIONS, count // POPULATIONS)):
        y = outcomes(rng, first.shape[1])
        for a, b in zip(first[rows], second[rows], strict=True):
            for method in METHODS if a.any() and b.any() else ():
                fit = design.estimate(np.where(a, *y), a, b, **method)
                low, high = np.ravel(fit.conf_int())
                covers, rejects = low <= np.mean(y[0] - y[1]) <= high, low > 0 or high < 0
                found.append([covers, high - low, rejects, np.isnan(low)])
    return np.nanmean(np.reshape(found, (-1, len(METHODS), 4)), axis=0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("Coverage, length over Aronow and Samii's, and power; then by Horvitz and Thompson.")
    print(" | ".join(["| design", *OUTCOMES, "most NaN |"]))
    for kind, n in DESIGNS:
        rng = np.random.default_rng(n)
        design = cv.exposure_design(*(exposures := kind(rng, n)))
        count = int((*sys.argv, 2000)[1])
        rows = [results(design, *exposures, each, rng, count) for each in OUTCOMES.values()]
        cells = [
            "; ".join(f"{x[0]:.3f}, {x[1] / rival[1]:.2f}, {x[2]:.2f}" for x in (ours, unbiased))
            for ours, rival, unbiased in rows
        ]
        void = np.max(rows, axis=(0, 1))[3]
        print(" | ".join([f"| {kind.__name__}, {n}", *cells, f"{void:.3f} |"]), flush=True)
