"""A support: A vanishes wherever a mask does, as for outcomes that are never seen together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from conicvar._model.cones.patterns import as_mask
from conicvar._model.design import Design
from conicvar._model.priors import Component
from conicvar._operators.base import Operator
from conicvar._reduced.restrictions.base import Restriction
from conicvar._support.inputs import Array, Sparse
from conicvar._support.linalg import ROUNDING
from conicvar._symmetry.symmetry import Blocks, Symmetry

if TYPE_CHECKING:
    from conicvar._reduced.reduction import Reduced


@dataclass(frozen=True)
class Support(Restriction):
    keyword = "support"
    title = "a support mask"
    has_span = True
    is_provable = True

    mask: Operator

    @classmethod
    def read(cls, value: Any, design: Design, prior: Sequence[Component]) -> Self:
        return cls(as_mask(value, cls.keyword, design.size))

    def holds(self, problem: "Reduced", a: Blocks) -> bool:
        i, j = (index[~self._allowed(problem)] for index in problem.symmetry.pairs)
        return not np.any(np.abs(a._entries(i, j)) > ROUNDING * a.frobenius())

    def hints(self) -> Sequence[Operator]:
        return [self.mask]

    def under(self, symmetry: Symmetry) -> Self | None:
        return self if symmetry.keeps_pattern(self.mask) else None

    def span(self, problem: "Reduced") -> Sparse:
        return problem.symmetry.orbits(self._allowed(problem))

    def unknowns(self, problem: "Reduced") -> int:
        return int(self._allowed(problem).sum())

    def equations(self, problem: "Reduced", span: Sparse) -> Iterator[Array]:
        yield (problem.symmetry.orbits(~self._allowed(problem)) @ span.T).toarray()

    def _allowed(self, problem: "Reduced") -> Array:
        return np.asarray(self.mask._entries(*problem.symmetry.pairs) != 0)
