"""Which methods an experiment offers: their spelling, their defaults, and the valid pairs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.linalg import Array
from .._base.messages import listing
from .._base.options import choose, flag
from .cluster_robust import CLUSTER_TYPES
from .covariance import COV_TYPES
from .designs import PAIRS, Design
from .estimators import ESTIMATORS
from .least_squares import LeastSquares, Means
from .methods import Method
from .regression import Regression
from .ridge import Ridge


def _known(option: str) -> list[str]:
    errors = (name for row in ESTIMATORS.values() for name in row.cov_types)
    if option == "cov_type":
        return [*dict.fromkeys(errors), *CLUSTER_TYPES, PAIRS]
    return list(ESTIMATORS) if option == "estimator" else ["normal", "t", "satterthwaite"]


def check_spelling(estimator: Any, cov_type: Any, dist: Any, use_correction: Any) -> list[Any]:
    """The options in their proper spelling; None stays None."""
    given = {"estimator": estimator, "cov_type": cov_type, "dist": dist}
    names = [None if v is None else choose(key, v, _known(key)) for key, v in given.items()]
    return [*names, flag("use_correction", use_correction)]


def spelled(option: str, values: Any) -> list[str] | None:
    """One value of an option or several, in their proper spelling; None stays None."""
    if values is None:
        return None
    several = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    return list(dict.fromkeys(choose(option, value, _known(option)) for value in several or [[]]))


@dataclass(frozen=True)
class AvailableMethods:
    """The methods that a design and a model allow.

    Attributes
    ----------
    interacted_form : str
        Shown to a user who asks an additive model for what only the interacted one has.
    too_few : dict
        For each regression that the units cannot carry, the message that says so.
    totals : Menu or None
        With clusters, that of their totals, to which some estimators are handed on.
    linear : bool
        Whether only estimators that are linear in the outcome will do, as for a complier effect.
    """

    design: Design
    interacted: bool
    covariates: bool
    interacted_form: str
    too_few: dict[type, str]
    totals: "AvailableMethods | None" = None
    linear: bool = False

    def behind(self, estimator: str) -> "AvailableMethods":
        """The menu of the rows that an estimator works on."""
        return self.totals if self.totals and ESTIMATORS[estimator].totals else self

    def formula(self, estimator: str) -> Callable[[Any], Array] | None:
        """An estimator's arm means, if it is defined."""
        row, own = ESTIMATORS[estimator], self.behind(estimator)
        if estimator not in (own.design.estimators or ESTIMATORS) or (
            self.linear and not row.regression.linear
        ):
            return None
        if own.design.pooled:
            return row.pooled and row.pooled[1]
        return row.interacted if own.interacted else row.additive

    def regression(self, estimator: str) -> type[Regression]:
        """What an estimator rests on: without covariates, least squares gives the arms' means."""
        row, own = ESTIMATORS[estimator], self.behind(estimator)
        kind = row.pooled[0] if own.design.pooled and row.pooled else row.regression
        return Means if issubclass(kind, LeastSquares) and not own.covariates else kind

    def has_enough_units(self, estimator: str) -> bool:
        """Whether there are the units for an estimator."""
        return self.regression(estimator) not in self.behind(estimator).too_few

    @property
    def defined(self) -> list[str]:
        """The estimators that are defined, whether or not there are the units for them."""
        return [name for name in ESTIMATORS if self.formula(name)]

    @property
    def distinct(self) -> list[str]:
        """Those of them that can differ from one another."""
        return [e for e in self.defined if e == "unadjusted" or self.behind(e).covariates]

    @property
    def estimators(self) -> list[str]:
        """The estimators worth listing: those that can be computed, and differ."""
        return [name for name in self.distinct if self.has_enough_units(name)]

    def ridge_advice(self) -> str:
        """How to ask for the ridge estimator; empty if it cannot be had."""
        design = self.behind("ridge").design
        if design.estimators or self.linear or not self.has_enough_units("ridge"):
            return ""
        if not design.pooled and design.units.min() < Ridge.units_needed(np.array(0), 0, True):
            return ""
        return "estimator='ridge'" + (
            "" if self.formula("ridge") else f" with {self.interacted_form}"
        )

    def cov_types(self, estimator: str) -> list[str]:
        """The standard errors of an estimator; none if it cannot be computed."""
        if not (self.formula(estimator) and self.has_enough_units(estimator)):
            return []
        own = ESTIMATORS[estimator].cov_types
        return list(self.behind(estimator).design.cov_types) or [
            name for name in own if self.interacted or COV_TYPES[name].weighting.sandwich
        ]

    @property
    def pairings(self) -> list[tuple[str, str]]:
        """Every estimator with each of its standard errors."""
        return [(name, error) for name in self.estimators for error in self.cov_types(name)]

    def _require(self, option: str, value: str, valid: list[str], estimator: str) -> None:
        if value in valid:
            return
        own = self.behind(estimator)
        cause = own.design.objection(option, value)
        if option == "estimator" and self.linear and not ESTIMATORS[value].regression.linear:
            cause = "is not linear in the outcome, which a complier effect's standard error needs"
        elif own is not self and value in CLUSTER_TYPES:
            cause = f"does not apply to estimator={estimator!r}, which has one row for each cluster"
        elif cause is None and own.design.pooled:
            cause = "is not defined with small strata, nor with slopes='pooled'"
        elif (
            cause is None and option == "cov_type" and value not in ESTIMATORS[estimator].cov_types
        ):
            cause = f"is not defined for estimator={estimator!r}"
        cause = cause or f"is defined only for the interacted model: use {self.interacted_form}"
        raise ValueError(
            f"{option}={value!r} {cause}. The valid values here are {listing(valid, most=20)}."
        )

    def resolve(
        self,
        estimator: str | None = None,
        cov_type: str | None = None,
        dist: str | None = None,
        use_correction: bool = True,
    ) -> Method:
        """Check the user's choices, and fill in the estimator's default pairing."""
        name, kind, dist, corrected = check_spelling(estimator, cov_type, dist, use_correction)
        if name is None:
            name = "cross-fit" if self.design.has_theory and self.interacted else "ols"
            name = name if self.covariates else "unadjusted"
        self._require("estimator", name, self.defined, name)
        own = self.behind(name)
        if not self.has_enough_units(name):
            raise ValueError(own.too_few[self.regression(name)])
        row = ESTIMATORS[name if own.design.has_theory else "unadjusted"]
        valid = self.cov_types(name)
        kind = kind or (row.cov_type if row.cov_type in valid else valid[-1])
        self._require("cov_type", kind, valid, name)
        # For CR0 and CR1, Stata and estimatr use t.
        dist = dist or ("t" if kind in (PAIRS, "CR0", "CR1") else row.dist)
        return Method(name, kind, dist, corrected)
