"""Verifies the weights of the trimmed jackknife, and the multipliers that bound their level.

CR3's own term equals the estimate's error under any shock within its cluster. So each shock y in
cluster g, with a'y = 1, requires w_g + Σ_h w_h (u_h'y)² ≥ 1. That is linear in w, and is a *cut*.
The floor on the degrees of freedom is a second-order cone. Multipliers for any cuts and for that
cone give a lower bound, since w lies in a box.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conicvar._labels.ids import Ids, one_group, rank_integers, singletons
from conicvar._numerics.linalg import root_factor
from conicvar._programs.algorithms.verifier import Verifier
from conicvar._programs.certificates.bounds import SUM_ERROR, Bound
from conicvar._programs.solve.trimmed.coverage import Coverage
from conicvar._support.inputs import Array

#: Beyond this many clusters, those with the least level are tied into classes with one weight.
FREE_CLUSTERS, TIED_CLASSES = 100, 20
#: The degrees of freedom may fall short of CR3's by this share, which is the solver's rounding.
SHORTFALL = 1e-9
#: Levels below this share of the largest are all put in one class.
NO_LEVEL = 1e-20


@dataclass(frozen=True)
class Multipliers:
    of_cuts: Array
    of_floor: Array


class WeightsVerifier(Verifier[Array, Multipliers]):
    """A point has one weight for each of the `classes` of clusters."""

    def __init__(self, coverage: Coverage, route: object) -> None:
        self.route = route
        self._coverage = coverage
        self.classes = _classes(coverage.levels)
        overlaps = coverage.overlaps(self.classes)
        levels = self.classes.sums(coverage.levels)
        slopes = overlaps.sum(axis=1)
        if np.abs(slopes / slopes.sum() - levels / levels.sum()).max() <= SHORTFALL * levels.max():
            # Equal weights have the most degrees of freedom, so no others meet the floor.
            self.classes = one_group(len(self.classes))
            overlaps = np.array([[slopes.sum()]])
        self.levels = self.classes.sums(coverage.levels)
        #: The floor reads levels'w ≥ ‖root · w‖, with equality at w = 1.
        self._root = root_factor(overlaps).T * self.levels.sum() / np.sqrt(overlaps.sum())
        count = len(self.levels)
        #: That floor as the rows of a second-order cone. One class meets it whatever its weight.
        self.floor = np.vstack([self.levels, self._root]) if count > 1 else np.empty((0, 1))
        #: The cuts so far read cuts · w ≥ limits.
        self.cuts, self.limits = np.empty((0, count)), np.empty(0)
        self._latest: tuple[Array, Array, Array] | None = None

    def repaired(self, raw: Array) -> Iterator[Array]:
        """Raise the weights until they are conservative: all in proportion, or towards CR3's.

        Coverage is homogeneous and concave in w, and the floor is a convex cone that holds w = 1.
        """
        weights = np.clip(raw, 0, 1)
        ratios = weights[self.classes.codes] + self._worst(weights)[0]
        options = [weights / ratios.min()] if ratios.min() > 0 else []
        short = ratios < 1
        step = 0.0
        if short.any():
            step = np.max((1 - ratios[short]) / (1 + self._spare[short] - ratios[short]))
        for w in [*options, weights + step * (1 - weights)]:
            meets_floor = self.levels @ w >= (1 - SHORTFALL) * np.linalg.norm(self._root @ w)
            if meets_floor and w.max() <= 1:
                yield w

    def value(self, point: Array) -> float:
        return float(self.levels @ point)

    def bounds(self, raw: Multipliers) -> Iterator[Bound]:
        of_cuts = np.maximum(raw.of_cuts, 0)
        of_floor = raw.of_floor.copy()
        of_floor[:1] = np.maximum(of_floor[:1], np.linalg.norm(of_floor[1:]))
        left = self.levels - of_cuts @ self.cuts - of_floor @ self.floor
        sizes = self.levels + of_cuts @ self.cuts + np.abs(of_floor) @ np.abs(self.floor)
        bound = of_cuts @ self.limits + np.minimum(left, 0).sum() - SUM_ERROR * sizes.sum()
        yield Bound(float(bound))

    def add_cuts(self, weights: Array) -> bool:
        """Add the worst shock of each class that these weights leave short; at first, of all.

        Returns whether there were any.
        """
        others, shocks = self._worst(weights)
        order = np.lexsort([others, self.classes.codes])
        chosen = order[np.searchsorted(self.classes.codes[order], np.arange(len(weights)))]
        is_needed = np.isfinite(others[chosen])
        if len(self.cuts):
            is_needed &= weights + others[chosen] < 1
        chosen = chosen[is_needed]
        if not len(chosen):
            return False
        by_cluster = (self._coverage.u @ shocks[chosen].T) ** 2
        by_cluster[chosen, np.arange(len(chosen))] = 1
        rows = self.classes.sums(by_cluster).T
        sizes = rows.max(axis=1)
        self.cuts = np.vstack([self.cuts, rows / sizes[:, None]])
        self.limits = np.append(self.limits, 1 / sizes)
        return True

    def _worst(self, weights: Array) -> tuple[Array, Array]:
        """`Coverage.worst`, which a round needs twice for the same weights."""
        if self._latest is None or not np.array_equal(self._latest[0], weights):
            self._latest = weights.copy(), *self._coverage.worst(weights[self.classes.codes])
        return self._latest[1:]

    @cached_property
    def _spare(self) -> Array:
        """By how much CR3 covers each cluster more than it must."""
        return self._coverage.worst(np.ones(len(self.classes)))[0]


def _classes(levels: Array) -> Ids:
    """Classes by the size of the level alone, so that clusters which are alike stay together."""
    if len(levels) <= FREE_CLUSTERS:
        return singletons(len(levels))
    rounded = np.round(np.log(np.maximum(levels / levels.max(), NO_LEVEL)), 7)
    ordered = np.sort(rounded)
    tied, free = ordered[: TIED_CLASSES - FREE_CLUSTERS], ordered[TIED_CLASSES - FREE_CLUSTERS :]
    edges = np.unique([*tied[:: -(-len(tied) // TIED_CLASSES)], *free])
    return Ids(rank_integers(np.searchsorted(edges, rounded, side="right"))[0])
