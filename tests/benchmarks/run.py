"""Times conicvar and a baseline in one run, and checks that their answers agree.

    python tests/benchmarks/run.py [solver | covariance | irregular ...]

It needs the test and sdpa extras, takes about ten minutes, and exits 1 if a target is missed.
"""

import contextlib
import multiprocessing
import resource
import sys
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

sys.path.insert(0, str(Path(__file__).parent.parent))

import cvxpy as cp
import numpy as np
import pandas as pd
import reference as ref

import conicvar as cv

warnings.simplefilter("ignore")
MISSED = []


def timed(work, repeats=1):
    """The result, and the least time of `repeats` runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return result, min(times)


def report(work, ours, baseline, limit, detail="", holds=True):
    """`limit` is the most that ours may take, as a multiple of the baseline."""
    met = holds and ours <= limit * baseline
    MISSED.extend([work] * (not met))
    ratio = f"{baseline / ours:.3g}x faster" if ours < baseline else f"{ours / baseline:.3g}x"
    row = [work, f"{ours:.3g}", f"{baseline:.3g}", ratio, detail, "met" if met else "MISSED"]
    print(" | ".join(row), flush=True)


def without_sdpa():
    return mock.patch.dict(sys.modules, {"sdpap": None})


def literal_band(n, criterion, solver, **options):
    """The paper's program as written, with the band's dual cone by its cliques."""
    dense, _, _ = ref.band_problem(n)
    _, _, sigma, mean_cov = dense.prior[0]
    a, root = cp.Variable((n, n), PSD=True), ref.root(sigma + mean_cov)
    cliques = [(a - dense.w)[i : i + 3, i : i + 3] >> 0 for i in range(n - 2)]
    objective = cp.sum(cp.multiply(a, sigma + mean_cov))
    if criterion == "mse":
        objective = cp.square(objective - np.sum(dense.w * sigma)) + 2 * cp.sum_squares(
            root @ a @ root
        )
    problem = cp.Problem(cp.Minimize(objective), cliques)
    with contextlib.suppress(cp.SolverError):
        problem.solve(solver, **options)
    return problem


def solved(build, criterion, repeats=1):
    """Declaring the design is part of the time."""

    def work():
        design, prior = build()[-2:]
        return cv.solve(design, criterion, prior)

    solution, seconds = timed(work, repeats)
    return solution, seconds, f"gap {solution.gap:.0e}, {solution.solver or solution.route}"


def large_two_way(criterion):
    solved(lambda: ref.band_problem(4), "mse")  # Imports are not part of the time.
    solution, seconds, detail = solved(
        lambda: (ref.two_way_design(2000, 500), ref.UNIT_PRIOR), criterion
    )
    per_gigabyte = 1e9 if sys.platform == "darwin" else 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_gigabyte
    return solution.value, solution.certified, seconds, peak, detail


def solver():
    # Each peak of memory comes from a process of its own, started while this one is small.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        large = pool.map(large_two_way, ref.CRITERIA, chunksize=1)
    solved(lambda: ref.band_problem(30), "level")

    literal, base = timed(lambda: literal_band(60, "mse", "SCS"))
    rival, seconds = timed(lambda: literal_band(60, "mse", "CLARABEL", time_limit=base))
    base = min(base, seconds) if rival.status == "optimal" else base
    ours, seconds, detail = solved(lambda: ref.band_problem(60), "mse", 3)
    assert np.isclose(ours.value, literal.value, rtol=1e-3)  # SCS's default accuracy
    report("band MSE, n = 60", seconds, base, 1 / 100, detail)

    literal, base = timed(lambda: literal_band(80, "level", "CLARABEL"))
    for label, context, limit in (
        ("with", contextlib.nullcontext(), 1 / 30),
        ("without", without_sdpa(), 1 / 2),
    ):
        with context:
            ours, seconds, detail = solved(lambda: ref.band_problem(80), "level", 3)
        assert np.isclose(ours.value, literal.value, rtol=1e-5)
        report(f"band level, n = 80, {label} SDPA", seconds, base, limit, detail)
    for n, criterion, known in ((300, "level", 813.95988), (150, "mse", None)):
        ours, seconds, detail = solved(lambda n=n: ref.band_problem(n), criterion)
        assert known is None or np.isclose(ours.value, known, rtol=1e-5)
        report(f"band {criterion}, n = {n}", seconds, base, 2, detail, ours.certified)
    for criterion, known, (value, certified, seconds, peak, detail) in zip(
        ref.CRITERIA, (1, 2e6, None), large, strict=True
    ):
        assert known is None or np.isclose(value, known, rtol=1e-5)
        report(
            f"two-way 2000 x 500, {criterion}",
            seconds,
            base,
            0.1,
            f"{detail}, {peak:.2f} GB",
            certified and peak < 1,
        )
    with without_sdpa():
        for criterion in ("level", "mse"):
            few, reference, _ = solved(lambda: ref.panel_problem(44, 30, 2), criterion, 5)
            many, seconds, detail = solved(lambda: ref.panel_problem(10_000, 30, 2), criterion, 5)
            report(
                f"CHS 10000 x 30, {criterion}, against 44 x 30",
                seconds,
                reference,
                2,
                detail,
                few.certified and many.certified,
            )
    ours, seconds, detail = solved(lambda: ref.panel_problem(44, 119, 2), "level")
    report("CHS 44 x 119, level", seconds, base, 5, detail, ours.gap <= 1e-4)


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


if __name__ == "__main__":
    print("work | ours (s) | baseline (s) | ratio | detail | target")
    groups = {"solver": solver, "covariance": covariance, "irregular": irregular}
    for name in sys.argv[1:] or groups:
        groups[name]()
    sys.exit(1 if MISSED else 0)
