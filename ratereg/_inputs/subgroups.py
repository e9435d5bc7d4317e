"""Read the subgroups of ``by=``."""

from typing import Any

import numpy as np
import pandas as pd

from .._base.limits import MAX_GROUPS
from .._base.linalg import Array
from .._base.messages import Note, count, named, python_label
from .._base.sorted_rows import sort_codes
from .columns import combine, read_labels
from .remedies import check_labels
from .request import Request

# A subgroup, as pairs of a column's name and its label.
Group = tuple[tuple[Any, Any], ...]


def read_subgroups(frame: pd.DataFrame, request: Request) -> tuple[dict[Group, Array], list[Note]]:
    """Return the row positions of each subgroup, and the warnings about the labels."""
    assert request.by
    names, notes, columns = request.by.names, [], []
    for name, series in zip(names, request.by.series(frame), strict=True):
        column = read_labels(series, name)
        levels, sizes = column.levels, column.counts()
        present = sizes > 0
        observed = levels.index[present]
        notes += check_labels("subgroup column", name, observed, sizes[present], levels.declared)
        # Recode, so that the codes follow the declared or sorted order.
        columns.append(column.with_index(levels.ordered(present)))
    labels = combine(columns, list(names))
    if (missing := labels.missing()) is not None:
        lost = f"{count(int(missing.sum()), 'row')} ({named('row', frame.index[missing])})"
        if request.missing == "raise" or missing.all():
            raise ValueError(f"by={request.by.name!r} is missing in {lost}. Fill in its labels.")
        text = f"by={request.by.name!r} is missing in {lost}, which no subgroup includes."
        notes.append(Note("missing subgroup", text))
    if len(labels.levels.index) > MAX_GROUPS:
        raise ValueError(
            f"by={request.by.name!r} has {len(labels.levels.index):,} subgroups; the limit is "
            f"{MAX_GROUPS:,}. If it is continuous, bin it with pd.cut."
        )
    # The rows without a label come first, and are left out.
    codes = labels.codes.astype(int) + 1
    by_code = sort_codes(codes, len(labels.levels.index))
    rows = np.split(by_code, np.bincount(codes).cumsum()[:-1])[1:]
    rows.sort(key=lambda members: [column.codes[members[0]] for column in columns])
    groups: dict[Group, Array] = {}
    for members in rows:
        values = (python_label(c.levels.index[c.codes[members[0]]]) for c in columns)
        groups[tuple(zip(names, values, strict=True))] = members
    return groups, notes
