"""`method="shortest"` beside its rivals: size, length and power; and its speed.

    python tests/benchmarks/shortest_regression.py [DESIGN ...]

It prints the table in docs/intervals.md. Every method but "adjusted" is a fixed quadratic form with
a fixed critical value, so one fit gives its result on thousands of samples. The real designs need
CONICVAR_DATA, and SCPC needs the package scpc-python.
"""

import os
import sys
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, stats
from scipy.spatial.distance import cdist

sys.path.insert(0, str(Path(__file__).parent.parent))

from measuring import in_own_process, peak_gigabytes, report, timed

import conicvar as cv

DRAWS, REFITS, Z = 20_000, 300, stats.norm.ppf(0.975)
#: An oracle who knows the variance finds an effect of this many standard errors 80% of the time.
EFFECT = Z + stats.norm.ppf(0.8)
METHODS = {
    "ET": {},
    "adjusted": {"inference": "adjusted"},
    "cr3": {"method": "cr3", "inference": "satterthwaite"},
    "shortest": {"method": "shortest"},
    "SCPC": {"method": "scpc"},
}
RNG = np.random.default_rng(0)


def start_afresh():
    """So that a design's figures do not depend on which others are run."""
    RNG.bit_generator.state = np.random.default_rng(0).bit_generator.state


def noise(*shape):
    return RNG.standard_normal((*shape, DRAWS))


def moving_average(periods, lags):
    return signal.lfilter(np.ones(lags + 1), (lags + 1) ** 0.5, noise(periods + lags), axis=0)[
        lags:
    ]


def with_shocks(frame, shocks, wider=None):
    """Noise and shocks to the level and the slope, which are within the cone; then others."""
    own, x = noise(len(frame)), (frame.x / frame.x.std()).to_numpy()[:, None]
    errors = {"level": shocks(), "slope": x * shocks()}
    errors["within"] = own + errors["level"] + errors["slope"]
    errors["one shock to both"] = own + (1 + x) * shocks()
    return errors | ({"twice the range": wider()} if wider else {})


def in_time(frame, lags):
    t = np.unique(frame.t, return_inverse=True)[1]
    errors = with_shocks(
        frame, *(lambda k=k: moving_average(t.max() + 1, k)[t] for k in (lags, 2 * lags))
    )
    if "g" in frame:
        g = np.unique(frame.g, return_inverse=True)[1]
        errors["random walks"] = noise(g.max() + 1, t.max() + 1).cumsum(axis=1)[g, t]
    return errors


def on_a_map(frame, points, cutoff):
    def field(reach):
        u = np.minimum(cdist(points, points) / reach, 1)
        root = np.linalg.cholesky((1 - u) ** 2 * (1 + u / 2) + 1e-9 * np.eye(len(u)))
        return lambda: root @ noise(len(u))

    return with_shocks(frame, field(cutoff), field(2 * cutoff))


def series():
    frame = pd.DataFrame({"t": np.arange(300), "x": moving_average(300, 4)[:, 0]})
    return "y ~ x", frame, {"time": "t", "lags": 4}, in_time(frame, 4)


def staggered():
    g, t = np.divmod(np.arange(20 * 24), 24)
    start = np.append(RNG.integers(4, 21, 12), np.full(8, 99))
    frame = pd.DataFrame({"g": g, "t": t, "x": 1.0 * (t >= start[g])})
    return "y ~ x | g + t", frame, {"unit": "g", "time": "t", "lags": 1}, in_time(frame, 1)


def pooled():
    g, t = np.divmod(np.arange(40 * 40), 40)
    frame = pd.DataFrame({"g": g, "t": t, "x": RNG.normal(size=len(g))})
    errors = with_shocks(frame, lambda: (noise(40)[g] + noise(40)[t]) / 2)
    return "y ~ x", frame, {"unit": "g", "time": "t", "lags": 0}, errors


def planar(points, x, cutoff):
    frame = pd.DataFrame({"east": points[:, 0], "north": points[:, 1], "x": x})
    near = cv.dependence.Spatial("east", "north", cutoff=cutoff, distance="planar")
    return "y ~ x", frame, {"dependence": near}, on_a_map(frame, points, cutoff)


def square():
    points = RNG.uniform(0, 10, (1000, 2))
    return planar(points, np.sin(points[:, 0]) + RNG.normal(size=1000) / 2, 1)


def city():
    radius, angle = RNG.exponential(6, 400).clip(0, 20), RNG.uniform(0, 2 * np.pi, 400)
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    return planar(points, np.exp(-radius / 6) + 0.1 * RNG.normal(size=400), 3)


def clusters():
    g = np.repeat(np.arange(30), RNG.integers(5, 40, 30))
    frame = pd.DataFrame({"g": g, "x": 1.0 * (g < 4)})
    return "y ~ x", frame, {"unit": "g"}, with_shocks(frame, lambda: noise(30)[g])


