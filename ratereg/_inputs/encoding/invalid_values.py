"""Refuse the weights and the factors' values that are not missing but cannot be analysed."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..._base.limits import MAX_MAGNITUDE
from ..._base.linalg import Array
from ..._base.messages import StrayValuesError, listing, named
from ..advice.remedies import column_fix, row_loss_phrase
from ..data.columns import Labels, Value, as_floats
from ..formula.factors import Factor


def refuse_invalid_weights(weights: Array, name: Hashable, rows: Array, index: pd.Index) -> None:
    """Refuse negative, infinite, huge or uniformly tiny weights in the mask ``rows``."""
    bad = rows & ((weights < 0) | (weights >= MAX_MAGNITUDE))
    if bad.any():
        fix = column_fix(name, f"COLUMN.mask((COLUMN < 0) | (COLUMN >= {MAX_MAGNITUDE:g}))")
        raise ValueError(
            f"The weights {name!r} hold {listing(np.unique(weights[bad]))} in "
            f"{named('row', index[bad])}; a weight must be finite and not negative, and below "
            f"{MAX_MAGNITUDE:g}. Correct them, or set them to missing, which "
            f"{row_loss_phrase(int(bad.sum()))}{fix}"
        )
    smallest = 1 / MAX_MAGNITUDE
    if weights[rows].max(initial=0) < smallest and rows.any():
        raise ValueError(f"The weights {name!r} are all below {smallest:g}. Scale them up.")


def refuse_undefined(factor: Factor, value: Value, rows: Array, frame: pd.DataFrame) -> None:
    """Refuse infinite, huge or undefined values in ``rows``, naming the column if possible."""
    bad = _undefined_rows(value, len(rows))
    if bad is None or not (bad & rows).any():
        return
    for name in factor.columns:
        _refuse_huge(frame, name, rows)
    raise StrayValuesError(
        f"{factor.name} is infinite or undefined in {named('row', frame.index[bad & rows])}, where "
        "the data are complete. To treat such values as missing, compute the term as a column "
        "first; otherwise use a term that is defined there (np.log1p or np.arcsinh for log of 0)."
    )


def _undefined_rows(value: Value, n_rows: int) -> Array | None:
    """The mask of the rows with a missing, infinite or huge value. None means that none has."""
    if isinstance(value, Labels):
        return value.missing()
    if value.is_finite:
        return None
    # A comparison with NaN is false, so NaN is out of range too.
    in_range = np.abs(value.array(), dtype=float) < MAX_MAGNITUDE
    return np.asarray(~in_range.reshape(n_rows, -1).all(1))


def _refuse_huge(frame: pd.DataFrame, name: Hashable, rows: Array) -> None:
    """Refuse a column that has infinite or huge values in the mask ``rows``."""
    column = as_floats(frame[name])
    if column.dtype.kind != "f":
        return
    huge = rows & (column.abs() >= MAX_MAGNITUDE).to_numpy()
    if huge.any():
        fix = column_fix(name, f"COLUMN.mask(COLUMN.abs() >= {MAX_MAGNITUDE:g})")
        raise StrayValuesError(
            f"Column {name!r} holds {listing(np.unique(column[huge]))} in "
            f"{named('row', frame.index[huge])}; values must be finite and below "
            f"{MAX_MAGNITUDE:g}. Correct or rescale them, or set them to missing, which "
            f"{row_loss_phrase(int(huge.sum()))}{fix}"
        )
