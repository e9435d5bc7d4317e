"""The table layouts with a row for each variable and a panel for each subgroup."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base.messages import count
from .._fitting.estimates import Estimates, Measure
from .._inputs.subgroups import Group
from .captions import Fits, Labeller, Title, has_binary_treatment, joined
from .document import Entry, Grid, Phrase, Row, Span, decorate, integer, p_number
from .table_foot import (
    covariate_terms,
    error_name,
    estimand_entries,
    estimand_statistics,
    event_rate,
)
from .table_notes import Shown, adjective, method_notes, scoped_sentences, strata_and_cluster_notes
from .table_style import Style

_MAX_NAMED_COVARIATES = 8


class Baseline(NamedTuple):
    """A fit, and the differences between arms in each variable of its balance panel."""

    title: Title
    fit: Estimates
    variables: list[Estimates]


class _Heading(NamedTuple):
    """The heading above a group of columns, and the measure that those columns show."""

    words: tuple[str, ...]
    measure: Measure


# A fit, and the position of one of its effects.
_Effect = tuple[Estimates, int]
# The headings of an estimate's row, column and panel, and the fit that it comes from.
_Place = tuple[list[Entry], Estimates]


class _RowKey(NamedTuple):
    """Identifies a row. ``repeat`` numbers the fits that would otherwise share a cell."""

    panel: Group
    label: str
    repeat: int


def _arrange(fits: Fits, style: Style) -> dict[_RowKey, dict[Any, _Effect]]:
    """Group the effects by row, and within each row by column heading."""
    labeller, occurrences = style.labeller, Counter[Any]()
    multi_arm_spans = {title.span for title, result in fits if len(result.terms) > 1}
    panels = list(dict.fromkeys(title.group for title, _ in fits))
    lines: dict[_RowKey, dict[Any, _Effect]] = {}
    for title, result in sorted(fits, key=lambda fit: panels.index(fit[0].group)):
        for k in range(len(result.terms)):
            words = [labeller.user_heading(title.span)] if title.span else []
            words += [labeller.effect(result, k)] if title.span in multi_arm_spans else []
            heading = _Heading((*words, *style.method_labels(result)), result.measure)
            place = title.group, labeller.fit(title, result)
            occurrences[place, heading] += 1
            lines.setdefault(_RowKey(*place, occurrences[place, heading]), {})[heading] = result, k
    return lines


def _entries(result: Estimates, k: int, style: Style) -> dict[str, Entry]:
    """Every statistic that a row can show for effect ``k``, by name."""
    estimate, error = style.cells(result, k, _below(result.measure, style))
    means, arm = style.means(result, result.observed.mean), result.treated[k]
    entries = {
        "Control mean": event_rate(result, 0) or means[0],
        "Treated mean": event_rate(result, arm) or means[arm],
        "estimate": estimate,
        "error": error,
        "p-value": p_number(result.p_value[k]),
        "Adjusted p": p_number(result.starred_p[k]),
        **estimand_entries(result),
        "N": integer(result.info.nobs),
    }
    return dict.fromkeys(entries, "") if result.omitted else entries


def _below(measure: Measure, style: Style) -> str:
    """Which measure of uncertainty is shown beside an estimate: "se", "t" or "ci"."""
    return measure.scale.outcomes_below if style.below == "se" else style.below


def _columns(rows: list[dict[Any, dict[str, Entry]]], order: list[str]) -> list[tuple[Any, str]]:
    """The heading and the statistic of each column.

    A mean or a sample size that is the same under all headings gets one column, with heading None.
    """
    shared = [
        stat
        for stat in ("Control mean", "Treated mean", "N")
        if stat in order and all(len({str(e[stat]) for e in row.values()}) == 1 for row in rows)
    ]
    present = {(heading, stat) for row in rows for heading, cell in row.items() for stat in cell}
    columns: list[tuple[Any, str]] = [(None, stat) for stat in shared if stat != "N"]
    for heading in dict.fromkeys(heading for row in rows for heading in row):
        columns += [(heading, s) for s in order if s not in shared and (heading, s) in present]
    return columns + [(None, "N")] * ("N" in shared)


def _stack(panels: dict[Any, list[Row]], labeller: Labeller) -> list[Row]:
    """Stack the panels' rows, each under its heading. A panel's key is a subgroup or a phrase."""
    rows: list[Row] = []
    for key, panel in panels.items():
        if any(panels):
            heading = key if isinstance(key, Phrase) else labeller.group(key)
            rows.append(Row([heading], gap=bool(rows)))
        rows += panel
    return rows


def outcomes(fits: Fits, style: Style) -> tuple[Grid, list[Entry]]:
    """Lay out a row for each outcome: control mean, effects, standard errors and p-values."""
    labeller, rows, adjustment = style.labeller, _arrange(fits, style), fits[0][1].adjustment
    all_binary = all(r.observed.events is not None for _, r in fits if not r.omitted)
    means, extra = ["Control mean", "Treated mean"], estimand_statistics(r for _, r in fits)
    optional = extra if all_binary else ["Treated mean", *extra]
    stats = style.chosen_stats([*means, "p-value", "N", *extra], optional)
    stats += ["estimate", "error", *["Adjusted p"] * bool(adjustment)]
    order = [*means, "estimate", "error", "p-value", "Adjusted p", *extra, "N"]
    body = [{key: _entries(*effect, style) for key, effect in row.items()} for row in rows.values()]
    columns = _columns(body, [stat for stat in order if stat in stats])

    def title(heading: _Heading, stat: str) -> Entry:
        if stat == "estimate":
            return labeller(heading.measure.name)
        if stat == "error":
            errors = {"se": "SE", "t": "t", "ci": f"{100 * (1 - style.alpha):g}% CI"}
            return labeller(errors[_below(heading.measure, style)])
        return labeller(stat, stat.removesuffix(" mean") if all_binary else None)

    spanning = [Span(joined(h.words, ": "), h) if h and h.words else "" for h, _ in columns]
    header: list[list[Entry]] = [["", *spanning]] if any(spanning) else []
    header.append(["", *(title(*column) for column in columns)])
    panels: dict[Group, list[Row]] = {}
    places: list[_Place] = []
    for ((group, name, repeat), effects), entries in zip(rows.items(), body, strict=True):
        label = Phrase((name, f" ({repeat})")) if repeat > 1 else name
        entries = entries | {None: next(iter(entries.values()))}
        cells = (entries.get(heading, {}).get(stat, "") for heading, stat in columns)
        panels.setdefault(group, []).append(Row([label, *cells]))
        for (words, measure), (result, _) in effects.items():
            column = joined(words or [labeller(measure.name)], ": ")
            places.append(([label, column, labeller.group(group)], result))
    grid = Grid(header, _stack(panels, labeller), "l" + "c" * len(columns), narrow=True)
    places = [(place, result) for place, result in places if not result.omitted]
    differences = not any(result.measure.needs_label for _, result in fits)
    notes = _notes(
        _choose_headings(places, lambda s: _notes(s, style, differences)), style, differences
    )
    return grid, notes + style.p_value_notes(adjustment)


def _choose_headings(
    places: list[_Place],
    notes_of: Callable[[Shown], list[Entry]],
    order: tuple[int, ...] = (0, 1, 2),
) -> Shown:
    """Choose which of an estimate's headings (its row, column or panel) the notes cite.

    The choice is the first heading in ``order`` that separates the fits whose notes differ. If none
    does, the notes cite the first two together.
    """
    notes = [tuple(map(str, notes_of([("", result)]))) for _, result in places]
    for k in order:
        headings = [place[k] for place, _ in places]
        if len(set(zip(headings, notes, strict=True))) == len(set(headings)):
            return [(place[k], result) for place, result in places]
    # A note supplies the outer quotation marks.
    return [(joined(place[:2], "” under “"), result) for place, result in places]


def _covariate_note(result: Estimates, labeller: Labeller) -> Entry:
    """The note that lists a fit's covariates."""
    ordinary, fixed_effects, _ = covariate_terms(result)
    parts: list[Entry] = [labeller(term) for term in ordinary]
    if len(parts) > _MAX_NAMED_COVARIATES:
        parts = [count(len(parts), "covariate")]
    parts += [Phrase(("fixed effects for ", labeller(term))) for term in fixed_effects]
    if not parts:
        return "No covariates are included"
    slopes = ", with separate slopes in each arm" * result.info.interacted
    return Phrase(("The regression adjusts for ", joined(parts, last=" and "), slopes))


