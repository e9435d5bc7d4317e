"""A quantile treatment effect: the difference between the arms' quantiles.

With Q an arm's quantile, F its share of outcomes up to Q, and s the inverse of its density there,
the pseudo-outcome is ``Q + (F - 1[y ≤ Q]) s``. The slope s of the quantile function is measured
over the levels that a 95% interval for the quantile would span (Woodruff 1952).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note, TooFewUnitsError, count, join, show
from .._base.sorting import sort_floats
from .._fitting.estimates import Estimates
from .._fitting.measure import Measure
from .._inputs.model_data import ModelData
from .._inputs.request import Requirements
from .base import Estimand, cached_across_refits

MIN_UNITS_BEYOND = 10
# These limit the share of tied outcomes, relative to the span of levels that gives the slope. With
# rounded normal outcomes, 95% intervals covered as little as 92% near the first limit, and under
# 80% at the second.
MAX_TIES_WITHOUT_WARNING = 0.2
MAX_TIES = 0.5
# The normal distribution's 97.5% quantile.
_BANDWIDTH_IN_ERRORS = 1.959963984540054


class Ties(NamedTuple):
    """An outcome, and the share of an arm that has it. A single row counts as a share of zero."""

    value: float
    share: float


class ArmQuantile(NamedTuple):
    """One arm's quantile, and what its standard error depends on.

    Attributes
    ----------
    value, share_up_to, slope : float
        Q, F and s.
    span : float
        The width of the range of levels over which the slope is measured.
    own_ties, largest_ties : Ties
        The ties at the quantile, and those that take the most of that range.
    """

    value: float
    share_up_to: float
    slope: float
    span: float
    own_ties: Ties
    largest_ties: Ties


def arm_quantile(y: Array, omega: Array, q: float) -> ArmQuantile:
    """The quantile of outcomes that have the shares ``omega``, which add up to one."""
    order, ordered = sort_floats(y)
    cumulative = omega.take(order).cumsum()
    effective_size = 1 / (omega @ omega)
    bandwidth = _BANDWIDTH_IN_ERRORS * math.sqrt(q * (1 - q) / effective_size)
    levels = np.clip([q - bandwidth, q, q + bandwidth], 0, 1)
    # A cumulative share that falls short by rounding error alone counts as reaching the level.
    reached = levels * cumulative[-1] - 1e-4 / effective_size
    low, middle, high = cumulative[:-1].searchsorted(reached)

    values = np.unique(ordered[low : high + 1])
    starts = ordered.searchsorted(values)
    ends = ordered.searchsorted(values, side="right")
    share_up_to = cumulative[ends - 1]
    share_below = np.where(starts > 0, cumulative[starts - 1], 0)
    tied_shares = np.where(ends - starts > 1, share_up_to - share_below, 0)
    own = values.searchsorted(ordered[middle])
    # Of a mass point at an end of the range, only the part within the range affects the slope.
    within_range = np.minimum(share_up_to, levels[2]) - np.maximum(share_below, levels[0])
    tied_within = np.minimum(tied_shares, within_range)
    largest = tied_within.argmax()
    span = levels[2] - levels[0]
    return ArmQuantile(
        value=values[own],
        share_up_to=share_up_to[own],
        slope=(ordered[high] - ordered[low]) / span,
        span=span,
        own_ties=Ties(values[own], tied_shares[own]),
        largest_ties=Ties(values[largest], tied_within[largest]),
    )


def quantile_name(q: float) -> str:
    """The usual name of a quantile, such as "median" or "99th percentile"."""
    if q == 0.5:
        return "median"
    percent = f"{100 * q:.10g}"
    suffix = {"1": "st", "2": "nd", "3": "rd"}.get(percent[-1], "th")
    if percent in ("11", "12", "13"):
        suffix = "th"
    return f"{percent}{suffix} percentile"


@dataclass(frozen=True, eq=False)
class QuantileDifference(Estimand):
    """The difference between each treated arm's quantile at level ``q`` and the control's."""

    q: float

    requirements = Requirements("fit_quantile", on_dask=False)
    compares_means = True

    @property
    def measure(self) -> Measure:
        name = quantile_name(self.q)
        definition = (
            f"Each arm's {name} is that of the outcome if all units were in that arm. A difference "
            f"of {name}s is not the {name} of the units' effects. Inference holds in large "
            "samples, for a continuous outcome."
        )
        return Measure(
            f"Difference in {name}s",
            "Quantile Treatment Effects",
            definition,
            mean_name=name,
            arms_have_means=False,
            lift_name=f"{name.capitalize()} lift",
        )

    @property
    def data(self) -> ModelData:
        """The complete rows."""
        return self.fitted.original.require_data("fit_quantile()")

    @cached_across_refits
    def arms(self) -> list[ArmQuantile]:
        """Each arm's quantile, if none lies in a mass point."""
        data = self.data
        omega = data.arm_shares(self.fitted.original.cell_shares)
        arms = []
        for k, label in enumerate(data.info.arms):
            rows = np.flatnonzero(data.arm == k)
            arm = arm_quantile(data.y[rows], omega[rows], self.q)
            if arm.own_ties.share > MAX_TIES * arm.span:
                raise self._mass_point_error(label, arm)
            if arm.slope == 0:
                raise TooFewUnitsError(
                    f"The {quantile_name(self.q)} of {data.info.outcome!r} in arm {show(label)} "
                    "rests on a single row, so it has no standard error. That arm has too few rows "
                    "for this q, or one row has most of the weight there. Choose a q nearer to 0.5."
                )
            arms.append(arm)
        return arms

    @property
    def _quantiles(self) -> Array:
        return np.array([arm.value for arm in self.arms])

    def _mass_point_error(self, label: object, arm: ArmQuantile) -> ValueError:
        info = self.data.info
        value = show(arm.value)
        is_time = info.outcome_range.dates or info.outcome_range.durations
        advice = "Choose another q"
        if info.outcome_range.binary:
            advice = "For a binary outcome, use fit()"
        elif info.formula_parts and not is_time:
            advice += (
                ", or use fit() for the share of units above that value, with the outcome "
                f"I({info.formula_parts.outcome} > {value})"
            )
        return ValueError(
            f"The {quantile_name(self.q)} of {info.outcome!r} in arm {show(label)} is {value}, "
            f"which lies in a mass point: {100 * arm.own_ties.share:.3g}% of that arm have this "
            f"value. A standard error needs a density there, which tied or rounded outcomes do "
            f"not have. {advice}."
        )

    def pseudo_outcomes(self) -> list[Array]:
        data = self.data
        quantile = self._quantiles[data.arm]
        share_up_to = np.array([arm.share_up_to for arm in self.arms])[data.arm]
        slope = np.array([arm.slope for arm in self.arms])[data.arm]
        return [quantile + (share_up_to - (data.y <= quantile)) * slope]

    def transform(self, effects: Estimates) -> Estimates:
        estimates = effects.with_arm_values(self._quantiles)
        estimates = estimates.with_outcome_range(self.fitted.info.outcome_range)
        note = f"each arm's value is its {quantile_name(self.q)}, without interpolation"
        if self.fitted.info.strata is not None:
            note += " and with the strata weighted by their sizes"
        return estimates.with_table_note(note)

    def fit_warnings(self) -> list[Note]:
        # A variance of zero means that no unit lies beyond the quantile, which has its own warning.
        return [note for note in super().fit_warnings() if note.kind != "zero variance"]

    def _units_beyond(self, arm: int) -> int:
        """The number of randomization units with an outcome on the thinner side of the quantile."""
        data = self.data
        in_arm = data.arm == arm
        is_above = data.y > self.arms[arm].value
        sides = in_arm & is_above, in_arm & ~is_above
        if data.cluster is None:
            return min(int(side.sum()) for side in sides)
        return min(len(np.unique(data.cluster[side])) for side in sides)

    def further_warnings(self) -> Iterator[Note]:
        info = self.data.info
        name = quantile_name(self.q)
        unit = self.fitted.original.design.unit
        few = []
        tied = []
        for k, arm in enumerate(self.arms):
            where = f"in arm {show(info.arms[k])}"
            if (beyond := self._units_beyond(k)) < MIN_UNITS_BEYOND:
                few.append(f"{count(beyond, unit)} {where}")
            if arm.largest_ties.share > MAX_TIES_WITHOUT_WARNING * arm.span:
                tied.append(f"at {show(arm.largest_ties.value)} {where}")
        if few:
            advice = "Treat the interval as rough" if self.q == 0.5 else "Choose a q nearer to 0.5"
            message = (
                f"Few {unit}s lie beyond the {name} of {info.outcome!r}: "
                f"{join(few[:5], len(few))}. The estimate may be biased, and its interval too "
                f"short. {advice}."
            )
            yield Note("few units beyond the quantile", message)
        elif tied:
            message = (
                f"Many values of {info.outcome!r} are tied near its {name}, as "
                f"{join(tied[:5], len(tied))}. The standard error assumes a continuous outcome, so "
                "the interval may be too short. Use the values before any rounding."
            )
            yield Note("ties near the quantile", message)
