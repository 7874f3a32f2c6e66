"""The three criteria, as functions of A."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from conicvar._linalg import Packing
from conicvar._reduced.reduction import Moments, Reduced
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
        return self.problem.weights.spectral_map(np.abs).inner(_noise(self.problem))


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
        return product.frobenius() ** 2

    def metric(self) -> Blocks:
        return self.problem.average([c.spread for c in self.problem.prior])


CRITERIA: dict[str, type[Criterion]] = {
    criterion.name: criterion for criterion in (MinimalCorrection, Level, MeanSquaredError)
}


def _noise(problem: Reduced) -> Blocks:
    """What sets the scale of a value. Large means do not, because an optimum may cancel them."""
    return problem.sigma if problem.sigma.frobenius() else problem.psi


def bias(a: Blocks, weights: Blocks, component: Moments) -> float:
    from_means = a.inner(component.mean_cov) + a.inner(component.mean_square)
    return a.plus(weights, -1).inner(component.sigma) + from_means


def variance(a: Blocks, component: Moments) -> float:
    """Var(Y'AY) when μ is drawn from the component."""

    def gaussian(covariance: Blocks) -> float:
        product = a.map(np.matmul, covariance)
        return 2 * product.inner(product) + 4 * product.inner(
            a.map(np.matmul, component.mean_square)
        )

    if component.noise is None:
        return gaussian(component.spread)
    loadings, shape = component.noise
    half = loadings.T @ a.blocks[0]
    terms = shape @ np.concatenate([Packing.pack_one(half @ loadings), 2 * half @ component.mean])
    return gaussian(component.spread) - gaussian(component.sigma) + float(terms @ terms)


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
