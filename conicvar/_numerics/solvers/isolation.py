"""Runs work in a child process, where a time limit or Ctrl-C can stop even compiled code.

It is a plain subprocess, because the workers of `multiprocessing.Pool` may not start the children
of `multiprocessing`. The pickles only pass between this process and its own child.
"""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from conicvar._support.errors import SolverError
from conicvar._support.threads import allowed_threads

Result = TypeVar("Result")

_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "RAYON")
#: How the kernel ends a process for want of memory: SIGKILL.
_KILLED = -9
#: The child loads the package from the parent's own file, since its search path might find another
#: copy, such as an installed release beside a checkout.
_START = f"""
import importlib.util, sys
spec = importlib.util.spec_from_file_location("conicvar", sys.argv[1])
sys.modules["conicvar"] = package = importlib.util.module_from_spec(spec)
spec.loader.exec_module(package)
from {__name__} import serve
serve()
"""


def isolated(work: Callable[[], Result], seconds: float | None) -> Result:
    """The result of `work`, or whatever it raises, or a `TimeoutError` after `seconds`."""
    import cloudpickle

    threads = {f"{name}_NUM_THREADS": str(allowed_threads()) for name in _THREAD_VARIABLES}
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-c", _START, str(Path(__file__).parents[2] / "__init__.py")],
            input=cloudpickle.dumps(work),
            capture_output=True,
            timeout=seconds,
            env=os.environ | threads | {"PYTHONPATH": _search_path()},
        )
    except subprocess.TimeoutExpired:
        raise TimeoutError from None
    complaint = child.stderr.decode(errors="replace").strip()
    if child.returncode == _KILLED or (child.returncode and "memory" in complaint.lower()):
        raise MemoryError
    if child.returncode:
        last = complaint.splitlines()[-1:] or [f"exit code {child.returncode}"]
        raise SolverError(f"its process ended with: {last[0]}")
    result: Result
    result, error = pickle.loads(child.stdout)
    if error is not None:
        raise error
    return result


def _search_path() -> str:
    """Where this process finds its modules, less the working folder.

    A user's own `signal.py` there must not run.
    """
    here = Path.cwd().resolve()
    return os.pathsep.join(str(entry) for entry in sys.path if Path(entry).resolve() != here)


def serve() -> None:
    """The child's side. Standard output carries the answer, so all printing goes elsewhere."""
    import cloudpickle

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides when to stop.
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        outcome: tuple[object, Exception | None]
        try:
            outcome = pickle.load(sys.stdin.buffer)(), None
        except Exception as error:
            outcome = None, error
        cloudpickle.dump(outcome, answer)
