"""Make both passes over the rows once, for outcomes that share their rows and covariates.

The outcomes are stacked like the assignments of a simulation, so the same formulas serve. Each
outcome then gets a `Sample` of its own, which holds its part of the results.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._base.messages import attempt
from .._inputs.model_data import ModelData
from .._methods.designs import Design
from .._regression.base import Rows
from .._regression.first_pass import Cells
from .._regression.least_squares import LeastSquares
from ..solver import CellQR, decompose
from .fitted import FittedExperiment, prepare
from .reading import Encoded

Key = TypeVar("Key")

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


def fit_together(read: Mapping[Key, Encoded]) -> dict[Key, FittedExperiment | ValueError]:
    """Fit each entry, or give the error that prevents its fit."""
    groups: dict[tuple[Hashable, int], list[Key]] = {}
    for key, (_, _, info, data, design) in read.items():
        # Fits of the same rows and covariates were encoded into the same array.
        group = ((id(data.x), info.interacted), outcomes_per_pass(data, design)) if data else (0, 1)
        groups.setdefault(group, []).append(key)
    fits: dict[Key, FittedExperiment | ValueError] = {}
    for (_, size), members in groups.items():
        for keys in (members[k : k + size] for k in range(0, len(members), size)):
            fits |= zip(keys, _fit_one_model([read[key] for key in keys]), strict=True)
    return fits


def _fit(encoded: Encoded, first: tuple[Cells, Rows] | None = None) -> FittedExperiment:
    assert encoded.request.choices
    return FittedExperiment(encoded.sample(first), encoded.request.choices)


def _fit_one_model(read: Sequence[Encoded]) -> list[FittedExperiment | ValueError]:
    """Fit outcomes that have the same rows and the same right side of the formula."""
    if len(read) == 1:
        return [attempt(_fit, read[0])]
    datasets = [encoded.data for encoded in read if encoded.data]
    outcomes = np.array([data.y for data in datasets])[:, None]
    rows = datasets[0].sort(y=outcomes, arm=datasets[0].arm[None])
    cells, found = decompose(rows), []
    parts = (np.split(array, len(read)) for array in (cells.r, cells.origin))
    for encoded, y, r, origin in zip(read, rows.y, *parts, strict=True):
        first = CellQR(r, rows.counts, origin, cells.weighted), replace(rows, y=y, origin=origin)
        found.append(attempt(_fit, encoded, first))
    fits = [fitted for fitted in found if isinstance(fitted, FittedExperiment)]
    if len(fits) == len(found) and max_outcomes(fits[0]) > 1 and fits[0].regression.reads_rows:
        _share_second_pass(fits, cells, rows)
    return found


def _share_second_pass(fits: Sequence[FittedExperiment], cells: Cells, rows: Rows) -> None:
    """Give each outcome's regression the sums that its method needs."""
    first, sample = fits[0], fits[0].original
    # The degrees of freedom do not depend on the outcome.
    prepare([first])
    whitening = sample.whitening.tile(len(fits), applied=False)
    stacked = first.on(replace(sample, cells=cells, whitening=whitening, rows=rows))
    stacked.effects()
    assert isinstance(stacked.regression, LeastSquares)
    stacked.regression.hand_out([fitted.regression for fitted in fits])
