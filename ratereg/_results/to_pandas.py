"""The attributes of a fit, as labelled pandas objects."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from .._base.linalg import diagonal
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._fitting.sample import Sample
from .._inputs.model_data import ExperimentInfo
from .._methods.inference import nan_if_zero
from .._regression.first_pass import arm_moments
from .._regression.residuals import minus_control
from .._report.diagnostics import Diagnostics


@functools.lru_cache(64)
def term_index(terms: tuple[str, ...]) -> pd.Index:
    """The names as an index, cached because it costs a twelfth of a small fit.

    The index is shared, so a caller must hand the user a copy.
    """
    return pd.Index(list(terms))


def arm_index(info: ExperimentInfo) -> pd.Index:
    """A new index of the arms' labels."""
    arms = info.arms.copy(deep=True)
    return arms if isinstance(arms, pd.MultiIndex) else arms.rename(info.treatment)


def _strata_index(info: ExperimentInfo) -> pd.Index | None:
    if info.strata is None or isinstance(info.strata, pd.MultiIndex):
        return info.strata
    return info.strata.rename(info.strata_name)


def residuals(fitted: FittedExperiment) -> pd.Series:
    """The residuals, on the index of the analysis sample."""
    data = fitted.sample.require_data("resid")
    resid, _ = fitted.regression.per_row()
    return pd.Series(resid.copy(), data.index.copy(deep=True))


def fitted_values(fitted: FittedExperiment) -> pd.Series:
    """The outcome minus the residuals."""
    return fitted.sample.require_data("fittedvalues").y - residuals(fitted)


def slopes(fitted: FittedExperiment) -> pd.DataFrame:
    """The slopes of the user's covariates, in their original units."""
    info = fitted.sample.info
    kept = fitted.kept_columns
    if fitted.regression.adjusts:
        values = fitted.regression.slopes()
    else:
        values = np.zeros((len(kept), len(info.arms), len(info.covariates)))
    values = np.where(kept[:, None], values, np.nan)
    if info.has_size_column:
        values = values[..., 1:]
    index = pd.Index(list(fitted.info.covariates))
    labels = _strata_index(info)
    if labels is not None and len(labels) == len(kept):
        # Each stratum has its own slopes.
        rows = labels.repeat(len(index))
        levels = [rows.get_level_values(k) for k in range(rows.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, np.tile(index, len(labels))])
    return pd.DataFrame(np.concatenate(values, axis=1).T, index, arm_index(info))


def strata(fitted: FittedExperiment) -> pd.DataFrame | None:
    """One row for each stratum and effect; None without strata."""
    labels = _strata_index(fitted.info)
    if labels is None:
        return None
    design = fitted.original.design
    analysed_design = fitted.sample.design
    estimates = minus_control(fitted.stratum_means())
    variances = np.full(estimates.shape, np.nan)
    if not design.small.all():
        cov, _ = analysed_design.stratum_covariance(fitted.regression, fitted.method, estimates)
        variances = np.where(design.small[:, None], np.nan, diagonal(cov))
    # The scale converts an effect on a stratum's cluster totals to an effect on its rows.
    scale = (analysed_design.shares / design.shares)[:, None]
    n_effects = len(fitted.info.effects)
    columns = {
        "term": np.tile(fitted.info.effects, len(labels)),
        "nobs": design.counts.sum(1).repeat(n_effects),
        "weight": design.shares.repeat(n_effects),
        "estimate": (estimates * scale).ravel(),
        "std_error": (np.sqrt(np.maximum(variances, 0)) * scale).ravel(),
    }
    return pd.DataFrame(columns, labels.repeat(n_effects))


def _standardized_differences(sample: Sample) -> pd.DataFrame:
    """The covariates' mean differences within strata, over the root of the arms' mean variance."""
    difference = sample.design.combine_strata(minus_control(sample.cells.x_means))[0]
    weights, _, squares = arm_moments(sample.cells)
    size = sample.cells.counts.sum(0)[:, None]
    variance = squares / weights * size / (size - 1)
    standardized = difference / nan_if_zero(np.sqrt((variance[1:] + variance[0]) / 2))
    return pd.DataFrame(standardized.T, list(sample.info.covariates), list(sample.info.effects))


def _arm_diagnostics(adjusting: FittedExperiment, info: ExperimentInfo) -> pd.DataFrame:
    """Each arm's size, and how much the regression asks of that size."""
    sizes = info.counts.sum(0)
    parameters = adjusting.regression.parameters().sum(0)
    if not info.interacted:
        # The arms share their slopes, so each is charged in proportion to its size.
        parameters = parameters.sum() * sizes / sizes.sum()
    columns = {
        "units": sizes,
        "dropped": info.dropped,
        "units_per_parameter": sizes / parameters,
        "extrapolation": adjusting.extrapolation(),
        "max_leverage": adjusting.regression.max_leverage().max(0),
        "parameters": parameters,
    }
    return pd.DataFrame(columns, arm_index(info), copy=True)


def _high_leverage(adjusting: FittedExperiment, info: ExperimentInfo) -> pd.DataFrame:
    top = adjusting.top_rows()
    columns = {"arm": info.arms.to_flat_index()[top.arm], "leverage": top.leverage}
    return pd.DataFrame(columns, top.labels.copy(deep=True), copy=True)


def _variance_ratio(fitted: FittedExperiment) -> pd.Series:
    """Each effect's variance, divided by that of the unadjusted estimator."""
    if fitted.original.design.allows_all_cov_types and fitted.method.estimator != "unadjusted":
        # The estimators have different default standard errors here, so each keeps its own.
        cov_type = None
    else:
        cov_type = fitted.chosen_cov_type("unadjusted")
    unadjusted = fitted.using(estimator="unadjusted", cov_type=cov_type, dist="t").estimates
    ratio = (fitted.estimates.std_error / nan_if_zero(unadjusted.std_error)) ** 2
    return pd.Series(ratio, list(fitted.info.effects))


def diagnostics(fitted: FittedExperiment) -> Diagnostics:
    """Compute the diagnostics."""
    sample = fitted.sample
    adjusting = fitted.diagnostic_fit()
    p = sample.whitening.kept.sum(1)
    kappa = np.full(1, np.nan)
    if sample.available.can_fit("ols"):
        kappa = sample.regression("ols").kappa()
    dropped = fitted.dropped_columns
    return Diagnostics(
        kappa=float(kappa.max()),
        kappa_p=float((kappa * p).max()),
        kappa2_p_log_p=float((kappa**2 * p * np.log(np.maximum(p, 1))).max()),
        arms=_arm_diagnostics(adjusting, sample.info),
        high_leverage=_high_leverage(adjusting, sample.info),
        dropped_columns=pd.Series([c.reason for c in dropped], [c.name for c in dropped], object),
        balance=_standardized_differences(sample),
        variance_ratio=_variance_ratio(fitted),
    )


TIDY_COLUMNS = [
    "term",
    "estimator",
    "cov_type",
    "estimate",
    "bias_correction",
    "std_error",
    "statistic",
    "df",
    "p_value",
    "conf_low",
    "conf_high",
]


def tidy_rows(result: Estimates, alpha: float) -> list[tuple[Any, ...]]:
    """One row for each effect, with the `TIDY_COLUMNS`."""
    method = result.fit.method
    by_effect = zip(
        result.terms,
        result.value,
        result.bias_correction,
        result.std_error,
        result.statistic,
        result.df,
        result.p_value,
        *result.interval(alpha),
        strict=True,
    )
    return [(term, method.estimator, method.cov_type, *numbers) for term, *numbers in by_effect]
