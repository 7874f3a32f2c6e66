"""What each kind of dependence means for the rows of one sample.

A structure says which weights W go on the scores, which rows are linked, what a jackknife must
leave out, and which shocks and cells the shortest interval is made for.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from conicvar._labels.ids import Ids
from conicvar._labels.periods import Periods
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.kernels import Kernel
from conicvar._regression.dependence.covers import LeaveOutPlan
from conicvar._regression.dependence.linkage import Linkage
from conicvar._regression.dependence.shocks import Shocks
from conicvar._support.inputs import Array


@dataclass(frozen=True)
class Timing:
    """The rows' periods, if there are any, and how far apart linked periods can be."""

    periods: Periods | None
    kernel: Kernel
    #: Each row's period, as the user wrote it.
    labels: Any = None
    #: What a report should say of how the lags were chosen and counted.
    remarks: tuple[str, ...] = ()


class Structure(ABC):
    #: Whether periods and lags are a part of it.
    takes_time = True
    #: What a report should say of how the structure was read.
    notes: tuple[str, ...] = ()

    @abstractmethod
    def weights(self, timing: Timing) -> Operator:
        """The usual estimator's weights on the scores."""

    @abstractmethod
    def linkage(self, timing: Timing) -> Linkage:
        """The shocks that rows may share."""

    @abstractmethod
    def leave_out_plan(self, timing: Timing) -> LeaveOutPlan:
        """The sets of rows that a jackknife leaves out."""

    def suits_a_jackknife(self, has_lags: bool) -> bool:
        """Whether one is the default. It is not where its sets would have to overlap widely."""
        return False

    @property
    def sites(self) -> Ids | None:
        """Groups whose own rows are linked only as far as the lags reach, such as places."""
        return None

    @abstractmethod
    def shocks(self, timing: Timing) -> Iterator[Shocks]:
        """The kinds of shock, besides noise, under which an interval must hold its level."""

    @abstractmethod
    def cells(self, timing: Timing, c: Array, count: int) -> list[Array]:
        """About `count` cells for the estimate c'Y, as in `cells.py`. Each array puts every row
        in one cell, by its number."""
