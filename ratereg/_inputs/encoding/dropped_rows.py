"""The warnings, errors and phrases that say which rows were dropped, and what to do about it."""

from collections.abc import Collection, Hashable, Iterator

import numpy as np
import pandas as pd

from ..._base.linalg import Array
from ..._base.messages import Name, Note, TooFewUnitsError, count, join, listing, named, show
from ..advice.recoding import INDICATOR_MEANINGS
from ..formula.factors import Factor
from ..formula.filled_terms import with_blanks_as_zero
from ..formula.parsing import quote
from ..request import OUTCOME, Request
from .complete_rows import Exclusion, MissingSummary
from .recoverable_rows import design_columns, fillable_columns, fillable_factors, imputable_inputs
from .row_counts import RowCounts

# The shares of the otherwise usable rows that may be dropped without a warning. Dropping zeros
# biases the estimate, whereas a missing covariate or stratum only changes the population.
MAX_BLANK_SHARE = 0.01
MAX_BASELINE_SHARE = 0.1


def exclusion_phrases(missing: MissingSummary, request: Request) -> Iterator[tuple[str, ...]]:
    """Describe the complete rows that were dropped: for each reason, the pieces of a phrase."""
    if rows := missing.dropped[Exclusion.ZERO_WEIGHT]:
        yield (f"{count(rows, 'row')} {Exclusion.ZERO_WEIGHT.value}",)
    if request.dropped_strata is not None:
        rows = missing.dropped[Exclusion.INCOMPLETE_STRATUM]
        strata = count(len(request.dropped_strata), "stratum that lacks", "strata that lack")
        labels = listing(request.dropped_strata, most=3)
        assert request.strata is not None
        yield f"{count(rows, 'row')} in {strata} an arm (", Name(request.strata.name), f" {labels})"


def no_rows_error(counted: RowCounts, request: Request) -> ValueError:
    """The error for a frame that is empty, or has no complete row."""
    if not counted.rows:
        return ValueError("The data have no rows. Check the filter that made them.")
    imputable = imputable_inputs(request)
    dropped = counted.missing.dropped
    lost_otherwise = sum(rows for cause, rows in dropped.items() if cause not in imputable)
    if lost_otherwise < counted.rows:
        advice = "Remove the covariates that are missing, or pass missing='indicator'."
    else:
        advice = "Check how those columns were read or merged."
    reason = counted.missing.drop_reason()
    return TooFewUnitsError(f"No rows are left: each of the {counted.rows:,} {reason}. {advice}")


def refuse_only_ones(counted: RowCounts, request: Request) -> None:
    """Refuse an indicator that is 1 or blank, since dropping its blanks leaves it no zero."""
    blank_by_column = counted.missing.recoverable.blank_by_column
    for option, factor in fillable_factors(request).items():
        if option not in request.requirements.indicators or counted.not_only_ones[option]:
            continue
        columns = [column for column in factor.required if blank_by_column[column]]
        if columns and _has_many_blanks(counted):
            rows = count(max(blank_by_column[column] for column in columns), "row")
            advice = _blank_advice(columns, counted.missing, request)
            raise ValueError(
                f"The {factor.role} {factor.name!r} is blank in {rows} and is 1 in all complete "
                f"rows.{_meaning(factor)}{advice}{_reversed_reading(option, factor, request)} If "
                "the blanks are unknown values, remove those rows first."
            )


def _meaning(factor: Factor) -> str:
    """A sentence on what 1 and 0 must stand for, if the factor's role fixes that."""
    meaning = INDICATOR_MEANINGS.get(factor.role)
    return f" Code it so that {meaning}." if meaning else ""


def _reversed_reading(option: str, factor: Factor, request: Request) -> str:
    """Say how to read an indicator whose blanks stand for 1, as in a column named "censored"."""
    if len(factor.columns) > 1:
        return ""
    code = f"{quote(factor.columns[0])}.isna()"
    return f" If it is blank {request.requirements.indicators[option]}, pass {option}={code!r}."


def small_arms_advice(counted: RowCounts, request: Request) -> str:
    """Advice for the error that an arm has too few complete rows."""
    causes = counted.missing.main_causes() if counted.rows > counted.nobs else ""
    blank_advice = _blank_advice(counted.missing.dropped, counted.missing, request)
    if request.subgroup is not None:
        # A subgroup can be small although nothing is wrong with the treatment's column.
        if causes:
            return f"Check the missing values ({causes}).{blank_advice}"
        return "Use larger subgroups, each with units of every arm."
    check = (
        f"Check the labels and the missing values ({causes})." if causes else "Check the labels."
    )
    if blank_advice:
        return check + blank_advice
    return check + " If another column is the treatment, name it with treatment=."


