"""What every command shares: printing, signs of life on standard error, and saving figures."""

import contextlib
import io
import json
import math
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from conicvar._errors import ConicVarError, ConicVarWarning

_HEARTBEAT_SECONDS = 10


class Output:
    """Prints results, and remembers them so that a warning which they include is not repeated."""

    def __init__(self) -> None:
        self.words = ""

    def text(self, *parts: Any) -> None:
        text = "\n\n".join(map(str, parts))
        self.words += " ".join(text.split())
        print(text)

    def json(self, record: dict[str, Any]) -> None:
        print(json.dumps(_plain(record), indent=2, allow_nan=False))


@contextlib.contextmanager
def collected_warnings() -> Iterator[Output]:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Reports use symbols that not every console has.
            stream.reconfigure(errors="replace")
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
def alive(activity: str) -> Iterator[None]:
    """A spinner on a terminal, and a line every ten seconds elsewhere."""
    if sys.stderr.isatty():
        from rich import progress
        from rich.console import Console

        columns: list[Any] = [progress.SpinnerColumn(), activity, progress.TimeElapsedColumn()]
        with progress.Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        ) as spinner:
            spinner.add_task(activity, total=None)
            yield
        return
    done, started = threading.Event(), time.monotonic()

    def beat() -> None:
        while not done.wait(_HEARTBEAT_SECONDS):
            print(
                f"conicvar: still {activity} ({time.monotonic() - started:.0f} s)", file=sys.stderr
            )

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()


class Canvas:
    """A figure that is to be saved. Making it first finds a bad path before any work is done."""

    def __init__(self, path: Path) -> None:
        from matplotlib.figure import Figure

        from conicvar._files.disk import writable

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
        from conicvar._files.disk import atomic_write

        with atomic_write(self.path) as file:
            self.figure.savefig(file, format=self.format, dpi=150)


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
