"""The attributes of a fit, as labelled pandas objects."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from .._base.linalg import Array, diagonal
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
    """The names as an index, cached because it costs a twelfth of a small fit. Return a copy."""
    return pd.Index(list(terms))


def arm_index(info: ExperimentInfo) -> pd.Index:
    """A new index of the arms' labels."""
    arms = info.arms.copy(deep=True)
    return arms if isinstance(arms, pd.MultiIndex) else arms.rename(info.treatment)


def _strata_index(info: ExperimentInfo) -> pd.Index | None:
    if info.strata is None or isinstance(info.strata, pd.MultiIndex):
        return info.strata
    return info.strata.rename(info.strata_name)


def residuals(fitted: FittedExperiment, purpose: str) -> tuple[pd.Series, pd.Series]:
    """The residuals and the fitted values."""
    data = fitted.sample.require_data(purpose)
    resid, index = fitted.regression.per_row()[0].copy(), data.index.copy(deep=True)
    return pd.Series(resid, index), pd.Series(data.y - resid, index)


def slopes(fitted: FittedExperiment) -> pd.DataFrame:
    """The slopes of the user's covariates, in their original units."""
    info, kept = fitted.sample.info, fitted.kept_columns
    values = np.zeros((len(kept), len(info.arms), len(info.covariates)))
    if fitted.regression.adjusts:
        values = fitted.regression.slopes()
    values = np.where(kept[:, None], values, np.nan)[..., info.has_size_column :]
    index = pd.Index(list(fitted.info.covariates))
    if (labels := _strata_index(info)) is not None and len(labels) == len(kept):
        rows = labels.repeat(len(index))
        levels = [rows.get_level_values(k) for k in range(rows.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, np.tile(index, len(labels))])
    return pd.DataFrame(np.concatenate(values, axis=1).T, index, arm_index(info))


def strata(fitted: FittedExperiment) -> pd.DataFrame | None:
    """One row for each stratum and effect."""
    info, design, analysed = fitted.info, fitted.original.design, fitted.sample.design
    if (labels := _strata_index(info)) is None:
        return None
    estimates = minus_control(fitted.stratum_means())
    variances = np.full(estimates.shape, np.nan)
    if not design.small.all():
        cov = analysed.stratum_covariance(fitted.regression, fitted.method, estimates)[0]
        variances = np.where(design.small[:, None], np.nan, diagonal(cov))
    # The scale converts an effect on a stratum's cluster totals to an effect on its rows.
    terms, scale = len(info.effects), (analysed.shares / design.shares)[:, None]
    columns = {
        "term": np.tile(info.effects, len(labels)),
        "nobs": design.counts.sum(1).repeat(terms),
        "weight": design.shares.repeat(terms),
        "estimate": (estimates * scale).ravel(),
        "std_error": (np.sqrt(np.maximum(variances, 0)) * scale).ravel(),
    }
    return pd.DataFrame(columns, labels.repeat(terms))


def _standardized_differences(sample: Sample) -> Array:
    """The covariates' mean differences within strata, over the root of the arms' mean variance."""
    difference = sample.design.combine_strata(minus_control(sample.cells.x_means))[0]
    (weights, _, squares), size = arm_moments(sample.cells), sample.cells.counts.sum(0)[:, None]
    variance = squares / weights * size / (size - 1)
    return (difference / nan_if_zero(np.sqrt((variance[1:] + variance[0]) / 2))).T


def diagnostics(fitted: FittedExperiment) -> Diagnostics:
    """Compute the diagnostics."""
    sample, info, adjusting = fitted.sample, fitted.sample.info, fitted.diagnostic_fit()
    top, p, kappa = adjusting.top_rows(), sample.whitening.kept.sum(1), np.full(1, np.nan)
    if sample.available.can_fit("ols"):
        kappa = sample.regression("ols").kappa()
    sizes, parameters = info.counts.sum(0), adjusting.regression.parameters().sum(0)
    if not info.interacted:
        parameters = parameters.sum() * sizes / sizes.sum()
    arms = {
        "units": sizes,
        "dropped": info.dropped,
        "units_per_parameter": sizes / parameters,
        "extrapolation": adjusting.extrapolation(),
        "max_leverage": adjusting.regression.max_leverage().max(0),
        "parameters": parameters,
    }
    highest = {"arm": info.arms.to_flat_index()[top.arm], "leverage": top.leverage}
    # Where the estimators have different default standard errors, each keeps its own.
    separate = (
        fitted.original.design.allows_all_cov_types and fitted.method.estimator != "unadjusted"
    )
    cov_type = None if separate else fitted.chosen_cov_type("unadjusted")
    unadjusted = fitted.using(estimator="unadjusted", cov_type=cov_type, dist="t").estimates
    ratio = (fitted.estimates.std_error / nan_if_zero(unadjusted.std_error)) ** 2
    dropped, effects = fitted.dropped_columns, list(info.effects)
    return Diagnostics(
        kappa=float(kappa.max()),
        kappa_p=float((kappa * p).max()),
        kappa2_p_log_p=float((kappa**2 * p * np.log(np.maximum(p, 1))).max()),
        arms=pd.DataFrame(arms, arm_index(info), copy=True),
        high_leverage=pd.DataFrame(highest, top.labels.copy(deep=True), copy=True),
        dropped_columns=pd.Series([c.reason for c in dropped], [c.name for c in dropped], object),
        balance=pd.DataFrame(_standardized_differences(sample), list(info.covariates), effects),
        variance_ratio=pd.Series(ratio, effects),
    )


TIDY_COLUMNS = ["term", "estimator", "cov_type", "estimate", "bias_correction", "std_error"]
TIDY_COLUMNS += ["statistic", "df", "p_value", "conf_low", "conf_high"]


def tidy_rows(result: Estimates, alpha: float) -> list[tuple[Any, ...]]:
    """One row for each effect, with the `TIDY_COLUMNS`."""
    columns = [result.value, *(getattr(result, name) for name in TIDY_COLUMNS[4:-2])]
    columns += result.interval(alpha)
    rows = zip(result.terms, *columns, strict=True)
    return [(term, *result.fit.method[:2], *numbers) for term, *numbers in rows]
