"""Draws the README's figure: ``python docs/figure.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import conicvar as cv

UNITS, PERIODS, LAGS = 20, 16, 2
unit, time = np.divmod(np.arange(n := UNITS * PERIODS), PERIODS)
w = cv.weights.chs(unit, time, lags=LAGS)
design = cv.Design(cv.means.Unrestricted(n), cv.cones.Panel(unit, time, lags=LAGS), w)
sigma = cv.weights.identity(n) + cv.weights.cluster(unit) + cv.weights.hac(n, lags=LAGS, time=time)
prior = cv.priors.Gaussian(sigma=sigma, mean_cov=1.0)
estimators = [
    ("usual two-way estimator with lags", w, "#D55E00", "-"),
    ("eigenvalue truncation (ET)", cv.truncate(w), "#E69F00", "--"),
    ("least MSE, from the SDP", cv.solve(design, "mse", prior).matrix, "#0072B2", "-."),
]
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")

# Half of the units step up halfway through, and the others step down.
pattern, sizes = (-1.0) ** unit * np.where(time < PERIODS / 2, 1, -1), np.linspace(0, 5, 25)
normal = np.random.default_rng(0).multivariate_normal(
    np.zeros(n), np.asarray(sigma) + np.eye(n), 20_000
)
for name, a, colour, dashes in estimators:
    risks = [cv.risk(design, a, cv.priors.Point(mean=s * pattern, sigma=sigma)) for s in sizes]
    left.plot(sizes, [r.level / r.target for r in risks], dashes, color=colour, lw=2, label=name)
left.axhspan(0, 1, color="#D55E00", alpha=0.08, linewidth=0)
left.text(4.95, 0.98, "too small", ha="right", va="top", color="#555555")
left.set(
    xlabel="size of the differences in means", ylabel="expected estimate / target", xlim=(0, 5)
)
left.set(title="Unequal means pull the usual estimator down", ylim=(0, None))
left.legend(frameon=False, loc="lower left")

for name, a, colour, dashes in estimators[1:]:
    risk = cv.risk(design, a, prior)
    ratios = np.sum((normal @ np.asarray(a)) * normal, axis=1) / risk.target
    label = f"{name}: relative MSE {risk.mse / risk.target**2:.2f}"
    lines = {"color": colour, "linestyle": dashes, "linewidth": 2, "histtype": "step"}
    right.hist(ratios, np.linspace(0, 3.5, 50), density=True, label=label, **lines)
right.axvline(1, color="#555555", linewidth=0.8)
right.set(xlabel="estimate / target, over 20,000 samples", yticks=[], xlim=(0, 3.5))
right.set(
    title="Among safe estimators, the SDP's is the tighter", ylim=(0, 1.25 * right.get_ylim()[1])
)
right.legend(loc="upper right", edgecolor="white", framealpha=1)
for ax in (left, right):
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
