"""A way of testing gives each variance a factor and degrees of freedom."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from conicvar._intervals.inference.joint import Hypothesis, JointTest
from conicvar._regression.estimators.base import Estimate
from conicvar._support.inputs import Array


class Inference(ABC):
    name: ClassVar[str]
    #: Whether its factor is one constant, so that it can stand beside `small_sample`'s.
    is_fixed: ClassVar[bool] = False
    #: Whether it needs each row by itself, and so the frequency weights written out.
    needs_rows: ClassVar[bool] = False
    #: Whether its joint tests allow for the noise in the covariance matrix that they invert.
    corrects_joint_tests: ClassVar[bool] = False

    def __init__(self, estimate: Estimate, has_factor: bool = False) -> None:
        """Refuses an estimate that it is not defined for. `small_sample` sets `has_factor`."""
        self.estimate = estimate

    @abstractmethod
    def along(self, directions: Array) -> tuple[Array, Array]:
        """For each row l, the factor on the variance of l'β, and its degrees of freedom."""

    def factors(self, directions: Array) -> Array:
        """The first of those alone, which may take less work."""
        return self.along(directions)[0]

    @property
    def depends_on_the_outcome(self) -> bool:
        """Whether the factors do, so that they differ between combinations of the terms."""
        return False

    @property
    def allows_for_leverage(self) -> bool:
        """Whether its tests allow for a term that rests on few clusters."""
        return False

    @property
    def notes(self) -> Sequence[str]:
        return ()

    @abstractmethod
    def joint(self, restrictions: Hypothesis) -> JointTest:
        """The test that several restrictions hold together."""
