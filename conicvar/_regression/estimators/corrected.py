"""HC2, HC3, CR2 and CR3: each cluster's residuals are corrected for its leverage.

With d_g = M_gg^power c_g, the variance of c'Y is estimated by Σ (d_g'û_g)². A power of -½ makes
that unbiased under iid errors (Bell and McCaffrey, 2002). With -1 it is the jackknife: d_g'û_g is
the change in the estimate when cluster g is left out, and that square alone covers the cluster's
share of the target, whatever its covariance. For other kinds of dependence CR3 is a weighted sum of
such jackknives, over the sets of `dependence/covers.py`, which says what that covers.
"""

import contextlib
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from conicvar._labels.ids import RowSets
from conicvar._regression import remarks
from conicvar._regression.counts import Counts
from conicvar._regression.dependence.covers import Cover, Windows
from conicvar._regression.dependence.linkage import Link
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
    on_dropped_lags,
)
from conicvar._regression.estimators.parts import (
    OneWayPart,
    form_of,
    judged_terms,
    lengths,
    rough_lengths,
    unidentified,
)
from conicvar._regression.fit import POPULATION
from conicvar._regression.options import Options
from conicvar._regression.residuals.forms import Form
from conicvar._regression.residuals.maker import ResidualBlocks
from conicvar._regression.residuals.populations import corrected_for_populations
from conicvar._regression.sample import Sample
from conicvar._regression.sandwich import Framed
from conicvar._support import progress
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import Array, preview

#: The two powers of M_gg.
UNBIASED, JACKKNIFE = -0.5, -1.0
#: An interval draws a note if it is about so many times the oracle's.
TOO_LONG = 2.5
#: The default window then gives way to a smaller one, if its intervals are so many times as long.
FAR_LONGER = 1.5


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrectedEstimate(Estimate):
    allows_for_leverage = True

    parts: Sequence[OneWayPart]

    #: What a report should say without a warning.
    remarks: tuple[str, ...] = ()

    def later_notes(self) -> Sequence[str]:
        return [*self.remarks, *self._on_length]

    @cached_property
    def _on_length(self) -> list[str]:
        if self.window is None:
            return []
        terms = judged_terms(self.sample, self.void)
        is_long = rough_lengths(self.sample, self.parts, terms) > TOO_LONG
        if not (long := [self.sample.fit.names[k] for k in terms[is_long]]):
            return []
        lags = f", lags={self.lags}" if self.sample.is_timed else ""
        return [
            f"for {preview(long)} the jackknife's interval is several times longer than one with "
            f"the true variance, since a window holds much of the data; method='shortest'{lags} is "
            "shorter, under a narrower assumption."
        ]

    def forms(self, directions: Array) -> Iterator[Form]:
        for mix in directions @ self.covariance.frame:
            yield form_of(self.parts, mix, self.sample.size)

    def variances(self, directions: Array) -> Array:
        """NaN where a combination is not identified. One of such terms may well be."""
        variances, mixes = super().variances(directions), (directions @ self.covariance.frame).T
        hidden = np.any([part.fitted.hiding(mixes) >= 0 for part in self.parts], axis=0)
        hidden |= directions[:, self.sample.fit.grand_means].any(axis=1)
        return np.where(hidden & directions[:, self.void].any(axis=1), np.nan, variances)

    @property
    def independent_sets(self) -> Sequence[Link]:
        one_of_each = {id(part.cover): part for part in self.parts}.values()
        if any(part.sets.rows is not None for part in one_of_each):
            return super().independent_sets
        return [Link(part.cover.role, part.cover.noun, part.sets.ids) for part in one_of_each]


