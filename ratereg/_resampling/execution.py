"""Run batches of assignments, on threads or on the user's executor, with a progress bar."""

import contextlib
import importlib
import sys
import time
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base import threads
from .._base.options import flag

# More batches are not submitted at once, so that their results do not pile up in memory.
_MAX_PENDING = 64
# Seconds of work before a progress bar appears.
PROGRESS_DELAY = 2.0


class Execution(NamedTuple):
    """Where to run the batches, and whether to show a progress bar."""

    executor: Executor | None = None
    progress: bool = True


class Work(Protocol):
    """Work on ``reps`` assignments, in batches of ``batch_size``.

    ``threaded`` says whether the batches should run on threads if the user gives no executor.
    """

    reps: int
    batch_size: int
    threaded: bool

    def run(self, start: int) -> Any:
        """The result of the batch that starts at this assignment."""


def _keep_freed_memory() -> None:
    """Stop glibc from returning each batch's memory to the system, which causes page faults.

    glibc raises its threshold for returning memory after a large allocation of at most 32 MB is
    freed. This array is never written to, so with other allocators it costs nothing.
    """
    np.empty(30 * 2**20, np.uint8)


def _run_batch(work: Work, start: int) -> Any:
    _keep_freed_memory()
    return work.run(start)


def _batch_results(work: Work, executor: Executor | None) -> Iterator[Any]:
    """Yield the batches' results in order, from the executor, from threads or from this thread."""
    starts = range(0, work.reps, work.batch_size)
    if executor is not None:
        yield from _results_from(executor, work, starts)
        return
    workers = threads.thread_count() if work.threaded and len(starts) > 1 else 1
    if workers > 1:
        with ThreadPoolExecutor(workers) as pool:
            yield from _results_from(pool, work, starts)
    else:
        for start in starts:
            yield _run_batch(work, start)


def _results_from(executor: Executor, work: Work, starts: range) -> Iterator[Any]:
    """Submit the batches, a limited number at a time, and yield their results in order."""
    pending: deque[Future[Any]] = deque()
    try:
        for start in starts:
            pending.append(executor.submit(_run_batch, work, start))
            if len(pending) > _MAX_PENDING:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        # Batches are still pending only after an error or an interruption.
        for future in pending:
            future.cancel()


def _progress_bar(total: int, done: int) -> Any:
    """Return a tqdm progress bar or, if tqdm is not installed, print a hint and return None."""
    try:
        with warnings.catch_warnings():
            # In a notebook without ipywidgets tqdm warns, but its text bar works well.
            warnings.simplefilter("ignore")
            # Ctrl-C cannot interrupt this thread. An interrupted import would break later imports.
            with ThreadPoolExecutor(1) as pool:
                tqdm = pool.submit(importlib.import_module, "tqdm.auto").result().tqdm
    except RuntimeError:
        # No thread can be started while the interpreter exits.
        return None
    except ImportError:
        print(f"Running {total:,} assignments; install tqdm for a progress bar.", file=sys.stderr)
        return None
    return tqdm(total=total, initial=done, unit=" draws", unit_scale=True, leave=False)


def run_batches(work: Work, execution: Execution) -> Iterator[Any]:
    """Yield the batches' results in order, and show a progress bar once the work proves slow."""
    executor = execution.executor
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise ValueError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor() or a "
            f"Dask client's get_executor(), not {executor!r}."
        )
    may_open_bar = flag("progress", execution.progress)
    open_bar_at = time.monotonic() + PROGRESS_DELAY
    bar = None
    done = 0
    with contextlib.ExitStack() as stack:
        for result in _batch_results(work, executor):
            yield result
            size = min(work.batch_size, work.reps - done)
            done += size
            if bar is not None:
                bar.update(size)
            elif may_open_bar and time.monotonic() >= open_bar_at and done < work.reps:
                # Try only once, so that the hint about a missing tqdm is not repeated.
                may_open_bar = False
                bar = _progress_bar(work.reps, done)
                if bar is not None:
                    stack.enter_context(bar)
