"""A variance estimate as a quadratic form in the outcome itself."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conicvar._matrices.operators.base import Gram, Operator
from conicvar._numerics.linalg import require_dense, symmetrize
from conicvar._regression.residuals.forms import Form
from conicvar._regression.residuals.maker import ResidualMakers
from conicvar._support.inputs import Array


@dataclass(frozen=True, eq=False, repr=False)
class OnResiduals(Operator):
    """RML'ALMR, for the form L'AL in the residuals, and the roots R of the weights."""

    form: Form
    makers: ResidualMakers
    roots: Array

    @property
    def size(self) -> int:
        return len(self.roots)

    def _apply(self, y: Array) -> Array:
        (loadings,) = self.form.loadings
        scores = loadings @ self.makers.annihilate(self.roots[:, None] * y)
        back = loadings.T @ self.form.weights._apply(scores)
        return np.asarray(self.roots[:, None] * self.makers.annihilate(back))

    def _form(self, y: Array) -> tuple[Array, float]:
        residuals = self.makers.annihilate(self.roots[:, None] * y)
        return self.form.weights._form(self.form.loadings[0] @ residuals)

    def _entries(self, i: Array, j: Array) -> Array:
        require_dense(self.size, "reading the entries of this estimator")
        return np.asarray(self._matrix[i, j])

    @cached_property
    def _matrix(self) -> Array:
        return symmetrize(self._apply(np.eye(self.size)))

    def _dense(self) -> Array:
        return self._matrix

    def _is_psd(self) -> bool:
        return self.form.weights._is_psd()


def in_outcome(form: Form, makers: ResidualMakers, roots: Array | None) -> Operator:
    (loadings,) = form.loadings
    roots = np.ones(loadings.shape[1]) if roots is None else roots
    if isinstance(form.weights, Gram):
        return Gram(roots[:, None] * makers.annihilate(loadings.T @ form.weights.factor))
    return OnResiduals(form, makers, roots)
