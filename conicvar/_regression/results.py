"""The result of `regress`."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from conicvar._errors import ConicVarError, warn
from conicvar._inputs import Array, as_array
from conicvar._regression.covariance.methods import METHODS
from conicvar._regression.covariance.options import Options
from conicvar._regression.covariance.sandwich import Covariance, Sample
from conicvar._tables import Report, Table

#: The columns of the paper's Table 2, with both variants of CHS.
COMPARED = ("ehw", "cluster_unit", "cluster_time", "cgm", "chs", "chs_xtregtwo", "c2nw", "et")


@dataclass(frozen=True, repr=False)
class WaldTest(Report):
    """A χ² test of linear restrictions."""

    statistic: float
    df: int
    p_value: float

    def _table(self) -> Table:
        rows = [("χ²", self.statistic), ("restrictions", self.df), ("p-value", self.p_value)]
        return Table("Wald test", rows, digits=5)


@dataclass(frozen=True, repr=False, eq=False)
class Regression(Report):
    """A least-squares fit. Tests and intervals use the normal distribution, as the paper does."""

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
    def params(self) -> Any:
        """The estimates, as a pandas Series labelled by term."""
        return self._series(self._sample.fit.params, "estimate")

    @property
    def cov(self) -> Any:
        """The covariance of the estimates, as a DataFrame."""
        names = list(self._sample.fit.names)
        return pd.DataFrame(self._covariance.reported, index=names, columns=names, copy=True)

    @property
    def std_errors(self) -> Any:
        """The standard errors; NaN, with a warning, where a plug-in variance is negative."""
        return self._series(_roots(self._covariance), "std_error")

    @property
    def z_values(self) -> Any:
        """The estimates over their standard errors."""
        return (self.params / self.std_errors).rename("z")

    @property
    def p_values(self) -> Any:
        """Two-sided p-values."""
        return self._series(2 * special.ndtr(-np.abs(self.z_values.to_numpy())), "p_value")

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
        return (*self._remarks, *[singles] * bool(alone), *self._covariance.notes)

    def conf_int(self, *, level: float = 0.95) -> Any:
        """Confidence intervals, as a DataFrame with the columns "lower" and "upper"."""
        half = critical_value(level) * self.std_errors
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
        return WaldTest(statistic, len(gap), float(special.chdtrc(len(gap), statistic)))

    def compare(self, methods: Iterable[str] | None = None) -> Any:
        """Standard errors with terms as rows and methods as columns, as in the paper's Table 2.

        By default these are the paper's methods, less any that the given ids cannot support.
        """
        columns, sample = {}, self._sample
        for name in COMPARED if methods is None else methods:
            options = replace(self._options, method=name)
            if methods is None and any(getattr(sample, ids) is None for ids in METHODS[name].needs):
                continue
            try:
                result = self._covariance if name == self.method else sample.covariance(options)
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

    def to_frame(self, *, level: float = 0.95) -> Any:
        """Estimates, standard errors, tests and intervals in one DataFrame."""
        columns = [self.params, self.std_errors, self.z_values, self.p_values]
        return pd.concat([*columns, self.conf_int(level=level)], axis=1)

    def to_latex(self, *, compare: bool = False) -> str:
        """A LaTeX tabular of the results or, with `compare`, of the estimates and every method."""
        return (self._comparison() if compare else self._table()).latex()

    def _table(self) -> Table:
        rows = list(self.to_frame().itertuples(name=None))
        headers = ["term", "estimate", "std. error", "z", "p-value", "2.5%", "97.5%"]
        facts = [f"{self.nobs} rows", f"{self.method} standard errors"]
        if self.method in METHODS and METHODS[self.method].has_lags:
            facts.append(f"{self.lags} lag{'s' * (self.lags != 1)}")
        if self.approximation_error:
            facts.append(f"accurate to about {self.approximation_error:.0e}")
        return Table(f"{self.formula}: {', '.join(facts)}", rows, headers, self.notes, digits=5)

    def _comparison(self) -> Table:
        frame = pd.concat([self.params, self.compare()], axis=1)
        rows = list(frame.itertuples(name=None))
        return Table("Standard errors by method", rows, ["term", *frame.columns], digits=4)

    def _series(self, values: Array, name: str) -> Any:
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
