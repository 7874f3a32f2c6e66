"""Tests of several restrictions at once.

The Wald statistic inverts an estimated q x q covariance. Noise in that matrix inflates the
statistic, and more so the larger q is, as in Hotelling's T². If the matrix is about Wishart with η
degrees of freedom, then (η - q + 1)/(ηq) times the statistic is about F(q, η - q + 1). That is the
test of Pustejovsky and Tipton (2018), which clubSandwich calls HTZ.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from conicvar._support.inputs import Array


@dataclass(frozen=True)
class VarianceMoments:
    """The q x q mean of a covariance estimate, and its degrees of freedom."""

    mean: Array
    #: NaN if the mean is singular.
    df: float


@dataclass(frozen=True)
class JointTest:
    """An F statistic on `count` and `df` degrees of freedom; χ²/count if `df` is infinite."""

    statistic: float
    count: int
    df: float

    @property
    def p_value(self) -> float:
        if np.isinf(self.df):
            return float(special.chdtrc(self.count, self.count * self.statistic))
        return float(special.fdtrc(self.count, self.df, self.statistic))


@dataclass(frozen=True)
class Hypothesis:
    """The hypothesis Rβ = r, as it stands in the data."""

    #: R.
    directions: Array
    #: Rβ̂ - r, and its estimated covariance.
    gap: Array
    covariance: Array

    @property
    def count(self) -> int:
        return len(self.gap)

    @property
    def wald(self) -> float:
        return float(self.gap @ np.linalg.solve(self.covariance, self.gap))

    def scaled(self, mixing: Array, factors: Array) -> "Hypothesis":
        """Rewritten as the rows of `mixing`, with each one's variance times its factor."""
        scales = np.sqrt(factors)
        covariance = mixing @ self.covariance @ mixing.T * np.outer(scales, scales)
        return Hypothesis(mixing @ self.directions, mixing @ self.gap, covariance)

    def plain_test(self, factor: float, df: float) -> JointTest:
        """The test that takes the covariance, times a `factor`, at its word."""
        return JointTest(self.wald / factor / self.count, self.count, df)

    def hotelling_test(self, wishart_df: float) -> JointTest:
        """Hotelling's test; NaN if the restrictions are too many for the degrees of freedom."""
        df = wishart_df - self.count + 1
        if not df > 0:
            return JointTest(np.nan, self.count, np.nan)
        return JointTest(self.wald * df / (wishart_df * self.count), self.count, df)

    def test_under(self, model: VarianceMoments, truth: Array) -> JointTest:
        """Hotelling's test, for a working model in which the true covariance is `truth`.

        The estimate is first scaled up, never down, in each direction in which its mean is short.
        """
        from scipy.linalg import eigh

        if np.isnan(model.df):
            return self.hotelling_test(np.nan)
        shortfalls, vectors = eigh(truth, model.mean)
        return self.scaled(vectors.T, np.maximum(shortfalls, 1)).hotelling_test(model.df)


def most_cautious(tests: list[JointTest]) -> JointTest:
    return max(tests, key=lambda test: np.nan_to_num(test.p_value, nan=np.inf))
