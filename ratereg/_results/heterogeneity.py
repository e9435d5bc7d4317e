"""Whether the effects of subgroups differ."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._base.linalg import Array, divide
from .._estimation.covariance import differences
from .._estimation.residuals import minus_control
from .._fitting.fitted import FittedExperiment


def _scores(fitted: FittedExperiment) -> Array:
    """Each cluster's contribution to the error of each effect, of shape (clusters, effects)."""
    data, design = fitted.sample.require_data("heterogeneity()"), fitted.sample.design
    first, regression = data.randomization_units()[0], fitted.regression
    stratum = data.stratum_codes[first]
    scores = design.scores(regression, fitted.method, stratum, data.arm[first])
    scores = minus_control(scores)
    if design.small.any():
        # A small stratum's clusters share its distance from the others.
        effects = minus_control(regression.fits.intercept)
        effects = (effects - design.shares @ effects) / np.sqrt(design.units.sum(1))[:, None]
        scores = np.where(design.small[stratum, None], effects[stratum], scores)
    return scores * design.shares[stratum, None]


def _correlation(groups: Sequence[tuple[FittedExperiment, int]]) -> Array:
    """That of the subgroups' estimates, which is zero but for the clusters that they share."""
    if not groups[0][0].original.design.clusters:
        return np.eye(len(groups))
    columns = [
        pd.Series(_scores(fitted)[:, k], fitted.original.require_data("heterogeneity()").clusters)
        for fitted, k in groups
    ]
    scores = pd.concat(columns, axis=1, sort=False).fillna(0).to_numpy(float)
    lengths = np.linalg.norm(scores, axis=0)
    scores = divide(scores, lengths, lengths > 0)
    return np.where(np.eye(len(groups)), 1, scores.T @ scores)


def equal_effects(groups: Sequence[tuple[FittedExperiment, int]]) -> tuple[float, int, float]:
    """Wald's statistic, its df and its p-value, from each subgroup's record and its effect there.

    They are NaN where some standard error is zero, or there is one subgroup.
    """
    from scipy.special import chdtrc

    estimate, error = np.array(
        [[f.estimates.estimate[k], f.estimates.std_error[k]] for f, k in groups]
    ).T
    df = len(groups) - 1
    if not (df and error.all()):
        return np.nan, df, np.nan
    contrasts = differences(df + 1)
    scale, gaps = np.sqrt(contrasts**2 @ error**2), contrasts @ estimate
    contrasts *= error / scale[:, None]
    cov = contrasts @ _correlation(groups) @ contrasts.T
    if np.linalg.eigvalsh(cov)[0] < 1e-12:
        return np.nan, df, np.nan
    statistic = float(gaps / scale @ np.linalg.solve(cov, gaps / scale))
    return statistic, df, float(chdtrc(df, statistic))
