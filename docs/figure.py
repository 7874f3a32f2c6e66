"""Draws the README's figure: ``python docs/figure.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import conicvar as cv

unit, time = np.divmod(np.arange(48), 8)
cgm = cv.weights.two_way(unit, time)
design = cv.Design(cv.means.Unrestricted(48), cv.cones.TwoWay(unit, time), cgm)
sigma = cv.weights.identity(48) + cv.weights.cgm2(unit, time)
best = cv.solve(design, "mse", cv.priors.Gaussian(sigma=sigma, mean_cov=1.0))
pattern = (-1.0) ** (unit + time // 2)

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.3), layout="constrained")
cv.plots.witness(pattern, unit=unit, time=time, ax=left)
left.set_title("Means that cancel in every unit and period")
sizes = np.linspace(0, 3, 25)
for name, a, style in [
    ("ET", cv.truncate(cgm), {"color": "#E69F00", "linestyle": "--"}),
    ("least-MSE conservative estimator", best, {"color": "#0072B2", "linestyle": "-."}),
    ("usual two-way cluster estimator", cgm, {"color": "#D55E00"}),
]:
    risks = [cv.risk(design, a, cv.priors.Point(mean=s * pattern, sigma=sigma)) for s in sizes]
    right.plot(sizes, [r.level / r.target for r in risks], label=name, linewidth=2, **style)
right.axhspan(0, 1, color="#D55E00", alpha=0.08, linewidth=0)
right.text(2.95, 0.96, "too small", ha="right", va="top", color="#555555")
right.set(xlabel="size of the means", ylabel="expected estimate / true variance", xlim=(0, 3))
right.set(title="What they do to variance estimators", ylim=(0.3, 1.2))
right.spines[["top", "right"]].set_visible(False)
right.legend(frameon=False, loc="lower left")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
