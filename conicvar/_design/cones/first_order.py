"""The margin of a large section by splitting: minimise tr(BΣ) over its Σ of unit trace.

One half of a step projects on the PSD cone. The other projects on the section's span at unit
trace, which needs no solve, since the basis is orthonormal.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from conicvar._design.cones.pieces import Completion, Piece
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import positive_part
from conicvar._numerics.solvers.douglas_rachford import douglas_rachford
from conicvar._support import progress
from conicvar._support.inputs import Array

#: An answer is offered after this many steps, and then whenever the steps have grown by half.
FIRST_ANSWER = 10


def margin_iterates(piece: Piece, b: Blocks, steps: int) -> Iterator[tuple[Array, Completion]]:
    """Guesses at Σ's coordinates, and at a PSD matrix that agrees with B - margin · I."""
    symmetry, identity = piece.symmetry, piece.symmetry.identity()
    traces = piece.pairings(identity)
    pairings = piece.pairings(b)
    before = identity.flat()

    def semidefinite(point: Array, size: float) -> Array:
        nonlocal before
        before = point
        return symmetry.unflatten(point).map(positive_part).flat()

    def affine(point: Array, size: float) -> Array:
        x = piece.pairings(symmetry.unflatten(point)) - size * pairings
        return piece.member(x + traces * (1 - traces @ x) / (traces @ traces)).flat()

    start, due = identity.flat() / symmetry.n, FIRST_ANSWER
    size = float(np.linalg.norm(start) / np.linalg.norm(pairings))
    for number, step in enumerate(
        islice(douglas_rachford(semidefinite, affine, start, size), steps)
    ):
        if number in (due, steps - 1):
            due += due // 2
            progress.report(f"testing (C1), step {number}")
            psd = symmetry.unflatten((step.x - before) / step.size)
            yield piece.pairings(symmetry.unflatten(step.z)), Completion(psd, np.zeros(0))
