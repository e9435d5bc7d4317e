"""Effects in standard deviations of the control arm's outcome (Glass's Δ)."""

from .._fitting.estimates import Estimates
from .._fitting.measure import Measure
from .base import Derived

_NOTE = "Effects are in standard deviations of the control arm's outcome"


class Standardized(Derived):
    """Each estimate divided by the control arm's standard deviation, which is treated as known."""

    differences_advice = "the fit that standardized() was called on"

    @property
    def measure(self) -> Measure:
        base = self.base.measure
        if base.unit:
            raise ValueError(
                f"standardized() divides an effect by the outcome's standard deviation, but the "
                f"{base.phrase} is not an effect on the outcome's mean. Report it as it is."
            )
        definition = f"{base.definition} {_NOTE}, which is treated as known."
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
        return effects.divided_by(self.control_sd).with_table_note(_NOTE)

    def summary_lines(self, alpha: float) -> dict[str, str]:
        return {**super().summary_lines(alpha), "Control SD": f"{self.control_sd:.6g}"}
