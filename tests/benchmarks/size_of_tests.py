"""How often 5% tests reject a true slope, and the mean length of their intervals.

python tests/benchmarks/size_of_tests.py [REPLICATIONS]
"""

import sys
import warnings

import numpy as np
from joblib import Parallel, delayed

import conicvar as cv
from conicvar._simulation.scenarios import BETA

INFERENCES = ("normal", "t", "satterthwaite")
#: Units, periods, persistence, and the share of the rows that is kept.
DESIGNS = [
    (50, 120, 0.25, 1),
    (50, 120, 0.75, 1),
    (10, 120, 0.25, 1),
    (50, 12, 0.25, 1),
    (50, 25, 0.5, 1),
    (8, 10, 0.0, 1),
    (25, 18, 0.5, 0.7),
    (12, 30, 0.75, 0.7),
]
FIRST_SEED = 20_000_000


def draw(units, periods, rho, kept, seed):
    warnings.simplefilter("ignore")
    panel = cv.PanelScenario(units=units, periods=periods, rho=rho, delta=0.0).panel(seed=seed)
    panel = panel.sample(frac=kept, random_state=seed)
    fits = (cv.regress("y ~ x", panel, unit="firm", time="year", inference=i) for i in INFERENCES)
    ends = [fit.conf_int().loc["x"] for fit in fits]
    return [(not low <= BETA <= high, high - low) for low, high in ends]


if __name__ == "__main__":
    seeds = range(FIRST_SEED, FIRST_SEED + int((*sys.argv, 2000)[1]))
    print(" | ".join(["design", *(f"{name}: size, length" for name in INFERENCES)]))
    for design in DESIGNS:
        means = np.mean(Parallel(-1)(delayed(draw)(*design, seed) for seed in seeds), axis=0)
        cells = (f"{size:.3f}, {length / means[0, 1]:.2f}" for size, length in means)
        print(" | ".join([str(design), *cells]), flush=True)
