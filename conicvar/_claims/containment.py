"""The containment condition of Theorem 3, and what its failure allows."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from conicvar._claims.validity import array_if_small, check
from conicvar._design.cones import membership
from conicvar._design.cones.base import best_reduction, unreduced_pieces
from conicvar._design.cones.pieces import Piece
from conicvar._design.cones.sections import PatternSection
from conicvar._design.design import Design, as_design
from conicvar._design.means import Unrestricted
from conicvar._design.units import units_of_cone
from conicvar._matrices.operators.base import Explicit, Gram, Operator
from conicvar._matrices.operators.units import row_sizes
from conicvar._matrices.symmetry.eigenbasis import Eigenbasis, default_eigenbasis
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._numerics.graded import balancing_sizes, graded_eigh, is_graded
from conicvar._numerics.linalg import TOLERANCE, require_dense
from conicvar._programs.reduced import alignment
from conicvar._support.errors import ConicVarError, SolverError
from conicvar._support.inputs import Array
from conicvar._support.reports import Report, Table

HOLDS = "the cone holds qq' for every vector of `basis`"
#: On rows in unequal units each eigenvector gets a test of its own, up to this many rows.
UNEQUAL_LIMIT = 400


@dataclass(frozen=True, repr=False, eq=False)
class Containment(Report):
    """The verdict of `containment`.

    Attributes:
        holds: True, False, or None for undecided.
        reason: Why, in words.
        eigenvalue: When it fails: the eigenvalue of W for which no basis of the eigenspace
            qualifies.
    """

    holds: bool | None
    reason: str
    eigenvalue: float | None = None
    _basis: Eigenbasis | None = field(default=None, kw_only=True)
    _projector: Blocks | None = field(default=None, kw_only=True)

    @cached_property
    def basis(self) -> Array | None:
        """When it holds, an orthonormal eigenbasis of W, as columns q with every qq' in S."""
        return None if self._basis is None else self._basis.dense()

    @cached_property
    def projector(self) -> Any:
        """When it fails, the projector on the offending eigenspace."""
        return None if self._projector is None else array_if_small(self._projector)

    def _table(self) -> Table:
        title, meaning = {
            True: ("holds", "the cone is rich enough for Theorem 3 on when ET is optimal"),
            False: ("does not hold", "this is no error: the SDP may do better than ET here"),
            None: ("is undecided", "only the SDP can say whether ET is optimal"),
        }[self.holds]
        return Table(f"Containment {title}", [("reason", self.reason), ("meaning", meaning)])


@dataclass(frozen=True, repr=False, eq=False)
class Undercut(Report):
    """A conservative estimator with a lower level than ET at Ψ = qq'.

    Attributes:
        matrix: The estimator's A.
        direction: The unit eigenvector q.
        level: q'Aq.
        et_level: The same for ET, which is the eigenvalue of q.
    """

    matrix: Operator
    direction: Array
    level: float
    et_level: float

    def _table(self) -> Table:
        rows = [("level at Ψ = qq'", self.level), ("ET's level", self.et_level)]
        return Table("A conservative estimator that undercuts ET", rows)


def containment(design: Design) -> Containment:
    """Whether W has an orthonormal eigenbasis in which every qq' lies in the cone.

    If it has, the paper's Theorem 3 can show that ET is optimal. If not, a solve may do better.

    Args:
        design: The mean space M, the covariance cone S and the weights W.

    Returns:
        The verdict, with such a basis, or the eigenvalue that has none.

    Raises:
        TooLargeError: If the design is too large, and has too little symmetry to reduce it.

    Examples:
        >>> unit, time = np.divmod(np.arange(12), 4)
        >>> cgm = cv.weights.two_way(unit, time)
        >>> design = cv.Design(cv.means.Unrestricted(12), cv.cones.TwoWay(unit, time), cgm)
        >>> cv.containment(design).holds
        False

    References:
        Luther Yap, *Variance Estimation with Dependence and Heterogeneous Means*, Theorem 3.
    """
    if is_graded(row_sizes(as_design(design).weights)) or units_of_cone(design):
        return _in_unequal_units(design)
    if basis := alignment.contained_basis(design):
        return Containment(True, HOLDS, _basis=basis)
    try:
        pieces, (weights,) = best_reduction(design.cone, [design.weights])
        found = alignment.obstruction(pieces, weights)
    except ConicVarError as error:
        return Containment(None, str(error))
    if found is None:
        return Containment(
            None, "no basis was found, and no eigenspace that was tested rules one out"
        )
    return _fails(*found)


