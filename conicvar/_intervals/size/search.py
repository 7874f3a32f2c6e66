"""Looks for the shortest interval. Nothing here is trusted: `program.py` verifies each candidate.

The optimum has a low rank, so the unknown is its factor (Burer and Monteiro, 2003), which
`descent.py` improves against some of the generators. After each round, the worst parameters join
those, and the directions in which the gradient gains most join the factor.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from conicvar._design.cones.members import Continuum, Member, Vertices
from conicvar._intervals.size.boost import Recentred
from conicvar._intervals.size.bound import scaled_joint
from conicvar._intervals.size.descent import LEAST_MULTIPLIER, Descent
from conicvar._intervals.size.program import Feasible, ShortestProgram
from conicvar._intervals.size.worst_case import first_points
from conicvar._numerics.linalg import column_space, unit_columns
from conicvar._support.inputs import Array
from conicvar._support.threads import ONE_BLAS_THREAD

FIRST_RANK = 12
#: A round has so many updates of the multipliers, each after so many steps of L-BFGS.
UPDATES, STEPS = 3, 15
#: The sharpness of the soft maximum, in the first round and at most. It grows by the third number.
FIRST_SHARPNESS, SHARPEST, SHARPENING = 10.0, 300.0, 1.5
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
    #: For the candidate's own c̃.
    floor: float

    @property
    def gap(self) -> float:
        return 1 - self.floor / self.feasible.level


def rounds(
    program: ShortestProgram,
    tolerance: float,
    is_out_of_time: Callable[[], bool],
    boosted_from: Feasible | None = None,
) -> Iterator[Round]:
    """Until the gap is within `tolerance`, or stops closing.

    Each candidate comes twice: as soon as it is verified, and again with its lower bound.
    """
    may_boost = boosted_from is not None
    members = first_members(program, with_still=may_boost)
    members = members[:: 1 + len(members) // WORKING_SET]
    multipliers = np.full(len(members), 1 / len(members))
    sharpness = FIRST_SHARPNESS
    if boosted_from is None:
        factor, directions = _start(program, members)
        candidate = Recentred(factor, np.zeros(factor.shape[1]))
    else:
        candidate = boosted_from.candidate
        members, multipliers = _exchanged(program, members, multipliers, boosted_from)
        directions = program.floor(candidate, members, multipliers, FIRST_RANK).directions
    value = np.inf
    floor = 0.0
    gaps = [np.inf] * PATIENCE
    for _ in range(ROUNDS):
        dimension, rank = candidate.factor.shape
        is_whole = dimension <= max(WHOLE_SPACE, 2 * rank)
        spanning = np.hstack([unit_columns(candidate.factor), directions])
        if may_boost and not is_whole:  # The best shift is near the regression of c'Y on the rest.
            on_c = np.column_stack([member.sigma @ program.centre(candidate) for member in members])
            spanning = np.hstack([spanning, unit_columns(program.frame.T @ on_c)])
        basis = np.eye(dimension) if is_whole else column_space(spanning)
        descent = Descent(_joints(program, members, basis), program.size, may_boost=may_boost)
        inner = Recentred(basis.T @ candidate.factor, candidate.shift)
        with ONE_BLAS_THREAD:  # On many small matrices, threads only get in each other's way.
            for _ in range(UPDATES):
                inner, multipliers = descent.improved(inner, multipliers, sharpness, STEPS)
                if is_out_of_time():
                    break
        feasible = program.feasible(
            Recentred(basis @ inner.factor, inner.shift), SHARE_OF_GAP * tolerance
        )
        candidate, floor = feasible.candidate, 0.0 if may_boost else floor
        yield Round(feasible, floor)
        if is_out_of_time():
            return
        found = program.floor(candidate, members, multipliers, 2 * rank + FIRST_RANK)
        value = feasible.level if may_boost else min(value, feasible.level)
        floor = max(floor, found.level)
        is_faint = (multipliers > LEAST_MULTIPLIER) & (multipliers < FAINT_MULTIPLIER)
        if is_whole and is_faint.any() and floor < (1 - tolerance) * value:
            binding = multipliers * (multipliers >= FAINT_MULTIPLIER)
            floor = max(floor, program.floor(candidate, members, binding, 1).level)
        yield Round(feasible, floor)
        gaps.append(min(1 - floor / value, gaps[-1]))
        if gaps[-1] <= tolerance or gaps[-1] > 0.95 * gaps[-1 - PATIENCE] or is_out_of_time():
            return
        members, multipliers = _exchanged(program, members, multipliers, feasible)
        directions = found.directions
        sharpness = min(SHARPENING * sharpness, SHARPEST)
        candidate = _regrown(candidate, directions[:, found.gains > 1 + tolerance / 2])


def first_members(program: ShortestProgram, *, with_still: bool = False) -> list[Member]:
    """The listed generators and a few of each continuum.

    Those under which c'Y is constant are *still*, and matter only once it is boosted.
    """
    members: list[Member] = []
    for each in program.generators:
        if isinstance(each, Continuum):
            members += map(each.at, first_points(each))
        else:
            members += each.known() if isinstance(each, Vertices) else [each]
    probes = np.random.default_rng(0).standard_normal((program.frame.shape[1], 2 * with_still))
    seen = program.frame @ probes
    return [member for member in members if scaled_joint(member.sigma, program.c, seen) is not None]


def _joints(program: ShortestProgram, members: list[Member], basis: Array) -> Array:
    """A still member may be out of the basis's sight. It then asks for nothing."""
    loadings = program.frame @ basis
    nothing = np.diag(np.append(0.0, np.ones(basis.shape[1])))
    joints = (scaled_joint(member.sigma, program.c, loadings) for member in members)
    return np.array([nothing if joint is None else joint for joint in joints])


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


def _exchanged(
    program: ShortestProgram, members: list[Member], multipliers: Array, feasible: Feasible
) -> tuple[list[Member], Array]:
    """With the worst members added, and if there are many, without those that no longer matter."""

    def key(member: Member) -> tuple[str, str]:  # Two summands may use the same name.
        return member.name, f"{member.sigma.estimate(program.c):.3g}"

    places = feasible.worst.places
    pairs = zip(members, multipliers, strict=True)
    are_few = len(places) <= WORKING_SET
    kept = [(m, s) for m, s in pairs if s > LEAST_MULTIPLIER or (are_few and m.parameter is None)]
    known = {key(member) for member, _ in kept}
    worst = [seen.member for seen in places[: FIRST_RANK // 3 if are_few else WORKING_SET // 2]]
    kept += [(member, NEW_COLUMN**2) for member in worst if key(member) not in known]
    return [member for member, _ in kept], np.array([share for _, share in kept])


def _regrown(candidate: Recentred, gaining: Array) -> Recentred:
    """Without its vanishing columns, and with the gaining directions that it does not span."""
    kept = candidate.trimmed(SHORTEST_COLUMN)
    left = unit_columns(kept.factor)
    lengths = np.linalg.norm(kept.factor, axis=0)
    new, sizes, _ = np.linalg.svd(gaining - left @ (left.T @ gaining), full_matrices=False)
    added = NEW_COLUMN * np.median(lengths) * new[:, sizes > 0.5]
    return Recentred(np.hstack([kept.factor, added]), np.pad(kept.shift, (0, added.shape[1])))
