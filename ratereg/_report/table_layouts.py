"""The layouts of a table that have a column for each fit or method."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .._base.options import Choices
from .._fitting.estimates import Estimates
from .captions import Fits, Labeller, headed_effects, is_binary, joined
from .document import DASH, Entry, Grid, Phrase, Row, Span, integer, number, p_number, same_decimals
from .table_foot import foot
from .table_notes import Headed, design_notes, method_notes, naming_notes
from .table_style import Style

_NO_COVARIATES = "No covariates"


class ErrorRow(NamedTuple):
    """A row of standard errors. The ``qualifier`` tells apart rows of the same ``cov_type``."""

    estimator: str
    cov_type: str
    qualifier: str


class Comparison(NamedTuple):
    """Fits under several methods. ``refits`` is keyed by a fit, an estimator and a standard error.

    A standard error of None is the estimator's default. Methods that a fit lacks have no key.
    """

    fits: Fits
    estimators: list[str]
    cov_types: list[str]
    refits: Mapping[tuple[Estimates, str, str | None], Estimates]
    error_rows: Sequence[ErrorRow] = ()


def _header(columns: Fits, name: Labeller) -> tuple[list[list[Entry]], list[Entry]]:
    """The header rows of the regression layout, and a note if they leave out the outcome."""
    titles = [title for title, _ in columns]
    outcomes = [name(result.info.outcome) for _, result in columns]
    rows: list[list[Entry]] = []
    if any(title.span for title in titles):
        rows.append([Span(name.given(title.span)) if title.span else "" for title in titles])
    numbers: list[Entry] = [f"({k})" for k in range(1, len(columns) + 1)]
    notes: list[Entry] = []
    if any(title.group for title in titles):
        rows += [[Span(name.fit(title, result), title.span) for title, result in columns], numbers]
        rows.append([name.group(title.group) if title.group else name("All") for title in titles])
    elif any(title.name is not None for title in titles):
        rows += [numbers, [name.given(title.name or "") for title in titles]]
        if len(set(outcomes)) > 1:
            rows.append([*outcomes])
        else:
            notes.append(Phrase(("The outcome is ", outcomes[0], ".")))
    else:
        rows += [numbers, [*outcomes]]
    return [["", *row] for row in rows], notes


def regression(columns: Fits, style: Style) -> tuple[Grid, list[Entry]]:
    """The usual table: a column for each fit, and for each method asked for."""
    name, results = style.name, [result for _, result in columns]
    (header, notes), adjusted = _header(columns, name), results[0].adjustment
    effects = [[name.effect(v, k) for k in range(len(v.estimate))] for v in results]
    if any(len(set(labels)) < len(labels) for labels in effects):
        raise ValueError("labels= gives two effects of one fit the same label. Make them differ.")
    rows: list[Row] = []
    for label in dict.fromkeys(itertools.chain(*effects)):
        cells = [
            (*style.cells(result, k := own.index(label)), p_number(result.starred_p[k]))
            if label in own
            else ("", "", "")
            for result, own in zip(results, effects, strict=True)
        ]
        above, below, last = zip(*cells, strict=True)
        rows += [Row([label, *above], gap=bool(rows)), Row(["", *below])]
        rows += [Row([name("Adjusted p"), *last])] if adjusted else []
    rows += foot(results, style)

    controls = [name.arm(result, 0) for result in results]
    if len(set(controls)) > 1 and not all(map(is_binary, results)):
        rows.append(Row([name("Control arm"), *controls]))
    elif not all(map(is_binary, results)):
        notes.append(Phrase(("Effects are relative to ", controls[0], ".")))
    shown: Headed = [(f"({k})", result) for k, result in enumerate(results, 1)]
    inference = bool(style.stars or adjusted) or style.below == "ci" or style.stats is not None
    notes += [
        style.below_note(results),
        *naming_notes(shown, name),
        *method_notes(shown, inference, name),
    ]
    return Grid(header, rows, "l" + "c" * len(results)), [*notes, *style.star_note(adjusted)]


def _unadjusted_error(fits: Fits, name: Labeller) -> str:
    used = dict.fromkeys(
        result.available.resolve(Choices("unadjusted")).cov_type for _, result in fits
    )
    return name(
        _NO_COVARIATES, None if list(used) == ["HC2"] else f"{_NO_COVARIATES} ({', '.join(used)})"
    )


def estimates(comparison: Comparison, style: Style) -> tuple[Grid, list[Entry]]:
    """Chiang, Matsushita and Otsu's Table 1: estimators, then standard errors, by column."""
    fits, estimators, cov_types, refits, error_rows = comparison
    name, effects = style.name, headed_effects(fits, style.name)
    shown: Headed = []

    def row(label: Entry, estimator: str, cov_type: str | None, errors: bool = True) -> Row:
        entries: list[Entry] = [label]
        for heading, result, k in effects:
            other = refits.get((result, estimator, cov_type))
            if other is None or (errors and not other.std_error[k]):
                entries.append(DASH)
                continue
            shown.extend([(heading, other)] * errors)
            value = other.std_error[k] if errors else other.value[k]
            entries.append(
                same_decimals([other.value[k], value], style.digits, other.std_error[k])[1]
            )
        return Row(entries)

    sizes = [(result.info.counts.sum(0), result.treated[k]) for _, result, k in effects]
    rows = [
        Row([name("Sample size")]),
        Row([name("N"), *(integer(size.sum()) for size, _ in sizes)]),
        Row([name("N, treated"), *(integer(size[arm]) for size, arm in sizes)]),
        Row([name("Estimate")], gap=True),
        *(row(name.estimator(estimator), estimator, None, False) for estimator in estimators),
        Row([name("Standard error")], gap=True),
    ]
    if "unadjusted" in estimators:
        rows.append(row(_unadjusted_error(fits, name), "unadjusted", None, True))
    for estimator, error, qualifier in error_rows:
        words = (
            name.estimator(estimator) if qualifier == estimator else qualifier and name(qualifier)
        )
        rows.append(row(joined([name(error), *filter(None, [words])]), estimator, error))
    notes = design_notes([(heading, result) for heading, result, _ in effects], name)
    notes += method_notes(shown, False, name)
    if any(c.startswith("BC") for c in cov_types):
        notes.append("The BC standard errors are those of the CMA estimate.")
    header: list[list[Entry]] = [["", *(heading for heading, _, _ in effects)]]
    return Grid(header, rows, "l" + "c" * len(effects)), notes


