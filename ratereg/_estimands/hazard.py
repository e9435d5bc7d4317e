"""The marginal hazard ratio: Cox's estimate with the arm as the only regressor.

The pseudo-outcome adds each row's score residual to the log hazard ratio, so that covariates reduce
the variance without changing the estimand (compare Ye, Shao and Yi 2024).
"""

import numpy as np
import pandas as pd

from .._base.linalg import Array, divide
from .._base.messages import Name, Note, TooFewUnitsError, Topic, show
from .._diagnostics.checks import run_checks
from .._fitting.estimates import Estimates
from .._fitting.measure import RATIO, Measure
from .each_against_control import EachAgainstControl
from .risk_sets import distinct_times, risk_sets
from .time_to_event import TimeToEvent

# The limit for a mean is half of this. A mean's interval suffers most because its standard error
# moves with the estimate, and that of a log hazard ratio hardly does.
_MAX_SKEWNESS = 0.5


def _log_hazard_ratio(at_risk: Array, events: Array) -> tuple[float, float]:
    """Maximize Breslow's partial likelihood by Newton's method; also return the information.

    The arguments have a row for each arm, and a column for each event time.
    """
    all_events = events.sum(0)
    treated_events = events[1].sum()
    beta = 0.0
    step = 1.0
    while True:
        treated_share = 1 - at_risk[0] / (at_risk[0] + np.exp(beta) * at_risk[1])
        information = all_events @ (treated_share * (1 - treated_share))
        # Convergence is quadratic, so after a step this small the error is only rounding.
        if abs(step) <= 1e-8 or np.isnan(step):
            return beta, information
        score = treated_events - all_events @ treated_share
        # Far from the maximum the likelihood is flat, and a full step would overshoot.
        step = np.clip(score / information, -1, 1)
        beta += step


def _require_events(at_risk: Array, events: Array, arms: pd.Index) -> None:
    """Raise an error unless each arm has an event while the other arm is at risk."""
    for arm, other in ((0, 1), (1, 0)):
        if events[arm] @ at_risk[other]:
            continue
        when = f" while arm {show(arms[other])} is still at risk" if events[arm].any() else ""
        raise TooFewUnitsError(
            f"Arm {show(arms[arm])} has no events{when}, so the hazard ratio is zero "
            "or infinite. Check event=, or use measure='risk' or measure='rmst' with a horizon."
        )


def _score_terms(at_risk: Array, events: Array, beta: float) -> tuple[Array, Array]:
    """The two parts of a row's score residual, for each arm and time of leaving the risk set.

    The first is the arm's indicator minus its mean in the risk set, which counts if the row has the
    event. The second is the compensator: the expected sum of the first part, up to that time.
    """
    all_events = events.sum(0)
    total_risk = at_risk[0] + np.exp(beta) * at_risk[1]
    treated_share = np.exp(beta) * at_risk[1] / total_risk
    baseline_hazard = divide(all_events, total_risk, all_events > 0)
    deviation = np.array([-treated_share, 1 - treated_share])
    compensator = np.cumsum(deviation * baseline_hazard, axis=1)
    compensator[1] *= np.exp(beta)
    return deviation, compensator


_HAZARD_RATIO = Measure(
    "Hazard ratio",
    "Hazard Ratio",
    "The hazard ratio is the marginal one, of a Cox model with only the treatment (Breslow's "
    "ties); covariates add precision, and do not make it conditional. It assumes that "
    "censoring is independent of the event time within each arm. If the hazards are not "
    "proportional, it is an average that depends on the follow-up. Inference holds in large "
    "samples.",
    RATIO,
    unit="ratio",
    mean_name="",
    arms_have_means=False,
)
_CAUSE_SPECIFIC = _HAZARD_RATIO._replace(
    name="Cause-specific hazard ratio",
    title="Cause-Specific Hazard Ratio",
    definition=(
        "A cause-specific hazard is the rate of the event among the units that have had neither it "
        "nor a competing event, so its ratio does not give the effect on the risk. "
        + _HAZARD_RATIO.definition
    ),
)


class HazardRatio(EachAgainstControl, TimeToEvent):
    """Each treated arm's hazard over the control's. A competing event ends the time at risk."""

    requirements = TimeToEvent.requirements._replace(two_arms_at_a_time=True)
    differences_advice = "the results for measure='rmst' or measure='risk'"

    @property
    def measure(self) -> Measure:
        measure = _CAUSE_SPECIFIC if self.has_competing else _HAZARD_RATIO
        if len(self.fitted.info.arms) == 2:
            return measure
        each_arm = "Each arm is compared with the control on the rows of those two arms alone."
        return measure._replace(definition=f"{measure.definition} {each_arm}")

    def two_arm_pseudo_outcome(self) -> Array:
        time, event, tolerance, _ = self.follow_up
        arm = self.data.arm.astype(np.intp)
        sizes = self.data.info.counts.sum(0)
        omega = self.data.arm_shares(self.fitted.original.cell_shares)
        weights = omega * sizes[arm]
        times, position = distinct_times(time, tolerance)
        at_risk = np.empty((2, len(times)))
        events = np.empty((2, len(times)))
        for k in (0, 1):
            at_risk[k], events[k] = risk_sets(position, event, weights * (arm == k), len(times))
        _require_events(at_risk, events, self.data.info.arms)

        has_event = np.flatnonzero(events.sum(0))
        beta, information = _log_hazard_ratio(at_risk[:, has_event], events[:, has_event])
        deviation, compensator = _score_terms(at_risk, events, beta)
        index = arm * len(times) + position
        influence = (event * deviation.take(index) - compensator.take(index)) / information
        influence -= np.bincount(arm, omega * influence)[arm]
        # The effect is the treated mean minus the control mean, so this scale makes its error the
        # sum of all rows' influences.
        scale = sizes * [-1, 1]
        return np.asarray(beta * arm + scale[arm] * influence)

    def two_arm_warnings(self) -> list[Note]:
        notes = super().two_arm_warnings()
        others = [note for note in notes if note.kind != "skewness"]
        if len(others) == len(notes):
            return notes
        if np.abs(self.working_fit.skewness(left_out=True)).max() > _MAX_SKEWNESS:
            return notes
        # The warning of skewness had taken the place of this one.
        return others + run_checks(["few observations"], self.working_fit, self.differences)

    def transform(self, effects: Estimates) -> Estimates:
        # An arm has no value of its own that a table could show beside the ratio.
        no_values = np.full(len(self.fitted.info.arms), np.nan)
        estimates = super().transform(effects).with_arm_values(no_values)
        if self.horizon is not None:
            horizon = Name(f"time {self.horizon:g}")
            estimates = estimates.with_table_note("follow-up ends at ", horizon)
        # A reader would take an adjusted or stratified hazard ratio for Cox's conditional one.
        note = "hazard ratios are marginal Cox estimates"
        estimates = estimates.with_table_note(note, topic=Topic.DEFINITION)
        if estimates.fit.adjusted:
            note = "the adjustment is fitted to Cox score residuals"
            return estimates.with_table_note(note, topic=Topic.SAMPLE)
        return estimates
