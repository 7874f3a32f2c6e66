"""Covariances and tests for models that were fitted by other packages."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from conicvar._labels.ids import as_ids
from conicvar._matrices.truncation.quadrature import ACCURACY
from conicvar._regression.covariance import checked
from conicvar._regression.dependence.declarations import keys_of
from conicvar._regression.estimators.registry import as_estimator
from conicvar._regression.models.reading import Declared, Reading
from conicvar._regression.models.registry import read_model
from conicvar._regression.options import Options
from conicvar._regression.results.regression import Regression, announced_covariance, regression_of
from conicvar._regression.sample import Sample
from conicvar._regression.unused import unused_options


def vcov(
    model: Any,
    *,
    unit: Any = None,
    time: Any = None,
    dependence: Any = None,
    method: Any = "auto",
    lags: int | str = "auto",
    kernel: str = "bartlett",
    spacing: str = "observed",
    small_sample: str = "none",
    eigenvalue_correction: bool = False,
    accuracy: float = ACCURACY,
    inference: str = "auto",
    window: int | None = None,
    weights_are: str | None = None,
) -> pd.DataFrame:
    """The covariance of a fitted model's coefficients, as a labelled k x k DataFrame.

    It is the `cov` of `infer`, with NaN for a term that has no valid standard error. Software that
    takes it knows nothing of the degrees of freedom, so with few clusters use `infer` for tests.

    Args:
        model: A fitted statsmodels, linearmodels or pyfixest result.
        unit: A column of the model's data, or a label for each row that it was given or that it
            kept. If none is given, the model's own clusters and lags are used; failing those, a
            linearmodels panel supplies its own ids.
        time: Likewise for the periods.
        dependence: A declaration from `conicvar.dependence`, in place of `unit`.
        method: "auto", or any method of `regress`. For a GLM or instruments, those that allow for
            leverage are approximations. With no working regression, "auto" is ET.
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
        inference: As in `infer`. Here only its factor on the variances counts.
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
        >>> cov = cv.vcov(model, unit="firm", time="year", lags=2)
        >>> print(round(cov.loc["x", "x"] ** 0.5, 3))
        0.078
    """
    settings = method, lags, kernel, spacing, small_sample, eigenvalue_correction, accuracy
    options = checked(Options(*settings, inference, window))
    sample, _, options = _sample(model, unit, time, dependence, weights_are, options)
    covariance = announced_covariance(sample, options)
    names = list(sample.fit.names)
    estimate = covariance.estimate
    unused_options(covariance, options, _not_given(unit, time, dependence))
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
    method: Any = "auto",
    lags: int | str = "auto",
    kernel: str = "bartlett",
    spacing: str = "observed",
    small_sample: str = "none",
    eigenvalue_correction: bool = False,
    accuracy: float = ACCURACY,
    inference: str = "auto",
    window: int | None = None,
    weights_are: str | None = None,
) -> Regression:
    """The result that `regress` gives, for a model that another package fitted.

    Args:
        model: A fitted statsmodels, linearmodels or pyfixest result.
        unit: A column of the model's data, or a label for each row that it was given or that it
            kept. If none is given, the model's own clusters and lags are used; failing those, a
            linearmodels panel supplies its own ids.
        time: Likewise for the periods.
        dependence: A declaration from `conicvar.dependence`, in place of `unit`.
        method: "auto", or any method of `regress`. For a GLM or instruments, those that allow for
            leverage are approximations. With no working regression, "auto" is ET.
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
        inference: "auto" is "satterthwaite" for the methods that allow for leverage, and "normal"
            for the paper's. "t" has one degree of freedom less than the fewest clusters, and
            "adjusted" fits a working model to the residuals. Any but "normal" may also scale the
            standard errors.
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
        >>> print(round(cv.infer(model, unit="firm", time="year", lags=2).std_errors["x"], 3))
        0.078
    """
    settings = method, lags, kernel, spacing, small_sample, eigenvalue_correction, accuracy
    options = checked(Options(*settings, inference, window))
    sample, reading, options = _sample(model, unit, time, dependence, weights_are, options)
    with np.errstate(all="ignore"):  # A constant outcome has no R².
        share = reading.r_squared()
    r_squared = None if share is None or not np.isfinite(share) else float(share)
    # Errors are worked out when they are asked for, and by then the model's arrays may have
    # changed.
    fit = replace(deepcopy(sample.fit), r_squared=r_squared)
    terms = " + ".join(str(name) for name in fit.names if name != "Intercept") or "1"
    effects = f" | {' + '.join(fit.effects)}" if fit.effects else ""
    return regression_of(
        replace(sample, fit=fit),
        options,
        f"{fit.outcome} ~ {terms}{effects}",
        dropped=(reading.rows.given or reading.rows.count) - len(fit.scores),
        used_elsewhere=_not_given(unit, time, dependence),
    )


def _not_given(unit: Any, time: Any, dependence: Any) -> list[str]:
    """A model may supply these itself, and then they are not the user's options."""
    given = {"unit": unit, "time": time, "dependence": dependence}
    return [role for role, ids in given.items() if ids is None]


def _sample(
    model: Any, unit: Any, time: Any, dependence: Any, weights_are: str | None, options: Options
) -> tuple[Sample, Reading, Options]:
    reading, fit = read_model(model)
    if unit is None and dependence is None:
        own = _own_dependence(reading, options, has_time=time is not None)
        unit, dependence = own.unit, own.dependence
        if time is None and own.time is not None:
            time = own.time
            takes_lags = options.is_automatic or as_estimator(options.method).has_lags
            if options.lags == "auto" and takes_lags:
                options = replace(options, lags=own.lags)
    rows = reading.rows
    keys = keys_of(dependence, rows, unit, time, shifts=False)
    labels = {
        role: rows.labels(key, role)[reading.used] for role, key in keys.items() if key is not None
    }
    return Sample.of(fit.with_weights_as(weights_are), keys, labels, dependence), reading, options


def _own_dependence(reading: Reading, options: Options, has_time: bool) -> Declared:
    """The clusters and lags that the model was fitted with, or else a panel's ids."""
    own, (entity, period) = reading.declared(has_time), reading.panel
    if entity is None or has_time:
        return own
    whole_panel = Declared([entity], period, own.lags)
    if not own.clusters and own.time is None:
        return whole_panel
    # The paper's methods need both ids, which allow for all that the model's own errors did.
    sides = [as_ids(entity, "unit"), as_ids(period, "time")]
    are_covered = all(any(map(as_ids(c, "clusters").within, sides)) for c in own.clusters)
    return whole_panel if are_covered and not options.is_automatic else own
