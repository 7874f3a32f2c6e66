"""A user's own operator or solution, as the weights on the scores."""

from typing import TYPE_CHECKING, Any

import numpy as np

from conicvar._operators.base import Operator, as_operator
from conicvar._regression.dependence import Declared
from conicvar._regression.estimators.weighted import Layout, Weighted
from conicvar._regression.linkage import Linkage
from conicvar._regression.sample import Sample

if TYPE_CHECKING:
    from conicvar._regression.options import Options


class Custom(Weighted):
    name = "custom"

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    def weights(self, layout: Layout) -> Operator:
        return as_operator(self._matrix, "method", layout.n)

    def declare(self, sample: Sample, options: "Options", notes: list[str]) -> tuple[Declared, int]:
        """Nothing is known of the dependence that it was made for."""
        weights = self.weights(self.layout(sample, options, notes))
        notes += _on_the_constant(weights)
        return Declared(weights, Linkage()), 0


def _on_the_constant(operator: Operator) -> list[str]:
    """Scores sum to zero, so whatever weight A puts on the constant vector is lost on them."""
    n = operator.size
    ones = np.full((n, 1), n**-0.5)
    on_constant = float(operator._form(ones)[0][0, 0])
    if n <= 500:
        trace = float(np.trace(operator._dense()))
    else:
        probes = np.random.default_rng(0).standard_normal((n, 8))
        probes -= probes.mean(axis=0)
        trace = on_constant + float(np.trace(operator._form(probes)[0])) / 8
    if trace <= 0 or on_constant <= 0.25 * trace:
        return []
    return [
        f"this estimator puts {min(on_constant / trace, 1):.0%} of its weight on the sum of the "
        "scores, which is zero in a regression, so it may understate the variance; solve with "
        "annihilate set to a vector of ones."
    ]
