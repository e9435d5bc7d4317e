"""The steps that a Dask worker applies to one partition, and the merging of their results.

Each partition gives a summary whose size does not depend on its number of rows, and the workers
`merge` the summaries. Dask is imported only when it is used.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .._base.linalg import Array, dot
from .._base.merging import merge
from .._base.sorted_rows import cell_max
from .._inputs.advice.numeric_text import Profile
from .._inputs.data.columns import profile_column
from .._inputs.encoding.arrays import CellCodes, Encoding, encode
from .._inputs.encoding.complete_rows import Values, read_values
from .._inputs.encoding.row_counts import RowCounts, count_rows
from .._inputs.model_data import ModelData, OutcomeRange, TopRows
from .._inputs.request import Request
from ..solver import CellQR, decompose, outcome_skewness

if TYPE_CHECKING:
    import dask.dataframe as dd

# Any result that `merge` can combine over partitions.
Summary = TypeVar("Summary")

# The number of summaries that one task merges.
_FAN_IN = 8
ROWS_CHANGED = (
    "The Dask frame gave different rows each time it was read. If it draws random numbers, "
    "set a seed or call data.persist(); if its files are being written, wait for them to finish."
)


@dataclass(frozen=True)
class CountsAndFirstPass:
    """The counts of some partitions, and the first pass that was tried in the same read.

    Attributes
    ----------
    counts : RowCounts
    qr : CellQR or None
        The first pass over the partitions that were not skipped.
    skipped : int
        The number of partitions for which there was no encoding that covers their rows.
    """

    counts: RowCounts
    qr: CellQR | None
    skipped: int


@dataclass(frozen=True)
class FirstPassAndRange:
    """The first pass over some partitions, and the range of their outcomes."""

    qr: CellQR
    outcome_range: OutcomeRange

    @classmethod
    def of(cls, data: ModelData) -> "FirstPassAndRange":
        """Summarize these rows."""
        return cls(first_pass(data), OutcomeRange.of(data.y))


@dataclass(frozen=True)
class SecondPass:
    """The result of a regression's second pass over some partitions.

    Attributes
    ----------
    sums
        The sums that the regression asked for.
    top_rows : TopRows
        The rows of highest leverage.
    max_leverage, counts : ndarray of shape (strata, arms)
        Each cell's largest leverage, and its number of rows.
    rss : ndarray
        The residual sum of squares of all cells together.
    """

    sums: Any
    top_rows: TopRows
    max_leverage: Array
    counts: Array
    rss: Array

    def merge(self, other: "SecondPass") -> "SecondPass":
        """The result for both sets of partitions together."""
        return SecondPass(
            sums=merge(self.sums, other.sums),
            top_rows=self.top_rows.merge(other.top_rows),
            max_leverage=np.maximum(self.max_leverage, other.max_leverage),
            counts=self.counts + other.counts,
            rss=self.rss + other.rss,
        )


def first_pass(data: ModelData) -> CellQR:
    """Summarize each cell. The outcome's skewness is added now, because the rows are not kept."""
    rows = data.sort()
    qr = decompose(rows)
    if qr.weighted:
        return qr
    return replace(qr, skewness=outcome_skewness(rows, qr))


def second_pass(data: ModelData, origin: Array, add_up: Callable[..., Any]) -> SecondPass:
    """Make a regression's second pass, about the ``origin`` of the first pass.

    ``add_up`` takes the sorted rows, and an array ``per_row`` for their residuals and leverages.
    """
    rows = data.sort(origin)
    per_row = np.empty((2, len(data.y)))
    sums = add_up(rows, per_row=per_row)
    residuals, leverages = per_row
    return SecondPass(
        sums=sums,
        top_rows=TopRows(data.index, data.arm, leverages).highest(),
        max_leverage=cell_max(rows, leverages),
        counts=rows.counts,
        rss=dot(residuals, residuals if data.weights is None else residuals * data.weights),
    )