def _notes(shown: Shown, style: Style, differences: bool) -> list[Entry]:
    """The notes of the outcomes layout, which has no foot to state the method and covariates.

    ``differences`` is true if all of the table's estimates are differences in means.
    """
    labeller = style.labeller

    def method(result: Estimates) -> Iterator[Entry]:
        if len(result.terms) == 1:
            assigned = replace(result, terms=result.info.effects)
            yield Phrase(("The assigned treatment is ", labeller.effect(assigned, 0)))
        if not has_binary_treatment(result):
            yield Phrase(("The control arm is ", labeller.arm(result, 0)))
        if len(style.estimators or ()) < 2 and len(style.cov_types or ()) < 2:
            estimator = adjective(labeller.estimator(result.method.estimator))
            source: Entry = Phrase(("from the ", estimator, " estimator"))
            if estimator == "unadjusted":
                source = "unadjusted differences in means" if differences else "unadjusted"
            error = adjective(error_name(result, labeller))
            yield Phrase(("Estimates are ", source, ", with ", error, " standard errors"))

    covariates = scoped_sentences(shown, lambda result: [_covariate_note(result, labeller)])
    if len(covariates) > 3:
        covariates = ["The covariates vary across specifications."]
    notes = scoped_sentences(shown, method) + covariates + strata_and_cluster_notes(shown, labeller)
    return notes + method_notes(shown, True, labeller)


