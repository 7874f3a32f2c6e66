"""What every result with standard errors shares: tests, intervals and tables."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from conicvar._intervals.inference.reference import NORMAL, Reference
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
    def _variances_and_references(self) -> tuple[Array, Sequence[Reference]]:
        """Each estimate's variance, and the distribution that its statistic is compared with."""

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors; NaN, with a warning, where a variance is negative or undefined."""
        return self._series(roots(self._variances_and_references[0]), "std_error")

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each test; infinite under normal inference."""
        return self._series([reference.df for reference in self._references], "df")

    @property
    def z_values(self) -> pd.Series:
        """The estimates over their standard errors."""
        return (self.params / self.std_errors).rename("z")

    @property
    def p_values(self) -> pd.Series:
        """Two-sided p-values."""
        pairs = zip(self._references, self.z_values, strict=True)
        return self._series([reference.p_value(z) for reference, z in pairs], "p_value")

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals.

        Args:
            level: The intervals' nominal coverage.

        Returns:
            A row for each term, with the columns "lower" and "upper".

        Raises:
            ConicVarError: Unless `level` is between 0 and 1.
        """
        half = self.std_errors * [each.critical_value(level) for each in self._references]
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, tests and intervals in one DataFrame.

        Args:
            level: The intervals' nominal coverage.

        Returns:
            A row for each term. The statistic's column is "t" if there are degrees of freedom, and
            otherwise "z".

        Raises:
            ConicVarError: Unless `level` is between 0 and 1.
        """
        columns = [self.params, self.std_errors, self.z_values.rename(self._symbol), self.p_values]
        if self._symbol == NORMAL.symbol:
            return pd.concat([*columns, self.conf_int(level=level)], axis=1)
        return pd.concat([*columns, self.df, self.conf_int(level=level)], axis=1)

    def to_latex(self) -> str:
        """A LaTeX tabular of the results.

        Returns:
            The LaTeX source, with names escaped.
        """
        return self._table().latex()

    @property
    def _references(self) -> Sequence[Reference]:
        return self._variances_and_references[1]

    @property
    def _symbol(self) -> str:
        symbols = (reference.symbol for reference in self._references)
        return next((symbol for symbol in symbols if symbol != NORMAL.symbol), NORMAL.symbol)

    def _tabulated(self, title: str, notes: Sequence[str] = (), caption: str = "") -> Table:
        rows = list(self.to_frame().itertuples(name=None))
        tests = [self._symbol, "p-value", *(["df"] if self._symbol != NORMAL.symbol else [])]
        headers = ["term", "estimate", "std. error", *tests, "2.5%", "97.5%"]
        return Table(title, rows, headers, notes, digits=5, caption=caption)

    def _series(self, values: Any, name: str) -> pd.Series:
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


def roots(variances: Array) -> Array:
    return np.sqrt(np.where(variances >= 0, variances, np.nan))
