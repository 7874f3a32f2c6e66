"""Threads for work that NumPy and SciPy do on one core, within the user's limits."""

import contextlib
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor


def allowed_threads() -> int:
    """The threads that NumPy may use now, which reflects the environment and `threadpoolctl`."""
    import numpy  # noqa: F401  (Its thread pool is the one to ask.)
    from threadpoolctl import threadpool_info

    # A limit applies to every BLAS that is loaded, while some solvers bring one with no threads.
    counts = (pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
    return max(counts, default=os.cpu_count() or 1)


@contextlib.contextmanager
def own_threads(most: int) -> Iterator[ThreadPoolExecutor]:
    """A pool that takes the place of the BLAS threads, which would compete with it."""
    from threadpoolctl import threadpool_limits

    with ThreadPoolExecutor(min(allowed_threads(), most)) as pool, threadpool_limits(1, "blas"):
        yield pool
