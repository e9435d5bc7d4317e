"""Determine the model's arms, strata and covariate columns from the counts of the rows."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.limits import MAX_COLUMNS, MAX_LEVELS
from ..._base.linalg import Array
from ..._base.messages import Note, TooFewUnitsError, count, listing
from ..advice.numeric_text import Profile, amount_advice, look_like_amounts
from ..advice.remedies import check_labels, is_missing_code, missing_code_text, similar_label_notes
from ..data.arms import (
    combination_control_notes,
    control_notes,
    effect_names,
    label_text,
    order_arms,
    order_combinations,
    refuse_many_arms,
)
from ..data.columns import positions
from ..formula import patsy_adapter
from ..formula.factors import Factor
from ..formula.parsing import Term, quote
from ..formula.term_notes import term_notes
from ..model_data import CovariateTerm, ExperimentInfo
from ..request import Request
from .arrays import CodedFactor, Encoding
from .complete_rows import MissingSummary
from .dropped_rows import (
    attrition_notes,
    exclusion_phrases,
    lost_strata_notes,
    no_rows_error,
    refuse_only_ones,
    small_arms_advice,
)
from .row_counts import RowCounts, Tally, count_against_plan


def plan_encoding(counted: RowCounts, request: Request) -> Encoding:
    """Determine the arms, the strata and the covariate columns, and collect the warnings."""
    spec = request.spec
    nobs = counted.nobs
    if nobs == 0:
        raise no_rows_error(counted, request)
    refuse_only_ones(counted, request)
    arms, arm_notes = _ordered_arms(counted, request)
    strata, counts = _cell_counts(counted, request, arms)
    kept = counts.sum(0)
    dropped = _rows_by_arm(counted, arms) - kept
    sample_ratio = count_against_plan(counted, request)

    notes = [*spec.notes, *arm_notes, *term_notes(counted.missing.flagged_rows)]
    if sample_ratio:
        notes += sample_ratio.warnings()
    notes += _unused_option_notes(request, counted.rows - nobs)
    if counted.rows > nobs:
        notes += attrition_notes(counted, request, arms, kept, dropped)
    if strata is not None:
        notes += _stratum_label_notes(counted, request, strata, counts.sum(1))
        notes += lost_strata_notes(counted, request, strata)

    levels, level_notes = _covariate_levels(counted, spec.covariate_factors, nobs)
    notes += level_notes
    products = _products(counted, spec.terms, levels)
    indicators, indicator_of = _missingness_indicators(counted.missing, spec.covariate_factors)
    _refuse_many_columns(len(indicators) + sum(map(_n_columns, products)))
    terms = tuple(_describe_term(product, levels) for product in products)
    names = [name for term in terms for name in term.columns]
    names += [indicator.name for indicator in indicators]

    info = ExperimentInfo(
        outcome=spec.outcome.name,
        outcome_range=counted.outcome_range,
        treatment=spec.treatment.title,
        arms=arms,
        effects=effect_names(spec.treatment.title, arms),
        covariates=tuple(names),
        indicators=len(indicators),
        interacted=spec.interacted or not names,
        counts=counts,
        dropped=dropped,
        n_dropped=counted.rows - nobs,
        strata=strata,
        strata_name=request.strata.name if request.strata else None,
        cluster_name=request.cluster.name if request.cluster else None,
        weights_name=request.weights.name if request.weights else None,
        exclusions=tuple(exclusion_phrases(counted.missing, request)),
        missing_outcomes=counted.missing.dropped_without_outcome,
        extra={option: factor.name for option, factor in spec.extra.items()},
        terms=terms,
        imputed=_indicator_columns(products, indicator_of),
        trim=request.trim,
        weight_effect=_kish_design_effect(counted.weight_sums, nobs),
        formula_parts=spec.formula_parts,
        crossed_terms=_crossed_names(spec.crossed_terms, products, terms, set(levels)),
        notes=tuple(notes),
        sample_ratio=sample_ratio,
    )
    return Encoding(
        info=info,
        products=products,
        levels=levels,
        fill_values=_observed_means(counted, nobs),
        indicators=[indicator.factor for indicator in indicators],
    )


def _ordered_arms(counted: RowCounts, request: Request) -> tuple[pd.Index, list[Note]]:
    """The validated arms of the complete rows, control first, and any warning about the control."""
    assert counted.cells and counted.arms
    treatment = request.spec.treatment
    name = treatment.title
    (levels,) = counted.arms.axes
    _, cell_arms = counted.cells.axes
    sizes = np.zeros(len(levels.index), int)
    sizes[positions(levels.index, cell_arms.index)] = counted.cells.counts.sum(0)
    if request.arms is not None:
        if set(levels.index[sizes > 0]) != set(request.arms):
            raise ValueError(
                f"The treatment {treatment.name} depends on the other rows, so it changes when two "
                "arms are compared alone. Compute it as a column first."
            )
        return request.arms, []
    declared = request.spec.treatment_named or levels.declared or treatment.is_c_call
    refuse_many_arms(name, levels.index, sizes, declared)

    advice = small_arms_advice(counted, request)
    if treatment.parts:
        tallies = [(part.title, counted.tallies[part]) for part in treatment.parts]
        parts = [(title, tally.axes[0], tally.counts) for title, tally in tallies]
        arms = order_combinations(name, levels.index, sizes, parts, request.control, advice)
        notes = combination_control_notes(arms, parts, request.control)
    else:
        arms = order_arms(name, levels, sizes, request.control, advice)
        notes = control_notes(name, levels, arms, request.control)
    if request.requirements.two_arms and len(arms) > 2:
        raise ValueError(
            f"{request.requirements.two_arms} takes two arms, but {name!r} has "
            f"{listing(arms, most=10)}. Keep the rows of the control and one other arm."
        )
    return arms, notes


def _cell_counts(
    counted: RowCounts, request: Request, arms: pd.Index
) -> tuple[pd.Index | None, Array]:
    """The strata that have complete rows, and the number of those rows by stratum and arm."""
    assert counted.cells
    stratum_levels, arm_levels = counted.cells.axes
    counts = counted.cells.counts[:, positions(arm_levels.index, arms)]
    if request.strata is None:
        return None, counts
    strata = stratum_levels.ordered(counts.sum(1) > 0)
    return strata, counts[positions(stratum_levels.index, strata)]


def _rows_by_arm(counted: RowCounts, arms: pd.Index) -> Array:
    """The number of rows in each of ``arms``, complete or not."""
    assert counted.arms
    (levels,) = counted.arms.axes
    return counted.arms.counts[positions(levels.index, arms)]


def _kish_design_effect(weight_sums: Array, nobs: int) -> float:
    """One plus the squared coefficient of variation of the weights; one without weights."""
    total, sum_of_squares = weight_sums
    design_effect: float = nobs * sum_of_squares / total / total if sum_of_squares else 1.0
    return design_effect


def _unused_option_notes(request: Request, n_dropped: int) -> Iterator[Note]:
    """Warn of options about covariates in a model that has none: the user may mean the outcome."""
    if request.spec.terms:
        return
    if request.trim:
        text = (
            "trim= has no effect: it winsorizes only covariates, and the model has none. To "
            "winsorize the outcome, use .clip(low, high) in the formula."
        )
        yield Note("unused option", text)
    if request.missing == "indicator" and n_dropped > 0:
        text = (
            "missing='indicator' has no effect: it fills in only covariates, and the model has "
            f"none. The estimate leaves out {count(n_dropped, 'row')}."
        )
        yield Note("unused option", text)


def _stratum_label_notes(
    counted: RowCounts, request: Request, strata: pd.Index, sizes: Array
) -> Iterator[Note]:
    """Check the labels in each of the columns that define the strata."""
    assert request.strata and counted.strata
    (levels,) = counted.strata.axes
    for k, name in enumerate(request.strata.names):
        labels = strata.get_level_values(k)
        yield from check_labels("stratum column", name, labels, sizes, levels.declared)


def _covariate_levels(
    counted: RowCounts, factors: list[Factor], nobs: int
) -> tuple[dict[Factor, pd.Index], list[Note]]:
    """The ordered levels of each categorical covariate, and the warnings about those levels."""
    levels = {}
    notes = []
    for factor in factors:
        is_categorical = factor in counted.tallies
        is_numeric = factor in counted.totals
        if is_categorical and is_numeric:
            raise ValueError(
                f"{factor.name} gives numbers in some partitions and labels in others. Compute it "
                "as a column of one dtype first."
            )
        if not (is_categorical or is_numeric):
            raise TooFewUnitsError(
                f"The covariate {factor.name} is missing in every row. Remove it."
            )
        if is_categorical:
            levels[factor], level_notes = _ordered_levels(factor, counted.tallies[factor], nobs)
            notes += level_notes
    return levels, notes


def _ordered_levels(factor: Factor, tally: Tally, nobs: int) -> tuple[pd.Index, list[Note]]:
    """Validate and order one categorical covariate's levels, and return any warnings about them."""
    (levels,) = tally.axes
    present = tally.counts > 0
    name = factor.columns[0] if factor.is_c_call else factor.name
    # Only text can hide numbers or missing values, and declared labels are taken as they are.
    labels = []
    if levels.index.dtype.kind == "O" and not levels.declared:
        labels = levels.index[present][:MAX_LEVELS].tolist()
    missing_codes = [label for label in labels if is_missing_code(label)]
    coded_rows = int(tally.counts[levels.index.isin(missing_codes)].sum()) if missing_codes else 0
    conversion = ""
    if not (levels.declared or factor.code) and look_like_amounts(labels):
        profile = Profile(missing_codes=coded_rows, examples=tuple(labels))
        conversion = amount_advice(name, profile) or "Convert them to numbers in one unit."
    _refuse_many_levels(factor, levels.index, present, nobs, conversion)

    index = levels.ordered(present)
    notes = similar_label_notes("covariate", name, index)
    if conversion:
        text = (
            f"The covariate {name!r} looks like amounts ({listing(index, 3)}) but is text, "
            f"so each value gets a dummy. If that is intended, write C({quote(name)}). {conversion}"
        )
        notes.append(Note("amounts as text", text))
    if missing_codes:
        subject = f"The covariate {factor.name!r}"
        text = missing_code_text(subject, name, missing_codes, coded_rows, " but counts as a level")
        notes.append(Note("missing-value label", text))
    return index, notes


