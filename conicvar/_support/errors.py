"""The exceptions and the warning category that conicvar raises on purpose."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any


class ConicVarError(Exception):
    """Base class of every error that conicvar raises on purpose."""


class TooLargeError(ConicVarError):
    """The work would pass a stated size limit and was refused, or it ran out of memory."""


class SolverError(ConicVarError):
    """No solver produced an answer that survived verification."""


class InfeasibleError(ConicVarError):
    """No conservative estimator meets the side constraints.

    Attributes:
        witness: What shows why, as the message explains, or None. With `annihilate` it is a
            vector v: the covariance vv' has a positive target and leaves no residuals. With
            `unbiased` it is Theorem 1's v, or else a difference of two covariances, as an operator,
            that changes the target and that no estimator can see.
    """

    def __init__(self, cause: str | None = None, witness: Any = None) -> None:
        remedy = "Relax them, or assume a smaller cone"
        super().__init__(
            "the side constraints are infeasible: "
            + (cause or f"no conservative estimator satisfies them. {remedy}")
        )
        self._cause, self.witness = cause, witness

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._cause, self.witness)


class ConicVarWarning(UserWarning):
    """The result is as computed, but should be read with care."""


def missing_extra(subject: str, extra: str) -> ConicVarError:
    return ConicVarError(
        f"{subject} needs the {extra!r} extra: pip install 'conicvar[{extra}]', or '.[{extra}]' "
        "in a checkout"
    )


_QUIET = ContextVar("quiet", default=False)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For inner work whose caller does the telling. Unlike a filter, it is this thread's alone."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str) -> None:
    """Issue a `ConicVarWarning` that points at the first caller outside the package."""
    if _QUIET.get():
        return
    package = str(Path(__file__).parents[1]), contextlib.__file__
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ConicVarWarning, stacklevel=level)


def warned(message: str) -> str:
    """Issue the warning, and return it for a result's notes."""
    warn(message)
    return message


@contextlib.contextmanager
def within_memory() -> Iterator[None]:
    """Turn a `MemoryError` into a `TooLargeError`. It also serves as a decorator."""
    try:
        yield
    except MemoryError as error:
        detail = f" ({error})" if str(error) else ""
        raise TooLargeError(f"the work ran out of memory{detail}; use a smaller design") from None
