"""Draws the README's figure: ``python docs/figure.py``."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import conicvar as cv

RED, ORANGE, BLUE, GREY = "#D55E00", "#E69F00", "#0072B2", "#555555"
warnings.simplefilter("ignore", cv.ConicVarWarning)
rng = np.random.default_rng(0)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")

# A law in some of 40 states of unequal size. The audit's figures are exact.
state = np.repeat(range(40), rng.integers(2, 12, 40))
firm, year = np.divmod(np.arange(8 * len(state)), 8)
panel = pd.DataFrame({"state": state[firm], "year": year, "y": rng.normal(size=len(firm))})
counts = [2, 3, 4, 6, 8, 12, 16, 20]
for method, label, colour, line in [
    ("cr3", "jackknife (cr3)", ORANGE, "--"),
    ("optimal", "trimmed jackknife (optimal)", BLUE, "-"),
    ("cluster_unit", "usual clustered errors", RED, "-."),
]:
    laws = (panel.assign(law=1.0 * ((panel.state < k) & (panel.year > 3))) for k in counts)
    fits = (cv.regress("y ~ law | state + year", d, unit="state", method=method) for d in laws)
    left.plot(
        counts, [fit.audit().expected["law"] for fit in fits], line, color=colour, lw=2, label=label
    )
left.axhspan(0, 1, color=RED, alpha=0.08, linewidth=0)
left.text(19.8, 0.05, "too small", ha="right", color=GREY)
left.set(xlabel="treated states, of 40", ylabel="expected estimate / true variance")
left.set(
    title="A regression with few treated clusters", xlim=(2, 20), ylim=(0, None), xticks=counts
)
left.legend(frameon=False)

# Fifty pairs, in which the effect rises with a covariate. Only the assignment is redrawn.
pair = np.arange(100) // 2
age, untreated = rng.normal(size=50)[pair], rng.normal(size=100)
gains, lengths = 1 + 2 * age, []
for _ in range(500):
    treated = np.arange(100) % 2 == rng.integers(2, size=50)[pair]
    trial = {"y": untreated + treated * gains, "treated": treated, "pair": pair, "age": age}
    fits = (cv.experiment("y ~ treated", trial, blocks="pair", moderators=m) for m in (None, "age"))
    lengths.append([np.ptp(fit.conf_int().to_numpy()) for fit in fits])
looks = [("usual paired interval", RED, "-."), ("with the covariate as moderator", BLUE, "-")]
for values, (label, colour, line) in zip(np.transpose(lengths), looks, strict=True):
    right.hist(values, 15, histtype="step", color=colour, linestyle=line, lw=2, label=label)
right.set(xlabel="length of the 95% interval, over 500 assignments", yticks=[], xlim=(0, None))
right.set(title="Matched pairs with an effect that varies", ylim=(0, 1.35 * right.get_ylim()[1]))
right.legend(frameon=False, loc="upper left")
for ax in (left, right):
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
