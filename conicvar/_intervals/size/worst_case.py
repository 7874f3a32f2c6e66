"""The largest value of the bound on an interval's size over a cone, and the critical value for it.

Some members are *known*: the listed generators, and a few of each family. The boost is chosen for
those. Each family is then proved as a whole, and its worst member becomes known for the next round.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebpts2

from conicvar._design.cones.members import Continuum, Generators, Member, Vertices
from conicvar._design.cones.patches import Patch
from conicvar._intervals.size.best_boost import best_boost
from conicvar._intervals.size.boost import boosting, conditional_weights, slowed
from conicvar._intervals.size.bound import scaled_joint
from conicvar._intervals.size.distribution import miss_rates, squared_critical_values
from conicvar._intervals.size.subdivision import Proof, proved
from conicvar._intervals.size.unequal_variances import UnequalVariances
from conicvar._matrices.operators.units import diagonal_of
from conicvar._numerics.chebyshev import grid
from conicvar._numerics.linalg import ROUNDING
from conicvar._support.inputs import Array

#: By the number of parameters: the share by which a family's bound may exceed its largest value,
#: and the points along each axis that are known at first.
ACCURACIES, FIRST_POINTS = {1: 1e-5, 2: 1e-4, 3: 1e-3}, {1: 7, 2: 4, 3: 3}
#: So many generators are worked on at once.
BATCH = 32
#: The boost is fitted to at most so many generators at a time, in at most so many rounds.
FITTED, ROUNDS = 8, 6
#: Families are proved at most so many times for one answer: again only if a member came to light
#: whose bound is larger than the known ones' by the second share.
PROOFS, CLEARLY_WORSE = 3, 3e-3
#: No boost is sought beyond this rank, where each generator's `eigh` would take seconds.
BOOSTED_RANK = 1500


@dataclass(frozen=True, eq=False)
class Seen:
    """A generator, as an interval sees it."""

    member: Member
    #: The covariance of (c'Y, F'Y). Its first entry is one, or zero.
    joint: Array


@dataclass(frozen=True)
class Worst:
    #: No generator has a larger value.
    bound: float
    #: The known generators under which the estimate varies, the worst first.
    places: list[Seen]


def first_points(family: Continuum) -> Array:
    return grid([chebpts2(FIRST_POINTS[family.dimension])] * family.dimension)


def bounds_at(joints: Sequence[Array] | Array, columns: Array) -> Array:
    """Under each covariance, for the estimate and the loadings in the `columns`."""
    batches = (np.asarray(joints[k : k + BATCH]) for k in range(0, len(joints), BATCH))
    return np.concatenate([[], *(miss_rates(conditional_weights(b, columns)) for b in batches)])


def common_boost(joints: Sequence[Array] | Array, z: float, start: Array) -> tuple[Array, Array]:
    """A boost for all these covariances, and each one's bound under it. None does worse."""
    scales = np.append(1, np.full(len(start), z))
    best = boost, sizes = start, bounds_at(joints, boosting(start, z))
    if start.any() and (plain := bounds_at(joints, boosting(0 * start, z))).max() < sizes.max():
        best = boost, sizes = 0 * start, plain
    fitted: list[int] = []
    for _ in range(ROUNDS):
        if fitted and sizes.max() <= sizes[fitted].max() * (1 + 1e-7):
            break
        worst_first = np.argsort(-sizes, kind="stable").tolist()
        fitted += [k for k in worst_first if k not in fitted][:FITTED]
        boost = best_boost(np.array([joints[k] for k in fitted]) * np.outer(scales, scales), boost)
        sizes = bounds_at(joints, boosting(boost, z))
        best = min(best, (boost, sizes), key=lambda found: float(found[1].max()))
    return best


