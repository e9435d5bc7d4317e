"""Check that the weights are fixed, as re-randomization and the estimators of totals assume."""

import numpy as np

from .._base.linalg import Array, divide
from .._base.messages import Note
from .._inputs.model_data import ModelData
from .._methods.available_methods import WhyUnavailable
from .._methods.designs import Design

# The critical values for a warning and for an error are high because about ten scores are tested.
_WARNING_Z = 3.6
_ERROR_Z = 4.0
# For opposite trends, two arms must both pass this value.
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
    """The largest absolute z-score of an arm's total of ``score``, under re-randomization."""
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
    control = np.unique(weights[arm == 0])
    treated = np.unique(weights[arm == 1])
    if len(control) < 2 or len(control) != len(treated):
        return False
    if not np.allclose(1 / control + 1 / treated[::-1], 1):
        return False
    # In each arm, inverse probabilities add up to about the number of units in the experiment.
    return bool(np.allclose(np.bincount(arm, weights), len(arm), rtol=0.3))


def _depend_on_arm(data: ModelData, critical_value: float) -> bool:
    """Whether the weights differ between arms by more than chance explains."""
    if data.weights is None:
        return False
    # Round, because a cluster's mean of equal weights can differ from them by rounding error.
    logs = np.log(_cluster_means(data, data.weights)).round(9)
    stratum = data.per_cluster(data.stratum_codes)
    arm = data.per_cluster(data.arm).astype(int)
    if _are_inverse_probabilities(np.exp(logs), arm):
        return True
    if _largest_z(logs, stratum, arm) > critical_value:
        return True
    # Inverse probabilities can have the same mean in each arm, so the deciles are compared too.
    deciles = np.unique(np.quantile(logs, np.arange(1, 10) / 10))
    return any(
        _largest_z((logs > decile).astype(float), stratum, arm) > critical_value
        for decile in deciles
    )


def _trend_z(pairs: Array) -> float:
    """The z-score of the correlation between two variables' signs about their medians.

    ``pairs`` has shape (2, units).
    """
    x, y = np.sign(pairs - np.median(pairs, axis=1, keepdims=True))
    scale = np.sqrt(len(x)) * x.std() * y.std()
    if scale == 0:
        return 0.0
    return float(((x - x.mean()) * (y - y.mean())).sum() / scale)


def opposite_trends(data: ModelData) -> bool:
    """Whether the outcome clearly rises with the weights in one arm and falls in another.

    Inverse probabilities near one half are distributed alike in the arms, so only these trends
    reveal them.
    """
    if data.weights is None:
        return False
    arm = data.per_cluster(data.arm)
    pairs = np.array(
        [_cluster_means(data, np.log(data.weights).round(9)), _cluster_means(data, data.y)]
    )
    z_scores = [_trend_z(pairs[:, arm == k]) for k in range(len(data.info.arms))]
    return min(z_scores) < -_TREND_Z and max(z_scores) > _TREND_Z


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
