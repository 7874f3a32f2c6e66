"""Rewrites a design, a prior and side constraints in the blocks of a symmetry that they share.

If a group fixes every ingredient, averaging an optimal A over the group gives another optimal A,
so nothing is lost by searching among the matrices that the group fixes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conicvar._design.cones.base import reductions, unreduced_pieces
from conicvar._design.design import Design
from conicvar._design.means import Complement
from conicvar._design.noise import variance_factor
from conicvar._design.priors import Component
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.units import Units
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._numerics.linalg import (
    require_dense,
)
from conicvar._programs.reduced.model import Moments, ReducedModel
from conicvar._programs.reduced.restrictions.registry import Restrictions
from conicvar._programs.reduced.restrictions.spectral import SpectralClass

#: The largest n for which noise may be non-Gaussian; such noise rules out every reduction.
NOISE_LIMIT = 2000


@dataclass(frozen=True)
class Reduced(ReducedModel):
    """A whole problem in blocks."""

    restrictions: Restrictions
    extras: list[Blocks]
    #: The estimator that a ratio of MSEs refers to, unless that is ET.
    baseline: Blocks | None = None

    @property
    def spectral(self) -> SpectralClass | None:
        """The spectral class, if it is required and its basis is orthonormal in these units."""
        return None if self.units else self.restrictions.find(SpectralClass)

    @cached_property
    def et_feasible(self) -> bool:
        return not self.restrictions or self.meets_restrictions(self.et)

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
    units: Units | None = None,
) -> Reduced:
    """Use the best symmetry that also fixes `extras`, or none at all if `unreduced`.

    If the arguments were rescaled, `units` says how.
    """
    units = units or Units()
    constraints = restrictions or Restrictions()
    residuals = (
        Complement(np.zeros(design.size))
        if constraints.residuals is None
        else constraints.residuals
    )
    moments = [x for c in components for x in (c.sigma, c.mean_cov, c.mean_square)]
    projectors = [design.means.projector, residuals.projector]
    scaling = units.as_matrix(design.size)
    operators = [design.weights, *projectors, scaling, *moments, *extras]
    operators += [] if baseline is None else [baseline]
    if any(c.noise is not None for c in components):
        require_dense(design.size, "a prior with non-Gaussian noise", NOISE_LIMIT)
        unreduced = True
    if unreduced:
        pieces = unreduced_pieces(design.cone)
        trivial = Symmetry.trivial(design.size)
        options = iter([(pieces, [trivial.read(operator) for operator in operators])])
    else:
        options = reductions(
            design.cone, operators, [h for constraint in constraints for h in constraint.hints()]
        )
    for pieces, (weights, mean_projector, residual_projector, scales, *rest) in options:
        if (kept := constraints.under(weights.symmetry)) is None:
            continue
        prior = [_moments(c, *rest[3 * k : 3 * k + 3]) for k, c in enumerate(components)]
        return Reduced(
            design,
            pieces,
            weights,
            mean_projector,
            prior,
            residual_projector,
            units,
            scales,
            kept,
            rest[len(moments) :][: len(extras)],
            None if baseline is None else rest[-1],
        )
    raise AssertionError("having no symmetry always qualifies")


def _moments(component: Component, sigma: Blocks, mean_cov: Blocks, square: Blocks) -> Moments:
    noise = None if component.noise is None else variance_factor(component.noise, sigma.blocks[0])
    return Moments(
        component.probability, component.mean, sigma, mean_cov, square, noise, component.factor
    )
