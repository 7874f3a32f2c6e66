"""How often 5% tests reject a true hypothesis, and how long their intervals are.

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
SERIES = {"time": "time", "lags": 2}
BY_UNIT, OWN_DF, ADJUSTED = (
    {"unit": "unit"},
    {"inference": "satterthwaite"},
    {"inference": "adjusted"},
)


def panel(rng, units=UNITS, periods=PERIODS):
    unit, time = np.divmod(np.flatnonzero(rng.random(units * periods) < KEPT), periods)
    east, north = rng.random((2, units))[:, unit]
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


def staggered(rng, units=UNITS, periods=PERIODS):
    data = panel(rng, units, periods)
    return data.assign(
        x=1.0 * (data.time >= (2 + data.unit % 10) * periods / PERIODS)
    ), "y ~ x | unit + time"


def pooled(rng):
    data = panel(rng)
    return data.assign(x=effects(data, rng) + rng.normal(size=len(data))), "y ~ x"


def series(rng):
    data = pd.DataFrame({"unit": 0, "time": range(120)})
    return data.assign(x=1 + moving_average(data, rng)), "y ~ x"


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
    return rng.normal(size=(data.unit.max() + 1, data.time.max() + 1)).cumsum(axis=1)[
        data.unit, data.time
    ]


def effects(data, rng, persistence=0.0):
    """Of units and of periods."""
    periods = rng.normal(size=PERIODS)
    for t in range(1, PERIODS):
        periods[t] = persistence * periods[t - 1] + (1 - persistence**2) ** 0.5 * periods[t]
    return rng.normal(size=UNITS)[data.unit] + periods[data.time]


def moving_average(data, rng, lags=2):
    """Effects of periods that last exactly as long as the lags."""
    shocks = rng.normal(size=data.time.max() + 1 + lags)
    return np.convolve(shocks, np.ones(lags + 1), "valid")[data.time] / np.sqrt(lags + 1)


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
    "staggered; moving-average slopes": (staggered, slopes(moving_average), TWO_WAY),
    "the same with one lag, 100 units": (
        partial(staggered, units=100),
        slopes(partial(moving_average, lags=1)),
        TWO_WAY | {"lags": 1},
    ),
    "the same with two lags, 12 × 40": (
        partial(staggered, units=12, periods=40),
        slopes(moving_average),
        TWO_WAY,
    ),
    "one series of 120; moving-average slopes": (series, slopes(moving_average), SERIES),
    "pooled; unit and period effects": (pooled, effects, TWO_WAY),
    "pooled; unit and period slopes": (pooled, slopes(effects), TWO_WAY),
    "spatial; random walks": (places, walks, SPATIAL),
    "spatial; local shocks": (places, nearby, SPATIAL),
    "spatial; local slopes": (places, slopes(nearby), SPATIAL),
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


def ways_of_testing(dependence):
    """By column. None where a method does not apply."""
    has_lags, has_units = "lags" in dependence, "unit" in dependence
    return {
        "ET": dependence,
        "ET, Satterthwaite": dependence | OWN_DF if has_lags else None,
        "ET, adjusted": dependence | ADJUSTED,
        "cr3": dependence | OWN_DF | {"method": "cr3"},
        "cr3 by unit": BY_UNIT | OWN_DF | {"method": "cr3"} if has_units else None,
    }


def draw(design, errors, dependence, seed):
    """For each way of testing: the estimate, whose true value is zero, and its half-interval."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    data, formula = design(rng)
    data["y"] = errors(data, rng) + rng.normal(size=len(data))
    rows = []
    for options in ways_of_testing(dependence).values():
        rows.append([np.nan, np.nan])
        if options is not None:
            result = cv.regress(formula, data, **options).contrast("x")
            rows[-1] = [result.params.iloc[0], np.diff(result.conf_int())[0, 0] / 2]
    return rows


def single_tests(seeds):
    """Each cell has the rejection rate, and the mean length over that with the true variance."""
    print(" | ".join(["design; errors", *ways_of_testing({})]))
    for name, case in (INSIDE | OUTSIDE).items():
        draws = np.array(Parallel(-1)(delayed(draw)(*case, seed) for seed in seeds))
        cells = []
        for estimates, halves in draws.transpose(1, 2, 0):
            known = ~np.isnan(halves)
            cells.append("")
            if known.mean() > 0.9:
                rate = np.mean(np.abs(estimates[known]) > halves[known])
                length = halves[known].mean() / (1.96 * np.sqrt(np.mean(estimates**2)))
                cells[-1] = f"{rate:.3f} ({length:.2f})"
        print(" | ".join([name, *cells]), flush=True)


#: Units, treated units, and restrictions.
EVENT_STUDIES = [(20, 10, 7), (30, 8, 4), (40, 20, 10)]
JOINT_WAYS = {
    "ET": BY_UNIT,
    "ET, Satterthwaite": BY_UNIT | OWN_DF,
    "ET, adjusted": BY_UNIT | ADJUSTED,
    "ET with lags, adjusted": TWO_WAY | ADJUSTED,
    "cr2": BY_UNIT | OWN_DF | {"method": "cr2"},
    "cr3": BY_UNIT | OWN_DF | {"method": "cr3"},
}


def joint_draw(units, treated, count, errors, seed):
    """For each way of testing, the p-values of the true hypothesis and of a false one."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    data = panel(rng, units, count + 1)
    terms = {f"e{t}": 1.0 * ((data.unit < treated) & (data.time == t + 1)) for t in range(count)}
    data = data.assign(y=errors(data, rng) + rng.normal(size=len(data)), **terms)
    formula, rows = f"y ~ {' + '.join(terms)} | unit + time", []
    false = 4 * np.sqrt(1 / treated + 1 / (units - treated))
    for options in JOINT_WAYS.values():
        fit = cv.regress(formula, data, **options)
        try:
            rows.append([fit.wald_test(np.eye(count), values=v).p_value for v in (0, false)])
        except cv.ConicVarError:
            rows.append([np.nan, np.nan])
    return rows


def joint_tests(seeds):
    """Each cell has the rejection rate, and the power. A test that is refused rejects nothing."""
    print(" | ".join(["units, treated, restrictions; errors", *JOINT_WAYS]))
    for study in EVENT_STUDIES:
        for name, errors in {"iid": nothing, "random walks": walks}.items():
            draws = Parallel(-1)(delayed(joint_draw)(*study, errors, seed) for seed in seeds)
            cells = map("{0[0]:.3f} ({0[1]:.2f})".format, np.mean(np.array(draws) < 0.05, axis=0))
            print(" | ".join([f"{', '.join(map(str, study))}; {name}", *cells]), flush=True)


if __name__ == "__main__":
    count = int((*sys.argv, 600)[1])
    single_tests(range(FIRST_SEED, FIRST_SEED + count))
    joint_tests(range(FIRST_SEED, FIRST_SEED + count // 2))
