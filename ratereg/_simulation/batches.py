"""Many assignments at once. Each is a further set of strata for the code that `fit` runs."""

import contextlib
import importlib
import sys
import time
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base import threads
from .._base.linalg import THREADED, Array
from .._base.options import flag
from .._estimation.available_methods import AvailableMethods
from .._estimation.effects import Analysis, first_pass
from .._estimation.estimators import ESTIMATORS
from .._estimation.methods import Method
from .._estimation.residuals import fitted_blocks
from .._fitting.experiment import Experiment
from .._inputs.model_data import ModelData
from ..solver import Whitening, decompose
from .assignments import Assignments

# The values that one batch of assignments holds.
BATCH_VALUES = 2**21
_TASKS_AHEAD = 64
# Seconds of work before a progress bar appears.
PATIENCE = 2.0

DEGENERATE = {
    "collinear": "covariates were collinear within an arm, and the slopes of least norm were used",
    "leverage one": "some unit had leverage one, and its variance was left out",
    "fallback": "the dbHC3 variance was not positive, and LD-HC3 was used",
}

Draws = dict[tuple[Any, ...], Array]


@dataclass(frozen=True)
class Source:
    """The rows that some of the methods run on: the user's, whitened or not, or clusters' totals.

    ``outcomes`` has the shape (rows, arms), and ``first`` picks these rows' arms from the user's.
    """

    data: ModelData
    available: AvailableMethods
    whitening: Whitening
    origin: Array
    outcomes: Array
    first: Array | slice
    whitened: bool
    methods: list[Method]

    def analysis(self, arm: Array) -> Analysis:
        """That of a batch of assignments."""
        (n, arms), arm = self.outcomes.shape, arm[:, self.first]
        rows = self.data.sort(
            self.origin, self.outcomes.ravel().take(arm + arms * np.arange(n)), arm
        )
        if self.whitened:
            qr = decompose(rows := rows.hold(), whitened=True)
        else:
            qr, rows = first_pass(rows, self.available.design, self.data.info.totals)
        return Analysis(self.available, qr, self.whitening.of_copies(len(arm), self.whitened), rows)


@dataclass(frozen=True)
class Job:
    """All that a worker needs.

    ``outcomes`` has the shape (n, arms). The covariates do not depend on the assignment, so they
    are whitened once, to ``w``; that is None without least squares in each stratum.
    """

    data: ModelData
    w: Array | None
    available: AvailableMethods
    outcomes: Array
    assignments: Assignments
    methods: Sequence[Method]
    sources: list[Source]
    batch: int

    def keys(self, method: Method) -> tuple[tuple[Any, ...], ...]:
        """Where a method's estimates, errors and df are kept. They share what they can."""
        regression = ESTIMATORS[method.estimator].regression.__name__
        owner = regression if self.available.design.has_theory else method.estimator
        errors = method.estimator if method.cov_type.startswith("BC") else owner
        # BC-HC2 has the degrees of freedom of HC2.
        weights = method.cov_type.removeprefix("BC-") if method.dist == "satterthwaite" else None
        df = ("df", method.dist != "normal" and owner, method.dist, weights)
        return ("estimate", method.estimator), ("std_error", errors, method.cov_type), df


def _whitened(experiment: Experiment) -> Array | None:
    analysis, rows = experiment.analysis, experiment.analysis.rows
    if analysis.design.pooled or not analysis.available.has_enough_units("ols"):
        return None
    assert rows
    w = np.empty(rows.x.shape)
    for block in fitted_blocks(rows, analysis.regression("ols").fits) if len(w) else ():
        w[:, rows.order[block.positions]] = (block.z[:, 1:] / block.z[:, :1]).swapaxes(0, 1)
    return w


def _source(
    experiment: Experiment, outcomes: Array, w: Array | None, methods: list[Method]
) -> Source:
    own, data = experiment.behind(methods[0].estimator), experiment.rows("A simulation")
    analysis, rows = own.analysis, own.rows("A simulation")
    first = slice(None) if own is experiment else data.first_rows
    origin = analysis.qr.origin
    if own is not experiment:
        outcomes = np.column_stack([data.add_up(column) for column in outcomes.T])
    if w is not None:
        rows, origin = replace(rows, x=w), np.pad(origin[:, -1:], ((0, 0), (len(w) + 1, 0)))
    return Source(
        rows,
        analysis.available,
        analysis.whitening,
        origin,
        outcomes,
        first,
        w is not None,
        methods,
    )


