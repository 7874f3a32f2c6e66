"""Covariances and tests for models that were fitted by other packages."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from conicvar._regression.covariance import Covariance
from conicvar._regression.dependence import keys_of
from conicvar._regression.models.reading import Reading
from conicvar._regression.models.registry import read_model
from conicvar._regression.options import Options
from conicvar._regression.results.regression import Regression
from conicvar._regression.sample import Sample
from conicvar._truncation.quadrature import ACCURACY


def vcov(
    model: Any,
    *,
    unit: Any = None,
    time: Any = None,
    dependence: Any = None,
    method: Any = "et",
    lags: int | str = "auto",
    kernel: str = "bartlett",
    spacing: str = "observed",
    small_sample: str | bool = "none",
    eigenvalue_correction: bool = False,
    accuracy: float = ACCURACY,
) -> pd.DataFrame:
    """The covariance of a fitted model's coefficients, as a labelled k x k DataFrame.

    `model` is a fitted statsmodels, linearmodels or pyfixest result. `unit` and `time` are column
    names in its data, or labels for the rows that it was given or for those that it kept. A
    linearmodels panel supplies both if neither is given. The other options are those of `meat`.

    The result's ``attrs`` hold the "lags" that were used and the "approximation_error".
    """
    options = Options(method, lags, kernel, spacing, small_sample, eigenvalue_correction, accuracy)
    sample = _sample(model, unit, time, dependence)[0]
    result, names = Covariance.of(sample, options).announced(), list(sample.fit.names)
    frame = pd.DataFrame(result.matrix, index=names, columns=names)
    frame.attrs = {"lags": result.estimate.lags, "approximation_error": result.estimate.error}
    return frame


def infer(
    model: Any,
    *,
    unit: Any = None,
    time: Any = None,
    dependence: Any = None,
    method: Any = "et",
    lags: int | str = "auto",
    kernel: str = "bartlett",
    spacing: str = "observed",
    small_sample: str | bool = "none",
    eigenvalue_correction: bool = False,
    accuracy: float = ACCURACY,
    inference: str = "normal",
) -> Regression:
    """The result that `regress` gives, for a model that another package fitted.

    The arguments are those of `vcov`, and `inference` is as in `regress`.
    """
    options = Options(
        method, lags, kernel, spacing, small_sample, eigenvalue_correction, accuracy, inference
    )
    sample, reading = _sample(model, unit, time, dependence)
    with np.errstate(all="ignore"):  # A constant outcome has no R².
        share = reading.r_squared()
    fit = replace(
        sample.fit, r_squared=None if share is None or not np.isfinite(share) else float(share)
    )
    sample, dropped = (
        replace(sample, fit=fit),
        (reading.rows.given or reading.rows.count) - len(fit.scores),
    )
    terms = " + ".join(str(name) for name in fit.names if name != "Intercept") or "1"
    formula = f"{fit.outcome} ~ {terms}" + f" | {' + '.join(fit.effects)}" * bool(fit.effects)
    return Regression._of(formula, dropped, (), sample, options, ())


def _sample(model: Any, unit: Any, time: Any, dependence: Any) -> tuple[Sample, Reading]:
    reading, fit = read_model(model)
    if unit is None and time is None and dependence is None:
        unit, time = reading.panel
    rows = reading.rows
    keys = keys_of(dependence, rows, unit, time, shifts=False)
    labels = {
        role: rows.labels(key, role)[reading.used] for role, key in keys.items() if key is not None
    }
    return Sample.of(fit, keys, labels, dependence), reading
