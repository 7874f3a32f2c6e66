"""Estimators that are bread · (scores' A scores) · bread', for weights A made from the ids."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from conicvar._labels.ids import Ids, singletons
from conicvar._labels.periods import Periods, consecutive
from conicvar._matrices.operators.base import Combination, Operator, combine
from conicvar._matrices.operators.kernels import Kernel
from conicvar._matrices.operators.panel import PanelWeights
from conicvar._matrices.truncation.base import Truncation
from conicvar._regression import remarks
from conicvar._regression.counts import Counts
from conicvar._regression.dependence.linkage import Linkage, lag_links
from conicvar._regression.estimators.base import Estimate, Estimator, clustered, timing
from conicvar._regression.options import Options
from conicvar._regression.residuals.forms import Form
from conicvar._regression.sample import Sample
from conicvar._regression.sandwich import sandwich
from conicvar._support.inputs import Array

#: The accuracy of an iterative truncation where it is applied to probes, which are no more exact.
PROBE_ACCURACY = 0.02


@dataclass(frozen=True)
class RowIds:
    """The ids of the rows, either of which may be absent, and the kernel."""

    n: int
    unit: Ids | None
    time: Periods | None
    kernel: Kernel
    remarks: tuple[str, ...] = ()

    @cached_property
    def panel(self) -> PanelWeights:
        """CHS's weights. A missing dimension links no rows, as if each had its own id."""
        unit = singletons(self.n) if self.unit is None else self.unit
        if self.time is None:
            return PanelWeights(unit, consecutive(singletons(self.n)), Kernel("bartlett", 0))
        return PanelWeights(unit, self.time, self.kernel)


@dataclass(frozen=True)
class Declared:
    """The weights W on the scores, and the dependence that they allow for."""

    weights: Operator
    linkage: Linkage
    lags: int = 0
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedEstimate(Estimate):
    #: The weights on the scores, and the same with any small-sample factor.
    weights: Operator
    operator: Operator

    def forms(self, directions: Array) -> Iterator[Form]:
        for c in self.sample.fit.influence(directions).T:
            yield Form.of_scores(c[:, None], self._for_probes)

    def exact_form(self, direction: Array) -> Form:
        return Form.of_scores(self.sample.fit.influence(direction[None]), self.operator)

    def promise(self) -> list[str]:
        return [
            "these errors assume many independent clusters or periods, none of which carries much "
            "of a term."
        ]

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
    reads: ClassVar[tuple[str, ...]] = ("kernel", "eigenvalue_correction")

    @abstractmethod
    def weights(self, layout: RowIds) -> Operator: ...

    def finished(self, weights: Operator, options: Options) -> Operator:
        """The last step, which weights from a declared dependence go through as well."""
        return weights

    def estimate(self, sample: Sample, options: Options) -> Estimate:
        declared = self.declare(sample, options)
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
        if operator._is_psd() or options.eigenvalue_correction:
            # Whatever is left below zero is rounding.
            np.fill_diagonal(covariance.matrix, np.maximum(np.diag(covariance.matrix), 0))
        doubts, void = remarks.on_variances(
            fit, np.diag(covariance.matrix), np.diag(sample.noise.matrix)
        )
        return WeightedEstimate(
            sample=sample,
            linkage=linkage,
            covariance=covariance,
            counts=counts,
            lags=declared.lags,
            error=error,
            notes=tuple(doubts),
            remarks=declared.remarks,
            void=void,
            weights=weights,
            operator=operator,
        )

    def declare(self, sample: Sample, options: Options) -> Declared:
        structure = sample.structure
        if structure is None or not self.uses:
            layout = self.layout(sample, options)
            linkage = self.linkage(sample, layout)
            return Declared(self.weights(layout), linkage, layout.kernel.lags, layout.remarks)
        when = timing(sample, options)
        linkage = structure.linkage(when)
        if when.periods is not None and (clusters := dict(linkage.clusters)):
            # Beside declared clusters, the periods are one more dimension to count.
            clusters.setdefault(sample.names.get("time", "time"), when.periods)
            linkage = replace(linkage, clusters=clusters)
        return Declared(structure.weights(when), linkage, when.kernel.lags, when.remarks)

    def linkage(self, sample: Sample, layout: RowIds) -> Linkage:
        clusters = {role: ids for role in self.uses if (ids := getattr(layout, role)) is not None}
        linkage = clustered(sample, clusters)
        if layout.time is None:
            return linkage
        return replace(linkage, links=[*linkage.links, *lag_links(layout.time, layout.kernel)])

    def layout(self, sample: Sample, options: Options) -> RowIds:
        unit = sample.units if "unit" in self.uses else None
        if "time" not in self.uses:
            return RowIds(sample.size, unit, None, Kernel(options.kernel, 0))
        when = timing(sample, options if self.has_lags else replace(options, lags=0))
        return RowIds(sample.size, unit, when.periods, when.kernel, when.remarks)
