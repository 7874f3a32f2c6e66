"""Chooses the formulation and the solver, by predicted cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from conicvar._errors import TooLargeError
from conicvar._linalg import Packing
from conicvar._model.cones.sections import Section
from conicvar._reduced.criteria import Criterion
from conicvar._solvers.backend import installed
from conicvar._solvers.costs import Shape


@dataclass(frozen=True)
class Plan:
    solver: str
    dual: bool
    whiten: bool
    seconds: float
    gigabytes: float
    is_linear: bool

    @property
    def accuracy(self) -> float:
        return {"scs": 1e-8, "sdpa": 1e-7}.get(self.solver, 1e-9)

    @property
    def tuning(self) -> dict[str, Any]:
        if self.solver != "scs":
            return {}
        if self.whiten:
            return {"scale": 1.0}
        if not self.is_linear or self.seconds < 5:
            return {}
        # Left to adapt, SCS settles on a step that trades the gap for feasibility, which the
        # repair supplies more cheaply. Past this many iterations the gap hardly moves.
        return {
            "scale": 0.02,
            "adaptive_scale": False,
            "acceleration_lookback": 0,
            "max_iters": 7000,
        }


def make_plans(
    criterion: Criterion, solver: str | None, memory_limit: float, *, primal_only: bool = False
) -> list[Plan]:
    """Every plan that fits in memory, quickest first, but those of `solver` before the others."""
    problem, sides = criterion.problem, criterion.problem.restrictions
    framed = sides.spectral is None and sides.support is None
    has_dual = criterion.name == "level" and problem.any_mean and framed and not primal_only
    # Whitening is what lets SCS converge, and what makes the MSE's objective sparse.
    options = [("clarabel", False, framed and not criterion.is_linear), ("scs", False, False)]
    if framed and criterion.needs_prior:
        options += [("scs", False, True), ("clarabel", False, criterion.is_linear)]
    if has_dual:
        options += [("sdpa", True, False), ("clarabel", True, False)]
    elif criterion.is_linear or solver == "sdpa":
        options.append(("sdpa", False, False))
    plans = []
    for name, dual, whiten in options:
        if name in installed():
            shape = _shape(criterion, dual, whiten)
            cost = shape.seconds(name), shape.gigabytes(name)
            plans.append(Plan(name, dual, whiten, *cost, criterion.is_linear))
    least = min(plan.gigabytes for plan in plans if solver in (None, plan.solver))
    _require_memory(least, problem.symmetry.packing.sizes.max(), memory_limit)
    fitting = [plan for plan in plans if plan.gigabytes <= memory_limit]
    return sorted(fitting, key=lambda plan: (solver not in (None, plan.solver), plan.seconds))


def require_room(n: int, memory_limit: float) -> None:
    """Refuse an unreduced SDP from its size alone, if even the leanest would not fit."""
    _require_memory(Shape(np.array([n]), 0, 2.0 * n * n).gigabytes("scs"), n, memory_limit)


def _require_memory(gigabytes: float, size: int, memory_limit: float) -> None:
    if gigabytes > memory_limit:
        raise TooLargeError(
            f"this SDP, with blocks of size up to {size}, would need at least {gigabytes:,.1f} GB, "
            f"and memory_limit is {memory_limit:g}. Try route='auto' with weights, cone and prior "
            "declared by ids, so that their symmetry can be used; a smaller design; or "
            "truncate(weights), which is always conservative and needs no solver"
        )


def _shape(criterion: Criterion, dual: bool, whiten: bool) -> Shape:
    problem, sides = criterion.problem, criterion.problem.restrictions
    sizes, length = problem.symmetry.packing.sizes, float(problem.symmetry.packing.length)
    lengths = np.diff(Packing(sizes).starts).astype(float)
    dense = float(np.sum(lengths**2))  # entries of a congruence on every block
    footprints = [piece.footprint(dual=not dual) for piece in problem.pieces]
    pairings = float(sum(count for _, count in footprints))
    means = np.array([round(np.trace(block)) for block in problem.mean_projector.blocks])
    unknowns = length
    if sides.support is not None:
        unknowns = float(np.count_nonzero(sides.support._entries(*problem.symmetry.pairs)))
    if sides.spectral is not None:
        unknowns = float(sizes.sum())
        means = np.ones(sizes.sum()) if problem.any_mean else means
    blocks = [means, *(shape for shape, _ in footprints)]
    share = dense / length  # the entries that one dense row has
    nonzeros = 4 * length + sum(
        p.dimension * share for p in problem.pieces if not isinstance(p, Section)
    )
    if whiten or sides.residuals is not None:
        nonzeros += min(pairings * share * min(len(sizes), 2), 2 * dense)
    if sides.spectral is not None:
        nonzeros += 3 * unknowns * share
    if sides.support is not None and sides.residuals is not None:
        nonzeros += 3 * unknowns * length
    if not problem.any_mean and not whiten:
        nonzeros += Packing(means).length * min(share, unknowns)
    if criterion.name == "minimal_correction":
        blocks.append(means)
        nonzeros += 0 if problem.any_mean else Packing(means).length * min(share, unknowns)
    if not criterion.is_linear:
        simple = whiten and len(problem.prior) == 1 and problem.prior[0].noise is None
        rough = sum(1 if c.noise is None else 3 for c in problem.prior)
        # Without whitening the objective is dense, and couples every pair of variables.
        nonzeros += 0 if simple else rough * unknowns * share * (1 if whiten else 4)
    chordal = all(np.max(shape, initial=0) < sizes.max() for shape, _ in footprints)
    variables = pairings if dual else unknowns + (0 if chordal else max(length - pairings, 0))
    # SCS is quick when whitening leaves (C1) only a few rows, and slow to finish otherwise.
    iterations = (300 if chordal else 5000) if whiten else (100_000 if chordal else 10_000)
    iterations *= 1 if whiten or criterion.is_linear else 10
    return Shape(np.concatenate(blocks), variables, nonzeros, iterations, coupled=not chordal)
