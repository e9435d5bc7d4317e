"""The numbers of a balance table: its panels, their variables, and the variables' levels."""

from typing import NamedTuple

import numpy as np

from ..._base.linalg import Array
from ..record import Record, TitledRecords


class Level(NamedTuple):
    """A numeric variable, or one level of a categorical, as the outcome of the design.

    Attributes
    ----------
    label : str or None
        None for a numeric variable.
    record : Record
        The differences between the arms' means.
    events : ndarray or None
        The number of ones in each arm, if the values are all zeros and ones. It ignores weights.
    quartiles : ndarray of shape (arms + 1, 3), or None
        If the median was asked for, each arm's quartiles, and then those of all rows.
    """

    label: str | None
    record: Record
    events: Array | None
    quartiles: Array | None = None

    @property
    def overall(self) -> tuple[float, float]:
        """The mean and the standard deviation in all arms together, with any weights."""
        mean, sd, _ = self.record.observed
        sizes = self.record.arm_sizes
        weights = self.record.fit.outcome_cells.weight_sum.sum(0)
        overall_mean = np.average(mean, weights=weights)
        squares = sd**2 * (sizes - 1) / sizes + (mean - overall_mean) ** 2
        variance = np.average(squares, weights=weights) * sizes.sum() / (sizes.sum() - 1)
        return float(overall_mean), float(np.sqrt(variance))

    def standardized_difference(self, k: int) -> float:
        """Difference ``k``, over the root of the mean of its two arms' variances."""
        sd = self.record.observed.sd
        pooled = np.sqrt((sd[0] ** 2 + sd[k + 1] ** 2) / 2)
        return float(self.record.estimate[k] / pooled) if pooled > 0 else np.nan


class Variable(NamedTuple):
    """A baseline variable.

    Attributes
    ----------
    name : str
    given_name : str or None
        The user's name for the variable's fit.
    levels : list of Level
    hidden_levels : int
        For a categorical with too many levels to show, their number. ``levels`` is then empty.
    p_value : float
        That of the test that the variable does not differ between any of the arms, if it is shown.
    trim : float or None
        The share of the values that is winsorized in each tail.
    """

    name: str
    given_name: str | None
    levels: list[Level]
    hidden_levels: int = 0
    p_value: float = np.nan
    trim: float | None = None

    @property
    def is_continuous(self) -> bool:
        """Whether the variable is a quantity, and not a category or a yes or no."""
        return len(self.levels) == 1 and self.levels[0].events is None

    @property
    def has_median(self) -> bool:
        """Whether the variable is summarized by its quartiles."""
        return self.is_continuous and self.levels[0].quartiles is not None


class Panel(NamedTuple):
    """Fits of one sample, with their variables.

    Attributes
    ----------
    arm_sizes : ndarray or None
        The rows in each arm, including those that lack a variable; None if the fits disagree.
    joint_p : float
        The p-value of the joint test of all variables, if it is shown.
    """

    fits: TitledRecords
    variables: list[Variable]
    arm_sizes: Array | None
    joint_p: float
