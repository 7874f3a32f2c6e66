"""Lets the command line watch long work. With no watcher, the library stays silent."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Watcher:
    show: Callable[[str], None]
    #: If set, Ctrl-C ends a search with its best answer so far, and sets `interrupted`.
    keeps_best: bool = False
    interrupted: bool = False


WATCHER: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def report(status: str) -> None:
    if (watcher := WATCHER.get()) is not None:
        watcher.show(status)


def absorb_interrupt() -> bool:
    """Whether the watcher wants the best answer so far in place of a `KeyboardInterrupt`."""
    if (watcher := WATCHER.get()) is None or not watcher.keeps_best:
        return False
    watcher.interrupted = True
    return True
