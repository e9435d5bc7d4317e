"""The steps from a data frame to a `Sample`, which are the same in memory and on Dask."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._inputs.allocation import SampleRatio
from .._inputs.data.frames import is_dask
from .._inputs.encoding.arrays import Encoding, encode
from .._inputs.encoding.column_plan import plan_encoding
from .._inputs.encoding.complete_rows import Values, read_values
from .._inputs.encoding.frequency_weights import frequency_weight_notes
from .._inputs.encoding.memo import Memo
from .._inputs.encoding.row_counts import (
    RowCounts,
    count_against_plan,
    count_rows,
    without_incomplete_strata,
)
from .._inputs.encoding.stored_columns import StoredColumns, stored_columns
from .._inputs.model_data import ExperimentInfo, ModelData
from .._inputs.request import Request
from .._methods.available_methods import AvailableMethods
from .._methods.designs import Design
from .._regression.base import Rows
from .._regression.first_pass import CellRows, Cells, first_pass
from ..solver import CellQR, Whitening, whiten
from .arm_counts import check_arm_counts
from .arm_dummies import arm_dummy_warnings
from .design_choice import choose_design
from .fixed_weights import why_totals_unavailable
from .method_choice import check_method, nominal_columns, pools_slopes, skips_rank_check
from .missing_codes import missing_code_notes
from .on_dask import DaskFrame
from .sample import Sample, whiten_or_scale
from .size_limits import check_size


class PandasFrame:
    """The steps that read a frame in memory: `count`, `encode` and `first_pass`, in that order.

    `DaskFrame` has the same methods.
    """

    def __init__(self, frame: pd.DataFrame, memo: Memo | None) -> None:
        self._frame: pd.DataFrame | None = frame
        self._memo = memo
        self._values: Values | None = None
        self._data: ModelData | None = None
        self.stored = StoredColumns([], set())

    def count(self, request: Request) -> RowCounts:
        """Evaluate the formula, and count the labels in the complete rows."""
        assert self._frame is not None
        self._values = read_values(self._frame, request, memo=self._memo)
        return count_rows(self._values, request)

    def encode(self, encoding: Encoding, request: Request) -> ModelData:
        """Build the arrays of the complete rows."""
        assert self._frame is not None and self._values is not None
        self._data = encode(self._values, encoding, request, self._frame.index, self._memo)
        self.stored = stored_columns(self._frame, self._values, request)
        # Release the memory of the frame and its values before the first pass.
        self._frame = None
        self._values = None
        return self._data

    def first_pass(self, design: Design) -> tuple[Cells, Rows]:
        """Summarize each cell. Also returns the sorted rows, for later passes."""
        assert self._data is not None
        return first_pass(self._data.sort(), design.pooled)


class Encoded(NamedTuple):
    """A validated request, with its rows encoded and its design chosen. On Dask, data is None."""

    request: Request
    source: PandasFrame | DaskFrame
    info: ExperimentInfo
    data: ModelData | None
    design: Design
    comparisons: tuple["Encoded", ...] = ()

    def sample(self, first: tuple[Cells, Rows] | None = None) -> Sample:
        """Make the first pass, unless ``first`` has its result, and find the available methods."""
        cells, rows = first or self.source.first_pass(self.design)
        partitions = self.source.partitions() if isinstance(self.source, DaskFrame) else None
        design = self.design
        if cells.weighted:
            design = replace(design, sizes=cells.weight_sum.sum(1))
        notes = list(arm_dummy_warnings(self.request, self.info, cells))
        if self.data is not None and isinstance(self.source, PandasFrame):
            notes += missing_code_notes(self.request, self.data, cells, self.source.stored)
        info = replace(self.info, notes=(*self.info.notes, *notes))
        available, cells, whitening = _choose_slopes(self.request, info, design, cells, rows)
        if available.totals is not None:
            # This check reads the rows, so it waits until an estimator needs the totals.
            check = partial(why_totals_unavailable, design, self.data)
            totals = replace(available.totals, find_why_unavailable=check)
            available = replace(available, totals=totals)
        sample = Sample(
            info=info,
            available=available,
            cells=cells,
            whitening=whitening,
            rows=rows,
            data=self.data,
            partitions=partitions,
            two_arm_samples=tuple(_two_arm_sample(part, info) for part in self.comparisons),
        )
        sample.read_partitions()
        return sample


def _two_arm_sample(comparison: Encoded, whole: ExperimentInfo) -> Sample:
    """The sample of one comparison, with the names and the notes of the whole experiment."""
    sample = comparison.sample()
    arm = whole.arms.tolist().index(sample.info.arms[1])
    info = replace(sample.info, effects=(whole.effects[arm - 1],), notes=whole.notes)
    return replace(sample, info=info)


def read_sample(frame: Any, request: Request) -> Sample:
    """Count and encode the rows of a pandas or Dask frame, and make the first pass."""
    return read_rows(frame, request).sample()


def read_rows(frame: Any, request: Request, memo: Memo | None = None) -> Encoded:
    """Count the rows, validate the design and the model's size, and encode the rows."""
    with request.message_context():
        source = DaskFrame(frame, request) if is_dask(frame) else PandasFrame(frame, memo)
        request, counted = _count_kept_strata(source, request)
        encoding = plan_encoding(counted, request)
        _check_before_encoding(request, encoding.info, in_memory=isinstance(source, PandasFrame))
        data = source.encode(encoding, request)
        info = encoding.info if data is None else data.info
        design = choose_design(request, info, data)
        if data is not None:
            info = replace(info, notes=(*info.notes, *frequency_weight_notes(data)))
    comparisons: tuple[Encoded, ...] = ()
    if request.requirements.two_arms_at_a_time and len(info.arms) > 2:
        assert data is not None
        treated = range(1, len(info.arms))
        comparisons = tuple(_read_comparison(frame, request, data, arm) for arm in treated)
    return Encoded(request, source, info, data, design, comparisons)


