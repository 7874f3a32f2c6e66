"""One estimate's shortest interval, among the quadratic forms in its cells' scores.

With Z for the cells, the candidates are F = M diag(c) Z'K. Every generator then enters through one
small matrix, the covariance of (c'Y, Z diag(c) MY). So the search is small, and yet the bound that
it verifies is the one for the rows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from conicvar._inference.reference import NORMAL, Calibrated, Reference
from conicvar._operators.base import Explicit, Gram
from conicvar._regression.residuals.forms import Form
from conicvar._regression.residuals.maker import ResidualMakers
from conicvar._regression.shortest.shapes import STRIP, Shape
from conicvar._size.bound import Member, SizeBound, given_the_estimate
from conicvar._size.program import ShortestProgram
from conicvar._size.search import rounds
from conicvar._support import progress
from conicvar._support.inputs import Array, Sparse
from conicvar._support.linalg import COLLINEAR_IN_GRAM, gram_root, symmetrize

#: The standard error is scaled so that the normal interval at this level is the shortest.
LEVEL = 0.95
#: As a precaution, shocks to the level that reach further need only about this coverage.
FURTHER_LEVEL = 0.93
#: The search stops once the mean squared length is within this share of the least.
GAP = 2e-3
#: A generator moves the estimate, or its scores, if it gives them this share of their most
#: variance. That is far above the error of absorbing effects.
MOVES = 1e-14


@dataclass(frozen=True)
class Interval:
    #: The variance estimate.
    form: Form
    reference: Reference = NORMAL
    #: If no interval can be verified, the generator that stands in the way.
    obstacle: str | None = None
    #: Whether that leaves no trace in the residuals, so that no interval exists at all.
    is_hidden: bool = False


def shortest_interval(
    c: Array,
    cells: Sparse,
    shapes: Sequence[Shape],
    further: Sequence[Shape],
    multipliers: Mapping[str, Array],
    makers: ResidualMakers,
) -> Interval:
    """`multipliers` says, by name, what each shape may act on. The first is the level."""
    scores = sparse.csr_array(cells @ sparse.diags_array(c))
    columns = np.empty((len(c), 1 + scores.shape[0]))
    columns[:, 0], step = c, max(STRIP // len(c), 1)
    for start in range(0, scores.shape[0], step):
        strip = scores[start : start + step].toarray().T
        columns[:, 1 + start : 1 + start + step] = makers.annihilate(strip)
    sizes = np.sqrt(np.append(c @ c, scores.power(2).sum(axis=1)))
    frame = gram_root((columns.T @ columns)[1:, 1:], sizes[1:])
    nothing, members = Form([scores], Gram(np.zeros((len(frame), 1)))), []

    def joint_of(shape: Shape, multiplier: Array) -> Array | None:
        progress.report(f"the shortest interval: {shape.name}")
        joint = symmetrize(shape.form(columns, multiplier))
        most = shape.form(np.abs(c)[:, None], np.abs(multiplier))[0, 0]
        return joint / joint[0, 0] if joint[0, 0] > MOVES * most else None

    def is_seen(joint: Array) -> bool:
        return bool(
            np.trace(frame.T @ given_the_estimate(joint) @ frame) * (c @ c) > COLLINEAR_IN_GRAM
        )

    unseen = None
    for shape, (target, multiplier) in product(shapes, multipliers.items()):
        if (joint := joint_of(shape, multiplier)) is not None:
            members.append(Member(Explicit(joint), name := f"{shape.name}, acting on {target}"))
            if not is_seen(joint):
                if _is_fitted(shape, multiplier, makers):
                    return Interval(nothing, obstacle=name, is_hidden=True)
                unseen = unseen or name
    if unseen:
        return Interval(nothing, obstacle=unseen)
    whitening = _whitening(members, frame, sizes)
    # Scores that are this much larger stand in for the lower coverage.
    leniency = NORMAL.critical_value(LEVEL) / NORMAL.critical_value(FURTHER_LEVEL)
    scales = np.append(1, np.full(len(frame), leniency))
    level = next(iter(multipliers.values()))
    for shape in further:
        if (joint := joint_of(shape, level)) is not None and is_seen(joint):
            members.append(Member(Explicit(joint * np.outer(scales, scales)), shape.name))
    program = ShortestProgram(members, np.eye(len(sizes))[0], whitening, 1 - LEVEL)
    best = min((found.feasible for found in rounds(program, GAP)), key=lambda found: found.level)
    if np.isinf(best.level):
        return Interval(nothing, obstacle=best.worst.places[0].member.name)
    weights = [seen.weights for seen in SizeBound(members, program.c, best.loadings).tried]
    return Interval(Form([scores], Gram(best.loadings[1:])), Calibrated(np.array(weights)))


def _is_fitted(shape: Shape, multiplier: Array, makers: ResidualMakers) -> bool:
    """Whether the regressors fit these shocks exactly."""
    probes = np.random.default_rng(0).standard_normal((len(multiplier), 4))
    left, whole = (np.trace(shape.form(v, multiplier)) for v in (makers.annihilate(probes), probes))
    return bool(left <= MOVES * whole)


def _whitening(members: Sequence[Member], frame: Array, sizes: Array) -> Array:
    """Coordinates in which the prior, an equal mixture of the generators, is the identity.

    They are turned back towards the cells, so that they do not depend on how `eigh` breaks ties.
    """
    prior = np.mean([member.sigma._dense()[1:, 1:] for member in members], axis=0)
    values, vectors = np.linalg.eigh(frame.T @ prior @ frame)
    kept = values > COLLINEAR_IN_GRAM * values[-1]
    white = frame @ (vectors[:, kept] / np.sqrt(values[kept]))
    left, _, right = np.linalg.svd(sizes[1:, None] * white, full_matrices=False)
    return np.vstack([np.zeros(len(frame)), white @ (left @ right).T])