def _refuse_many_levels(
    factor: Factor, labels: pd.Index, present: Array, nobs: int, advice: str
) -> None:
    """Refuse a covariate of which too many ``labels`` occur, as the mask ``present`` says."""
    size = int(present.sum())
    if size > MAX_LEVELS:
        cause = f"the limit is {MAX_LEVELS:,}"
    elif size > max(nobs / 2, 2):
        cause = "too many to adjust for"
    else:
        return
    raise ValueError(
        f"The covariate {factor.name} is categorical with {size:,} levels in "
        f"{count(nobs, 'row')}, such as {listing(labels[present][:3])}: {cause}. If it "
        "is an identifier, remove it; if it identifies randomization strata or clusters, pass "
        f"it as strata= or cluster=; if it is a quantity, make it numeric. {advice}"
    )


def _products(
    counted: RowCounts, terms: Sequence[Term], levels: dict[Factor, pd.Index]
) -> list[list[CodedFactor]]:
    """Expand the terms into products of coded factors, omitting redundant columns."""
    # Check the size first, because patsy enumerates all subsets of a term's factors.
    _refuse_large_terms(terms, levels)
    return [
        [_code_factor(factor, counted, levels.get(factor), full) for factor, full in coding.items()]
        for coding in patsy_adapter.codings(terms, set(counted.totals))
    ]


