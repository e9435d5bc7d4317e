"""What the estimands of a time to event share: their input and their warnings."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array
from .._base.messages import Name, Note, count, join, named, show
from .._base.sorted_rows import PART_ROWS
from .._base.threads import thread_map
from .._fitting.estimates import Estimates
from .._inputs.model_data import ModelData, OutcomeRange
from .._inputs.request import Requirements
from .base import Estimand, cached_across_refits
from .censoring import CensoringTest, compare_censoring
from .event_codes import censoring_name_notes, check_events, read_competing
from .risk_sets import ArmRiskSets, Tolerance, distinct_times, risk_sets, rounding_tolerance

# With fewer events in an arm, or fewer units at risk at the horizon, intervals are unreliable.
MIN_COUNT = 10
# The level of the test that censoring depends on the covariates alike in all arms.
_CENSORING_LEVEL = 0.01
_LARGEST_FLOAT16 = float(np.finfo(np.float16).max)


class Duration(float):
    """A horizon that the user gave as a duration, in days."""

    def __repr__(self) -> str:
        # A suggested call must not turn the duration into a plain number.
        return f"pd.Timedelta(days={show(float(self))})"


class FollowUp(NamedTuple):
    """Each row's time, and whether it ends in the event or a competing one, up to any horizon."""

    time: Array
    event: Array
    tolerance: Tolerance
    competing: Array