def make_job(
    experiment: Experiment, outcomes: Array, assignments: Assignments, methods: Sequence[Method]
) -> Job:
    """The job of running these methods on this experiment's design."""
    data, available, w = (
        experiment.rows("A simulation"),
        experiment.analysis.available,
        _whitened(experiment),
    )
    alike: dict[tuple[bool, bool], list[Method]] = {}
    for method in methods:
        own = available.behind(method.estimator) is available
        whitened = own and w is not None and available.regression(method.estimator).whitened
        alike.setdefault((own, whitened), []).append(method)
    sources = [
        _source(experiment, outcomes, w if key[1] else None, some) for key, some in alike.items()
    ]
    q, counts = len(data.x) + 2, data.info.counts
    each = (len(data.y) * q + counts.size * q * q) * (counts.shape[1] - 1)
    return Job(
        data, w, available, outcomes, assignments, methods, sources, max(BATCH_VALUES // each, 1)
    )


def _batch(job: Job, start: int, stop: int) -> Draws:
    arm = job.assignments.take(start, stop)
    out: Draws = {(trouble,): np.zeros(len(arm), bool) for trouble in DEGENERATE}
    for source in job.sources:
        _record(job, source.analysis(arm), source.methods, out)
    return out


def _record(job: Job, analysis: Analysis, methods: list[Method], out: Draws) -> None:
    analysis.prepare(methods)
    for regression in {analysis.regression(method.estimator) for method in methods}:
        for trouble, cells in regression.degenerate().items():
            out[trouble,] |= cells.reshape(len(out[trouble,]), -1).any(1)
    for method in methods:
        estimate, std_error, df = job.keys(method)
        if std_error not in out:
            effects = analysis.effects(method)
            out[estimate], out[std_error] = effects.estimate, effects.std_error
            out["fallback",] |= effects.fallback.any(1)
        if estimate not in out:
            out[estimate] = analysis.estimate(method.estimator)
        if df not in out:
            out[df] = analysis.df(method)


def _keep_freed_memory() -> None:
    """Stop glibc from handing each batch's memory back to the system, only to fault it in again.

    It raises its threshold for that once it has seen a large allocation freed; 32 MB is the most
    that counts. The memory is never touched, so elsewhere this costs nothing.
    """
    np.empty(30 * 2**20, np.uint8)


def _task(job: Job, start: int) -> Draws:
    _keep_freed_memory()
    return _batch(job, start, min(start + job.batch, job.assignments.reps))


def _own_threads(job: Job) -> int:
    """Threads to run batches on; one, if the matrices are large enough for those of BLAS."""
    data = job.data
    if (len(data.x) + 2) ** 2 * data.info.counts.max() >= THREADED or len(data.y) > 10**5:
        return 1
    return threads.thread_count()


def _results(job: Job, executor: Executor | None) -> Iterator[Draws]:
    """The batches' results in order, with only so many of them under way."""
    starts = range(0, job.assignments.reps, job.batch)
    with contextlib.ExitStack() as stack:
        if executor is None and len(starts) > 1 and (workers := _own_threads(job)) > 1:
            executor = stack.enter_context(ThreadPoolExecutor(workers))
        if executor is None:
            yield from (_task(job, start) for start in starts)
            return
        waiting: deque[Any] = deque()
        stack.callback(lambda: [future.cancel() for future in waiting])
        for start in starts:
            waiting.append(executor.submit(_task, job, start))
            if len(waiting) > _TASKS_AHEAD:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def _progress_bar(total: int, done: int) -> Any:
    try:
        with warnings.catch_warnings():
            # In a notebook without ipywidgets it warns, and then draws a text bar that serves.
            warnings.simplefilter("ignore")
            # On a thread that Ctrl-C does not reach: half an import breaks every later one.
            with ThreadPoolExecutor(1) as pool:
                tqdm = pool.submit(importlib.import_module, "tqdm.auto").result().tqdm
    except ImportError:
        print(f"Running {total:,} assignments; install tqdm for a progress bar.", file=sys.stderr)
        return None
    return tqdm(total=total, initial=done, unit=" draws", unit_scale=True, leave=False)


def run(job: Job, executor: Executor | None, progress: bool) -> Draws:
    """Run every assignment. Each array that comes back has one row for each."""
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise ValueError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor() or a "
            f"Dask client's get_executor(), not {executor!r}."
        )
    reps, done, bar = job.assignments.reps, 0, None
    due = time.monotonic() + PATIENCE if flag("progress", progress) else np.inf
    draws: Draws = {}
    with contextlib.ExitStack() as stack:
        for part in _results(job, executor):
            for key, values in part.items():
                if key not in draws:
                    draws[key] = np.empty((reps, *values.shape[1:]), values.dtype)
                draws[key][done : done + len(values)] = values
            done += len(values)
            if bar is not None:
                bar.update(len(values))
            elif time.monotonic() >= due and done < reps:
                due, bar = np.inf, _progress_bar(reps, done)
                stack.enter_context(contextlib.nullcontext() if bar is None else bar)
    return draws
