"""The most of ET's MSE that the minimax estimator has anywhere in a family of priors.

python tests/benchmarks/gain_over_et.py [UNITSxPERIODSxLAGS ...]
"""

import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import reference as ref

import conicvar as cv

PANELS = ["50x120x0", "50x12x2", "44x30x2", "1000x30x2"]
FACTORS = [1, 2, 3, 10, None]


def families(units, periods, lags):
    """The design, and the parts of Σ without and with independent period effects."""
    unit, period = ref.balanced(units, periods)
    by_period = cv.weights.hac(len(unit), lags=lags, time=period)
    parts = [1.0, cv.weights.cluster(unit), by_period]
    wider = {"unknown": [*parts, cv.weights.cluster(period)]} if lags else {}
    return ref.panel_problem(units, periods, lags)[0], {"known": parts} | wider


def minimax(design, parts, factor):
    family = cv.priors.Family(sigma=parts, mean_cov=[1.0], factor=factor)
    return cv.solve(design, "minimax", family, tolerance=1e-3)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(" | ".join(["panel", "serial correlation's shape", *map(str, FACTORS), "largest gap"]))
    for panel in sys.argv[1:] or PANELS:
        design, named = families(*map(int, panel.split("x")))
        for name, parts in named.items():
            found = [minimax(design, parts, factor) for factor in FACTORS]
            cells = [*(f"{s.value:.3f}" for s in found), f"{max(s.gap for s in found):.0e}"]
            print(" | ".join([panel, name, *cells]), flush=True)