class SizeBound:
    """For the interval c'Y ± z‖F'Y‖ and any z, over the cone of some generators.

    It `may_boost` only if F annihilates the means.
    """

    def __init__(
        self, generators: Generators, c: Array, loadings: Array, *, may_boost: bool = False
    ) -> None:
        self._c, self._loadings = c, loadings
        self._families = [each for each in generators if isinstance(each, Continuum)]
        self._relaxed: list[tuple[Vertices, UnequalVariances]] = []
        self.known: list[Seen] = []
        for each in generators:
            if isinstance(each, Continuum):
                self.meet([each.at(point) for point in first_points(each)])
            else:
                self.meet(each.known() if isinstance(each, Vertices) else [each])
            if isinstance(each, Vertices) and not each.are_listed:
                roots = np.sqrt(each.least)
                relaxed = UnequalVariances(roots * c, roots[:, None] * loadings, each.ratio)
                self._relaxed.append((each, relaxed))
        rank = loadings.shape[1]
        #: The relaxed bound has slack of its own, which a boost would add to.
        self.may_boost = may_boost and 0 < rank <= BOOSTED_RANK and not self._relaxed
        self._boost = np.zeros(rank)

    @property
    def is_listed(self) -> bool:
        """Whether the cone is the sums of the `known` generators."""
        return not (self._families or self._relaxed)

    def guess(self, z: float) -> Worst:
        """The known generators in order, with nothing proved."""
        self._meet_the_worst_vertices(z)
        return Worst(1.0, self._ranked(z))

    def size(self, z: float, target: float = 0.0) -> Worst:
        """The largest probability of a miss. The proof works harder to get below the `target`."""
        self._meet_the_worst_vertices(z)
        least = 1.0
        for _ in range(PROOFS):
            attained = self._refit(z)
            proofs = self._proofs(z, attained, target)
            bound = max([attained, *(proof.size for proof in proofs)])
            least = min(least, bound)
            is_open = attained < target < bound or self._largest(z) > (1 + CLEARLY_WORSE) * attained
            if not (self.may_boost and is_open):
                break
        if self._boost.any() and least > 1.01 * self._largest(z):
            self._boost = 0 * self._boost  # The proof did not close, and may do better without.
            attained = self._largest(z)
            least = min(
                least, max([attained, *(p.size for p in self._proofs(z, attained, target))])
            )
        relaxed = [each.size(z) for _, each in self._relaxed]
        return Worst(max([least, *relaxed]), self._ranked(z))

    def critical_value(self, size: float, accuracy: float = 0.0) -> Worst:
        """A z at which the bound is at most `size`, and about the least; infinite if none is."""
        relaxed = [each.critical_value(size) for _, each in self._relaxed]
        if relaxed:
            self._meet_the_worst_vertices(max(relaxed) if np.isfinite(relaxed).all() else 1.0)
        verified, z = np.inf, 1.0
        for _ in range(PROOFS):
            needed = self._for_the_known(size)
            if not 0 < needed < np.inf:
                verified = min(verified, needed if self.is_listed or needed else np.inf)
                break
            z = needed
            proofs = self._proofs(z, size, 0.0, accuracy)
            # A larger z with the same c̃ makes each weight grow at least with its square.
            multiple = max((proof.multiple_for(size) for proof in proofs), default=1.0)
            verified = min(verified, z * multiple**0.5)
            if self._largest(z) <= (1 + CLEARLY_WORSE) * size:
                break
        # The margin lets `size`, which has an error of its own, confirm this value.
        margin = max(ROUNDING, 1e-7 * self.may_boost, *(self._accuracy(f) for f in self._families))
        return Worst(max([verified, *relaxed]) * (1 + margin), self._ranked(z))

    def _for_the_known(self, size: float) -> float:
        """The least z that they need, with the boost for it."""
        z = self._needed(size, boosting(0 * self._boost))
        if not self.may_boost or z == 0:
            return z
        z = z if np.isfinite(z) else 10.0
        history: list[tuple[float, float]] = []
        for _ in range(4 * ROUNDS):
            self._refit(z)
            multiple = self._needed(size, boosting(self._boost, z))
            if not 0 < multiple < np.inf or abs(np.log(multiple)) < 1e-8:
                break
            # The multiple at a fixed c̃ overshoots, so the step comes from the secant.
            x, y = np.log(z), np.log(multiple)
            slope = (y - history[-1][1]) / (x - history[-1][0]) if history else -1.0
            history.append((x, y))
            z *= np.exp(np.clip(-y / min(slope, -0.5), -1, 1))
        else:
            multiple = self._needed(size, boosting(self._boost, z))
        self._boost = slowed(self._boost, max(multiple, 1)) if multiple < np.inf else self._boost
        return z * max(multiple, 1)

    def _needed(self, size: float, columns: Array) -> float:
        """The factor on these loadings at which the bound is `size` under the known generators."""
        joints, needs = [seen.joint for seen in self.known], [0.0]
        for k in range(0, len(joints), BATCH):
            weights = conditional_weights(np.array(joints[k : k + BATCH]), columns)
            needs.append(squared_critical_values(weights, size).max())
        return float(np.sqrt(max(needs)))

    def _refit(self, z: float) -> float:
        if not (self.may_boost and self.known):
            return self._largest(z)
        self._boost, sizes = common_boost([seen.joint for seen in self.known], z, self._boost)
        return float(sizes.max())

    def _sizes(self, z: float) -> Array:
        return bounds_at([seen.joint for seen in self.known], boosting(self._boost, z))

    def _largest(self, z: float) -> float:
        return float(self._sizes(z).max(initial=0))

    def _ranked(self, z: float) -> list[Seen]:
        ranked = (self.known[k] for k in np.argsort(-self._sizes(z), kind="stable"))
        return [seen for seen in ranked if seen.joint[0, 0] > 0]

    def _proofs(self, z: float, known: float, target: float, accuracy: float = 0.0) -> list[Proof]:
        proofs = []
        for family, (whole, spreads) in zip(self._families, self._wholes, strict=True):
            aim = max(accuracy, self._accuracy(family))
            proofs.append(proved(whole, boosting(self._boost, z), spreads, known, aim, target))
            self.meet([family.at(proofs[-1].point)])
        return proofs

    @cached_property
    def _wholes(self) -> list[tuple[Patch, Array]]:
        """For each family, its first patch, and the scale of the rounding in each column."""
        columns = np.column_stack([self._c, self._loadings])
        found = []
        for family in self._families:
            variances = [np.abs(diagonal_of(family.at(p).sigma)) for p in first_points(family)]
            found.append(
                (family.enclosing(columns), np.max(variances, axis=0) ** 0.5 @ abs(columns))
            )
        return found

    @staticmethod
    def _accuracy(family: Continuum) -> float:
        return ACCURACIES[family.dimension]

    def meet(self, members: Sequence[Member]) -> None:
        """Make these members of the cone known."""
        for member in members:
            if (joint := scaled_joint(member.sigma, self._c, self._loadings)) is not None:
                is_new = member.parameter is None or not any(
                    seen.member.name == member.name and np.array_equal(seen.joint, joint)
                    for seen in self.known
                )
                self.known += [Seen(member, joint)] if is_new else []

    def _meet_the_worst_vertices(self, z: float) -> None:
        for vertices, relaxed in self._relaxed:
            self.meet([vertices.at(each) for each in np.unique(relaxed.patterns(z), axis=0)])
