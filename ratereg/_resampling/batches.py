"""Fit many assignments at once, in batches.

A batch runs through the same code as `fit`, with each assignment as an additional set of strata.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.cell_order import Covariates
from .._base.linalg import THREADED_COST, Array
from .._base.options import Choices, Method
from .._fitting.fitted import Effects, FittedExperiment, prepare
from .._fitting.sample import Sample
from .._methods.assignments import Assignments
from .._methods.estimators import ESTIMATORS
from .._regression.first_pass import Cells, first_pass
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

# A key is one of a method's `DrawKeys`, or ("degenerate", kind) for a kind in DEGENERATE_NOTES.
DrawKey = tuple[str, ...]
# The recorded values, each with one row per assignment.
Draws = dict[DrawKey, Array]


class DrawKeys(NamedTuple):
    """Where `Draws` has one method's values; ``skewness`` is None unless ``dist="skew"``."""

    estimate: DrawKey
    std_error: DrawKey
    df: DrawKey
    skewness: DrawKey | None


class MethodGroup:
    """The methods that are fitted to the same rows, and those rows.

    The rows are the user's rows, with raw or whitened covariates, or else the cluster totals.

    Attributes
    ----------
    whitened : bool
        Whether ``data`` holds the whitened covariates ``w`` in place of the raw ones.
    origin : ndarray of shape (strata, p + 2)
        The point that is subtracted from ``[1, x, y]`` for accuracy. Each further outcome adds a
        column.
    outcomes : ndarray
        As in `Job`, for these rows.
    first_rows : ndarray or slice
        For each row, a row of the user's data that is always in the same arm.
    """

    def __init__(self, fitted: FittedExperiment, outcomes: Array, w: Array | None) -> None:
        sample = fitted.sample
        self.available = sample.available
        self.whitening = sample.whitening
        self.whitened = w is not None
        self.data = sample.require_data("A simulation")
        if w is not None:
            self.data = replace(self.data, x=Covariates(w))
        if outcomes.ndim > 2:
            self.origin = self.data.sort(y=outcomes.swapaxes(1, 2)).origin
        else:
            self.origin = sample.cells.origin
        if w is not None:
            # The whitened covariates are already centred, so only the outcomes keep an origin.
            of_outcomes = self.origin[:, -_count_outcomes(outcomes) :]
            self.origin = np.pad(of_outcomes, ((0, 0), (len(w) + 1, 0)))
        self.first_rows, self.outcomes = fitted.aggregate(outcomes)
        self.methods: list[Method] = []

    def refit(self, arm: Array) -> list[FittedExperiment]:
        """Apply each method to a batch of assignments, of shape (assignments, n)."""
        arm = arm[:, self.first_rows]
        info = self.data.info
        rows = self.data.sort(self.origin, self._observed_outcomes(arm), arm)
        whitening = self.whitening.tile(len(arm) * _count_outcomes(self.outcomes), self.whitened)
        if self.whitened:
            rows = rows.with_cached_blocks()
            cells: Cells = decompose(rows, whitened=True)
        else:
            cells, rows = first_pass(rows, self.available.design.pooled, info.has_size_column)
        sample = Sample(info, self.available, cells, whitening, rows, data=None)
        return [FittedExperiment(sample, Choices(), method) for method in self.methods]

    def _observed_outcomes(self, arm: Array) -> Array:
        """Each row's outcome under each assignment, or just once if no arm affects the outcome."""
        n, arms = self.outcomes.shape[-2:]
        if arms == 1:
            return self.outcomes.swapaxes(-1, -2)
        # This is outcomes[np.arange(n), arm], but a flat index is faster.
        return self.outcomes.ravel().take(arm + arms * np.arange(n))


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
    threaded : bool
        Whether the batches run on threads if the user gives no executor.
    """

    def __init__(
        self,
        sample: Sample,
        outcomes: Array,
        assignments: Assignments,
        methods: list[Method],
        tested: Callable[[Effects], tuple[Array, Array]] | None = None,
    ) -> None:
        self.outcomes = outcomes
        self.assignments = assignments
        self.reps = assignments.reps
        self.methods = methods
        self.tested = tested
        self.data = sample.require_data("A simulation")
        self.design = sample.design
        self.w = _whitened_covariates(sample)
        self.groups = _group_methods(sample, methods, outcomes, self.w)

        counts = self.data.info.counts
        n = len(self.data.y)
        q = len(self.data.x) + 2
        stacked = _count_outcomes(outcomes)
        # A draw has the rows of [1, x] and of the outcomes, and a q by q matrix for each cell.
        values_per_effect = n * (q - 1 + stacked) + stacked * counts.size * q * q
        effects = counts.shape[1] - 1
        self.batch_size = max(BATCH_VALUES // (values_per_effect * effects), 1)
        # For large data, BLAS has its own threads.
        self.threaded = bool(q * q * counts.max() < THREADED_COST and n <= 10**5)

    def run(self, start: int) -> Draws:
        """Apply the methods to the batch of assignments that starts at this one."""
        arm = self.assignments.take(start, min(start + self.batch_size, self.reps))
        draws: Draws = {("degenerate", kind): np.zeros(len(arm), bool) for kind in DEGENERATE_NOTES}
        for group in self.groups:
            self._record(group.refit(arm), draws)
        return draws

    def _record(self, fits: list[FittedExperiment], draws: Draws) -> None:
        """Add to ``draws`` the fits' estimates, standard errors, df and flags of degeneracy."""
        prepare(fits)
        for regression in {fitted.regression for fitted in fits}:
            for kind, cells in regression.degenerate().items():
                flags = draws["degenerate", kind]
                flags |= cells.reshape(len(flags), -1).any(1)
        for fitted in fits:
            keys = self.draw_keys(fitted.method)
            if keys.std_error not in draws:
                effects = fitted.effects()
                if self.tested:
                    draws[keys.estimate], draws[keys.std_error] = self.tested(effects)
                else:
                    draws[keys.estimate] = effects.estimate
                    draws[keys.std_error] = effects.std_error
                draws["degenerate", "fallback"] |= effects.fallback.any(1)
            if keys.estimate not in draws:
                draws[keys.estimate] = fitted.point_estimates()
            if keys.df not in draws:
                draws[keys.df] = fitted.df()
            if keys.skewness is not None:
                draws[keys.skewness] = fitted.skewness()

    def draw_keys(self, method: Method) -> DrawKeys:
        """Return the keys in `Draws` of a method's estimates, standard errors, df and skewness.

        A key names only what the values depend on. Methods whose values are identical therefore
        share a key, and the values are computed only once.
        """
        estimator = method.estimator
        cov_type = method.cov_type
        # The estimators of one regression have the same residuals, unless the design has clusters,
        # weights or pooled slopes.
        if self.design.allows_all_cov_types:
            residuals_of = ESTIMATORS[estimator].regression.__name__
        else:
            residuals_of = estimator
        # A bias-corrected standard error also depends on the estimate.
        std_error_of = estimator if cov_type.startswith("BC") else residuals_of

        df: DrawKey
        if method.satterthwaite:
            # BC-HC2 has the degrees of freedom of HC2.
            df = ("df", "satterthwaite", residuals_of, cov_type.removeprefix("BC-"))
        elif method.dist == "t":
            df = ("df", "t", residuals_of)
        else:
            df = ("df", "normal")
        return DrawKeys(
            estimate=("estimate", estimator),
            std_error=("std_error", std_error_of, cov_type),
            df=df,
            skewness=("skewness", estimator, cov_type) if method.dist == "skew" else None,
        )


