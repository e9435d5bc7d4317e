"""The layouts of a table that have a column for each fit or method."""

import itertools
from collections.abc import Iterator
from typing import Any

from .._estimation.estimators import ESTIMATORS
from .._estimation.least_squares import LeastSquares
from .._fitting.estimates import Estimates
from .captions import Labeller, headed_effects, is_binary, offered
from .document import DASH, Entry, Grid, Phrase, Row, Span, integer, number, p_number, same_decimals
from .fits import Fits
from .table_foot import foot
from .table_notes import Headed, design_notes, method_notes, naming_notes
from .table_style import Style

_NO_COVARIATES = "No covariates"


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


def regression(fits: Fits, style: Style) -> tuple[Grid, list[Entry]]:
    """The usual table: a column for each fit, and for each method asked for."""
    name, columns = style.name, style.methods(fits)
    results = [result for _, result in columns]
    (header, notes), (p_values, adjusted) = _header(columns, name), style.p_values(columns)
    effects = [[name.effect(v, k) for k in range(len(v.estimate))] for v in results]
    if any(len(set(labels)) < len(labels) for labels in effects):
        raise ValueError("labels= gives two effects of one fit the same label. Make them differ.")
    rows: list[Row] = []
    for label in dict.fromkeys(itertools.chain(*effects)):
        cells = [
            (*style.cells(result, k := own.index(label), p[k]), p_number(p[k]))
            if label in own
            else ("", "", "")
            for result, own, p in zip(results, effects, p_values, strict=True)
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
    return Grid(header, rows, "l" + "c" * len(results)), [*notes, *adjusted, *style.star_note()]


def _unadjusted_error(fits: Fits, name: Labeller) -> str:
    used = dict.fromkeys(result.available.resolve("unadjusted").cov_type for _, result in fits)
    return name(
        _NO_COVARIATES, None if list(used) == ["HC2"] else f"{_NO_COVARIATES} ({', '.join(used)})"
    )


def _methods(fits: Fits, style: Style) -> tuple[list[str], list[str]]:
    """The estimators and the standard errors to show: by default all, each with its own error."""
    availables = [result.available for _, result in fits]
    wanted = set(style.cov_types or ())
    estimators = style.estimators or [
        name
        for name in offered(fits)
        if name == "unadjusted"
        or not wanted
        or any(wanted & {*m.cov_types(name)} for m in availables)
    ]
    cov_types = style.cov_types or list(dict.fromkeys(
        result.available.resolve(estimator, result.error_for(estimator)).cov_type
        for estimator in estimators
        for _, result in fits
        if estimator in result.available.estimators
        and result.available.regression(estimator).adjusts
    ))  # fmt: skip
    # What no fit has would be a row of dashes; asking the first fit for it raises the reason.
    for estimator in estimators:
        if not any(available.cov_types(estimator) for available in availables):
            availables[0].resolve(estimator)
    for cov_type in cov_types:
        if not any(
            cov_type in available.cov_types(e) for available in availables for e in estimators
        ):
            availables[0].resolve(estimators[0], cov_type)
    return list(estimators), list(cov_types)


def _pairing(
    result: Estimates, estimator: str, cov_type: str | None, **options: str
) -> Estimates | None:
    valid = result.available.cov_types(estimator)
    if valid and cov_type in (None, *valid):
        return result.using(estimator=estimator, cov_type=cov_type, **options)
    return None


def _error_rows(
    fits: Fits, estimators: list[str], cov_types: list[str], style: Style
) -> Iterator[Any]:
    """The label, estimator and standard error of each row: estimators on one regression share."""
    name, availables = style.name, [result.available for _, result in fits]

    def sharing(estimator: str) -> tuple[Any, ...]:
        return ESTIMATORS[estimator].regression, *(m.behind(estimator) is m for m in availables)

    adjusting = [e for e in estimators if ESTIMATORS[e].regression.adjusts] or ["ols"]
    for key, owner in {sharing(e): e for e in adjusting}.items():
        owner, own = "ols" if key == sharing("ols") else owner, ESTIMATORS[owner].cov_type
        for error in (c for c in cov_types if any(c in m.cov_types(owner) for m in availables)):
            if owner == "ols":
                yield name(error), "cma" if error.startswith("BC") else owner, error
            elif key[0] is LeastSquares:
                yield Phrase((name(error), ", ", name("totals"))), owner, error
            elif style.cov_types or error == own or own not in cov_types:
                yield Phrase((name(error), ", ", name.estimator(owner))), owner, error


def estimates(fits: Fits, style: Style) -> tuple[Grid, list[Entry]]:
    """Chiang, Matsushita and Otsu's Table 1: estimators, then standard errors, by column."""
    name, effects = style.name, headed_effects(fits, style.name)
    estimators, cov_types = _methods(fits, style)
    shown: Headed = []

    def row(label: Entry, estimator: str, cov_type: str | None, errors: bool = True) -> Row:
        entries: list[Entry] = [label]
        for heading, result, k in effects:
            other = _pairing(result, estimator, cov_type, dist="t")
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
    rows += [row(*entry) for entry in _error_rows(fits, estimators, cov_types, style)]
    notes = design_notes([(heading, result) for heading, result, _ in effects], name)
    notes += method_notes(shown, False, name)
    if any(c.startswith("BC") for c in cov_types):
        notes.append("The BC standard errors are those of the CMA estimate.")
    header: list[list[Entry]] = [["", *(heading for heading, _, _ in effects)]]
    return Grid(header, rows, "l" + "c" * len(effects)), notes


def tstats(fits: Fits, style: Style) -> tuple[Grid, list[Entry]]:
    """Chiang, Matsushita and Otsu's Table 2: t-statistics of estimator by standard error."""
    name = style.name
    estimators, cov_types = _methods(fits, style)
    columns: list[str | None] = [*([None] if "unadjusted" in estimators else []), *cov_types]
    rows: list[Row] = []
    shown = []
    for heading, result, k in headed_effects(fits, name):
        rows.append(Row([heading], gap=bool(rows)))
        for estimator in estimators:
            entries: list[Entry] = [name.estimator(estimator)]
            for cov_type in columns:
                other = _pairing(result, estimator, cov_type)
                if other is None or (estimator == "unadjusted") != (cov_type is None):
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
