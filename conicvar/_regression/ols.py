"""Least squares with weights and absorbed effects."""

from typing import Any

import numpy as np

from conicvar._errors import ConicVarError, warn
from conicvar._inputs import Array, preview
from conicvar._labels.ids import Ids, as_ids
from conicvar._regression.frames import usable_rows
from conicvar._regression.results import Regression
from conicvar._regression.sandwich import Options, Sample

#: A column is collinear when less than this share of its length is new.
COLLINEAR = 1e-9


def regress(
    formula: str,
    data: Any,
    *,
    unit: Any = None,
    time: Any = None,
    absorb: Any = None,
    weights: Any = None,
    method: Any = "et",
    lags: int | str = "auto",
    kernel: str = "bartlett",
    spacing: str = "observed",
    small_sample: str | bool = "none",
    eigenvalue_correction: bool = False,
) -> Regression:
    """Fit a linear model, with standard errors that allow for dependence and unequal means.

    Args:
        formula: A formulaic formula such as "y ~ log(x) + C(group)". It is Python code.
        data: A pandas or polars frame.
        unit: The column of unit ids, a list of columns, or the ids themselves.
        time: Likewise for the periods.
        absorb: A column, or a list of columns, whose fixed effects are removed.
        weights: A column of analytic weights, or the weights themselves.

    The other options are those of `meat`. Rows with a missing value in any of these are dropped
    and counted. An operator given as `method` must match the rows that remain.
    """
    options = Options(method, lags, kernel, spacing, small_sample, eigenvalue_correction)
    rows = usable_rows(formula, data, unit, time, absorb, weights)
    effects = [as_ids(labels, "absorb") for labels in rows.absorb]
    wanted = [k for k, name in enumerate(rows.names) if not (effects and name == "Intercept")]
    columns = np.column_stack([rows.y, rows.x[:, wanted]])
    roots = 1.0 if rows.weights is None else np.sqrt(rows.weights)[:, None]
    lengths = np.linalg.norm(columns * roots, axis=0)
    if effects:
        columns = _demean(columns, effects, rows.weights)
    columns *= roots
    kept = _independent(columns[:, 1:], lengths[1:])
    names = [rows.names[k] for k in wanted]
    collinear = tuple(name for k, name in enumerate(names) if k not in kept)
    if not kept or len(columns) <= len(kept):
        raise ConicVarError(
            f"there is nothing to estimate: {len(columns)} rows and {len(kept)} usable terms"
            + (f" ({preview(collinear)} are collinear or absorbed)" if collinear else "")
        )
    coefficients, scores, bread = least_squares(columns[:, 1:][:, kept], columns[:, 0])
    absorbed = _effect_count(effects, rows.unit, rows.time) if options.small_sample != "none" else 0
    sample = Sample(scores, rows.unit, rows.time, bread, tuple(names[k] for k in kept), absorbed)
    if collinear:
        rows.notes.append(f"collinear terms were dropped: {preview(collinear, 10)}.")
        warn(rows.notes[-1])
    covariance = sample.announced(options)
    return Regression(
        formula,
        rows.dropped,
        collinear,
        coefficients,
        sample,
        options,
        covariance,
        tuple(rows.notes),
    )


def least_squares(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The coefficients, the scores xᵢûᵢ and the bread (X'X)⁻¹."""
    q, r = np.linalg.qr(x)
    inverse = np.linalg.inv(r)
    coefficients = inverse @ (q.T @ y)
    return coefficients, x * (y - x @ coefficients)[:, None], inverse @ inverse.T


def _demean(columns: Array, effects: list[Ids], weights: Array | None) -> Array:
    import pyhdfe

    codes = np.column_stack([ids.codes for ids in effects if ids.count > 1] or [effects[0].codes])
    # The library's tolerance is absolute, so it works on columns of unit size.
    columns = columns - np.average(columns, axis=0, weights=weights)
    scale = np.abs(columns).max(axis=0)
    scale[scale == 0] = 1
    if not codes.any():
        return np.asarray(columns)
    options = {} if codes.shape[1] == 1 else {"options": {"tol": 1e-13, "iteration_limit": 100_000}}
    try:
        algorithm = pyhdfe.create(codes, drop_singletons=False, compute_degrees=False, **options)
        demeaned = algorithm.residualize(
            columns / scale, None if weights is None else weights[:, None]
        )
    except RuntimeError as error:
        raise ConicVarError(f"the fixed effects could not be absorbed: {error}") from None
    return np.asarray(demeaned * scale)


def _independent(x: Array, lengths: Array) -> list[int]:
    """The columns that add something to those before them, judged by their original lengths."""
    small = np.linalg.qr(x, mode="r") / np.where(lengths, lengths, 1) if x.size else x
    basis, kept = np.empty((len(small), 0)), []
    for k, column in enumerate(small.T):
        for _ in range(2):
            column = column - basis @ (basis.T @ column)
        if (length := np.linalg.norm(column)) > COLLINEAR:
            basis = np.column_stack([basis, column / length])
            kept.append(k)
    return kept


def _effect_count(effects: list[Ids], unit: Any, time: Any) -> int:
    """Absorbed parameters for small-sample factors; effects nested in a cluster count as none."""
    clusters = [as_ids(labels, "ids") for labels in (unit, time) if labels is not None]
    free = [ids.count - 1 for ids in effects if not any(ids.within(c) for c in clusters)]
    return 1 + sum(free) if effects else 0
