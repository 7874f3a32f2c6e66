"""Experiments, exposure designs and the minimax criterion."""

from functools import partial
from itertools import product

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
    truth, other = (np.trace(a) + 1.6 * np.trace(a, units) for a in (w, rival))
    detail = f"gap {solution.gap:.0e}, {peak_gigabytes():.1f} GB, over the variance "
    detail += f"{solution.value / truth:.2f} against {other / truth:.2f}"
    holds = solution.gap <= 1e-3 and peak_gigabytes() < 8
    return seconds, timed(lambda: np.linalg.eigh(w), 2)[1], detail, holds


def experiments():
    fit = partial(cv.experiment, "y ~ treated", blocks="pair", moderators=["a", "b"])
    few, many = (timed(partial(fit, pairs(count)))[1] for count in (1000, 5000))
    report("5,000 pairs with moderators, against 1,000", many, few, 7)
    for units, kind in product((500, 2000), EXPOSURES):
        seconds, eigh, *rest = in_own_process(spillovers, units, kind)
        limit = 50 if units == 500 else np.inf
        report(f"{kind} effect, {units} units, against one eigh", seconds, eigh, limit, *rest)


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
