"""One method applied to an experiment."""

import itertools
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.linalg import Array, diagonal, dot
from .._base.options import POPULATION, SAMPLE, Choices, Method
from .._inputs.model_data import TopRows
from .._methods.available_methods import check_spelling
from .._methods.designs import Design
from .._regression.base import Regression
from .._regression.covariance import differences
from .._regression.residuals import minus_control
from .description import FitDescription
from .estimates import Estimates
from .sample import RowFunction, Sample


class Effects(NamedTuple):
    """Each treated arm minus the control. The leading axis is the assignment: one for a fit.

    Attributes
    ----------
    estimate : (assignments, effects)
    cov : (assignments, effects, effects)
        Zero for an effect whose variance is only rounding error.
    noise : (assignments, effects)
        The standard error that rounding alone could produce.
    fallback : (assignments, strata)
        Where the bias-corrected variance ``cov_type="dbHC3"`` was not positive, so that
        ``"LD-HC3"`` was used in its place.
    """

    estimate: Array
    cov: Array
    noise: Array
    fallback: Array

    @property
    def std_error(self) -> Array:
        """The standard errors of the effects."""
        return np.sqrt(diagonal(self.cov))


class DroppedColumn(NamedTuple):
    """A covariate column that is left out of some strata or of all.

    Attributes
    ----------
    name : str
    position : int
        The column's position among the covariates of the analysis sample.
    reason : str
        Why the column is left out, in words.
    everywhere, by_trimming : bool
        Whether the column is left out of all strata, and whether trimming made it constant.
    """

    name: str
    position: int
    reason: str
    everywhere: bool
    by_trimming: bool


