"""The steps from a data frame to a `Sample`, which are the same in memory and on Dask."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from .._inputs.data.frames import is_dask
from .._inputs.encoding.arrays import Encoding, encode
from .._inputs.encoding.column_plan import plan_encoding
from .._inputs.encoding.complete_rows import read_values
from .._inputs.encoding.frequency_weights import frequency_weight_notes
from .._inputs.encoding.memo import Memo
from .._inputs.encoding.row_counts import RowCounts, count_rows, without_incomplete_strata
from .._inputs.model_data import ExperimentInfo, ModelData
from .._inputs.request import Request
from .._methods.available_methods import AvailableMethods
from .._methods.designs import Design
from .._regression.base import Rows
from .._regression.first_pass import CellRows, Cells, first_pass
from ..solver import CellQR, Whitening, whiten
from .design_choice import check_arm_counts, check_size, choose_design, skips_rank_check
from .fixed_weights import why_totals_unavailable
from .method_choice import check_method, nominal_columns, pools_slopes
from .on_dask import DaskFrame
from .sample import Sample, whiten_or_scale
from .suggested_calls import arm_dummy_warnings


class PandasFrame:
    """The steps that read the rows, for a frame in memory. `DaskFrame` has the same methods."""

    def __init__(self, frame: pd.DataFrame, memo: Memo | None) -> None:
        self._frame, self._memo = frame, memo

    def count(self, request: Request) -> RowCounts:
        """Evaluate the formula, and count the labels in the complete rows."""
        self._values = read_values(self._frame, request, memo=self._memo)
        return count_rows(self._values, request)

    def encode(self, encoding: Encoding, request: Request) -> ModelData:
        """Build the arrays of the complete rows."""
        self._data = encode(self._values, encoding, request, self._frame.index, self._memo)
        del self._values, self._frame
        return self._data

    def first_pass(self, design: Design) -> tuple[Cells, Rows]:
        """Summarize each cell. Also returns the sorted rows, for later passes."""
        return first_pass(self._data.sort(), design.pooled)


class Encoded(NamedTuple):
    """A validated request, with its rows encoded and its design chosen."""

    request: Request
    source: PandasFrame | DaskFrame
    info: ExperimentInfo
    data: ModelData | None
    design: Design

    def sample(self, first: tuple[Cells, Rows] | None = None) -> Sample:
        """Make the first pass, unless ``first`` has its result, and find the available methods."""
        request, source, info, data, design = self
        cells, rows = first or source.first_pass(design)
        if cells.weighted:
            design = replace(design, sizes=cells.weight_sum.sum(1))
        info = replace(info, notes=(*info.notes, *arm_dummy_warnings(request, info, cells)))
        available, cells, whitening = _choose_slopes(request, info, design, cells, rows)
        if totals := available.totals:
            find_why_unavailable = partial(why_totals_unavailable, design, data)
            available = replace(
                available, totals=replace(totals, find_why_unavailable=find_why_unavailable)
            )
        partitions = source if isinstance(source, DaskFrame) else None
        return Sample(info, available, cells, whitening, rows, data, partitions).read_partitions()


def read_sample(frame: Any, request: Request) -> Sample:
    """Count and encode the rows, and make the first pass."""
    return read_rows(frame, request).sample()


def read_rows(frame: Any, request: Request, memo: Memo | None = None) -> Encoded:
    """Count the rows, validate the design and the model's size, and encode the rows."""
    with request.message_context():
        in_memory = not is_dask(frame)
        source = PandasFrame(frame, memo) if in_memory else DaskFrame(frame, request)
        counted = source.count(request)
        if narrower := without_incomplete_strata(counted, request):
            request, counted = narrower, source.count(narrower)
        encoding = plan_encoding(counted, request)
        if not request.cluster:
            check_arm_counts(request, encoding.info, encoding.info.counts)
        check_size(request, encoding.info, in_memory)
        data = source.encode(encoding, request)
        info = data.info if data else encoding.info
        design = choose_design(request, info, data)
        notes = *info.notes, *(frequency_weight_notes(data) if data else ())
    return Encoded(request, source, replace(info, notes=notes), data, design)


def _choose_slopes(
    request: Request, info: ExperimentInfo, design: Design, cells: Cells, rows: Rows
) -> tuple[AvailableMethods, Cells, Whitening]:
    """Whiten the covariates, and pool the slopes if a stratum is too small for its own."""
    if design.pooled and info.covariates and isinstance(cells, CellQR):
        cells = CellRows.of_rows(rows) if rows else CellRows.of_qr(cells)
    if skips_rank_check(info) and not design.pooled:
        available = check_method(request, info, design, nominal_columns(info))
        return available, cells, whiten_or_scale(cells, available, info)
    whitening = cells.whiten() if isinstance(cells, CellRows) else whiten(cells)
    columns = whitening.kept.sum(1)
    if (
        info.strata is not None
        and not design.pooled
        and pools_slopes(request, info, design.units, columns)
    ):
        return _choose_slopes(request, info, replace(design, pooled=True), cells, rows)
    return check_method(request, info, design, columns), cells, whitening
