"""Candidates for rows of unequal variances: sums of squared residuals, M diag(d) M.

Such a cone has too many generators for the general search to meet them all. Here d runs from equal
weights, which give the classical variance, to those of HC2. As ever, `program.py` verifies each.
"""

from collections.abc import Callable, Iterator

import numpy as np

from conicvar._design.cones.members import Vertices
from conicvar._intervals.size.boost import Recentred
from conicvar._intervals.size.program import Feasible, ShortestProgram
from conicvar._intervals.size.search import Round
from conicvar._numerics.linalg import ROUNDING

#: HC2's share is found to within this, and the lower bound is tried at so many of the worst cases.
SHARE_ACCURACY, FLOORS = 0.02, 3


def sandwiches(
    program: ShortestProgram, vertices: Vertices, is_out_of_time: Callable[[], bool]
) -> Iterator[Round]:
    """The classical variance, and then the best mixture of it with HC2."""
    from scipy.optimize import minimize_scalar

    roots = np.sqrt(vertices.least)
    residuals, to_factor = np.linalg.qr(roots[:, None] * program.frame)
    on_c = residuals.T @ (roots * program.c) / np.linalg.norm(roots * program.c)
    residuals -= np.outer(residuals @ on_c, on_c)  # The estimate says nothing of its own error.
    squares = (roots * program.c) ** 2
    kept = np.sum(residuals**2, axis=1)
    hc2 = np.divide(squares, kept, out=np.zeros(len(kept)), where=kept > ROUNDING)

    def candidate(share: float) -> Feasible:
        weights = share * hc2 + (1 - share) * squares.mean()
        root = np.transpose(np.linalg.qr(np.sqrt(weights)[:, None] * residuals, mode="r"))
        factor = np.linalg.solve(to_factor, root)
        return program.feasible(Recentred(factor, np.zeros(factor.shape[1])), 0.0)

    def judged(feasible: Feasible) -> Round:
        members = [seen.member for seen in feasible.worst.places[:FLOORS]] + vertices.known()
        floors = (
            program.floor(feasible.candidate, [member], np.ones(1), 1).level for member in members
        )
        return Round(feasible, max(floors))

    best = candidate(0.0)
    yield judged(best)

    def try_share(share: float) -> float:
        nonlocal best
        found = best if is_out_of_time() else candidate(share)
        best = min(best, found, key=lambda each: each.level)
        return -1 / found.level  # The level may be infinite.

    try_share(1.0)
    minimize_scalar(try_share, bounds=(0, 1), options={"xatol": SHARE_ACCURACY})
    yield Round(best, 0.0) if is_out_of_time() else judged(best)
