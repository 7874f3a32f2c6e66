"""What a side constraint can offer. It overrides the parts that fit its kind.

A linear constraint shapes the coordinates of the unknown, and then holds by itself. Any other must
be a convex cone. It is given to the algorithm, and enters the lower bound through its Lagrange
multiplier: a matrix G with tr(AG) ≥ 0 for every A that meets the constraint.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

from conicvar._design.design import Design
from conicvar._design.priors import Component
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.units import Units
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._numerics.solvers.constraints import Affine
from conicvar._programs.reduced.model import ReducedModel
from conicvar._support.inputs import Array, Sparse


class Coordinates(Protocol):
    """What a constraint needs of the coordinates z of A. `Space` describes each."""

    @property
    def problem(self) -> ReducedModel: ...

    def gradient(self, matrix: Blocks) -> Array: ...

    def pull(self, rows: Sparse) -> Sparse: ...

    def quadratic(self, first: Blocks) -> Sparse: ...

    def quadratic_multiplier(self, metric: Blocks, u: Array) -> Blocks: ...

    def project(self, matrix: Blocks) -> Blocks: ...

    @property
    def mean_projector(self) -> Blocks: ...


class AffineSet(Protocol):
    """The estimators that meet a constraint which leaves no slack, as `Blocks.vector`s."""

    #: The member of least norm.
    origin: Array

    def along(self, vector: Array) -> Array:
        """The part of a change that stays within the set."""

    def nearest(self, a: Blocks) -> Blocks: ...


@dataclass(frozen=True)
class PosedConstraint:
    """A constraint as an algorithm takes it, and how to read its multiplier afterwards."""

    #: cvxpy's constraints, or a proximal map.
    form: Any
    multiplier: Callable[[], Blocks]


class Restriction(ABC):
    #: The argument of `solve`, and what a message calls the constraint.
    keyword: ClassVar[str]
    title: ClassVar[str]
    is_linear: ClassVar[bool] = True
    #: Whether `span` gives the admissible matrices. Otherwise congruences can describe them.
    has_span: ClassVar[bool] = False
    #: Whether it turns (C1) and (C2) into equations, whose solutions `affine_set` gives.
    leaves_no_slack: ClassVar[bool] = False
    #: Whether exact proofs can state it.
    is_provable: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def read(cls, value: Any, design: Design, prior: Sequence[Component]) -> Self:
        """Validate the user's argument."""

    @abstractmethod
    def holds(self, problem: ReducedModel, a: Blocks) -> bool:
        """Whether A meets the constraint, to rounding error."""

    def hints(self) -> Sequence[Operator]:
        """Operators whose ids suggest the symmetries that keep the constraint."""
        return ()

    def in_units(self, units: Units) -> Self:
        """The same constraint, on the estimator for the rescaled rows."""
        return self

    def under(self, symmetry: Symmetry) -> Self | None:
        """The constraint in blocks, or None if `symmetry` does not keep it."""
        return self

    def refuse_if_impossible(self, design: Design, units: Units) -> None:
        """Raise if the design, which is in these units, shows at any size that no A meets it."""
        return None

    def affine_set(self, space: Coordinates) -> AffineSet:
        """If it `leaves_no_slack`, the estimators that meet it and the linear constraints."""
        raise NotImplementedError

    def valid_multiplier(self, problem: ReducedModel, guess: Blocks) -> Blocks:
        """A G near an algorithm's `guess`, with tr(AG) ≥ 0 for every A that meets it."""
        return guess.times(0)

    def conflict(self, problem: ReducedModel) -> str | None:
        """Why no estimator can meet it, if that is plain without solving."""
        return None

    def span(self, problem: ReducedModel) -> Sparse:
        """Orthonormal rows, each a `Blocks.vector`, that span the matrices which meet it."""
        raise NotImplementedError

    def unknowns(self, problem: ReducedModel) -> int:
        """How many coordinates of A it leaves free, at most."""
        return problem.symmetry.packing.length

    def equations(self, problem: ReducedModel, span: Sparse) -> Iterator[Array]:
        """This constraint's equations on the coefficients of another constraint's `span`."""
        yield from ()

    def pose(self, space: Coordinates, z: Affine, unit: float) -> PosedConstraint:
        """If it is not linear, the constraint in cvxpy, where A is `unit` times the matrix of z."""
        raise NotImplementedError

    def splits(self, problem: ReducedModel, metric: Blocks) -> bool:
        """Whether splitting can take it, in the coordinates that whiten `metric`."""
        return False

    def prox(self, problem: ReducedModel) -> PosedConstraint:
        """If it is not linear and `splits`, the projection on it in those coordinates."""
        raise NotImplementedError
