"""Each block's estimate, and what is known of its variance.

Blocks are assigned independently, so their estimates are independent, with unknown means. One with
two units of randomisation in each arm is *large*: it has a conservative variance estimate of its
own, which is Neyman's, or CR2 if the units are clusters.
"""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from conicvar._experiments.assignment import Assignment
from conicvar._labels.ids import Ids
from conicvar._support.inputs import Array


@dataclass(frozen=True)
class Noise:
    """What iid outcomes of variance one would give in each block."""

    #: The variance of its estimate.
    variances: Array
    #: For a large block, half the variance of its own estimate of that.
    squares: Array


@dataclass(frozen=True, eq=False)
class BlockDesign:
    """All that an estimator may depend on.

    It is the same for all outcomes and for every assignment. Otherwise the estimator would be
    correlated with the blocks' estimates, and could fall short.
    """

    sizes: Array
    is_large: Array
    #: For a typical assignment.
    noise: Noise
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
        return tuple(np.asarray(part).tobytes() for part in astuple(self))

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BlockDesign) and self._key() == other._key()


@dataclass(frozen=True)
class BlockEstimates:
    effects: Array
    #: Their own variance estimates; zero in the small blocks.
    variances: Array
    #: For the assignment that took place. Only unequal clusters make it differ from the design's.
    noise: Noise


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

    is_large = _by_block(arm_of.sizes >= 2) == 2
    design = BlockDesign(
        assigned.blocks.sizes,
        is_large,
        _typical_noise(assigned, arm_of.sizes, is_large),
        places,
        moderators,
    )
    own = _by_block(arm_of.sums(totals**2 / left)) * is_large
    noise = Noise(_by_block(1 / arms.sizes), _by_block(squares) * is_large)
    return design, BlockEstimates(means[1::2] - means[::2], own, noise)


def _typical_noise(assigned: Assignment, counts: Array, is_large: Array) -> Noise:
    """From the number of clusters in each arm, and not from which ones they are.

    A large block's clusters are taken to be of their mean size. In a small block each is in turn
    the one that is alone in its arm.
    """
    sizes, totals = assigned.clusters.sizes, assigned.blocks.sizes
    block_of = assigned.block_of
    by_arm = np.repeat(block_of.sizes / totals, 2) / counts
    alone = block_of.sums(1 / sizes + 1 / (totals[block_of.codes] - sizes)) / block_of.sizes
    squares = _by_block(by_arm**2 / np.maximum(counts - 1, 1))
    return Noise(np.where(is_large, _by_block(by_arm), alone), squares * is_large)


def _by_block(values: Array) -> Array:
    """The sums over each block's two arms."""
    return np.asarray(values.reshape(-1, 2).sum(axis=1))
