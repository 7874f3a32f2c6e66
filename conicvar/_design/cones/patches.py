"""Encloses a family of small covariances G(θ) = V'Σ(θ)V, on a box of θ, between a few matrices.

A polynomial on a box is a convex combination of its Bernstein coefficients, and those at the
corners are its values there. If G is within ε·Y of a polynomial, where Y is a fixed PSD *yardstick*
and ε is a polynomial too, then it lies between the same combinations of B - εY and of B + εY.
Halving the box brings the coefficients four times nearer to the values.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from conicvar._numerics.chebyshev import grid, halves, series_of
from conicvar._numerics.linalg import EPSILON, PRODUCT_ERROR, gram_root
from conicvar._support.inputs import Array

#: By the number of parameters, the degree at which a series is cut off along each.
DEGREES = {1: 8, 2: 4, 3: 3}


@dataclass(frozen=True, eq=False)
class Patch(ABC):
    #: The box, within the cube [-1, 1]ᵈ.
    low: Array
    high: Array
    yardstick: Array

    @property
    @abstractmethod
    def enclosure(self) -> tuple[Array, Array]:
        """The coefficients B, with an axis for each parameter first; and each one's ε."""

    @property
    @abstractmethod
    def has_true_corners(self) -> bool:
        """Whether the ε at the corners is about as small as any halving could make it."""

    @abstractmethod
    def halved(self) -> list["Patch"]: ...

    @property
    def corners(self) -> Array:
        """One in each row, in the order of the coefficients."""
        return grid(list(np.transpose([self.low, self.high])))

    def _boxes(self, axis: int) -> list[dict[str, Array]]:
        middle = np.where(np.arange(len(self.low)) == axis, (self.low + self.high) / 2, np.nan)
        return [{"high": np.fmin(self.high, middle)}, {"low": np.fmax(self.low, middle)}]


@dataclass(frozen=True, eq=False)
class Interpolated(Patch):
    """For one parameter and a formula with bounded derivatives. Each patch interpolates it
    afresh."""

    #: G at a point.
    value: Callable[[float], Array]
    degree: int
    #: For a box from a to b: a bound on the error's ε, over (x - a)(b - x)/(b - a)².
    remainder: Callable[[float, float], float]

    @cached_property
    def enclosure(self) -> tuple[Array, Array]:
        (low,), (high,) = self.low, self.high
        shares = (1 + _with_ends(self.degree)) / 2
        values = np.array([self.value(low * (1 - s) + high * s) for s in shares])
        order = max(self.degree, 2)
        k = np.arange(order + 1)
        errors = self.remainder(low, high) * k * (order - k) / (order * (order - 1))
        return np.tensordot(_from_values(self.degree, order), values, 1), errors

    @property
    def has_true_corners(self) -> bool:
        return True

    def halved(self) -> list[Patch]:
        return [replace(self, **box) for box in self._boxes(0)]  # type: ignore[arg-type]


def interpolation_factor(degree: int) -> float:
    """The remainder on [-1, 1], over s(1 - s), if the next Taylor coefficient is at most one.

    The product of the distances to the nodes is (1 - x²) |U(x)| / 2^(degree - 1), for Chebyshev's
    polynomial U of the second kind, which is at most `degree`.
    """
    return float(4 * degree / 2 ** (degree - 1))


@dataclass(frozen=True, eq=False)
class Series(Patch):
    """For a polynomial of any degree, which is restricted to each half exactly."""

    #: Its Chebyshev coefficients on the box.
    series: Array
    #: The ε of the polynomial itself.
    error: float

    @staticmethod
    def of(values: Array, yardstick: Array, error: float) -> "Series":
        """From the values on a grid of Chebyshev points of the first kind."""
        ends = np.ones(values.ndim - 2)
        return Series(-ends, ends, yardstick, series_of(values, len(ends)), error)

    @cached_property
    def enclosure(self) -> tuple[Array, Array]:
        coefficients = self.series[self._head]
        for axis in range(len(self.low)):
            coefficients = _along(_from_series(coefficients.shape[axis] - 1), coefficients, axis)
        return coefficients, np.full(coefficients.shape[:-2], self.error + self._tail)

    @property
    def has_true_corners(self) -> bool:
        return self._tail <= max(self.error, PRODUCT_ERROR * self._sizes.max()) / 100

    def halved(self) -> list[Patch]:
        sizes, degrees = self._sizes, np.indices(self._sizes.shape)
        # A term that is linear in one parameter costs the bound nothing, so it counts for little.
        bends = np.where(degrees.sum(axis=0) > 1, 1, 0.01)
        axis = int(np.argmax([np.sum(sizes * bends * k**2) for k in degrees]))
        # High degrees that are all rounding go, which makes small patches quick.
        is_seen = sizes > 4 * EPSILON * sizes.max()
        kept = tuple(slice(k.max(initial=1) + 1) for k in np.nonzero(is_seen))
        error = self.error + max(float(sizes.sum() - sizes[kept].sum()), 0.0)
        series = self.series[kept]
        return [
            replace(self, series=_along(half, series, axis), error=error, **box)
            for half, box in zip(halves(series.shape[axis]), self._boxes(axis), strict=True)
        ]

    @property
    def _head(self) -> tuple[slice, ...]:
        return (slice(DEGREES[len(self.low)] + 1),) * len(self.low)

    @cached_property
    def _sizes(self) -> Array:
        """For each term, an ε for which it lies between ±εY."""
        whitening = gram_root(self.yardstick, np.sqrt(self.yardstick.diagonal()))
        return np.asarray(np.linalg.norm(whitening.T @ self.series @ whitening, axis=(-2, -1)))

    @cached_property
    def _tail(self) -> float:
        beyond = self._sizes.copy()
        beyond[self._head] = 0
        return float(beyond.sum())


def _along(matrix: Array, tensor: Array, axis: int) -> Array:
    return np.moveaxis(np.tensordot(matrix, tensor, (1, axis)), 0, axis)


def _with_ends(degree: int) -> Array:
    """Chebyshev points of the second kind, exactly symmetric, so that halves share their ends."""
    return np.sin(np.pi / 2 * np.linspace(-1, 1, degree + 1))


def _bernstein(points: Array, degree: int) -> Array:
    s, k = (1 + points[:, None]) / 2, np.arange(degree + 1)
    return np.asarray(special.comb(degree, k) * s**k * (1 - s) ** (degree - k))


@cache
def _from_series(degree: int, order: int | None = None) -> Array:
    """From Chebyshev coefficients to Bernstein's, which may be of a higher `order`."""
    points = _with_ends(order or degree)
    return np.linalg.solve(
        _bernstein(points, order or degree), chebyshev.chebvander(points, degree)
    )


@cache
def _from_values(degree: int, order: int) -> Array:
    """Bernstein coefficients from the values at `_with_ends`. The end values are kept exactly."""
    inverse = np.linalg.inv(chebyshev.chebvander(_with_ends(degree), degree))
    matrix = _from_series(degree, order) @ inverse
    matrix[[0, -1]] = np.eye(degree + 1)[[0, -1]]
    return np.asarray(matrix)
