"""Whether a model's instruments are strong enough for its standard errors to mean anything."""

from dataclasses import replace

import numpy as np

from conicvar._numerics.linalg import column_space, null_space, unit_columns
from conicvar._regression.covariance import Covariance
from conicvar._regression.fit import least_squares
from conicvar._regression.options import Options
from conicvar._regression.sample import Sample
from conicvar._support.errors import quietly

#: The rule of thumb of Staiger and Stock (1997).
WEAK = 10.0
#: A regressor is exogenous if the instruments leave less than this share of its length. Another
#: package may have absorbed the effects to only so many digits.
EXOGENOUS = 1e-5


def on_weak_instruments(sample: Sample, options: Options, lags: int) -> list[str]:
    """A note for each endogenous term whose first stage is weak, by the fit's own kind of errors.

    With several such terms, each is taken net of the others (Sanderson and Windmeijer, 2016).
    """
    fit = sample.fit
    if fit.instruments is None or fit.working is None or fit.bread is None:
        return []
    outcome = "so all are NaN" if options.is_automatic else "and these promise no coverage"
    options = replace(options, lags=lags or options.lags)
    x, z = fit.instruments.regressors, fit.instruments.instruments
    basis, lengths = column_space(unit_columns(z)), np.linalg.norm(x, axis=0)
    left = np.linalg.norm(x - basis @ (basis.T @ x), axis=0)
    endogenous = np.flatnonzero(left > EXOGENOUS * lengths)
    included = basis.T @ unit_columns(np.delete(x, endogenous, axis=1))
    excluded = null_space(included.T)
    regressors = basis @ np.hstack([excluded, column_space(included)])
    count, notes = excluded.shape[1], []
    for k in endogenous:
        first = least_squares(regressors, x @ fit.bread[:, k], fit.working.roots)
        first = replace(
            first,
            working=replace(first.linear, weights_are=fit.working.weights_are, is_rough=True),
            names=tuple(range(regressors.shape[1])),
            effects=fit.effects,
            frequencies=fit.frequencies,
        )
        statistic = _wald(replace(sample, fit=first), options, count) / (
            count - len(endogenous) + 1
        )
        if not statistic >= WEAK:
            found = f"its robust F is {statistic:.3g}, below {WEAK:g}"
            found = "too few clusters or periods carry it" if np.isnan(statistic) else found
            notes.append(
                f"the first stage for {fit.names[k]} is weak: {found}. No standard error then "
                f"gives a valid interval, {outcome}. Use the test of Anderson and Rubin."
            )
    return notes


def _wald(sample: Sample, options: Options, count: int) -> float:
    """The statistic for the first `count` coefficients. NaN if their covariance is singular."""
    with quietly():
        estimate = Covariance.of(sample, options).estimate
        variances = np.ones(len(sample.fit.params))
        variances[:count] = estimate.variances(np.eye(len(variances))[:count])
    covariance = estimate.matrix(variances)[:count, :count]
    if not np.isfinite(covariance).all() or np.linalg.matrix_rank(covariance) < count:
        return np.nan
    coefficients = sample.fit.params[:count]
    return float(coefficients @ np.linalg.solve(covariance, coefficients))
