"""Each covariate as the outcome of the same design, for a balance table."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._base.linalg import Array
from ..._base.messages import Note, TooFewUnitsError, warn
from ..._fitting.reading import read_sample
from ..._fitting.sample import Sample
from ..._inputs.data.frames import Columns
from ..._inputs.formula.from_arrays import describe_arrays
from ..._inputs.model_data import CovariateTerm, ModelData, OutcomeRange
from ..._inputs.request import Options, Requirements, make_request
from ..._regression.first_pass import column_qr
from ...solver import CellQR


def variables(sample: Sample) -> Iterator[CovariateTerm]:
    """Yield each categorical whose levels its columns determine, and each other column."""
    info = sample.info
    for term in info.terms:
        if term.coding is not None and not info.trim and _level_coefficients(term) is not None:
            yield term
        else:
            yield from (CovariateTerm(column, (column,)) for column in term.columns)
    # The rest are the missingness indicators, or the columns of a model that was made from arrays.
    others = itertools.islice(info.covariates, sum(len(term.columns) for term in info.terms), None)
    yield from (CovariateTerm(column, (column,)) for column in others)


def _level_coefficients(term: CovariateTerm) -> Array | None:
    """The map from ``[1, columns]`` to the levels' indicators; None if there is no such map."""
    assert term.coding is not None
    coding = np.column_stack([np.ones(len(term.levels)), term.coding])
    inverse = np.linalg.pinv(coding)
    return inverse if np.allclose(coding @ inverse, np.eye(len(coding))) else None


def observed_values(data: ModelData, term: CovariateTerm) -> Array:
    """A term's columns, with NaN in place of imputed values."""
    start = data.info.covariates.index(term.columns[0])
    imputed = data.x[[*data.info.imputed.get(start, ())]].any(0)
    return np.where(imputed, np.nan, data.x[start : start + len(term.columns)])


def _columns(
    sample: Sample, term: CovariateTerm
) -> Iterator[tuple[str | None, str, CellQR, Array | None]]:
    """Yield the level, the name, the cell summaries and any values of each of a term's lines."""
    cells, k = sample.cells, sample.info.covariates.index(term.columns[0])
    values = observed_values(sample.data, term) if sample.data else None
    if term.coding is None:
        qr = column_qr(cells, cells.x_means[..., k], cells.x_squares[..., k], k + 1)
        yield None, term.name, qr, None if values is None else values[0]
        return
    means = (cells.x_means + cells.origin[:, None, 1:-1])[..., k : k + len(term.columns)]
    # A level whose indicator is a column keeps that column's name, which labels= may refer to.
    names = {
        column.tobytes(): name for name, column in zip(term.columns, term.coding.T, strict=True)
    }
    coefficients, identity = _level_coefficients(term), np.eye(len(term.levels))
    assert coefficients is not None
    for level, indicator, (constant, *slopes) in zip(
        term.levels, identity, coefficients.T, strict=True
    ):
        share = (constant + means @ slopes).round(13).clip(0, 1)
        qr = column_qr(cells, share, cells.weight_sum * share * (1 - share), 0)
        name = names.get(indicator.tobytes(), f"{term.name}[{level}]")
        yield (
            level,
            name,
            qr,
            None if values is None else np.abs(constant + np.dot(slopes, values)).round(),
        )


def as_outcomes(sample: Sample, term: CovariateTerm) -> Iterator[tuple[str | None, Sample]]:
    """Yield each level of a term, or None, and a sample with its observed values as the outcome."""
    if sample.cells.weighted:
        sample.require_data("A balance table with weights")
    k = sample.info.covariates.index(term.columns[0])
    binary = OutcomeRange(bool(term.levels or sample.dummies[k]))
    available = replace(sample.available, interacted=True, covariates=False, totals=None)
    for level, name, cells, values in _columns(sample, term):
        if k in sample.info.imputed:
            data = sample.require_data("A balance table with missing='indicator'")
            assert values is not None
            try:
                yield level, _observed(data, name, values)
            except ValueError:
                message = f"The balance table omits {name!r}, which has too few observed values."
                warn([Note("omitted variable", message)])
            continue
        info = replace(sample.info, outcome=name, outcome_range=binary, covariates=(), terms=())
        rows, column = sample.rows, None
        if rows and sample.data and values is not None:
            rows = replace(rows.without_covariates(), y=values[rows.order], origin=cells.origin)
            column = replace(sample.data, info=info, y=values, x=rows.x)
        whitening = sample.whitening.without_covariates()
        yield level, Sample(info, available, cells, whitening, rows, column)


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
