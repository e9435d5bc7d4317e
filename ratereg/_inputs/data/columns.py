"""Convert a column of any dtype to numbers or labels. No other module does this conversion."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_object_dtype

from ..._base.limits import MAX_MAGNITUDE
from ..._base.linalg import Array
from ..advice.numeric_text import (
    Profile,
    Profiles,
    binary_labels,
    holds_numbers,
    is_blank,
    means_yes,
    profile_values,
)
from .arrow_and_polars import from_arrow

# "label", "covariate", or the word in messages for a column that must be numeric, as "outcome".
Role = str

# What pandas' infer_dtype calls the object columns that hold numbers.
_NUMERIC_OBJECTS = {"floating", "integer", "mixed-integer-float", "decimal", "boolean"}


@dataclass(frozen=True)
class Numbers:
    """A numeric column, converted only on demand so that no second copy of the data is held.

    For a column of text such as "Yes" and "No", ``coding`` has the labels of 1 and 0. For any
    column of text, ``text`` has the labels as they are stored.
    """

    source: Any
    is_time: bool = False
    coding: tuple[str, str] | None = None
    text: pd.Index | None = None

    def array(self) -> Array:
        """The values as a real NumPy array, with NaN where missing. Times are in days.

        The array may share memory with the user's data.
        """
        if isinstance(self.source, np.ndarray):
            return self.source
        if self.is_time:
            if self.source.dtype.kind == "M":
                zero = pd.Timestamp(0, unit="s", tz=self.source.dt.tz)
            else:
                zero = pd.Timedelta(0)
            return ((self.source - zero) / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
        return self.source.to_numpy(float, na_value=np.nan)

    @property
    def is_half_precision(self) -> bool:
        """Whether the values are stored as float16."""
        dtype = self.source.dtype
        if isinstance(dtype, pd.SparseDtype):
            dtype = dtype.subtype
        return bool(dtype.kind == "f" and dtype.itemsize == 2)

    @cached_property
    def is_finite(self) -> bool:
        """Whether every value is present, finite and small enough to be squared."""
        values = self.array()
        if values.dtype.kind != "f" or not values.size:
            return True
        # This takes one pass, where min and max take two. The sum can exceed the limit although
        # no single value does, so callers check the values after a False.
        flat = values.ravel()
        squares = np.einsum("i,i", flat, flat, dtype=float, casting="same_kind")
        return bool(squares < MAX_MAGNITUDE**2)

    def missing(self) -> Array | None:
        """The mask of missing rows, or None if there are none."""
        if self.is_finite:
            return None
        missing = np.isnan(self.array())
        return missing if missing.any() else None


@dataclass(frozen=True)
class Levels:
    """The labels that a column can take.

    Attributes
    ----------
    index : pandas.Index
    declared : bool
        Whether the user declared the labels and their order, by a Categorical or by ``levels=``.
    contrast : object
        The contrast that the user passed to ``C()``.
    explicit : bool
        Whether the labels were listed in ``C(levels=)``.
    ordinal : bool
        Whether the column is an ordered Categorical.
    """

    index: pd.Index
    declared: bool = False
    contrast: Any = None
    explicit: bool = False
    ordinal: bool = False

    @property
    def has_chosen_order(self) -> bool:
        """Whether the order is known to be the user's. pandas sorts categories by default."""
        if self.explicit or self.ordinal:
            return True
        return self.declared and not self.index.equals(sorted_labels(self.index))

    def ordered(self, present: Array) -> pd.Index:
        """The labels in the mask ``present``, in declared order if there is one, else sorted."""
        index = self.index if present.all() else self.index[present]
        return index if self.declared else sorted_labels(index)


def sorted_labels(index: pd.Index) -> pd.Index:
    """Sort labels, as text if they cannot be compared with each other."""
    try:
        return index if index.is_monotonic_increasing else index[index.argsort()]
    except TypeError:
        return index[np.argsort([str(label) for label in index], kind="stable")]


@dataclass(frozen=True)
class Labels:
    """A categorical column: each row's position in ``levels``, or -1 where it is missing."""

    codes: Array
    levels: Levels

    def missing(self) -> Array | None:
        """The mask of missing rows, or None if there are none."""
        return self.codes < 0 if self.codes.min(initial=0) < 0 else None

    def counts(self, rows: Array | slice = slice(None)) -> Array:
        """The number of rows at each level."""
        return tally(self.codes[rows], len(self.levels.index))

    def recode(self, index: pd.Index) -> Array:
        """Each row's position in another index of labels, or -1 if its label is not there."""
        return look_up(positions(index, self.levels.index), self.codes)

    def with_index(self, index: pd.Index, **changes: Any) -> "Labels":
        """The same column coded by another index of labels, with ``changes`` to its `Levels`."""
        return Labels(self.recode(index), replace(self.levels, index=index, **changes))


