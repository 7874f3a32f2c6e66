"""The moments of Y'AY under a prior, and the least μ'Aμ over the means."""

import numpy as np

from conicvar._intervals.size.distribution import chance_of_positive
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import TOLERANCE, Packing, root_factor
from conicvar._programs.reduced.model import Moments
from conicvar._programs.reduced.reduction import Reduced
from conicvar._support.inputs import Array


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
        return gaussian(component.covariance_factors)
    loadings, shape = component.noise
    half = loadings.T @ a.blocks[0]
    terms = shape @ np.concatenate([Packing.pack_one(half @ loadings), 2 * half @ component.mean])
    as_if_gaussian = gaussian([root_factor(component.sigma.blocks[0])])
    return gaussian(component.covariance_factors) - as_if_gaussian + float(terms @ terms)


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


def chance_of_negative(a: Blocks, psi: Blocks) -> float:
    """P(Y'AY < 0), for a normal Y with mean zero and the second moment Ψ."""
    if a.is_above(-TOLERANCE * a.rough_norm()):
        return 0.0
    roots = map(root_factor, psi.blocks)
    spectra = [
        np.linalg.eigvalsh(r.T @ block @ r) for r, block in zip(roots, a.blocks, strict=True)
    ]
    values = np.concatenate(spectra)
    copies = np.repeat(a.symmetry.multiplicities, list(map(len, spectra)))
    kept = np.abs(values) > TOLERANCE * np.abs(values).max(initial=0)
    return chance_of_positive(-values[kept], copies[kept].astype(float))[0]
