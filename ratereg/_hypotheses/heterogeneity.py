"""A Wald test that an effect is the same in all subgroups."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._estimands.base import Estimand
from .._methods.inference import hotelling
from .._regression.covariance import differences


def _cluster_scores(estimand: Estimand, term: int) -> pd.Series:
    """Each cluster's contribution to the error of one estimate, by the cluster's label."""
    fitted, (contrasts, residual_scale) = estimand.working_fit, estimand.linearization
    data, design = fitted.sample.require_data("heterogeneity()"), fitted.sample.design
    first, regression = data.randomization_units()[0], fitted.regression
    stratum, of_means = data.stratum_codes[first], fitted.contrasts_of_means(contrasts[term])
    of_means = of_means if residual_scale is None else of_means * residual_scale
    scores = design.scores(regression, fitted.method, stratum, data.arm[first]) @ of_means
    if design.small.any():
        # The clusters of a small stratum share the deviation of its effect from the overall effect.
        solution = regression.solution
        effects = solution.intercept @ of_means + solution.origin[:, -1] * of_means.sum()
        effects = (effects - design.shares @ effects) / np.sqrt(design.units.sum(1))
        scores = np.where(design.small[stratum], effects[stratum], scores)
    labels = fitted.original.require_data("heterogeneity()").clusters
    return pd.Series(scores * design.shares[stratum], labels)


def _correlation(groups: Sequence[tuple[Estimand, int]]) -> Array:
    """The correlation of the subgroups' estimates, which arises only from shared clusters."""
    if not groups[0][0].fitted.original.design.clusters:
        return np.eye(len(groups))
    from scipy.sparse import csr_array

    columns = [_cluster_scores(*group) for group in groups]
    # A cluster is in few subgroups, so a dense matrix of clusters by subgroups would be wasteful.
    unit_length = [column.to_numpy() / (np.linalg.norm(column) or 1) for column in columns]
    cluster = pd.concat(columns).index.factorize()[0]
    subgroup = np.arange(len(groups)).repeat([len(column) for column in columns])
    scores = csr_array((np.concatenate(unit_length), (cluster, subgroup)))
    return np.where(np.eye(len(groups)), 1, (scores.T @ scores).toarray())


def _df(estimand: Estimand, term: int) -> float:
    """An estimate's df; Satterthwaite's if the distribution is normal only by default."""
    if estimand.fitted.method.dist == "normal" and not estimand.fitted.choices.dist:
        estimand = estimand.using(dist="satterthwaite")
    return float(estimand.estimates.df[term])


def _welch(statistic: float, error: Array, df: Array) -> tuple[float, float]:
    """Welch's (1951) F and its denominator df, for independent estimates."""
    k, precision = len(error), (error.min() / error) ** 2
    spread = ((1 - precision / precision.sum()) ** 2 / df).sum()
    f = statistic / ((k - 1) * (1 + 2 * (k - 2) * spread / (k**2 - 1)))
    return f, (k**2 - 1) / (3 * spread) if spread else np.inf


def equal_effects(
    groups: Sequence[tuple[Estimand, int]],
) -> tuple[float, int, float, float]:
    """Return the Wald statistic, its df, the p-value and the denominator df of the F test.

    ``groups`` has each subgroup's estimand, with the position of the estimate. The results are
    NaN if there is only one subgroup, or if the subgroups share too few clusters.
    """
    from scipy.special import chdtrc, fdtrc

    if (rank := len(groups) - 1) < 1:
        return np.nan, 0, np.nan, np.nan
    estimate = np.array([estimand.estimates.estimate[k] for estimand, k in groups])
    error = np.array([estimand.estimates.std_error[k] for estimand, k in groups])
    # Each difference from the first subgroup is standardized, so the outcome's scale cannot matter.
    contrasts, correlation = differences(rank + 1), _correlation(groups)
    scale = np.sqrt(contrasts**2 @ error**2)
    z = contrasts @ estimate / scale
    contrasts *= error / scale[:, None]
    cov = contrasts @ correlation @ contrasts.T
    if np.linalg.eigvalsh(cov)[0] < 1e-12:
        return np.nan, rank, np.nan, np.nan
    statistic, df = float(z @ np.linalg.solve(cov, z)), np.array([_df(*group) for group in groups])
    if np.isinf(df).all():
        return statistic, rank, float(chdtrc(rank, statistic)), np.inf
    if np.count_nonzero(correlation) == len(groups):
        f, df_denom = _welch(statistic, error, df)
    elif df.min() >= rank:
        f, df_denom = hotelling(statistic, rank, df.min())
    else:
        return statistic, rank, np.nan, np.nan
    return statistic, rank, float(fdtrc(rank, df_denom, f)), df_denom
