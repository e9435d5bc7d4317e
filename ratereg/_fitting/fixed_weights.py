"""Check that the weights are fixed, as re-randomization and the estimators of totals assume."""

import numpy as np

from .._base.linalg import Array, divide
from .._base.messages import Note
from .._inputs.model_data import ModelData
from .._methods.available_methods import WhyUnavailable
from .._methods.designs import Design

# The critical values for a warning and for an error are high because about ten scores are tested.
_WARNING_Z, _ERROR_Z = 3.6, 4.0
# Two arms must both pass this value.
_TREND_Z = 2.5
_ADVICE = (
    "Pass the groups that had equal probabilities as strata=, and leave the inverse probabilities "
    "out of weights=."
)


def _cluster_means(data: ModelData, values: Array) -> Array:
    """Each cluster's unweighted mean of the values; without clusters, the values."""
    if data.cluster is None:
        return values
    return np.bincount(data.cluster, values) / np.bincount(data.cluster)


def _largest_z(score: Array, stratum: Array, arm: Array) -> float:
    """How extreme any arm's total of ``score`` is in its randomization distribution."""
    sizes = np.bincount(stratum)
    score = score - (np.bincount(stratum, score) / sizes)[stratum]
    variances = np.bincount(stratum, score**2) * sizes / (sizes - 1)
    shares = np.bincount(arm * len(sizes) + stratum).reshape(-1, len(sizes)) / sizes
    total_sds = np.sqrt(shares * (1 - shares) @ variances)
    return float(divide(np.abs(np.bincount(arm, score)), total_sds, total_sds > 1e-7).max())


def _are_inverse_probabilities(weights: Array, arm: Array) -> bool:
    """Whether two arms have the weights 1 / p and 1 / (1 - p), for the same values of p.

    With probabilities such as 0.2 and 0.8, these weights are distributed alike in both arms.
    """
    if arm.max() > 1 or weights.min() <= 1:
        return False
    control, treated = (np.unique(weights[arm == k]) for k in (0, 1))
    matched = 1 < len(control) == len(treated) and np.allclose(1 / control + 1 / treated[::-1], 1)
    return bool(matched and np.allclose(np.bincount(arm, weights), len(arm), rtol=0.3))


def _depend_on_arm(data: ModelData, critical_value: float) -> bool:
    """Whether the weights differ between arms by more than chance explains."""
    if data.weights is None:
        return False
    # Round, because a cluster's mean of equal weights can differ from them by rounding error.
    logs = np.log(_cluster_means(data, data.weights)).round(9)
    # Inverse probabilities can have the same mean in each arm, so the deciles are compared too.
    deciles = np.unique(np.quantile(logs, np.arange(1, 10) / 10))
    stratum, arm = data.per_cluster(data.stratum_codes), data.per_cluster(data.arm).astype(int)
    scores = (logs, *(logs > decile for decile in deciles))
    return _are_inverse_probabilities(np.exp(logs), arm) or any(
        _largest_z(score * 1.0, stratum, arm) > critical_value for score in scores
    )


def opposite_trends(data: ModelData) -> bool:
    """Whether the outcome clearly rises with the weights in one arm and falls in another.

    Inverse probabilities near one half are distributed alike in the arms, and show only in this
    way.
    """
    if data.weights is None:
        return False
    arm = data.per_cluster(data.arm)
    columns = np.array([_cluster_means(data, v) for v in (np.log(data.weights).round(9), data.y)])
    z_scores = []
    for own in (columns[:, arm == k] for k in range(len(data.info.arms))):
        w, y = np.sign(own - np.median(own, axis=1, keepdims=True))
        products = (w - w.mean()) * (y - y.mean())
        z_scores.append(products.sum() / (np.sqrt(len(w)) * w.std() * y.std() or np.inf))
    return bool(min(-min(z_scores), max(z_scores)) > _TREND_Z)


def weights_differ_by_arm(data: ModelData) -> bool:
    """Whether the weights differ enough by arm to cast doubt on a randomization distribution."""
    # In a small experiment, even the treatment indicator itself would not reach the usual value.
    df = len(data.per_cluster(data.arm)) - len(data.info.counts)
    return _depend_on_arm(data, min(_WARNING_Z, 0.99 * np.sqrt(max(df, 5))))


def weight_warnings(data: ModelData) -> list[Note]:
    """Before re-randomizing, warn of weights that depend on the arm."""
    if not weights_differ_by_arm(data):
        return []
    message = (
        f"The weights {data.info.weights_name!r} differ by arm beyond chance, so they are "
        "probably inverse probabilities of assignment. Re-randomization keeps each unit's weight "
        "fixed and uses equal assignment probabilities within each stratum, which would not match "
        f"the experiment. {_ADVICE}"
    )
    return [Note("weights differ by arm", message)]


def why_totals_unavailable(design: Design, data: ModelData | None) -> WhyUnavailable | None:
    """Why the estimators that use the totals of clusters or weighted rows do not apply, if so."""
    if data is None:
        cause = "with weights=, the rows must be in memory, not in a Dask frame"
        return WhyUnavailable(cause, "Use estimator='ols', or fit data.compute().")
    if design.mixed:
        return WhyUnavailable(
            f"the treatment varies inside clusters of {design.cluster_name!r}, so cluster totals "
            "do not apply",
            "Use estimator='ols' if one factor of the treatment was assigned to whole clusters, or "
            "strata= if the treatment was randomized entirely within clusters.",
        )
    if _depend_on_arm(data, _ERROR_Z):
        return WhyUnavailable(
            f"the weights {design.weights_name!r} differ by arm, as inverse probabilities of "
            "assignment do, and so were not fixed in advance",
            f"{_ADVICE} Or use estimator='ols'.",
        )
    return None
