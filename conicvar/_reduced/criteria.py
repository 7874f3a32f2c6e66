"""The three criteria, as functions of A."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np

from conicvar._reduced.quadratic import Quadratic
from conicvar._reduced.reduction import Moments, Reduced
from conicvar._reduced.whitening import Whitening
from conicvar._support.inputs import Array
from conicvar._support.linalg import ROUNDING, Packing, root_factor
from conicvar._symmetry.symmetry import Blocks


class Criterion(ABC):
    name: ClassVar[str]
    needs_prior: ClassVar[bool] = True
    is_linear: ClassVar[bool] = True

    def __init__(self, problem: Reduced) -> None:
        self.problem = problem

    @abstractmethod
    def value(self, a: Blocks) -> float: ...

    @abstractmethod
    def scale(self) -> float:
        """The size of a typical value, which does not vanish by cancellation."""

    def metric(self) -> Blocks:
        """The matrix that a whitened formulation turns into I."""
        return self.problem.psi

    @cached_property
    def whitening(self) -> Whitening:
        """Of the metric, among the matrices that annihilate X."""
        return Whitening(self.metric(), self.problem.residual_projector)

    @cached_property
    def dual_whitening(self) -> Whitening:
        """Of the covariance that a dual Σ is likely to resemble, among all matrices."""
        identity = self.problem.symmetry.identity()
        if self.needs_prior and self.problem.has_dominant_means:
            return Whitening(self.problem.sigma, identity)
        if self.problem.restrictions.residuals is None:
            return self.whitening
        return Whitening(self.metric(), identity)

    @cached_property
    def quadratic(self) -> Quadratic:
        return Quadratic(self.problem, self.whitening)


class MinimalCorrection(Criterion):
    """The largest μ'(A - W)μ over unit vectors of M; zero by convention when M = {0}."""

    name = "minimal_correction"
    needs_prior = False

    def value(self, a: Blocks) -> float:
        return -lowest_on_means(self.problem, self.problem.weights.plus(a, -1), default=0.0)

    def scale(self) -> float:
        return self.problem.weights.norm()

    def metric(self) -> Blocks:
        return self.problem.symmetry.identity()


class Level(Criterion):
    """E[Y'AY] = tr(AΨ)."""

    name = "level"

    def value(self, a: Blocks) -> float:
        return a.inner(self.problem.psi)

    def scale(self) -> float:
        size = self.problem.weights.spectral_map(np.abs).inner(_noise(self.problem))
        return max(size, _least_scale(self.problem))


class MeanSquaredError(Criterion):
    """E[(Y'AY - θ)²], a sum of squares that are affine in A."""

    name = "mse"
    is_linear = False

    def value(self, a: Blocks) -> float:
        return sum(
            c.probability * (bias(a, self.problem.weights, c) ** 2 + variance(a, c))
            for c in self.problem.prior
        )

    def scale(self) -> float:
        product = self.problem.weights.map(np.matmul, _noise(self.problem))
        return max(product.frobenius(), _least_scale(self.problem)) ** 2

    def metric(self) -> Blocks:
        if self.problem.has_dominant_means:  # Then the bias is what needs taming.
            return self.problem.psi
        return self.problem.spread


CRITERIA: dict[str, type[Criterion]] = {
    criterion.name: criterion for criterion in (MinimalCorrection, Level, MeanSquaredError)
}


def _noise(problem: Reduced) -> Blocks:
    """What sets the scale of a value. Large means do not, because an optimum may cancel them."""
    return problem.sigma if problem.sigma.frobenius() else problem.psi


def _least_scale(problem: Reduced) -> float:
    """Where the noise misses W altogether, the scale comes from their sizes alone."""
    noise = _noise(problem)
    size = problem.weights.frobenius() * noise.frobenius()
    return size if problem.weights.map(np.matmul, noise).frobenius() <= ROUNDING * size else 0.0


def bias(a: Blocks, weights: Blocks, component: Moments) -> float:
    from_means = a.inner(component.mean_cov) + a.inner(component.mean_square)
    return a.plus(weights, -1).inner(component.sigma) + from_means


def variance(a: Blocks, component: Moments) -> float:
    """Var(Y'AY) when μ is drawn from the component."""

    def gaussian(factors: list[Array]) -> float:
        # As sums of squares. In tr(AΓAΓ), a large A and a singular Γ would cancel.
        size, parts = component.mean @ component.mean or 1.0, []
        for block, f, square in zip(a.blocks, factors, component.mean_square.blocks, strict=True):
            half = f.T @ block
            shifted = np.sum((half @ square) ** 2) / size if component.mean.any() else 0.0
            parts.append(2 * np.sum((half @ f) ** 2) + 4 * shifted)
        return a.total(parts)

    if component.noise is None:
        return gaussian(component.spread_factors)
    loadings, shape = component.noise
    half = loadings.T @ a.blocks[0]
    terms = shape @ np.concatenate([Packing.pack_one(half @ loadings), 2 * half @ component.mean])
    as_if_gaussian = gaussian([root_factor(component.sigma.blocks[0])])
    return gaussian(component.spread_factors) - as_if_gaussian + float(terms @ terms)


def degrees_of_freedom(a: Blocks, psi: Blocks) -> float:
    """tr(AΨ)² / tr((AΨ)²): that of the χ² with the same mean and variance."""
    product = a.map(np.matmul, psi)
    square = product.inner(product)
    return product.trace() ** 2 / square if square > 0 else 0.0


def lowest_on_means(problem: Reduced, matrix: Blocks, default: float = np.inf) -> float:
    """The least μ'Xμ over unit vectors of M."""
    if problem.design.means.dimension == 0:
        return default
    return restricted_to_means(problem, matrix).lowest()


def restricted_to_means(problem: Reduced, matrix: Blocks) -> Blocks:
    """The compression of X to M, with an eigenvalue above all of its own on the complement."""
    if problem.any_mean:
        return matrix
    outside = problem.symmetry.identity().plus(problem.mean_projector, -1)
    return problem.on_means(matrix).plus(outside, 2 * matrix.norm())
