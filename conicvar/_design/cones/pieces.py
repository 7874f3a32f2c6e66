"""The working form of a cone under a symmetry: a Minkowski sum of pieces.

A piece has coordinates x, with Σ = Σᵢ xᵢ · basis[i]. It can test and repair points in NumPy, and
state its primal and its dual for a solver. Matrices are `Blocks` or their vectors throughout.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._matrices.operators.base import Operator
from conicvar._matrices.symmetry.eigenbasis import Eigenbasis
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._numerics.linalg import TOLERANCE
from conicvar._numerics.solvers.constraints import Affine, nonnegative
from conicvar._support.inputs import Array, Parameter, Sparse

#: Gives the inner products of an unknown matrix B with the rows of a sparse matrix.
Pairing = Callable[[Sparse], Affine]


@dataclass(frozen=True)
class Margin:
    """Verified bounds on min tr(BΣ) over the Σ of unit trace in a cone.

    B is in the dual cone if and only if that minimum is nonnegative. `witness` attains `upper`.
    """

    lower: float
    upper: float
    witness: Operator | None = None
    #: Where the witness lies, if it is on a curve.
    parameter: Parameter | None = None


@dataclass(frozen=True)
class Completion:
    """Evidence that B is in a dual cone. It is checked before it is believed."""

    #: P ⪰ 0 such that B - P - Σ λᵢHᵢ is orthogonal to the cone's span.
    psd: Blocks
    #: The λᵢ ≥ 0, one for each of the cone's inequalities tr(HᵢΣ) ≥ 0.
    multipliers: Array

    def times(self, factor: float) -> "Completion":
        return Completion(self.psd.times(factor), factor * self.multipliers)


@dataclass(frozen=True, eq=False, repr=False)
class Covered(Blocks):
    """An estimator that carries the evidence for its (C1)."""

    completions: tuple[Completion, ...] = ()


@dataclass(frozen=True)
class Posed:
    """A piece's constraints in a program, and how to read its coordinates and proof back."""

    constraints: list[Any]
    coordinates: Callable[[], Array]
    proof: Callable[[], Completion | None] = lambda: None


class Piece(ABC):
    symmetry: Symmetry

    #: True if the piece holds every PSD matrix that the symmetry fixes.
    is_full: bool = False
    #: False if its coordinates reach only a part of it, as for finitely many points of a curve.
    is_finite: bool = True

    @property
    @abstractmethod
    def basis(self) -> Sparse: ...

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @abstractmethod
    def coordinates(self, sigma: Blocks) -> Array:
        """Coordinates that reproduce `sigma` if it is a member."""

    @abstractmethod
    def admits(self, x: Array, tolerance: float) -> bool:
        """Whether the coordinates meet the piece's constraints, relative to their size."""

    def nearly_feasible(self, x: Array) -> Array:
        """Coordinates that are nearer to the piece, so that `make_feasible` has less to add."""
        return x

    @abstractmethod
    def make_feasible(self, x: Array, towards: Array) -> Array:
        """Admissible coordinates near `x`; `towards` is admissible and may serve as direction."""

    @abstractmethod
    def centre(self) -> Array:
        """Coordinates well inside the piece."""

    @abstractmethod
    def margin(self, b: Blocks, proof: Completion | None = None) -> Margin:
        """Bounds on the margin of `b` that need no solver."""

    @abstractmethod
    def primal(self, x: Affine) -> Posed:
        """Constrain coordinates to the piece."""

    @abstractmethod
    def dual(self, pairing: Pairing, *, dense: bool = False) -> Posed:
        """Constrain B to the dual cone. `dense` says that each pairing costs a dense row."""

    @cached_property
    def inequalities(self) -> Array:
        """Rows h that require h'x >= 0, beside the piece's own kind of constraint."""
        return np.zeros((0, self.dimension))

    @property
    def span(self) -> Sparse:
        """Rows, each a `Blocks.vector`, that span the whole piece."""
        return self.basis

    def coarse(self) -> "Piece":
        """Unless it `is_finite`, the same piece with few coordinates, for `refined` to add to."""
        return self

    def refined(self, b: Blocks) -> "Piece":
        """The same piece with coordinates where `b` falls short; itself if there is no need."""
        return self

    def sampled(self) -> "Piece":
        """The part of it that the coordinates reach."""
        return self

    def footprint(self, *, dual: bool) -> tuple[Array, int]:
        """The sizes of the PSD constraints that the piece poses, and its number of pairings."""
        return np.ones(self.dimension), self.dimension

    def member(self, x: Array) -> Blocks:
        """The matrix with these coordinates, in their precision."""
        return self.symmetry.unflatten(self._flat_basis_like(x)[1] @ x)

    def pairings(self, b: Blocks) -> Array:
        """The inner products of the basis with `b`, or with its symmetric part."""
        return np.asarray(self._flat_basis_like(flat := b.flat())[0] @ flat)

    @cached_property
    def flat_basis(self) -> Sparse:
        """The basis, with each row as a `Blocks.flat`."""
        return self.symmetry.flattened(self.basis)

    def _flat_basis_like(self, values: Array) -> tuple[Sparse, Sparse]:
        """The flat basis and its transpose, in the precision of `values`."""
        precision = np.float32 if values.dtype == np.float32 else np.float64
        if precision not in self._flat_bases:
            rows = self.flat_basis.astype(precision, copy=False)
            self._flat_bases[precision] = rows, rows.T
        return self._flat_bases[precision]

    @cached_property
    def _flat_bases(self) -> dict[type, tuple[Sparse, Sparse]]:
        return {}

    def contains(self, sigma: Blocks) -> bool:
        x = self.coordinates(sigma)
        missed = sigma.plus(self.member(x), -1).frobenius()
        return missed <= TOLERANCE * sigma.frobenius() and self.admits(x, TOLERANCE)

    def has_margin(self, b: Blocks, proof: Completion | None, floor: float) -> bool:
        """Whether the margin of `b` is verified to be at least `floor`."""
        return self.margin(b, proof).lower >= floor

    def has_margin_in(self, scales: Blocks, b: Blocks, proof: Completion | None) -> bool:
        """Whether `b` is in the dual to the tolerance, once its rows are rescaled to unit size.

        Rays need no such test, since each is judged against its own rounding error.
        """
        return True

    @property
    def rays(self) -> Sparse | None:
        """Extreme members to judge one by one, as rows that are `Blocks.vector`s."""
        return None

    def shortfall(self, b: Blocks, proof: Completion | None) -> Blocks:
        """A small PSD matrix whose addition moves `b` towards the dual cone; possibly zero."""
        return b.times(0)


