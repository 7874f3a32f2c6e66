"""Valid intervals under variances within a factor of each other, beside the simplest rivals.

python tests/benchmarks/bounded_variances.py   prints its table in docs/intervals.md
"""

import warnings

import numpy as np

import conicvar as cv

REGRESSORS = {
    "one treated row": lambda n: np.arange(n) < 1,
    "four treated rows": lambda n: np.arange(n) < 4,
    "a log-normal regressor": lambda n: np.random.default_rng(0).lognormal(size=n),
}
SETTINGS = ((50, 3), (50, 10), (500, 3))


def lengths(regressor, ratio):
    n = len(regressor)
    x = np.column_stack([np.ones(n), regressor])
    c, m = np.linalg.pinv(x)[1], np.eye(n) - x @ np.linalg.pinv(x)
    hc2 = np.divide(c**2, m.diagonal(), out=np.zeros(n), where=m.diagonal() > 1e-9)
    cone = cv.cones.Diagonal(n, max_ratio=ratio)
    design = cv.Design(cv.means.Span(x), cone, cv.weights.contrast(c))
    rivals = {"classical": m * (c @ c) / (n - 2), "HC2": m * hc2 @ m}
    found = cv.compare(design, rivals, cv.priors.Point(sigma=1.0), annihilate=x, coverage=0.95)
    (best,) = found.optima.values()
    figures = [*(found.lengths[name] for name in rivals), best.length_ratio]
    return f"{', '.join(f'{each:.2f}' for each in figures)} ({best.gap:.1%})"


if __name__ == "__main__":
    warnings.simplefilter("ignore", cv.ConicVarWarning)
    print(f"| Design | {' | '.join(f'n = {n}, a factor of {r}' for n, r in SETTINGS)} |")
    print("| --- " * (1 + len(SETTINGS)) + "|")
    for name, make in REGRESSORS.items():
        print(f"| {name} | {' | '.join(lengths(make(n), r) for n, r in SETTINGS)} |")
