"""The call with no method, with every interval: its time beside a baseline, and how that grows.

    python tests/benchmarks/default_speed.py [SCALE [WORK ...]]

SCALE multiplies the rows. The baseline for maps needs the package scpc-python.
"""

import sys
import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
from measuring import in_own_process, peak_gigabytes, report, timed

import conicvar as cv

TERMS = [f"x{k}" for k in range(5)]
PANEL = f"y ~ {' + '.join(TERMS)} | g + t"


def with_noise(frame, names, seed=0):
    values = np.random.default_rng(seed).standard_normal((len(names), len(frame)))
    return frame.assign(**dict(zip(names, values, strict=True)))


def panel(rows):
    """60 periods, with a tenth of the rows missing."""
    g, t = np.divmod(np.arange(60 * round(rows / 54)), 60)
    frame = pd.DataFrame({"g": g, "t": t})[np.random.default_rng(1).random(len(g)) > 0.1]
    return with_noise(frame.reset_index(drop=True), ["y", *TERMS])


def clustered(scale):
    return PANEL, panel(1e6 * scale), {"unit": "g"}


def with_lags(scale):
    return PANEL, panel(1e6 * scale), {"unit": "g", "time": "t", "lags": 2}


def small_panel(scale):
    return with_lags(0.005 * scale)


def hours(scale):
    frame = with_noise(pd.DataFrame({"t": np.arange(round(8760 * scale))}), ["y", "x0", "x1"])
    return "y ~ x0 + x1", frame, {"time": "t", "lags": 24}


def places(scale):
    """Each has about 70 others within the cutoff."""
    points = np.random.default_rng(1).uniform(0, 30 * scale**0.5, (round(20_000 * scale), 2))
    frame = with_noise(pd.DataFrame(points, columns=["east", "north"]), ["y", "x"])
    near = cv.dependence.Spatial("east", "north", cutoff=1, distance="planar")
    return "y ~ x", frame, {"dependence": near}


def workers_and_firms(scale):
    """Each worker is seen five times, and moves with the chance 0.3."""
    rng, workers = np.random.default_rng(1), round(20_000 * scale)
    firm = rng.integers(workers // 4, size=(workers, 5))
    for year in range(1, 5):
        firm[:, year] = np.where(rng.random(workers) < 0.3, firm[:, year], firm[:, year - 1])
    frame = pd.DataFrame({"worker": np.arange(5 * workers) // 5, "firm": firm.ravel()})
    return "y ~ x0 + x1 | worker + firm", with_noise(frame, ["y", "x0", "x1"]), {"unit": "firm"}


def event_study(scale):
    """Here the scale multiplies the 40 terms."""
    frame, half = panel(27_000), round(20 * scale)
    start = np.random.default_rng(2).integers(10, 70, frame.g.max() + 1)[frame.g]
    frame["e"] = np.where(start < 55, np.clip(frame.t - start, -half - 1, half - 1), -1)
    return "y ~ C(e, contr.treatment(-1)) | g + t", frame, {"unit": "g", "time": "t", "lags": 1}


def by_pyfixest(clusters, formula, frame):
    import pyfixest as pf

    return timed(lambda: pf.feols(formula, frame, vcov={"CRV1": clusters}).confint(), 3)[1]


def by_eigh(formula, frame):
    matrix = np.random.default_rng(0).standard_normal((1000, 1000))
    return timed(partial(np.linalg.eigh, matrix + matrix.T), 5)[1]


def by_scpc(formula, frame):
    if not find_spec("scpc") or len(frame) > 20_000:
        return np.nan
    import statsmodels.formula.api as smf
    from scpc import scpc

    frame = frame.set_axis(range(1, len(frame) + 1))  # It counts rows as R does.
    model = smf.ols(formula, frame).fit()
    return timed(lambda: scpc(model, frame, ncoef=2, coords_euclidean=["east", "north"]))[1]


#: Each kind of work, with its baseline and the most that it may take beside that.
WORK = {
    clustered: (partial(by_pyfixest, "g"), 4),
    with_lags: (partial(by_pyfixest, "g + t"), 4),
    small_panel: (by_eigh, 12),
    hours: (by_eigh, 50),
    places: (by_scpc, 0.2),
    workers_and_firms: (by_eigh, np.inf),
    event_study: (by_eigh, np.inf),
}


def ours(work, scale):
    formula, frame, options = work(scale)
    cv.regress(PANEL, panel(500), unit="g", time="t", lags=1).conf_int()  # The imports.
    repeats = 2 if len(frame) < 2e6 else 1
    found, seconds = timed(lambda: cv.regress(formula, frame, **options).conf_int(), repeats)
    assert np.isfinite(found.to_numpy()).all()
    return seconds, peak_gigabytes()


def default_speed(scale=1.0, names=()):
    for work, (baseline, limit) in WORK.items():
        if work.__name__ in names or not names:
            seconds, gigabytes = in_own_process(ours, work, scale)
            theirs = in_own_process(baseline_of, baseline, work, scale)
            limit = limit if scale == 1 else np.inf
            report(f"{work.__name__} x {scale:g}", seconds, theirs, limit, f"{gigabytes:.2f} GB")


def baseline_of(baseline, work, scale):
    return baseline(*work(scale)[:2])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    default_speed(float(sys.argv[1]) if sys.argv[1:] else 1.0, sys.argv[2:])
