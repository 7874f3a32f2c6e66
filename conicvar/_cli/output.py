"""What every command shares: printing, signs of life on standard error, and saving figures."""

import contextlib
import json
import math
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from conicvar._support.console import printable
from conicvar._support.errors import ConicVarError, ConicVarWarning
from conicvar._support.progress import WATCHER, Watcher

_HEARTBEAT_SECONDS = 10
#: Up to this many rows, a JSON object lists matrices.
MATRIX_LIMIT = 200


class Output:
    """Prints results, and remembers them so that a warning which they include is not repeated."""

    def __init__(self) -> None:
        self.words = ""

    def text(self, *parts: Any) -> None:
        text = printable("\n\n".join(map(str, parts)))
        self.words += " ".join(text.split())
        print(text)

    def json(self, record: dict[str, Any]) -> None:
        print(json.dumps(_plain(record), indent=2, allow_nan=False))


@contextlib.contextmanager
def collected_warnings() -> Iterator[Output]:
    output = Output()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", ConicVarWarning)
        try:
            yield output
        finally:
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                if "".join(message.split()) not in output.words.replace(" ", ""):
                    print(f"conicvar: warning: {message}", file=sys.stderr)


@contextlib.contextmanager
def alive(activity: str, *, keeps_best: bool = False) -> Iterator[Watcher]:
    """Show the work's own status: beside a spinner on a terminal, and every ten seconds elsewhere.

    Meanwhile anything that a solver prints goes to standard error.
    """
    with _spinner(activity) if sys.stderr.isatty() else _heartbeat(activity) as show:
        token = WATCHER.set(watcher := Watcher(show, keeps_best))
        try:
            with contextlib.redirect_stdout(sys.stderr):
                yield watcher
        finally:
            WATCHER.reset(token)


@contextlib.contextmanager
def _spinner(activity: str) -> Iterator[Callable[[str], None]]:
    from rich import progress
    from rich.console import Console

    columns: list[Any] = [progress.SpinnerColumn(), progress.TimeElapsedColumn()]
    columns.append(progress.TextColumn("{task.description}", markup=False))
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as spinner:
        task = spinner.add_task(activity, total=None)
        yield lambda status: spinner.update(task, description=f"{activity}: {status}")


@contextlib.contextmanager
def _heartbeat(activity: str) -> Iterator[Callable[[str], None]]:
    done = threading.Event()
    started = time.monotonic()
    latest = deque[str](maxlen=1)

    def beat() -> None:
        while not done.wait(_HEARTBEAT_SECONDS):
            facts = ", ".join([f"{time.monotonic() - started:.0f} s", *latest])
            print(f"conicvar: still {activity} ({facts})", file=sys.stderr)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield latest.append
    finally:
        done.set()


class Canvas:
    """A figure that is to be saved. Making it first finds a bad path before any work is done."""

    def __init__(self, path: Path) -> None:
        from matplotlib.figure import Figure

        from conicvar._support.disk import writable

        self.path, self.format = writable(path), path.suffix[1:].lower()
        self.figure = Figure(layout="constrained")
        if self.format not in ("png", "pdf", "svg", "jpg", "jpeg", "eps"):
            raise ConicVarError(
                f"cannot tell the figure's format from {path.name}; use .png, .pdf or .svg"
            )

    def axes(self, count: int, width: float = 6.5, height: float = 4.0) -> list[Any]:
        self.figure.set_size_inches(count * width, height)
        return list(self.figure.subplots(1, count, squeeze=False)[0])

    def save(self) -> None:
        from conicvar._support.disk import atomic_write

        with atomic_write(self.path) as file:
            self.figure.savefig(file, format=self.format, dpi=150)


def listed(matrix: Any) -> Any:
    """A matrix or an operator for a JSON object; None if it is too large."""
    import numpy as np

    if matrix is None or matrix.shape[0] > MATRIX_LIMIT:
        return None
    return np.asarray(matrix)


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
