"""The estimators that see the regressors: five, with unit and year effects."""

import numpy as np
import pandas as pd
from measuring import in_own_process, peak_gigabytes, report, timed

import conicvar as cv

FORMULA = "y ~ law + a + b + c + d | unit + year"
POOLED = "y ~ law + a + b + c + d"
JACKKNIFE = {"method": "cr3"}


def states(rows, count, years=20):
    """Firms in states of very unequal size, with holes, in shuffled rows. A tenth are treated."""
    rng = np.random.default_rng(0)
    units = int(rows / years / 0.9)
    sizes = rng.lognormal(size=count)
    state = np.r_[np.arange(count), rng.choice(count, units - count, p=sizes / sizes.sum())]
    unit, year = np.divmod(rng.permutation(units * years)[:rows], years)
    data = pd.DataFrame(rng.normal(size=(rows, 5)), columns=list("yabcd"))
    data = data.assign(unit=unit, year=year, state=state[unit], a=np.exp(data.a))
    return data.assign(law=1.0 * ((data.state % 10 == 0) & (year > 5 + data.state % 7)))


def fit_seconds(data, repeats=3, show=lambda fit: fit.to_frame(), **options):
    return timed(lambda: show(cv.regress(FORMULA, data, **options)), repeats)


def memory(rows):
    fit_seconds(
        states(rows, rows // 1000), 1, unit="state", method="cr2", inference="satterthwaite"
    )
    return peak_gigabytes()


def residuals():
    import pyfixest as pf

    small, large = states(100_000, 100), states(1_000_000, 1000)
    theirs, base = timed(
        lambda: pf.feols(FORMULA, small, vcov={"CRV3": "state"}, ssc=pf.ssc(False, "none", False))
    )
    ours, seconds = fit_seconds(small, unit="state", method="cr3")
    agree = np.allclose(ours.std_error, theirs.se(), rtol=1e-4)
    report("cr3, 100,000 rows, against pyfixest", seconds, base, 1 / 30, holds=agree)

    plain = fit_seconds(large, unit="state", method="et")[1]
    for options in ({"method": "cr2"}, {"method": "cr3"}):
        report(
            f"{options['method']}, a million rows",
            fit_seconds(large, unit="state", **options)[1],
            plain,
            3,
        )
    half, whole = (in_own_process(memory, rows) for rows in (500_000, 1_000_000))
    report("cr2's memory in GB, against half the rows", whole, half, 2.1)

    for data in (small, large):
        one = {"show": lambda fit: fit.contrast("law"), "unit": "state"}
        seconds, base = (fit_seconds(data, method=m, **one)[1] for m in ("optimal", "cr3"))
        report(f"optimal, one term, {len(data):,} rows", seconds, base, 10)

    lagged = {"unit": "unit", "time": "year", "lags": 3, "method": "et"}
    seconds, base = (
        fit_seconds(small, 2, inference=i, **lagged)[1] for i in ("adjusted", "normal")
    )
    report("adjusted ET, 3 lags, 100,000 rows", seconds, base, 10)


def points(rows):
    """Places in towns of very unequal size, with some fifty neighbours within a cutoff of one."""
    rng = np.random.default_rng(0)
    sizes, centres = rng.lognormal(size=200), rng.random((200, 2)) * (rows / 10) ** 0.5
    town = rng.choice(200, rows, p=sizes / sizes.sum())
    data = pd.DataFrame(rng.normal(size=(rows, 6)), columns=[*"yabcd", "law"])
    data[["east", "north"]] = centres[town] + 2 * rng.normal(size=(rows, 2))
    return data.assign(town=town, a=np.exp(data.a))


def long_fit(kind, rows):
    """The time and the peak memory of a series, or of dyads among as many agents as rows need."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 6)), columns=[*"yabcd", "law"])
    options = {"time": rng.permutation(rows), "lags": 4}
    if kind == "dyads":
        options = {"dependence": cv.dependence.Dyadic(*np.divmod(range(rows), round(rows**0.5)))}
    seconds = timed(lambda: cv.regress(POOLED, data, **options, **JACKKNIFE).to_frame())[1]
    return seconds, peak_gigabytes()


def overlapping_jackknife():
    for years in (20, 100, 1000):
        data, options = states(100_000, 10, years), {"unit": "unit", "time": "year", **JACKKNIFE}
        seconds, base = (fit_seconds(data, 2, lags=lags, **options)[1] for lags in (2, 0))
        report(f"cr3 with two lags, {years} periods, against two-way", seconds, base, 8)

    data = points(100_000)
    spatial = cv.dependence.Spatial("east", "north", cutoff=1, distance="planar")
    seconds, base = (
        timed(lambda ids=ids: cv.regress(POOLED, data, **ids, **JACKKNIFE).to_frame(), 3)[1]
        for ids in ({"dependence": spatial}, {"unit": "town"})
    )
    report("spatial cr3, against one-way", seconds, base, 25)

    for kind in ("series", "dyads"):
        (_, quarter), (seconds, whole) = (
            in_own_process(long_fit, kind, rows) for rows in (250_000, 1_000_000)
        )
        detail = f"{seconds:.3g} s"
        report(
            f"{kind}, a million rows: GB, against a quarter of them", whole, quarter, 4.2, detail
        )
