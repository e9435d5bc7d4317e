"""The restricted mean survival time (RMST) and the risk at a horizon, from Kaplan-Meier curves.

The pseudo-outcome is the arm's value plus the row's influence on that value.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array, divide
from .._base.messages import Note, show
from .._base.sorted_rows import PART_ROWS
from .._base.threads import thread_map
from .._fitting.estimates import Estimates
from .._fitting.measure import Measure
from .._inputs.model_data import OutcomeRange
from .base import cached_across_refits
from .time_to_event import TimeToEvent, distinct_times, risk_sets

_ASSUMPTIONS = (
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

    def _one_arm(self, time: Array, event: Array, omega: Array) -> tuple[float, Array]:
        """One arm's value, and the pseudo-outcome of each of its rows."""
        times, position = distinct_times(time)
        at_risk, events = risk_sets(position, event, omega, len(times))
        hazard = np.minimum(events / at_risk, 1)
        value, derivative = self.functional(times, np.cumprod(1 - hazard))
        # A row's influence is this at its own event, less its expected value while at risk.
        per_event = divide(derivative, at_risk - events, hazard < 1 - 1e-12)
        if_censored = value - np.cumsum(per_event * hazard)
        return value, if_censored[position] + event * per_event[position]

    def _require_follow_up(self, rows_by_arm: list[Array]) -> None:
        """Raise an error if some arm has no unit at risk at the horizon."""
        last_times = np.array([self.data.y[rows].max() for rows in rows_by_arm])
        if last_times.min() < self.horizon:
            raise ValueError(
                f"horizon={show(self.horizon)} is beyond the follow-up of arm "
                f"{show(self.data.info.arms[last_times.argmin()])}, which has no unit at risk by "
                f"then. The largest that every arm reaches is horizon={show(last_times.min())}."
            )

    @cached_across_refits
    def unadjusted(self) -> _Unadjusted:
        """The result of estimating each arm's curve."""
        time, event = self.follow_up
        arms = range(len(self.data.info.arms))
        omega = self.data.arm_shares(self.fitted.original.cell_shares)
        rows_by_arm = [np.flatnonzero(self.data.arm == k) for k in arms]
        self._require_follow_up(rows_by_arm)
        values = np.empty(len(arms))
        pseudo_outcome = np.empty(len(time))

        def fit_arm(k: int) -> None:
            rows = rows_by_arm[k]
            values[k], pseudo_outcome[rows] = self._one_arm(time[rows], event[rows], omega[rows])

        thread_map(fit_arm, arms, threaded=len(time) > PART_ROWS)
        return _Unadjusted(values, pseudo_outcome)

    def pseudo_outcomes(self) -> list[Array]:
        return [self.unadjusted.pseudo_outcome]

    def transform(self, effects: Estimates) -> Estimates:
        return super().transform(effects).with_arm_values(self.unadjusted.values)

    def further_warnings(self) -> Iterator[Note]:
        yield from super().further_warnings()
        at_risk = self.count_by_arm(self.data.y >= self.horizon)
        if few := self.describe_small_counts(at_risk):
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
            f"time {self.horizon:g}: the area under the Kaplan–Meier curve. {_ASSUMPTIONS}"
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

    def transform(self, effects: Estimates) -> Estimates:
        # Unlike a risk, a time has no odds, even if the horizon is below one.
        times = OutcomeRange(binary=False, outside_unit=self.horizon)
        estimates = super().transform(effects).with_outcome_range(times)
        return estimates.with_table_note("RMST is the restricted mean survival time")


class Risk(KaplanMeier):
    """One minus the survival curve at the horizon."""

    @property
    def measure(self) -> Measure:
        definition = (
            f"The risk is the probability of the event by time {self.horizon:g}: one minus the "
            f"Kaplan–Meier curve. A competing event must not be coded as censoring. {_ASSUMPTIONS}"
        )
        title = "Risk at a Horizon"
        return Measure(
            "Risk difference",
            title,
            definition,
            unit="proportion",
            mean_name="risk",
            arms_have_means=False,
        )

    def functional(self, times: Array, survival: Array) -> tuple[float, Array]:
        return 1 - survival[-1], np.full(len(times), survival[-1])
