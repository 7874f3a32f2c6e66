"""Linear algebra for *graded* matrices, whose rows differ widely in size.

`eigh` is accurate relative to the largest entry, so it leaves nothing of a row that is in far
smaller units. Jacobi's method keeps each row's own digits (Demmel and Veselić, 1992).
"""

import numpy as np

from conicvar._numerics.linalg import (
    PRODUCT_ERROR,
    ROUNDING,
    TOLERANCE,
    ZERO_SHARE,
    equal_runs,
    is_clear_spectrum,
    is_definite,
    positive_part,
    symmetrize,
)
from conicvar._support.inputs import Array

#: Rows are alike if their sizes are within this ratio. A tolerance relative to the largest row then
#: loses at most three digits on the smallest.
LIKE_SIZES = 1024.0
#: Ordinary eigenpairs will do if they give back every entry to this share of its rows' size.
ROW_ACCURACY = 1e-6


def is_graded(sizes: Array) -> bool:
    """Whether the sizes that are not zero differ widely."""
    return bool(sizes.max(initial=0) > LIKE_SIZES * sizes[sizes > 0].min(initial=np.inf))


def balancing_sizes(matrix: Array) -> Array:
    """Sizes s with |Xᵢⱼ| ≤ √(sᵢsⱼ), by the method of Bunch (1971). For a PSD X, its diagonal."""
    entries = np.abs(matrix)
    sizes, inverse = entries.diagonal().copy(), np.zeros(len(matrix))
    for i in np.lexsort([-entries.max(axis=1), -sizes]):
        sizes[i] = max(sizes[i], np.max(entries[i] ** 2 * inverse)) or entries[i].max()
        inverse[i] = 1 / sizes[i] if sizes[i] else 0.0
    return np.asarray(sizes)


def has_graded_rows(matrix: Array) -> bool:
    return is_graded(np.abs(matrix).max(axis=1))


def graded_eigh(matrix: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues in ascending order, their vectors, and the size that each one's error is beside.

    That size is |q|'|X||q| for a graded matrix, and otherwise the spectral norm.
    """
    from scipy.sparse.csgraph import connected_components

    if not has_graded_rows(matrix):
        values, vectors = np.linalg.eigh(matrix)
        return values, vectors, np.full(len(values), np.abs(values).max())
    count, labels = connected_components(matrix != 0, directed=False)
    vectors = np.zeros(matrix.shape)
    for block in (np.ix_(labels == k, labels == k) for k in range(count)):
        vectors[block] = _by_jacobi(matrix[block])
    values = np.einsum("ij,ij->j", vectors, matrix @ vectors)
    reach, order = np.abs(matrix) @ np.abs(vectors), np.argsort(values)
    # An entry of q is (Xq)ᵢ / λ, and it is zero if that sum is lost in its own rounding.
    sizes = np.einsum("ij,ij->j", np.abs(vectors), reach)
    vectors[(np.abs(vectors * values) <= ZERO_SHARE * reach) & (np.abs(vectors) < ROUNDING)] = 0
    return values[order], vectors[:, order], sizes[order]


def nonzero_eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues that are beyond their own rounding, ascending, and their vectors.

    Jacobi's method is ten times slower than `eigh`, so it runs only if that has lost a row.
    """
    values, vectors = np.linalg.eigh(matrix)
    kept = np.abs(values) > ZERO_SHARE * np.abs(values).max()
    missed = matrix - (vectors[:, kept] * values[kept]) @ vectors[:, kept].T
    if np.any(np.abs(missed) > ROW_ACCURACY * _entry_scales(matrix)):
        values, vectors, sizes = graded_eigh(matrix)
        kept = np.abs(values) > ZERO_SHARE * sizes
    return values[kept], vectors[:, kept] * np.any(matrix, axis=1, keepdims=True)


def graded_positive_part(matrix: Array) -> Array:
    """X⁺, such that X⁺ and X⁺ - X are PSD on the scale of every row."""
    if not has_graded_rows(matrix):
        return positive_part(matrix)
    values, vectors = nonzero_eigenpairs(matrix)
    negative = (vectors * np.maximum(-values, 0)) @ vectors.T
    result = matrix + symmetrize(negative)
    scales = _entry_scales(np.abs(matrix) + np.abs(negative))
    if is_definite(result / scales, PRODUCT_ERROR):
        return result
    return np.asarray(result + scales * positive_part(-result / scales))


def has_clear_rank(covariance: Array) -> bool:
    """Whether every eigenvalue of the correlations is plainly zero or plainly not.

    It fails for a sum of random walks, say, whose smallest variances are lost beside the largest.
    """
    roots = np.sqrt(np.abs(covariance.diagonal()))
    kept = np.flatnonzero(roots > ROUNDING**0.5 * roots.max())
    correlations = covariance[np.ix_(kept, kept)] / np.outer(roots[kept], roots[kept])
    return is_clear_spectrum(np.linalg.eigvalsh(correlations))


def _entry_scales(matrix: Array) -> Array:
    """The √(sᵢsⱼ) of `balancing_sizes`. An empty row counts as the largest."""
    roots = np.sqrt(balancing_sizes(matrix))
    return np.outer(*[np.where(roots > 0, roots, roots.max() or 1.0)] * 2)


def _by_jacobi(matrix: Array) -> Array:
    """The singular vectors, of which those for λ and -λ are then told apart."""
    from scipy.linalg.lapack import dgejsv

    if len(matrix) == 1:
        return np.ones((1, 1))
    singular, _, vectors, _, _, failure = dgejsv(matrix, joba=2, jobr=0, jobt=0, jobp=0)
    if failure:
        raise np.linalg.LinAlgError("Jacobi's method did not converge")
    order = np.argsort(singular)
    # Nearly equal singular values are grouped too, since their vectors mix.
    for run in equal_runs(singular[order], singular[order] / TOLERANCE**0.75):
        space = vectors[:, order[run]]
        vectors[:, order[run]] = space @ np.linalg.eigh(space.T @ matrix @ space)[1]
    return np.asarray(vectors)
