"""A user's own operator or solution, as the weights on the scores."""

from typing import Any

import numpy as np

from conicvar._matrices.operators.base import Operator, as_operator
from conicvar._regression.dependence.linkage import Linkage
from conicvar._regression.estimators.weighted import Declared, RowIds, Weighted
from conicvar._regression.options import Options
from conicvar._regression.sample import Sample
from conicvar._support.errors import ConicVarError

#: Up to this many rows the trace of the weights is exact. Beyond, it comes from so many probes.
EXACT_TRACE_ROWS, TRACE_PROBES = 500, 8
#: Weights are refused if more than this share of their trace is on the constant vector.
LARGE_SHARE = 0.25
#: Scores sum to zero if their sum's square is below this share of the sum of their squares.
CENTRED = 1e-8


class Custom(Weighted):
    name = "custom"

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    def weights(self, layout: RowIds) -> Operator:
        return as_operator(self._matrix, "method", layout.n)

    def declare(self, sample: Sample, options: Options) -> Declared:
        """Nothing is known of the dependence that it was made for."""
        weights = self.weights(self.layout(sample, options))
        scores = sample.fit.scores
        if np.any(scores.sum(axis=0) ** 2 <= CENTRED * np.sum(scores**2, axis=0)):
            _require_little_on_the_constant(weights)
        return Declared(weights, Linkage())


def _require_little_on_the_constant(operator: Operator) -> None:
    """Scores sum to zero, so whatever weight A puts on the constant vector is lost on them."""
    n = operator.size
    ones = np.full((n, 1), n**-0.5)
    on_constant = float(operator._form(ones)[0][0, 0])
    if n <= EXACT_TRACE_ROWS:
        trace = float(np.trace(operator._dense()))
    else:
        probes = np.random.default_rng(0).standard_normal((n, TRACE_PROBES))
        probes -= probes.mean(axis=0)
        trace = on_constant + float(np.trace(operator._form(probes)[0])) / TRACE_PROBES
    if trace > 0 and on_constant > LARGE_SHARE * trace:
        raise ConicVarError(
            f"this estimator puts {min(on_constant / trace, 1):.0%} of its weight on the sum of "
            "the scores. That sum is zero here, as in any regression, so it would understate the "
            "variance. Solve with annihilate set to a vector of ones"
        )
