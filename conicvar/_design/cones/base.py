"""The covariance cone as users see it, and the cones that are built from others."""

import copy
import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._design.cones import membership
from conicvar._design.cones.members import Generators
from conicvar._design.cones.pieces import Piece
from conicvar._design.cones.sections import SpanSection
from conicvar._labels.ids import Ids
from conicvar._matrices.operators.base import Explicit, Identity, Operator, as_operator
from conicvar._matrices.operators.units import Units, reciprocals, row_sizes, typical_variances
from conicvar._matrices.symmetry.layouts import candidates, reduce_alone, refuse_long_panel
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._numerics.linalg import (
    PRODUCT_ERROR,
    TOLERANCE,
    Packing,
    is_definite,
    over_largest,
    positive_part,
    require_dense,
)
from conicvar._numerics.solvers.constraints import Affine
from conicvar._support.errors import ConicVarError, SolverError, TooLargeError, warn
from conicvar._support.inputs import Array, precision_of
from conicvar._support.limits import require_memory

#: A cone's inequalities are held as a dense array, with at most this many rows.
INEQUALITY_LIMIT = 4000
#: A design and its prior, once reduced, take about this many copies of a symmetry's blocks.
REDUCED_COPIES = 13


class Cone:
    """A closed convex cone S of covariance matrices.

    To add a cone, subclass this and define `span`, and `inequalities` if it has any. The cone is
    then the PSD matrices in that span that meet the inequalities, and its dual is derived.
    """

    def span(self) -> Iterable[Any]:
        """Symmetric matrices that span the cone. Define this in a subclass.

        Returns:
            Arrays, sparse matrices or operators, each n x n.
        """
        raise ConicVarError(f"{type(self).__name__} must define span() to be a cone")

    def inequalities(self) -> Iterable[Any]:
        """Symmetric matrices H, each of which requires tr(HΣ) ≥ 0. There are none by default.

        Returns:
            Arrays, sparse matrices or operators, each n x n.
        """
        return ()

    @property
    def size(self) -> int:
        """The number of observations, n."""
        return self._declared[0][0].size

    def contains(self, sigma: Any) -> bool:
        """Whether Σ is in the cone, to a relative tolerance of 1e-9 (1e-7 in a sum of cones).

        Args:
            sigma: A symmetric n x n matrix.

        Returns:
            True if it is a member.

        Raises:
            ConicVarError: If it is not a symmetric n x n matrix.
        """
        sigma = as_operator(sigma, "sigma", self.size)
        units = Units.evening_out(row_sizes(sigma), self._variances())
        pieces, (blocks,) = best_reduction(cone_in_units(self, units), [units.covariance(sigma)])
        return membership.contains(pieces, blocks)

    def dual_contains(self, b: Any) -> bool:
        """Whether tr(BΣ) ≥ 0 for every Σ in the cone, to a relative tolerance of 1e-8.

        Args:
            b: A symmetric n x n matrix.

        Returns:
            True if it is in the dual cone.

        Raises:
            SolverError: If that cannot be decided.
        """
        b = as_operator(b, "b", self.size)
        units = Units.evening_out(reciprocals(row_sizes(b)), self._variances())
        pieces, (blocks,) = best_reduction(cone_in_units(self, units), [units.form(b)])
        margin = membership.dual_margin(pieces, blocks, blocks.norm())
        tolerance = membership.VERDICT_TOLERANCE * blocks.norm()
        if margin.lower < -tolerance <= margin.upper:
            raise SolverError(
                f"undecided: the least tr(BΣ) at unit trace lies between {margin.lower:.3g} and "
                f"{margin.upper:.3g}"
            )
        return margin.lower >= -tolerance

    def constraints(self, sigma: Any) -> list[Any]:
        """The cvxpy constraints that put the n x n expression `sigma` in the cone.

        A curve, as in `AR1`, is replaced by 513 of its points, with a warning.

        Args:
            sigma: A cvxpy expression.

        Returns:
            A list of constraints.
        """
        total = Affine((), np.zeros(self.size * (self.size + 1) // 2))
        constraints = []
        for piece in self._written_out():
            x = Affine.variable(piece.dimension)
            total += x.then(piece.basis.T)
            constraints += piece.primal(x).constraints
        entries = total.then(Packing.unpacker(self.size)).expression()
        return [*constraints, entries == self._flatten(sigma)]

    def dual_constraints(self, b: Any) -> list[Any]:
        """The cvxpy constraints that put the symmetric part of `b` in the dual cone.

        A curve, as in `AR1`, is replaced by 513 of its points, with a warning.

        Args:
            b: An n x n cvxpy expression.

        Returns:
            A list of constraints.
        """
        packer = sparse.csr_array(Packing.unpacker(self.size).T)
        packed = Affine(((packer, self._flatten(b)),), np.zeros(packer.shape[0]))
        return [c for piece in self._written_out() for c in piece.dual(packed.then).constraints]

    def enlarged(self, weights: Any, *, basis: Any = None) -> "Cone":
        """The minimal aligned enlargement of Proposition 2: this cone plus `Aligned(weights)`.

        Args:
            weights: The matrix W: an operator, an array or a sparse matrix.
            basis: An orthonormal eigenbasis of W, one vector in each column. By default it is built
                from the ids.

        Returns:
            The least larger cone in which containment holds for that basis.

        Raises:
            ConicVarError: If `weights` has another size, or `basis` is not an eigenbasis of it.
        """
        from conicvar._design.cones.aligned import Aligned  # It is a subclass of this one.

        return self + Aligned(weights, basis=basis)

    def __add__(self, other: "Cone") -> "Cone":
        if not isinstance(other, Cone):
            raise ConicVarError(f"only a cone can be added to a cone, not {type(other).__name__}")
        if other.size != self.size:
            raise ConicVarError(f"cannot add cones of sizes {self.size} and {other.size}")
        return Sum((*self._summands(), *other._summands()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.size})"

    def _summands(self) -> tuple["Cone", ...]:
        return (self,)

    def _partitions(self) -> Sequence[Ids]:
        """Partitions of the rows whose groups may each have any covariance."""
        return ()

    def _caveats(self) -> Sequence[str]:
        """Any assumption that a guarantee on this cone rests on, as a note for a report."""
        return ()

    def _extreme_rays(self) -> Generators | None:
        """Members whose sums are the cone, if they are few or form smooth families."""
        return None

    def _require_room(self, block: int) -> None:
        """Refuse blocks of this size, if they pass a limit of the cone, before they are formed."""

    def _hints(self) -> Sequence[Operator]:
        """Operators whose ids suggest the cone's symmetries."""
        return self._declared[0]

    def _variances(self) -> Array | None:
        """About the diagonal of a central member; None if it has members in all units."""
        return typical_variances(self._declared[0])

    def _in_units(self, units: Units) -> "Cone":
        """The covariances of the rescaled rows."""
        (span, inequalities), cone = self._declared, copy.copy(self)
        rescaled = list(map(units.covariance, span)), list(map(units.form, inequalities))
        vars(cone)["_declared"] = rescaled
        return cone

    def _pieces(self, symmetry: Symmetry) -> list[Piece] | None:
        """The working form of the cone, or None if `symmetry` may not fix it."""
        if (span := reduce_all(symmetry, self._declared[0])) is None:
            return None
        inequalities = reduce_all(symmetry, self._declared[1])
        return None if inequalities is None else [SpanSection.of(span, inequalities)]

    def _written_out(self) -> list[Piece]:
        pieces = unreduced_pieces(self)
        if not all(piece.is_finite for piece in pieces):
            warn(
                "in cvxpy a curve is replaced by a fine grid of its points. Use `check` on the "
                "result, which tests the whole curve."
            )
        return pieces

    def _flatten(self, expression: Any) -> Any:
        import cvxpy as cp

        if expression.shape != (self.size, self.size):
            raise ConicVarError(
                f"the expression has shape {expression.shape} but the cone has size {self.size}"
            )
        return cp.vec(expression, order="C")

    @cached_property
    def _declared(self) -> tuple[list[Operator], list[Operator]]:
        span = as_operators(self.span(), "span")
        return span, [as_operator(h, "an inequality", span[0].size) for h in self.inequalities()]


@dataclass(frozen=True, repr=False)
class Sum(Cone):
    """The Minkowski sum of cones; its dual is the intersection of their duals."""

    cones: tuple[Cone, ...]

    @property
    def size(self) -> int:
        return self.cones[0].size

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.cones))

    def _summands(self) -> tuple[Cone, ...]:
        return self.cones

    def _hints(self) -> Sequence[Operator]:
        return [hint for cone in self.cones for hint in cone._hints()]

    def _variances(self) -> Array | None:
        known = [over_largest(v) for cone in self.cones if (v := cone._variances()) is not None]
        return np.sum(known, axis=0) if known else None

    def _in_units(self, units: Units) -> Cone:
        return Sum(tuple(cone._in_units(units) for cone in self.cones))

    def _pieces(self, symmetry: Symmetry) -> list[Piece] | None:
        pieces: list[Piece] = []
        for cone in self.cones:
            if (more := cone._pieces(symmetry)) is None:
                return None
            pieces += more
        return [piece for piece in pieces if piece.is_full][:1] or pieces


