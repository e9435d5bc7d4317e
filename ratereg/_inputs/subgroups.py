"""Read the subgroups of ``by=``."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.limits import MAX_GROUPS
from .._base.linalg import Array
from .._base.messages import Note, count, named, python_label
from .._base.sorting import sort_codes
from .advice.remedies import check_labels, code_suggestion
from .data.columns import Labels, Numbers, combine, read_labels
from .formula.expressions import Evaluation
from .formula.factors import Factor
from .formula.patsy_adapter import HELPERS
from .model_data import ModelData
from .request import Request, RowOption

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
    codes : ndarray or None
        If ``by=`` was given as values, each row's subgroup. Tables compare these, since a name does
        not identify such subgroups: ``x > 0`` and ``x > 1`` are both named "x".
    """

    rows: Mapping[Group, Array | None]
    notes: list[Note]
    codes: Array | None = None


def read_subgroups(frame: pd.DataFrame, request: Request) -> Subgroups:
    """Split the rows by ``request.by``."""
    if request.by is None:
        return Subgroups({(): None}, [])
    with request.message_context():
        return _split(frame, request)


def _read_in_order(series: pd.Series, name: Any) -> tuple[Labels, list[Note]]:
    """One column's labels, with codes in the declared or sorted order, and warnings about them."""
    column = read_labels(series, name)
    levels = column.levels
    sizes = column.counts()
    present = sizes > 0
    observed = levels.index[present]
    notes = check_labels("subgroup column", name, observed, sizes[present], levels.declared)
    return column.with_index(levels.ordered(present)), list(notes)


def _check_subgroups(labels: Labels, index: pd.Index, request: Request) -> list[Note]:
    """Refuse too many subgroups, and refuse or warn of rows that are in none."""
    assert request.by
    option = f"by={request.by.name!r}"
    notes = []
    missing = labels.missing()
    if missing is not None:
        lost = f"{count(int(missing.sum()), 'row')} ({named('row', index[missing])})"
        if request.missing == "raise" or missing.all():
            raise ValueError(f"{option} is missing in {lost}. Fill in its labels.")
        text = f"{option} is missing in {lost}, which no subgroup includes."
        notes.append(Note("missing subgroup", text))
    if len(labels.levels.index) > MAX_GROUPS:
        raise ValueError(
            f"{option} has {len(labels.levels.index):,} subgroups; the limit is "
            f"{MAX_GROUPS:,}. If it is continuous, bin it with pd.cut."
        )
    return notes


def _are_columns(by: RowOption, frame: pd.DataFrame) -> bool:
    """Whether the subgroups are those of the frame's columns of the same names."""
    if by.values is None:
        return True
    return all(
        name in frame and values.equals(frame[name])
        for name, values in zip(by.names, by.values, strict=True)
    )


def _split(frame: pd.DataFrame, request: Request) -> Subgroups:
    assert request.by
    names = request.by.names
    columns = []
    notes = []
    for name, series in zip(names, request.by.series(frame), strict=True):
        column, found = _read_in_order(series, name)
        columns.append(column)
        notes += found
    labels = combine(columns, list(names))
    notes += _check_subgroups(labels, frame.index, request)
    # The rows without a label get the code zero, so they come first and can be left out.
    codes = labels.codes.astype(int) + 1
    by_code = sort_codes(codes, len(labels.levels.index))
    rows = np.split(by_code, np.bincount(codes).cumsum()[:-1])[1:]
    rows.sort(key=lambda members: [column.codes[members[0]] for column in columns])
    groups: dict[Group, Array] = {}
    for members in rows:
        values = (python_label(c.levels.index[c.codes[members[0]]]) for c in columns)
        groups[tuple(zip(names, values, strict=True))] = members
    if _are_columns(request.by, frame):
        return Subgroups(groups, notes)
    return Subgroups(groups, notes, labels.codes.copy())


def _differs_from_overall(factor: Factor, frame: pd.DataFrame, fits: Sequence[ModelData]) -> bool:
    """Whether the subgroups' outcomes differ from the outcome computed on all their rows."""
    by_subgroup = np.full(len(frame), np.nan)
    for data in fits:
        assert data.source
        by_subgroup[data.source.positions] = data.y
    used = ~np.isnan(by_subgroup)
    tolerance = 1e-9 * np.abs(by_subgroup[used]).max()
    try:
        overall = Evaluation(factor, frame, used, {}).value
        if not isinstance(overall, Numbers):
            return True
        return not np.allclose(overall.array(), by_subgroup[used], rtol=0, atol=tolerance)
    except ValueError:
        return True


def recomputed_outcome(
    frame: pd.DataFrame, request: Request, fits: Sequence[ModelData]
) -> list[Note]:
    """Warn if an outcome such as ``standardize(y)`` has another definition in each subgroup."""
    factor = request.spec.outcome
    if not (factor.code and fits and _differs_from_overall(factor, frame, fits)):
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
            + code_suggestion(factor.columns[0], lines)
        )
    return [Note("recomputed outcome", message)]
