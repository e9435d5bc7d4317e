"""The risk at a horizon when another kind of event competes: Aalen and Johansen's estimate."""

import numpy as np

from .._base.linalg import Array, divide
from .._fitting.measure import Measure
from .kaplan_meier import ASSUMPTIONS, Risk
from .risk_sets import ArmRiskSets


class CumulativeIncidence(Risk):
    """The probability that the event comes by the horizon, and before any competing event."""

    @property
    def measure(self) -> Measure:
        definition = (
            "The risk is the cumulative incidence (Aalen–Johansen): the probability that the event "
            f"comes by time {self.horizon:g}, and before any competing event. A treatment can "
            f"lower it by causing more competing events. {ASSUMPTIONS}"
        )
        return super().measure._replace(title="Cumulative Incidence", definition=definition)

    @property
    def table_note(self) -> str:
        return "risks are cumulative incidences (Aalen–Johansen)"

    def value_and_pseudo_outcome(self, arm: ArmRiskSets) -> tuple[float, Array]:
        incidence = arm.cumulative_incidence
        value = incidence[-1]
        either = arm.all_cause_hazard
        # An event adds a step to the incidence, and one of either kind shrinks all later steps.
        gain = arm.survival_before / arm.at_risk
        loss = divide(value - incidence, arm.at_risk * (1 - either), either < 1 - 1e-12)
        if_censored = value - np.cumsum(gain * arm.hazard - loss * either)
        at_own_time = arm.event * gain[arm.position] - arm.either_event * loss[arm.position]
        return value, if_censored[arm.position] + at_own_time

    def event_residuals(self) -> Array:
        # The incidence depends on both hazards, so the loss of units prone to either biases it.
        return self.unadjusted.pseudo_outcome - self.unadjusted.values[self.data.arm]
