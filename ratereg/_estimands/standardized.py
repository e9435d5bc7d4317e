"""Effects in standard deviations of the control arm's outcome (Glass's Δ)."""

from collections.abc import Iterator

import numpy as np

from .._base.messages import Note
from .._diagnostics.variance import list_terms
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._fitting.measure import Measure
from .._methods.inference import nan_if_zero
from .base import Derived

_UNIT = "in standard deviations of the control arm's outcome"
# The sampling error of the standard deviation may add this share to a standard error.
MAX_OMITTED_ERROR = 1 / 6


def _sd_moments(fitted: FittedExperiment) -> tuple[float, float]:
    """The variance of the logarithm of the control arm's SD, and its covariance with that mean.

    With t a control's outcome in standard deviations from the arm's mean, the row's influence on
    the mean is t, and that on the logarithm is ``(t² - 1) / 2``.
    """
    data = fitted.original.data
    if data is None:
        return _sd_moments_on_dask(fitted)
    is_control = data.arm == 0
    observed = fitted.estimates.observed
    t = (data.y[is_control] - observed.mean[0]) / observed.sd[0]
    weights = np.ones(len(t)) if data.weights is None else data.weights[is_control]
    on_mean = weights / weights.sum() * t
    on_log_sd = weights / weights.sum() * (t**2 - 1) / 2
    if data.cluster is not None:
        on_mean = np.bincount(data.cluster[is_control], on_mean)
        on_log_sd = np.bincount(data.cluster[is_control], on_log_sd)
    return float(on_log_sd @ on_log_sd), float(on_log_sd @ on_mean)


def _sd_moments_on_dask(fitted: FittedExperiment) -> tuple[float, float]:
    """`_sd_moments` without the rows, from the skewness and a gamma distribution's kurtosis."""
    cells = fitted.original.cells
    sizes = cells.counts[:, 0]
    skewness = 0.0
    if cells.skewness is not None:
        skewness = float(np.average(cells.skewness[:, 0] * np.sqrt(sizes), weights=sizes))
    kurtosis = 3 + 1.5 * skewness**2
    size = sizes.sum() / fitted.info.weight_effect
    return (kurtosis - 1) / 4 / size, skewness / 2 / size


class Standardized(Derived):
    """Each estimate divided by the control arm's standard deviation, which is treated as known."""

    differences_advice = "the fit that standardized() was called on"

    @property
    def measure(self) -> Measure:
        base = self.base.measure
        if base.unit or not base.arms_have_means:
            raise ValueError(
                f"standardized() divides an effect by the outcome's standard deviation, but the "
                f"{base.phrase} is not an effect on the outcome's mean. Report it as it is."
            )
        definition = f"{base.definition} Effects are {_UNIT}, which is treated as known."
        name = f"Standardized {base.phrase}"
        title = f"Standardized {base.title}"
        return Measure(name, title, definition, unit="standard deviations")

    @property
    def control_sd(self) -> float:
        """The control arm's standard deviation, with any weights."""
        effects = self.fitted.estimates
        sd = float(effects.observed.sd[0])
        rounding_error = effects.noise.max() * self.fitted.info.nobs**0.5
        if not sd > rounding_error:
            raise ValueError(
                f"The outcome {self.fitted.info.outcome!r} does not vary in the control arm, so "
                "there is no standard deviation to divide by. Report the effect in the outcome's "
                "units."
            )
        return sd

    def transform(self, effects: Estimates) -> Estimates:
        return effects.divided_by(self.control_sd).with_table_note(f"effects are {_UNIT}")

    def further_warnings(self) -> Iterator[Note]:
        d = self.estimates.estimate
        variance, covariance = _sd_moments(self.fitted)
        # An effect subtracts the control's mean once, and a contrast of treated arms not at all.
        times_subtracted = np.ones(len(d))
        if self.estimates.has_contrasts:
            times_subtracted = self.linearization.contrasts.sum(1)
        added = d**2 * variance + 2 * d * times_subtracted * covariance
        relative = added / nan_if_zero(self.estimates.std_error) ** 2
        too_short = np.flatnonzero(1 + relative > (1 + MAX_OMITTED_ERROR) ** 2)
        if len(too_short) > 0:
            increase = np.sqrt(1 + relative[too_short].max()) - 1
            message = (
                "The control arm's standard deviation is treated as known, but its own sampling "
                f"error would add about {increase:.0%} to the standard error of "
                f"{list_terms(self.estimates, too_short)}. The standardized interval is then too "
                "short, although the p-value holds. Report the interval in the outcome's units."
            )
            yield Note("imprecise standard deviation", message)

    def summary_lines(self, alpha: float) -> dict[str, str]:
        return {**super().summary_lines(alpha), "Control SD": f"{self.control_sd:.6g}"}