def network():
    from scipy import sparse

    points = RNG.uniform(0, 1, (800, 2))
    linked = sparse.csr_array(1.0 * (cdist(points, points) < 0.05))
    frame = pd.DataFrame({"x": linked @ RNG.normal(size=800) / 3})
    errors = with_shocks(frame, lambda: linked @ noise(800) / 3)
    return "y ~ x", frame, {"dependence": cv.dependence.Network(linked, hops=2)}, errors


def public(name):
    return pd.read_csv(Path(os.environ["CONICVAR_DATA"], name))


def mortality():
    frame = (
        public("mortality.csv").dropna().rename(columns={"state": "g", "year": "t", "legal": "x"})
    )
    return (
        "y ~ x + beertaxa | g + t",
        frame,
        {"unit": "g", "time": "t", "lags": 1},
        in_time(frame, 1),
    )


def quakes():
    frame = public("quakes.csv").assign(x=lambda d: d.depth - d.depth.mean())
    frame["long"] = (frame.long + 180) % 360 - 180  # SCPC takes no others.
    lat, lon = np.radians(frame[["lat", "long"]].to_numpy().T)
    points = 6371 * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )
    near = cv.dependence.Spatial("lat", "long", cutoff=100)
    return "y ~ x + mag", frame, {"dependence": near}, on_a_map(frame, points, 100)


def trade():
    frame = public("trade.csv").groupby(["Origin", "Destination"], as_index=False).dist_km.mean()
    frame["x"] = np.log(frame.dist_km) - np.log(frame.dist_km).mean()
    ends = np.unique(frame[["Origin", "Destination"]], return_inverse=True)[1].reshape(-1, 2)
    errors = with_shocks(frame, lambda: noise(ends.max() + 1)[ends].sum(axis=1))
    return "y ~ x", frame, {"dependence": cv.dependence.Dyadic("Origin", "Destination")}, errors


def by_scpc(formula, frame):
    """With its default bound of 0.03 on the average correlation."""
    import statsmodels.formula.api as smf
    from scpc import scpc

    where = {"lon": "long", "lat": "lat"}
    where = {"coords_euclidean": ["east", "north"]} if "east" in frame else where
    return scpc(model := smf.ols(formula, frame).fit(), frame, ncoef=2, **where), model.model.exog


def scpc_halves(formula, frame, errors):
    """Its half-length is a multiple of the norm of some sums of scores. One fit gives that."""
    found, x = by_scpc(formula, frame.assign(y=errors["iid"][:, 0]))
    inverse = np.linalg.pinv(x)
    loadings = found.w[:, 1:].T * inverse[1]
    loadings -= loadings @ x @ inverse
    norms = {name: np.linalg.norm(loadings @ y, axis=0) for name, y in errors.items()}
    scale = np.ptp(found.scpcstats[1, -2:]) / 2 / norms["iid"][0]
    return {name: scale * each for name, each in norms.items()}


