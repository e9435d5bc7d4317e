"""Count the rows of a Dask frame, and make the solver's two passes over its partitions.

`DaskFrame` takes the steps up to the first pass. The sample then keeps a `Partitions` for all later
passes. The work on each partition is in `dask_steps`.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._inputs.advice.numeric_text import Profile
from .._inputs.data.arrow_and_polars import sort_categories
from .._inputs.encoding.arrays import Encoding
from .._inputs.encoding.column_plan import plan_encoding
from .._inputs.encoding.row_counts import RowCounts
from .._inputs.formula.row_wise import require_row_wise
from .._inputs.model_data import ModelData, TopRows
from .._inputs.request import Request
from .._methods.designs import Design
from .._regression.base import Regression
from ..solver import CellQR
from .dask_steps import (
    ROWS_CHANGED,
    FirstPassAndRange,
    Reader,
    Summary,
    first_pass,
    over_partitions,
    profile_columns,
    second_pass,
)
from .size_limits import check_size

if TYPE_CHECKING:
    import dask.dataframe as dd


class DaskFrame:
    """The steps that read a Dask frame: `count`, `encode` and `first_pass`, in that order.

    `PandasFrame` has the same methods.
    """

    def __init__(self, frame: "dd.DataFrame", request: Request) -> None:
        for factor in request.spec.factors:
            require_row_wise(factor)
        self._frame = _with_sorted_categories(frame[request.columns])
        self._reader = Reader(request, _text_profiles(self._frame, request))
        # The first pass under the reader's encoding, once that pass has been made.
        self._qr: CellQR | None = None

    def count(self, request: Request) -> RowCounts:
        """Count the labels and, with a guessed encoding, try the first pass in the same read."""
        reader = Reader(request, self._reader.profiles)
        if request.dropped_strata is None:
            reader = reader._replace(encoding=_guess_encoding(self._frame, reader))
        result = over_partitions(self._frame, reader.count_and_first_pass, request)
        self._reader = reader
        self._qr = None if result.skipped else result.qr
        return result.counts

    def encode(self, encoding: Encoding, request: Request) -> None:
        """Set the encoding. Each pass encodes the rows again, so they are never collected."""
        guess = self._reader.encoding
        if guess is None or _layout(guess) != _layout(encoding):
            self._qr = None
        self._reader = self._reader._replace(encoding=encoding)

    def first_pass(self, design: Design) -> tuple[CellQR, None]:
        """Summarize each cell, unless `count` has already done so. There are no rows to return."""
        if self._qr is None:
            self._qr = _summarize(self._frame, self._reader, first_pass)
        _require_same_counts(self._qr.counts, design.counts)
        return self._qr, None

    def partitions(self) -> "Partitions":
        """After `first_pass`, the object that makes all later passes."""
        assert self._qr is not None
        return Partitions(_Source(self._frame, self._reader, self._qr.counts, self._qr.origin))


class _Source(NamedTuple):
    """A frame and its reader, with the counts and origin that every pass shares with the first."""

    frame: "dd.DataFrame"
    reader: Reader
    counts: Array
    origin: Array


class Partitions:
    """A Dask frame after its first pass.

    The sample keeps this object, because some regressions read the frame only when they are needed.

    Attributes
    ----------
    top_rows : dict
        The rows of highest leverage, for each class of regression that has read the frame.
    """

    def __init__(self, source: _Source) -> None:
        self._source: _Source | None = source
        self.top_rows: dict[type[Regression], TopRows] = {}

    def __getstate__(self) -> dict[str, Any]:
        # The frame may contain all the data, and the formula may use objects that do not pickle.
        return {"_source": None, "top_rows": self.top_rows}

    def _require_source(self) -> _Source:
        if self._source is None:
            raise ValueError(
                "This estimator or target reads the Dask frame again, and a pickle or copy of the "
                "results does not hold the frame. Fit the frame again with these options."
            )
        return self._source

    def summarize(self, summary: Callable[[ModelData], Summary]) -> Summary:
        """Apply a function to each partition's complete rows, and merge the results."""
        source = self._require_source()
        return _summarize(source.frame, source.reader, summary)

    def with_outcome(
        self, outcome: Callable[[ModelData], Array]
    ) -> tuple["Partitions", FirstPassAndRange]:
        """The same partitions with another outcome, and that outcome's first pass and range."""
        source = self._require_source()
        reader = source.reader._replace(outcome=outcome)
        first = _summarize(source.frame, reader, FirstPassAndRange.of)
        _require_same_counts(first.qr.counts, source.counts)
        return Partitions(source._replace(reader=reader, origin=first.qr.origin)), first

    def run_dask_passes(self, regression: Regression) -> None:
        """Run a regression's second pass over the partitions."""
        source = self._require_source()

        def read(add_up: Callable[..., Any], expected_rss: Array) -> tuple[Any, Array]:
            result = self.summarize(partial(second_pass, origin=source.origin, add_up=add_up))
            _require_same_rss(result.rss, expected_rss.sum(), regression)
            _require_same_counts(result.counts, source.counts)
            self.top_rows[type(regression)] = result.top_rows
            return result.sums, result.max_leverage

        regression.run_dask_passes(read)


