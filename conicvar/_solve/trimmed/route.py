"""Finds the weights by cutting planes (Kelley, 1960).

CR3's own term equals the estimate's error under any shock within its cluster. So each shock y in
cluster g, with a'y = 1, requires w_g + Σ_h w_h (u_h'y)² ≥ 1, which is linear in w. The worst shocks
are added round by round to a small conic program, whose only cone is the floor on the degrees of
freedom. Its multipliers give a lower bound, since w lies in a box.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from conicvar._algorithms.budget import Budget
from conicvar._algorithms.state import Answer, SearchState
from conicvar._certificates.bounds import SUM_ERROR, Bound, relative_gap
from conicvar._labels.ids import Ids, one_group, rank_integers, singletons
from conicvar._solve.route import Attempt, Route
from conicvar._solve.search import Search
from conicvar._solve.trimmed.coverage import Coverage
from conicvar._solvers.direct import minimise
from conicvar._support.inputs import Array
from conicvar._support.linalg import root_factor

#: Beyond this many clusters, those with the least level are tied into classes with one weight.
FREE_CLUSTERS, TIED_CLASSES = 100, 20
ROUNDS = 40
#: The degrees of freedom may fall short of CR3's by this share, which is the solver's rounding.
SHORTFALL = 1e-9
#: Levels below this share of the largest are all put in one class.
NO_LEVEL = 1e-20


def trim(coverage: Coverage) -> tuple[Array, float]:
    """Each cluster's weight, and the relative gap to the verified lower bound."""
    search = Search(TrimmedRoute(coverage), Budget()).run()
    assert search.answer is not None
    return search.answer.point, relative_gap(search.answer.value, search.best.bound.value, 1.0)


class TrimmedRoute(Route):
    def __init__(self, coverage: Coverage) -> None:
        self._coverage, self._classes = coverage, _classes(coverage.levels)
        overlaps = coverage.overlaps(self._classes)
        levels, slopes = self._classes.sums(coverage.levels), overlaps.sum(axis=1)
        if np.abs(slopes / slopes.sum() - levels / levels.sum()).max() <= SHORTFALL * levels.max():
            # Equal weights have the most degrees of freedom, so no others meet the floor.
            self._classes, overlaps = one_group(len(self._classes)), np.array([[slopes.sum()]])
        self._levels = self._classes.sums(coverage.levels)
        #: The floor reads levels'w ≥ ‖cone · w‖, with equality at w = 1.
        self._cone = root_factor(overlaps).T * self._levels.sum() / np.sqrt(overlaps.sum())

    @property
    def scale(self) -> float:
        return 1.0

    def floor(self) -> Bound:
        return Bound(1.0)

    def known(self) -> Iterator[Answer]:
        yield Answer(float(self._levels.sum()), np.ones(len(self._classes)), self, name="CR3")

    def attempts(self, budget: Budget) -> Sequence[Attempt]:
        return [Attempt("clarabel", 0.0, self._cut)]

    def _cut(self, search: SearchState, allowance: float) -> str:
        count, codes = len(self._levels), self._classes.codes
        weights, cuts = np.ones(count), np.empty((0, count))
        for _ in range(ROUNDS):
            others, shocks = self._coverage.worst(weights[codes])
            self._offer(search, weights, others)
            if search.best.gap <= search.budget.target:
                break
            # In each class, the cluster that the others cover least.
            order = np.lexsort([others, codes])
            chosen = order[np.searchsorted(codes[order], np.arange(count))]
            needed = np.isfinite(others[chosen]) & (
                weights + others[chosen] < 1 if len(cuts) else True
            )
            if not len(chosen := chosen[needed]):
                break
            rows = (self._coverage.u @ shocks[chosen].T) ** 2
            rows[chosen, np.arange(len(chosen))] = 1
            cuts = np.vstack([cuts, self._classes.sums(rows).T])
            if (found := self._relaxation(cuts)) is None:
                return "failed"
            weights, bound = found
            search.best.offer_bounds([Bound(bound)])
        return "inaccurate"

    def _relaxation(self, cuts: Array) -> tuple[Array, float] | None:
        """The best weights under these cuts, and a lower bound from the multipliers."""
        levels, eye, sizes = self._levels, np.eye(len(self._levels)), cuts.max(axis=1)
        rows, limits = cuts / sizes[:, None], 1 / sizes
        cone = np.vstack([levels, self._cone]) if len(levels) > 1 else np.empty((0, 1))
        box = np.concatenate([np.zeros(len(eye)), -np.ones(len(eye))])
        found = minimise(levels, np.vstack([rows, eye, -eye]), np.append(limits, box), cone)
        if found is None:
            return None
        weights, multipliers, multiplier = found[0], np.maximum(found[1][: len(cuts)], 0), found[2]
        multiplier[:1] = np.maximum(multiplier[:1], np.linalg.norm(multiplier[1:]))
        left = levels - multipliers @ rows - multiplier @ cone
        rounding = SUM_ERROR * np.sum(
            levels + multipliers @ rows + np.abs(multiplier) @ np.abs(cone)
        )
        return np.clip(weights, 0, 1), float(
            multipliers @ limits + np.minimum(left, 0).sum() - rounding
        )

    def _offer(self, search: SearchState, weights: Array, others: Array) -> None:
        """Raise the weights until they are conservative: all in proportion, or towards CR3's.

        Coverage is homogeneous and concave in w, and the floor is a convex cone that holds w = 1.
        """
        ratios, codes = weights[self._classes.codes] + others, self._classes.codes
        options = [weights / ratios.min()] if ratios.min() > 0 else []
        if (short := ratios < 1).any():
            step = np.max((1 - ratios[short]) / (1 + self._spare[short] - ratios[short]))
            options.append(weights + step * (1 - weights))
        else:
            options.append(weights)
        for w in (w for w in options if w.max() <= 1):
            if self._levels @ w >= (1 - SHORTFALL) * np.linalg.norm(self._cone @ w):
                search.best.offer(Answer(float(self._levels @ w), w[codes], self, "clarabel"))

    @cached_property
    def _spare(self) -> Array:
        """By how much CR3 covers each cluster more than it must."""
        return self._coverage.worst(np.ones(len(self._classes)))[0]


def _classes(levels: Array) -> Ids:
    """Classes by the size of the level alone, so that clusters which are alike stay together."""
    if len(levels) <= FREE_CLUSTERS:
        return singletons(len(levels))
    rounded = np.round(np.log(np.maximum(levels / levels.max(), NO_LEVEL)), 7)
    ordered = np.sort(rounded)
    tied, free = ordered[: TIED_CLASSES - FREE_CLUSTERS], ordered[TIED_CLASSES - FREE_CLUSTERS :]
    edges = np.unique([*tied[:: -(-len(tied) // TIED_CLASSES)], *free])
    return Ids(rank_integers(np.searchsorted(edges, rounded, side="right"))[0])
