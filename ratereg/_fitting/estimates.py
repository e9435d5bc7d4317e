"""The estimates of one fit, from which summaries, tables and plots are made.

`Estimates` holds only data: it has no access to the rows, and cannot refit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base.linalg import Array, diagonal
from .._base.messages import Note, TableNote, Topic
from .._base.options import check_alpha
from .._inputs.model_data import OutcomeRange
from .._methods.inference import (
    critical_values,
    detectable_multiple,
    nan_if_zero,
    one_sided_p_values,
    p_value,
)
from .description import FitDescription, Observed
from .measure import MEAN_DIFFERENCE, PROPORTION, RATIO, Measure

E = TypeVar("E", bound="Estimates")


class Annotations(NamedTuple):
    """What an estimand adds to its estimates, for summaries, tables and plots.

    Attributes
    ----------
    term_labels : tuple of str
        The estimates' default labels, if those are neither their names nor their arms.
    interacted : tuple of (int, str)
        If the estimates are interactions, the position of each one's arm, and its covariate.
    observed : Observed or None
        The arms' unadjusted values, if those are not the means of the fitted outcome.
    arm_counts : mapping
        Further counts of each arm's rows, by heading.
    statistics : mapping
        Further numbers or intervals, by heading.
    table_notes : tuple of TableNote
        What every table must say of the estimand.
    interval_warning : str
        If the intervals are not valid, a sentence without a full stop that says why. Tables and
        plots must show the sentence, because their readers do not see the fit's warnings.
    valid_instead : str
        Which related estimates are valid even if these intervals are not, for messages.
    arms_are_proportions : bool
        Whether the arms' values are probabilities, although the fitted outcome is not binary.
    outcome_is_time : bool
        Whether the outcome is a time to an event, whose column's name would tell a reader nothing.
    """

    term_labels: tuple[str, ...] = ()
    interacted: tuple[tuple[int, str], ...] = ()
    observed: Observed | None = None
    arm_counts: Mapping[str, Array] = {}
    statistics: Mapping[str, float | tuple[float, float]] = {}
    table_notes: tuple[TableNote, ...] = ()
    interval_warning: str = ""
    valid_instead: str = ""
    arms_are_proportions: bool = False
    outcome_is_time: bool = False


_NO_ANNOTATIONS = Annotations()


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named estimates, with their covariance and degrees of freedom.

    Attributes
    ----------
    terms, treated : tuple
        Each estimate's name, and the position in ``fit.info.arms`` of its treated arm, which is
        None for a contrast.
    estimate, cov, df : ndarray
        On the log scale, if the measure is a ratio.
    skewness : ndarray
        The skewness of each estimate that the intervals allow for; zero unless ``dist="skew"``.
    noise : ndarray of shape (terms,)
        The standard error that rounding alone could produce.
    bias_correction : ndarray of shape (terms,)
        The estimate minus the OLS estimate, whatever the estimator.
    fallback : ndarray of shape (strata,)
        Where LD-HC3 replaced a dbHC3 variance that was not positive.
    fit : FitDescription
        How the estimates were obtained.
    measure : Measure
        What was estimated.
    annotations : Annotations
        What the estimand adds for reports.
    """

    terms: tuple[str, ...]
    treated: tuple[int | None, ...]
    estimate: Array
    cov: Array
    df: Array
    skewness: Array
    noise: Array
    bias_correction: Array
    fallback: Array
    fit: FitDescription
    measure: Measure = MEAN_DIFFERENCE
    annotations: Annotations = _NO_ANNOTATIONS

    @property
    def has_contrasts(self) -> bool:
        """Whether the estimates are contrasts, rather than each of one arm against the control."""
        return None in self.treated

    @property
    def keys(self) -> list[Any]:
        """What identifies each estimate across subgroups: its arms, or else a contrast's name."""
        arms = self.fit.info.arms
        return [
            term if arm is None else (arms[arm], arms[0])
            for term, arm in zip(self.terms, self.treated, strict=True)
        ]

    @property
    def observed(self) -> Observed:
        """Each arm's unadjusted value, such as its mean outcome."""
        return self.annotations.observed or self.fit.observed

    @property
    def has_proportions(self) -> bool:
        """Whether the arms' values are proportions."""
        return self.annotations.arms_are_proportions or self.fit.info.outcome_range.binary

    @property
    def is_difference_of_proportions(self) -> bool:
        """Whether the estimates can be shown in percentage points."""
        return self.has_proportions and self.measure.unit in ("", PROPORTION)

    @property
    def is_in_days(self) -> bool:
        """Whether the estimates are in the outcome's unit, and that outcome was a duration."""
        return self.fit.info.outcome_range.durations and not self.measure.unit

    @property
    def full_name(self) -> str:
        """The measure's name, as a medical journal gives it for this kind of outcome."""
        if self.measure.full_names is None:
            return self.measure.name
        for_any_outcome, for_binary_outcome = self.measure.full_names
        return for_binary_outcome if self.has_proportions else for_any_outcome

    @property
    def value(self) -> Array:
        """The estimates as they are reported: ratios or lifts, not logarithms."""
        return self.measure.scale.reported(self.estimate)

    @property
    def std_error(self) -> Array:
        """The standard errors of ``estimate``."""
        return np.sqrt(diagonal(self.cov))

    @property
    def value_error(self) -> Array:
        """The standard errors of `value` by the delta method, which set the decimals to show."""
        if self.measure.scale.log:
            return self.std_error * RATIO.reported(self.estimate)
        return self.std_error

    def statistic_against(self, null: Array | float) -> Array:
        """The test statistics for the hypothesis that `estimate` equals ``null``."""
        return (self.estimate - null) / nan_if_zero(self.std_error)

    @property
    def statistic(self) -> Array:
        """The estimates divided by their standard errors."""
        return self.statistic_against(0.0)

    @property
    def p_value(self) -> Array:
        """Two-sided p-values for the hypothesis of no effect."""
        return p_value(self.statistic, self.df, self.skewness)

    def interval(self, alpha: float) -> tuple[Array, Array]:
        """The lower and upper confidence limits of `value`."""
        margins = critical_values(check_alpha(alpha), self.df, self.skewness)
        below, above = np.array(margins) * nan_if_zero(self.std_error)
        scale = self.measure.scale
        return scale.reported(self.estimate - below), scale.reported(self.estimate + above)

    def one_sided_p_values(self, null: Array | float) -> tuple[Array, Array]:
        """The p-values for the alternatives that `estimate` is greater, and less, than ``null``."""
        return one_sided_p_values(self.statistic_against(null), self.df, self.skewness)

    def detectable_effect(self, power: float, alpha: float, nobs: float | None = None) -> Array:
        """The minimum detectable effects on the scale of `value`, with ``nobs`` rows if given."""
        std_error = nan_if_zero(self.std_error)
        if nobs is not None:
            std_error = std_error * np.sqrt(self.fit.info.nobs / nobs)
        return self.measure.scale.reported(detectable_multiple(power, alpha, self.df) * std_error)

    def interval_warnings(self) -> list[Note]:
        """The warning that the standard errors are not valid, for whatever else relies on them."""
        warning = self.annotations.interval_warning
        return [Note("invalid standard error", f"{warning}.")] if warning else []

    @property
    def error_name(self) -> str:
        """The name of the standard error that was used, which allows for any fallback."""
        if not self.fallback.any():
            return self.fit.method.cov_type
        return "LD-HC3" if self.fallback.all() else "dbHC3/LD-HC3"

    def divided_by(self, divisor: Array | float) -> "Estimates":
        """A copy with every estimate divided by a number that is treated as known."""
        return replace(
            self,
            estimate=self.estimate / divisor,
            cov=self.cov / divisor**2,
            skewness=self.skewness * np.sign(divisor),
            noise=self.noise / np.abs(divisor),
            bias_correction=self.bias_correction / divisor,
        )

    def select_interactions(self: E, positions: list[int]) -> E:
        """A copy with only the interactions at these positions."""
        interacted = tuple(self.annotations.interacted[k] for k in positions)
        return replace(
            self,
            terms=tuple(self.terms[k] for k in positions),
            treated=tuple(self.treated[k] for k in positions),
            estimate=self.estimate[positions],
            cov=self.cov[np.ix_(positions, positions)],
            df=self.df[positions],
            noise=self.noise[positions],
            bias_correction=self.bias_correction[positions],
            annotations=self.annotations._replace(interacted=interacted),
        )

    def annotated(self, **changes: Any) -> "Estimates":
        """A copy with these fields of `Annotations` replaced."""
        return replace(self, annotations=self.annotations._replace(**changes))

    def with_table_note(
        self, *pieces: str, topic: Topic = Topic.ENTRIES, only_names_a_column: bool = False
    ) -> "Estimates":
        """A copy with one more `TableNote`, made of these pieces."""
        note = TableNote(pieces, topic, only_names_a_column)
        return self.annotated(table_notes=(*self.annotations.table_notes, note))

    def with_arm_values(self, values: Array) -> "Estimates":
        """A copy with these unadjusted values of the arms, in place of the observed means."""
        return self.annotated(observed=Observed(values, self.observed.sd, None))

    def with_outcome_range(self, outcome_range: OutcomeRange) -> "Estimates":
        """A copy whose outcome has this range, which decides if it has events and odds."""
        info = replace(self.fit.info, outcome_range=outcome_range)
        return replace(self, fit=replace(self.fit, info=info))
