"""Ratios of the arms' means (risk ratios, lifts) and of their odds, by the delta method."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note, join, listing, named
from .._fitting.estimates import RATIO, Estimates, Measure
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
_NEGATIVE = "The means are negative, so a ratio below one is a rise, and a ratio above one a fall"


class Ratio(Derived):
    """Each treated arm's mean divided by the control's. Inference is on the log scale."""

    differences_advice = "the fit that relative() was called on"
    valid_means = "means that are all above zero, or all below"

    @property
    def measure(self) -> Measure:
        base = self.base.measure
        definition = f"Each ratio is a treated {base.mean_name} divided by the control's."
        if base.mean_name == "mean":
            return Measure("Ratio", "Ratios of Means", definition, RATIO, unit="ratio")
        name = f"{base.mean_name[0].upper()}{base.mean_name[1:]} ratio"
        definition = f"{base.definition} {definition}"
        return Measure(name, base.title, definition, RATIO, unit="ratio", mean_name=base.mean_name)

    def link(self, means: Array) -> tuple[Array, Array]:
        """The means on the log scale, and the inverse of the derivative of that map."""
        return np.log(np.abs(means)), means

    def in_range(self, means: Array, slack: float) -> Array:
        """Which means have a ratio to the first; ``slack`` allows for rounding error."""
        return means * np.sign(means[0, 0]) > slack

    @cached_property
    def defined(self) -> Array:
        """Which arms have a ratio, by both their adjusted and their observed means."""
        means = np.array([self.working_fit.arm_means()[0], self.base.estimates.observed.mean])
        slack = float(self.differences.noise.max())
        defined = np.asarray(self.in_range(means, slack).all(0))
        if not (defined[0] and defined[1:].any()):
            adjusted, raw = (
                join([f"{v * (abs(v) > slack) + 0:.3g}" for v in row]) for row in means
            )
            before = f" ({raw} before adjustment)" if raw != adjusted else ""
            raise ValueError(
                f"The {self.measure.phrase} needs {self.valid_means}, but the means of "
                f"{self.fitted.info.outcome!r} are {adjusted}{before}. Report the difference."
            )
        return defined

    @cached_property
    def _linked(self) -> tuple[Array, Array]:
        """The `link` of the arms' means. An arm without a ratio takes the control's mean."""
        means = self.working_fit.arm_means()[0]
        return self.link(np.where(self.defined, means, means[0]))

    @property
    def linearization(self) -> Linearization:
        # The delta method divides each arm's residuals by its divisor. The control's divisor is
        # applied afterwards, so that an outcome of extreme size cannot overflow.
        divisor = self._linked[1]
        return Linearization(np.sign(divisor[0]) * np.eye(len(divisor) - 1), divisor[0] / divisor)

    def transform(self, effects: Estimates) -> Estimates:
        (logs, divisor), scale = self._linked, self.linearization.residual_scale
        scaled, df = self.working_fit.effects(scale), self.working_fit.df(None, scale)[0]
        blank = np.where(self.defined[1:], 1, np.nan)
        return replace(
            effects,
            estimate=(logs[1:] - logs[0]) * blank,
            cov=scaled.cov[0] / divisor[0] ** 2 * np.outer(blank, blank),
            df=np.where(np.isnan(effects.df), np.nan, df),
            skewness=effects.skewness * np.sign(divisor[0]),
            noise=scaled.noise[0] / abs(divisor[0]),
            bias_correction=effects.bias_correction * np.nan,
            fallback=scaled.fallback[0],
            table_notes=(*effects.table_notes, *[(_NEGATIVE,)] * bool(divisor[0] < 0)),
        )

    def further_warnings(self) -> Iterator[Note]:
        result, info = self.estimates, self.estimates.info
        if not self.defined.all():
            message = (
                f"There is no {self.measure.phrase} for {named('arm', info.arms[~self.defined])}, "
                f"as it needs {self.valid_means}. Report the difference there."
            )
            yield Note("undefined ratio", message)
        limit = MAX_LOG_ERROR_OF_SHARES if info.outcome_range.binary else MAX_LOG_ERROR
        if rough := [result.terms[k] for k in np.flatnonzero(result.std_error > limit)]:
            message = (
                f"The ratio for {listing(rough)} involves a mean with a large relative error, as "
                "with a handful of events, so the delta-method interval is only approximate. "
                "Report the difference too"
            )
            test = ", and take the p-value from the original fit's randomization_test()"
            yield Note("imprecise ratio", f"{message}{test * (not result.from_pseudo_outcome)}.")
        if (log := _LOGARITHM.fullmatch(info.outcome)) and not info.outcome_range.binary:
            base, effects = log["base"] or log["named_base"], self.differences.estimate
            ratios = join(
                [f"{v:.4g}" for v in np.power(float(base or np.e), effects.clip(-99, 99))]
            )
            code = f"{base} ** res.params" if base else "np.exp(res.params)"
            message = (
                f"The outcome {info.outcome!r} is a logarithm, so a ratio of its means depends on "
                "the original unit of measurement, and is not a percentage change. For the ratio "
                "of geometric means, exponentiate the effect in the original fit"
            )
            yield Note(
                "ratio of logarithms",
                message + ("." if log["factor"] else f": {code} is {ratios}."),
            )
        if result.observed.mean[0] < 0:
            yield Note("negative means", f"{_NEGATIVE}.", warns=False)


class OddsRatio(Ratio):
    """The marginal odds ratio: each treated arm's odds divided by the control's."""

    valid_means = "a mean strictly between 0 and 1 in every arm"

    @property
    def measure(self) -> Measure:
        base = self.base.measure
        definition = f"{base.definition} " * base.needs_label
        definition += "Each ratio is the treated odds divided by the control's."
        return super().measure._replace(
            name="Odds ratio", title="Odds Ratios", definition=definition
        )

    def link(self, means: Array) -> tuple[Array, Array]:
        return np.log(means / (1 - means)), means * (1 - means)

    def in_range(self, means: Array, slack: float) -> Array:
        return (means > slack) & (means < 1 - slack)

    def transform(self, effects: Estimates) -> Estimates:
        odds_ratios, info = super().transform(effects), effects.info
        if (value := info.outcome_range.outside_unit) is not None:
            raise ValueError(
                f"Odds need an outcome from 0 to 1, but {info.outcome!r} has values such as "
                f"{value:g}. Use kind='ratio'."
            )
        return odds_ratios


# The values of ``relative(kind=)``.
RATIOS = {"ratio": Ratio, "odds": OddsRatio}
