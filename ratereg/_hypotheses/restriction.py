"""Restrict the assignments of all rows of an experiment to the rows of one fit."""

import numpy as np

from .._base.linalg import Array
from .._fitting.fitted import FittedExperiment


class Restriction:
    """The map from all rows' arms to those of one fit, whose arms' sizes then vary by draw.

    If a draw leaves an arm of some stratum too small for the fit's method, that stratum keeps its
    actual assignment. Such draws resemble the actual one, which makes a test conservative.

    Attributes
    ----------
    rows : ndarray
        The position of each of the fit's rows among all rows.
    recode : ndarray
        For each arm of the experiment, the position of that arm among the fit's arms.
    """

    def __init__(self, rows: Array, recode: Array, fitted: FittedExperiment) -> None:
        data, sample = fitted.original.require_data("A randomization test"), fitted.sample
        self.rows, self.recode, self.actual = rows, recode.astype(data.arm.dtype), data.arm
        self.stratum, self.shape = data.stratum_codes, data.info.counts.shape
        units = data.randomization_units()[0]
        # Each entry is a set of rows, and how many of them each arm of each stratum needs.
        self.minimums = [(units, np.where(sample.design.small, 1, 2)[:, None])]
        if data.info.interacted and not sample.design.pooled:
            columns = sample.whitening.kept.sum(1)
            needed = fitted.regression.units_needed(columns, self.shape[1], True)
            analysed = slice(None) if sample is fitted.original else units
            self.minimums.append((analysed, np.minimum(needed[:, None], sample.info.counts)))

    def __call__(self, all_arms: Array) -> tuple[Array, Array]:
        """Return each row's arm under each assignment, and whether it is the actual arm, kept."""
        arm, (strata, arms) = self.recode[all_arms[:, self.rows]], self.shape
        cell = (np.arange(len(arm))[:, None] * strata + self.stratum) * arms + arm
        too_small = np.zeros((len(arm), strata), bool)
        for rows, needed in self.minimums:
            counts = np.bincount(cell[:, rows].ravel(), minlength=too_small.size * arms)
            too_small |= (counts.reshape(-1, strata, arms) < needed).any(2)
        kept = too_small[:, self.stratum]
        return np.where(kept, self.actual, arm), kept
