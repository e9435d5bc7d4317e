"""Evaluate a formula's factors on a data frame, and find the complete rows.

As in patsy, a factor is any one column or expression in the formula, numeric or categorical.
"""

import enum
import functools
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._base.linalg import Array
from ..._base.messages import TooFewUnitsError, count, join, named, show
from ..advice.numeric_text import Profiles
from ..data.columns import (
    Labels,
    Numbers,
    Role,
    Value,
    combine,
    missing_rows,
    read_column,
    read_labels,
)
from ..formula.expressions import Evaluation
from ..formula.factors import Factor
from ..formula.parsing import ModelSpec
from ..formula.term_notes import RowFlag
from ..request import Request, RowOption
from .invalid_values import refuse_invalid_weights, refuse_undefined
from .memo import Memo, cached
from .recoverable_rows import RecoverableRows, count_recoverable

# The mask of missing rows by column name; None for a column with no missing values.
Masks = dict[Hashable, Array | None]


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
    flagged_rows : Counter
        The number of rows that each message about a term concerns.
    dropped_without_outcome : int
        The number of dropped rows in which the outcome is missing.
    recoverable : RecoverableRows
    read_from_text : Counter
        For each numeric factor's name, the number of partitions in which it is stored as text.
    """

    dropped: Counter[Hashable]
    imputed: Counter[Factor]
    masking: list[Factor]
    flagged_rows: Counter[RowFlag]
    dropped_without_outcome: int
    recoverable: RecoverableRows
    read_from_text: Counter[str]

    @property
    def has_exclusions(self) -> bool:
        """Whether any complete row was dropped."""
        return any(isinstance(cause, Exclusion) for cause in self.dropped)

    def main_causes(self) -> str:
        """The five most common causes of dropped rows, as a phrase for messages."""
        phrases = []
        for cause, rows in self.dropped.most_common(5):
            if isinstance(cause, Exclusion):
                phrases.append(f"{count(rows, 'row')} {cause.value}")
            else:
                phrases.append(f"{show(cause)} is missing in {count(rows, 'row')}")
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
    inputs : dict
        The frame's columns that are in an expression, and are not factors by themselves.
    """

    keep: Array
    factors: dict[Factor, Value]
    imputed: dict[Factor, Array]
    inputs: dict[Hashable, pd.Series]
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
    spec = request.spec
    factors = _FactorReader(frame, request, profiles or {}, memo)
    missing_by_cause = factors.missing_by_cause
    strata = _group_labels(request.strata, frame, missing_by_cause)
    cluster = _group_labels(request.cluster, frame, missing_by_cause)
    weights = _read_weights(request.weights, frame, missing_by_cause)
    excluded = _excluded_rows(request, strata, weights)
    keep, n_excluded = _rows_to_keep(missing_by_cause, excluded, frame.index, request.missing)

    factors.evaluate(spec.factors, keep)
    n_masking = 0
    while len(factors.masking) > n_masking:
        # Treat a term that creates missing values like a column that has them: drop its missing
        # rows, and evaluate the other expressions again without those rows. One that depends on
        # other rows, as a limit at three standard deviations does, may then create some too.
        n_masking = len(factors.masking)
        keep, n_excluded = _rows_to_keep(missing_by_cause, excluded, frame.index, request.missing)
        factors.evaluate([f for f in spec.factors if f.code and f not in factors.masking], keep)

    factors.check_values(keep)
    if request.weights and weights is not None:
        refuse_invalid_weights(weights, request.weights.names[0], keep, frame.index)
    factors.combine_treatment_parts()
    factors.find_avoidable_missing()
    dropped_without_outcome = _dropped_without_outcome(spec.outcome, factors.masks, keep)

    imputed = {
        factor: mask
        for factor, mask in factors.masks.items()
        if mask is not None and (mask & keep).any()
    }
    n_missing = {
        cause: int(mask.sum()) for cause, mask in missing_by_cause.items() if mask is not None
    }
    summary = MissingSummary(
        dropped=Counter(n_missing | n_excluded),
        imputed=Counter({factor: int((mask & keep).sum()) for factor, mask in imputed.items()}),
        masking=factors.masking,
        flagged_rows=Counter({flag: n for flag, n in factors.flagged_rows.items() if n > 0}),
        dropped_without_outcome=dropped_without_outcome,
        recoverable=count_recoverable(
            missing_by_cause, excluded.get(Exclusion.ZERO_WEIGHT), request
        ),
        read_from_text=Counter(factor.name for factor in stored_text(factors.values)),
    )
    return Values(
        keep=keep,
        factors=factors.values,
        imputed=imputed,
        inputs=factors.inputs,
        missing=summary,
        strata=strata,
        cluster=cluster,
        weights=weights,
    )


