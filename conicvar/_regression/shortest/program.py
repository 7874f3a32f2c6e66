"""One estimate's shortest interval, among the quadratic forms in its cells' scores.

With Z for the cells, the candidates are F = M diag(c) Z'K. Every generator then enters through one
small matrix, the covariance of (c'Y, Z diag(c) MY). So the search is small, and yet the bound that
it verifies is the one for the rows.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from conicvar._intervals.inference.reference import NORMAL, Calibrated, Reference
from conicvar._intervals.size.bound import given_the_estimate
from conicvar._intervals.size.quick import shortened
from conicvar._labels.ids import Ids, singletons
from conicvar._numerics.linalg import COLLINEAR_IN_GRAM, ROUNDING, gram_root, symmetrize
from conicvar._numerics.tall import Tall, one_in_each_row
from conicvar._regression.dependence.cells import in_order_of
from conicvar._regression.dependence.shocks import Shocks
from conicvar._regression.dependence.structures import Structure, Timing
from conicvar._regression.sample import Sample
from conicvar._regression.shortest.covariances import Covariances
from conicvar._support.inputs import Array

#: There are at most so many cells. With very many levels of effects there are fewer, so that levels
#: times cells stay within the second number.
CELLS, ENTRIES = 64, 10_000_000
#: This share of the prior is plain noise, and the rest is an equal mixture of the generators.
NOISE_SHARE = 0.5
#: A variance below this share of c'c is what absorbing the effects leaves of a zero.
STILL = 1e-16
#: The interval is this much longer than the bound needs, which covers rounding in the covariances.
MARGIN = 1 + 5e-4


@dataclass(frozen=True)
class Interval:
    """c'Y ± z‖K'Z diag(c) û‖, where z is the normal critical value."""

    #: K, and the square of that norm in these residuals.
    loadings: Array = field(default_factory=lambda: np.empty((0, 0)))
    variance: float = np.nan
    reference: Reference = NORMAL
    #: If no interval can be verified, the generator that stands in the way.
    obstacle: str | None = None
    #: Whether that leaves no trace in the residuals, so that no interval exists at all.
    is_hidden: bool = False


@dataclass(frozen=True)
class _Generator:
    name: str
    #: The covariance of the estimate and its cells' scores. The first variance is one, or zero.
    joint: Array
    kind: Covariances
    multiplier: Array

    @property
    def moves_the_estimate(self) -> bool:
        return bool(self.joint[0, 0] > 0)


class Program:
    """What the intervals of one fit share."""

    def __init__(self, sample: Sample, structure: Structure, timing: Timing) -> None:
        self._structure = structure
        self._timing = timing
        self._fit = sample.fit
        self._makers = sample.makers
        self._working = sample.fit.working_regression("the shortest interval")
        shared = [
            Covariances(shocks) for shocks in structure.shocks(timing) if len(shocks.courses) > 0
        ]
        noise = Covariances(Shocks("noise", singletons(sample.size)))
        self.kinds = [noise, *(kind for kind in shared if not kind.is_noise)]
        effects = list(sample.fit.effects.values())
        #: The kinds whose shocks to the level are all absorbed by an effect.
        self._absorbed = [k for k in self.kinds if any(ids.within(k.spots) for ids in effects)]
        self._cell_count = int(np.clip(ENTRIES // (1 + sum(e.count for e in effects)), 24, CELLS))
        # Made now, so that threads do not each make it.
        if self._makers.can_write_out_effects:
            self._makers.whole()

    def scores(self, c: Array) -> Tall:
        """diag(c) Z'."""
        partitions = self._structure.cells(self._timing, c, self._cell_count)
        count = 1 + max(int(codes.max()) for codes in partitions)
        # The cells are put in an order that does not depend on how the ids are spelled.
        totals = (sum(np.bincount(z, v, count) for z in partitions) for v in (c**2, np.abs(c)))
        ranks = np.argsort(in_order_of(*map(np.asarray, totals))).astype(np.int32)
        parts = (Tall.of(one_in_each_row(ranks[z], c, count)) for z in partitions)
        return reduce(Tall.__add__, parts)

    def solve(self, c: Array, slopes: Mapping[str, Array], level: float) -> Interval:
        """For shocks to the level, to the estimate's own slope, and to the `slopes` by name."""
        scores = self.scores(c)
        columns = Tall.of(c[:, None]).beside(self._makers.residuals(scores)).compact()
        sizes = np.sqrt(scores.form().diagonal())
        frame = gram_root(columns.form()[1:, 1:], sizes)
        generators, unseen = [], None
        for each in self._generators(columns, c, slopes):
            seen = np.trace(frame.T @ given_the_estimate(each.joint) @ frame) * (c @ c)
            if seen > COLLINEAR_IN_GRAM or not each.moves_the_estimate:
                generators.append(each)
            elif not each.kind.shocks.is_precaution:
                if self._is_fitted(each):
                    return Interval(obstacle=each.name, is_hidden=True)
                unseen = unseen or each.name
        if unseen:
            return Interval(obstacle=unseen)

        whitening, start = _whitening(generators, frame, sizes)
        joints = np.array([_whitened(each, whitening, level) for each in generators])
        if (found := shortened(joints, start, 1 - level)) is None:
            return Interval(obstacle="some sum of the declared shocks")
        inner, boost = found.interval()
        both = _beside_the_estimate(inner)
        reference = Calibrated(both.T @ joints @ both, boost, level)
        loadings = whitening @ inner * MARGIN / NORMAL.critical_value(level)
        variance = np.sum((loadings.T @ scores.inner(self._working.residuals[:, None])) ** 2)
        return Interval(loadings, float(variance), reference)

    def longest_shocks(self, c: Array, slopes: Mapping[str, Array]) -> Array:
        """The covariance of the estimates in the columns of `c`, under a mixture of the shocks
        that reach furthest."""
        total = np.zeros((c.shape[1],) * 2)
        for kind in (each for each in self.kinds if not each.shocks.is_precaution):
            longest = np.argmax([course.lags for course in kind.shocks.courses])
            for multiplier in self._multipliers(kind, slopes).values():
                covariance = kind.of(Tall.of(c), multiplier)[longest]
                if np.trace(covariance) > STILL * np.sum(c**2):
                    total += covariance / np.trace(covariance)
        return total

    def _generators(
        self, columns: Tall, c: Array, slopes: Mapping[str, Array]
    ) -> Iterator[_Generator]:
        slopes = {"the slope, net of the other terms": c, **slopes}
        rounding = STILL * (c @ c)
        for kind in self.kinds:
            courses = kind.shocks.courses
            multipliers = self._multipliers(kind, {} if kind.shocks.is_precaution else slopes)
            for target, multiplier in multipliers.items():
                for course, joint in zip(courses, kind.of(columns, multiplier), strict=True):
                    if np.trace(joint) <= rounding:
                        continue
                    if joint[0, 0] <= max(rounding, STILL * np.trace(joint)):
                        joint[0] = joint[:, 0] = 0
                    name = f"{kind.shocks.describe(course)}, acting on {target}"
                    joint = symmetrize(joint) / (joint[0, 0] or np.trace(joint))
                    yield _Generator(name, joint, kind, multiplier)

    def _multipliers(self, kind: Covariances, slopes: Mapping[str, Array]) -> dict[str, Array]:
        """What a shock may multiply, in rows that are scaled by the roots of their weights."""
        ones = np.ones(len(self._working.x))
        roots = ones if self._working.roots is None else self._working.roots
        found: dict[str, Array] = {}
        for name, column in {"the level": roots, "the weighted level": ones, **slopes}.items():
            if kind in self._absorbed:
                # The fit removes the part along the level, and rounding in it could be large.
                column = _centred(column, kind.spots, roots)
            if column.any() and not any(_are_parallel(column, known) for known in found.values()):
                found[name] = column / np.abs(column).max()
        return found

    def _is_fitted(self, generator: _Generator) -> bool:
        """Whether the regressors fit these shocks exactly."""
        probes = np.random.default_rng(0).standard_normal((len(generator.multiplier), 4))
        left, whole = (
            np.einsum("kii->", generator.kind.of(Tall.of(v), generator.multiplier))
            for v in (self._makers.annihilate(probes), probes)
        )
        return bool(left <= COLLINEAR_IN_GRAM * whole)


