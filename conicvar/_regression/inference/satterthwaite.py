"""Degrees of freedom for each term, from the χ² that is nearest to its variance estimate."""

import numpy as np

from conicvar._regression.estimators.base import Estimate
from conicvar._regression.estimators.corrected import CorrectedEstimate
from conicvar._regression.estimators.weighted import WeightedEstimate
from conicvar._regression.inference.cluster_sizes import Parts
from conicvar._regression.inference.student import Student
from conicvar._support.inputs import Array


class Satterthwaite(Student):
    """Bell and McCaffrey's if the estimator allows for leverage; else from the clusters' sizes."""

    name = "satterthwaite"
    is_fixed = False

    def __init__(self, estimate: Estimate, has_factor: bool = False) -> None:
        super().__init__(estimate)
        self._parts = None
        if isinstance(estimate, WeightedEstimate) and estimate.counts.by_name:
            fit = estimate.sample.fit
            self._parts = Parts.of(estimate.weights, fit, estimate.counts.row_weights)

    @property
    def allows_for_leverage(self) -> bool:
        return self.estimate.allows_for_leverage

    def along(self, directions: Array) -> tuple[Array, Array]:
        estimate = self.estimate
        if isinstance(estimate, CorrectedEstimate):
            known, freedoms = estimate.variances(directions) > 0, np.full(len(directions), np.nan)
            freedoms[known] = [estimate.under_iid(f).df for f in estimate.forms(directions[known])]
            return np.ones(len(directions)), freedoms
        if self._parts is None:
            return super().along(directions)
        factors, freedoms = np.transpose(
            list(map(self._parts.along, directions, estimate.variances(directions)))
        )
        return factors, np.asarray(freedoms)

    def tiebreak(self, directions: Array) -> Array:
        if self._parts is None or self._parts.units is None:  # Then it is all from the periods.
            return super().tiebreak(directions)
        return self._parts.from_periods(directions, self.estimate.covariance.between(directions))
