"""Count the rows and make the solver's two passes, over the partitions of a Dask frame.

Each partition gives a summary whose size does not depend on its number of rows, and the workers
merge the summaries. Dask is imported only when it is used.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.linalg import Array, dot
from .._base.merging import merge
from .._base.sorted_rows import cell_max
from .._inputs.advice.numeric_text import Profile
from .._inputs.data.arrow_and_polars import sort_categories
from .._inputs.data.columns import profile_column
from .._inputs.encoding.arrays import Encoding, encode
from .._inputs.encoding.column_plan import plan_encoding
from .._inputs.encoding.complete_rows import Values, read_values
from .._inputs.encoding.row_counts import RowCounts, count_rows
from .._inputs.formula.row_wise import require_row_wise
from .._inputs.model_data import ModelData, OutcomeRange, TopRows
from .._inputs.request import Request
from .._methods.designs import Design
from .._regression.base import Regression
from ..solver import CellQR, decompose, outcome_skewness
from .design_choice import check_size

_FAN_IN = 8
_ROWS_CHANGED = (
    "The Dask frame gave different rows each time it was read. If it draws random numbers, "
    "set a seed or call data.persist(); if its files are being written, wait for them to finish."
)


class _MaxLeverage(NamedTuple):
    """Each cell's largest leverage, in a type that `merge` combines by maximum and not by sum."""

    leverage: Array

    def merge(self, other: "_MaxLeverage") -> "_MaxLeverage":
        return _MaxLeverage(np.maximum(self.leverage, other.leverage))


def _first_pass(data: ModelData) -> CellQR:
    qr = decompose(rows := data.sort())
    return qr if qr.weighted else replace(qr, skewness=outcome_skewness(rows, qr))


def _first_pass_and_range(data: ModelData) -> tuple[CellQR, OutcomeRange]:
    return _first_pass(data), OutcomeRange.of(data.y)


class _Reader(NamedTuple):
    """The steps that a worker applies to one partition. A pass returns None if no row is complete.

    Attributes
    ----------
    profiles : dict
        The profile of each text column over all partitions, which decides if it holds numbers.
    origin : ndarray, optional
        The origin of the first pass, which the second pass must also use.
    add_up : callable, optional
        The second pass. It takes the sorted rows, and an array for their residuals and leverages.
    outcome : callable, optional
        A function of the encoded rows, whose values replace the outcome.
    """

    request: Request
    profiles: dict[Any, Profile]
    encoding: Encoding | None = None
    origin: Array | None = None
    add_up: Any = None
    outcome: Callable[[ModelData], Array] | None = None

    def profile(self, frame: pd.DataFrame) -> dict[Any, Profile]:
        return {name: profile_column(frame[name], name) for name in frame.columns}

    def count_and_first_pass(self, frame: pd.DataFrame) -> tuple[RowCounts, CellQR | None, int]:
        """Count the rows and, if the guessed encoding covers them, make the first pass.

        The last value is 1 if the first pass was skipped, so its sum counts such partitions.
        """
        values = read_values(frame, self.request, self.profiles)
        counted = count_rows(values, self.request)
        if not (self.encoding and _covers(self.encoding, counted)):
            return counted, None, 1
        return counted, self.first_pass(frame, values), 0

    def _encode(self, frame: pd.DataFrame, values: Values | None = None) -> ModelData | None:
        assert self.encoding
        values = values or read_values(frame, self.request, self.profiles)
        if not values.keep.any():
            return None
        data = encode(values, self.encoding, self.request, frame.index)
        if data.arm.min() < 0 or (data.stratum is not None and data.stratum.min() < 0):
            raise ValueError(_ROWS_CHANGED)
        return replace(data, y=self.outcome(data)) if self.outcome else data

    def summarize(self, frame: pd.DataFrame, summary: Callable[[ModelData], Any]) -> Any:
        data = self._encode(frame)
        return summary(data) if data else None

    def first_pass(self, frame: pd.DataFrame, values: Values | None = None) -> CellQR | None:
        data = self._encode(frame, values)
        return _first_pass(data) if data else None

    def second_pass(self, frame: pd.DataFrame) -> tuple[Any, ...] | None:
        if (data := self._encode(frame)) is None:
            return None
        rows, per_row = data.sort(self.origin), np.empty((2, len(data.y)))
        sums = self.add_up(rows, per_row=per_row)
        top = TopRows(data.index, data.arm, per_row[1]).highest()
        squares = dot(per_row[0], per_row[0] * (1 if data.weights is None else data.weights))
        return sums, top, _MaxLeverage(cell_max(rows, per_row[1])), rows.counts, squares