def stored_text(values: dict[Factor, Value]) -> dict[Factor, pd.Index]:
    """The labels of each factor whose numbers were read from text."""
    return {
        factor: value.text
        for factor, value in values.items()
        if isinstance(value, Numbers) and value.text is not None
    }


def read_categorical(frame: pd.DataFrame, factor: Factor) -> tuple[Labels | None, Counter[RowFlag]]:
    """Evaluate a term ``C(...)`` by itself, in all the rows that have its columns.

    Returns the label of each row of the frame, or None if no row has one, and the number of rows
    that each message about the term concerns.
    """
    masks: Masks = {name: missing_rows(frame[name]) for name in factor.columns}
    _refuse_missing_fallback(factor, masks)
    rows = _complete_rows({name: masks[name] for name in factor.required}, len(frame))
    if not rows.any():
        return None, Counter()
    evaluation = Evaluation(factor, frame, rows, {})
    labels = _expand(evaluation.value, rows)
    assert isinstance(labels, Labels)
    masked = _masked_rows(evaluation, rows)
    if masked is not None:
        rows = rows & ~masked
    refuse_undefined(factor, labels, rows, frame)
    # The plus sign removes the counts of zero.
    return labels if rows.any() else None, +evaluation.flagged_rows


class _FactorReader:
    """The factors' values and missing rows, as they become known during `read_values`.

    The plain columns are read at once. The expressions wait for `evaluate`, because a term such as
    ``center(x)`` depends on which rows are complete.

    Attributes
    ----------
    values : dict
        The value of each factor, as in `Values.factors`.
    inputs : dict
        The columns that only expressions read, as in `Values.inputs`.
    masks : dict
        The mask of the rows in which each factor is missing; None if it is missing in no row.
    missing_by_cause : dict
        The mask of the missing rows of each column or term without which a row is dropped.
    masking : list of Factor
        The factors that create missing values.
    flagged_rows : dict
        The number of rows that each message about a term concerns, which may be zero.
    """

    def __init__(
        self, frame: pd.DataFrame, request: Request, profiles: Profiles, memo: Memo | None
    ) -> None:
        self._frame = frame
        self._spec = request.spec
        self._profiles = profiles
        self._memo = memo
        self._mandatory = _mandatory_factors(request)
        self._evaluated_rows: dict[Factor, Array] = {}
        self.values, self._column_masks, self.inputs = _read_columns(
            frame, request.spec, profiles, memo
        )
        self.masks = {
            factor: _union([self._column_masks[name] for name in factor.required])
            for factor in request.spec.factors
        }
        self.missing_by_cause: Masks = {
            name: self._column_masks[name] for factor in self._mandatory for name in factor.required
        }
        self.masking: list[Factor] = []
        self.flagged_rows: dict[RowFlag, int] = {}

    def evaluate(self, factors: list[Factor], keep: Array) -> None:
        """Evaluate each factor in those rows of the mask ``keep`` in which it is not missing."""
        for factor in factors:
            # The treatment (role "label") is also evaluated in dropped rows, to count those by arm.
            rows = np.ones(len(keep), bool) if factor.role == "label" else keep
            missing = self.masks[factor]
            if missing is not None:
                rows = rows & ~missing
            if not rows.any():
                self.values.pop(factor, None)
                continue
            if factor.code:
                rows = self._evaluate_expression(factor, rows)
            self._evaluated_rows[factor] = rows

    def _evaluate_expression(self, factor: Factor, rows: Array) -> Array:
        """Evaluate an expression in ``rows``. Return those rows less any that it set to missing."""
        evaluate = functools.partial(Evaluation, factor, self._frame, rows, self._profiles)
        evaluation = cached(self._memo, evaluate, key=factor, rows=rows)
        self.values[factor] = _expand(evaluation.value, rows)
        self.flagged_rows.update(evaluation.flagged_rows)
        masked = _masked_rows(evaluation, rows)
        if masked is None:
            return rows
        self.masking.append(factor)
        self.masks[factor] = _union([self.masks[factor], masked])
        if factor in self._mandatory:
            self.missing_by_cause[factor.name] = masked
        return rows & ~masked

    def check_values(self, keep: Array) -> None:
        """Refuse undefined values, and record which factors were read from text such as "Yes"."""
        for factor, value in self.values.items():
            rows = self._evaluated_rows[factor]
            if self.masking:
                # More rows have been dropped since some of the factors were evaluated.
                rows = rows & keep
            refuse_undefined(factor, value, rows, self._frame)
            if isinstance(value, Numbers) and value.coding:
                self.flagged_rows[RowFlag("yes or no", factor.name, value.coding)] = len(
                    self._frame
                )

    def combine_treatment_parts(self) -> None:
        """For a treatment of several columns, make an arm of each combination of their labels."""
        treatment = self._spec.treatment
        values = [self.values.get(part) for part in treatment.parts]
        labels = [value for value in values if isinstance(value, Labels)]
        if treatment.parts and len(labels) == len(treatment.parts):
            self.values[treatment] = combine(labels, [part.title for part in treatment.parts])

    def find_avoidable_missing(self) -> None:
        """Record the rows in which a term is treated as missing although pandas gives it a value.

        An example is ``np.where(works, wage, 0)``, where the wage is missing for those who do not
        work.
        """
        for factor in self._spec.factors:
            if factor.avoidable and not factor.is_c_call:
                n_rows = self._count_avoidable_missing(factor)
                if n_rows is not None:
                    self.flagged_rows[RowFlag("avoidable missing", factor.name)] = n_rows

    def _count_avoidable_missing(self, factor: Factor) -> int | None:
        """Count one term's rows for `find_avoidable_missing`; None if there is nothing to count."""
        masks = {name: self._column_masks[name] for name in factor.required}
        masks = {name: mask for name, mask in masks.items() if mask is not None}
        avoidable = [name for name in masks if name in factor.avoidable]
        avoidable_rows = _union([masks[name] for name in avoidable])
        if avoidable_rows is None:
            return None
        # Evaluate the term in the rows that no other missing value removes.
        causes = self.missing_by_cause | masks
        other_causes = {name: mask for name, mask in causes.items() if name not in avoidable}
        rows = _complete_rows(other_causes, len(self._frame))
        if not rows.any():
            return None
        try:
            value = Evaluation(factor, self._frame, rows, self._profiles).value
        except ValueError:
            return None
        defined = ~_is_missing(value)
        if " | " in str(factor.code) and isinstance(value, Numbers) and value.array().ndim == 1:
            # With a part missing, a composite such as (a > 1) | (b > 1) is known only if true.
            defined &= value.array() != 0
        return int((defined & avoidable_rows[rows]).sum())


