"""Lets the command line watch long work. With no watcher, the library stays silent."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from threading import Event


@dataclass
class Watcher:
    show: Callable[[str], None]
    #: If set, Ctrl-C ends a search with its best answer so far, and sets `interrupted`.
    keeps_best: bool = False
    interrupted: bool = False


WATCHER: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
#: In a worker thread, this is set once its result is no longer wanted.
ABANDONED: ContextVar[Event | None] = ContextVar("abandoned", default=None)


def checkpoint() -> None:
    """Ctrl-C reaches only the main thread, so a worker asks here whether to go on."""
    abandoned = ABANDONED.get()
    if abandoned is not None and abandoned.is_set():
        raise KeyboardInterrupt


def report(status: str) -> None:
    checkpoint()
    if (watcher := WATCHER.get()) is not None:
        watcher.show(status)


def absorb_interrupt() -> bool:
    """Whether the watcher wants the best answer so far in place of a `KeyboardInterrupt`."""
    watcher = WATCHER.get()
    if watcher is None or not watcher.keeps_best:
        return False
    watcher.interrupted = True
    return True
