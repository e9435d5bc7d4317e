"""Evaluate a formula's factors on a data frame, and find the complete rows.

As in patsy, a factor is any one column or expression in the formula, numeric or categorical.
"""

import enum
import functools
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._base.limits import MAX_MAGNITUDE
from ..._base.linalg import Array
from ..._base.messages import TooFewUnitsError, count, join, listing, named, show
from ..advice.numeric_text import Profiles
from ..advice.remedies import column_fix, row_loss_phrase
from ..data.columns import (
    Labels,
    Numbers,
    Role,
    Value,
    as_floats,
    combine,
    missing_rows,
    read_column,
    read_labels,
)
from ..formula.expressions import Evaluation
from ..formula.factors import Factor
from ..formula.parsing import ModelSpec
from ..formula.term_notes import Finding
from ..request import Request, RowOption
from .memo import Memo, recall

# The mask of missing rows by column name; None for a column with no missing values.
Masks = dict[Any, Array | None]


class Exclusion(enum.Enum):
    """The reason why a complete row is dropped. In messages the value follows "3 rows"."""

    ZERO_WEIGHT = "of weight zero"
    INCOMPLETE_STRATUM = "in strata that lack an arm"


@dataclass(frozen=True)
class MissingSummary:
    """Counts of the missing values and exclusions. The summaries of partitions add up.

    Attributes
    ----------
    dropped : Counter
        The number of missing values in each column or term that causes rows to be dropped, and
        the number of further rows that each `Exclusion` removes. A row can count for several
        columns.
    imputed : Counter
        The number of imputed values of each factor, under ``missing="indicator"``.
    masking : list of Factor
        The factors that create missing values, as ``x.replace(9, np.nan)`` does.
    findings : Counter
        The number of rows that each message about a term concerns.
    dropped_without_outcome : int
        The number of dropped rows in which the outcome is missing.
    """

    dropped: Counter[Any]
    imputed: Counter[Factor]
    masking: list[Factor]
    findings: Counter[Finding]
    dropped_without_outcome: int

    @property
    def has_exclusions(self) -> bool:
        """Whether any complete row was dropped."""
        return any(isinstance(cause, Exclusion) for cause in self.dropped)

    def main_causes(self) -> str:
        """The five most common causes of dropped rows, as a phrase for messages."""
        phrases = [
            f"{count(rows, 'row')} {cause.value}"
            if isinstance(cause, Exclusion)
            else f"{show(cause)} is missing in {count(rows, 'row')}"
            for cause, rows in self.dropped.most_common(5)
        ]
        return join(phrases, len(self.dropped))

    def drop_reason(self) -> str:
        """Why rows were dropped, as a phrase that follows "Every row"."""
        reason = "is left out" if self.has_exclusions else "has a missing value"
        return f"{reason} ({self.main_causes()})"


@dataclass(frozen=True)
class Values:
    """Every factor's value in every row of the frame, and the mask of the rows to analyse.

    Attributes
    ----------
    keep : ndarray of bool
        The rows that are complete and not excluded.
    factors : dict
        The value of each factor, which is a placeholder in rows that are dropped or missing. A
        factor is omitted if it is missing in all kept rows.
    imputed : dict
        Under ``missing="indicator"``, or if missing outcomes are kept, the mask of each factor
        that is missing in a kept row.
    """

    keep: Array
    factors: dict[Factor, Value]
    imputed: dict[Factor, Array]
    missing: MissingSummary
    strata: Labels | None
    cluster: Labels | None
    weights: Array | None


def _union(masks: list[Array | None]) -> Array | None:
    """The logical or of masks. None stands for a mask with no true value."""
    present = [mask for mask in masks if mask is not None]
    return functools.reduce(np.logical_or, present) if present else None