def _summarize(
    frame: "dd.DataFrame", reader: Reader, summary: Callable[[ModelData], Summary]
) -> Summary:
    """Merge the summaries of all partitions, in which complete rows have already been counted."""
    merged = over_partitions(frame, partial(reader.summarize, summary), reader.request)
    if merged is None:
        raise ValueError(ROWS_CHANGED)
    return merged


def _require_same_counts(counts: Array, expected: Array) -> None:
    if not np.array_equal(counts, expected):
        raise ValueError(ROWS_CHANGED)


def _require_same_rss(rss: Array, expected: Array, regression: Regression) -> None:
    """Check that two passes read the same values, by their residual sums of squares."""
    solution = regression.solution
    rounding = 8 * np.sqrt(solution.weight_sum.sum()) * solution.noise.max()
    if not np.isclose(np.sqrt(rss), np.sqrt(expected), rtol=1e-9, atol=rounding):
        raise ValueError(ROWS_CHANGED)


def _with_sorted_categories(frame: "dd.DataFrame") -> "dd.DataFrame":
    """Sort the categories of the unordered categorical columns for which Dask lists none.

    That happens for files that pandas did not write. Each partition then has its categories in
    order of appearance.
    """
    names = [
        name
        for name, dtype in frame.dtypes.items()
        if dtype == "category" and not dtype.ordered and dtype.categories.empty
    ]
    if not names:
        return frame
    # Dask documents `_meta` as the empty frame that describes the partitions.
    return frame.map_partitions(partial(_sort_categories_of, names), meta=frame._meta)


def _sort_categories_of(names: list[Any], partition: pd.DataFrame) -> pd.DataFrame:
    partition = partition.copy(deep=False)
    for name in names:
        partition[name] = sort_categories(partition[name])
    return partition


def _text_profiles(frame: "dd.DataFrame", request: Request) -> dict[Any, Profile]:
    """Profile the text columns that may hold numbers, which takes a read if there are any.

    Whether text holds numbers or labels is decided for a whole column, not for a partition.
    """
    names: list[Any] = []
    for factor in request.spec.factors:
        always_labels = factor.is_c_call or (factor.role == "label" and not factor.code)
        if not always_labels:
            names.extend(factor.columns)
    text = [name for name in dict.fromkeys(names) if frame.dtypes[name].kind in "OU"]
    if not text:
        return {}
    return over_partitions(frame[text], profile_columns, request)


def _guess_encoding(frame: "dd.DataFrame", reader: Reader) -> Encoding | None:
    """The first partition's encoding. That usually holds for all rows, which saves one read."""
    request = reader.request
    # With few partitions a guess saves little, and imputed means need the counts of all rows.
    if frame.npartitions < 4 or request.missing == "indicator":
        return None
    counts = over_partitions(frame.partitions[0], reader.count_and_first_pass, request).counts
    try:
        encoding = plan_encoding(counts, request)
        check_size(request, encoding.info, in_memory=False)
    except ValueError:
        # If the error also applies to the whole frame, it is raised after all rows are counted.
        return None
    return encoding


def _layout(encoding: Encoding) -> tuple[object, ...]:
    """The labels that determine an encoding's columns and cells, in a form that == can compare."""
    info = encoding.info
    strata = None if info.strata is None else info.strata.tolist()
    levels = [index.tolist() for index in encoding.levels.values()]
    return info.covariates, info.arms.tolist(), strata, levels
