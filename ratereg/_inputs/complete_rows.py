"""From a frame to the values of a formula's factors, under one mask of complete rows."""

import enum
import functools
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._base.limits import MAX_MAGNITUDE
from .._base.linalg import Array
from .._base.messages import count, listing, named
from .columns import (
    Labels,
    Numbers,
    Profiles,
    Value,
    as_floats,
    combine,
    missing_rows,
    read,
    read_labels,
)
from .expressions import Evaluation
from .factors import Factor
from .formula import ModelSpec
from .remedies import column_fix, rows_lost
from .request import Request, RowOption
from .weights import read_weights, refuse_improper

# For each of some columns, where it is missing.
Losses = dict[Any, Array | None]


class Exclusion(enum.Enum):
    """Why a row is left out although it is complete. The value follows a number of rows."""

    NO_WEIGHT = "of weight zero"
    NO_ARM = "in strata that lack an arm"


@dataclass(frozen=True)
class Values:
    """Every factor's value in every row of the frame, and which rows count.

    Attributes
    ----------
    keep : ndarray of bool
    factors : dict
        A factor is absent if no row that counts has a value for it.
    gaps : dict
        Under ``missing="indicator"``, where each factor is missing, if it is in a row that counts.
    lacking : dict
        How many values each column lacks, among the columns that cost rows, and how many rows
        each `Exclusion` costs.
    marking : list
        The factors that make missing values of their own.
    doubts : Counter
        For each kind of warning and each term's name, how many rows the warning is about.
    """

    keep: Array
    factors: dict[Factor, Value]
    gaps: dict[Factor, Array]
    lacking: dict[Any, int]
    marking: list[Factor]
    doubts: Counter[tuple[str, str]]
    strata: Labels | None
    cluster: Labels | None
    weights: Array | None


def _either(masks: list[Array | None]) -> Array | None:
    present = [mask for mask in masks if mask is not None]
    return functools.reduce(np.logical_or, present) if present else None


def read_values(frame: pd.DataFrame, request: Request, seen: Profiles | None = None) -> Values:
    """Clean the columns, find the complete rows, and only then compute the expressions."""
    spec, seen = request.spec, seen or {}
    factors, absent = _read_columns(frame, spec, seen)
    costly = spec.essential if request.missing == "indicator" else spec.factors
    losses = {name: absent[name] for factor in costly for name in factor.needs}
    groups = [_group_labels(group, frame, losses) for group in (request.strata, request.cluster)]
    weights, excluded = None, dict[Any, Array]()
    if request.weights:
        (name,) = request.weights.names
        weights = read_weights(request.weights.series(frame)[0], name)
        losses[name] = _either([losses.get(name), Numbers(weights).missing()])
        excluded[Exclusion.NO_WEIGHT] = weights == 0
    if groups[0] and request.lacking is not None:
        excluded[Exclusion.NO_ARM] = groups[0].recode(request.lacking) >= 0
    keep = _complete(losses, frame.index, request.missing)
    keep, exclusions = _exclude(keep, excluded)
    gaps = {factor: _either([absent[name] for name in factor.needs]) for factor in spec.factors}
    doubts: dict[tuple[str, str], int] = {}
    marking: list[Factor] = []
    computed: dict[Factor, Array] = {}

    def compute(factor: Factor) -> None:
        # The arms of dropped rows are wanted too, to count them.
        rows = np.ones(len(frame), bool) if factor.role == "label" else keep
        rows = rows if (gap := gaps[factor]) is None else rows & ~gap
        if not rows.any():
            factors.pop(factor, None)
            return
        if factor.code:
            found = Evaluation(factor, frame, rows, seen)
            factors[factor] = _spread(found.value, rows)
            doubts.update(found.doubts)
            if (marked := _marked(found, rows)) is not None:
                marking.append(factor)
                gaps[factor], rows = _either([gap, marked]), rows & ~marked
                losses.update({factor.name: marked} if factor in costly else {})
        computed[factor] = rows

    for factor in spec.factors:
        compute(factor)
    if marking:
        # As if such a term had been a column: the other expressions do without its rows too.
        keep, exclusions = _exclude(_complete(losses, frame.index, request.missing), excluded)
        for factor in [f for f in spec.factors if f.code and f not in marking]:
            compute(factor)
    for factor, value in factors.items():
        rows = computed[factor]
        _refuse_undefined(factor, value, rows & keep if marking else rows, frame)
    if request.weights and weights is not None:
        refuse_improper(weights, request.weights.names[0], keep, frame.index)
    parts: Any = [factors.get(part) for part in spec.treatment.parts]
    if parts and all(parts):
        factors[spec.treatment] = combine(parts, [part.title for part in spec.treatment.parts])
    for factor in (f for f in spec.factors if f.avoidable and not f.is_wrapped):
        lacks = {name: absent[name] for name in factor.needs if absent[name] is not None}
        doubts |= _needless_gaps(factor, frame, lacks, losses, seen)
    filled = {f: gap for f, gap in gaps.items() if gap is not None and (gap & keep).any()}
    lacking = {name: int(mask.sum()) for name, mask in losses.items() if mask is not None}
    strata, cluster = groups
    lacking |= exclusions
    return Values(
        keep, factors, filled, lacking, marking, +Counter(doubts), strata, cluster, weights
    )


