"""Read the subgroups of ``by=``."""

import contextlib
import re
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.limits import MAX_GROUPS
from .._base.linalg import Array
from .._base.messages import Note, count, named, python_label
from .._base.sorted_rows import sort_codes
from .advice.remedies import check_labels, code_about
from .data.columns import Numbers, combine, read_labels
from .formula.expressions import Evaluation
from .formula.patsy_adapter import HELPERS
from .model_data import ModelData
from .request import Request

# A subgroup, as pairs of a column's name and its label.
Group = tuple[tuple[Any, Any], ...]


class Subgroups(NamedTuple):
    """The subgroups of ``by=``.

    Attributes
    ----------
    rows : dict
        Each subgroup's row positions. Without ``by=``, the one empty group has None.
    notes : list of Note
        The warnings about the labels.
    partition : int or None
        If ``by=`` was given as values, a checksum of them. Their name does not identify them:
        ``x > 0`` and ``x > 1`` are both named "x".
    """

    rows: Mapping[Group, Array | None]
    notes: list[Note]
    partition: int | None = None


def read_subgroups(frame: pd.DataFrame, request: Request) -> Subgroups:
    """Split the rows by ``request.by``."""
    if request.by is None:
        return Subgroups({(): None}, [])
    with request.message_context():
        return _split(frame, request)


def _split(frame: pd.DataFrame, request: Request) -> Subgroups:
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
    given = zip(names, request.by.values or (), strict=False)
    is_column = all(name in frame and values.equals(frame[name]) for name, values in given)
    return Subgroups(groups, notes, None if is_column else zlib.crc32(codes.tobytes()))


def recomputed_outcome(
    frame: pd.DataFrame, request: Request, fits: Sequence[ModelData | None]
) -> list[Note]:
    """Warn if an outcome such as ``standardize(y)`` has another definition in each subgroup."""
    factor = request.spec.outcome
    if request.by is None or not factor.code or not fits:
        return []
    by_subgroup = np.full(len(frame), np.nan)
    for data in fits:
        assert data and data.source
        by_subgroup[data.source.positions] = data.y
    used = ~np.isnan(by_subgroup)
    with contextlib.suppress(ValueError):
        overall = Evaluation(factor, frame, used, {}).value
        tolerance = 1e-9 * np.abs(by_subgroup[used]).max()
        if isinstance(overall, Numbers) and np.allclose(
            overall.array(), by_subgroup[used], 0, tolerance
        ):
            return []
    code = re.sub(
        r"\b_column(\d+)", lambda m: f"data.loc[rows, {factor.columns[int(m[1])]!r}]", factor.code
    )
    column = "_".join([*re.findall(r"\w+", factor.name.removeprefix("I(")), "overall"])
    helpers = sorted(factor.scope.keys() & HELPERS.keys())
    lines = ["import numpy as np", *(f"from patsy.builtins import {name}" for name in helpers)]
    lines.append(f"rows = data[{factor.required!r}].notna().all(axis=1)")
    lines.append(f"data.loc[rows, {column!r}] = np.asarray({code}, float)")
    with request.message_context():
        message = (
            f"{factor.name} is computed separately in each subgroup, so the subgroups have "
            "different outcomes, and their effects cannot be compared. To compute it once for all "
            f"rows, make it a column and use {column!r} as the outcome"
            + code_about(factor.columns[0], lines)
        )
    return [Note("recomputed outcome", message)]