Value = Numbers | Labels


def positions(index: pd.Index, labels: pd.Index) -> Array:
    """The position of each label in ``index``, or -1 if it is absent."""
    if len(index) + len(labels) > 50:
        return index.get_indexer(labels)
    # For a few labels, the overhead of get_indexer would be 5% of the time of a small fit.
    position_of = {label: k for k, label in enumerate(index.tolist())}
    return np.array([position_of.get(label, -1) for label in labels.tolist()], dtype=np.intp)


def tally(codes: Array, levels: int) -> Array:
    """Count the occurrences of each code from 0 to ``levels - 1``, ignoring -1."""
    if levels <= 8 and len(codes) > 10_000:
        # This is faster than bincount, which would first copy the codes to a wider type.
        return np.array([np.count_nonzero(codes == k) for k in range(levels)], int)
    # bincount takes no negative values, so the codes are shifted and the count of -1 is dropped.
    return np.bincount(codes + 1, minlength=levels + 1)[1:]


def look_up(table: Array, codes: Array) -> Array:
    """Map codes through ``table``, keeping -1. New codes have the smallest integer type."""
    if np.array_equal(table, np.arange(len(table))):
        return codes
    # The code -1 selects the last element, which is the appended -1.
    return compact(np.append(table, -1), int(table.max()) + 1).take(codes)


def _factorize_small_integers(series: pd.Series) -> tuple[Array, pd.Index] | None:
    """Factorize a long column of integers from 0 to 7 without hashing; None for other columns."""
    dtype = series.dtype
    if not (isinstance(dtype, np.dtype) and dtype.kind in "iub" and len(series) > 10_000):
        return None
    values = series.to_numpy()
    # This is negative if any value is, and else at least the largest. It takes one pass, not two.
    high = int(np.bitwise_or.reduce(values))
    if not 0 <= high < 8:
        return None
    codes = values.astype(np.int8)
    present = tally(codes, high + 1) > 0
    index = pd.Index(np.flatnonzero(present).astype(values.dtype))
    return look_up(present.cumsum() - 1, codes), index


def compact(codes: Array, levels: int) -> Array:
    """Cast codes to the smallest signed integer type that holds ``levels`` values."""
    return codes.astype(np.min_scalar_type(-levels - 1), copy=False)


def _plain_storage(series: pd.Series) -> pd.Series:
    """Convert a sparse, Arrow dictionary or Arrow string-view column to ordinary pandas storage."""
    if isinstance(series.dtype, pd.SparseDtype):
        return series.sparse.to_dense()
    if isinstance(series.dtype, pd.ArrowDtype):
        arrow_type = str(series.dtype.pyarrow_dtype)
        if arrow_type.startswith(("dictionary", "string_view")):
            converted = from_arrow(series.array.__arrow_array__())
            return converted.set_axis(series.index).rename(series.name)
    return series


