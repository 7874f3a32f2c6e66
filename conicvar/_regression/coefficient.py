"""The design for the variance of a least-squares coefficient or contrast."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from conicvar._claims.problem import Problem
from conicvar._design.cones.patterns import Block, Diagonal
from conicvar._design.design import Design
from conicvar._design.means import Span, Unrestricted, vectors_of
from conicvar._design.priors import Point, Prior
from conicvar._labels.ids import Ids, as_ids, singletons
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.leverage import Leverage
from conicvar._matrices.operators.residuals import (
    ESTIMATORS,
    InfluenceSquare,
    ResidualEstimator,
    residual_estimator,
)
from conicvar._numerics.linalg import TOLERANCE
from conicvar._support.errors import ConicVarError, TooLargeError, warn
from conicvar._support.inputs import Array, as_array, as_choice, as_columns, as_count

#: A contrast is identified if it is within this share of the row space of X.
IDENTIFIED = 100 * TOLERANCE


@dataclass(frozen=True, eq=False)
class LinearEstimate:
    """The least-squares estimate c'Y, and the clusters of its rows."""

    span: Span
    contrast: Array
    influence: Array  # c
    clusters: Ids

    @staticmethod
    def of(x: Any, coefficient: Any, contrast: Any, clusters: Any) -> "LinearEstimate":
        columns, span = as_columns(x, "x"), Span(x)
        wanted = _contrast(list(getattr(x, "columns", ())), columns.shape[1], coefficient, contrast)
        # c lies in the span of X and solves X'c = contrast. Columns are scaled to be alike.
        lengths = np.linalg.norm(columns, axis=0)
        lengths[lengths == 0] = 1
        system = (columns / lengths).T @ vectors_of(span).basis
        scaled = wanted / lengths
        loads = np.linalg.lstsq(system, scaled, rcond=None)[0]
        if np.linalg.norm(system @ loads - scaled) > IDENTIFIED * np.linalg.norm(scaled):
            raise ConicVarError("the columns of x are collinear, and do not identify this estimate")
        ids = singletons(len(columns)) if clusters is None else as_ids(clusters, "clusters")
        if len(ids) != len(columns):
            raise ConicVarError(f"clusters has {len(ids)} labels but x has {len(columns)} rows")
        return LinearEstimate(span, wanted, vectors_of(span).basis @ loads, ids)

    @property
    def is_clustered(self) -> bool:
        return self.clusters.count < len(self.clusters)

    def design(self, means: str) -> Design:
        n = len(self.clusters)
        restricted = as_choice(means, "means", MEANS) == "span"
        cone = Block(self.clusters) if self.is_clustered else Diagonal(n)
        weights = InfluenceSquare(
            self.influence[:, None], vectors_of(self.span).given, self.contrast
        )
        return Design(self.span if restricted else Unrestricted(n), cone, weights)

    def estimator(self, name: str) -> Operator:
        clustered = ESTIMATORS[name][1] and self.is_clustered
        leverage = self._of_clusters if clustered else self._of_rows
        computed = residual_estimator(name, self.influence, leverage)
        x = vectors_of(self.span).given
        return ResidualEstimator(computed, name, x, self.contrast, leverage.clusters)

    @cached_property
    def _of_rows(self) -> Leverage:
        return vectors_of(self.span).leverage(singletons(len(self.clusters)))

    @cached_property
    def _of_clusters(self) -> Leverage:
        return vectors_of(self.span).leverage(self.clusters)

    def usual_estimators(self) -> dict[str, Operator]:
        found = {}
        clustered = ["cr0", "cr2", "cr3"] if self.is_clustered else []
        for name in ["hc0", "hc2", "hc3", *clustered, "leave_out"]:
            try:
                found[name] = self.estimator(name)
            except TooLargeError:
                warn(f"{name} is left out, because the clusters are too large to write it down.")
            except ConicVarError as error:
                warn(f"{error}; it is left out.")
        return found


MEANS = ("span", "unrestricted")


def regression_design(
    x: Any,
    *,
    coefficient: int | str | None = None,
    contrast: Any = None,
    clusters: Any = None,
    means: str = "span",
    prior: Prior | None = None,
) -> Problem:
    """The problem of estimating the variance of a least-squares estimate c'Y from the residuals.

    Its weights are W = cc', its side constraint is AX = 0, and its criterion is the MSE. Its
    `estimators` are "hc0", "hc2", "hc3", with clusters "cr0", "cr2" and "cr3", and "leave_out".

    Args:
        x: The n x k regressors, with the constant if there is one.
        coefficient: A column's position, or its name if `x` is a data frame.
        contrast: In place of `coefficient`, k numbers l, for the estimate of l'β.
        clusters: A label for each row, in the order of `x`. By default rows are uncorrelated.
        means: "span" if E[Y] = Xβ, or "unrestricted" if the regression may be misspecified.
        prior: By default, uncorrelated errors of equal variance.

    Returns:
        The problem, whose `solve` and `compare` need no further arguments.

    Raises:
        ConicVarError: If the estimate is not identified, or the arguments do not fit `x`.

    Examples:
        >>> x = np.column_stack([np.ones(6), [0, 1, 2, 3, 5, 8]])
        >>> problem = cv.regression_design(x, coefficient=1)
        >>> [cv.check(problem.design, problem.estimators[n]).conservative for n in ("hc0", "hc3")]
        [False, True]

    References:
        MacKinnon and White (1985), Bell and McCaffrey (2002), and Kline, Saggio and Sølvsten
        (2020).
    """
    estimate = LinearEstimate.of(x, coefficient, contrast, clusters)
    title = "The variance of a regression " + ("coefficient" if contrast is None else "contrast")
    constraints = {
        "spectral": False,
        "annihilate": vectors_of(estimate.span).given,
        "support": None,
    }
    prior = Point(sigma=1.0) if prior is None else prior
    return Problem(
        title, estimate.design(means), "mse", prior, constraints, estimate.usual_estimators(), {}
    )


def _contrast(names: list[Any], count: int, coefficient: Any, contrast: Any) -> Array:
    if (coefficient is None) == (contrast is None):
        raise ConicVarError("give either a coefficient or a contrast")
    if contrast is not None:
        wanted = as_array(contrast, "contrast").ravel()
        if wanted.shape != (count,) or not wanted.any():
            raise ConicVarError(f"contrast needs {count} numbers, one a column, not all zero")
        return wanted
    if isinstance(coefficient, str) and names:
        labels = list(map(str, names))
        coefficient = labels.index(as_choice(coefficient, "coefficient", labels))
    position = as_count(coefficient, "coefficient")
    if position >= count:
        raise ConicVarError(f"coefficient is {position}, but x has columns 0 to {count - 1}")
    return np.asarray(np.arange(count) == position, dtype=float)
