"""Standard errors on about a million rows."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import reference as ref
from measuring import in_own_process, report, timed

import conicvar as cv


def ragged(units, rng):
    """Spells with uniform first and last periods among 60."""
    first, last = np.sort(rng.integers(60, size=(2, units)), axis=0)
    lengths = last - first + 1
    starts = np.cumsum(lengths) - lengths
    return np.repeat(np.arange(units), lengths), np.arange(lengths.sum()) - np.repeat(
        starts - first, lengths
    )


def fitted(unit, period, rng):
    import statsmodels.api as sm

    x = rng.standard_normal((len(unit), 5))
    y = x.sum(axis=1) + rng.standard_normal(len(unit))
    return sm.OLS(y, x).fit()


def covariance():
    import pyfixest as pf
    from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

    rng = np.random.default_rng(0)
    layouts = {
        "balanced": lambda k: ref.balanced(k * 100, 100),
        "ragged": lambda k: ragged(k * 600, rng),
    }
    for layout, lags, limit in (("balanced", 4, 1 / 4), ("ragged", 0, 1), ("ragged", 4, 8)):

        def et(unit, period, fit, lags=lags):
            return cv.vcov(fit, unit=unit, time=period, lags=lags, method="et")

        # The approximation is checked against `eigh` on a panel small enough for that.
        unit, period = (ids[:2000] for ids in layouts[layout](1))
        fit = fitted(unit, period, rng)
        influence = fit.model.exog * fit.resid[:, None] @ fit.normalized_cov_params
        exact = influence.T @ ref.positive_part(ref.chs(unit, period, lags)) @ influence
        assert np.allclose(et(unit, period, fit), exact, rtol=0, atol=1e-6 * exact.max())

        unit, period = layouts[layout](100)
        case = unit, period, (fit := fitted(unit, period, rng))
        theirs, base = timed(
            lambda c=case: cov_cluster_2groups(c[2], *c[:2], use_correction=False)[0], 3
        )
        assert np.allclose(
            cv.vcov(fit, unit=unit, time=period, method="cgm"), theirs, rtol=1e-8, atol=0
        )
        frame = pd.DataFrame(fit.model.exog, columns=list("abcde")).assign(
            y=fit.model.endog, unit=unit, period=period
        )
        fixest = pf.feols("y ~ 0 + a + b + c + d + e", frame)
        _, other = timed(lambda m=fixest: m.vcov({"CRV1": "unit + period"}), 2)
        _, seconds = timed(lambda c=case: et(*c), 3)
        name = f"ET, {layout}, {lags} lags"
        report(f"{name}, {len(unit)} rows", seconds, base, limit, f"pyfixest {other:.3g} s")

        unit, period = layouts[layout](1000)
        larger = unit, period, fitted(unit, period, rng)
        _, longer = timed(lambda c=larger: et(*c), 3)
        peaks = []
        for arguments in (case, larger):
            tracemalloc.start()
            et(*arguments)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        growth = peaks[1] / peaks[0]
        report(
            f"{name}, ten times the rows",
            longer,
            seconds,
            12,
            f"memory {growth:.1f}x",
            growth <= 12,
        )


def first_call():
    from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

    ids = ref.balanced(10_000, 100)
    fit = fitted(*ids, np.random.default_rng(0))
    _, seconds = timed(lambda: cv.vcov(fit, unit=ids[0], time=ids[1], lags=4, method="et"))
    return seconds, timed(partial(cov_cluster_2groups, fit, *ids))[1]


def with_gaps(scale, rng):
    unit, period = ragged(int(52_000 * scale), rng)
    kept = rng.random(len(unit)) > 0.1
    return unit[kept], period[kept]


def with_holes(scale, rng):
    return ref.holes(int(18_500 * scale), 60, share=0.1)


def workers_in_firms(scale, rng):
    """200,000 workers over 5 years, who move with probability 0.15 among 20,000 unequal firms."""
    n = int(10**6 * scale)
    sizes, moves = rng.pareto(1.2, n // 50) + 1, rng.random(n) < 0.15
    moves[::5] = True
    firm = rng.choice(len(sizes), moves.sum(), p=sizes / sizes.sum())[np.cumsum(moves) - 1]
    return np.arange(n) // 5, firm


def irregular():
    """Panels with no pattern to share, against statsmodels' two-way covariance."""
    from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

    report("ET, balanced, first call", *in_own_process(first_call), 1 / 4)
    rng = np.random.default_rng(0)
    cases = [(with_gaps, 0, 0.5), (with_holes, 0, 0.5), (with_gaps, 4, 5), (with_holes, 4, 5)]
    for layout, lags, limit in [*cases, (workers_in_firms, 0, 8)]:

        def work(scale, layout=layout, lags=lags):
            fit = fitted(*(ids := layout(scale, rng)), rng)
            et = partial(cv.vcov, fit, unit=ids[0], time=ids[1], lags=lags, method="et")
            return lambda: et().attrs["approximation_error"], partial(
                cov_cluster_2groups, fit, *ids
            )

        measure(f"ET, {layout.__name__}, {lags} lags", work, limit)


