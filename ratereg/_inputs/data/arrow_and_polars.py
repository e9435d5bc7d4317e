"""Convert one polars or Arrow column to a pandas Series. polars columns do not need pyarrow.

The libraries' ``to_pandas`` methods are not enough. They order categories by first occurrence, so
the order of the rows would choose the control. They also convert integers to floats if there is a
null, which can merge long identifiers.
"""

from typing import Any

import numpy as np
import pandas as pd


def sort_categories(series: pd.Series) -> pd.Series:
    """Return the same values with their categories in sorted order."""
    return series.cat.reorder_categories(series.cat.categories.sort_values())


def _nullable(filled: Any, null: Any) -> pd.Series:
    """Build a nullable integer or boolean Series from values and a mask of nulls."""
    array_type = pd.arrays.BooleanArray if filled.dtype == bool else pd.arrays.IntegerArray
    return pd.Series(array_type(np.array(filled), np.array(null)))


def from_polars(column: Any) -> pd.Series:
    """Convert a polars Series. An Enum keeps its order, and a Categorical is sorted."""
    dtype = column.dtype
    kind = type(dtype).__name__
    if kind == "Enum":
        codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True))
    if kind == "Categorical":
        return pd.Series(column.cast(str).to_numpy(), dtype="category")
    if kind.endswith("128") or dtype.is_nested():
        # NumPy has no dtype for 128-bit integers, lists or structs.
        return pd.Series(column.to_list(), dtype=object)
    if column.null_count() and (dtype.is_integer() or kind == "Boolean"):
        filled = column.fill_null(False if kind == "Boolean" else 0)
        return _nullable(filled.to_numpy(), column.is_null().to_numpy())
    series = pd.Series(column.to_numpy(), copy=False)
    if kind == "Datetime" and dtype.time_zone:
        # to_numpy() gives the times in UTC, and drops the zone.
        return series.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return series


def from_arrow(column: Any, declared: bool = False) -> pd.Series:
    """Convert an Arrow array.

    The categories of a dictionary array are sorted, unless the array is ordered, or it came from a
    pandas Categorical (``declared``) and all of its chunks have the same dictionary.
    """
    import pyarrow as pa

    kind = column.type
    if pa.types.is_dictionary(kind):
        if str(kind.value_type) == "string_view":
            column = column.cast(pa.dictionary(pa.int32(), pa.large_string(), kind.ordered))
        chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
        dictionaries = [chunk.dictionary for chunk in chunks if len(chunk)]
        same_order = all(other.equals(dictionaries[0]) for other in dictionaries)
        series = column.to_pandas()
        keeps_order = kind.ordered or (declared and same_order)
        return series if keeps_order else sort_categories(series)
    if column.null_count and (pa.types.is_integer(kind) or pa.types.is_boolean(kind)):
        filled = column.fill_null(False if pa.types.is_boolean(kind) else 0)
        return _nullable(np.asarray(filled), np.asarray(column.is_null()))
    if str(kind) == "string_view":
        column = column.cast(pa.large_string())
    return column.to_pandas(date_as_object=False)
