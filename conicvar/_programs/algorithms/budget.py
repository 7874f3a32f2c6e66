"""What one solve may spend, and when it may stop. Each setting gets its default here."""

import numbers
import time
from dataclasses import dataclass, field

from conicvar._numerics.solvers.costs import MEMORY_LIMIT
from conicvar._programs.certificates.bounds import GAP_TOLERANCE
from conicvar._support.errors import ConicVarError

#: Unless a tolerance is given, no further plan is tried at this gap.
GAP_TARGET = 1e-6
#: Seconds that a further solve may take once the answer is certified.
POLISHING_SECONDS = 2.0


@dataclass(frozen=True)
class Budget:
    #: The solver to try first, as `registry.as_solver` spells it.
    solver: str | None = None
    time_limit: float | None = None
    memory_limit: float = MEMORY_LIMIT
    tolerance: float | None = None
    started: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        for name in ("time_limit", "memory_limit", "tolerance"):
            limit = getattr(self, name)
            optional = limit is None and name != "memory_limit"
            if not optional and not (isinstance(limit, numbers.Real) and float(limit) > 0):
                raise ConicVarError(f"{name} must be a positive number, not {limit!r}")
        if self.tolerance is not None and self.tolerance >= 1:
            raise ConicVarError(f"tolerance is a relative gap such as 1e-4, not {self.tolerance}")

    @property
    def target(self) -> float:
        """The gap that is aimed at where digits are cheap."""
        return self.tolerance or GAP_TARGET

    @property
    def enough(self) -> float:
        """The gap that will do where they are not. A wider one draws a warning."""
        return self.tolerance or GAP_TOLERANCE

    @property
    def remaining(self) -> float | None:
        """Seconds. This is the only use of the clock, so without a time limit none is made."""
        if self.time_limit is None:
            return None
        return max(self.time_limit - (time.monotonic() - self.started), 0.0)
