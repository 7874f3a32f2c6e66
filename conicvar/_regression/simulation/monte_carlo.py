"""Runs scenarios in parallel, with the same result for a seed at any number of workers."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from conicvar._intervals.inference.reference import NORMAL
from conicvar._regression.covariance import Covariance
from conicvar._regression.estimators.registry import ESTIMATORS
from conicvar._regression.estimators.weighted import Weighted
from conicvar._regression.options import Options
from conicvar._regression.results.regression import COMPARED
from conicvar._regression.simulation.scenarios import TABLE_1, Scenario, draw, estimands
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, as_choice, as_count
from conicvar._support.reports import Report, Table

_BATCH = 25
_WEIGHTED = [name for name, estimator in ESTIMATORS.items() if isinstance(estimator, Weighted)]


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Report):
    """The result of `simulate`. Each DataFrame has scenarios as rows and methods as columns.

    Attributes:
        replications: The number of draws from each scenario.
        seed: The seed that was used.
        alpha: The nominal level of the tests.
        rejection_rates: The share of replications that reject a true hypothesis. A negative
            variance rejects.
        standard_errors: The Monte Carlo standard errors of those rates.
        variance_ratios: For scenarios whose true variance is known, a DataFrame by scenario and
            method of the exact "estimand", its Monte Carlo "mean" and that mean's "standard_error",
            each over the truth.
    """

    replications: int
    seed: int
    alpha: float
    rejection_rates: Any
    standard_errors: Any
    variance_ratios: Any = None

    def _table(self) -> Table:
        rows = []
        for name, rates in self.rejection_rates.iterrows():
            rows.append([name, *(f"{x:.3f}" for x in rates)])
            rows.append(["", *(f"({x:.3f})" for x in self.standard_errors.loc[name])])
            if self.variance_ratios is not None and name in self.variance_ratios.index:
                ratios = self.variance_ratios.loc[name]
                rows.append(["E[V] / truth, exact", *(f"{x:.3f}" for x in ratios["estimand"])])
                rows.append(["E[V] / truth, simulated", *(f"{x:.3f}" for x in ratios["mean"])])
                rows.append(["", *(f"({x:.3f})" for x in ratios["standard_error"])])
        title = (
            f"Rejection rates of {100 * self.alpha:g}% tests in {self.replications} replications, "
            f"seed {self.seed} (Monte Carlo standard errors)"
        )
        return Table(title, rows, ["scenario", *self.rejection_rates.columns])


def simulate(
    scenarios: Scenario | Mapping[str, Scenario] | None = None,
    *,
    replications: int = 1000,
    seed: int = 0,
    methods: Iterable[str] = COMPARED,
    alpha: float = 0.05,
    workers: int | None = None,
    progress: Callable[[int], Any] | None = None,
) -> Simulation:
    """Estimate how often each method's test rejects a true hypothesis.

    Args:
        scenarios: One scenario or several by name. The default is the paper's Table 1.
        replications: The number of draws from each scenario.
        seed: Replication r of every scenario draws from the stream (seed, r).
        methods: The names of the variance estimators.
        alpha: The nominal level of the tests.
        workers: The number of processes, or -1 for one on each core. By default joblib's active
            configuration decides, so ``joblib.parallel_config("dask")`` sends the work to Dask.
        progress: Called with the number of replications in each batch that finishes.

    Returns:
        The rejection rates, with their Monte Carlo standard errors.

    Raises:
        ConicVarError: If a scenario or a method is unknown, or a count is not positive.

    Examples:
        >>> small = cv.PanelScenario(units=20, periods=20, lags=1)
        >>> cv.simulate(small, replications=5, methods=["cgm", "et"]).rejection_rates.shape
        (1, 2)

    References:
        Luther Yap, *Variance Estimation with Dependence and Heterogeneous Means*, Table 1.
    """
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    named = {"custom": scenarios} if isinstance(scenarios, Scenario) else scenarios or TABLE_1
    if not isinstance(named, Mapping) or not all(isinstance(s, Scenario) for s in named.values()):
        raise ConicVarError(
            "scenarios must be a PanelScenario, a FixedMeansScenario, or a dict of them"
        )
    count, seed = as_count(replications, "replications", 2), as_count(seed, "seed")
    names = tuple(as_choice(method, "method", _WEIGHTED) for method in methods)
    if workers not in (None, -1):
        as_count(workers, "workers (or -1)", 1)
    threshold = NORMAL.critical_value(1 - alpha) ** 2
    batches = [range(start, min(start + _BATCH, count)) for start in range(0, count, _BATCH)]
    # `replace` leaves cached arrays behind, so that tasks are small to send.
    tasks = (
        delayed(_replicate)(replace(s), names, seed, b) for s in named.values() for b in batches
    )
    finished = []
    # Not every backend can hand over results as they come.
    streams = get_active_backend()[0].supports_return_generator
    for batch in Parallel(n_jobs=workers, return_as="generator" if streams else "list")(tasks):
        finished.append(batch)
        if progress is not None:
            progress(len(batch))
    draws = np.vstack(finished).reshape(len(named), count, -1)
    errors, variances = draws[:, :, :1], draws[:, :, 1:]
    rates = pd.DataFrame((errors**2 > threshold * variances).mean(axis=1), list(named), list(names))
    ratios = {}
    for (name, scenario), estimates in zip(named.items(), variances, strict=True):
        if known := estimands(scenario, names):
            spread = estimates.std(axis=0, ddof=1) / np.sqrt(count)
            columns = {
                "estimand": known[1],
                "mean": estimates.mean(axis=0),
                "standard_error": spread,
            }
            ratios[name] = pd.DataFrame(columns, list(names)) / known[0]
    spread = np.sqrt(rates * (1 - rates) / count)
    return Simulation(count, seed, alpha, rates, spread, pd.concat(ratios) if ratios else None)


def _replicate(scenario: Scenario, methods: tuple[str, ...], seed: int, batch: range) -> Array:
    """A row for each replication: the estimate's error, then each method's variance."""
    rows = []
    for replication in batch:
        error, sample = draw(scenario, np.random.default_rng([seed, replication]))
        covariances = (Covariance.of(sample, Options(method, scenario.lags)) for method in methods)
        rows.append([error, *(c.estimate.covariance.matrix[-1, -1] for c in covariances)])
    return np.array(rows)
