"""W⁺ on an unbalanced panel, in memory that grows linearly in the rows.

On the cells, W = D + ZCZ'. D is block diagonal by unit, with blocks J - C_g, and Z holds the
period indicators; both are scaled by the roots of the cell counts. By Woodbury's identity,

    |W| = |D| + (2/π) ∫ s · Im[RZ (I + CZ'RZ)⁻¹C Z'R] ds,    R = (D - is)⁻¹,

so each quadrature node costs one T x T solve. Units that were seen in the same periods (a
*pattern*) enter only through their sum, and patterns that differ by a shift in time (a *shape*)
share an eigendecomposition.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids
from conicvar._matrices.operators.panel import PanelWeights
from conicvar._matrices.truncation.quadrature import Rule
from conicvar._numerics.linalg import PRODUCT_ERROR
from conicvar._support.inputs import Array

_CHUNK = 2**19  # Array elements per batch; small enough to stay in cache.


@dataclass(frozen=True, eq=False)
class _Spells:
    """The units that have the same number of cells."""

    cells: Array  # units x length
    pattern: Ids  # of each unit
    periods: Array  # patterns x length
    roots: Array  # patterns x length
    shape: Ids  # of each pattern


class UnbalancedPanel:
    """Applies W⁺ for W = diag(roots) · `cells` · diag(roots), where `cells` is sorted by unit."""

    def __init__(self, cells: PanelWeights, roots: Array, rule: Rule) -> None:
        self.rule, self.roots, self.time, self.kernel = rule, roots, cells.time, cells.kernel
        self.spells = [self._group(lines) for lines in cells.unit.by_size()]

    @property
    def flops(self) -> float:
        cubes = sum(s.shape.count * float(s.cells.shape[1]) ** 3 for s in self.spells)
        return 4 * len(self.rule.nodes) * (cubes + 2.0 * self.time.count**3)

    def form(self, y: Array) -> Array:
        """Y'W⁺Y."""
        sums = self.time.sums(y, self.roots)
        total = sums.T @ self._lag_matrix @ sums / 2
        loads = self._no_loads(y)
        for spells, (values, vectors) in zip(self.spells, self._spectra, strict=True):
            lines = y.take(spells.cells, axis=0)
            scores = _positive_factor(spells, values, vectors).swapaxes(1, 2) @ lines
            total += np.tensordot(scores, scores, axes=([0, 1], [0, 1]))
            loads += self._load(spells, values, vectors, lines)
        return np.asarray(total + (loads.swapaxes(1, 2) @ self._respond(loads)).imag.sum(axis=0))

    def apply(self, y: Array) -> Array:
        """W⁺Y."""
        sums = self.time.sums(y, self.roots)
        result = self.roots[:, None] * (self._lag_matrix @ sums / 2)[self.time.codes]
        loads = self._no_loads(y)
        for spells, (values, vectors) in zip(self.spells, self._spectra, strict=True):
            lines = y[spells.cells]
            factor = _positive_factor(spells, values, vectors)
            result[spells.cells] += factor @ (factor.swapaxes(1, 2) @ lines)
            loads += self._load(spells, values, vectors, lines)
        response = self._respond(loads).transpose(1, 0, 2)
        for spells, (values, vectors) in zip(self.spells, self._spectra, strict=True):
            shared = np.empty((*spells.periods.shape, y.shape[1]))
            for part in _batches(len(shared), spells.cells.shape[1] * response[0].size):
                shape = spells.shape.codes[part]
                local = response[spells.periods[part]] * spells.roots[part, :, None, None]
                modes = vectors[shape].swapaxes(1, 2) @ local.reshape(*local.shape[:2], -1)
                modes = self._resolvent(values[shape])[:, :, None, :] @ modes.reshape(local.shape)
                shared[part] = vectors[shape] @ modes[:, :, 0].imag
            result[spells.cells] += shared[spells.pattern.codes]
        return np.asarray(result)

    def _group(self, cells: Array) -> _Spells:
        periods, roots = self.time.codes[cells], self.roots[cells]
        pattern = _equal_rows(periods, roots)
        examples = pattern.first(np.arange(len(cells)))
        periods, roots = periods[examples], roots[examples]
        gaps = np.minimum(np.diff(self.time.positions[periods]), self.kernel.reach + 1)
        return _Spells(cells, pattern, periods, roots, _equal_rows(gaps, roots))

    @cached_property
    def _lag_matrix(self) -> Array:
        return self.kernel(self.time.positions[:, None] - self.time.positions)

    @cached_property
    def _spectra(self) -> list[tuple[Array, Array]]:
        spectra = []
        for spells in self.spells:
            examples = spells.shape.first(np.arange(len(spells.periods)))
            periods, roots = spells.periods[examples], spells.roots[examples]
            blocks = 1 - self._lag_matrix[periods[:, :, None], periods[:, None, :]]
            values, vectors = np.linalg.eigh(roots[:, :, None] * blocks * roots[:, None, :])
            spectra.append((values, vectors))
        return spectra

    @cached_property
    def _systems(self) -> Array:
        """I + CZ'RZ at each node."""
        count = self.time.count
        total = np.zeros((count * count, len(self.rule.nodes)), dtype=complex)
        for spells, (values, vectors) in zip(self.spells, self._spectra, strict=True):
            length = spells.cells.shape[1]
            scaled = (
                spells.roots[spells.shape.first(np.arange(len(spells.roots))), :, None] * vectors
            )
            # One row for each entry of each shape, marking where its patterns put that entry.
            source = spells.shape.codes[:, None] * length**2 + np.arange(length**2)
            target = spells.periods[:, :, None] * count + spells.periods[:, None, :]
            repeats = np.repeat(spells.pattern.sizes.astype(float), length**2)
            places = (source.ravel(), target.ravel())
            scatter = sparse.csr_array((repeats, places), shape=(scaled.size, count * count))
            for part in _batches(len(values), length**2 * total.shape[1], least=total.size):
                local = self._resolve(values[part], scaled[part], scaled[part].swapaxes(1, 2))
                rows = scatter[part.start * length**2 : part.stop * length**2]
                total += (rows.T @ local.reshape(rows.shape[0], -1)).view(complex)
        systems = np.ascontiguousarray(total.T).reshape(-1, count, count)
        for system in systems:
            system[:] = np.eye(count) + (self._lag_matrix @ system.view(float)).view(complex)
        return systems

    def _resolvent(self, values: Array) -> Array:
        return np.asarray(1 / (values[..., None] - 1j * self.rule.nodes))

    def _resolve(self, values: Array, left: Array, right: Array) -> Array:
        """left · diag(1 / (values - is)) · right at each node, as pairs of real numbers."""
        inner = right[..., None] * self._resolvent(values).view(float)[:, :, None, :]
        return np.asarray(left @ inner.reshape(*values.shape, -1))

    def _no_loads(self, y: Array) -> Array:
        return np.zeros((len(self.rule.nodes), self.time.count, y.shape[1]), dtype=complex)

    def _load(self, spells: _Spells, values: Array, vectors: Array, lines: Array) -> Array:
        """These units' share of Z'RY at each node."""
        _, length, k = lines.shape
        sums = spells.pattern.sums(lines.reshape(len(lines), -1)).reshape(-1, length, k)
        count = self.time.count
        total = np.zeros((self.time.count, k * len(self.rule.nodes) * 2))
        for part in _batches(len(sums), length * total.shape[1], least=total.size):
            shape = spells.shape.codes[part]
            periods = spells.periods[part].ravel()
            basis = vectors[shape]
            local = self._resolve(values[shape], basis, basis.swapaxes(1, 2) @ sums[part])
            layout = (spells.roots[part].ravel(), periods, np.arange(len(periods) + 1))
            scatter = sparse.csc_array(layout, shape=(count, len(periods)))
            total += scatter @ local.reshape(len(periods), -1)
        return total.view(complex).reshape(count, k, -1).transpose(2, 0, 1)

    def _respond(self, loads: Array) -> Array:
        """(I + CZ'RZ)⁻¹C applied to `loads`, times each node's weight in W⁺."""
        solved = np.linalg.solve(self._systems, self._lag_matrix @ loads)
        return np.asarray(solved * (self.rule.weights * self.rule.nodes / 2)[:, None, None])


def _positive_factor(spells: _Spells, values: Array, vectors: Array) -> Array:
    """For each unit an F with FF' = D_g⁺; it has one column when the kernel is PSD."""
    rank = max(1, int((values > PRODUCT_ERROR * np.abs(values).max()).any(axis=0).sum()))
    factor = vectors[:, :, -rank:] * np.sqrt(np.maximum(values[:, None, -rank:], 0))
    return np.asarray(factor[spells.shape.codes[spells.pattern.codes]])


def _equal_rows(*tables: Array) -> Ids:
    rows = np.ascontiguousarray(np.hstack(tables), dtype=float)
    whole = rows.view(np.dtype((np.void, rows.shape[1] * rows.itemsize))).ravel()
    return Ids(np.unique(whole, return_inverse=True)[1])


def _batches(count: int, elements_each: int, least: int = 0) -> Iterator[slice]:
    step = max(1, max(_CHUNK, least) // elements_each)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
