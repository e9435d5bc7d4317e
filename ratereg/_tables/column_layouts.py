"""The table layouts with a column for each fit or method."""

from collections.abc import Sequence

from .._render.document import (
    DASH,
    Entry,
    Grid,
    MixedText,
    Row,
    Span,
    integer,
    p_number,
    same_decimals,
)
from .._report.labels import Labeller, effect_headings, joined, names_control
from .comparison import Comparison
from .foot import foot
from .notes import ColumnNumber, Shown, design_facts, design_notes, method_notes
from .options import TableOptions
from .record import Record, TitledRecords


def _is_expression(result: Record, labeller: Labeller) -> bool:
    """Whether the outcome would print as code, such as ``np.log(y)``."""
    return "(" in result.fit.info.outcome and not labeller.has(result.fit.info.outcome)


def _header(columns: TitledRecords, labeller: Labeller) -> tuple[list[list[Entry]], list[Entry]]:
    """The header rows of the regression layout, and a note if they do not name the outcome."""
    titles, numbers = [title for title, _ in columns], [f"({k + 1})" for k in range(len(columns))]
    spanning = [Span(labeller.user_heading(t.span)) if t.span else "" for t in titles]
    rows: list[Sequence[Entry]] = [spanning]
    if any(title.group for title in titles):
        fits = [Span(labeller.fit(title, result), title.span) for title, result in columns]
        rows += [fits, numbers, [labeller.group(title.group) for title in titles]]
        return [["", *row] for row in rows if any(row)], []
    names, outcomes, notes = [], [], list[Entry]()
    one_outcome = len({result.fit.info.outcome for _, result in columns}) == 1
    for title, result in columns:
        outcome = result.fit.info.outcome
        spanned = {r.fit.info.outcome for t, r in columns if title.span and t.span == title.span}
        if title.name is None:
            # A heading over the fits of one outcome names that outcome.
            is_named = len(spanned) == 1 and _is_expression(result, labeller)
            names.append("" if is_named else labeller(outcome))
        else:
            names.append(labeller.fit(title, result))
        # A fit's name replaces its outcome, unless the user gave a label for the outcome too.
        is_new = title.name is not None and labeller.has(outcome) and labeller(outcome) != names[-1]
        outcomes.append(labeller(outcome) if is_new and not one_outcome else "")
    first = columns[0][1]
    if (
        one_outcome
        and not _is_expression(first, labeller)
        and labeller(first.fit.info.outcome) not in names
    ):
        notes.append(MixedText(("The outcome is ", labeller(first.fit.info.outcome), ".")))
    return [["", *row] for row in (*rows, numbers, names, outcomes) if any(row)], notes


def regression(columns: TitledRecords, options: TableOptions) -> tuple[Grid, list[Entry]]:
    """Lay out the usual regression table, with a column for each fit and requested method."""
    labeller, results = options.labeller, [result for _, result in columns]
    header, notes = _header(columns, labeller)
    adjusted = any(result.adjusted_p is not None for result in results)
    effects = [labeller.effects(result) for result in results]
    if any(len(set(labels)) < len(labels) for labels in effects):
        raise ValueError("labels= gives two effects of one fit the same label. Change one label.")
    rows: list[Row] = []
    for label in dict.fromkeys(label for labels in effects for label in labels):
        cells = [
            (*options.cells(result, k := fit_labels.index(label)), p_number(result.starred_p[k]))
            if label in fit_labels
            else ("", "", "")
            for result, fit_labels in zip(results, effects, strict=True)
        ]
        above, below, adjusted_p = zip(*cells, strict=True)
        rows += [Row([label, *above], gap=bool(rows)), Row(["", *below])]
        rows += [Row([labeller("Adjusted p"), *adjusted_p])] if adjusted else []
    rows += foot(results, options)

    controls = ["" if r.omitted or r.has_contrasts else labeller.arm(r, 0) for r in results]
    if len({*controls} - {""}) > 1 and any(map(names_control, results)):
        rows.append(Row([labeller("Control arm"), *controls]))
    elif any(map(names_control, results)):
        notes.append(MixedText(("Effects are relative to ", max(controls), ".")))
    shown: Shown = [
        ([ColumnNumber(f"({k})")], result)
        for k, result in enumerate(results, 1)
        if not result.omitted
    ]
    inference = (
        bool(options.stars or adjusted) or options.below == "ci" or options.stats is not None
    )
    notes.append(options.below_note(results))
    notes += method_notes(shown, inference, labeller, lambda r: design_facts(r, labeller))
    notes += options.star_key(adjusted)
    return Grid(header, rows, "l" + "c" * len(results)), notes


