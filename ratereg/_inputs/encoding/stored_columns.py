"""What the search for missing-value codes needs of the user's frame, once that is released."""

from collections.abc import Hashable
from typing import NamedTuple

import pandas as pd

from ..._base.linalg import Array
from ..advice.numeric_text import is_number
from ..data.columns import Numbers
from ..formula.factors import Factor
from ..request import Request
from .complete_rows import Values


class TermInput(NamedTuple):
    """A column that an expression reads, and the mask of the rows in which it does so."""

    name: Hashable
    factor: Factor
    series: pd.Series
    rows: Array


class StoredColumns(NamedTuple):
    """The columns as the user stores them, where the model's arrays do not show that.

    Attributes
    ----------
    inputs : list of TermInput
        The numeric columns that only expressions read, once for each expression.
    not_numeric : set
        The names of the columns whose numbers are stored as text or as Python objects.
    """

    inputs: list[TermInput]
    not_numeric: set[Hashable]


def _term_inputs(values: Values) -> list[TermInput]:
    """The numeric columns that are in an expression, and are not factors by themselves."""
    inputs = []
    for factor in values.factors:
        if factor.code is None or factor.role == "label" or factor.is_c_call:
            continue
        rows = values.keep
        if factor in values.imputed:
            rows = rows & ~values.imputed[factor]
        for name in factor.columns:
            if name not in values.inputs:
                continue
            series = values.inputs[name]
            if series.dtype.kind in "iuf" or is_number(series.iloc[rows.argmax()]):
                inputs.append(TermInput(name, factor, series, rows))
    return inputs


def stored_columns(frame: pd.DataFrame, values: Values, request: Request) -> StoredColumns:
    """Find the columns inside expressions, and those stored as text, without reading the rows."""
    inputs = _term_inputs(values)
    not_numeric = {found.name for found in inputs if found.series.dtype.kind not in "iuf"}
    for factor, value in values.factors.items():
        if factor.code is not None or not isinstance(value, Numbers):
            continue
        if value.text is not None or value.source.dtype.kind == "O":
            not_numeric.update(factor.columns)
    if request.weights:
        (weights,) = request.weights.series(frame)
        if weights.dtype.kind not in "iuf":
            not_numeric.update(request.weights.names)
    return StoredColumns(inputs, not_numeric)
