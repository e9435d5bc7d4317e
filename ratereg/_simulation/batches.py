"""Fit many assignments at once, in batches.

A batch runs through the same code as `fit`, with each assignment as an additional set of strata.
"""

import contextlib
import importlib
import sys
import time
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base import threads
from .._base.linalg import THREADED_COST, Array, diagonal, dot
from .._base.options import Choices, Method, flag
from .._estimation.estimators import ESTIMATORS
from .._estimation.first_pass import first_pass
from .._estimation.residuals import fitted_blocks
from .._fitting.fitted import FittedExperiment, prepare
from .._fitting.sample import Sample
from ..solver import decompose
from .assignments import AssignmentSource

# The approximate number of array elements in one batch of assignments.
BATCH_VALUES = 2**21
_MAX_PENDING = 64
# Seconds of work before a progress bar appears.
PROGRESS_DELAY = 2.0

DEGENERATE_NOTES = {
    "collinear": "covariates were collinear within an arm, and the minimum-norm slopes were used",
    "leverage one": "some unit had leverage one, and the standard error omitted its variance",
    "fallback": "the dbHC3 variance was not positive, and LD-HC3 was used",
}

# One row per assignment, keyed by `Job.draw_keys` or by (kind,) for a kind in DEGENERATE_NOTES.
Draws = dict[tuple[Any, ...], Array]


class Execution(NamedTuple):
    """Where to run the batches, and whether to show a progress bar."""

    executor: Executor | None = None
    progress: bool = True


class MethodGroup:
    """The methods that are fitted to the same rows, and those rows.

    The rows are the user's rows, with raw or whitened covariates, or else the cluster totals.

    Attributes
    ----------
    whitened : bool
        Whether ``data`` holds the whitened covariates ``w`` in place of the raw ones.
    outcomes : ndarray of shape (rows, arms)
        The potential outcomes.
    first_rows : ndarray or slice
        For each row, a row of the user's data that is always in the same arm.
    """

    def __init__(self, fitted: FittedExperiment, outcomes: Array, w: Array | None) -> None:
        sample = fitted.sample
        self.available, self.whitening = sample.available, sample.whitening
        self.data, self.origin = sample.require_data("A simulation"), sample.cells.origin
        self.whitened = w is not None
        if w is not None:
            self.data = replace(self.data, x=w)
            self.origin = np.pad(self.origin[:, -1:], ((0, 0), (len(w) + 1, 0)))
        self.first_rows, self.outcomes = fitted.aggregate(outcomes)
        self.methods: list[Method] = []

    def fits(self, arm: Array) -> list[FittedExperiment]:
        """Apply each method to a batch of assignments, of shape (assignments, n)."""
        (n, arms), arm = self.outcomes.shape, arm[:, self.first_rows]
        y = self.outcomes.ravel().take(arm + arms * np.arange(n))
        rows = self.data.sort(self.origin, y, arm)
        info, whitening = self.data.info, self.whitening.tile(len(arm), self.whitened)
        if not self.whitened:
            cells, rows = first_pass(rows, self.available.design.pooled, info.has_cluster_size)
        else:
            cells = decompose(rows := rows.with_cached_blocks(), whitened=True)
        sample = Sample(info, self.available, cells, whitening, rows, None)
        return [FittedExperiment(sample, Choices(), method) for method in self.methods]


