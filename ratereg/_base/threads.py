"""Running independent pieces of work on the processors that are ours to use."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

# Past this many, threads mostly wait for Python's lock.
_MAX_THREADS = 4


def thread_count() -> int:
    """How many threads to use; one on a thread, as of Dask, that is itself one of several."""
    if threading.current_thread() is not threading.main_thread():
        return 1
    affinity = getattr(os, "sched_getaffinity", None)
    limit = os.environ.get("OMP_NUM_THREADS", "")
    processors = len(affinity(0)) if affinity else os.cpu_count() or 1
    return max(min(int(limit) if limit.isdigit() else processors, processors, _MAX_THREADS), 1)


def thread_map(work: Callable[..., T], items: Sequence[Any], threaded: bool = True) -> list[T]:
    """``work`` on each item. The results come in order, so they never depend on the threads."""
    if not threaded or len(items) < 2 or (threads := thread_count()) < 2:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
