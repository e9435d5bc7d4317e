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
from .remedies import column_fix, row_loss_phrase
from .request import Request, RowOption
from .weights import check_weights, read_weights

# For each of some columns, where it is missing.
MissingMasks = dict[Any, Array | None]


class Exclusion(enum.Enum):
    """Why a row is left out although it is complete. The value follows a number of rows."""

    ZERO_WEIGHT = "of weight zero"
    INCOMPLETE_STRATUM = "in strata that lack an arm"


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
    imputed: dict[Factor, Array]
    loss_counts: dict[Any, int]
    masking: list[Factor]
    warning_rows: Counter[tuple[str, str]]
    strata: Labels | None
    cluster: Labels | None
    weights: Array | None


def _union(masks: list[Array | None]) -> Array | None:
    present = [mask for mask in masks if mask is not None]
    return functools.reduce(np.logical_or, present) if present else None


def read_values(frame: pd.DataFrame, request: Request, profiles: Profiles | None = None) -> Values:
    """Clean the columns, find the complete rows, and only then compute the expressions."""
    spec, profiles = request.spec, profiles or {}
    factors, masks = _read_columns(frame, spec, profiles)
    mandatory = spec.essential if request.missing == "indicator" else spec.factors
    losses = {name: masks[name] for factor in mandatory for name in factor.required}
    groups = [_group_labels(group, frame, losses) for group in (request.strata, request.cluster)]
    weights, excluded = None, dict[Any, Array]()
    if request.weights:
        (name,) = request.weights.names
        weights = read_weights(request.weights.series(frame)[0], name)
        losses[name] = _union([losses.get(name), Numbers(weights).missing()])
        excluded[Exclusion.ZERO_WEIGHT] = weights == 0
    if groups[0] and request.lacking is not None:
        excluded[Exclusion.INCOMPLETE_STRATUM] = groups[0].recode(request.lacking) >= 0
    keep = _complete_mask(losses, frame.index, request.missing)
    keep, exclusions = _exclude(keep, excluded)
    factor_masks = {
        factor: _union([masks[name] for name in factor.required]) for factor in spec.factors
    }
    warning_rows: dict[tuple[str, str], int] = {}
    masking: list[Factor] = []
    evaluated_rows: dict[Factor, Array] = {}

    def compute(factor: Factor) -> None:
        # The arms of dropped rows are wanted too, to count them.
        rows = np.ones(len(frame), bool) if factor.role == "label" else keep
        rows = rows if (missing := factor_masks[factor]) is None else rows & ~missing
        if not rows.any():
            factors.pop(factor, None)
            return
        if factor.code:
            evaluation = Evaluation(factor, frame, rows, profiles)
            factors[factor] = _expand(evaluation.value, rows)
            warning_rows.update(evaluation.warning_rows)
            if (masked := _masked_rows(evaluation, rows)) is not None:
                masking.append(factor)
                factor_masks[factor], rows = _union([missing, masked]), rows & ~masked
                losses.update({factor.name: masked} if factor in mandatory else {})
        evaluated_rows[factor] = rows

    for factor in spec.factors:
        compute(factor)
    if masking:
        # As if such a term had been a column: the other expressions do without its rows too.
        keep, exclusions = _exclude(_complete_mask(losses, frame.index, request.missing), excluded)
        for factor in [f for f in spec.factors if f.code and f not in masking]:
            compute(factor)
    for factor, value in factors.items():
        rows = evaluated_rows[factor]
        _refuse_undefined(factor, value, rows & keep if masking else rows, frame)
    if request.weights and weights is not None:
        check_weights(weights, request.weights.names[0], keep, frame.index)
    parts: Any = [factors.get(part) for part in spec.treatment.parts]
    if parts and all(parts):
        factors[spec.treatment] = combine(parts, [part.title for part in spec.treatment.parts])
    for factor in (f for f in spec.factors if f.avoidable and not f.is_wrapped):
        term_masks = {name: masks[name] for name in factor.required if masks[name] is not None}
        warning_rows |= _avoidable_missing(factor, frame, term_masks, losses, profiles)
    imputed = {
        f: missing
        for f, missing in factor_masks.items()
        if missing is not None and (missing & keep).any()
    }
    loss_counts = {name: int(mask.sum()) for name, mask in losses.items() if mask is not None}
    strata, cluster = groups
    loss_counts |= exclusions
    return Values(
        keep,
        factors,
        imputed,
        loss_counts,
        masking,
        +Counter(warning_rows),
        strata,
        cluster,
        weights,
    )


