"""What the page shows. Each view is computed in advance at every position of its controls."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from conicvar._claims.problem import Problem
from conicvar._design.cones.generated import IID, Generated
from conicvar._design.cones.patterns import PSD, Diagonal
from conicvar._design.design import Design
from conicvar._design.means import Unrestricted
from conicvar._design.priors import Point
from conicvar._programs.criteria.registry import CRITERIA
from conicvar._support.errors import ConicVarError
from conicvar.plots._explorer import figures
from conicvar.plots._plane import FeasibleSet


@dataclass(frozen=True)
class Control:
    label: str
    #: What each position is called, and what it passes to the view.
    choices: Mapping[str, Any]
    start: int = 0
    is_slider: bool = False


@dataclass(frozen=True)
class View:
    title: str
    notice: str
    controls: list[Control]
    draw: Callable[..., Any]


def _slider(label: str, values: Any, start: int) -> Control:
    return Control(label, {f"{round(x, 6) + 0.0:g}": x for x in values}, start, is_slider=True)


def _criteria(*names: str) -> Control:
    return Control("Criterion", {CRITERIA[name].title: name for name in names})


def _around_identity(width: float) -> Any:
    angles = 2 * np.pi * np.arange(40) / 40
    points = zip(width * np.cos(angles), width * np.sin(angles), strict=True)
    return figures.cone_and_dual(Generated([[[1 + x, b], [b, 1 - x]] for x, b in points]))


def _moved(weight: float, correlation: float, criterion: str) -> Any:
    design = Design(Unrestricted(2), PSD(2), np.diag([1.0, weight]))
    prior = Point(sigma=[[1, correlation], [correlation, 1]])
    return figures.feasible_set(FeasibleSet(design, criterion, prior), (-2.0, 2.0, -2.0, 2.0))


def standard_views() -> list[View]:
    cones = {
        "uncorrelated": Diagonal(2),
        "any covariance": PSD(2),
        "equal variances": Generated([[[1, 1], [1, 1]], [[1, -1], [-1, 1]]]),
        "uncorrelated, equal variances": IID(2),
    }
    return [
        View(
            "A cone and its dual",
            "Blue is the cone of the covariances that you allow. A correction is safe if it is "
            "within a right angle of all of them, that is, on or above the orange surface. Both "
            "go on for ever, and are cut off at the same box. With any covariance allowed they "
            "are one and the same cone. Drag to rotate.",
            [Control("Assumption", cones)],
            figures.cone_and_dual,
        ),
        View(
            "Widen the cone, and the dual shrinks",
            "Each covariance that you allow is one more test for a correction to pass. At width "
            "one the cone holds every covariance, and is its own dual.",
            [_slider("Width", np.linspace(0, 1, 11), 3)],
            _around_identity,
        ),
        View(
            "The best conservative estimator",
            "Each point is an estimator, and those in the dark region meet both conditions. Here "
            "W = diag(1, w), and any mean and covariance are allowed. With no correlation in the "
            "prior the optimum is ET; otherwise it slides along the edge to a lower dashed "
            "contour. The picture is a flat slice through W, ET and the optimum. The prior never "
            "changes which estimators are conservative, but it moves the optimum. So the slice "
            "turns, and both sets seem to change shape.",
            [
                _slider("Second weight, w", [-1.5, -1.25, -1, -0.75, -0.5, -0.25, 0.5], 2),
                _slider("Correlation in the prior", np.linspace(-0.8, 0.8, 9), 8),
                _criteria("level", "mse"),
            ],
            _moved,
        ),
    ]


def own_views(problem: Problem) -> list[View]:
    design, prior = problem.design, problem.prior
    if design.size != 2:
        raise ConicVarError(f"only a design with 2 rows can be drawn, and this has {design.size}")
    if problem.safeguard or any(
        x is not None and x is not False for x in problem.constraints.values()
    ):
        raise ConicVarError("the explorer cannot draw side constraints or safeguards; remove them")
    names = [n for n, kind in CRITERIA.items() if kind.takes(prior) and not kind.is_over_a_family]
    return [
        View(
            f"{problem.title}: the cone",
            "Drag to rotate. A - W must lie on or above the orange surface.",
            [],
            lambda: figures.cone_and_dual(design.cone),
        ),
        View(
            f"{problem.title}: the conservative estimators",
            "The optimum is where the lowest dashed contour touches the conservative set.",
            [_criteria(*sorted(names, key=lambda name: name != problem.criterion))],
            lambda criterion: figures.feasible_set(FeasibleSet(design, criterion, prior)),
        ),
    ]
