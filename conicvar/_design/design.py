"""The design (M, S, W)."""

from dataclasses import dataclass
from typing import Any

from conicvar._design.cones.base import Cone
from conicvar._design.means import MeanSpace
from conicvar._matrices.operators.base import Operator, as_operator
from conicvar._support.errors import ConicVarError


@dataclass(frozen=True, init=False, eq=False)
class Design:
    """What is assumed and what is wanted: μ in `means`, Σ in `cone`, and the target tr(WΣ).

    Attributes:
        means: The space M of possible means, from `conicvar.means`.
        cone: The cone S of possible covariances, from `conicvar.cones`.
        weights: The matrix W: an operator, an array or a sparse matrix.

    Raises:
        ConicVarError: If the three differ in size, or W is not symmetric.

    Examples:
        >>> unit, time = np.divmod(np.arange(12), 4)
        >>> cgm = cv.weights.two_way(unit, time)
        >>> design = cv.Design(cv.means.Unrestricted(12), cv.cones.TwoWay(unit, time), cgm)
        >>> design.size
        12
    """

    means: MeanSpace
    cone: Cone
    weights: Operator

    def __init__(self, means: MeanSpace, cone: Cone, weights: Any) -> None:
        if not isinstance(means, MeanSpace):
            raise ConicVarError(
                f"means must come from conicvar.means, not be {type(means).__name__}"
            )
        if not isinstance(cone, Cone):
            raise ConicVarError(f"cone must come from conicvar.cones, not be {type(cone).__name__}")
        weights = as_operator(weights, "weights")
        for name, size in (("cone", cone.size), ("mean space", means.size)):
            if size != weights.size:
                raise ConicVarError(
                    f"weights is {weights.size} x {weights.size} but the {name} has size {size}"
                )
        for name, value in (("means", means), ("cone", cone), ("weights", weights)):
            object.__setattr__(self, name, value)

    @property
    def size(self) -> int:
        """The number of observations, n."""
        return self.weights.size


def as_design(design: Any) -> Design:
    if not isinstance(design, Design):
        raise ConicVarError(f"design must be a conicvar.Design, not {type(design).__name__}")
    return design
