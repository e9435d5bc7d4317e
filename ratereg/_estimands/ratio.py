"""Ratios of the arms' means (risk ratios, lifts) and of their odds, by the delta method."""

from dataclasses import replace

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note, join, listing
from .._fitting.estimates import RATIO, Estimates, Measure
from .base import Estimand

# A larger standard error of the log ratio corresponds to fewer than about four events in an arm.
MAX_LOG_ERROR = 0.5


class Ratio(Estimand):
    """Each treated arm's mean divided by the control's. Inference is on the log scale."""

    measure = Measure(
        "Ratio", "Ratios of Means", "Each ratio is a treated mean divided by the control's.", RATIO
    )
    differences_advice = "the fit that relative() was called on"
    valid_means = "means that are all above zero, or all below"

    def link(self, means: Array) -> tuple[Array, Array]:
        """The means on the log scale, and the inverse of the derivative of that map."""
        return np.log(np.abs(means)), means

    def in_range(self, means: Array, slack: float) -> bool:
        """Whether the ratio is defined for these means; ``slack`` allows for rounding error."""
        return bool((means > slack).all() or (means < -slack).all())

    def transform(self, differences: Estimates) -> Estimates:
        means, slack = self.working_fit.arm_means()[0], float(differences.noise.max())
        if not self.in_range(both := np.array([means, differences.observed.mean]), slack):
            adjusted, raw = (join([f"{v * (abs(v) > slack) + 0:.3g}" for v in row]) for row in both)
            before = f" ({raw} before adjustment)" if raw != adjusted else ""
            raise ValueError(
                f"The {self.measure.phrase} needs {self.valid_means}, but the means of "
                f"{differences.info.outcome!r} are {adjusted}{before}. Report the difference."
            )
        logs, divisor = self.link(means)
        # The delta method divides each arm's residuals by its divisor. The control's divisor is
        # applied afterwards, so that an outcome of extreme size cannot overflow.
        scale = divisor[0] / divisor
        effects, df = self.working_fit.effects(scale), self.working_fit.df(None, scale)[0]
        return replace(
            differences,
            estimate=logs[1:] - logs[0],
            cov=effects.cov[0] / divisor[0] ** 2,
            df=np.where(np.isnan(differences.df), np.nan, df),
            noise=effects.noise[0] / abs(divisor[0]),
            bias_correction=differences.bias_correction * np.nan,
            fallback=effects.fallback[0],
        )

    def further_warnings(self) -> list[Note]:
        result = self.estimates
        rough = [result.terms[k] for k in np.flatnonzero(result.std_error > MAX_LOG_ERROR)]
        message = (
            f"The ratio for {listing(rough)} involves a mean with a large relative error, as with "
            "a handful of events, so the delta-method interval is only approximate. Report the "
            "difference too, and take the p-value from the original fit's randomization_test()."
        )
        return [Note("imprecise ratio", message)] if rough else []


class OddsRatio(Ratio):
    """The marginal odds ratio: each treated arm's odds divided by the control's."""

    measure = Measure(
        "Odds ratio",
        "Odds Ratios",
        "Each ratio is the treated odds divided by the control's.",
        RATIO,
    )
    valid_means = "a mean strictly between 0 and 1 in every arm"

    def link(self, means: Array) -> tuple[Array, Array]:
        return np.log(means / (1 - means)), means * (1 - means)

    def in_range(self, means: Array, slack: float) -> bool:
        return bool(((means > slack) & (means < 1 - slack)).all())

    def transform(self, differences: Estimates) -> Estimates:
        odds_ratios, data = super().transform(differences), self.fitted.original.data
        if data and not 0 <= data.y.min() <= data.y.max() <= 1:
            raise ValueError(
                f"Odds need an outcome from 0 to 1, but {data.info.outcome!r} runs from "
                f"{data.y.min():g} to {data.y.max():g}. Use kind='ratio'."
            )
        return odds_ratios


# The values of ``relative(kind=)``.
RATIOS = {"ratio": Ratio, "odds": OddsRatio}
