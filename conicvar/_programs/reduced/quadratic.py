"""The MSE under Gaussian noise, as a quadratic in the whitened Z that needs only products.

With Γ, m and θ for a component's covariance of Y, its mean and its target, all whitened,

    MSE(Z) = Σ p · [(tr(Z(Γ + mm')) - θ)² + 2 tr(ZΓZΓ) + 4 m'ZΓZm]
           = ½ ⟨Z, hessian(Z)⟩ - ⟨linear, Z⟩ + constant.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import PRODUCT_ERROR, ROUNDING, conjugate_gradients, symmetrize
from conicvar._programs.reduced.model import Moments
from conicvar._programs.reduced.reduction import Reduced
from conicvar._programs.reduced.whitening import Whitening
from conicvar._support.inputs import Array

#: How near the whitened moments must be to I for a method to take them for it. Bounds never do.
SPECTRAL_TOLERANCE = 1e-4


@dataclass(frozen=True)
class _Term:
    probability: float
    target: float
    covariance: Blocks  # Γ
    second: Blocks  # Γ + mm'
    widened: Blocks  # Γ + 2mm', with which the variance is 2 tr(ZΓZ · widened)


class Quadratic:
    def __init__(self, problem: Reduced, whitening: Whitening) -> None:
        self.symmetry, self._inside = problem.symmetry, whitening.projector

        def term(c: Moments) -> _Term:
            pairs = zip(whitening.frame.factors, c.covariance_factors, strict=True)
            halves = [frame.dense @ factor for frame, factor in pairs]
            covariance = Blocks(self.symmetry, tuple(half @ half.T for half in halves))
            target = problem.weights.inner(c.sigma)
            if not c.mean.any():
                return _Term(c.probability, target, covariance, covariance, covariance)
            square = whitening.frame(c.mean_square)
            return _Term(
                c.probability,
                target,
                covariance,
                covariance.plus(square),
                covariance.plus(square, 2),
            )

        self._terms = [term(component) for component in problem.prior]
        self.constant = sum(t.probability * t.target**2 for t in self._terms)
        parts = (t.second.times(2 * t.probability * t.target) for t in self._terms)
        self.linear = reduce(Blocks.plus, parts)

    @cached_property
    def is_spectral(self) -> bool:
        """Whether the MSE is (tr Z - θ)² + 2‖Z‖² and a constant, to the accuracy of a method."""
        return all(
            np.abs(x.plus(self._inside, -1).flat()).max() <= SPECTRAL_TOLERANCE
            for t in self._terms
            for x in (t.covariance, t.second)
        )

    @cached_property
    def curvature(self) -> float:
        """A lower bound on the Hessian's eigenvalues, among the Z that annihilate X."""
        outside = self.symmetry.identity().plus(self._inside, -1)
        least = (max(t.covariance.plus(outside).lowest(), 0.0) for t in self._terms)
        return sum(4 * t.probability * x**2 for t, x in zip(self._terms, least, strict=True))

    def hessian(self, z: Array) -> Array:
        """The product with Z, both as `Blocks.flat`s."""
        matrix, total = self.symmetry.unflatten(z), np.zeros(len(z))
        for t in self._terms:
            variance = matrix.map(lambda x, a, b: symmetrize(a @ x @ b), t.covariance, t.widened)
            second = t.second.flat()
            total += t.probability * (4 * variance.flat() + 2 * (second @ z) * second)
        return total

    def least(self, linear_term: Blocks) -> tuple[float, ...] | None:
        """Terms that sum to a lower bound on MSE(Z) - ⟨linear_term, Z⟩; None if none is known."""
        right = self.linear.plus(linear_term).flat()
        z, inside = np.zeros(len(right)), self._inside.flat()
        if self.is_spectral:  # Then the Hessian is about 4Z + 2 tr(Z) I, which is easy to invert.
            z = (right - inside * (inside @ right) / (2 + inside @ inside)) / 4
        image = self.hessian(z) if z.any() else z
        missed = np.linalg.norm(right - image)
        if missed > ROUNDING * np.linalg.norm(right):
            reduction = float(PRODUCT_ERROR * np.linalg.norm(right) / missed)
            z = z + conjugate_gradients(self.hessian, right - image, reduction, limit=500)[0]
            image = self.hessian(z)
        terms = self.constant, float(z @ image / 2), float(-z @ right)
        slope = float(np.linalg.norm(image - right))
        if slope <= ROUNDING * np.linalg.norm(right):
            return terms
        # A strongly convex function cannot fall further than its slope and curvature allow.
        return (*terms, -(slope**2) / (2 * self.curvature)) if self.curvature > 0 else None
