"""Each block's estimate, and what is known of its variance.

Blocks are assigned independently, so their estimates are independent, with unknown means. One with
two units of randomisation in every arm is *large*: it has a conservative variance estimate of its
own, which is Neyman's, or CR2 if the units are clusters.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from conicvar._experiments.assignment import Assignment
from conicvar._support.inputs import Array


@dataclass(frozen=True)
class ArmNoise:
    """What iid outcomes of variance one would give, as blocks by arms."""

    #: The variance of the arm's mean.
    variances: Array
    #: In a large block, half the variance of the arm's own estimate of that.
    squares: Array

    @property
    def of_effects(self) -> Array:
        """For each block, the variance of an arm's difference from the control, on average."""
        return np.asarray(self.variances[:, 0] + self.variances[:, 1:].mean(axis=1))


@dataclass(frozen=True, eq=False)
class BlockDesign:
    """All that an estimator may depend on.

    It is the same for all outcomes and for every assignment. Otherwise the estimator would be
    correlated with the blocks' estimates, and could fall short.
    """

    sizes: Array
    is_large: Array
    #: For a typical assignment.
    noise: ArmNoise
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
        others = [getattr(self, field.name) for field in fields(self) if field.name != "noise"]
        parts = [*others, self.noise.variances, self.noise.squares]
        return self.noise.variances.shape, *(np.asarray(part).tobytes() for part in parts)

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BlockDesign) and self._key() == other._key()


@dataclass(frozen=True)
class BlockEstimates:
    #: Blocks by arms other than the control: the differences in means.
    effects: Array
    #: Blocks by arms: each mean's own variance estimate; zero in the small blocks.
    variances: Array
    #: For the assignment that took place. Only unequal clusters make it differ from the design's.
    noise: ArmNoise


def block_design(assigned: Assignment, places: Array, moderators: int) -> BlockDesign:
    counts = assigned.by_block(assigned.shares.cell_of.sizes)
    is_large = np.all(counts >= 2, axis=1)
    noise = _typical_noise(assigned, counts, is_large)
    return BlockDesign(assigned.blocks.sizes, is_large, noise, places, moderators)


def block_estimates(assigned: Assignment, y: Array, is_large: Array) -> BlockEstimates:
    """For the outcomes `y`, which may have been adjusted."""
    cells, shares = assigned.cells, assigned.shares
    means, cell_of = cells.sums(y) / cells.sizes, shares.cell_of
    totals = assigned.clusters.sums(y - means[cells.codes]) / cells.sizes[cell_of.codes]
    own = assigned.by_block(cell_of.sums(totals**2 / shares.rest))
    # Bell and McCaffrey's ‖K‖², where K has the diagonal p/n, and -pq / (n √((1-p)(1-q))) off it.
    scaled = shares.values**2 / shares.rest
    squares = cell_of.sums(shares.values**2 - scaled**2) + cell_of.sums(scaled) ** 2
    squares, means = assigned.by_block(squares / cells.sizes**2.0), assigned.by_block(means)
    noise = ArmNoise(assigned.by_block(1 / cells.sizes), np.where(is_large[:, None], squares, 0))
    return BlockEstimates(means[:, 1:] - means[:, :1], np.where(is_large[:, None], own, 0), noise)


def cr2_expectation(assigned: Assignment, own_shares: Array) -> float:
    """The mean of the blocks' own estimates over their target, if whole clusters vary alike.

    A shock to a cluster with the share p adds p² to its arm's variance. CR2 finds 1 - p of that in
    the cluster itself, and q²/(1 - q) in each other cluster with the share q.
    """
    shares = assigned.shares
    scaled = shares.values**2 / shares.rest
    found = 1 - shares.values + shares.cell_of.sums(scaled)[shares.cell_of.codes] - scaled
    targets = own_shares[assigned.block_of.codes] * shares.values**2
    return float(targets @ found / targets.sum()) if targets.any() else 1.0


def _typical_noise(assigned: Assignment, counts: Array, is_large: Array) -> ArmNoise:
    """From the number of clusters in each arm, and not from which ones they are.

    A block's clusters are taken to be of their mean size. But in a small block with two arms, each
    is in turn the one that is alone in its arm.
    """
    sizes, totals, block_of = assigned.clusters.sizes, assigned.blocks.sizes, assigned.block_of
    variances = (block_of.sizes / totals)[:, None] / counts
    squares = np.where(is_large[:, None], variances**2 / np.maximum(counts - 1, 1), 0)
    if len(assigned.arms) == 2:
        alone = block_of.sums(1 / sizes + 1 / (totals[block_of.codes] - sizes)) / block_of.sizes
        variances = np.where(is_large[:, None], variances, alone[:, None] / 2)
    return ArmNoise(variances, squares)
