"""Each block's estimate, and what is known of its variance.

Blocks are assigned independently, so their estimates are independent, with unknown means. One with
two units of randomisation in every arm is *large*: it has a conservative variance estimate of its
own, which is Neyman's.

If the units are clusters with the shares p of their arm's rows, the arm's mean has the variance
Σ p²σ², for the variances σ² of the clusters' means. With e for those means less the arm's, the
estimate is Σ f e², where f is proportional to p²/(1 - 2p). That is unbiased whatever the σ² are
(Hartley, Rao and Kiefer, 1969), and is CR2 if the shares are equal. If one share is a half or more,
no such estimate exists, and f is the jackknife's p²/(1 - p)², which is conservative.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from conicvar._experiments.assignment import Assignment, Shares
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
    #: For the assignment that took place: with noise in each row, and with unequal clusters also
    #: with noise in whole clusters.
    noises: list[ArmNoise]


def block_design(assigned: Assignment, places: Array, moderators: int) -> BlockDesign:
    counts = assigned.by_block(assigned.shares.cell_of.sizes)
    is_large = np.all(counts >= 2, axis=1)
    noise = _typical_noise(assigned, counts, is_large)
    return BlockDesign(assigned.blocks.sizes, is_large, noise, places, moderators)


def block_estimates(assigned: Assignment, y: Array, is_large: Array) -> BlockEstimates:
    """For the outcomes `y`, which may have been adjusted."""
    cells, clusters, shares = assigned.cells, assigned.clusters, assigned.shares
    means = cells.sums(y) / cells.sizes
    deviations = clusters.sums(y - means[cells.codes]) / clusters.sizes
    factors = _factors(shares) * is_large[assigned.block_of.codes]
    own = assigned.by_block(shares.cell_of.sums(factors * deviations**2))
    working_variances = [1 / clusters.sizes]
    if assigned.has_unequal_clusters:
        working_variances.append(np.ones(clusters.count))
    noises = [_noise(assigned, factors, variances) for variances in working_variances]
    means = assigned.by_block(means)
    return BlockEstimates(means[:, 1:] - means[:, :1], own, noises)


def _factors(shares: Shares) -> Array:
    """Each cluster's f."""
    p, cell_of = shares.values, shares.cell_of
    has_a_half = (cell_of.sums(1.0 * (p >= 0.5)) > 0)[cell_of.codes]
    is_even_pair = (cell_of.sizes[cell_of.codes] == 2) & (p == 0.5)
    with np.errstate(all="ignore"):  # Each formula is used only where it is finite.
        unbiased = p**2 / (1 - 2 * p)
        unbiased /= 1 + cell_of.sums(unbiased)[cell_of.codes]
        jackknife = (p / (1 - p)) ** 2
    return np.select([p == 1, is_even_pair, has_a_half], [0.0, 0.5, jackknife], unbiased)


def _noise(assigned: Assignment, factors: Array, variances: Array) -> ArmNoise:
    """The moments of the arms' own estimates, if the clusters' means have these `variances`.

    The deviations then have the covariance D - a1' - 1a', with D = diag(variances) and
    a = p·variances - V/2, where V is the variance of the arm's mean.
    """
    p, cell_of = assigned.shares.values, assigned.shares.cell_of
    total = cell_of.sums(p**2 * variances)
    a = p * variances - total[cell_of.codes] / 2
    mean = cell_of.sums(factors * (variances - 2 * a))
    squares = cell_of.sums(factors**2 * variances * (variances - 4 * a))
    squares += 2 * cell_of.sums(factors) * cell_of.sums(factors * a**2)
    squares += 2 * cell_of.sums(factors * a) ** 2
    # The jackknife's excess over V is a matter of scale, and adds no degrees of freedom.
    scale = np.divide(total, mean, out=np.zeros(len(total)), where=mean > 0)
    return ArmNoise(assigned.by_block(total), assigned.by_block(squares * scale**2))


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
