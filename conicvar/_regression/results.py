"""The result of `regress` and `infer`."""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from conicvar._regression.covariance.methods import METHODS
from conicvar._regression.covariance.options import Options
from conicvar._regression.covariance.sandwich import WITH_DEPENDENCE, Covariance, Sample
from conicvar._support.errors import ConicVarError, warn
from conicvar._support.inputs import Array, as_array
from conicvar._support.reports import Report, Table

#: The columns of the paper's Table 2, with both variants of CHS.
COMPARED = ("ehw", "cluster_unit", "cluster_time", "cgm", "chs", "chs_xtregtwo", "c2nw", "et")
#: Fewer degrees of freedom than this draw a note under normal inference.
FEW_DF = 30


@dataclass(frozen=True, repr=False)
class WaldTest(Report):
    """A test of linear restrictions: χ² under normal inference, and F otherwise."""

    statistic: float
    #: The number of restrictions.
    df: int
    p_value: float
    #: The denominator's degrees of freedom of an F test; None for χ².
    denominator_df: float | None = None

    def _table(self) -> Table:
        name = "χ²" if self.denominator_df is None else f"F({self.df}, {self.denominator_df:.4g})"
        rows = [(name, self.statistic), ("restrictions", self.df), ("p-value", self.p_value)]
        return Table("Wald test", rows, digits=5)


