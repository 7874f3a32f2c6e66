"""What every result with standard errors shares: tests, intervals and tables."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array
from conicvar._support.reports import Report, Table


class Estimates(Report, ABC):
    """Estimates with standard errors."""

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The estimates, as a pandas Series labelled by term."""

    @property
    @abstractmethod
    def _variances_and_df(self) -> tuple[Array, Array]:
        """Each estimate's variance, and its degrees of freedom."""

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors; NaN, with a warning, where a variance is negative or undefined."""
        return self._series(roots(self._variances_and_df[0]), "std_error")

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each test; infinite under normal inference."""
        return self._series(self._variances_and_df[1], "df")

    @property
    def z_values(self) -> pd.Series:
        """The estimates over their standard errors."""
        return (self.params / self.std_errors).rename("z")

    @property
    def p_values(self) -> pd.Series:
        """Two-sided p-values."""
        below, df = -np.abs(self.z_values.to_numpy()), self._variances_and_df[1]
        tail = special.ndtr(below) if self._is_normal else special.stdtr(df, below)
        return self._series(2 * tail, "p_value")

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals.

        Args:
            level: The intervals' nominal coverage.

        Returns:
            A row for each term, with the columns "lower" and "upper".

        Raises:
            ConicVarError: Unless `level` is between 0 and 1.
        """
        quantile: Any = critical_value(level)
        if not self._is_normal:
            quantile = special.stdtrit(self._variances_and_df[1], (1 + level) / 2)
        half = quantile * self.std_errors
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, tests and intervals in one DataFrame.

        Args:
            level: The intervals' nominal coverage.

        Returns:
            A row for each term.

        Raises:
            ConicVarError: Unless `level` is between 0 and 1.
        """
        columns = [self.params, self.std_errors, self.z_values, self.p_values]
        if not self._is_normal:
            columns.append(self.df)
        return pd.concat([*columns, self.conf_int(level=level)], axis=1)

    def to_latex(self) -> str:
        """A LaTeX tabular of the results.

        Returns:
            The LaTeX source, with names escaped.
        """
        return self._table().latex()

    @property
    def _is_normal(self) -> bool:
        return bool(np.isinf(self._variances_and_df[1]).all())

    def _tabulated(self, title: str, notes: Sequence[str] = (), caption: str = "") -> Table:
        rows = list(self.to_frame().itertuples(name=None))
        tests = ["z", "p-value"] if self._is_normal else ["t", "p-value", "df"]
        headers = ["term", "estimate", "std. error", *tests, "2.5%", "97.5%"]
        return Table(title, rows, headers, notes, digits=5, caption=caption)

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=self.params.index, name=name, copy=True)


class Fitted(Estimates):
    """The estimates of a whole model, which can be a column of a table. It serves `maketables`."""

    @property
    @abstractmethod
    def method(self) -> str:
        """The name of the variance estimator."""

    @property
    @abstractmethod
    def nobs(self) -> int:
        """The number of observations."""

    @property
    def _absorbed(self) -> list[str]:
        return []

    def _errors(self) -> str:
        return f"{self.method} standard errors"

    def _setting(self) -> str:
        """The design, in a line."""
        return ""

    @property
    @abstractmethod
    def __maketables_depvar__(self) -> str: ...

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "std_error": "se", "z": "t", "p_value": "p"}
        return self.to_frame().rename(columns=names | {"lower": "ci95l", "upper": "ci95u"})

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._absorbed) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self.method, "clustervar": None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"]

    def __maketables_stat__(self, key: str) -> Any:
        return {"N": self.nobs, "se_type": self.method}.get(key)


def by_method(fit: Estimates, errors: pd.DataFrame) -> Table:
    frame = pd.concat([fit.params, errors], axis=1)
    rows = list(frame.itertuples(name=None))
    return Table("Standard errors by method", rows, ["term", *frame.columns], digits=4)


@dataclass(frozen=True)
class Footer:
    """What a table says under a fit's column."""

    errors: str
    setting: str
    absorbed: list[str]


def footer_of(fit: Fitted) -> Footer:
    return Footer(fit._errors(), fit._setting(), fit._absorbed)


def critical_value(level: float) -> float:
    if not 0 < level < 1:
        raise ConicVarError(f"level must be between 0 and 1, not {level!r}")
    return float(special.ndtri((1 + level) / 2))


def roots(variances: Array) -> Array:
    return np.sqrt(np.where(variances >= 0, variances, np.nan))
