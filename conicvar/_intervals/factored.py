"""An estimator as a signed sum of squares, Σ signᵢ (fᵢ'Y)², beside its estimate c'Y."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conicvar._design.design import Design
from conicvar._design.means import vectors_of
from conicvar._design.units import telling_sizes
from conicvar._intervals.centre import centre_of
from conicvar._intervals.size.bound import exact_size, joint_covariance
from conicvar._matrices.operators.base import Gram, Operator
from conicvar._matrices.operators.units import Units, diagonal_of, reciprocals
from conicvar._numerics.linalg import PRODUCT_ERROR, ROUNDING, TOLERANCE, narrowed, require_dense
from conicvar._support.inputs import Array, Parameter

#: An eigenvalue counts as negative below this share of the largest.
CLEARLY_NEGATIVE = 1e-11


@dataclass(frozen=True)
class Case:
    """A member of the cone, with the exact chance of a miss under it at a zero mean."""

    sigma: Operator
    size: float
    #: How much of `size` rounding may account for.
    error: float
    name: str = "a covariance that a search found"
    parameter: Parameter | None = None


@dataclass(frozen=True)
class Factored:
    c: Array
    loadings: Array
    signs: Array
    #: The rows that are so small in both A and W that they may be rounded zeros.
    is_faint: Array

    @staticmethod
    def of(design: Design, a: Operator, precision: float) -> "Factored":
        c = centre_of(design.weights).c
        sizes = telling_sizes(a, design.weights)
        match a._terms():
            case [(scale, Gram(factor=factor))] if scale > 0:
                loadings = np.sqrt(scale) * narrowed(factor)
                return Factored(c, loadings, np.ones(loadings.shape[1]), sizes == 0)
        require_dense(a.size, "the coverage of an interval")
        units = Units.evening_out(reciprocals(sizes))
        values, vectors = np.linalg.eigh(units.form(a)._dense())
        values, vectors = values / (top := np.abs(values).max() or 1.0), np.sqrt(top) * vectors
        kept = (values > max(PRODUCT_ERROR, precision)) | (
            values < -max(CLEARLY_NEGATIVE, precision)
        )
        loadings = units.outcomes(vectors[:, kept]) * np.sqrt(np.abs(values[kept]))
        loadings[sizes == 0] = 0
        return Factored(c, loadings, np.sign(values[kept]), sizes == 0)

    @property
    def is_psd(self) -> bool:
        return bool(np.all(self.signs > 0))

    @cached_property
    def columns(self) -> Array:
        return np.column_stack([self.c, self.loadings])

    def event(self, critical_value: float) -> Array:
        """Signed weights on the squares of the `columns`' sums. The interval misses above zero."""
        return np.append(1, -(critical_value**2) * self.signs)

    def is_blind(self, design: Design) -> bool:
        """Whether the estimate is the same for every mean in the design."""
        seen = design.means.projector._apply(self.loadings)
        tolerance = max(TOLERANCE, vectors_of(design.means).error)
        return bool(np.linalg.norm(seen) <= 100 * tolerance * np.linalg.norm(self.loadings))

    def case(self, sigma: Operator, critical_value: float, joint: Array | None = None) -> Case:
        joint = joint_covariance(sigma, self.c, self.loadings) if joint is None else joint
        if joint is None:
            return Case(sigma, 0.0, 0.0)
        # A shock that rests on the faint rows shows nothing, so it gets a large error.
        doubts = np.where(self.is_faint, np.abs(self.c).max(), np.abs(self.c))
        reach = doubts @ np.sqrt(np.abs(diagonal_of(sigma)))
        error = TOLERANCE + ROUNDING * reach**2 / sigma.estimate(self.c)
        return Case(sigma, exact_size(joint, self.signs, critical_value), float(error))
