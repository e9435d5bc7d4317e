"""Recognize a table of counts that was passed as if its counts were sampling weights."""

import re

import numpy as np
import pandas as pd

from ..._base.messages import Note
from ..advice.remedies import code_suggestion
from ..model_data import ModelData

_COUNT_NAME = re.compile(r"_?(n|n_?(obs|rows|units|users)|counts?|cnt|freq|frequency|fw(eight)?)")
# A longer table is unlikely to be collapsed, and the check would be slower than the fit.
_MAX_ROWS = 20_000


def _is_collapsed(data: ModelData, named_like_counts: bool) -> bool:
    """Whether the rows list each combination of arm, covariates and outcome about once.

    A sample of individuals either repeats combinations or, if a variable is continuous, has only a
    small part of them. A table that was collapsed by further columns repeats all combinations
    about equally often; that is accepted only if the weights are also named like counts.
    """
    covariates = pd.DataFrame(np.vstack([data.stratum_codes, data.x[:]]).T)
    repeats = covariates.assign(arm=data.arm, y=data.y).value_counts()
    combinations = len(covariates.drop_duplicates()) * len(data.info.arms) * len(np.unique(data.y))
    if named_like_counts:
        return len(repeats) > 0.5 * combinations and repeats.max() <= 1.25 * repeats.mean()
    return len(repeats) > 0.75 * combinations and repeats.max() == 1


def frequency_weight_notes(data: ModelData) -> list[Note]:
    """Warn if the weights look like numbers of units, for which the standard error is too large."""
    weights = data.weights
    if weights is None or data.cluster is not None or len(weights) > _MAX_ROWS:
        return []
    # Counts are whole numbers, and are not all one.
    if weights.max() < 2 or (weights % 1).any():
        return []
    name = data.info.weights_name
    named_like_counts = _COUNT_NAME.fullmatch(str(name).lower()) is not None
    if not _is_collapsed(data, named_like_counts):
        return []
    code = [
        "data = data.reset_index(drop=True)",
        f"data = data.loc[data.index.repeat(data[{name!r}].fillna(0).astype(int))]",
    ]
    message = (
        f"The weights {name!r} look like counts of identical rows, but weights= takes sampling "
        f"weights, so the standard error treats the data as {len(weights):,} units, not "
        f"{weights.sum():,.0f}. If they are counts, repeat the rows and leave out weights="
    )
    return [Note("frequency weights", message + code_suggestion(name, code))]
