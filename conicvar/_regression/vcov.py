"""Covariances for models that were fitted by other packages."""

from typing import Any

import pandas as pd

from conicvar._regression.covariance.options import Options
from conicvar._regression.covariance.sandwich import Sample
from conicvar._regression.models.registry import read_model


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
    names in its data, or labels for the rows that it was given or for those that it kept. A
    linearmodels panel supplies both if neither is given. The other options are those of `meat`.

    The result's ``attrs`` hold the "lags" that were used and the "approximation_error".
    """
    options = Options(method, lags, kernel, spacing, small_sample, eigenvalue_correction)
    sample = sample_of(model, unit, time)
    result, names = sample.announced(options), list(sample.fit.names)
    frame = pd.DataFrame(result.reported, index=names, columns=names)
    frame.attrs = {"lags": result.lags, "approximation_error": result.error}
    return frame


def sample_of(model: Any, unit: Any, time: Any) -> Sample:
    reading, fit = read_model(model)
    unit, time = reading.panel if unit is None and time is None else (unit, time)
    ids = reading.rows.labels(unit, "unit"), reading.rows.labels(time, "time")
    return Sample(fit, *(labels if labels is None else labels[reading.used] for labels in ids))