def _exclude(keep: Array, excluded: dict[Any, Array]) -> tuple[Array, dict[Any, int]]:
    """The rows that are left, and how many further rows each exclusion costs."""
    costs = {}
    for why, rows in excluded.items():
        if lost := int((keep & rows).sum()):
            keep, costs[why] = keep & ~rows, lost
    return keep, costs


def _read_columns(
    frame: pd.DataFrame, spec: ModelSpec, seen: Profiles
) -> tuple[dict[Factor, Value], Losses]:
    """The values of the factors that are plain columns, and where every column is missing."""
    factors: dict[Factor, Value] = {}
    absent: Losses = {}
    for factor in sorted(spec.factors, key=lambda factor: factor.code is not None):
        if factor.code is None:
            (name,) = factor.columns
            factors[factor] = read(frame[name], name, factor.role, seen.get(name))
            absent[name] = factors[factor].missing()
        absent |= {name: missing_rows(frame[name]) for name in factor.columns if name not in absent}
        for name in (name for name in factor.fallbacks if absent[name] is not None):
            raise ValueError(
                f"{factor.name} falls back on {name!r}, which has missing values of its own, so it "
                "is unclear which rows lack the term. Compute it as a column first."
            )
    return factors, absent


def _group_labels(group: RowOption | None, frame: pd.DataFrame, losses: Losses) -> Labels | None:
    """The strata or clusters; the rows that lack them are added to the losses."""
    if group is None:
        return None
    parts = [read_labels(series, group.name) for series in group.series(frame)]
    for name, part in zip(group.names, parts, strict=True):
        losses[name] = _either([losses.get(name), part.missing()])
    return combine(parts, list(group.names))


def _complete(losses: Losses, index: pd.Index, missing: str) -> Array:
    for name, mask in losses.items():
        if mask is not None and missing == "raise":
            raise ValueError(
                f"Column {name!r} has {count(int(mask.sum()), 'missing value')}, in "
                f"{named('row', index[mask])}. Fill them in, or pass missing='drop' to leave "
                "such rows out or missing='indicator' to keep rows that lack only covariates."
            )
    lost = _either(list(losses.values()))
    return np.ones(len(index), bool) if lost is None else ~lost


def _lacks(value: Value) -> Array:
    if isinstance(value, Labels):
        return value.codes < 0
    numbers = value.array()
    return np.asarray(np.isnan(numbers).reshape(len(numbers), -1).any(1))


def _marked(found: Evaluation, rows: Array) -> Array | None:
    """The rows of the frame that an expression was told to make missing, and did."""
    if not found.marked.any():
        return None
    marked = np.zeros(len(rows), bool)
    marked[rows] = found.marked & _lacks(found.value)
    return marked if marked.any() else None


def _needless_gaps(
    factor: Factor, frame: pd.DataFrame, lacks: Losses, losses: Losses, seen: Profiles
) -> dict[tuple[str, str], int]:
    """A warning if a term counts as missing in rows where pandas would give it a value."""
    names = [name for name in lacks if name in factor.avoidable]
    if (own := _either([lacks[name] for name in names])) is None:
        return {}
    others = {name: mask for name, mask in (losses | lacks).items() if name not in names}
    rows = _complete(others, frame.index, "drop")
    try:
        defined = ~_lacks(Evaluation(factor, frame, rows, seen).value)
    except ValueError:
        return {}
    return {("needless gaps", factor.name): int((defined & own[rows]).sum())}


def _spread(value: Value, rows: Array) -> Value:
    """A value of some rows as one of all; the other rows may hold anything."""
    if rows.all():
        return value
    if isinstance(value, Labels):
        codes = np.full(len(rows), -1, value.codes.dtype)
        codes[rows] = value.codes
        return Labels(codes, value.levels)
    part = value.array()
    numbers = np.zeros((len(rows), *part.shape[1:]))
    numbers[rows] = part
    return Numbers(numbers)


def _refuse_undefined(factor: Factor, value: Value, rows: Array, frame: pd.DataFrame) -> None:
    bad: Any
    if isinstance(value, Labels):
        bad = value.missing()
    elif value.is_finite:
        return
    else:
        bad = ~(np.abs(value.array(), dtype=float) < MAX_MAGNITUDE).reshape(len(rows), -1).all(1)
    if bad is None or not (bad & rows).any():
        return
    for name in factor.columns:
        column = as_floats(frame[name])
        huge = column.dtype.kind == "f" and rows & (column.abs() >= MAX_MAGNITUDE).to_numpy()
        if np.any(huge):
            mend = column_fix(name, f"COLUMN.mask(COLUMN.abs() >= {MAX_MAGNITUDE:g})")
            raise ValueError(
                f"Column {name!r} holds {listing(np.unique(column[huge]))} in "
                f"{named('row', frame.index[huge])}; values must be finite and below "
                f"{MAX_MAGNITUDE:g}. Correct or rescale them, or mark them as missing, which "
                f"{rows_lost(int(np.sum(huge)))}{mend}"
            )
    raise ValueError(
        f"{factor.name} is infinite or undefined in {named('row', frame.index[bad & rows])}, which "
        "count as complete. If they should count as missing, compute the term as a column first; "
        "otherwise make it defined there (for a logarithm of zero, with np.log1p or np.arcsinh)."
    )