class FittedExperiment:
    """One method applied to a sample. Each number is computed when it is first needed.

    Attributes
    ----------
    original : Sample
        The user's rows.
    sample : Sample
        The analysis sample, to which the estimator is fitted: ``original`` or its cluster totals.
    info, available
        The names and counts of ``original``, and the methods that it allows.
    method, choices
        The method, and the parts of it that the user chose, after `check_spelling`.
    """

    def __init__(self, original: Sample, choices: Choices, method: Method | None = None) -> None:
        self.original = original
        self.choices = choices
        self.info = original.info
        self.available = original.available
        self.method = method or self.available.resolve(self.choices)
        self.sample = original.analysis_sample(self.method.estimator)

    def using(self, **changes: Any) -> "FittedExperiment":
        """Refit with these `Choices` changed; None restores a default."""
        return FittedExperiment(self.original, check_spelling(self.choices._replace(**changes)))

    def _unchecked(self, estimator: str) -> "FittedExperiment":
        """Another estimator's fit, for its point estimates and its regression only.

        The standard error is not validated, and may not be defined for that estimator.
        """
        method = self.method._replace(estimator=estimator)
        return FittedExperiment(self.original, self.choices, method)

    def on(self, sample: Sample) -> "FittedExperiment":
        """Apply the same method to the same rows with another outcome."""
        return FittedExperiment(sample, self.choices, self.method)

    def with_pseudo_outcome(self, y: Array | RowFunction) -> "FittedExperiment":
        """Apply the same method to a pseudo-outcome, which has a value for each complete row."""
        return self.on(self.original.with_pseudo_outcome(y))

    def chosen_cov_type(self, estimator: str) -> str | None:
        """The standard error that the user chose, if it is also valid for another estimator."""
        valid = self.method.cov_type in self.available.cov_types(estimator)
        return self.choices.cov_type if valid else None

    def comparable_estimators(self, quick: bool = False) -> list[str]:
        """The estimators to list beside this one.

        An estimator that needs a further regression is omitted if the data are on Dask, or if
        ``quick`` is true and that regression would take seconds.
        """
        available = self.available
        already_fitted = {
            available.regression(name) for name in (self.method.estimator, "ols", "unadjusted")
        }

        def is_costly(estimator: str) -> bool:
            if available.regression(estimator) in already_fitted:
                return False
            if self.original.partitions is not None:
                return True
            return quick and available.is_slow(estimator, len(self.info.covariates))

        return [name for name in available.estimators if not is_costly(name)]

    @cached_property
    def regression(self) -> Regression:
        """The regression that the estimator is computed from."""
        return self.sample.regression(self.method.estimator)

    def stratum_means(self) -> Array:
        """Each stratum's estimated arm means, minus the constant that centres y for accuracy."""
        estimator = self.method.estimator if self.regression.adjusts else "unadjusted"
        formula = self.sample.available.formula(estimator)
        assert formula is not None
        return formula(self.regression)

    def arm_means(self) -> Array:
        """The estimated arm means over all strata, of shape (assignments, arms)."""
        origin = self.sample.cells.origin[:, -1:]
        return self.sample.design.combine_strata(self.stratum_means() + origin)

    def point_estimates(self) -> Array:
        """The effects, without the cost of their variances."""
        return self.sample.design.combine_strata(minus_control(self.stratum_means()))

    def effects(self, residual_scale: Array | None = None) -> Effects:
        """The effects and their covariance.

        For the delta method, as for a ratio, ``residual_scale`` multiplies each arm's residuals.
        """
        design = self.sample.design
        stratum_effects = minus_control(self.stratum_means())
        regression = self.regression.scaled(residual_scale)
        cov, fallback = design.covariance(regression, self.method, stratum_effects)
        cov, noise = _zero_rounding_error(cov, design, regression)
        if self.method.target == POPULATION:
            cov = self._for_population(cov[0], noise[0], regression.solution.residual_scales)[None]
        return Effects(
            estimate=design.combine_strata(stratum_effects),
            cov=cov,
            noise=noise,
            fallback=fallback.reshape(len(cov), -1),
        )

    def _for_population(self, cov: Array, noise: Array, residual_scales: Array) -> Array:
        """Add the variance of sampling the units to the effects' covariance for the sample."""
        if self.sample.design.small.all() and self.sample.predictor is None:
            # The spread between small strata includes that variance already.
            return cov
        term = self.sample.population_term(self.method.estimator)
        cov = term.added_to(cov, self.contrasts_of_means() * residual_scales)
        above_rounding = diagonal(cov) > noise**2
        return np.where(np.outer(above_rounding, above_rounding), cov, 0.0)

    def for_sample(self) -> "FittedExperiment":
        """The fit whose standard errors re-randomization can reproduce, as it keeps the units."""
        return self if self.method.target == SAMPLE else self.using(target=SAMPLE)

    def contrasts_of_means(self, contrasts: Array | None = None) -> Array:
        """Write the effects, or contrasts of the effects, as contrasts of the arms' means."""
        effects = differences(len(self.info.arms))
        return effects if contrasts is None else contrasts @ effects

    def df(self, contrasts: Array | None = None, residual_scale: Array | None = None) -> Array:
        """The df of the effects, or of contrasts of the effects: (assignments, contrasts)."""
        design = self.sample.design
        of_means = self.contrasts_of_means(contrasts)
        if contrasts is not None:
            # The df do not depend on a contrast's scale. Dividing by the last nonzero coefficient
            # lets the multiples of a contrast share its stored traces.
            of_means = np.array([row / row[row != 0][-1] for row in of_means])
        # In a simulation, the cells of all assignments are stacked as further strata.
        assignments = len(self.sample.cells.counts) // len(design.counts)
        shape = (assignments, len(of_means))
        if self.method.dist == "normal":
            return np.full(shape, np.inf)
        regression = self.regression.scaled(residual_scale)
        return np.full(shape, design.df(regression, self.method, of_means))

    def skewness(self, contrasts: Array | None = None, left_out: bool = False) -> Array:
        """The skewness of the effects, or of contrasts of the effects: (assignments, contrasts)."""
        of_means = self.contrasts_of_means(contrasts)
        return self.sample.design.skewness(self.regression, self.method, of_means, left_out)

    def reference_skewness(self, contrasts: Array | None = None) -> Array:
        """The skewness that tests and intervals allow for, which is zero unless ``dist="skew"``."""
        return self.skewness(contrasts)[0] if self.method.dist == "skew" else np.zeros(1)

    def _analysis_sample_name(self) -> str:
        """What the estimator is fitted to, in words; empty if that is the user's rows."""
        if not self.sample.info.has_size_column:
            return ""
        return "weighted outcomes" if self.info.cluster_name is None else "cluster totals"

    def _describe(self) -> FitDescription:
        sample = self.sample
        adjusted = sample.available.covariates and self.regression.adjusts
        slopes = None
        if adjusted and self.info.strata is not None:
            slopes = "pooled" if sample.design.pooled else "separate"
        is_used = np.asarray(self.kept_columns.any(0))
        if sample.info.has_size_column:
            # Column 0 of the cluster totals is the cluster size, which is not the user's covariate.
            is_used = is_used[1:]
        return FitDescription(
            info=self.info,
            design=self.original.design,
            method=self.method,
            outcome_cells=self.original.cells.outcome_only,
            covariates=tuple(itertools.compress(self.info.covariates, is_used)),
            left_out=tuple(f"{column.name} ({column.reason})" for column in self.dropped_columns),
            adjusted=adjusted,
            slopes=slopes,
            fitted_to=self._analysis_sample_name(),
            on_dask=self.original.partitions is not None,
            from_pseudo_outcome=self.original.is_pseudo_outcome,
        )

    @cached_property
    def estimates(self) -> Estimates:
        """The differences in means, with their covariance and degrees of freedom."""
        # The covariance and Satterthwaite's df then come from one pass over the rows, not two.
        prepare([self])
        effects = self.effects()
        if self.method.target == POPULATION and self.original.partitions:
            # A summary shows these too, and the frame may be gone by then.
            for estimator in filter(self.available.can_fit, ("ols", "unadjusted")):
                self.original.population_term(estimator)
        ols_estimate = np.full(1, np.nan)
        if self.available.can_fit("ols"):
            ols_estimate = self._unchecked("ols").point_estimates()[0]
        df = self.df()[0]
        if self.method.satterthwaite:
            # Satterthwaite's df are not defined for a variance of zero.
            df = np.where(diagonal(effects.cov[0]) == 0, np.nan, df)
        return Estimates(
            terms=self.info.effects,
            treated=tuple(range(1, len(self.info.arms))),
            estimate=effects.estimate[0],
            cov=effects.cov[0],
            df=df,
            skewness=self.reference_skewness(),
            noise=effects.noise[0],
            bias_correction=effects.estimate[0] - ols_estimate,
            fallback=effects.fallback[0],
            fit=self._describe(),
        )

    def aggregate(self, outcomes: Array) -> tuple[Array | slice, Array]:
        """Aggregate potential outcomes, which have a column for each arm, to the analysis sample.

        Returns the position of each unit's first row among the user's rows, and each unit's totals.
        """
        if self.sample is self.original:
            return slice(None), outcomes
        data = self.original.require_data("A simulation")
        first_rows, _ = data.randomization_units()
        return first_rows, np.column_stack([data.cluster_totals(column) for column in outcomes.T])

    def diagnostic_fit(self) -> "FittedExperiment":
        """The fit that diagnostics describe: this one or, if unadjusted, one that does adjust."""
        available = self.sample.available
        if available.regression(self.method.estimator).adjusts or not available.covariates:
            return self
        for name in available.estimators:
            if not available.uses_totals(name) and available.regression(name).adjusts:
                return self._unchecked(name)
        return self._unchecked(self.method.estimator)

    @cached_property
    def kept_columns(self) -> Array:
        """Which covariates `diagnostic_fit` uses, of shape (strata, p) or, if pooled, (1, p)."""
        kind = self.sample.available.regression(self.diagnostic_fit().method.estimator)
        return kind.columns(self.sample.whitening, self.sample.info.counts)

    @cached_property
    def dropped_columns(self) -> list[DroppedColumn]:
        """The user's covariate columns that are left out of any stratum."""
        positions = np.flatnonzero(~self.kept_columns.all(0)).tolist()
        if self.sample.info.has_size_column:
            # Column 0 of the cluster totals is the cluster size, which is not the user's covariate.
            positions = [position for position in positions if position > 0]
        return [self._dropped_column(position) for position in positions]

    def _dropped_column(self, position: int) -> DroppedColumn:
        """Describe a column that is left out of at least one stratum."""
        sample = self.sample
        is_dropped = ~self.kept_columns[:, position]
        everywhere = bool(is_dropped.all())
        by_trimming = sample.data is not None and position in sample.data.constant_after_trim
        if by_trimming:
            reason = "constant after trimming"
        elif sample.whitening.constant[is_dropped, position].all():
            reason = "constant"
        else:
            reason = "collinear with earlier columns"
        if sample.info.strata is not None and not by_trimming:
            if everywhere:
                reason += " within every stratum"
            else:
                reason += f" in {is_dropped.sum():,} of {len(is_dropped):,} strata"
        return DroppedColumn(
            name=sample.info.covariates[position],
            position=position,
            reason=reason,
            everywhere=everywhere,
            by_trimming=by_trimming,
        )

    def top_rows(self) -> TopRows:
        """The rows of highest leverage."""
        # On Dask, fitting the regression is what finds these rows.
        regression = self.regression
        if self.sample.partitions is not None:
            return self.sample.partitions.top_rows[type(regression)]
        data = self.sample.data
        assert data
        _, leverages = regression.per_row()
        return TopRows(data.index, data.arm, leverages).highest()

    def extrapolation(self) -> Array:
        """The factor by which covariate imbalance inflates the variance of each arm's mean.

        If the estimated mean is ``Σ a_i y_i`` over the arm's n_t units, the factor is ``n_t Σ
        a_i²``. With strata, the numerator and the denominator are each combined over the strata.
        """
        design = self.sample.design
        regression = self.regression
        balanced = design.combine_strata(1 / regression.solution.weight_sum, 2)
        return 1 + (design.combine_strata(regression.imbalance(), 2) / balanced)[0]

    def squared_weights(self) -> Array:
        """``Σ a_i²`` for each effect ``Σ a_i y_i``: its variance per unit of residual variance."""
        design = self.sample.design
        solution = self.regression.solution
        total = design.effect_variances(1 / solution.weight_sum)
        if solution.interacted:
            return (total + design.effect_variances(self.regression.imbalance()))[0]
        offset = minus_control(solution.mean_offset)
        return (total + design.combine_strata(dot(offset, offset), 2))[0]


