"""Each covariate as the outcome of the same design, for a balance table."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._base.messages import Note, TooFewUnitsError, warn
from .._estimation.first_pass import column_qr
from .._inputs.frames import Columns
from .._inputs.from_arrays import describe_arrays
from .._inputs.model_data import ModelData, OutcomeRange
from .._inputs.request import Options, Requirements, make_request
from .reading import read_sample
from .sample import Sample


def covariates_as_outcomes(sample: Sample) -> Iterator[Sample]:
    """For each covariate column, a sample with its observed values as the outcome."""
    if sample.cells.weighted:
        sample.require_data("A balance table with weights")
    info = replace(sample.info, outcome_range=OutcomeRange(False), covariates=(), terms=())
    available = replace(sample.available, interacted=True, covariates=False, totals=None)
    means, squares = sample.cells.x_means, sample.cells.x_squares
    for k, name in enumerate(sample.info.covariates):
        if indicators := sample.info.imputed.get(k):
            data = sample.require_data("A balance table with missing='indicator'")
            try:
                yield _observed(
                    data, name, np.where(data.x[[*indicators]].any(0), np.nan, data.x[k])
                )
            except ValueError:
                message = f"The balance table omits {name!r}, which has too few observed values."
                warn([Note("omitted variable", message)])
            continue
        cells = column_qr(sample.cells, means[..., k], squares[..., k], k + 1)
        if rows := sample.rows:
            rows = replace(rows.without_covariates(), y=rows.x[k, rows.order], origin=cells.origin)
        whitening = sample.whitening.without_covariates()
        yield Sample(replace(info, outcome=name), available, cells, whitening, rows, None)


def _observed(data: ModelData, name: str, values: Array) -> Sample:
    """The design restricted to the rows in which ``values`` is not missing."""
    info = data.info

    def named(column: Array | None, name: str | None) -> pd.Series | None:
        return None if column is None else pd.Series(column, name=name)

    strata = None if info.strata is None else np.asarray(info.strata.to_flat_index())[data.stratum]
    options = Options(
        strata=None
        if strata is None
        else pd.Series(strata, name=info.strata_name, dtype="category"),
        cluster=named(data.cluster, info.cluster_name),
        weights=named(data.weights, info.weights_name),
        incomplete_strata="raise" if strata is None else "drop",
    )
    frame, spec = describe_arrays(values, data.arm, None, True)
    sample = read_sample(frame, make_request(spec, Columns(frame), options, Requirements()))
    if len(sample.info.arms) < len(info.arms):
        raise TooFewUnitsError(f"An arm has no observed value of {name!r}.")
    labels = replace(sample.info, treatment=info.treatment, arms=info.arms, effects=info.effects)
    return replace(sample, info=replace(labels, outcome=name))
