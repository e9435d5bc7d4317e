"""Convert the user's table to a pandas frame, and find columns in it."""

import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._base.messages import listing, nearest, normalized
from ..advice.numeric_text import is_number
from .arrow_and_polars import from_arrow, from_polars


def is_dask(data: Any) -> bool:
    """Whether ``data`` is a Dask collection. The test does not import Dask."""
    return type(data).__module__.startswith("dask")


def _library(data: Any) -> str:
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


def as_series(values: Any, name: Any) -> pd.Series:
    """Convert a Series, an array, a list or a one-column table to a pandas Series."""
    if _is_table(values) and len(Columns(values).names) == 1:
        values = Columns(values).frame(Columns(values).names)
    elif _library(values) == "polars" and hasattr(values, "dtype"):
        values = from_polars(values)
    elif _library(values) == "pyarrow" and hasattr(values, "type"):
        values = from_arrow(values)
    elif hasattr(values, "to_pandas") and not _is_table(values):
        values = values.to_pandas()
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
    indexed = (name for name, v in columns.items() if isinstance(v, pd.Series | pd.DataFrame))
    first = next(indexed, next(iter(series)))
    index = series[first].index
    aligned = {name: align(values, name, index, repr(first)) for name, values in columns.items()}
    return pd.DataFrame({name: s.array for name, s in aligned.items()}, index=index, copy=False)


def align(values: Any, name: Any, index: pd.Index, other: str) -> pd.Series:
    """Convert values to a Series, and check its length and any pandas index against ``index``."""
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


class Columns:
    """Finds and converts the columns of the user's data, and gives advice on unknown names."""

    def __init__(self, data: Any) -> None:
        self._table = data if _is_table(data) else None
        schema = getattr(self._table, "schema", None)
        self._metadata = getattr(schema, "pandas_metadata", None) or {}
        # The Arrow columns that were pandas Categoricals, whose order the user declared.
        fields = self._metadata.get("columns", [])
        self._declared = {f["field_name"] for f in fields if f["pandas_type"] == "categorical"}
        if self._table is None:
            self._frame = _as_frame(data)
            self.names: list[Any] = self._frame.columns.tolist()
        else:
            self._frame = pd.DataFrame(index=self._table_index(data))
            self.names = list(data.columns if _library(data) == "polars" else data.column_names)
        self.index, self._name_set = self._frame.index, set(self.names)
        convert = "data.to_pandas()" if hasattr(data, "to_pandas") else "pd.DataFrame(data)"
        self._source = "data" if isinstance(data, pd.DataFrame) else convert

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
        dtypes = frame.dtypes.items() if self._table is not None else ()
        unordered = (name for name, dtype in dtypes if dtype == "category" and not dtype.ordered)
        undeclared = [name for name in unordered if name not in self._declared]
        casts = (f".astype({dict.fromkeys(undeclared, dtype)})" for dtype in ("object", "category"))
        return self._source + ("".join(casts) if undeclared else "")

    @cached_property
    def _normalised(self) -> dict[str, str]:
        # Python normalizes identifiers to NFKC; for example, the micro sign becomes a Greek mu.
        return {unicodedata.normalize("NFKC", n): n for n in self.names if isinstance(n, str)}

    def find(self, name: Hashable) -> Any:
        """The name under which the data hold this column, or None if there is no such column."""
        if name not in self._name_set:
            if not isinstance(name, str):
                return None
            name = self._normalised.get(unicodedata.normalize("NFKC", name))
        if len(self._name_set) < len(self.names) and self.names.count(name) > 1:
            raise ValueError(
                f"The data have {self.names.count(name)} columns named {name!r}. Rename them, or "
                "keep the first:\n    data = data.loc[:, ~data.columns.duplicated()]"
            )
        return name

    def require(self, name: Hashable) -> Any:
        """Like `find`, but raise an error with advice if there is no such column."""
        if (column := self.find(name)) is None:
            raise ValueError(f"{name!r} is not a column of the data. {self.advice(name)}")
        return column

    def advice(self, name: Any) -> str:
        """Explain the likely reason why ``name`` is not a column."""
        wanted = normalized(name)
        for other in self.names:
            if normalized(other) == wanted:
                padded = other != str(other).strip() and isinstance(other, str)
                fix = " Strip the names:\n    data = data.rename(columns=str.strip)"
                return f"Did you mean {other!r}?{fix if padded and self._source == 'data' else ''}"
        if name in self.index.names:
            return "It is in the index. Make it a column:\n    data = data.reset_index()"
        if advice := self._file_advice(wanted):
            return advice
        if (close := nearest(str(name), self.names)) is None:
            return f"The columns are {listing(self.names, most=12) or 'none'}."
        return f"Did you mean {close!r}?"

    def _file_advice(self, wanted: str) -> str:
        """Advice for a file read with the wrong separator, encoding or header row; else empty."""
        header = ",".join(map(str, self.names))
        if header.lower().startswith("sep="):
            return "The file starts with a 'sep=' line: read it with that sep= and skiprows=1."
        if "ï»¿" in header or "\ufeff" in header or "ÿþ" in header:
            return (
                "The first column's name starts with a byte-order mark: read the file with "
                "encoding='utf-8-sig' (or 'utf-16')."
            )
        for separator in ";\t|,":
            if any(wanted in _fields(other, separator) for other in self.names):
                comma = ", decimal=','" if separator == ";" else ""
                return (
                    f"The header was read as {header[:60]!r}, so the file is separated by "
                    f"{separator!r}: read it with pd.read_csv(path, sep={separator!r}{comma})."
                )
        top = self._frame.head(10)
        if self._table is not None and len(self._name_set) == len(self.names):
            top = Columns(self._table[:10]).frame(self.names)
        for row, (label, *values) in enumerate(top.itertuples(name=None)):
            texts = [*(label if isinstance(label, tuple) else [label]), *values]
            # A row of data may hold the name as a label. A header has no numbers, and no other
            # row repeats its fields.
            has_name = any(wanted in (normalized(text), *_fields(text, ";")) for text in texts)
            repeated = sum(normalized(cell) == wanted for cell in top.to_numpy().ravel()) > 1
            if has_name and not (repeated or any(is_number(v) and pd.notna(v) for v in values)):
                return (
                    "The name occurs in the first rows, so the file has lines above its header: "
                    f"read it with pd.read_csv(path, header={row + 1})."
                )
        return ""


def _fields(text: Any, separator: str) -> list[str]:
    """Split text at a separator and normalize the fields; empty if the separator is absent."""
    parts = str(text).split(separator)
    return [normalized(part).strip('"') for part in parts] if len(parts) > 1 else []
