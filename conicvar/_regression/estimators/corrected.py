"""HC2, HC3, CR2 and CR3: each cluster's residuals are corrected for its leverage.

With d_g = M_gg^power c_g, the variance of c'Y is estimated by Σ (d_g'û_g)². A power of -½ makes
that unbiased under iid errors (Bell and McCaffrey, 2002). With -1 it is the jackknife: d_g'û_g is
the change in the estimate when cluster g is left out, and that square alone covers the cluster's
share of the target, whatever its covariance. For other kinds of dependence CR3 is a weighted sum of
such jackknives, over the sets of `dependence/covers.py`, which says what that covers.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from conicvar._regression import remarks
from conicvar._regression.counts import Counts
from conicvar._regression.dependence.covers import Cover
from conicvar._regression.estimators.base import (
    Estimate,
    Estimator,
    for_leverage,
)
from conicvar._regression.estimators.leaving import (
    Leaving,
    as_declared,
    each_cluster,
    each_row,
)
from conicvar._regression.estimators.parts import (
    OneWayPart,
    form_of,
    unidentified,
)
from conicvar._regression.fit import POPULATION
from conicvar._regression.identification import on_hidden_terms
from conicvar._regression.options import Options
from conicvar._regression.residuals.blocks import corrected
from conicvar._regression.residuals.forms import Form
from conicvar._regression.residuals.populations import corrected_for_populations
from conicvar._regression.sample import Sample
from conicvar._regression.sandwich import Framed
from conicvar._support import progress
from conicvar._support.inputs import Array

#: The two powers of M_gg.
UNBIASED, JACKKNIFE = -0.5, -1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrectedEstimate(Estimate):
    allows_for_leverage = True

    parts: Sequence[OneWayPart]

    def forms(self, directions: Array) -> Iterator[Form]:
        for mix in directions @ self.sample.fit.working_root:
            yield form_of(self.parts, mix, self.sample.size)

    def variances(self, directions: Array) -> Array:
        """NaN where a combination is not identified. One of such terms may well be."""
        variances = super().variances(directions)
        mixes = (directions @ self.sample.fit.working_root).T
        hidden = np.any([part.fitted.hiding(mixes) >= 0 for part in self.parts], axis=0)
        hidden |= directions[:, self.sample.fit.grand_means].any(axis=1)
        return np.where(hidden & directions[:, self.void].any(axis=1), np.nan, variances)


class Corrected(Estimator):
    """An estimator that corrects the residuals of each set by a `power` of its block of M."""

    takes_dependence = True
    power: ClassVar[float]
    #: Whether it needs each block whole, with no absorbed effect that crosses the clusters.
    needs_whole_blocks: ClassVar[bool] = False

    @abstractmethod
    def plan(self, sample: Sample, options: Options) -> Leaving: ...

    def estimate(self, sample: Sample, options: Options) -> CorrectedEstimate:
        sample = for_leverage(self.name, sample, options)
        fit, leaving = sample.fit, self.plan(sample, options)
        covers = list(leaving.plan.fixed)
        window = None
        window_text = ""
        if (windows := leaving.plan.windows) is not None:
            window = windows.checked(options.window)
            window_text = windows.describe(window)
            covers.append(windows.cover(window))
        parts = [part for cover in covers for part in self._parts(sample, cover)]
        residuals = fit.linear.residuals
        changes = (p.sets.ids.sums(p.corrected, p.sets.on_entries(residuals)) for p in parts)
        covariance = Framed(np.sum([change.T @ change for change in changes], axis=0), fit.frame)
        hidden = unidentified(sample, parts)
        void = [*fit.grand_means, *(each.term for each in hidden)]
        variances = np.diag(covariance.matrix).copy()
        variances[void] = np.inf  # These have a note of their own.
        doubts, vanishing = remarks.on_variances(fit, variances, np.diag(sample.noise.matrix))
        return CorrectedEstimate(
            is_conservative=self.power == JACKKNIFE,
            sample=sample,
            linkage=leaving.linkage,
            covariance=covariance,
            counts=Counts(fit, leaving.linkage.clusters, leaving.linkage.agents),
            lags=leaving.lags,
            notes=(*remarks.on_grand_means(fit), *doubts, *on_hidden_terms(sample, hidden)),
            void=(*void, *vanishing),
            hidden=tuple(hidden),
            window=window,
            window_text=window_text,
            parts=parts,
            remarks=leaving.remarks,
        )

    def _parts(self, sample: Sample, cover: Cover) -> Iterator[OneWayPart]:
        working, makers = sample.fit.linear, sample.makers
        for number, sets in enumerate(cover.families, 1):
            progress.report(f"leaving out each {cover.noun}, {number} of {len(cover.families)}")
            nested_only = self.needs_whole_blocks and sets.ids.count < sample.size
            d, fitted = corrected(makers, sets, self.power, nested_only=nested_only)
            if self.power == UNBIASED and working.weights_are == POPULATION:
                assert working.roots is not None
                effects = list(sample.fit.effects.values())
                d = corrected_for_populations(makers, sets.ids, effects, working.roots)
            d *= np.sqrt(cover.weight)
            yield OneWayPart(cover, sets, d, fitted)


class HC2(Corrected):
    name, power = "hc2", UNBIASED

    def plan(self, sample: Sample, options: Options) -> Leaving:
        return each_row(sample)


class HC3(Corrected):
    name, power = "hc3", JACKKNIFE

    def plan(self, sample: Sample, options: Options) -> Leaving:
        return each_row(sample)


class CR2(Corrected):
    name, power = "cr2", UNBIASED
    needs_whole_blocks = True  # The symmetric root can be taken in parts only if they commute.
    uses = ("unit", "time")

    def plan(self, sample: Sample, options: Options) -> Leaving:
        return each_cluster(self.name, sample, options)


class CR3(Corrected):
    """The jackknife for whatever dependence is declared."""

    name, power = "cr3", JACKKNIFE
    uses = ("unit", "time")
    has_lags = True
    reads = ("window",)

    def plan(self, sample: Sample, options: Options) -> Leaving:
        return as_declared(sample, options)
