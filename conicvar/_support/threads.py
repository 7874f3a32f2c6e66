"""Threads for work that NumPy and SciPy do on one core, within the user's limits."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from conicvar._support import progress

Item = TypeVar("Item")
Result = TypeVar("Result")


def allowed_threads() -> int:
    """The threads that NumPy may use now, which reflects the environment and `threadpoolctl`."""
    import numpy  # noqa: F401  (Its thread pool is the one to ask.)
    from threadpoolctl import threadpool_info

    # A limit applies to every BLAS that is loaded, while some solvers bring one with no threads.
    counts = (pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
    return max(counts, default=os.cpu_count() or 1)


class _OneBlasThread:
    """The limit is the whole process's, so it lasts until the last thread that wants it is done."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._users:
                self._limits = threadpool_limits(1, "blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.restore_original_limits()


ONE_BLAS_THREAD = _OneBlasThread()


@contextlib.contextmanager
def own_threads(most: int) -> Iterator[ThreadPoolExecutor]:
    """A pool that takes the place of the BLAS threads, which would compete with it."""
    with ThreadPoolExecutor(min(allowed_threads(), most)) as pool, ONE_BLAS_THREAD:
        yield pool


def side_by_side(work: Callable[[Item], Result], items: Sequence[Item], label: str) -> list[Result]:
    """Each item's result. An error or Ctrl-C stops the others at their next `progress.checkpoint`.

    Each has one BLAS thread, so no result depends on how many threads there are.
    """
    abandoned = threading.Event()

    def watched(item: Item) -> Result:
        progress.WATCHER.set(None)
        progress.ABANDONED.set(abandoned)
        progress.checkpoint()
        return work(item)

    results = []
    with own_threads(max(len(items), 1)) as pool:
        try:
            futures = [pool.submit(copy_context().run, watched, item) for item in items]
            for number, future in enumerate(futures, 1):
                progress.report(f"{label}, {number} of {len(items)}")
                results.append(future.result())
        finally:
            abandoned.set()
    return results


@contextlib.contextmanager
def rayon_threads() -> Iterator[None]:
    """Rust libraries size their pool once, when it is first used, and by this variable alone."""
    is_ours = "RAYON_NUM_THREADS" not in os.environ
    if is_ours:
        os.environ["RAYON_NUM_THREADS"] = str(allowed_threads())
    try:
        yield
    finally:
        if is_ours:
            os.environ.pop("RAYON_NUM_THREADS", None)
