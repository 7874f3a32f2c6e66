"""Standard errors on about a million rows."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import reference as ref
from measuring import report, timed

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
            return cv.vcov(fit, unit=unit, time=period, lags=lags)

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


def irregular():
    """Panels with no pattern to share. These have no target."""
    from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

    rng = np.random.default_rng(0)
    holes = np.divmod(np.flatnonzero(rng.random(60_000 * 60) < 0.28), 60)
    # 200,000 workers over 5 years, who move with probability 0.15 among 20,000 unequal firms.
    sizes, moves = rng.pareto(1.2, 20_000) + 1, rng.random(10**6) < 0.15
    moves[::5] = True
    firm = rng.choice(len(sizes), moves.sum(), p=sizes / sizes.sum())[np.cumsum(moves) - 1]
    cases = [
        ("random holes", holes, 0),
        ("random holes", holes, 4),
        ("firms by workers", (np.arange(10**6) // 5, firm), 0),
    ]
    for name, ids, lags in cases:
        fit = fitted(*ids, rng)
        _, base = timed(partial(cov_cluster_2groups, fit, *ids))
        cov, seconds = timed(partial(cv.vcov, fit, unit=ids[0], time=ids[1], lags=lags))
        error = cov.attrs["approximation_error"]
        report(
            f"ET, {name}, {lags} lags", seconds, base, np.inf, f"error {error:.0e}", error <= 1e-6
        )
