"""Contrasts, and Wald tests."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from conicvar._regression.covariance import Covariance
from conicvar._regression.fit import Fit
from conicvar._regression.results.estimates import Estimates
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array
from conicvar._support.reports import Report, Table

#: A restriction is redundant if less than this share of it is new.
REDUNDANT = 1e-13


@dataclass(frozen=True, repr=False, eq=False)
class Contrast(Estimates):
    """Linear combinations of a regression's terms, one in each row."""

    _values: pd.Series
    _variances: Array
    _df: Array
    _title: str
    #: What a reader of the result should know.
    notes: tuple[str, ...] = ()

    @property
    def params(self) -> pd.Series:
        """The estimates, labelled by the combinations as they were written."""
        return self._values.copy()

    @property
    def _spread(self) -> tuple[Array, Array]:
        return self._variances, self._df

    def _table(self) -> Table:
        return self._tabulated(self._title, self.notes)


@dataclass(frozen=True, repr=False)
class WaldTest(Report):
    """A test of linear restrictions: χ² under normal inference, and F otherwise."""

    statistic: float
    #: The number of restrictions.
    df: int
    p_value: float
    #: The denominator's degrees of freedom of an F test; None for χ².
    denominator_df: float | None = None
    #: What a reader of the result should know.
    notes: tuple[str, ...] = ()

    def _table(self) -> Table:
        name = "χ²" if self.denominator_df is None else f"F({self.df}, {self.denominator_df:.4g})"
        rows = [(name, self.statistic), ("restrictions", self.df), ("p-value", self.p_value)]
        return Table("Wald test", rows, notes=self.notes, digits=5)


def wald_test(covariance: Covariance, matrix: Array, values: Array) -> WaldTest:
    estimate, inference, notes = covariance.estimate, covariance.inference, list[str]()
    if len(matrix) > 1 and estimate.joint is not estimate:
        estimate, inference = estimate.joint, type(inference)(estimate.joint)
        notes.append(
            "each trimmed variance is for one combination, so this joint test uses the "
            "jackknife's matrix."
        )
    fit = estimate.sample.fit
    directions, gap = _apart(matrix, matrix @ fit.params - values, fit)
    own, variance = estimate.variances(directions), estimate.covariance.between(directions)
    np.fill_diagonal(variance, own)
    spread, clear = np.sqrt(np.abs(own)), variance - estimate.sample.noise.between(directions)
    void = matrix[:, fit.unidentified].any() or not np.all(spread > 0)
    if void or np.linalg.eigvalsh(clear / np.outer(spread, spread))[0] < 1e-10:
        raise _not_definite()
    statistic, df = inference.joint(directions, gap, variance)
    if np.isinf(df):
        statistic *= len(gap)
        return WaldTest(
            statistic, len(gap), float(special.chdtrc(len(gap), statistic)), None, tuple(notes)
        )
    return WaldTest(
        statistic, len(gap), float(special.fdtrc(len(gap), df, statistic)), df, tuple(notes)
    )


def _apart(matrix: Array, gap: Array, fit: Fit) -> tuple[Array, Array]:
    """The same restrictions, rewritten to be uncorrelated under the bread.

    Those on nearly collinear terms would otherwise have a covariance that is all but singular.
    """
    from scipy.linalg import solve_triangular

    if len(matrix) == 1 or fit.root is None:
        return matrix, gap
    whitened = matrix @ fit.root
    factor, scales = np.asarray(np.linalg.qr(whitened.T, mode="r")).T, np.abs(matrix).max(axis=0)
    rank = np.linalg.matrix_rank(matrix[:, scales > 0] / scales[scales > 0])
    if min(rank, factor.shape[1]) < len(matrix):
        raise _not_definite()
    if np.any(np.abs(np.diag(factor)) <= REDUNDANT * np.linalg.norm(whitened, axis=1)):
        raise _not_definite()
    return solve_triangular(factor, matrix, lower=True), solve_triangular(factor, gap, lower=True)


def _not_definite() -> ConicVarError:
    return ConicVarError(
        "the restrictions' covariance is not positive definite: they are redundant, or more than "
        "the clusters can support, or their variance is zero by construction or not identified, "
        "or the method is a plug-in (try 'et')"
    )
