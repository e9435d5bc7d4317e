"""The restricted mean survival time (RMST) and the risk at a horizon, from Kaplan-Meier curves.

The pseudo-outcome is the arm's value plus the row's influence on that value.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._base.linalg import Array, divide
from .._base.messages import Note, show
from .._base.sorted_rows import PART_ROWS
from .._base.threads import thread_map
from .._fitting.estimates import Estimates, Measure
from .base import shared_by_methods
from .time_to_event import TimeToEvent, distinct_times, risk_sets

_ASSUMPTIONS = (
    "The comparison of arms assumes that censoring is independent of the event time within each "
    "arm, and does not assume proportional hazards. Inference holds in large samples."
)


class KaplanMeier(TimeToEvent):
    """The difference between arms in a function of the Kaplan-Meier curve up to the horizon."""

    horizon: float
    compares_means = True

    def functional(self, times: Array, survival: Array) -> tuple[float, Array]:
        """The curve's value, and its derivative in ``-log(1 - hazard)`` at each time."""
        raise NotImplementedError

    def _one_arm(self, time: Array, event: Array, omega: Array) -> tuple[float, Array]:
        times, position = distinct_times(time)
        at_risk, events = risk_sets(position, event, omega, len(times))
        hazard = np.minimum(events / at_risk, 1)
        value, derivative = self.functional(times, np.cumprod(1 - hazard))
        jump = divide(derivative, at_risk - events, hazard < 1 - 1e-12)
        return value, (value - np.cumsum(jump * hazard))[position] + event * jump[position]

    @shared_by_methods
    def curves(self) -> tuple[Array, Array]:
        """Each arm's unadjusted value, and each row's pseudo-outcome."""
        data, (time, event) = self.data, self.follow_up
        omega = data.arm_shares(self.fitted.original.cell_shares)
        members = [np.flatnonzero(data.arm == k) for k in range(len(data.info.arms))]
        last = np.array([data.y[rows].max() for rows in members])
        if last.min() < self.horizon:
            raise ValueError(
                f"horizon={show(self.horizon)} is beyond the follow-up of arm "
                f"{show(data.info.arms[last.argmin()])}, which has no unit at risk by then. "
                f"The largest that every arm reaches is horizon={show(last.min())}."
            )
        values, pseudo_outcome = np.empty(len(members)), np.empty(len(time))

        def fit_arm(k: int) -> None:
            rows = members[k]
            values[k], pseudo_outcome[rows] = self._one_arm(time[rows], event[rows], omega[rows])

        thread_map(fit_arm, range(len(members)), len(time) > PART_ROWS)
        return values, pseudo_outcome

    def pseudo_outcome(self) -> Array:
        return self.curves[1]

    def transform(self, effects: Estimates) -> Estimates:
        return super().transform(effects).with_means(self.curves[0])

    def further_warnings(self) -> Iterator[Note]:
        yield from super().further_warnings()
        if few := self.scarce(self.count_by_arm(self.data.y >= self.horizon)):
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
        title, unit = "Restricted Mean Survival Time", f"units of {self.fitted.info.outcome}"
        return Measure("RMST difference", title, definition, unit=unit, mean_name="RMST")

    def functional(self, times: Array, survival: Array) -> tuple[float, Array]:
        area_after = (survival * np.diff(times, append=self.horizon))[::-1].cumsum()[::-1]
        return times[0] + area_after[0], -area_after

    def transform(self, effects: Estimates) -> Estimates:
        result = super().transform(effects)
        # Unlike a risk, a time has no odds.
        times = result.info.outcome_range._replace(outside_unit=self.horizon)
        notes = *result.table_notes, ("RMST is the restricted mean survival time",)
        return replace(result, info=replace(result.info, outcome_range=times), table_notes=notes)


class Risk(KaplanMeier):
    """One minus the survival curve at the horizon."""

    @property
    def measure(self) -> Measure:
        definition = (
            f"The risk is the probability of the event by time {self.horizon:g}: one minus the "
            f"Kaplan–Meier curve. A competing event must not be coded as censoring. {_ASSUMPTIONS}"
        )
        title = "Risk at a Horizon"
        return Measure("Risk difference", title, definition, unit="proportion", mean_name="risk")

    def functional(self, times: Array, survival: Array) -> tuple[float, Array]:
        return 1 - survival[-1], np.full(len(times), survival[-1])
