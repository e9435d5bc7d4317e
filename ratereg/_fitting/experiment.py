"""A fitted experiment: what all methods share, and how it is made from a frame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._estimation.cell_rows import CellRows
from .._estimation.designs import Design
from .._estimation.effects import Analysis, first_pass
from .._estimation.methods import Method
from .._estimation.regression import Rows
from .._inputs.column_plan import plan
from .._inputs.complete_rows import read_values
from .._inputs.encoding import encode
from .._inputs.model_data import ExperimentInfo, ModelData
from .._inputs.request import Request
from .._inputs.row_counts import count_rows, without_incomplete_strata
from ..solver import LEVERAGE_ONE, CellQR, Whitening, is_wide, standardise, whiten
from .calls import other_arms
from .feasibility import check_cells, check_size, cluster_design, first_design, skips_rank_check
from .offers import check_method, nominal_columns, pools_slopes

# How many rows of highest leverage are listed, beyond those of leverage one.
_LISTED = 5


class TopRows(NamedTuple):
    """The label, arm and leverage of the rows of highest leverage."""

    labels: pd.Index
    arm: Array
    leverage: Array

    def highest(self) -> "TopRows":
        """Those of these rows that are worth listing, in order."""
        h = self.leverage
        wanted = min(max(_LISTED, int((h > LEVERAGE_ONE).sum())), len(h))
        candidates = np.flatnonzero(h >= np.partition(h, -wanted)[-wanted] - 1e-12)
        # Rounded, so that equal leverages come in the order of their rows.
        top = candidates[np.argsort(-h[candidates].round(12), kind="stable")[:wanted]]
        return TopRows(self.labels[top], self.arm[top], h[top])

    def merge(self, other: "TopRows") -> "TopRows":
        """The highest of both sets of rows."""
        arm, leverage = np.append(self.arm, other.arm), np.append(self.leverage, other.leverage)
        return TopRows(self.labels.append(other.labels), arm, leverage).highest()


class Partitions(Protocol):
    """Rows on Dask. ``top`` has an entry for each kind of regression that has read them."""

    top: dict[type, TopRows]

    def fill(self, regression: Any) -> None:
        """Give a regression its pass over the rows, unless it has had it."""


@dataclass(frozen=True)
class Experiment:
    """The outline, the analysis, and the data or else what is known of their partitions."""

    info: ExperimentInfo
    analysis: Analysis
    data: ModelData | None
    partitions: Partitions | None = None

    def prepare(self, methods: Sequence[Method]) -> None:
        """Make the passes over the rows that these methods need."""
        own = [method for method in methods if self.behind(method.estimator) is self]
        if self.partitions:
            for method in own:
                self.partitions.fill(self.analysis.regression(method.estimator))
        self.analysis.prepare(own)
        if others := [method for method in methods if method not in own]:
            self._totals.prepare(others)

    def behind(self, estimator: str) -> "Experiment":
        """The experiment that an estimator works on: this one, or that of the clusters' totals."""
        available = self.analysis.available
        return self if available.behind(estimator) is available else self._totals

    @cached_property
    def _totals(self) -> "Experiment":
        available = self.analysis.available.totals
        assert available and self.data
        data = self.data.totals(
            available.design.counts, np.array(self.analysis.whitening.constant.all(0))
        )
        qr, rows = first_pass(data.sort(), available.design, totals=True)
        whitening = replace(
            _whiten(qr, available.has_enough_units("ols"), data.info), has_cluster_size=True
        )
        return Experiment(data.info, Analysis(available, qr, whitening, rows), data)

    def with_outcome(self, name: str, y: Array) -> "Experiment":
        """The same rows, design and covariates with another outcome."""
        old, info = self.analysis, replace(self.info, outcome=name)
        data = replace(self.rows("Another outcome"), info=info, y=y)
        qr, rows = first_pass(data.sort(), old.design, totals=False)
        return Experiment(info, Analysis(old.available, qr, old.whitening, rows), data)

    def covariates_as_outcomes(self) -> Iterator["Experiment"]:
        """Each covariate column as the outcome of the same design, without covariates."""
        old, qr = self.analysis, self.analysis.qr
        if qr.weighted:
            self.rows("A balance table with weights")
        available = replace(
            old.available, interacted=True, covariates=False, too_few={}, totals=None
        )
        means, squares, nothing = qr.x_means, qr.x_squares, old.whitening.without_covariates()
        for k, name in enumerate(self.info.covariates):
            own = CellQR.of_moments(qr, means[..., k], squares[..., k], k + 1)
            rows = old.rows and replace(
                old.rows.without_covariates(), y=old.rows.x[k, old.rows.order], origin=own.origin
            )
            info = replace(self.info, outcome=name, covariates=(), terms=())
            yield Experiment(info, Analysis(available, own, nothing, rows), None)

    def described_by(self, estimator: str) -> str:
        """The estimator whose regression the diagnostics describe: one that uses covariates."""
        available = self.analysis.available
        if available.regression(estimator).adjusts:
            return estimator
        own = (name for name in available.estimators if available.behind(name) is available)
        return next((name for name in own if available.regression(name).adjusts), estimator)

    def rows(self, purpose: str) -> ModelData:
        """The data, which ``purpose`` needs."""
        if self.data is None:
            raise ValueError(
                f"{purpose} needs the rows themselves, which a fit on a Dask frame does not "
                "gather. If they fit in memory, fit data.compute() instead."
            )
        return self.data

    def top_rows(self, estimator: str) -> TopRows:
        """The rows of highest leverage in an estimator's regression."""
        regression = self.analysis.regression(estimator)
        if self.partitions:
            self.partitions.fill(regression)
            return self.partitions.top[type(regression)]
        assert self.data
        return TopRows(self.data.index, self.data.arm, regression.per_row()[1]).highest()

    def extrapolation(self, estimator: str) -> Array:
        """``n_t Σ a_i²`` of each arm; across strata, the same ratio of variances for their sum."""
        add, regression = self.analysis.design.combine_strata, self.analysis.regression(estimator)
        return 1 + (add(regression.excess(), 2) / add(1 / regression.fits.weight_sum, 2))[0]

    def kept(self, estimator: str) -> Array:
        """Which covariates are in the model, of shape (strata, p) or, if pooled, (1, p)."""
        kind = self.analysis.available.regression(self.described_by(estimator))
        return kind.columns(self.analysis.whitening, self.info.counts)

    def dropped_columns(self, estimator: str) -> list[tuple[int, str, bool]]:
        """Each column that is left out anywhere, why, and whether it is left out everywhere."""
        kept, found = self.kept(estimator), []
        # The user did not ask for the clusters' size.
        for k in np.flatnonzero(~kept.all(0) & (np.arange(kept.shape[1]) >= self.info.totals)):
            out = ~kept[:, k]
            constant = self.analysis.whitening.constant[out, k].all()
            why = "constant" if constant else "collinear with earlier columns"
            if self.data and k in self.data.flattened:
                why = "constant after trimming"
            elif self.info.strata is not None:
                some = f" in {out.sum():,} of {len(out):,} strata"
                why += " within every stratum" if out.all() else some
            found.append((int(k), why, bool(out.all())))
        return found


