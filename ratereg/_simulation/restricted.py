"""The assignments of all rows of an experiment, restricted to the rows of one fit."""

import numpy as np

from .._base.linalg import Array
from .._fitting.fitted import FittedExperiment
from .assignments import Assignments
from .batches import BATCH_VALUES


class RestrictedAssignments:
    """One fit's part of ``joint``, in which the sizes of the fit's arms vary from draw to draw.

    If a draw leaves an arm of some stratum too small for the fit's method, that stratum keeps its
    actual assignment. Such draws resemble the actual one, which makes a test conservative.

    Attributes
    ----------
    rows : ndarray
        The position of each of the fit's rows among those of ``joint``.
    recode : ndarray
        For each arm of ``joint``, the position of that arm among the fit's arms.
    """

    def __init__(
        self, joint: Assignments, rows: Array, recode: Array, fitted: FittedExperiment
    ) -> None:
        self.joint, self.rows, self.recode = joint, rows, recode
        self.reps, self.seed, self.is_random = joint.reps, joint.seed, joint.is_random
        data, sample = fitted.original.require_data("A randomization test"), fitted.sample
        self.actual, self.stratum = data.arm, data.stratum_codes
        self.shape, design, units = (
            data.info.counts.shape,
            sample.design,
            data.randomization_units(),
        )
        # Each entry is a set of rows, and how many of them each arm of each stratum needs.
        self.minimums = [(units[0], np.where(design.small, 1, 2)[:, None])]
        if data.info.interacted and not design.pooled:
            columns = sample.whitening.kept.sum(1)
            needed = fitted.regression.units_needed(columns, self.shape[1], True)
            analysed = slice(None) if sample is fitted.original else units[0]
            self.minimums.append((analysed, np.minimum(needed[:, None], sample.info.counts)))

    def _draw(self, start: int, stop: int) -> tuple[Array, Array]:
        """Each row's arm in these draws, and whether the row's stratum has too small an arm."""
        step = max(BATCH_VALUES // len(self.joint.arm[self.joint.unit]), 1)
        batches = (self.joint.take(k, min(k + step, stop)) for k in range(start, stop, step))
        arm = self.recode[np.concatenate([batch[:, self.rows] for batch in batches])]
        strata, arms = self.shape
        cell = (np.arange(len(arm))[:, None] * strata + self.stratum) * arms + arm
        too_small = np.zeros((len(arm), strata), bool)
        for rows, needed in self.minimums:
            counts = np.bincount(cell[:, rows].ravel(), minlength=too_small.size * arms)
            too_small |= (counts.reshape(-1, strata, arms) < needed).any(2)
        return arm, too_small[:, self.stratum]

    def take(self, start: int, stop: int) -> Array:
        """Return each row's arm under the assignments numbered ``start`` to ``stop - 1``."""
        arm, too_small = self._draw(start, stop)
        return np.where(too_small, self.actual, arm).astype(self.actual.dtype)

    def share_kept(self) -> float:
        """The average share of the rows that keep their actual arm, in a sample of the draws."""
        starts = np.unique(np.linspace(0, self.reps - 1, 50).astype(int)).tolist()
        return float(np.mean([self._draw(k, k + 1)[1].mean() for k in starts]))
