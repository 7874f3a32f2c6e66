"""What an estimator is, and what it hands to a way of testing."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from conicvar._intervals.inference.reference import Reference
from conicvar._labels.ids import Ids
from conicvar._labels.periods import as_periods
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.kernels import Kernel
from conicvar._regression.bandwidth import automatic_lags
from conicvar._regression.counts import Counts
from conicvar._regression.dependence.linkage import Link, Linkage, own_rows
from conicvar._regression.dependence.multiway import Clusters
from conicvar._regression.dependence.structures import Structure, Timing
from conicvar._regression.identification import Hidden
from conicvar._regression.options import Options
from conicvar._regression.residuals.forms import Form
from conicvar._regression.sample import Sample
from conicvar._regression.sandwich import Framed
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate(ABC):
    """A covariance of the estimates, before a way of testing has scaled it."""

    #: Whether it corrects each residual for its leverage, and so needs no further factor.
    allows_for_leverage: ClassVar[bool] = False

    #: Whether each variance comes with `references` of its own.
    is_calibrated: ClassVar[bool] = False

    #: Whether in its working regression it covers every shock that lies within one of its sets.
    is_conservative: bool = False
    #: The rows that it was computed on, which may be the repeated ones.
    sample: Sample
    linkage: Linkage
    covariance: Framed
    counts: Counts
    lags: int = 0
    #: The estimated relative error of an approximate truncation; zero if it is exact.
    error: float = 0.0
    #: Why some terms have no variance, and other doubts. Each is issued as a warning.
    notes: tuple[str, ...] = ()
    #: What a report should say without a warning.
    remarks: tuple[str, ...] = ()
    #: The terms that have no variance to report.
    void: tuple[int, ...] = ()
    #: Terms that were found to be not identified on the way.
    hidden: tuple[Hidden, ...] = ()
    #: The size of a jackknife's window, and that in words.
    window: int | None = None
    window_text: str = ""

    @abstractmethod
    def forms(self, directions: Array) -> Iterator[Form]:
        """For each row l in turn, the variance of l'β as a form in the residuals."""

    def joint_form(self, directions: Array) -> Form:
        """The covariance of all those combinations, as one form."""
        forms = list(self.joint.forms(directions))
        return replace(forms[0], loadings=[form.loadings[0] for form in forms])

    def form(self, direction: Array) -> Form:
        return next(self.forms(direction[None]))

    @property
    def independent_sets(self) -> Sequence[Link]:
        """The kinds of sets whose number says how much the estimate has to go on."""
        return [link for link in self.linkage.links if not link.is_lagged]

    def variances(self, directions: Array) -> Array:
        """For each row l, the variance of l'β."""
        return self.covariance.along(directions)

    def references(self, directions: Array) -> Sequence[Reference]:
        """If it `is_calibrated`, what each statistic is compared with."""
        raise NotImplementedError

    def exact_form(self, direction: Array) -> Form:
        """`form`, even where that trades accuracy for speed."""
        return self.form(direction)

    @property
    def plug_in(self) -> Operator | None:
        """The weights on the scores before any truncation, if it is made from such weights."""
        return None

    @property
    def joint(self) -> "Estimate":
        """The estimate whose one matrix keeps the method's promise in every direction."""
        return self

    def matrix(self, variances: Array) -> Array:
        """A covariance of all the terms that has these `variances`, any of which may be NaN."""
        plain = self.covariance.matrix
        scales = np.sqrt(variances / np.where(np.isnan(variances), 1, np.diag(plain)))
        return np.asarray(plain * np.outer(scales, scales))

    def promise(self) -> list[str]:
        """What a report should say that the method assumes, or guarantees."""
        return []

    def doubts(self, directions: Array) -> list[str]:
        """What working out the variances of these combinations brings to light."""
        return []


class Estimator(ABC):
    name: ClassVar[str]
    #: Which of "unit" and "time" must be given.
    needs: ClassVar[tuple[str, ...]] = ()
    has_lags: ClassVar[bool] = False
    #: Whether it can be used with a declaration from `conicvar.dependence`.
    takes_dependence: ClassVar[bool] = False
    #: Which of "unit" and "time" are clustered on when they are given.
    uses: ClassVar[tuple[str, ...]] = ()
    #: The options that it reads, besides `lags`, `spacing` and `small_sample`.
    reads: ClassVar[tuple[str, ...]] = ()

    def reads_ids(self, role: str) -> bool:
        """Whether the ids for "unit" or "time" make a difference to it."""
        return role in self.uses

    @abstractmethod
    def estimate(self, sample: Sample, options: Options) -> Estimate: ...


def timing(sample: Sample, options: Options, within: Ids | None = None) -> Timing:
    """The periods and the kernel, with any automatic lags worked out.

    Those look for persistence `within` some groups too: by default a structure's own sites.
    """
    if not sample.is_timed:
        if options.given_lags:
            raise ConicVarError(f"{options.lags} lags were asked for, but there are no time ids")
        return Timing(None, Kernel(options.kernel, 0))
    if options.lags == 0:
        periods = as_periods(sample.time, ordered=False)
        return Timing(periods, Kernel(options.kernel, 0), sample.time)
    periods = sample.periods
    lags = options.lags
    notes = list[str]()
    if isinstance(lags, str):
        sites = within if sample.structure is None else sample.structure.sites
        lags, notes = automatic_lags(sample.fit.scores, periods, sites)
        if options.spacing == "real" and lags:  # The rule counts periods, not distance.
            lags = int(np.ceil(lags * np.median(np.diff(periods.positions))))
    if options.spacing == "real":
        return Timing(periods, Kernel(options.kernel, lags), sample.time, tuple(notes))
    if lags and not periods.evenly_spaced:
        notes.append(
            "the periods are unevenly spaced, and lags count observed periods; "
            "spacing='real' measures their real distance."
        )
    if lags >= periods.count > 1:
        notes.append(f"{lags} lags reach across all {periods.count} periods.")
    return Timing(periods.counted(), Kernel(options.kernel, lags), sample.time, tuple(notes))


def for_leverage(method: str, sample: Sample, options: Options) -> Sample:
    """The rows, with any frequencies written out, for a method that allows for leverage itself."""
    sample.fit.working_regression(f"method {method!r}")
    if options.small_sample != "none":
        raise ConicVarError(f"method {method!r} has its own correction; drop small_sample")
    return sample.repeated


def declared_structure(sample: Sample) -> Structure:
    """Without a dependence, the clusters by unit, if there are any."""
    if sample.structure is not None:
        return sample.structure
    return Clusters([] if sample.units is None else clustered(sample, {"unit": sample.units}).links)


def counting_periods(linkage: Linkage, structure: Structure, when: Timing) -> Linkage:
    """Beside clusters, any periods count as one more dimension of them."""
    if not isinstance(structure, Clusters) or when.periods is None:
        return linkage
    return replace(linkage, clusters={**linkage.clusters, "time": when.periods})


def clustered(sample: Sample, clusters: Mapping[str, Ids]) -> Linkage:
    """For clusters by "unit", by "time", or by neither."""
    if not clusters:
        return Linkage([own_rows(sample.size)], independent=True)
    nouns = {"unit": "cluster", "time": "period"}
    links = [Link(role, nouns[role], ids, getattr(sample, role)) for role, ids in clusters.items()]
    return Linkage(links, clusters)
