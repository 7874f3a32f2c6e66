"""The variance estimator of a blocked experiment: τ̂'Aτ̂ + Σ d_k v̂_k.

It is conservative if A ⪰ 0 and A_kk + d_k ≥ w_k², where d_k ≥ 0, and is zero in the small blocks.
With A1 = 0 a constant effect costs nothing. The solver finds the A of least MSE that covers the
small blocks, and each large block's own estimate covers whatever A leaves of its share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from conicvar._designs.problem import Problem
from conicvar._experiments.blocks import BlockDesign, BlockEstimates, Noise
from conicvar._experiments.moderators import effect_covariance, similar_groups
from conicvar._labels.ids import one_group
from conicvar._model.cones.patterns import Diagonal
from conicvar._model.design import Design
from conicvar._model.means import Unrestricted
from conicvar._model.priors import Gaussian
from conicvar._operators.base import Identity, Operator
from conicvar._operators.panel import Cluster
from conicvar._solve.solution import Solution
from conicvar._support import progress
from conicvar._support.errors import ConicVarError, SolverError, quietly
from conicvar._support.inputs import Array

#: Beyond this many blocks, groups of similar ones are solved apart, each of at most the second
#: number. Their sum is still conservative.
TOGETHER, GROUP = 200, 64
#: With fewer degrees of freedom than this, floors on them are tried, each this many times the last.
FEW_DF, FLOOR_STEP = 10.0, 1.3
#: A floor is kept if it makes the expected 95% interval this much shorter.
WORTHWHILE = 0.005
#: Moderators may lengthen the expected interval under a constant effect by this much. With few
#: blocks they could cost more, and then their prior is weakened through these shares.
PREMIUM, STRENGTHS = 0.04, 0.5 ** np.arange(1, 11)
#: The prior's entries are rounded to short decimals, which an exact proof can read.
DECIMALS = 4


@dataclass(frozen=True)
class Spread:
    mean: float
    square: float

    @property
    def df(self) -> float:
        return self.mean**2 / self.square if self.square > 0 else np.nan


@dataclass(frozen=True)
class Group:
    """Some blocks, and their part of A. If it was solved for, also that problem and solution."""

    blocks: Array
    matrix: Operator
    problem: Problem | None = None
    solution: Solution | None = None

    def spread(self, noise: Noise) -> Spread:
        variances = noise.variances[self.blocks]
        if self.solution is None:  # A has one number on its diagonal, and another off it.
            on, off = self.matrix._entries(np.array([0, 0]), np.array([0, 1]))
            square = off**2 * variances.sum() ** 2 + (on**2 - off**2) * variances @ variances
            return Spread(on * variances.sum(), square)
        product = self.matrix._dense() * variances
        return Spread(float(np.trace(product)), float(np.vdot(product, product.T)))


@dataclass(frozen=True)
class BlockEstimator:
    design: BlockDesign
    groups: Sequence[Group]
    name: str

    @cached_property
    def own_shares(self) -> Array:
        """d."""
        left = self.design.needs
        for group in self.groups:
            left[group.blocks] -= group.matrix._entries(*[np.arange(len(group.blocks))] * 2)
        return np.asarray(np.maximum(left, 0) * self.design.is_large)

    def variance(self, estimates: BlockEstimates) -> float:
        centred = (
            estimates.effects[g.blocks] - estimates.effects[g.blocks].mean() for g in self.groups
        )
        between = sum(g.matrix.estimate(y) for g, y in zip(self.groups, centred, strict=True))
        return max(between, 0.0) + float(self.own_shares @ estimates.variances)

    def spread(self, noise: Noise) -> Spread:
        """Under iid outcomes and a constant effect."""
        parts = [group.spread(noise) for group in self.groups]
        mean = self.own_shares @ noise.variances + sum(part.mean for part in parts)
        square = self.own_shares**2 @ noise.squares + sum(part.square for part in parts)
        return Spread(float(mean), float(square))

    @property
    def expected_length(self) -> float:
        spread = self.spread(self.design.noise)
        df = spread.df
        root_mean = np.sqrt(2 / df) * special.poch(df / 2, 0.5)  # of a χ² over its freedom
        return float(special.stdtrit(df, 0.975) * root_mean * np.sqrt(spread.mean))


@lru_cache(maxsize=16)
def estimator_for(design: BlockDesign) -> BlockEstimator:
    """Since it depends on the design alone, further outcomes of one experiment share it."""
    count = len(design.sizes)
    if design.is_large.all():
        return BlockEstimator(design, [], "neyman")
    if count == 1:
        raise ConicVarError(
            "one arm has a single unit of randomisation, and there is no other block. Its noise "
            "cannot be told from the effect, so no variance estimate is conservative"
        )
    if design.moderators:
        return _moderated(design)
    if not (design.is_large.any() or np.ptp(design.sizes)):
        return BlockEstimator(design, [Group(np.arange(count), paired(count) / count**2)], "paired")
    return _optimal(design)


def _moderated(design: BlockDesign) -> BlockEstimator:
    found = _optimal(design)
    if len(design.sizes) > TOGETHER:
        return found
    longest = (1 + PREMIUM) * estimator_for(replace(design, moderators=0)).expected_length
    for strength in STRENGTHS:
        if found.expected_length > longest:
            found = _optimal(replace(design, strength=strength))
    return found


def _optimal(design: BlockDesign) -> BlockEstimator:
    count = len(design.sizes)
    places = design.places if design.moderators else np.log(design.sizes)[:, None]
    parts = similar_groups(places, count if count <= TOGETHER else GROUP)
    wanted, groups = [blocks for blocks in parts if not design.is_large[blocks].all()], []
    for number, blocks in enumerate(wanted, 1):
        progress.report(f"group {number} of {len(wanted)}")
        groups.append(_solved(design, blocks))
    return _with_a_floor(BlockEstimator(design, groups, "optimal"))


def paired(count: int) -> Operator:
    """The centring matrix, scaled to a unit diagonal."""
    return (Identity(count) - Cluster(one_group(count)) / count) * (count / (count - 1))


def _solved(design: BlockDesign, blocks: Array, min_df: float | None = None) -> Group:
    count, variances = len(blocks), design.noise.variances[blocks]
    weights = np.diag(design.uncovered[blocks])
    sigma = np.diag(np.round(variances / variances.min(), DECIMALS))
    mean_cov = np.zeros((count, count))
    if design.moderators:
        scale = design.strength * np.median(design.noise.variances) / variances.min()
        mean_cov = scale * effect_covariance(design.places[blocks], design.moderators)
        # The ridge outweighs the rounding, and so keeps the matrix PSD.
        ridge = np.ceil(np.sqrt(count)) * np.eye(count) * 10.0**-DECIMALS
        mean_cov = np.round(mean_cov + ridge, DECIMALS)
    sides = {"annihilate": np.ones(count)} | ({} if min_df is None else {"min_df": min_df})
    declared = Design(Unrestricted(count), Diagonal(count), weights)
    prior = Gaussian(sigma=sigma, mean_cov=mean_cov)
    problem = Problem(
        "The variance of a blocked experiment",
        declared,
        "mse",
        prior,
        sides,
        {"plug_in": declared.weights},
        {},
    )
    with quietly():
        solution = problem.solve()
    return Group(blocks, solution.matrix, problem, solution)


def _with_a_floor(best: BlockEstimator) -> BlockEstimator:
    """A heavy block can leave about one degree of freedom. More cost level, but shorten t."""
    noise = best.design.noise
    noisiest = max(best.groups, key=lambda group: group.spread(noise).square)
    assert noisiest.solution is not None
    others = [group for group in best.groups if group is not noisiest]
    floor, most = noisiest.solution.degrees_of_freedom, len(noisiest.blocks) - 1
    while best.spread(noise).df < FEW_DF and (floor := FLOOR_STEP * floor) < most:
        try:
            rival = replace(best, groups=[*others, _solved(best.design, noisiest.blocks, floor)])
        except SolverError:
            break
        if rival.expected_length > (1 - WORTHWHILE) * best.expected_length:
            break
        best = rival
    return best
