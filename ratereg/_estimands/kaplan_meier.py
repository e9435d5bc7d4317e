"""The restricted mean survival time (RMST) and the risk at a horizon, from Kaplan-Meier curves.

The pseudo-outcome is the arm's value plus the row's influence on that value.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array, divide
from .._base.messages import Name, Note, show
from .._base.sorted_rows import PART_ROWS
from .._base.threads import thread_map
from .._fitting.estimates import Estimates
from .._fitting.measure import PROPORTION, Measure
from .._inputs.model_data import OutcomeRange
from .base import cached_across_refits
from .risk_sets import ArmRiskSets, sum_at_risk
from .time_to_event import MIN_COUNT, TimeToEvent

# The end of a curve matters if one unit's event there is worth this many standard errors.
_MAX_EFFECT_OF_ONE_EVENT = 0.5

ASSUMPTIONS = (
    "The comparison of arms assumes that censoring is independent of the event time within each "
    "arm, and does not assume proportional hazards. Inference holds in large samples."
)


class _Unadjusted(NamedTuple):
    """Each arm's unadjusted value, and each row's pseudo-outcome."""

    values: Array
    pseudo_outcome: Array


class KaplanMeier(TimeToEvent):
    """The difference between arms in a function of the Kaplan-Meier curve up to the horizon."""

    horizon: float
    compares_means = True

    def functional(self, times: Array, survival: Array) -> tuple[float, Array]:
        """The curve's value, and its derivative in ``-log(1 - hazard)`` at each time."""
        raise NotImplementedError

    def effect_of_one_event(self, arm: ArmRiskSets, steps: Array) -> float:
        """How much one event more or less could change the value, where few units are at risk.

        ``steps`` has the curve's fall for one event, at each of the arm's last few times.
        """
        raise NotImplementedError

    def value_and_pseudo_outcome(self, arm: ArmRiskSets) -> tuple[float, Array]:
        """One arm's value, and the pseudo-outcome of each of its rows."""
        hazard = arm.hazard
        value, derivative = self.functional(arm.times, np.cumprod(1 - hazard))
        # A row's influence is this at its own event, less its expected value while at risk.
        per_event = divide(derivative, arm.at_risk - arm.events, hazard < 1 - 1e-12)
        if_censored = value - np.cumsum(per_event * hazard)
        return value, if_censored[arm.position] + arm.event * per_event[arm.position]

    def _require_follow_up(self) -> None:
        """Raise an error if some arm's curve is unknown at the horizon."""
        # A curve that has reached zero stays there.
        ends = np.array([np.inf if a.reaches_zero else a.times[-1] for a in self.arm_risk_sets])
        if ends.min() < self.horizon - self.follow_up.tolerance.at(self.horizon):
            raise ValueError(
                f"horizon={show(self.horizon)} is beyond the follow-up of arm "
                f"{show(self.data.info.arms[ends.argmin()])}, which has no unit at risk by "
                f"then. The largest that every arm allows is horizon={show(ends.min())}."
            )

    @cached_across_refits
    def unadjusted(self) -> _Unadjusted:
        """The result of estimating each arm's curve."""
        self._require_follow_up()
        arms = self.arm_risk_sets
        values = np.empty(len(arms))
        pseudo_outcome = np.empty(len(self.data.y))

        def fit_arm(k: int) -> None:
            values[k], pseudo_outcome[arms[k].rows] = self.value_and_pseudo_outcome(arms[k])

        thread_map(fit_arm, range(len(arms)), threaded=len(pseudo_outcome) > PART_ROWS)
        return _Unadjusted(values, pseudo_outcome)

    def pseudo_outcomes(self) -> list[Array]:
        return [self.unadjusted.pseudo_outcome]

    def transform(self, effects: Estimates) -> Estimates:
        return super().transform(effects).with_arm_values(self.unadjusted.values)

    def _end_matters(self, k: int) -> bool:
        """Whether the estimates depend much on the last few units at risk in arm k."""
        arm = self.arm_risk_sets[k]
        units = sum_at_risk(arm.position, None, len(arm.times))
        is_late = units < MIN_COUNT
        # The last units may all leave at once, so that no time has few at risk.
        is_late[-1] = True
        steps = arm.survival_before[is_late] / units[is_late]
        effect = self.effect_of_one_event(arm, steps)
        std_error = self.differences.std_error
        smallest = std_error.min() if k == 0 else std_error[k - 1]
        return bool(effect > _MAX_EFFECT_OF_ONE_EVENT * smallest)

    def further_warnings(self) -> Iterator[Note]:
        yield from super().further_warnings()
        at_risk = self.count_by_arm(self.follow_up.time == self.horizon)
        sparse_arms = np.flatnonzero(at_risk < MIN_COUNT).tolist()
        if any(self._end_matters(k) for k in sparse_arms):
            few = self.describe_small_counts(at_risk)
            message = (
                f"Few units are still at risk at the horizon: {few}. The end of the survival curve "
                "is then imprecise, and the interval may be too short. Use an earlier horizon."
            )
            yield Note("few at risk", message)