def _variable_label(result: Estimates, labeller: Labeller) -> Entry:
    """The label of a covariate column. ``g[T.b]`` is shown as ``g: b``."""
    column = result.info.outcome
    match = re.fullmatch(r"(?:C\((\w+)\)|([^\[]+))\[T\.([^\]]*)\]", column)
    if not match or labeller(column) != column:
        return labeller(column)
    return Phrase((labeller(match[1] or match[2]), ": ", labeller(match[3])))


def _same_numbers(a: Estimates, b: Estimates) -> bool:
    """Whether two records show one variable in one sample and design."""
    first, second = (
        np.hstack([*r.observed[:2], r.std_error, r.info.counts.sum(0)]) for r in (a, b)
    )
    return np.allclose(first, second, rtol=1e-9, atol=1e-9 * a.observed.sd.max())


def _belongs(baseline: Baseline, panel: list[Baseline]) -> bool:
    """Whether a fit can share a panel with others, without hiding a row or mixing samples."""
    variables = {v.info.outcome: v for other in panel for v in other.variables}
    shared = [
        (v, variables[v.info.outcome]) for v in baseline.variables if v.info.outcome in variables
    ]
    if baseline.title[1:] != panel[0].title[1:] or not all(_same_numbers(*pair) for pair in shared):
        return False
    # Without covariates each row is a fit of its own. Covariates must be known to share their rows.
    fit, first = baseline.fit, panel[0].fit
    return not fit.info.covariates or (
        (bool(shared) or np.allclose(fit.observed[:2], first.observed[:2], 1e-12, 0))
        and np.array_equal(fit.design.units, first.design.units)
        and (fit.design.describe(), fit.info.weights_name)
        == (first.design.describe(), first.info.weights_name)
    )


