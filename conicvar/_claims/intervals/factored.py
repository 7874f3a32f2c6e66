"""An estimator as a signed sum of squares, Σ signᵢ (fᵢ'Y)², beside its estimate c'Y."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conicvar._model.design import Design
from conicvar._model.interval import centre_of
from conicvar._model.means import vectors_of
from conicvar._operators.base import Gram, Operator
from conicvar._operators.units import Units, diagonal_of, reciprocals, row_sizes
from conicvar._size.bound import exact_size, joint_covariance
from conicvar._support.inputs import Array, Parameter
from conicvar._support.linalg import PRODUCT_ERROR, ROUNDING, TOLERANCE, narrowed, require_dense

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

    @staticmethod
    def of(design: Design, a: Operator, precision: float) -> "Factored":
        c = centre_of(design.weights).c
        match a._terms():
            case [(scale, Gram(factor=factor))] if scale > 0:
                return Factored(c, f := np.sqrt(scale) * narrowed(factor), np.ones(f.shape[1]))
        require_dense(a.size, "the coverage of an interval")
        units = Units.evening_out(reciprocals(row_sizes(a)))
        values, vectors = np.linalg.eigh(units.form(a)._dense())
        values, vectors = values / (top := np.abs(values).max() or 1.0), np.sqrt(top) * vectors
        kept = (values > max(PRODUCT_ERROR, precision)) | (
            values < -max(CLEARLY_NEGATIVE, precision)
        )
        loadings = units.outcomes(vectors[:, kept]) * np.sqrt(np.abs(values[kept]))
        return Factored(c, loadings, np.sign(values[kept]))

    @property
    def is_psd(self) -> bool:
        return bool(np.all(self.signs > 0))

    @cached_property
    def columns(self) -> Array:
        return np.column_stack([self.c, self.loadings])

    def event(self, critical_value: float) -> Array:
        """It misses if the squares of the `columns`' sums, times these, add to over zero."""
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
        reach = np.abs(self.c) @ np.sqrt(np.abs(diagonal_of(sigma)))
        error = TOLERANCE + ROUNDING * reach**2 / sigma.estimate(self.c)
        return Case(sigma, exact_size(joint, self.signs, critical_value), float(error))
