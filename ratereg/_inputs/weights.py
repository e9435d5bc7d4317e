"""Reading ``weights=``."""

import numpy as np
import pandas as pd

from .._base.limits import MAX_MAGNITUDE
from .._base.linalg import Array
from .._base.messages import listing, named
from .columns import Numbers, read
from .remedies import column_fix, row_loss_phrase


def read_weights(series: pd.Series, name: object) -> Array:
    """The weights as floats, NaN where they are missing."""
    value = read(series, name, "column of weights")
    if not isinstance(value, Numbers) or value.is_time:
        raise ValueError(f"The weights {name!r} are dates or durations. Give a column of numbers.")
    return value.array().astype(float)


def check_weights(weights: Array, name: object, rows: Array, index: pd.Index) -> None:
    """Refuse negative and infinite weights in the rows that count."""
    bad = rows & ((weights < 0) | (weights >= MAX_MAGNITUDE))
    if weights[rows].max(initial=0) < 1 / MAX_MAGNITUDE and rows.any() and not bad.any():
        raise ValueError(
            f"The weights {name!r} are all below {1 / MAX_MAGNITUDE:g}. Scale them up."
        )
    if bad.any():
        fix = column_fix(name, f"COLUMN.mask((COLUMN < 0) | (COLUMN >= {MAX_MAGNITUDE:g}))")
        raise ValueError(
            f"The weights {name!r} hold {listing(np.unique(weights[bad]))} in "
            f"{named('row', index[bad])}; a weight must be finite and not negative. Correct them, "
            f"or if they stand for missing values say so, which "
            f"{row_loss_phrase(int(bad.sum()))}{fix}"
        )
