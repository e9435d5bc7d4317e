"""Fit several outcomes with one reading of the rows, where they have the same regressors.

A least-squares fit reads the rows twice. The first pass computes the R factor of ``[1, x, y]`` in
each cell (one arm of one stratum), which gives the slopes. The second pass computes each row's
residual and leverage, and adds up the sums that the estimator and its variance need. Most of the
work in both passes concerns only the covariates x, and `fit_many` would repeat that work for every
outcome.

Which fits share
    Those that have the same complete rows, treatment, covariates and model (interacted or
    additive). They come from one call, and so also have the same strata, clusters, weights and
    method. A large group is split into batches of `_max_sharing_first_pass`.
What they share
    The rows are sorted once, and one first pass decomposes ``[1, x, y_1, y_2, ...]``. Where
    `max_sharing_both_passes` allows it, one second pass also computes the leverages once and the
    sums of all the outcomes. The matrix traces in Satterthwaite's degrees of freedom, which depend
    on no outcome, are also computed once.
When only the first pass is shared
    With clusters; with ridge, or an estimator that is fitted to weighted totals; and if any fit of
    the batch fails. Each fit then makes its own second pass when it needs one. Unweighted means
    need none. If the first pass shows that the slopes must be pooled over the strata, each fit
    starts again from the sorted rows.
When nothing is shared
    On Dask; if the design pools the covariates' slopes from the start; if the cells have too few
    rows for a second outcome; and for an outcome that matches no other, as when it has missing
    values of its own. Such an outcome is fitted exactly as `fit` would fit it.
Why the results equal those of separate fits
    A QR decomposition works from left to right, so the R factor of ``[1, x]`` does not depend on
    the outcomes that follow. Each outcome's column holds its own projection on ``[1, x]`` and the
    norm of its own residual, from which `decompose` recovers the R factor of ``[1, x, y_k]``. In
    the second pass the leverages and traces depend on no outcome, and every other sum depends on
    just one. So only the order of the arithmetic differs, and the results agree up to rounding.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._base.messages import attempt
from .._base.sorted_rows import SortedRows
from .._inputs.model_data import ModelData
from .._methods.designs import Design
from .._regression.least_squares import LeastSquares
from ..solver import CellQR, decompose
from .fitted import FittedExperiment, prepare
from .reading import Encoded

Key = TypeVar("Key")

# The first pass takes the cross-products of all outcomes, whose cost grows as their square.
_MAX_OUTCOMES = 64


def fit_together(encoded: Mapping[Key, Encoded]) -> dict[Key, FittedExperiment | ValueError]:
    """Fit each encoded outcome, sharing the passes over the rows where that is possible.

    The result has the same keys. Each value is the fit, or the error that prevented that fit.
    """
    fits: dict[Key, FittedExperiment | ValueError] = {}
    for keys in _batches(encoded):
        batch = [encoded[key] for key in keys]
        fits.update(zip(keys, _fit_batch(batch), strict=True))
    return fits


def max_sharing_both_passes(fitted: FittedExperiment) -> int:
    """How many outcomes can share both passes under this fit's method; one if none can."""
    sample = fitted.original
    on_totals = fitted.sample is not sample
    # Only the second pass of least squares, on the user's rows in memory, takes several outcomes.
    if sample.data is None or sample.design.clusters or on_totals:
        return 1
    if not isinstance(fitted.regression, LeastSquares):
        return 1
    return _max_sharing_first_pass(sample.data, sample.design)


def _max_sharing_first_pass(data: ModelData, design: Design) -> int:
    """How many outcomes can share the first pass; one if none can."""
    covariates = len(data.x)
    if design.pooled and covariates:
        # Pooled slopes have a first pass of another kind, which takes a single outcome.
        return 1
    # Each cell's R factor is square. With no more columns than the average cell has rows, the R
    # factors take about as much memory as the data at most.
    rows_per_cell = len(data.y) // design.counts.size
    return int(np.clip(rows_per_cell - covariates, 1, _MAX_OUTCOMES))