@dataclass(frozen=True, eq=False)
class TimeToEvent(Estimand):
    """An estimand of a right-censored time, which is the outcome."""

    horizon: float | None

    requirements = Requirements(
        "fit_survival",
        {"event": "event indicator", "competing": "competing event's indicator"},
        optional_columns=("competing",),
        zero_if_blank={
            "event": "for units that were censored",
            "competing": "for units without a competing event",
        },
        indicators={
            "event": "for units that had the event",
            "competing": "for units that had a competing event",
        },
        may_use_outcome=True,
        on_dask=False,
    )

    @property
    def data(self) -> ModelData:
        """The complete rows."""
        return self.fitted.original.require_data("fit_survival()")

    @property
    def has_competing(self) -> bool:
        """Whether the user named a competing event."""
        return "competing" in self.fitted.info.extra

    @cached_across_refits
    def follow_up(self) -> FollowUp:
        """The validated times and events."""
        info = self.data.info
        time = self.data.y
        event = self.data.extra["event"]
        if info.outcome_range.dates:
            raise ValueError(
                f"The outcome {info.outcome!r} holds dates, but it must be the time since "
                "randomization. Subtract each unit's start date, as in I(end - start)."
            )
        if isinstance(self.horizon, Duration) and not info.outcome_range.durations:
            days = float(self.horizon)
            raise ValueError(
                f"The horizon is a duration, but the time {info.outcome!r} holds plain numbers, "
                "whose unit is unknown. Give the horizon as a number in that unit, such as "
                f"horizon={days:.12g} if it is days, or horizon={24 * days:.12g} if it is hours."
            )
        is_event = event == 1
        tolerance = rounding_tolerance(time, is_event)
        negative = time < -tolerance.absolute
        if negative.any():
            raise ValueError(
                f"The time {info.outcome!r} is negative in "
                f"{named('row', self.data.index[negative])}. Correct those values, or set them to "
                "missing."
            )
        check_events(self.data)
        is_competing = read_competing(self.data, is_event)
        time = np.maximum(time, 0)
        if self.horizon is not None:
            margin = tolerance.at(self.horizon)
            if info.outcome_range.half_precision and self.horizon <= _LARGEST_FLOAT16:
                # Allow for the horizon's own rounding. A relative tolerance this coarse would tie
                # day 1,000 with day 1,001.
                margin = margin + abs(float(np.float16(self.horizon)) - self.horizon)
            is_in_time = time <= self.horizon + margin
            is_event &= is_in_time
            is_competing &= is_in_time
            time = np.where(time < self.horizon - margin, time, self.horizon)
        return FollowUp(time, is_event, tolerance, is_competing)

    @cached_across_refits
    def arm_risk_sets(self) -> list[ArmRiskSets]:
        """Each arm's rows and risk sets, up to any horizon."""
        time, event, tolerance, competing = self.follow_up
        shares = self.data.arm_shares(self.fitted.original.cell_shares)

        def one_arm(k: int) -> ArmRiskSets:
            rows = np.flatnonzero(self.data.arm == k)
            omega = shares[rows]
            is_event = event[rows]
            times, position = distinct_times(time[rows], tolerance)
            at_risk, events = risk_sets(position, is_event, omega, len(times))
            is_competing = competing[rows]
            competing_events = np.bincount(position[is_competing], omega[is_competing], len(times))
            return ArmRiskSets(
                rows,
                omega,
                is_event,
                position,
                times,
                at_risk,
                events,
                is_competing,
                competing_events,
            )

        arms = range(len(self.data.info.arms))
        return thread_map(one_arm, arms, threaded=len(time) > PART_ROWS)

    def event_residuals(self) -> Array:
        """How much worse than expected each row fared: its martingale residual in its arm."""
        residuals = np.empty(len(self.data.y))
        for arm in self.arm_risk_sets:
            residuals[arm.rows] = arm.event - arm.hazard.cumsum()[arm.position]
        return residuals

    @cached_across_refits
    def censoring_test(self) -> CensoringTest | None:
        """Whether censoring depends on the covariates differently in the arms; None if moot."""
        if len(self.data.x) == 0:
            return None
        censored = ~(self.follow_up.event | self.follow_up.competing)
        if self.horizon is not None:
            censored &= self.follow_up.time < self.horizon
        if not censored.any():
            return None
        return compare_censoring(self.data, self.arm_risk_sets, censored, self.event_residuals())

    def count_by_arm(self, rows: Array) -> Array:
        """The number of rows of a mask in each arm."""
        return np.bincount(self.data.arm[rows], minlength=len(self.data.info.arms))

    @cached_across_refits
    def events(self) -> Array:
        """The number of events in each arm, up to any horizon."""
        return self.count_by_arm(self.follow_up.event)

    def transform(self, effects: Estimates) -> Estimates:
        estimates = effects.with_outcome_range(OutcomeRange(binary=False))
        names = self.fitted.info.extra
        counts = {"Events": self.events}
        note = ["the event is ", Name(names["event"])]
        if self.has_competing:
            counts["Competing events"] = self.count_by_arm(self.follow_up.competing)
            note += [" and the competing event is ", Name(names["competing"])]
        estimates = estimates.annotated(arm_counts=counts, outcome_is_time=True)
        return estimates.with_table_note(*note, only_names_a_column=True)

    def describe_small_counts(self, counts: Array) -> str:
        """The arms whose count is below `MIN_COUNT`, with those counts; empty if there are none."""
        arms = self.fitted.info.arms
        few = [f"{counts[k]} in arm {show(arms[k])}" for k in np.flatnonzero(counts < MIN_COUNT)]
        return join(few[:5], len(few))

    def _informative_censoring(self) -> Iterator[Note]:
        """Warn if the arms lose different kinds of units to censoring."""
        test = self.censoring_test
        if test is None or not test.pvalue < _CENSORING_LEVEL:
            return
        arms = self.fitted.info.arms
        loses_sicker, other = (test.arm, 0) if test.statistic > 0 else (0, test.arm)
        pvalue = "p < 0.001" if test.pvalue < 0.001 else f"p = {test.pvalue:.3f}"
        message = (
            f"Censoring depends on the covariates differently in the arms ({pvalue}): compared "
            f"with arm {show(arms[other])}, arm {show(arms[loses_sicker])} loses units with a "
            "poorer prognosis. Such informative censoring biases the estimate, and adjusting for "
            "the covariates does not correct it. Find out why units left each arm, and check how "
            "the result changes if dropping out counts as an event."
        )
        yield Note("informative censoring", message)

    def further_warnings(self) -> Iterator[Note]:
        info = self.fitted.info
        if few := self.describe_small_counts(self.events):
            message = (
                f"There are few events: {few}. The standard error may be too small, "
                "and the interval too short. Report the counts, and treat the interval as rough."
            )
            yield Note("few events", message)
        yield from self._informative_censoring()
        if info.missing_outcomes > info.nobs / 100:
            message = (
                f"The time {info.outcome!r} is missing in {count(info.missing_outcomes, 'row')}, "
                "which were dropped. If those units had no event, the risks are overestimated. "
                "Give each censored unit the time of its last follow-up."
            )
            yield Note("missing times", message)
        yield from censoring_name_notes(self.data)
        if self.has_competing and not self.data.extra["competing"].any():
            message = (
                f"No row has the competing event {info.extra['competing']!r}, so the result is "
                "that without competing=. Check how that event is coded."
            )
            yield Note("no competing events", message)
        if info.outcome_range.binary:
            message = (
                f"The time {info.outcome!r} is always 0 or 1, so it may be an event indicator. The "
                "formula's outcome must be the time to the event or to censoring."
            )
            yield Note("binary time", message)
