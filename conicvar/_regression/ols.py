"""Least squares with weights and absorbed effects."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from conicvar._labels.ids import as_ids
from conicvar._labels.matching import Rows
from conicvar._matrices.truncation.quadrature import ACCURACY
from conicvar._regression.covariance import checked
from conicvar._regression.dependence.declarations import keys_of
from conicvar._regression.effects import demean
from conicvar._regression.fit import Fit, least_squares, rounding_of
from conicvar._regression.formulas.frames import Arrays, as_frame, usable_rows
from conicvar._regression.formulas.parsing import Parsed, parse
from conicvar._regression.options import Options
from conicvar._regression.results.regression import Regression, regression_of
from conicvar._regression.sample import Sample
from conicvar._support.errors import ConicVarError, warned
from conicvar._support.inputs import Array, preview

#: A column is collinear when less than this share of its length is new.
COLLINEAR = 1e-9


def regress(
    formula: str,
    data: Any,
    *,
    unit: Any = None,
    time: Any = None,
    dependence: Any = None,
    panel: Any = None,
    absorb: Any = None,
    weights: Any = None,
    weights_are: str | None = None,
    frequency_weights: Any = None,
    drop_singletons: bool = False,
    method: Any = "auto",
    lags: int | str = "auto",
    kernel: str = "bartlett",
    spacing: str = "observed",
    small_sample: str = "none",
    eigenvalue_correction: bool = False,
    accuracy: float = ACCURACY,
    inference: str = "auto",
    window: int | None = None,
) -> Regression:
    """Fit a linear model, with standard errors and tests that hold their level.

    The declared dependence chooses the method. For independent rows, clusters and dyads it is the
    jackknife, with Satterthwaite's degrees of freedom. For lags, maps and networks it is the
    shortest interval that is verified to cover, and never below the paper's eigenvalue truncation
    (ET). A term with no valid interval gets NaN and the reason. Rows with a missing value are
    dropped and counted.

    Args:
        formula: A formulaic formula such as "y ~ log(x) + lag(z) | firm + industry^year", with any
            absorbed effects after the bar. It is Python code.
        data: A pandas or polars frame.
        unit: The column of unit ids, a list of columns, or the ids themselves.
        time: Likewise for the periods.
        dependence: A declaration from `conicvar.dependence`, in place of `unit`.
        panel: The pair (unit, time) that `lag`, `lead` and `diff` follow, if not those above.
        absorb: A column, or a list of columns, whose fixed effects are removed.
        weights: A column of analytic weights, or the weights themselves.
        weights_are: "population" if the rows have equal variances despite their weights, which
            gives clubSandwich's default CR2 and degrees of freedom; or "inverse_variance". By
            default the errors and tests allow for both.
        frequency_weights: As `weights`, for the number of observations that each row stands for.
        drop_singletons: Leave out the rows that are alone in a level of an absorbed effect.
        method: "auto", as above. Or "et", the sandwich (X'X)⁻¹ S'W⁺S (X'X)⁻¹ for the scores S;
            "hc2", "hc3", "cr2" or "cr3", which allow for leverage; "optimal", the trimmed
            jackknife; "shortest"; or another method of `meat`. An operator must match the rows that
            remain.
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

    Returns:
        The estimates, with their standard errors, tests, intervals and audit.

    Raises:
        TooLargeError: If the design is past a limit of the method.
        ConicVarError: If the formula, a column or a combination of options cannot be used.

    Examples:
        >>> data = cv.PanelScenario(delta=0.8).panel(seed=0)
        >>> fit = cv.regress("y ~ x", data, unit="firm", time="year", lags=2)
        >>> print(round(fit.std_errors["x"], 3))
        0.078

    References:
        Luther Yap, *Variance Estimation with Dependence and Heterogeneous Means*; Bell and
        McCaffrey (2002) for the degrees of freedom.
    """
    settings = method, lags, kernel, spacing, small_sample, eigenvalue_correction, accuracy
    options = checked(Options(*settings, inference, window))
    frame = as_frame(data)
    parsed = parse(formula, list(frame.columns))
    shifts_use_ids = bool(parsed.shifts) and panel is None
    ids = keys_of(dependence, Rows.of(frame), unit, time, shifts=shifts_use_ids)
    keys = ids | {"weights": weights, "frequency_weights": frequency_weights}
    rows = usable_rows(parsed, frame, keys, absorb, drop_singletons, panel)
    fit, collinear = _fitted(rows)
    notes = list(rows.notes)
    if collinear:
        note = f"collinear terms were dropped: {preview(collinear, 10)}."
        if any(name.endswith("]") or "]:" in name for name in collinear):
            note += " A dropped level of a category is a reference for the others."
        notes.append(warned(note))
    if panel is not None and not parsed.shifts:
        notes.append(warned("panel has no effect, since the formula has no lag, lead or diff."))
    if drop_singletons and not rows.effects:
        notes.append("drop_singletons has no effect, since no effects are absorbed.")
    sample = Sample.of(fit.with_weights_as(weights_are), ids, rows.labels, dependence)
    return regression_of(
        sample,
        options,
        formula,
        dropped=rows.dropped,
        collinear=collinear,
        remarks=notes,
        lagged_outcomes=_lags_of_the_outcome(parsed, fit),
        used_elsewhere=("unit", "time") if shifts_use_ids else (),
    )


def _lags_of_the_outcome(parsed: Parsed, fit: Fit) -> list[str]:
    """The terms with a lag or a difference of a column that the outcome reads."""
    words = set(re.findall(r"\w+", fit.outcome))
    columns = words & {*parsed.direct, *parsed.shifted}
    calls = [call for call in parsed.shifts.values() if columns & set(re.findall(r"\w+", call))]
    return [name for name in fit.names if any(call in name for call in calls)]


def _fitted(rows: Arrays) -> tuple[Fit, tuple[str, ...]]:
    """The fit, and the terms that it left out as collinear."""
    effects = {name: as_ids(labels, "absorb") for name, labels in rows.effects.items()}
    wanted = [k for k, name in enumerate(rows.names) if not (effects and name == "Intercept")]
    columns = np.column_stack([rows.y, rows.x[:, wanted]])
    counts = rows.labels.get("frequency_weights")
    given = [w for w in (rows.labels.get("weights"), counts) if w is not None]
    weights = np.prod(given, axis=0) if given else None
    roots = np.ones(len(columns)) if weights is None else np.sqrt(weights)
    lengths = np.linalg.norm(columns * roots[:, None], axis=0)
    if effects:
        columns = demean(columns, list(effects.values()), weights)
    columns *= roots[:, None]
    # Of collinear terms the last gives way, so the reference levels that the user chose go last.
    order = np.argsort(np.isin(wanted, rows.references), kind="stable")
    kept = _independent(columns[:, 1:], lengths[1:], order)
    names = [rows.names[k] for k in wanted]
    collinear = tuple(name for k, name in enumerate(names) if k not in kept)
    if not kept or len(columns) <= len(kept):
        raise ConicVarError(
            f"there is nothing to estimate: {len(columns)} rows and {len(kept)} usable terms"
            + (f" ({preview(collinear)} are collinear or absorbed)" if collinear else "")
        )
    x, y = columns[:, 1:][:, kept], columns[:, 0]
    fit = least_squares(x, y, None if weights is None else roots)
    assert fit.working is not None
    centre = np.average(rows.y, weights=weights) if effects or "Intercept" in names else 0.0
    total = np.sum((roots * (rows.y - centre)) ** 2)
    rounding = rounding_of(roots * rows.y)
    varies = total > len(y) * rounding**2
    fit = replace(
        fit,
        names=tuple(names[k] for k in kept),
        working=replace(fit.working, given=rows.x[:, np.take(wanted, kept)] if effects else None),
        effects=effects,
        frequencies=counts,
        rounding=rounding,
        outcome=rows.outcome,
        outcomes=rows.y,
        r_squared=float(1 - np.sum(fit.working.residuals**2) / total) if varies else None,
    )
    return fit, collinear


def _independent(x: Array, lengths: Array, order: Array) -> list[int]:
    """The columns that add something to those before them, judged by their original lengths."""
    small = np.linalg.qr(x, mode="r") / np.where(lengths, lengths, 1) if x.size else x
    basis, kept = np.empty((len(small), 0)), []
    for k in order.tolist():
        column = small[:, k]
        for _ in range(2):
            column = column - basis @ (basis.T @ column)
        length = np.linalg.norm(column)
        if length > COLLINEAR:
            basis = np.column_stack([basis, column / length])
            kept.append(k)
    return sorted(kept)
