"""Eigenvalue truncation, W⁺, by the cheapest accurate method that W's structure allows."""

import numbers
from math import prod
from typing import Any

import numpy as np

from conicvar._matrices.operators.base import Combination, Operator, as_operator, zero
from conicvar._matrices.operators.linked import Linked, MultiwayWeights
from conicvar._matrices.operators.panel import Lagged, PanelWeights
from conicvar._matrices.truncation.balanced import BalancedTruncation
from conicvar._matrices.truncation.base import Truncation
from conicvar._matrices.truncation.cells import DENSE_CELLS, BandedTruncation, LinkedTruncation
from conicvar._matrices.truncation.lanczos import Lanczos
from conicvar._matrices.truncation.panels import PanelTruncation
from conicvar._matrices.truncation.products import Product
from conicvar._matrices.truncation.quadrature import ACCURACY
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array

#: The range of `accuracy`. The quadrature behind the bounds gives no more digits than this.
FINEST, ROUGHEST = 1e-8, 0.1


def truncate(weights: Any, *, accuracy: float = ACCURACY) -> Operator:
    """Return W⁺, the matrix `weights` with its negative eigenvalues set to zero.

    The result is conservative for every mean space and covariance cone. Nothing n x n is formed for
    the operators of `conicvar.weights`, whatever the order of their rows. Where W⁺ needs an
    iteration, an estimate is too large by at most the relative `accuracy`, and never too small.

    With W = Σ λⱼqⱼqⱼ', it is W⁺ = Σ max(λⱼ, 0)qⱼqⱼ'.

    Args:
        weights: The matrix W: an operator, an array or a sparse matrix.
        accuracy: Where ET needs an iteration, the largest share by which a variance may be too
            large.

    Returns:
        W⁺ as an operator. Its `estimate(y)` is the ET estimate.

    Raises:
        ConicVarError: If `weights` is not a symmetric matrix.

    Examples:
        >>> np.asarray(cv.truncate([[0, 2], [2, 0]])).round(6).tolist()
        [[1.0, 1.0], [1.0, 1.0]]

    References:
        Luther Yap, *Variance Estimation with Dependence and Heterogeneous Means*, Theorem 3 and
        Corollaries 1 and 2.
    """
    w, accuracy = as_operator(weights, "weights"), as_accuracy(accuracy)
    if isinstance(w, Combination) and len(w.terms) == 1 and w.terms[0][0] > 0:
        return w.terms[0][0] * truncate(w.terms[0][1], accuracy=accuracy)
    if w._is_psd():
        return w
    if isinstance(w, PanelWeights):
        balanced = w.cells.count == w.unit.count * w.time.count and not np.ptp(w.cells.sizes)
        kind = BalancedTruncation if balanced and w.kernel.is_psd else PanelTruncation
        return kind(w, accuracy)
    if isinstance(w, Linked) and not _is_fully_crossed(w):
        return LinkedTruncation(w, accuracy)
    if isinstance(w, Lagged) and w.size > DENSE_CELLS:
        return BandedTruncation(w, accuracy)
    return zero(w.size) if (-w)._is_psd() else GeneralTruncation(w, accuracy)


def _is_fully_crossed(w: Linked) -> bool:
    """Then a symmetry leaves small blocks, which give W⁺ exactly."""
    if not isinstance(w, MultiwayWeights) or (w.time is not None and w.time.count > DENSE_CELLS):
        return False
    cells = prod(ids.count for ids in (*w.groups, w.time) if ids is not None)
    return w.size % cells == 0 and w.cells.count == cells and not np.ptp(w.cells.sizes)


def as_accuracy(value: Any) -> float:
    if not isinstance(value, numbers.Real) or not FINEST <= float(value) <= ROUGHEST:
        raise ConicVarError(f"accuracy must be between 1e-8 and 0.1, not {value!r}")
    return float(value)


class GeneralTruncation(Truncation):
    """Eigendecompositions of W's blocks, or Lanczos where those are too large."""

    def _apply(self, y: Array) -> Array:
        if self._exact is not None:
            return self._exact._apply(y)
        return self._with_checked_error(
            *Lanczos(Product(self.weights._apply), self.accuracy).apply(y)
        )[0]

    def _form(self, y: Array) -> tuple[Array, float]:
        if self._exact is not None:
            return self._exact._form(y)
        return self._with_checked_error(
            *Lanczos(Product(self.weights._apply), self.accuracy).form(y)
        )
