"""From the counts of the rows to the outline of the model: arms, strata and covariate columns."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._base.limits import MAX_COLUMNS, MAX_LEVELS
from .._base.linalg import Array
from .._base.messages import Note, count, join, listing, named, python_label, show
from . import patsy_adapter
from .arms import (
    effect_names,
    label_text,
    order_arms,
    order_combinations,
    part_controls,
    refuse_many_arms,
)
from .columns import positions
from .complete_rows import Exclusion
from .conversions import amount_advice, look_like_amounts
from .encoding import CodedFactor, Encoding
from .factors import Factor
from .formula import quote
from .model_data import ExperimentInfo
from .remedies import (
    is_missing_code,
    missing_code_advice,
    refuse_missing_codes,
    similar_label_notes,
)
from .request import Request
from .row_counts import RowCounts, arms_declared

# The warnings about one term of the formula, by kind.
_TERM_WARNINGS = {
    "compared missing": (
        "{term} compares values that it has made missing, in {rows}. As in pandas, they count as "
        "neither equal, less nor greater. To leave those rows out, make the missing values in a "
        "column first."
    ),
    "scored categorical": (
        "{term} gives numbers to the labels of a Categorical. As in pandas they stay categorical, "
        "in its order: each gets a dummy, or the first is the control. For plain numbers add "
        ".astype(float); to keep it so, put it in C()."
    ),
    "needless gaps": (
        "{term} counts as missing in {rows} that lack one of its columns, where pandas would give "
        "it a value. If that value is meant, compute the term as a column first."
    ),
}


def plan(counted: RowCounts, request: Request) -> Encoding:
    """Fix the arms, the strata and the covariate columns, or say why that cannot be done."""
    spec = request.spec
    cells = counted.tallies.get("cells")
    if cells is None or not cells.counts.any():
        raise _no_rows_error(counted, request)
    nobs = int(cells.counts.sum())
    name, all_arms = spec.treatment.title, counted.tallies["arms"]
    arms = _arms(counted, request)
    if request.requirements.two_arms and len(arms) > 2:
        raise ValueError(
            f"{request.requirements.function} takes two arms, but {name!r} has "
            f"{listing(arms, most=10)}. Keep the rows of the control and one other arm."
        )
    counts = cells.counts[:, positions(cells.axes[1].index, arms)]
    dropped = all_arms.counts[positions(all_arms.axes[0].index, arms)] - counts.sum(0)
    notes = list(spec.notes)
    for (kind, term), rows in sorted(counted.warning_rows.items(), key=lambda item: item[0][::-1]):
        notes.append(Note(kind, _TERM_WARNINGS[kind].format(term=term, rows=count(rows, "row"))))
    if counted.rows > nobs:
        notes += [
            Note("attrition", text)
            for text in _attrition_warnings(counted, arms, counts.sum(0), dropped)
        ]

    strata = None
    if request.strata:
        strata = cells.axes[0].ordered(counts.sum(1) > 0)
        counts = counts[positions(cells.axes[0].index, strata)]
        notes += _check_strata(counted, strata, counts.sum(1), request)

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
            raise ValueError(f"The covariate {factor.name} is missing in every row. Remove it.")
    products = _products(counted, request, levels)
    # x and I(x**2) are missing together, and need only one indicator.
    causes: dict[frozenset[Any], tuple[Factor, list[Any]]] = {}
    for factor in (factor for factor in spec.covariate_factors if factor in counted.imputed):
        cause = [factor.name] if factor in counted.masking else factor.required
        causes.setdefault(frozenset(cause), (factor, cause))
    indicators = [factor for factor, _ in causes.values()]
    columns = sum(math.prod(len(part.names) for part in product) for product in products)
    if columns + len(indicators) > MAX_COLUMNS:
        raise ValueError(
            f"The covariates expand to {columns + len(indicators):,} columns; the limit is "
            f"{MAX_COLUMNS:,}. Use fewer covariates, levels or interactions."
        )
    terms = tuple(map(_describe_term, products))
    names = [name for _, term_columns, _ in terms for name in term_columns]
    names += [f"missing({', '.join(map(str, cause))})" for _, cause in causes.values()]
    info = ExperimentInfo(
        outcome=spec.outcome.name,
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
        extra={option: factor.name for option, factor in spec.extra.items()},
        terms=terms,
        trim=request.trim,
        written=spec.written,
        notes=tuple(notes),
    )
    fill_values = {
        f: counted.totals[f] / (nobs - n_missing)
        for f, n_missing in counted.imputed.items()
        if f not in levels
    }
    return Encoding(info, products, levels, fill_values, indicators)


def _describe_term(product: list[CodedFactor]) -> tuple[str, tuple[str, ...], bool]:
    columns = map(":".join, itertools.product(*(part.names for part in product)))
    categorical = len(product) == 1 and product[0].matrix is not None
    return ":".join(part.factor.title for part in product), tuple(columns), categorical


def _arms(counted: RowCounts, request: Request) -> pd.Index:
    treatment, cells = request.spec.treatment, counted.tallies["cells"]
    (levels,), name = counted.tallies["arms"].axes, treatment.title
    sizes = np.zeros(len(levels.index), int)
    sizes[positions(levels.index, cells.axes[1].index)] = cells.counts.sum(0)
    refuse_many_arms(name, levels.index, sizes, arms_declared(request, levels))
    loss_phrase = (
        f" and the missing values ({_main_losses(counted)})" if counted.loss_counts else ""
    )
    if not treatment.parts:
        return order_arms(name, levels, sizes, request.control, loss_phrase)
    controls = part_controls(request.control, [part.title for part in treatment.parts])
    parts = []
    for part, control in zip(treatment.parts, controls, strict=True):
        tally = counted.tallies[part]
        parts.append(order_arms(part.title, tally.axes[0], tally.counts, control, loss_phrase))
    return order_combinations(name, levels.index, sizes, parts, loss_phrase)


def _exclusions(counted: RowCounts, request: Request) -> Iterator[str]:
    if rows := counted.loss_counts[Exclusion.ZERO_WEIGHT]:
        yield f"{count(rows, 'row')} {Exclusion.ZERO_WEIGHT.value}"
    if request.lacking is not None:
        rows, strata = counted.loss_counts[Exclusion.INCOMPLETE_STRATUM], len(request.lacking)
        incomplete = count(strata, "stratum that lacks", "strata that lack")
        yield f"{count(rows, 'row')} in {incomplete} an arm ({listing(request.lacking, most=3)})"


def _main_losses(counted: RowCounts) -> str:
    phrases = [
        f"{count(rows, 'row')} {cause.value}"
        if isinstance(cause, Exclusion)
        else f"{show(cause)} lacks {rows:,}"
        for cause, rows in counted.loss_counts.most_common(5)
    ]
    return join(phrases, len(counted.loss_counts))


def _only_missing(counted: RowCounts) -> bool:
    return not any(isinstance(cause, Exclusion) for cause in counted.loss_counts)


def _drop_reason(counted: RowCounts) -> str:
    """What befell a row that does not count."""
    reason = "has a missing value" if _only_missing(counted) else "is left out"
    return f"{reason} ({_main_losses(counted)})"


def _no_rows_error(counted: RowCounts, request: Request) -> ValueError:
    if not counted.rows:
        return ValueError("The data have no rows. Check the filter that made them.")
    advice = "Check how those columns were read or merged."
    spec = request.spec
    covariates = {name for f in spec.covariate_factors for name in (f.name, *f.required)}
    covariates -= {column for factor in spec.essential for column in factor.columns}
    if (
        sum(rows for name, rows in counted.loss_counts.items() if name not in covariates)
        < counted.rows
    ):
        advice = "Remove the covariates at fault, or pass missing='indicator'."
    return ValueError(
        f"No rows are left: each of the {counted.rows:,} {_drop_reason(counted)}. {advice}"
    )


def _attrition_warnings(
    counted: RowCounts, arms: pd.Index, kept: Array, dropped: Array
) -> list[str]:
    """Notes on losses that the counts in the summary would not bring home."""
    all_arms, notes = counted.tallies["arms"], []
    lost = all_arms.axes[0].index[(all_arms.counts > 0) & ~all_arms.axes[0].index.isin(arms)]
    if len(lost):
        notes.append(
            f"Every row of {named('arm', lost)} {_drop_reason(counted)}, so it is not in the "
            "results. Check those columns."
        )
    total = kept + dropped
    share, pooled = dropped / total, dropped.sum() / total.sum()
    highest, lowest = share.argmax(), share.argmin()
    difference_se = np.sqrt(pooled * (1 - pooled) * (1 / total[highest] + 1 / total[lowest]))
    advice = (
        f"({_main_losses(counted)}). The estimate is for the complete rows, which may no longer "
        "be comparable."
    )
    if not all(isinstance(reason, Exclusion) for reason in counted.loss_counts):
        advice += " If covariates are the cause, try missing='indicator'."
    cause = "Missing values" if _only_missing(counted) else "Exclusions"
    if share[highest] - share[lowest] > max(0.1, 3 * difference_se):
        notes.append(
            f"{cause} cost arm {show(arms[highest])} {share[highest]:.0%} of its rows but arm "
            f"{show(arms[lowest])} only {share[lowest]:.0%} {advice}"
        )
    elif pooled > 0.5:
        notes.append(f"{cause} cost {pooled:.0%} of the rows {advice}")
    return notes


def _check_strata(
    counted: RowCounts, strata: pd.Index, sizes: Array, request: Request
) -> list[Note]:
    assert request.strata
    all_strata = counted.tallies["strata"]
    notes = []
    for k, name in enumerate(request.strata.names):
        labels = strata.get_level_values(k)
        if not all_strata.axes[0].declared:
            refuse_missing_codes("stratum column", name, labels, sizes)
        notes += similar_label_notes("stratum column", name, labels.unique())
    known = strata if request.lacking is None else strata.append(request.lacking)
    if np.count_nonzero(all_strata.counts) > len(known):
        lost = all_strata.axes[0].index[
            (all_strata.counts > 0) & ~all_strata.axes[0].index.isin(known)
        ]
        text = (
            f"Every row of {named('stratum', lost, 'strata')} {_drop_reason(counted)}, so the "
            "estimate is for the other strata. If covariates are the cause, try "
            "missing='indicator'."
        )
        notes.append(Note("attrition", text))
    return notes


def _covariate_levels(factor: Factor, counted: RowCounts, nobs: int, notes: list[Note]) -> pd.Index:
    tally = counted.tallies[factor]
    levels, present = tally.axes[0], tally.counts > 0
    size, name = int(present.sum()), factor.columns[0] if factor.is_wrapped else factor.name
    conversion = ""
    labels = levels.index[present][:MAX_LEVELS].tolist() if levels.index.dtype.kind == "O" else []
    codes = [] if levels.declared else [label for label in labels if is_missing_code(label)]
    coded_rows = int(tally.counts[levels.index.isin(codes)].sum()) if codes else 0
    if not (levels.declared or factor.code) and look_like_amounts(labels):
        conversion = (
            amount_advice(name, labels, coded_rows) or "Convert them to one unit, as numbers."
        )
    if size > MAX_LEVELS or size > max(nobs / 2, 2):
        cause = f"the limit is {MAX_LEVELS:,}" if size > MAX_LEVELS else "too many to adjust for"
        raise ValueError(
            f"The covariate {factor.name} is categorical with {size:,} levels in "
            f"{count(nobs, 'row')}, such as {listing(levels.index[present][:3])}: {cause}. If it "
            "is an identifier, remove it; if it marks the groups in which you randomized, pass it "
            "as strata= or cluster=; if it is an amount, make it numeric. " + conversion
        )
    index = levels.ordered(present)
    notes += similar_label_notes("covariate", name, index)
    if conversion:
        text = (
            f"The covariate {name!r} looks like amounts ({listing(index, 3)}) but is text, "
            f"so each value gets a dummy. If that is meant, write C({quote(name)}). {conversion}"
        )
        notes.append(Note("amounts as text", text))
    if codes:
        text = (
            f"The covariate {factor.name!r} has the label {listing(codes)}, which looks like a "
            f"missing value but counts as a level. {missing_code_advice(name, codes, coded_rows)}"
        )
        notes.append(Note("missing-value label", text))
    return index


def _products(
    counted: RowCounts, request: Request, levels: dict[Factor, pd.Index]
) -> list[list[CodedFactor]]:
    terms = request.spec.terms
    for term in terms:
        # Before patsy goes through all the subsets of its factors.
        if math.prod(max(len(levels[f]), 2) for f in term if f in levels) - 1 > MAX_COLUMNS:
            raise ValueError(
                f"The term {':'.join(f.name for f in term)} has more columns than the limit of "
                f"{MAX_COLUMNS:,}. Use fewer levels or interactions."
            )
    if sum(len(index) - 1 for index in levels.values()) > MAX_COLUMNS:
        raise ValueError(
            f"The categorical covariates have more levels in all than the limit of {MAX_COLUMNS:,} "
            "columns. Use fewer covariates or levels."
        )

    def part(factor: Factor, full: Any) -> CodedFactor:
        if factor not in levels:
            width = len(counted.totals[factor])
            suffixes = [""] if width == 1 else [f"[{k}]" for k in range(width)]
            return CodedFactor(factor, [factor.name + suffix for suffix in suffixes])
        if len(levels[factor]) == 1:
            # A column all the same, so that it is reported as constant rather than lost.
            return CodedFactor(
                factor, [f"{factor.name}[{label_text(levels[factor][0])}]"], np.ones((1, 1))
            )
        observed = counted.tallies[factor].axes[0]
        all_levels = observed.index if observed.declared else levels[factor]
        labels, declared = (
            [python_label(label) for label in index] for index in (levels[factor], all_levels)
        )
        try:
            matrix, suffixes = patsy_adapter.contrast_columns(
                labels, declared, observed.contrast, full
            )
        except ValueError as error:
            raise ValueError(f"The contrast in {factor.name} cannot be used. {error}") from None
        return CodedFactor(factor, [factor.name + suffix for suffix in suffixes], matrix)

    codings = patsy_adapter.codings(terms, set(counted.totals))
    return [[part(factor, full) for factor, full in coding.items()] for coding in codings]
