"""What one solve may spend, and when it may stop."""

import numbers
import time
from dataclasses import dataclass, field
from typing import Any

from conicvar._solvers.backend import as_solver
from conicvar._support.errors import ConicVarError


@dataclass(frozen=True)
class Budget:
    solver: str | None
    time_limit: float | None
    memory_limit: float
    tolerance: float | None
    started: float = field(default_factory=time.monotonic)

    @staticmethod
    def of(solver: Any, time_limit: Any, memory_limit: Any, tolerance: Any = None) -> "Budget":
        limits = {"time_limit": time_limit, "memory_limit": memory_limit, "tolerance": tolerance}
        for name, limit in limits.items():
            optional = limit is None and name != "memory_limit"
            if not optional and not (isinstance(limit, numbers.Real) and float(limit) > 0):
                raise ConicVarError(f"{name} must be a positive number, not {limit!r}")
        if tolerance is not None and tolerance >= 1:
            raise ConicVarError(f"tolerance is a relative gap such as 1e-4, not {tolerance}")
        return Budget(None if solver is None else as_solver(solver), *limits.values())

    @property
    def spent(self) -> float:
        return time.monotonic() - self.started

    @property
    def remaining(self) -> float | None:
        return None if self.time_limit is None else max(self.time_limit - self.spent, 0.0)