def _refuse_large_terms(terms: Sequence[Term], levels: dict[Factor, pd.Index]) -> None:
    """Refuse terms whose numbers of levels alone show that they need too many columns."""
    for term in terms:
        sizes = [max(len(levels[factor]), 2) for factor in term if factor in levels]
        if math.prod(sizes) - 1 > MAX_COLUMNS:
            raise ValueError(
                f"The term {':'.join(f.name for f in term)} has more columns than the limit of "
                f"{MAX_COLUMNS:,}. Use fewer levels or interactions."
            )
    if sum(len(index) - 1 for index in levels.values()) > MAX_COLUMNS:
        raise ValueError(
            f"The categorical covariates together have more levels than the limit of "
            f"{MAX_COLUMNS:,} columns. Use fewer covariates or levels."
        )


def _refuse_many_columns(n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"The covariates expand to {n_columns:,} columns; the limit is "
            f"{MAX_COLUMNS:,}. Use fewer covariates, levels or interactions."
        )


def _code_factor(
    factor: Factor, counted: RowCounts, levels: pd.Index | None, full: bool
) -> CodedFactor:
    """Choose a factor's columns. ``full`` asks for full-rank coding, with a column per level."""
    if levels is None:
        width = len(counted.totals[factor])
        if width == 1:
            return CodedFactor(factor, [factor.name])
        return CodedFactor(factor, [f"{factor.name}[{k}]" for k in range(width)])
    if len(levels) == 1:
        # The factor still gets a column, so that it is reported as constant instead of vanishing.
        return CodedFactor(factor, [f"{factor.name}[{label_text(levels[0])}]"], np.ones((1, 1)))
    (axis,) = counted.tallies[factor].axes
    declared = axis.index if axis.declared else levels
    try:
        matrix, suffixes = patsy_adapter.contrast_columns(levels, declared, axis.contrast, full)
    except ValueError as error:
        raise ValueError(f"The contrast in {factor.name} cannot be used. {error}") from None
    return CodedFactor(factor, [factor.name + suffix for suffix in suffixes], matrix)


