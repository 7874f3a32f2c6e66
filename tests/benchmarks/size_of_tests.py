"""How often 5% tests reject a true hypothesis, on small panels with holes.

python tests/benchmarks/size_of_tests.py [REPLICATIONS]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import conicvar as cv

UNITS, PERIODS, KEPT, FIRST_SEED = 36, 9, 0.9, 20_000_000
TWO_WAY = {"unit": "unit", "time": "time", "lags": 2}
SPATIAL = {"dependence": cv.dependence.Spatial("east", "north", cutoff=0.25, distance="planar")}
DYADIC = {"dependence": cv.dependence.Dyadic("unit", "other")}
BY_UNIT = {"unit": "unit", "inference": "satterthwaite"}


def panel(rng):
    unit, time = np.divmod(np.flatnonzero(rng.random(UNITS * PERIODS) < KEPT), PERIODS)
    east, north = rng.random((2, UNITS))[:, unit]
    return pd.DataFrame({"unit": unit, "time": time, "east": east, "north": north})


def event_study(rng):
    data = panel(rng)
    terms = {f"e{t}": 1.0 * ((data.unit % 2 == 0) & (data.time == t)) for t in range(PERIODS)}
    del terms["e3"]
    terms["x"] = terms.pop("e5")
    return data.assign(**terms), f"y ~ {' + '.join(terms)} | unit + time"


def few_treated(rng):
    data = panel(rng)
    return data.assign(x=1.0 * ((data.unit < 4) & (data.time > 3))), "y ~ x | unit + time"


def staggered(rng):
    data = panel(rng)
    return data.assign(x=1.0 * (data.time >= 2 + data.unit % 10)), "y ~ x | unit + time"


def pooled(rng):
    data = panel(rng)
    return data.assign(x=effects(data, rng) + rng.normal(size=len(data))), "y ~ x"


def places(rng):
    data = panel(rng)
    return data.assign(x=nearby(data, rng) + walks(data, rng) / 2), "y ~ x | time"


def dyads(rng):
    first, second = np.nonzero(np.triu(rng.random((24, 24)) < KEPT, 1))
    data = pd.DataFrame({"unit": first, "other": second})
    return data.assign(x=agents(data, rng) + rng.normal(size=len(data))), "y ~ x"


def nothing(data, rng):
    return np.zeros(len(data))


def walks(data, rng):
    return rng.normal(size=(UNITS, PERIODS)).cumsum(axis=1)[data.unit, data.time]


def effects(data, rng, persistence=0.0):
    """Of units and of periods."""
    periods = rng.normal(size=PERIODS)
    for t in range(1, PERIODS):
        periods[t] = persistence * periods[t - 1] + (1 - persistence**2) ** 0.5 * periods[t]
    return rng.normal(size=UNITS)[data.unit] + periods[data.time]


def nearby(data, rng, reach=0.125):
    """Shocks that each cover a disc, so that places twice that far apart are independent."""
    centres = rng.uniform(-reach, 1 + reach, size=(2, 300))
    covered = (
        np.hypot(*(data[["east", "north"]].to_numpy().T[:, :, None] - centres[:, None])) < reach
    )
    return covered @ rng.normal(size=300) / np.sqrt(covered.sum(axis=1).mean())


def agents(data, rng):
    shocks = rng.normal(size=24)
    return shocks[data.unit] + shocks[data.other]


def slopes(shocks):
    return lambda data, rng: data.x * shocks(data, rng)


#: By name: the design, the errors beside iid noise, and the dependence that is declared.
INSIDE = {
    "event study; iid": (event_study, nothing, TWO_WAY),
    "event study; random walks": (event_study, walks, TWO_WAY),
    "4 treated units; iid": (few_treated, nothing, TWO_WAY),
    "4 treated units; random walks": (few_treated, walks, TWO_WAY),
    "staggered; random walks": (staggered, walks, TWO_WAY),
    "staggered; unit and period slopes": (staggered, slopes(effects), TWO_WAY),
    "pooled; unit and period effects": (pooled, effects, TWO_WAY),
    "pooled; unit and period slopes": (pooled, slopes(effects), TWO_WAY),
    "spatial; random walks": (places, walks, SPATIAL),
    "spatial; local shocks": (places, nearby, SPATIAL),
    "dyadic; agent effects": (dyads, agents, DYADIC),
    "dyadic; agent slopes": (dyads, slopes(agents), DYADIC),
}
OUTSIDE = {
    "staggered; period slopes are an AR(1) of 0.5": (
        staggered,
        slopes(partial(effects, persistence=0.5)),
        TWO_WAY,
    ),
    "pooled; period slopes are an AR(1) of 0.5": (
        pooled,
        slopes(partial(effects, persistence=0.5)),
        TWO_WAY,
    ),
    "spatial; shocks reach twice the cutoff": (places, partial(nearby, reach=0.25), SPATIAL),
}
COLUMNS = ["ET", "ET, satterthwaite", "ET, adjusted", "cr3", "cr3, two ways", "optimal"]


def draw(design, errors, dependence, seed):
    """Whether each test rejects; NaN where its method does not apply or gives no error."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    data, formula = design(rng)
    data["y"] = errors(data, rng) + rng.normal(size=len(data))
    ways = [
        dependence,
        dependence | {"inference": "satterthwaite"},
        dependence | {"inference": "adjusted"},
    ]
    ways += [
        BY_UNIT | {"method": "cr3"},
        BY_UNIT | {"method": "cr3", "time": "time"},
        BY_UNIT | {"method": "optimal"},
    ]
    p = np.full(len(ways), np.nan)
    for k in range(len(ways)) if dependence is TWO_WAY else (0, 2):
        p[k] = cv.regress(formula, data, **ways[k]).contrast("x").p_values.iloc[0]
    return np.where(np.isnan(p), np.nan, p < 0.05)


if __name__ == "__main__":
    seeds = range(FIRST_SEED, FIRST_SEED + int((*sys.argv, 1000)[1]))
    print(" | ".join(["design; errors", *COLUMNS]))
    for name, case in (INSIDE | OUTSIDE).items():
        rates = np.mean(Parallel(-1)(delayed(draw)(*case, seed) for seed in seeds), axis=0)
        print(" | ".join([name, *("" if np.isnan(x) else f"{x:.3f}" for x in rates)]), flush=True)
