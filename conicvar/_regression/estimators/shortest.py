"""The shortest interval that holds its level under the shocks that the dependence declares."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from conicvar._inference.reference import NORMAL, Reference
from conicvar._operators.base import Identity
from conicvar._regression import remarks
from conicvar._regression.counts import Counts
from conicvar._regression.dependence.structures import Structure, Timing
from conicvar._regression.estimators.base import (
    Estimate,
    Estimator,
    clustered,
    counting_periods,
    declared_structure,
    for_leverage,
    timing,
)
from conicvar._regression.options import Options
from conicvar._regression.residuals.forms import Form
from conicvar._regression.sample import Sample
from conicvar._regression.sandwich import Framed, sandwich
from conicvar._regression.shortest.cells import cells_of
from conicvar._regression.shortest.program import Interval, shortest_interval
from conicvar._regression.shortest.shapes import Shape, further_shapes, in_words, shapes_of
from conicvar._support import progress
from conicvar._support.errors import warned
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
        return (found.form for found in self._intervals(directions))

    def variances(self, directions: Array) -> Array:
        residuals = self.sample.fit.working_regression("this").residuals[:, None]
        variances, has_one = np.full(len(directions), np.nan), self._have_variances(directions)
        variances[has_one] = [
            np.nan if found.obstacle else found.form.between(residuals)[0, 0]
            for found in self._intervals(directions[has_one])
        ]
        return variances

    def references(self, directions: Array) -> Sequence[Reference]:
        has_one = self._have_variances(directions)
        intervals = iter(self._intervals(directions[has_one]))
        return [next(intervals).reference if each else NORMAL for each in has_one]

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

    def _have_variances(self, directions: Array) -> Array:
        void = directions[:, [*self.sample.fit.grand_means, *self.sample.fit.unidentified]]
        return np.asarray(directions.any(axis=1) & ~void.any(axis=1))

    def _intervals(self, directions: Array) -> list[Interval]:
        """Terms that have none for one reason share one warning."""
        keys = [(direction + 0.0).tobytes() for direction in directions]
        blocked: dict[tuple[str, bool], list[str]] = {}
        for number, (key, direction) in enumerate(zip(keys, directions, strict=True), 1):
            if key not in self._solved:
                progress.report(f"the shortest interval, {number} of {len(directions)}")
                found = self._solved[key] = self._solve(direction)
                if found.obstacle:
                    names = [self.sample.fit.names[k] for k in np.flatnonzero(direction)]
                    term = names[0] if len(names) == 1 else f"the contrast of {preview(names)}"
                    blocked.setdefault((found.obstacle, found.is_hidden), []).append(term)
        self._notes.extend(warned(_on_an_obstacle(terms, *why)) for why, terms in blocked.items())
        return [self._solved[key] for key in keys]

    def _solve(self, direction: Array) -> Interval:
        makers = self.sample.makers
        c = makers.influence(direction[None])[:, 0]
        cells, targets = cells_of(self.structure, self.timing, c), self._targets(direction, c)
        return shortest_interval(c, cells, self._shapes, self._further, targets, makers)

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


def _on_an_obstacle(terms: Sequence[str], generator: str, is_hidden: bool) -> str:
    way_out = "Use finer clusters if you can defend them, or a randomisation test"
    if "period" in generator:
        way_out = "If you can rule out shocks to one period's rows, cluster by unit alone"
    verb, them = ("is", "it") if len(terms) == 1 else ("are", "them")
    if is_hidden:
        return (
            f"{preview(terms)} {verb} not identified: {generator}, moves {them} and leaves no "
            f"trace in the residuals. So no interval can cover, and the error is NaN. {way_out}."
        )
    return (
        f"no interval can be verified for {preview(terms)}, so the error is NaN. Too few clusters "
        f"or periods show how large this is: {generator}. {way_out}."
    )


class Shortest(Estimator):
    name = "shortest"
    uses = ("unit", "time")
    has_lags = takes_dependence = True

    def estimate(self, sample: Sample, options: Options) -> ShortestEstimate:
        sample, notes = for_leverage(self.name, sample, options), list[str]()
        when, structure = timing(sample, options, notes), declared_structure(sample)
        linkage, fit = structure.linkage(when), sample.fit
        if linkage.links:
            linkage = counting_periods(linkage, structure, when)
        else:
            linkage = clustered(sample, {})
        notes += remarks.on_grand_means(fit)
        # Where even the variance that ignores dependence vanishes, so does every other.
        plain = np.diag(sandwich(fit, Identity(sample.size), None, False)[0].matrix).copy()
        plain[list(fit.grand_means)] = np.inf
        notes += remarks.on_variances(fit, plain, np.diag(sample.noise.matrix))[0]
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
