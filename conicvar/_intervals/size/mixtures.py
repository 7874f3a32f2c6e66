"""Sharpens the boosted bound on a generated cone, by giving parts of it boosts of their own.

One boost must serve every generator of a cone. But the sums of some generators are also the union
of two smaller such cones, in each of which one generator gives way to its sum with another.
"""

import heapq
from collections.abc import Sequence
from itertools import combinations, count

import numpy as np

from conicvar._intervals.size.worst_case import common_boost
from conicvar._support.inputs import Array

#: It is done for up to so many generators, until the bound is this near to a size that is attained.
MOST_GENERATORS, ENOUGH = 16, 2e-3
#: It makes at most so many cones, and fewer if cones times the rank's cube would pass the second.
CONES, WORK = 120, 3e8


def sharpened(joints: Sequence[Array], z: float, attained: float, target: float) -> float:
    """A bound on the size under every sum of the covariances in `joints`."""
    rank, order = len(joints[0]) - 1, count()
    boost, sizes = common_boost(joints, z, np.zeros(rank))
    heap = [(-sizes.max(), next(order), list(joints), boost, sizes)]
    while 1 < len(joints) <= MOST_GENERATORS and len(heap) < min(CONES, WORK / rank**3):
        size = -heap[0][0]
        if size <= attained + ENOUGH and not attained <= target < size:
            break
        _, _, cone, boost, sizes = heapq.heappop(heap)
        i, j = _in_conflict(cone, sizes)
        for replaced in (i, j):
            part = [
                (cone[i] + cone[j]) / 2 if k == replaced else each for k, each in enumerate(cone)
            ]
            own, bounds = common_boost(part, z, boost)
            heapq.heappush(heap, (-min(bounds.max(), size), next(order), part, own, bounds))
    return float(-heap[0][0])


def _in_conflict(cone: Sequence[Array], sizes: Array) -> tuple[int, int]:
    """Of the generators with the largest bounds, the two whose estimates are correlated with the
    loadings in the most different ways."""
    binding = np.flatnonzero(sizes >= min(0.99 * sizes.max(), np.sort(sizes)[-2])).tolist()
    pairs = combinations(binding, 2)
    return max(pairs, key=lambda pair: float(np.linalg.norm(cone[pair[0]][0] - cone[pair[1]][0])))
