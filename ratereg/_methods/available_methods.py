"""Which estimators and standard errors a design and a model allow, and their defaults."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.linalg import Array
from .._base.messages import TooFewUnitsError, join, listing
from .._base.options import POPULATION, SAMPLE, Choices, Method, choose, flag
from .._regression.base import Regression
from .._regression.cluster_robust import CLUSTER_TYPES
from .._regression.covariance import COV_TYPES
from .._regression.ridge import Ridge
from .designs import PAIRS, Design
from .estimators import ESTIMATORS


def _valid_values(option: str) -> list[str]:
    """Every name that ``estimator``, ``cov_type`` or ``dist`` can take in some design."""
    if option == "estimator":
        return list(ESTIMATORS)
    if option == "cov_type":
        cov_types = (name for row in ESTIMATORS.values() for name in row.cov_types)
        return [*dict.fromkeys(cov_types), *CLUSTER_TYPES, PAIRS]
    return ["normal", "t", "satterthwaite", "skew"]


def _standard_spelling(option: str, value: str | None) -> str | None:
    return None if value is None else choose(option, value, _valid_values(option))


def check_spelling(choices: Choices) -> Choices:
    """Validate the names of the choices, in whatever case, and return their standard spelling."""
    return Choices(
        estimator=_standard_spelling("estimator", choices.estimator),
        cov_type=_standard_spelling("cov_type", choices.cov_type),
        dist=_standard_spelling("dist", choices.dist),
        use_correction=flag("use_correction", choices.use_correction),
        target=choose("target", choices.target, (SAMPLE, POPULATION)),
    )


def check_names(option: str, values: Any) -> list[str] | None:
    """Validate one value of an option or several, and list them; None stays None."""
    if values is None:
        return None
    several = np.iterable(values) and not isinstance(values, str)
    given = list(values) if several else [values]
    if not given:
        # An empty list is refused in the same words as any other value that is not a name.
        given = [[]]
    return list(dict.fromkeys(choose(option, value, _valid_values(option)) for value in given))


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
    only_estimator : str or None
        The estimand's own estimator, if it has one. No other is then defined.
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
    only_estimator: str | None = None

    @cached_property
    def why_unavailable(self) -> WhyUnavailable | None:
        """Why none of these methods can be used, if that is so."""
        return self.find_why_unavailable() if self.find_why_unavailable else None

    def uses_totals(self, estimator: str) -> bool:
        """Whether an estimator is fitted to the cluster totals rather than to the rows."""
        return self.totals is not None and ESTIMATORS[estimator].totals

    def _on_sample_of(self, estimator: str) -> "AvailableMethods":
        """The methods available on an estimator's analysis sample: the rows or their totals."""
        if self.totals and self.uses_totals(estimator):
            return self.totals
        return self

    def formula(self, estimator: str) -> Callable[[Any], Array] | None:
        """The function that gives an estimator's arm means; None if the estimator is undefined."""
        row = ESTIMATORS[estimator]
        sample = self._on_sample_of(estimator)
        if self.linear_only and not row.regression.linear:
            return None
        only_estimators = sample.design.estimators
        if only_estimators and estimator not in only_estimators and not row.function:
            return None
        if sample.design.pooled:
            return row.pooled.arm_means if row.pooled else None
        return row.interacted if sample.interacted else row.additive

    def regression(self, estimator: str) -> type[Regression]:
        """The class of regression that an estimator needs in this design and model."""
        row = ESTIMATORS[estimator]
        sample = self._on_sample_of(estimator)
        kind = row.pooled.regression if sample.design.pooled and row.pooled else row.regression
        return kind if sample.covariates else kind.without_covariates()

    def _is_offered(self, estimator: str) -> bool:
        """Whether the public function that was called has this estimator."""
        if self.only_estimator:
            return estimator == self.only_estimator
        return not ESTIMATORS[estimator].function

    def can_fit(self, estimator: str) -> bool:
        """Whether an estimator's regression has enough units, and nothing else rules it out."""
        if not self._is_offered(estimator):
            return False
        sample = self._on_sample_of(estimator)
        return self.regression(estimator) not in sample.too_few and not sample.why_unavailable

    def is_slow(self, estimator: str, columns: int) -> bool:
        """Whether an estimator would take seconds longer than OLS with this many columns."""
        counts = self._on_sample_of(estimator).design.counts
        return self.regression(estimator).is_slow(counts, columns)

    @cached_property
    def defined(self) -> list[str]:
        """The estimators that are defined, whether or not there are enough units for them."""
        return [name for name in ESTIMATORS if self._is_offered(name) and self.formula(name)]

    @property
    def distinct(self) -> list[str]:
        """The defined estimators, without those that must equal the difference in means."""
        return [
            name
            for name in self.defined
            if name in ("unadjusted", self.only_estimator) or self._on_sample_of(name).covariates
        ]

    @property
    def estimators(self) -> list[str]:
        """The `distinct` estimators that can be computed, which are the ones worth listing."""
        return [name for name in self.distinct if self.can_fit(name)]

    def cov_types(self, estimator: str) -> list[str]:
        """An estimator's valid standard errors; empty if the estimator cannot be computed."""
        if not (self.formula(estimator) and self.can_fit(estimator)):
            return []
        if only_cov_types := self._on_sample_of(estimator).design.cov_types:
            return list(only_cov_types)
        # An additive model has only the sandwich estimators.
        return [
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
        sample = self._on_sample_of("ridge")
        design = sample.design
        needed = Ridge.units_needed(columns=np.array(0), arms=0, interacted=True)
        small_arm = not design.pooled and design.units.min() < needed
        too_few = small_arm or not self.can_fit("ridge")
        if design.estimators or self.linear_only or too_few:
            return ""
        ask_for_ridge = f"{self.estimator_option}='ridge'"
        if not self.formula("ridge"):
            ask_for_ridge += f" with {self.interacted_form}"
        advice = [ask_for_ridge]
        if choices:
            default = replace(sample, interacted=True).resolve(Choices("ridge"))
            if choices.cov_type not in (None, default.cov_type):
                advice.append(f"cov_type={default.cov_type!r}")
            if choices.dist == "normal":
                advice.append(f"dist={default.dist!r}")
        return join(advice)

    def resolve(self, choices: Choices) -> Method:
        """Validate choices that have passed `check_spelling`, and fill in the defaults."""
        estimator = choices.estimator or self._default_estimator()
        self._check_estimator(estimator)
        design = self._on_sample_of(estimator).design
        # A design that restricts the standard errors gives every estimator the same defaults.
        defaults = ESTIMATORS[estimator if design.allows_all_cov_types else "unadjusted"]

        valid = self.cov_types(estimator)
        cov_type = choices.cov_type
        if cov_type is None:
            cov_type = defaults.cov_type if defaults.cov_type in valid else valid[-1]
        self._require("cov_type", cov_type, valid, estimator)

        dist = choices.dist
        if dist is None:
            # For CR0 and CR1, Stata and estimatr use t.
            dist = "t" if cov_type in (PAIRS, "CR0", "CR1") else defaults.dist
        elif dist == "skew":
            _check_skewness_is_estimable(design)
        return Method(estimator, cov_type, dist, choices.use_correction, choices.target)

    def _default_estimator(self) -> str:
        if self.only_estimator:
            return self.only_estimator
        if not self.covariates:
            return "unadjusted"
        if self.design.allows_all_cov_types and self.interacted:
            return "cross-fit"
        return "ols"

    def _check_estimator(self, estimator: str) -> None:
        """Raise an error if an estimator is not defined here, or cannot be fitted to these data."""
        if self.only_estimator and estimator != self.only_estimator:
            function = ESTIMATORS[self.only_estimator].function
            raise ValueError(
                f"estimator={estimator!r} has no meaning for {function}(), which always uses "
                f"{self.only_estimator}. Leave it out, or call fit()."
            )
        if not self._is_offered(estimator):
            function = ESTIMATORS[estimator].function
            raise ValueError(f"estimator={estimator!r} needs a working model. Call {function}().")
        self._require("estimator", estimator, self.defined, estimator)
        sample = self._on_sample_of(estimator)
        if refusal := sample.why_unavailable:
            raise ValueError(
                f"{self.estimator_option}={estimator!r} cannot be used: {refusal.cause}. "
                f"{refusal.advice}"
            )
        if not self.can_fit(estimator):
            raise TooFewUnitsError(sample.too_few[self.regression(estimator)])

    def _require(self, option: str, value: str, valid: list[str], estimator: str) -> None:
        """Raise an error that gives the cause, unless an option's value is among the valid ones."""
        if value not in valid:
            cause = self._why_invalid(option, value, estimator)
            raise ValueError(
                f"{option}={value!r} {cause}. The valid values here are {listing(valid, most=20)}."
            )

    def _why_invalid(self, option: str, value: str, estimator: str) -> str:
        """Why a value of ``estimator`` or ``cov_type`` is not valid, as a sentence's predicate."""
        row = ESTIMATORS[estimator]
        design = self._on_sample_of(estimator).design
        if option == "estimator" and self.linear_only and not row.regression.linear:
            return "is not linear in the outcome, which this estimand's standard error requires"
        if self.uses_totals(estimator) and value in CLUSTER_TYPES:
            return f"does not apply to estimator={estimator!r}, which analyses cluster totals"
        if cause := design.why_invalid(option, value):
            return cause
        if design.pooled:
            return "is not defined with small strata (one unit in an arm) or slopes='pooled'"
        if option == "cov_type" and value not in row.cov_types:
            return f"is not defined for estimator={estimator!r}"
        return f"is defined only for the interacted model: use {self.interacted_form}"


def _check_skewness_is_estimable(design: Design) -> None:
    """Refuse ``dist="skew"`` if no cell has three units, unless equal arms cancel the skewness."""
    if design.units.max() < 3 and np.ptp(design.units, axis=1).any():
        raise ValueError(
            "dist='skew' estimates the skewness within each arm of each stratum, which takes "
            "three units, and none has more than two. Use randomization_test() instead."
        )