def _zero_rounding_error(cov: Array, design: Design, regression: Regression) -> tuple[Array, Array]:
    """Set to zero the rows and columns of the effects whose variance is only rounding error.

    Returns the covariance, and the standard errors that rounding alone could produce.
    """
    solution = regression.solution
    scales = solution.residual_scales
    rounding = design.effect_variances((solution.noise[:, None] * scales) ** 2 / solution.size)
    above_rounding = diagonal(cov) > rounding
    # An exact fit has no variance either. In small strata, zero residuals do not show that, as an
    # arm with one unit always has them.
    if not design.small.any():
        residual = regression.rss * scales**2 / (solution.size * solution.weight_sum)
        above_rounding &= design.effect_variances(residual) > rounding
    cov = np.where(above_rounding[:, :, None] & above_rounding[:, None, :], cov, 0.0)
    return cov, np.sqrt(rounding)


def prepare(fits: Iterable[FittedExperiment]) -> None:
    """Compute in advance the traces that these fits need for Satterthwaite's degrees of freedom.

    Calling this function changes no result, and only saves time. Each regression makes one pass
    over the rows, which gives the sums for its variances and the traces for all the standard errors
    in ``fits``. Otherwise the variances would take one pass, and each standard error's degrees of
    freedom another.
    """
    methods_by_regression: dict[Regression, list[Method]] = {}
    for fitted in fits:
        # Pooled slopes use Welch's degrees of freedom, which need no pass.
        if not fitted.sample.design.pooled:
            methods_by_regression.setdefault(fitted.regression, []).append(fitted.method)
    for regression, methods in methods_by_regression.items():
        regression.prepare(methods)
