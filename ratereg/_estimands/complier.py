"""The complier average causal effect (CACE), or local average treatment effect (LATE).

With y the outcome and d the take-up, the estimate β is the intention-to-treat (ITT) effect on y
divided by the first-stage effect on d. By the delta method, the variance of β is the variance of
the effect on the pseudo-outcome ``y - βd``, divided by the squared first stage.
"""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._base.messages import Name, Note, listing
from .._base.options import check_alpha
from .._fitting.estimates import Estimates, Measure
from .._fitting.fitted import FittedExperiment
from .._fitting.sample import Sample
from .._inputs.model_data import ModelData
from .._inputs.request import Requirements
from .._methods.inference import critical_value, critical_values
from .base import Estimand, Linearization, shared_by_methods

# An instrument is weak if the first-stage F statistic is below this.
MIN_F = 10


class _TakeupValues(NamedTuple):
    """The distinct values of take-up in the control and in the treated arm, up to five of each."""

    control: frozenset[float]
    treated: frozenset[float]

    @classmethod
    def of(cls, data: ModelData) -> "_TakeupValues":
        """Summarize these rows."""
        by_arm = (data.extra["takeup"][data.arm == arm] for arm in (0, 1))
        # The first rows usually show that take-up is an amount, which saves hashing all of them.
        distinct = (few if len(few := pd.unique(v[:1000])) > 4 else pd.unique(v) for v in by_arm)
        return cls(*(frozenset(values[:5].tolist()) for values in distinct))

    def merge(self, other: "_TakeupValues") -> "_TakeupValues":
        """Summarize the rows of both partitions."""
        return _TakeupValues(
            *(frozenset(sorted(a | b)[:5]) for a, b in zip(self, other, strict=True))
        )

    def survey_codes(self) -> list[int]:
        """The values, if they look like yes or no with a further code, and not like a dose."""
        if len(values := self.control | self.treated) not in (3, 4):
            return []
        others = values - {0, 1, 2}
        missing_code = len(others) == 1 and others <= {-1, -9, -99, -999, 7, 8, 9, 88, 98, 99, 999}
        # Take-up coded 1 for yes and 2 for no, after the controls' blanks were filled with zero.
        filled_in = self == ({0}, {1, 2})
        return sorted(map(int, values)) if missing_code or filled_in else []


def _takeup(data: ModelData) -> Array:
    return data.extra["takeup"]


