"""A matrix that is worked out when it is used, so that many such take no more memory than one."""

from collections.abc import Callable
from dataclasses import dataclass

from conicvar._matrices.operators.base import Operator
from conicvar._support.inputs import Array


@dataclass(frozen=True, eq=False, repr=False)
class Recomputed(Operator):
    n: int
    matrix: Callable[[], Operator]

    @property
    def size(self) -> int:
        return self.n

    def _apply(self, y: Array) -> Array:
        return self.matrix()._apply(y)

    def _entries(self, i: Array, j: Array) -> Array:
        return self.matrix()._entries(i, j)

    def _dense(self) -> Array:
        return self.matrix()._dense()