def _in_unequal_units(design: Design) -> Containment:
    """Each eigenvector or eigenspace is tested against the cone in the units of its own rows."""
    cone = design.cone
    pieces, (weights,) = best_reduction(cone, [design.weights])
    if any(piece.is_full for piece in pieces):
        vectors = tuple(graded_eigh(block)[1] for block in weights.blocks)
        return Containment(True, HOLDS, _basis=Eigenbasis(weights.symmetry, vectors))
    try:
        require_dense(design.size, "containment on rows in unequal units", UNEQUAL_LIMIT)
        for value, projector in alignment.eigenspaces(weights):
            if not cone.contains(projector):
                return _fails(value, projector)
        basis = alignment.contained_basis(design)
        is_basis = basis and _are_eigenvectors(basis.dense(), weights._dense())
        if basis and is_basis and all(cone.contains(Gram(q[:, None])) for q in basis.dense().T):
            return Containment(True, HOLDS, _basis=basis)
    except ConicVarError as error:
        return Containment(None, str(error))
    return Containment(None, "the rows are in unequal units, and no basis could be verified")


def _are_eigenvectors(q: Array, weights: Array) -> bool:
    """Whether each entry of W is that of Σ λqq', on the scale of its own row and column."""
    roots = np.sqrt(balancing_sizes(weights))
    rebuilt = (q * np.einsum("ij,ij->j", q, weights @ q)) @ q.T
    return bool(np.all(np.abs(rebuilt - weights) <= TOLERANCE * np.outer(roots, roots)))


def _fails(value: float, projector: Blocks) -> Containment:
    reason = (
        f"no basis of the eigenspace for {value:.6g}, of dimension {round(projector.trace())}, "
        "has every qq' in the cone"
    )
    return Containment(False, reason, value, _projector=projector)


def undercut(design: Design) -> Undercut | None:
    """A conservative estimator with a lower level than ET, where containment fails.

    It tries the eigenvectors q of W's default basis with positive eigenvalues, the largest first,
    and the sum of those in each eigenspace. The result has half of ET's level at Ψ = qq'.

    Args:
        design: The mean space M, the covariance cone S and the weights W.

    Returns:
        The estimator and its q; or None if containment holds, or no q qualifies.

    Raises:
        TooLargeError: Beyond 1,500 rows.

    Examples:
        >>> unit, time = np.divmod(np.arange(12), 4)
        >>> cgm = cv.weights.two_way(unit, time)
        >>> design = cv.Design(cv.means.Unrestricted(12), cv.cones.TwoWay(unit, time), cgm)
        >>> rival = cv.undercut(design)
        >>> print(round(rival.level), round(rival.et_level))
        3 6

    References:
        Luther Yap, *Variance Estimation with Dependence and Heterogeneous Means*, Theorem 3(ii)(c).
    """
    n = as_design(design).size
    require_dense(n, "constructing an estimator that undercuts ET", alignment.SEARCH_LIMIT)
    if alignment.contained_basis(design):
        return None
    pieces = unreduced_pieces(design.cone)
    weights = Symmetry.trivial(n).read(design.weights)
    basis = default_eigenbasis(design.weights).dense()
    for value, projector in alignment.eigenspaces(weights):
        if value <= TOLERANCE * weights.norm():
            break
        inside = basis[:, np.linalg.norm(projector._apply(basis), axis=0) > 0.5]
        for q in [*inside.T, inside.sum(axis=1) / np.sqrt(inside.shape[1])]:
            if not alignment.has_ray(pieces, q) and (b := _separator(pieces, q)) is not None:
                a = Explicit(_undercutting(weights.blocks[0], b, q, value))
                if check(Design(Unrestricted(n), design.cone, design.weights), a).conservative:
                    return Undercut(a, q, a.estimate(q), value)
                raise SolverError("undecided: qq' is too near the cone to verify an undercut")
    return None


def _separator(pieces: list[Piece], q: Array) -> Array | None:
    """A B in the dual cone with q'Bq < 0."""
    ray = np.outer(q, q)
    if all(isinstance(piece, PatternSection) for piece in pieces):
        masks = [p.mask._dense() for p in pieces if isinstance(p, PatternSection) and p.mask]
        unseen = ray * np.all(np.equal(masks, 0), axis=0)
        if np.abs(unseen).max() > TOLERANCE:
            return np.asarray(-unseen)
    b = membership.separate(pieces, Blocks(pieces[0].symmetry, (ray,)))
    return None if b is None else b.blocks[0]


def _undercutting(weights: Array, b: Array, q: Array, value: float) -> Array:
    """W + tB + c(I - qq'), where t halves q'Aq and c, from a Schur complement, makes it PSD."""
    a = weights - b * (value / 2) / (q @ b @ q)
    rest = np.eye(len(q)) - np.outer(q, q)
    schur = rest @ (a - np.outer(a @ q, a @ q) / (value / 2)) @ rest
    return np.asarray(a + 1.01 * max(0.0, -np.linalg.eigvalsh(schur)[0]) * rest)
