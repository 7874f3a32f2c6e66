"""Experiments, exposure designs and the minimax criterion."""

from functools import partial

import numpy as np
import pandas as pd
from gain_over_et import families, minimax
from measuring import in_own_process, peak_gigabytes, report, timed

import conicvar as cv


def pairs(count):
    rng = np.random.default_rng(count)
    data = pd.DataFrame(rng.normal(size=(2 * count, 3)), columns=["y", "a", "b"])
    return data.assign(pair=data.index // 2, treated=data.index % 2, a=np.exp(data.a))


#: A treated unit against an undisturbed one; and a neighbourhood all treated against none treated.
#: From the units' own treatments, and how many of the three neighbours are treated.
EXPOSURES = {
    "direct": (0.2, lambda own, near: (own, ~own & (near == 0))),
    "total": (0.5, lambda own, near: (own & (near == 3), ~own & (near == 0))),
}


def spillovers(units, kind, draws=20_000):
    rng, (chance, exposed) = np.random.default_rng(0), EXPOSURES[kind]
    neighbours = (np.arange(units)[:, None] + rng.integers(1, units, (units, 3))) % units
    treated = rng.random((draws, units)) < chance
    design = cv.exposure_design(*exposed(treated, treated[:, neighbours].sum(axis=2)))
    solution, seconds = timed(lambda: design.solution)
    w = np.asarray(design.design.weights)
    rival = np.asarray(design.bound("aronow_samii"))
    matrices = w, np.asarray(solution.matrix), rival
    truth, ours, other = (np.trace(a) + 1.6 * np.trace(a, units) for a in matrices)
    detail = f"gap {solution.gap:.0e}, {peak_gigabytes():.1f} GB, over the variance "
    detail += f"{ours / truth:.2f} against {other / truth:.2f}"
    holds = solution.gap <= 1e-3 and peak_gigabytes() < 8
    return seconds, timed(lambda: np.linalg.eigh(w), 2)[1], detail, holds


def categories(rows, role, blocks):
    data = pairs(rows // 2).assign(block=lambda d: d.pair // 10)
    data["c"] = pd.Categorical(np.random.default_rng(0).integers(200, size=rows))
    work = partial(cv.experiment, "y ~ treated", data, blocks=blocks, **{role: ["a", "c"]})
    return timed(work)[1], peak_gigabytes()


def experiments():
    fit = partial(cv.experiment, "y ~ treated", blocks="pair", moderators=["a", "b"])
    few, many = (timed(partial(fit, pairs(count)))[1] for count in (1000, 5000))
    report("5,000 pairs with moderators, against 1,000", many, few, 7)
    for kind in EXPOSURES:
        seconds, eigh, *rest = in_own_process(spillovers, 500, kind)
        report(f"{kind} effect, 500 units, against one eigh", seconds, eigh, 300, *rest)
    for role, blocks in [("covariates", None), ("covariates", "block"), ("moderators", "block")]:
        (base, _), (seconds, peak) = (
            in_own_process(categories, n, role, blocks) for n in (250_000, 10**6)
        )
        name = f"{role} of 200 categories, blocks={blocks}: a million rows against a quarter"
        report(name, seconds, base, 5, f"{peak:.1f} GB")


def families_of_priors():
    design, named = families(1000, 30, 2)
    noise, *others = named["known"]
    prior = cv.priors.Gaussian(
        sigma=sum(others, noise * cv.weights.identity(design.size)), mean_cov=1.0
    )
    base = timed(lambda: cv.solve(design, "mse", prior), 2)[1]
    for name, parts in named.items():
        for factor in (2, 3, 10, None):
            best, seconds = timed(partial(minimax, design, parts, factor))
            report(
                f"minimax, shape {name}, factor {factor}",
                seconds,
                base,
                30,
                f"gap {best.gap:.0e}",
                best.gap <= 1e-3,
            )
