"""Checks of the clusters and the weights."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._base.messages import count, listing, show
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment

MIN_CLUSTERS = 10
# If fewer units or clusters than this carry the weight, Satterthwaite's df are too large.
MIN_EFFECTIVE_UNITS = 5


def mixed_clusters(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn if treatment varies within clusters, unless a factor of a factorial design does not."""
    data, arms = fitted.original.require_data("cluster="), result.info.arms
    mixed = data.mixed_clusters(data.arm)
    factors = arms.codes if isinstance(arms, pd.MultiIndex) else []
    if len(mixed) and all(len(data.mixed_clusters(codes[data.arm])) for codes in factors):
        yield (
            f"The treatment varies inside {count(len(mixed), 'cluster')} of "
            f"{result.info.cluster_name!r} ({listing(mixed)}), so these clusters were not "
            "the units of randomization. Check the treatment column; if you randomized within "
            "these groups, use strata= instead of cluster=."
        )


def few_clusters(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn if an arm has too few clusters for a reliable standard error."""
    per_arm = result.design.units.sum(0)
    if per_arm.min() < MIN_CLUSTERS:
        yield (
            f"There are few clusters: {per_arm.min()} in arm "
            f"{show(result.info.arms[per_arm.argmin()])} and {result.design.clusters:,} in all. "
            "The standard error is itself noisy, and CR0 and CR1 are too small. Keep the default "
            "standard error, and check the p-value with randomization_test()."
        )


def unequal_clusters(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn of the ratio bias that arises in small strata of clusters of unequal size."""
    design = result.design
    # A mean over k of a stratum's K clusters is a ratio, whose bias is at most about
    # (1/k - 1/K) CV(size) SD(cluster effect). That bias remains with many strata, while the
    # standard error, about 2 SD(cluster effect) / √G, shrinks.
    bias = design.shares @ (design.size_cv * (1 / design.units.min(1) - 1 / design.units.sum(1)))
    if design.strata_name is not None and bias * np.sqrt(design.clusters) / 2 > 0.5:
        fix = (
            "Merge strata, or compare with a fit without strata=, which is valid if all strata "
            "have the same assignment probabilities."
        )
        if ridge := result.available.ridge_advice(fitted.choices):
            fix = f"Use {ridge}, or estimator='loop': both use cluster totals and are unbiased."
        yield (
            "Each stratum has few clusters, of unequal size. If the outcome or the effect "
            "varies with a cluster's size, the estimate is biased, and more strata do not help. "
            + fix
        )


def concentrated_weight(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn if a few heavily weighted units or large clusters dominate the variance."""
    data, design = fitted.sample.data, result.design
    if data is None:
        return
    # Satterthwaite's df assume that a heavily weighted row is a precise one, and that a cluster's
    # rows are independent. Here every unit or cluster is assumed to be equally noisy.
    arms = len(design.counts[0])
    cell = data.stratum_codes * arms + data.arm
    weights = np.ones(len(cell)) if data.weights is None else data.weights
    share = weights / np.bincount(cell, weights)[cell] * design.shares[cell // arms]
    arm = data.arm
    if data.cluster is not None:
        share = np.bincount(data.cluster.astype(int) * arms + arm, share)
        arm = np.arange(len(share)) % arms
    second, fourth = (np.bincount(arm, share**power) for power in (2, 4))
    effective = (second[1:] + second[0]) ** 2 / (fourth[1:] + fourth[0])
    few = np.flatnonzero((effective < MIN_EFFECTIVE_UNITS) & (result.df > 3 * effective))
    if len(few):
        what = "heavily weighted units" if data.cluster is None else "large clusters"
        fix = "" if data.weights is None else ", or cap the weights"
        yield (
            f"The variance of {listing([result.terms[k] for k in few])} may be dominated by a few "
            f"{what}. Their effective number is about {int(effective[few].min())}, far below the "
            "degrees of freedom, so the interval may be too short. Check the result with "
            f"randomization_test(){fix}."
        )
