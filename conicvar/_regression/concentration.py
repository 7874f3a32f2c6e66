"""The paper's measures of how concentrated a panel's rows are."""

from typing import Any

import numpy as np
import pandas as pd

from conicvar._matrices.operators.kernels import Kernel
from conicvar._matrices.operators.panel import panel
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, as_array, as_count


def concentration(unit: Any, time: Any, *, lags: int = 0, power: float = 1.0) -> pd.DataFrame:
    """How many rows lie near a typical row of a panel: the paper's δ, Δ and c.

    δ(s; k) is the mean k-th power of the number of rows s periods from a row, and Δ(s, m; k) is the
    same for s to m periods. c(s, m; k) is Hölder's bound on the mean of their product.

    Args:
        unit: Each row's unit, such as its firm.
        time: Each row's period. With lags, the labels must have an order in time.
        lags: The m, in observed periods.
        power: The k.

    Returns:
        A row for each s from 0 to m, with the columns "delta", "Delta" and "c".

    Raises:
        ConicVarError: If the ids differ in length, or the periods have no order.

    Examples:
        >>> unit, time = np.divmod(np.arange(50 * 12), 12)
        >>> print(round(cv.concentration(unit, time)["delta"][0]))
        62

    References:
        Luther Yap, *Variance Estimation with Dependence and Heterogeneous Means*.
    """
    ids = panel(unit, time, Kernel("uniform", as_count(lags, "lags")))
    if as_array(power, "power").ndim or power <= 0:
        raise ConicVarError(f"power must be a positive number, not {power!r}")
    period = ids.cells.first(ids.time.codes)
    weights = ids.cells.sizes / ids.size
    sizes, rows = np.pad(ids.time.sizes, lags).astype(float), {}
    between = np.zeros(len(period))
    for s in range(lags, -1, -1):
        at = sizes[period + lags + s] + sizes[period + lags - s]
        if s == 0:
            at += ids.unit.sizes[ids.cells.first(ids.unit.codes)] - sizes[period + lags]
        between += at
        spread = between**power
        rows[s] = weights @ at**power, weights @ spread, _holder(spread, at, weights)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["delta", "Delta", "c"])
    return table.sort_index().rename_axis("s")


def _holder(first: Array, second: Array, weights: Array) -> float:
    """The least ‖first‖_α ‖second‖_β over 1/α + 1/β = 1. Its logarithm is convex in 1/α."""
    from scipy.optimize import minimize_scalar

    def norm(x: Array, inverse: float) -> float:
        top = float(x.max())
        if not (inverse and top):
            return top
        return top * float((weights @ (x / top) ** (1 / inverse)) ** inverse)

    def bound(share: float) -> float:
        return norm(first, share) * norm(second, 1 - share)

    return float(min(minimize_scalar(bound, bounds=(0, 1)).fun, bound(0), bound(1)))