class RestrictedMean(KaplanMeier):
    """The area under the survival curve."""

    @property
    def measure(self) -> Measure:
        definition = (
            "The restricted mean survival time (RMST) is the mean time without the event up to "
            f"time {self.horizon:g}: the area under the Kaplan–Meier curve. {ASSUMPTIONS}"
        )
        title = "Restricted Mean Survival Time"
        unit = f"units of {self.fitted.info.outcome}"
        return Measure(
            "RMST difference", title, definition, unit=unit, mean_name="RMST", arms_have_means=False
        )

    def functional(self, times: Array, survival: Array) -> tuple[float, Array]:
        area_until_next = survival * np.diff(times, append=self.horizon)
        area_after = area_until_next[::-1].cumsum()[::-1]
        # The curve is one until the first time.
        return times[0] + area_after[0], -area_after

    def effect_of_one_event(self, arm: ArmRiskSets, steps: Array) -> float:
        times = arm.times[-len(steps) :]
        # An event could have come as early as the time before.
        earliest = np.append(times[0], times[:-1])
        # If the horizon is far beyond a curve's end, the last units would not have lived to it.
        end = min(self.horizon, 2 * times[-1])
        # Without censoring the RMST is an ordinary mean, so only the excess over its step counts.
        excess = np.maximum(steps - 1 / len(arm.rows), 0)
        return float((excess * (end - earliest)).max())

    def transform(self, effects: Estimates) -> Estimates:
        # Unlike a risk, a time has no odds, even if the horizon is below one.
        times = OutcomeRange(binary=False, outside_unit=self.horizon)
        estimates = super().transform(effects).with_outcome_range(times)
        return estimates.with_table_note(
            "RMST is the restricted mean survival time, up to ", Name(f"time {self.horizon:g}")
        )


class Risk(KaplanMeier):
    """One minus the survival curve at the horizon."""

    @property
    def measure(self) -> Measure:
        definition = (
            f"The risk is the probability of the event by time {self.horizon:g}: one minus the "
            f"Kaplan–Meier curve. A competing event must not be coded as censoring; pass it as "
            f"competing=. {ASSUMPTIONS}"
        )
        title = "Risk at a Horizon"
        return Measure(
            "Risk difference",
            title,
            definition,
            unit=PROPORTION,
            mean_name="risk",
            arms_have_means=False,
        )

    @property
    def table_note(self) -> str:
        """What a table says of how the risks were estimated."""
        return "risks are Kaplan–Meier estimates"

    def functional(self, times: Array, survival: Array) -> tuple[float, Array]:
        return 1 - survival[-1], np.full(len(times), survival[-1])

    def effect_of_one_event(self, arm: ArmRiskSets, steps: Array) -> float:
        # The risk is the end of the curve. Only one that comes to zero in small steps is safe.
        return float(steps[-1]) if arm.reaches_zero else np.inf

    def transform(self, effects: Estimates) -> Estimates:
        estimates = super().transform(effects).annotated(arms_are_proportions=True)
        horizon = Name(f"time {self.horizon:g}")
        return estimates.with_table_note(self.table_note, " at ", horizon)
