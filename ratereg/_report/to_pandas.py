"""A fit's numbers as labelled pandas objects."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from .._base.linalg import diagonal
from .._estimation.designs import Design
from .._estimation.methods import Method
from .._estimation.residuals import minus_control
from .._fitting.estimates import Estimates
from .._fitting.experiment import Experiment
from .._inputs.model_data import ExperimentInfo


@functools.lru_cache(64)
def term_index(terms: tuple[str, ...]) -> pd.Index:
    """The names as an index, which would take a twelfth of a small fit. Hand out copies of it."""
    return pd.Index(list(terms))


def arm_index(info: ExperimentInfo) -> pd.Index:
    """The arms' labels, as an index to hand out."""
    arms = info.arms.copy(deep=True)
    return arms if isinstance(arms, pd.MultiIndex) else arms.rename(info.treatment)


def _strata(info: ExperimentInfo) -> pd.Index | None:
    if info.strata is None or isinstance(info.strata, pd.MultiIndex):
        return info.strata
    return info.strata.rename(info.strata_name)


def residuals(experiment: Experiment, method: Method, purpose: str) -> tuple[pd.Series, pd.Series]:
    """The residuals and the fitted values."""
    data = experiment.rows(purpose)
    resid = experiment.analysis.regression(method.estimator).per_row()[0].copy()
    index = data.index.copy(deep=True)
    return pd.Series(resid, index), pd.Series(data.y - resid, index)


def arm_means(experiment: Experiment, method: Method) -> pd.Series:
    """The arm means in the outcome's own units."""
    return pd.Series(experiment.analysis.levels(method.estimator)[0], arm_index(experiment.info))


def slopes(experiment: Experiment, method: Method) -> pd.DataFrame:
    """The slopes in the covariates' own units."""
    analysis, info = experiment.analysis, experiment.info
    regression = analysis.regression(method.estimator)
    kept, own = experiment.kept(method.estimator), slice(int(info.totals), None)
    values = np.zeros((len(kept), len(info.arms), len(info.covariates)))
    if regression.adjusts:
        values = regression.slopes()
    values = np.where(kept[:, None], values, np.nan)[..., own]
    index = pd.Index(list(info.covariates[own]))
    if (labels := _strata(info)) is not None and len(labels) == len(kept):
        rows = labels.repeat(len(index))
        levels = [rows.get_level_values(k) for k in range(rows.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, np.tile(index, len(labels))])
    return pd.DataFrame(np.concatenate(values, axis=1).T, index, arm_index(experiment.info))


def strata(experiment: Experiment, method: Method, design: Design) -> pd.DataFrame | None:
    """One row for each stratum and effect; ``design`` is that of the user's rows."""
    analysis, info = experiment.analysis, experiment.info
    if (labels := _strata(info)) is None:
        return None
    estimates = minus_control(analysis.arm_means(method.estimator))
    variances = np.full(estimates.shape, np.nan)
    if not design.small.all():
        regression = analysis.regression(method.estimator)
        variances = diagonal(analysis.design.stratum_covariance(regression, method, estimates)[0])
        variances = np.where(design.small[:, None], np.nan, variances)
    # From an effect on a stratum's totals to one on its units.
    terms, scale = len(info.effects), (analysis.design.shares / design.shares)[:, None]
    return pd.DataFrame(
        {
            "term": np.tile(info.effects, len(labels)),
            "nobs": design.counts.sum(1).repeat(terms),
            "weight": design.shares.repeat(terms),
            "estimate": (estimates * scale).ravel(),
            "std_error": (np.sqrt(np.maximum(variances, 0)) * scale).ravel(),
        },
        index=labels.repeat(terms),
    )


COMPARED = ["term", "estimator", "cov_type", "estimate", "bias_correction", "std_error"]
COMPARED += ["statistic", "df", "p_value", "conf_low", "conf_high"]


def compared(result: Estimates, alpha: float) -> list[tuple[Any, ...]]:
    """Each effect's row, with the columns `COMPARED`."""
    columns = [*(getattr(result, name) for name in COMPARED[3:-2]), *result.interval(alpha)]
    return [
        (term, *result.method[:2], *row) for term, *row in zip(result.terms, *columns, strict=True)
    ]


def comparison(results: list[Estimates], alpha: float) -> pd.DataFrame:
    """One row for each effect and method."""
    by_effect = zip(*(compared(result, alpha) for result in results), strict=True)
    return pd.DataFrame([row for rows in by_effect for row in rows], columns=COMPARED)
