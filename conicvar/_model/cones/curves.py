"""Cones that a curve of covariances Σ(θ) generates, for θ in an interval.

A grid of θ is not enough, since an optimum exploits the gaps between its points. So the curve is
held as a polynomial in θ, by its values at Chebyshev points. Then tr(BΣ(θ)) is a polynomial too,
and its least value is at an end or at a root of its derivative. See Trefethen, Approximation
Theory and Approximation Practice (2013).

Inside this file a *point* is θ rescaled to [-1, 1]. Each Σ(θ) has unit trace in the units in which
the curve's rows are alike, and the polynomial matches it there.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from conicvar._model.cones.base import Cone, as_covariance, typical_variances
from conicvar._model.cones.pieces import Completion, Margin, Piece, Rays
from conicvar._operators.base import Operator, as_operator
from conicvar._operators.units import Units, diagonal_of
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import Array, Sparse, as_array
from conicvar._support.linalg import EPSILON, PRODUCT_ERROR
from conicvar._symmetry.symmetry import Blocks, Symmetry

#: The numbers of Chebyshev points that are tried, until the polynomial matches the curve.
NODE_COUNTS = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
#: It is compared with the curve at this many other points.
TEST_POINTS = 65
#: A function with rounding of its own may stop short of `PRODUCT_ERROR`, but not of this.
ROUGHEST_MATCH = 1e-10
#: The most numbers that the matrices at the Chebyshev points may have in all.
ENTRY_LIMIT = 1e8
#: Where a program is written out once, the curve is replaced by this many points. Where points are
#: added in rounds, it starts with the second number.
FINE_POINTS, FIRST_POINTS = 513, 13
#: Around a worst point, others are added at these shares of the distance between its neighbours.
OFFSETS = np.array([-1 / 4, -1 / 12, 0, 1 / 12, 1 / 4])
#: How near the cone a matrix must be to count as a member, and how often the search for its
#: parts zooms in.
MEMBER_TOLERANCE, ZOOMS = 1e-7, 4


@dataclass(frozen=True)
class Curve:
    low: float
    high: float
    #: Σ at the Chebyshev points of the first kind.
    nodes: Sequence[Operator]
    #: The largest relative error of the polynomial at the test points.
    error: float

    @staticmethod
    def of(function: Callable[[float], Operator], low: float, high: float) -> "Curve":
        """Raises if no polynomial of a moderate degree matches `function`."""

        ends = [function(parameter) for parameter in (low, (low + high) / 2, high)]
        size, units = ends[0].size, Units.evening_out(typical_variances(ends))
        probes = np.random.default_rng(0).standard_normal((size, 2))

        def at(points: Array) -> Iterator[Operator]:
            for matrix in (function(_parameter(low, high, x)) for x in points):
                yield matrix / (float(diagonal_of(units.covariance(matrix)).sum()) or 1.0)

        def images(matrices: Iterable[Operator]) -> Array:
            return np.array([units.covariance(x)._apply(probes).ravel() for x in matrices])

        tests = np.linspace(-1, 1, TEST_POINTS)
        wanted = images(at(tests))
        known = wanted.any(axis=1)  # A zero matrix has no direction to match.
        if not known.any():
            raise ConicVarError("the function gives nothing but zero matrices")
        tests, wanted, best = tests[known], wanted[known], Curve(low, high, (), np.inf)
        for count in NODE_COUNTS:
            if count * min(size, 2000) ** 2 > 2 * ENTRY_LIMIT:
                raise TooLargeError(
                    f"this curve needs over {count} matrices of {size:,} rows to describe it. "
                    "Use fewer rows, or a shorter interval"
                )
            nodes = list(at(chebyshev.chebpts1(count)))
            missed = _interpolation(count, tests) @ images(nodes) - wanted
            error = float(np.max(np.linalg.norm(missed, axis=1) / np.linalg.norm(wanted, axis=1)))
            if best.error <= ROUGHEST_MATCH and error > best.error / 2:
                break
            if (best := Curve(low, high, nodes, error)).error <= PRODUCT_ERROR:
                break
        if best.error > ROUGHEST_MATCH:
            raise ConicVarError(
                f"the function is not smooth enough on [{low:g}, {high:g}]: a polynomial through "
                f"{len(best.nodes)} of its values still misses it by {best.error:.0e}. Split the "
                "interval at any jump or kink and add the cones, or move its ends away from a pole"
            )
        return best


class CurveRays(Rays):
    """The whole curve for margins and membership, and finitely many `points` for a program."""

    is_finite = False

    def __init__(self, curve: Curve, symmetry: Symmetry, values: Array, points: Array) -> None:
        """`values` has one `Blocks.vector` for each of the curve's nodes."""
        self.curve, self.symmetry, self.points, self._values = curve, symmetry, points, values

    @classmethod
    def under(cls, symmetry: Symmetry, curve: Curve) -> Self | None:
        if len(curve.nodes) * symmetry.packing.length > ENTRY_LIMIT:
            raise TooLargeError(
                f"this curve needs {len(curve.nodes)} dense matrices of {symmetry.n:,} rows. Use "
                "fewer rows, or a shorter interval"
            )
        values = np.empty((len(curve.nodes), symmetry.packing.length))
        for k, node in enumerate(curve.nodes):
            if (blocks := symmetry.reduce(node)) is None:
                return None
            values[k] = blocks.vector()
        return cls(curve, symmetry, values, chebyshev.chebpts2(FINE_POINTS))

    @cached_property
    def generators(self) -> list[Blocks]:  # type: ignore[override]
        vectors = _interpolation(len(self._values), self.points) @ self._values
        return [self.symmetry.unpack(vector / np.linalg.norm(vector)) for vector in vectors]

    @property
    def dimension(self) -> int:
        return len(self.points)

    @property
    def span(self) -> Sparse:
        return sparse.csr_array(self._values)

    @cached_property
    def rays(self) -> Sparse:
        return sparse.csr_array(self._values)

    def coarse(self) -> Piece:
        return self._on(chebyshev.chebpts2(FIRST_POINTS))

    def sampled(self) -> Piece:
        return Rays(self.generators)

    def refined(self, b: Blocks) -> Piece:
        points, values = self._local_minima(b)
        added = [self.points]
        for point in points[values < 0]:
            k = np.clip(np.searchsorted(self.points, point), 1, len(self.points) - 1)
            added.append(point + OFFSETS * (self.points[k] - self.points[k - 1]))
        return self._on(np.concatenate(added)) if len(added) > 1 else self

    def margin(self, b: Blocks, proof: Completion | None = None) -> Margin:
        points, values = self._local_minima(b)
        worst, least = points[values.argmin()], float(values.min())
        sigma = _interpolation(len(self._values), np.array([worst]))[0] @ self._values
        allowance = self.curve.error * b.frobenius() * float(np.linalg.norm(sigma))
        parameter = _parameter(self.curve.low, self.curve.high, worst)
        witness, traces = (
            self.symmetry.unpack(sigma),
            self._values @ self.symmetry.identity().vector(),
        )
        lower = (least - allowance) / (traces.min() if least < allowance else traces.max())
        return Margin(lower, least / witness.trace(), witness.times(1 / witness.trace()), parameter)

    def shortfall(self, b: Blocks, proof: Completion | None) -> Blocks:
        return b.times(0)

    def contains(self, sigma: Blocks) -> bool:
        """Nonnegative least squares on a grid, which is made finer around the points in use."""
        from scipy.optimize import nnls

        frame, nodes = self._orthonormal
        vector = sigma.vector() / (sigma.frobenius() or 1.0)
        inside = frame.T @ vector
        outside = np.linalg.norm(vector - frame @ inside)
        angles, spacing = np.linspace(0, np.pi, FINE_POINTS, retstep=True)
        for _ in range(ZOOMS if outside <= MEMBER_TOLERANCE else 0):
            members = nodes @ _interpolation(len(self._values), np.cos(angles)).T
            members /= np.linalg.norm(members, axis=0)
            shares, missed = nnls(members, inside, maxiter=100 * len(angles))
            if np.hypot(missed, outside) <= MEMBER_TOLERANCE:
                return True
            around = angles[shares > 0, None] + spacing * np.linspace(-1, 1, 17)
            angles, spacing = np.unique(np.append(angles, around)), spacing / 8
        return False

    @cached_property
    def _orthonormal(self) -> tuple[Array, Array]:
        return tuple(np.linalg.qr(self._values.T))  # type: ignore[return-value]

    def _on(self, points: Array) -> Self:
        points = np.unique(np.clip(points, -1, 1))
        return type(self)(self.curve, self.symmetry, self._values, points)

    def _local_minima(self, b: Blocks) -> tuple[Array, Array]:
        """The points where tr(BΣ) is no larger than nearby, and its values there."""
        series = _chebyshev_series(self._values @ b.vector())
        slope = chebyshev.chebder(series)
        slope = chebyshev.chebtrim(slope, EPSILON * np.abs(slope).max())
        # Every root's real part is tried, since rounding can push a double root off the axis.
        points = np.unique(np.clip([-1.0, 1.0, *chebyshev.chebroots(slope).real], -1, 1))
        values = chebyshev.chebval(points, series)
        padded = np.pad(values, 1, constant_values=np.inf)
        lowest = (values < padded[:-2]) & (values <= padded[2:])
        return points[lowest], values[lowest]


