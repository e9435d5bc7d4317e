"""The marginal hazard ratio: Cox's estimate with the arm as the only regressor.

The pseudo-outcome adds each row's score residual to the log hazard ratio, so that covariates reduce
the variance without changing the estimand (compare Ye, Shao and Yi 2024).
"""

from dataclasses import replace

import numpy as np

from .._base.linalg import Array, divide
from .._base.messages import TooFewUnitsError, show
from .._fitting.estimates import RATIO, Estimates, Measure
from .base import shared_by_methods
from .time_to_event import TimeToEvent, distinct_times, risk_sets


def _log_hazard_ratio(at_risk: Array, events: Array) -> tuple[float, float]:
    """Maximize Breslow's partial likelihood by Newton's method; also return the information.

    The arguments have a row for each arm, and a column for each event time.
    """
    beta, step, total, treated = 0.0, 1.0, events.sum(0), events[1].sum()
    while True:
        share = 1 - at_risk[0] / (at_risk[0] + np.exp(beta) * at_risk[1])
        information = total @ (share * (1 - share))
        # Convergence is quadratic, so after a step this small the error is only rounding.
        if not abs(step) > 1e-8:
            return beta, information
        # Far from the maximum the likelihood is flat, and a full step would overshoot.
        beta += (step := np.clip((treated - total @ share) / information, -1, 1))


class HazardRatio(TimeToEvent):
    """The treated arm's hazard over the control's."""

    measure = Measure(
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
    )
    requirements = TimeToEvent.requirements._replace(two_arms="measure='hazard'")
    differences_advice = "the results for measure='rmst' or measure='risk'"

    @shared_by_methods
    def score_residuals(self) -> Array:
        """The pseudo-outcome."""
        data, (time, event) = self.data, self.follow_up
        arm, sizes = data.arm.astype(np.intp), data.info.counts.sum(0)
        omega = data.arm_shares(self.fitted.original.cell_shares)
        (times, position), weights = distinct_times(time), omega * sizes[arm]
        by_arm = [risk_sets(position, event, weights * (arm == k), len(times)) for k in (0, 1)]
        at_risk, events = map(np.array, zip(*by_arm, strict=True))
        for k in (k for k in (0, 1) if not events[k] @ at_risk[1 - k]):
            when = " while the other arm is still at risk" * bool(events[k].any())
            raise TooFewUnitsError(
                f"Arm {show(data.info.arms[k])} has no events{when}, so the hazard ratio is zero "
                "or infinite. Check event=, or use measure='risk' or measure='rmst' with a horizon."
            )
        has_event = np.flatnonzero(total := events.sum(0))
        beta, information = _log_hazard_ratio(at_risk[:, has_event], events[:, has_event])
        risk = at_risk[0] + np.exp(beta) * at_risk[1]
        share, baseline = np.exp(beta) * at_risk[1] / risk, divide(total, risk, total > 0)
        # For each arm and time: z minus the risk set's mean of z, and its compensator up to then.
        deviation = np.array([-share, 1 - share])
        compensator = np.cumsum(deviation * baseline, axis=1) * [[1], [np.exp(beta)]]
        cell = arm * len(times) + position
        score = (event * deviation.take(cell) - compensator.take(cell)) / information
        score -= np.bincount(arm, omega * score)[arm]
        return np.asarray(beta * arm + (sizes * [-1, 1])[arm] * score)

    def pseudo_outcome(self) -> Array:
        return self.score_residuals

    def transform(self, effects: Estimates) -> Estimates:
        result = super().transform(effects)
        notes = *result.table_notes, ("Hazard ratios are marginal, not conditional on covariates",)
        return replace(result.with_means(np.full(2, np.nan)), table_notes=notes)
