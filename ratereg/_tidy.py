"""A view's numbers as labelled pandas objects."""

import functools

import numpy as np
import pandas as pd

from ._linalg import apply, diagonal
from ._view import View


@functools.lru_cache(64)
def names(effects: tuple[str, ...]) -> pd.Index:
    """The effects' names as an index, which pandas is slow to make. Hand out copies of it."""
    return pd.Index(list(effects))


def _arms(view: View) -> pd.Index:
    layout = view.experiment.layout
    return layout.arms.copy(deep=True).rename(layout.treatment)


def _strata(view: View) -> pd.Index | None:
    layout = view.experiment.layout
    if layout.strata is None or isinstance(layout.strata, pd.MultiIndex):
        return layout.strata
    return layout.strata.rename(layout.strata_name)


def residuals(view: View, purpose: str) -> tuple[pd.Series, pd.Series]:
    """The residuals and the fitted values."""
    design = view.experiment.rows(purpose)
    resid = view.experiment.per_row(view.method.estimator, purpose)[0]
    index = design.index.copy(deep=True)
    return pd.Series(resid, index), pd.Series(design.y - resid, index)


def arm_means(view: View) -> pd.Series:
    """The arm means in the outcome's own units."""
    analysis = view.experiment.analysis
    means = analysis.arm_means(view.method.estimator) + analysis.fit.origin[:, -1:]
    return pd.Series(analysis.over_strata(means)[0], _arms(view))


def slopes(view: View) -> pd.DataFrame:
    """The slopes in the covariates' own units."""
    analysis, layout = view.experiment.analysis, view.experiment.layout
    whitening = analysis.fit.whitening
    values = apply(whitening.matrix[:, None], analysis.fit.slope)
    if not analysis.adjusts(view.method.estimator):
        values[...] = 0
    values = np.where(whitening.kept[:, None], values, np.nan)
    index = pd.Index(list(layout.covariates))
    if (labels := _strata(view)) is not None:
        rows = labels.repeat(len(index))
        levels = [rows.get_level_values(k) for k in range(rows.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, np.tile(index, len(labels))])
    return pd.DataFrame(np.concatenate(values, axis=1).T, index, _arms(view))


def strata(view: View) -> pd.DataFrame | None:
    """One row for each stratum and effect."""
    analysis, layout = view.experiment.analysis, view.experiment.layout
    if (labels := _strata(view)) is None:
        return None
    estimates = analysis.stratum_effects(view.method.estimator)
    variances = np.full(estimates.shape, np.nan)
    if not analysis.setting.paired:
        variances = diagonal(analysis.stratum_covariance(view.method)[0])
    terms = len(layout.effects)
    return pd.DataFrame(
        {
            "term": np.tile(layout.effects, len(labels)),
            "nobs": layout.counts.sum(1).repeat(terms),
            "weight": analysis.weights[0].repeat(terms),
            "estimate": estimates.ravel(),
            "std_error": np.sqrt(np.maximum(variances, 0)).ravel(),
        },
        index=labels.repeat(terms),
    )


def comparison(views: list[View], alpha: float) -> pd.DataFrame:
    """One row for each effect and view."""
    numbers = ["estimate", "bias_correction", "std_error", "statistic", "df", "p_value"]
    values = [[*(getattr(view, name) for name in numbers), *view.interval(alpha)] for view in views]
    rows = [
        (term, view.method.estimator, view.method.cov_type, *(column[k] for column in columns))
        for k, term in enumerate(views[0].experiment.layout.effects)
        for view, columns in zip(views, values, strict=True)
    ]
    header = ["term", "estimator", "cov_type", *numbers, "conf_low", "conf_high"]
    return pd.DataFrame(rows, columns=header)
