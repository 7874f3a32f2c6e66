"""Student's t, with one degree of freedom less than the fewest clusters."""

import numpy as np

from conicvar._intervals.inference.joint import Hypothesis, JointTest
from conicvar._regression.estimators.base import Estimate
from conicvar._regression.inference.base import Inference
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array


class Student(Inference):
    name = "t"
    is_fixed = True

    def __init__(self, estimate: Estimate, has_factor: bool = False) -> None:
        super().__init__(estimate)
        counts = estimate.counts
        if counts.by_name:
            size, self._df = counts.fewest_clusters, counts.fewest_clusters - 1
        elif estimate.linkage.independent:
            size = counts.observations
            self._df = counts.observations - counts.parameters
        else:
            others = " or 'adjusted'" if estimate.sample.fit.has_leverage else ""
            raise ConicVarError(
                "this kind of inference counts clusters, and spatial, network and custom weights "
                f"have none; use inference='normal'{others}"
            )
        if self._df < 1:
            raise ConicVarError("this kind of inference has no degrees of freedom here")
        self._factor = 1.0 if has_factor or estimate.allows_for_leverage else size / self._df

    @staticmethod
    def is_defined(estimate: Estimate) -> bool:
        counts = estimate.counts
        if counts.by_name:
            return counts.fewest_clusters > 1
        return estimate.linkage.independent and counts.observations > counts.parameters

    def along(self, directions: Array) -> tuple[Array, Array]:
        return np.full(len(directions), self._factor), np.full(len(directions), float(self._df))

    def joint(self, restrictions: Hypothesis) -> JointTest:
        return restrictions.plain_test(self._factor, float(self._df))
