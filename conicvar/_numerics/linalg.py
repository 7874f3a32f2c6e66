"""Small dense linear algebra that every layer shares."""

import contextlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array, Sparse

#: The spacing of floats near one.
EPSILON = float(np.finfo(float).eps)
#: An eigenvalue or an entry below this share of the largest is what `eigh` leaves of a zero.
ZERO_SHARE = 1e-14
#: The relative residual that an iterative linear solve is asked for, near the best it can do.
SOLVE_ACCURACY = 1e-14
#: What a few matrix products leave of an exact zero, as a share of the other entries.
PRODUCT_ERROR = 1e-13
#: A correlation below this is taken for zero, which keeps a basis sparse.
UNCORRELATED = 1e-10
#: In the Gram matrix of columns of unit length, an eigenvalue below this is a collinearity.
COLLINEAR_IN_GRAM = 1e-10
#: Relative size below which a computed quantity cannot be told from zero.
ROUNDING = 1e-12
#: Relative tolerance for structure in declared data: symmetry, rank, membership.
TOLERANCE = 1e-9
#: The largest matrix that is factorised densely.
DENSE_LIMIT = 6000
#: From a random start, this many steps of the power method find about half of a norm or more.
POWER_STEPS = 8


def require_dense(n: int, what: str, limit: int = DENSE_LIMIT) -> None:
    """Refuse `what` if it needs a dense n x n matrix beyond `limit`."""
    if n > limit:
        raise TooLargeError(
            f"{what} needs a dense {n} x {n} matrix, and the limit is {limit}. Use a smaller "
            "design, or declare it with ids so that its symmetry can be used"
        )


def symmetrize(matrix: Array) -> Array:
    return np.asarray((matrix + matrix.swapaxes(-1, -2)) / 2)


def is_diagonal(matrix: Array) -> bool:
    return bool(np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()))


def is_identity(matrix: Array) -> bool:
    return bool(np.all(matrix.diagonal() == 1)) and is_diagonal(matrix)


def eigenvalues(matrix: Array) -> Array:
    """`eigvalsh`, without the cubic cost when the matrix is diagonal, as priors often are."""
    return np.sort(matrix.diagonal()) if is_diagonal(matrix) else np.linalg.eigvalsh(matrix)


def is_definite(matrix: Array, shift: float = 0.0) -> bool:
    """Whether matrix + shift · I has a Cholesky factor, which is far quicker than `eigvalsh`."""
    shifted = matrix.copy()
    shifted[np.diag_indices(len(matrix))] += shift
    try:
        return bool(np.isfinite(np.linalg.cholesky(shifted)[-1, -1]))
    except np.linalg.LinAlgError:
        return False


def norm_from_below(matrix: Any, steps: int = POWER_STEPS) -> float:
    """Most of the spectral norm of a symmetric array or operator, by the power method."""
    x = np.random.default_rng(0).standard_normal(matrix.shape[0])
    norm = 0.0
    for _ in range(steps):
        x = matrix @ (x / (np.linalg.norm(x) or 1.0))
        norm = float(np.linalg.norm(x))
    return norm


def spectral_map(matrix: Array, function: Callable[[Array], Array]) -> Array:
    """Apply `function` to the eigenvalues of a symmetric matrix, or of each in a stack."""
    if matrix.shape[-1] == 1:
        return function(matrix[..., 0].astype(float))[..., None]
    values, vectors = np.linalg.eigh(matrix)
    return symmetrize((vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2))


def positive_part(matrix: Array) -> Array:
    return spectral_map(matrix, lambda values: np.maximum(values, 0))


def sparse_eigh(matrix: Array) -> tuple[Array, Array]:
    """`eigh` for a PSD matrix, except that one diagonal up to rounding keeps the standard basis."""
    values = np.diag(matrix)
    roots = np.sqrt(np.abs(values))
    if np.all(np.abs(matrix - np.diag(values)) <= UNCORRELATED * np.outer(roots, roots)):
        return values, np.eye(len(matrix))
    values, vectors = np.linalg.eigh(matrix)
    return values, vectors


