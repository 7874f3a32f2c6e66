"""Covariances and tests for models that were fitted by other packages."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from conicvar._regression.covariance import Covariance, checked
from conicvar._regression.dependence.declarations import keys_of
from conicvar._regression.diagnostics.advice import Advice
from conicvar._regression.models.reading import Reading
from conicvar._regression.models.registry import read_model
from conicvar._regression.options import Options
from conicvar._regression.results.regression import Regression, regression_of
from conicvar._regression.sample import Sample
from conicvar._regression.unused import unused_options
from conicvar._support.errors import warn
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
    window: int | None = None,
    weights_are: str | None = None,
) -> pd.DataFrame:
    """The covariance of a fitted model's coefficients, as a labelled k x k DataFrame.

    It is the sandwich B S'AS B, with the model's own bread B and scores S, and A as in `meat`.

    Args:
        model: A fitted statsmodels, linearmodels or pyfixest result.
        unit: A column of the model's data, or a label for each row that it was given or that it
            kept. A linearmodels panel supplies its own ids if none are given.
        time: Likewise for the periods.
        dependence: A declaration from `conicvar.dependence`, in place of `unit`.
        method: "et" for eigenvalue truncation; "hc2", "hc3", "cr2" or "cr3", which allow for
            leverage; "optimal", the trimmed jackknife; "shortest"; or another method of `meat`.
            `regress` says what each guarantees. For a GLM or instruments they are approximations.
        lags: A whole number, or "auto" for Andrews' rule.
        kernel: The weight by lag: "bartlett", "uniform", "parzen", "tukey_hanning" or
            "quadratic_spectral".
        spacing: "observed" counts lags in observed periods, and "real" in the labels' own distance.
        small_sample: A factor on the variance: "none"; "residual" for n/(n-k); "per_term" for
            G/(G-1) · (n-1)/(n-k) with each term's own G clusters; or "min_clusters" for the least G
            throughout.
        eigenvalue_correction: Set the negative eigenvalues of the k x k meat to zero.
        accuracy: Where ET needs an iteration, the largest share by which a variance may be too
            large.
        window: For "cr3" with lags, the periods left out at a time; with distances, the side of a
            square, in cutoffs. By default it is chosen from the design.
        weights_are: For a linear model with weights, "population" or "inverse_variance", as in
            `regress`.

    Returns:
        The covariance. Its ``attrs`` hold the "lags" that were used and the "approximation_error".

    Raises:
        ConicVarError: If the model is of another kind, its scores cannot be verified, or an id is
            missing in one of its rows.

    Examples:
        >>> import statsmodels.formula.api as smf
        >>> data = cv.PanelScenario(delta=0.8).panel(seed=0)
        >>> model = smf.ols("y ~ x", data).fit()
        >>> print(round(cv.vcov(model, unit="firm", time="year").loc["x", "x"] ** 0.5, 3))
        0.067
    """
    settings = method, lags, kernel, spacing, small_sample, eigenvalue_correction, accuracy
    options = checked(Options(*settings, window=window))
    sample = _sample(model, unit, time, dependence, weights_are)[0]
    covariance, names = Covariance.of(sample, options).announced(), list(sample.fit.names)
    estimate = covariance.estimate
    unused_options(covariance, options, _not_given(unit, time))
    for note in Advice(estimate, estimate.hidden).on_hidden_terms(is_adjusted=False):
        warn(note)
    frame = pd.DataFrame(covariance.matrix(), index=names, columns=names)
    frame.attrs = {"lags": estimate.lags, "approximation_error": estimate.error}
    if estimate.window is not None:
        frame.attrs["window"] = estimate.window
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
    window: int | None = None,
    weights_are: str | None = None,
) -> Regression:
    """The result that `regress` gives, for a model that another package fitted.

    Args:
        model: A fitted statsmodels, linearmodels or pyfixest result.
        unit: A column of the model's data, or a label for each row that it was given or that it
            kept. A linearmodels panel supplies its own ids if none are given.
        time: Likewise for the periods.
        dependence: A declaration from `conicvar.dependence`, in place of `unit`.
        method: "et" for eigenvalue truncation; "hc2", "hc3", "cr2" or "cr3", which allow for
            leverage; "optimal", the trimmed jackknife; "shortest"; or another method of `meat`.
            `regress` says what each guarantees. For a GLM or instruments they are approximations.
        lags: A whole number, or "auto" for Andrews' rule.
        kernel: The weight by lag: "bartlett", "uniform", "parzen", "tukey_hanning" or
            "quadratic_spectral".
        spacing: "observed" counts lags in observed periods, and "real" in the labels' own distance.
        small_sample: A factor on the variance: "none"; "residual" for n/(n-k); "per_term" for
            G/(G-1) · (n-1)/(n-k) with each term's own G clusters; or "min_clusters" for the least G
            throughout.
        eigenvalue_correction: Set the negative eigenvalues of the k x k meat to zero.
        accuracy: Where ET needs an iteration, the largest share by which a variance may be too
            large.
        inference: "normal"; "t", with one degree of freedom less than the fewest clusters;
            "satterthwaite", with each term's own; or "adjusted", from a working model that is
            fitted to the residuals. The last three may also scale the standard errors.
        window: For "cr3" with lags, the periods left out at a time; with distances, the side of a
            square, in cutoffs. By default it is chosen from the design.
        weights_are: For a linear model with weights, "population" or "inverse_variance", as in
            `regress`.

    Returns:
        The estimates, with their standard errors, tests and intervals.

    Raises:
        ConicVarError: If the model is of another kind, its scores cannot be verified, or an id is
            missing in one of its rows.

    Examples:
        >>> import statsmodels.formula.api as smf
        >>> data = cv.PanelScenario(delta=0.8).panel(seed=0)
        >>> model = smf.ols("y ~ x", data).fit()
        >>> print(round(cv.infer(model, unit="firm", time="year").std_errors["x"], 3))
        0.067
    """
    settings = method, lags, kernel, spacing, small_sample, eigenvalue_correction, accuracy
    options = checked(Options(*settings, inference, window))
    sample, reading = _sample(model, unit, time, dependence, weights_are)
    with np.errstate(all="ignore"):  # A constant outcome has no R².
        share = reading.r_squared()
    r_squared = None if share is None or not np.isfinite(share) else float(share)
    fit = replace(sample.fit, r_squared=r_squared)
    terms = " + ".join(str(name) for name in fit.names if name != "Intercept") or "1"
    effects = f" | {' + '.join(fit.effects)}" if fit.effects else ""
    return regression_of(
        replace(sample, fit=fit),
        options,
        f"{fit.outcome} ~ {terms}{effects}",
        dropped=(reading.rows.given or reading.rows.count) - len(fit.scores),
        used_elsewhere=_not_given(unit, time),
    )


def _not_given(unit: Any, time: Any) -> list[str]:
    """A panel model may supply these ids itself, and then they are not the user's options."""
    return [role for role, ids in (("unit", unit), ("time", time)) if ids is None]


def _sample(
    model: Any, unit: Any, time: Any, dependence: Any, weights_are: str | None
) -> tuple[Sample, Reading]:
    reading, fit = read_model(model)
    if unit is None and time is None and dependence is None:
        unit, time = reading.panel
    rows = reading.rows
    keys = keys_of(dependence, rows, unit, time, shifts=False)
    labels = {
        role: rows.labels(key, role)[reading.used] for role, key in keys.items() if key is not None
    }
    return Sample.of(fit.with_weights_as(weights_are), keys, labels, dependence), reading
