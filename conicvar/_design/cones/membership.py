"""Membership of a cone and of its dual. A solver may propose an answer; NumPy confirms it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from conicvar._design.cones.curve_rays import CurveRays, fitted_members
from conicvar._design.cones.first_order import margin_iterates
from conicvar._design.cones.pieces import Completion, Margin, Piece, Posed, Rays
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import ROUNDING, TOLERANCE
from conicvar._numerics.solvers.backend import SOLVED, TIGHT_ACCURACY, installed, run
from conicvar._numerics.solvers.constraints import Affine
from conicvar._numerics.solvers.costs import MEMORY_LIMIT, Shape, splitting_step_seconds
from conicvar._support.errors import SolverError
from conicvar._support.inputs import Array

#: How near a sum of cones a matrix must be to count as a member; a solver has to split it.
SUM_TOLERANCE = 1e-7
#: The most times that points are added to the curves in such a sum.
ROUNDS = 15
#: A margin above -VERDICT_TOLERANCE · scale is not evidence of failure.
VERDICT_TOLERANCE = 1e-8
#: A solver that is predicted to need more seconds than this is not tried.
PATIENCE = 300.0
#: The same, where the verdict is settled and only the margin could be sharpened.
QUICK = 1.0
#: Where every solver needs more seconds than this, splitting goes first, for so many steps.
SMALL, MARGIN_STEPS = 3.0, 2000
#: Bounds on a margin that are this near each other, relative to the scale, need no other solver.
SHARP = 1e-6


def verdict(margin: Margin, scale: float, tolerance: float = VERDICT_TOLERANCE) -> bool | None:
    """Whether a margin is nonnegative, or None if that is too close to call."""
    if margin.upper < -tolerance * scale:
        return False
    if margin.lower >= -tolerance * scale and margin.upper >= -ROUNDING * scale:
        return True
    return None


def dual_margin(
    pieces: Sequence[Piece], b: Blocks, scale: float, evidence: Sequence[Completion] = ()
) -> Margin:
    """The margin of `b` on a sum of pieces, with bounds that meet where a solver allows.

    No solver is run for a piece on which some of the `evidence` shows `b` to be in the dual.
    """
    return least([_piece_margin(piece, b, scale, evidence) for piece in pieces])


def least(margins: Sequence[Margin]) -> Margin:
    worst = min(margins, key=lambda margin: margin.upper, default=Margin(np.inf, np.inf))
    return replace(worst, lower=min((m.lower for m in margins), default=np.inf))


def contains(pieces: Sequence[Piece], sigma: Blocks) -> bool:
    """Whether `sigma` lies in a sum of pieces."""
    if sigma.frobenius() == 0 or any(piece.contains(sigma) for piece in pieces):
        return True
    if len(pieces) < 2 or sigma.lowest() < -TOLERANCE * sigma.norm() or is_rank_one(sigma):
        return False  # An extreme ray of the PSD cone is in a sum only if it is in a summand.
    with contextlib.suppress(SolverError):
        guesses = _with_curves_fitted(pieces, sigma)
        if guesses and separate(guesses, sigma) is None:
            return True
    return separate(pieces, sigma) is None


def _with_curves_fitted(pieces: Sequence[Piece], sigma: Blocks) -> list[Piece]:
    """The pieces, with rays in place of the curves; empty unless those rays might give `sigma`."""
    curves = [piece for piece in pieces if isinstance(piece, CurveRays)]
    others = [piece for piece in pieces if piece not in curves]
    parts = fitted_members(curves, sigma, [other.span for other in others]) if curves else []
    return [Rays(parts), *others] if parts else []


def is_rank_one(sigma: Blocks) -> bool:
    return sigma.trace() <= (1 + TOLERANCE) * sigma.norm()


def separate(pieces: Sequence[Piece], sigma: Blocks) -> Blocks | None:
    """A B in the dual cone with tr(BΣ) < 0, or None if `sigma` is a member."""
    sigma = sigma.times(1 / sigma.frobenius())

    def distance(unknowns: list[Affine]) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        parts = (x.then(piece.basis.T) for piece, x in zip(pieces, unknowns, strict=True))
        return cp.norm(sum(parts, Affine((), -sigma.vector())).expression()), []

    pieces = [piece.coarse() for piece in pieces]
    for _ in range(ROUNDS):
        refined = pieces
        for posed in _minimise(distance, pieces, linear=False):
            b = sigma.times(-1)
            for piece, part in zip(pieces, posed, strict=True):
                b = b.plus(piece.member(piece.make_feasible(part.coordinates(), piece.centre())))
            if b.frobenius() <= SUM_TOLERANCE:
                return None
            # The residual of a projection separates; a multiple of I absorbs the solver's error.
            b = b.times(1 / b.frobenius())
            valid = b.plus(b.symmetry.identity(), max(0.0, -dual_margin(pieces, b, 1.0).lower))
            if valid.inner(sigma) < -ROUNDING:
                return valid
            refined = [piece.refined(b) for piece in pieces]
            if refined != pieces:
                break
        if refined == pieces:
            break
        pieces = refined
    raise SolverError(
        "undecided: no solver could tell whether the matrix lies in this sum of cones, because "
        "it is very near the boundary or the design is too large"
    )


def _piece_margin(piece: Piece, b: Blocks, scale: float, evidence: Sequence[Completion]) -> Margin:
    best = piece.margin(b)
    if best.lower == best.upper or not piece.is_finite:
        return best
    # With P = 0 as its proof, B is judged by the part of it that the cone can see.
    nothing = Completion(b.times(0), np.zeros(len(piece.inequalities)))
    best = _tighten(best, piece.margin(b, nothing).lower, piece, piece.centre(), b)
    for proof in (proof for proof in evidence if len(proof.multipliers) == len(piece.inequalities)):
        read = Completion(b.symmetry.read(proof.psd), proof.multipliers)
        best = replace(best, lower=max(best.lower, piece.margin(b, read).lower))
    proved = best.lower >= -ROUNDING * scale
    if best.upper - best.lower <= ROUNDING * scale or (proved and evidence):
        return best
    identity = b.symmetry.identity()
    traces, pairings = piece.coordinates(identity), piece.coordinates(b)
    # A bound that already settles the verdict is sharpened only if that is quick.
    for x, proof, exact in _margin_guesses(piece, b, QUICK if proved else PATIENCE):
        # The solver's P certifies B less a multiple of I, so that multiple is put back.
        missing = pairings - piece.pairings(proof.psd) - piece.inequalities.T @ proof.multipliers
        psd = proof.psd.plus(identity, (missing @ traces) / (traces @ traces))
        best = _tighten(
            best, piece.margin(b, Completion(psd, proof.multipliers)).lower, piece, x, b
        )
        sharp = not exact or best.upper - best.lower <= SHARP * scale
        if sharp and verdict(best, scale) is not None:
            break
    return best


def _margin_guesses(
    piece: Piece, b: Blocks, patience: float
) -> Iterator[tuple[Array, Completion, bool]]:
    """Σ's coordinates and a proof, and whether they come from a solver that runs to the end."""
    identity, size = b.symmetry.identity(), b.frobenius()
    traces, pairings = piece.coordinates(identity), piece.coordinates(b)

    def pairing(unknowns: list[Affine]) -> tuple[Any, list[Any]]:
        (x,) = unknowns
        return x.dot(pairings / size), [x.dot(traces / identity.frobenius()) == 1]

    if len(piece.inequalities):
        yield from _without_semidefiniteness(piece, b)
    small = min(map(_shape([piece]).seconds, installed())) <= SMALL
    if patience > QUICK and not small and not len(piece.inequalities):
        affordable = patience / splitting_step_seconds(b.symmetry.packing.sizes)
        for x, proof in margin_iterates(piece, b, int(min(affordable, MARGIN_STEPS))):
            yield x, proof, False
    for (posed,) in _minimise(pairing, [piece], linear=True, patience=patience):
        found = posed.proof()
        assert found is not None
        yield posed.coordinates(), found.times(size), True