def _whiten(qr: Any, carried: bool, info: ExperimentInfo) -> Whitening:
    """Whiten; where least squares is not ``carried``, it may be enough to scale."""
    if isinstance(qr, CellRows):
        return qr.whiten(always=carried)
    if skips_rank_check(info) and not carried:
        scales = standardise(qr)
        if is_wide(scales.constant, qr.counts).all():
            return scales
    return whiten(qr)


def analyse(
    request: Request, info: ExperimentInfo, design: Design, qr: Any, rows: Rows
) -> Analysis:
    """Whiten, and see which slopes and methods the covariates that are left allow."""
    if qr.weighted:
        design = replace(design, sizes=qr.weight_sum.sum(1))
    if design.pooled and info.covariates and isinstance(qr, CellQR):
        qr = CellRows.of_rows(rows) if rows else CellRows.of_qr(qr)
    if skips_rank_check(info) and not design.pooled:
        available = check_method(request, info, design, nominal_columns(info))
        return Analysis(available, qr, _whiten(qr, available.has_enough_units("ols"), info), rows)
    whitening = qr.whiten() if isinstance(qr, CellRows) else whiten(qr)
    columns = whitening.kept.sum(1)
    if not design.pooled and pools_slopes(request, info, design.units, columns):
        return analyse(request, info, replace(design, pooled=True), qr, rows)
    return Analysis(check_method(request, info, design, columns), qr, whitening, rows)


def with_notes(request: Request, info: ExperimentInfo, qr: Any) -> ExperimentInfo:
    """The outline with its notes complete, and their code made to fit the user's data."""
    notes = (*info.notes, *other_arms(request, info, qr))
    return replace(info, notes=tuple(map(request.adapted, notes)))


def from_frame(frame: pd.DataFrame, request: Request) -> Experiment:
    """Read a pandas frame and run the first pass."""
    values = read_values(frame, request)
    counted = count_rows(values, request)
    if narrower := without_incomplete_strata(counted, request):
        request, values = narrower, read_values(frame, narrower)
        counted = count_rows(values, request)
    encoding = plan(counted, request)
    info = encoding.info
    if not request.cluster:
        check_cells(request, info, info.counts)
    check_size(request, info, in_memory=True)
    data = encode(values, encoding, request, frame.index)
    del values
    if request.cluster:
        design = cluster_design(request, data)
    else:
        design = first_design(request, info, info.counts, data)
    qr, rows = first_pass(data.sort(), design, totals=False)
    analysis = analyse(request, info, design, qr, rows)
    return Experiment(with_notes(request, data.info, qr), analysis, data)
