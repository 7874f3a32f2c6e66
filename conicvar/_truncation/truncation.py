"""Eigenvalue truncation, W⁺, by the cheapest accurate method that W's structure allows."""

import numbers
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from conicvar._errors import ConicVarError, warn
from conicvar._inputs import Array
from conicvar._labels.ids import Ids, rank_integers
from conicvar._labels.periods import Periods, consecutive
from conicvar._linalg import positive_part, require_dense
from conicvar._operators.base import Combination, Explicit, Operator, as_operator, zero
from conicvar._operators.linked import Linked
from conicvar._operators.panel import Lagged, Panel
from conicvar._symmetry.layouts import reduce_alone
from conicvar._truncation import pooling
from conicvar._truncation.lanczos import Lanczos
from conicvar._truncation.products import Product, scaled_product
from conicvar._truncation.quadrature import (
    ACCURACY,
    Rule,
    absolute_value_rule,
    banded_positive_part,
)
from conicvar._truncation.unbalanced import UnbalancedPanel

#: Up to this many cells, `eigh` is quicker than an iteration.
DENSE_CELLS = 1500
#: Up to this many periods, a panel can use resolvents; up to the second number, pooled ones.
FEW_PERIODS, POOLED_PERIODS = 1000, 200


def truncate(weights: Any, *, accuracy: float = ACCURACY) -> Operator:
    """Return W⁺, the matrix `weights` with its negative eigenvalues set to zero.

    The result is conservative for every mean space and covariance cone. Nothing n x n is formed
    for the operators of `conicvar.weights`, whatever the order of their rows. Where W⁺ needs an
    iteration, an estimate is too large by at most the relative `accuracy`, and never too small.
    """
    w, accuracy = as_operator(weights, "weights"), as_accuracy(accuracy)
    if isinstance(w, Combination) and len(w.terms) == 1 and w.terms[0][0] > 0:
        return w.terms[0][0] * truncate(w.terms[0][1], accuracy=accuracy)
    if w._is_psd():
        return w
    if isinstance(w, Panel):
        balanced = w.cells.count == w.unit.count * w.time.count and not np.ptp(w.cells.sizes)
        kind = BalancedTruncation if balanced and w.kernel.is_psd else PanelTruncation
        return kind(w, accuracy)
    if isinstance(w, Linked):
        return LinkedTruncation(w, accuracy)
    if isinstance(w, Lagged) and w.size > DENSE_CELLS:
        return BandedTruncation(w, accuracy)
    return zero(w.size) if (-w)._is_psd() else GeneralTruncation(w, accuracy)


