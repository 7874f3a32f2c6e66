"""The containment condition: an eigenbasis of W in which every qq' lies in the cone.

With repeated eigenvalues W has many eigenbases, and the condition asks for any one of them.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from conicvar._design.cones import membership
from conicvar._design.cones.aligned import Aligned, eigenbasis_of
from conicvar._design.cones.base import best_reduction, summands, unreduced_pieces
from conicvar._design.cones.pieces import AlignedRays, Piece, Rays
from conicvar._design.cones.sections import PatternSection
from conicvar._design.design import Design
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.units import row_sizes
from conicvar._matrices.symmetry.eigenbasis import (
    Eigenbasis,
    componentwise_eigenvectors,
    default_eigenbasis,
    joint_eigenbasis,
)
from conicvar._matrices.symmetry.layouts import row_order
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._numerics.graded import graded_eigh, is_graded
from conicvar._numerics.linalg import TOLERANCE, column_space, equal_runs, null_space
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array

#: The largest n for which eigenvectors are tested against the cone one by one.
SEARCH_LIMIT = 1500
#: Each projector costs the cube of the block sizes; they are tested up to this total.
PROJECTOR_WORK = 2e10


def eigenspaces(weights: Blocks) -> Iterator[tuple[float, Blocks]]:
    """Each distinct eigenvalue with its projector, the largest first."""
    each_values, vectors, each_sizes = zip(*map(graded_eigh, weights.blocks), strict=True)
    basis = Eigenbasis(weights.symmetry, vectors)
    values = np.concatenate(each_values)
    is_even = not is_graded(row_sizes(weights))
    sizes = np.full(len(values), weights.norm()) if is_even else np.concatenate(each_sizes)
    values, order = values * (np.abs(values) > TOLERANCE * sizes), np.argsort(values)
    for run in reversed(equal_runs(values[order], sizes[order])):
        chosen = np.isin(np.arange(len(values)), order[run])
        yield float(values[chosen].mean()), basis.compose(1.0 * chosen)


def obstruction(pieces: Sequence[Piece], weights: Blocks) -> tuple[float, Blocks] | None:
    """An eigenvalue, and its projector, for which no basis of the eigenspace can qualify."""
    if any(piece.is_full for piece in pieces):
        return None
    finite = [piece for piece in pieces if isinstance(piece, Rays) and piece.is_finite]
    countable = len(finite) == len(pieces) and weights.size <= SEARCH_LIMIT
    work = np.sum(1e6 + weights.symmetry.packing.sizes.astype(float) ** 3)
    for value, projector in islice(eigenspaces(weights), max(2, int(PROJECTOR_WORK / work))):
        if not membership.contains(pieces, projector):
            return value, projector
        if countable and not any(isinstance(piece, AlignedRays) for piece in finite):
            # In a generated cone each qq' would have to be one of the generators.
            vectors = _eigen_rays(finite, weights)
            inside = vectors[:, np.linalg.norm(projector._apply(vectors), axis=0) > 0.5]
            if column_space(inside).shape[1] < round(projector.trace()):
                return value, projector
    return None


def contained_basis(design: Design, diagonal: Sequence[Operator] = ()) -> Eigenbasis | None:
    """An eigenbasis that satisfies containment and diagonalises `diagonal`, if one is found."""
    operators = [design.weights, *diagonal]
    try:
        pieces, blocks = best_reduction(design.cone, operators)
    except TooLargeError:
        return None
    bases = [piece.eigenbasis for piece in pieces if isinstance(piece, AlignedRays)]
    if not all(a.commutes(b) for k, a in enumerate(blocks) for b in blocks[:k]):
        return None
    if any(piece.is_full for piece in pieces):
        bases.append(joint_eigenbasis(blocks))
    for basis in bases:
        if all(basis.diagonalizes(matrix) for matrix in blocks):
            return basis
    return _search(design, operators) if design.size <= SEARCH_LIMIT else None


def spectral_basis(design: Design, preferred: Sequence[Operator]) -> tuple[Eigenbasis, bool]:
    """The basis of the spectral class, and whether containment holds in it.

    That is the cone's own basis if it has an aligned part. Otherwise it is a basis that satisfies
    containment, by preference one that diagonalises `preferred`, or else W's default basis.
    """
    for cone in summands(design.cone):
        if isinstance(cone, Aligned) and diagonalizes(eigenbasis_of(cone), [design.weights]):
            return eigenbasis_of(cone), True
    basis = contained_basis(design, preferred) or contained_basis(design)
    return (basis, True) if basis else (default_eigenbasis(design.weights), False)


def diagonalizes(basis: Eigenbasis, operators: Sequence[Operator]) -> bool:
    for operator in operators:
        blocks = basis.symmetry.reduce(operator)
        if blocks is None and basis.symmetry.n <= SEARCH_LIMIT:
            return diagonalizes(Eigenbasis.of(basis.dense()), operators)
        if blocks is None or not basis.diagonalizes(blocks):
            return False
    return True


def has_ray(pieces: Sequence[Piece], q: Array) -> bool:
    """Whether qq' lies in an unreduced cone. Being extreme, it must lie in one of the pieces."""
    rows = np.flatnonzero(np.abs(q) > TOLERANCE * np.abs(q).max())
    for piece in pieces:
        if not isinstance(piece, PatternSection):
            if piece.contains(Blocks(piece.symmetry, (np.outer(q, q),))):
                return True
        elif piece.mask is None or piece.mask._entries(rows[:, None], rows).all():
            return True
    return False


def _search(design: Design, operators: Sequence[Operator]) -> Eigenbasis | None:
    """Try the basis that keeps the operators' blocks, then one that starts from the generators."""
    pieces = unreduced_pieces(design.cone)
    rank = np.argsort(row_order(design.weights))
    options = [componentwise_eigenvectors(operators, rank)]
    weights = Symmetry.trivial(design.size).read(design.weights)
    rays = _eigen_rays([piece for piece in pieces if type(piece) is Rays], weights)
    if rays.size:
        overlap = np.abs(rays.T @ rays) > TOLERANCE
        chosen: list[int] = []
        for k in np.argsort(overlap.sum(axis=0), kind="stable"):
            if not overlap[k, chosen].any():
                chosen.append(int(k))
        marker = (rays[:, chosen] * (1.0 + np.arange(len(chosen)))) @ rays[:, chosen].T
        options.append(
            componentwise_eigenvectors([*operators, Blocks(weights.symmetry, (marker,))], rank)
        )
    for q in options:
        basis = Eigenbasis.of(q)
        if diagonalizes(basis, operators) and all(has_ray(pieces, column) for column in q.T):
            return basis
    return None


def _eigen_rays(pieces: Sequence[Rays], weights: Blocks) -> Array:
    """The unit vectors q, as columns, for which qq' is a generator and q an eigenvector."""
    vectors = [np.empty((weights.size, 0))]
    for generator in (g for piece in pieces for g in piece.generators):
        if membership.is_rank_one(generator) and generator.commutes(weights):
            vectors.append(_range_vectors(generator.times(1 / generator.norm())))
    return np.hstack(vectors)


def _range_vectors(projector: Blocks) -> Array:
    """An orthonormal basis of the range of a projector, as the columns of an n x r array."""
    bases = [null_space(np.eye(len(block)) - block) for block in projector.blocks]
    lifted = [projector.symmetry.lift(k, v) for k, v in enumerate(bases) if v.size]
    return np.hstack([np.empty((projector.size, 0)), *lifted])