_Step = Callable[[_Reader, pd.DataFrame], Any]


def _guess_encoding(data: Any, reader: _Reader) -> Encoding | None:
    """The first partition's encoding. It usually holds for all rows, which saves one read."""
    if data.npartitions < 4 or reader.request.missing == "indicator":
        return None
    counted = _over_partitions(data.partitions[0], _Reader.count_and_first_pass, reader)[0]
    try:
        encoding = plan_encoding(counted, reader.request)
        check_size(reader.request, encoding.info, in_memory=False)
    except ValueError:
        # If the error also applies to the whole frame, it is raised after all rows are counted.
        return None
    return encoding


def _covers(encoding: Encoding, counted: RowCounts) -> bool:
    """Whether an encoding has every label in the counted rows, and agrees on what is numeric."""
    cells = counted.cells
    if cells is None or not cells.counts.any():
        return True
    strata, arms = cells.axes
    label_sets = [(arms, cells.counts.any(0), encoding.info.arms)]
    if encoding.info.strata is not None:
        label_sets.append((strata, cells.counts.any(1), encoding.info.strata))
    for factor, levels in encoding.levels.items():
        tally = counted.tallies.get(factor)
        if tally is None:
            return False
        label_sets.append((tally.axes[0], tally.counts > 0, levels))
    factors = {part.factor for product in encoding.products for part in product}
    has_labels = all(levels.index[used].isin(known).all() for levels, used, known in label_sets)
    return has_labels and factors - encoding.levels.keys() <= counted.totals.keys()


def _layout(encoding: Encoding) -> list[Any]:
    """The labels that determine an encoding's columns and cells."""
    indexes = encoding.info.arms, encoding.info.strata, *encoding.levels.values()
    return [encoding.info.covariates, *(index is None or index.tolist() for index in indexes)]


def _read_partition(step: _Step, reader: _Reader, frame: pd.DataFrame) -> Any:
    with reader.request.message_context():
        return step(reader, frame)


def _over_partitions(data: Any, step: _Step, reader: _Reader) -> Any:
    """Apply one of the reader's methods to every partition, and merge the results."""
    import dask

    # Inside a partial, the reader is not traversed by Dask in search of Dask collections.
    read = dask.delayed(partial(_read_partition, step, reader))
    parts = [read(partition) for partition in data.to_delayed()]
    merge_parts = dask.delayed(partial(reduce, merge))
    while len(parts) > 1:
        parts = [merge_parts(parts[k : k + _FAN_IN]) for k in range(0, len(parts), _FAN_IN)]
    return parts[0].compute()


