"""Reference distributions: what an estimate's error, over its standard error, is compared with."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from conicvar._size.distribution import miss_rates, squared_critical_values
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array


class Reference(ABC):
    #: What a table calls the statistic.
    symbol: ClassVar[str] = "z"
    #: Infinite unless it is Student's t.
    df: float = np.inf

    @abstractmethod
    def p_value(self, statistic: float) -> float:
        """The two-sided p-value."""

    @abstractmethod
    def critical_value(self, level: float) -> float:
        """The standard errors on each side of an interval with this coverage."""


class StandardNormal(Reference):
    def p_value(self, statistic: float) -> float:
        return float(2 * special.ndtr(-abs(statistic)))

    def critical_value(self, level: float) -> float:
        return float(special.ndtri((1 + as_level(level)) / 2))


@dataclass(frozen=True)
class StudentT(Reference):
    symbol = "t"
    df: float

    def p_value(self, statistic: float) -> float:
        return float(2 * special.stdtr(self.df, -abs(statistic)))

    def critical_value(self, level: float) -> float:
        return float(special.stdtrit(self.df, (1 + as_level(level)) / 2))


@dataclass(frozen=True, eq=False)
class Calibrated(Reference):
    """The worst case over a cone, by the bound of `_size`. It is valid at every level."""

    #: For each generator, the weights of the squares in the variance estimate, given the estimate.
    weights: Array

    def p_value(self, statistic: float) -> float:
        if not np.isfinite(statistic):
            return NORMAL.p_value(statistic)
        return float(miss_rates(statistic**2 * self.weights).max())

    def critical_value(self, level: float) -> float:
        return float(squared_critical_values(self.weights, 1 - as_level(level)).max() ** 0.5)


NORMAL = StandardNormal()


def with_freedom(df: float) -> Reference:
    return NORMAL if np.isinf(df) else StudentT(float(df))


def as_level(level: float) -> float:
    if not 0 < level < 1:
        raise ConicVarError(f"level must be between 0 and 1, not {level!r}")
    return level
