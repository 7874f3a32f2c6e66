"""A family of covariances Σ(θ), for θ in a box, held as a polynomial. Any such is called a *curve*.

A grid of θ is not enough, since an optimum exploits the gaps between its points. So the family is
held by its values at Chebyshev points. Then tr(BΣ(θ)) is a polynomial too, and can be bounded.

A *point* is θ rescaled to the cube [-1, 1]ᵈ. Each Σ(θ) has unit trace in the units in which the
curve's rows are alike, and the polynomial matches it there.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from conicvar._matrices.operators.base import Combination, Explicit, Identity, Operator, combine
from conicvar._matrices.operators.units import Units, diagonal_of, typical_variances
from conicvar._numerics.chebyshev import grid, interpolation
from conicvar._numerics.linalg import PRODUCT_ERROR
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import Array, Parameter, as_array
from conicvar._support.limits import require_memory, require_time

#: The numbers of Chebyshev points that are tried along an axis, until the polynomial matches.
NODE_COUNTS = (2, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
#: By the number of parameters: the match that is aimed at, and the most points in all.
AIMS, NODE_LIMITS = {1: PRODUCT_ERROR, 2: 1e-11, 3: 1e-9}, {1: 512, 2: 6200, 3: 14_000}
#: The polynomial is compared with the curve at this many other points on each line.
TEST_POINTS = 65
#: Where the other parameters are held, on those lines that pass through the box.
INNER_LINES = ((-0.37, 0.11), (0.07, 0.53), (0.59, -0.41))
#: A worse match than the first is that of a kink, and a worse one than the second that of a jump.
SMOOTH_MATCH, ROUGHEST_MATCH = 1e-8, 5e-3
#: At a kink the error is multiplied by this, since the test points can miss its narrow peak.
KINK_ALLOWANCE = 8.0
#: The most numbers that the matrices at the Chebyshev points may have in all.
ENTRY_LIMIT = 2e8
#: A matrix that is stored by its structure counts as one of at most this many rows.
STRUCTURED_ROWS = 2000


@dataclass(frozen=True)
class Box:
    """The ends of the parameters: two numbers, or two vectors."""

    low: Array
    high: Array
    #: Whether points are spread evenly in the logarithm.
    is_geometric: bool = False

    @staticmethod
    def of(low: Any, high: Any) -> "Box":
        box = Box(as_array(low, "low"), as_array(high, "high"))
        if box.low.shape != box.high.shape or box.low.ndim > 1 or np.any(box.low > box.high):
            raise ConicVarError(
                f"low and high must be numbers in order, or two lists of such, not {low!r} and "
                f"{high!r}"
            )
        if box.dimension not in AIMS:
            raise ConicVarError(f"a family may have one to three parameters, not {box.dimension}")
        return box

    @property
    def dimension(self) -> int:
        return int(self.low.size)

    def parameter(self, point: Array) -> Parameter:
        share = (1 + np.reshape(point, self.low.shape)) / 2
        if self.is_geometric:
            value = self.low ** (1 - share) * self.high**share
        else:
            value = self.low * (1 - share) + self.high * share
        value = np.clip(value, self.low, self.high)
        return tuple(value.tolist()) if self.low.ndim else float(value)


@dataclass(frozen=True)
class Curve:
    box: Box
    #: How many Chebyshev points of the first kind each axis has, and Σ on their `grid`.
    counts: tuple[int, ...]
    nodes: Sequence[Operator]
    #: The polynomial's largest relative error.
    error: float
    #: A diagonal matrix that has the size of the largest Σ, in the units in which the rows are
    #: alike.
    yardstick: Operator

    @staticmethod
    def of(function: Callable[[Parameter], Operator], box: Box) -> "Curve":
        """Raises if no polynomial of a moderate degree comes near `function`."""
        sampler = _Sampler(function, box)
        counts = [sampler.count_along(axis) for axis in range(box.dimension)]
        while prod(counts) > NODE_LIMITS[box.dimension]:
            counts[np.argmax(counts)] = NODE_COUNTS[NODE_COUNTS.index(max(counts)) - 1]
        require_room(prod(counts), sampler.first)
        nodes = sampler.at(grid([chebpts1(count) for count in counts]))
        tests = np.vstack([sampler.scattered, grid([np.array([-1.0, 1.0])] * box.dimension)])
        images = sampler.images(nodes)
        error = _error(interpolation(counts, tests) @ images, sampler.seen(tests))
        if error > ROUGHEST_MATCH:
            raise ConicVarError(
                f"the function is not smooth enough: a polynomial through {len(nodes)} of its "
                f"values still misses it by {error:.0e}. Split the interval at any jump and add "
                "the cones, or move its ends away from a pole"
            )
        allowance = KINK_ALLOWANCE if error > SMOOTH_MATCH else 1.0
        size = float(np.linalg.norm(images, axis=1).max())
        yardstick = sampler.units.inverse.covariance(size * Identity(sampler.first.size))
        return Curve(box, tuple(counts), nodes, allowance * error, yardstick)

    @property
    def is_rough(self) -> bool:
        """Whether the polynomial's values between the nodes are too far off to count as members."""
        return self.error > SMOOTH_MATCH

    @property
    def points(self) -> Array:
        """The parameters of the nodes."""
        return grid([chebpts1(count) for count in self.counts])

    def members_near(self, points: Array) -> Array:
        """On a rough curve only the nodes are known to be members."""
        from scipy.spatial import KDTree

        return self.points[KDTree(self.points).query(points)[1]] if self.is_rough else points

    def at(self, point: Array) -> Operator:
        shares = interpolation(self.counts, point[None])[0]
        n = self.nodes[0].size
        if n > STRUCTURED_ROWS:
            return Combination(n, tuple(zip(shares.tolist(), self.nodes, strict=True)))
        return Explicit((shares @ self._stacked).reshape(n, n))

    @cached_property
    def _stacked(self) -> Array:
        count, n = len(self.nodes), self.nodes[0].size
        require_memory(count * n**2, f"the {count} matrices of this curve")
        stacked = np.empty((count, n * n))
        for row, node in zip(stacked, self.nodes, strict=True):
            row[:] = node._dense().ravel()
        return stacked


