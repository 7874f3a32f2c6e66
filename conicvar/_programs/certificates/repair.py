"""Makes a nearly conservative A conservative, judging by NumPy alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np

from conicvar._design.cones.pieces import Completion, Covered
from conicvar._design.cones.rounding import doubtful_rays
from conicvar._design.cones.sections import Section
from conicvar._design.means import means_in_units
from conicvar._design.units import units_of_forms
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import (
    PRODUCT_ERROR,
    TOLERANCE,
    ZERO_SHARE,
    least_step,
    positive_part,
    symmetrize,
)
from conicvar._programs.reduced.moments import restricted_to_means
from conicvar._programs.reduced.reduction import Reduced
from conicvar._programs.reduced.restrictions.support import Support
from conicvar._programs.reduced.space import Space
from conicvar._programs.reduced.whitening import Whitening
from conicvar._support.inputs import Array

#: A margin this far below zero, relative to the size of A, is within what `eigh` can tell.
MARGIN_ERROR = 5e-14


class Metric(Protocol):
    """What a repair needs to know of a criterion, so as to cost it little."""

    needs_prior: ClassVar[bool]

    @property
    def whitening(self) -> Whitening: ...

    @property
    def is_spectral(self) -> bool: ...


@dataclass(frozen=True)
class Candidate:
    """A matrix A, with a proof of (C1) for each piece of the cone that needs one."""

    matrix: Blocks
    proofs: Sequence[Completion | None]

    def plus(self, other: "Candidate", step: float) -> "Candidate":
        """Move along a direction that lies in the dual cone."""
        proofs = [
            p and q and Completion(p.psd.plus(q.psd, step), p.multipliers + step * q.multipliers)
            for p, q in zip(self.proofs, other.proofs, strict=True)
        ]
        return Candidate(self.matrix.plus(other.matrix, step), proofs)

    def with_evidence(self) -> Blocks:
        """The matrix, carrying its proofs so that it can be checked again without a solver."""
        proofs = tuple(proof for proof in self.proofs if proof is not None)
        return Covered(self.matrix.symmetry, self.matrix.blocks, proofs)

    def direction(self, matrix: Blocks, evidence: Blocks | None = None) -> "Candidate":
        """A direction whose proof starts from `evidence`. A PSD matrix is its own evidence."""
        psd = evidence or matrix
        return Candidate(matrix, [p and Completion(psd, 0 * p.multipliers) for p in self.proofs])


def has_margins(problem: Reduced, candidate: Candidate, floor: float) -> bool:
    """Whether the margins of (C1) and (C2) are both verified to be at least `floor`."""
    a, b = candidate.matrix, candidate.matrix.plus(problem.weights, -1)
    if problem.design.means.dimension and not restricted_to_means(problem, a).is_above(floor):
        return False
    pairs = zip(problem.pieces, candidate.proofs, strict=True)
    has_all = all(piece.has_margin(b, proof, floor) for piece, proof in pairs)
    return has_all and holds_at_every_scale(problem, candidate)


def holds_at_every_scale(problem: Reduced, candidate: Candidate) -> bool:
    """Whether nothing falls short where a margin would hide it: under one ray, or on small rows."""
    a, weights = candidate.matrix, problem.weights
    for piece in problem.pieces:
        if next(doubtful_rays(piece, a, weights, TOLERANCE), None) is not None:
            return False
    if not problem.has_graded_weights:
        return True
    units = units_of_forms(problem.design, a, weights, residuals=problem.residual_projector)
    if not units:
        return True
    scales = problem.symmetry.read(units.as_matrix(a.size))
    size = max(a.rescaled(scales).rough_norm(), weights.rescaled(scales).rough_norm())
    scales, b = scales.times(size**-0.5), a.plus(weights, -1)
    pairs = zip(problem.pieces, candidate.proofs, strict=True)
    if not all(piece.has_margin_in(scales, b, proof) for piece, proof in pairs):
        return False
    rescaled = a.rescaled(scales)
    if not problem.any_mean:
        means = means_in_units(problem.design.means, units).projector
        rescaled = rescaled.compress(problem.symmetry.read(means))
    return rescaled.is_above(-TOLERANCE)


def repairs(
    criterion: Metric, space: Space, raw: Candidate, direction: Candidate | None = None
) -> Iterator[Candidate]:
    """Conservative matrices near `raw` that meet the side constraints, the likeliest best first.

    Adding a PSD matrix never harms (C1) or (C2). The cheapest such additions are the negative
    parts themselves; a multiple of `direction`, by default the projection of I, does the rest.
    """
    problem = space.problem
    raw = replace(raw, matrix=raw.matrix.map(symmetrize))
    if not all(c.holds(problem, raw.matrix) for c in problem.restrictions if c.is_linear):
        raw = replace(raw, matrix=space.project(raw.matrix))
    if space.pinned is not None:  # No PSD matrix can be added.
        nearest = _without_slack(problem, space.pinned.nearest(raw.matrix))
        if problem.meets_restrictions(nearest.matrix) and holds_at_every_scale(problem, nearest):
            yield nearest
        return
    identity = problem.symmetry.identity()
    seen = space.project(identity)
    if direction is not None:
        direction = replace(direction, matrix=space.project(direction.matrix.map(symmetrize)))
    directions = [direction or raw.direction(seen)]
    if direction is None and space.span is None and criterion.needs_prior:
        # The identity in the criterion's own metric, which adds least where Ψ is largest.
        directions.insert(0, raw.direction(criterion.whitening.frame(identity)))
    if direction is None and problem.restrictions.residuals is not None:
        # The projection is singular along X, but entries that the cone cannot see can fill that in.
        directions.append(raw.direction(seen, seen.plus(identity).times(0.5)))
    for start in _starts(criterion, space, raw):
        for along in directions:
            if (repaired := _along(problem, start, along)) is not None:
                yield repaired


def _without_slack(problem: Reduced, a: Blocks) -> Candidate:
    """The cone cannot see A - W at all, so the zero matrix is its proof."""
    proofs = [Completion(a.times(0), np.zeros(len(p.inequalities))) for p in problem.pieces]
    return Candidate(a, proofs)


def _starts(criterion: Metric, space: Space, raw: Candidate) -> Iterator[Candidate]:
    problem = space.problem
    if space.span is None and (whitened := _whitened(criterion, space, raw)) is not None:
        yield whitened
    yield raw
    if problem.restrictions.find(Support) is None:
        patched = raw.plus(raw.direction(_negative_on_means(space, raw.matrix)), 1)
        for k, piece in enumerate(problem.pieces):
            shortfall = piece.shortfall(patched.matrix.plus(problem.weights, -1), patched.proofs[k])
            patched = patched.plus(raw.direction(space.project(shortfall)), 1)
        yield patched


def _whitened(criterion: Metric, space: Space, raw: Candidate) -> Candidate | None:
    """Take the negative parts in the criterion's own metric, where they cost it least."""
    problem, whitening = space.problem, criterion.whitening

    def least_above(matrix: Blocks) -> Blocks:
        return whitening.frame(whitening.root(matrix).map(positive_part))

    alone = len(problem.pieces) == 1 and problem.any_mean and criterion.needs_prior
    alone = alone and criterion.is_spectral and not problem.restrictions.nonlinear
    if not alone:
        raw = raw.plus(raw.direction(_negative_on_means(space, raw.matrix)), 1)
    for k, piece in enumerate(problem.pieces):
        b, proof = raw.matrix.plus(problem.weights, -1), raw.proofs[k]
        if not isinstance(piece, Section):
            raw = raw.plus(raw.direction(space.project(piece.shortfall(b, proof))), 1)
            continue
        if (
            proof is None
            or (removable := _removable(problem, psd := piece.psd_part(b, proof))) is None
        ):
            return None
        # Any A ⪰ raw - removable meets (C1). If A ⪰ 0 is all else, and the criterion is spectral,
        # the best is a positive part, which may also take away the slack that `raw` had.
        change = (
            least_above(raw.matrix.plus(removable, -1)).plus(raw.matrix, -1)
            if alone
            else least_above(removable.times(-1))
        )
        proofs = [*raw.proofs[:k], Completion(psd, proof.multipliers), *raw.proofs[k + 1 :]]
        raw = Candidate(raw.matrix, proofs).plus(raw.direction(change), 1)
    return raw