class Parametric(Cone):
    """The multiples of a smooth curve of covariances Σ(θ), and their sums.

    The curve is replaced by a polynomial in θ that matches it to rounding at 65 test points. So
    the guarantee covers every θ provided that the function is smooth: it must have no spike that
    lies wholly between those points.

    Args:
        function: Maps a number θ to an n x n covariance matrix.
        low: The least θ.
        high: The greatest θ.

    Raises:
        ConicVarError: If a value is not PSD, or if no polynomial of degree up to 511 matches the
            function, as at a jump or a kink.
    """

    def __init__(self, function: Callable[[float], Any], *, low: float, high: float) -> None:
        if not callable(function):
            raise ConicVarError("function must map a number to a covariance matrix")
        low, high = as_interval(low, high)
        size = as_operator(function(low), f"function({low:g})").size

        def checked(parameter: float) -> Operator:
            name = f"function({parameter:.6g})"
            return as_covariance(as_operator(function(parameter), name, size), name)

        self._curve = Curve.of(checked, low, high)

    @property
    def size(self) -> int:
        return self._curve.nodes[0].size

    def __repr__(self) -> str:
        curve = self._curve
        return f"{type(self).__name__}(n={self.size}, low={curve.low:g}, high={curve.high:g})"

    def _hints(self) -> Sequence[Operator]:
        return self._curve.nodes[:1]

    def _variances(self) -> Array:
        nodes = self._curve.nodes
        return typical_variances([nodes[0], nodes[len(nodes) // 2], nodes[-1]])

    def _in_units(self, units: Units) -> Cone:
        cone = copy.copy(self)
        cone._curve = replace(self._curve, nodes=list(map(units.covariance, self._curve.nodes)))
        return cone

    def _pieces(self, symmetry: Symmetry) -> list[Piece] | None:
        return None if (piece := CurveRays.under(symmetry, self._curve)) is None else [piece]

    def _caveats(self) -> Sequence[str]:
        return [
            f"the guarantee on {self!r} rests on the function's being smooth. It was replaced by "
            f"a polynomial of degree {len(self._curve.nodes) - 1}, which matches it to "
            f"{self._curve.error:.0e} at {TEST_POINTS} other points."
        ]


def as_interval(low: Any, high: Any) -> tuple[float, float]:
    ends = as_array(low, "low"), as_array(high, "high")
    if any(end.ndim for end in ends) or ends[0] > ends[1]:
        raise ConicVarError(f"low and high must be numbers in order, not {low!r} and {high!r}")
    return float(ends[0]), float(ends[1])


def _parameter(low: float, high: float, point: float) -> float:
    return float(np.clip((low * (1 - point) + high * (1 + point)) / 2, low, high))


def _chebyshev_series(values: Array) -> Array:
    """The coefficients of the polynomial with these values at the Chebyshev points."""
    from scipy.fft import dct

    series = dct(values[::-1]) / len(values)
    series[0] /= 2
    return np.asarray(series)


def _interpolation(count: int, points: Array) -> Array:
    """The map from values at `count` Chebyshev points to the values at `points`."""
    from scipy.interpolate import BarycentricInterpolator

    nodes = chebyshev.chebpts1(count)
    weights = (-1.0) ** np.arange(count) * np.sqrt(1 - nodes**2)
    return np.asarray(BarycentricInterpolator(nodes, np.eye(count), wi=weights)(points))
