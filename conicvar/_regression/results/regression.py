"""The result of `regress` and `infer`."""

import contextlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from conicvar._intervals.inference.estimates import Fitted, by_method, roots
from conicvar._intervals.inference.hypotheses import read_hypotheses
from conicvar._intervals.inference.reference import Reference
from conicvar._intervals.inference.results import Contrast, WaldTest, contrast_of
from conicvar._matrices.operators.base import Operator
from conicvar._regression.covariance import Covariance
from conicvar._regression.diagnostics.audit import audit
from conicvar._regression.estimators.registry import ESTIMATORS
from conicvar._regression.first_stage import on_weak_instruments
from conicvar._regression.inference.normal import Normal
from conicvar._regression.inference.student import Student
from conicvar._regression.options import Options
from conicvar._regression.remarks import on_lagged_outcomes
from conicvar._regression.results.wald import wald_test
from conicvar._regression.sample import Sample
from conicvar._regression.unused import unused_options
from conicvar._support.errors import ConicVarError, warn
from conicvar._support.inputs import Array, counted
from conicvar._support.reports import Table

#: The columns of the paper's Table 2, with both variants of CHS.
COMPARED = ("ehw", "cluster_unit", "cluster_time", "cgm", "chs", "chs_xtregtwo", "c2nw", "et")
WITH_DEPENDENCE = ("ehw", "plug_in", "et")


