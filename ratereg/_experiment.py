"""A fitted experiment: what all views of one fit share, and how it is made from a frame."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ._analysis import Analysis
from ._checks import check_capacity, check_cells, check_size, count_clusters
from ._design import Design, Layout
from ._encoding import encode
from ._linalg import Array
from ._methods import Method
from ._planning import plan
from ._reading import Request, read_values
from ._rows import LEVERAGE_ONE, Rows
from ._sample import Sample
from ._survey import take_survey
from .solver import Factors, factor, solve, whiten

# How many rows of highest leverage are listed, beyond those of leverage one.
_LISTED = 5


class Extremes(NamedTuple):
    """The largest H and h in each cell, and the label, arm and leverage of the top rows."""

    distance: Array
    leverage: Array
    top_labels: pd.Index
    top_arms: Array
    top_leverage: Array

    def merge(self, other: "Extremes") -> "Extremes":
        """The extremes of both sets of rows."""
        leverage = np.concatenate([self.top_leverage, other.top_leverage])
        top = _highest(leverage)
        return Extremes(
            np.maximum(self.distance, other.distance),
            np.maximum(self.leverage, other.leverage),
            self.top_labels.append(other.top_labels)[top],
            np.concatenate([self.top_arms, other.top_arms])[top],
            leverage[top],
        )


def _highest(leverage: Array) -> Array:
    wanted = min(max(_LISTED, int((leverage > LEVERAGE_ONE).sum())), len(leverage))
    candidates = np.flatnonzero(leverage >= np.partition(leverage, -wanted)[-wanted] - 1e-12)
    # Rounded, so that equal leverages come in the order of their rows.
    return candidates[np.argsort(-leverage[candidates].round(12), kind="stable")[:wanted]]


class RowLog:
    """Watches the second pass, and keeps each row's residual and leverage."""

    def __init__(self, design: Design, sample: Sample) -> None:
        self._design, self._rows = design, sample.rows
        self.resid, self.leverage = np.empty(len(design.y)), np.empty(len(design.y))
        self._largest = np.zeros((2, sample.counts.size))

    def __call__(self, rows: Rows) -> None:
        """Take in one block."""
        at = self._rows[rows.positions]
        self.resid[at], self.leverage[at] = rows.e, rows.h
        block = [rows.distance.max(1), rows.h.max(1)]
        self._largest[:, rows.cells] = np.maximum(self._largest[:, rows.cells], block)

    def extremes(self) -> Extremes:
        """The part that does not grow with the rows."""
        design, top = self._design, _highest(self.leverage)
        distance, leverage = self._largest.reshape(2, *design.layout.counts.shape)
        return Extremes(distance, leverage, design.index[top], design.arm[top], self.leverage[top])


@dataclass
class Experiment:
    """The layout, the rows unless they are on Dask, and the fit.

    ``units`` counts what was randomized, rows or clusters, in each stratum and arm.
    """

    layout: Layout
    design: Design | None
    analysis: Analysis
    units: Array
    _extremes: Extremes | None = None
    _log: RowLog | None = None

    def prepare(self, methods: Iterable[Method]) -> None:
        """Make sure of the second pass, and of all that these methods need from it."""
        log = None
        if self._extremes is None:
            assert self.design and self.analysis.sample
            log = RowLog(self.design, self.analysis.sample)
        self.analysis.prepare(methods, log)
        if log:
            self._log, self._extremes = log, log.extremes()

    @property
    def extremes(self) -> Extremes:
        """The largest leverages."""
        self.prepare([])
        assert self._extremes
        return self._extremes

    def rows(self, purpose: str) -> Design:
        """The rows, which ``purpose`` needs."""
        if self.design is None:
            raise ValueError(
                f"{purpose} needs the rows themselves, which a fit on a Dask frame does not "
                "gather. If they fit in memory, fit data.compute() instead."
            )
        return self.design

    def per_row(self, estimator: str, purpose: str) -> tuple[Array, Array]:
        """The residuals and leverages of the model that an estimator rests on."""
        design = self.rows(purpose)
        if self.analysis.adjusts(estimator):
            self.prepare([])
            assert self._log
            return self._log.resid.copy(), self._log.leverage.copy()
        fit = self.analysis.bare_fit
        stratum = design.stratum_codes
        resid = design.y - fit.origin[stratum, -1] - fit.y_mean[stratum, design.arm]
        return resid, 1 / fit.size[stratum, design.arm]


def analyse(
    request: Request, layout: Layout, factors: Factors, paired: bool, sample: Sample | None
) -> Analysis:
    """Solve, once it is known how many covariates are left in each stratum."""
    whitening = whiten(factors)
    check_capacity(request, layout, whitening.kept.sum(1))
    fit = solve(factors, whitening, layout.interacted)
    return Analysis(layout.setting(paired), factors, fit, len(layout.counts), sample)


def from_frame(frame: pd.DataFrame, request: Request) -> Experiment:
    """Read a pandas frame and run the first pass."""
    values = read_values(frame, request)
    encoding = plan(take_survey(values, request), request)
    layout = encoding.layout
    units = layout.counts
    paired = not request.cluster and check_cells(request, layout, units)
    check_size(request, layout, in_memory=True)
    design = encode(values, encoding, request, frame.index)
    del values
    if request.cluster:
        units = count_clusters(design)
        paired = check_cells(request, layout, units)
    sample = design.sample()
    return Experiment(
        layout, design, analyse(request, layout, factor(sample), paired, sample), units
    )
