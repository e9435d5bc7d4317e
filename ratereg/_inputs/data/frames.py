"""Convert the user's table to a pandas frame, and find columns in it."""

import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._base.messages import listing, nearest, normalized
from ..advice.misread_files import garbled_header_advice, late_header_advice
from .arrow_and_polars import from_arrow, from_polars


def is_dask(data: Any) -> bool:
    """Whether ``data`` is a Dask collection. The test does not import Dask."""
    return type(data).__module__.startswith("dask")


def _library(data: Any) -> str:
    """The name of the package that defines the data's type. No optional package is imported."""
    return type(data).__module__.partition(".")[0]


def _is_table(data: Any) -> bool:
    """Whether ``data`` is a polars or Arrow table, whose columns are converted one by one."""
    has_shape = _library(data) in ("polars", "pyarrow") and hasattr(type(data), "shape")
    return has_shape and len(data.shape) == 2


def _as_frame(data: Any) -> pd.DataFrame:
    """Convert the data to a DataFrame, without a copy where possible."""
    if isinstance(data, Mapping):
        return from_columns(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    frame = data.to_pandas() if hasattr(data, "to_pandas") and _library(data) != "polars" else data
    if isinstance(frame, pd.DataFrame):
        return frame
    hint = " Call .collect() on it first." if hasattr(data, "collect") else ""
    raise ValueError(
        "data must be a pandas, polars or Dask data frame, an Arrow table or a dict of columns, "
        f"not {type(data).__name__}.{hint}"
    )


def _column_to_pandas(values: Any) -> Any:
    """Convert a column of polars, Arrow or a similar library; leave other values unchanged."""
    if _library(values) == "polars" and hasattr(values, "dtype"):
        return from_polars(values)
    if _library(values) == "pyarrow" and hasattr(values, "type"):
        return from_arrow(values)
    return values.to_pandas() if hasattr(values, "to_pandas") else values


def as_series(values: Any, name: Any) -> pd.Series:
    """Convert a Series, an array, a list or a one-column table to a pandas Series."""
    if _is_table(values):
        columns = Columns(values)
        if len(columns.names) == 1:
            values = columns.frame(columns.names)
    else:
        values = _column_to_pandas(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = values[:, 0]
    if not (isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) == 1):
        actual = f"shape {values.shape}" if hasattr(values, "shape") else type(values).__name__
        raise ValueError(f"{name!r} must hold one value per row, in one dimension; got {actual}.")
    return pd.Series(values, copy=False)


def from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Build a frame from columns matched by position. All pandas inputs must have one index."""
    series = {name: as_series(values, name) for name, values in columns.items()}
    if not series:
        return pd.DataFrame()
    # The first pandas input supplies the index; without one, the first input sets the length.
    indexed = [name for name, v in columns.items() if isinstance(v, pd.Series | pd.DataFrame)]
    first = indexed[0] if indexed else next(iter(series))
    index = series[first].index
    aligned = {name: align(values, name, index, repr(first)) for name, values in columns.items()}
    return pd.DataFrame({name: s.array for name, s in aligned.items()}, index=index, copy=False)


def align(values: Any, name: Any, index: pd.Index, other: str) -> pd.Series:
    """Convert values to a Series, and check its length and any pandas index against ``index``.

    ``other`` says in messages where ``index`` comes from.
    """
    series = as_series(values, name)
    if len(series) != len(index):
        raise ValueError(
            f"{name!r} has {len(series):,} rows but {other} has {len(index):,}. "
            "Give every input one value per unit."
        )
    if isinstance(values, pd.Series | pd.DataFrame) and not series.index.equals(index):
        raise ValueError(
            f"The index of {name!r} differs from that of {other}, so it is unclear which rows "
            "belong together. Reindex it, or pass .to_numpy() to match rows by position."
        )
    return series


def _pandas_metadata(table: Any) -> dict[str, Any]:
    """What an Arrow table records about the pandas frame that it came from; otherwise empty."""
    schema = getattr(table, "schema", None)
    return getattr(schema, "pandas_metadata", None) or {}


class Columns:
    """Finds and converts the columns of the user's data, and gives advice on unknown names.

    Attributes
    ----------
    names : list
        The names of all columns, including any duplicates.
    index : pandas.Index
        The labels of the rows.
    """

    def __init__(self, data: Any) -> None:
        # A polars or Arrow table is kept as it is, and `_frame` then holds only its index.
        self._table = data if _is_table(data) else None
        self._metadata = _pandas_metadata(self._table)
        # The Arrow columns that were pandas Categoricals, whose order the user declared.
        fields = self._metadata.get("columns", [])
        self._declared = {f["field_name"] for f in fields if f["pandas_type"] == "categorical"}
        if self._table is None:
            self._frame = _as_frame(data)
            self.names: list[Any] = self._frame.columns.tolist()
        else:
            self._frame = pd.DataFrame(index=self._table_index(data))
            self.names = list(data.columns if _library(data) == "polars" else data.column_names)
        self.index = self._frame.index
        self._name_set = set(self.names)
        self._is_pandas = isinstance(data, pd.DataFrame)
        self._has_to_pandas = hasattr(data, "to_pandas")

    def _table_index(self, table: Any) -> pd.Index:
        """The pandas index stored in an Arrow table, or else the row numbers."""
        if not self._metadata:
            return pd.RangeIndex(table.shape[0])
        stored = [name for name in self._metadata["index_columns"] if name in table.column_names]
        return table.select(stored).to_pandas().index

    def frame(self, names: Sequence[Any]) -> pd.DataFrame:
        """A pandas frame that includes these columns. No other column is converted."""
        if self._table is None:
            return self._frame
        columns = {name: self._convert(self._table, name).array for name in names}
        return pd.DataFrame(columns, self.index, copy=False)

    def _convert(self, table: Any, name: str) -> pd.Series:
        if _library(table) == "polars":
            return from_polars(table[name])
        return from_arrow(table[name], name in self._declared)

    def source(self, frame: pd.DataFrame) -> str:
        """Code that converts ``data`` to pandas, with categories in the same order as ``frame``."""
        if self._is_pandas:
            return "data"
        code = "data.to_pandas()" if self._has_to_pandas else "pd.DataFrame(data)"
        if self._table is None:
            return code
        sorted_here = [
            name
            for name, dtype in frame.dtypes.items()
            if dtype == "category" and not dtype.ordered and name not in self._declared
        ]
        if sorted_here:
            # The round trip through objects sorts the categories.
            code += f".astype({dict.fromkeys(sorted_here, 'object')})"
            code += f".astype({dict.fromkeys(sorted_here, 'category')})"
        return code

    @cached_property
    def _names_by_identifier(self) -> dict[str, str]:
        """Each name, under the form that Python gives it in code.

        Python normalizes identifiers to NFKC; for example, the micro sign becomes a Greek mu.
        """
        return {unicodedata.normalize("NFKC", n): n for n in self.names if isinstance(n, str)}

    def _has_duplicates(self) -> bool:
        return len(self._name_set) < len(self.names)

    def find(self, name: Hashable) -> Any:
        """The name under which the data hold this column, or None if there is no such column."""
        if name not in self._name_set:
            if not isinstance(name, str):
                return None
            name = self._names_by_identifier.get(unicodedata.normalize("NFKC", name))
        if self._has_duplicates() and self.names.count(name) > 1:
            raise ValueError(
                f"The data have {self.names.count(name)} columns named {name!r}. Rename them, or "
                "keep the first:\n    data = data.loc[:, ~data.columns.duplicated()]"
            )
        return name

    def require(self, name: Hashable) -> Any:
        """Like `find`, but raise an error with advice if there is no such column."""
        column = self.find(name)
        if column is None:
            raise ValueError(f"{name!r} is not a column of the data. {self.advice(name)}")
        return column

    def advice(self, name: Any) -> str:
        """Explain the likely reason why ``name`` is not a column."""
        wanted = normalized(name)
        for other in self.names:
            if normalized(other) == wanted:
                is_padded = isinstance(other, str) and other != other.strip()
                if is_padded and self._is_pandas:
                    return (
                        f"Did you mean {other!r}? Strip the names:\n"
                        "    data = data.rename(columns=str.strip)"
                    )
                return f"Did you mean {other!r}?"
        if name in self.index.names:
            return "It is in the index. Make it a column:\n    data = data.reset_index()"
        if advice := garbled_header_advice(wanted, self.names):
            return advice
        if advice := late_header_advice(wanted, self._first_rows()):
            return advice
        closest = nearest(str(name), self.names)
        if closest is None:
            return f"The columns are {listing(self.names, most=12) or 'none'}."
        return f"Did you mean {closest!r}?"

    def _first_rows(self) -> pd.DataFrame:
        """The first ten rows. Of a table with duplicate names, only the index can be converted."""
        if self._table is None or self._has_duplicates():
            return self._frame.head(10)
        return Columns(self._table[:10]).frame(self.names)
