"""The interface of an estimand.

The rest of the package estimates only differences between the arms' means. An estimand reaches its
own target from those, in two optional steps.

1. It may replace the outcome by `pseudo_outcomes`. A pseudo-outcome is usually the arm's value of
   the target plus the row's influence on that value. The difference in its means is then the
   estimate, and the usual variance of that difference is the delta method's. So every estimator and
   every design applies unchanged. The fit of a pseudo-outcome is called a *working fit*.
2. It may `transform` the differences in means, for example by dividing them.

A `Derived` estimand, such as a ratio or a contrast, takes the second step from the estimates of
another estimand. Each results object wraps one estimand.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, wraps
from typing import Any, ClassVar, NamedTuple, NoReturn, TypeVar

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note
from .._diagnostics import variance
from .._diagnostics.checks import warnings_about
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._fitting.measure import Measure
from .._fitting.sample import RowFunction, Sample
from .._inputs.model_data import ModelData
from .._inputs.request import Requirements

# Ends an interval warning whose figures are those of the estimand that another was derived from.
_ON_ORIGINAL_SCALE = " on the original scale"

E = TypeVar("E", bound="Estimand")
D = TypeVar("D", bound="Derived")
T = TypeVar("T")

# A value for each complete row, or a function that gives those values. Only a function also works
# on Dask, where it is applied to each partition.
PseudoOutcome = Array | RowFunction


def cached_across_refits(compute: Callable[[Any], T]) -> "cached_property[T]":
    """A cached property that does not depend on the method, so `Estimand.using` keeps its value."""

    @wraps(compute)
    def look_up(self: "Estimand") -> Any:
        if compute.__name__ not in self.shared:
            self.shared[compute.__name__] = compute(self)
        return self.shared[compute.__name__]

    return cached_property(look_up)


class Linearization(NamedTuple):
    """The delta-method gradient of the estimates, with respect to the working fit's effects.

    Up to a positive factor, the estimates' errors are those of ``contrasts @ effects``, after each
    arm's residuals are multiplied by that arm's ``residual_scale``. Contrasts and the tests that
    combine several fits take their degrees of freedom and their correlations from this.

    Attributes
    ----------
    contrasts : ndarray of shape (estimates, effects)
    residual_scale : ndarray of shape (arms,), or None
        For a ratio, this is proportional to the inverse of each arm's mean. None stands for ones.
    """

    contrasts: Array
    residual_scale: Array | None = None


class PValues(NamedTuple):
    """The p-values of a null value against each alternative, with an entry for each estimate."""

    greater: Array
    less: Array
    two_sided: Array


@dataclass(frozen=True, eq=False)
class Estimand:
    """A target of estimation, applied to a fit of the observed outcome.

    A subclass sets `measure`, and overrides the hooks that it needs: `pseudo_outcomes` and
    `transform` for the numbers, and `further_warnings`, `components` and `summary_lines` for the
    reports. If `transform` mixes the effects or is not linear, `linearization` and
    `fit_to_rerandomize` must be overridden too. A subclass with parameters, such as a time horizon,
    is a frozen dataclass with a field for each.

    Attributes
    ----------
    fitted : FittedExperiment
        The user's method, applied to the outcome as observed.
    shared : dict
        The values of the properties that are `cached_across_refits`. The copies that `using` makes
        hold the same dict.
    requirements : Requirements
        The further columns that the estimand needs, and the designs and estimators that it refuses.
    differences_advice : str
        Where the user finds the differences in means, for the error that `refuse` raises.
    compares_means : bool
        Whether the estimates are differences of the working fit's arm means. Only then do the
        results have ``arm_means`` and ``relative()``.
    """

    fitted: FittedExperiment
    shared: dict[str, Any] = field(default_factory=dict, kw_only=True)

    requirements: ClassVar[Requirements] = Requirements()
    differences_advice: ClassVar[str] = "the results of fit()"
    compares_means: ClassVar[bool] = False

    # The hooks.

    @property
    def measure(self) -> Measure:
        """The estimand's name, definition and scale."""
        raise NotImplementedError

    def pseudo_outcomes(self) -> Sequence[PseudoOutcome]:
        """The outcomes to analyse in place of the observed one; empty to keep the observed one.

        The values must not depend on the method, as they are computed once for all methods. With
        several pseudo-outcomes there must be two arms, and each pseudo-outcome gives one estimate.
        """
        return []

    def transform(self, effects: Estimates) -> Estimates:
        """Turn the ``effects``, which are the `differences`, into the annotated estimates."""
        return effects

    def further_warnings(self) -> Iterable[Note]:
        """The warnings and notes that are specific to the estimand."""
        return []

    def components(self) -> dict[str, Estimates]:
        """The effects from which the estimates are computed, by their headings in the summary."""
        return {}

    def summary_lines(self, alpha: float) -> dict[str, str]:
        """Further lines of the summary, by heading, for intervals of level ``1 - alpha``."""
        statistics = self.estimates.annotations.statistics
        return {heading: f"{value:.4g}" for heading, value in statistics.items()}

    # From the pseudo-outcomes to the estimates.

    @cached_across_refits
    def _pseudo_samples(self) -> list[Sample]:
        return [self.fitted.original.with_pseudo_outcome(y) for y in self.pseudo_outcomes()]

    @cached_property
    def working_fits(self) -> list[FittedExperiment]:
        """The fits that give the standard errors: one for each pseudo-outcome, or else `fitted`."""
        if not self._pseudo_samples:
            return [self.fitted]
        return [self.fitted.on(sample) for sample in self._pseudo_samples]

    @property
    def working_fit(self) -> FittedExperiment:
        """The only one of the `working_fits`. Code that needs it does not apply to several."""
        (fitted,) = self.working_fits
        return fitted

    @cached_property
    def differences(self) -> Estimates:
        """The differences in means in the `working_fits`."""
        if len(self.working_fits) == 1:
            return self.working_fit.estimates
        return side_by_side([fitted.estimates for fitted in self.working_fits])

    @cached_property
    def estimates(self) -> Estimates:
        """The estimand's estimates, with their variances and degrees of freedom."""
        return self.transform(replace(self.differences, measure=self.measure))

    @cached_property
    def covariance(self) -> Array:
        """The covariance matrix of the estimates.

        The covariance of the effects on two pseudo-outcomes takes one more fit, that of their sum.
        Only ``cov_params()`` needs it, so `estimates` leaves it as NaN, and it is filled in here.
        """
        if len(self.working_fits) == 1:
            return self.estimates.cov
        cov = self.differences.cov.copy()
        outcomes = self.pseudo_outcomes()
        for a, b in itertools.combinations(range(len(outcomes)), 2):
            both = self.fitted.with_pseudo_outcome(partial(_add_up, outcomes[a], outcomes[b]))
            cross = (both.estimates.cov[0, 0] - (cov[a, a] + cov[b, b])) / 2
            # Ridge is not linear in the outcome, so its correlation could come out beyond one.
            limit = np.sqrt(cov[a, a] * cov[b, b])
            cov[a, b] = cov[b, a] = np.clip(cross, -limit, limit)
        return self.transform(replace(self.differences, measure=self.measure, cov=cov)).cov

    # Warnings.

    def fit_warnings(self) -> list[Note]:
        """The usual warnings about the working fits. Each kind comes from the first that has it."""
        if len(self.working_fits) == 1:
            return warnings_about(self.working_fit, self.differences)
        notes: list[Note] = []
        for fitted in self.working_fits:
            known = {note.kind for note in notes}
            found = warnings_about(fitted, fitted.estimates)
            notes += [note for note in found if note.kind not in known]
        return notes

    @cached_property
    def warnings(self) -> tuple[Note, ...]:
        """Every reason to doubt the estimates, each once."""
        return tuple(dict.fromkeys([*self.fit_warnings(), *self.further_warnings()]))

    def rare_outcome_warnings(
        self, estimates: Estimates, contrasts: Array | None = None
    ) -> list[Note]:
        """Warn if the observed outcome is rare in the arms that some estimates compare.

        The usual check is not run on a pseudo-outcome, whose values do not show the events, nor on
        contrasts. So `further_warnings` calls this one, with the `differences` or the contrasts.
        """
        with_observed_outcome = replace(
            estimates.fit,
            info=self.fitted.info,
            outcome_cells=self.fitted.original.cells.outcome_only,
        )
        estimates = replace(estimates, fit=with_observed_outcome).annotated(observed=None)
        return list(variance.few_events("few events", self.fitted, estimates, contrasts))

    # What other analyses ask of an estimand.

    @property
    def linearization(self) -> Linearization:
        """The delta-method gradient of the estimates. By default they are the effects."""
        if len(self.working_fits) > 1:
            self.refuse("A contrast or a joint test")
        return Linearization(np.eye(len(self.fitted.info.effects)))

    def fits_behind(self, contrast: Array) -> list[tuple[FittedExperiment, Array]]:
        """A contrast of the `differences`, as a sum of contrasts of the effects of some fits."""
        return [(self.working_fit, contrast)]

    def contrast_warnings(self, contrasts: Array) -> list[Note]:
        """The estimand's own reasons to doubt these contrasts of the `differences`."""
        return []

    def effect_interval(self, alpha: float) -> tuple[float, float]:
        """If the `measure` is a range, the confidence interval of the effect that lies in it."""
        raise NotImplementedError

    def effect_p_values(self, null: float) -> PValues:
        """If the `measure` is a range, the tests that the effect within it equals ``null``."""
        raise NotImplementedError

    def skewness(self) -> Array:
        """The skewness of each estimate, whether or not the intervals allow for it."""
        return np.asarray(self.working_fit.skewness(self.linearization.contrasts, left_out=True)[0])

    def fit_to_rerandomize(self, purpose: str) -> FittedExperiment:
        """The fit whose randomization test of no effect also tests this estimand.

        ``purpose`` names the user's request, for the error if there is no such fit.
        """
        if self.differences.fit.from_pseudo_outcome:
            raise ValueError(
                f"{purpose} holds each unit's outcome fixed while it re-randomizes, but the "
                f"{self.measure.phrase} is estimated from pseudo-outcomes that depend on the "
                "assignment. Use the usual p-values, with adjust='holm' if there are several."
            )
        return self.fitted

    def refuse(self, purpose: str) -> NoReturn:
        """Raise the error that ``purpose``, such as "relative()", needs differences in means."""
        raise ValueError(
            f"{purpose} is defined for differences in means, not for the "
            f"{self.measure.phrase}. Use it on {self.differences_advice}."
        )

    def using(self: E, **changes: Any) -> E:
        """The same estimand under another method; see `FittedExperiment.using`."""
        return replace(self, fitted=self.fitted.using(**changes))

    def with_estimator(self: E, estimator: str) -> E:
        """The same estimand under another estimator, with the user's ``cov_type`` if valid."""
        return self.using(estimator=estimator, cov_type=self.fitted.chosen_cov_type(estimator))


