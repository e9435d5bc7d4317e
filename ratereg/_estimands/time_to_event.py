"""What the estimands of a time to event share: their input, their risk sets and their warnings."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array
from .._base.messages import Name, Note, count, join, listing, named, show
from .._base.sorted_rows import sort_floats
from .._fitting.estimates import Estimates
from .._inputs.formula.parsing import quote
from .._inputs.model_data import ModelData, OutcomeRange
from .._inputs.request import Requirements
from .base import Estimand, cached_across_refits

# With fewer events in an arm, or fewer units at risk at the horizon, intervals are unreliable.
MIN_COUNT = 10
# Names of columns in which 1 usually stands for no event, as in the CDISC variable CNSR.
_CENSORING_NAME = re.compile(r"(\w+_)?(cnsr|censor(ed|ing)?|alive|survived)(_\w+)?", re.IGNORECASE)


class FollowUp(NamedTuple):
    """Each row's time and whether the row ends in an event, both censored at any horizon."""

    time: Array
    event: Array


def distinct_times(time: Array) -> tuple[Array, Array]:
    """Sorted times that include all observed ones, and each row's position among them."""
    if time.max() < len(time):
        # Whole days need no sorting.
        whole = time.astype(np.intp)
        if np.array_equal(whole, time):
            return np.arange(whole.max() + 1.0), whole
    order, ordered = sort_floats(time)
    is_new = np.diff(ordered, prepend=-1) > 0
    position = np.empty(len(time), np.intp)
    position[order] = is_new.cumsum() - 1
    return ordered[is_new], position


def risk_sets(position: Array, event: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """The weight at risk, and the weight of the events, at each of ``size`` distinct times."""
    leaving = np.bincount(position, weights, size)
    return leaving[::-1].cumsum()[::-1], np.bincount(position, weights * event, size)


def _check_events(event: Array, name: str) -> None:
    if ((event == 0) | (event == 1)).all():
        return
    values = np.unique(event).tolist()
    column = name if "(" in name else quote(name)

    def option(value: float) -> str:
        return "event=" + repr(f"I({column} == {show(value)})")

    if len(values) > 10:
        advice = "If this is the time, make it the formula's outcome, and pass the indicator here."
    elif set(values) <= {1, 2}:
        advice = (
            f"If 2 is the event and 1 is censoring, as in R's survival, pass {option(2)}; if 1 is "
            f"the event, pass {option(1)}."
        )
    else:
        advice = f"Say which value is the event, as in {option(values[-1])}."
    raise ValueError(
        f"The event indicator {name!r} must be 1 or True for an event and 0 or False for "
        f"censoring, but it has the values {listing(values)}. {advice}"
    )


@dataclass(frozen=True, eq=False)
class TimeToEvent(Estimand):
    """An estimand of a right-censored time, which is the outcome."""

    horizon: float | None

    requirements = Requirements(
        "fit_survival",
        {"event": "event indicator"},
        zero_if_blank={"event": "for units that were censored"},
        may_use_outcome=True,
        on_dask=False,
    )

    @property
    def data(self) -> ModelData:
        """The complete rows."""
        return self.fitted.original.require_data("fit_survival()")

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
        negative = time < 0
        if negative.any():
            raise ValueError(
                f"The time {info.outcome!r} is negative in "
                f"{named('row', self.data.index[negative])}. Correct those values, or set them to "
                "missing."
            )
        _check_events(event, info.extra["event"])
        if self.horizon is None:
            return FollowUp(time, event == 1)
        return FollowUp(np.minimum(time, self.horizon), (event == 1) & (time <= self.horizon))

    def count_by_arm(self, rows: Array) -> Array:
        """The number of rows of a mask in each arm."""
        return np.bincount(self.data.arm[rows], minlength=len(self.data.info.arms))

    @cached_across_refits
    def events(self) -> Array:
        """The number of events in each arm, up to any horizon."""
        return self.count_by_arm(self.follow_up.event)

    def transform(self, effects: Estimates) -> Estimates:
        estimates = effects.with_outcome_range(OutcomeRange(binary=False))
        estimates = estimates.annotated(arm_counts={"Events": self.events})
        event = Name(self.fitted.info.extra["event"])
        until = "" if self.horizon is None else f", up to time {self.horizon:g}"
        return estimates.with_table_note("The event is ", event, until)

    def describe_small_counts(self, counts: Array) -> str:
        """The arms whose count is below `MIN_COUNT`, with those counts; empty if there are none."""
        arms = self.fitted.info.arms
        few = [f"{counts[k]} in arm {show(arms[k])}" for k in np.flatnonzero(counts < MIN_COUNT)]
        return join(few[:5], len(few))

    def further_warnings(self) -> Iterator[Note]:
        info = self.fitted.info
        if few := self.describe_small_counts(self.events):
            message = (
                f"There are few events: {few}. The standard error may be too small, "
                "and the interval too short. Report the counts, and treat the interval as rough."
            )
            yield Note("few events", message)
        if info.missing_outcomes > info.nobs / 100:
            message = (
                f"The time {info.outcome!r} is missing in {count(info.missing_outcomes, 'row')}, "
                "which were dropped. If those units had no event, the risks are overestimated. "
                "Give each censored unit the time of its last follow-up."
            )
            yield Note("missing times", message)
        name = info.extra["event"]
        if _CENSORING_NAME.fullmatch(name):
            message = (
                f"The name of the event indicator {name!r} suggests that 1 stands for censoring. "
                f"If so, the estimate is wrong: pass event={f'I({name} == 0)'!r}. If 1 stands for "
                f"the event, pass event={f'I({name} == 1)'!r} to silence this warning."
            )
            yield Note("censoring indicator", message)
        if info.outcome_range.binary:
            message = (
                f"The time {info.outcome!r} is always 0 or 1, so it may be an event indicator. The "
                "formula's outcome must be the time to the event or to censoring."
            )
            yield Note("binary time", message)