def _removable(problem: Reduced, psd: Blocks) -> Blocks | None:
    """The most that can be taken from P, leaving it PSD, by a matrix that annihilates X.

    That is the Schur complement P - PX(X'PX)⁻¹X'P. There is none unless X'PX is definite.
    """

    def complement(p: Array, x: Array) -> Array:
        half = np.linalg.solve(np.linalg.cholesky(x.T @ p @ x), x.T @ p)
        return symmetrize(p - half.T @ half)

    if problem.restrictions.residuals is None:
        return psd
    try:
        pairs = zip(psd.blocks, problem.annihilated, strict=True)
        return Blocks(psd.symmetry, tuple(complement(p, x) if x.size else p for p, x in pairs))
    except np.linalg.LinAlgError:
        return None


def _negative_on_means(space: Space, matrix: Blocks) -> Blocks:
    def negative(a: Array, v: Array) -> Array:
        return np.asarray(v @ positive_part(-v.T @ a @ v) @ v.T)

    blocks = tuple(
        negative(*pair) for pair in zip(matrix.blocks, space.projected_means, strict=True)
    )
    return space.project(Blocks(matrix.symmetry, blocks).map(symmetrize))


def _along(problem: Reduced, start: Candidate, direction: Candidate) -> Candidate | None:
    scale = max(start.matrix.rough_norm(), problem.weights.norm())
    slack = scale * MARGIN_ERROR
    unit = scale / (direction.matrix.rough_norm() or 1.0)

    def conservative(step: float) -> bool:
        moved = start.plus(direction, unit * step)
        meets = all(
            constraint.holds(problem, moved.matrix) for constraint in problem.restrictions.nonlinear
        )
        return meets and has_margins(problem, moved, -slack)

    # A little more turns "zero to rounding" into "positive" wherever that is possible.
    step = PRODUCT_ERROR
    if conservative(step):
        return start.plus(direction, unit * step)
    if (least := least_step(conservative, ZERO_SHARE, 1.0)) is None:
        return None
    return start.plus(direction, unit * (least + step if conservative(least + step) else least))
