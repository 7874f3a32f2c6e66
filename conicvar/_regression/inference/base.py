"""A way of testing gives each variance a factor and degrees of freedom."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from conicvar._regression.estimators.base import Estimate
from conicvar._support.inputs import Array


class Inference(ABC):
    name: ClassVar[str]
    #: Whether its factor is one constant, so that it can stand beside `small_sample`'s.
    is_fixed: ClassVar[bool] = False
    #: Whether it needs each row by itself, and so the frequency weights written out.
    needs_rows: ClassVar[bool] = False

    def __init__(self, estimate: Estimate, has_factor: bool = False) -> None:
        """Refuses an estimate that it is not defined for. `small_sample` sets `has_factor`."""
        self.estimate = estimate

    @abstractmethod
    def along(self, directions: Array) -> tuple[Array, Array]:
        """For each row l, the factor on the variance of l'β, and its degrees of freedom."""

    @property
    def allows_for_leverage(self) -> bool:
        """Whether its tests allow for a term that rests on few clusters."""
        return False

    @property
    def notes(self) -> Sequence[str]:
        return ()

    def joint(self, directions: Array, gap: Array, variance: Array) -> tuple[float, float]:
        """An F statistic and its denominator's degrees of freedom, after Fai and Cornelius (1996).

        The restrictions are first turned into uncorrelated ones, in a way that does not depend on
        how they were written.
        """
        from scipy.linalg import eigh

        turn = eigh(self.tiebreak(directions), variance)[1].T  # Each now has unit variance.
        factors, freedoms = self.along(turn @ directions)
        statistic = float(np.mean((turn @ gap) ** 2 / factors))
        if len(gap) == 1 or not 2 < freedoms.min() < np.inf:
            return statistic, float(freedoms.min())
        mean = np.mean(freedoms / (freedoms - 2))
        return statistic, float(2 * mean / (mean - 1))

    def tiebreak(self, directions: Array) -> Array:
        """A second covariance of the restrictions, which settles how they are turned."""
        root = self.estimate.sample.fit.root
        return (
            np.eye(len(directions)) if root is None else (directions @ root) @ (directions @ root).T
        )