def attrition_notes(
    counted: RowCounts, request: Request, arms: pd.Index, kept: Array, dropped: Array
) -> Iterator[Note]:
    """Warn if an arm is lost, if attrition differs by arm, or if many rows are dropped.

    ``kept`` and ``dropped`` are the numbers of rows in each of ``arms``.
    """
    assert counted.arms
    missing = counted.missing
    lost = counted.arms.labels_outside(arms)
    if len(lost):
        text = (
            f"Every row of {named('arm', lost)} {missing.drop_reason()}, so the results leave "
            "that arm out. Check those columns."
        )
        yield Note("attrition", text)

    yield from _only_zero_notes(counted, request)
    total = kept + dropped
    share = dropped / total
    pooled = dropped.sum() / total.sum()
    lowest, highest = share.argmin(), share.argmax()
    # Leaving out whole strata keeps the arms comparable, however unequally the arms lose rows.
    in_dropped_strata = np.array([(request.rows_in_dropped_strata or {}).get(a, 0) for a in arms])
    if _differs_by_arm(dropped, total) and _differs_by_arm(dropped - in_dropped_strata, total):
        removed = (
            f"{share[highest]:.0%} of the rows in arm {show(arms[highest])} but "
            f"only {share[lowest]:.0%} in arm {show(arms[lowest])}"
        )
    elif pooled > 0.5:
        removed = f"{pooled:.0%} of the rows"
    else:
        # The warning below includes the remedies that these give.
        yield from _missing_design_notes(counted, request)
        yield from _blank_notes(counted, request)
        yield from _missing_covariate_notes(counted, request)
        return
    cause = "Exclusions" if missing.has_exclusions else "Missing values"
    advice = _attrition_advice(missing, request, len(arms))
    yield Note("attrition", f"{cause} removed {removed} ({missing.main_causes()}). {advice}")


def _differs_by_arm(dropped: Array, total: Array) -> bool:
    """Whether the arms' shares of dropped rows differ by ten points, and by more than chance."""
    share = dropped / total
    pooled = dropped.sum() / total.sum()
    lowest, highest = share.argmin(), share.argmax()
    difference_se = np.sqrt(pooled * (1 - pooled) * (1 / total[highest] + 1 / total[lowest]))
    return bool(share[highest] - share[lowest] > max(0.1, 3 * difference_se))


def lost_strata_notes(counted: RowCounts, request: Request, strata: pd.Index) -> Iterator[Note]:
    """Warn of the strata that have no complete row. ``strata`` has the labels of the others."""
    assert counted.strata
    known = strata if request.dropped_strata is None else strata.append(request.dropped_strata)
    if np.count_nonzero(counted.strata.counts) > len(known):
        lost = named("stratum", counted.strata.labels_outside(known), "strata")
        text = (
            f"Every row of {lost} {counted.missing.drop_reason()}, so the estimate is "
            "for the other strata. If covariates are the cause, try missing='indicator'."
        )
        yield Note("attrition", text)


def _attrition_advice(missing: MissingSummary, request: Request, n_arms: int) -> str:
    """Say what attrition means for the estimate, and how the rows might be kept."""
    advice = "The estimate is for the complete rows, in which the arms may no longer be comparable."
    if imputable_inputs(request) & missing.dropped.keys():
        advice += " To keep the rows in which only covariates are missing, use missing='indicator'."
    advice += _blank_advice(missing.dropped, missing, request)
    estimand_advice = request.requirements.missing_outcome_advice
    if estimand_advice and missing.dropped_without_outcome:
        advice += f" {estimand_advice(n_arms)}"
    return advice


def _has_many_blanks(counted: RowCounts) -> bool:
    """Whether blanks that may stand for zero cost enough rows to matter."""
    lost = counted.missing.recoverable
    return lost.blank > MAX_BLANK_SHARE * (counted.rows - lost.unusable)


def _rows_and_share(rows: int, candidates: int, counted: RowCounts) -> str:
    """A number of dropped rows, and their share of the ``candidates`` that might have been kept."""
    base = "" if candidates == counted.rows else " of the otherwise usable rows"
    return f"{count(rows, 'row')} ({rows / candidates:.1%}{base})"


