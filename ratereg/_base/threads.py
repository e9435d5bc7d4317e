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
    processors = _processor_count()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdigit():
        processors = min(processors, int(limit))
    return max(min(processors, _MAX_THREADS), 1)


def _processor_count() -> int:
    """The number of processors that this process may use."""
    # macOS and Windows lack this function, and there every processor is assumed to be available.
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_map(work: Callable[..., T], items: Sequence[Any], threaded: bool = True) -> list[T]:
    """Apply ``work`` to each item. The results keep their order, whatever the number of threads."""
    threads = thread_count() if threaded and len(items) > 1 else 1
    if threads == 1:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