def _without_semidefiniteness(piece: Piece, b: Blocks) -> Iterator[tuple[Array, Completion, bool]]:
    """A linear program on the inequalities alone, which often are all that binds."""
    from scipy.optimize import linprog

    traces = piece.coordinates(b.symmetry.identity())
    size = b.frobenius()
    rows, pairings = piece.inequalities, piece.coordinates(b) / size
    # At unit trace a PSD matrix has a norm of at most one.
    found = linprog(pairings, -rows, np.zeros(len(rows)), traces[None], [1], bounds=(-1, 1))
    if found.success:
        yield found.x, Completion(b.times(0), -size * found.ineqlin.marginals), True


def _shape(pieces: Sequence[Piece]) -> Shape:
    blocks = np.concatenate([piece.footprint(dual=False)[0] for piece in pieces])
    variables = sum(piece.dimension for piece in pieces)
    return Shape(blocks, variables, 2 * pieces[0].symmetry.packing.length, iterations=2000)


def _tighten(best: Margin, lower: float, piece: Piece, x: Any, b: Blocks) -> Margin:
    sigma = piece.member(piece.make_feasible(x, piece.centre()))
    lower = max(best.lower, lower)
    if sigma.trace() <= 0 or b.inner(sigma) / sigma.trace() >= best.upper:
        return Margin(lower, best.upper, best.witness)
    sigma = sigma.times(1 / sigma.trace())
    return Margin(lower, b.inner(sigma), sigma)


def _minimise(
    goal: Callable[[list[Affine]], tuple[Any, list[Any]]],
    pieces: Sequence[Piece],
    *,
    linear: bool,
    patience: float = PATIENCE,
) -> Iterator[list[Posed]]:
    """Minimise over one member of each piece, with each affordable solver in turn.

    `goal` gives the objective and any further constraints. Each answer is yielded to be checked.
    """
    shape = _shape(pieces)
    for solver in sorted(installed(), key=shape.seconds):
        affordable = shape.gigabytes(solver) <= MEMORY_LIMIT and shape.seconds(solver) <= patience
        if not affordable or (solver == "sdpa" and not linear):
            continue
        import cvxpy as cp

        unknowns = [Affine.variable(piece.dimension) for piece in pieces]
        posed = [piece.primal(x) for piece, x in zip(pieces, unknowns, strict=True)]
        objective, constraints = goal(unknowns)
        constraints += [c for part in posed for c in part.constraints]
        problem = cp.Problem(cp.Minimize(objective), constraints)
        if run(problem, solver, accuracy=TIGHT_ACCURACY, predicted=shape.seconds(solver)) in SOLVED:
            yield posed