def tstats(comparison: Comparison, style: Style) -> tuple[Grid, list[Entry]]:
    """Chiang, Matsushita and Otsu's Table 2: t-statistics of estimator by standard error."""
    name, (fits, estimators, cov_types, refits, _) = style.name, comparison
    columns: list[str | None] = [*([None] if "unadjusted" in estimators else []), *cov_types]
    rows: list[Row] = []
    shown = []
    for heading, result, k in headed_effects(fits, name):
        rows.append(Row([heading], gap=bool(rows)))
        for estimator in estimators:
            entries: list[Entry] = [name.estimator(estimator)]
            for cov_type in columns:
                if (other := refits.get((result, estimator, cov_type))) is None:
                    entries.append(DASH)
                    continue
                shown.append((heading, other))
                statistic = number(other.statistic[k], style.digits, tiny=False)
                entries.append(style.starred(statistic, other.p_value[k]))
            rows.append(Row(entries))
    header = [["", *(name(c) if c else _unadjusted_error(fits, name) for c in columns)]]
    key = "Each entry is the t-statistic of the row's estimator with the column's standard error."
    notes = [key, *design_notes(shown, name), *method_notes(shown, bool(style.stars), name)]
    return Grid(header, rows, "l" + "c" * len(columns)), notes + style.star_note()
