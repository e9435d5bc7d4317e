"""Computing a factor's value from cleaned columns."""

from typing import Any

import numpy as np
import pandas as pd

from . import _patsy
from ._columns import Labels, Numbers, Role, Value, read
from ._factors import Factor, Input
from ._linalg import Array


def _argument(value: Value, item: Input, rows: Array, wants_dates: bool) -> Any:
    """A cleaned column in the form that an expression expects."""
    if isinstance(value, Numbers):
        if value.is_time and wants_dates:
            return value.source[rows].reset_index(drop=True)
        # Floats, because int8 arithmetic wraps around.
        numbers = value.array()[rows].astype(float)
        if value.source.dtype.kind in "iu" and (np.abs(numbers) > 2**53).any():
            raise ValueError(
                f"Column {item.column!r} holds whole numbers too long to compute with in a "
                "formula. Compute the term as a column first."
            )
        return pd.Series(numbers)
    codes, levels = value.codes[rows], value.levels
    if item.role == "label":
        return Labels(codes, levels)
    if levels.index.dtype.kind == "b":
        return pd.Series(np.append(levels.index.to_numpy(float), np.nan)[codes])
    if levels.ranked:
        return pd.Series(pd.Categorical.from_codes(codes, levels.index, ordered=True))
    return pd.Series(np.append(levels.index.to_numpy(object), np.nan)[codes], dtype=object)


def evaluate(factor: Factor, inputs: list[Value], rows: Array, role: Role) -> Value:
    """The factor's value in the rows of the mask ``rows``; the other rows may hold anything."""
    if factor.code is None:
        return inputs[0]
    data = {
        f"_column{k}": _argument(value, item, rows, factor.wants_dates)
        for k, (value, item) in enumerate(zip(inputs, factor.inputs, strict=True))
    }
    try:
        # What is not finite is reported later, with its rows.
        with np.errstate(all="ignore"):
            result = _patsy.evaluate(factor.code, factor.scope, data)
    except Exception as error:
        raise ValueError(
            f"{factor.name} cannot be computed: {type(error).__name__}: {error}"
        ) from error
    return _spread(_clean(result, factor.name, role, int(rows.sum())), rows)


def _clean(result: Any, name: str, role: Role, length: int) -> Value:
    shape = np.shape(result.codes if isinstance(result, Labels) else result)
    if shape[:1] != (length,) or len(shape) > 2:
        raise ValueError(f"{name} must give one value for each of {length:,} rows, not {shape}.")
    if isinstance(result, pd.Series | pd.DataFrame) and not result.index.is_monotonic_increasing:
        raise ValueError(f"{name} changes the order of the rows. Compute it as a column first.")
    wide = shape[1:] not in ((), (1,))
    if role != "covariate" and (wide or (role == "outcome" and isinstance(result, Labels))):
        what = (
            "The outcome must be one numeric" if role == "outcome" else "The treatment must be one"
        )
        raise ValueError(f"{what} column, which {name} is not.")
    if isinstance(result, Labels):
        return result
    if wide:
        return Numbers(np.asarray(result, dtype=float))
    series = pd.Series(np.ravel(result) if len(shape) == 2 else result)
    if isinstance(series.dtype, pd.CategoricalDtype) and ".map(" in name:
        # Scores given to ordered labels are numbers, though pandas keeps them categorical.
        series = series.astype(object)
    # Text that the formula itself made is meant as labels.
    made_text = role == "covariate" and pd.api.types.infer_dtype(series) == "string"
    return read(series, name, "label" if made_text else role)


def _spread(value: Value, rows: Array) -> Value:
    if rows.all():
        return value
    if isinstance(value, Labels):
        codes = np.full(len(rows), -1, value.codes.dtype)
        codes[rows] = value.codes
        return Labels(codes, value.levels)
    part = value.array()
    numbers = np.zeros((len(rows), *part.shape[1:]))
    numbers[rows] = part
    return Numbers(numbers)
