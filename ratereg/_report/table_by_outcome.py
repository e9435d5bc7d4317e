"""The layouts of a table that have a row for each variable, and a panel for each subgroup."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from .._base.messages import count
from .._fitting.estimates import Estimates, Measure
from .captions import Fits, Labeller, Title, has_binary_treatment, joined
from .document import Entry, Grid, Phrase, Row, Span, decorate, integer, p_number
from .table_foot import covariate_terms, error_name, estimand_statistics, event_rate, statistic
from .table_notes import HeadedResults, method_notes, scoped_sentences, strata_and_cluster_notes
from .table_style import Style

# Up to this many covariates are named in the notes.
_MAX_NAMED_COVARIATES = 8


class Baseline(NamedTuple):
    """A fit, and the arms' differences in each of the variables that its balance panel shows."""

    title: Title
    fit: Estimates
    variables: list[Estimates]


class _Heading(NamedTuple):
    """The words over a group of columns, and the measure that the columns show."""

    words: tuple[str, ...]
    measure: Measure


# A fit, and the position of one of its effects.
_Cell = tuple[Estimates, int]


class _RowKey(NamedTuple):
    """A row's place; ``repeat`` tells apart fits that would share a cell."""

    panel: Any
    label: str
    repeat: int


def _arrange(fits: Fits, style: Style) -> dict[_RowKey, dict[Any, _Cell]]:
    """The effects by row, and in each row by the heading over their columns."""
    labeller, occurrences = style.labeller, Counter[Any]()
    multi_arm_spans = {title.span for title, result in fits if len(result.terms) > 1}
    panels = list(dict.fromkeys(title.group for title, _ in fits))
    lines: dict[_RowKey, dict[Any, _Cell]] = {}
    for title, result in sorted(fits, key=lambda fit: panels.index(fit[0].group)):
        for k in range(len(result.terms)):
            words = [labeller.user_heading(title.span)] if title.span else []
            words += [labeller.effect(result, k)] if title.span in multi_arm_spans else []
            heading = _Heading((*words, *style.method_labels(result)), result.measure)
            place = title.group, labeller.fit(title, result)
            occurrences[place, heading] += 1
            lines.setdefault(_RowKey(*place, occurrences[place, heading]), {})[heading] = result, k
    return lines


def _mean(result: Estimates, arm: int, style: Style) -> Entry:
    return event_rate(result, arm) or style.means(result, result.observed.mean)[arm]


def _entries(result: Estimates, k: int, style: Style) -> dict[str, Entry]:
    """All that a row may show of one effect."""
    estimate, error = style.cells(result, k, _below(result.measure, style))
    return {
        "Control mean": _mean(result, 0, style),
        "Treated mean": _mean(result, result.treated[k], style),
        "estimate": estimate,
        "error": error,
        "p-value": p_number(result.p_value[k]),
        "Adjusted p": p_number(result.starred_p[k]),
        **{heading: statistic(heading, result) for heading in result.statistics},
        "N": integer(result.info.nobs),
    }


def _below(measure: Measure, style: Style) -> str:
    return measure.scale.beside if style.below == "se" else style.below


def _columns(
    row_entries: list[dict[Any, dict[str, Entry]]], order: list[str]
) -> list[tuple[Any, str]]:
    """Each column's heading and statistic. What all headings share comes once, under None."""
    shared = [
        stat
        for stat in order
        if stat in ("Control mean", "Treated mean", "N")
        and all(len({str(cell[stat]) for cell in row.values()}) == 1 for row in row_entries)
    ]
    present = {
        (heading, stat) for row in row_entries for heading, cell in row.items() for stat in cell
    }
    columns = [(None, stat) for stat in shared if stat != "N"]
    for heading in dict.fromkeys(heading for row in row_entries for heading in row):
        columns += [(heading, s) for s in order if s not in shared and (heading, s) in present]
    return columns + [(None, "N")] * ("N" in shared)


def _with_panel_headings(rows: list[tuple[Any, Row]], labeller: Labeller) -> list[Row]:
    """The rows, with a heading wherever the panel changes; a panel is a subgroup or a text."""
    with_headings: list[Row] = []
    for k, (panel, row) in enumerate(rows):
        if any(other_panel for other_panel, _ in rows) and (k == 0 or panel != rows[k - 1][0]):
            text = (
                panel
                if isinstance(panel, Phrase)
                else labeller.group(panel)
                if panel
                else labeller("All")
            )
            with_headings.append(Row([text], gap=k > 0))
        with_headings.append(row)
    return with_headings


