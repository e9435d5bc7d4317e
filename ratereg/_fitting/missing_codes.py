"""Recognize numbers such as -99 or 999 that a file uses in place of missing values."""

import ast
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._base.messages import Note, count, listing
from .._inputs.advice.remedies import column_fix
from .._inputs.encoding.stored_columns import StoredColumns
from .._inputs.formula.factors import Factor
from .._inputs.formula.missing_values import columns_in
from .._inputs.model_data import ModelData
from .._inputs.request import Request
from .._regression.first_pass import Cells, arm_moments, overall_moments


def _usual_codes() -> frozenset[float]:
    """9, 99, 999 and so on, their neighbours 98 and 997, 66, 777 and 99.9, of either sign."""
    codes: set[float] = {9}
    for digits in range(2, 10):
        nines = 10**digits - 1
        codes |= {nines, nines - 1, nines - 2, nines - 3}
        codes |= {int(digit * digits) for digit in "678"}
    for digits in range(2, 6):
        decimals = [float("9" * digits + fraction) for fraction in (".9", ".99")]
        codes |= {*decimals, *np.array(decimals, np.float32).tolist()}
    return frozenset(float(sign * code) for code in codes for sign in (1, -1))


_CODES = _usual_codes()
# A code must lie this many times the range of the other values beyond them.
_MIN_DISTANCE = 3
# The same for a code such as -99 below the other values, which is seldom a real value.
_MIN_DISTANCE_IF_NEGATIVE = 1
# A column is read to its end only if this many first rows show a code, or if the later rows raise
# the standard deviation by more than the factor below. Codes that do neither hardly matter.
_FIRST_ROWS = 2000
_MAX_SD_RATIO = 1.1


def _suspects(columns: Array) -> list[bool]:
    """For each row of ``columns``, whether its smallest or its largest value is a usual code."""
    extremes = zip(columns.min(1).tolist(), columns.max(1).tolist(), strict=True)
    return [low in _CODES or high in _CODES for low, high in extremes]


def _overall_sds(cells: Cells) -> Array:
    """The standard deviations of the outcome and of the covariates, from the first pass."""
    means, root_squares = cells.outcome_only.y_moments
    means = means + cells.origin[:, -1:]
    by_cell = (values.reshape(-1, 1) for values in (cells.weight_sum, means, root_squares**2))
    _, of_outcome = overall_moments(*by_cell)
    _, of_covariates = overall_moments(*arm_moments(cells))
    return np.append(of_outcome, of_covariates)


def _far_codes(values: Array) -> Array:
    """The values that are usual codes, far from all others, and fewer than the others."""
    # Such a value is the smallest or the largest, which are much quicker to find than all codes.
    if not _ends_in_code(values):
        return values[:0]
    is_code = np.isin(values, list(_CODES))
    codes = values[is_code]
    others = values[~is_code]
    if len(others) <= len(codes) or np.ptp(others) == 0:
        return codes[:0]
    distance = np.maximum(others.min() - codes, codes - others.max()) / np.ptp(others)
    limit = np.where(codes < -9, _MIN_DISTANCE_IF_NEGATIVE, _MIN_DISTANCE)
    return np.asarray(codes[distance > limit])


def _sample_rows(n_rows: int) -> Array | slice:
    """The first rows, and as many spread over the rest, since a late site may have its own code."""
    if n_rows <= 2 * _FIRST_ROWS:
        return slice(None)
    return np.append(
        np.arange(_FIRST_ROWS), np.linspace(_FIRST_ROWS, n_rows - 1, _FIRST_ROWS, dtype=int)
    )


def _ends_in_code(values: Array) -> bool:
    """Whether the smallest or the largest value that is not missing is a usual code."""
    low = float(np.fmin.reduce(values, initial=np.inf))
    high = float(np.fmax.reduce(values, initial=-np.inf))
    return low in _CODES or high in _CODES