def _factorize(series: pd.Series, name: Any) -> tuple[Array, pd.Index]:
    """Each row's code, which is -1 where the value is missing, and the label of each code."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array.codes, series.array.categories
    try:
        return _factorize_small_integers(series) or series.factorize()
    except TypeError as error:
        raise ValueError(
            f"Column {name!r} holds values that are neither numbers nor labels ({error}). "
            "Give it one number or one label per row."
        ) from None


def read_labels(series: pd.Series, name: Any) -> Labels:
    """Read a column of any dtype as labels. Blank text counts as missing."""
    series = _plain_storage(series)
    codes, index = _factorize(series, name)
    if is_object_dtype(index.dtype) and index.inferred_type in ("boolean", "integer"):
        index = pd.Index(index.tolist())
    # The positions of the labels that stand for a missing value: NaN, or blank text.
    missing_levels = np.zeros(0, int)
    if index.dtype.kind in "iufb":
        # Use NumPy dtypes, so that 1 is the same label whether it came as Int8 or int64.
        if not isinstance(index.dtype, np.dtype):
            index = pd.Index(index.to_numpy(index.dtype.numpy_dtype))
        if index.dtype.kind == "f":
            missing_levels = np.flatnonzero(index.isna())
            _refuse_rounded_ids(index, name)
    elif index.dtype.kind not in "mM":
        index = pd.Index(index.to_numpy(object), dtype=object, tupleize_cols=False)
        missing_levels = np.flatnonzero([is_blank(label) for label in index.to_numpy()])
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    levels = Levels(index, declared=declared, ordinal=declared and bool(series.dtype.ordered))
    labels = Labels(compact(codes, len(index)), levels)
    return labels.with_index(index.delete(missing_levels)) if len(missing_levels) else labels


def _refuse_rounded_ids(index: pd.Index, name: Any) -> None:
    """Refuse float labels so large that distinct integer identifiers may have been merged.

    pandas reads a column of integers as floats when one of them is missing.
    """
    largest = np.abs(index[np.isfinite(index)].to_numpy()).max(initial=0)
    if largest > 2 ** (np.finfo(index.dtype).nmant + 1):
        raise ValueError(
            f"Column {name!r} holds labels as large as {largest:.0f} in {index.dtype}, which "
            "cannot distinguish consecutive integers of that size. Read it from its source as "
            "text or with dtype='Int64'."
        )


def _as_time(series: pd.Series) -> pd.Series | None:
    """The column as pandas timestamps or timedeltas, or None if it holds neither."""
    dtype = series.dtype
    if isinstance(dtype, pd.PeriodDtype):
        return series.dt.to_timestamp()
    if dtype.kind in "mM" and isinstance(dtype, pd.ArrowDtype):
        return series.array.__arrow_array__().to_pandas(date_as_object=False).set_axis(series.index)
    if dtype.kind in "mM":
        return series
    if not is_object_dtype(dtype):
        return None
    contents = infer_dtype(series)
    if contents in ("timedelta", "timedelta64"):
        return pd.to_timedelta(series)
    if contents in ("date", "datetime", "datetime64"):
        has_time_zone = any(getattr(value, "tzinfo", None) for value in series)
        return pd.to_datetime(series, utc=has_time_zone)
    return None


def _is_boolean(series: pd.Series) -> bool:
    return series.dtype.kind == "b" or (series.dtype == object and infer_dtype(series) == "boolean")


def _as_numbers(series: pd.Series, name: Any) -> Numbers | None:
    """The column as `Numbers` if its type is numeric, boolean or temporal, and otherwise None."""
    dtype = series.dtype
    if dtype.kind == "c":
        raise ValueError(f"Column {name!r} is complex. Use its real part or its modulus.")
    if dtype.kind in "iufb":
        return Numbers(series.to_numpy() if isinstance(dtype, np.dtype) else series)
    time = _as_time(series)
    if time is not None:
        return Numbers(time, is_time=True)
    if isinstance(dtype, pd.ArrowDtype) and "decimal" in str(dtype):
        series = series.astype(object)
    if series.dtype == object and infer_dtype(series) in _NUMERIC_OBJECTS:
        return Numbers(series)
    return None


def read_column(
    series: pd.Series, name: Any, role: Role, text_profile: Profile | None = None
) -> Value:
    """Read one column as numbers or labels, according to its role and its contents.

    Parameters
    ----------
    series : pandas.Series
    name : hashable
        The column's name in messages.
    role : Role
    text_profile : Profile, optional
        The profile of the whole column, when ``series`` is only one partition.
    """
    if role == "label" or (role == "covariate" and _is_boolean(series)):
        return read_labels(series, name)
    numbers = _as_numbers(series, name)
    # A partition that holds only numbers is still read as text if another partition holds text.
    has_text_elsewhere = text_profile is not None and len(text_profile.examples) > 0
    if numbers is not None and not has_text_elsewhere:
        return numbers
    return _read_text(read_labels(series, name), name, role, text_profile)


def _read_text(labels: Labels, name: Any, role: Role, profile: Profile | None) -> Value:
    """Decide whether a column's labels are "Yes" and "No", numbers, or really labels."""
    counts = labels.counts()
    index = labels.levels.index
    if profile is None:
        profile = profile_values(index, counts)
    coding = None if profile.plain_numbers else binary_labels(profile)
    # Both tables of values below end with NaN, which the code -1 of a missing row selects.
    if coding and role not in ("covariate", "column of weights"):
        values = np.array([*map(means_yes, index), np.nan])
        return Numbers(values[labels.codes], coding=coding, text=index)
    if not holds_numbers(name, profile, role, labels.levels.declared):
        return labels
    # A category that no row has need not be a number.
    observed = counts > 0
    values = np.full(len(index) + 1, np.nan)
    values[:-1][observed] = [float(label) for label in index[observed].tolist()]
    return Numbers(values[labels.codes], text=index if index.dtype.kind == "O" else None)


