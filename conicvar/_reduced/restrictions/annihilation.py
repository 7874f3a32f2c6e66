"""AX = 0: the estimator is a function of the residuals alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from conicvar._model.design import Design
from conicvar._model.means import Complement
from conicvar._model.priors import Component
from conicvar._reduced.model import ReducedModel
from conicvar._reduced.restrictions.base import Restriction
from conicvar._support.inputs import Array, Sparse, as_columns
from conicvar._support.linalg import ROUNDING, range_basis, sandwich
from conicvar._symmetry.symmetry import Blocks


@dataclass(frozen=True)
class Annihilation(Restriction):
    """A = HAH for the projector H on the `residuals`, which `Space` builds into its frames."""

    keyword = "annihilate"
    title = "AX = 0"
    is_provable = True

    residuals: Complement

    @classmethod
    def read(cls, value: Any, design: Design, prior: Sequence[Component]) -> Self:
        as_columns(value, cls.keyword, design.size)
        return cls(Complement(value))

    def holds(self, problem: ReducedModel, a: Blocks) -> bool:
        outside = a.plus(a.compress(problem.residual_projector), -1)
        return outside.frobenius() <= ROUNDING * a.frobenius()

    def equations(self, problem: ReducedModel, span: Sparse) -> Iterator[Array]:
        parts = problem.symmetry.packing.slices
        for part, residual in zip(parts, problem.residual_projector.blocks, strict=True):
            identity = np.eye(len(residual))
            yield sandwich(span[:, part], identity, range_basis(identity - residual)).toarray().T

    def splits(self, problem: ReducedModel, metric: Blocks) -> bool:
        return True
