"""Contrasts and Wald tests, as a user holds them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from conicvar._intervals.inference.estimates import Estimates
from conicvar._intervals.inference.joint import JointTest
from conicvar._intervals.inference.reference import Reference
from conicvar._support.errors import warned
from conicvar._support.inputs import Array, preview
from conicvar._support.reports import Report, Table

#: The restrictions' covariance is singular if their correlations have an eigenvalue below this.
SINGULAR = 1e-10
#: A corrected test with fewer degrees of freedom than this in its denominator draws a warning.
FEWEST_DF = 2.0


@dataclass(frozen=True, repr=False, eq=False)
class Contrast(Estimates):
    """Linear combinations of a fit's terms, one in each row.

    It has `params`, `std_errors`, `p_values` and `conf_int`, as a fit has.

    Attributes:
        notes: What a reader of the result should know.
    """

    _values: pd.Series
    _variances: Array
    _distributions: Sequence[Reference]
    _title: str
    notes: tuple[str, ...] = ()

    @property
    def params(self) -> pd.Series:
        """The estimates, labelled by the combinations as they were written."""
        return self._values.copy()

    @property
    def _variances_and_references(self) -> tuple[Array, Sequence[Reference]]:
        return self._variances, self._distributions

    def _table(self) -> Table:
        return self._tabulated(self._title, self.notes)


@dataclass(frozen=True, repr=False)
class WaldTest(Report):
    """A test of linear restrictions: χ² under normal inference, and F otherwise.

    Attributes:
        statistic: The χ² or F statistic.
        df: The number of restrictions.
        p_value: The probability of a larger statistic if the restrictions hold.
        denominator_df: The denominator's degrees of freedom of an F test; None for χ².
        notes: What a reader of the result should know.
    """

    statistic: float
    df: int
    p_value: float
    denominator_df: float | None = None
    notes: tuple[str, ...] = ()

    def _table(self) -> Table:
        name = "χ²" if self.denominator_df is None else f"F({self.df}, {self.denominator_df:.4g})"
        rows = [(name, self.statistic), ("restrictions", self.df), ("p-value", self.p_value)]
        return Table("Wald test", rows, notes=self.notes, digits=5)


def contrast_of(
    values: pd.Series, variances: Array, references: Sequence[Reference], errors: str, causes: str
) -> Contrast:
    """`errors` names the method, and `causes` says why a variance may be missing."""
    void = values.index[~(variances >= 0)]
    notes = [warned(f"{preview(void)} has no standard error: {causes}.")] if len(void) else []
    return Contrast(values, variances, references, f"Contrasts: {errors}", tuple(notes))


def reported(test: JointTest, notes: Sequence[str]) -> WaldTest:
    if np.isinf(test.df):
        return WaldTest(test.count * test.statistic, test.count, test.p_value, None, tuple(notes))
    return WaldTest(test.statistic, test.count, test.p_value, test.df, tuple(notes))


def on_too_many(test: JointTest, carriers: str) -> Iterator[str]:
    """A note if Hotelling's test has hardly any degrees of freedom left."""
    if test.count > 1 and not test.df >= FEWEST_DF:
        outcome = "there is no test" if np.isnan(test.df) else "the test has almost no power"
        yield (
            f"{test.count} restrictions are too many for the {carriers} that carry them, so "
            f"{outcome}. Test fewer at a time, or their average."
        )