@dataclass(frozen=True, repr=False, eq=False)
class Regression(Fitted):
    """Estimates with their standard errors, tests and intervals. It also serves `maketables`.

    `regress` and `infer` return it. Most of its content is in properties, such as `params`,
    `std_errors`, `p_values`, `df`, `cov` and `notes`.

    Attributes:
        formula: The formula as it was given.
        dropped: The number of rows that were left out for a missing value, a zero weight, or as
            singletons.
        collinear: Terms that were left out because they are collinear with earlier or absorbed
            ones.
    """

    formula: str
    dropped: int
    collinear: tuple[str, ...]
    _sample: Sample
    _options: Options
    _covariance: Covariance
    _remarks: tuple[str, ...]
    #: What voids the method's promise.
    _breaches: tuple[str, ...]

    @property
    def params(self) -> pd.Series:
        """The estimates, as a pandas Series labelled by term."""
        fit = self._sample.fit
        return pd.Series(fit.params, index=list(fit.names), name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, as a DataFrame.

        Its diagonal is the squared standard errors. Under "shortest" it is at least ET's in every
        direction, but only `contrast` and `wald_test` carry the guarantee to combinations. It warns
        under "optimal", and where `inference` fits a factor to each combination.
        """
        names = list(self._sample.fit.names)
        return pd.DataFrame(self._covariance.matrix(), index=names, columns=names)

    @property
    def _variances_and_references(self) -> tuple[Array, Sequence[Reference]]:
        return self._covariance.by_term

    @property
    def _has_normal_inference(self) -> bool:
        return isinstance(self._covariance.inference, Normal)

    @property
    def inference(self) -> str:
        """The distribution behind tests and intervals, such as "normal" or "t"."""
        return self._covariance.inference.name

    @property
    def r_squared(self) -> float | None:
        """R², counting any absorbed effects; None if the model has none."""
        return self._sample.fit.r_squared

    @property
    def absorbed(self) -> dict[str, int]:
        """The number of levels of each absorbed effect."""
        return {name: ids.count for name, ids in self._sample.fit.effects.items()}

    @property
    def clusters(self) -> dict[str, int]:
        """The number of clusters in each dimension that the method uses, singletons apart."""
        names = {} if self._sample.dependence else self._sample.names
        return {
            names.get(role, role): n for role, n in self._covariance.estimate.counts.by_name.items()
        }

    @property
    def nobs(self) -> int:
        """The number of rows that were used, each counted by its frequency weight."""
        return self._sample.fit.observations

    @property
    def method(self) -> str:
        """The name of the variance estimator, or "custom" for an operator."""
        return self._covariance.estimator.name

    @property
    def lags(self) -> int:
        """The lags that the method used; zero if it has none."""
        return self._covariance.estimate.lags

    @property
    def window(self) -> int | None:
        """What an overlapping jackknife leaves out at a time; None for any other method.

        It is a number of periods, or with distances the side of a square, in cutoffs.
        """
        return self._covariance.estimate.window

    @property
    def approximation_error(self) -> float:
        """The estimated relative error of the variances; zero where the method is exact."""
        return self._covariance.estimate.error

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the result should know."""
        covariance, notes = self._covariance, list(self._remarks)
        estimate, working = covariance.estimate, self._sample.fit.working
        if self._sample.structure is not None:
            notes += self._sample.structure.notes
        if alone := estimate.counts.singletons:
            notes.append(
                f"{alone} singleton rows count as neither rows nor clusters in any adjustment."
            )
        uses_leverage = estimate.allows_for_leverage or covariance.inference.allows_for_leverage
        if working and working.approximates and uses_leverage:
            notes.append(
                f"leverage comes from the working regression of {working.approximates}, so the "
                "correction is an approximation."
            )
        notes += [*estimate.remarks, *covariance.notes]
        if not np.isnan(covariance.by_term[0]).all():
            notes += [*(self._breaches or estimate.promise()), *covariance.inference.notes]
        return (*notes, *covariance.doubts(np.eye(len(self.params))))

    @cached_property
    def _on_repeated_rows(self) -> Covariance:
        """The same covariance, with any frequency weights written out as rows."""
        if self._covariance.estimate.sample.fit.frequencies is None:
            return self._covariance
        repeated = Covariance.of(self._sample.repeated, self._options)
        return replace(repeated, withheld=self._covariance.withheld)

    def audit(self) -> pd.DataFrame:
        """How far each term's variance estimate can be trusted.

        With weights, "expected" and "df" are each the lower of two values: for weights that are
        inverse variances, and for equal variances despite them. Factors from `inference` are held
        at their values in this fit.

        Returns:
            A row for each term. "expected" is the estimate's expectation over the true variance
            under iid errors, and "df" its degrees of freedom there. "least" is the lowest such
            ratio over the declared covariances, and "least_is" says whether that is "exact" or the
            "lowest found" among sets of rows that are all linked, such as one period with one
            unit's nearby rows. A term is not "identified" if it cannot be told from a shock within
            one cluster or period, which "hidden_by" names.

        Raises:
            ConicVarError: If the model has no working regression, as with absorbed slopes.
        """
        self._sample.fit.working_regression("the audit")
        covariance = self._on_repeated_rows
        return audit(covariance.estimate, covariance.inference.factors(np.eye(len(self.params))))

    def estimator(self, term: str) -> Operator:
        """The matrix A for which the term's squared standard error is Y'AY, for anyone to check.

        Y is the outcome on the rows that were kept, in their order and before any weighting. Lags
        that were automatic are held at their value in this fit. Under "shortest" this is the A that
        was verified, and the variance that is reported is the larger of Y'AY and ET's.

        Args:
            term: A term's name, or one combination as in `contrast`.

        Returns:
            The n x n matrix, as an operator.

        Raises:
            ConicVarError: If the variance is no quadratic form in those rows: outside least
                squares, or with frequency weights, an eigenvalue correction or a factor that is
                fitted.
        """
        fit = self._sample.fit
        if fit.frequencies is not None or self._options.eigenvalue_correction:
            raise ConicVarError(
                "with frequency weights or an eigenvalue correction, there is no matrix on the rows"
            )
        matrix = read_hypotheses(term, 0.0, fit.names)[0]
        if len(matrix) > 1:
            raise ConicVarError(f"give one term or combination, and not {len(matrix)}")
        return self._covariance.in_outcome(matrix[0])

    def contrast(self, combinations: Any) -> Contrast:
        """Estimates and intervals for linear combinations of the terms.

        Args:
            combinations: Text such as "2*a - b", several separated by commas or in a list, or a
                matrix with a row for each. "a = b" stands for a - b.

        Returns:
            One row for each combination.

        Raises:
            ConicVarError: If the text cannot be read, or names no term.
        """
        matrix, values, labels = read_hypotheses(combinations, 0.0, self._sample.fit.names)
        estimates = pd.Series(matrix @ self._sample.fit.params - values, labels, name="estimate")
        causes = "it is not identified, or its variance is negative or zero by construction"
        found = self._covariance.along(matrix)
        known = [*self._covariance.withheld, *self._covariance.doubts(matrix)]
        return contrast_of(estimates, *found, self._errors(), " ".join(known)[:-1] or causes)

    def wald_test(self, restrictions: Any, *, values: Any = 0.0) -> WaldTest:
        """Test the linear restrictions Rβ = r jointly.

        The statistic is Q = (Rb - r)'(RVR')⁻¹(Rb - r), for q restrictions. Under "satterthwaite"
        and "adjusted", V is taken to have η degrees of freedom, and Q(η - q + 1)/(ηq) is compared
        with F(q, η - q + 1). That is Hotelling's correction. Under "shortest", q nearly
        uncorrelated combinations are each tested at the level over q (Bonferroni), which keeps the
        guarantee; the statistic is then their largest squared z.

        Args:
            restrictions: Text such as "a = b = c, d = 0", a list of such, or the matrix R.
            values: With a matrix, the r.

        Returns:
            The statistic, its degrees of freedom and its p-value. With too many restrictions for
            the clusters, they are NaN and a warning says so.

        Raises:
            ConicVarError: If the restrictions cannot be read, or their covariance is not positive
                definite.

        References:
            Pustejovsky and Tipton (2018).
        """
        matrix, values, _ = read_hypotheses(restrictions, values, self._sample.fit.names)
        covariance = self._covariance
        if self._sample.fit.has_leverage and covariance.inference.corrects_joint_tests:
            # Frequencies that cannot be written out leave the test to the clusters' sizes.
            with contextlib.suppress(ConicVarError):
                covariance = self._on_repeated_rows
        return wald_test(covariance, matrix, values)

    def compare(self, methods: Iterable[str] | None = None) -> pd.DataFrame:
        """Standard errors by several methods, as in the paper's Table 2.

        Factors from `inference` that differ by term are left out.

        Args:
            methods: The methods' names. By default they are the paper's, less any that the ids
                cannot support, or with a dependence "ehw", "plug_in" and "et". The fit's own is
                added if it allows for leverage.

        Returns:
            Terms as rows, and methods as columns.

        Raises:
            ConicVarError: If a method that was named does not apply.
        """
        columns, sample, own = {}, self._sample, self._covariance
        inference = self.inference if own.inference.is_fixed else Normal.name
        usual = [*(COMPARED if sample.dependence is None else WITH_DEPENDENCE)]
        if own.estimate.allows_for_leverage:
            usual.append(self.method)
        for name in usual if methods is None else methods:
            options = replace(self._options, method=name, inference=inference)
            if methods is None and any(getattr(sample, i) is None for i in ESTIMATORS[name].needs):
                continue
            if name == self.method and own.estimate.allows_for_leverage:
                columns[name] = self.std_errors.to_numpy()
                continue
            known = name == self.method and inference == self.inference
            try:
                result = own if known else Covariance.of(sample, options)
            except ConicVarError as error:
                if methods is not None:
                    raise
                warn(f"{name} is left out: {error}")
                continue
            for note in result.estimate.notes:
                if note not in own.notes:
                    warn(f"{name}: {note}")
            columns[name] = roots(result.by_term[0])
        return pd.DataFrame(columns, index=list(self._sample.fit.names))

    def to_latex(self, *, compare: bool = False) -> str:
        """A LaTeX tabular of the results.

        Args:
            compare: Show the standard errors by each method, in place of the tests.

        Returns:
            The LaTeX source, with names escaped.
        """
        return latex_table(self, compare).latex()

    def _table(self) -> Table:
        table = self._tabulated(f"{self.formula}: {self.nobs} rows, {self._errors()}")
        return replace(table, notes=self.notes, caption=self._setting())

    def _errors(self) -> str:
        facts, estimate = [super()._errors()], self._covariance.estimate
        is_timed = self._sample.dependence is None or self._sample.is_timed
        shows_no_lags = is_timed and not estimate.allows_for_leverage
        if self.lags or (self._covariance.estimator.has_lags and shows_no_lags):
            facts.append(counted(self.lags, "lag"))
        if estimate.window_text:
            facts.append(estimate.window_text)
        if not self._has_normal_inference:
            facts.append(f"{self.inference} inference")
        if self.approximation_error:
            facts.append(f"accurate to about {self.approximation_error:.0e}")
        return ", ".join(facts)

    def _setting(self) -> str:
        """The dependence, the clusters and the absorbed effects, in a line."""
        facts = [f"Dependence: {d!r}." for d in [self._sample.dependence] if d is not None]
        for label, counts in (("Clusters", self.clusters), ("Absorbed", self.absorbed)):
            if listed := ", ".join(f"{name} ({count})" for name, count in counts.items()):
                facts.append(f"{label}: {listed}.")
        return " ".join(facts)

    @property
    def __maketables_depvar__(self) -> str:
        return self._sample.fit.outcome

    @property
    def _absorbed(self) -> list[str]:
        return list(self.absorbed)

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self.method, "clustervar": "+".join(self.clusters) or None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "r2"]

    def __maketables_stat__(self, key: str) -> Any:
        fewest = min(self.clusters.values(), default=None)
        known = {"r2": self.r_squared, "n_clusters": fewest, "lags": self.lags}
        return known.get(key, super().__maketables_stat__(key))