def over_largest(sizes: Array) -> Array:
    """Sizes as shares of the largest. If all are zero, they stay so."""
    return np.asarray(sizes / (sizes.max() or 1.0))


def is_clear_spectrum(values: Array) -> bool:
    """Whether each eigenvalue of a PSD matrix is plainly zero or plainly not."""
    top = values.max(initial=0)
    return not np.any((values > ZERO_SHARE * top) & (values < TOLERANCE * top))


def root_factor(matrix: Array) -> Array:
    """Return R with RR' = `matrix` and full column rank; a diagonal matrix keeps its zeros."""
    values, vectors = sparse_eigh(matrix)
    keep = values > ZERO_SHARE * values.max(initial=0)
    if not is_clear_spectrum(values):  # Cholesky's factor keeps the small variances.
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(matrix)
    return np.asarray(vectors[:, keep] * np.sqrt(values[keep]))


def gram_root(gram: Array, scales: Array) -> Array:
    """For gram = X'X, an R for which XR is an orthonormal basis of the columns of X.

    `scales` has the columns' lengths, by which collinearity is judged.
    """
    inverse = np.divide(1, scales, out=np.zeros(len(scales)), where=scales > 0)
    values, vectors = np.linalg.eigh(gram * np.outer(inverse, inverse))
    kept = values > COLLINEAR_IN_GRAM
    return np.asarray(inverse[:, None] * vectors[:, kept] / np.sqrt(values[kept]))


def narrowed(factor: Array) -> Array:
    """A factor with the same FF', and no more columns than rows."""
    wide = factor.shape[1] > len(factor)
    return np.asarray(np.linalg.qr(factor.T, mode="r")).T if wide else factor


def unit_columns(columns: Array) -> Array:
    """Each column at length one. A column of zeros stays as it is."""
    lengths = np.linalg.norm(columns, axis=0)
    return np.asarray(columns / np.where(lengths > 0, lengths, 1))


def column_space(matrix: Array, scale: float | None = None) -> Array:
    """An orthonormal basis of the range, dropping singular values that are tiny beside `scale`."""
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, values > TOLERANCE * (values.max(initial=0) if scale is None else scale)]


def projector_range(projector: Array) -> Array:
    """An orthonormal basis of a projector's range, in n²r operations for rank r."""
    probes = np.random.default_rng(0).standard_normal((len(projector), round(np.trace(projector))))
    return np.linalg.qr(projector @ np.linalg.qr(projector @ probes)[0])[0]


def null_space(matrix: Array, scale: float = 1.0) -> Array:
    """An orthonormal basis of the kernel, on the same terms as `column_space`."""
    _, values, right = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    return right[np.count_nonzero(values > TOLERANCE * scale) :].T


def equal_runs(values: Array, scale: float | Array) -> list[Array]:
    """Split the positions of sorted `values` into runs that agree to the tolerance.

    It is relative to `scale`, which is one number, or one for each value.
    """
    scales = np.broadcast_to(scale, values.shape)
    breaks = np.flatnonzero(np.diff(values) > TOLERANCE * np.minimum(scales[1:], scales[:-1])) + 1
    return np.split(np.arange(len(values)), breaks)


def least_step(works: Callable[[float], bool], low: float, high: float) -> float | None:
    """The least step, to within 20 %, at which a monotone test passes; None if `high` fails."""
    if works(0.0):
        return 0.0
    if not works(high):
        return None
    while high > 1.2 * low:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if works(middle) else (middle, high)
    return high


def conjugate_gradients(
    product: Callable[[Array], Array],
    residual: Array,
    reduction: float,
    precondition: Callable[[Array], Array] = np.copy,
    limit: int = 100,
) -> tuple[Array, Array]:
    """Solve product(x) = `residual` for a PSD map, until the residual has shrunk by `reduction`.

    Returns x and what is left of the residual. SciPy's routine does not return the latter, and a
    warm start would spend a product on recomputing it.
    """
    x = np.zeros_like(residual)
    direction = np.zeros_like(residual)
    first = 0.0
    previous = np.inf
    for _ in range(limit):
        preconditioned = precondition(residual)
        size = float(np.vdot(residual, preconditioned))
        if not size > reduction**2 * (first := first or size):
            break
        direction = preconditioned + size / previous * direction
        image = product(direction)
        curvature = float(np.vdot(direction, image))
        if not curvature > 0:
            break
        x += size / curvature * direction
        residual, previous = residual - size / curvature * image, size
    return x, residual


