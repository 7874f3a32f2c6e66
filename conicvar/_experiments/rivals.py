"""The standard estimators. Each is applied to the small blocks, beside the large ones' own."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from conicvar._experiments.blocks import BlockDesign, BlockEstimates
from conicvar._experiments.moderators import similar_groups
from conicvar._numerics.linalg import TOLERANCE, column_space
from conicvar._support.inputs import Array


def standard_variances(
    design: BlockDesign, estimates: BlockEstimates, arm: int
) -> Iterator[tuple[str, float]]:
    """The rivals that are defined for this design, by name, for one arm against the control."""
    own = float(design.needs @ (estimates.variances[:, 0] + estimates.variances[:, arm]))
    small = ~design.is_large
    if not small.any():
        yield "neyman", own
    if small.sum() < 2:
        return
    share = design.weights[small].sum()
    effects = estimates.effects[small, arm - 1]
    w = design.weights[small] / share
    for name, variance in _between(w, effects, design.places[small]):
        yield name, own + share**2 * float(variance)


def _between(w: Array, effects: Array, places: Array) -> Iterator[tuple[str, Any]]:
    count = len(w)
    is_equal = not np.ptp(w)
    centred = effects - w @ effects
    if is_equal:
        yield "paired", centred @ centred / (count * (count - 1))
    yield "leave_one_out", np.sum((w / (1 - w) * centred) ** 2)
    if w.max() < 0.5 - TOLERANCE:
        factors = w**2 / (1 - 2 * w)
        yield "pashley_miratrix", factors @ centred**2 / (1 + factors.sum())
    if not (is_equal and places.size):
        return
    if count % 2 == 0:
        pairs = centred[np.array(list(similar_groups(places, 2)))]
        yield "pairs_of_pairs", np.sum(np.diff(pairs) ** 2) / count**2
    basis = column_space(np.column_stack([np.ones(count), places]))
    left = 1 - np.sum(basis**2, axis=1)
    if left.min() > TOLERANCE:
        scaled = effects / np.sqrt(left)  # Centred first, they would not be conservative.
        yield "fogarty", np.sum((scaled - basis @ (basis.T @ scaled)) ** 2) / count**2