def _add_up(a: PseudoOutcome, b: PseudoOutcome, data: ModelData) -> Array:
    """The sum of two pseudo-outcomes in these rows."""
    first = a(data) if callable(a) else a
    second = b(data) if callable(b) else b
    return np.asarray(first + second)


def side_by_side(effects: list[Estimates]) -> Estimates:
    """Join the effects of several two-arm fits, with NaN for the covariances between them."""
    if len(effects[0].terms) > 1:
        # The variance of a sum does not determine how effects of different arms covary.
        raise NotImplementedError("An estimand with several pseudo-outcomes must have two arms.")
    cov = np.full((len(effects), len(effects)), np.nan)
    np.fill_diagonal(cov, [effect.cov[0, 0] for effect in effects])
    return Estimates(
        terms=tuple(effect.terms[0] for effect in effects),
        treated=tuple(effect.treated[0] for effect in effects),
        estimate=np.concatenate([effect.estimate for effect in effects]),
        cov=cov,
        df=np.concatenate([effect.df for effect in effects]),
        skewness=np.concatenate([effect.skewness for effect in effects]),
        noise=np.concatenate([effect.noise for effect in effects]),
        bias_correction=np.concatenate([effect.bias_correction for effect in effects]),
        fallback=np.any([effect.fallback for effect in effects], axis=0),
        fit=effects[0].fit,
    )