# What the rest of the package may ask of a cone. These are functions so that they stay out of the
# public class.


def summands(cone: Cone) -> tuple[Cone, ...]:
    return cone._summands()


def partitions(cone: Cone) -> Sequence[Ids]:
    return cone._partitions()


def caveats(cone: Cone) -> list[str]:
    return [note for summand in cone._summands() for note in summand._caveats()]


def listed_generators(cone: Cone) -> tuple[Generators, list[Cone]]:
    """The generators of the summands that can list them, and the summands that cannot."""
    found = [(summand, summand._extreme_rays()) for summand in cone._summands()]
    rays = [ray for _, listed in found for ray in listed or ()]
    return rays, [summand for summand, listed in found if listed is None]


def require_inequalities(count: int, cone: Cone) -> None:
    if count > INEQUALITY_LIMIT:
        raise TooLargeError(
            f"{cone!r} has {count:,} inequalities that no symmetry equates, and the limit is "
            f"{INEQUALITY_LIMIT:,}. Use fewer rows, or bound fewer entries"
        )


def variances_of(cone: Cone) -> Array | None:
    return cone._variances()


def cone_in_units(cone: Cone, units: Units) -> Cone:
    return cone._in_units(units) if units else cone


def symmetry_hints(cone: Cone) -> Sequence[Operator]:
    return cone._hints()