def read_sample_ratio(frame: pd.DataFrame, request: Request) -> SampleRatio | None:
    """Count the arms against the planned allocation, without reading any other variable."""
    # The treatment stands in for the outcome, whose stray values are no reason to stop here.
    spec = replace(request.spec, outcome=request.spec.treatments[0], terms=(), extra={})
    request = replace(request, spec=spec, strata=None, weights=None, missing="drop")
    with request.message_context():
        counted = PandasFrame(frame, None).count(request)
    return count_against_plan(counted, request)


def _read_comparison(frame: pd.DataFrame, request: Request, data: ModelData, arm: int) -> Encoded:
    """Read the complete rows of one treated arm and the control, as a call on those rows would.

    They are read anew, because levels, knots, imputed means and trimming all depend on the rows.
    """
    assert data.source is not None
    rows = np.flatnonzero(data.source.keep)[data.rows_of_comparison(arm)]
    request = request.subset(len(frame), rows)
    request = replace(request, arms=data.info.arms[[0, arm]], dropped_strata=None, allocation=None)
    comparison = read_rows(frame[request.columns].iloc[rows], request)
    if comparison.info.n_dropped:
        raise ValueError(
            "A term of the formula depends on the other rows, so it makes further rows missing "
            "when two arms are compared alone. Compute it as a column first."
        )
    return comparison


def _count_kept_strata(
    source: PandasFrame | DaskFrame, request: Request
) -> tuple[Request, RowCounts]:
    """Count the rows. If incomplete strata are to be dropped, count again without those strata.

    Returns the request, which then names the dropped strata, and the counts.
    """
    counted = source.count(request)
    narrower = without_incomplete_strata(counted, request)
    if narrower is None:
        return request, counted
    return narrower, source.count(narrower)


def _check_before_encoding(request: Request, info: ExperimentInfo, in_memory: bool) -> None:
    """Raise the errors that the counts reveal, before any memory is allocated for the rows."""
    # Clusters are counted only after encoding, so `choose_design` checks their numbers.
    if not request.cluster:
        check_arm_counts(request, info, info.counts)
    check_size(request, info, in_memory)


def _choose_slopes(
    request: Request, info: ExperimentInfo, design: Design, cells: Cells, rows: Rows
) -> tuple[AvailableMethods, Cells, Whitening]:
    """Whiten the covariates, and pool the slopes if a stratum is too small for its own.

    Returns the available methods, the cells in the form that those methods need, and the whitening.
    """
    if design.pooled and info.covariates and isinstance(cells, CellQR):
        cells = CellRows.of_rows(rows) if rows else CellRows.of_qr(cells)
    if skips_rank_check(info) and not design.pooled:
        available = check_method(request, info, design, nominal_columns(info))
        return available, cells, whiten_or_scale(cells, available, info)
    whitening = cells.whiten() if isinstance(cells, CellRows) else whiten(cells)
    columns = whitening.kept.sum(1)
    has_separate_slopes = info.strata is not None and not design.pooled
    if has_separate_slopes and pools_slopes(request, info, design.units, columns):
        return _choose_slopes(request, info, replace(design, pooled=True), cells, rows)
    return check_method(request, info, design, columns), cells, whitening
