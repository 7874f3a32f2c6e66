"""What every way of truncating shares."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from conicvar._labels.ids import Ids
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.symmetry.layouts import reduce_alone
from conicvar._numerics.graded import graded_positive_part
from conicvar._numerics.linalg import require_dense
from conicvar._support.errors import warn
from conicvar._support.inputs import Array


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
        return None if blocks is None else blocks.map(graded_positive_part)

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

    def _with_checked_error(self, result: Array, error: float) -> tuple[Array, float]:
        if error > self.accuracy:
            size = f"a relative error of up to {error:.0e}" if error < 1 else "no digit certain"
            warn(f"the eigenvalue truncation is approximate, with {size}.")
        return result, float(error)
