"""Covariances for models that were fitted by other packages."""

from typing import Any

import pandas as pd

from conicvar._errors import ConicVarError
from conicvar._inputs import as_columns
from conicvar._labels.ids import as_column
from conicvar._regression.adapters import Fit, as_fit
from conicvar._regression.sandwich import Options, Sample


def vcov(
    model: Any,
    *,
    unit: Any = None,
    time: Any = None,
    method: Any = "et",
    lags: int | str = "auto",
    kernel: str = "bartlett",
    spacing: str = "observed",
    small_sample: str | bool = "none",
    eigenvalue_correction: bool = False,
) -> Any:
    """The covariance of a fitted model's coefficients, as a labelled k x k DataFrame.

    `model` is a fitted statsmodels, linearmodels or pyfixest result. `unit` and `time` are column
    names in its data, or labels for the rows that it was given or for those that it kept; a
    pandas Series is matched by its index. A linearmodels panel supplies both if neither is given.
    The other options are those of `meat`.

    The result's ``attrs`` hold the "lags" that were used and the "approximation_error".
    """
    options = Options(method, lags, kernel, spacing, small_sample, eigenvalue_correction)
    fit = as_fit(model)
    ids = _aligned(fit, unit, "unit"), _aligned(fit, time, "time")
    ids = fit.panel if unit is None and time is None else ids
    scores = as_columns(fit.scores, "the model's scores")
    result = Sample(scores, *ids, fit.bread, tuple(map(str, fit.names))).announced(options)
    frame = pd.DataFrame(result.matrix, index=fit.names, columns=fit.names)
    frame.attrs = {"lags": result.lags, "approximation_error": result.error}
    return frame


def _aligned(fit: Fit, labels: Any, name: str) -> Any:
    """The labels of the rows that the model kept, in its order."""
    if labels is None:
        return None
    if isinstance(labels, str):
        if (found := fit.column(labels)) is None:
            raise ConicVarError(
                f"the model has no column {labels!r}; pass the {name} labels themselves"
            )
        return found
    if isinstance(labels, pd.Series | pd.DataFrame) and fit.labels is not None:
        if labels.index.equals(fit.labels):
            return labels
        if labels.index.is_unique and labels.index.nlevels == fit.labels.nlevels:
            positions = labels.index.get_indexer(fit.labels)
            if positions.min() >= 0 and fit.labels.is_unique:
                return labels.iloc[positions]
    column = as_column(labels, name)
    if len(column) == len(fit.scores):
        return column
    if len(column) == len(fit.kept):
        return column[fit.kept]
    raise ConicVarError(
        f"{name} has {len(column)} labels, but the model was given {len(fit.kept)} rows and kept "
        f"{len(fit.scores)}"
    )
