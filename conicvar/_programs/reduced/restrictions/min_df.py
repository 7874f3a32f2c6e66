"""A floor ν on the effective degrees of freedom: tr(AΨ)² ≥ ν tr((AΨ)²).

With Z = Ψ^½ A Ψ^½ it reads tr Z ≥ √ν ‖Z‖, a second-order cone. By Cauchy and Schwarz, any U gives
t tr Z / √ν - ⟨U, Z⟩ ≥ 0 on that cone for t ≥ ‖U‖, and that gives the multiplier. The two are equal
unless the optimum is the cone's apex, A = 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from conicvar._design.design import Design
from conicvar._design.priors import Component
from conicvar._matrices.operators.base import Identity, Operator, combine
from conicvar._matrices.operators.units import Units
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._numerics.linalg import ROUNDING, TOLERANCE
from conicvar._numerics.solvers.constraints import Affine
from conicvar._programs.reduced.model import ReducedModel
from conicvar._programs.reduced.restrictions.base import Coordinates, PosedConstraint, Restriction
from conicvar._programs.reduced.whitening import SINGULAR
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, is_number


@dataclass(frozen=True)
class MinDf(Restriction):
    keyword = "min_df"
    title = "this floor on the degrees of freedom"
    is_linear = False

    floor: float
    #: The second moment of the user's prior, also while a mixture of other priors is solved.
    psi: Operator

    @classmethod
    def read(cls, value: Any, design: Design, prior: Sequence[Component]) -> Self:
        if not (is_number(value) and 0 < value < np.inf):
            raise ConicVarError(f"min_df must be a positive number, not {value!r}")
        moments = [(c.probability, x) for c in prior for x in (c.sigma, c.mean_cov, c.mean_square)]
        return cls(float(value), combine(moments) if prior else Identity(design.size))

    def holds(self, problem: ReducedModel, a: Blocks) -> bool:
        product = a.map(np.matmul, self._projected_psi(problem))
        norm = np.sqrt(self.floor * max(product.inner(product), 0.0))
        return bool(product.trace() >= (1 - ROUNDING) * norm)

    def in_units(self, units: Units) -> Self:
        return replace(self, psi=units.covariance(self.psi))

    def under(self, symmetry: Symmetry) -> Self | None:
        return replace(self, psi=symmetry.read(self.psi))

    def conflict(self, problem: ReducedModel) -> str | None:
        psi = self._projected_psi(problem)
        rank = psi.total([np.sum(values > SINGULAR * psi.norm()) for values in psi.eigenvalues])
        if 0 < rank < self.floor and problem.weights.inner(problem.sigma) > 0:
            return f"min_df is {self.floor:g}, and no estimator has more than {rank:.0f} here"
        return None

    def pose(self, space: Coordinates, z: Affine, unit: float) -> PosedConstraint:
        import cvxpy as cp

        psi = self._projected_psi(space.problem)
        trace = space.gradient(psi)
        rows = np.sqrt(self.floor) * space.quadratic(psi)
        size = float(np.linalg.norm(trace)) / np.sqrt(psi.size) or 1.0
        cone = cp.SOC(z.dot(trace / size), z.then(rows / size).expression())

        def multiplier() -> Blocks:
            u = np.ravel(cone.dual_value[1]) / size
            t = max(np.linalg.norm(u), np.ravel(cone.dual_value[0])[0] / size)
            return psi.times(float(t)).plus(space.quadratic_multiplier(psi, u), np.sqrt(self.floor))

        return PosedConstraint([cone], multiplier)

    def valid_multiplier(self, problem: ReducedModel, guess: Blocks) -> Blocks:
        """Once whitened it must lie in the round cone's dual, so it is raised until it does."""
        psi = self._projected_psi(problem)
        cut = SINGULAR * psi.norm()
        root = psi.spectral_map(lambda x: np.sqrt(x * (x > cut)))
        inverse = psi.spectral_map(lambda x: (x > cut) / np.sqrt(np.maximum(x, cut or 1.0)))
        axis, white = psi.compress(inverse), guess.compress(inverse)
        if not (rank := round(axis.trace())):
            return guess.times(0)
        across = white.plus(axis, -white.trace() / rank)
        least = np.sqrt(max(1 / self.floor - 1 / rank, 0.0)) * across.frobenius()
        return across.plus(axis, max(white.trace() / rank, least)).compress(root)

    def splits(self, problem: ReducedModel, metric: Blocks) -> bool:
        psi = self._projected_psi(problem)
        metric = metric.compress(problem.residual_projector)
        return psi.plus(metric, -1).frobenius() <= TOLERANCE * psi.frobenius()

    def prox(self, problem: ReducedModel) -> PosedConstraint:
        symmetry = problem.symmetry
        psi = self._projected_psi(problem)
        inside = problem.residual_projector
        root = psi.spectral_map(lambda x: np.sqrt(np.maximum(x, 0)))
        rank = inside.trace()
        axis, u = inside.flat() / np.sqrt(rank), np.zeros(len(psi.flat()))
        # The cone is round: the part across its axis is at most `slope` times the part along it.
        slope, beyond_apex = np.sqrt(max(rank / self.floor - 1, 0.0)), 0.0

        def project(point: Array, step: float) -> Array:
            nonlocal u, beyond_apex
            height = axis @ point
            across = point - height * axis
            radius = float(np.linalg.norm(across))
            beyond_apex = max(-height - slope * radius, 0.0) / step
            if radius <= slope * height:
                u = 0 * u
                return point
            height = max(height + slope * radius, 0.0) / (1 + slope**2)
            edge = axis + slope * across / (radius or 1.0)
            # At the optimum U is a multiple of Z, of the size that the step across the axis shows.
            u = edge * (radius / slope - height) / step if slope else 0 * u
            return np.asarray(height * edge)

        def multiplier() -> Blocks:
            size = float(np.linalg.norm(u) / np.sqrt(self.floor) + beyond_apex / np.sqrt(rank))
            return psi.times(size).plus(symmetry.unflatten(u).compress(root), -1)

        return PosedConstraint(project, multiplier)

    def _projected_psi(self, problem: ReducedModel) -> Blocks:
        return problem.symmetry.read(self.psi).compress(problem.residual_projector)
