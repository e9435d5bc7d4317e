"""Ratios of the arms' means (risk ratios, lifts) and of their odds, by the delta method."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note, join, listing, named
from .._fitting.estimates import Estimates
from .._fitting.measure import LIFT, RATIO, Measure
from .base import Derived, Linearization

# With a larger standard error of the log ratio, a mean may be within two standard errors of zero.
MAX_LOG_ERROR = 0.5
# For a share, the interval errs on the safe side until each arm has only about three events.
MAX_LOG_ERROR_OF_SHARES = 0.8
# An outcome that is a logarithm: a call of one in the formula, or a column that is named like one.
_LOGARITHM = re.compile(
    r"(I\()?(?P<factor>[\d.]+ \* )?(\w+\.)?(log(?P<base>2|10)?|log1p|arcsinh)\(.*"
    r"|(\w+_)?(ln|log(?P<named_base>2|10)?)(_\w+)?",
    re.IGNORECASE,
)


class Ratio(Derived):
    """Each treated arm's mean divided by the control's. Inference is on the log scale."""

    differences_advice = "the fit that relative() was called on"
    valid_means = "means that are all above zero, or all below"
    if_negative = "means are negative, so a ratio below one is a rise, and a ratio above one a fall"

    @property
    def measure(self) -> Measure:
        base = self.base.measure
        definition = f"Each ratio is a treated {base.mean_name} divided by the control's."
        if base.arms_have_means:
            names = "Ratio of means", "Risk ratio"
            return Measure(
                "Ratio", "Ratios of Means", definition, RATIO, unit="ratio", full_names=names
            )
        name = f"{base.mean_name[0].upper()}{base.mean_name[1:]} ratio"
        definition = f"{base.definition} {definition}"
        return Measure(
            name,
            base.title,
            definition,
            RATIO,
            unit="ratio",
            mean_name=base.mean_name,
            arms_have_means=False,
        )

    def link(self, means: Array) -> Array:
        """The values whose differences are the logarithms of the ratios."""
        return np.log(np.abs(means))

    def divisor(self, means: Array) -> Array:
        """The inverse of the derivative of `link`, by which the delta method divides residuals."""
        return means

    def in_range(self, means: Array, slack: float) -> Array:
        """Which means have a ratio to the first; ``slack`` allows for rounding error."""
        return means * np.sign(means[0, 0]) > slack

    @cached_property
    def defined(self) -> Array:
        """Which arms have a ratio, by both their adjusted and their observed means."""
        adjusted = self.working_fit.arm_means()[0]
        observed = self.base.estimates.observed.mean
        slack = float(self.differences.noise.max())
        defined = np.asarray(self.in_range(np.array([adjusted, observed]), slack).all(0))
        if defined[0] and defined[1:].any():
            return defined
        means = _list_means(adjusted, slack)
        if _list_means(observed, slack) != means:
            means += f" ({_list_means(observed, slack)} before adjustment)"
        raise ValueError(
            f"The {self.measure.phrase} needs {self.valid_means}, but the "
            f"{self.measure.mean_name}s of {self.fitted.info.outcome!r} are {means}. Report the "
            "difference."
        )

    @cached_property
    def _means(self) -> Array:
        """The arms' adjusted means. An arm without a ratio takes the control's mean."""
        means = self.working_fit.arm_means()[0]
        return np.where(self.defined, means, means[0])

    @property
    def linearization(self) -> Linearization:
        # The delta method divides each arm's residuals by its divisor. The control's divisor is
        # applied afterwards, so that an outcome of extreme size cannot overflow.
        divisor = self.divisor(self._means)
        contrasts = np.sign(divisor[0]) * np.eye(len(divisor) - 1)
        return Linearization(contrasts, residual_scale=divisor[0] / divisor)

    def transform(self, effects: Estimates) -> Estimates:
        logs = self.link(self._means)
        control_divisor = self.divisor(self._means)[0]
        residual_scale = self.linearization.residual_scale
        scaled = self.working_fit.effects(residual_scale)
        df = self.working_fit.df(None, residual_scale)[0]
        has_ratio = self.defined[1:]
        cov = scaled.cov[0] / control_divisor**2
        ratios = replace(
            effects,
            estimate=np.where(has_ratio, logs[1:] - logs[0], np.nan),
            cov=np.where(np.outer(has_ratio, has_ratio), cov, np.nan),
            df=np.where(np.isnan(effects.df), np.nan, df),
            skewness=effects.skewness * np.sign(control_divisor),
            noise=scaled.noise[0] / abs(control_divisor),
            bias_correction=np.full(len(has_ratio), np.nan),
            fallback=scaled.fallback[0],
        )
        if control_divisor < 0:
            return ratios.with_table_note(f"the {self.if_negative}")
        return ratios

    def further_warnings(self) -> Iterator[Note]:
        if not self.defined.all():
            arms = named("arm", self.fitted.info.arms[~self.defined])
            message = (
                f"There is no {self.measure.phrase} for {arms}, as it needs {self.valid_means}. "
                "Report the difference there."
            )
            yield Note("undefined ratio", message)
        yield from _imprecise_ratios(self.estimates)
        if not self.estimates.fit.info.outcome_range.binary:
            yield from _ratio_of_logarithms(self.fitted.info.outcome, self.differences.estimate)
        if self.estimates.observed.mean[0] < 0:
            # Readers take the sign of a lift for the direction of the effect.
            misleads = self.measure.scale.is_lift
            yield Note("negative means", f"The {self.if_negative}.", warns=misleads)


def _list_means(means: Array, slack: float) -> str:
    """The means in a message, with zero for those that are only rounding error."""
    return join([f"{mean:.3g}" for mean in np.where(np.abs(means) <= slack, 0.0, means)])


def _imprecise_ratios(ratios: Estimates) -> Iterator[Note]:
    """Warn if a mean is so imprecise that the delta method may fail."""
    limit = MAX_LOG_ERROR_OF_SHARES if ratios.fit.info.outcome_range.binary else MAX_LOG_ERROR
    rough = [ratios.terms[k] for k in np.flatnonzero(ratios.std_error > limit)]
    if not rough:
        return
    advice = "Report the difference too"
    if not ratios.fit.from_pseudo_outcome:
        advice += ", and take the p-value from the original fit's randomization_test()"
    message = (
        f"The ratio for {listing(rough)} involves a mean with a large relative error, as with a "
        f"handful of events, so the delta-method interval is only approximate. {advice}."
    )
    yield Note("imprecise ratio", message)


def _ratio_of_logarithms(outcome: str, effects: Array) -> Iterator[Note]:
    """Warn if the outcome is a logarithm, whose ``effects`` already give ratios."""
    logarithm = _LOGARITHM.fullmatch(outcome)
    if not logarithm:
        return
    message = (
        f"The outcome {outcome!r} is a logarithm, so a ratio of its means depends on "
        "the original unit of measurement, and is not a percentage change. For the ratio "
        "of geometric means, exponentiate the effect in the original fit"
    )
    if not logarithm["factor"]:
        base = logarithm["base"] or logarithm["named_base"]
        code = f"{base} ** res.params" if base else "np.exp(res.params)"
        ratios = np.power(float(base or np.e), effects.clip(-99, 99))
        message += f": {code} is {join([f'{ratio:.4g}' for ratio in ratios])}"
    yield Note("ratio of logarithms", f"{message}.")


class Lift(Ratio):
    """The ratio of means less one. Only the reported scale differs from that of `Ratio`."""

    if_negative = "means are negative, so a negative lift is a rise, and a positive lift a fall"

    @property
    def measure(self) -> Measure:
        base = self.base.measure
        ratio = super().measure
        definition = f"Each lift is a treated {base.mean_name} divided by the control's, less one."
        if base.needs_label:
            definition = f"{base.definition} {definition}"
        return ratio._replace(
            name=base.lift_name,
            title="Lifts" if base.arms_have_means else base.title,
            definition=definition,
            scale=LIFT,
            unit="lift",
            full_names=None,
        )


class OddsRatio(Ratio):
    """The marginal odds ratio: each treated arm's odds divided by the control's."""

    valid_means = "a mean strictly between 0 and 1 in every arm"

    @property
    def measure(self) -> Measure:
        base = self.base.measure
        definition = "Each ratio is the treated odds divided by the control's."
        if base.needs_label:
            definition = f"{base.definition} {definition}"
        return super().measure._replace(
            name="Odds ratio", title="Odds Ratios", definition=definition, full_names=None
        )

    def link(self, means: Array) -> Array:
        return np.log(means / (1 - means))

    def divisor(self, means: Array) -> Array:
        return means * (1 - means)

    def in_range(self, means: Array, slack: float) -> Array:
        return (means > slack) & (means < 1 - slack)

    def transform(self, effects: Estimates) -> Estimates:
        odds_ratios = super().transform(effects)
        info = effects.fit.info
        value = info.outcome_range.outside_unit
        if value is not None:
            raise ValueError(
                f"Odds need an outcome from 0 to 1, but {info.outcome!r} has values such as "
                f"{value:g}. Use kind='ratio'."
            )
        return odds_ratios


# The values of ``relative(kind=)``.
RATIOS = {"ratio": Ratio, "lift": Lift, "odds": OddsRatio}
