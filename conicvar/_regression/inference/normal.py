"""The paper's tests: the normal distribution, with no factor."""

import numpy as np

from conicvar._intervals.inference.joint import Hypothesis, JointTest
from conicvar._regression.inference.base import Inference
from conicvar._support.inputs import Array


class Normal(Inference):
    name = "normal"
    is_fixed = True

    def along(self, directions: Array) -> tuple[Array, Array]:
        return np.ones(len(directions)), np.full(len(directions), np.inf)

    def joint(self, restrictions: Hypothesis) -> JointTest:
        return restrictions.plain_test(1.0, np.inf)
