"""A short interval under a list of small covariances, for a fixed and modest amount of work.

The search has a few stages, each on the covariances that come nearest to binding. Its result is
then scaled by the full bound under every one of them, so a shortcut costs only length.
"""

import numpy as np

from conicvar._intervals.size.boost import Recentred, conditional_weights
from conicvar._intervals.size.descent import (
    LEAST_MULTIPLIER,
    Descent,
    Rule,
    by_eigenvalues,
    by_traces,
)
from conicvar._intervals.size.distribution import squared_critical_values
from conicvar._support.inputs import Array

#: Each stage's rule, the sharpness of its soft maximum, and its steps of L-BFGS.
STAGES: list[tuple[Rule, float, int]] = [
    (by_traces, 3.0, 10),
    (by_traces, 8.0, 12),
    (by_eigenvalues, 16.0, 10),
    (by_eigenvalues, 32.0, 10),
]
#: A stage takes at most so many generators: those that need most, or have needed most.
WORKING_SET = 32
#: The last stage is repeated, at most so many times, while it could gain this share of the level.
EXTRA_STAGES, SETTLED = 3, 0.03
#: After each stage, columns below this share of the longest go, if that costs at most the second.
SHORT_COLUMN, TRIMMING_COST = 0.15, 0.1


def shortened(joints: Array, start: Array, size: float) -> Recentred | None:
    """An interval whose size is verified to be at most `size`, or None if none was found.

    `joints` has, for each generator, the covariance of the estimate and of some coordinates that
    annihilate the means. The prior is the identity on the range of the projector `start`.
    """
    first = Recentred(start, np.zeros(len(start)))
    candidates = [_searched(joints, first, size, may_boost=True)]
    # Shocks that leave the estimate alone matter only once it is boosted, and may forbid that.
    moves = joints[:, 0, 0] > 0
    if not moves.all():
        candidates.append(_searched(joints[moves], first, size, may_boost=False))
    verified = (_verified(joints, each, size) for each in candidates)
    found = min(filter(None, verified), key=_level, default=None)
    return found or _verified(joints, first, size)


def _searched(joints: Array, candidate: Recentred, size: float, may_boost: bool) -> Recentred:
    multipliers = np.full(len(joints), 1 / len(joints))
    needs = Descent(joints, size, by_traces).needs(candidate)
    for number, (rule, sharpness, steps) in enumerate([*STAGES, *[STAGES[-1]] * EXTRA_STAGES], 1):
        urgency = np.log(multipliers) / sharpness + 2 * needs
        chosen = np.sort(np.argsort(-urgency, kind="stable")[:WORKING_SET])
        # One that was left out, and is now violated, must not start without a voice.
        shares = np.maximum(multipliers[chosen], 0.1 / len(chosen))
        descent = Descent(joints[chosen], size, rule, may_boost)
        candidate, shares = descent.improved(candidate, shares, sharpness, steps)
        multipliers[:] = LEAST_MULTIPLIER
        multipliers[chosen] = shares
        candidate, needs = _trimmed(Descent(joints, size, rule), candidate)
        # The multipliers' mean of the needs is about the best that another stage could reach.
        if number >= len(STAGES) and needs.max() <= multipliers @ needs + SETTLED:
            break
    return candidate


def _trimmed(descent: Descent, candidate: Recentred) -> tuple[Recentred, Array]:
    """Without its short columns, unless some generator relies on them; and the needs of that."""
    needs = descent.needs(candidate)
    trimmed = candidate.trimmed(SHORT_COLUMN)
    its_needs = descent.needs(trimmed)
    saved = np.log(np.sum(candidate.factor**2) / np.sum(trimmed.factor**2))
    if its_needs.max() - saved <= needs.max() + TRIMMING_COST:
        return trimmed, its_needs
    return candidate.trimmed(SHORT_COLUMN**2), needs


def _verified(joints: Array, candidate: Recentred, size: float) -> Recentred | None:
    """The multiple of the candidate that just holds its level."""
    weights = conditional_weights(joints, candidate.columns)
    needed = squared_critical_values(weights, size).max(initial=0)
    return candidate.times(float(np.sqrt(needed))) if 0 < needed < np.inf else None


def _level(candidate: Recentred) -> float:
    return float(np.sum(candidate.interval()[0] ** 2))