def three_way(sizes, unequal, scale, rng):
    shares = [rng.lognormal(sigma=unequal, size=size) for size in sizes]
    ids = [rng.choice(len(p), int(10**6 * scale), p=p / p.sum()) for p in shares]
    return partial(cv.weights.multiway, *ids)


def dyads(scale, rng):
    """Directed pairs of 1,000 agents, some of whom are far more active than others."""
    activity = rng.random(agents := int(1000 * scale**0.5)) ** 0.3
    linked = (rng.random((agents, agents)) < np.outer(activity, activity)) & ~np.eye(
        agents, dtype=bool
    )
    return partial(cv.weights.dyadic, *np.nonzero(linked))


def conley(scale, rng):
    """50,000 points with 50 neighbours each."""
    points = rng.random((2, n := int(50_000 * scale)))
    return partial(cv.weights.spatial, *points, cutoff=(50 / n / np.pi) ** 0.5, distance="planar")


def dependence():
    """From the raw ids to ET, against one product with a W that is already built."""
    rng = np.random.default_rng(0)
    cases = {
        "three-way, 100 x 100 x 100": (partial(three_way, (100, 100, 100), 0), 100),
        "three-way, 1,000 x 1,000 x 1,000": (partial(three_way, (1000, 1000, 1000), 0), 100),
        "three-way, 2,000 x 300 x 50, unequal": (partial(three_way, (2000, 300, 50), 1), 100),
        "the same, with cluster effects": (partial(three_way, (2000, 300, 50), 1), 100),
        "dyadic": (dyads, 100),
        "Conley": (conley, 1000),
    }
    for name, (layout, limit) in cases.items():

        def work(scale, layout=layout, name=name):
            w = (build := layout(scale, rng))()
            w @ (y := rng.standard_normal((w.size, 5)))
            for ids in build.args if "effects" in name else ():
                y += rng.standard_normal((ids.max() + 1, 5))[ids]
            return lambda: cv.truncate(build())._form(y)[1], lambda: w @ y

        measure(f"ET, {name}", work, limit)


def measure(name, work, limit):
    """At full size against the baseline, and for growth against a tenth of that size."""
    seconds, peaks = [], []
    for scale in (0.1, 1):
        ours, baseline = work(scale)
        tracemalloc.start()
        error, time = timed(ours)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        seconds.append(time if time > 20 else timed(ours)[1])
    report(name, seconds[1], timed(baseline, 3)[1], limit, f"error {error:.0e}", error <= 1e-4)
    growth = peaks[1] / peaks[0]
    report(f"{name}, ten times the rows", *seconds[::-1], 12, f"memory {growth:.1f}x", growth <= 12)