def _mandatory_factors(request: Request) -> list[Factor]:
    """The factors without which a row is dropped."""
    spec = request.spec
    factors = spec.essential if request.missing == "indicator" else spec.factors
    if request.requirements.keeps_missing_outcome:
        return [factor for factor in factors if factor != spec.outcome]
    return factors


def _read_columns(
    frame: pd.DataFrame, spec: ModelSpec, profiles: Profiles, memo: Memo | None
) -> tuple[dict[Factor, Value], Masks, dict[Hashable, pd.Series]]:
    """Read the factors that are plain columns, and find the missing rows of every column used.

    Also returns the columns that only expressions read.
    """
    inputs: dict[Hashable, pd.Series] = {}
    values: dict[Factor, Value] = {}
    masks: Masks = {}

    def read(name: Hashable, role: Role) -> tuple[Value, Array | None]:
        value = read_column(frame[name], name, role, profiles.get(name))
        return value, value.missing()

    # The plain columns come first, so that an expression of the same column reuses their masks.
    for factor in spec.factors:
        if factor.code is None:
            (name,) = factor.columns
            read_factor = functools.partial(read, name, factor.role)
            values[factor], masks[name] = cached(memo, read_factor, key=factor)
    for factor in spec.factors:
        if factor.code is not None:
            for name in factor.columns:
                if name not in masks:
                    inputs[name] = frame[name]
                    masks[name] = missing_rows(inputs[name])
            _refuse_missing_fallback(factor, masks)
    return values, masks, inputs


def _refuse_missing_fallback(factor: Factor, masks: Masks) -> None:
    """Refuse a term such as ``x.fillna(w)`` if ``w`` has missing values too."""
    incomplete = [name for name in factor.fallbacks if masks[name] is not None]
    if incomplete:
        raise ValueError(
            f"{factor.name} falls back on {incomplete[0]!r}, which also has missing values, so it "
            "is unclear in which rows the term is missing. Compute the term as a column first."
        )


