"""Make both passes over the rows once, for outcomes that share their rows and covariates.

The outcomes are stacked like the assignments of a simulation, so the same formulas serve. Each
outcome then gets a `Sample` of its own, which holds its part of the results.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._estimation.designs import Design
from .._estimation.first_pass import Cells
from .._estimation.least_squares import LeastSquares
from .._estimation.regression import Rows
from .._inputs.model_data import ModelData
from ..solver import CellQR, decompose
from .fitted import FittedExperiment, prepare

# The first pass takes the cross-products of all outcomes, whose cost grows as their square.
_MAX_OUTCOMES = 64


def outcomes_per_pass(data: ModelData, design: Design) -> int:
    """How many outcomes can share the first pass, within memory of the size of the data."""
    if design.pooled and len(data.x):
        return 1
    return int(np.clip(len(data.y) // design.counts.size - len(data.x), 1, _MAX_OUTCOMES))


def max_outcomes(fitted: FittedExperiment) -> int:
    """How many outcomes can share both passes under this fit's method."""
    sample = fitted.original
    by_rows = fitted.sample is sample and not sample.design.clusters
    if not (sample.data and by_rows and isinstance(fitted.regression, LeastSquares)):
        return 1
    return outcomes_per_pass(sample.data, sample.design)


class SharedPasses:
    """The first pass over several outcomes of the same rows and covariates."""

    def __init__(self, datasets: Sequence[ModelData]) -> None:
        first = datasets[0]
        self.rows = first.sort(
            y=np.array([data.y for data in datasets])[:, None], arm=first.arm[None]
        )
        self.cells = decompose(self.rows)

    def first_passes(self) -> Iterator[tuple[Cells, Rows]]:
        """Yield each outcome's cell summaries and sorted rows."""
        rows, cells = self.rows, self.cells
        parts = (np.split(array, len(rows.y)) for array in (cells.r, cells.origin))
        for y, r, origin in zip(rows.y, *parts, strict=True):
            yield CellQR(r, rows.counts, origin, cells.weighted), replace(rows, y=y, origin=origin)

    def second_pass(self, fits: Sequence[FittedExperiment]) -> None:
        """Give each outcome's regression the sums that its method needs, if they can be shared."""
        first, sample = fits[0], fits[0].original
        if max_outcomes(first) < 2 or not first.regression.reads_rows:
            return
        # The degrees of freedom do not depend on the outcome.
        prepare([first])
        whitening = sample.whitening.tile(len(fits), applied=False)
        stacked = first.on(replace(sample, cells=self.cells, whitening=whitening, rows=self.rows))
        stacked.effects()
        assert isinstance(stacked.regression, LeastSquares)
        stacked.regression.hand_out([fitted.regression for fitted in fits])
