"""The record of one fit's numbers, from which summaries, tables and plots are made.

A record holds only data: it has no access to the rows, and cannot refit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.linalg import Array, diagonal
from .._base.messages import TableNote
from .._base.options import Method, check_alpha
from .._inputs.model_data import ExperimentInfo
from .._methods.available_methods import AvailableMethods
from .._methods.designs import Design
from .._methods.inference import critical_values, nan_if_zero, p_value
from ..solver import CellQR


class Scale(NamedTuple):
    """Whether estimates are differences or ratios, and the words that reports use for them.

    Attributes
    ----------
    log : bool
        Whether inference is on the log scale, so that reported values are exponentiated.
    name, preposition : str
        As in "Effect on income" or "Ratio of income".
    headings : tuple of str
        A summary's headings for the estimate and its standard error.
    error_note : str
        How a table's note completes "Standard errors are"; empty if no note is needed.
    outcomes_below : str
        What the outcomes layout shows for ``below="se"``.
    """

    log: bool
    name: str
    preposition: str
    headings: tuple[str, str]
    error_note: str
    outcomes_below: str


DIFFERENCE = Scale(False, "Effect", "on", ("coef", "std err"), "", "se")
# The standard error of a logarithm would say little beside a ratio.
RATIO = Scale(True, "Ratio", "of", ("ratio", "SE of log"), "on the log scale for ratios", "ci")


class Measure(NamedTuple):
    """How reports present an estimand.

    Attributes
    ----------
    name : str
        A column heading or axis label, such as "Odds ratio".
    title, definition : str
        A summary's title, and its first note, which states the estimand and its assumptions.
    needs_label : bool
        Whether tables and plots must name the measure. Readers assume a difference in means.
    unit : str
        The unit of the estimates, such as "ratio"; empty if it is that of the outcome.
    mean_name : str
        The word for an arm's value, as in "Control mean"; empty if the arms have none.
    """

    name: str
    title: str
    definition: str
    scale: Scale = DIFFERENCE
    needs_label: bool = True
    unit: str = ""
    mean_name: str = "mean"

    @property
    def phrase(self) -> str:
        """The name inside a sentence: in lower case, unless it starts with an acronym."""
        return self.name if self.name[1].isupper() else self.name[0].lower() + self.name[1:]


MEAN_DIFFERENCE = Measure(
    "Effect",
    "Regression Adjustment Results",
    "Each effect is the sample average treatment effect, treated minus control.",
    needs_label=False,
)


class Observed(NamedTuple):
    """Each arm's mean and standard deviation and, for a binary outcome, its number of events."""

    mean: Array
    sd: Array
    events: Array | None


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named estimates, their covariance and df, and the facts that a reader needs with them.

    Attributes
    ----------
    terms, treated : tuple
        Each estimate's name, and the position in ``info.arms`` of its treated arm, which is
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
    outcome_cells : CellQR
        The outcome's count, mean and sum of squares in each cell; see `observed`.
    covariates, left_out : tuple of str
        The model's covariate columns, and those that were dropped, each with the reason.
    adjusted : bool
        Whether the estimator uses any covariates.
    slopes : str or None
        Whether the strata have "separate" or "pooled" slopes; None without strata or slopes.
    fitted_to : str
        The analysis sample in words, if it is not the user's rows.
    from_pseudo_outcome : bool
        Whether the fitted outcome depends on the assignment, so that it cannot be re-randomized.
    term_labels : tuple of str
        The estimates' default labels in tables and plots, if not their names or their arms.
    observed_arms : Observed or None
        The value of `observed`, if it is not that of the fitted outcome.
    arm_counts : mapping
        Further counts of each arm's rows, by heading, such as "Events".
    statistics : mapping
        Further numbers or intervals for the summary and for tables, by heading.
    table_notes : tuple
        What every table must say of the estimand. Each `TableNote` is a tuple of strings, without
        the full stop.
    caution : str
        A sentence that must accompany the intervals, in plots too; empty if there is none.
    omitted : bool
        Whether the record only holds the place of a fit that failed; none of its numbers count.
    adjusted_p, randomization_p : ndarray or None
        If a table asked for them, p-values adjusted for multiple testing, and those of
        randomization tests.
    p_value_notes : tuple of str
        The table's notes on how those p-values were computed.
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
    method: Method
    info: ExperimentInfo
    available: AvailableMethods
    outcome_cells: CellQR
    covariates: tuple[str, ...]
    left_out: tuple[str, ...]
    adjusted: bool
    slopes: str | None
    fitted_to: str
    on_dask: bool
    measure: Measure = MEAN_DIFFERENCE
    from_pseudo_outcome: bool = False
    term_labels: tuple[str, ...] = ()
    observed_arms: Observed | None = None
    arm_counts: Mapping[str, Array] = field(default_factory=dict)
    statistics: Mapping[str, float | tuple[float, float]] = field(default_factory=dict)
    table_notes: tuple[TableNote, ...] = ()
    caution: str = ""
    adjusted_p: Array | None = None
    randomization_p: Array | None = None
    p_value_notes: tuple[str, ...] = ()
    omitted: bool = False

    @property
    def design(self) -> Design:
        """How the user's rows were randomized."""
        return self.available.design

    @property
    def has_contrasts(self) -> bool:
        """Whether the estimates are contrasts, rather than each of one arm against the control."""
        return None in self.treated

    @property
    def keys(self) -> list[Any]:
        """What identifies each estimate across subgroups: its arms, or else a contrast's name."""
        arms, pairs = self.info.arms, zip(self.terms, self.treated, strict=True)
        return [term if k is None else (arms[k], arms[0]) for term, k in pairs]

    @property
    def of_arms(self) -> "Estimates":
        """The record under the names of the treated arms' effects, to label those arms."""
        treated = tuple(range(1, len(self.info.arms)))
        return replace(self, terms=self.info.effects, treated=treated, term_labels=())

    @cached_property
    def observed(self) -> Observed:
        """The unadjusted outcome in each arm, with any weights."""
        if self.observed_arms:
            return self.observed_arms
        qr = self.outcome_cells
        weights, size = qr.weight_sum, qr.counts.sum(0)
        means, root_squares = qr.y_moments
        means, total = means + qr.origin[:, -1:], weights.sum(0)
        mean = (weights * means).sum(0) / total
        variance = (root_squares**2 + weights * (means - mean) ** 2).sum(0) / total
        counted = self.info.outcome_range.binary and not qr.weighted
        events = (mean * size).round().astype(int) if counted else None
        return Observed(mean, np.sqrt(variance * size / (size - 1)), events)

    def with_means(self, means: Array) -> "Estimates":
        """The record with these unadjusted values of the arms, in place of the observed means."""
        return replace(self, observed_arms=Observed(means, self.observed.sd, None))

    def divided_by(self, divisor: Array | float) -> "Estimates":
        """The record with every estimate divided by a number that is treated as known."""
        return replace(
            self,
            estimate=self.estimate / divisor,
            cov=self.cov / divisor**2,
            skewness=self.skewness * np.sign(divisor),
            noise=self.noise / np.abs(divisor),
            bias_correction=self.bias_correction / divisor,
        )

    def _reported(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(values) if self.measure.scale.log else values

    @property
    def value(self) -> Array:
        """The estimates as they are reported: ratios, not their logarithms."""
        return self._reported(self.estimate)

    @property
    def std_error(self) -> Array:
        """The standard errors of ``estimate``."""
        return np.sqrt(diagonal(self.cov))

    @property
    def value_error(self) -> Array:
        """The standard errors of `value` by the delta method, which set the decimals to show."""
        return self.std_error * (self.value if self.measure.scale.log else 1)

    @property
    def statistic(self) -> Array:
        """The estimates divided by their standard errors."""
        return self.estimate / nan_if_zero(self.std_error)

    @property
    def p_value(self) -> Array:
        """Two-sided p-values for the hypothesis of no effect."""
        return p_value(self.statistic, self.df, self.skewness)

    @property
    def starred_p(self) -> Array:
        """The p-values that a table's stars refer to: the adjusted ones, if there are any."""
        return self.p_value if self.adjusted_p is None else self.adjusted_p

    def interval(self, alpha: float) -> tuple[Array, Array]:
        """The lower and upper confidence limits of `value`."""
        margins = critical_values(check_alpha(alpha), self.df, self.skewness)
        below, above = np.array(margins) * nan_if_zero(self.std_error)
        return self._reported(self.estimate - below), self._reported(self.estimate + above)

    @property
    def error_name(self) -> str:
        """The name of the standard error that was used, which allows for any fallback."""
        if not self.fallback.any():
            return self.method.cov_type
        return "LD-HC3" if self.fallback.all() else "dbHC3/LD-HC3"
