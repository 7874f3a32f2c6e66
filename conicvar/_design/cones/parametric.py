"""Cones that a family of covariances Σ(θ) generates, for θ in an interval or a box."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from conicvar._design.cones.base import Cone, as_covariance
from conicvar._design.cones.curve_rays import CurveRays
from conicvar._design.cones.curves import Box, Curve, require_entries
from conicvar._design.cones.members import Continuum, Generators, Member
from conicvar._design.cones.patches import Interpolated, Patch, Series
from conicvar._design.cones.pieces import Piece
from conicvar._matrices.operators.base import Explicit, Operator, as_operator
from conicvar._matrices.operators.recomputed import Recomputed
from conicvar._matrices.operators.units import Units, typical_variances
from conicvar._matrices.symmetry.symmetry import Symmetry
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, Parameter, parameter_text
from conicvar._support.limits import require_memory, require_time

#: By its number of parameters: about the fewest nodes that a curve needs, unless it is straight.
FEWEST_NODES = {1: 16, 2: 64, 3: 256}
#: The members of a family that are kept at hand have at most this many entries in all.
KEPT_ENTRIES = 8_000_000
#: A proof keeps so many small covariances, since neighbouring patches share their ends.
KEPT_VALUES = 400


class Parametric(Cone):
    """The multiples of a continuous family of covariances Σ(θ), and their sums.

    The family is replaced by a polynomial in θ, which is compared with it at 65 test points. So the
    guarantee covers every θ provided that the function has no spike that lies wholly between those.
    A smooth function is matched to about rounding error. At a kink the match is rougher: each
    result allows for that error, and states it.

    Args:
        function: Maps θ to an n x n covariance matrix. θ is a number, or a vector if the ends are.
        low: The least θ, or a list of two or three such.
        high: The greatest θ, likewise.

    Raises:
        TooLargeError: If the matrices that describe the family have over 200 million entries.
        ConicVarError: If a value is not PSD, or if no polynomial comes near the function, as at a
            jump.
    """

    #: What a report calls θ.
    _parameter_name = "the parameter"
    #: In the user's units.
    _given_curve: Curve

    def __init__(self, function: Callable[[Any], Any], *, low: Any, high: Any) -> None:
        if not callable(function):
            raise ConicVarError("function must map a number or a vector to a covariance matrix")
        box = Box.of(low, high)

        def called(parameter: Parameter) -> Any:
            return function(np.array(parameter) if isinstance(parameter, tuple) else parameter)

        def checked(parameter: Parameter) -> Operator:
            name = f"function({parameter_text(parameter)})"
            return as_covariance(as_operator(called(parameter), name, self._n), name)

        lowest = box.parameter(-np.ones(box.dimension))
        first = called(lowest)
        if isinstance(first, np.ndarray) and first.ndim:
            require_entries(FEWEST_NODES[box.dimension], len(first), len(first))
        self._describe(as_operator(first, f"function({parameter_text(lowest)})").size, box)
        # The function is not kept, since what it refers to may change.
        self._given_curve = Curve.of(checked, box)

    def _describe(self, n: int, box: Box) -> None:
        self._n = n
        self._box = box
        self._units = Units()

    @property
    def size(self) -> int:
        return self._n

    def __repr__(self) -> str:
        low, high = (parameter_text(end.tolist()) for end in (self._box.low, self._box.high))
        return f"{type(self).__name__}(n={self.size}, low={low}, high={high})"

    def _at(self, point: Array) -> Operator:
        """Σ, in the user's units."""
        return self._given_curve.at(point)

    @property
    def _curve(self) -> Curve:
        curve = self._given_curve
        return replace(curve, nodes=list(map(self._units.covariance, curve.nodes)))

    def _extreme_rays(self) -> Generators:
        """A search holds on to hundreds of members, so only the latest keep their entries."""

        @lru_cache(max(KEPT_ENTRIES // self._n**2, 1))
        def matrix(point: tuple[float, ...]) -> Operator:
            sigma = self._at(np.array(point))
            if isinstance(sigma, Explicit):
                require_time("evaluating a curve")
            return self._units.covariance(sigma)

        def member(point: Array) -> Member:
            point = self._member_near(point)
            parameter = self._box.parameter(point)
            name = f"{self._parameter_name} {parameter_text(parameter)}"
            return Member(Recomputed(self._n, partial(matrix, tuple(point))), name, parameter)

        if np.all(self._box.low == self._box.high):
            return [member(np.zeros(self._box.dimension))]
        return [Continuum(member, self._parameter_name.rstrip(" ="), self._points, self._enclosing)]

    @property
    def _points(self) -> Array:
        return self._given_curve.points

    def _member_near(self, point: Array) -> Array:
        return np.asarray(self._given_curve.members_near(point[None])[0])

    def _enclosing(self, columns: Array) -> Patch:
        curve, columns = self._given_curve, self._units.outcomes(columns)
        values = np.array([node.estimate(columns) for node in curve.nodes])
        values = values.reshape(*curve.counts, *values.shape[1:])
        return Series.of(values, curve.yardstick.estimate(columns), curve.error)

    def _hints(self) -> Sequence[Operator]:
        return [self._units.covariance(self._given_curve.nodes[0])]

    def _variances(self) -> Array:
        nodes = self._given_curve.nodes
        some = nodes[0], nodes[len(nodes) // 2], nodes[-1]
        return typical_variances(list(map(self._units.covariance, some)))

    def _in_units(self, units: Units) -> Cone:
        cone = copy.copy(self)
        cone._units = self._units.then(units)
        return cone

    def _pieces(self, symmetry: Symmetry) -> list[Piece] | None:
        piece = CurveRays.under(symmetry, self._curve)
        return None if piece is None else [piece]

    def _caveats(self) -> Sequence[str]:
        curve = self._given_curve
        degrees = " x ".join(str(count - 1) for count in curve.counts)
        if curve.is_rough:
            return [
                f"{self!r} is not smooth, and a polynomial of degree {degrees} follows it only to "
                f"about {curve.error:.0e}, as estimated at other points. The guarantee allows for "
                "that error, which limits how sharp it is."
            ]
        return [
            f"the guarantee on {self!r} rests on the function's being smooth. It was replaced by "
            f"a polynomial of degree {degrees}, whose error is only estimated, as "
            f"{curve.error:.0e} at other points."
        ]


class CorrelationModel(Parametric):
    """A family of correlation matrices with a formula. Its polynomial is made only if needed."""

    #: Of the polynomials that enclose it.
    _degree = 8

    def _correlations(self, parameter: Any) -> Operator:
        raise NotImplementedError

    def _remainder(self, low: float, high: float) -> float:
        """Between two points: the largest sum over a row of the errors in interpolating the
        correlations, over s(1 - s), where s runs from zero to one."""
        raise NotImplementedError

    def _member_near(self, point: Array) -> Array:
        return point

    def _enclosing(self, columns: Array) -> Patch:
        columns = self._units.outcomes(columns)

        @lru_cache(KEPT_VALUES)
        def value(point: float) -> Array:
            return np.asarray(self._at(np.array([point])).estimate(columns))

        ends = np.ones(1)
        return Interpolated(-ends, ends, columns.T @ columns, value, self._degree, self._remainder)

    def _at(self, point: Array) -> Operator:
        return self._correlations(self._box.parameter(point))

    @cached_property
    def _given_curve(self) -> Curve:  # type: ignore[override]
        require_entries(FEWEST_NODES[1], self._n, self._n)
        require_memory(FEWEST_NODES[1] * self._n**2 / 2, f"the matrices of {self!r}")
        return Curve.of(self._correlations, self._box)

    def _variances(self) -> Array:
        return self._units.outcomes(np.ones(self._n)) ** 2

    def _caveats(self) -> Sequence[str]:
        is_rough = "_given_curve" in vars(self) and self._given_curve.is_rough
        return super()._caveats() if is_rough else ()
