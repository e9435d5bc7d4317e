"""The description of a fit: the sample, the design and the method that produced its estimates."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array
from .._base.options import Method
from .._inputs.model_data import ExperimentInfo
from .._methods.designs import Design
from ..solver import CellQR


class Observed(NamedTuple):
    """Each arm's mean and standard deviation and, for a binary outcome, its number of events."""

    mean: Array
    sd: Array
    events: Array | None


@dataclass(frozen=True, eq=False)
class FitDescription:
    """What a report says about how estimates were obtained. Nothing here grows with the rows.

    Attributes
    ----------
    info : ExperimentInfo
        The names and counts of the user's rows.
    design : Design
        How the user's rows were randomized.
    method : Method
    outcome_cells : CellQR
        The outcome's count, mean and sum of squares in each cell.
    covariates, left_out : tuple of str
        The model's covariate columns, and those that were dropped, each with the reason.
    adjusted : bool
        Whether the estimator uses any covariates.
    slopes : str or None
        Whether the strata have "separate" or "pooled" slopes; None without strata or slopes.
    fitted_to : str
        The analysis sample in words, such as "cluster totals"; empty if it is the user's rows.
    on_dask : bool
    from_pseudo_outcome : bool
        Whether the fitted outcome depends on the assignment, so that it cannot be re-randomized.
    """

    info: ExperimentInfo
    design: Design
    method: Method
    outcome_cells: CellQR
    covariates: tuple[str, ...]
    left_out: tuple[str, ...]
    adjusted: bool
    slopes: str | None
    fitted_to: str
    on_dask: bool
    from_pseudo_outcome: bool

    @cached_property
    def observed(self) -> Observed:
        """The unadjusted outcome in each arm, over all strata and with any weights."""
        cells = self.outcome_cells
        weights = cells.weight_sum
        cell_means, root_squares = cells.y_moments
        cell_means = cell_means + cells.origin[:, -1:]
        arm_weights = weights.sum(0)
        mean = (weights * cell_means).sum(0) / arm_weights
        variance = (root_squares**2 + weights * (cell_means - mean) ** 2).sum(0) / arm_weights
        size = cells.counts.sum(0)
        events = None
        if self.info.outcome_range.binary and not cells.weighted:
            events = (mean * size).round().astype(int)
        return Observed(mean, np.sqrt(variance * size / (size - 1)), events)
