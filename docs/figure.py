"""Draws the README's figure: ``python docs/figure.py``. It needs CONICVAR_DATA."""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import conicvar as cv

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "benchmarks"))

import simulations as benchmark

RED, ORANGE, BLUE, GREY = "#D55E00", "#E69F00", "#0072B2", "#555555"
warnings.simplefilter("ignore", cv.ConicVarWarning)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.7), layout="constrained")

# The mean of a short series. These coverages are exact.
n = 48
mean, demean = cv.weights.contrast(np.ones(n) / n), np.eye(n) - 1 / n
design = cv.Design(cv.means.Constant(n), cv.cones.AR1(n, low=0, high=0.6), mean)
options = {"prior": cv.priors.Point(sigma=1.0), "annihilate": np.ones(n)}
estimators = {
    "shortest valid interval": cv.solve(design, "level", coverage=0.95, **options),
    "conservative variance of least MSE": cv.solve(design, "mse", **options),
    "Newey–West": demean @ np.asarray(cv.weights.hac(n, lags=4)) @ demean / n**2,
}
cv.plots.coverage(design, estimators, ax=left)
for line, colour, style in zip(left.lines, (BLUE, ORANGE, RED), ("-", "--", "-."), strict=False):
    line.set(color=colour, linestyle=style, linewidth=2)
left.set(title="A 95% interval for the mean of 48 readings", xlabel="autocorrelation")
left.legend(frameon=False, loc="lower left")

# Four regressions, with shocks to the level and the slope.
looks = {"default": (BLUE, "o"), "ET": (RED, "^")}
designs = {
    "series": benchmark.series,
    "panel": benchmark.mortality,
    "map": benchmark.quakes,
    "few treated": benchmark.clusters,
}
for name, regression in designs.items():
    points = {
        row["method"]: (row["length"], 1 - row["size"]) for row in benchmark.rows(regression, looks)
    }
    right.plot(*np.transpose(list(points.values())), color="0.85", zorder=0)
    right.annotate(name, points["ET"], (7, -7), textcoords="offset points", color=GREY)
    for method, (colour, marker) in looks.items():
        right.plot(*points[method], marker, color=colour, label=method if name == "map" else None)
right.axhline(0.95, color=GREY, linestyle=":")
right.set(title="95% intervals for a slope", ylabel="worst coverage")
right.set(xlabel="length, over that with the true variance")
right.legend(frameon=False, loc="lower right")
for ax in (left, right):
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
