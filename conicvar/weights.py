"""Weight matrices W, as lazy operators. The target of estimation is tr(WΣ).

Ids may be numbers, text, categoricals or tuples, in any row order. ``kernel`` is one of
"uniform", "bartlett", "parzen", "tukey_hanning" and "quadratic_spectral"; periods d apart get the
weight k(d / (lags + 1)). With ``spacing="observed"`` d counts the periods that occur in the data,
and with ``spacing="real"`` it is the distance between their labels.
"""

from typing import Any

from conicvar._errors import ConicVarError
from conicvar._inputs import as_count
from conicvar._labels.ids import as_ids, singletons
from conicvar._labels.periods import as_periods, consecutive
from conicvar._operators import panel as _panel
from conicvar._operators.base import Identity, Operator
from conicvar._operators.kernels import Kernel

__all__ = ["c2nw", "cgm2", "chs", "cluster", "hac", "identity", "two_way"]


def identity(n: int) -> Operator:
    """Independent observations: W = I."""
    return Identity(as_count(n, "n", 1))


def cluster(ids: Any) -> Operator:
    """One-way clustering: one where two rows share an id."""
    return _panel.cluster(as_ids(ids, "ids"))


def hac(
    n: int, *, lags: int, kernel: str = "bartlett", time: Any = None, spacing: str = "observed"
) -> Operator:
    """The kernel weight of the lag between rows, which are consecutive unless `time` is given.

    With several rows in a period, this is the Driscoll-Kraay matrix.
    """
    n, window = as_count(n, "n", 1), Kernel(kernel, lags)
    if time is None:
        return _panel.lagged(consecutive(singletons(n)), window)
    periods = as_periods(time, ordered=window.lags > 0, spacing=spacing)
    if len(periods) != n:
        raise ConicVarError(f"time has {len(periods)} labels but n is {n}")
    return _panel.lagged(periods, window)


def two_way(unit: Any, time: Any) -> Operator:
    """Cameron, Gelbach and Miller: one where two rows share a unit or a period."""
    return chs(unit, time, lags=0)


def cgm2(unit: Any, time: Any) -> Operator:
    """The sum of the two one-way matrices, with no subtraction of their intersection."""
    return c2nw(unit, time, lags=0)


def chs(
    unit: Any, time: Any, *, lags: int, kernel: str = "bartlett", spacing: str = "observed"
) -> Operator:
    """Chiang, Hansen and Sasaki: J_T ⊗ I_G + C ⊗ (J_G - I_G), extended to any panel."""
    return _panel.panel(unit, time, Kernel(kernel, lags), spacing)


def c2nw(
    unit: Any, time: Any, *, lags: int, kernel: str = "bartlett", spacing: str = "observed"
) -> Operator:
    """The paper's simple conservative matrix, J_T ⊗ I_G + (C + mI) ⊗ J_G.

    Here m is twice the sum of the kernel weights at lags 1 to `lags`, which for the Bartlett
    kernel is `lags` itself.
    """
    return _panel.c2nw(_panel.panel(unit, time, Kernel(kernel, lags), spacing))
