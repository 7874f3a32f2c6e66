"""Estimators that are bread · (scores' A scores) · bread', for weights A made from the ids."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from conicvar._labels.ids import Ids, singletons
from conicvar._labels.periods import Periods, as_periods, consecutive
from conicvar._operators.base import Combination, Operator, combine
from conicvar._operators.kernels import Kernel
from conicvar._operators.panel import Panel
from conicvar._regression import remarks
from conicvar._regression.bandwidth import automatic_lags
from conicvar._regression.counts import Counts
from conicvar._regression.dependence import Declared
from conicvar._regression.estimators.base import Estimate, Estimator, clustered
from conicvar._regression.linkage import Linkage, lag_links
from conicvar._regression.residuals.forms import Form
from conicvar._regression.sample import Sample
from conicvar._regression.sandwich import sandwich
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array
from conicvar._truncation.base import Truncation

if TYPE_CHECKING:
    from conicvar._regression.options import Options

#: The accuracy of an iterative truncation where it is applied to probes, which are no more exact.
PROBE_ACCURACY = 0.02


@dataclass(frozen=True)
class Layout:
    """The ids of the rows, either of which may be absent, and the kernel."""

    n: int
    unit: Ids | None
    time: Periods | None
    kernel: Kernel

    @cached_property
    def panel(self) -> Panel:
        """CHS's weights. A missing dimension links no rows, as if each had its own id."""
        unit = singletons(self.n) if self.unit is None else self.unit
        if self.time is None:
            return Panel(unit, consecutive(singletons(self.n)), Kernel("bartlett", 0))
        return Panel(unit, self.time, self.kernel)


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedEstimate(Estimate):
    #: The weights on the scores, and the same with any small-sample factor.
    weights: Operator
    operator: Operator

    def form(self, direction: Array) -> Form:
        return Form([(self.sample.fit.influence(direction[None])[:, 0], self._for_probes)])

    @property
    def plug_in(self) -> Operator:
        return self._with_truncations(lambda truncation: truncation.weights)

    @cached_property
    def _for_probes(self) -> Operator:
        return self._with_truncations(
            lambda t: replace(t, accuracy=max(t.accuracy, PROBE_ACCURACY))
        )

    def _with_truncations(self, change: Callable[[Truncation], Operator]) -> Operator:
        terms = (
            self.operator.terms if isinstance(self.operator, Combination) else [(1, self.operator)]
        )
        return combine([(c, change(t) if isinstance(t, Truncation) else t) for c, t in terms])


class Weighted(Estimator):
    #: Which of "unit" and "time" are clustered on when they are given.
    uses: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def weights(self, layout: Layout) -> Operator: ...

    def finished(self, weights: Operator, options: "Options") -> Operator:
        """The last step, which weights from a declared dependence go through as well."""
        return weights

    def estimate(self, sample: Sample, options: "Options") -> Estimate:
        notes: list[str] = []
        declared, lags = self.declare(sample, options, notes)
        fit = sample.fit
        linkage = declared.linkage
        weights = self.finished(declared.weights, options)
        if fit.frequencies is not None and isinstance(weights, Truncation):
            # Unlike a plug-in, a truncation depends on how many rows each cell has.
            return self.estimate(sample.repeated, options)
        counts = Counts(fit, linkage.clusters, linkage.agents)
        operator = counts.adjusted(weights, options.small_sample)
        # Where rows are independent, so are the copies of one row.
        copies = fit.frequencies if linkage.independent else None
        covariance, error = sandwich(fit, operator, copies, options.eigenvalue_correction)
        if (
            operator._is_psd() or options.eigenvalue_correction
        ):  # Rounding alone is left below zero.
            np.fill_diagonal(covariance.matrix, np.maximum(np.diag(covariance.matrix), 0))
        doubts, void = remarks.on_variances(
            fit, np.diag(covariance.matrix), np.diag(sample.noise.matrix)
        )
        return WeightedEstimate(
            sample=sample,
            linkage=linkage,
            covariance=covariance,
            counts=counts,
            lags=lags,
            error=error,
            notes=(*notes, *remarks.on_clusters(counts, sample), *doubts),
            void=void,
            weights=weights,
            operator=operator,
        )

    def declare(self, sample: Sample, options: "Options", notes: list[str]) -> tuple[Declared, int]:
        """The weights with the dependence that they allow for, and their lags."""
        if (dependence := sample.dependence) is None or not self.uses:
            layout = self.layout(sample, options, notes)
            return Declared(self.weights(layout), self.linkage(sample, layout)), layout.kernel.lags
        timed = replace(sample, unit=None, time=sample.time if dependence._takes_time else None)
        layout = self.layout(timed, options, notes)
        declared = dependence._declared(
            {**sample.linked, "time": sample.time}, layout.time, layout.kernel
        )
        if layout.time is not None and (clusters := dict(declared.linkage.clusters)):
            clusters.setdefault(sample.names.get("time", "time"), layout.time)
            declared = replace(declared, linkage=replace(declared.linkage, clusters=clusters))
        return declared, layout.kernel.lags

    def linkage(self, sample: Sample, layout: Layout) -> Linkage:
        clusters = {role: ids for role in self.uses if (ids := getattr(layout, role)) is not None}
        linkage = clustered(sample, clusters)
        if layout.time is None:
            return linkage
        return replace(linkage, links=[*linkage.links, *lag_links(layout.time, layout.kernel)])

    def layout(self, sample: Sample, options: "Options", notes: list[str]) -> Layout:
        unit = sample.units if "unit" in self.uses else None
        if self.has_lags and sample.time is None and options.lags not in (0, "auto"):
            raise ConicVarError(f"{options.lags} lags were asked for, but there are no time ids")
        if "time" not in self.uses or sample.time is None:
            return Layout(sample.size, unit, None, Kernel(options.kernel, 0))
        if not self.has_lags or options.lags == 0:
            time = as_periods(sample.time, ordered=False)
            return Layout(sample.size, unit, time, Kernel(options.kernel, 0))
        return Layout(sample.size, unit, *lagged_periods(sample, options, notes))


def lagged_periods(sample: Sample, options: "Options", notes: list[str]) -> tuple[Periods, Kernel]:
    periods, lags = sample.periods, options.lags
    if isinstance(lags, str):
        lags, caveats = automatic_lags(sample.fit.scores, periods)
        notes += caveats
        if options.spacing == "real" and lags:  # The rule counts periods, not distance.
            lags = int(np.ceil(lags * np.median(np.diff(periods.positions))))
    if options.spacing == "real":
        return periods, Kernel(options.kernel, lags)
    if lags and not periods.evenly_spaced:
        notes.append(
            "the periods are unevenly spaced, and lags count observed periods; "
            "spacing='real' measures their real distance."
        )
    if lags >= periods.count > 1:
        notes.append(f"{lags} lags reach across all {periods.count} periods.")
    return periods.counted(), Kernel(options.kernel, lags)
