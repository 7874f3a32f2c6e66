"""Times conicvar and a baseline in one run, and checks that their answers agree.

    python tests/benchmarks/run.py [GROUP ...]

The groups are listed in `GROUPS`. It needs the test and sdpa extras, takes about half an hour, and
exits 1 if a target is missed.
"""

import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from covariances import covariance, dependence, irregular
from default_speed import default_speed
from measuring import MISSED
from no_symmetry import no_symmetry
from randomised_designs import experiments, families_of_priors
from residuals import overlapping_jackknife, residuals
from series import series
from shortest import shortest
from solving import solver

GROUPS = {
    group.__name__: group
    for group in (
        solver,
        no_symmetry,
        series,
        shortest,
        default_speed,
        covariance,
        irregular,
        dependence,
        residuals,
        overlapping_jackknife,
        experiments,
        families_of_priors,
    )
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("work | ours (s) | baseline (s) | ratio | detail | target")
    for name in sys.argv[1:] or GROUPS:
        GROUPS[name]()
    sys.exit(1 if MISSED else 0)
