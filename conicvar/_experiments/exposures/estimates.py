"""Horvitz and Thompson's estimate and Hájek's, from the outcomes that were seen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from conicvar._intervals.inference.estimates import Fitted, roots
from conicvar._intervals.inference.reference import Reference, with_freedom
from conicvar._matrices.operators.base import Operator
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array
from conicvar._support.reports import Table

HORVITZ_THOMPSON, HAJEK = "horvitz_thompson", "hajek"
TITLES = {HORVITZ_THOMPSON: "Horvitz-Thompson estimate", HAJEK: "Hájek estimate"}
BOUNDS = ("aronow_samii", "optimal")
#: Hájek's estimate has no variance if centring leaves less than this share of the noise to see.
LEAST_SEEN = 0.3


@dataclass(frozen=True)
class Value:
    estimate: float
    variance: float
    df: float = np.inf


@dataclass(frozen=True)
class Observed:
    """The entries of the stacked outcomes that one assignment shows."""

    entries: Array
    values: Array
    #: Their joint probabilities, and the sign of each one's exposure over the number of units.
    joint: Array
    signs: Array
    exposures: int
    #: The true variance's W.
    weights: Operator

    def by(self, estimator: str, bound: Operator) -> Value:
        form = self._unbiased_form(bound)
        loadings = self.signs / self.joint.diagonal()
        if estimator == HORVITZ_THOMPSON:
            return Value(float(loadings @ self.values), float(self.values @ form @ self.values))
        return self._hajek(form, np.abs(loadings))

    def _hajek(self, form: Array, loadings: Array) -> Value:
        """The bound on the residuals, with the factor and the freedom that iid outcomes need."""
        signs = np.unique(np.sign(self.signs))
        if len(signs) < self.exposures:
            raise ConicVarError(
                "no unit is in one of the exposures, so Hájek's estimate has no value"
            )
        members = 1.0 * (np.sign(self.signs)[:, None] == signs)
        averages = members * loadings[:, None] / (loadings @ members)
        estimate = float(self.values @ averages @ signs)

        def centred(matrix: Array) -> Array:
            half = matrix - matrix @ members @ averages.T
            return np.asarray(half - averages @ (members.T @ half))

        forms = form, self._unbiased_form(self.weights)
        if any(np.trace(centred(each)) <= LEAST_SEEN * np.trace(each) for each in forms):
            return Value(estimate, np.nan)
        on_residuals = centred(form)
        residuals = self.values - members @ (self.values @ averages)
        mean = np.trace(on_residuals)
        # Each exposure's sum is divided by its own total weight, which is one only on average.
        scaled = residuals / (members @ (loadings @ members))
        variance = scaled @ form @ scaled * np.trace(form) / mean
        return Value(estimate, float(variance), float(mean**2 / np.sum(on_residuals**2)))

    def _unbiased_form(self, matrix: Operator) -> Array:
        entries = matrix._entries(self.entries[:, None], self.entries)
        return np.asarray(entries / np.where(self.joint > 0, self.joint, np.inf))


@dataclass(frozen=True, repr=False, eq=False)
class ExposureEffect(Fitted):
    """An exposure design's estimate, with an estimate of a bound on its variance."""

    _term: str
    _estimator: str
    _method: str
    _value: Value
    _units: int
    _name: str
    _value_by: Callable[[str], Value]
    _remarks: tuple[str, ...]

    @property
    def params(self) -> pd.Series:
        """The estimate, labelled "effect", or "mean" if there is one exposure."""
        return pd.Series([self._value.estimate], [self._term], name="estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """The variance estimate, as a 1 x 1 DataFrame."""
        return pd.DataFrame([[self._value.variance]], [self._term], [self._term])

    @property
    def method(self) -> str:
        """The bound, either "optimal" or "aronow_samii"."""
        return self._method

    @property
    def nobs(self) -> int:
        """The number of units."""
        return self._units

    @property
    def notes(self) -> tuple[str, ...]:
        """What is guaranteed, and what is approximate."""
        promise = "over the randomisation, the variance estimate is on average at least the truth"
        if self._estimator == HAJEK:
            promise = f"in large samples and {promise}"
        if self._term == "effect":
            promise += ", if each outcome depends on its own exposure alone"
        return (*self._remarks, f"{promise}. The interval's coverage is approximate.")

    def compare(self) -> pd.DataFrame:
        """The standard error by each bound.

        Returns:
            One row, with a column for each bound.
        """
        variances = np.array([self._value_by(method).variance for method in BOUNDS])
        return pd.DataFrame([roots(variances)], [self._term], list(BOUNDS))

    @property
    def _variances_and_references(self) -> tuple[Array, Sequence[Reference]]:
        return np.array([self._value.variance]), [with_freedom(self._value.df)]

    @property
    def __maketables_depvar__(self) -> str:
        return self._name

    def _table(self) -> Table:
        title = f"{TITLES[self._estimator]}: {self.nobs} units, {self.method} bound"
        return self._tabulated(title, self.notes)
