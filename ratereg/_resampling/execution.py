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

_MAX_PENDING = 64
# Seconds of work before a progress bar appears.
PROGRESS_DELAY = 2.0


class Execution(NamedTuple):
    """Where to run the batches, and whether to show a progress bar."""

    executor: Executor | None = None
    progress: bool = True


class Work(Protocol):
    """Work on ``reps`` assignments in batches, which may be ``threaded`` by default."""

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
    """Yield the batches' results in order, with a limited number of batches pending at a time."""
    starts = range(0, work.reps, work.batch_size)
    with contextlib.ExitStack() as stack:
        if (
            executor is None
            and work.threaded
            and starts[1:]
            and (workers := threads.thread_count()) > 1
        ):
            executor = stack.enter_context(ThreadPoolExecutor(workers))
        if executor is None:
            yield from (_run_batch(work, start) for start in starts)
            return
        pending: deque[Future[Any]] = deque()
        stack.callback(lambda: [future.cancel() for future in pending])
        for start in starts:
            pending.append(executor.submit(_run_batch, work, start))
            if len(pending) > _MAX_PENDING:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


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
    """Yield the batches' results in order."""
    executor, progress = execution
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise ValueError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor() or a "
            f"Dask client's get_executor(), not {executor!r}."
        )
    done, bar = 0, None
    show_bar_at = time.monotonic() + PROGRESS_DELAY if flag("progress", progress) else np.inf
    with contextlib.ExitStack() as stack:
        for result in _batch_results(work, executor):
            yield result
            done += (size := min(work.batch_size, work.reps - done))
            if bar is not None:
                bar.update(size)
            elif time.monotonic() >= show_bar_at and done < work.reps:
                show_bar_at, bar = np.inf, _progress_bar(work.reps, done)
                stack.enter_context(contextlib.nullcontext() if bar is None else bar)