def unreduced_pieces(cone: Cone) -> list[Piece]:
    require_dense(cone.size, "writing out this cone")
    pieces = cone._pieces(Symmetry.trivial(cone.size))
    assert pieces is not None
    return pieces


def reductions(
    cone: Cone, operators: Sequence[Operator], hints: Sequence[Operator] = ()
) -> Iterator[tuple[list[Piece], list[Blocks]]]:
    """The cone and the operators under each symmetry that they share, best first."""
    for symmetry in candidates(operators, [*cone._hints(), *hints]):
        sizes = symmetry.packing.sizes.astype(float)
        subject = f"this design, with blocks of size up to {sizes.max():.0f},"
        require_memory(REDUCED_COPIES * np.sum(sizes**2), subject)
        for summand in cone._summands():
            summand._require_room(int(sizes.max()))
        blocks = reduce_all(symmetry, operators)
        if blocks is not None and (pieces := cone._pieces(symmetry)) is not None:
            yield pieces, blocks
    refuse_long_panel([*operators, *cone._hints()])
    require_dense(cone.size, "without a symmetry that all of its parts share, this design")


def best_reduction(cone: Cone, operators: Sequence[Operator]) -> tuple[list[Piece], list[Blocks]]:
    return next(reductions(cone, operators))


def reduce_all(symmetry: Symmetry, operators: Iterable[Operator]) -> list[Blocks] | None:
    """The blocks of each operator, or None as soon as one is not fixed by `symmetry`."""
    reduced = []
    for operator in operators:
        if (blocks := symmetry.reduce(operator)) is None:
            return None
        reduced.append(blocks)
    return reduced


def as_operators(matrices: Any, name: str) -> list[Operator]:
    """A non-empty list of operators of one size. A number stands for that multiple of I."""
    given = list(matrices) if isinstance(matrices, Iterable) else []
    operators, size = dict[int, Operator](), None
    for k, matrix in enumerate(given):
        if not isinstance(matrix, numbers.Real):
            operators[k] = as_operator(matrix, f"{name}[{k}]", size)
            size = operators[k].size
    if size is None:
        raise ConicVarError(
            f"{name} must be a list of at least one matrix. For the identity alone, write "
            "weights.identity(n)"
        )
    return [operators.get(k) or matrix * Identity(size) for k, matrix in enumerate(given)]


def as_covariance(matrix: Operator, name: str) -> Operator:
    """Refuse a matrix that is not PSD. One that misses only by its own precision is moved in."""
    if matrix._is_psd() or _has_a_cholesky_factor(matrix):
        return matrix
    units = Units.evening_out(row_sizes(matrix))
    if (blocks := reduce_alone(units.covariance(matrix))) is None:
        require_dense(matrix.size, f"testing that {name} is PSD")
    elif blocks.is_above(-TOLERANCE * blocks.rough_norm()):
        return matrix
    elif blocks.lowest() >= -precision_of(matrix) * blocks.norm():
        return units.form(Explicit(positive_part(blocks._dense())))
    elif units and isinstance(matrix, Explicit):
        # A row that should be zero, but for rounding, looks like one in tiny units.
        entries = matrix._dense()
        sizes = np.abs(entries).max(axis=1)
        is_kept = sizes > PRODUCT_ERROR * sizes.max()
        if sizes[~is_kept].any():
            return as_covariance(Explicit(entries * np.outer(is_kept, is_kept)), name)
    raise ConicVarError(f"{name} is not PSD, so it is not a covariance")


def _has_a_cholesky_factor(matrix: Operator) -> bool:
    """For a dense matrix, which settles most at once, and in any units."""
    is_dense = isinstance(matrix, Explicit) and isinstance(matrix.matrix, np.ndarray)
    return is_dense and is_definite(matrix._dense())
