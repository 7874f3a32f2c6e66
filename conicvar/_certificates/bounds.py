"""Lower bounds on each criterion."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from conicvar._certificates.duality import DualPoint, into_cones, splits
from conicvar._inputs import Array
from conicvar._reduced.criteria import Criterion, lowest_on_means
from conicvar._reduced.space import Space
from conicvar._reduced.squares import squares
from conicvar._symmetry.symmetry import Blocks


@dataclass(frozen=True)
class Evidence:
    """What a solver's answer offers towards a lower bound; none of it is trusted yet."""

    z: Array
    point: DualPoint
    second_moment: Blocks | None = None
    anchors: Iterable[DualPoint] = ()


@dataclass(frozen=True)
class Bound:
    value: float
    sigma: Blocks | None = None


def floor(criterion: Criterion) -> Bound:
    """A lower bound that needs no solver."""
    floors = {"minimal_correction": _correction_floor, "level": _level_floor, "mse": _mse_floor}
    return floors[criterion.name](criterion)


def bounds(criterion: Criterion, space: Space, evidence: Evidence) -> Iterator[Bound]:
    """Verified lower bounds, the cheapest first."""
    kinds = {"minimal_correction": _correction_bounds, "level": _level_bounds, "mse": _mse_bounds}
    return kinds[criterion.name](criterion, space, evidence)


def _correction_floor(criterion: Criterion) -> Bound:
    return Bound(-lowest_on_means(criterion.problem, criterion.problem.weights, default=0.0))


def _level_floor(criterion: Criterion) -> Bound:
    target = criterion.problem.weights.inner(criterion.problem.sigma)
    return (
        Bound(0.0)
        if target < 0 and criterion.problem.any_mean
        else Bound(target, criterion.problem.sigma)
    )


def _mse_floor(criterion: Criterion) -> Bound:
    return Bound(0.0)


def _correction_bounds(criterion: Criterion, space: Space, evidence: Evidence) -> Iterator[Bound]:
    # For Z ⪰ 0 on M, the correction is at least (tr(AZ) - tr(WZ)) / tr Z: a level problem.
    problem, tilt = criterion.problem, evidence.second_moment
    if tilt is None or tilt.trace() <= 0:
        return
    tilt = tilt.plus(tilt.negative_part())
    for room in (1e-9, 1e-7, 1e-5, 1e-3):
        target = tilt.plus(problem.mean_projector, room * tilt.norm())
        for point in splits(space, target, evidence.point):
            value = problem.weights.inner(point.sigma.plus(target, -1)) / target.trace()
            yield Bound(value, point.sigma)


def _level_bounds(criterion: Criterion, space: Space, evidence: Evidence) -> Iterator[Bound]:
    for point in splits(space, criterion.problem.psi, evidence.point, evidence.anchors):
        yield Bound(criterion.problem.weights.inner(point.sigma), point.sigma)


def _mse_bounds(criterion: Criterion, space: Space, evidence: Evidence) -> Iterator[Bound]:
    # If 2F'u = Σ + Ω, then ‖Fz - h‖² ≥ 2u'(Fz - h) - u'u ≥ tr(WΣ) - 2u'h - u'u.
    from scipy.sparse.linalg import lsqr

    rows, targets = squares(space)
    point = into_cones(space, evidence.point, criterion.problem.psi)
    wanted = space.gradient(point.sigma.plus(point.omega)) / 2
    u = rows @ evidence.z - targets
    size = max(np.linalg.norm(wanted), np.linalg.norm(abs(rows).T @ np.abs(u)))
    if (gap := np.linalg.norm(wanted - rows.T @ u)) > 1e-14 * size:
        tolerances = {"atol": 1e-15, "btol": 1e-14 * size / gap, "conlim": 1e12}
        u += lsqr(rows.T / gap, (wanted - rows.T @ u) / gap, iter_lim=5000, **tolerances)[0]
    if np.linalg.norm(wanted - rows.T @ u) <= 1e-12 * size:
        value = criterion.problem.weights.inner(point.sigma) - u @ (2 * targets + u)
        yield Bound(float(value), point.sigma)