def _centred(column: Array, groups: Ids, roots: Array) -> Array:
    means = groups.sums(column * roots) / groups.sums(roots**2)
    left = column - roots * means[groups.codes]
    return np.asarray(left * (np.abs(left).max() > ROUNDING * np.abs(column).max()))


def _are_parallel(first: Array, second: Array) -> bool:
    return bool((first @ second) ** 2 >= (1 - ROUNDING) * (first @ first) * (second @ second))


def _whitening(generators: Sequence[_Generator], frame: Array, sizes: Array) -> tuple[Array, Array]:
    """Coordinates in which the prior is a projector; and that.

    They are turned back towards the cells, so that they do not depend on how `eigh` breaks ties.
    """
    mixed = [
        each
        for each in generators
        if each.moves_the_estimate and not each.kind.shocks.is_precaution
    ]
    prior = np.mean([each.joint[1:, 1:] for each in mixed], axis=0)
    prior = (1 - NOISE_SHARE) * prior + NOISE_SHARE * mixed[0].joint[1:, 1:]
    values, vectors = np.linalg.eigh(frame.T @ prior @ frame)
    kept = values > COLLINEAR_IN_GRAM * values[-1]
    white = frame @ (vectors[:, kept] / np.sqrt(values[kept]))
    left, _, right = np.linalg.svd(sizes[:, None] * white, full_matrices=False)
    return white @ (left @ right).T, left @ left.T


def _whitened(generator: _Generator, whitening: Array, level: float) -> Array:
    if generator.kind.shocks.is_precaution:
        # Scores that are this much larger stand in for the lower coverage.
        lower = 1 - min(generator.kind.shocks.leeway * (1 - level), 0.5)
        whitening = whitening * NORMAL.critical_value(level) / NORMAL.critical_value(lower)
    both = _beside_the_estimate(whitening)
    joint = both.T @ generator.joint @ both
    return np.asarray(joint / (joint[0, 0] or np.trace(joint) or 1.0))


def _beside_the_estimate(loadings: Array) -> Array:
    both = np.pad(loadings, ((1, 0), (1, 0)))
    both[0, 0] = 1
    return both
