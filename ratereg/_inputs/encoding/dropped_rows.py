"""The warnings, errors and phrases that say which rows were dropped, and what to do about it."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from ..._base.linalg import Array
from ..._base.messages import Note, TooFewUnitsError, count, listing, named, show
from ..formula.parsing import quote
from ..request import Request
from .complete_rows import Exclusion, MissingSummary
from .row_counts import RowCounts


def exclusion_phrases(missing: MissingSummary, request: Request) -> Iterator[str]:
    """Describe the complete rows that were dropped, with one phrase for each reason."""
    if rows := missing.dropped[Exclusion.ZERO_WEIGHT]:
        yield f"{count(rows, 'row')} {Exclusion.ZERO_WEIGHT.value}"
    if request.dropped_strata is not None:
        rows = missing.dropped[Exclusion.INCOMPLETE_STRATUM]
        strata = count(len(request.dropped_strata), "stratum that lacks", "strata that lack")
        labels = listing(request.dropped_strata, most=3)
        yield f"{count(rows, 'row')} in {strata} an arm ({labels})"


def no_rows_error(counted: RowCounts, request: Request) -> ValueError:
    """The error for a frame that is empty, or has no complete row."""
    if not counted.rows:
        return ValueError("The data have no rows. Check the filter that made them.")
    imputable = _imputable_inputs(request)
    dropped = counted.missing.dropped
    lost_otherwise = sum(rows for cause, rows in dropped.items() if cause not in imputable)
    if lost_otherwise < counted.rows:
        advice = "Remove the covariates that are missing, or pass missing='indicator'."
    else:
        advice = "Check how those columns were read or merged."
    reason = counted.missing.drop_reason()
    return TooFewUnitsError(f"No rows are left: each of the {counted.rows:,} {reason}. {advice}")


def small_arms_advice(counted: RowCounts, request: Request) -> str:
    """Advice for the error that an arm has too few complete rows."""
    causes = counted.missing.main_causes() if counted.rows > counted.nobs else ""
    check = (
        f"Check the labels and the missing values ({causes})." if causes else "Check the labels."
    )
    if blank_advice := _blank_advice(counted.missing, request):
        return check + blank_advice
    return check + " If another column is the treatment, name it with treatment=."


def attrition_notes(
    counted: RowCounts, request: Request, arms: pd.Index, kept: Array, dropped: Array
) -> Iterator[Note]:
    """Warn if an arm is lost, if attrition differs by arm, or if most rows are dropped.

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

    total = kept + dropped
    share = dropped / total
    pooled = dropped.sum() / total.sum()
    lowest, highest = share.argmin(), share.argmax()
    difference_se = np.sqrt(pooled * (1 - pooled) * (1 / total[highest] + 1 / total[lowest]))
    if share[highest] - share[lowest] > max(0.1, 3 * difference_se):
        removed = (
            f"{share[highest]:.0%} of the rows in arm {show(arms[highest])} but "
            f"only {share[lowest]:.0%} in arm {show(arms[lowest])}"
        )
    elif pooled > 0.5:
        removed = f"{pooled:.0%} of the rows"
    else:
        return
    cause = "Exclusions" if missing.has_exclusions else "Missing values"
    advice = _attrition_advice(missing, request, len(arms))
    yield Note("attrition", f"{cause} removed {removed} ({missing.main_causes()}). {advice}")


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
    if _imputable_inputs(request) & missing.dropped.keys():
        advice += " To keep the rows in which only covariates are missing, use missing='indicator'."
    advice += _blank_advice(missing, request)
    estimand_advice = request.requirements.missing_outcome_advice
    if estimand_advice and missing.dropped_without_outcome:
        advice += f" {estimand_advice(n_arms)}"
    return advice


def _imputable_inputs(request: Request) -> set[Hashable]:
    """The columns and terms that only covariates use, which ``missing="indicator"`` fills in."""
    spec = request.spec
    names = {name for factor in spec.covariate_factors for name in (factor.name, *factor.required)}
    return names - {column for factor in spec.essential for column in factor.columns}


def _blank_advice(missing: MissingSummary, request: Request) -> str:
    """Advice for a further column, such as take-up, in which a blank may stand for zero."""
    for option, zero_if in request.requirements.zero_if_blank.items():
        factor = request.spec.extra[option]
        is_plain_column = factor.name in factor.columns
        if is_plain_column and factor.name in missing.dropped:
            code = f"{quote(factor.name)}.fillna({_zero_value(missing, factor.name)!r})"
            return f" If {factor.name!r} is blank {zero_if}, pass {option}={code!r}."
    return ""


def _zero_value(missing: MissingSummary, name: str) -> object:
    """The value that means zero in a column: a label such as "No" if it is text, or else 0."""
    codings = {term: coding for kind, term, coding in missing.flagged_rows if kind == "yes or no"}
    _, zero = codings.get(name, (1, 0))
    return zero