class Job:
    """Everything that a worker needs to apply some methods to any batch of the assignments.

    Attributes
    ----------
    outcomes : ndarray of shape (n, arms)
        The potential outcomes.
    w : ndarray of shape (p, n), or None
        The whitened covariates, which are computed once because they do not depend on the
        assignment. None if the slopes are pooled or there are too few units for least squares.
    contrasts : ndarray or None
        The contrasts of the effects whose estimates and standard errors replace the effects'.
    batch_size : int
        The number of assignments in a batch.
    """

    def __init__(
        self,
        sample: Sample,
        outcomes: Array,
        assignments: AssignmentSource,
        methods: list[Method],
        contrasts: Array | None = None,
    ) -> None:
        self.contrasts = contrasts
        self.outcomes, self.assignments, self.methods = outcomes, assignments, methods
        self.data, self.design = sample.require_data("A simulation"), sample.design
        self.w = _whitened_covariates(sample)
        groups: dict[tuple[Sample, bool], MethodGroup] = {}
        for method in methods:
            fitted = FittedExperiment(sample, Choices(), method)
            regression = sample.available.regression(method.estimator)
            w = self.w if fitted.sample is sample and regression.whitened else None
            if (key := (fitted.sample, w is not None)) not in groups:
                groups[key] = MethodGroup(fitted, outcomes, w)
            groups[key].methods.append(method)
        self.groups = list(groups.values())
        q, counts = len(self.data.x) + 2, self.data.info.counts
        values_per_draw = (len(self.data.y) * q + counts.size * q * q) * (counts.shape[1] - 1)
        self.batch_size = max(BATCH_VALUES // values_per_draw, 1)

    def draw_keys(self, method: Method) -> tuple[tuple[Any, ...], ...]:
        """Return the keys in `Draws` of a method's estimates, standard errors, df and skewness.

        Methods whose values are identical share a key, so that the values are computed only once.
        """
        estimator, cov_type, dist, _ = method
        regression = ESTIMATORS[estimator].regression.__name__
        shared_by = regression if self.design.covered_by_papers else estimator
        errors_shared_by = estimator if cov_type.startswith("BC") else shared_by
        # BC-HC2 has the degrees of freedom of HC2.
        df_cov_type = cov_type.removeprefix("BC-") if method.satterthwaite else None
        df = ("df", dist != "normal" and shared_by, method.satterthwaite or dist, df_cov_type)
        skewness = ("skewness", estimator, cov_type) if dist == "skew" else ("skewness",)
        return ("estimate", estimator), ("std_error", errors_shared_by, cov_type), df, skewness


def _whitened_covariates(sample: Sample) -> Array | None:
    """The whitened covariates in the user's row order, or None; see `Job`."""
    if sample.design.pooled or not sample.available.has_enough_units("ols"):
        return None
    assert sample.rows
    w = np.empty(sample.rows.x.shape)
    for block in fitted_blocks(sample.rows, sample.regression("ols").fits) if len(w) else ():
        w[:, sample.rows.order[block.positions]] = (block.z[:, 1:] / block.z[:, :1]).swapaxes(0, 1)
    return w


def _record_fits(job: Job, fits: list[FittedExperiment], draws: Draws) -> None:
    """Add to ``draws`` the fits' estimates, standard errors, df and flags of degenerate arms."""
    prepare(fits)
    for regression in {fitted.regression for fitted in fits}:
        for kind, cells in regression.degenerate().items():
            draws[kind,] |= cells.reshape(len(draws[kind,]), -1).any(1)
    for fitted in fits:
        estimate, std_error, df, skewness = job.draw_keys(fitted.method)
        if std_error not in draws:
            effects = fitted.effects()
            draws[estimate], variances = effects.estimate, diagonal(effects.cov)
            if (r := job.contrasts) is not None:
                draws[estimate], variances = effects.estimate @ r.T, dot(r @ effects.cov, r).clip(0)
            draws[std_error] = np.sqrt(variances)
            draws["fallback",] |= effects.fallback.any(1)
        if estimate not in draws:
            draws[estimate] = fitted.point_estimates()
        if df not in draws:
            draws[df] = fitted.df()
        if fitted.method.dist == "skew":
            draws[skewness] = fitted.skewness()


def _keep_freed_memory() -> None:
    """Stop glibc from returning each batch's memory to the system, which causes page faults.

    glibc raises its threshold for returning memory after a large allocation of at most 32 MB is
    freed. This array is never written to, so with other allocators it costs nothing.
    """
    np.empty(30 * 2**20, np.uint8)


def _run_batch(job: Job, start: int) -> Draws:
    _keep_freed_memory()
    arm = job.assignments.take(start, min(start + job.batch_size, job.assignments.reps))
    draws: Draws = {(kind,): np.zeros(len(arm), bool) for kind in DEGENERATE_NOTES}
    for group in job.groups:
        _record_fits(job, group.fits(arm), draws)
    return draws


def _thread_count(job: Job) -> int:
    """The number of threads for batches; one for large data, where BLAS has its own threads."""
    products = (len(job.data.x) + 2) ** 2 * job.data.info.counts.max()
    return 1 if products >= THREADED_COST or len(job.data.y) > 10**5 else threads.thread_count()


def _batch_results(job: Job, executor: Executor | None) -> Iterator[Draws]:
    """Yield the batches' results in order, with a limited number of batches pending at a time."""
    starts = range(0, job.assignments.reps, job.batch_size)
    with contextlib.ExitStack() as stack:
        if executor is None and len(starts) > 1 and (workers := _thread_count(job)) > 1:
            executor = stack.enter_context(ThreadPoolExecutor(workers))
        if executor is None:
            yield from (_run_batch(job, start) for start in starts)
            return
        pending: deque[Future[Draws]] = deque()
        stack.callback(lambda: [future.cancel() for future in pending])
        for start in starts:
            pending.append(executor.submit(_run_batch, job, start))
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


def run_job(job: Job, execution: Execution) -> Draws:
    """Run all batches, and return arrays that have one row for each assignment."""
    executor, progress = execution
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise ValueError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor() or a "
            f"Dask client's get_executor(), not {executor!r}."
        )
    reps, done, bar = job.assignments.reps, 0, None
    show_bar_at = time.monotonic() + PROGRESS_DELAY if flag("progress", progress) else np.inf
    draws: Draws = {}
    with contextlib.ExitStack() as stack:
        for batch in _batch_results(job, executor):
            for key, values in batch.items():
                if key not in draws:
                    draws[key] = np.empty((reps, *values.shape[1:]), values.dtype)
                draws[key][done : done + len(values)] = values
            done += len(values)
            if bar is not None:
                bar.update(len(values))
            elif time.monotonic() >= show_bar_at and done < reps:
                show_bar_at, bar = np.inf, _progress_bar(reps, done)
                stack.enter_context(contextlib.nullcontext() if bar is None else bar)
    return draws