def _count_outcomes(outcomes: Array) -> int:
    """The number of outcomes in the ``outcomes`` of a `Job`."""
    return len(outcomes) if outcomes.ndim > 2 else 1


def _whitened_covariates(sample: Sample) -> Array | None:
    """The whitened covariates in the user's row order, or None; see `Job`."""
    if sample.design.pooled or not sample.available.can_fit("ols"):
        return None
    assert sample.rows
    w = np.empty(sample.rows.x.shape)
    if len(w) == 0:
        return w
    for block in fitted_blocks(sample.rows, sample.regression("ols").solution):
        # A block's z is [1, w] times the root of each row's weight.
        w[:, sample.rows.order[block.positions]] = (block.z[:, 1:] / block.z[:, :1]).swapaxes(0, 1)
    return w


def _group_methods(
    sample: Sample, methods: list[Method], outcomes: Array, w: Array | None
) -> list[MethodGroup]:
    """Group the methods by the rows that they need, so that a group sorts each batch only once."""
    groups: dict[tuple[Sample, bool], MethodGroup] = {}
    for method in methods:
        fitted = FittedExperiment(sample, Choices(), method)
        regression = sample.available.regression(method.estimator)
        whitened = w is not None and fitted.sample is sample and regression.whitened
        key = (fitted.sample, whitened)
        if key not in groups:
            groups[key] = MethodGroup(fitted, outcomes, w if whitened else None)
        groups[key].methods.append(method)
    return list(groups.values())


def run_job(job: Job, execution: Execution) -> Draws:
    """Run all batches, and return arrays that have one row for each assignment."""
    draws: Draws = {}
    for k, batch in enumerate(run_batches(job, execution)):
        start = k * job.batch_size
        for key, values in batch.items():
            if key not in draws:
                draws[key] = np.empty((job.reps, *values.shape[1:]), values.dtype)
            draws[key][start : start + len(values)] = values
    return draws
