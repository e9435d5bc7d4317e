"""The layouts of a table that have a row for each variable, and a panel for each subgroup."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from .._base.messages import count
from .._fitting.estimates import KINDS, RATIOS, Estimates
from .captions import Labeller, is_binary, joined
from .document import Entry, Grid, Phrase, Row, Span, decorate, integer, number, p_number
from .fits import Fits
from .table_foot import covariate_terms, error_name, share
from .table_notes import Headed, method_notes, naming_notes, sentences
from .table_style import Style

# Up to this many covariates are named in the notes.
_NAMED = 8


class _Cell(NamedTuple):
    """One effect of a fit, with the p-value that its stars go by."""

    result: Estimates
    k: int
    p_value: float


class _Line(NamedTuple):
    """A row's place; ``repeat`` tells apart fits that would share a cell."""

    panel: Any
    label: str
    repeat: int


def _arrange(fits: Fits, p_values: list[Any], style: Style) -> dict[_Line, dict[Any, _Cell]]:
    """The effects by row, and in each row by the heading over their columns."""
    name, seen = style.name, Counter[Any]()
    several = {title.span for title, result in fits if len(result.terms) > 1}
    panels = list(dict.fromkeys(title.group for title, _ in fits))
    lines: dict[_Line, dict[Any, _Cell]] = {}
    for (title, result), p in sorted(
        zip(fits, p_values, strict=True), key=lambda v: panels.index(v[0][0].group)
    ):
        for k in range(len(result.terms)):
            words = [name.given(title.span)] if title.span else []
            words += [name.effect(result, k)] if title.span in several else []
            heading = (*words, *style.choice(result)), result.kind
            place = title.group, name.fit(title, result)
            seen[place, heading] += 1
            lines.setdefault(_Line(*place, seen[place, heading]), {})[heading] = _Cell(
                result, k, p[k]
            )
    return lines


def _mean(result: Estimates, arm: int, style: Style) -> Entry:
    return share(result, arm) or style.means(result, result.observed.mean)[arm]


def _entries(cell: _Cell, style: Style) -> dict[str, Entry]:
    """All that a row may show of one effect."""
    result, k = cell.result, cell.k
    estimate, error = style.cells(result, k, cell.p_value, _below(result.kind, style))
    return {
        "Control mean": _mean(result, 0, style),
        "Treated mean": _mean(result, result.treated[k], style),
        "estimate": estimate,
        "error": error,
        "p-value": p_number(result.p_value[k]),
        "Adjusted p": p_number(cell.p_value),
        "First-stage F": number(result.strength, 1, tiny=False),
        "N": integer(result.info.nobs),
    }


def _below(kind: str, style: Style) -> str:
    # The standard error of a logarithm would say little beside a ratio.
    return "ci" if kind in RATIOS and style.below == "se" else style.below


def _columns(shown: list[dict[Any, dict[str, Entry]]], stats: list[str], style: Style) -> list[Any]:
    """Each column's heading and statistic. What all headings share comes once, under None."""

    def common(stat: str) -> bool:
        alike = all(len({str(own[stat]) for own in row.values()}) == 1 for row in shown)
        return stat in stats and alike

    before = [stat for stat in ("Control mean", "Treated mean") if stat in stats]
    after = [stat for stat in ("p-value", "Adjusted p", "First-stage F", "N") if stat in stats]
    once = [stat for stat in (*before, "N") if common(stat)]
    own = [stat for stat in (*before, "estimate", "error", *after) if stat not in once]
    headings = dict.fromkeys(heading for row in shown for heading in row)
    middle = [
        (heading, stat)
        for heading in headings
        for stat in own
        if heading[1] == "complier" or stat != "First-stage F"
    ]
    return [*((None, s) for s in once if s != "N"), *middle, *((None, s) for s in once if s == "N")]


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
    name, fits = style.name, style.methods(fits)
    p_values, adjusted = style.p_values(fits)
    lines = _arrange(fits, p_values, style)
    counted = all(result.observed.events is not None for _, result in fits)
    valid = ["Control mean", "Treated mean", "p-value", "N"]
    stats = style.chosen(
        [*valid, "First-stage F"], (stat for stat in valid if counted or stat != "Treated mean")
    )
    shown = [{key: _entries(cell, style) for key, cell in row.items()} for row in lines.values()]
    columns = _columns(shown, [*stats, *["Adjusted p"] * bool(adjusted)], style)

    def title(heading: Any, stat: str) -> Entry:
        if stat in ("estimate", "error"):
            errors = {"se": "SE", "t": "t", "ci": f"{100 * (1 - style.alpha):g}% CI"}
            return name(
                KINDS[heading[1]] if stat == "estimate" else errors[_below(heading[1], style)]
            )
        return name(stat, stat.removesuffix(" mean") if counted else None)

    header: list[list[Entry]] = [["", *(title(*column) for column in columns)]]
    if any(heading and heading[0] for heading, _ in columns):
        over = [Span(joined(h[0], ": "), h) if h and h[0] else "" for h, _ in columns]
        header.insert(0, ["", *over])
    rows, places = [], list[tuple[list[Entry], Estimates]]()
    for (line, cells), entries in zip(lines.items(), shown, strict=True):
        label = Phrase((line.label, f" ({line.repeat})")) if line.repeat > 1 else line.label
        entries = entries | {None: next(iter(entries.values()))}
        rows.append(
            (line.panel, Row([label, *(entries.get(h, {}).get(s, "") for h, s in columns)]))
        )
        panel = name.group(line.panel) if line.panel else name("All")
        for (words, kind), cell in cells.items():
            places.append(([label, joined(words or [name(KINDS[kind])], ": "), panel], cell.result))
    notes = _notes(_headed(places, style), style)
    grid = Grid(header, _panelled(rows, name), "l" + "c" * len(columns), narrow=True)
    return grid, [*notes, *adjusted, *style.star_note()]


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
            assigned = replace(result, kind="effect", terms=result.info.effects)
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