def _panels(baselines: list[Baseline], labeller: Labeller) -> dict[Any, dict[str, Estimates]]:
    """The variables of each panel by name, keyed by the panel's heading."""
    groups: list[list[Baseline]] = []
    for baseline in baselines:
        if not (panel := next((g for g in groups if _belongs(baseline, g)), [])):
            groups.append(panel)
        panel.append(baseline)
    # A panel names its fits only if its subgroup and spanning heading do not identify it.
    places = Counter(group[0].title[1:] for group in groups)
    headings = []
    for group in groups:
        title, fit, _ = group[0]
        names = joined(list(dict.fromkeys(labeller.fit(t, f) for t, f, _ in group)))
        parts: list[Entry] = [*labeller.title(title, fit, False)]
        parts[bool(title.span) : bool(title.span)] = [names] * (places[title[1:]] > 1)
        headings.append(joined(parts, ": ") if parts else ())
    if len(set(headings)) < len(headings):
        headings = [Phrase((f"({k}) ", heading)) for k, heading in enumerate(headings, 1)]
    return {
        heading: {v.info.outcome: v for baseline in group for v in baseline.variables}
        for heading, group in zip(headings, groups, strict=True)
    }


def balance(baselines: list[Baseline], style: Style) -> tuple[Grid, list[Entry]]:
    """Lay out each variable's mean and SD in each arm, and the differences from the control."""
    labeller, first = style.labeller, baselines[0].fit
    panels, blank = _panels(baselines, labeller), [""] * len(first.terms)
    sizes = ({v.info.counts.sum(0).tobytes() for v in panel.values()} for panel in panels.values())
    # If the variables of a panel have different samples, N gets a column instead of a row.
    n_column = [""] * any(len(distinct) > 1 for distinct in sizes)
    rows: dict[Any, list[Row]] = {key: [] for key in panels}
    places: list[_Place] = []
    for key, variables in panels.items():
        for result in variables.values():
            label, (mean, sd, _) = _variable_label(result, labeller), result.observed
            above, below = zip(*(style.cells(result, k) for k in range(len(blank))), strict=True)
            size = [integer(result.info.nobs)] if n_column else []
            spreads = (decorate(entry, "(", ")") for entry in style.means(result, sd))
            rows[key].append(Row([label, *style.means(result, mean), *above, *size]))
            rows[key].append(Row(["", *spreads, *below, *n_column]))
            places.append(([label, key or labeller.group(())], result))
        if not n_column:
            counts = map(integer, result.info.counts.sum(0))
            rows[key].append(Row([labeller("N"), *counts, *blank], rule=len(panels) == 1))
    arms = [labeller.arm(first, k) for k in range(len(first.info.arms))]
    if has_binary_treatment(first):
        arms = [labeller("Control"), labeller("Treated")]
    spanning = map(Span, map(labeller, ["Mean (SD)"] * len(arms) + ["Difference"] * len(blank)))
    headings = [*arms, *(arms[1:] if len(blank) > 1 else blank), *(labeller("N") for _ in n_column)]
    header: list[list[Entry]] = [["", *spanning, *n_column], ["", *headings]]
    grid = Grid(header, _stack(rows, labeller), "l" + "c" * (len(header[0]) - 1))
    fits = [fit for _, fit, _ in baselines]
    # Notes cite panels if that is enough, and else variables, or variables within panels.
    shown = _choose_headings(places, lambda s: list(_balance_notes(fits, s, style)), order=(1, 0))
    return grid, list(_balance_notes(fits, shown, style))


def _balance_notes(fits: list[Estimates], shown: Shown, style: Style) -> Iterator[Entry]:
    if any(fit.info.covariates for fit in fits):
        yield "The variables are the covariates, summarized over the estimation sample."
    if not has_binary_treatment(fits[0]):
        yield Phrase(("Differences are relative to ", style.labeller.arm(fits[0], 0), "."))
    yield style.below_note([], " of the differences")
    yield from strata_and_cluster_notes(shown, style.labeller)
    if any(fit.info.strata is not None for fit in fits):
        yield "Differences are computed within strata; means are computed over all strata."
    if any(fit.info.indicators for fit in fits):
        yield "A covariate with missing values is summarized over its observed values."
    yield from method_notes(shown, bool(style.stars) or style.below == "ci", style.labeller)
    yield from style.p_value_notes()
