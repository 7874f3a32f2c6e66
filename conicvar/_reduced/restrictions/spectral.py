"""The spectral class: A shares the eigenvectors of W."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from conicvar._model.design import Design
from conicvar._model.priors import Component
from conicvar._reduced import alignment
from conicvar._reduced.model import ReducedModel
from conicvar._reduced.restrictions.base import Restriction
from conicvar._support.inputs import Sparse
from conicvar._support.linalg import TOLERANCE
from conicvar._symmetry.eigenbasis import Eigenbasis
from conicvar._symmetry.symmetry import Blocks, Symmetry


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
        return self.basis.diagonalizes(a, TOLERANCE)

    def under(self, symmetry: Symmetry) -> Self | None:
        basis = self.basis.under(symmetry)
        return None if basis is None else replace(self, basis=basis)

    def span(self, problem: ReducedModel) -> Sparse:
        return self.basis.projectors()

    def unknowns(self, problem: ReducedModel) -> int:
        return int(problem.symmetry.packing.sizes.sum())
