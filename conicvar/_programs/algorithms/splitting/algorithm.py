"""When splitting applies, what it costs, and how it is run."""

from functools import cache

import numpy as np

from conicvar._design.cones.pieces import Rays
from conicvar._numerics.solvers.costs import splitting_gigabytes, splitting_step_seconds
from conicvar._numerics.solvers.douglas_rachford import Step
from conicvar._programs.algorithms.base import Algorithm, Cost, Run
from conicvar._programs.algorithms.conic.footprints import is_chordal
from conicvar._programs.algorithms.iteration import Iteration
from conicvar._programs.algorithms.splitting.program import SplitProgram, may_merge
from conicvar._programs.algorithms.verification import Submissions
from conicvar._programs.criteria.base import Criterion
from conicvar._programs.reduced.space import Space

#: The steps that it usually needs, if the pattern is chordal and if it is not. A linear criterion
#: has no curvature to help it, and a chordal pattern leaves few equations.
QUADRATIC_STEPS, LINEAR_STEPS = (200, 300), (500, 3000)
#: It needs this many times more on a grid whose blocks differ widely in their multiplicities.
UNEVEN_BLOCKS = 4
#: An interior-point solver that takes less than this is preferred, for its further digits.
NEGLIGIBLE_SECONDS = 0.12


class Splitting(Algorithm):
    solver = "splitting"

    def applies(self, criterion: Criterion, *, is_requested: bool) -> bool:
        return _obstacle(criterion) is None

    def refusal(self, criterion: Criterion) -> str:
        return f"splitting does not take {_obstacle(criterion)}"

    def cost(self, criterion: Criterion) -> Cost:
        problem, unknowns = criterion.problem, _matrix_unknowns(criterion)
        if_chordal, steps = LINEAR_STEPS if criterion.is_linear else QUADRATIC_STEPS
        if is_chordal(problem):
            steps = if_chordal
        elif np.ptp(problem.symmetry.multiplicities):
            steps *= UNEVEN_BLOCKS
        seconds = max(steps * _step_seconds(criterion), NEGLIGIBLE_SECONDS)
        return Cost(seconds, splitting_gigabytes(problem.symmetry.packing.sizes, unknowns))

    def run(self, criterion: Criterion, cost: Cost) -> Run[Submissions]:

        @cache
        def program() -> SplitProgram:
            return SplitProgram(criterion, Space(criterion.problem))

        def verify(search: Submissions, step: Step) -> None:
            search.submit_step(program().space, program().read(step))

        # Every digit costs steps, so by default it stops once it is certified.
        return Iteration(
            lambda: program().steps(),
            verify,
            _step_seconds(criterion),
            target=lambda budget: budget.enough,
            is_linear=criterion.is_linear,
        )


def _obstacle(criterion: Criterion) -> str | None:
    """What the problem has that splitting cannot take, if anything."""
    problem = criterion.problem
    if not criterion.offers(Criterion.split):
        return f"the {criterion.name} criterion"
    obstacles = {
        **{c.title: not c.splits(problem, criterion.metric()) for c in problem.restrictions},
        "non-Gaussian noise": any(component.noise is not None for component in problem.prior),
        "the cone {0}": not problem.pieces,
    }
    return next((name for name, present in obstacles.items() if present), None)


def _step_seconds(criterion: Criterion) -> float:
    sizes = criterion.problem.symmetry.packing.sizes
    return splitting_step_seconds(sizes, _matrix_unknowns(criterion))


def _matrix_unknowns(criterion: Criterion) -> int:
    """About how many matrices it will carry, for predicting its cost."""
    problem = criterion.problem
    slacks = sum(not isinstance(piece, Rays) for piece in problem.pieces)
    plain = len(problem.prior) == 1 and (criterion.is_linear or not problem.prior[0].mean.any())
    if criterion.whitens and (plain or criterion.is_linear):
        return 1 if may_merge(problem) else 1 + slacks
    return 2 + slacks