def _read_weights(
    option: RowOption | None, frame: pd.DataFrame, missing_by_cause: Masks
) -> Array | None:
    """Read the weights as floats, and add their mask of missing rows to ``missing_by_cause``."""
    if option is None:
        return None
    (name,) = option.names
    (series,) = option.series(frame)
    value = read_column(series, name, "column of weights")
    if not isinstance(value, Numbers) or value.is_time:
        raise ValueError(f"The weights {name!r} are dates or durations. Give a column of numbers.")
    weights = value.array().astype(float)
    missing_by_cause[name] = _union([missing_by_cause.get(name), Numbers(weights).missing()])
    return weights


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


def _excluded_rows(
    request: Request, strata: Labels | None, weights: Array | None
) -> dict[Exclusion, Array]:
    """For each reason to drop a row even if it is complete, the mask of the rows concerned."""
    excluded = {}
    if weights is not None:
        excluded[Exclusion.ZERO_WEIGHT] = weights == 0
    if strata and request.dropped_strata is not None:
        excluded[Exclusion.INCOMPLETE_STRATUM] = strata.recode(request.dropped_strata) >= 0
    return excluded


def _rows_to_keep(
    missing_by_cause: Masks, excluded: dict[Exclusion, Array], index: pd.Index, missing: str
) -> tuple[Array, dict[Exclusion, int]]:
    """The mask of the rows to analyse, and the number of further rows each exclusion removes."""
    if missing == "raise":
        _refuse_missing(missing_by_cause, index)
    keep = _complete_rows(missing_by_cause, len(index))
    counts = {}
    for reason, rows in excluded.items():
        if n_excluded := int((keep & rows).sum()):
            counts[reason] = n_excluded
            keep = keep & ~rows
    return keep, counts


def _refuse_missing(missing_by_cause: Masks, index: pd.Index) -> None:
    """Raise an error about the first column or term that has missing values, if any has."""
    for name, mask in missing_by_cause.items():
        if mask is not None:
            raise ValueError(
                f"Column {name!r} has {count(int(mask.sum()), 'missing value')}, in "
                f"{named('row', index[mask])}. Fill them in, or pass missing='drop' to drop such "
                "rows or missing='indicator' to keep rows in which only covariates are missing."
            )


def _complete_rows(masks: Masks, n_rows: int) -> Array:
    """The mask of the rows that are in none of the masks of missing rows."""
    incomplete = _union(list(masks.values()))
    return np.ones(n_rows, bool) if incomplete is None else ~incomplete


def _dropped_without_outcome(
    outcome: Factor, masks: dict[Factor, Array | None], keep: Array
) -> int:
    """Count the dropped rows that lack the outcome, and refuse data in which all kept rows do."""
    missing = masks[outcome]
    if missing is None:
        return 0
    if keep.any() and missing[keep].all():
        raise TooFewUnitsError(f"The outcome {outcome.name!r} is missing in every row. Check it.")
    return int(np.count_nonzero(missing & ~keep))


def _is_missing(value: Value) -> Array:
    """The mask of the rows with no label, or with NaN in any of the value's columns."""
    if isinstance(value, Labels):
        return value.codes < 0
    numbers = value.array()
    return np.asarray(np.isnan(numbers).reshape(len(numbers), -1).any(1))


def _masked_rows(evaluation: Evaluation, rows: Array) -> Array | None:
    """The mask, over the whole frame, of rows that an expression deliberately set to missing.

    The result is None if there is no such row.
    """
    if not evaluation.masked.any():
        return None
    masked = np.zeros(len(rows), bool)
    masked[rows] = evaluation.masked & _is_missing(evaluation.value)
    return masked if masked.any() else None


def _expand(value: Value, rows: Array) -> Value:
    """Expand values for the mask ``rows`` to the whole frame. The other rows get placeholders."""
    if rows.all():
        return value
    if isinstance(value, Labels):
        codes = np.full(len(rows), -1, value.codes.dtype)
        codes[rows] = value.codes
        return Labels(codes, value.levels)
    if value.is_time:
        # Dates and durations keep their dtype, and a neighbour's value is the placeholder.
        return Numbers(value.source.iloc[np.maximum(rows.cumsum() - 1, 0)], is_time=True)
    part = value.array()
    # A horizon is rounded as the times were, so half precision must remain visible.
    numbers = np.zeros(
        (len(rows), *part.shape[1:]), np.float16 if value.is_half_precision else float
    )
    numbers[rows] = part
    return Numbers(numbers, coding=value.coding, text=value.text)
