"""Whether each unit's weight may stay as it is while the treatment is assigned anew."""

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note
from .._inputs.model_data import ModelData

# In standard deviations; about ten totals are held against it.
_MAX_Z_SCORE = 3.6


def _depends_on_arm(score: Array, stratum: Array, arm: Array) -> bool:
    """Whether some arm's total is far out among those that the design's assignments give."""
    sizes = np.bincount(stratum)
    score = score - (np.bincount(stratum, score) / sizes)[stratum]
    variances = np.bincount(stratum, score**2) * sizes / (sizes - 1)
    shares = np.bincount(arm * len(sizes) + stratum).reshape(-1, len(sizes)) / sizes
    # In a small experiment not even a score that equals the arm is that far out.
    limit = min(_MAX_Z_SCORE, 0.99 * np.sqrt(max(len(arm) - len(sizes), 5)))
    total_sds = np.sqrt(shares * (1 - shares) @ variances)
    return bool((np.abs(np.bincount(arm, score)) > limit * total_sds + 1e-6).any())


def weight_warnings(data: ModelData) -> list[Note]:
    """A note if the weights differ by arm beyond chance."""
    if data.weights is None:
        return []
    first_rows, weights = data.randomization_units()[0], data.weights
    if data.cluster is not None:
        weights = np.bincount(data.cluster, weights) / np.bincount(data.cluster)
    # Rounded, as the mean of equal weights may not be quite equal to them.
    logs = np.log(weights).round(9)
    # Inverse probabilities can have the same mean in each arm, so the deciles are compared too.
    deciles = np.unique(np.quantile(logs, np.arange(1, 10) / 10))
    stratum, arm = data.stratum_codes[first_rows], data.arm[first_rows].astype(int)
    if not any(_depends_on_arm(s, stratum, arm) for s in (logs, *(logs > deciles[:, None]) * 1.0)):
        return []
    message = (
        f"The weights {data.info.weights_name!r} differ by arm beyond chance, so they are "
        "probably inverse probabilities of assignment. These draws keep each unit's weight and "
        "give all units of a stratum the same chances, which is then not how the experiment was "
        "run. Pass the groups that had the same chances as strata=, and leave those "
        "probabilities out of weights=."
    )
    return [Note("weights differ by arm", message)]
