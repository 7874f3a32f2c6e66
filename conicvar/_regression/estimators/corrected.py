"""HC2, HC3, CR2 and CR3: each cluster's residuals are corrected for its leverage.

With d_g = M_gg^power c_g, the variance of c'Y is estimated by Σ (d_g'û_g)². A power of -½ makes
that unbiased under iid errors. With -1, d_g'û_g is the change in the estimate when cluster g is
left out, and that square alone covers the cluster's share of the target, whatever its covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from conicvar._labels.ids import Ids
from conicvar._labels.periods import as_periods
from conicvar._operators.kernels import Kernel
from conicvar._operators.panel import cluster
from conicvar._regression import remarks
from conicvar._regression.counts import Counts
from conicvar._regression.estimators.base import Estimate, Estimator, clustered
from conicvar._regression.linkage import Link, Linkage
from conicvar._regression.residuals.forms import Form, Spread, under_iid
from conicvar._regression.residuals.identification import not_identified
from conicvar._regression.residuals.maker import ResidualBlocks
from conicvar._regression.sample import Sample
from conicvar._regression.sandwich import Framed
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array

if TYPE_CHECKING:
    from conicvar._regression.options import Options


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrectedEstimate(Estimate):
    allows_for_leverage = True

    #: One for each dimension of clusters.
    blocks: Sequence[ResidualBlocks]
    power: float

    def form(self, direction: Array) -> Form:
        return self.forms(direction[None])[0]

    def forms(self, directions: Array) -> list[Form]:
        """One for each row, from a single pass over the blocks."""
        c = self.sample.fit.influence(directions)
        parts = [(b.corrected(c, self.power).T.copy(), cluster(b.clusters)) for b in self.blocks]
        return [Form([(d[k], operator) for d, operator in parts]) for k in range(len(directions))]

    def variances(self, directions: Array) -> Array:
        """NaN where a combination is not identified. One of such terms may well be."""
        variances, doubtful = super().variances(directions), directions[:, self.void].any(axis=1)
        if doubtful.any():
            c = self.sample.fit.influence(directions[doubtful])
            hidden = np.any([blocks.culprits(c) >= 0 for blocks in self.blocks], axis=0)
            hidden |= directions[doubtful][:, self.sample.fit.grand_means].any(axis=1)
            variances[np.flatnonzero(doubtful)[hidden]] = np.nan
        return variances

    def under_iid(self, form: Form) -> Spread:
        squares, several = form.by_clusters, len(self.blocks) > 1
        assert squares is not None
        return under_iid(squares, self.sample.makers.whole() if several else self.blocks[0].maker)


class HC2(Estimator):
    name = "hc2"
    takes_dependence = True
    power: ClassVar[float] = -0.5

    def estimate(self, sample: Sample, options: "Options") -> CorrectedEstimate:
        sample.fit.least_squares(f"method {self.name!r}")
        if options.small_sample != "none":
            raise ConicVarError(f"method {self.name!r} has its own correction; drop small_sample")
        sample = sample.repeated
        fit, linkage = sample.fit, self.linkage(sample, options)
        assert fit.linear is not None
        q, c = fit.linear.x @ fit.root, fit.influence(np.eye(len(fit.params)))
        inner, blocks, notes = np.zeros((q.shape[1],) * 2), [], list[str]()
        void = dict.fromkeys(fit.grand_means)
        if void:
            notes.append(
                "the constant is the mean of the absorbed effects, so its variance is NaN."
            )
        for link in linkage.links:
            assert isinstance(link.sets, Ids)
            blocks.append(own := self.blocks(sample, link.sets))
            changes = link.sets.sums(own.corrected(q, self.power), fit.linear.residuals)
            inner += changes.T @ changes
            shocks = own.culprits(c)
            if hidden := [k for k in np.flatnonzero(shocks >= 0).tolist() if k not in void]:
                consequence = "no standard error is conservative, and it is given as NaN"
                notes.append(not_identified(sample, link, hidden, shocks[hidden], consequence))
                void |= dict.fromkeys(hidden)
        covariance, counts = Framed(inner, fit.root), Counts(fit, linkage.clusters)
        variances = np.where(
            np.isin(range(len(c.T)), list(void)), np.inf, np.diag(covariance.matrix)
        )
        doubts, vanishing = remarks.on_variances(fit, variances, np.diag(sample.noise.matrix))
        return CorrectedEstimate(
            sample=sample,
            linkage=linkage,
            covariance=covariance,
            counts=counts,
            notes=(*notes, *doubts),
            void=(*void, *vanishing),
            blocks=blocks,
            power=self.power,
        )

    def linkage(self, sample: Sample, options: "Options") -> Linkage:
        return clustered(sample, {})

    def blocks(self, sample: Sample, clusters: Ids) -> ResidualBlocks:
        return sample.makers.blocks(clusters)


class HC3(HC2):
    name = "hc3"
    power = -1.0


class CR3(HC3):
    """With several dimensions, the sum of the one-way jackknives."""

    name = "cr3"

    def linkage(self, sample: Sample, options: "Options") -> Linkage:
        dependence = sample.dependence
        if options.lags not in (0, "auto") or not (dependence is None or dependence._is_clusters):
            raise ConicVarError(
                f"method {self.name!r} is for clusters. With lags, or with spatial, dyadic or "
                "network dependence, use method='et' with inference='adjusted'"
            )
        time = None if sample.time is None else as_periods(sample.time, ordered=False)
        if dependence is None:
            given = {"unit": sample.units, "time": time}
            links = clustered(sample, {r: ids for r, ids in given.items() if ids is not None})
        else:
            labels = {**sample.linked, "time": sample.time}
            links = dependence._declared(labels, time, Kernel(options.kernel, 0)).linkage
        return links if links.independent else _outermost(links.links)


class OneWay(CR3):
    """An estimator that is defined for one dimension of clusters alone."""

    def linkage(self, sample: Sample, options: "Options") -> Linkage:
        if len((linkage := super().linkage(sample, options)).links) > 1:
            raise ConicVarError(
                f"method {self.name!r} takes one dimension of clusters; for several, use 'cr3'"
            )
        return linkage


class CR2(OneWay):
    name = "cr2"
    power = -0.5

    def blocks(self, sample: Sample, clusters: Ids) -> ResidualBlocks:
        # The symmetric root of M_gg can be taken in parts only if they commute.
        return sample.makers.blocks(clusters, nested_only=clusters.count < len(clusters))


def _outermost(links: Sequence[Link]) -> Linkage:
    """Clusters that lie inside those of another dimension allow nothing more."""
    kept: dict[Link, Ids] = {}
    for link in links:
        assert isinstance(link.sets, Ids)
        if not any(link.sets.within(ids) for ids in kept.values()):
            kept = {k: ids for k, ids in kept.items() if not ids.within(link.sets)} | {
                link: link.sets
            }
    return Linkage(list(kept), {link.role: ids for link, ids in kept.items()})
