"""A Wald test that an effect is the same in all subgroups."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._base.options import POPULATION
from .._estimands.base import Estimand
from .._fitting.fitted import FittedExperiment
from .._fitting.population import contributions
from .._methods.inference import hotelling
from .._regression.covariance import differences


class EqualityTest(NamedTuple):
    """The Wald statistic and its df, with the p-value and the denominator df of the F test."""

    statistic: float
    df: int
    p_value: float
    df_denom: float


def _cluster_scores(estimand: Estimand, term: int) -> pd.Series:
    """Each cluster's contribution to the error of one estimate, by the cluster's label."""
    contrasts, residual_scale = estimand.linearization
    first, *others = (
        _scores_in_fit(fitted, contrast, residual_scale)
        for fitted, contrast in estimand.fits_behind(contrasts[term])
    )
    return pd.concat([first, *others]).groupby(level=0, sort=False).sum() if others else first


def _scores_in_fit(
    fitted: FittedExperiment, contrast: Array, residual_scale: Array | None
) -> pd.Series:
    """`_cluster_scores`, for a contrast of one fit's effects."""
    data = fitted.sample.require_data("heterogeneity()")
    design = fitted.sample.design
    stratum = data.per_cluster(data.stratum_codes)
    arm = data.per_cluster(data.arm)
    of_means = fitted.contrasts_of_means(contrast)
    if residual_scale is not None:
        of_means = of_means * residual_scale
    scores = design.scores(fitted.regression, fitted.method, stratum, arm) @ of_means
    if design.small.any():
        # The clusters of a small stratum share the deviation of its effect from the overall effect.
        solution = fitted.regression.solution
        effects = solution.intercept @ of_means + solution.origin[:, -1] * of_means.sum()
        deviations = (effects - design.shares @ effects) / np.sqrt(design.units.sum(1))
        scores = np.where(design.small[stratum], deviations[stratum], scores)
    scores = scores * design.shares[stratum]
    if fitted.method.target == POPULATION:
        predictor = fitted.sample.predictor_of(fitted.method.estimator)
        sampled = contributions(predictor, design, fitted.sample.cell_shares, data)
        scores = scores + sampled.predictions @ of_means
    return pd.Series(scores, fitted.original.require_data("heterogeneity()").clusters)


def _correlation(groups: Sequence[tuple[Estimand, int]]) -> Array:
    """The correlation of the subgroups' estimates, which arises only from shared clusters."""
    first_estimand, _ = groups[0]
    if not first_estimand.fitted.original.design.clusters:
        return np.eye(len(groups))
    from scipy.sparse import csr_array

    columns = [_cluster_scores(estimand, term) for estimand, term in groups]
    unit_length = [column.to_numpy() / (np.linalg.norm(column) or 1) for column in columns]
    # A cluster is in few subgroups, so a dense matrix of clusters by subgroups would be wasteful.
    cluster, _ = pd.concat(columns).index.factorize()
    subgroup = np.arange(len(groups)).repeat([len(column) for column in columns])
    scores = csr_array((np.concatenate(unit_length), (cluster, subgroup)))
    # The diagonal is exactly one, even for a subgroup whose scores are all zero.
    return np.where(np.eye(len(groups)), 1, (scores.T @ scores).toarray())


def _df(estimand: Estimand, term: int) -> float:
    """An estimate's df; Satterthwaite's if the distribution is normal only by default."""
    if np.isinf(estimand.estimates.df[term]) and not estimand.fitted.choices.dist:
        estimand = estimand.using(dist="satterthwaite")
    return float(estimand.estimates.df[term])


def _welch(statistic: float, std_error: Array, df: Array) -> tuple[float, float]:
    """Welch's (1951) F and its denominator df, for independent estimates."""
    k = len(std_error)
    # Only relative precisions matter, and these cannot overflow.
    precision = (std_error.min() / std_error) ** 2
    # This is Λ on the manual's page on methods.
    spread = ((1 - precision / precision.sum()) ** 2 / df).sum()
    f = statistic / ((k - 1) * (1 + 2 * (k - 2) * spread / (k**2 - 1)))
    df_denom = (k**2 - 1) / (3 * spread) if spread else np.inf
    return f, df_denom


def _wald_statistic(estimate: Array, std_error: Array, correlation: Array) -> float | None:
    """Wald's statistic for equal estimates; None if their differences' covariance is singular."""
    # Each difference from the first subgroup is standardized, so the outcome's scale cannot matter.
    contrasts = differences(len(estimate))
    scale = np.sqrt(contrasts**2 @ std_error**2)
    z = contrasts @ estimate / scale
    standardized = contrasts * (std_error / scale[:, None])
    cov = standardized @ correlation @ standardized.T
    smallest_eigenvalue = np.linalg.eigvalsh(cov)[0]
    if smallest_eigenvalue < 1e-12:
        return None
    return float(z @ np.linalg.solve(cov, z))


def equal_effects(groups: Sequence[tuple[Estimand, int]]) -> EqualityTest:
    """Test that the subgroups' estimates have the same expectation.

    ``groups`` has each subgroup's estimand, with the position of the estimate. The results are
    NaN if there is only one subgroup, or if the subgroups share too few clusters.
    """
    from scipy.special import chdtrc, fdtrc

    rank = len(groups) - 1
    if rank < 1:
        return EqualityTest(np.nan, 0, np.nan, np.nan)
    estimate = np.array([estimand.estimates.estimate[term] for estimand, term in groups])
    std_error = np.array([estimand.estimates.std_error[term] for estimand, term in groups])
    correlation = _correlation(groups)
    statistic = _wald_statistic(estimate, std_error, correlation)
    if statistic is None:
        return EqualityTest(np.nan, rank, np.nan, np.nan)

    df = np.array([_df(estimand, term) for estimand, term in groups])
    if np.isinf(df).all():
        return EqualityTest(statistic, rank, float(chdtrc(rank, statistic)), np.inf)
    independent = np.count_nonzero(correlation) == len(groups)
    if independent:
        f, df_denom = _welch(statistic, std_error, df)
    elif df.min() >= rank:
        f, df_denom = hotelling(statistic, rank, df.min())
    else:
        return EqualityTest(statistic, rank, np.nan, np.nan)
    return EqualityTest(statistic, rank, float(fdtrc(rank, df_denom, f)), df_denom)
