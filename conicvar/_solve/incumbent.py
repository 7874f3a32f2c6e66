"""The best verified matrix and the best verified bound so far, from any method."""

from collections.abc import Callable, Iterable
from itertools import islice

import numpy as np

from conicvar._certificates.bounds import Bound, Evidence, bounds, floor
from conicvar._certificates.repair import Candidate, repairs
from conicvar._reduced.criteria import Criterion
from conicvar._reduced.space import Space
from conicvar._solve.solution import relative_gap
from conicvar._symmetry.symmetry import Blocks


class Incumbent:
    def __init__(
        self, criterion: Criterion, target: float, admits: Callable[[Blocks], bool] | None
    ) -> None:
        self.criterion, self.target, self._admits = criterion, target, admits
        self.scale, self.bound = criterion.scale(), floor(criterion)
        self.candidate: Candidate | None = None
        self.value, self.repair = np.inf, 0.0
        self.solver: str | None = None

    @property
    def gap(self) -> float:
        if self.candidate is None:
            return np.inf
        return relative_gap(self.value, self.bound.value, self.scale)

    def offer_matrix(
        self,
        space: Space,
        raw: Candidate,
        solver: str,
        direction: Candidate | None = None,
        *,
        quick: bool = False,
    ) -> None:
        """Repair `raw` in every way, or if `quick` in the first that works, and keep the best."""
        if not np.isfinite(raw.matrix.frobenius()):
            return
        for found in islice(repairs(self.criterion, space, raw, direction), 1 if quick else None):
            value = self.criterion.value(found.matrix)
            if value < self.value and (self._admits is None or self._admits(found.matrix)):
                repair = found.matrix.plus(raw.matrix, -1).norm()
                self.candidate, self.value, self.solver, self.repair = found, value, solver, repair

    def offer_evidence(self, space: Space, evidence: Evidence) -> None:
        if np.isfinite(evidence.point.sigma.frobenius() + evidence.point.omega.frobenius()):
            self.offer_bounds(bounds(self.criterion, space, evidence))

    def offer_bounds(self, found: Iterable[Bound]) -> None:
        for bound in found:
            self.bound = max(self.bound, bound, key=lambda b: b.value)
            if self.gap <= self.target / 10:
                break
