"""Match the rows of several fits of one experiment, for the tests that combine those fits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._inputs.model_data import ModelData


def same_rows(a: ModelData, b: ModelData) -> bool:
    """Whether two fits have the same rows, treatment, strata and clusters."""
    assert a.source and b.source
    # Labels can repeat, so rows of one frame are compared by position. Rows of frames that differ
    # in length, such as data and data.dropna(), can be compared only by label.
    in_place = a.source.length != b.source.length or np.array_equal(
        a.source.positions, b.source.positions
    )
    names = "arm", "stratum", "cluster"
    same_design = (np.array_equal(getattr(a, name), getattr(b, name)) for name in names)
    return in_place and a.index.equals(b.index) and all(same_design)


def _common_value(rows: Array, values: Array) -> Array | None:
    """Each distinct row's value; None if the entries for some row disagree."""
    common = np.empty(rows.max() + 1, values.dtype)
    common[rows] = values
    return common if np.array_equal(common[rows], values) else None


def _stacked_codes(labels: list[pd.Index], codes: list[Array]) -> tuple[Array, pd.Index]:
    """Concatenate the fits' codes, recoded to the union of their labels."""
    merged, union = labels[0].append(labels[1:]).factorize()
    tables = np.split(merged, np.cumsum([len(index) for index in labels]))
    return np.concatenate([table[c] for table, c in zip(tables, codes, strict=False)]), union


def _row_numbers(fits: Sequence[ModelData]) -> Array | None:
    """Number the fits' concatenated rows, so that a row has the same number in every fit."""
    labels = (
        fits[0].index.append([data.index for data in fits[1:]]).factorize(use_na_sentinel=False)[0]
    )
    sources = [data.source for data in fits if data.source]
    if len({source.length for source in sources}) == 1:
        positions = np.concatenate([source.positions for source in sources])
        rows = np.unique(positions, return_inverse=True)[1]
        if _common_value(rows, labels) is not None:
            return rows
    return labels if all(data.index.is_unique for data in fits) else None


def pool_rows(fits: Sequence[ModelData], purpose: str) -> tuple[ModelData, list[Array]]:
    """Return the design of the rows that are in any of the fits, and each fit's rows among them.

    Only the arms, strata and clusters of the result are meaningful.
    """
    first = fits[0]
    if all(same_rows(first, data) for data in fits[1:]):
        return first, [np.arange(len(first.y))] * len(fits)
    problem = f"{purpose} needs fits of one experiment"
    if (rows := _row_numbers(fits)) is None:
        raise ValueError(
            f"{problem}, but the rows of different data frames cannot be matched, because their "
            "index has repeated labels. Fit every outcome and subgroup on the same data frame."
        )

    def pooled(what: str, labels: list[Any], codes: list[Any]) -> tuple[Any, Any]:
        if all(index is None for index in labels):
            return None, None
        if not any(index is None for index in labels):
            stacked, union = _stacked_codes(labels, codes)
            if (common := _common_value(rows, stacked)) is not None:
                return common, union
        raise ValueError(
            f"{problem}, but the fits disagree on the {what} of their rows. Fit every outcome and "
            "subgroup on the same data frame, with the same treatment, strata= and cluster=."
        )

    arm, arms = pooled("treatment", [d.info.arms for d in fits], [d.arm for d in fits])
    stratum, strata = pooled("strata", [d.info.strata for d in fits], [d.stratum for d in fits])
    cluster, clusters = pooled("clusters", [d.clusters for d in fits], [d.cluster for d in fits])
    if cluster is not None:
        cluster, order = pd.factorize(cluster)
        clusters = clusters[order]
    info, n = replace(first.info, arms=arms, strata=strata), len(arm)
    union = ModelData(
        info, pd.RangeIndex(n), np.zeros(n), arm, np.empty((0, n)), stratum, cluster, clusters
    )
    return union, np.split(rows, np.cumsum([len(data.y) for data in fits])[:-1])
