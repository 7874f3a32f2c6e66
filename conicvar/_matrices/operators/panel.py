"""Operators that are defined by unit and time ids."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from conicvar._labels.ids import Ids, as_ids, one_group
from conicvar._labels.periods import Periods, as_periods
from conicvar._matrices.operators.base import Identity, Operator, combine
from conicvar._matrices.operators.kernels import Kernel
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array


@dataclass(frozen=True, eq=False, repr=False)
class Cluster(Operator):
    """One where two rows share a group, zero elsewhere."""

    ids: Ids

    @property
    def size(self) -> int:
        return len(self.ids)

    def _apply(self, y: Array) -> Array:
        return self.ids.sums(y).take(self.ids.codes, axis=0)

    def _entries(self, i: Array, j: Array) -> Array:
        return np.asarray(self.ids.codes[i] == self.ids.codes[j], dtype=float)

    def _form(self, y: Array) -> tuple[Array, float]:
        sums = self.ids.sums(y)
        return sums.T @ sums, 0.0

    def _components(self) -> Ids:
        return self.ids

    def _declared_ids(self) -> Iterator[tuple[Ids | None, Ids | None]]:
        yield self.ids, None

    def _is_psd(self) -> bool:
        return True

    def _same(self, other: Operator) -> bool:
        if not isinstance(other, Cluster) or other.ids.count != self.ids.count:
            return False
        return self.ids.within(other.ids)


def cluster(ids: Ids) -> Operator:
    return Identity(len(ids)) if ids.count == len(ids) else Cluster(ids)


@dataclass(frozen=True, eq=False, repr=False)
class Lagged(Operator):
    """The kernel weight of the lag between two rows; with `unit`, only within units."""

    time: Periods
    kernel: Kernel
    unit: Ids | None = None

    @property
    def size(self) -> int:
        return len(self.time)

    @cached_property
    def cells(self) -> Ids:
        """Rows that share a period (and unit), in an order that makes the kernel banded."""
        return self.time if self.unit is None else self.unit.cross(self.time)

    @cached_property
    def _cell_positions(self) -> Array:
        return self.time.positions[self.cells.first(self.time.codes)]

    def bands(self) -> Iterator[tuple[int, Array]]:
        """Each offset d >= 1 with the weights between cells c and c + d."""
        positions = self._cell_positions
        units = None if self.unit is None else self.cells.first(self.unit.codes)
        whole = np.array_equal(self.time.positions, np.arange(self.time.count))
        # Where periods are counted, the kernel is looked up and not evaluated cell by cell.
        weight = self.kernel(self.time.positions).take if whole else self.kernel
        positions = positions.astype(np.int64) if whole else positions
        for offset in range(1, len(positions)):
            gaps = positions[offset:] - positions[:-offset]
            near = gaps <= self.kernel.reach
            if units is not None:
                near &= units[offset:] == units[:-offset]
            if not near.any():
                return
            yield offset, weight(gaps) * near

    def smooth(self, sums: Array) -> Array:
        """Apply the kernel to cell sums."""
        positions = self._cell_positions
        if self.unit is None and self.kernel.reach > 32 and self.time.evenly_spaced:
            from scipy.linalg import matmul_toeplitz

            return np.asarray(matmul_toeplitz(self.kernel(positions - positions[0]), sums))
        result = sums.copy()
        for offset, weights in self.bands():
            result[offset:] += weights[:, None] * sums[:-offset]
            result[:-offset] += weights[:, None] * sums[offset:]
        return result

    def _apply(self, y: Array) -> Array:
        return self.smooth(self.cells.sums(y)).take(self.cells.codes, axis=0)

    def _form(self, y: Array) -> tuple[Array, float]:
        sums = self.cells.sums(y)
        return sums.T @ self.smooth(sums), 0.0

    def _entries(self, i: Array, j: Array) -> Array:
        positions, codes = self.time.positions, self.time.codes
        weights = self.kernel(positions[codes[i]] - positions[codes[j]])
        return weights if self.unit is None else weights * Cluster(self.unit)._entries(i, j)

    def _components(self) -> Ids:
        return one_group(self.size) if self.unit is None else self.unit

    def _declared_ids(self) -> Iterator[tuple[Ids | None, Ids | None]]:
        yield self.unit, self.time

    def _is_psd(self) -> bool:
        return self.kernel.is_psd

    def _same(self, other: Operator) -> bool:
        return (
            isinstance(other, Lagged)
            and self.kernel == other.kernel
            and (self.unit is None) == (other.unit is None)
            and np.array_equal(self.time.codes, other.time.codes)
            and np.array_equal(self.time.positions, other.time.positions)
            and Cluster(self._components())._same(Cluster(other._components()))
        )


def lagged(time: Periods, kernel: Kernel, unit: Ids | None = None) -> Operator:
    operator = Lagged(time, kernel, unit)
    return operator if kernel.lags else cluster(operator.cells)


@dataclass(frozen=True, eq=False, repr=False)
class PanelWeights(Operator):
    """One within a unit, and the kernel weight of the lag between different units.

    This is the CHS matrix on any panel; with no lags it is the two-way cluster matrix.
    """

    unit: Ids
    time: Periods
    kernel: Kernel

    @property
    def size(self) -> int:
        return len(self.unit)

    @cached_property
    def cells(self) -> Ids:
        return self.unit.cross(self.time)

    @cached_property
    def expanded(self) -> Operator:
        across = lagged(self.time, self.kernel)
        within = (
            Lagged(self.time, self.kernel, self.unit) if self.kernel.lags else cluster(self.cells)
        )
        if self.cells.count == self.unit.count:  # No unit is seen in two periods.
            return across
        if self.unit.count == 1:
            return cluster(self.unit)
        return combine([(1, cluster(self.unit)), (1, across), (-1, within)])

    def _apply(self, y: Array) -> Array:
        return self.expanded._apply(y)

    def _form(self, y: Array) -> tuple[Array, float]:
        return self.expanded._form(y)

    def _entries(self, i: Array, j: Array) -> Array:
        same_unit = self.unit.codes[i] == self.unit.codes[j]
        return np.where(same_unit, 1.0, Lagged(self.time, self.kernel)._entries(i, j))

    def _components(self) -> Ids:
        linked = self.kernel.lags or self.cells.count == self.unit.count * self.time.count
        return one_group(self.size) if linked else self.unit.join(self.time)

    def _declared_ids(self) -> Iterator[tuple[Ids | None, Ids | None]]:
        yield self.unit, self.time

    def _is_psd(self) -> bool:
        # Only nested ids make it so, and counting cells is the quick way to rule those out.
        nested = self.cells.count in (self.unit.count, self.time.count)
        return nested and self.expanded._is_psd()

    def _terms(self) -> tuple[tuple[float, Operator], ...]:
        return self.expanded._terms()

    def _same(self, other: Operator) -> bool:
        if not isinstance(other, PanelWeights):
            return False
        mine, theirs = (Lagged(p.time, p.kernel, p.unit) for p in (self, other))
        return mine._same(theirs)


def panel(unit: Any, time: Any, kernel: Kernel, spacing: str = "observed") -> PanelWeights:
    """Build the panel operator from raw labels."""
    units = as_ids(unit, "unit")
    periods = as_periods(time, ordered=kernel.lags > 0, spacing=spacing)
    if len(units) != len(periods):
        raise ConicVarError(f"unit has {len(units)} labels but time has {len(periods)}")
    return PanelWeights(units, periods, kernel)


def c2nw(ids: PanelWeights) -> Operator:
    """The paper's C2NW matrix on the same ids and kernel; with no lags it is CGM2."""
    across = lagged(ids.time, ids.kernel) + 2 * ids.kernel.total() * cluster(ids.time)
    return cluster(ids.unit) + across
