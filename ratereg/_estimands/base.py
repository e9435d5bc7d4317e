"""The interface of an estimand, and the default estimand: the difference in means."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, ClassVar, NamedTuple, NoReturn, TypeVar

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note
from .._diagnostics.checks import run_checks, warnings_about
from .._fitting.estimates import Estimates, Measure
from .._fitting.fitted import FittedExperiment
from .._fitting.sample import RowFunction, Sample
from .._inputs.request import Requirements

# Ends a caution whose figures are those of the estimand that another was derived from.
_AS_FITTED = " on the original scale"

E = TypeVar("E", bound="Estimand")
D = TypeVar("D", bound="Derived")
T = TypeVar("T")


def shared_by_methods(compute: Callable[[Any], T]) -> "cached_property[T]":
    """A cached property that does not depend on the method, so `Estimand.using` keeps its value."""

    @wraps(compute)
    def look_up(self: "Estimand") -> Any:
        if compute.__name__ not in self.shared:
            self.shared[compute.__name__] = compute(self)
        return self.shared[compute.__name__]

    return cached_property(look_up)


class Linearization(NamedTuple):
    """The estimates' errors to first order, in terms of the effects in the working fit.

    Up to a positive factor, the errors are ``contrasts @ effects``, after each arm's residuals are
    multiplied by its ``residual_scale``.
    """

    contrasts: Array
    residual_scale: Array | None = None


@dataclass(frozen=True, eq=False)
class Estimand:
    """A target of estimation, applied to a fit of the observed outcome.

    A subclass sets `measure`, and takes one or both of two routes. It can replace the outcome by a
    `pseudo_outcome`, to which the user's method is then applied. And it can `transform` the
    differences in means of the finished fit. A subclass with parameters, such as a time horizon, is
    a frozen dataclass with a field for each. A function of another estimand subclasses `Derived`.

    Attributes
    ----------
    fitted : FittedExperiment
        The user's method, applied to the outcome as observed.
    shared : dict
        The values of the properties that are `shared_by_methods`.
    requirements : Requirements
        The further columns that the estimand needs, and the designs and estimators that it refuses.
    differences_advice : str
        Where the user finds the differences in means, for the error that `refuse` raises.
    compares_means : bool
        Whether the estimates are differences of the working fit's arm means, which have a ratio.
    """

    fitted: FittedExperiment
    shared: dict[str, Any] = field(default_factory=dict, kw_only=True)

    requirements: ClassVar[Requirements] = Requirements()
    differences_advice: ClassVar[str] = "the results of fit()"
    compares_means: ClassVar[bool] = False

    @property
    def measure(self) -> Measure:
        """The estimand's name, definition and scale."""
        raise NotImplementedError

    def pseudo_outcome(self) -> Array | RowFunction | None:
        """A value for each complete row to analyse in place of the outcome; None to keep it.

        The values must not depend on the method. Only a `RowFunction` also works on Dask.
        """
        return None

    def transform(self, effects: Estimates) -> Estimates:
        """Turn the effects on the outcome or pseudo-outcome into the estimand."""
        return effects

    def further_warnings(self) -> Iterable[Note]:
        """The warnings and notes that are specific to the estimand."""
        return []

    def components(self) -> dict[str, Estimates]:
        """Related effects for the summary, by row heading, such as a LATE's ITT and first stage."""
        return {}

    def facts(self, alpha: float) -> dict[str, str]:
        """Further lines of the summary, by heading, for intervals of level ``1 - alpha``."""
        return {heading: f"{value:.4g}" for heading, value in self.estimates.statistics.items()}

    @property
    def covariance(self) -> Array:
        """The covariance matrix of the estimates."""
        return self.estimates.cov

    @property
    def linearization(self) -> Linearization:
        """What a contrast, or a test that combines several fits, needs to know of the errors."""
        return Linearization(np.eye(len(self.fitted.info.effects)))

    def refuse(self, purpose: str) -> NoReturn:
        """Raise the error that ``purpose`` needs differences in means."""
        raise ValueError(
            f"{purpose} is defined for differences in means, not for the "
            f"{self.measure.phrase}. Use it on {self.differences_advice}."
        )

    def fit_to_rerandomize(self, purpose: str) -> FittedExperiment:
        """The fit whose randomization test of no effect also tests this estimand."""
        if self.working_fit is not self.fitted:
            raise ValueError(
                f"{purpose} holds each unit's outcome fixed while it re-randomizes, but the "
                f"{self.measure.phrase} is estimated from pseudo-outcomes that depend on the "
                "assignment. Use the usual p-values, with adjust='holm' if there are several."
            )
        return self.fitted

    def using(self: E, **changes: Any) -> E:
        """The same estimand under another method."""
        return replace(self, fitted=self.fitted.using(**changes))

    def with_estimator(self: E, estimator: str) -> E:
        """The same estimand under another estimator, with the user's ``cov_type`` if valid."""
        return self.using(estimator=estimator, cov_type=self.fitted.chosen_cov_type(estimator))

    @shared_by_methods
    def _pseudo_sample(self) -> Sample | None:
        y, sample = self.pseudo_outcome(), self.fitted.original
        return None if y is None else sample.with_outcome(y, sample.info.outcome)

    @cached_property
    def working_fit(self) -> FittedExperiment:
        """The fit that gives the standard errors: that of the pseudo-outcome, if there is one."""
        return self.fitted.on(self._pseudo_sample) if self._pseudo_sample else self.fitted

    @property
    def differences(self) -> Estimates:
        """The differences in means in the `working_fit`."""
        is_pseudo = self.working_fit is not self.fitted
        return replace(self.working_fit.estimates, from_pseudo_outcome=is_pseudo)

    @cached_property
    def estimates(self) -> Estimates:
        """The estimand's estimates, with their covariance and degrees of freedom."""
        return self.transform(replace(self.differences, measure=self.measure))

    @cached_property
    def warnings(self) -> tuple[Note, ...]:
        """Every reason to doubt the estimates."""
        notes = warnings_about(self.working_fit, self.differences)
        return tuple(dict.fromkeys([*notes, *self.further_warnings()]))

    def few_events(self) -> list[Note]:
        """Warn if the observed outcome is rare, which a pseudo-outcome can hide."""
        cells = self.fitted.original.cells.outcome_only
        observed = replace(self.differences, info=self.fitted.info, outcome_cells=cells)
        return run_checks(["few events"], self.fitted, observed)


@dataclass(frozen=True, eq=False)
class Derived(Estimand):
    """A function of another estimand: `transform` receives the estimates of ``base``."""

    base: Estimand

    @property
    def measure(self) -> Measure:
        return self.base.measure

    @property
    def linearization(self) -> Linearization:
        return self.base.linearization

    def fit_to_rerandomize(self, purpose: str) -> FittedExperiment:
        return self.base.fit_to_rerandomize(purpose)

    def using(self: D, **changes: Any) -> D:
        base = self.base.using(**changes)
        return replace(self, fitted=base.fitted, base=base)

    @property
    def working_fit(self) -> FittedExperiment:
        return self.base.working_fit

    @cached_property
    def estimates(self) -> Estimates:
        result = self.base.estimates
        caution = result.caution and f"{result.caution.removesuffix(_AS_FITTED)}{_AS_FITTED}"
        return self.transform(replace(result, measure=self.measure, caution=caution))

    @cached_property
    def warnings(self) -> tuple[Note, ...]:
        return tuple(dict.fromkeys([*self.base.warnings, *self.further_warnings()]))
