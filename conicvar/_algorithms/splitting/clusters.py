"""Splitting on the dual of a regression with independent clusters: S ⪰ 0 against a quadratic."""

from collections.abc import Iterator

import numpy as np

from conicvar._reduced.clusters import ClusterProblem
from conicvar._solvers.douglas_rachford import Step, douglas_rachford
from conicvar._support.inputs import Array
from conicvar._support.linalg import conjugate_gradients

#: The first step: a few times the inverse of the quadratic's largest curvature, which is 1/4.
FIRST_STEP = 16.0
#: Products are cheap here, so each linear solve is taken well past the outer error.
REDUCTION = 1e-3


def cluster_steps(problem: ClusterProblem) -> Iterator[Step]:
    """In each step `x` is a dual point S ⪰ 0, and the response to `z` is nearly conservative."""
    s: Array = 4 * problem.whitened_weights

    def semidefinite(point: Array, size: float) -> Array:
        return problem.map(point, lambda values: np.maximum(values, 0))

    def quadratic(point: Array, size: float) -> Array:
        nonlocal s
        slope = problem.whitened_weights - problem.blocks_of(problem.response(s, problem.target))
        change, _ = conjugate_gradients(
            lambda x: x + size * problem.blocks_of(problem.response(x, 0.0)),
            point - s + size * slope,
            REDUCTION,
        )
        s = s + change
        return s

    return douglas_rachford(semidefinite, quadratic, s, FIRST_STEP)
