"""The limits of the solve that is under way, for the code that prepares it.

A search has its `Budget` at hand. But cones and symmetries build their working forms when those are
first needed, and they ask here before they do.
"""

import contextlib
import time
from collections.abc import Iterator
from contextvars import ContextVar
from math import inf

from conicvar._support.errors import SolverError, TooLargeError

#: Preparing may pass the time limit by this many seconds, so that a small design has some answer.
GRACE = 1.0

_GIGABYTES: ContextVar[float] = ContextVar("gigabytes", default=inf)
_DEADLINE: ContextVar[float] = ContextVar("deadline", default=inf)


@contextlib.contextmanager
def keeping(gigabytes: float, seconds: float | None) -> Iterator[None]:
    memory = _GIGABYTES.set(gigabytes)
    clock = _DEADLINE.set(inf if seconds is None else time.monotonic() + seconds + GRACE)
    try:
        yield
    finally:
        _GIGABYTES.reset(memory)
        _DEADLINE.reset(clock)


def require_memory(numbers: float, subject: str) -> None:
    """Raise unless so many floats fit."""
    if (gigabytes := 8e-9 * numbers) > (limit := _GIGABYTES.get()):
        raise TooLargeError(
            f"{subject} would need about {gigabytes:.2g} GB, and memory_limit is {limit:g}"
        )


def require_time(activity: str) -> None:
    deadline = _DEADLINE.get()
    if deadline < inf and time.monotonic() > deadline:
        raise SolverError(f"the time limit was reached while {activity}, before any answer")
