"""Restrict the assignments of the union of several fits' rows to the rows of one fit."""

from typing import NamedTuple

import numpy as np

from .._base.linalg import Array
from .._fitting.fitted import FittedExperiment
from .._inputs.model_data import ModelData


class PlaceInUnion(NamedTuple):
    """Where one fit's rows and arms are in the union of several fits' rows.

    A fit may lack some arms, or have another control, so its codes of the arms are its own.

    Attributes
    ----------
    rows : ndarray
        The position of each of the fit's rows in the union.
    union_size : int
        The number of rows in the union.
    union_arm : ndarray
        For each of the fit's arms, the union's code of that arm.
    own_arm : ndarray
        For each of the union's arms, the fit's code of that arm, or 0 if the fit lacks the arm.
    """

    rows: Array
    union_size: int
    union_arm: Array
    own_arm: Array

    @property
    def is_whole(self) -> bool:
        """Whether the fit has all of the union's rows and arms, in the same order."""
        all_rows = np.array_equal(self.rows, np.arange(self.union_size))
        return all_rows and np.array_equal(self.own_arm, np.arange(len(self.own_arm)))


def place_in_union(data: ModelData, union: ModelData, rows: Array) -> PlaceInUnion:
    """Match a fit's arms with the union's, given the positions of the fit's rows in the union."""
    in_union = union.arm[rows]
    union_arm = np.empty(len(data.info.arms), int)
    union_arm[data.arm] = in_union
    own_arm = np.zeros(len(union.info.arms), int)
    own_arm[in_union] = data.arm
    return PlaceInUnion(rows, len(union.y), union_arm, own_arm)


class _Minimum(NamedTuple):
    """How many of the ``rows`` each cell needs; ``needed`` broadcasts to (strata, arms)."""

    rows: Array | slice
    needed: Array


def _minimums(fitted: FittedExperiment, data: ModelData) -> list[_Minimum]:
    """What an assignment must leave in each cell, so that the fit's method can be applied."""
    sample = fitted.sample
    units, _ = data.randomization_units()
    # A variance takes two units in each arm, unless it is estimated between small strata.
    minimums = [_Minimum(units, np.where(sample.design.small, 1, 2)[:, None])]
    if data.info.interacted and not sample.design.pooled:
        # Each cell also has its own slopes, which are fitted to the rows or to the units' totals.
        analysed = slice(None) if sample is fitted.original else units
        columns = sample.whitening.kept.sum(1)
        needed = fitted.regression.units_needed(columns, len(data.info.arms), True)
        # The actual assignment must always pass.
        minimums.append(_Minimum(analysed, np.minimum(needed[:, None], sample.info.counts)))
    return minimums


class Restriction:
    """The map from the union's assignments to those of one fit, whose arms' sizes then vary.

    If a draw leaves an arm of some stratum too small for the fit's method, that stratum keeps its
    actual assignment. Such draws resemble the actual one, which makes a test conservative.
    """

    def __init__(self, place: PlaceInUnion, fitted: FittedExperiment) -> None:
        data = fitted.original.require_data("A randomization test")
        self._rows = place.rows
        self._own_arm = place.own_arm.astype(data.arm.dtype)
        self._actual_arm = data.arm
        self._stratum = data.stratum_codes
        self._shape = data.info.counts.shape
        self._minimums = _minimums(fitted, data)

    def assign(self, union_arm: Array) -> Array:
        """The arms of the fit's rows, given those of the union's, with a row per assignment."""
        arm = self._drawn_arms(union_arm)
        return np.where(self._keeps_actual_arm(arm), self._actual_arm, arm)

    def share_kept(self, union_arm: Array) -> float:
        """The share of the fit's rows whose stratum keeps its actual assignment in `assign`."""
        return float(self._keeps_actual_arm(self._drawn_arms(union_arm)).mean())

    def _drawn_arms(self, union_arm: Array) -> Array:
        return self._own_arm[union_arm[:, self._rows]]

    def _keeps_actual_arm(self, arm: Array) -> Array:
        """For each assignment and row, whether some arm of the row's stratum is too small."""
        strata, arms = self._shape
        # Each assignment gets its own cells, so that one bincount serves all assignments.
        cell = (np.arange(len(arm))[:, None] * strata + self._stratum) * arms + arm
        too_small = np.zeros((len(arm), strata), bool)
        for rows, needed in self._minimums:
            counts = np.bincount(cell[:, rows].ravel(), minlength=too_small.size * arms)
            too_small |= (counts.reshape(-1, strata, arms) < needed).any(2)
        return too_small[:, self._stratum]