def as_accuracy(value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 1e-8 <= float(value) <= 0.1:
        raise ConicVarError(f"accuracy must be between 1e-8 and 0.1, not {value!r}")
    return float(value)


@dataclass(frozen=True, eq=False, repr=False)
class Truncation(Operator):
    """W⁺. Subclasses differ in how they multiply by it; its entries always come from `eigh`."""

    weights: Operator
    accuracy: float

    @property
    def size(self) -> int:
        return self.weights.size

    @cached_property
    def _exact(self) -> Operator | None:
        blocks = reduce_alone(self.weights)
        return None if blocks is None else blocks.map(positive_part)

    def _entries(self, i: Array, j: Array) -> Array:
        if self._exact is None:
            require_dense(self.size, "reading the entries of this truncation")
        assert self._exact is not None
        return self._exact._entries(i, j)

    def _components(self) -> Ids:
        return self.weights._components()

    def _declared_ids(self) -> Iterator[tuple[Ids | None, Ids | None]]:
        return self.weights._declared_ids()

    def _is_psd(self) -> bool:
        return True

    def _same(self, other: Operator) -> bool:
        return isinstance(other, Truncation) and self.weights._same(other.weights)

    def _vetted(self, result: Array, error: float) -> tuple[Array, float]:
        if error > self.accuracy:
            warn(f"the eigenvalue truncation is approximate, with a relative error of {error:.0e}")
        return result, float(error)


class GeneralTruncation(Truncation):
    """Eigendecompositions of W's blocks, or Lanczos where those are too large."""

    def _apply(self, y: Array) -> Array:
        if self._exact is not None:
            return self._exact._apply(y)
        return self._vetted(*Lanczos(Product(self.weights._apply), self.accuracy).apply(y))[0]

    def _form(self, y: Array) -> tuple[Array, float]:
        if self._exact is not None:
            return self._exact._form(y)
        return self._vetted(*Lanczos(Product(self.weights._apply), self.accuracy).form(y))


class BalancedTruncation(Truncation):
    """The paper's closed form: W⁺ = (J + (G - 1)C) ⊗ P_G + (J - C)⁺ ⊗ Q_G.

    As C is PSD and J has rank one, (J - C)⁺ = vv' for a single vector v.
    """

    weights: Panel

    @cached_property
    def _smoother(self) -> Lagged:
        return Lagged(self.weights.time, self.weights.kernel)

    @cached_property
    def _v(self) -> Array:
        count = self.weights.time.count

        def within(x: Array) -> Array:
            x = x.reshape(count, -1)
            return np.asarray(x.sum(axis=0) - self._smoother.smooth(x))

        if count <= 200:
            values, vectors = np.linalg.eigh(within(np.eye(count)))
        else:
            from scipy.sparse.linalg import LinearOperator, eigsh

            block = LinearOperator((count, count), within, dtype=float)
            values, vectors = eigsh(block, k=1, which="LA", v0=np.ones(count))
        return np.asarray(vectors[:, -1] * np.sqrt(max(values[-1], 0)))

    def _split(self, y: Array) -> tuple[Array, Array, Array]:
        """The period sums S, their image under the P_G block, and the centred scores v'y_g."""
        unit, time = self.weights.unit, self.weights.time
        sums, scores = time.sums(y), unit.sums(y, self._v[time.codes])
        between = (sums.sum(axis=0) + (unit.count - 1) * self._smoother.smooth(sums)) / unit.count
        return sums, between, scores - scores.mean(axis=0)

    def _apply(self, y: Array) -> Array:
        unit, time = self.weights.unit.codes, self.weights.time.codes
        _, between, scores = self._split(y)
        return np.asarray(between[time] + self._v[time, None] * scores[unit])

    def _form(self, y: Array) -> tuple[Array, float]:
        sums, between, scores = self._split(y)
        return sums.T @ between + scores.T @ scores, 0.0


class _CellTruncation(Truncation):
    """Truncates on the cells. With counts N, that is N^½ W_cell N^½ on the cell sums / √N."""

    weights: Panel | Lagged | Linked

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
        return self._vetted(*_by_rule(y.T @ self._apply_cells(y), y, self._rule.error))


class _IterativeTruncation(_CellTruncation):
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
        return len(y) <= max(self._dense_cells, min(100 * y.shape[1], 6000))

    def _apply_cells(self, y: Array) -> Array:
        if self._prefers_eigh(y):
            return self._by_eigh._apply(y)
        return self._vetted(*self._by_lanczos.apply(y))[0]

    def _form(self, y: Array) -> tuple[Array, float]:
        if self._prefers_eigh(y := self._collapse(y)):
            return self._by_eigh._form(y)
        return self._vetted(*self._by_lanczos.form(y))


class LinkedTruncation(_IterativeTruncation):
    """Multiway, dyadic and neighbour weights."""

    weights: Linked

    @cached_property
    def _on_cells(self) -> Operator:
        return self.weights.on_rows(self._cells.first(np.arange(self.size)))


class PanelTruncation(_IterativeTruncation):
    """Any panel: `eigh` on few cells, resolvents on few periods, and Lanczos otherwise."""

    weights: Panel
    _dense_cells = 4000

    @cached_property
    def _oriented(self) -> Panel:
        w = self.weights
        if w.kernel.lags:
            return w
        # With no lags the two dimensions are alike, and the shorter is cheaper as time.
        if w.time.count > w.unit.count:
            w = Panel(Ids(w.time.codes), consecutive(w.unit), w.kernel)
        return w if w.time.count <= FEW_PERIODS else _with_stayers_merged(w)

    @property
    def _cells(self) -> Ids:
        return self._oriented.cells

    @cached_property
    def _on_cells(self) -> Panel:
        w, first = self._oriented, self._cells.first
        time = Periods(first(w.time.codes), w.time.positions)
        return Panel(Ids(first(w.unit.codes)), time, w.kernel)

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
        method = UnbalancedPanel(cells := self._on_cells, self._roots, self._rule)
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
            return self._vetted(*_by_rule(form, y, self._rule.error))
        method, cells = self._by_resolvents, self._on_cells
        unshared = np.inf if method is None else method.flops
        if poolable and cells.size > self._dense_cells and unshared > pooling.flops(cells):
            y = self._collapse(y)
            pooled = pooling.by_eigenvalue(cells, self._roots, y, self._lag_matrix, self._rule)
            form = pooled.form(self._lag_matrix, cells.time.sums(y, self._roots), self._rule)
            return self._vetted(*_by_rule(form, y, self._rule.error + pooling.INTERPOLATION_ERROR))
        if method is None:
            return super()._form(y)
        return self._vetted(*_by_rule(method.form(y := self._collapse(y)), y, self._rule.error))


def _with_stayers_merged(w: Panel) -> Panel:
    """Units that are seen in one period alone have the same links, and may as well be one unit."""
    stays = np.bincount(w.cells.first(w.unit.codes)) == 1
    labels = np.where(stays[w.unit.codes], w.unit.count + w.time.codes, w.unit.codes)
    return Panel(Ids(rank_integers(labels)[0]), w.time, w.kernel)


def _by_rule(form: Array, y: Array, error: float) -> tuple[Array, float]:
    """Turn a rule's error on each eigenvalue into a relative error of the form's diagonal."""
    squares = np.einsum("ij,ij->j", y, y)
    used = squares > 0
    ratios = squares[used] / np.maximum(np.diag(form)[used], error * squares[used])
    return form, 2 * error * (1 + ratios.max(initial=0))
