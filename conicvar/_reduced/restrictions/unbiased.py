"""Unbiasedness: A - W is orthogonal to the span of the cone, and A vanishes as a form on M.

These equations leave A no room for a repair, so an estimator is projected on them instead
(`_reduced/unbiased.py`), and its algorithm is least squares.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from conicvar._model.design import Design
from conicvar._model.priors import Component
from conicvar._reduced.model import ReducedModel
from conicvar._reduced.restrictions.base import Coordinates, PosedConstraint, Restriction
from conicvar._solvers.constraints import Affine
from conicvar._support.inputs import Array, Sparse
from conicvar._support.linalg import TOLERANCE, range_basis, sandwich
from conicvar._symmetry.symmetry import Blocks

#: An estimator is unbiased if it misses its equations by less than this share of A and W.
UNBIASED_TOLERANCE = TOLERANCE / 10


@dataclass(frozen=True)
class Unbiasedness(Restriction):
    keyword = "unbiased"
    title = "unbiasedness"
    is_linear = False  # It is affine.
    is_provable = True

    @classmethod
    def read(cls, value: Any, design: Design, prior: Sequence[Component]) -> Self:
        return cls()

    def holds(self, problem: ReducedModel, a: Blocks) -> bool:
        biases = cone_span(problem) @ a.plus(problem.weights, -1).vector()
        worst = max(np.abs(biases).max(initial=0), problem.on_means(a).frobenius())
        return bool(worst <= UNBIASED_TOLERANCE * max(a.frobenius(), problem.weights.frobenius()))

    def equations(self, problem: ReducedModel, span: Sparse) -> Iterator[Array]:
        """Those on the means, which do not involve W."""
        parts = zip(problem.symmetry.packing.slices, problem.mean_projector.blocks, strict=True)
        for part, means in parts:
            if (basis := range_basis(means)).size:
                yield sandwich(span[:, part], basis).toarray().T

    def pose(self, space: Coordinates, z: Affine, unit: float) -> PosedConstraint:
        problem, span = space.problem, cone_span(space.problem)
        biases = z.then(space.pull(span)) + -(span @ problem.weights.vector()) / unit
        # Given (C2), a zero trace on M makes A vanish there.
        on_means = z.dot(space.gradient(problem.mean_projector))
        equations = [biases.expression() == 0, on_means == 0]
        return PosedConstraint(equations, lambda: problem.weights.times(0))


def cone_span(problem: ReducedModel) -> Sparse:
    """Rows of unit length, each a `Blocks.vector`, that span the cone."""
    nothing = sparse.csr_array((1, problem.symmetry.packing.length))
    rows = sparse.vstack([nothing, *(piece.span for piece in problem.pieces)], format="csr")
    lengths = np.sqrt(rows.power(2).sum(axis=1))
    return sparse.csr_array(sparse.diags_array(1 / np.where(lengths, lengths, 1)) @ rows)