def read_values(
    frame: pd.DataFrame,
    request: Request,
    profiles: Profiles | None = None,
    memo: Memo | None = None,
) -> Values:
    """Read the columns, find the complete rows, and evaluate the expressions on those rows."""
    spec, profiles = request.spec, profiles or {}
    factors, masks = _read_columns(frame, spec, profiles, memo)
    mandatory = spec.essential if request.missing == "indicator" else spec.factors
    if request.requirements.keeps_missing_outcome:
        mandatory = [factor for factor in mandatory if factor != spec.outcome]
    missing_by_cause = {name: masks[name] for factor in mandatory for name in factor.required}
    strata = _group_labels(request.strata, frame, missing_by_cause)
    cluster = _group_labels(request.cluster, frame, missing_by_cause)
    weights, excluded = None, dict[Any, Array]()
    if request.weights:
        (name,) = request.weights.names
        weights = _read_weights(request.weights.series(frame)[0], name)
        missing_by_cause[name] = _union([missing_by_cause.get(name), Numbers(weights).missing()])
        excluded[Exclusion.ZERO_WEIGHT] = weights == 0
    if strata and request.dropped_strata is not None:
        excluded[Exclusion.INCOMPLETE_STRATUM] = strata.recode(request.dropped_strata) >= 0
    keep, exclusions = _rows_to_keep(missing_by_cause, excluded, frame.index, request.missing)
    factor_masks = {f: _union([masks[name] for name in f.required]) for f in spec.factors}
    flagged: dict[Finding, int] = {}
    masking: list[Factor] = []
    evaluated_rows: dict[Factor, Array] = {}

    def compute(factor: Factor) -> None:
        # The treatment (role "label") is also evaluated in dropped rows, to count those by arm.
        rows = np.ones(len(frame), bool) if factor.role == "label" else keep
        rows = rows if (missing := factor_masks[factor]) is None else rows & ~missing
        if not rows.any():
            factors.pop(factor, None)
            return
        if factor.code:
            evaluate = functools.partial(Evaluation, factor, frame, rows, profiles)
            evaluation = recall(memo, evaluate, factor, rows)
            factors[factor] = _expand(evaluation.value, rows)
            flagged.update(evaluation.findings)
            if evaluation.masked.any() and (masked := _masked_rows(evaluation, rows)).any():
                masking.append(factor)
                factor_masks[factor], rows = _union([missing, masked]), rows & ~masked
                missing_by_cause.update({factor.name: masked} if factor in mandatory else {})
        evaluated_rows[factor] = rows

    for factor in spec.factors:
        compute(factor)
    if masking:
        # Treat a term that creates missing values like a column that has them: drop its missing
        # rows, and evaluate the other expressions again without those rows.
        keep, exclusions = _rows_to_keep(missing_by_cause, excluded, frame.index, request.missing)
        for factor in [f for f in spec.factors if f.code and f not in masking]:
            compute(factor)
    for factor, value in factors.items():
        rows = evaluated_rows[factor]
        _refuse_undefined(factor, value, rows & keep if masking else rows, frame)
        if isinstance(value, Numbers) and value.coding:
            flagged["yes or no", factor.name, value.coding] = len(frame)
    if request.weights and weights is not None:
        _check_weights(weights, request.weights.names[0], keep, frame.index)
    parts: Any = [factors.get(part) for part in spec.treatment.parts]
    if parts and all(parts):
        factors[spec.treatment] = combine(parts, [part.title for part in spec.treatment.parts])
    # A term such as np.where(works, wage, 0) has a value in some rows where a column is missing.
    for factor in (f for f in spec.factors if f.avoidable and not f.is_wrapped):
        term_masks = {name: masks[name] for name in factor.required if masks[name] is not None}
        flagged |= _avoidable_missing(factor, frame, term_masks, missing_by_cause, profiles)
    dropped_without_outcome = 0
    if (no_outcome := factor_masks[spec.outcome]) is not None:
        if keep.any() and no_outcome[keep].all():
            raise TooFewUnitsError(
                f"The outcome {spec.outcome.name!r} is missing in every row. Check it."
            )
        dropped_without_outcome = int(np.count_nonzero(no_outcome & ~keep))
    imputed = {f: m for f, m in factor_masks.items() if m is not None and (m & keep).any()}
    n_imputed = Counter({factor: int((mask & keep).sum()) for factor, mask in imputed.items()})
    dropped = {name: int(mask.sum()) for name, mask in missing_by_cause.items() if mask is not None}
    # The unary plus drops counts of zero.
    summary = MissingSummary(
        Counter(dropped | exclusions),
        n_imputed,
        masking,
        +Counter(flagged),
        dropped_without_outcome,
    )
    return Values(keep, factors, imputed, summary, strata, cluster, weights)


def _read_columns(
    frame: pd.DataFrame, spec: ModelSpec, profiles: Profiles, memo: Memo | None
) -> tuple[dict[Factor, Value], Masks]:
    """Read the factors that are plain columns, and find the missing rows of every column used."""
    factors: dict[Factor, Value] = {}
    masks: Masks = {}

    def read(name: Any, role: Role) -> tuple[Value, Array | None]:
        value = read_column(frame[name], name, role, profiles.get(name))
        return value, value.missing()

    for factor in sorted(spec.factors, key=lambda factor: factor.code is not None):
        if factor.code is None:
            (name,) = factor.columns
            factors[factor], masks[name] = recall(
                memo, functools.partial(read, name, factor.role), factor
            )
        masks |= {name: missing_rows(frame[name]) for name in factor.columns if name not in masks}
        for name in (name for name in factor.fallbacks if masks[name] is not None):
            raise ValueError(
                f"{factor.name} falls back on {name!r}, which also has missing values, so it is "
                "unclear in which rows the term is missing. Compute the term as a column first."
            )
    return factors, masks


def _read_weights(series: pd.Series, name: object) -> Array:
    """The weights as floats, NaN where they are missing."""
    value = read_column(series, name, "column of weights")
    if not isinstance(value, Numbers) or value.is_time:
        raise ValueError(f"The weights {name!r} are dates or durations. Give a column of numbers.")
    return value.array().astype(float)


