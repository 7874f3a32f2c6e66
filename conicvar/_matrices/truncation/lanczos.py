"""W⁺ by block Lanczos, for large matrices that offer nothing but products."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

import numpy as np

from conicvar._matrices.truncation.enclosure import RANGE, Enclosure
from conicvar._matrices.truncation.products import Mapper, Product, strips
from conicvar._matrices.truncation.quadrature import absolute_value_rule, banded_positive_part
from conicvar._numerics.linalg import ZERO_SHARE, symmetrize
from conicvar._support import progress
from conicvar._support.inputs import Array
from conicvar._support.threads import own_threads

#: The iteration stops at its accuracy, after this many steps, or after this many vector entries.
MAX_STEPS = 20_000
MAX_WORK = 4e9
FIRST_STEPS = 8

Steps = Iterator[tuple[Array, Array, Array]]
#: A Krylov direction is exhausted if its squared length is below this share of the scale of W².
EXHAUSTED = 1e-20
#: Beyond this ratio of its eigenvalues a Gram matrix has lost digits, and is formed again.
ILL_CONDITIONED = 1e-4


class Lanczos:
    """Approximates W⁺Y in a Krylov space of W. Each result comes with its relative error."""

    def __init__(self, product: Product, accuracy: float) -> None:
        self.product, self.accuracy = product, accuracy

    def form(self, y: Array) -> tuple[Array, float]:
        """An upper bound on Y'W⁺Y, and a bound on how far above it the diagonal is."""
        with self._running(y) as each:
            return self._enclosed(y, self._steps(y, each))

    def _enclosed(self, y: Array, steps: Steps) -> tuple[Array, float]:
        first = list(islice(steps, FIRST_STEPS))
        alphas, betas = [alpha for _, alpha, _ in first], [beta for _, _, beta in first]
        enclosure = Enclosure(alphas, betas)
        taken = len(alphas)
        due = FIRST_STEPS
        resolution = enclosure.resolution()
        while True:
            lower, upper = enclosure.bounds(exhausted=taken < due)
            least, width = np.diag(lower), np.diag(upper - lower)
            error = _relative(width, least)
            # A form that is all but zero cannot be narrowed for ever. Its error says so.
            settled = width <= np.maximum(self.accuracy * least, 2 * resolution)
            if settled.all() or taken < due or taken >= self._limit(y):
                return upper, error
            progress.report(f"ET, step {taken}, error {error:.0e}")
            due += 1 + due // 40
            for _, alpha, beta in islice(steps, due - taken):
                enclosure.extend(alpha, beta)
                taken += 1

    def apply(self, y: Array) -> tuple[Array, float]:
        """W⁺Y, and an estimate of its error. A second pass saves storing the basis."""
        result = np.zeros(y.shape)
        with self._running(y) as each:
            coefficients, error = self._converge(y, self._steps(y, each))
            for coefficient, (block, _, _) in zip(coefficients, self._steps(y, each), strict=False):
                result += block @ coefficient
        return result, error

    @contextmanager
    def _running(self, y: Array) -> Iterator[Mapper]:
        count = len(strips(len(y)))
        if count == 1:
            yield map
        else:
            with own_threads(count) as pool:
                yield pool.map

    def _limit(self, y: Array) -> int:
        return min(max(int(MAX_WORK / y.size), 300), MAX_STEPS)

    def _converge(self, y: Array, steps: Steps) -> tuple[Array, float]:
        """Lengthen the recurrence by a third until two changes in a row are small."""
        alphas, betas = list[Array](), list[Array]()
        before = None
        changes = [np.inf]
        length = 18
        rule = absolute_value_rule(RANGE)
        while True:
            for _, alpha, beta in islice(steps, length - len(alphas)):
                alphas.append(alpha)
                betas.append(beta)
            start = np.pad(betas[0], [(0, (len(alphas) - 1) * y.shape[1]), (0, 0)])
            bands = _bands(alphas, betas)
            unit = 2 * np.abs(bands).sum(axis=0).max() / RANGE or 1.0
            now = unit * banded_positive_part(bands / unit, start, rule)
            if before is not None:
                change = now - np.pad(before, [(0, len(now) - len(before)), (0, 0)])
                size = np.linalg.norm(now, axis=0)
                changes.append(np.max(np.linalg.norm(change, axis=0) / np.where(size, size, 1)))
            # The error falls slowly and unevenly, so it can exceed the last change.
            error = rule.error if len(alphas) < length else 2.5 * float(max(changes[-2:]))
            if error <= self.accuracy or len(alphas) < length or length >= self._limit(y):
                return now.reshape(-1, *betas[0].shape), error
            before, length = now, length * 4 // 3

    def _steps(self, y: Array, each: Mapper) -> Steps:
        """Yield each orthonormal block V, V'WV, and the factor that links V to the one before.

        Two buffers take turns, so a block lasts only until the next is asked for.
        """
        lengths, parts = np.linalg.norm(y, axis=0), strips(len(y))
        block = np.ascontiguousarray(y / np.where(lengths, lengths, 1))
        other = np.zeros(y.shape)

        def multiply(rows: slice) -> Array:
            other[rows] = image(rows) - other[rows] @ beta.T
            return np.asarray(block[rows].T @ other[rows])

        def subtract(rows: slice) -> Array:
            other[rows] -= block[rows] @ alpha
            return np.asarray(other[rows].T @ other[rows])

        beta = _orthonormalize(block, block.T @ block, 1.0, each) * lengths
        scale = 0.0
        while True:
            image = self.product.of(block, each)
            alpha = np.sum(list(each(multiply, parts)), axis=0)
            yield block, symmetrize(alpha), beta
            # Subtracting the symmetrised alpha would let neighbouring blocks drift together.
            gram = np.sum(list(each(subtract, parts)), axis=0)
            scale = max(scale, float(np.vdot(alpha, alpha) + np.trace(gram)))
            beta = _orthonormalize(other, gram, scale, each)
            block, other = other, block
            if not beta.any():
                return


def _relative(width: Array, least: Array) -> float:
    """The most by which an upper bound can be too large, as a share of the truth."""
    used = width > 0
    if np.any(least[used] <= 0):
        return np.inf
    return float(np.max(width[used] / least[used], initial=0))


def _orthonormalize(block: Array, gram: Array, scale: float, each: Mapper) -> Array:
    """Turn `block` into the Q of QR, with zero columns for the directions that have died out."""
    values, vectors = np.linalg.eigh(gram)
    alive = values > max(EXHAUSTED * scale, ZERO_SHARE * values[-1])
    root = np.sqrt(np.where(alive, values, 1))
    change, r = vectors * alive / root, (vectors * alive * root).T

    def transform(rows: slice) -> None:
        block[rows] = block[rows] @ change

    list(each(transform, strips(len(block))))
    if alive.any() and values[alive][0] < ILL_CONDITIONED * values[-1]:
        r = _orthonormalize(block, block.T @ block, 1.0, each) @ r
    return np.asarray(r)


def _bands(alphas: list[Array], betas: list[Array]) -> Array:
    """The subdiagonals of the block tridiagonal matrix."""
    steps, k = len(alphas), len(alphas[0])
    columns = np.concatenate([alphas, [*betas[1:], np.zeros((k, k))], np.zeros((steps, k, k))], 1)
    j = np.arange(k)
    return np.array([columns[:, j + d, j].ravel() for d in range(min(2 * k, steps * k))])
