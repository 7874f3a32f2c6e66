"""What a reader of a covariance should be told about it."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from conicvar._labels.ids import one_group
from conicvar._labels.periods import as_periods
from conicvar._regression.fit import Fit
from conicvar._regression.sample import Sample
from conicvar._support.errors import ConicVarError, quietly
from conicvar._support.inputs import Array, preview

#: A lag of the outcome is sought in so many rows, and up to so many periods back.
ROWS_COMPARED, LAGS_COMPARED = 200, 12


def on_grand_means(fit: Fit) -> list[str]:
    note = "the constant is the mean of the absorbed effects, so its variance is NaN."
    return [note] if fit.grand_means else []


def on_variances(fit: Fit, variances: Array, noise: Array) -> tuple[list[str], tuple[int, ...]]:
    """Say which variances are no estimate of anything, and list the terms that have none."""
    notes = []

    def listed(terms: Any) -> str:
        return preview(fit.names[k] if fit.names else f"column {k}" for k in terms)

    vanishing = np.abs(variances) <= noise
    zero = [k for k in np.flatnonzero(vanishing & bool(fit.names)) if k not in fit.unidentified]
    if collinear := [k for k in fit.unidentified if k not in fit.separated]:
        notes.append(f"{listed(collinear)} are collinear, so their variances are NaN.")
    if fit.separated:
        notes.append(
            f"some outcomes are predicted perfectly by {listed(fit.separated)} (separation), so "
            "there is no finite estimate, and the variance is NaN. Drop those rows, or the term."
        )
    if zero:
        notes.append(
            f"the variance of {listed(zero)} is zero by construction, and is given as NaN. "
            "Either the fit is perfect or constrained, or the scores sum to zero within every "
            "cluster, as when a term varies only with the clusters and their effects."
        )
    negative = np.flatnonzero((variances < 0) & ~vanishing)
    if len(negative):
        notes.append(
            f"the variance estimate is negative for {listed(negative)}, because these weights "
            "are not PSD. It is given as NaN; ET and the default cannot be negative."
        )
    return notes, (*map(int, zero), *fit.unidentified)


def on_lagged_outcomes(sample: Sample, named: Sequence[str] = ()) -> list[str]:
    """A note if a regressor is a lag of the outcome. A formula may have `named` such terms."""
    if not (terms := list(dict.fromkeys([*named, *_lagged_outcomes(sample)]))):
        return []
    return [
        f"{preview(terms)} is a lag of the outcome, and so is not strictly exogenous. That voids "
        "any promise of coverage; with unit effects in a short panel the estimates are biased too "
        "(Nickell, 1981)."
    ]


def _lagged_outcomes(sample: Sample) -> list[str]:
    """The terms that repeat earlier outcomes, in the order of one unit's periods or rows."""
    fit = sample.fit
    if fit.outcomes is None or fit.working is None:
        return []
    groups = sample.units or next(iter(fit.effects.values()), one_group(sample.size))
    rows = np.flatnonzero(groups.codes == groups.sizes.argmax())
    if sample.time is not None:
        with contextlib.suppress(ConicVarError), quietly():
            times = getattr(sample.time, "iloc", sample.time)[rows]
            rows = rows[np.argsort(as_periods(times).codes, kind="stable")]
    rows = rows[:ROWS_COMPARED]
    working, y = fit.working.on_rows(rows), fit.outcomes[rows, None]
    x = working.before_absorbing / (1 if working.roots is None else working.roots[:, None])
    repeats = np.zeros(x.shape[1], dtype=bool)
    for lag in range(1, min(LAGS_COMPARED + 1, len(rows) - 2)):
        if len(np.unique(y[:-lag])) > 2:
            repeats |= np.isclose(x[lag:], y[:-lag], rtol=1e-6, atol=0).mean(axis=0) > 0.75
    return [str(fit.names[k]) for k in np.flatnonzero(repeats)]
