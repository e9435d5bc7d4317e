"""The layouts of a table that have a row for each variable, and a panel for each subgroup."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from .._base.messages import count
from .._fitting.estimates import Estimates, Measure
from .captions import Fits, Labeller, Title, is_binary, joined
from .document import Entry, Grid, Phrase, Row, Span, decorate, integer, p_number
from .table_foot import covariate_terms, error_name, estimand_statistics, share, statistic
from .table_notes import Headed, method_notes, naming_notes, sentences
from .table_style import Style

# Up to this many covariates are named in the notes.
_NAMED = 8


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


class _Line(NamedTuple):
    """A row's place; ``repeat`` tells apart fits that would share a cell."""

    panel: Any
    label: str
    repeat: int


def _arrange(fits: Fits, style: Style) -> dict[_Line, dict[Any, _Cell]]:
    """The effects by row, and in each row by the heading over their columns."""
    name, seen = style.name, Counter[Any]()
    several = {title.span for title, result in fits if len(result.terms) > 1}
    panels = list(dict.fromkeys(title.group for title, _ in fits))
    lines: dict[_Line, dict[Any, _Cell]] = {}
    for title, result in sorted(fits, key=lambda fit: panels.index(fit[0].group)):
        for k in range(len(result.terms)):
            words = [name.given(title.span)] if title.span else []
            words += [name.effect(result, k)] if title.span in several else []
            heading = _Heading((*words, *style.choice(result)), result.measure)
            place = title.group, name.fit(title, result)
            seen[place, heading] += 1
            lines.setdefault(_Line(*place, seen[place, heading]), {})[heading] = result, k
    return lines


def _mean(result: Estimates, arm: int, style: Style) -> Entry:
    return share(result, arm) or style.means(result, result.observed.mean)[arm]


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


def _columns(shown: list[dict[Any, dict[str, Entry]]], order: list[str]) -> list[tuple[Any, str]]:
    """Each column's heading and statistic. What all headings share comes once, under None."""
    shared = [
        stat
        for stat in order
        if stat in ("Control mean", "Treated mean", "N")
        and all(len({str(cell[stat]) for cell in row.values()}) == 1 for row in shown)
    ]
    present = {(heading, stat) for row in shown for heading, cell in row.items() for stat in cell}
    columns = [(None, stat) for stat in shared if stat != "N"]
    for heading in dict.fromkeys(heading for row in shown for heading in row):
        columns += [(heading, s) for s in order if s not in shared and (heading, s) in present]
    return columns + [(None, "N")] * ("N" in shared)


def _panelled(rows: list[tuple[Any, Row]], name: Labeller) -> list[Row]:
    """The rows, with a heading wherever the panel changes; a panel is a subgroup or a text."""
    out: list[Row] = []
    for k, (panel, row) in enumerate(rows):
        if any(own for own, _ in rows) and (k == 0 or panel != rows[k - 1][0]):
            text = (
                panel if isinstance(panel, Phrase) else name.group(panel) if panel else name("All")
            )
            out.append(Row([text], gap=k > 0))
        out.append(row)
    return out


def outcomes(fits: Fits, style: Style) -> tuple[Grid, list[Entry]]:
    """A row for each outcome, with the control mean, each effect, its error and its p-values."""
    name, lines, adjusted = style.name, _arrange(fits, style), fits[0][1].adjustment
    counted = all(result.observed.events is not None for _, result in fits)
    valid = ["Control mean", "Treated mean", "p-value", "N"]
    extra = estimand_statistics(result for _, result in fits)
    stats = style.chosen([*valid, *extra], (s for s in valid if counted or s != "Treated mean"))
    stats += ["estimate", "error", *["Adjusted p"] * bool(adjusted)]
    order = [*valid[:2], "estimate", "error", "p-value", "Adjusted p", *extra, "N"]
    shown = [{key: _entries(*cell, style) for key, cell in row.items()} for row in lines.values()]
    columns = _columns(shown, [stat for stat in order if stat in stats])

    def title(heading: _Heading, stat: str) -> Entry:
        if stat in ("estimate", "error"):
            errors = {"se": "SE", "t": "t", "ci": f"{100 * (1 - style.alpha):g}% CI"}
            return name(
                heading.measure.name
                if stat == "estimate"
                else errors[_below(heading.measure, style)]
            )
        return name(stat, stat.removesuffix(" mean") if counted else None)

    header: list[list[Entry]] = [["", *(title(*column) for column in columns)]]
    if any(heading and heading.words for heading, _ in columns):
        over = [Span(joined(h.words, ": "), h) if h and h.words else "" for h, _ in columns]
        header.insert(0, ["", *over])
    rows, places = [], list[tuple[list[Entry], Estimates]]()
    for (line, cells), entries in zip(lines.items(), shown, strict=True):
        label = Phrase((line.label, f" ({line.repeat})")) if line.repeat > 1 else line.label
        entries = entries | {None: next(iter(entries.values()))}
        rows.append(
            (line.panel, Row([label, *(entries.get(h, {}).get(s, "") for h, s in columns)]))
        )
        panel = name.group(line.panel) if line.panel else name("All")
        for (words, measure), (result, _) in cells.items():
            places.append(([label, joined(words or [name(measure.name)], ": "), panel], result))
    notes = _notes(_headed(places, style), style)
    grid = Grid(header, _panelled(rows, name), "l" + "c" * len(columns), narrow=True)
    return grid, [*notes, *style.star_note(adjusted)]


def _notes(shown: Headed, style: Style) -> list[Entry]:
    name = style.name
    return [
        *_model_notes(shown, style),
        *naming_notes(shown, name),
        *method_notes(shown, True, name),
    ]