class Packing:
    """Stacks symmetric matrices of given sizes in one vector, keeping the trace inner product."""

    def __init__(self, sizes: Sequence[int] | Array) -> None:
        self.sizes = np.asarray(sizes, dtype=np.int64)
        self.starts = np.concatenate([[0], np.cumsum(self.sizes * (self.sizes + 1) // 2)])
        self.length = int(self.starts[-1])

    @cached_property
    def slices(self) -> list[slice]:
        return [slice(a, b) for a, b in zip(self.starts[:-1], self.starts[1:], strict=True)]

    def pack(self, matrices: Sequence[Array]) -> Array:
        return np.concatenate([np.empty(0), *(self.pack_one(matrix) for matrix in matrices)])

    def unpack(self, vector: Array) -> list[Array]:
        matrices = []
        for size, part in zip(self.sizes, self.slices, strict=True):
            index, weight = self.locate(np.arange(size)[:, None], np.arange(size))
            matrices.append(vector[part][index] * weight)
        return matrices

    @staticmethod
    def pack_one(matrices: Array) -> Array:
        """Pack the last two axes: the lower triangle by rows, off-diagonals times √2."""
        i, j = np.tril_indices(matrices.shape[-1])
        return np.asarray(matrices[..., i, j] * np.where(i == j, 1, np.sqrt(2)))

    @staticmethod
    def locate(i: Array, j: Array) -> tuple[Array, Array]:
        """Entry (i, j) of one matrix is `packed[index] * weight`."""
        high, low = np.maximum(i, j), np.minimum(i, j)
        return high * (high + 1) // 2 + low, np.where(i == j, 1, np.sqrt(0.5))

    @staticmethod
    def unpacker(size: int) -> Sparse:
        """The sparse map from one packed matrix to its size² entries."""
        index, weight = Packing.locate(*np.divmod(np.arange(size * size), max(size, 1)))
        shape = (size * size, size * (size + 1) // 2)
        return sparse.csr_array((weight, index, np.arange(size * size + 1)), shape=shape)


def sandwich(packed: Sparse, left: Array, right: Array | None = None) -> Sparse:
    """Map each row, a packed symmetric X, to left' X right.

    The result is packed when `right` is omitted (it is then `left`), and flattened otherwise.
    """
    size, count = len(left), packed.shape[0]
    other = left if right is None else right
    if size == 1 == left.size == other.size:
        return packed * (left[0, 0] * other[0, 0])
    entries = sparse.csr_array(packed @ Packing.unpacker(size).T)
    if np.count_nonzero(left) * np.count_nonzero(other) <= size**2 * max(size // 4, 1):
        product = entries @ sparse.kron(sparse.csr_array(left), sparse.csr_array(other), "csr")
        return product @ Packing.unpacker(left.shape[1]) if right is None else product
    chunks, step = [], max(1, 2**22 // max(size, 1) ** 2)
    for start in range(0, max(count, 1), step):
        rows = entries[start : start + step]
        half = rows.reshape((rows.shape[0] * size, size)).tocsr() @ other
        product = left.T @ half.reshape(rows.shape[0], size, other.shape[1])
        flat = product.reshape(rows.shape[0], left.shape[1] * other.shape[1])
        chunks.append(sparse.csr_array(Packing.pack_one(product) if right is None else flat))
    return sparse.vstack(chunks, format="csr")


def range_basis(projector: Array) -> Array:
    """An orthonormal basis of the range of a product of projectors, sparse if it is diagonal."""
    diagonal = np.diag(projector) > 0.5
    if np.abs(projector - np.diag(diagonal)).max() < PRODUCT_ERROR:
        return np.eye(len(projector))[:, diagonal]
    return column_space(projector, scale=1.0)