def _exclude(keep: Array, excluded: dict[Any, Array]) -> tuple[Array, dict[Any, int]]:
    """The rows that are left, and how many further rows each exclusion costs."""
    counts = {}
    for reason, rows in excluded.items():
        if lost := int((keep & rows).sum()):
            keep, counts[reason] = keep & ~rows, lost
    return keep, counts


def _read_columns(
    frame: pd.DataFrame, spec: ModelSpec, profiles: Profiles
) -> tuple[dict[Factor, Value], MissingMasks]:
    """The values of the factors that are plain columns, and where every column is missing."""
    factors: dict[Factor, Value] = {}
    masks: MissingMasks = {}
    for factor in sorted(spec.factors, key=lambda factor: factor.code is not None):
        if factor.code is None:
            (name,) = factor.columns
            factors[factor] = read(frame[name], name, factor.role, profiles.get(name))
            masks[name] = factors[factor].missing()
        masks |= {name: missing_rows(frame[name]) for name in factor.columns if name not in masks}
        for name in (name for name in factor.fallbacks if masks[name] is not None):
            raise ValueError(
                f"{factor.name} falls back on {name!r}, which has missing values of its own, so it "
                "is unclear which rows lack the term. Compute it as a column first."
            )
    return factors, masks


def _group_labels(
    group: RowOption | None, frame: pd.DataFrame, losses: MissingMasks
) -> Labels | None:
    """The strata or clusters; the rows that lack them are added to the losses."""
    if group is None:
        return None
    parts = [read_labels(series, group.name) for series in group.series(frame)]
    for name, part in zip(group.names, parts, strict=True):
        losses[name] = _union([losses.get(name), part.missing()])
    return combine(parts, list(group.names))


def _complete_mask(losses: MissingMasks, index: pd.Index, missing: str) -> Array:
    for name, mask in losses.items():
        if mask is not None and missing == "raise":
            raise ValueError(
                f"Column {name!r} has {count(int(mask.sum()), 'missing value')}, in "
                f"{named('row', index[mask])}. Fill them in, or pass missing='drop' to leave "
                "such rows out or missing='indicator' to keep rows that lack only covariates."
            )
    lost = _union(list(losses.values()))
    return np.ones(len(index), bool) if lost is None else ~lost


def _is_missing(value: Value) -> Array:
    if isinstance(value, Labels):
        return value.codes < 0
    numbers = value.array()
    return np.asarray(np.isnan(numbers).reshape(len(numbers), -1).any(1))


def _masked_rows(evaluation: Evaluation, rows: Array) -> Array | None:
    """The rows of the frame that an expression was told to make missing, and did."""
    if not evaluation.masked.any():
        return None
    masked = np.zeros(len(rows), bool)
    masked[rows] = evaluation.masked & _is_missing(evaluation.value)
    return masked if masked.any() else None


def _avoidable_missing(
    factor: Factor,
    frame: pd.DataFrame,
    masks: MissingMasks,
    losses: MissingMasks,
    profiles: Profiles,
) -> dict[tuple[str, str], int]:
    """A warning if a term counts as missing in rows where pandas would give it a value."""
    names = [name for name in masks if name in factor.avoidable]
    if (avoidable_rows := _union([masks[name] for name in names])) is None:
        return {}
    others = {name: mask for name, mask in (losses | masks).items() if name not in names}
    rows = _complete_mask(others, frame.index, "drop")
    try:
        defined = ~_is_missing(Evaluation(factor, frame, rows, profiles).value)
    except ValueError:
        return {}
    return {("needless gaps", factor.name): int((defined & avoidable_rows[rows]).sum())}


def _expand(value: Value, rows: Array) -> Value:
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
            fix = column_fix(name, f"COLUMN.mask(COLUMN.abs() >= {MAX_MAGNITUDE:g})")
            raise ValueError(
                f"Column {name!r} holds {listing(np.unique(column[huge]))} in "
                f"{named('row', frame.index[huge])}; values must be finite and below "
                f"{MAX_MAGNITUDE:g}. Correct or rescale them, or mark them as missing, which "
                f"{row_loss_phrase(int(np.sum(huge)))}{fix}"
            )
    raise ValueError(
        f"{factor.name} is infinite or undefined in {named('row', frame.index[bad & rows])}, which "
        "count as complete. If they should count as missing, compute the term as a column first; "
        "otherwise make it defined there (for a logarithm of zero, with np.log1p or np.arcsinh)."
    )