def _blank_notes(counted: RowCounts, request: Request) -> Iterator[Note]:
    """Warn if many rows are dropped for a blank that may stand for zero."""
    if not _has_many_blanks(counted):
        return
    lost = counted.missing.recoverable
    columns = sorted(+lost.blank_by_column, key=str)
    rows = _rows_and_share(lost.blank, counted.rows - lost.unusable, counted)
    text = (
        f"Blanks in {listing(columns)} removed {rows}. The estimate is biased if those rows "
        "differ from the others."
    )
    yield Note("blank values", text + _blank_advice(columns, counted.missing, request))


def _only_zero_notes(counted: RowCounts, request: Request) -> Iterator[Note]:
    """Warn of an indicator that is 0 or blank, as ``I(censored == 0)`` is for a flag of ones."""
    blank_by_column = counted.missing.recoverable.blank_by_column
    for option, factor in fillable_factors(request).items():
        if option not in request.requirements.indicators or counted.not_only_zeros[option]:
            continue
        columns = [column for column in factor.required if blank_by_column[column]]
        if len(factor.columns) == 1 and columns and _has_many_blanks(counted):
            text = (
                f"The {factor.role} {factor.name!r} is 0 in all the rows in which "
                f"{show(columns[0])} is not blank.{_reversed_reading(option, factor, request)}"
            )
            yield Note("only zeros", text)


def _missing_covariate_notes(counted: RowCounts, request: Request) -> Iterator[Note]:
    """Warn if many rows are dropped although they lack only covariates."""
    lost = counted.missing.recoverable
    candidates = counted.rows - lost.unusable - lost.blank
    if lost.without_covariates <= MAX_BASELINE_SHARE * candidates:
        return
    imputable = imputable_inputs(request)
    dropped = counted.missing.dropped
    names = [cause for cause, _ in dropped.most_common() if cause in imputable]
    rows = _rows_and_share(lost.without_covariates, candidates, counted)
    text = (
        f"Missing values of the {named('covariate', names)} removed {rows}. The estimate is for "
        "the other rows, in which the effect may differ. To keep the rows in which only "
        "covariates are missing, pass missing='indicator'."
    )
    yield Note("missing covariates", text)


def _missing_design_notes(counted: RowCounts, request: Request) -> Iterator[Note]:
    """Warn if many rows are dropped because they lack a stratum, a cluster or a weight."""
    lost = counted.missing.recoverable
    candidates = counted.rows - lost.unusable + lost.without_design
    if lost.without_design <= MAX_BASELINE_SHARE * candidates:
        return
    design = design_columns(request)
    names = [cause for cause, _ in counted.missing.dropped.most_common() if cause in design]
    options = [
        f"{name}="
        for name, option in request.row_options.items()
        if name != "by" and set(option.names).intersection(names)
    ]
    rows = _rows_and_share(lost.without_design, candidates, counted)
    text = (
        f"Missing values of {listing(names)}, in {join(options)}, removed {rows}. The estimate is "
        "for the other rows, in which the effect may differ. Fill in the values from the records "
        "of the design, or remove those rows first if they were not part of the experiment."
    )
    yield Note("missing design", text)


def _blank_advice(columns: Collection[Hashable], missing: MissingSummary, request: Request) -> str:
    """Say how to fill in those of these columns in which a blank may stand for zero, if any."""
    fillable = fillable_columns(request).intersection(columns)
    blank: dict[Hashable, None] = {}
    conditions: dict[str, None] = {}
    steps = []
    for option, factor in fillable_factors(request).items():
        own = [column for column in factor.required if column in fillable]
        if not own:
            continue
        blank |= dict.fromkeys(own)
        conditions[request.requirements.zero_if_blank[option]] = None
        code = with_blanks_as_zero(factor, own, _zero_value(missing, factor.name))
        if code is None and len(factor.columns) > 1:
            # Neither filling in the term nor filling in each column is right for every term.
            steps.append(f"compute {factor.name} as a column that has a value in those rows too")
        elif code is None:
            steps.append(f"compute {factor.name} as a column and fill that in with fillna(0)")
        elif option == OUTCOME:
            steps.append(f"write the outcome as {code}")
        else:
            steps.append(f"pass {option}={code!r}")
    if not steps:
        return ""
    subject = " or ".join(map(show, blank))
    return f" If {subject} is blank {' or '.join(conditions)}, {join(steps)}."


def _zero_value(missing: MissingSummary, name: str) -> object:
    """The value that means zero in a column: "No" or "0" if it is text, or else 0."""
    codings = {term: coding for kind, term, coding in missing.flagged_rows if kind == "yes or no"}
    if name in codings:
        _, no = codings[name]
        return no
    return "0" if missing.read_from_text[name] else 0
