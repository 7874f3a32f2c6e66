"""The variance estimator of a blocked experiment: τ̂'Aτ̂ + Σ d_k v̂_k.

It is conservative if A ⪰ 0 and A_kk + d_k ≥ w_k², where d_k ≥ 0, and is zero in the small blocks.
With A1 = 0 a constant effect costs nothing. The solver finds the A of least MSE that covers the
small blocks, and each large block's own estimate covers whatever A leaves of its share.

With several arms each τ̂_k is a vector and each v̂_k a matrix. The argument holds for every
combination of the arms, so the same A and d give a matrix that is conservative in every direction.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from conicvar._claims.problem import Problem
from conicvar._design.cones.patterns import Diagonal
from conicvar._design.design import Design
from conicvar._design.means import Unrestricted
from conicvar._design.priors import Gaussian
from conicvar._experiments.blocks import ArmNoise, BlockDesign, BlockEstimates
from conicvar._experiments.moderators import effect_covariance, similar_groups
from conicvar._intervals.inference.joint import VarianceMoments
from conicvar._labels.ids import one_group
from conicvar._matrices.operators.base import Identity, Operator
from conicvar._matrices.operators.panel import Cluster
from conicvar._matrices.operators.units import diagonal_of
from conicvar._programs.solve.solution import Solution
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
class ArmMoments:
    """The moments of the estimator under iid normal outcomes and constant effects.

    For a combination λ of the arms' means, its mean is Σ λ_a² means_a and its variance is
    2 Σ λ_a² λ_b² squares_ab.
    """

    means: Array
    squares: Array

    def __add__(self, other: "ArmMoments") -> "ArmMoments":
        return ArmMoments(self.means + other.means, self.squares + other.squares)

    def of(self, directions: Array) -> VarianceMoments:
        """For some combinations of the effects, one in each row. See `residuals/moments.py`."""
        on_arms = np.column_stack([-directions.sum(axis=1), directions])
        mean, q = (on_arms * self.means) @ on_arms.T, len(directions)
        overlaps = on_arms.T @ np.linalg.pinv(mean, hermitian=True) @ on_arms
        lengths = overlaps.diagonal()
        total = np.sum(self.squares * (np.outer(lengths, lengths) + overlaps**2))
        return VarianceMoments(mean, q * (q + 1) / total if total > 0 else np.nan)


@dataclass(frozen=True)
class Group:
    """Some blocks, and their part of A. If it was solved for, also that problem and solution."""

    blocks: Array
    matrix: Operator
    problem: Problem | None = None
    solution: Solution | None = None

    def moments(self, noise: ArmNoise) -> ArmMoments:
        u = noise.variances[self.blocks]
        if self.solution is None:  # A has one number on its diagonal, and another off it.
            on, off = self.matrix._entries(np.array([0, 0]), np.array([0, 1]))
            totals = u.sum(axis=0)
            return ArmMoments(
                on * totals, off**2 * np.outer(totals, totals) + (on**2 - off**2) * u.T @ u
            )
        a = self.matrix._dense()
        return ArmMoments(a.diagonal() @ u, u.T @ a**2 @ u)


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
            left[group.blocks] -= diagonal_of(group.matrix)
        return np.asarray(np.maximum(left, 0) * self.design.is_large)

    def covariance(self, estimates: BlockEstimates) -> Array:
        """Of the effects of the arms other than the control."""
        own = self.own_shares @ estimates.variances
        total = own[0] + np.diag(own[1:])
        for group in self.groups:
            effects = estimates.effects[group.blocks]
            total += group.matrix.estimate(effects - effects.mean(axis=0))
        return np.asarray(total)

    def moments(self, noise: ArmNoise) -> ArmMoments:
        shares = self.own_shares
        own = ArmMoments(shares @ noise.variances, np.diag(shares**2 @ noise.squares))
        return sum((group.moments(noise) for group in self.groups), own)

    def df(self, noise: ArmNoise) -> float:
        """The fewest degrees of freedom of any arm's effect."""
        return min(each.df for each in self._by_arm(noise))

    @property
    def expected_length(self) -> float:
        """Half that of the 95% interval, on average over the arms."""
        by_arm = self._by_arm(self.design.noise)
        df, mean = np.transpose([(each.df, each.mean[0, 0]) for each in by_arm])
        root_mean = np.sqrt(2 / df) * special.poch(df / 2, 0.5)  # of a χ² over its freedom
        return float(np.mean(special.stdtrit(df, 0.975) * root_mean * np.sqrt(mean)))

    def _by_arm(self, noise: ArmNoise) -> list[VarianceMoments]:
        moments = self.moments(noise)
        return [moments.of(row[None]) for row in np.eye(len(moments.means) - 1)]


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
    wanted = [blocks for blocks in parts if not design.is_large[blocks].all()]
    groups = []
    for number, blocks in enumerate(wanted, 1):
        progress.report(f"group {number} of {len(wanted)}")
        groups.append(_solved(design, blocks))
    return _with_a_floor(BlockEstimator(design, groups, "optimal"))


def paired(count: int) -> Operator:
    """The centring matrix, scaled to a unit diagonal."""
    return (Identity(count) - Cluster(one_group(count)) / count) * (count / (count - 1))


def _solved(design: BlockDesign, blocks: Array, min_df: float | None = None) -> Group:
    count, variances = len(blocks), design.noise.of_effects[blocks]
    weights = np.diag(design.uncovered[blocks])
    sigma = np.diag(np.round(variances / variances.min(), DECIMALS))
    mean_cov = np.zeros((count, count))
    if design.moderators:
        scale = design.strength * np.median(design.noise.of_effects) / variances.min()
        mean_cov = scale * effect_covariance(design.places[blocks], design.moderators)
        # The ridge outweighs the rounding, and so keeps the matrix PSD.
        ridge = np.ceil(np.sqrt(count)) * np.eye(count) * 10.0**-DECIMALS
        mean_cov = np.round(mean_cov + ridge, DECIMALS)
    constraints = {"annihilate": np.ones(count)} | ({} if min_df is None else {"min_df": min_df})
    declared = Design(Unrestricted(count), Diagonal(count), weights)
    prior = Gaussian(sigma=sigma, mean_cov=mean_cov)
    problem = Problem(
        "The variance of a blocked experiment",
        declared,
        "mse",
        prior,
        constraints,
        {"plug_in": declared.weights},
        {},
    )
    with quietly():
        solution = problem.solve()
    return Group(blocks, solution.matrix, problem, solution)


def _with_a_floor(best: BlockEstimator) -> BlockEstimator:
    """A heavy block can leave about one degree of freedom, so floors on them are tried.

    More degrees of freedom raise the expected estimate, but lower the critical value.
    """
    noise = best.design.noise
    noisiest = max(best.groups, key=lambda group: group.moments(noise).squares.sum())
    assert noisiest.solution is not None
    others = [group for group in best.groups if group is not noisiest]
    floor = noisiest.solution.degrees_of_freedom
    most = len(noisiest.blocks) - 1
    while best.df(noise) < FEW_DF and (floor := FLOOR_STEP * floor) < most:
        try:
            rival = replace(best, groups=[*others, _solved(best.design, noisiest.blocks, floor)])
        except SolverError:
            break
        if rival.expected_length > (1 - WORTHWHILE) * best.expected_length:
            break
        best = rival
    return best
