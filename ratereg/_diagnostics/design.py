"""Checks of the clusters and the weights."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._base.messages import Note, count, listing, show
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._fitting.fixed_weights import opposite_trends
from .._inputs.model_data import ModelData
from .._methods.designs import Design
from .variance import how_to_check, list_terms

# An arm with fewer clusters than this has an unreliable standard error.
MIN_CLUSTERS = 10
# Mixed clusters suggest errors in the data if there are at most this share of the number that
# assigning the rows one by one would give.
MIN_MIXED_SHARE = 0.5
# A bias of this many standard errors would lower the coverage of a 95% interval to 92%.
MAX_BIAS = 0.5
# With weights, this stricter limit applies to the part of the bias that comes from strata with a
# single unit in an arm, such as pairs. The quarter is a rule of thumb, and has no derivation.
MAX_BIAS_IN_SMALL_STRATA = MAX_BIAS / 4
# The arms of a stratum have equal total weights if their shares differ by no more than this.
_EQUAL_SHARES = 1e-3
# If fewer units or clusters than this carry the weight, Satterthwaite's df are too large.
MIN_EFFECTIVE_UNITS = 5
# The df may still be this many times the effective number of units or clusters.
MAX_DF_PER_EFFECTIVE_UNIT = 3


def _has_cluster_level_factor(data: ModelData, arms: pd.Index) -> bool:
    """Whether the treatment is factorial, and one of its factors is constant in every cluster."""
    if not isinstance(arms, pd.MultiIndex):
        return False
    return any(len(data.mixed_clusters(codes[data.arm])) == 0 for codes in arms.codes)


def mixed_clusters(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Say if treatment varies within clusters, unless a factor of a factorial design does not."""
    info = fitted.info
    data = fitted.original.require_data("cluster=")
    assert data.cluster is not None
    mixed = data.mixed_clusters(data.arm)
    if len(mixed) == 0 or _has_cluster_level_factor(data, info.arms):
        return
    not_randomized = (
        f"The treatment varies inside {count(len(mixed), 'cluster')} of {info.cluster_name!r} "
        f"({listing(mixed)}), so these clusters were not the units of randomization."
    )
    # If the rows were assigned one by one, this many clusters would have several arms.
    shares = info.counts.sum(0) / info.nobs
    chance_of_one_arm = (shares[:, None] ** np.bincount(data.cluster)).sum(0)
    expected = (1 - chance_of_one_arm).sum()
    if len(mixed) > MIN_MIXED_SHARE * expected:
        yield Note(kind, not_randomized, warns=False)
    else:
        yield Note(
            kind,
            f"{not_randomized} Most clusters have a single arm, so some rows may have the wrong "
            "treatment or cluster. Check those columns.",
        )


