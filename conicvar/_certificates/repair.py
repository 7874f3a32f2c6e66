"""Makes a nearly conservative A conservative, judging by NumPy alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

from conicvar._linalg import ROUNDING, least_step
from conicvar._model.cones.pieces import Proof
from conicvar._reduced.criteria import lowest_on_means
from conicvar._reduced.reduction import Reduced
from conicvar._reduced.space import Space
from conicvar._symmetry.symmetry import Blocks


@dataclass(frozen=True)
class Candidate:
    """A matrix A, with a proof of (C1) for each piece of the cone that needs one."""

    matrix: Blocks
    proofs: Sequence[Proof | None]

    def plus(self, other: "Candidate", step: float) -> "Candidate":
        """Move along a direction that lies in the dual cone."""
        proofs = [
            None
            if p is None or q is None
            else Proof(p.psd + step * q.psd, p.prices + step * q.prices)
            for p, q in zip(self.proofs, other.proofs, strict=True)
        ]
        return Candidate(self.matrix.plus(other.matrix, step), proofs)

    def direction(self, matrix: Blocks, evidence: Blocks | None = None) -> "Candidate":
        """A direction whose proof starts from `evidence`. A PSD matrix is its own evidence."""
        psd = (evidence or matrix).vector()
        return Candidate(matrix, [p and Proof(psd, 0 * p.prices) for p in self.proofs])


def least_margin(problem: Reduced, candidate: Candidate) -> float:
    """A verified lower bound on the smaller of the margins of (C1) and (C2)."""
    b = candidate.matrix.plus(problem.weights, -1)
    pairs = zip(problem.pieces, candidate.proofs, strict=True)
    covers = [piece.margin(b, proof).lower for piece, proof in pairs]
    return min([lowest_on_means(problem, candidate.matrix), *covers])


def repairs(space: Space, raw: Candidate, direction: Candidate | None = None) -> Iterator[Blocks]:
    """Conservative matrices near `raw` that meet the side constraints.

    Adding a PSD matrix never harms (C1) or (C2). The cheapest such additions are the negative
    parts themselves; a multiple of `direction`, by default the projection of I, does the rest.
    """
    problem = space.problem
    identity = problem.symmetry.identity()
    seen = space.project(identity)
    directions = [direction or raw.direction(seen)]
    if direction is None and problem.restrictions.residuals is not None:
        # The projection is singular along X, but entries that the cone cannot see can fill that in.
        directions.append(raw.direction(seen, seen.plus(identity).times(0.5)))
    starts = [raw]
    if problem.restrictions.support is None:
        patched = raw.plus(raw.direction(_negative_on_means(space, raw.matrix)), 1)
        for k, piece in enumerate(problem.pieces):
            shortfall = piece.shortfall(patched.matrix.plus(problem.weights, -1), patched.proofs[k])
            patched = patched.plus(raw.direction(space.project(shortfall)), 1)
        starts.append(patched)
    for start, along in product(starts, directions):
        if (repaired := _along(problem, start, along)) is not None:
            yield repaired


def _negative_on_means(space: Space, matrix: Blocks) -> Blocks:
    return space.project(matrix.compress(space.mean_projector).negative_part())


def _along(problem: Reduced, start: Candidate, direction: Candidate) -> Blocks | None:
    scale = max(start.matrix.norm(), problem.weights.norm())
    slack, unit = scale * ROUNDING / 20, scale / (direction.matrix.norm() or 1.0)

    def conservative(step: float) -> bool:
        return least_margin(problem, start.plus(direction, unit * step)) >= -slack

    if (step := least_step(conservative, 1e-14, 1.0)) is None:
        return None
    # A little more turns "zero to rounding" into "positive" wherever there is room for that.
    step = step + ROUNDING / 10 if conservative(step + ROUNDING / 10) else step
    return start.plus(direction, unit * step).matrix