def profile_columns(partition: pd.DataFrame) -> dict[Any, Profile]:
    """The profile of each of these text columns, by name."""
    return {name: profile_column(partition[name], name) for name in partition.columns}


class Reader(NamedTuple):
    """What a worker needs to turn a partition into arrays.

    Attributes
    ----------
    request : Request
    profiles : dict
        The profile of each text column over all partitions, which decides if it holds numbers.
    encoding : Encoding, optional
        While the rows are being counted, the encoding is a guess or is None.
    outcome : callable, optional
        A function of the encoded rows, whose values replace the outcome.
    """

    request: Request
    profiles: dict[Any, Profile]
    encoding: Encoding | None = None
    outcome: Callable[[ModelData], Array] | None = None

    def count_and_first_pass(self, partition: pd.DataFrame) -> CountsAndFirstPass:
        """Count the rows and, if the guessed encoding covers them, make the first pass."""
        values = read_values(partition, self.request, self.profiles)
        counts = count_rows(values, self.request)
        if self.encoding is None or not _covers(self.encoding, counts):
            return CountsAndFirstPass(counts, qr=None, skipped=1)
        data = self._encode(values, partition.index)
        return CountsAndFirstPass(counts, qr=None if data is None else first_pass(data), skipped=0)

    def summarize(
        self, summary: Callable[[ModelData], Summary], partition: pd.DataFrame
    ) -> Summary | None:
        """Apply a function to the complete rows; None if no row is complete."""
        data = self._encode(read_values(partition, self.request, self.profiles), partition.index)
        return None if data is None else summary(data)

    def _encode(self, values: Values, index: pd.Index) -> ModelData | None:
        """The arrays of the complete rows; None if no row is complete."""
        assert self.encoding
        if not values.keep.any():
            return None
        if not CellCodes.of(values, self.encoding.info, self.request).are_known:
            # Some label did not occur when the rows were counted.
            raise ValueError(ROWS_CHANGED)
        data = encode(values, self.encoding, self.request, index)
        if self.outcome is None:
            return data
        return replace(data, y=self.outcome(data))


def _covers(encoding: Encoding, counted: RowCounts) -> bool:
    """Whether an encoding has every label in the counted rows, and agrees on what is numeric."""
    cells = counted.cells
    if cells is None or not cells.counts.any():
        return True
    strata, arms = cells.axes
    # Each item has the levels of a variable, which of them occur, and the labels that are known.
    label_sets = [(arms, cells.counts.any(0), encoding.info.arms)]
    if encoding.info.strata is not None:
        label_sets.append((strata, cells.counts.any(1), encoding.info.strata))
    for factor, levels in encoding.levels.items():
        tally = counted.tallies.get(factor)
        if tally is None:
            return False
        label_sets.append((tally.axes[0], tally.counts > 0, levels))
    if not all(levels.index[used].isin(known).all() for levels, used, known in label_sets):
        return False
    factors = {part.factor for product in encoding.products for part in product}
    numeric_factors = factors - encoding.levels.keys()
    return numeric_factors <= counted.totals.keys()


def over_partitions(
    frame: "dd.DataFrame", step: Callable[[pd.DataFrame], Summary], request: Request
) -> Summary:
    """Apply a step to every partition, and merge the results."""
    import dask

    # Inside a partial, the step and the request are not traversed in search of Dask collections.
    read = dask.delayed(partial(_read_partition, step, request))
    parts = [read(partition) for partition in frame.to_delayed()]
    merge_parts = dask.delayed(partial(reduce, merge))
    while len(parts) > 1:
        parts = [merge_parts(parts[k : k + _FAN_IN]) for k in range(0, len(parts), _FAN_IN)]
    merged: Summary = parts[0].compute()
    return merged


def _read_partition(
    step: Callable[[pd.DataFrame], Summary], request: Request, partition: pd.DataFrame
) -> Summary:
    # A worker does not inherit the context in which messages are written.
    with request.message_context():
        return step(partition)
