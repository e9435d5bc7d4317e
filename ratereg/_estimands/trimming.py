"""The trimming behind Lee's bounds, and how the bounds move with the gap in response rates."""

from typing import NamedTuple

import numpy as np

from .._base.linalg import Array
from .._base.sorting import sort_floats

# The step in the gap over which a bound's slope is measured.
_SLOPE_STEP = 1e-7
# Trimming never removes more than this share of an arm's respondents.
_MAX_TRIMMED = 0.99


class Respondents(NamedTuple):
    """One arm's rows with an observed outcome, those outcomes, and the rows' shares of the arm."""

    rows: Array
    y: Array
    omega: Array

    def quantiles(self, mass: float) -> tuple[float, float]:
        """The outcomes at which the cumulative share reaches ``mass``, from below and above."""
        order, ordered = sort_floats(self.y)
        omega = self.omega.take(order)
        # A cumulative share that falls short by rounding error alone counts as reaching the mass.
        reached = mass * (1 - 1e-10)
        from_below = omega.cumsum()[:-1].searchsorted(reached)
        from_above = omega[::-1].cumsum()[:-1].searchsorted(reached)
        return ordered[from_below], ordered[::-1][from_above]

    def mean(self) -> float:
        """The weighted mean of the outcomes."""
        return float(np.average(self.y, weights=self.omega))

    def sd(self) -> float:
        """The weighted standard deviation of the outcomes."""
        variance = np.average((self.y - self.mean()) ** 2, weights=self.omega)
        return float(np.sqrt(variance * len(self.y) / max(len(self.y) - 1, 1)))

    def trimming_shifts(self, trimmed: Array) -> tuple[Array, Array]:
        """How far the mean falls without the highest outcomes, and rises without the lowest.

        ``trimmed`` has the shares of the whole arm to remove.
        """
        order, ordered = sort_floats(self.y)
        omega = self.omega.take(order)
        mass = np.append(0, omega.cumsum())
        # The deviations add up to zero, so those that are removed are minus those that are kept.
        total = np.append(0, (omega * (ordered - self.mean())).cumsum())
        trimmed = np.minimum(trimmed, _MAX_TRIMMED * mass[-1])
        kept = mass[-1] - trimmed
        return -np.interp(kept, mass, total) / kept, -np.interp(trimmed, mass, total) / kept


def _spreads(control: Respondents, treated: Respondents, gaps: Array) -> Array:
    """How far each bound lies outside the difference in the respondents' means, at each gap.

    A gap is the treated response rate minus the control's. The shape is (bounds, gaps).
    """
    treated_fall, treated_rise = treated.trimming_shifts(np.maximum(gaps, 0))
    control_fall, control_rise = control.trimming_shifts(np.maximum(-gaps, 0))
    return np.array([treated_fall + control_rise, treated_rise + control_fall])


class Movements(NamedTuple):
    """How far the lower and the upper bound move outwards if the gap is off by some margin.

    ``linear`` is what the delta method assumes, and ``actual`` is found by trimming again.
    """

    linear: Array
    actual: Array


def movements(
    control: Respondents, treated: Respondents, estimated_gap: float, margin: float
) -> Movements:
    """The bounds' movements within ``estimated_gap ± margin``.

    With covariates the estimated gap is not the observed one, and the estimated bounds follow the
    tangent at the observed gap.
    """
    observed_gap = treated.omega.sum() - control.omega.sum()
    step = _SLOPE_STEP if observed_gap > -1e-12 else -_SLOPE_STEP
    gaps = [observed_gap, observed_gap + step, estimated_gap - margin, estimated_gap + margin]
    observed, stepped, *at_the_ends = _spreads(control, treated, np.array(gaps)).T
    slope = (stepped - observed) / step
    estimated = observed + slope * (estimated_gap - observed_gap)
    return Movements(np.abs(slope) * margin, np.maximum(np.max(at_the_ends, 0) - estimated, 0))