def _headed(places: list[tuple[list[Entry], Estimates]], style: Style) -> Headed:
    """The fits by their rows, columns or panels: whichever tells apart those whose notes differ."""
    notes = [tuple(map(str, _notes([("", result)], style))) for _, result in places]
    for k in range(3):
        own = [place[k] for place, _ in places]
        if len(set(zip(own, notes, strict=True))) == len(set(own)):
            return [(Phrase(("“", place[k], "”")), result) for place, result in places]
    return [
        (Phrase(("“", place[0], "” under “", place[1], "”")), result) for place, result in places
    ]


def _adjustment(result: Estimates, name: Labeller) -> Iterator[Entry]:
    ordinary, effects, _ = covariate_terms(result)
    parts: list[Entry] = [name(term) for term in ordinary]
    if len(parts) > _NAMED:
        parts = [count(len(parts), "covariate")]
    parts += [Phrase((name(term), " effects")) for term in effects]
    form = ", with slopes for each arm" * result.info.interacted
    yield Phrase(("Adjusted for ", joined(parts, last=" and "), form)) if parts else "No covariates"


def _model_notes(shown: Headed, style: Style) -> list[Entry]:
    """What the foot says in the regression layout."""
    name = style.name

    def method(result: Estimates) -> Iterator[Entry]:
        if len(result.terms) == 1:
            assigned = replace(result, terms=result.info.effects)
            yield Phrase(("The assigned treatment is ", name.effect(assigned, 0)))
        if not is_binary(result):
            yield Phrase(("The control arm is ", name.arm(result, 0)))
        if len(style.estimators or ()) < 2 and len(style.cov_types or ()) < 2:
            estimator, error = name.estimator(result.method.estimator), error_name(result, style)
            yield Phrase(("Estimates are by ", estimator, " with ", error, " standard errors"))

    covariates = sentences(shown, lambda result: _adjustment(result, name))
    if len(covariates) > 3:
        covariates = ["Each outcome has covariates of its own."]
    return [*sentences(shown, method), *covariates]


def _variable(result: Estimates, name: Labeller) -> Entry:
    """A covariate column's name, with ``g[T.b]`` as ``g: b``."""
    column = result.info.outcome
    found = re.fullmatch(r"(?:C\((\w+)\)|([^\[]+))\[T\.([^\]]*)\]", column)
    if not found or name(column) != column:
        return name(column)
    return Phrase((name(found[1] or found[2]), ": ", name(found[3])))


def _panels(baselines: list[Baseline], name: Labeller) -> dict[Any, dict[str, Estimates]]:
    """Each panel's heading, and its variables by name."""
    panels: dict[Any, dict[str, Estimates]] = {}
    whole = (fit for title, fit, _ in baselines if fit.info.covariates and not title.group)
    samples = {fit.info.counts.sum(0).tobytes() for fit in whole}
    for title, fit, variables in baselines:
        parts = [name.given(title.span)] if title.span else []
        parts += [name.fit(title, fit)] if fit.info.covariates and len(samples) > 1 else []
        parts += [name.group(title.group)] if title.group else []
        panel = panels.setdefault(joined(parts, ": ") if parts else (), {})
        panel |= {v.info.outcome: v for v in variables if v.info.outcome not in panel}
    return panels


def balance(baselines: list[Baseline], style: Style) -> tuple[Grid, list[Entry]]:
    """Each variable's mean and SD in each arm, and the differences from the control."""
    name, first, fits = style.name, baselines[0].fit, [fit.info for _, fit, _ in baselines]
    panels, arms = _panels(baselines, name), range(len(first.info.arms))
    uniform = all(
        len({v.info.counts.sum(0).tobytes() for v in own.values()}) == 1 for own in panels.values()
    )
    rows, shown, blank = [], Headed(), [""] * len(first.terms)
    for panel, variables in panels.items():
        for result in variables.values():
            mean, sd, _ = result.observed
            above, below = zip(*(style.cells(result, k) for k in range(len(blank))), strict=True)
            means, spreads = style.means(result, mean), style.means(result, sd)
            size, label = [] if uniform else [integer(result.info.nobs)], _variable(result, name)
            rows.append((panel, Row([label, *means, *above, *size])))
            spread = (decorate(entry, "(", ")") for entry in spreads)
            rows.append((panel, Row(["", *spread, *below, *[""] * len(size)])))
            shown.append((label, result))
        if uniform:
            sizes = map(integer, result.info.counts.sum(0))
            rows.append((panel, Row([name("N"), *sizes, *blank], rule=len(panels) == 1)))
    labels = [name.arm(first, k) for k in arms]
    if is_binary(first):
        labels = [name("Control"), name("Treated")]
    over = [*[Span(name("Mean (SD)"))] * len(arms), *[Span(name("Difference"))] * len(blank)]
    under = [*labels, *(labels[1:] if len(blank) > 1 else blank)]
    more = [] if uniform else [name("N")]
    notes: list[Entry] = [Phrase(("Differences are from ", name.arm(first, 0), "."))] * (
        not is_binary(first)
    )
    notes += [
        style.below_note([], " of the differences"),
        *naming_notes(shown, name),
    ]
    if any(info.covariates for info in fits):
        notes.insert(0, "The variables are the covariates, in the rows that were fitted.")
    if any(info.strata is not None for info in fits):
        notes.append("Differences are taken within the strata, and the means over all of them.")
    if any(info.indicators for info in fits):
        notes.append("Missing values are filled in, as in the fit.")
    notes += [
        *method_notes(shown, bool(style.stars) or style.below == "ci", name),
        *style.star_note(),
    ]
    header: list[list[Entry]] = [["", *over, *[""] * len(more)], ["", *under, *more]]
    return Grid(header, _panelled(rows, name), "l" + "c" * (len(header[0]) - 1)), notes
