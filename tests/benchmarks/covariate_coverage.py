"""How often an experiment's 95% interval covers the effect once it is adjusted for covariates.

python tests/benchmarks/covariate_coverage.py [ASSIGNMENTS]

The potential outcomes are fixed, and only the assignment is drawn. Lengths are relative to those
without covariates.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import conicvar as cv

#: Each block's units, and how many of them are treated.
DESIGNS = {
    "10 pairs": [(2, 1)] * 10,
    "10 blocks of 2 to 6": [(2, 1), (3, 1), (4, 2), (5, 4), (6, 3)] * 2,
    "40 pairs": [(2, 1)] * 40,
}
#: The untreated outcome and the effect, from two covariates and noise.
OUTCOMES = {
    "predictive": lambda x, noise: (2 * x[0] + noise, 1 + 0 * noise),
    "useless": lambda x, noise: (noise, 1 + 0 * noise),
    "skewed": lambda x, noise: (np.exp(x[0]) + noise, 1 + 0 * noise),
    "varying effect": lambda x, noise: (2 * x[0] + noise, 3 + x[0]),
}
POPULATIONS = 10


def trial(blocks, outcome, draws, seed):
    """The coverage and the mean length, without and with the covariates."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    block = np.repeat(range(len(blocks)), [n for n, _ in blocks])
    *x, noise = rng.normal(size=(3, len(block)))
    (base, gains), results = outcome(x, noise), []
    data = pd.DataFrame({"block": block, "x0": x[0], "x1": x[1]})
    for _ in range(draws):
        data["treated"] = np.concatenate([rng.permutation(n) < m for n, m in blocks])
        data["y"] = base + data.treated * gains
        for covariates in (None, ["x0", "x1"]):
            fit = cv.experiment("y ~ treated", data, blocks="block", covariates=covariates)
            lower, upper = fit.conf_int().iloc[0]
            results.append((lower <= gains.mean() <= upper, upper - lower))
    return np.reshape(results, (draws, 2, 2)).mean(axis=0)


if __name__ == "__main__":
    draws = int((*sys.argv, 1000)[1]) // POPULATIONS
    print("design |", " | ".join(OUTCOMES), ": coverage without, and with (its length)")
    for name, blocks in DESIGNS.items():
        cells = [name]
        for outcome in OUTCOMES.values():
            runs = Parallel(-1)(
                delayed(trial)(blocks, outcome, draws, s) for s in range(POPULATIONS)
            )
            (plain, length), (adjusted, shorter) = np.mean(runs, axis=0)
            cells.append(f"{plain:.3f}, {adjusted:.3f} ({shorter / length:.2f})")
        print(" | ".join(cells), flush=True)