def _n_columns(product: list[CodedFactor]) -> int:
    return math.prod(len(part.names) for part in product)


def _crossed_names(
    crossed: Sequence[Term],
    products: list[list[CodedFactor]],
    terms: Sequence[CovariateTerm],
    categoricals: set[Factor],
) -> tuple[str, ...]:
    """The names of the products that one of the ``crossed`` terms spans.

    As in patsy and R, ``z:x:g`` has a slope for each level of a categorical g, so it spans ``z:x``.
    """
    names = []
    for product, term in zip(products, terms, strict=True):
        factors = {part.factor for part in product}
        if any(factors <= set(whole) and set(whole) - factors <= categoricals for whole in crossed):
            names.append(term.name)
    return tuple(names)


def _describe_term(product: list[CodedFactor], levels: dict[Factor, pd.Index]) -> CovariateTerm:
    """Name a term and its columns."""
    name = ":".join(part.factor.title for part in product)
    combinations = itertools.product(*(part.names for part in product))
    columns = tuple(":".join(names) for names in combinations)
    if len(product) > 1 or product[0].matrix is None:
        return CovariateTerm(name, columns)
    (categorical,) = product
    labels = tuple(map(label_text, levels[categorical.factor]))
    return CovariateTerm(name, columns, labels, categorical.matrix)


class _Indicator(NamedTuple):
    """A missingness indicator's column name, and a factor whose missing rows it marks."""

    name: str
    factor: Factor


def _missingness_indicators(
    missing: MissingSummary, factors: list[Factor]
) -> tuple[list[_Indicator], dict[Factor, int]]:
    """The missingness indicators, and the position among them of each imputed factor's own.

    Factors that are missing for the same cause, as ``x`` and ``I(x**2)`` are, share an indicator.
    """
    indicators: list[_Indicator] = []
    indicator_of_cause: dict[frozenset[Hashable], int] = {}
    indicator_of = {}
    for factor in factors:
        if factor not in missing.imputed:
            continue
        inputs = [factor.name] if factor in missing.masking else factor.required
        cause = frozenset(inputs)
        if cause not in indicator_of_cause:
            indicator_of_cause[cause] = len(indicators)
            indicators.append(_Indicator(f"missing({', '.join(map(str, inputs))})", factor))
        indicator_of[factor] = indicator_of_cause[cause]
    return indicators, indicator_of


def _indicator_columns(
    products: list[list[CodedFactor]], indicator_of: dict[Factor, int]
) -> dict[int, tuple[int, ...]]:
    """For each column that has imputed values, the positions of its missingness indicators."""
    if not indicator_of:
        return {}
    first_indicator = sum(map(_n_columns, products))
    by_column = []
    for product in products:
        imputed = [part.factor for part in product if part.factor in indicator_of]
        indicators = tuple(first_indicator + indicator_of[factor] for factor in imputed)
        by_column += [indicators] * _n_columns(product)
    return {column: indicators for column, indicators in enumerate(by_column) if indicators}


def _observed_means(counted: RowCounts, nobs: int) -> dict[Factor, Array]:
    """The mean of the observed values of each numeric factor that has values to impute."""
    return {
        factor: counted.totals[factor] / (nobs - n_imputed)
        for factor, n_imputed in counted.missing.imputed.items()
        if factor in counted.totals
    }
