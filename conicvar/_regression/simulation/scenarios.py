"""Data-generating processes. Each draws one replication and tests a true hypothesis on it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from conicvar._labels.ids import Ids
from conicvar._labels.periods import Periods, consecutive
from conicvar._matrices.operators.base import Identity
from conicvar._matrices.operators.panel import cluster
from conicvar._matrices.symmetry.layouts import candidates
from conicvar._regression.covariance import Covariance
from conicvar._regression.estimators.weighted import WeightedEstimate
from conicvar._regression.fit import Fit, least_squares
from conicvar._regression.options import Options
from conicvar._regression.sample import Sample
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import ROW_LIMIT, Array, as_array, as_count

#: The paper's loadings on the unit, period and idiosyncratic components.
W_UNIT, W_PERIOD, W_NOISE = 0.15, 0.20, 0.15
BETA = 0.1


@dataclass(frozen=True, kw_only=True)
class Scenario(ABC):
    units: int = 50
    periods: int = 120
    lags: int | str = "auto"

    def __post_init__(self) -> None:
        for name in ("units", "periods"):
            object.__setattr__(self, name, as_count(getattr(self, name), name, 2))
        if self.units * self.periods > ROW_LIMIT:
            raise TooLargeError(f"a simulated panel may have at most {ROW_LIMIT:,} rows")

    @abstractmethod
    def _draw(self, rng: np.random.Generator) -> tuple[float, Sample]:
        """The error of an estimate, and the sample whose last variance is that estimate's."""

    def _estimands(self, methods: tuple[str, ...]) -> tuple[float, list[float]] | None:
        """The true variance and each method's exact expectation, where they are known."""
        return None

    @cached_property
    def _ids(self) -> tuple[Ids, Periods]:
        unit, time = np.divmod(np.arange(self.units * self.periods), self.periods)
        return Ids(unit), consecutive(Ids(time))

    def _components(self, rng: np.random.Generator, rho: float) -> Array:
        """Unit effects, stationary AR(1) period effects of unit variance, and noise."""
        period = rng.standard_normal(self.periods)
        for t in range(1, self.periods):
            period[t] = rho * period[t - 1] + np.sqrt(1 - rho**2) * period[t]
        unit = rng.standard_normal((self.units, 1))
        noise = rng.standard_normal((self.units, self.periods))
        return np.ravel(W_UNIT * unit + W_PERIOD * period + W_NOISE * noise)

    def _interaction(self, rng: np.random.Generator) -> Array:
        """A rank-one term from centred loadings, so that it lies in the within subspace."""
        c, d = rng.standard_normal(self.units), rng.standard_normal(self.periods)
        return np.outer(c - c.mean(), d - d.mean()).ravel()


@dataclass(frozen=True, kw_only=True)
class PanelScenario(Scenario):
    """The paper's Table 1 design: Y = 0.1 + (0.1 + η)X + δ + U, and a test of the slope.

    η and δ are rank-one terms, whose standard normal loadings are centred and drawn afresh each
    time.

    Attributes:
        units: The number of units.
        periods: The number of periods.
        lags: A whole number, or "auto" for Andrews' rule.
        rho: The persistence of the period effects in X and U.
        kappa: The scale of η, the variation in the slope.
        delta: The scale of δ, the variation in the level.
    """

    rho: float = 0.5
    kappa: float = 0.8
    delta: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        as_array([self.rho, self.kappa, self.delta], "rho, kappa and delta")
        if not -1 < self.rho < 1:
            raise ConicVarError(f"rho must be strictly between -1 and 1, not {self.rho}")

    def panel(self, *, seed: int = 0) -> Any:
        """One simulated panel.

        Args:
            seed: The seed of the random numbers.

        Returns:
            A DataFrame with the columns firm, year, y and x.
        """
        import pandas as pd

        y, x = self._data(np.random.default_rng(as_count(seed, "seed")))
        unit, time = self._ids
        return pd.DataFrame({"firm": unit.codes + 1, "year": time.codes + 1, "y": y, "x": x})

    def _data(self, rng: np.random.Generator) -> tuple[Array, Array]:
        x, u = self._components(rng, self.rho), self._components(rng, self.rho)
        slope, level = self.kappa * self._interaction(rng), self.delta * self._interaction(rng)
        return BETA + (BETA + slope) * x + level + u, x

    def _draw(self, rng: np.random.Generator) -> tuple[float, Sample]:
        y, x = self._data(rng)
        fit = least_squares(np.column_stack([np.ones(len(x)), x]), y)
        return fit.params[1] - BETA, Sample(fit, *self._ids)


@dataclass(frozen=True, kw_only=True)
class FixedMeansScenario(Scenario):
    """Y = μ + U with the same μ in every replication, and a test of Σμ = 0 from ΣY.

    μ is `amplitude` times ±1, centred, where the sign alternates between units and every four
    periods. The period effects of U are independent, so the variance of the sum is known, and
    equals the target tr(WΣ) of CHS's weights at any lags.

    Attributes:
        units: The number of units.
        periods: The number of periods.
        lags: A whole number, or "auto" for Andrews' rule.
        amplitude: The size of the means.
    """

    lags: int | str = 2
    amplitude: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        as_array(self.amplitude, "amplitude")
        as_count(self.lags, "lags, for an estimand to exist,")

    @cached_property
    def _mean(self) -> Array:
        c, d = (-1.0) ** np.arange(self.units), (-1.0) ** (np.arange(self.periods) // 4)
        return np.asarray(self.amplitude * np.outer(c - c.mean(), d - d.mean()).ravel())

    def _draw(self, rng: np.random.Generator) -> tuple[float, Sample]:
        y = self._mean + self._components(rng, 0.0)
        return float(y.sum()), Sample(Fit(scores=y[:, None]), *self._ids)

    def _estimands(self, methods: tuple[str, ...]) -> tuple[float, list[float]]:
        (unit, time), n = self._ids, self.units * self.periods
        sigma = W_UNIT**2 * cluster(unit) + W_PERIOD**2 * cluster(time) + W_NOISE**2 * Identity(n)
        estimands = []
        for name in methods:
            sample = Sample(Fit(scores=self._mean[:, None]), unit, time)
            estimate = Covariance.of(sample, Options(name, self.lags)).estimate
            assert isinstance(estimate, WeightedEstimate)
            a = estimate.operator
            symmetry = next(s for s in candidates([sigma, a]) if s.reduce(a) and s.reduce(sigma))
            estimands.append(symmetry.read(a).inner(symmetry.read(sigma)) + a.estimate(self._mean))
        return sigma.estimate(np.ones(n)), estimands


#: The rows of the paper's Table 1.
TABLE_1 = {
    row: PanelScenario(periods=periods, rho=rho, delta=delta)
    for row, periods, rho, delta in [
        ("I", 120, 0.25, 0.0),
        ("II", 120, 0.50, 0.0),
        ("III", 120, 0.75, 0.0),
        ("IV", 120, 0.25, 0.8),
        ("V", 120, 0.50, 0.8),
        ("VI", 120, 0.75, 0.8),
        ("VII", 1000, 0.75, 0.0),
        ("VIII", 1000, 0.75, 0.8),
    ]
}


def draw(scenario: Scenario, rng: np.random.Generator) -> tuple[float, Sample]:
    return scenario._draw(rng)


def estimands(scenario: Scenario, methods: tuple[str, ...]) -> tuple[float, list[float]] | None:
    return scenario._estimands(methods)
