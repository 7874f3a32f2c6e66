"""Membership of a cone and of its dual. A solver may propose an answer; NumPy confirms it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from conicvar._errors import ConicVarError
from conicvar._model.cones.pieces import Margin, Piece, Proof
from conicvar._operators.linalg import ROUNDING, TOLERANCE
from conicvar._operators.symmetry import Blocks
from conicvar._solvers.backend import installed, run
from conicvar._solvers.constraints import Affine
from conicvar._solvers.costs import MEMORY_LIMIT, Shape

#: How near a sum of cones a matrix must be to count as a member; a solver has to split it.
SUM_TOLERANCE = 1e-7
#: A margin above -VERDICT_TOLERANCE · scale is not evidence of failure.
VERDICT_TOLERANCE = 1e-8


def verdict(margin: Margin, scale: float, tolerance: float = VERDICT_TOLERANCE) -> bool | None:
    """Whether a margin is nonnegative, or None if that is too close to call."""
    if margin.upper < -tolerance * scale:
        return False
    if margin.lower >= -tolerance * scale and margin.upper >= -ROUNDING * scale:
        return True
    return None


def dual_margin(pieces: Sequence[Piece], b: Blocks, scale: float) -> Margin:
    """The margin of `b` on a sum of pieces, with bounds that meet where a solver allows."""
    return least([_piece_margin(piece, b, scale) for piece in pieces])


def least(margins: Sequence[Margin]) -> Margin:
    worst = min(margins, key=lambda margin: margin.upper, default=Margin(np.inf, np.inf))
    return Margin(min((m.lower for m in margins), default=np.inf), worst.upper, worst.witness)


def contains(pieces: Sequence[Piece], sigma: Blocks) -> bool:
    """Whether `sigma` lies in a sum of pieces."""
    if sigma.frobenius() == 0 or any(piece.contains(sigma) for piece in pieces):
        return True
    if len(pieces) < 2 or sigma.lowest() < -TOLERANCE * sigma.norm() or is_rank_one(sigma):
        return False  # An extreme ray of the PSD cone is in a sum only if it is in a summand.
    return separate(pieces, sigma) is None


def is_rank_one(sigma: Blocks) -> bool:
    return sigma.trace() <= (1 + TOLERANCE) * sigma.norm()


def separate(pieces: Sequence[Piece], sigma: Blocks) -> Blocks | None:
    """A B in the dual cone with tr(BΣ) < 0, or None if `sigma` is a member."""
    import cvxpy as cp

    sigma = sigma.times(1 / sigma.frobenius())
    unknowns = [Affine.variable(piece.dimension) for piece in pieces]
    posed = [piece.primal(x) for piece, x in zip(pieces, unknowns, strict=True)]
    residual = Affine((), -sigma.vector())
    for piece, x in zip(pieces, unknowns, strict=True):
        residual += x.then(piece.basis.T)
    constraints = [c for part in posed for c in part.constraints]
    problem = cp.Problem(cp.Minimize(cp.norm(residual.expression())), constraints)
    for _ in _attempts(lambda: problem, pieces, linear=False):
        b = sigma.times(-1)
        for piece, part in zip(pieces, posed, strict=True):
            b = b.plus(piece.member(piece.mend(part.coordinates(), piece.centre())))
        if b.frobenius() <= SUM_TOLERANCE:
            return None
        # The residual of a projection separates; a multiple of I absorbs the solver's error.
        b = b.times(1 / b.frobenius())
        b = b.plus(b.symmetry.identity(), max(0.0, -dual_margin(pieces, b, 1.0).lower))
        if b.inner(sigma) < -ROUNDING:
            return b
    raise ConicVarError(
        "undecided: no solver could tell whether the matrix lies in this sum of cones, because "
        "it is very near the boundary or the design is too large"
    )


def _piece_margin(piece: Piece, b: Blocks, scale: float) -> Margin:
    margin = piece.margin(b)
    if margin.lower == margin.upper:
        return margin
    length, size = b.symmetry.packing.length, b.frobenius()
    visible = piece.margin(b, Proof(np.zeros(length), np.zeros(len(piece.inequalities))))
    best = _tighten(margin, visible.lower, piece, piece.centre(), b)
    # A bound that already settles the verdict is sharpened only if that is quick.
    patience = 1.0 if best.lower >= -ROUNDING * scale else np.inf
    if best.upper - best.lower <= ROUNDING * scale:
        return best
    x = Affine.variable(piece.dimension)
    posed = piece.primal(x)

    def build() -> Any:
        import cvxpy as cp

        identity = b.symmetry.identity()
        trace = x.dot(piece.coordinates(identity) / identity.frobenius()) == 1
        objective = cp.Minimize(x.dot(piece.coordinates(b) / size))
        return cp.Problem(objective, [*posed.constraints, trace])

    for _ in _attempts(build, [piece], linear=True, patience=patience):
        proof = posed.proof()
        assert proof is not None
        shift = _shift(piece, b, size, proof)
        lower = piece.margin(b, Proof(size * proof.psd + shift, size * proof.prices)).lower
        best = _tighten(best, lower, piece, posed.coordinates(), b)
        if verdict(best, scale) is not None and best.upper - best.lower <= 1e-6 * scale:
            break
    return best


def _shift(piece: Piece, b: Blocks, size: float, proof: Proof) -> Any:
    """The multiple of I that the solver's P lacks: it certifies B - margin · I."""
    identity = b.symmetry.identity()
    seen = piece.coordinates(identity)
    missing = piece.coordinates(b) - size * (piece.basis @ proof.psd)
    missing -= size * (piece.inequalities.T @ proof.prices)
    return identity.vector() * (missing @ seen) / (seen @ seen)


def _tighten(best: Margin, lower: float, piece: Piece, x: Any, b: Blocks) -> Margin:
    sigma = piece.member(piece.mend(x, piece.centre()))
    lower = max(best.lower, lower)
    if sigma.trace() <= 0 or b.inner(sigma) / sigma.trace() >= best.upper:
        return Margin(lower, best.upper, best.witness)
    sigma = sigma.times(1 / sigma.trace())
    return Margin(lower, b.inner(sigma), sigma)


def _attempts(
    build: Callable[[], Any], pieces: Sequence[Piece], *, linear: bool, patience: float = np.inf
) -> Iterator[None]:
    """Solve with each affordable solver in turn, pausing whenever there is an answer to check."""
    packing = pieces[0].symmetry.packing
    variables = sum(piece.dimension for piece in pieces)
    shape = Shape(np.tile(packing.sizes, len(pieces)), variables, sum(p.basis.nnz for p in pieces))
    solvers = [solver for solver in installed() if linear or solver != "sdpa"]
    for solver in sorted(solvers, key=shape.seconds):
        if shape.gigabytes(solver) <= MEMORY_LIMIT and shape.seconds(solver) <= min(patience, 600):
            status = run(build(), solver, accuracy=1e-10, predicted=shape.seconds(solver))
            if status in ("optimal", "inaccurate"):
                yield
