"""The named variance estimators, each as an operator on the rows' ids."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from conicvar._labels.ids import Ids, singletons
from conicvar._labels.periods import Periods, consecutive
from conicvar._operators.base import Identity, Operator
from conicvar._operators.kernels import Kernel
from conicvar._operators.panel import Panel, c2nw, cluster, lagged
from conicvar._support.errors import ConicVarError
from conicvar._truncation.quadrature import ACCURACY
from conicvar._truncation.truncation import truncate


@dataclass(frozen=True)
class Layout:
    """The ids of the rows, either of which may be absent, and the kernel."""

    n: int
    unit: Ids | None
    time: Periods | None
    kernel: Kernel
    accuracy: float = ACCURACY

    @cached_property
    def panel(self) -> Panel:
        """CHS's weights. A missing dimension links no rows, as if each had its own id."""
        unit = singletons(self.n) if self.unit is None else self.unit
        if self.time is None:
            return Panel(unit, consecutive(singletons(self.n)), Kernel("bartlett", 0))
        return Panel(unit, self.time, self.kernel)


@dataclass(frozen=True)
class Method:
    build: Callable[[Layout], Operator]
    #: Which of "unit" and "time" must be given, and which are clustered on when they are.
    needs: tuple[str, ...]
    uses: tuple[str, ...]
    has_lags: bool = False


def _newey_west(layout: Layout) -> Operator:
    """Lags within each unit, or along one series."""
    time = layout.panel.time
    if layout.unit is None and time.count < layout.n:
        raise ConicVarError(
            "newey_west needs one row in each period, or a unit to take lags within; for lags "
            "of the period sums use driscoll_kraay"
        )
    return lagged(time, layout.kernel, layout.unit)


def _driscoll_kraay(layout: Layout) -> Operator:
    return lagged(layout.panel.time, layout.kernel)


def _chs_xtregtwo(layout: Layout) -> Operator:
    """CHS with only the shared cells subtracted, and not the lags within units."""
    return cluster(layout.panel.unit) + _driscoll_kraay(layout) - cluster(layout.panel.cells)


def _et(layout: Layout) -> Operator:
    if layout.time is None:
        return cluster(layout.panel.unit)
    nested = layout.panel.cells.count == layout.panel.unit.count
    return truncate(_driscoll_kraay(layout) if nested else layout.panel, accuracy=layout.accuracy)


_BOTH = ("unit", "time")
METHODS = {
    "ehw": Method(lambda layout: Identity(layout.n), (), ()),
    "cluster_unit": Method(lambda layout: cluster(layout.panel.unit), ("unit",), ("unit",)),
    "cluster_time": Method(lambda layout: cluster(layout.panel.time), ("time",), ("time",)),
    "newey_west": Method(_newey_west, (), ("time",), has_lags=True),
    "driscoll_kraay": Method(_driscoll_kraay, ("time",), ("time",), has_lags=True),
    "cgm": Method(lambda layout: layout.panel, _BOTH, _BOTH),
    "cgm2": Method(lambda layout: c2nw(layout.panel), _BOTH, _BOTH),
    "chs": Method(lambda layout: layout.panel, _BOTH, _BOTH, has_lags=True),
    "chs_xtregtwo": Method(_chs_xtregtwo, _BOTH, _BOTH, has_lags=True),
    "c2nw": Method(lambda layout: c2nw(layout.panel), _BOTH, _BOTH, has_lags=True),
    "plug_in": Method(lambda layout: layout.panel, (), _BOTH, has_lags=True),
    "et": Method(_et, (), _BOTH, has_lags=True),
}
