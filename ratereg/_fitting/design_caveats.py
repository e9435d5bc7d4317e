"""The reasons to doubt a fit that lie in its clusters or weights."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from .._base.messages import count, join, listing, show
from .._inputs.model_data import ModelData
from .estimates import Estimates
from .experiment import Experiment

MIN_CLUSTERS = 10
# With the weight on fewer units or clusters than this, Satterthwaite's df are too many.
MIN_EFFECTIVE = 5


def design_caveats(experiment: Experiment, result: Estimates) -> list[str]:
    """All that is doubtful about the clusters and the weights."""
    return [*_clusters(experiment), *_uneven_clusters(result), *_concentrated(experiment, result)]


def ridge_advice(result: Estimates) -> str:
    """How to ask for ridge, undoing those of the user's choices that stand in its way."""
    if not (advice := result.available.ridge_advice()):
        return ""
    own = replace(result.available.behind("ridge"), interacted=True).resolve("ridge")
    undo = [f"cov_type={own.cov_type!r}"] * (
        result.options.get("cov_type") not in (None, own.cov_type)
    )
    undo += [f"dist={own.dist!r}"] * (result.options.get("dist") == "normal")
    return join([advice, *undo])


def _assigned_in_part(data: ModelData) -> bool:
    """Whether some factor of a factorial treatment is constant inside every cluster."""
    arms = data.info.arms
    parts = arms.codes if isinstance(arms, pd.MultiIndex) else []
    return any(not len(data.mixed_clusters(codes[data.arm])) for codes in parts)


def _clusters(experiment: Experiment) -> Iterator[str]:
    data, info = experiment.data, experiment.info
    if data is None or data.clusters is None:
        return
    mixed = data.mixed_clusters(data.arm)
    if len(mixed) and not _assigned_in_part(data):
        yield (
            f"The treatment varies inside {count(len(mixed), 'cluster')} of "
            f"{info.cluster_name!r} ({listing(mixed)}), so these were not assigned as wholes. "
            "Check the treatment column; if you randomized within these groups, use strata= "
            "instead of cluster=."
        )
    per_arm = experiment.analysis.design.units.sum(0)
    if per_arm.min() < MIN_CLUSTERS:
        yield (
            f"There are few clusters: {per_arm.min()} in arm {show(info.arms[per_arm.argmin()])}"
            f" and {len(data.clusters):,} in all. The standard error is itself noisy, and CR0 "
            "and CR1 are too small. Keep the default standard error, and check the p-value with "
            "randomization_test()."
        )


def _uneven_clusters(result: Estimates) -> Iterator[str]:
    design = result.design
    if result.on_totals or not design.clusters or result.info.strata is None:
        return
    # A mean over k of a stratum's K clusters is a ratio, whose bias is at most about
    # (1/k - 1/K) CV(size) SD(cluster effect). Over many strata that stays, while the standard
    # error, about 2 SD(cluster effect) / √G, shrinks.
    bias = design.shares @ (design.variation * (1 / design.units.min(1) - 1 / design.units.sum(1)))
    if bias * np.sqrt(design.clusters) / 2 > 0.5:
        mend = (
            "Merge strata, or compare with a fit without strata=, which is valid if all have the "
            "same share in each arm."
        )
        if result.available.totals and (ridge := ridge_advice(result)):
            mend = f"Use {ridge}, or estimator='loop': on the clusters' totals they are unbiased."
        yield (
            "The strata hold few clusters, and of unequal size. If the outcome or the effect "
            "varies with a cluster's size, the estimate is biased, and more strata do not help. "
            f"{mend}"
        )


def _concentrated(experiment: Experiment, result: Estimates) -> Iterator[str]:
    data, design = experiment.data, result.design
    if data is None or result.on_totals or (data.weights is None and data.cluster is None):
        return
    # Satterthwaite's df take a heavy row to be a precise one, and a cluster's rows to be
    # independent. Here each unit or cluster is taken to be as noisy as any other.
    arms = len(design.counts[0])
    cell = data.stratum_codes * arms + data.arm
    weight_sum = np.ones(len(cell)) if data.weights is None else data.weights
    share = weight_sum / np.bincount(cell, weight_sum)[cell] * design.shares[cell // arms]
    arm = data.arm
    if data.cluster is not None:
        share = np.bincount(data.cluster.astype(int) * arms + arm, share)
        arm = np.arange(len(share)) % arms
    second, fourth = (np.bincount(arm, share**power) for power in (2, 4))
    effective = ((second[1:] + second[0]) ** 2 / (fourth[1:] + fourth[0]))[
        np.array(result.treated) - 1
    ]
    few = np.flatnonzero((effective < MIN_EFFECTIVE) & (result.df > 3 * effective))
    if len(few):
        what = "units of great weight" if data.cluster is None else "large clusters"
        mend = "" if data.weights is None else ", or cap the weights"
        yield (
            f"The variance of {listing([result.terms[k] for k in few])} may be carried by a few "
            f"{what}: in effect about {int(effective[few].min())}, far fewer than its degrees of "
            f"freedom say. The interval may be too short. Check it with randomization_test(){mend}."
        )
