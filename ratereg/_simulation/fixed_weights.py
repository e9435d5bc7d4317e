"""Check that the weights do not depend on the assignment, as re-randomization assumes."""

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note
from .._inputs.model_data import ModelData

# The critical value is high because about ten scores are tested.
_MAX_Z_SCORE = 3.6


def _depends_on_arm(score: Array, stratum: Array, arm: Array) -> bool:
    """Whether some arm's total of ``score`` is extreme in its randomization distribution."""
    sizes = np.bincount(stratum)
    score = score - (np.bincount(stratum, score) / sizes)[stratum]
    variances = np.bincount(stratum, score**2) * sizes / (sizes - 1)
    shares = np.bincount(arm * len(sizes) + stratum).reshape(-1, len(sizes)) / sizes
    # In a small experiment, even the treatment indicator itself would not reach _MAX_Z_SCORE.
    limit = min(_MAX_Z_SCORE, 0.99 * np.sqrt(max(len(arm) - len(sizes), 5)))
    total_sds = np.sqrt(shares * (1 - shares) @ variances)
    return bool((np.abs(np.bincount(arm, score)) > limit * total_sds + 1e-6).any())


def weight_warnings(data: ModelData) -> list[Note]:
    """Return a warning if the weights differ between arms by more than chance explains."""
    if data.weights is None:
        return []
    first_rows, weights = data.randomization_units()[0], data.weights
    if data.cluster is not None:
        weights = np.bincount(data.cluster, weights) / np.bincount(data.cluster)
    # Round, because a cluster's mean of equal weights can differ from them by rounding error.
    logs = np.log(weights).round(9)
    # Inverse probabilities can have the same mean in each arm, so the deciles are compared too.
    deciles = np.unique(np.quantile(logs, np.arange(1, 10) / 10))
    stratum, arm = data.stratum_codes[first_rows], data.arm[first_rows].astype(int)
    if not any(_depends_on_arm(s, stratum, arm) for s in (logs, *(logs > deciles[:, None]) * 1.0)):
        return []
    message = (
        f"The weights {data.info.weights_name!r} differ by arm beyond chance, so they are "
        "probably inverse probabilities of assignment. Re-randomization keeps each unit's weight "
        "fixed and uses equal assignment probabilities within each stratum, which would not match "
        "the experiment. Pass the groups that had equal probabilities as strata=, and leave the "
        "inverse probabilities out of weights=."
    )
    return [Note("weights differ by arm", message)]
