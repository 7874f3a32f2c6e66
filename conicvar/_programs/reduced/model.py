"""A design and a prior in the blocks of a symmetry. Side constraints are stated in its terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from conicvar._design.cones.pieces import Piece
from conicvar._design.design import Design
from conicvar._matrices.operators.units import Units, row_sizes
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._numerics.graded import graded_positive_part, is_graded
from conicvar._numerics.linalg import (
    ZERO_SHARE,
    narrowed,
    projector_range,
    root_factor,
)
from conicvar._support.inputs import Array, Sparse

#: Means dominate a prior whose second moment is this many times its noise.
DOMINANT = 300.0


@dataclass(frozen=True)
class Moments:
    """One component of the prior, in blocks."""

    probability: float
    mean: Array
    sigma: Blocks
    mean_cov: Blocks
    mean_square: Blocks
    noise: tuple[Array, Sparse] | None  # see `Noise._factor`
    factor: float = 1.0  # see `Component`

    @cached_property
    def covariance(self) -> Blocks:
        """Var(Y) when μ is drawn from the component."""
        return self.sigma.plus(self.mean_cov)

    @cached_property
    def second(self) -> Blocks:
        return self.covariance.plus(self.mean_square)

    @cached_property
    def covariance_factors(self) -> list[Array]:
        """For each block an F with FF' = `covariance`. Large means cost the noise no digits."""
        pairs = zip(self.sigma.blocks, self.mean_cov.blocks, strict=True)
        return [narrowed(np.hstack([root_factor(a), root_factor(b)])) for a, b in pairs]


@dataclass(frozen=True)
class ReducedModel:
    design: Design
    pieces: list[Piece]
    weights: Blocks
    mean_projector: Blocks
    prior: list[Moments]
    #: The projector on the complement of X if AX = 0 is required, and otherwise I.
    residual_projector: Blocks
    #: The change from the user's units to those of everything here, and its diagonal matrix D.
    units: Units
    scales: Blocks

    @property
    def symmetry(self) -> Symmetry:
        return self.weights.symmetry

    @property
    def any_mean(self) -> bool:
        return self.design.means.dimension == self.design.size

    @property
    def has_full_cone(self) -> bool:
        """Whether the cone holds every PSD matrix."""
        return any(piece.is_full for piece in self.pieces)

    @cached_property
    def psi(self) -> Blocks:
        """The prior's second moment, or I when there is no prior."""
        return self.average([c.second for c in self.prior])

    @cached_property
    def covariance(self) -> Blocks:
        return self.average([c.covariance for c in self.prior])

    @cached_property
    def sigma(self) -> Blocks:
        return self.average([c.sigma for c in self.prior])

    @cached_property
    def has_dominant_means(self) -> bool:
        """Whether the prior's means dwarf its noise in some directions, though not in all."""
        noise = DOMINANT * self.sigma.frobenius()
        return 0 < noise < self.psi.frobenius() and self.psi.lowest() < noise / DOMINANT

    @cached_property
    def et(self) -> Blocks:
        """The truncation is of W in the user's units, on which it depends."""
        if not self.units:
            return self.weights.map(graded_positive_part)
        if self.has_psd_weights:
            return self.weights
        return self.form_for_user(self.weights).map(graded_positive_part).rescaled(self.scales)

    @cached_property
    def absolute_weights(self) -> Blocks:
        """W with the absolute values of its eigenvalues, in these units."""
        return (
            self.weights.spectral_map(np.abs)
            if self.units
            else self.et.times(2).plus(self.weights, -1)
        )

    @cached_property
    def has_psd_weights(self) -> bool:
        return self.weights.is_above(-ZERO_SHARE * self.weights.norm())

    @cached_property
    def has_graded_weights(self) -> bool:
        """Whether some rows of W are far smaller than others, or zero."""
        sizes = row_sizes(self.design.weights)
        return is_graded(sizes) or not sizes.all()

    def form_for_user(self, a: Blocks) -> Blocks:
        """An estimator in the user's units."""
        return a.rescaled(self.scales, -1) if self.units else a

    def covariance_for_user(self, sigma: Blocks) -> Blocks:
        return sigma.rescaled(self.scales) if self.units else sigma

    @cached_property
    def annihilated(self) -> list[Array]:
        """In each block, an orthonormal basis of the X for which AX = 0 is required."""
        outside = self.symmetry.identity().plus(self.residual_projector, -1)
        return [projector_range(block) for block in outside.blocks]

    def average(self, matrices: Sequence[Blocks]) -> Blocks:
        """The mean over the prior's components of one matrix each."""
        terms = [x.times(c.probability) for c, x in zip(self.prior, matrices, strict=True)]
        return reduce(Blocks.plus, terms) if terms else self.symmetry.identity()

    def on_means(self, matrix: Blocks) -> Blocks:
        return matrix if self.any_mean else matrix.compress(self.mean_projector)
