"""Proves the bound of `bound.py` over a whole family, by halving the worst of its patches.

That bound is convex in the covariance, so on a patch it is at most its largest value among the
coefficients. Those need not be covariances themselves, and two things can then go wrong.

- A conditional covariance N may be indefinite. det(I + tN) is log-concave in N as long as I + tN is
  definite, and for a true covariance it grows with t. So Craig's integrand is held at the largest
  t that is safe for every coefficient. Halving moves that t out of sight.
- The estimate's variance may not be positive. Conditioning removes at most one direction, so the
  eigenvalues of the loadings' own covariance, from the second on, still bound those of N.
"""

import heapq
from dataclasses import dataclass
from itertools import count

import numpy as np

from conicvar._design.cones.patches import Patch
from conicvar._intervals.size.distribution import FINE
from conicvar._numerics.linalg import EPSILON, PRODUCT_ERROR
from conicvar._support import progress
from conicvar._support.inputs import Array
from conicvar._support.limits import require_time

#: The work on one family ends after about so many multiplications, or so many patches.
WORK, PATCHES = 2e10, 1500
#: It gets at least so many patches, however large they are.
FEWEST_PATCHES = 120
#: No box is halved below this width, where rounding moves its points.
NARROWEST = 1e-12
#: The second argument uses so many of the largest directions.
DIRECTIONS = 8


@dataclass(frozen=True)
class Piece:
    """A patch, as one interval sees it. Each row of `weights` may have negative entries."""

    patch: Patch
    weights: Array
    #: The coefficient that each row is for, or -1.
    rows: Array

    @staticmethod
    def of(patch: Patch, columns: Array, rounding: Array) -> "Piece":
        """`columns` are the estimate and the loadings. `rounding` is the error in each variance."""
        coefficients, errors = patch.enclosure
        coefficients = columns.T @ coefficients.reshape(-1, *coefficients.shape[-2:]) @ columns
        allowance = errors.reshape(-1, 1, 1) * (columns.T @ patch.yardstick @ columns)
        lower = coefficients - allowance
        variances = (coefficients + allowance)[:, 0, 0]
        # A column that is constant at a corner, as at ρ = 1, is exactly so. That takes the limit.
        is_zero = np.abs(np.einsum("kii->ki", coefficients + allowance)) <= rounding
        is_zero &= _are_corners(errors.shape)[:, None]
        lower = np.where(is_zero[:, :, None] | is_zero[:, None, :], 0, lower)
        rows = np.flatnonzero(~is_zero[:, 0])
        if np.any(lower[rows, 0, 0] <= 0):
            weights = _interlaced(lower[~is_zero.all(axis=1), 1:, 1:], variances.max())
            return Piece(patch, weights[None], np.array([-1]))
        lower, across = lower[rows], lower[rows, 0, 1:]
        explained = across[:, :, None] * (across / lower[:, 0, :1])[:, None, :]
        values = np.linalg.eigvalsh(lower[:, 1:, 1:] - explained)
        values -= PRODUCT_ERROR * np.abs(np.einsum("kii->k", lower[:, 1:, 1:]))[:, None]
        return Piece(patch, values / variances[rows, None], rows)

    def sizes(self, multiple: float = 1.0) -> Array:
        """The bound at each coefficient, if the loadings' squares are so many times as large."""
        lowest = self.weights.min(initial=0)
        t = np.minimum(multiple * FINE.nodes, -0.5 / lowest if lowest else np.inf)
        logs = np.log1p(self.weights[:, :, None] * t).sum(axis=1)
        return np.asarray(np.minimum(np.exp(-np.maximum(logs, -1) / 2) @ FINE.weights, 1))

    def size(self, multiple: float = 1.0) -> float:
        return float(self.sizes(multiple).max(initial=0))

    def at_corners(self) -> Array:
        """Each corner's own bound, in the order of `patch.corners`; zero where it is not known."""
        shape = self.patch.enclosure[1].shape
        found, is_corner = np.zeros(np.prod(shape)), _are_corners(shape)
        if self.patch.has_true_corners and -1 not in self.rows:
            weights = np.maximum(self.weights[is_corner[self.rows]], 0)
            found[self.rows[is_corner[self.rows]]] = FINE.terms(weights).sum(axis=1)
        return np.asarray(found[is_corner])


@dataclass(frozen=True)
class Proof:
    """Pieces that cover a family."""

    pieces: list[Piece]
    #: No member has a larger bound.
    size: float
    #: The corner with the largest bound, or else the middle of the worst patch.
    point: Array

    def multiple_for(self, size: float) -> float:
        """The least factor on the loadings' squares, of at least one, that brings it to `size`."""
        from scipy.optimize import brentq

        log = 0.0
        for piece in self.pieces:
            if piece.size(np.exp(log)) > size:
                if piece.size(np.exp(LARGEST_LOG)) >= size:
                    return np.inf
                log = brentq(_excess, log, LARGEST_LOG, (piece, size), xtol=1e-10) + 2e-10
        return float(np.exp(log))


#: No factor is sought beyond e to this power.
LARGEST_LOG = 40.0


def proved(
    whole: Patch, columns: Array, rounding: Array, known: float, accuracy: float, target: float
) -> Proof:
    """Halve until the bound is within `accuracy` of one that is attained, such as the `known`.

    It goes further while the two lie on either side of the `target`.
    """
    order = count()
    best = 0.0
    point = None
    heap: list[tuple[float, int, Piece]] = []
    rounding = 4 * EPSILON * (rounding @ np.abs(columns)) ** 2
    new, work = [whole], 0.0
    while True:
        for patch in new:
            piece = Piece.of(patch, columns, rounding)
            heapq.heappush(heap, (-piece.size(), -next(order), piece))
            work += 10 * patch.enclosure[1].size * len(columns) ** 3
            corners = piece.at_corners()
            if corners.max() > best:
                best, point = float(corners.max()), patch.corners[corners.argmax()]
        size = -heap[0][0]
        worst = heap[0][2].patch
        attained = max(best, known)
        is_close = size <= (1 + accuracy) * attained + PRODUCT_ERROR
        is_spent = len(heap) >= PATCHES or (work > WORK and len(heap) >= FEWEST_PATCHES)
        is_spent |= bool(np.max(worst.high - worst.low) < NARROWEST)
        if is_spent or (is_close and not attained < target < size):
            break
        progress.checkpoint()
        require_time("proving a bound over a family")
        new = heapq.heappop(heap)[2].patch.halved()
    middle = (worst.low + worst.high) / 2
    return Proof([piece for *_, piece in sorted(heap)], size, middle if point is None else point)


def _excess(log: float, piece: Piece, size: float) -> float:
    return piece.size(np.exp(log)) - size


def _are_corners(shape: tuple[int, ...]) -> Array:
    at_ends = [
        (k == 0) | (k == length - 1) for k, length in zip(np.indices(shape), shape, strict=True)
    ]
    return np.asarray(np.all(at_ends, axis=0).ravel())


def _interlaced(loadings: Array, variance: float) -> Array:
    """Weights that lie below those of every convex combination of these covariances."""
    if not len(loadings) or variance <= 0:
        return np.zeros(1)
    directions = np.linalg.eigh(loadings.mean(axis=0))[1][:, ::-1][:, :DIRECTIONS]
    seen = directions.T @ loadings @ directions
    least = [np.linalg.eigvalsh(seen[:, :m, :m])[:, 0].min() for m in range(2, seen.shape[1] + 1)]
    rounding = PRODUCT_ERROR * np.abs(seen).max()
    return np.asarray(np.maximum(np.array([0.0, *least]) - rounding, 0) / variance)