@dataclass(frozen=True, repr=False, eq=False)
class Regression(Report):
    """Estimates with their standard errors, tests and intervals. It also serves `maketables`."""

    formula: str
    #: The number of rows that were left out for a missing value, a zero weight, or as singletons.
    dropped: int
    #: Terms that were left out because they are collinear with earlier or absorbed ones.
    collinear: tuple[str, ...]
    _sample: Sample
    _options: Options
    _covariance: Covariance
    _remarks: tuple[str, ...]

    @property
    def params(self) -> pd.Series:
        """The estimates, as a pandas Series labelled by term."""
        return self._series(self._sample.fit.params, "estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, as a DataFrame."""
        names = list(self._sample.fit.names)
        return pd.DataFrame(self._covariance.reported, index=names, columns=names, copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors; NaN, with a warning, where a plug-in variance is negative."""
        return self._series(_roots(self._covariance), "std_error")

    @property
    def z_values(self) -> pd.Series:
        """The estimates over their standard errors."""
        return (self.params / self.std_errors).rename("z")

    @property
    def p_values(self) -> pd.Series:
        """Two-sided p-values."""
        below, df = -np.abs(self.z_values.to_numpy()), self._covariance.df
        tail = special.ndtr(below) if self.inference == "normal" else special.stdtr(df, below)
        return self._series(2 * tail, "p_value")

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each term's test; infinite under normal inference."""
        return self._series(self._covariance.df, "df")

    @property
    def inference(self) -> str:
        """The distribution behind tests and intervals: "normal", "t" or "satterthwaite"."""
        return self._options.inference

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
        return {names.get(role, role): n for role, n in self._covariance.counts.by_name.items()}

    @property
    def nobs(self) -> int:
        """The number of rows that were used, each counted by its frequency weight."""
        return self._sample.fit.observations

    @property
    def method(self) -> str:
        """The name of the variance estimator, or "custom" for an operator."""
        return self._options.method if isinstance(self._options.method, str) else "custom"

    @property
    def lags(self) -> int:
        """The lags that the method used; zero if it has none."""
        return self._covariance.lags

    @property
    def approximation_error(self) -> float:
        """The estimated relative error of the variances; zero where the method is exact."""
        return self._covariance.error

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the result should know."""
        alone = self._covariance.counts.singletons
        singles = f"{alone} singleton rows count as neither rows nor clusters in any adjustment."
        return (*self._remarks, *[singles] * bool(alone), *self._covariance.notes, *self._few_df)

    @cached_property
    def _few_df(self) -> list[str]:
        counts = self._covariance.counts
        if self.inference != "normal" or not counts.by_name:
            return []
        df, better = counts.fewest_clusters - 1, "t"
        if not self.lags or self._sample.periods.count <= 500:  # Longer ones would slow a report.
            with contextlib.suppress(ConicVarError):
                df = np.fmin.reduce(self._sample.by_satterthwaite(self._covariance).df)
                better = "satterthwaite" if self._options.small_sample == "none" else "t"
        note = (
            f"with as few as {df:.0f} degrees of freedom, normal tests reject too often; "
            f"inference={better!r} allows for that."
        )
        return [note] * bool(df < FEW_DF)

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals, as a DataFrame with the columns "lower" and "upper"."""
        quantile: Any = critical_value(level)
        if self.inference != "normal":
            quantile = special.stdtrit(self._covariance.df, (1 + level) / 2)
        half = quantile * self.std_errors
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def wald_test(self, restrictions: Any, *, values: Any = 0.0) -> WaldTest:
        """Test Rβ = r. Give text such as "x1 = x2, x3 = 0", a list of such, or R with `values`."""
        matrix, values = self._restrictions(restrictions, values)
        variance, noise = (
            matrix @ x @ matrix.T for x in (self._covariance.raw, self._covariance.noise)
        )
        spread = np.sqrt(np.abs(np.diag(variance)))
        void = matrix[:, self._covariance.void].any() or not spread.all()
        if void or np.linalg.eigvalsh((variance - noise) / np.outer(spread, spread))[0] < 1e-10:
            raise ConicVarError(
                "the restrictions' covariance is not positive definite: they are redundant, or "
                "more than the clusters can support, or their variance is zero by construction, "
                "or the method is a plug-in (try 'et')"
            )
        gap = matrix @ self._sample.fit.params - values
        statistic = float(gap @ np.linalg.solve(variance, gap))
        if self.inference == "normal":
            return WaldTest(statistic, len(gap), float(special.chdtrc(len(gap), statistic)))
        statistic, df = statistic / len(gap), float(self._covariance.df[0])
        if (parts := self._covariance.parts) is not None:
            statistic, df = parts.joint(matrix, gap)
        return WaldTest(statistic, len(gap), float(special.fdtrc(len(gap), df, statistic)), df)

    def compare(self, methods: Iterable[str] | None = None) -> pd.DataFrame:
        """Standard errors with terms as rows and methods as columns, as in the paper's Table 2.

        By default these are the paper's methods, less any that the given ids cannot support.
        With a dependence they are "ehw", "plug_in" and "et". Satterthwaite's factors are left out.
        """
        columns, sample = {}, self._sample
        inference = "normal" if self.inference == "satterthwaite" else self.inference
        usual = COMPARED if sample.dependence is None else WITH_DEPENDENCE
        for name in usual if methods is None else methods:
            options = replace(self._options, method=name, inference=inference)
            if methods is None and any(getattr(sample, ids) is None for ids in METHODS[name].needs):
                continue
            known = (name, inference) == (self.method, self.inference)
            try:
                result = self._covariance if known else sample.covariance(options)
            except ConicVarError as error:
                if methods is not None:
                    raise
                warn(f"{name} is left out: {error}")
                continue
            for note in result.notes:
                if note not in self.notes and "clusters;" not in note:
                    warn(f"{name}: {note}")
            columns[name] = _roots(result)
        return pd.DataFrame(columns, index=list(self._sample.fit.names))

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, tests and intervals in one DataFrame."""
        columns = [self.params, self.std_errors, self.z_values, self.p_values]
        columns += [self.df] * (self.inference != "normal")
        return pd.concat([*columns, self.conf_int(level=level)], axis=1)

    def to_latex(self, *, compare: bool = False) -> str:
        """A LaTeX tabular of the results or, with `compare`, of the estimates and every method."""
        table = self._comparison() if compare else self._table()
        return replace(table, caption=self._setting()).latex()

    def _half_width(self, method: str, term: str, level: float) -> float:
        """Of another method's interval; under t inference where Satterthwaite's is not defined."""
        options = replace(self._options, method=method)
        try:
            covariance = self._sample.covariance(options)
        except ConicVarError:
            covariance = self._sample.covariance(options := replace(options, inference="t"))
        ends = replace(self, _options=options, _covariance=covariance).conf_int(level=level)
        return float(ends.upper[term] - ends.lower[term]) / 2

    def _table(self) -> Table:
        rows = list(self.to_frame().itertuples(name=None))
        tests = ["z", "p-value"] if self.inference == "normal" else ["t", "p-value", "df"]
        headers = ["term", "estimate", "std. error", *tests, "2.5%", "97.5%"]
        title = f"{self.formula}: {self.nobs} rows, {self._errors()}"
        return Table(title, rows, headers, self.notes, digits=5, caption=self._setting())

    def _errors(self) -> str:
        facts, sample = [f"{self.method} standard errors"], self._sample
        timed = sample.dependence is None or (
            sample.time is not None and sample.dependence._takes_time
        )
        if self.method in METHODS and METHODS[self.method].has_lags and timed:
            facts.append(f"{self.lags} lag{'s' * (self.lags != 1)}")
        if self.inference != "normal":
            facts.append(f"{self.inference} inference")
        if self.approximation_error:
            facts.append(f"accurate to about {self.approximation_error:.0e}")
        return ", ".join(facts)

    def _setting(self) -> str:
        """The dependence, the clusters and the absorbed effects, in a line."""
        facts = [f"Dependence: {d!r}." for d in [self._sample.dependence] if d is not None]
        for label, counts in (("Clusters", self.clusters), ("Absorbed", self.absorbed)):
            listed = ", ".join(f"{name} ({count})" for name, count in counts.items())
            facts += [f"{label}: {listed}."] * bool(counts)
        return " ".join(facts)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "std_error": "se", "z": "t", "p_value": "p"}
        return self.to_frame().rename(columns=names | {"lower": "ci95l", "upper": "ci95u"})

    @property
    def __maketables_depvar__(self) -> str:
        return self._sample.fit.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self.absorbed) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self.method, "clustervar": "+".join(self.clusters) or None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "r2"]

    def __maketables_stat__(self, key: str) -> Any:
        fewest = min(self.clusters.values(), default=None)
        known = {"N": self.nobs, "r2": self.r_squared, "n_clusters": fewest, "lags": self.lags}
        return (known | {"se_type": self.method}).get(key)

    def _comparison(self) -> Table:
        frame = pd.concat([self.params, self.compare()], axis=1)
        rows = list(frame.itertuples(name=None))
        return Table("Standard errors by method", rows, ["term", *frame.columns], digits=4)

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=list(self._sample.fit.names), name=name, copy=True)

    def _restrictions(self, restrictions: Any, values: Any) -> tuple[Array, Array]:
        names = list(self._sample.fit.names)
        texts = [restrictions] if isinstance(restrictions, str) else restrictions
        if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
            from formulaic.utils.constraints import LinearConstraints

            try:
                spec = ", ".join(f"`{text}`" if text in names else text for text in texts)
                parsed = LinearConstraints.from_spec(spec, variable_names=names)
            except Exception as error:
                raise ConicVarError(
                    f"cannot read the restrictions {restrictions!r} ({error}); the terms are "
                    f"{', '.join(names)}, and those with symbols go in backticks"
                ) from None
            restrictions, values = parsed.constraint_matrix, parsed.constraint_values + values
        matrix, values = (
            np.atleast_2d(as_array(restrictions, "restrictions")),
            as_array(values, "values"),
        )
        if matrix.shape[1:] != (len(names),) or values.shape not in ((), (len(matrix),)):
            raise ConicVarError(
                f"restrictions has shape {matrix.shape} and values {values.shape}, but they need "
                f"one column for each of the {len(names)} terms and one value for each row"
            )
        return matrix, values


def critical_value(level: float) -> float:
    if not 0 < level < 1:
        raise ConicVarError(f"level must be between 0 and 1, not {level!r}")
    return float(special.ndtri((1 + level) / 2))


def _roots(covariance: Covariance) -> Array:
    variances = np.diag(covariance.reported)
    return np.sqrt(np.where(variances >= 0, variances, np.nan))
