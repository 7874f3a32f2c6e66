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


def priors_of(units, periods, lags):
    """The prior that the estimator is tuned to, five that may be safeguards, and four never so."""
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
        "noise alone": (noise, 0.0),
        "period means": (sigma, cv.weights.cluster(period)),
        "unit effects 10x": (sigma + 9 * by_unit, 1.0),
        "period effects 10x": (sigma + 9 * by_period, 1.0),
    }
    return {name: cv.priors.Gaussian(sigma=s, mean_cov=m) for name, (s, m) in moments.items()}


def main(panels):
    print(" | ".join(["panel", "constraint", *priors_of(2, 2, 0), "gap", "seconds"]))
    for panel in panels:
        shape = [int(part) for part in panel.split("x")]
        design, priors = ref.panel_problem(*shape)[0], list(priors_of(*shape).values())
        of_et = [cv.risk(design, cv.truncate(design.weights), prior).mse for prior in priors]
        constraints = {
            "none": {},
            "A1 = 0": {"annihilate": np.ones(design.size)},
            "safeguards": {"safeguard": priors[1:6]},
        }
        for name, options in constraints.items():
            start = time.perf_counter()
            best = cv.solve(design, "mse", priors[0], **options)
            seconds = time.perf_counter() - start
            ratios = np.divide([cv.risk(design, best, prior).mse for prior in priors], of_et)
            cells = [panel, name, *(f"{ratio:.2f}" for ratio in ratios)]
            print(" | ".join([*cells, f"{best.gap:.0e}", f"{seconds:.1f}"]), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:] or PANELS)