def _baseline(fits: Fits, style: Style) -> dict[Any, dict[str, Estimates]]:
    """Each panel's variables: the fits' covariates, or their outcomes if none has any."""
    name, panels = style.name, dict[Any, dict[str, Estimates]]()
    samples = {r.info.counts.sum(0).tobytes() for t, r in fits if r.info.covariates and not t.group}
    for title, result in [fit for fit in fits if fit[1].info.covariates] or fits:
        error = {"cov_type": style.cov_types[0]} if style.cov_types else {}
        own = [
            v.using(**error) for v in result.baseline() or [result.using(estimator="unadjusted")]
        ]
        apart = result.info.covariates and len(samples) > 1
        parts = [name.given(title.span)] if title.span else []
        parts += [name.fit(title, result)] if apart else []
        parts += [name.group(title.group)] if title.group else []
        panel = panels.setdefault(joined(parts, ": ") if parts else (), {})
        panel |= {v.info.outcome: v for v in own if v.info.outcome not in panel}
    return panels


def balance(fits: Fits, style: Style) -> tuple[Grid, list[Entry]]:
    """Each variable's mean and SD in each arm, and the differences from the control."""
    name, first = style.name, fits[0][1]
    if any(r.kind != "effect" or not r.info.arms.equals(first.info.arms) for _, r in fits):
        raise ValueError(
            "layout='balance' takes fits of one experiment, with the same arms. For the result of "
            "fit_iv pass its itt, and for a ratio its fit."
        )
    if len(style.cov_types or ()) > 1:
        raise ValueError("layout='balance' shows one standard error. Give one in cov_types=.")
    panels, arms = _baseline(fits, style), range(len(first.info.arms))
    uniform = all(
        len({v.info.counts.sum(0).tobytes() for v in own.values()}) == 1 for own in panels.values()
    )
    rows, shown, blank = [], Headed(), [""] * len(first.terms)
    for panel, variables in panels.items():
        for result in variables.values():
            mean, sd, _ = result.observed
            above, below = zip(
                *(style.cells(result, k, p) for k, p in enumerate(result.p_value)), strict=True
            )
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
        style.below_note([]).replace(" in ", " of the differences in "),
        *naming_notes(shown, name),
    ]
    if any(result.info.covariates for _, result in fits):
        notes.insert(0, "The variables are the covariates, in the rows that were fitted.")
    if any(result.info.strata is not None for _, result in fits):
        notes.append("Differences are taken within the strata, and the means over all of them.")
    if any(result.info.indicators for _, result in fits):
        notes.append("Missing values are filled in, as in the fit.")
    notes += [
        *method_notes(shown, bool(style.stars) or style.below == "ci", name),
        *style.star_note(),
    ]
    header: list[list[Entry]] = [["", *over, *[""] * len(more)], ["", *under, *more]]
    return Grid(header, _panelled(rows, name), "l" + "c" * (len(header[0]) - 1)), notes