def _check_weights(weights: Array, name: object, rows: Array, index: pd.Index) -> None:
    """Refuse negative, infinite, huge or uniformly tiny weights in the mask ``rows``."""
    bad = rows & ((weights < 0) | (weights >= MAX_MAGNITUDE))
    smallest = 1 / MAX_MAGNITUDE
    if weights[rows].max(initial=0) < smallest and rows.any() and not bad.any():
        raise ValueError(f"The weights {name!r} are all below {smallest:g}. Scale them up.")
    if bad.any():
        fix = column_fix(name, f"COLUMN.mask((COLUMN < 0) | (COLUMN >= {MAX_MAGNITUDE:g}))")
        raise ValueError(
            f"The weights {name!r} hold {listing(np.unique(weights[bad]))} in "
            f"{named('row', index[bad])}; a weight must be finite and not negative, and below "
            f"{MAX_MAGNITUDE:g}. Correct them, or set them to missing, which "
            f"{row_loss_phrase(int(bad.sum()))}{fix}"
        )


def _group_labels(
    group: RowOption | None, frame: pd.DataFrame, missing_by_cause: Masks
) -> Labels | None:
    """Read the strata or clusters, and add their masks of missing rows to ``missing_by_cause``."""
    if group is None:
        return None
    parts = [read_labels(series, group.name) for series in group.series(frame)]
    for name, part in zip(group.names, parts, strict=True):
        missing_by_cause[name] = _union([missing_by_cause.get(name), part.missing()])
    return combine(parts, list(group.names))


def _rows_to_keep(
    missing_by_cause: Masks, excluded: dict[Any, Array], index: pd.Index, missing: str
) -> tuple[Array, dict[Any, int]]:
    """The mask of the rows to analyse, and the number of further rows each exclusion removes."""
    for name, mask in missing_by_cause.items():
        if mask is not None and missing == "raise":
            raise ValueError(
                f"Column {name!r} has {count(int(mask.sum()), 'missing value')}, in "
                f"{named('row', index[mask])}. Fill them in, or pass missing='drop' to drop such "
                "rows or missing='indicator' to keep rows in which only covariates are missing."
            )
    lost = _union(list(missing_by_cause.values()))
    keep, counts = np.ones(len(index), bool) if lost is None else ~lost, {}
    for reason, rows in excluded.items():
        if n_excluded := int((keep & rows).sum()):
            keep, counts[reason] = keep & ~rows, n_excluded
    return keep, counts


def _is_missing(value: Value) -> Array:
    if isinstance(value, Labels):
        return value.codes < 0
    numbers = value.array()
    return np.asarray(np.isnan(numbers).reshape(len(numbers), -1).any(1))


def _masked_rows(evaluation: Evaluation, rows: Array) -> Array:
    """The mask, over the whole frame, of rows that an expression deliberately set to missing."""
    masked = np.zeros(len(rows), bool)
    masked[rows] = evaluation.masked & _is_missing(evaluation.value)
    return masked


def _avoidable_missing(
    factor: Factor, frame: pd.DataFrame, masks: Masks, missing_by_cause: Masks, profiles: Profiles
) -> dict[Finding, int]:
    """Count the rows in which a term is treated as missing although pandas gives it a value."""
    names = [name for name in masks if name in factor.avoidable]
    if (avoidable_rows := _union([masks[name] for name in names])) is None:
        return {}
    others = {name: mask for name, mask in (missing_by_cause | masks).items() if name not in names}
    rows = _rows_to_keep(others, {}, frame.index, "drop")[0]
    try:
        value = Evaluation(factor, frame, rows, profiles).value
    except ValueError:
        return {}
    defined = ~_is_missing(value)
    if " | " in str(factor.code) and isinstance(value, Numbers) and value.array().ndim == 1:
        # A composite such as (a > 1) | (b > 1) is known despite a missing part only if it is true.
        defined &= value.array() != 0
    return {("avoidable missing", factor.name, None): int((defined & avoidable_rows[rows]).sum())}


def _expand(value: Value, rows: Array) -> Value:
    """Expand values for the mask ``rows`` to the whole frame. The other rows get placeholders."""
    if rows.all():
        return value
    if isinstance(value, Labels):
        codes = np.full(len(rows), -1, value.codes.dtype)
        codes[rows] = value.codes
        return Labels(codes, value.levels)
    part = value.array()
    numbers = np.zeros((len(rows), *part.shape[1:]))
    numbers[rows] = part
    return Numbers(numbers, coding=value.coding)


def _refuse_undefined(factor: Factor, value: Value, rows: Array, frame: pd.DataFrame) -> None:
    """Refuse infinite, huge or undefined values in ``rows``, naming the column if possible."""
    if isinstance(value, Labels):
        bad: Any = value.missing()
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
                f"{MAX_MAGNITUDE:g}. Correct or rescale them, or set them to missing, which "
                f"{row_loss_phrase(int(np.sum(huge)))}{fix}"
            )
    raise ValueError(
        f"{factor.name} is infinite or undefined in {named('row', frame.index[bad & rows])}, where "
        "the data are complete. To treat such values as missing, compute the term as a column "
        "first; otherwise use a term that is defined there (np.log1p or np.arcsinh for log of 0)."
    )
