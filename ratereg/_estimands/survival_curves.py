"""Each arm's Kaplan-Meier curve or cumulative incidence, with its pointwise confidence band."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array, divide
from .._base.sorted_rows import PART_ROWS
from .._base.threads import thread_map
from .curve_variance import Influence, curve_variance
from .risk_sets import ArmRiskSets, Tolerance, sum_at_risk
from .time_to_event import TimeToEvent

# A curve with more steps than this is thinned, and is then off by less than its range over this.
MAX_STEPS = 1000


class Curve(NamedTuple):
    """One arm's step function, from time zero to the end of the arm's follow-up.

    Attributes
    ----------
    times, values, low, high : ndarray of shape (steps + 2,)
        The value and its 95% limits hold from each time until the next.
    censoring_times : ndarray
        The distinct times at which a row is censored.
    exit_times, rows_at_risk : ndarray
        Times that include all of the arm's, and the number of rows at risk at each.
    tolerance : Tolerance
    """

    times: Array
    values: Array
    low: Array
    high: Array
    censoring_times: Array
    exit_times: Array
    rows_at_risk: Array
    tolerance: Tolerance

    def value_at(self, times: Array) -> Array:
        """The curve's values at these times."""
        return np.asarray(self.values[np.searchsorted(self.times, times, side="right") - 1])

    def number_at_risk(self, time: float) -> int:
        """The number of rows whose follow-up lasts until this time or longer."""
        position = np.searchsorted(self.exit_times, time - self.tolerance.at(time))
        return int(self.rows_at_risk[position]) if position < len(self.exit_times) else 0


def _steps_to_draw(arm: ArmRiskSets, incidence: Array, horizon: float | None) -> Array:
    """The positions of the arm's event times; of a selection of them, if they are very many."""
    steps = np.flatnonzero(arm.events)
    if len(steps) <= MAX_STEPS:
        return steps
    level = np.floor(incidence[steps] * (MAX_STEPS / incidence[-1]))
    keep = np.diff(level, prepend=-1) > 0
    keep[-1] = True
    if horizon is not None:
        # The risk at the horizon must lie exactly on the curve.
        keep[np.searchsorted(arm.times[steps], horizon, side="right") - 1] = True
    return steps[keep]


def _aalen_johansen(arm: ArmRiskSets, horizon: float | None) -> tuple[Array, Array, Influence]:
    """The positions of the curve's steps, the survival there, and the incidence's influences.

    Without competing events, the incidence is one minus the Kaplan-Meier curve.
    """
    hazard = arm.hazard
    either_hazard = arm.all_cause_hazard
    survival_before = arm.survival_before
    incidence = arm.cumulative_incidence
    steps = _steps_to_draw(arm, incidence, horizon)

    per_event = survival_before / arm.at_risk
    per_either = divide(1.0, arm.at_risk * (1 - either_hazard), either_hazard < 1 - 1e-12)
    expected_slope = np.cumsum(per_either * either_hazard)
    expected_constant = np.cumsum(per_event * hazard + per_either * either_hazard * incidence)
    own_slope = arm.either_event * per_either[arm.position]
    own_constant = arm.event * per_event[arm.position] + own_slope * incidence[arm.position]
    steps_before = np.bincount(steps + 1, minlength=len(arm.times) + 1).cumsum()
    influence = Influence(
        incidence=incidence[steps],
        while_at_risk=incidence[steps] * expected_slope[steps] - expected_constant[steps],
        exit=steps_before[arm.position],
        constant=own_constant - expected_constant[arm.position],
        slope=own_slope - expected_slope[arm.position],
    )
    return steps, survival_before[steps] * (1 - either_hazard[steps]), influence


def _limits(values: Array, variance: Array, df: float) -> tuple[Array, Array]:
    """The 95% limits of probabilities, found on the log scale as by default in R's survfit."""
    from scipy.special import stdtrit

    std_error = np.sqrt(np.maximum(variance, 0))
    log_margin = stdtrit(df, 0.975) * divide(std_error, values, values > 1e-12)
    return values * np.exp(-log_margin), np.minimum(values * np.exp(log_margin), 1)


def _from_start_to_end(start: float, values: Array) -> Array:
    """A step function's values, with that at time zero and that at the end of follow-up."""
    values = np.append(start, values)
    return np.append(values, values[-1])


def survival_curves(estimand: TimeToEvent) -> list[Curve]:
    """Each arm's survival or, with a competing event, its cumulative incidence of the event."""
    data = estimand.data
    horizon = estimand.horizon
    uncensored = replace(estimand, horizon=None, shared={})
    tolerance = uncensored.follow_up.tolerance
    arms = uncensored.arm_risk_sets
    competing = estimand.has_competing

    def one_arm(k: int) -> Curve:
        arm = arms[k]
        if horizon is not None:
            at_horizon = np.abs(arm.times - horizon) <= tolerance.at(horizon)
            arm = arm._replace(times=np.where(at_horizon, horizon, arm.times))
        steps, survival, influence = _aalen_johansen(arm, horizon)
        values = influence.incidence if competing else survival
        low, high = _limits(values, *curve_variance(estimand.fitted, data, k, arm, influence))
        start = 0.0 if competing else 1.0
        censored = np.bincount(arm.position, ~arm.either_event)
        return Curve(
            times=np.concatenate([[0], arm.times[steps], arm.times[-1:]]),
            values=_from_start_to_end(start, values),
            low=_from_start_to_end(start, low),
            high=_from_start_to_end(start, high),
            censoring_times=arm.times[np.flatnonzero(censored)],
            exit_times=arm.times,
            rows_at_risk=sum_at_risk(arm.position, None, len(arm.times)),
            tolerance=tolerance,
        )

    return thread_map(one_arm, range(len(arms)), threaded=len(data.y) > PART_ROWS)