def _outcome_minus(beta: float, data: ModelData) -> Array:
    return data.y - beta * data.extra["takeup"]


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
        two_arms="fit_iv",
        linear_only=True,
    )
    differences_advice = "the intention-to-treat results, which are those without takeup="

    @shared_by_methods
    def takeup_values(self) -> _TakeupValues:
        """The distinct values of take-up."""
        values: _TakeupValues = self.fitted.original.summarize(_TakeupValues.of)
        return values

    @shared_by_methods
    def _takeup_sample(self) -> Sample:
        name, values = self.fitted.info.extra["takeup"], frozenset().union(*self.takeup_values)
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
    def working_fit(self) -> FittedExperiment:
        # This pseudo-outcome depends on the method, through β.
        outcome = partial(_outcome_minus, self.beta)
        return self.fitted.with_outcome(outcome) if self.compliance else self.fitted

    @cached_property
    def differences(self) -> Estimates:
        result = self.working_fit.estimates
        # If y and βd cancel, their rounding errors remain, and must not pass for a variance.
        noise = self.fitted.estimates.noise + abs(self.beta) * self.first_stage.estimates.noise
        cov = result.cov * (result.std_error > noise)
        return replace(result, cov=cov, noise=noise, from_pseudo_outcome=True)

    def transform(self, effects: Estimates) -> Estimates:
        info, first = effects.info, np.full(1, self.compliance or np.nan)
        takeup, caution = info.extra["takeup"], ""
        if self.is_weak:
            caution = (
                f"The first stage is weak (F = {self.first_stage_f:.3g}), so the usual standard "
                f"error and interval are not valid; Fieller's 95% set is {self._describe_set(0.05)}"
            )
        if effects.on_dask:
            # The summary shows Fieller's set, and the frame may be gone by then.
            _ = self._moments
        names = Name(info.treatment), ") is the instrument for ", Name(takeup)
        return replace(
            effects.divided_by(first),
            terms=(takeup,),
            estimate=self.fitted.estimates.estimate / first,
            info=self.fitted.info,
            outcome_cells=self.fitted.estimates.outcome_cells,
            bias_correction=first * np.nan,
            statistics={"First-stage F": self.first_stage_f},
            table_notes=(("The assignment (", *names),),
            caution=caution,
        )

    @property
    def linearization(self) -> Linearization:
        return Linearization(np.full((1, 1), math.copysign(1, self.compliance)))

    def fit_to_rerandomize(self, purpose: str) -> FittedExperiment:
        # Under the exclusion restriction, no effect of take-up means no effect of assignment.
        return self.fitted

    def further_warnings(self) -> list[Note]:
        name, values, notes = self.estimates.terms[0], self.takeup_values, {}
        if self.is_weak:
            notes["weak instrument"] = (
                f"The first stage is weak: the assignment changes {name!r} by "
                f"{self.compliance:.3g}, with F = {self.first_stage_f:.3g}. The estimate may be "
                "badly biased, and its standard error and interval are not valid. Report Fieller's "
                f"(Anderson–Rubin) set, from fieller(), which at 95% is {self._describe_set(0.05)}."
            )
        if self.compliance < 0 and (not self.is_weak or values.control | values.treated <= {1, 2}):
            notes["negative first stage"] = (
                f"The first stage is negative: the assignment lowers {name!r} by "
                f"{-self.compliance:.3g}. If take-up is coded in reverse, such as 1 for yes and 2 "
                "for no, the estimate has the wrong sign; recode it as 1 for yes and 0 for no. If "
                "the assignment really discourages take-up, the estimate is valid."
            )
        if codes := values.survey_codes():
            notes["coded take-up"] = (
                f"The take-up {name!r} has only the values {listing(codes)}, which are read as "
                "amounts. If they are codes, such as 2 for no or 9 for missing, the estimate is "
                "wrong; recode them as 1 for yes, 0 for no and NaN for missing."
            )
        if len(values.control) == len(values.treated) == 1:
            notes["take-up equals assignment"] = (
                f"The take-up {name!r} is determined by {self.fitted.info.treatment!r} in every "
                "row. If compliance was perfect, the estimate is valid. But if the formula has the "
                "treatment that was received, this is an as-treated comparison, which "
                "randomization does not justify: put the random assignment in the formula."
            )
        return [*self.few_events(), *(Note(kind, text) for kind, text in notes.items())]

    def components(self) -> dict[str, Estimates]:
        return {"On take-up": self.first_stage.estimates, "On the outcome": self.fitted.estimates}

    def facts(self, alpha: float) -> dict[str, str]:
        heading = f"Fieller's {100 * (1 - alpha):g}% set"
        return {**super().facts(alpha), heading: self._describe_set(alpha)}

    @cached_property
    def _moments(self) -> tuple[float, float, float]:
        """The variances of the effects on d and on ``y - βd``, and the covariance of the two."""
        results = [self.first_stage.estimates, self.differences]
        first, residual = (float(result.std_error[0]) for result in results)
        # The variance for ``y - (β + step) d`` is quadratic in the step; that gives the covariance.
        step = residual / first if first else 0.0
        shifted = self.fitted.with_outcome(partial(_outcome_minus, self.beta + step))
        results.append(shifted.estimates)
        if any(result.fallback.any() for result in results):
            # The variance is quadratic only if all three fits use the same formula.
            fits = self.first_stage, self.working_fit, shifted
            results = [fitted.using(cov_type="LD-HC3").estimates for fitted in fits]
        of_first, of_residual, of_shifted = (float(result.cov[0, 0]) for result in results)
        cross = (of_residual + step**2 * of_first - of_shifted) / (2 * step) if step else 0.0
        return of_first, of_residual, cross

    def fieller(self, alpha: float) -> list[tuple[float, float]]:
        """The intervals of all values b for which the effect on ``y - bd`` is not significant."""
        first, residual = self.first_stage.estimates, self.differences
        of_first, of_residual, cross = self._moments
        df = np.where(np.isnan(residual.df), first.df, residual.df)
        df = np.nan_to_num(df, nan=np.inf, posinf=np.inf)
        # With skewness, the set takes the larger of the two critical values on both sides.
        q2 = float(np.max(critical_values(check_alpha(alpha), df, residual.skewness))) ** 2
        level = 0.0 if self.compliance else residual.estimate[0]
        # Solve a δ² + 2 b δ + c ≤ 0, where δ is the distance from β.
        a, b, c = self.compliance**2 - q2 * of_first, q2 * cross, level**2 - q2 * of_residual
        discriminant = b * b - a * c
        if a <= 0 and discriminant <= 0:
            return [(-math.inf, math.inf)] if c <= 0 else []
        far = -(b + math.copysign(math.sqrt(discriminant), b))
        roots = [far / a if a else math.copysign(math.inf, far), c / far if far else 0.0]
        low, high = sorted(self.beta + root for root in roots)
        return [(low, high)] if a >= 0 else [(-math.inf, low), (high, math.inf)]

    def _describe_set(self, alpha: float) -> str:
        pieces = self.fieller(alpha)
        if pieces == [(-math.inf, math.inf)]:
            return "the whole line"
        return " or ".join(f"[{low:.4g}, {high:.4g}]" for low, high in pieces) or "empty"
