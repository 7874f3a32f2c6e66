"""The shapes of 2 x 2 designs, computed from the cone objects and the solver, for any drawing.

The matrix [[a, b], [b, c]] is the point ((a - c)/2, b, (a + c)/2). These axes keep the angles of
the trace inner product, and make the PSD cone round.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conicvar._design.cones import membership
from conicvar._design.cones.base import Cone, summands, unreduced_pieces
from conicvar._design.design import Design
from conicvar._design.priors import Prior
from conicvar._matrices.symmetry.symmetry import Symmetry
from conicvar._matrices.truncation.truncation import truncate
from conicvar._programs.solve.solve import solve
from conicvar._programs.solve.task import Task
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array

AXES = ("(a − c)/2", "b", "(a + c)/2")
CIRCLE = np.exp(2j * np.pi * np.arange(121) / 120)
#: Margins this far below zero, relative to the picture, are the solver's rounding.
SLACK = 1e-7
#: Each entry of A, and how to read it off a point.
ENTRIES = {
    "off-diagonal entry of A": (0, 1, 0),
    "second diagonal entry of A": (-1, 0, 1),
    "first diagonal entry of A": (1, 0, 1),
}
#: Directions that are this near each other look the same in a figure.
INDISTINCT = 1e-4


def point(matrix: Array) -> Array:
    (a, b), (_, c) = matrix
    return np.array([(a - c) / 2, b, (a + c) / 2])


def extreme_rays(cone: Cone) -> Array:
    """The cone's members of trace 2 that reach furthest in each direction, in order."""
    if not isinstance(cone, Cone) or cone.size != 2:
        raise ConicVarError("only cones of 2 x 2 matrices fit in three dimensions")
    pieces = unreduced_pieces(cone)
    symmetry = Symmetry.trivial(2)
    rays = list[Array]()
    for x, y in ((z.real, z.imag) for z in CIRCLE[:-1] * np.exp(0.01j)):
        direction = symmetry.only(0, np.array([[x, y], [y, -x]]))
        if (witness := membership.dual_margin(pieces, direction, 0.0).witness) is None:
            raise ConicVarError("the cone holds nothing but zero")
        ray = point(2 * np.asarray(witness))
        if all(np.linalg.norm(ray - known) > INDISTINCT for known in rays):
            rays.append(ray)
    return np.array(rays)


def name_of(cone: Cone) -> str:
    return " + ".join(type(part).__name__ for part in summands(cone))


def dual_rim(rays: Array) -> Array:
    """Where the dual's boundary leaves the unit cube. The dual is everything above that surface."""
    around = np.column_stack([CIRCLE.real, CIRCLE.imag])
    rim = np.column_stack([around, np.max(-around @ rays[:, :2].T, axis=1)])
    return np.asarray(rim / np.abs(rim).max(axis=1, keepdims=True))


@dataclass(frozen=True)
class PlaneSection:
    """A plane of estimators, on a grid over two of their entries."""

    labels: tuple[str, str]
    x: Array
    y: Array
    #: The margins of (C1) and (C2), and the criterion.
    c1: Array
    c2: Array
    values: Array
    marks: dict[str, Array]

    @property
    def both(self) -> Array:
        """Positive where A is conservative. The plane may lie in a face of (C1)'s set."""
        on_face = np.abs(self.c1) < 2 * SLACK * np.ptp(self.x)
        return np.where(on_face, self.c2, np.minimum(self.c1, self.c2))


class FeasibleSet:
    """The conservative estimators of a design, with W, ET and the optimum."""

    def __init__(self, design: Design, criterion: str, prior: Prior | None) -> None:
        self._rays = extreme_rays(design.cone)
        directions = np.column_stack([CIRCLE.real, CIRCLE.imag]) @ design.means.projector
        self.means = np.array(
            [point(2 * np.outer(v, v) / (v @ v)) for v in directions if v @ v > 0.1]
        )
        self._task = Task.of(design, criterion, prior, {}, unreduced=True)
        self.solution, self.title = solve(design, criterion, prior), self._task.kind.title
        matrices = design.weights, truncate(design.weights), self.solution.matrix
        names = "W", "ET", f"optimum ({criterion.replace('_', ' ')})"
        self.marks = {name: point(np.asarray(m)) for name, m in zip(names, matrices, strict=True)}

    @cached_property
    def reach(self) -> float:
        w, et, best = self.marks.values()
        return 1.6 * float(np.linalg.norm([et - w, best - w, w], axis=1).max() or 1.0)

    @property
    def levels(self) -> Array:
        """Values of the criterion in equal steps, among them the optimum's and ET's."""
        best = self.solution.value
        gap = self.solution.et_value - self.solution.value
        typical = 0.4 * max(abs(best), self._task.criterion.scale() / 2)
        return np.asarray(best + (gap if gap > typical / 8 else typical) * np.arange(5))

    def margins(self, points: Array) -> tuple[Array, Array]:
        c2 = (
            np.min(points @ self.means.T, axis=-1)
            if len(self.means)
            else np.ones(points.shape[:-1])
        )
        return np.min((points - self.marks["W"]) @ self._rays.T, axis=-1), c2

    def section(self, window: tuple[float, float, float, float] | None = None) -> PlaneSection:
        """The plane through the three marks; if they are in line, one that cuts into the set."""
        from scipy.interpolate import RectBivariateSpline

        (w, et, best), frame = self.marks.values(), list[Array]()
        for direction in (et - w, best - w, *self.reach * np.array([[0, 1, 1], [-1, 0, 1]])):
            direction = direction - sum((direction @ known) * known for known in frame)
            if len(frame) < 2 and np.linalg.norm(direction) > INDISTINCT * self.reach:
                frame.append(direction / np.linalg.norm(direction))
        readers, plane = np.array(list(ENTRIES.values())), np.array(frame)
        pairs = ([0, 1], [0, 2], [1, 2])
        pair = next(p for p in pairs if abs(np.linalg.det(readers[p] @ plane.T)) > 0.2)
        marks = {name: readers[pair] @ place for name, place in self.marks.items()}
        (x, y), half = np.mean(list(marks.values()), axis=0), self.reach
        left, right, low, high = window or (x - half, x + half, y - half, y + half)
        xs, ys = np.linspace(left, right, 161), np.linspace(low, high, 161)
        grid = np.stack(np.meshgrid(xs, ys), axis=-1)
        points = w + (grid - marks["W"]) @ np.linalg.solve(plane @ readers[pair].T, plane)
        step = 32 if self._task.kind.is_smooth else 4
        coarse = np.apply_along_axis(self._value, -1, points[::step, ::step])
        values = RectBivariateSpline(ys[::step], xs[::step], coarse)(ys, xs)
        labels = list(ENTRIES)[pair[0]], list(ENTRIES)[pair[1]]
        c1, c2 = (margin + SLACK * (right - left) for margin in self.margins(points))
        return PlaneSection(labels, grid[..., 0], grid[..., 1], c1, c2, values, marks)

    def _value(self, place: Array) -> float:
        x, b, z = place
        matrix = self._task.problem.symmetry.only(0, np.array([[z + x, b], [b, z - x]]))
        return self._task.criterion.value(matrix)
