"""Verifies the points of `program.py`: an estimator's blocks D, and a multiplier S."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from conicvar._programs.algorithms.verifier import Verifier
from conicvar._programs.certificates.bounds import Bound
from conicvar._programs.solve.clustered.program import ClusterProgram
from conicvar._support.inputs import Array


@dataclass
class ClusterVerifier(Verifier[Array, Array]):
    program: ClusterProgram
    route: object

    def repaired(self, raw: Array) -> Iterator[Array]:
        """D plus each cluster's shortfall, which that cluster's own term makes good."""
        shortfall = self.program.weights - self.program.blocks_of(raw)
        yield raw + self.program.on_inside(self.program.positive_part(shortfall))

    def value(self, point: Array) -> float:
        level, variance = self.program.moments(point)
        return (level - self.program.target) ** 2 + variance

    def size_of_repair(self, raw: Array, point: Array) -> float:
        least_variance = min(np.einsum("gii->gi", stack).min() for stack in self.program.sigma)
        return float(np.abs(point - raw).max() / least_variance)

    def bounds(self, raw: Array) -> Iterator[Bound]:
        """The least Lagrangian at an S ⪰ 0, less its rounding. No conservative MSE is below it."""
        program = self.program
        s = program.positive_part(raw)
        d = program.response(s, program.target)
        covered = program.blocks_of(d)
        level = program.level(d)
        bias = level - program.target
        terms: Array = np.array([bias**2, 2 * d @ covered, -s @ covered, s @ program.weights])
        sizes = level**2 + np.linalg.norm(s) * np.linalg.norm(covered) + np.abs(terms).sum()
        yield Bound(float(terms.sum() - program.error * sizes), program.covariance(s))
