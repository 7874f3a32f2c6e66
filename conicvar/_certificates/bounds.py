"""Lower bounds on each criterion."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from conicvar._certificates.duality import DualPoint, into_cones, splits
from conicvar._certificates.faces import is_small, on_faces
from conicvar._reduced.criteria import Criterion, lowest_on_means
from conicvar._reduced.space import Space
from conicvar._reduced.squares import squares
from conicvar._support.inputs import Array
from conicvar._support.linalg import TOLERANCE, null_space
from conicvar._symmetry.symmetry import Blocks


@dataclass(frozen=True)
class Evidence:
    """What a solver's answer offers towards a lower bound; none of it is trusted yet."""

    point: DualPoint
    #: The second moment for which a minimal correction is also level-optimal.
    second_moment: Blocks | None = None
    #: The answer's coordinates in its `Space`, where the program was written out.
    z: Array | None = None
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
    for room in (1e-9, 1e-7, 1e-5, 1e-3, 0.0):
        target = tilt.plus(problem.mean_projector, room * tilt.norm())
        for point in (splits if room else on_faces)(space, target, evidence.point):
            value = problem.weights.inner(point.sigma.plus(target, -1)) / target.trace()
            yield Bound(value, point.sigma)


def _level_bounds(criterion: Criterion, space: Space, evidence: Evidence) -> Iterator[Bound]:
    arguments = space, criterion.problem.psi, evidence.point
    for point in chain(splits(*arguments, evidence.anchors), on_faces(*arguments)):
        yield Bound(criterion.problem.weights.inner(point.sigma), point.sigma)


def _mse_bounds(criterion: Criterion, space: Space, evidence: Evidence) -> Iterator[Bound]:
    # A conservative A has tr(A(Σ + Ω)) ≥ tr(WΣ), so its MSE is at least tr(WΣ) plus the
    # unconstrained minimum of MSE(A) - tr(A(Σ + Ω)).
    problem = criterion.problem
    framed = space.span is None and all(component.noise is None for component in problem.prior)
    points = into_cones(space, evidence.point, problem.psi)
    for point in chain(points, _beside_flat_directions(criterion, evidence.point)):
        tilt, target = point.sigma.plus(point.omega), problem.weights.inner(point.sigma)
        least = criterion.quadratic.least(criterion.whitening.frame(tilt)) if framed else None
        if least is not None:
            yield Bound(target + least, point.sigma)
        if evidence.z is not None and (least := _least(space, tilt, evidence.z)) is not None:
            yield Bound(target + least, point.sigma)


def _beside_flat_directions(criterion: Criterion, point: DualPoint) -> Iterator[DualPoint]:
    """Under a singular prior some A do not change the MSE, and Σ + Ω must not see them."""
    problem = criterion.problem
    singular = all(c.spread.lowest() <= TOLERANCE * c.spread.norm() for c in problem.prior)
    if singular and is_small(space := Space(problem)):
        rows = squares(space)[0].toarray()
        flat = null_space(rows, scale=float(np.linalg.norm(rows)) / 1000)
        yield from on_faces(space, point.omega.times(0), point, flat.T)


def _least(space: Space, tilt: Blocks, z: Array) -> float | None:
    """The same minimum from the MSE's rows, which serve under any side constraint or noise."""
    # If 2F'u = tilt, then ‖Fz - h‖² ≥ 2u'(Fz - h) - u'u = tr(A · tilt) - 2u'h - u'u.
    from scipy.sparse.linalg import lsqr

    rows, targets = squares(space)
    wanted, u = space.gradient(tilt) / 2, rows @ z - targets
    size = max(np.linalg.norm(wanted), np.linalg.norm(abs(rows).T @ np.abs(u)))
    if (gap := np.linalg.norm(wanted - rows.T @ u)) > 1e-14 * size:
        tolerances = {"atol": 1e-15, "btol": 1e-14 * size / gap, "conlim": 1e12}
        u += lsqr(rows.T / gap, (wanted - rows.T @ u) / gap, iter_lim=5000, **tolerances)[0]
    if np.linalg.norm(wanted - rows.T @ u) > 1e-12 * size:
        return None
    return float(-u @ (2 * targets + u))
