"""Looks for the shortest interval. Nothing here is trusted: `program.py` verifies each candidate.

The optimum has a low rank, so the unknown is its factor (Burer and Monteiro, 2003). L-BFGS
minimises its level times a soft maximum of the critical values, whose weights are updated by the
exponential method of multipliers (Kort and Bertsekas, 1972). After each round, the worst parameters
join the generators, and the directions in which the gradient gains most join the factor.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebpts2

from conicvar._size.bound import Continuum, Member, Vertices, given_the_estimate, joint_covariance
from conicvar._size.distribution import COARSE, Gradients
from conicvar._size.program import Feasible, ShortestProgram
from conicvar._support.chebyshev import grid
from conicvar._support.inputs import Array
from conicvar._support.linalg import ROUNDING, column_space
from conicvar._support.threads import ONE_BLAS_THREAD

#: The first rank, and the first points along each axis of a continuum, by its dimension.
FIRST_RANK, FIRST_POINTS = 12, {1: 7, 2: 4, 3: 3}
#: A round has so many updates of the multipliers, each after so many steps of L-BFGS.
UPDATES, STEPS = 3, 15
#: The sharpness of the soft maximum, in the first round and at most. It grows by the third number.
FIRST_SHARPNESS, SHARPEST, SHARPENING = 10.0, 300.0, 1.5
#: No multiplier falls below this, so that a constraint which comes to bind can recover.
LEAST_MULTIPLIER = 1e-6
#: A constraint that only just fails to bind loses its multiplier slowly, and meanwhile its gradient
#: can spoil the lower bound. So that bound is also tried without the multipliers below this.
FAINT_MULTIPLIER = 1e-3
#: A column is dropped below this share of the longest, and is added at the second share.
SHORTEST_COLUMN, NEW_COLUMN = 2e-3, 0.1
#: Of more generators than this, only some take part in each round.
WORKING_SET = 64
#: Up to this many dimensions, each round searches all of them.
WHOLE_SPACE = 160
#: The search ends after so many rounds, or after so many in a row that do not narrow the gap.
ROUNDS, PATIENCE = 80, 10
#: The worst parameter is located to this share of the gap that is wanted.
SHARE_OF_GAP = 0.02


@dataclass(frozen=True)
class Round:
    """What `program.py` made of a round's candidate."""

    feasible: Feasible
    floor: float