def few_clusters(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Warn if an arm has too few clusters for a reliable standard error."""
    design = fitted.original.design
    per_arm = design.units.sum(0)
    if per_arm.min() < MIN_CLUSTERS:
        yield Note(
            kind,
            f"There are few clusters: {per_arm.min()} in arm "
            f"{show(fitted.info.arms[per_arm.argmin()])} and {design.clusters:,} in all. "
            "The standard error is itself noisy, and CR0 and CR1 are too small, so keep the "
            f"default. {how_to_check(estimates)}.",
        )


def _ratio_bias(design: Design, size_cv: Array | float) -> float:
    """How many standard errors the bias can reach, given how much the units' sizes vary.

    ``size_cv`` is the coefficient of variation of the sizes in each stratum.
    """
    if len(design.units) == 1:
        return 0.0
    # A mean over k of a stratum's K units is a ratio, whose bias is at most about
    # (1/k - 1/K) CV(size) SD(unit effect). That bias remains with many strata, while the
    # standard error, about 2 SD(unit effect) / √G for G units in all, shrinks.
    bias = design.shares @ (size_cv * (1 / design.units.min(1) - 1 / design.units.sum(1)))
    return float(bias * np.sqrt(design.units.sum()) / 2)


def _weight_cv(counts: Array, weight_sums: Array) -> Array:
    """Estimate the coefficient of variation of the weights in each stratum, from its cells.

    The estimate uses the spread of the arms' mean weights, which is also known on Dask.
    """
    arms = weight_sums.shape[1]
    share = weight_sums / weight_sums.sum(1, keepdims=True)
    size = counts.sum(1)
    between_arms = (share**2 / counts).sum(1) * size - 1
    cv = np.sqrt(np.maximum(between_arms, 0) * (size - 1) / (arms - 1))
    # Inverse probabilities of assignment give the arms equal totals, and cause no bias.
    cv *= np.ptp(share, axis=1) > _EQUAL_SHARES
    return np.asarray(cv)


def cluster_sizes_cause_bias(fitted: FittedExperiment) -> bool:
    """Whether clusters of unequal size in small strata can seriously bias a mean of the rows."""
    design = fitted.original.design
    return _ratio_bias(design, design.size_cv) > MAX_BIAS


def weights_cause_bias(fitted: FittedExperiment) -> bool:
    """Whether unequal weights in small strata can seriously bias a weighted mean of the rows."""
    design = fitted.original.design
    cv = _weight_cv(design.counts, fitted.original.cells.outcome_only.weight_sum)
    if _ratio_bias(design, cv) > MAX_BIAS:
        return True
    return _ratio_bias(design, cv * design.small) > MAX_BIAS_IN_SMALL_STRATA


def _unbiased_advice(fitted: FittedExperiment, estimates: Estimates) -> str:
    """The sentence that says how to avoid the ratio bias."""
    if ridge := fitted.available.ridge_advice(fitted.choices):
        return f"Use {ridge}, or estimator='loop', which are both unbiased."
    if "loop" in fitted.available.estimators:
        return "Use estimator='loop', which does not have this bias."
    if estimates.fit.on_dask:
        return "Fit data.compute() with estimator='loop', which is unbiased."
    return (
        "Merge strata, or compare with a fit without strata=, which is valid if all strata have "
        "the same assignment probabilities."
    )


def unequal_clusters(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Warn of the ratio bias that arises in small strata of clusters of unequal size."""
    if cluster_sizes_cause_bias(fitted):
        yield Note(
            kind,
            "Each stratum has few clusters in an arm, and they differ in size. If the outcome or "
            "the effect varies with a cluster's size, the estimate is biased, and more strata do "
            f"not help. {_unbiased_advice(fitted, estimates)}",
        )


def unequal_weights(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Warn of the ratio bias that arises in small strata of units with unequal weights."""
    if weights_cause_bias(fitted):
        yield Note(
            kind,
            f"The weights {fitted.original.design.weights_name!r} differ within small strata, "
            "where this estimator in effect gives each unit its stratum's mean weight. If the "
            "effect varies with the weights, the estimate is biased, and more strata do not help. "
            f"{_unbiased_advice(fitted, estimates)}",
        )


def inverse_probability_weights(
    kind: str, fitted: FittedExperiment, estimates: Estimates
) -> Iterator[Note]:
    """Warn if an estimator of totals may have been given inverse probabilities of assignment."""
    if estimates.fit.fitted_to and opposite_trends(fitted.original.require_data("weights=")):
        yield Note(
            kind,
            f"The outcome rises with the weights {fitted.info.weights_name!r} in one arm and falls "
            "in another, as it does if they are inverse probabilities of assignment. If they are, "
            f"estimator={fitted.method.estimator!r} is biased, since it takes the weights as fixed "
            "in advance. Use estimator='ols' then.",
        )


def _effective_units(data: ModelData, design: Design) -> Array:
    """For each effect, the effective number of units or clusters that carry its variance.

    Satterthwaite's df assume that a heavily weighted row is a precise one, and that a cluster's
    rows are independent. Here every unit or cluster is assumed to be equally noisy.
    """
    arms = design.counts.shape[1]
    cell = data.stratum_codes * arms + data.arm
    weights = np.ones(len(cell)) if data.weights is None else data.weights
    # This is each row's share of its arm's mean and, with clusters, then each cluster's share.
    share = weights / np.bincount(cell, weights)[cell] * design.shares[cell // arms]
    arm = data.arm
    if data.cluster is not None:
        share = np.bincount(data.cluster.astype(int) * arms + arm, share)
        arm = np.arange(len(share)) % arms
    squares = np.bincount(arm, share**2)
    fourth_powers = np.bincount(arm, share**4)
    return np.asarray((squares[1:] + squares[0]) ** 2 / (fourth_powers[1:] + fourth_powers[0]))


def concentrated_weight(
    kind: str, fitted: FittedExperiment, estimates: Estimates
) -> Iterator[Note]:
    """Warn if a few heavily weighted units or large clusters dominate the variance."""
    data = fitted.sample.data
    if data is None:
        return
    effective = _effective_units(data, fitted.original.design)
    df_too_large = estimates.df > MAX_DF_PER_EFFECTIVE_UNIT * effective
    dominated = np.flatnonzero((effective < MIN_EFFECTIVE_UNITS) & df_too_large)
    if len(dominated) == 0:
        return
    units = "heavily weighted units" if data.cluster is None else "large clusters"
    advice = how_to_check(estimates)
    if data.weights is not None:
        advice += ", or cap the weights"
    yield Note(
        kind,
        f"The variance of {list_terms(estimates, dominated)} may be dominated by a few {units}. "
        f"Their effective number is about {int(effective[dominated].min())}, far below the "
        f"degrees of freedom, so the interval may be too short. {advice}.",
    )
