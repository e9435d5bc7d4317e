"""Checks of the clusters and the weights."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._base.messages import Remark, count, listing, show
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._fitting.fixed_weights import opposite_trends
from .._methods.designs import Design
from .variance import check_advice

MIN_CLUSTERS = 10
# A bias of this many standard errors would lower the coverage of a 95% interval to 92%.
MAX_BIAS = 0.5
# If fewer units or clusters than this carry the weight, Satterthwaite's df are too large.
MIN_EFFECTIVE_UNITS = 5


def mixed_clusters(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Say if treatment varies within clusters, unless a factor of a factorial design does not."""
    data, arms = fitted.original.require_data("cluster="), fitted.info.arms
    mixed = data.mixed_clusters(data.arm)
    factors = arms.codes if isinstance(arms, pd.MultiIndex) else []
    assert data.cluster is not None
    if len(mixed) and all(len(data.mixed_clusters(codes[data.arm])) for codes in factors):
        fact = (
            f"The treatment varies inside {count(len(mixed), 'cluster')} of "
            f"{fitted.info.cluster_name!r} ({listing(mixed)}), so these clusters were not the "
            "units of randomization."
        )
        # If the rows were assigned one by one, this many clusters would have several arms.
        shares = fitted.info.counts.sum(0) / fitted.info.nobs
        expected = (1 - (shares[:, None] ** np.bincount(data.cluster)).sum(0)).sum()
        yield (
            Remark(fact)
            if len(mixed) > expected / 2
            else (
                f"{fact} Most clusters have a single arm, so some rows may have the wrong "
                "treatment or cluster. Check those columns."
            )
        )


def few_clusters(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn if an arm has too few clusters for a reliable standard error."""
    design = fitted.original.design
    per_arm = design.units.sum(0)
    if per_arm.min() < MIN_CLUSTERS:
        yield (
            f"There are few clusters: {per_arm.min()} in arm "
            f"{show(fitted.info.arms[per_arm.argmin()])} and {design.clusters:,} in all. "
            "The standard error is itself noisy, and CR0 and CR1 are too small, so keep the "
            f"default. {check_advice(result)}."
        )


def _ratio_bias(design: Design, size_cv: Array | float) -> float:
    """How many standard errors the bias can reach if the units' sizes vary this much by stratum."""
    # A mean over k of a stratum's K units is a ratio, whose bias is at most about
    # (1/k - 1/K) CV(size) SD(unit effect). That bias remains with many strata, while the
    # standard error, about 2 SD(unit effect) / √G, shrinks.
    bias = design.shares @ (size_cv * (1 / design.units.min(1) - 1 / design.units.sum(1)))
    return float(bias * np.sqrt(design.units.sum()) / 2) if len(design.units) > 1 else 0.0


def _unbiased_advice(fitted: FittedExperiment, result: Estimates) -> str:
    if ridge := fitted.available.ridge_advice(fitted.choices):
        return f"Use {ridge}, or estimator='loop', which are both unbiased."
    if "loop" in fitted.available.estimators:
        return "Use estimator='loop', which does not have this bias."
    if result.fit.on_dask:
        return "Fit data.compute() with estimator='loop', which is unbiased."
    return (
        "Merge strata, or compare with a fit without strata=, which is valid if all strata have "
        "the same assignment probabilities."
    )


def unequal_clusters(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn of the ratio bias that arises in small strata of clusters of unequal size."""
    if _ratio_bias(result.fit.design, result.fit.design.size_cv) > MAX_BIAS:
        yield (
            "Each stratum has few clusters in an arm, and they differ in size. If the outcome or "
            "the effect varies with a cluster's size, the estimate is biased, and more strata do "
            "not help. " + _unbiased_advice(fitted, result)
        )


def unequal_weights(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn of the same bias in small strata of units with unequal weights."""
    design, total = result.fit.design, result.fit.outcome_cells.weight_sum
    # The spread of the arms' mean weights estimates that of the units' weights, also on Dask.
    share, arms = total / total.sum(1, keepdims=True), total.shape[1]
    size = design.counts.sum(1)
    squares = (share**2 / design.counts).sum(1) * size - 1
    cv = np.sqrt(np.maximum(squares, 0) * (size - 1) / (arms - 1))
    # Inverse probabilities of assignment give the arms equal totals, and cause no bias.
    cv *= np.ptp(share, axis=1) > 1e-3
    if _ratio_bias(design, cv) > MAX_BIAS or _ratio_bias(design, cv * design.small) > MAX_BIAS / 4:
        yield (
            f"The weights {design.weights_name!r} differ within small strata, where this estimator "
            "in effect gives each unit its stratum's mean weight. If the effect varies with the "
            "weights, the estimate is biased, and more strata do not help. "
            + _unbiased_advice(fitted, result)
        )


def inverse_probability_weights(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn if an estimator of totals may have been given inverse probabilities of assignment."""
    if result.fit.fitted_to and opposite_trends(fitted.original.require_data("weights=")):
        yield (
            f"The outcome rises with the weights {fitted.info.weights_name!r} in one arm and falls "
            "in another, as it does if they are inverse probabilities of assignment. If they are, "
            f"estimator={fitted.method.estimator!r} is biased, since it takes the weights as fixed "
            "in advance. Use estimator='ols' then."
        )


def concentrated_weight(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn if a few heavily weighted units or large clusters dominate the variance."""
    data, design = fitted.sample.data, result.fit.design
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
            "degrees of freedom, so the interval may be too short. "
            f"{check_advice(result)}{fix}."
        )