def _unadjusted_error(comparison: Comparison, labeller: Labeller) -> str:
    """The label of the unadjusted estimator's standard error, naming the type unless it is HC2."""
    errors = ", ".join(comparison.unadjusted_cov_types)
    return labeller("No covariates", None if errors == "HC2" else f"No covariates ({errors})")


def estimates(comparison: Comparison, options: TableOptions) -> tuple[Grid, list[Entry]]:
    """Lay out Chiang, Matsushita and Otsu's Table 1: rows of estimates, then of standard errors."""
    fits, estimators, cov_types, refits, _, error_rows = comparison
    labeller, effects = options.labeller, list(effect_headings(fits, options.labeller))
    shown: Shown = []

    def row(label: Entry, estimator: str, cov_type: str | None, errors: bool = True) -> Row:
        entries: list[Entry] = [label]
        for heading, result, k in effects:
            refit = refits.get((result, estimator, cov_type))
            if refit is None or (errors and not refit.std_error[k]):
                entries.append(DASH)
                continue
            shown.extend([([heading], refit)] * errors)
            value, se = refit.value[k], refit.std_error[k]
            entries.append(
                same_decimals([value, se], options.digits.of_estimates(refit), se)[
                    1 if errors else 0
                ]
            )
        return Row(entries)

    arms = [(result.fit.info.counts, result.treated[k]) for _, result, k in effects]
    treated = [DASH if arm is None else integer(counts[:, arm].sum()) for counts, arm in arms]
    rows = [
        Row([labeller("Sample size")]),
        Row([labeller("N"), *(integer(result.fit.info.nobs) for _, result, _ in effects)]),
        Row([labeller("N, treated"), *treated]),
        Row([labeller("Estimate")], gap=True),
        *(row(labeller.estimator(estimator), estimator, None, False) for estimator in estimators),
        Row([labeller("Standard error")], gap=True),
    ]
    if "unadjusted" in estimators:
        rows.append(row(_unadjusted_error(comparison, labeller), "unadjusted", None))
    for estimator, error, qualifier in error_rows:
        label_of = labeller.estimator if qualifier == estimator else labeller
        suffix = filter(None, [qualifier and label_of(qualifier)])
        rows.append(row(joined([labeller(error), *suffix]), estimator, error))
    notes = design_notes([([heading], result) for heading, result, _ in effects], labeller)
    notes += method_notes(shown, False, labeller)
    if any(r.measure.needs_label for _, r in fits) and any(not e.qualifier for e in error_rows):
        notes.append("Standard errors that name no estimator refer to the OLS estimate.")
    if any(c.startswith("BC") for c in cov_types):
        notes.append("The bias-corrected (BC) standard errors refer to the CMA estimator.")
    header: list[list[Entry]] = [["", *(heading for heading, _, _ in effects)]]
    return Grid(header, rows, "l" + "c" * len(effects)), notes


def tstats(comparison: Comparison, options: TableOptions) -> tuple[Grid, list[Entry]]:
    """Lay out Chiang, Matsushita and Otsu's Table 2: t-statistics by estimator and error type."""
    labeller, (fits, estimators, cov_types, refits, _, _) = options.labeller, comparison
    columns: list[str | None] = [*([None] if "unadjusted" in estimators else []), *cov_types]
    rows: list[Row] = []
    shown: Shown = []
    for heading, result, k in effect_headings(fits, labeller):
        rows.append(Row([heading], gap=bool(rows)))
        for estimator in estimators:
            entries: list[Entry] = [labeller.estimator(estimator)]
            for cov_type in columns:
                if (refit := refits.get((result, estimator, cov_type))) is None:
                    entries.append(DASH)
                    continue
                shown.append(([heading], refit))
                entries.append(options.starred(options.statistic(refit, k), refit.p_value[k]))
            rows.append(Row(entries))
    header = [
        ["", *(labeller(c) if c else _unadjusted_error(comparison, labeller) for c in columns)]
    ]
    key = "Entries are t-statistics, with estimators in rows and standard errors in columns."
    notes = [
        key,
        *design_notes(shown, labeller),
        *method_notes(shown, bool(options.stars), labeller),
    ]
    return Grid(header, rows, "l" + "c" * len(columns)), notes + options.star_key()
