"""Running independent tasks on the processors that are available to this process."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

# Further threads would mostly wait for the global interpreter lock.
_MAX_THREADS = 4


def thread_count() -> int:
    """The number of threads to use; one if already on a worker thread, such as Dask's."""
    main = threading.main_thread()
    # In an atexit handler the main thread counts as ended, and no pool can be started.
    if threading.current_thread() is not main or not main.is_alive():
        return 1
    affinity = getattr(os, "sched_getaffinity", None)
    limit = os.environ.get("OMP_NUM_THREADS", "")
    processors = len(affinity(0)) if affinity else os.cpu_count() or 1
    return max(min(int(limit) if limit.isdigit() else processors, processors, _MAX_THREADS), 1)


def thread_map(work: Callable[..., T], items: Sequence[Any], threaded: bool = True) -> list[T]:
    """Apply ``work`` to each item. The results keep their order, whatever the number of threads."""
    if not threaded or len(items) < 2 or (threads := thread_count()) < 2:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
