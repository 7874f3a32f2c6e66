"""The shortest interval that holds its level under the shocks that the dependence declares."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from conicvar._inference.reference import NORMAL, Reference
from conicvar._regression.counts import Counts
from conicvar._regression.dependence.structures import Clusters, Structure, Timing
from conicvar._regression.estimators.base import (
    Estimate,
    Estimator,
    clustered,
    declared_structure,
    timing,
)
from conicvar._regression.options import Options
from conicvar._regression.residuals.forms import Form
from conicvar._regression.sample import Sample
from conicvar._regression.sandwich import Framed
from conicvar._regression.shortest.cells import cells_of
from conicvar._regression.shortest.program import Interval, shortest_interval
from conicvar._regression.shortest.shapes import Shape, further_shapes, in_words, shapes_of
from conicvar._support import progress
from conicvar._support.errors import ConicVarError, warned
from conicvar._support.inputs import Array, preview
from conicvar._support.linalg import ROUNDING

#: In a combination of up to so many terms, each one's slope has shocks of its own.
SEPARATE_SLOPES = 4
#: Under each reading of any weights, a shock that is alike on all its rows.
LEVELS = ("the level", "the level of the weighted rows")


@dataclass(frozen=True, eq=False, kw_only=True)
class ShortestEstimate(Estimate):
    """Each variance is solved for when it is first asked for. There are no covariances."""

    allows_for_leverage = is_calibrated = True

    structure: Structure
    timing: Timing
    has_automatic_lags: bool
    _solved: dict[bytes, Interval] = field(default_factory=dict)
    _notes: list[str] = field(default_factory=list)

    def forms(self, directions: Array) -> Iterator[Form]:
        return (self._interval(direction).form for direction in directions)

    def variances(self, directions: Array) -> Array:
        residuals, variances = self.sample.fit.working_regression("this").residuals[:, None], []
        for number, direction in enumerate(directions, 1):
            progress.report(f"the shortest interval, {number} of {len(directions)}")
            found = self._interval(direction) if self._has_variance(direction) else None
            is_known = found is not None and found.hidden_by is None
            variances.append(found.form.between(residuals)[0, 0] if found and is_known else np.nan)
        return np.array(variances)

    def references(self, directions: Array) -> Sequence[Reference]:
        return [
            self._interval(d).reference if self._has_variance(d) else NORMAL for d in directions
        ]

    def later_notes(self) -> Sequence[str]:
        promise = "about" if self.sample.fit.working_regression("this").approximates else "at least"
        notes = [
            f"with normal errors each interval covers {promise} its level, under any sum of "
            f"{in_words(self.structure, self.timing, self._shapes)}, each acting on the level or "
            "on the term's slope. Heteroskedasticity of other kinds is not covered by that proof."
        ]
        if self.has_automatic_lags:
            notes.append(
                f"lags={self.lags} was chosen from the residuals, which the guarantee does not "
                "allow for. Give the lags as a number to have it in full."
            )
        return [*notes, *self._notes]

    @cached_property
    def _shapes(self) -> list[Shape]:
        return shapes_of(self.structure, self.timing, self.sample.size)

    @cached_property
    def _further(self) -> list[Shape]:
        return further_shapes(self.structure, self.timing)

    def _has_variance(self, direction: Array) -> bool:
        fit = self.sample.fit
        return bool(direction.any() and not direction[[*fit.grand_means, *fit.unidentified]].any())

    def _interval(self, direction: Array) -> Interval:
        if (key := (direction + 0.0).tobytes()) not in self._solved:
            makers = self.sample.makers
            c = makers.influence(direction[None])[:, 0]
            cells = cells_of(self.structure, self.timing, c)
            multipliers = self._targets(direction, c)
            found = self._solved[key] = shortest_interval(
                c, cells, self._shapes, self._further, multipliers, makers
            )
            if found.hidden_by is not None:
                terms = preview(self.sample.fit.names[k] for k in np.flatnonzero(direction))
                self._notes.append(warned(_on_a_hidden_shock(terms, found.hidden_by)))
        return self._solved[key]

    def _targets(self, direction: Array, c: Array) -> dict[str, Array]:
        """What a shock may multiply, in rows that are scaled by the roots of their weights."""
        working, names = self.sample.fit.working_regression("this"), self.sample.fit.names
        levels = zip(LEVELS, reversed(working.noise_readings), strict=False)
        targets = {name: np.ones(len(c)) if noise is None else noise**0.5 for name, noise in levels}
        x, used = working.before_absorbing, np.flatnonzero(direction)
        if len(used) <= SEPARATE_SLOPES:
            slopes = {f"the slope of {names[k]}": x[:, k] for k in used}
        else:
            slopes = {"the slopes together": x @ direction}
        for name, column in {"the slope, net of the other terms": c, **slopes}.items():
            if not any(_are_parallel(column, known) for known in targets.values()):
                targets[name] = column / np.abs(column).max()
        return targets


def _are_parallel(first: Array, second: Array) -> bool:
    return bool((first @ second) ** 2 >= (1 - ROUNDING) * (first @ first) * (second @ second))


def _on_a_hidden_shock(terms: str, generator: str) -> str:
    way_out = "Use finer clusters if you can defend them, or a randomisation test"
    if "period" in generator:
        way_out = "If you can rule out shocks to one period's rows, cluster by unit alone"
    return (
        f"{terms} is not identified: {generator}, moves it and leaves no trace in the residuals. "
        f"So no interval can cover, and it is given as NaN. {way_out}."
    )


class Shortest(Estimator):
    name = "shortest"
    uses = ("unit", "time")
    has_lags = takes_dependence = True

    def estimate(self, sample: Sample, options: Options) -> ShortestEstimate:
        sample.fit.working_regression(f"method {self.name!r}")
        if options.small_sample != "none":
            raise ConicVarError(f"method {self.name!r} has its own correction; drop small_sample")
        sample, notes = sample.repeated, list[str]()
        when, structure = timing(sample, options, notes), declared_structure(sample)
        linkage, fit = structure.linkage(when), sample.fit
        if not linkage.links:
            linkage = clustered(sample, {})
        elif isinstance(structure, Clusters) and when.periods is not None:
            linkage = replace(linkage, clusters={**linkage.clusters, "time": when.periods})
        if fit.grand_means:
            notes.append(
                "the constant is the mean of the absorbed effects, so its variance is NaN."
            )
        return ShortestEstimate(
            sample=sample,
            linkage=linkage,
            covariance=Framed(np.full((len(fit.params),) * 2, np.nan)),
            counts=Counts(fit, linkage.clusters, linkage.agents),
            lags=when.kernel.lags,
            notes=tuple(notes),
            void=fit.grand_means,
            structure=structure,
            timing=when,
            has_automatic_lags=sample.is_timed and options.lags == "auto",
        )