class Corrected(Estimator):
    """An estimator that corrects the residuals of each set by a `power` of its block of M."""

    takes_dependence = True
    power: ClassVar[float]

    @abstractmethod
    def plan(self, sample: Sample, options: Options, notes: list[str]) -> Leaving: ...

    def blocks(self, sample: Sample, sets: RowSets) -> ResidualBlocks:
        return sample.makers.blocks(sets)

    def estimate(self, sample: Sample, options: Options) -> CorrectedEstimate:
        sample, notes = for_leverage(self.name, sample, options), list[str]()
        fit, (linkage, plan, lags) = sample.fit, self.plan(sample, options, notes)
        dropped = on_dropped_lags(sample, options) if "time" in self.uses else []
        is_series = sample.units is None and sample.structure is None
        notes += dropped * is_series
        parts = [part for cover in plan.fixed for part in self._parts(sample, cover)]
        window, window_text = None, ""
        if plan.windows is not None:
            window, in_windows = self._windows(sample, plan.windows, parts, options.window, notes)
            if options.window is None:
                window, in_windows = self._or_smaller(
                    sample, plan.windows, parts, window, in_windows
                )
            parts, window_text = [*parts, *in_windows], plan.windows.describe(window)
        residuals = fit.working_regression("this").residuals
        changes = (p.sets.ids.sums(p.corrected, p.sets.on_entries(residuals)) for p in parts)
        covariance = Framed(
            np.sum([change.T @ change for change in changes], axis=0), fit.working_root
        )
        notes += remarks.on_grand_means(fit)
        hidden = unidentified(sample, parts)
        void = [*fit.grand_means, *(each.term for each in hidden)]
        variances = np.diag(covariance.matrix).copy()
        variances[void] = np.inf  # These have a note of their own.
        doubts, vanishing = remarks.on_variances(fit, variances, np.diag(sample.noise.matrix))
        return CorrectedEstimate(
            is_conservative=self.power == JACKKNIFE,
            sample=sample,
            linkage=linkage,
            covariance=covariance,
            counts=Counts(fit, linkage.clusters, linkage.agents),
            lags=lags,
            notes=(*notes, *doubts),
            void=(*void, *vanishing),
            hidden=tuple(hidden),
            window=window,
            window_text=window_text,
            parts=parts,
            remarks=tuple(dropped * (not is_series)),
        )

    def _parts(self, sample: Sample, cover: Cover) -> list[OneWayPart]:
        parts = []
        for number, sets in enumerate(cover.families, 1):
            progress.report(f"leaving out each {cover.noun}, {number} of {len(cover.families)}")
            blocks, regressors = (
                self.blocks(sample, sets),
                sets.on_entries(sample.makers.regressors),
            )
            working = sample.fit.working_regression("this")
            if self.power == UNBIASED and working.weights_are == POPULATION:
                assert working.roots is not None
                effects = list(sample.fit.effects.values())
                corrected = corrected_for_populations(
                    sample.makers, sets.ids, effects, working.roots
                )
            else:
                corrected = blocks.corrected(regressors, self.power)
            corrected *= np.sqrt(cover.weight)
            parts.append(OneWayPart(cover, sets, corrected, blocks.fitted_shocks(regressors)))
        return parts

    def _or_smaller(
        self,
        sample: Sample,
        windows: Windows,
        fixed: Sequence[OneWayPart],
        size: int,
        parts: list[OneWayPart],
    ) -> tuple[int, list[OneWayPart]]:
        """Where places crowd together, one square of the default size can hold nearly all."""
        if not (smaller := [each for each in windows.candidates if each < size]):
            return size, parts
        lost = [each.term for each in unidentified(sample, [*fixed, *parts])]
        terms = judged_terms(sample, [*sample.fit.grand_means, *lost])
        if not np.any(rough_lengths(sample, [*fixed, *parts], terms) > TOO_LONG):
            return size, parts
        with contextlib.suppress(TooLargeError):
            to_beat = np.log(lengths(sample, [*fixed, *parts], terms) / FAR_LONGER).sum()
            for other in smaller if to_beat > 0 else ():
                tried = self._parts(sample, windows.cover(other))
                is_as_safe = len(unidentified(sample, [*fixed, *tried])) <= len(lost)
                total = np.log(lengths(sample, [*fixed, *tried], terms)).sum()
                if is_as_safe and total < to_beat:
                    size, parts, to_beat = other, tried, total
        return size, parts

    def _windows(
        self,
        sample: Sample,
        windows: Windows,
        fixed: Sequence[OneWayPart],
        given: int | None,
        notes: list[str],
    ) -> tuple[int, list[OneWayPart]]:
        """The window, and its parts. The default is shortened as far as that identifies terms."""
        if given is not None and given < windows.shortest:
            raise ConicVarError(
                f"window must be at least {windows.shortest}, so that linked rows fit within it; "
                f"not {given}"
            )

        def tried(size: int) -> tuple[list[OneWayPart], int]:
            parts = self._parts(sample, windows.cover(size))
            return parts, len(unidentified(sample, [*fixed, *parts]))

        size = windows.default if given is None else given
        parts, lost = tried(size)
        if size == windows.shortest or lost == len(unidentified(sample, fixed)):
            return size, parts
        best, fewest_lost = tried(low := windows.shortest)
        if fewest_lost >= lost:
            return size, parts
        high = size
        while high - low > 1:  # Bisection: `low` loses as few terms as can be, and `high` more.
            candidate, lost = tried(middle := (low + high) // 2)
            if lost <= fewest_lost:
                low, best = middle, candidate
            else:
                high = middle
        if given is None:
            return low, best
        notes.append(f"window={given} leaves a term not identified, which window={low} does not.")
        return size, parts


class HC2(Corrected):
    name, power = "hc2", UNBIASED

    def plan(self, sample: Sample, options: Options, notes: list[str]) -> Leaving:
        return each_row(sample)


class HC3(Corrected):
    name, power = "hc3", JACKKNIFE

    def plan(self, sample: Sample, options: Options, notes: list[str]) -> Leaving:
        return each_row(sample)


class CR2(Corrected):
    name, power = "cr2", UNBIASED
    uses = ("unit", "time")

    def plan(self, sample: Sample, options: Options, notes: list[str]) -> Leaving:
        return each_cluster(self.name, sample, options, notes)

    def remarks(self, sample: Sample) -> list[str]:
        if len(sample.fit.working_regression("this").noise_readings) == 1:
            return []
        return [
            "cr2 takes the weights to be inverse variances. If they are populations, give "
            "weights_are='population', which is also clubSandwich's default."
        ]

    def blocks(self, sample: Sample, sets: RowSets) -> ResidualBlocks:
        # The symmetric root of M_gg can be taken in parts only if they commute.
        return sample.makers.blocks(sets, nested_only=sets.ids.count < sample.size)


class CR3(Corrected):
    """The jackknife for whatever dependence is declared."""

    name, power = "cr3", JACKKNIFE
    uses = ("unit", "time")
    has_lags = True
    reads = ("window",)

    def plan(self, sample: Sample, options: Options, notes: list[str]) -> Leaving:
        return as_declared(sample, options, notes)
