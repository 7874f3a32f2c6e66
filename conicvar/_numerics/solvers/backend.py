"""Runs one solver on one cvxpy problem, and reports how it went without raising."""

import contextlib
import ctypes
import importlib.util
import os
import threading
import warnings
from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

from conicvar._numerics.solvers.isolation import isolated
from conicvar._support.threads import allowed_threads

SOLVERS = ("clarabel", "scs", "sdpa")
#: The outcomes of `run` that leave an answer to check.
SOLVED = ("optimal", "inaccurate")
#: Solves that are predicted to take longer run in a child process, which Ctrl-C can stop.
ISOLATE_AFTER = 4.0
#: What an interior-point solver reaches on any program, and on a small and well-scaled one.
DEFAULT_ACCURACY, TIGHT_ACCURACY = 1e-9, 1e-10

_STATUS = {
    "optimal": "optimal",
    "optimal_inaccurate": "inaccurate",
    "user_limit": "inaccurate",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
}
_SCS_INTERRUPTED = -5
_STARTUP_SECONDS = 3.0


def installed() -> list[str]:
    return [name for name in SOLVERS if name != "sdpa" or importlib.util.find_spec("sdpap")]


def run(
    problem: Any,
    solver: str,
    *,
    accuracy: float = DEFAULT_ACCURACY,
    predicted: float = 0.0,
    seconds: float | None = None,
    tuning: dict[str, Any] | None = None,
) -> str:
    """Solve `problem` in place, within `seconds` if given.

    Returns "optimal" or "inaccurate" when the variables have values, and otherwise "infeasible",
    "unbounded", "out of time", or "failed" with its cause.
    """
    options = _options(solver, accuracy, seconds) | (tuning or {})
    # SDPA has no clock, and prints; only the main thread may borrow standard output to mute it.
    needs_own_process = (
        seconds is not None or threading.current_thread() is not threading.main_thread()
    )
    isolate = predicted > ISOLATE_AFTER or (solver == "sdpa" and needs_own_process)
    try:
        data, chain, inverse = problem.get_problem_data(
            solver.upper(), solver_opts=options, canon_backend="SCIPY"
        )
        data = {key: value for key, value in data.items() if key != "param_prob"}
        work = partial(_solve, type(chain.solver), data, options)
        solution = chain.invert(isolated(work, deadline(seconds)) if isolate else work(), inverse)
        if solution.status not in _STATUS:
            return f"failed ({solution.status.replace('_', ' ')})"
        problem.unpack(solution)  # Unlike `unpack_results`, this has no opinion of its accuracy.
    except TimeoutError:
        return "out of time"
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # A Rust panic in Clarabel is not an Exception.
        return f"failed ({str(error).strip() or type(error).__name__})"
    return _STATUS[solution.status]


def deadline(seconds: float | None) -> float | None:
    """When to stop a child. It has to start, and solvers see the clock only between iterations."""
    return None if seconds is None else 1.1 * seconds + _STARTUP_SECONDS


def _options(solver: str, accuracy: float, seconds: float | None) -> dict[str, Any]:
    if solver == "clarabel":
        tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], accuracy)
        # Cliques are split by the cones themselves; Clarabel's own split spoils the multipliers.
        fixed = {"chordal_decomposition_enable": False, "max_threads": allowed_threads()}
        return tolerances | fixed | ({} if seconds is None else {"time_limit": seconds})
    if solver == "scs":
        limit = {} if seconds is None else {"time_limit_secs": seconds}
        return {"eps_abs": accuracy, "eps_rel": accuracy, "max_iters": 20_000} | limit
    return {"epsilonStar": accuracy, "epsilonDash": accuracy, "numThreads": allowed_threads()}


def _solve(interface: Any, data: dict[str, Any], options: dict[str, Any]) -> Any:
    with _silenced() if interface.__name__ == "SDPA" else contextlib.nullcontext():
        raw = interface().solve_via_data(data, False, False, dict(options))
    if isinstance(raw, dict):
        if raw.get("info", {}).get("status_val") == _SCS_INTERRUPTED:
            raise KeyboardInterrupt
        return raw
    # Clarabel's own result cannot be sent between processes.
    plain = {name: getattr(raw, name) for name in ("x", "z", "obj_val", "solve_time", "iterations")}
    # A run that stalled is often near the optimum, and every answer is verified anyway.
    status = str(raw.status).replace("InsufficientProgress", "AlmostSolved")
    return SimpleNamespace(status=status, **plain)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Discard what SDPA prints and warns of, from Python or from C."""
    print(end="", flush=True)
    saved = os.dup(1)
    with open(os.devnull, "w") as null, contextlib.redirect_stdout(null), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        os.dup2(null.fileno(), 1)
        try:
            yield
        finally:
            if os.name == "posix":
                ctypes.CDLL(None).fflush(None)
            os.dup2(saved, 1)
            os.close(saved)
