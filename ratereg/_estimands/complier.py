"""The complier average causal effect (CACE), or local average treatment effect (LATE).

With y the outcome and d the take-up, the estimate β is the intention-to-treat (ITT) effect on y
divided by the first-stage effect on d. By the delta method, the variance of β is the variance of
the effect on the pseudo-outcome ``y - βd``, divided by the squared first stage.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._base.messages import Name, Note, listing
from .._base.options import check_alpha
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._fitting.measure import Measure
from .._fitting.sample import Sample
from .._inputs.model_data import ModelData
from .._inputs.request import Requirements
from .._methods.inference import critical_value, critical_values
from .base import Estimand, Linearization, cached_across_refits

FIRST_STAGE_F = "First-stage F"
# An instrument is weak if the first-stage F statistic is below this.
MIN_F = 10
# Take-up with this many distinct values in an arm is an amount, and not a set of codes.
_MANY_VALUES = 5
_MISSING_VALUE_CODES = {-1, -9, -99, -999, 7, 8, 9, 88, 98, 99, 999}


def _few_distinct(values: Array) -> frozenset[float]:
    """The distinct values, up to `_MANY_VALUES` of them."""
    # The first rows usually show that take-up is an amount, which saves hashing all of them.
    distinct = pd.unique(values[:1000])
    if len(distinct) < _MANY_VALUES:
        distinct = pd.unique(values)
    return frozenset(distinct[:_MANY_VALUES].tolist())


class _TakeupValues(NamedTuple):
    """The distinct values of take-up in the control and in the treated arm, up to five of each."""

    control: frozenset[float]
    treated: frozenset[float]

    @classmethod
    def of(cls, data: ModelData) -> "_TakeupValues":
        """Summarize these rows."""
        takeup = data.extra["takeup"]
        return cls(_few_distinct(takeup[data.arm == 0]), _few_distinct(takeup[data.arm == 1]))

    def merge(self, other: "_TakeupValues") -> "_TakeupValues":
        """Summarize the rows of both partitions."""
        control = sorted(self.control | other.control)[:_MANY_VALUES]
        treated = sorted(self.treated | other.treated)[:_MANY_VALUES]
        return _TakeupValues(frozenset(control), frozenset(treated))

    @property
    def in_either_arm(self) -> frozenset[float]:
        """The values of both arms together."""
        return self.control | self.treated

    def look_like_codes(self) -> bool:
        """Whether the values look like yes or no with a further code, and not like a dose."""
        if len(self.in_either_arm) not in (3, 4):
            return False
        others = self.in_either_arm - {0, 1, 2}
        has_missing_code = len(others) == 1 and others <= _MISSING_VALUE_CODES
        # Take-up coded 1 for yes and 2 for no, after the controls' blanks were filled with zero.
        is_filled_in = self.control == {0} and self.treated == {1, 2}
        return has_missing_code or is_filled_in


class _Moments(NamedTuple):
    """The variances of the effects on d and on ``y - βd``, and the covariance of the two."""

    first_stage: float
    residual: float
    covariance: float


def _takeup(data: ModelData) -> Array:
    return data.extra["takeup"]


def _outcome_minus(beta: float, data: ModelData) -> Array:
    return data.y - beta * data.extra["takeup"]


def _not_above_zero(a: float, b: float, c: float) -> list[tuple[float, float]]:
    """The intervals in which ``a x² + 2 b x + c ≤ 0``. With a positive a, c must not be so."""
    discriminant = b * b - a * c
    if a <= 0 and discriminant <= 0:
        return [(-math.inf, math.inf)] if c <= 0 else []
    # This form of the roots avoids subtracting two nearly equal numbers.
    q = -(b + math.copysign(math.sqrt(discriminant), b))
    far_root = q / a if a else math.copysign(math.inf, q)
    near_root = c / q if q else 0.0
    low, high = sorted([far_root, near_root])
    if a >= 0:
        return [(low, high)]
    return [(-math.inf, low), (high, math.inf)]


class ComplierAverage(Estimand):
    """The effect of take-up on the compliers, with the assignment as the instrument."""

    measure = Measure(
        "Complier effect",
        "Complier Effect",
        "The complier effect (LATE) is the effect of assignment on the outcome divided by its "
        "effect on take-up. It assumes that assignment affects the outcome only through take-up "
        "(exclusion), and assumes monotonicity (no defiers).",
    )
    requirements = Requirements(
        "fit_iv",
        {"takeup": "take-up"},
        zero_if_blank={"takeup": "for units that could not take the treatment, such as controls"},
        indicators={"takeup": "for units that took the treatment"},
        two_arms="fit_iv",
        linear_only=True,
    )
    differences_advice = "the intention-to-treat results, which are those without takeup="

    @cached_across_refits
    def takeup_values(self) -> _TakeupValues:
        """The distinct values of take-up."""
        values: _TakeupValues = self.fitted.original.summarize(_TakeupValues.of)
        return values

    @cached_across_refits
    def _takeup_sample(self) -> Sample:
        name = self.fitted.info.extra["takeup"]
        values = self.takeup_values.in_either_arm
        if len(values) == 1:
            raise ValueError(
                f"The take-up {name!r} is {min(values):g} in every complete row, so there are no "
                "compliers. Check that takeup= names the treatment that was received; if it is "
                "blank for those who did not take the treatment, add .fillna(0) to it."
            )
        return self.fitted.original.with_outcome(_takeup, name)

    @cached_property
    def first_stage(self) -> FittedExperiment:
        """The fit of take-up, by the same method and on the same rows as that of the outcome."""
        return self.fitted.on(self._takeup_sample)

    @property
    def compliance(self) -> float:
        """The first-stage effect; zero if it is only rounding error."""
        first = self.first_stage.estimates
        return float(first.estimate[0]) if abs(first.estimate[0]) > first.noise[0] else 0.0

    @property
    def beta(self) -> float:
        """The Wald estimate. If there is no first stage, zero serves as the origin for Fieller."""
        itt = float(self.fitted.estimates.estimate[0])
        return itt / self.compliance if self.compliance else 0.0

    @property
    def first_stage_f(self) -> float:
        """The first-stage F statistic."""
        first = self.first_stage.estimates
        if error := float(first.std_error[0]):
            return float((first.estimate[0] / error) ** 2)
        return math.inf if self.compliance else 0.0

    @property
    def is_weak(self) -> bool:
        """Whether F is under 10, or is so small for its df that Fieller's 95% set is unbounded."""
        df = np.nan_to_num(self.first_stage.estimates.df, nan=1e9, posinf=1e9)
        return bool(self.first_stage_f < max(MIN_F, critical_value(0.05, df)[0] ** 2))

    @cached_property
    def working_fits(self) -> list[FittedExperiment]:
        # This pseudo-outcome depends on the method, through β, so `pseudo_outcomes` cannot give it.
        return [self.fitted.with_pseudo_outcome(partial(_outcome_minus, self.beta))]

    @cached_property
    def differences(self) -> Estimates:
        effect = self.working_fit.estimates
        # If y and βd cancel, their rounding errors remain, and must not pass for a variance.
        noise = self.fitted.estimates.noise + abs(self.beta) * self.first_stage.estimates.noise
        return replace(effect, cov=np.where(effect.std_error > noise, effect.cov, 0.0), noise=noise)

    def transform(self, effects: Estimates) -> Estimates:
        itt = self.fitted.estimates
        takeup = self.fitted.info.extra["takeup"]
        compliance = np.full(1, self.compliance or np.nan)
        estimates = replace(
            effects.divided_by(compliance),
            terms=(takeup,),
            estimate=itt.estimate / compliance,
            bias_correction=np.full(1, np.nan),
            # Reports describe the observed outcome, since the mean of y - βd has no meaning.
            fit=replace(itt.fit, from_pseudo_outcome=True),
        )
        if itt.fit.on_dask:
            # The summary shows Fieller's set, and the frame may be gone by then.
            _ = self._moments
        estimates = estimates.annotated(
            statistics={FIRST_STAGE_F: self.first_stage_f},
            interval_warning=self._interval_warning(),
            valid_instead="the intention-to-treat effects",
        )
        return estimates.with_table_note("the assignment is the instrument for ", Name(takeup))

    def _interval_warning(self) -> str:
        if not self.is_weak:
            return ""
        return (
            f"The first stage is weak (F = {self.first_stage_f:.3g}), so the usual standard "
            f"error and interval are not valid; Fieller's 95% set is {self._describe_set(0.05)}"
        )

    @property
    def linearization(self) -> Linearization:
        return Linearization(np.full((1, 1), math.copysign(1, self.compliance)))

    def fit_to_rerandomize(self, purpose: str) -> FittedExperiment:
        # Under the exclusion restriction, no effect of take-up means no effect of assignment.
        return self.fitted

    def further_warnings(self) -> Iterator[Note]:
        yield from self.rare_outcome_warnings(self.differences)
        name = self.fitted.info.extra["takeup"]
        values = self.takeup_values
        if self.is_weak:
            message = (
                f"The first stage is weak: the assignment changes {name!r} by "
                f"{self.compliance:.3g}, with F = {self.first_stage_f:.3g}. The estimate may be "
                "badly biased, and its standard error and interval are not valid. Report Fieller's "
                f"(Anderson–Rubin) set, from fieller(), which at 95% is {self._describe_set(0.05)}."
            )
            yield Note("weak instrument", message)
        if self.compliance < 0 and (not self.is_weak or values.in_either_arm <= {1, 2}):
            message = (
                f"The first stage is negative: the assignment lowers {name!r} by "
                f"{-self.compliance:.3g}. If take-up is coded in reverse, such as 1 for yes and 2 "
                "for no, the estimate has the wrong sign; recode it as 1 for yes and 0 for no. If "
                "the assignment really discourages take-up, the estimate is valid."
            )
            yield Note("negative first stage", message)
        if values.look_like_codes():
            codes = listing(sorted(values.in_either_arm))
            message = (
                f"The take-up {name!r} has only the values {codes}, which are read as "
                "amounts. If they are codes, such as 2 for no or 9 for missing, the estimate is "
                "wrong; recode them as 1 for yes, 0 for no and NaN for missing."
            )
            yield Note("coded take-up", message)
        if len(values.control) == len(values.treated) == 1:
            message = (
                f"The take-up {name!r} is determined by {self.fitted.info.treatment!r} in every "
                "row. If compliance was perfect, the estimate is valid. But if the formula has the "
                "treatment that was received, this is an as-treated comparison, which "
                "randomization does not justify: put the random assignment in the formula."
            )
            yield Note("take-up equals assignment", message)

    def components(self) -> dict[str, Estimates]:
        return {"On take-up": self.first_stage.estimates, "On the outcome": self.fitted.estimates}

    def summary_lines(self, alpha: float) -> dict[str, str]:
        heading = f"Fieller's {100 * (1 - alpha):g}% set"
        return {**super().summary_lines(alpha), heading: self._describe_set(alpha)}

    @cached_property
    def _moments(self) -> _Moments:
        """What Fieller's set needs of the sampling errors."""
        first_error = float(self.first_stage.estimates.std_error[0])
        # The variance for ``y - (β + step) d`` is quadratic in the step; that gives the covariance.
        step = float(self.differences.std_error[0]) / first_error if first_error else 0.0
        shifted_fit = self.fitted.with_pseudo_outcome(partial(_outcome_minus, self.beta + step))
        effects = [self.first_stage.estimates, self.differences, shifted_fit.estimates]
        if any(effect.fallback.any() for effect in effects):
            # The variance is quadratic only if all three fits use the same formula.
            fits = [self.first_stage, self.working_fit, shifted_fit]
            effects = [fitted.using(cov_type="LD-HC3").estimates for fitted in fits]
        first, residual, shifted = (float(effect.cov[0, 0]) for effect in effects)
        covariance = (residual + step**2 * first - shifted) / (2 * step) if step else 0.0
        return _Moments(first, residual, covariance)

    def fieller(self, alpha: float) -> list[tuple[float, float]]:
        """The intervals of all values b for which the effect on ``y - bd`` is not significant."""
        residual = self.differences
        df = np.where(np.isnan(residual.df), self.first_stage.estimates.df, residual.df)
        df = np.nan_to_num(df, nan=np.inf, posinf=np.inf)
        # With skewness, the set takes the larger of the two critical values on both sides.
        q2 = float(np.max(critical_values(check_alpha(alpha), df, residual.skewness))) ** 2
        effect_at_beta = 0.0 if self.compliance else residual.estimate[0]
        # The squared effect minus q² times its variance is a quadratic in the distance from β.
        distances = _not_above_zero(
            self.compliance**2 - q2 * self._moments.first_stage,
            q2 * self._moments.covariance,
            effect_at_beta**2 - q2 * self._moments.residual,
        )
        return [(self.beta + low, self.beta + high) for low, high in distances]

    def _describe_set(self, alpha: float) -> str:
        pieces = self.fieller(alpha)
        if not pieces:
            return "empty"
        if pieces == [(-math.inf, math.inf)]:
            return "the whole line"
        return " or ".join(f"[{low:.4g}, {high:.4g}]" for low, high in pieces)
