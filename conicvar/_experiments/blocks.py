"""Each block's estimate, and what is known of its variance.

Blocks are assigned independently, so their estimates are independent, with unknown means. One with
two units of randomisation in each arm is *large*: it has a conservative variance estimate of its
own, which is Neyman's, or CR2 if the units are clusters.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from conicvar._experiments.assignment import Assignment
from conicvar._labels.ids import Ids
from conicvar._support.inputs import Array


@dataclass(frozen=True, eq=False)
class BlockDesign:
    """All that an estimator may depend on. There are no outcomes in it."""

    sizes: Array
    is_large: Array
    #: Under iid outcomes of variance one: the variance of each block's estimate, and for a large
    #: block half the variance of its own estimate of that.
    variances: Array
    squares: Array
    #: The blocks' standardised moderators, and how many there are before categories are spelt out.
    places: Array
    moderators: int
    #: How far the prior trusts them, as a share of its usual scale.
    strength: float = 1.0

    @property
    def weights(self) -> Array:
        return np.asarray(self.sizes / self.sizes.sum())

    @property
    def needs(self) -> Array:
        """Each block's share w² of the target, rounded once so that a proof reads it exactly."""
        return np.asarray(self.sizes**2.0 / float(self.sizes.sum()) ** 2)

    @property
    def uncovered(self) -> Array:
        """The shares that no block's own estimate can cover: those of the small blocks."""
        return np.asarray(self.needs * ~self.is_large)

    def _key(self) -> tuple[Any, ...]:
        return tuple(np.asarray(part).tobytes() for part in vars(self).values())

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BlockDesign) and self._key() == other._key()


@dataclass(frozen=True)
class BlockEstimates:
    effects: Array
    #: Their own variance estimates; zero in the small blocks.
    variances: Array


def summarise(
    assigned: Assignment, places: Array, moderators: int
) -> tuple[BlockDesign, BlockEstimates]:
    arms, clusters = Ids(2 * assigned.blocks.codes + assigned.treated), assigned.clusters
    means, arm_of = arms.sums(assigned.y) / arms.sizes, Ids(clusters.first(arms.codes))
    shares = clusters.sizes / arms.sizes[arm_of.codes]
    left = np.where(shares < 1, 1 - shares, np.inf)
    totals = clusters.sums(assigned.y - means[arms.codes]) / arms.sizes[arm_of.codes]
    # Bell and McCaffrey's ‖K‖², where K has the diagonal p/n, and -pq / (n √((1-p)(1-q))) off it.
    scaled = shares**2 / left
    squares = (arm_of.sums(shares**2 - scaled**2) + arm_of.sums(scaled) ** 2) / arms.sizes**2.0

    def by_block(values: Array) -> Array:
        return np.asarray(values.reshape(-1, 2).sum(axis=1))

    is_large = by_block(arm_of.sizes >= 2) == 2
    design = BlockDesign(
        assigned.blocks.sizes,
        is_large,
        by_block(1 / arms.sizes),
        by_block(squares) * is_large,
        places,
        moderators,
    )
    own = by_block(arm_of.sums(totals**2 / left)) * is_large
    return design, BlockEstimates(means[1::2] - means[::2], own)
