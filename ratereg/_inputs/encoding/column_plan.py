"""Determine the model's arms, strata and covariate columns from the counts of the rows."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._base.limits import MAX_COLUMNS, MAX_LEVELS
from ..._base.linalg import Array
from ..._base.messages import Note, TooFewUnitsError, count, listing, named, show
from ..advice.numeric_text import Profile, amount_advice, look_like_amounts
from ..advice.remedies import check_labels, is_missing_code, missing_code_text, similar_label_notes
from ..data.arms import effect_names, label_text, order_arms, order_combinations, refuse_many_arms
from ..data.columns import positions
from ..formula import patsy_adapter
from ..formula.factors import Factor
from ..formula.parsing import Term, quote
from ..formula.term_notes import term_notes
from ..model_data import CovariateTerm, ExperimentInfo
from ..request import Request
from .arrays import CodedFactor, Encoding
from .complete_rows import Exclusion
from .row_counts import RowCounts


def plan_encoding(counted: RowCounts, request: Request) -> Encoding:
    """Determine the arms, the strata and the covariate columns, and collect the warnings."""
    spec, missing = request.spec, counted.missing
    cells = counted.cells
    if cells is None or counted.arms is None or not cells.counts.any():
        raise _no_rows_error(counted, request)
    nobs = int(cells.counts.sum())
    name, all_arms = spec.treatment.title, counted.arms
    arms = _arms(counted, request)
    if request.requirements.two_arms and len(arms) > 2:
        raise ValueError(
            f"{request.requirements.two_arms} takes two arms, but {name!r} has "
            f"{listing(arms, most=10)}. Keep the rows of the control and one other arm."
        )
    counts = cells.counts[:, positions(cells.axes[1].index, arms)]
    dropped = all_arms.counts[positions(all_arms.axes[0].index, arms)] - counts.sum(0)
    notes = [*spec.notes, *term_notes(missing.findings), *_unused_options(counted, request, nobs)]
    if counted.rows > nobs:
        attrition = _attrition(counted, request, arms, counts, dropped)
        notes += [Note("attrition", text) for text in attrition]

    strata = None
    if request.strata:
        strata = cells.axes[0].ordered(counts.sum(1) > 0)
        counts = counts[positions(cells.axes[0].index, strata)]
        notes += _stratum_notes(counted, strata, counts.sum(1), request)

    levels = {}
    for factor in spec.covariate_factors:
        if factor in counted.tallies and factor in counted.totals:
            raise ValueError(
                f"{factor.name} gives numbers in some partitions and labels in others. Compute it "
                "as a column of one dtype first."
            )
        if factor in counted.tallies:
            levels[factor] = _covariate_levels(factor, counted, nobs, notes)
        elif factor not in counted.totals:
            raise TooFewUnitsError(
                f"The covariate {factor.name} is missing in every row. Remove it."
            )
    products = list(_products(counted, spec.terms, levels))
    # x and I(x**2) are missing together, and need only one indicator.
    causes: dict[frozenset[Any], tuple[Factor, list[Any]]] = {}
    indicator_of = {}
    for factor in (factor for factor in spec.covariate_factors if factor in missing.imputed):
        cause = [factor.name] if factor in missing.masking else factor.required
        causes.setdefault(frozenset(cause), (factor, cause))
        indicator_of[factor] = list(causes).index(frozenset(cause))
    indicators = [factor for factor, _ in causes.values()]
    columns = len(indicators) + sum(math.prod(len(p.names) for p in term) for term in products)
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"The covariates expand to {columns:,} columns; the limit is "
            f"{MAX_COLUMNS:,}. Use fewer covariates, levels or interactions."
        )
    terms = tuple(_describe_term(product, levels) for product in products)
    names = [name for term in terms for name in term.columns]
    names += [f"missing({', '.join(map(str, cause))})" for _, cause in causes.values()]
    weight_sum, weight_squares = counted.weight_sums
    info = ExperimentInfo(
        outcome=spec.outcome.name,
        outcome_range=counted.outcome_range,
        treatment=name,
        arms=arms,
        effects=effect_names(name, arms),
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
        exclusions=tuple(_exclusions(counted, request)),
        missing_outcomes=missing.dropped_without_outcome,
        extra={option: factor.name for option, factor in spec.extra.items()},
        terms=terms,
        imputed=_indicator_columns(products, indicator_of),
        trim=request.trim,
        weight_effect=nobs * weight_squares / weight_sum / weight_sum if weight_squares else 1.0,
        formula_parts=spec.formula_parts,
        notes=tuple(notes),
    )
    numeric = [factor for factor in missing.imputed if factor in counted.totals]
    fill_values = {f: counted.totals[f] / (nobs - missing.imputed[f]) for f in numeric}
    return Encoding(info, products, levels, fill_values, indicators)


def _indicator_columns(
    products: list[list[CodedFactor]], indicator_of: dict[Factor, int]
) -> dict[int, tuple[int, ...]]:
    """For each column that has imputed values, the positions of its missingness indicators."""
    if not indicator_of:
        return {}
    by_column = [
        [indicator_of[part.factor] for part in term if part.factor in indicator_of]
        for term in products
        for _ in range(math.prod(len(part.names) for part in term))
    ]
    return {k: tuple(len(by_column) + j for j in js) for k, js in enumerate(by_column) if js}


def _describe_term(product: list[CodedFactor], levels: dict[Factor, pd.Index]) -> CovariateTerm:
    """Name a term and its columns."""
    name = ":".join(part.factor.title for part in product)
    columns = tuple(map(":".join, itertools.product(*(part.names for part in product))))
    if len(product) > 1 or product[0].matrix is None:
        return CovariateTerm(name, columns)
    labels = tuple(map(label_text, levels[product[0].factor]))
    return CovariateTerm(name, columns, labels, product[0].matrix)


def _arms(counted: RowCounts, request: Request) -> pd.Index:
    """Validate the arms among the complete rows, and return them with the control first."""
    assert counted.cells and counted.arms
    treatment, cells = request.spec.treatment, counted.cells
    (levels,), name = counted.arms.axes, treatment.title
    sizes = np.zeros(len(levels.index), int)
    sizes[positions(levels.index, cells.axes[1].index)] = cells.counts.sum(0)
    declared = request.spec.treatment_named or levels.declared or treatment.is_wrapped
    refuse_many_arms(name, levels.index, sizes, declared)
    causes = counted.missing.main_causes() if counted.rows > cells.counts.sum() else ""
    hint = f"Check the labels and the missing values ({causes})." if causes else "Check the labels."
    hint += _blank_advice(counted, request) or (
        " If another column is the treatment, name it with treatment=."
    )
    if not treatment.parts:
        return order_arms(name, levels, sizes, request.control, hint)
    tallies = [(part.title, counted.tallies[part]) for part in treatment.parts]
    parts = [(title, tally.axes[0], tally.counts) for title, tally in tallies]
    return order_combinations(name, levels.index, sizes, parts, request.control, hint)


def _exclusions(counted: RowCounts, request: Request) -> Iterator[str]:
    """Describe the complete rows that were dropped, with one phrase for each reason."""
    if rows := counted.missing.dropped[Exclusion.ZERO_WEIGHT]:
        yield f"{count(rows, 'row')} {Exclusion.ZERO_WEIGHT.value}"
    if request.dropped_strata is not None:
        rows, strata = (
            counted.missing.dropped[Exclusion.INCOMPLETE_STRATUM],
            len(request.dropped_strata),
        )
        incomplete = count(strata, "stratum that lacks", "strata that lack")
        labels = listing(request.dropped_strata, most=3)
        yield f"{count(rows, 'row')} in {incomplete} an arm ({labels})"


def _unused_options(counted: RowCounts, request: Request, nobs: int) -> Iterator[Note]:
    """Warn of options about covariates in a model that has none, as if they were about y."""
    if request.trim and not request.spec.terms:
        text = (
            "trim= has no effect: it winsorizes only covariates, and the model has none. To "
            "winsorize the outcome, use .clip(low, high) in the formula."
        )
        yield Note("unused option", text)
    if request.missing == "indicator" and not request.spec.terms and counted.rows > nobs:
        text = (
            "missing='indicator' has no effect: it fills in only covariates, and the model has "
            f"none. The estimate leaves out {count(counted.rows - nobs, 'row')}."
        )
        yield Note("unused option", text)


def _optional_inputs(request: Request) -> set[Any]:
    """The columns and terms that only covariates use, which ``missing="indicator"`` fills in."""
    names = {name for f in request.spec.covariate_factors for name in (f.name, *f.required)}
    return names - {column for factor in request.spec.essential for column in factor.columns}


def _blank_advice(counted: RowCounts, request: Request) -> str:
    """Advice for a further column, such as take-up, in which a blank may stand for zero."""
    codings = {term: pair for kind, term, pair in counted.missing.findings if kind == "yes or no"}
    for option, zero_if in request.requirements.zero_if_blank.items():
        factor = request.spec.extra[option]
        if factor.name in counted.missing.dropped.keys() & factor.columns:
            code = f"{quote(factor.name)}.fillna({codings.get(factor.name, (1, 0))[1]!r})"
            return f" If {factor.name!r} is blank {zero_if}, pass {option}={code!r}."
    return ""


def _no_rows_error(counted: RowCounts, request: Request) -> ValueError:
    if not counted.rows:
        return ValueError("The data have no rows. Check the filter that made them.")
    covariates, dropped = _optional_inputs(request), counted.missing.dropped
    advice = "Check how those columns were read or merged."
    if sum(rows for name, rows in dropped.items() if name not in covariates) < counted.rows:
        advice = "Remove the covariates that are missing, or pass missing='indicator'."
    reason = counted.missing.drop_reason()
    return TooFewUnitsError(f"No rows are left: each of the {counted.rows:,} {reason}. {advice}")


def _attrition(
    counted: RowCounts, request: Request, arms: pd.Index, counts: Array, dropped: Array
) -> Iterator[str]:
    """Warn if an arm is lost, if attrition differs by arm, or if most rows are dropped."""
    assert counted.arms
    missing = counted.missing
    if len(lost := counted.arms.labels_outside(arms)):
        yield (
            f"Every row of {named('arm', lost)} {missing.drop_reason()}, so the results leave "
            "that arm out. Check those columns."
        )
    total = counts.sum(0) + dropped
    share, pooled = dropped / total, dropped.sum() / total.sum()
    highest, lowest = share.argmax(), share.argmin()
    difference_se = np.sqrt(pooled * (1 - pooled) * (1 / total[highest] + 1 / total[lowest]))
    caveat = "The estimate is for the complete rows, in which the arms may no longer be comparable."
    advice = f"({missing.main_causes()}). {caveat}"
    if _optional_inputs(request) & missing.dropped.keys():
        advice += " To keep the rows in which only covariates are missing, use missing='indicator'."
    advice += _blank_advice(counted, request)
    estimand_advice = request.requirements.missing_outcome_advice
    if estimand_advice and counted.missing.dropped_without_outcome:
        advice += f" {estimand_advice(len(arms))}"
    cause = "Exclusions" if missing.has_exclusions else "Missing values"
    if share[highest] - share[lowest] > max(0.1, 3 * difference_se):
        yield (
            f"{cause} removed {share[highest]:.0%} of the rows in arm {show(arms[highest])} but "
            f"only {share[lowest]:.0%} in arm {show(arms[lowest])} {advice}"
        )
    elif pooled > 0.5:
        yield f"{cause} removed {pooled:.0%} of the rows {advice}"


def _stratum_notes(
    counted: RowCounts, strata: pd.Index, sizes: Array, request: Request
) -> Iterator[Note]:
    """Check the stratum labels, and warn of strata that have no complete row."""
    assert request.strata and counted.strata
    tally = counted.strata
    for k, name in enumerate(request.strata.names):
        labels = strata.get_level_values(k)
        yield from check_labels("stratum column", name, labels, sizes, tally.axes[0].declared)
    known = strata if request.dropped_strata is None else strata.append(request.dropped_strata)
    if np.count_nonzero(tally.counts) > len(known):
        lost = named("stratum", tally.labels_outside(known), "strata")
        text = (
            f"Every row of {lost} {counted.missing.drop_reason()}, so the estimate is "
            "for the other strata. If covariates are the cause, try missing='indicator'."
        )
        yield Note("attrition", text)


def _covariate_levels(factor: Factor, counted: RowCounts, nobs: int, notes: list[Note]) -> pd.Index:
    """Validate and order a categorical covariate's levels. Warnings are appended to ``notes``."""
    tally = counted.tallies[factor]
    levels, present = tally.axes[0], tally.counts > 0
    size, name = int(present.sum()), factor.columns[0] if factor.is_wrapped else factor.name
    conversion = ""
    labels = levels.index[present][:MAX_LEVELS].tolist() if levels.index.dtype.kind == "O" else []
    codes = [] if levels.declared else [label for label in labels if is_missing_code(label)]
    coded_rows = int(tally.counts[levels.index.isin(codes)].sum()) if codes else 0
    if not (levels.declared or factor.code) and look_like_amounts(labels):
        profile = Profile(missing_codes=coded_rows, examples=tuple(labels))
        conversion = amount_advice(name, profile) or "Convert them to numbers in one unit."
    if size > MAX_LEVELS or size > max(nobs / 2, 2):
        cause = f"the limit is {MAX_LEVELS:,}" if size > MAX_LEVELS else "too many to adjust for"
        raise ValueError(
            f"The covariate {factor.name} is categorical with {size:,} levels in "
            f"{count(nobs, 'row')}, such as {listing(levels.index[present][:3])}: {cause}. If it "
            "is an identifier, remove it; if it identifies randomization strata or clusters, pass "
            "it as strata= or cluster=; if it is a quantity, make it numeric. " + conversion
        )
    index = levels.ordered(present)
    notes += similar_label_notes("covariate", name, index)
    if conversion:
        text = (
            f"The covariate {name!r} looks like amounts ({listing(index, 3)}) but is text, "
            f"so each value gets a dummy. If that is intended, write C({quote(name)}). {conversion}"
        )
        notes.append(Note("amounts as text", text))
    if codes:
        subject = f"The covariate {factor.name!r}"
        text = missing_code_text(subject, name, codes, coded_rows, " but counts as a level")
        notes.append(Note("missing-value label", text))
    return index


