"""A support: A vanishes wherever a mask does, as for outcomes that are never seen together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from conicvar._design.cones.patterns import as_mask
from conicvar._design.design import Design
from conicvar._design.priors import Component
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._numerics.linalg import ROUNDING
from conicvar._programs.reduced.model import ReducedModel
from conicvar._programs.reduced.restrictions.base import Restriction
from conicvar._support.inputs import Array, Sparse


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

    def holds(self, problem: ReducedModel, a: Blocks) -> bool:
        i, j = (index[~self._allowed(problem)] for index in problem.symmetry.pairs)
        return not np.any(np.abs(a._entries(i, j)) > ROUNDING * a.frobenius())

    def hints(self) -> Sequence[Operator]:
        return [self.mask]

    def under(self, symmetry: Symmetry) -> Self | None:
        return self if symmetry.keeps_pattern(self.mask) else None

    def span(self, problem: ReducedModel) -> Sparse:
        return problem.symmetry.orbits(self._allowed(problem))

    def unknowns(self, problem: ReducedModel) -> int:
        return int(self._allowed(problem).sum())

    def equations(self, problem: ReducedModel, span: Sparse) -> Iterator[Array]:
        yield (problem.symmetry.orbits(~self._allowed(problem)) @ span.T).toarray()

    def _allowed(self, problem: ReducedModel) -> Array:
        return np.asarray(self.mask._entries(*problem.symmetry.pairs) != 0)
