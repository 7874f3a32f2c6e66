"""Adjusting an experiment for covariates: error, coverage and length, beside the simple rivals.

python tests/benchmarks/covariate_coverage.py [ASSIGNMENTS]

The potential outcomes are fixed, and only the assignment is drawn. Each cell has the root mean
squared error, the coverage of 95% intervals and their mean length; the first and the last are over
those with no adjustment. The public trials need CONICVAR_DATA, and keep their outcomes under any
assignment.
"""

import os
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import conicvar as cv

#: The untreated outcome and the effect, from a covariate and noise.
OUTCOMES = {
    "linear": lambda x, noise: (2 * x + noise, 1 + 0 * x),
    "useless": lambda x, noise: (noise, 1 + 0 * x),
    "curved": lambda x, noise: (np.log(x) + noise / 2, 1 + 0 * x),
    "varying effect": lambda x, noise: (x + noise, 1 + x),
}
POPULATIONS = 10
#: Power is against an effect of this many true standard errors, where an oracle has 80%.
EFFECT = 2.8


def synthetic(blocks, size, outcome, rng):
    """A skewed covariate and a useless one. Up to five blocks are strata of the first."""
    n = blocks * size
    x = rng.lognormal(size=n)
    data = pd.DataFrame({"a": np.sort(x) if blocks <= 5 else x, "b": rng.normal(size=n)})
    data["base"], data["gain"] = OUTCOMES[outcome](data.a, rng.normal(size=n))
    return data.assign(block=np.arange(n) // size, unit=range(n), z=np.arange(n) % 2)


def public(name, columns, rng):
    data = pd.read_csv(Path(os.environ["CONICVAR_DATA"], name)).reset_index()
    data = data[list(columns.values())].set_axis(list(columns), axis=1)
    return data.assign(gain=0.0, b=data.b == data.b[0])


AWARDS = {"base": "Bagrut_status", "z": "treated", "block": "pair", "unit": "school_id"}
NPK = {"base": "yield", "z": "N", "block": "block", "unit": "index"}
DESIGNS = {
    f"{blocks} blocks of {size}, {outcome}": partial(synthetic, blocks, size, outcome)
    for blocks, size, outcomes in [
        (2, 100, ["curved", "useless"]),
        (5, 8, ["linear", "curved", "varying effect"]),
        (10, 2, ["linear", "useless"]),
        (50, 2, ["linear", "curved"]),
    ]
    for outcome in outcomes
}
if "CONICVAR_DATA" in os.environ:
    DESIGNS["awards"] = partial(public, "awards.csv", AWARDS | {"a": "lagscore", "b": "sex"})
    DESIGNS["npk"] = partial(public, "npk.csv", NPK | {"a": "P", "b": "K"})

ours = partial(cv.experiment, "y ~ z", blocks="block", clusters="unit")
METHODS = {
    "none": ours,
    "within_blocks": partial(ours, covariates=["a", "b"]),
    "across_blocks": partial(ours, covariates=["a", "b"], adjustment="across_blocks"),
    "least squares, CR2": partial(
        cv.regress, "y ~ z + a + b | block", unit="unit", method="cr2", inference="satterthwaite"
    ),
    "Lin, no blocks": partial(ours, covariates=["a", "b"], blocks=None),
}


def trial(design, draws, seed):
    """By method: the mean squared error, the coverage, the mean length, and the power."""
    warnings.simplefilter("ignore")
    data, results = design(rng := np.random.default_rng(seed)), []
    units = data.groupby("unit")[["block", "z"]].first()
    for _ in range(draws):
        data["z"] = data.unit.map(units.groupby("block").z.transform(rng.permutation))
        data["y"], truth = data.base + data.z * data.gain, data.gain.mean()
        for method in METHODS.values():
            try:
                low, high = method(data).conf_int().loc["z"]
            except cv.ConicVarError:
                low = high = np.nan
            results.append(((low + high) / 2 - truth, (high - low) / 2))
    errors, halves = np.reshape(results, (draws, len(METHODS), 2)).T
    squares = np.nanmean(errors**2, axis=1)
    found = np.abs(errors + EFFECT * np.sqrt(squares)[:, None]) > halves
    covered = np.where(np.isnan(errors), np.nan, np.abs(errors) <= halves)
    return np.column_stack([squares, np.nanmean([covered, halves, found], axis=2).T])


if __name__ == "__main__":
    draws = int((*sys.argv, 1000)[1]) // POPULATIONS
    print("| design |", " | ".join(METHODS), "|")
    for name, design in DESIGNS.items():
        runs = Parallel(-1)(delayed(trial)(design, draws, s) for s in range(POPULATIONS))
        plain, *rest = figures = np.mean(runs, axis=0)
        cells = [f"{(m / plain[0]) ** 0.5:.2f}, {c:.3f}, {w / plain[2]:.2f}" for m, c, w, _ in rest]
        power = figures[:, 3].round(2)
        print(f"| {name} | {plain[1]:.3f} |", " | ".join(cells), "| power", power, flush=True)
