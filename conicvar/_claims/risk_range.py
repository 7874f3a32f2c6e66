"""Does one estimator beat another under every prior of a family?"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from conicvar._design.design import Design, as_design
from conicvar._design.priors import Family, Gaussian, Prior
from conicvar._matrices.operators.base import as_operator, combine
from conicvar._numerics.linalg import TOLERANCE
from conicvar._programs.criteria.minimax import Minimax
from conicvar._programs.reduced.admission import reduced_in_like_units
from conicvar._programs.reduced.families import Ratios
from conicvar._support.errors import within_memory
from conicvar._support.inputs import Array
from conicvar._support.reports import Report, Table


@dataclass(frozen=True, repr=False, eq=False)
class RiskRange(Report):
    """The extremes of an estimator's MSE over the baseline's, across a whole family.

    Attributes:
        worst: The greatest ratio.
        best: The least ratio.
        worst_prior: The prior with the greatest ratio.
        best_prior: The prior with the least.
        worst_scales: The scale of each part in `worst_prior`, with the parts of sigma first.
        best_scales: The same for `best_prior`.
    """

    worst: float
    best: float
    worst_prior: Prior
    best_prior: Prior
    worst_scales: Array
    best_scales: Array
    _baseline: str

    def _table(self) -> Table:
        rows = [
            (name, f"{ratio:.6g}, at the scales {', '.join(f'{t:.4g}' for t in scales)}")
            for name, ratio, scales in (
                ("worst", self.worst, self.worst_scales),
                ("best", self.best, self.best_scales),
            )
        ]
        verdict = "better under some priors of the family, and worse under others"
        if self.worst <= 1 + TOLERANCE:
            verdict = "never worse in the family"
        elif self.best >= 1 - TOLERANCE:
            verdict = "never better in the family"
        return Table(f"MSE over {self._baseline}'s: {verdict}", rows)


@within_memory()
def risk_range(
    design: Design, estimator: Any, family: Family, *, baseline: Any = None
) -> RiskRange:
    """The worst and the best ratio of an estimator's MSE to a baseline's, over a whole family.

    Both extremes are exact. As in `risk`, the family need not lie in the design's M × S.

    Args:
        design: The mean space M, the covariance cone S and the weights W.
        estimator: The estimator's matrix A: an array, a sparse matrix, an operator or a solution.
        family: A `priors.Family`.
        baseline: The estimator whose MSE is the unit. By default it is ET.

    Returns:
        Both ratios, and the priors that attain them.

    Raises:
        TooLargeError: If the design is too large, and has too little symmetry to reduce it.
        ConicVarError: If the ratio has no bound, because only the baseline's MSE can be zero.

    Examples:
        >>> unit, time = np.divmod(np.arange(12), 4)
        >>> cgm = cv.weights.two_way(unit, time)
        >>> design = cv.Design(cv.means.Unrestricted(12), cv.cones.TwoWay(unit, time), cgm)
        >>> family = cv.priors.Family(sigma=[1.0], mean_cov=[1.0], factor=10)
        >>> round(cv.risk_range(design, cv.truncate(cgm), family).worst, 6)
        1.0
    """
    n = as_design(design).size
    a = as_operator(estimator, "the estimator", n)
    parts = Minimax.components(family, design)
    other = None if baseline is None else as_operator(baseline, "baseline", n)
    problem = reduced_in_like_units(design, parts, a, other)
    ratios = Ratios(problem)
    best, worst = ratios.extremes(*problem.extras)
    if np.isinf(worst.ratio):
        raise ratios.unbounded(worst.scales)

    def prior(scales: Array) -> Prior:
        pairs = list(zip(scales.tolist(), parts, strict=True))
        sigma = combine([(t, part.sigma) for t, part in pairs])
        return Gaussian(sigma=sigma, mean_cov=combine([(t, part.mean_cov) for t, part in pairs]))

    priors = prior(worst.scales), prior(best.scales)
    name = "ET" if other is None else "the baseline"
    return RiskRange(worst.ratio, best.ratio, *priors, worst.scales, best.scales, name)
