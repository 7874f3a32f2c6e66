"""Runs one solver on one cvxpy problem, and reports how it went without raising."""

import contextlib
import ctypes
import importlib.util
import os
import signal
import warnings
from collections.abc import Iterator
from concurrent.futures import TimeoutError as Expired
from types import SimpleNamespace
from typing import Any

from conicvar._errors import ConicVarError
from conicvar._inputs import as_choice

SOLVERS = ("clarabel", "scs", "sdpa")
#: The outcomes of `run` that leave an answer to check.
SOLVED = ("optimal", "inaccurate")
#: Solves that are predicted to take longer run in a child process, which Ctrl-C can stop.
ISOLATE_AFTER = 4.0

_STATUS = {
    "optimal": "optimal",
    "optimal_inaccurate": "inaccurate",
    "user_limit": "inaccurate",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
}
_SCS_INTERRUPTED = -5


def installed() -> list[str]:
    return [name for name in SOLVERS if name != "sdpa" or importlib.util.find_spec("sdpap")]


def as_solver(name: Any) -> str:
    solver = as_choice(str(name).lower(), "solver", SOLVERS)
    if solver not in installed():
        raise ConicVarError("SDPA is not installed; install conicvar with its 'sdpa' extra")
    return solver


def run(
    problem: Any,
    solver: str,
    *,
    accuracy: float = 1e-9,
    predicted: float = 0.0,
    seconds: float | None = None,
    tuning: dict[str, Any] | None = None,
) -> str:
    """Solve `problem` in place, within `seconds` if given.

    Returns "optimal" or "inaccurate" when the variables have values, and otherwise "infeasible",
    "unbounded", "out of time" or "failed".
    """
    options = _options(solver, accuracy, seconds) | (tuning or {})
    isolate = predicted > ISOLATE_AFTER or (solver == "sdpa" and seconds is not None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Accuracy is measured afterwards, not taken on report.
        data, chain, inverse = problem.get_problem_data(solver.upper(), solver_opts=options)
        data = {key: value for key, value in data.items() if key != "param_prob"}
        try:
            if isolate:
                raw = _solve_in_child(type(chain.solver), data, options, seconds)
            else:
                raw = _solve(type(chain.solver), data, options)
            problem.unpack_results(raw, chain, inverse)
        except Expired:
            return "out of time"
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException:  # A Rust panic in Clarabel is not an Exception.
            return "failed"
    return _STATUS.get(problem.status, "failed")


def _options(solver: str, accuracy: float, seconds: float | None) -> dict[str, Any]:
    if solver == "clarabel":
        tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], accuracy)
        # Cliques are split by the cones themselves; Clarabel's own split spoils the multipliers.
        fixed = {"chordal_decomposition_enable": False}
        return tolerances | fixed | ({} if seconds is None else {"time_limit": seconds})
    if solver == "scs":
        limit = {} if seconds is None else {"time_limit_secs": seconds}
        return {"eps_abs": accuracy, "eps_rel": accuracy, "max_iters": 20_000} | limit
    return {"epsilonStar": accuracy, "epsilonDash": accuracy, "numThreads": os.cpu_count() or 1}


def _solve(interface: Any, data: dict[str, Any], options: dict[str, Any]) -> Any:
    with _silenced(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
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


def _solve_in_child(
    interface: Any, data: dict[str, Any], options: dict[str, Any], seconds: float | None
) -> Any:
    from joblib.externals.loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(
        1, initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN)
    )
    try:
        # Solvers look at the clock only between iterations, so they get a moment to finish one.
        timeout = None if seconds is None else 1.1 * seconds + 3
        return pool.submit(_solve, interface, data, options).result(timeout)
    finally:
        pool.shutdown(kill_workers=True)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Discard what solvers print to standard output, from Python or from C."""
    print(end="", flush=True)
    saved = os.dup(1)
    with open(os.devnull, "w") as null, contextlib.redirect_stdout(null):
        os.dup2(null.fileno(), 1)
        try:
            yield
        finally:
            if os.name == "posix":
                ctypes.CDLL(None).fflush(None)
            os.dup2(saved, 1)
            os.close(saved)
