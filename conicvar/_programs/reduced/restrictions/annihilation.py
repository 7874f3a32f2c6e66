"""AX = 0: the estimator is a function of the residuals alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from conicvar._design.cones.base import partitions, summands
from conicvar._design.design import Design
from conicvar._design.means import Complement, means_in_units, vectors_of
from conicvar._design.priors import Component
from conicvar._design.units import unit_witness
from conicvar._matrices.operators.units import Units
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import ROUNDING, TOLERANCE, range_basis, sandwich
from conicvar._programs.reduced.model import ReducedModel
from conicvar._programs.reduced.restrictions.base import Restriction
from conicvar._support.errors import InfeasibleError
from conicvar._support.inputs import Array, Sparse, as_columns, preview


@dataclass(frozen=True)
class Annihilation(Restriction):
    """A = HAH for the projector H on the `residuals`, which `Space` builds into its frames."""

    keyword = "annihilate"
    title = "AX = 0"
    is_provable = True

    residuals: Complement

    @classmethod
    def read(cls, value: Any, design: Design, prior: Sequence[Component]) -> Self:
        as_columns(value, cls.keyword, design.size)
        return cls(Complement(value))

    def in_units(self, units: Units) -> Self:
        # X is rescaled as the outcomes are, and so the other way from the complement of a mean.
        return replace(self, residuals=means_in_units(self.residuals, units.inverse))

    def refuse_if_impossible(self, design: Design, units: Units) -> None:
        if (shock := hidden_shock(design, self.residuals)) is None:
            return
        rows = np.flatnonzero(np.abs(shock) > TOLERANCE)
        v, target = unit_witness(design, units, shock)
        raise InfeasibleError(
            f"X fits exactly a shock v on rows {preview(rows[:11], 10)}, so Σ = vv' leaves no "
            f"residuals, although it is in the cone and its target is {target:.4g} for a unit v. "
            "One treated cluster is such a case. The error's `witness` is v; use finer clusters, "
            "or a cone that ties those rows' variance to the others'",
            v,
        )

    def holds(self, problem: ReducedModel, a: Blocks) -> bool:
        outside = a.plus(a.compress(problem.residual_projector), -1)
        return outside.frobenius() <= ROUNDING * a.frobenius()

    def equations(self, problem: ReducedModel, span: Sparse) -> Iterator[Array]:
        parts = problem.symmetry.packing.slices
        for part, residual in zip(parts, problem.residual_projector.blocks, strict=True):
            identity = np.eye(len(residual))
            yield sandwich(span[:, part], identity, range_basis(identity - residual)).toarray().T

    def splits(self, problem: ReducedModel, metric: Blocks) -> bool:
        return True


def hidden_shock(design: Design, residuals: Complement) -> Array | None:
    """A unit v in the span of X that lies within one cluster or period, and has v'Wv > 0.

    Then Σ = vv' is in the cone and has a positive target, while every residual is zero: Theorem 1
    for regressions. It takes any size, and forms nothing n x n.
    """
    weights = design.weights
    for ids in (ids for cone in summands(design.cone) for ids in partitions(cone)):
        for shocks in vectors_of(residuals).leverage(ids).fitted_vectors():
            values, vectors = np.linalg.eigh(weights.estimate(shocks))
            probe = np.random.default_rng(0).standard_normal(design.size)
            if values[-1] > ROUNDING * np.linalg.norm(weights @ probe):
                return np.asarray(shocks @ vectors[:, -1])
    return None