def require_room(count: int, example: Operator) -> None:
    is_dense = isinstance(example, Explicit) and isinstance(example.matrix, np.ndarray)
    require_entries(count, example.size, example.size if is_dense else STRUCTURED_ROWS)
    require_memory(count * example.size**2 * is_dense, f"the {count} matrices of this curve")


def require_entries(count: int, n: int, counted_rows: int) -> None:
    if count * min(n, counted_rows) ** 2 > ENTRY_LIMIT:
        raise TooLargeError(
            f"this curve needs at least {count} matrices of {n:,} rows to describe it. Use fewer "
            "rows, or a shorter interval"
        )


class _Sampler:
    """Evaluates a function at points, and compares its values by their images of two vectors."""

    def __init__(self, function: Callable[[Parameter], Operator], box: Box) -> None:
        self._function = function
        self._box = box
        rng = np.random.default_rng(0)
        ends = [function(box.parameter(np.full(box.dimension, x))) for x in (-1.0, 0.0, 1.0)]
        self.first = ends[0]
        self.units = Units.evening_out(typical_variances(ends))
        self._probes = rng.standard_normal((self.first.size, 2))
        self._known: dict[bytes, Array] = {}
        self._line = np.cos(np.pi * np.linspace(0, 1, TEST_POINTS) ** 1.1)
        self.scattered = np.column_stack(
            [rng.permutation(self._line) for _ in range(box.dimension)]
        )

    def at(self, points: Array) -> list[Operator]:
        return list(map(self._of_unit_trace, points))

    def _of_unit_trace(self, point: Array) -> Operator:
        require_time("evaluating a curve")
        x = self._function(self._box.parameter(point))
        return combine([(1 / (float(diagonal_of(self.units.covariance(x)).sum()) or 1.0), x)])

    def images(self, matrices: Iterable[Operator]) -> Array:
        return np.array([self.units.covariance(x)._apply(self._probes).ravel() for x in matrices])

    def seen(self, points: Array) -> Array:
        for point in points:
            if point.tobytes() not in self._known:
                self._known[point.tobytes()] = self.images(self.at(point[None]))[0]
        return np.array([self._known[point.tobytes()] for point in points])

    def count_along(self, axis: int) -> int:
        """The nodes that an axis needs on the edges of the box, and on some lines through it."""
        dimension, best = self._box.dimension, (np.inf, 0)
        corners = product([-1.0, 1.0], repeat=dimension - 1)
        others = {*corners, *(point[: dimension - 1] for point in INNER_LINES)}

        def on_lines(values: Array) -> Array:
            lines = [
                np.insert(np.tile(x, (len(values), 1)), axis, values, 1) for x in sorted(others)
            ]
            return np.stack([self.seen(line) for line in lines], axis=1)

        wanted = on_lines(self._line)
        if not wanted.any():
            raise ConicVarError("the function gives nothing but zero matrices")
        for count in NODE_COUNTS:
            if best[0] <= ROUGHEST_MATCH / KINK_ALLOWANCE and not self._has_room(count):
                break
            require_room(count, self.first)
            shares = interpolation([count], self._line[:, None])
            error = _error(np.tensordot(shares, on_lines(chebpts1(count)), 1), wanted)
            if best[0] <= SMOOTH_MATCH / 100 and error > best[0] / 2:
                break  # What is left is the function's own rounding.
            best = (error, count)
            if best[0] <= AIMS[dimension]:
                break
        return best[1]

    def _has_room(self, count: int) -> bool:
        others = 8 ** (self._box.dimension - 1)
        fits = count * others * min(self.first.size, STRUCTURED_ROWS) ** 2 <= ENTRY_LIMIT
        return bool(fits and count * others <= NODE_LIMITS[self._box.dimension])


def _error(found: Array, wanted: Array) -> float:
    sizes = np.linalg.norm(wanted, axis=-1)
    known = sizes > 0  # A zero matrix has no direction to match.
    return float(np.max(np.linalg.norm(found - wanted, axis=-1)[known] / sizes[known]))
