"""Fit many assignments at once, in batches.

A batch runs through the same code as `fit`, with each assignment as an additional set of strata.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.linalg import THREADED_COST, Array
from .._base.options import Choices, Method
from .._fitting.fitted import Effects, FittedExperiment, prepare
from .._fitting.sample import Sample
from .._methods.assignments import Assignments
from .._methods.estimators import ESTIMATORS
from .._regression.first_pass import first_pass
from .._regression.residuals import fitted_blocks
from ..solver import decompose
from .execution import Execution, run_batches

# The approximate number of array elements in one batch of assignments.
BATCH_VALUES = 2**21

DEGENERATE_NOTES = {
    "collinear": "covariates were collinear within an arm, and the minimum-norm slopes were used",
    "leverage one": "some unit had leverage one, and the standard error omitted its variance",
    "fallback": "the dbHC3 variance was not positive, and LD-HC3 was used",
}

# One row per assignment, keyed by `Job.draw_keys` or by (kind,) for a kind in DEGENERATE_NOTES.
Draws = dict[tuple[Any, ...], Array]


class MethodGroup:
    """The methods that are fitted to the same rows, and those rows.

    The rows are the user's rows, with raw or whitened covariates, or else the cluster totals.

    Attributes
    ----------
    whitened : bool
        Whether ``data`` holds the whitened covariates ``w`` in place of the raw ones.
    outcomes : ndarray
        As in `Job`, for these rows.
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
        if outcomes.ndim > 2:
            self.origin = self.data.sort(y=outcomes.swapaxes(1, 2), arm=self.data.arm[None]).origin
            self.origin[:, : len(self.data.x) + 1] *= not self.whitened
        self.first_rows, self.outcomes = fitted.aggregate(outcomes)
        self.methods: list[Method] = []

    def fits(self, arm: Array) -> list[FittedExperiment]:
        """Apply each method to a batch of assignments, of shape (assignments, n)."""
        (*several, n, arms), arm = self.outcomes.shape, arm[:, self.first_rows]
        y = self.outcomes.swapaxes(-1, -2)
        if arms > 1:
            y = self.outcomes.ravel().take(arm + arms * np.arange(n))
        rows, info = self.data.sort(self.origin, y, arm), self.data.info
        whitening = self.whitening.tile(len(arm) * math.prod(several), self.whitened)
        if not self.whitened:
            cells, rows = first_pass(rows, self.available.design.pooled, info.has_size_column)
        else:
            cells = decompose(rows := rows.with_cached_blocks(), whitened=True)
        sample = Sample(info, self.available, cells, whitening, rows, None)
        return [FittedExperiment(sample, Choices(), method) for method in self.methods]


class Job:
    """Everything that a worker needs to apply some methods to any batch of the assignments.

    Attributes
    ----------
    outcomes : ndarray of shape (n, arms)
        The potential outcomes. Outcomes that no arm affects may have one column, and then a leading
        axis for several outcomes, whose fits are stacked one outcome after another.
    w : ndarray of shape (p, n), or None
        The whitened covariates, which are computed once because they do not depend on the
        assignment. None if the slopes are pooled or there are too few units for least squares.
    tested : callable or None
        Gives the estimates and standard errors to record, if not those of the effects.
    batch_size : int
        The number of assignments in a batch.
    """

    def __init__(
        self,
        sample: Sample,
        outcomes: Array,
        assignments: Assignments,
        methods: list[Method],
        tested: Callable[[Effects], tuple[Array, Array]] | None = None,
    ) -> None:
        self.tested, self.reps = tested, assignments.reps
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
        stacked, n = math.prod(outcomes.shape[:-2]), len(self.data.y)
        values_per_draw = (n * (q + stacked - 1) + stacked * counts.size * q * q) * (
            counts.shape[1] - 1
        )
        self.batch_size = max(BATCH_VALUES // values_per_draw, 1)
        # For large data, BLAS has its own threads.
        self.threaded = bool(q * q * counts.max() < THREADED_COST and n <= 10**5)

    def run(self, start: int) -> Draws:
        """Apply the methods to the batch of assignments that starts at this one."""
        arm = self.assignments.take(start, min(start + self.batch_size, self.reps))
        draws: Draws = {(kind,): np.zeros(len(arm), bool) for kind in DEGENERATE_NOTES}
        for group in self.groups:
            _record_fits(self, group.fits(arm), draws)
        return draws

    def draw_keys(self, method: Method) -> tuple[tuple[Any, ...], ...]:
        """Return the keys in `Draws` of a method's estimates, standard errors, df and skewness.

        Methods whose values are identical share a key, so that the values are computed only once.
        """
        estimator, cov_type, dist, _ = method
        regression = ESTIMATORS[estimator].regression.__name__
        shared_by = regression if self.design.allows_all_cov_types else estimator
        errors_shared_by = estimator if cov_type.startswith("BC") else shared_by
        # BC-HC2 has the degrees of freedom of HC2.
        df_cov_type = cov_type.removeprefix("BC-") if method.satterthwaite else None
        df = ("df", dist != "normal" and shared_by, method.satterthwaite or dist, df_cov_type)
        skewness = ("skewness", estimator, cov_type) if dist == "skew" else ("skewness",)
        return ("estimate", estimator), ("std_error", errors_shared_by, cov_type), df, skewness


def _whitened_covariates(sample: Sample) -> Array | None:
    """The whitened covariates in the user's row order, or None; see `Job`."""
    if sample.design.pooled or not sample.available.can_fit("ols"):
        return None
    assert sample.rows
    w = np.empty(sample.rows.x.shape)
    for block in fitted_blocks(sample.rows, sample.regression("ols").solution) if len(w) else ():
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
            found = job.tested(effects) if job.tested else (effects.estimate, effects.std_error)
            draws[estimate], draws[std_error] = found
            draws["fallback",] |= effects.fallback.any(1)
        if estimate not in draws:
            draws[estimate] = fitted.point_estimates()
        if df not in draws:
            draws[df] = fitted.df()
        if fitted.method.dist == "skew":
            draws[skewness] = fitted.skewness()


def run_job(job: Job, execution: Execution) -> Draws:
    """Run all batches, and return arrays that have one row for each assignment."""
    draws: Draws = {}
    for k, batch in enumerate(run_batches(job, execution)):
        for key, values in batch.items():
            if key not in draws:
                draws[key] = np.empty((job.reps, *values.shape[1:]), values.dtype)
            draws[key][k * job.batch_size :][: len(values)] = values
    return draws
