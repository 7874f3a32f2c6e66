"""Timing, memory and the report's rows."""

import multiprocessing
import re
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

MISSED = []


def timed(work, repeats=1):
    """The result, and the least time of `repeats` runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return result, min(times)


def report(work, ours, baseline, limit, detail="", holds=True):
    """`limit` is the most that ours may take, as a multiple of the baseline."""
    met = holds and not ours > limit * baseline  # A baseline that cannot be run is NaN.
    MISSED.extend([work] * (not met))
    ratio = f"{baseline / ours:.3g}x faster" if ours < baseline else f"{ours / baseline:.3g}x"
    row = [work, f"{ours:.3g}", f"{baseline:.3g}", ratio, detail, "met" if met else "MISSED"]
    print(" | ".join(row), flush=True)


def peak_gigabytes():
    if (status := Path("/proc/self/status")).exists():  # `getrusage` would include the parent.
        return int(re.search(r"VmHWM:\s+(\d+)", status.read_text())[1]) / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def in_own_process(work, *arguments):
    """For a peak of memory, or a first call, that nothing earlier affects.

    The worker of a `multiprocessing.Pool` would not do, since it may not start processes.
    """
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, warnings.simplefilter, ["ignore"]) as pool:
        return pool.submit(_then_stopping_workers, work, *arguments).result()


def _then_stopping_workers(work, *arguments):
    """joblib's idle workers would keep the process from ending."""
    try:
        return work(*arguments)
    finally:
        for child in multiprocessing.active_children():
            child.terminate()
