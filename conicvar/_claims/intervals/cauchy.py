"""The coverage that being conservative proves, on any cone.

Let A be PSD and zero on the means, and let tr(AΣ) ≥ r · c'Σc throughout the cone. Under any Σ, the
form cc' - z²A has at most one positive eigenvalue. If z²r ≥ 1, its negative ones sum to at least
z²r times that, and the size is largest if they are all in one. So the interval covers at least as
under Cauchy's law: (2/π) arctan(z√r). Hansen (2022) has this for the jackknife.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conicvar._design.design import Design
from conicvar._intervals.factored import Factored
from conicvar._matrices.operators.base import Gram, Operator
from conicvar._programs.certificates.conditions import conditions_of
from conicvar._support.errors import SolverError, TooLargeError

#: The search for r takes at most so many steps.
STEPS = 12
#: Each trial is below the last ratio by this share. After a margin that is undecided, it is ten
#: times more.
BACKING = 1e-7
#: A smaller r is taken for zero.
LEAST_RATIO = 1e-8


@dataclass(frozen=True)
class CauchyFloor:
    #: The r, or zero if there is none.
    ratio: float

    def size(self, critical_value: float) -> float:
        slope = critical_value * self.ratio**0.5
        return float(1 - 2 / np.pi * np.arctan(slope)) if slope >= 1 else 1.0

    def critical_value(self, size: float) -> float:
        slope = max(np.tan(np.pi / 2 * (1 - size)), 1.0)
        return float(slope / self.ratio**0.5) if self.ratio else np.inf


def least_ratio_among(interval: Factored, members: Sequence[Operator]) -> float:
    """No r is larger."""
    variances = (sigma.estimate(interval.columns).diagonal() for sigma in members)
    return float(min((v[1:].sum() / v[0] for v in variances if v[0] > 0), default=np.inf))


def verified_floor(design: Design, interval: Factored, start: float) -> CauchyFloor:
    """By Dinkelbach's (1967) method: while A/r fails (C1), r falls to the ratio at the witness."""
    ratio, backing = start if np.isfinite(start) else 1.0, BACKING
    for _ in range(STEPS):
        ratio *= 1 - backing
        if not ratio > LEAST_RATIO:
            break
        with contextlib.suppress(SolverError, TooLargeError):
            found = conditions_of(design, Gram(interval.loadings / np.sqrt(ratio))).c1
            if found.holds:
                return CauchyFloor(ratio)
            if (witness := found.margin.witness) is not None:
                ratio = min(ratio, least_ratio_among(interval, [witness]))
            if found.holds is None:
                backing = min(10 * backing, 0.1)
            continue
        break
    return CauchyFloor(0.0)
