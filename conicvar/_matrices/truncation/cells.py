"""W⁺ for weights under which the rows of a cell are alike, and can be summed first."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from conicvar._labels.ids import Ids
from conicvar._matrices.operators.base import Explicit, Operator
from conicvar._matrices.operators.linked import Linked
from conicvar._matrices.operators.panel import Lagged, PanelWeights
from conicvar._matrices.truncation.base import Truncation
from conicvar._matrices.truncation.lanczos import Lanczos
from conicvar._matrices.truncation.products import scaled_product
from conicvar._matrices.truncation.quadrature import (
    Rule,
    absolute_value_rule,
    banded_positive_part,
)
from conicvar._numerics.linalg import DENSE_LIMIT, positive_part, require_dense
from conicvar._support.inputs import Array

#: Up to this many cells, `eigh` is quicker than an iteration.
DENSE_CELLS = 1500


class _CellTruncation(Truncation):
    """Truncates on the cells. With counts N, that is N^½ W_cell N^½ on the cell sums / √N."""

    weights: PanelWeights | Lagged | Linked

    @abstractmethod
    def _apply_cells(self, y: Array) -> Array: ...

    @property
    def _cells(self) -> Ids:
        return self.weights.cells

    @cached_property
    def _roots(self) -> Array:
        return np.sqrt(self._cells.sizes)

    def _collapse(self, y: Array) -> Array:
        sums = self._cells.sums(y)
        return sums if self._cells.count == self.size else np.asarray(sums / self._roots[:, None])

    def _apply(self, y: Array) -> Array:
        image = self._apply_cells(self._collapse(y)) / self._roots[:, None]
        return np.asarray(image[self._cells.codes])


class BandedTruncation(_CellTruncation):
    """One long series under a kernel that is not PSD: a banded solve at each quadrature node."""

    weights: Lagged

    @cached_property
    def _bands(self) -> Array:
        roots, bands = self._roots, [self._roots**2]
        for offset, weights in self.weights.bands():
            require_dense(int((offset * len(roots)) ** 0.5), "truncating with this many lags")
            bands.append(np.pad(weights * roots[offset:] * roots[:-offset], (0, offset)))
        return np.array(bands)

    @cached_property
    def _rule(self) -> Rule:
        return absolute_value_rule(2 * len(self._bands) * np.abs(self._bands).max())

    def _apply_cells(self, y: Array) -> Array:
        return banded_positive_part(self._bands, y, self._rule)

    def _form(self, y: Array) -> tuple[Array, float]:
        y = self._collapse(y)
        return self._with_checked_error(*by_rule(y.T @ self._apply_cells(y), y, self._rule.error))


class IterativeTruncation(_CellTruncation):
    """For weights that offer nothing but their entries and products: `eigh`, or else Lanczos."""

    _dense_cells = DENSE_CELLS

    @property
    @abstractmethod
    def _on_cells(self) -> Operator:
        """The weights with one row for each cell."""

    @cached_property
    def _by_eigh(self) -> Operator:
        return Explicit(positive_part(self._roots[:, None] * self._on_cells._dense() * self._roots))

    @cached_property
    def _by_lanczos(self) -> Lanczos:
        return Lanczos(scaled_product(self._on_cells, self._roots), self.accuracy)

    def _prefers_eigh(self, y: Array) -> bool:
        """A step of Lanczos grows with the cube of the columns."""
        return len(y) <= max(self._dense_cells, min(100 * y.shape[1], DENSE_LIMIT))

    def _apply_cells(self, y: Array) -> Array:
        if self._prefers_eigh(y):
            return self._by_eigh._apply(y)
        return self._with_checked_error(*self._by_lanczos.apply(y))[0]

    def _form(self, y: Array) -> tuple[Array, float]:
        if self._prefers_eigh(y := self._collapse(y)):
            return self._by_eigh._form(y)
        return self._with_checked_error(*self._by_lanczos.form(y))


class LinkedTruncation(IterativeTruncation):
    """Multiway, dyadic and neighbour weights."""

    weights: Linked

    @cached_property
    def _on_cells(self) -> Operator:
        return self.weights.on_rows(self._cells.first(np.arange(self.size)))


def by_rule(form: Array, y: Array, error: float) -> tuple[Array, float]:
    """Turn a rule's error on each eigenvalue into a relative error of the form's diagonal."""
    squares = np.einsum("ij,ij->j", y, y)
    used = squares > 0
    ratios = squares[used] / np.maximum(np.diag(form)[used], error * squares[used])
    return form, 2 * error * (1 + ratios.max(initial=0))
