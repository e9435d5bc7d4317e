"""Each covariate as the outcome of the same design, for a balance table."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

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
from ..._methods.available_methods import AvailableMethods
from ..._regression.first_pass import column_qr
from ...solver import CellQR


class _Outcome(NamedTuple):
    """A numeric column, or the indicator of one level of a categorical, to be used as an outcome.

    Attributes
    ----------
    level : str or None
        None for a numeric column.
    name : str
    cells : CellQR
        The outcome's summary in each cell, which is derived from the covariates' summaries.
    values : ndarray or None
        Each row's value, which is NaN where the value was imputed. None on Dask.
    """

    level: str | None
    name: str
    cells: CellQR
    values: Array | None


def variables(sample: Sample) -> Iterator[CovariateTerm]:
    """Yield each categorical whose levels its columns determine, and each other column."""
    info = sample.info
    for term in info.terms:
        if term.coding is not None and not info.trim and _level_coefficients(term) is not None:
            yield term
        else:
            for column in term.columns:
                yield CovariateTerm(column, (column,))
    # The rest are the missingness indicators, or the columns of a model that was made from arrays.
    columns_in_terms = sum(len(term.columns) for term in info.terms)
    for column in info.covariates[columns_in_terms:]:
        yield CovariateTerm(column, (column,))


def _level_coefficients(term: CovariateTerm) -> Array | None:
    """The map from ``[1, columns]`` to the levels' indicators; None if there is no such map."""
    assert term.coding is not None
    coding = np.column_stack([np.ones(len(term.levels)), term.coding])
    inverse = np.linalg.pinv(coding)
    return inverse if np.allclose(coding @ inverse, np.eye(len(coding))) else None


def observed_values(data: ModelData, term: CovariateTerm) -> Array:
    """A term's columns, with NaN in place of imputed values."""
    start = data.info.covariates.index(term.columns[0])
    indicators = list(data.info.imputed.get(start, ()))
    is_imputed = data.x[indicators].any(0)
    values = data.x[start : start + len(term.columns)]
    values[:, is_imputed] = np.nan
    return values


def _numeric_outcome(sample: Sample, term: CovariateTerm, position: int) -> _Outcome:
    """The covariate column at this position, as an outcome."""
    cells = sample.cells
    values = None if sample.data is None else observed_values(sample.data, term)[0]
    # The columns of the first pass start with the constant, so the covariate is one further on.
    qr = column_qr(
        cells, cells.x_means[..., position], cells.x_squares[..., position], position + 1
    )
    return _Outcome(level=None, name=term.name, cells=qr, values=values)


def _level_outcomes(sample: Sample, term: CovariateTerm, start: int) -> Iterator[_Outcome]:
    """Yield the indicator of each level of a categorical whose columns begin at ``start``."""
    assert term.coding is not None
    cells = sample.cells
    columns = None if sample.data is None else observed_values(sample.data, term)
    means = (cells.x_means + cells.origin[:, None, 1:-1])[..., start : start + len(term.columns)]
    # A level whose indicator is a column keeps that column's name, which labels= may refer to.
    names = {
        coding.tobytes(): name for name, coding in zip(term.columns, term.coding.T, strict=True)
    }
    coefficients = _level_coefficients(term)
    assert coefficients is not None
    indicators = np.eye(len(term.levels))
    for k, level in enumerate(term.levels):
        constant, *slopes = coefficients[:, k]
        # Rounding removes the error of the pseudo-inverse, and abs() prevents a negative zero.
        share = (constant + means @ slopes).round(13).clip(0, 1)
        values = None if columns is None else np.abs(constant + np.dot(slopes, columns)).round()
        yield _Outcome(
            level=level,
            name=names.get(indicators[k].tobytes(), f"{term.name}[{level}]"),
            cells=column_qr(cells, share, cells.weight_sum * share * (1 - share), 0),
            values=values,
        )


def as_outcomes(sample: Sample, term: CovariateTerm) -> Iterator[tuple[str | None, Sample]]:
    """Yield each level of a term, or None, and a sample with its observed values as the outcome."""
    if sample.cells.weighted:
        sample.require_data("A balance table with weights")
    start = sample.info.covariates.index(term.columns[0])
    outcome_range = OutcomeRange(binary=bool(term.levels or sample.dummies[start]))
    available = replace(sample.available, interacted=True, covariates=False, totals=None)
    outcomes: Iterable[_Outcome]
    if term.coding is None:
        outcomes = [_numeric_outcome(sample, term, start)]
    else:
        outcomes = _level_outcomes(sample, term, start)
    for outcome in outcomes:
        if start not in sample.info.imputed:
            yield outcome.level, _sample_of_all_rows(sample, outcome, outcome_range, available)
            continue
        data = sample.require_data("A balance table with missing='indicator'")
        try:
            observed = _sample_of_observed_rows(data, outcome)
        except ValueError:
            message = (
                f"The balance table omits {outcome.name!r}, which has too few observed values."
            )
            warn([Note("omitted variable", message)])
        else:
            yield outcome.level, observed


def _sample_of_all_rows(
    sample: Sample, outcome: _Outcome, outcome_range: OutcomeRange, available: AvailableMethods
) -> Sample:
    """The same rows and design with this outcome and no covariates. No first pass is needed."""
    info = replace(
        sample.info, outcome=outcome.name, outcome_range=outcome_range, covariates=(), terms=()
    )
    rows = sample.rows
    data = None
    if rows and sample.data and outcome.values is not None:
        rows = replace(
            rows.without_covariates(), y=outcome.values[rows.order], origin=outcome.cells.origin
        )
        data = replace(sample.data, info=info, y=outcome.values, x=sample.data.x.without_columns())
    return Sample(
        info=info,
        available=available,
        cells=outcome.cells,
        whitening=sample.whitening.without_covariates(),
        rows=rows,
        data=data,
    )


def _sample_of_observed_rows(data: ModelData, outcome: _Outcome) -> Sample:
    """The design restricted to the rows in which the outcome is not missing."""
    info = data.info
    options = _design_options(data)
    frame, spec = describe_arrays(outcome.values, data.arm, exog=None, interacted=True)
    sample = read_sample(frame, make_request(spec, Columns(frame), options, Requirements()))
    if len(sample.info.arms) < len(info.arms):
        raise TooFewUnitsError(f"An arm has no observed value of {outcome.name!r}.")
    # The sample was read from the arms' codes, so the user's names must be restored.
    named = replace(
        sample.info,
        outcome=outcome.name,
        treatment=info.treatment,
        arms=info.arms,
        effects=info.effects,
    )
    return replace(sample, info=named)


def _design_options(data: ModelData) -> Options:
    """The strata, clusters and weights of these rows, as options that hold arrays."""
    info = data.info
    options = Options()
    if info.strata is not None:
        labels = np.asarray(info.strata.to_flat_index())[data.stratum]
        strata = pd.Series(labels, name=info.strata_name, dtype="category")
        options = options._replace(strata=strata, incomplete_strata="drop")
    if data.cluster is not None:
        options = options._replace(cluster=pd.Series(data.cluster, name=info.cluster_name))
    if data.weights is not None:
        options = options._replace(weights=pd.Series(data.weights, name=info.weights_name))
    return options
