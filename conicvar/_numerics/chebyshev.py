"""Functions on the cube [-1, 1]ᵈ, as tensor products of Chebyshev polynomials.

See Trefethen, Approximation Theory and Approximation Practice (2013).
"""

import heapq
from collections.abc import Callable, Sequence
from functools import cache, reduce
from itertools import count

import numpy as np
from numpy.polynomial import chebyshev

from conicvar._numerics.linalg import EPSILON
from conicvar._support.inputs import Array

#: The bounds on a polynomial's least value are taken from at most this many cells.
CELL_LIMIT = 4000
#: Beyond this degree roots are slow to find, so a grid is used, with so many points a degree.
ROOT_LIMIT, OVERSAMPLING = 130, 32


def grid(axes: Sequence[Array]) -> Array:
    """Every combination of the axes' values, one in each row. The last axis runs fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def series_of(values: Array, dimension: int | None = None) -> Array:
    """The coefficients, from the values at Chebyshev points of the first kind.

    The points lie along the first `dimension` axes, which by default are all.
    """
    from scipy.fft import dctn

    axes = tuple(range(values.ndim if dimension is None else dimension))
    series = dctn(np.flip(values, axes), axes=axes)
    for axis in axes:
        factors = np.full(values.shape[axis], 1 / values.shape[axis])
        factors[0] /= 2
        series = np.moveaxis(np.moveaxis(series, axis, -1) * factors, -1, axis)
    return np.asarray(series)


def interpolation(counts: Sequence[int], points: Array) -> Array:
    """The map from values on the `grid` of first-kind points to those at the rows of `points`."""
    each = [_interpolator(length)(x) for length, x in zip(counts, points.T, strict=True)]
    return reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(points), -1), each)


@cache
def _interpolator(length: int) -> Callable[[Array], Array]:
    from scipy.interpolate import BarycentricInterpolator

    nodes = chebyshev.chebpts1(length)
    weights = (-1.0) ** np.arange(length) * np.sqrt(1 - nodes**2)
    return BarycentricInterpolator(nodes, np.eye(length), wi=weights)  # type: ignore[no-any-return]


def evaluated(series: Array, points: Array) -> Array:
    values = np.tensordot(chebyshev.chebvander(points[:, 0], len(series) - 1), series, 1)
    for x in points.T[1:]:
        values = np.einsum("pk,pk...->p...", chebyshev.chebvander(x, values.shape[1] - 1), values)
    return np.asarray(values)


def local_minima(series: Array) -> tuple[Array, Array]:
    """Points where the polynomial is no larger than nearby, the lowest first, and its values.

    On an interval these are all of them. On a larger cube they come from a search, which
    `lower_bound` confirms.
    """
    points = _stationary(series) if series.ndim == 1 else _descended(series)
    values = evaluated(series, points)
    return points[np.argsort(values)], np.sort(values)


def _stationary(series: Array) -> Array:
    if len(series) > ROOT_LIMIT:
        return _polished(series)
    slope = chebyshev.chebder(series)
    slope = chebyshev.chebtrim(slope, EPSILON * np.abs(slope).max())
    # Every root's real part is tried, since rounding can push a double root off the axis.
    points = np.unique(np.clip([-1.0, 1.0, *chebyshev.chebroots(slope).real], -1, 1))
    values = chebyshev.chebval(points, series)
    padded = np.pad(values, 1, constant_values=np.inf)
    return np.asarray(points[(values < padded[:-2]) & (values <= padded[2:]), None])


def _polished(series: Array) -> Array:
    """The minima on a grid that is far finer than any wiggle, refined by Newton's method."""
    from scipy.fft import dct

    values = dct(np.append(2 * series[0], series[1:]), type=1, n=OVERSAMPLING * len(series) + 1)
    padded = np.pad(values, 1, constant_values=np.inf)
    line = chebyshev.chebpts2(len(values))[::-1]
    lowest = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
    low, high = line[np.minimum(lowest + 1, len(line) - 1)], line[np.maximum(lowest - 1, 0)]
    points, slope = line[lowest], chebyshev.chebder(series)
    for _ in range(3):
        first, second = (chebyshev.chebval(points, s) for s in (slope, chebyshev.chebder(slope)))
        points = np.clip(points - first / np.where(second > 0, second, np.inf), low, high)
    return np.asarray(points[:, None])


def _descended(series: Array, most: int = 12) -> Array:
    from scipy.ndimage import minimum_filter
    from scipy.optimize import minimize

    axes = [chebyshev.chebpts2(2 * length + 1) for length in series.shape]
    pairs = zip(axes, series.shape, strict=True)
    values = _transformed(series, [chebyshev.chebvander(x, length - 1) for x, length in pairs])
    lowest = np.flatnonzero(values == minimum_filter(values, 3, mode="nearest"))
    series = series / (np.abs(series).sum() or 1.0)
    slopes = [chebyshev.chebder(series, axis=axis) for axis in range(series.ndim)]

    def with_slope(x: Array) -> tuple[float, Array]:
        return evaluated(series, x[None])[0], np.array([evaluated(s, x[None])[0] for s in slopes])

    options = {"bounds": [(-1, 1)] * series.ndim, "options": {"ftol": 0, "gtol": 1e-10}}
    starts = grid(axes)[lowest[np.argsort(values.ravel()[lowest])[:most]]]
    return np.array([minimize(with_slope, x, jac=True, **options).x for x in starts])


def lower_bound(series: Array, wanted: float) -> float:
    """A bound on the polynomial over the cube. Cells are halved until it reaches `wanted`."""
    if series.ndim == 1:
        return float(local_minima(series)[1][0])
    order, cells = count(), [(_cell_bound(series), -1, series)]
    while cells[0][0] < wanted and len(cells) < CELL_LIMIT:
        _, _, cell = heapq.heappop(cells)
        degrees = np.indices(cell.shape)
        axis = int(np.argmax([np.sum(np.abs(cell) * k * (degrees.sum(0) > 1)) for k in degrees]))
        for half in halves(cell.shape[axis]):
            part = _trimmed(np.moveaxis(np.tensordot(half, cell, (1, axis)), 0, axis))
            heapq.heappush(cells, (_cell_bound(part), next(order), part))
    return float(cells[0][0])


def _cell_bound(series: Array) -> float:
    """The terms that are linear in each variable are least at a corner; the others are small."""
    linear = series[(slice(2),) * series.ndim]
    corners = _transformed(linear, [np.array([[1, -1], [1, 1]])[:, :k] for k in linear.shape])
    return float(corners.min() - (np.abs(series).sum() - np.abs(linear).sum()))


def _trimmed(series: Array) -> Array:
    """Without the high degrees that are all rounding, and lowered by what those could add."""
    is_seen = np.abs(series) > EPSILON * np.abs(series).max()
    kept = series[tuple(slice(k.max(initial=1) + 1) for k in np.nonzero(is_seen))].copy()
    kept.flat[0] -= np.abs(series).sum() - np.abs(kept).sum()
    return kept


@cache
def halves(length: int) -> list[Array]:
    """For each half of the interval, the map from coefficients to those on that half."""
    nodes = chebyshev.chebpts1(length)
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, length - 1))
    return [inverse @ chebyshev.chebvander((nodes + side) / 2, length - 1) for side in (-1, 1)]


def _transformed(series: Array, matrices: Sequence[Array]) -> Array:
    for matrix in matrices:
        series = np.tensordot(series, matrix, (0, 1))
    return series