def rounds(
    program: ShortestProgram, tolerance: float, is_out_of_time: Callable[[], bool] = lambda: False
) -> Iterator[Round]:
    """Until the gap is within `tolerance`, or stops closing.

    Each candidate comes twice: as soon as it is verified, and again with its lower bound.
    """
    members = first_members(program)
    members = members[:: 1 + len(members) // WORKING_SET]
    multipliers, sharpness = np.full(len(members), 1 / len(members)), FIRST_SHARPNESS
    factor, directions = _start(program, members)
    value, floor, gaps = np.inf, 0.0, [np.inf] * PATIENCE
    for _ in range(ROUNDS):
        dimension = len(factor)
        is_whole = dimension <= max(WHOLE_SPACE, 2 * factor.shape[1])
        basis = (
            np.eye(dimension) if is_whole else column_space(np.hstack([_unit(factor), directions]))
        )
        loadings = program.frame @ basis
        forms = np.array([_conditional(program, member, loadings) for member in members])
        with ONE_BLAS_THREAD:  # On many small matrices, threads only get in each other's way.
            inner = basis.T @ factor
            for _ in range(UPDATES):
                inner, multipliers = _improved(
                    forms, inner, multipliers, sharpness, program.size, is_out_of_time
                )
        factor = basis @ inner
        feasible = program.feasible(factor, SHARE_OF_GAP * tolerance)
        yield Round(feasible, floor)
        if is_out_of_time():
            return
        found = program.floor(factor, members, multipliers, 2 * factor.shape[1] + FIRST_RANK)
        value, floor = min(value, feasible.level), max(floor, found.level)
        is_faint = (multipliers > LEAST_MULTIPLIER) & (multipliers < FAINT_MULTIPLIER)
        if is_whole and is_faint.any() and floor < (1 - tolerance) * value:
            binding = multipliers * (multipliers >= FAINT_MULTIPLIER)
            floor = max(floor, program.floor(factor, members, binding, 1).level)
        yield Round(feasible, floor)
        gaps.append(1 - floor / value)
        if gaps[-1] <= tolerance or gaps[-1] > 0.95 * gaps[-1 - PATIENCE] or is_out_of_time():
            return
        members, multipliers = _exchanged(program, members, multipliers, feasible)
        directions, sharpness = found.directions, min(SHARPENING * sharpness, SHARPEST)
        factor = _regrown(factor, directions[:, found.gains > 1 + tolerance / 2])


def first_members(program: ShortestProgram) -> list[Member]:
    """The listed generators and a few of each continuum, less those under which c'Y is constant."""
    members: list[Member] = []
    for each in program.generators:
        if isinstance(each, Continuum):
            members += map(each.at, grid([chebpts2(FIRST_POINTS[each.dimension])] * each.dimension))
        else:
            members += each.known() if isinstance(each, Vertices) else [each]
    nothing = program.frame[:, :0]
    return [m for m in members if joint_covariance(m.sigma, program.c, nothing) is not None]


def _conditional(program: ShortestProgram, member: Member, loadings: Array) -> Array:
    joint = joint_covariance(member.sigma, program.c, loadings)
    assert joint is not None
    return given_the_estimate(joint)


def _start(program: ShortestProgram, members: list[Member]) -> tuple[Array, Array]:
    """Directions that see much of every generator, and most of those that are hardest to see."""
    rng, dimension = np.random.default_rng(0), program.frame.shape[1]
    directions = rng.standard_normal((dimension, min(3 * FIRST_RANK, dimension)))
    for _ in range(6):  # Subspace iteration, on a mixture in which each generator counts alike.
        loadings, images = program.frame @ np.linalg.qr(directions)[0], []
        for member in members:
            image = member.sigma._apply(np.column_stack([program.c, loadings]))
            image = image[:, 1:] - np.outer(
                image[:, 0], program.c @ image[:, 1:] / (program.c @ image[:, 0])
            )
            images.append(image / max(np.vdot(loadings, image), np.finfo(float).tiny))
        directions = np.linalg.svd(program.frame.T @ np.sum(images, axis=0), False)[0]
    noise = rng.standard_normal((dimension, min(FIRST_RANK, dimension))) / np.sqrt(dimension)
    directions = directions * np.sign(noise[:, 0] @ directions)  # So that rounding does not choose.
    return directions[:, :FIRST_RANK] + NEW_COLUMN * noise, directions


def _improved(
    forms: Array,
    factor: Array,
    multipliers: Array,
    sharpness: float,
    size: float,
    is_out_of_time: Callable[[], bool],
) -> tuple[Array, Array]:
    from scipy.optimize import minimize
    from scipy.special import logsumexp

    factor = factor / np.linalg.norm(factor)
    stacked = forms.reshape(-1, forms.shape[2])

    def at(x: Array) -> tuple[float, Array, Array]:
        f = x.reshape(factor.shape)
        images = (stacked @ f).reshape(len(forms), *f.shape)
        slopes = Gradients.of(f.T @ images + ROUNDING**2 * np.eye(f.shape[1]), size, COARSE)
        worst = logsumexp(exponents := np.log(multipliers) + sharpness * slopes.logs)
        shares, vectors = np.exp(exponents - worst), slopes.vectors
        weights = np.einsum("kpr,kpr->kr", f @ vectors, modes := images @ vectors)
        rates = shares[:, None] * (slopes.of_whole[:, None] - slopes.of_modes * weights)
        gain = np.sum((modes * rates[:, None, :]) @ vectors.swapaxes(1, 2), axis=0)
        level = np.sum(f**2)
        return worst / sharpness + np.log(level), 2 * (f / level - gain).ravel(), shares

    def stop_if_late(_: Array) -> None:
        if is_out_of_time():
            raise StopIteration

    options = {"maxiter": STEPS, "maxcor": STEPS, "ftol": 0, "gtol": 0}
    start = factor.ravel()
    found = minimize(
        lambda x: at(x)[:2],
        start,
        jac=True,
        method="L-BFGS-B",
        options=options,
        callback=stop_if_late,
    )
    return found.x.reshape(factor.shape), np.maximum(at(found.x)[2], LEAST_MULTIPLIER)


def _exchanged(
    program: ShortestProgram, members: list[Member], multipliers: Array, feasible: Feasible
) -> tuple[list[Member], Array]:
    """With the worst members added, and if there are many, without those that no longer matter."""

    def key(member: Member) -> tuple[str, str]:  # Two summands may use the same name.
        return member.name, f"{member.sigma.estimate(program.c):.3g}"

    places, pairs = feasible.worst.places, zip(members, multipliers, strict=True)
    are_few = len(places) <= WORKING_SET
    kept = [(m, s) for m, s in pairs if s > LEAST_MULTIPLIER or (are_few and m.parameter is None)]
    known = {key(member) for member, _ in kept}
    worst = [seen.member for seen in places[: FIRST_RANK // 3 if are_few else WORKING_SET // 2]]
    kept += [(member, NEW_COLUMN**2) for member in worst if key(member) not in known]
    return [member for member, _ in kept], np.array([share for _, share in kept])


def _regrown(factor: Array, gaining: Array) -> Array:
    """Without its vanishing columns, and with the gaining directions that it does not span."""
    left, lengths, _ = np.linalg.svd(factor, full_matrices=False)
    kept = lengths > SHORTEST_COLUMN * lengths[0]
    left, lengths = left[:, kept], lengths[kept]
    new, sizes, _ = np.linalg.svd(gaining - left @ (left.T @ gaining), full_matrices=False)
    return np.hstack([left * lengths, NEW_COLUMN * np.median(lengths) * new[:, sizes > 0.5]])


def _unit(columns: Array) -> Array:
    return np.asarray(columns / np.linalg.norm(columns, axis=0))