def outcomes(fits: Fits, style: Style) -> tuple[Grid, list[Entry]]:
    """A row for each outcome, with the control mean, each effect, its error and its p-values."""
    labeller, lines, adjustment = style.labeller, _arrange(fits, style), fits[0][1].adjustment
    all_binary = all(result.observed.events is not None for _, result in fits)
    valid = ["Control mean", "Treated mean", "p-value", "N"]
    extra = estimand_statistics(result for _, result in fits)
    stats = style.chosen_stats(
        [*valid, *extra], (s for s in valid if all_binary or s != "Treated mean")
    )
    stats += ["estimate", "error", *["Adjusted p"] * bool(adjustment)]
    order = [*valid[:2], "estimate", "error", "p-value", "Adjusted p", *extra, "N"]
    row_entries = [
        {key: _entries(*cell, style) for key, cell in row.items()} for row in lines.values()
    ]
    columns = _columns(row_entries, [stat for stat in order if stat in stats])

    def title(heading: _Heading, stat: str) -> Entry:
        if stat in ("estimate", "error"):
            errors = {"se": "SE", "t": "t", "ci": f"{100 * (1 - style.alpha):g}% CI"}
            return labeller(
                heading.measure.name
                if stat == "estimate"
                else errors[_below(heading.measure, style)]
            )
        return labeller(stat, stat.removesuffix(" mean") if all_binary else None)

    header: list[list[Entry]] = [["", *(title(*column) for column in columns)]]
    if any(heading and heading.words for heading, _ in columns):
        spanning = [Span(joined(h.words, ": "), h) if h and h.words else "" for h, _ in columns]
        header.insert(0, ["", *spanning])
    rows, places = [], list[tuple[list[Entry], Estimates]]()
    for (line, cells), entries in zip(lines.items(), row_entries, strict=True):
        label = Phrase((line.label, f" ({line.repeat})")) if line.repeat > 1 else line.label
        entries = entries | {None: next(iter(entries.values()))}
        rows.append(
            (line.panel, Row([label, *(entries.get(h, {}).get(s, "") for h, s in columns)]))
        )
        panel = labeller.group(line.panel) if line.panel else labeller("All")
        for (words, measure), (result, _) in cells.items():
            places.append(([label, joined(words or [labeller(measure.name)], ": "), panel], result))
    notes = _notes(_choose_headings(places, style), style)
    grid = Grid(header, _with_panel_headings(rows, labeller), "l" + "c" * len(columns), narrow=True)
    return grid, [*notes, *style.p_value_notes(adjustment)]


def _notes(shown: HeadedResults, style: Style) -> list[Entry]:
    labeller = style.labeller
    return [
        *_model_notes(shown, style),
        *strata_and_cluster_notes(shown, labeller),
        *method_notes(shown, True, labeller),
    ]


def _choose_headings(places: list[tuple[list[Entry], Estimates]], style: Style) -> HeadedResults:
    """The fits by their rows, columns or panels: whichever tells apart those whose notes differ."""
    notes = [tuple(map(str, _notes([("", result)], style))) for _, result in places]
    for k in range(3):
        headings = [place[k] for place, _ in places]
        if len(set(zip(headings, notes, strict=True))) == len(set(headings)):
            return [(Phrase(("“", place[k], "”")), result) for place, result in places]
    return [
        (Phrase(("“", place[0], "” under “", place[1], "”")), result) for place, result in places
    ]


def _covariate_note(result: Estimates, labeller: Labeller) -> Iterator[Entry]:
    ordinary, effects, _ = covariate_terms(result)
    parts: list[Entry] = [labeller(term) for term in ordinary]
    if len(parts) > _MAX_NAMED_COVARIATES:
        parts = [count(len(parts), "covariate")]
    parts += [Phrase((labeller(term), " effects")) for term in effects]
    form = ", with slopes for each arm" * result.info.interacted
    yield (
        Phrase(("Adjusted for ", joined(parts, last_separator=" and "), form))
        if parts
        else "No covariates"
    )


def _model_notes(shown: HeadedResults, style: Style) -> list[Entry]:
    """What the foot says in the regression layout."""
    labeller = style.labeller

    def method(result: Estimates) -> Iterator[Entry]:
        if len(result.terms) == 1:
            assigned = replace(result, terms=result.info.effects)
            yield Phrase(("The assigned treatment is ", labeller.effect(assigned, 0)))
        if not has_binary_treatment(result):
            yield Phrase(("The control arm is ", labeller.arm(result, 0)))
        if len(style.estimators or ()) < 2 and len(style.cov_types or ()) < 2:
            estimator, error = (
                labeller.estimator(result.method.estimator),
                error_name(result, style),
            )
            yield Phrase(("Estimates are by ", estimator, " with ", error, " standard errors"))

    covariates = scoped_sentences(shown, lambda result: _covariate_note(result, labeller))
    if len(covariates) > 3:
        covariates = ["Each outcome has covariates of its own."]
    return [*scoped_sentences(shown, method), *covariates]