def missing_rows(series: pd.Series) -> Array | None:
    """The mask of missing rows in a column of any dtype, or None if there are none."""
    series = _plain_storage(series)
    numbers = _as_numbers(series, series.name)
    if numbers is not None:
        return numbers.missing()
    return read_labels(series, series.name).missing()


def for_expression(series: pd.Series, rows: Array) -> pd.Series:
    """Copy the selected rows of a column, with its dtype and index. Blank text becomes missing."""
    series = _plain_storage(series)[rows].copy()
    if series.dtype.kind in "OU":
        missing = missing_rows(series)
        if missing is not None:
            series = series.mask(missing & series.notna().to_numpy())
    return series


def holds_text(series: pd.Series) -> bool:
    """Whether all values, or all categories, are text."""
    values = series.dtype.categories if isinstance(series.dtype, pd.CategoricalDtype) else series
    return infer_dtype(values) == "string"


def infer_type(profiles: Profiles, value: Any) -> Any:
    """Convert an operand to the type that its contents suggest.

    Date objects become timestamps, numeric text or objects become numbers, and an unordered
    Categorical becomes its values. Other operands are returned unchanged.
    """
    if type(value) is datetime.date:
        return pd.Timestamp(value)
    if not isinstance(value, pd.Series) or value.dtype.kind not in "OU":
        return value
    if isinstance(value.dtype, pd.CategoricalDtype):
        return value if value.cat.ordered else value.astype(object)
    time = _as_time(value)
    if time is not None:
        return time
    column = read_column(value, value.name, "covariate", profiles.get(value.name))
    return pd.Series(column.array(), value.index) if isinstance(column, Numbers) else value


def as_floats(value: Any) -> Any:
    """Convert a 1-D array of numbers, booleans or times to floats; leave other values unchanged."""
    if isinstance(value, pd.Series | np.ndarray) and value.ndim == 1:
        series = pd.Series(value)
        if numbers := _as_numbers(series, series.name):
            floats = numbers.array().astype(float)
            return pd.Series(floats, value.index) if isinstance(value, pd.Series) else floats
    return value


def profile_column(series: pd.Series, name: Any) -> Profile:
    """Profile one partition of a column. The profiles of all partitions are then merged."""
    if _as_numbers(series, name) is not None:
        return Profile(stored_numbers=int(series.count()))
    labels = read_labels(series, name)
    return profile_values(labels.levels.index, labels.counts())


def combine(columns: list[Labels], names: list[Any]) -> Labels:
    """Cross several columns, giving one label to each combination that occurs."""
    if len(columns) == 1:
        return columns[0]
    complete = np.flatnonzero(np.all([column.codes >= 0 for column in columns], axis=0))
    key = np.zeros(len(complete), np.int64)
    for column in columns:
        # Renumbering the combinations after each column keeps the key from overflowing.
        key = pd.factorize(key * len(column.levels.index) + column.codes[complete])[0]
    _, first_occurrences = np.unique(key, return_index=True)
    first_rows = complete[first_occurrences]
    parts = [column.levels.index[column.codes[first_rows]] for column in columns]
    codes = np.full(len(columns[0].codes), -1)
    codes[complete] = key
    return Labels(codes, Levels(pd.MultiIndex.from_arrays(parts, names=names)))


def categorical(data: Any, contrast: Any = None, levels: Iterable[Any] | None = None) -> Labels:
    """Implement the formula's ``C()``."""
    if not isinstance(data, Labels):
        data = read_labels(pd.Series(data), getattr(data, "name", "inside C()"))
    if levels is None:
        return Labels(data.codes, replace(data.levels, contrast=contrast))
    index = pd.Index(list(levels))
    observed = data.levels.index[data.counts() > 0]
    if observed.dtype == np.float32 and index.dtype.kind == "f":
        # The user writes 0.1 as a double, which differs from 0.1 in single precision.
        index = index.astype(np.float32)
    unlisted = observed[~observed.isin(index)]
    if len(unlisted):
        raise ValueError(f"levels= lacks {unlisted[:5].tolist()}, which occur in the data")
    return data.with_index(index, contrast=contrast, declared=True, explicit=True)