def _products(
    counted: RowCounts, terms: Sequence[Term], levels: dict[Factor, pd.Index]
) -> Iterator[list[CodedFactor]]:
    """Expand the terms into products of coded factors, omitting redundant columns."""
    for term in terms:
        # Check the size first, because patsy enumerates all subsets of a term's factors.
        if math.prod(max(len(levels[f]), 2) for f in term if f in levels) - 1 > MAX_COLUMNS:
            raise ValueError(
                f"The term {':'.join(f.name for f in term)} has more columns than the limit of "
                f"{MAX_COLUMNS:,}. Use fewer levels or interactions."
            )
    if sum(len(index) - 1 for index in levels.values()) > MAX_COLUMNS:
        raise ValueError(
            f"The categorical covariates together have more levels than the limit of "
            f"{MAX_COLUMNS:,} columns. Use fewer covariates or levels."
        )

    for coding in patsy_adapter.codings(terms, set(counted.totals)):
        yield [_code_factor(f, counted, levels.get(f), full) for f, full in coding.items()]


def _code_factor(
    factor: Factor, counted: RowCounts, levels: pd.Index | None, full: bool
) -> CodedFactor:
    """Choose a factor's columns. ``full`` asks for full-rank coding, with a column per level."""
    if levels is None:
        width = len(counted.totals[factor])
        matrix, suffixes = None, [""] if width == 1 else [f"[{k}]" for k in range(width)]
    elif len(levels) == 1:
        # The factor still gets a column, so that it is reported as constant instead of vanishing.
        matrix, suffixes = np.ones((1, 1)), [f"[{label_text(levels[0])}]"]
    else:
        (axis,) = counted.tallies[factor].axes
        declared = axis.index if axis.declared else levels
        try:
            matrix, suffixes = patsy_adapter.contrast_columns(levels, declared, axis.contrast, full)
        except ValueError as error:
            raise ValueError(f"The contrast in {factor.name} cannot be used. {error}") from None
    return CodedFactor(factor, [factor.name + suffix for suffix in suffixes], matrix)