def _variable_label(result: Estimates, labeller: Labeller) -> Entry:
    """A covariate column's name, with ``g[T.b]`` as ``g: b``."""
    column = result.info.outcome
    match = re.fullmatch(r"(?:C\((\w+)\)|([^\[]+))\[T\.([^\]]*)\]", column)
    if not match or labeller(column) != column:
        return labeller(column)
    return Phrase((labeller(match[1] or match[2]), ": ", labeller(match[3])))


def _panels(baselines: list[Baseline], labeller: Labeller) -> dict[Any, dict[str, Estimates]]:
    """Each panel's heading, and its variables by name."""
    panels: dict[Any, dict[str, Estimates]] = {}
    unsplit = (fit for title, fit, _ in baselines if fit.info.covariates and not title.group)
    samples = {fit.info.counts.sum(0).tobytes() for fit in unsplit}
    for title, fit, variables in baselines:
        parts = [labeller.user_heading(title.span)] if title.span else []
        parts += [labeller.fit(title, fit)] if fit.info.covariates and len(samples) > 1 else []
        parts += [labeller.group(title.group)] if title.group else []
        panel = panels.setdefault(joined(parts, ": ") if parts else (), {})
        panel |= {v.info.outcome: v for v in variables if v.info.outcome not in panel}
    return panels


def balance(baselines: list[Baseline], style: Style) -> tuple[Grid, list[Entry]]:
    """Each variable's mean and SD in each arm, and the differences from the control."""
    labeller, first, infos = style.labeller, baselines[0].fit, [fit.info for _, fit, _ in baselines]
    panels, arms = _panels(baselines, labeller), range(len(first.info.arms))
    same_sample = all(
        len({v.info.counts.sum(0).tobytes() for v in variables.values()}) == 1
        for variables in panels.values()
    )
    rows, shown, blank = [], HeadedResults(), [""] * len(first.terms)
    for panel, variables in panels.items():
        for result in variables.values():
            mean, sd, _ = result.observed
            above, below = zip(*(style.cells(result, k) for k in range(len(blank))), strict=True)
            means, spreads = style.means(result, mean), style.means(result, sd)
            size, label = (
                [] if same_sample else [integer(result.info.nobs)],
                _variable_label(result, labeller),
            )
            rows.append((panel, Row([label, *means, *above, *size])))
            spread = (decorate(entry, "(", ")") for entry in spreads)
            rows.append((panel, Row(["", *spread, *below, *[""] * len(size)])))
            shown.append((label, result))
        if same_sample:
            sizes = map(integer, result.info.counts.sum(0))
            rows.append((panel, Row([labeller("N"), *sizes, *blank], rule=len(panels) == 1)))
    labels = [labeller.arm(first, k) for k in arms]
    if has_binary_treatment(first):
        labels = [labeller("Control"), labeller("Treated")]
    spanning = [
        *[Span(labeller("Mean (SD)"))] * len(arms),
        *[Span(labeller("Difference"))] * len(blank),
    ]
    headings = [*labels, *(labels[1:] if len(blank) > 1 else blank)]
    size_heading = [] if same_sample else [labeller("N")]
    notes: list[Entry] = [Phrase(("Differences are from ", labeller.arm(first, 0), "."))] * (
        not has_binary_treatment(first)
    )
    notes += [
        style.below_note([], " of the differences"),
        *strata_and_cluster_notes(shown, labeller),
    ]
    if any(info.covariates for info in infos):
        notes.insert(0, "The variables are the covariates, in the rows that were fitted.")
    if any(info.strata is not None for info in infos):
        notes.append("Differences are taken within the strata, and the means over all of them.")
    if any(info.indicators for info in infos):
        notes.append("Missing values are filled in, as in the fit.")
    notes += [
        *method_notes(shown, bool(style.stars) or style.below == "ci", labeller),
        *style.p_value_notes(),
    ]
    header: list[list[Entry]] = [
        ["", *spanning, *[""] * len(size_heading)],
        ["", *headings, *size_heading],
    ]
    return Grid(
        header, _with_panel_headings(rows, labeller), "l" + "c" * (len(header[0]) - 1)
    ), notes