def regression_of(
    sample: Sample,
    options: Options,
    formula: str,
    *,
    dropped: int,
    collinear: tuple[str, ...] = (),
    remarks: Iterable[str] = (),
    used_elsewhere: Collection[str] = (),
    lagged_outcomes: Sequence[str] = (),
) -> Regression:
    covariance = announced_covariance(sample, options)
    remarks = (*remarks, *unused_options(covariance, options, used_elsewhere))
    breaches = tuple(on_lagged_outcomes(sample, lagged_outcomes))
    if covariance.estimate.allows_for_leverage and not options.is_automatic:
        breaches += tuple(on_weak_instruments(sample, options, covariance.estimate.lags))
    return Regression(formula, dropped, collinear, sample, options, covariance, remarks, breaches)


def announced_covariance(sample: Sample, options: Options) -> Covariance:
    """The covariance, with its warnings issued. By default, weak instruments withhold it."""
    covariance = Covariance.of(sample, options)
    if options.is_automatic:
        weak = on_weak_instruments(sample, options, covariance.estimate.lags)
        covariance = replace(covariance, withheld=tuple(weak))
    return covariance.announced()


def latex_table(fit: Regression, compare: bool) -> Table:
    return replace(
        by_method(fit, fit.compare()) if compare else fit._table(), caption=fit._setting()
    )


def half_width(fit: Regression, method: str, term: str, level: float) -> float:
    """Of another method's interval; under t inference where the fit's own is not defined."""
    options = replace(fit._options, method=method)
    try:
        covariance = (
            fit._covariance if method == fit.method else Covariance.of(fit._sample, options)
        )
    except ConicVarError:
        covariance = Covariance.of(fit._sample, replace(options, inference=Student.name))
    variance, (reference,) = covariance.along(1.0 * (fit.params.index == term)[None])
    return float(reference.critical_value(level) * roots(variance)[0])
