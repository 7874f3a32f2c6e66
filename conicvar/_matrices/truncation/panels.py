"""Chooses the method for W⁺ on a panel that is not balanced."""

from functools import cached_property

import numpy as np

from conicvar._labels.ids import Ids, rank_integers
from conicvar._labels.periods import Periods, consecutive
from conicvar._matrices.operators.panel import PanelWeights
from conicvar._matrices.truncation import pooling
from conicvar._matrices.truncation.cells import IterativeTruncation, by_rule
from conicvar._matrices.truncation.quadrature import (
    Rule,
    absolute_value_rule,
)
from conicvar._matrices.truncation.unbalanced import UnbalancedPanel
from conicvar._support.inputs import Array

#: Up to this many periods, a panel can use resolvents; up to the second number, pooled ones.
FEW_PERIODS, POOLED_PERIODS = 1000, 200


class PanelTruncation(IterativeTruncation):
    """Any panel: `eigh` on few cells, resolvents on few periods, and Lanczos otherwise."""

    weights: PanelWeights
    _dense_cells = 4000

    @cached_property
    def _oriented(self) -> PanelWeights:
        w = self.weights
        if w.kernel.lags:
            return w
        # With no lags the two dimensions are alike, and the shorter is cheaper as time.
        if w.time.count > w.unit.count:
            w = PanelWeights(Ids(w.time.codes), consecutive(w.unit), w.kernel)
        return w if w.time.count <= FEW_PERIODS else _with_stayers_merged(w)

    @property
    def _cells(self) -> Ids:
        return self._oriented.cells

    @cached_property
    def _on_cells(self) -> PanelWeights:
        w, first = self._oriented, self._cells.first
        time = Periods(first(w.time.codes), w.time.positions)
        return PanelWeights(Ids(first(w.unit.codes)), time, w.kernel)

    @cached_property
    def _lag_matrix(self) -> Array:
        positions = self._oriented.time.positions
        return self.weights.kernel(positions[:, None] - positions)

    @cached_property
    def _rule(self) -> Rule:
        w = self._oriented  # No eigenvalue exceeds the largest row sum of |W|.
        top = w.unit.sizes.max() + (np.abs(self._lag_matrix) @ w.time.sizes).max()
        return absolute_value_rule(2 * top)

    @property
    def _has_few_periods(self) -> bool:
        return self._cells.count > 300 and self._oriented.time.count <= FEW_PERIODS

    @cached_property
    def _by_resolvents(self) -> UnbalancedPanel | None:
        if not self._has_few_periods:
            return None
        cells = self._on_cells
        method = UnbalancedPanel(cells, self._roots, self._rule)
        # Lanczos converges quickly without lags and slowly with them.
        affordable = min(3e12 if cells.kernel.lags else 1e12, 10.0 * cells.size**3)
        return method if method.flops <= affordable else None

    def _apply_cells(self, y: Array) -> Array:
        method = self._by_resolvents
        return super()._apply_cells(y) if method is None else method.apply(y)

    def _form(self, y: Array) -> tuple[Array, float]:
        w = self._oriented
        poolable = self._has_few_periods and w.time.count <= POOLED_PERIODS
        if poolable and not w.kernel.lags and self._cells.count == self.size:
            pooled = pooling.by_count(w, y, self._rule)
            form = pooled.form(self._lag_matrix, w.time.sums(y), self._rule)
            return self._with_checked_error(*by_rule(form, y, self._rule.error))
        method, cells = self._by_resolvents, self._on_cells
        unshared = np.inf if method is None else method.flops
        if poolable and cells.size > self._dense_cells and unshared > pooling.flops(cells):
            y = self._collapse(y)
            pooled = pooling.by_eigenvalue(cells, self._roots, y, self._lag_matrix, self._rule)
            form = pooled.form(self._lag_matrix, cells.time.sums(y, self._roots), self._rule)
            return self._with_checked_error(
                *by_rule(form, y, self._rule.error + pooling.INTERPOLATION_ERROR)
            )
        if method is None:
            return super()._form(y)
        return self._with_checked_error(
            *by_rule(method.form(y := self._collapse(y)), y, self._rule.error)
        )


def _with_stayers_merged(w: PanelWeights) -> PanelWeights:
    """Units that are seen in one period alone have the same links, and may as well be one unit."""
    stays = np.bincount(w.cells.first(w.unit.codes)) == 1
    labels = np.where(stays[w.unit.codes], w.unit.count + w.time.codes, w.unit.codes)
    return PanelWeights(Ids(rank_integers(labels)[0]), w.time, w.kernel)
