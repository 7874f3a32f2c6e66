"""The size of the cvxpy program that a formulation would make, counted without making it."""

import numpy as np

from conicvar._design.cones.sections import Section
from conicvar._numerics.linalg import Packing
from conicvar._numerics.solvers.costs import Shape
from conicvar._programs.criteria.base import Criterion
from conicvar._programs.reduced.reduction import Reduced
from conicvar._programs.reduced.restrictions.support import Support

#: Nonzeros for each entry of A in the plainest program: (C1), (C2), their link, and the objective.
PLAIN_NONZEROS = 4
#: Dense coordinates appear in three places: (C1), (C2) and the objective.
USES_OF_COORDINATES = 3
#: Non-Gaussian noise makes three sums of squares of a component's one.
SQUARES_WITH_NOISE = 3
#: An MSE that is not whitened couples every pair of variables, which fills the factorisation.
UNWHITENED_FILL = 4
#: SCS's iterations, by (whitened, chordal). It is quick when whitening leaves (C1) only a few rows.
SCS_ITERATIONS = {
    (True, True): 300,
    (True, False): 5000,
    (False, True): 100_000,
    (False, False): 10_000,
}
#: How many times more it needs for an MSE that is not whitened.
UNWHITENED_MSE_ITERATIONS = 10


def is_chordal(problem: Reduced) -> bool:
    """Whether (C1) splits into constraints that are smaller than the largest block."""
    largest = problem.symmetry.packing.sizes.max()
    return all(np.max(p.footprint(dual=True)[0], initial=0) < largest for p in problem.pieces)


def shape_of(criterion: Criterion, *, dual: bool, whiten: bool) -> Shape:
    problem, constraints = criterion.problem, criterion.problem.restrictions
    sizes = problem.symmetry.packing.sizes
    length = float(problem.symmetry.packing.length)
    footprints = [piece.footprint(dual=not dual) for piece in problem.pieces]
    pairings = float(sum(count for _, count in footprints))
    means = np.array([round(np.trace(block)) for block in problem.mean_projector.blocks])
    unknowns = float(
        min((constraint.unknowns(problem) for constraint in constraints), default=length)
    )
    if problem.spectral is not None and problem.any_mean:
        means = np.ones(sizes.sum())
    blocks = [means, *(shape for shape, _ in footprints)]
    blocks += [means for _ in range(criterion.blocks_on_means)]
    chordal = all(np.max(shape, initial=0) < sizes.max() for shape, _ in footprints)
    variables = pairings if dual else unknowns + (0 if chordal else max(length - pairings, 0))
    nonzeros = _nonzeros(criterion, whiten, unknowns, pairings, Packing(means).length)
    iterations = SCS_ITERATIONS[whiten, chordal]
    iterations *= 1 if whiten or criterion.is_linear else UNWHITENED_MSE_ITERATIONS
    return Shape(np.concatenate(blocks), variables, nonzeros, iterations, coupled=not chordal)


def _nonzeros(
    criterion: Criterion, whiten: bool, unknowns: float, pairings: float, on_means: int
) -> float:
    """`on_means` is the number of entries in A's compression to M."""
    problem, constraints = criterion.problem, criterion.problem.restrictions
    packing = problem.symmetry.packing
    congruence = float(np.sum(np.diff(packing.starts).astype(float) ** 2))  # on every block
    row = congruence / packing.length  # the entries that one dense row has
    rays = sum(p.dimension for p in problem.pieces if not isinstance(p, Section))
    total = PLAIN_NONZEROS * packing.length + rays * row
    if whiten or constraints.residuals is not None:
        # Each pairing is a dense row in two blocks at most.
        total += min(pairings * row * min(len(packing.sizes), 2), 2 * congruence)
    if problem.spectral is not None:
        total += USES_OF_COORDINATES * unknowns * row
    if constraints.find(Support) is not None and constraints.residuals is not None:
        total += USES_OF_COORDINATES * unknowns * packing.length
    if not problem.any_mean:
        compressions = (not whiten) + criterion.blocks_on_means
        total += compressions * on_means * min(row, unknowns)
    total += len(constraints.nonlinear) * unknowns * (1 if whiten else row)
    diagonal = whiten and len(problem.prior) == 1 and problem.prior[0].noise is None
    if not criterion.is_linear and (not diagonal or problem.has_dominant_means):
        squares = sum(1 if c.noise is None else SQUARES_WITH_NOISE for c in problem.prior)
        total += squares * unknowns * row * (1 if whiten else UNWHITENED_FILL)
    return total