def _batches(encoded: Mapping[Key, Encoded]) -> Iterator[list[Key]]:
    """Yield the keys of each batch of outcomes that will share a first pass."""
    groups: dict[tuple[Hashable, int], list[Key]] = {}
    for key, outcome in encoded.items():
        if outcome.data is None:
            # A Dask frame has no rows in memory.
            yield [key]
            continue
        # The encoder gives the very same object x to outcomes whose rows, treatment and covariates
        # are the same, so its identity stands for all three.
        batch_size = _max_sharing_first_pass(outcome.data, outcome.design)
        own_estimator = outcome.request.requirements.only_estimator
        model = id(outcome.data.x), outcome.info.interacted, own_estimator
        groups.setdefault((model, batch_size), []).append(key)
    for (_, batch_size), keys in groups.items():
        for start in range(0, len(keys), batch_size):
            yield keys[start : start + batch_size]


def _fit_batch(batch: Sequence[Encoded]) -> list[FittedExperiment | ValueError]:
    """Fit one batch of outcomes, with one first pass and, if possible, one second pass."""
    if len(batch) == 1:
        return [attempt(_fit, batch[0])]
    stacked_rows = _sort_together(batch)
    stacked_cells = decompose(stacked_rows)
    first_passes = _split_first_pass(stacked_cells, stacked_rows)
    results = [
        attempt(_fit, outcome, first_pass)
        for outcome, first_pass in zip(batch, first_passes, strict=True)
    ]
    fits = [result for result in results if isinstance(result, FittedExperiment)]
    all_succeeded = len(fits) == len(results)
    # The fits have the same design and method, so the first speaks for all.
    if all_succeeded and max_sharing_both_passes(fits[0]) > 1 and fits[0].regression.reads_rows:
        _share_second_pass(fits, stacked_cells, stacked_rows)
    return results


def _fit(outcome: Encoded, first_pass: tuple[CellQR, SortedRows] | None = None) -> FittedExperiment:
    """Fit one outcome, which makes its own first pass unless it is given the result."""
    assert outcome.request.choices
    return FittedExperiment(outcome.sample(first_pass), outcome.request.choices)


def _sort_together(batch: Sequence[Encoded]) -> SortedRows:
    """Sort the common rows by cell, with all of the batch's outcomes as their y."""
    datasets = [outcome.data for outcome in batch if outcome.data is not None]
    outcomes = np.array([data.y for data in datasets])
    # `sort` expects an axis of simulated assignments, whose length here is one.
    return datasets[0].sort(y=outcomes[:, None])


def _split_first_pass(cells: CellQR, rows: SortedRows) -> Iterator[tuple[CellQR, SortedRows]]:
    """Yield, for each outcome, the R factors and the sorted rows of a first pass of its own.

    ``cells`` has all strata of the first outcome, then all strata of the second, and so on.
    """
    outcomes = len(rows.y)
    r_factors = np.split(cells.r, outcomes)
    origins = np.split(cells.origin, outcomes)
    for y, r, origin in zip(rows.y, r_factors, origins, strict=True):
        yield CellQR(r, rows.counts, origin, cells.weighted), replace(rows, y=y, origin=origin)


def _share_second_pass(
    fits: Sequence[FittedExperiment], stacked_cells: CellQR, stacked_rows: SortedRows
) -> None:
    """Make one second pass for all the outcomes, and give each fit's regression its own sums."""
    first = fits[0]
    # The traces do not depend on the outcome, so the first fit computes them for all.
    prepare([first])
    trace_cache = _least_squares(first).trace_cache

    # A temporary fit treats the outcomes as further strata. Every formula works within a stratum,
    # so the outcomes do not mix.
    whitening = first.original.whitening.tile(len(fits), rows_are_whitened=False)
    sample = replace(first.original, cells=stacked_cells, whitening=whitening, rows=stacked_rows)
    stacked = first.for_sample().on(sample)
    # The effects are discarded. Asking for them computes just the sums that this method needs.
    stacked.effects()

    sums_by_outcome = _least_squares(stacked).sums_by_outcome(len(fits))
    for fitted, sums in zip(fits, sums_by_outcome, strict=True):
        regression = _least_squares(fitted)
        regression.accept_sums(sums)
        regression.trace_cache = trace_cache


def _least_squares(fitted: FittedExperiment) -> LeastSquares:
    """The fit's regression, which `max_sharing_both_passes` has found to be least squares."""
    assert isinstance(fitted.regression, LeastSquares)
    return fitted.regression