def _sort_categories_of(names: list[Any], frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name in names:
        frame[name] = sort_categories(frame[name])
    return frame


class DaskFrame:
    """The steps that read the rows, for a Dask frame. `PandasFrame` has the same three steps.

    The sample keeps this object, because some regressions read the frame only when they are needed.

    Attributes
    ----------
    top_rows : dict
        The rows of highest leverage, for each class of regression that has read the frame.
    """

    def __init__(self, data: Any, request: Request) -> None:
        factors = request.spec.factors
        for factor in factors:
            require_row_wise(factor)
        data = data[request.columns]
        # For files that pandas did not write, Dask lists no categories, and each partition has
        # them in order of appearance.
        unordered = {k: t for k, t in data.dtypes.items() if t == "category" and not t.ordered}
        if unknown := [name for name, dtype in unordered.items() if dtype.categories.empty]:
            data = data.map_partitions(partial(_sort_categories_of, unknown), meta=data._meta)
        # Whether text holds numbers or labels is decided for a whole column, not for a partition.
        numeric = (f for f in factors if not f.is_wrapped and (f.code or f.role != "label"))
        names = dict.fromkeys(name for factor in numeric for name in factor.columns)
        reader = _Reader(request, {})
        if text := [name for name in names if data.dtypes[name].kind in "OU"]:
            reader = _Reader(request, _over_partitions(data[text], _Reader.profile, reader))
        self._data, self._reader, self.top_rows = data, reader, dict[type, TopRows]()

    def __getstate__(self) -> dict[str, Any]:
        # The frame may contain all the data, and the formula may use objects that do not pickle.
        return {"top_rows": self.top_rows, "_data": None}

    def count(self, request: Request) -> RowCounts:
        """Count the labels and, with a guessed encoding, try the first pass in the same read."""
        reader = self._reader._replace(request=request, encoding=None)
        guess = _guess_encoding(self._data, reader) if request.dropped_strata is None else None
        self._reader = reader = reader._replace(encoding=guess)
        counted, qr, failures = _over_partitions(self._data, _Reader.count_and_first_pass, reader)
        self._qr = None if failures else qr
        return counted

    def encode(self, encoding: Encoding, request: Request) -> None:
        """Set the encoding. Each pass encodes the rows again, so they are never collected."""
        guess, self._reader = self._reader.encoding, self._reader._replace(encoding=encoding)
        if guess is None or _layout(guess) != _layout(encoding):
            self._qr = None

    def first_pass(self, design: Design) -> tuple[CellQR, None]:
        """Summarize each cell, unless `count` has already done so."""
        self._qr = self._qr or _over_partitions(self._data, _Reader.first_pass, self._reader)
        self._counts = design.counts
        return self._checked_first_pass(), None

    def _checked_first_pass(self) -> CellQR:
        if self._qr is None or not np.array_equal(self._qr.counts, self._counts):
            raise ValueError(_ROWS_CHANGED)
        self._reader = self._reader._replace(origin=self._qr.origin)
        return self._qr

    def _require_frame(self) -> None:
        if self._data is None:
            raise ValueError(
                "This estimator reads the Dask frame again, and a pickle or copy of the results "
                "does not hold the frame. Fit the frame again with this estimator."
            )

    def summarize(self, summary: Callable[[ModelData], Any]) -> Any:
        """Apply a function to each partition's complete rows, and merge the results."""
        self._require_frame()
        step = partial(_Reader.summarize, summary=summary)
        if (merged := _over_partitions(self._data, step, self._reader)) is None:
            raise ValueError(_ROWS_CHANGED)
        return merged

    def with_outcome(
        self, outcome: Callable[[ModelData], Array]
    ) -> tuple["DaskFrame", CellQR, OutcomeRange]:
        """The frame with another outcome, and that outcome's first pass and range."""
        self._require_frame()
        other = object.__new__(DaskFrame)
        vars(other).update(vars(self), top_rows={}, _reader=self._reader._replace(outcome=outcome))
        other._qr, outcome_range = other.summarize(_first_pass_and_range)
        return other, other._checked_first_pass(), outcome_range

    def run_dask_passes(self, regression: Regression) -> None:
        """Run a regression's second pass over the partitions."""
        self._require_frame()

        def second_pass(add_up: Callable[..., Any], rss: Array) -> tuple[Any, Array]:
            reader = self._reader._replace(add_up=add_up)
            if (merged := _over_partitions(self._data, _Reader.second_pass, reader)) is None:
                raise ValueError(_ROWS_CHANGED)
            sums, top, maxima, counts, second_rss = merged
            # The two passes give the same residual sum of squares if they read the same values.
            rounding = (
                8 * np.sqrt(regression.solution.weight_sum.sum()) * regression.solution.noise.max()
            )
            same = np.isclose(np.sqrt(second_rss), np.sqrt(rss.sum()), rtol=1e-9, atol=rounding)
            if not (same and np.array_equal(counts, self._counts)):
                raise ValueError(_ROWS_CHANGED)
            self.top_rows[type(regression)] = top
            return sums, maxima.leverage

        regression.run_dask_passes(second_pass)
