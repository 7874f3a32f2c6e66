"""The spectral class: A shares the eigenvectors of W."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from conicvar._design.design import Design
from conicvar._design.priors import Component
from conicvar._matrices.symmetry.eigenbasis import Eigenbasis
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._numerics.linalg import TOLERANCE
from conicvar._programs.reduced import alignment
from conicvar._programs.reduced.model import ReducedModel
from conicvar._programs.reduced.restrictions.base import Restriction
from conicvar._support.errors import SolverError
from conicvar._support.inputs import Sparse

#: Rescaled rays qq' still span the class to ten digits if their singular values are within this.
INDEPENDENT = 1e-6


@dataclass(frozen=True)
class SpectralClass(Restriction):
    keyword = "spectral"
    title = "the spectral class"
    has_span = True

    basis: Eigenbasis
    #: Whether containment holds in that basis.
    contained: bool

    @classmethod
    def read(cls, value: Any, design: Design, prior: Sequence[Component]) -> Self:
        return cls(*alignment.spectral_basis(design, [c.sigma for c in prior]))

    def holds(self, problem: ReducedModel, a: Blocks) -> bool:
        if not problem.units:
            return self.basis.diagonalizes(a, TOLERANCE)
        span, vector = self.span(problem), a.vector()
        return bool(np.linalg.norm(vector - span.T @ (span @ vector)) <= TOLERANCE * a.frobenius())

    def under(self, symmetry: Symmetry) -> Self | None:
        basis = self.basis.under(symmetry)
        return None if basis is None else replace(self, basis=basis)

    def span(self, problem: ReducedModel) -> Sparse:
        if not problem.units:
            return self.basis.projectors()
        # The basis is orthonormal in the user's units, and not in these.
        pairs = zip(self.basis.vectors, problem.scales.blocks, strict=True)
        vectors = [(v := d @ q) / np.linalg.norm(v, axis=0) for q, d in pairs]
        rays = replace(self.basis, vectors=tuple(vectors)).projectors().toarray()
        span, values, _ = np.linalg.svd(rays.T, full_matrices=False)
        if values[-1] < INDEPENDENT * values[0]:
            raise SolverError(
                "undecided: the rows are in such unequal units that rounding hides a part of the "
                "spectral class. Rescale them, or leave out spectral"
            )
        return sparse.csr_array(span.T)

    def unknowns(self, problem: ReducedModel) -> int:
        return int(problem.symmetry.packing.sizes.sum())