def _as_floats(series: pd.Series, rows: Array | slice) -> Array:
    """Some rows of a column as doubles, with NaN for anything that is not a number."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf":
        return np.asarray(series.to_numpy()[rows], float)
    part = series.iloc[rows]
    if part.dtype.kind not in "iuf":
        part = pd.to_numeric(part.astype(object), errors="coerce")
    return np.asarray(part.to_numpy(float, na_value=np.nan))


def _unhandled(found: Array, factor: Factor, name: Hashable) -> Array:
    """The codes found in a column, less those that the expression names or treats as labels."""
    assert factor.code is not None
    named = []
    for node in ast.walk(ast.parse(factor.code, mode="eval")):
        match node:
            case ast.Constant(int() | float() as number):
                named.append(number)
            case ast.Compare(ast.Name() as column, [ast.Eq() | ast.NotEq()]) | ast.Call(
                ast.Attribute(ast.Name() as column, "isin" | "map")
            ):
                if factor.columns.index(name) in columns_in(column):
                    return found[:0]
    return found[~np.isin(np.abs(found).round(2), named)]


class _Found(NamedTuple):
    """The values of one column that look like codes. ``subject`` names the column in a message."""

    subject: str
    name: Hashable
    codes: Array


def _in_model_columns(request: Request, data: ModelData, is_suspect: Array) -> Iterator[_Found]:
    """Search the outcome and the covariates that the mask ``is_suspect`` marks."""
    for k in np.flatnonzero(is_suspect).tolist():
        if k == 0:
            role, name, values = "outcome", data.info.outcome, data.y
            if request.requirements.keeps_missing_outcome:
                values = values[data.extra["observed"]]
        else:
            # The order of the rows does not matter here.
            role, name, values = "covariate", data.info.covariates[k - 1], data.x.stored[k - 1]
        yield _Found(f"{role} {name!r}", name, _far_codes(values))


def _in_options(request: Request, data: ModelData) -> Iterator[_Found]:
    """Search the weights, and the estimand's further columns, such as a denominator."""
    rows = _sample_rows(len(data.y))
    for option, factor in request.spec.extra.items():
        if _ends_in_code(data.extra[option][rows]):
            yield _Found(
                f"{factor.role} {factor.name!r}", factor.name, _far_codes(data.extra[option])
            )
    if request.weights and data.weights is not None:
        sample = data.weights[rows]
        is_suspect = _ends_in_code(sample)
        if len(sample) < len(data.weights):
            variance_over_squared_mean = sample.var() / sample.mean() ** 2
            is_suspect |= (
                data.info.weight_effect - 1 > _MAX_SD_RATIO**2 * variance_over_squared_mean
            )
        if is_suspect:
            (name,) = request.weights.names
            yield _Found(f"column of weights {name!r}", name, _far_codes(data.weights))


def _in_expressions(stored: StoredColumns, suspect_terms: list[str]) -> Iterator[_Found]:
    """Search the columns of expressions. Those of ``suspect_terms`` are read to their end."""
    for name, factor, series, rows in stored.inputs:
        sample = _as_floats(series, _sample_rows(len(series)))
        if _ends_in_code(sample) or factor.name in suspect_terms:
            values = _as_floats(series, rows)
            found = _unhandled(_far_codes(values[np.isfinite(values)]), factor, name)
            yield _Found(f"column {name!r} in {factor.name}", name, found)


def missing_code_notes(
    request: Request, data: ModelData, cells: Cells, stored: StoredColumns
) -> Iterator[Note]:
    """Warn of each column in which some values look like codes for missing."""
    first_rows = np.concatenate([data.y[None, :_FIRST_ROWS], data.x.of_first_rows(_FIRST_ROWS)])
    is_suspect = np.array(_suspects(first_rows))
    if len(data.y) > _FIRST_ROWS:
        is_suspect |= _overall_sds(cells) > _MAX_SD_RATIO * first_rows.std(1)
    names = (data.info.outcome, *data.info.covariates)
    suspect_terms = [names[k] for k in np.flatnonzero(is_suspect)]
    inside = [found for found in _in_expressions(stored, suspect_terms) if len(found.codes)]
    # A code that an expression passes on is reported for its column alone, which has a remedy.
    coded = {found.name for found in inside}
    reported: set[Hashable] = {term.factor.name for term in stored.inputs if term.name in coded}
    for found in (
        *inside,
        *_in_model_columns(request, data, is_suspect),
        *_in_options(request, data),
    ):
        if len(found.codes) and found.name not in reported:
            reported.add(found.name)
            yield _describe(request, found, found.name in stored.not_numeric)


def _describe(request: Request, found: _Found, needs_conversion: bool) -> Note:
    rounded = found.codes.round(2)
    codes = [int(code) if code.is_integer() else code for code in np.unique(rounded).tolist()]
    remedy = "."
    if found.name in request.columns:
        numbers = "COLUMN"
        if needs_conversion:
            numbers = "pd.to_numeric(COLUMN.astype(object), errors='coerce')"
        if not np.array_equal(rounded, found.codes):
            # In single precision, 99.9 differs from the double that the code has.
            numbers += ".astype(float).round(2)"
        with request.message_context():
            remedy = column_fix(found.name, f"COLUMN.mask({numbers}.isin({codes}))")
    text = (
        f"The {found.subject} is {listing(codes)} in {count(len(found.codes), 'row')}, far from "
        "all its other values, and is analysed as it is. If such a number is a code for a missing "
        f"value, the results are wrong, and you must set it to missing{remedy}"
    )
    return Note("missing-value code", text)