class Rays(Piece):
    """The nonnegative combinations of finitely many PSD matrices."""

    def __init__(self, generators: list[Blocks]) -> None:
        self.symmetry = generators[0].symmetry
        self.generators = [g.times(1 / g.frobenius()) for g in generators]

    @cached_property
    def basis(self) -> Sparse:
        return sparse.vstack([sparse.csr_array(g.vector()[None]) for g in self.generators], "csr")

    @property
    def dimension(self) -> int:
        return len(self.generators)

    @property
    def rays(self) -> Sparse | None:
        return self.basis

    def coordinates(self, sigma: Blocks) -> Array:
        from scipy.optimize import nnls

        used, size = np.unique(self.basis.indices), sigma.frobenius() or 1.0
        x, _ = nnls(self.basis[:, used].toarray().T, sigma.vector()[used] / size)
        return np.asarray(size * x)

    def admits(self, x: Array, tolerance: float) -> bool:
        return bool(x.min() >= -tolerance * np.abs(x).max())

    def make_feasible(self, x: Array, towards: Array) -> Array:
        return np.maximum(x, 0)

    def centre(self) -> Array:
        return np.ones(self.dimension)

    def margin(self, b: Blocks, proof: Completion | None = None) -> Margin:
        ratios = self.pairings(b) / self._traces
        worst = (np.arange(self.dimension) == ratios.argmin()) / self._traces
        return Margin(float(ratios.min()), float(ratios.min()), self.member(worst))

    def shortfall(self, b: Blocks, proof: Completion | None) -> Blocks:
        # The generators have unit norm, and no two have a negative inner product.
        return self.member(np.maximum(-self.pairings(b), 0))

    def primal(self, x: Affine) -> Posed:
        return Posed(nonnegative(x).constraints, x.value)

    def dual(self, pairing: Pairing, *, dense: bool = False) -> Posed:
        signs = nonnegative(pairing(self.basis))
        return Posed(signs.constraints, signs.multiplier)

    @cached_property
    def _traces(self) -> Array:
        return self.pairings(self.symmetry.identity())


class AlignedRays(Rays):
    """The rays qq' of an orthonormal basis, which are written out only for a solver."""

    def __init__(self, eigenbasis: Eigenbasis) -> None:
        self.symmetry, self.eigenbasis = eigenbasis.symmetry, eigenbasis
        self._roots = np.sqrt(np.repeat(self.symmetry.multiplicities, self.symmetry.packing.sizes))

    @cached_property
    def basis(self) -> Sparse:
        return self.eigenbasis.projectors()

    @property
    def dimension(self) -> int:
        return len(self._roots)

    @property
    def rays(self) -> None:
        """No rays need a check of their own: orthonormal ones cannot hide each other."""
        return None

    def pairings(self, b: Blocks) -> Array:
        return np.asarray(self.eigenbasis.diagonal(b) * self._roots)

    def coordinates(self, sigma: Blocks) -> Array:
        return self.pairings(sigma)

    def member(self, x: Array) -> Blocks:
        return self.eigenbasis.compose(x / self._roots)
