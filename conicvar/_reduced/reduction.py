"""Rewrites a design, a prior and side constraints in the blocks of a symmetry that they share.

If a group fixes every ingredient, averaging an optimal A over the group gives another optimal A,
so nothing is lost by searching among the matrices that the group fixes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from conicvar._model.cones.pieces import Piece
from conicvar._model.design import Design
from conicvar._model.means import Complement
from conicvar._model.priors import Component
from conicvar._operators.base import Operator
from conicvar._reduced.restrictions.registry import Restrictions
from conicvar._reduced.restrictions.spectral import SpectralClass
from conicvar._support.inputs import Array, Sparse
from conicvar._support.linalg import (
    narrowed,
    positive_part,
    projector_range,
    require_dense,
    root_factor,
)
from conicvar._symmetry.symmetry import Blocks, Symmetry

#: The largest n for which noise may be non-Gaussian; such noise rules out every reduction.
NOISE_LIMIT = 2000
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
    def spread(self) -> Blocks:
        """Var(Y) when μ is drawn from the component."""
        return self.sigma.plus(self.mean_cov)

    @cached_property
    def second(self) -> Blocks:
        return self.spread.plus(self.mean_square)

    @cached_property
    def spread_factors(self) -> list[Array]:
        """For each block an F with FF' = `spread`, where diffuse means do not drown the noise."""
        pairs = zip(self.sigma.blocks, self.mean_cov.blocks, strict=True)
        return [narrowed(np.hstack([root_factor(a), root_factor(b)])) for a, b in pairs]


@dataclass(frozen=True)
class Reduced:
    """A whole problem in blocks."""

    design: Design
    pieces: list[Piece]
    weights: Blocks
    mean_projector: Blocks
    prior: list[Moments]
    restrictions: Restrictions
    residual_projector: Blocks
    extras: list[Blocks]
    #: The estimator that a ratio of MSEs refers to, unless that is ET.
    baseline: Blocks | None = None

    @property
    def symmetry(self) -> Symmetry:
        return self.weights.symmetry

    @property
    def spectral(self) -> SpectralClass | None:
        return self.restrictions.find(SpectralClass)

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
    def spread(self) -> Blocks:
        return self.average([c.spread for c in self.prior])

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
        return self.weights.map(positive_part)

    @cached_property
    def et_feasible(self) -> bool:
        return not self.restrictions or self.meets_restrictions(self.et)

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

    def meets_restrictions(self, a: Blocks) -> bool:
        return all(restriction.holds(self, a) for restriction in self.restrictions)


def reduce_problem(
    design: Design,
    components: Sequence[Component] = (),
    restrictions: Restrictions | None = None,
    *,
    extras: Sequence[Operator] = (),
    baseline: Operator | None = None,
    unreduced: bool = False,
) -> Reduced:
    """Use the best symmetry that also fixes `extras`, or none at all if `unreduced`."""
    sides = restrictions or Restrictions()
    residuals = Complement(np.zeros(design.size)) if sides.residuals is None else sides.residuals
    moments = [x for c in components for x in (c.sigma, c.mean_cov, c.mean_square)]
    operators = [design.weights, design.means.projector, residuals.projector, *moments, *extras]
    operators += [] if baseline is None else [baseline]
    if any(c.noise is not None for c in components):
        require_dense(design.size, "a prior with non-Gaussian noise", NOISE_LIMIT)
        unreduced = True
    if unreduced:
        pieces, trivial = design.cone._unreduced(), Symmetry.trivial(design.size)
        options = iter([(pieces, [trivial.read(operator) for operator in operators])])
    else:
        options = design.cone._reductions(operators, [h for side in sides for h in side.hints()])
    for pieces, (weights, mean_projector, residual_projector, *rest) in options:
        if (kept := sides.under(weights.symmetry)) is None:
            continue
        prior = [_moments(c, *rest[3 * k : 3 * k + 3]) for k, c in enumerate(components)]
        return Reduced(
            design,
            pieces,
            weights,
            mean_projector,
            prior,
            kept,
            residual_projector,
            rest[len(moments) :][: len(extras)],
            None if baseline is None else rest[-1],
        )
    raise AssertionError("having no symmetry always qualifies")


def _moments(component: Component, sigma: Blocks, mean_cov: Blocks, square: Blocks) -> Moments:
    noise = None if component.noise is None else component.noise._factor(sigma.blocks[0])
    return Moments(
        component.probability, component.mean, sigma, mean_cov, square, noise, component.factor
    )
