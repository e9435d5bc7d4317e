"""Which estimators and standard errors a design and a model allow, and their defaults."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.linalg import Array
from .._base.messages import TooFewUnitsError, join, listing
from .._base.options import Choices, Method, choose, flag
from .._regression.base import Regression
from .._regression.cluster_robust import CLUSTER_TYPES
from .._regression.covariance import COV_TYPES
from .._regression.ridge import Ridge
from .designs import PAIRS, Design
from .estimators import ESTIMATORS


def _valid_values(option: str) -> list[str]:
    cov_types = (name for row in ESTIMATORS.values() for name in row.cov_types)
    if option == "cov_type":
        return [*dict.fromkeys(cov_types), *CLUSTER_TYPES, PAIRS]
    return list(ESTIMATORS) if option == "estimator" else ["normal", "t", "satterthwaite", "skew"]


def check_spelling(choices: Choices) -> Choices:
    """Validate the names of the choices, in whatever case, and return their standard spelling."""
    estimator, cov_type, dist = (
        None if value is None else choose(option, value, _valid_values(option))
        for option, value in zip(Choices._fields, choices[:3], strict=False)
    )
    return Choices(estimator, cov_type, dist, flag("use_correction", choices.use_correction))


def check_names(option: str, values: Any) -> list[str] | None:
    """Validate one value of an option or several, and list them; None stays None."""
    if values is None:
        return None
    given = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    return list(dict.fromkeys(choose(option, v, _valid_values(option)) for v in given or [[]]))


class WhyUnavailable(NamedTuple):
    """Why the estimators of the totals cannot be used, as a clause, and what to do instead."""

    cause: str
    advice: str


@dataclass(frozen=True)
class AvailableMethods:
    """The methods that a design and a model allow.

    Attributes
    ----------
    interacted, covariates : bool
        Whether the model has separate slopes for the arms, and whether it has covariates at all.
    interacted_form : str
        If the model is additive, how messages tell the user to ask for the interacted one.
    too_few : dict
        For each class of regression that needs more units than there are, the error message.
    totals : AvailableMethods or None
        The methods available on the cluster totals, which some estimators use in place of the rows.
    linear_only : bool
        Whether the estimand needs an estimator that is linear in the outcome.
    estimator_option : str
        The name of the public function's option that chooses the estimator, for messages.
    find_why_unavailable : callable or None
        Gives `why_unavailable`. The search reads the rows, so it waits until an estimator needs it.
    """

    design: Design
    interacted: bool
    covariates: bool
    interacted_form: str
    too_few: dict[type[Regression], str]
    totals: "AvailableMethods | None" = None
    linear_only: bool = False
    estimator_option: str = "estimator"
    find_why_unavailable: Callable[[], WhyUnavailable | None] | None = None

    @cached_property
    def why_unavailable(self) -> WhyUnavailable | None:
        """Why none of these methods can be used, if that is so."""
        return self.find_why_unavailable() if self.find_why_unavailable else None

    def uses_totals(self, estimator: str) -> bool:
        """Whether an estimator is fitted to the cluster totals rather than to the rows."""
        return self.totals is not None and ESTIMATORS[estimator].totals

    def _for(self, estimator: str) -> "AvailableMethods":
        """The methods available on an estimator's analysis sample."""
        return self.totals if self.totals and self.uses_totals(estimator) else self

    def formula(self, estimator: str) -> Callable[[Any], Array] | None:
        """The function that gives an estimator's arm means; None if the estimator is undefined."""
        row, sample = ESTIMATORS[estimator], self._for(estimator)
        nonlinear = self.linear_only and not row.regression.linear
        if nonlinear or estimator not in (sample.design.estimators or ESTIMATORS):
            return None
        if sample.design.pooled:
            return row.pooled and row.pooled[1]
        return row.interacted if sample.interacted else row.additive

    def regression(self, estimator: str) -> type[Regression]:
        """The class of regression that an estimator needs in this design and model."""
        row, sample = ESTIMATORS[estimator], self._for(estimator)
        kind = row.pooled[0] if sample.design.pooled and row.pooled else row.regression
        return kind if sample.covariates else kind.without_covariates()

    def can_fit(self, estimator: str) -> bool:
        """Whether an estimator's regression has enough units, and nothing else rules it out."""
        sample = self._for(estimator)
        return self.regression(estimator) not in sample.too_few and not sample.why_unavailable

    def is_slow(self, estimator: str, columns: int) -> bool:
        """Whether an estimator would take seconds longer than OLS with this many columns."""
        return self.regression(estimator).is_slow(self._for(estimator).design.counts, columns)

    @cached_property
    def defined(self) -> list[str]:
        """The estimators that are defined, whether or not there are enough units for them."""
        return [name for name in ESTIMATORS if self.formula(name)]

    @property
    def distinct(self) -> list[str]:
        """The defined estimators, without those that must equal the difference in means."""
        return [e for e in self.defined if e == "unadjusted" or self._for(e).covariates]

    @property
    def estimators(self) -> list[str]:
        """The `distinct` estimators that can be computed, which are the ones worth listing."""
        return [name for name in self.distinct if self.can_fit(name)]

    def cov_types(self, estimator: str) -> list[str]:
        """An estimator's valid standard errors; empty if the estimator cannot be computed."""
        if not (self.formula(estimator) and self.can_fit(estimator)):
            return []
        return list(self._for(estimator).design.cov_types) or [
            name
            for name in ESTIMATORS[estimator].cov_types
            if self.interacted or COV_TYPES[name].weighting.sandwich
        ]

    @property
    def pairings(self) -> list[tuple[str, str]]:
        """Every estimator with each of its valid standard errors."""
        return [(name, cov_type) for name in self.estimators for cov_type in self.cov_types(name)]

    def ridge_advice(self, choices: Choices | None = None) -> str:
        """The options that ask for ridge and undo conflicting ``choices``; empty if impossible."""
        sample = self._for("ridge")
        design, needed = sample.design, Ridge.units_needed(np.array(0), 0, True)
        small_arm = not design.pooled and design.units.min() < needed
        too_few = small_arm or not self.can_fit("ridge")
        if design.estimators or self.linear_only or too_few:
            return ""
        form = "" if self.formula("ridge") else f" with {self.interacted_form}"
        advice = [f"{self.estimator_option}='ridge'{form}"]
        if choices:
            default = replace(sample, interacted=True).resolve(Choices("ridge"))
            if choices.cov_type not in (None, default.cov_type):
                advice.append(f"cov_type={default.cov_type!r}")
            if choices.dist == "normal":
                advice.append(f"dist={default.dist!r}")
        return join(advice)

    def _require(self, option: str, value: str, valid: list[str], estimator: str) -> None:
        if value in valid:
            return
        design = self._for(estimator).design
        cause = design.why_invalid(option, value)
        if option == "estimator" and self.linear_only and not ESTIMATORS[value].regression.linear:
            cause = "is not linear in the outcome, which this estimand's standard error requires"
        elif self.uses_totals(estimator) and value in CLUSTER_TYPES:
            cause = f"does not apply to estimator={estimator!r}, which analyses cluster totals"
        elif cause is None and design.pooled:
            cause = "is not defined with small strata (one unit in an arm) or slopes='pooled'"
        elif not cause and option == "cov_type" and value not in ESTIMATORS[estimator].cov_types:
            cause = f"is not defined for estimator={estimator!r}"
        cause = cause or f"is defined only for the interacted model: use {self.interacted_form}"
        raise ValueError(
            f"{option}={value!r} {cause}. The valid values here are {listing(valid, most=20)}."
        )

    def resolve(self, choices: Choices) -> Method:
        """Validate choices that have passed `check_spelling`, and fill in the defaults."""
        estimator, cov_type, dist, use_correction = choices
        if estimator is None:
            estimator = (
                "cross-fit" if self.design.allows_all_cov_types and self.interacted else "ols"
            )
            estimator = estimator if self.covariates else "unadjusted"
        self._require("estimator", estimator, self.defined, estimator)
        sample = self._for(estimator)
        if refusal := sample.why_unavailable:
            raise ValueError(
                f"{self.estimator_option}={estimator!r} cannot be used: {refusal.cause}. "
                f"{refusal.advice}"
            )
        if not self.can_fit(estimator):
            raise TooFewUnitsError(sample.too_few[self.regression(estimator)])
        default = ESTIMATORS[estimator if sample.design.allows_all_cov_types else "unadjusted"]
        valid = self.cov_types(estimator)
        cov_type = cov_type or (default.cov_type if default.cov_type in valid else valid[-1])
        self._require("cov_type", cov_type, valid, estimator)
        cells = sample.design.units
        if dist == "skew" and cells.max() < 3 and np.ptp(cells, axis=1).any():
            raise ValueError(
                "dist='skew' estimates the skewness within each arm of each stratum, which takes "
                "three units, and none has more than two. Use randomization_test() instead."
            )
        # For CR0 and CR1, Stata and estimatr use t.
        dist = dist or ("t" if cov_type in (PAIRS, "CR0", "CR1") else default.dist)
        return Method(estimator, cov_type, dist, use_correction)
