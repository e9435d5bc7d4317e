"""A Wald test that an effect is the same in all subgroups."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._estimation.covariance import differences
from .._estimation.residuals import minus_control
from .._fitting.fitted import FittedExperiment


def _cluster_scores(fitted: FittedExperiment, effect: int) -> pd.Series:
    """Each cluster's contribution to the error of one effect, by the cluster's label."""
    data, design = fitted.sample.require_data("heterogeneity()"), fitted.sample.design
    first, regression = data.randomization_units()[0], fitted.regression
    stratum = data.stratum_codes[first]
    scores = minus_control(design.scores(regression, fitted.method, stratum, data.arm[first]))
    if design.small.any():
        # The clusters of a small stratum share the deviation of its effect from the overall effect.
        effects = minus_control(regression.fits.intercept)
        effects = (effects - design.shares @ effects) / np.sqrt(design.units.sum(1))[:, None]
        scores = np.where(design.small[stratum, None], effects[stratum], scores)
    labels = fitted.original.require_data("heterogeneity()").clusters
    return pd.Series(scores[:, effect] * design.shares[stratum], labels)


def _correlation(groups: Sequence[tuple[FittedExperiment, int]]) -> Array:
    """The correlation of the subgroups' estimates, which arises only from shared clusters."""
    if not groups[0][0].original.design.clusters:
        return np.eye(len(groups))
    from scipy.sparse import csr_array

    columns = [_cluster_scores(fitted, effect) for fitted, effect in groups]
    # A cluster is in few subgroups, so a dense matrix of clusters by subgroups would be wasteful.
    unit_length = [column.to_numpy() / (np.linalg.norm(column) or 1) for column in columns]
    cluster = pd.concat(columns).index.factorize()[0]
    subgroup = np.arange(len(groups)).repeat([len(column) for column in columns])
    scores = csr_array((np.concatenate(unit_length), (cluster, subgroup)))
    return np.where(np.eye(len(groups)), 1, (scores.T @ scores).toarray())


def equal_effects(groups: Sequence[tuple[FittedExperiment, int]]) -> tuple[float, int, float]:
    """Return the Wald statistic, its df and its p-value.

    ``groups`` has each subgroup's fit, with the position of the effect in that fit. The statistic
    and the p-value are NaN if a standard error is zero, or if there is only one subgroup.
    """
    from scipy.special import chdtrc

    estimate = np.array([fitted.estimates.estimate[k] for fitted, k in groups])
    error, df = np.array([fitted.estimates.std_error[k] for fitted, k in groups]), len(groups) - 1
    if not (df and error.all()):
        return np.nan, df, np.nan
    # Each difference from the first subgroup is standardized, so the outcome's scale cannot matter.
    contrasts = differences(df + 1)
    scale = np.sqrt(contrasts**2 @ error**2)
    z = contrasts @ estimate / scale
    contrasts *= error / scale[:, None]
    cov = contrasts @ _correlation(groups) @ contrasts.T
    if np.linalg.eigvalsh(cov)[0] < 1e-12:
        return np.nan, df, np.nan
    statistic = float(z @ np.linalg.solve(cov, z))
    return statistic, df, float(chdtrc(df, statistic))
