"""W⁺ by block Lanczos, for large matrices that offer nothing but products."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from scipy import sparse

from conicvar._inputs import Array
from conicvar._linalg import symmetrize
from conicvar._operators.panel import Panel
from conicvar._truncation.quadrature import (
    ACCURACY,
    absolute_value_rule,
    banded_positive_part,
    solve_shifted,
)

#: The iteration stops at `ACCURACY`, after this many steps, or after this many vector entries.
MAX_STEPS = 6000
MAX_WORK = 4e9


class Lanczos:
    """Approximates W⁺Y in a Krylov space of W, and estimates the relative error."""

    def __init__(self, product: Callable[[Array], Array]) -> None:
        self.product = product

    def form(self, y: Array) -> tuple[Array, float]:
        """Y'W⁺Y."""
        known = y.T @ self._known(y)

        def total(first: Array, coefficients: Array) -> Array:
            return np.asarray(known + first.T @ coefficients[0])

        first, coefficients, error = self._converge(y, total)
        return total(first, coefficients), error

    def apply(self, y: Array) -> tuple[Array, float]:
        """W⁺Y. A second pass takes the place of storing the basis."""
        _, coefficients, error = self._converge(y, lambda _, c: c.reshape(-1, y.shape[1]))
        result = self._known(y)
        for coefficient, (block, _, _) in zip(coefficients, self._steps(y), strict=False):
            result += block @ coefficient
        return result, error

    def _step(self, block: Array) -> Array:
        """The product that generates the Krylov space."""
        return self.product(block)

    def _known(self, y: Array) -> Array:
        """The part of W⁺Y that needs no iteration."""
        return np.zeros(y.shape)

    def _rest(self, bands: Array, start: Array) -> Array:
        """The other part, as a function of the block tridiagonal matrix applied to `start`."""
        unit = 2e-6 * np.abs(bands).sum(axis=0).max() or 1.0
        return np.asarray(
            unit * banded_positive_part(bands / unit, start, absolute_value_rule(1e6))
        )

    def _converge(
        self, y: Array, watch: Callable[[Array, Array], Array]
    ) -> tuple[Array, Array, float]:
        """Lengthen the recurrence by a third until two changes in a row in `watch` are small."""
        steps, alphas, betas = self._steps(y), list[Array](), list[Array]()
        limit = int(np.clip(MAX_WORK / y.size, 100, MAX_STEPS))
        before, changes, length = None, [np.inf], 18
        while True:
            for _, alpha, beta in islice(steps, length - len(alphas)):
                alphas.append(alpha)
                betas.append(beta)
            start = np.pad(betas[0], [(0, (len(alphas) - 1) * y.shape[1]), (0, 0)])
            coefficients = self._rest(_bands(alphas, betas), start).reshape(-1, *betas[0].shape)
            if len(alphas) < length:  # The Krylov space is exhausted, so nothing is left out.
                return betas[0], coefficients, absolute_value_rule(1e6).error
            now = watch(betas[0], coefficients)
            if before is not None:
                change = now - np.pad(before, [(0, len(now) - len(before)), (0, 0)])
                size = np.linalg.norm(now, axis=0)
                changes.append(np.max(np.linalg.norm(change, axis=0) / np.where(size, size, 1)))
            # The error falls like 1 / length², and unevenly, so it can exceed the last change.
            error = 2.5 * float(max(changes[-2:]))
            if error <= ACCURACY or length == limit:
                return betas[0], coefficients, error
            before, length = now, length * 4 // 3
            length = limit if length * 8 // 7 > limit else length

    def _steps(self, y: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each orthonormal block V, V'WV, and the factor that links V to the one before."""
        lengths = np.linalg.norm(y, axis=0)
        block, beta = _orthonormalize(y / np.where(lengths, lengths, 1), 1.0)
        beta, previous = beta * lengths, np.zeros(y.shape)
        while True:
            image = self._step(block)
            scale = float(np.vdot(image, image))
            image -= previous @ beta.T
            alpha = block.T @ image
            yield block, symmetrize(alpha), beta
            # Subtracting the symmetrised alpha would let neighbouring blocks drift together.
            image -= block @ alpha
            previous, (block, beta) = block, _orthonormalize(image, scale)
            if not beta.any():
                return


class TwoWayLanczos(Lanczos):
    """Lanczos on (W + cI)⁻¹, for two-way weights on cells with counts N: W = ZZ' - N.

    A few very large clusters stretch W's spectrum and slow plain Lanczos. The inverse folds them
    together, and W⁺ = W + W⁻ needs only its other end.
    """

    def __init__(self, product: Callable[[Array], Array], cells: Panel, roots: Array) -> None:
        super().__init__(product)
        self.shift = 2 * roots.max() ** 2
        self.slack = (self.shift - roots**2)[:, None]
        share, rows = roots**2 / self.slack[:, 0], np.arange(cells.size)
        # Woodbury's identity needs I + Z'Z / slack. Its block for the units is diagonal, so they
        # are eliminated, which leaves a Schur complement on the shorter dimension.
        unit, time = cells.unit, cells.time
        self.unit_diagonal = 1 + unit.sums(share[:, None])
        self.links = sparse.csr_array((share, (unit.codes, time.codes)))
        self.by_unit, self.by_time = (
            sparse.csr_array((roots / self.slack[:, 0], (rows, ids.codes))) for ids in (unit, time)
        )
        half = sparse.diags_array(self.unit_diagonal[:, 0] ** -0.5) @ self.links
        whole = sparse.diags_array(1 + time.sums(share))
        self.jacobi = 1 / (whole.diagonal() - half.power(2).sum(axis=0))
        if (
            np.sum(unit.sizes**2) <= 8 * cells.size
        ):  # Few links per unit: multiplying out is leaner.
            self.schur = sparse.csr_array(whole - half.T @ half).dot
        else:
            self.schur = lambda x: whole @ x - half.T @ (half @ x)

    def _step(self, block: Array) -> Array:
        from scipy.sparse.linalg import LinearOperator, cg

        units, k = self.by_unit.T @ block / self.unit_diagonal, block.shape[1]
        right = (self.by_time.T @ block - self.links.T @ units).ravel()
        shape, jacobi = (len(right), len(right)), sparse.diags_array(np.repeat(self.jacobi, k))
        system = LinearOperator(shape, lambda x: self.schur(x.reshape(-1, k)).ravel(), dtype=float)
        periods = cg(system, right, rtol=1e-9, M=jacobi)[0].reshape(-1, k)
        units -= self.links @ periods / self.unit_diagonal
        result = block / self.slack
        result -= self.by_unit @ units
        result -= self.by_time @ periods
        return np.asarray(result)

    def _known(self, y: Array) -> Array:
        return self.product(y)

    def _rest(self, bands: Array, start: Array) -> Array:
        # With T for the inverse, W⁻ = (c - 1/T)⁺ = (cT - I)⁺ / T. A direction that has died out
        # leaves an empty row, which any diagonal value keeps out of the result.
        bands = bands.copy()
        bands[0, bands[0] == 0] = 1 / self.shift
        shifted = self.shift * bands
        shifted[0] -= 1
        positive = banded_positive_part(100 * shifted, start, absolute_value_rule(200)) / 100
        return solve_shifted(bands, 0, positive).real


def _orthonormalize(block: Array, scale: float) -> tuple[Array, Array]:
    """Factor `block` as QR, with zero columns in Q for the directions that have died out."""
    values, vectors = np.linalg.eigh(block.T @ block)
    alive = values > max(1e-18 * scale, 1e-14 * values[-1])
    root = np.sqrt(np.where(alive, values, 1))
    q, r = block @ (vectors * alive / root), (vectors * alive * root).T
    if alive.any() and values[alive][0] < 1e-4 * values[-1]:  # The Gram matrix lost digits.
        q, correction = _orthonormalize(q, 1.0)
        r = correction @ r
    return q, r


def _bands(alphas: list[Array], betas: list[Array]) -> Array:
    """The subdiagonals of the block tridiagonal matrix."""
    steps, k = len(alphas), len(alphas[0])
    columns = np.concatenate([alphas, [*betas[1:], np.zeros((k, k))], np.zeros((steps, k, k))], 1)
    j = np.arange(k)
    return np.array([columns[:, j + d, j].ravel() for d in range(min(2 * k, steps * k))])
