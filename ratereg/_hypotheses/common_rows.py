"""Match the rows of several fits of one experiment, for the tests that combine those fits."""

from collections.abc import Sequence, Sized
from dataclasses import replace

import numpy as np
import pandas as pd

from .._base.cell_order import Covariates
from .._base.linalg import Array
from .._inputs.model_data import ModelData


def same_rows(a: ModelData, b: ModelData) -> bool:
    """Whether two fits have the same rows, treatment, strata and clusters."""
    assert a.source and b.source
    # Labels can repeat, so rows of one frame are compared by position. Rows of frames that differ
    # in length, such as data and data.dropna(), can be compared only by label.
    same_length = a.source.length == b.source.length
    if same_length and not np.array_equal(a.source.positions, b.source.positions):
        return False
    return (
        a.index.equals(b.index)
        and same_values(a.arm, b.arm)
        and same_values(a.stratum, b.stratum)
        and same_values(a.cluster, b.cluster)
    )


def same_values(a: Array | None, b: Array | None) -> bool:
    """Whether two arrays are equal, or both are None."""
    if a is None or b is None:
        return a is b
    # The fits of one call often share their arrays, which saves comparing the values.
    return a is b or np.array_equal(a, b)


def _common_value(rows: Array, values: Array) -> Array | None:
    """Each distinct row's value; None if the entries for some row disagree."""
    common = np.empty(rows.max() + 1, values.dtype)
    common[rows] = values
    return common if np.array_equal(common[rows], values) else None


def _split_like(values: Array, pieces: Sequence[Sized]) -> list[Array]:
    """Split concatenated values into arrays of the same lengths as the pieces."""
    return np.split(values, np.cumsum([len(piece) for piece in pieces])[:-1])


def _row_numbers(fits: Sequence[ModelData]) -> Array | None:
    """Number the fits' concatenated rows, so that a row has the same number in every fit.

    Rows are matched by position if the fits seem to be of one frame, and otherwise by label. The
    result is None if that is not possible, because labels repeat.
    """
    labels = fits[0].index.append([data.index for data in fits[1:]])
    by_label, _ = labels.factorize(use_na_sentinel=False)
    sources = [data.source for data in fits if data.source]
    if len({source.length for source in sources}) == 1:
        positions = np.concatenate([source.positions for source in sources])
        _, by_position = np.unique(positions, return_inverse=True)
        labels_agree = _common_value(by_position, by_label) is not None
        if labels_agree:
            return by_position
    return by_label if all(data.index.is_unique for data in fits) else None


def _pool_column(
    rows: Array, columns: Sequence[tuple[Array | None, pd.Index | None]], what: str, purpose: str
) -> tuple[Array | None, pd.Index | None]:
    """Return the union's codes and labels of the arms, the strata or the clusters.

    ``columns`` has each fit's codes and labels, and ``rows`` has the `_row_numbers`. The results
    are None if no fit has the column.
    """
    codes_by_fit = [codes for codes, _ in columns if codes is not None]
    labels_by_fit = [labels for _, labels in columns if labels is not None]
    if not labels_by_fit:
        return None, None
    if len(labels_by_fit) == len(columns):
        new_codes, union_labels = labels_by_fit[0].append(labels_by_fit[1:]).factorize()
        recodings = _split_like(new_codes, labels_by_fit)
        recoded = [new[codes] for new, codes in zip(recodings, codes_by_fit, strict=True)]
        union_codes = _common_value(rows, np.concatenate(recoded))
        if union_codes is not None:
            return union_codes, union_labels
    raise ValueError(
        f"{purpose} needs fits of one experiment, but the fits disagree on the {what} of their "
        "rows. Fit every outcome and subgroup on the same data frame, with the same treatment, "
        "strata= and cluster=."
    )


def union_of_rows(fits: Sequence[ModelData], purpose: str) -> tuple[ModelData, list[Array]]:
    """Return the union of the fits' rows, and the positions of each fit's rows in the union.

    Only the arms, strata and clusters of the union are meaningful. ``purpose`` names the user's
    request in error messages.
    """
    first = fits[0]
    if all(same_rows(first, data) for data in fits[1:]):
        return first, [np.arange(len(first.y))] * len(fits)
    rows = _row_numbers(fits)
    if rows is None:
        raise ValueError(
            f"{purpose} needs fits of one experiment, but the rows of different data frames cannot "
            "be matched, because their index has repeated labels. Fit every outcome and subgroup "
            "on the same data frame."
        )
    arms_by_fit = [(data.arm, data.info.arms) for data in fits]
    strata_by_fit = [(data.stratum, data.info.strata) for data in fits]
    clusters_by_fit = [(data.cluster, data.clusters) for data in fits]
    arm, arms = _pool_column(rows, arms_by_fit, "treatment", purpose)
    stratum, strata = _pool_column(rows, strata_by_fit, "strata", purpose)
    cluster, clusters = _pool_column(rows, clusters_by_fit, "clusters", purpose)
    if clusters is not None:
        # ModelData numbers its clusters in order of first appearance.
        cluster, order = pd.factorize(cluster)
        clusters = clusters[order]
    assert arm is not None
    n = len(arm)
    union = ModelData(
        info=replace(first.info, arms=arms, strata=strata),
        index=pd.RangeIndex(n),
        y=np.zeros(n),
        arm=arm,
        x=Covariates(np.empty((0, n))),
        stratum=stratum,
        cluster=cluster,
        clusters=clusters,
    )
    return union, _split_like(rows, [data.y for data in fits])
