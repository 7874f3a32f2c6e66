"""Reference distributions: what an estimate's error, over its standard error, is compared with."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from conicvar._intervals.size.boost import boosting, conditional_weights, slowed
from conicvar._intervals.size.distribution import miss_rates
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array

#: No critical value is sought beyond this.
FARTHEST = 1e12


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
    """The worst case over a cone, by the bound of `_intervals/size`. It is valid at every level."""

    #: For each generator, the covariance of c'Y and F'Y. The interval is c'Y ± ‖F'Y‖ at the `level`
    #: that it was made for, which is the normal critical value times the standard error.
    joints: Array
    boost: Array
    level: float

    def p_value(self, statistic: float) -> float:
        multiple = abs(statistic) / NORMAL.critical_value(self.level)
        if not 0 < multiple < np.inf:
            return NORMAL.p_value(statistic)
        boost = slowed(self.boost, max(multiple, 1))
        weights = conditional_weights(self.joints, boosting(boost, multiple))
        return float(miss_rates(weights).max(initial=0))

    def critical_value(self, level: float) -> float:
        from scipy.optimize import brentq

        own = NORMAL.critical_value(self.level)
        if as_level(level) == self.level:
            return own
        factor, far = (2.0, 2 * own) if level > self.level else (0.5, own / 2)
        while (self.p_value(far) > 1 - level) == (level > self.level):
            far *= factor
            if far > FARTHEST:
                return np.inf
        return float(brentq(lambda z: self.p_value(z) - (1 - level), far / factor, far, rtol=1e-10))


NORMAL = StandardNormal()


def with_freedom(df: float) -> Reference:
    return NORMAL if np.isinf(df) else StudentT(float(df))


def as_level(level: float) -> float:
    if not 0 < level < 1:
        raise ConicVarError(f"level must be between 0 and 1, not {level!r}")
    return level