@dataclass(frozen=True, eq=False)
class Derived(Estimand):
    """A function of another estimand, ``base``, whose fits and warnings it shares.

    Its `transform` receives the estimates of ``base``, and not the `differences`.
    """

    base: Estimand

    @property
    def measure(self) -> Measure:
        return self.base.measure

    @cached_property
    def working_fits(self) -> list[FittedExperiment]:
        return self.base.working_fits

    @cached_property
    def estimates(self) -> Estimates:
        estimates = replace(self.base.estimates, measure=self.measure)
        warning = estimates.annotations.interval_warning
        if warning and not isinstance(self.base, Derived):
            estimates = estimates.annotated(interval_warning=warning + _ON_ORIGINAL_SCALE)
        return self.transform(estimates)

    @cached_property
    def covariance(self) -> Array:
        if len(self.working_fits) == 1:
            return self.estimates.cov
        return self.transform(replace(self.base.estimates, cov=self.base.covariance)).cov

    @cached_property
    def warnings(self) -> tuple[Note, ...]:
        return tuple(dict.fromkeys([*self.base.warnings, *self.further_warnings()]))

    @property
    def linearization(self) -> Linearization:
        return self.base.linearization

    def fits_behind(self, contrast: Array) -> list[tuple[FittedExperiment, Array]]:
        return self.base.fits_behind(contrast)

    def contrast_warnings(self, contrasts: Array) -> list[Note]:
        return self.base.contrast_warnings(contrasts)

    def fit_to_rerandomize(self, purpose: str) -> FittedExperiment:
        return self.base.fit_to_rerandomize(purpose)

    def using(self: D, **changes: Any) -> D:
        base = self.base.using(**changes)
        return replace(self, fitted=base.fitted, base=base)