def results(formula, frame, options, errors):
    """For each kind of errors, the intervals' half-lengths."""
    if options.get("method") == "scpc":
        is_a_map = isinstance(options.get("dependence"), cv.dependence.Spatial)
        return scpc_halves(formula, frame, errors) if is_a_map and find_spec("scpc") else {}

    def fitted(y):
        return cv.regress(formula, frame.assign(y=y), **options)

    if (fit := fitted(errors["iid"][:, 0])).inference == "adjusted":
        draws = {"iid": errors["iid"].T[: REFITS // 10], "within": errors["within"].T[:REFITS]}
        return {
            name: np.array([np.ptp(fitted(y).contrast("x").conf_int().to_numpy()) / 2 for y in ys])
            for name, ys in draws.items()
        }
    term, a = fit.contrast("x"), np.asarray(fit.estimator("x"))
    critical = np.ptp(term.conf_int().to_numpy()) / 2 / term.std_errors.iloc[0]
    return {
        name: critical * np.abs(np.sum(y * (a @ y), axis=0)) ** 0.5 for name, y in errors.items()
    }


def influence(formula, frame):
    terms, _, effects = formula.partition("~")[2].partition("|")
    dummies = [
        pd.get_dummies(frame[name.strip()], dtype=float) for name in effects.split("+") if name
    ]
    x = np.column_stack(
        [frame[[t.strip() for t in terms.split("+")]], np.ones(len(frame)), *dummies]
    )
    return np.linalg.pinv(x)[0]


def rows(design, methods=METHODS):
    """By method: its worst sizes within the cone and beyond it, two lengths, and its power."""
    start_afresh()
    formula, frame, options, errors = design()
    errors["iid"] = noise(len(frame))
    errors["heteroskedastic"] = noise(len(frame)) * RNG.lognormal(0, 0.75, (len(frame), 1))
    c = influence(formula, frame)
    for method in methods:
        try:
            halves = results(formula, frame, options | METHODS[method], errors)
        except cv.ConicVarError:
            halves = {}
        if not halves:
            continue
        misses = {name: (c @ errors[name])[: len(half)] for name, half in halves.items()}
        sizes = {name: np.mean(np.abs(misses[name]) > half) for name, half in halves.items()}
        error = {name: (c @ errors[name]).std() for name in halves}
        lengths = [halves[name].mean() / Z / error[name] for name in ("iid", "within")]
        power = np.mean(np.abs(misses["within"] + EFFECT * error["within"]) > halves["within"])
        sizes["iid"] *= len(halves["iid"]) == DRAWS  # A few refits show only the length.
        within = max(sizes.pop(name, 0) for name in ("iid", "level", "slope", "within"))
        yield method, within, max(sizes.values(), default=np.nan), *lengths, power


def panel_of(units, periods):
    g, t = np.divmod(np.arange(units * periods), periods)
    return pd.DataFrame(
        {"g": g, "t": t, "x": RNG.normal(size=len(g)), "y": RNG.normal(size=len(g))}
    )


def on_a_panel(units, periods):
    options = {"unit": "g", "time": "t", "lags": 2}
    fit = partial(cv.regress, "y ~ x | g + t", panel_of(units, periods), **options)
    return timed(lambda: fit(method="shortest").std_errors)[1], timed(fit)[1], peak_gigabytes()


def shortest_regression():
    frame = pd.DataFrame(RNG.uniform(0, 30, (20_000, 4)), columns=["east", "north", "x", "y"])
    near = cv.dependence.Spatial("east", "north", cutoff=1, distance="planar")
    fit = partial(cv.regress, "y ~ x", frame, dependence=near)
    ours, et = timed(lambda: fit(method="shortest").std_errors)[1], timed(fit)[1]
    report("shortest, two terms at 20,000 places", ours, et, 4, "against ET")
    if find_spec("scpc"):
        report("the same", ours, timed(lambda: by_scpc("y ~ x", frame))[1], 1, "against SCPC")
    for units, limit in ((2000, 15), (20_000, np.inf)):
        ours, et, gigabytes = in_own_process(on_a_panel, units, 50)
        report(
            f"shortest, {units} x 50",
            ours,
            et,
            np.inf,
            f"against ET; {gigabytes:.1f} GB",
            ours < limit,
        )


def other_models(draws=1000):
    """The size and power of tests, with 4 treated clusters in 30 and shocks to clusters."""
    import statsmodels.formula.api as smf
    from linearmodels.iv import IV2SLS

    start_afresh()
    g = np.repeat(np.arange(30), 20)
    methods = {"ET": {}, "cr2": METHODS["cr3"] | {"method": "cr2"}} | METHODS
    methods = {name: methods[name] for name in ("ET", "cr2", "cr3", "shortest")}
    models = {
        "logit": lambda d: smf.logit("y ~ x", d.assign(y=1.0 * (d.u > 0))).fit(disp=0),
        "Poisson": lambda d: smf.poisson("y ~ x", d.assign(y=RNG.poisson(np.exp(d.u / 3)))).fit(
            disp=0
        ),
        "IV": lambda d: IV2SLS.from_formula(
            "u ~ 1 + [x ~ z]", d.assign(z=d.x, x=4 * d.x + d.u / 4 + RNG.normal(size=600))
        ).fit(),
    }
    for name, model in models.items():
        found = []
        for _ in range(draws):
            u = RNG.logistic(size=600) + 0.7 * RNG.normal(size=30)[g]
            fitted = model(pd.DataFrame({"x": 1.0 * (g < 4), "u": u}))
            fits = (cv.infer(fitted, unit=g, **options) for options in methods.values())
            found.append([fit.contrast("x").conf_int().iloc[0] for fit in fits])
        for method, (low, high) in zip(methods, np.transpose(found, (1, 2, 0)), strict=True):
            effect = EFFECT * np.std(low + high) / 2
            size, power = (np.mean((low + shift > 0) | (high + shift < 0)) for shift in (0, effect))
            print(f"{name}, {method}: size {size:.3f}, power {power:.2f}", flush=True)


DESIGNS = [series, staggered, square, city, network, clusters, mortality, quakes, trade, pooled]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| design | method | size within the cone | beyond it | length, iid | within | power |")
    for design in DESIGNS:
        if design.__name__ in sys.argv[1:] or not sys.argv[1:]:
            for method, *figures in rows(design):
                cells = " | ".join(f"{x:.{3 if k < 2 else 2}f}" for k, x in enumerate(figures))
                print(f"| {design.__name__} | {method} | {cells} |", flush=True)
    if "other_models" in sys.argv[1:] or not sys.argv[1:]:
        other_models()
