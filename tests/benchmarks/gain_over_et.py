"""The MSE of the optimal estimator over that of ET, under the right prior and under wrong ones.

python tests/benchmarks/gain_over_et.py [UNITSxPERIODSxLAGS ...]
"""

import sys
import time
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import numpy as np
import reference as ref

import conicvar as cv

PANELS = ["50x120x0", "2000x500x0", "44x30x2", "1000x30x2", "44x119x2"]


def truths(units, periods, lags):
    """The prior that the estimator is tuned to, and then five others."""
    unit, period = ref.balanced(units, periods)
    noise, by_unit = cv.weights.identity(len(unit)), cv.weights.cluster(unit)
    by_period = cv.weights.hac(len(unit), lags=lags, time=period)
    sigma = noise + by_unit + by_period
    moments = {
        "as assumed": (sigma, 1.0),
        "equal means": (sigma, 0.0),
        "means 10x": (sigma, 10.0),
        "unit means": (sigma, by_unit),
        "no period effects": (noise + by_unit, 1.0),
        "no unit effects": (noise + by_period, 1.0),
    }
    return {name: cv.priors.Gaussian(sigma=s, mean_cov=m) for name, (s, m) in moments.items()}


def main(panels):
    print(" | ".join(["panel", "A1 = 0", *truths(2, 2, 0), "gap", "seconds"]))
    for panel in panels:
        shape = [int(part) for part in panel.split("x")]
        design, priors = ref.panel_problem(*shape)[0], truths(*shape)
        et = cv.truncate(design.weights)
        for centred in (False, True):
            start = time.perf_counter()
            ones = np.ones(design.size) if centred else None
            best = cv.solve(design, "mse", priors["as assumed"], annihilate=ones)
            seconds = time.perf_counter() - start
            ratios = [
                cv.risk(design, best, p).mse / cv.risk(design, et, p).mse for p in priors.values()
            ]
            cells = [panel, "yes" if centred else "no", *(f"{ratio:.2f}" for ratio in ratios)]
            print(" | ".join([*cells, f"{best.gap:.0e}", f"{seconds:.1f}"]), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:] or PANELS)
