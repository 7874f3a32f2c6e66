"""What an estimator is, and what it hands to a way of testing."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from conicvar._labels.ids import Ids
from conicvar._operators.base import Operator
from conicvar._regression.counts import Counts
from conicvar._regression.linkage import Link, Linkage, own_rows
from conicvar._regression.residuals.forms import Form
from conicvar._regression.sample import Sample
from conicvar._regression.sandwich import Framed
from conicvar._support.inputs import Array

if TYPE_CHECKING:
    from conicvar._regression.options import Options


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate(ABC):
    """A covariance of the estimates, before a way of testing has scaled it."""

    #: Whether it corrects each residual for its leverage, and so needs no further factor.
    allows_for_leverage: ClassVar[bool] = False

    #: The rows that it was computed on, which may be the repeated ones.
    sample: Sample
    linkage: Linkage
    covariance: Framed
    counts: Counts
    lags: int = 0
    #: The estimated relative error of an approximate truncation; zero if it is exact.
    error: float = 0.0
    notes: tuple[str, ...] = ()
    #: The terms that have no variance to report.
    void: tuple[int, ...] = ()

    @abstractmethod
    def form(self, direction: Array) -> Form:
        """The variance of direction'β, as a form in the residuals."""

    def variances(self, directions: Array) -> Array:
        """For each row l, the variance of l'β."""
        return self.covariance.along(directions)

    @property
    def plug_in(self) -> Operator | None:
        """The weights on the scores before any truncation, if it is made from such weights."""
        return None

    @property
    def joint(self) -> "Estimate":
        """The estimate that a test of several restrictions uses."""
        return self

    def later_notes(self) -> Sequence[str]:
        """What has come to light about the variances that were asked for."""
        return ()


class Estimator(ABC):
    name: ClassVar[str]
    #: Which of "unit" and "time" must be given.
    needs: ClassVar[tuple[str, ...]] = ()
    has_lags: ClassVar[bool] = False
    #: Whether it can be used with a declaration from `conicvar.dependence`.
    takes_dependence: ClassVar[bool] = False

    @abstractmethod
    def estimate(self, sample: Sample, options: "Options") -> Estimate: ...


def clustered(sample: Sample, clusters: Mapping[str, Ids]) -> Linkage:
    """For clusters by "unit", by "time", or by neither."""
    if not clusters:
        return Linkage([own_rows(sample.size)], independent=True)
    nouns = {"unit": "cluster", "time": "period"}
    links = [Link(role, nouns[role], ids, getattr(sample, role)) for role, ids in clusters.items()]
    return Linkage(links, clusters)
