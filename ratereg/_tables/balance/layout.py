"""The balance layout: a baseline table, with a line for each variable or level."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._base.linalg import Array
from ..._base.messages import count
from ..._inputs.advice.numeric_text import Profile, binary_labels, means_yes
from ..._render.document import (
    Entry,
    Grid,
    MixedText,
    Number,
    Row,
    Span,
    decorate,
    integer,
    p_number,
    same_decimals,
)
from ..._report.labels import Labeller, has_binary_treatment, joined
from ..foot import percent
from ..notes import Shown, design_facts, method_notes
from ..options import TableOptions, stack
from ..record import Record, TitledRecords


class Level(NamedTuple):
    """A numeric variable, or one level of a categorical, as the outcome of the design.

    ``events`` counts the ones in each arm, if the values are all zeros and ones.
    """

    label: str | None
    estimates: Record
    events: Array | None


class Variable(NamedTuple):
    """A baseline variable, and the user's name for it.

    A categorical with too many levels has only their number, and the p-value of their joint test.
    """

    name: str
    given_name: str | None
    levels: list[Level]
    hidden_levels: int = 0
    p_value: float = np.nan


class Panel(NamedTuple):
    """Fits of one sample, their variables, and the p-value of the joint test if it is shown."""

    fits: TitledRecords
    variables: list[Variable]
    joint_p: float

    @property
    def arm_sizes(self) -> Array | None:
        """The rows in each arm, including those that lack a variable; None if fits disagree."""
        infos = [result.fit.info for _, result in self.fits]
        complete = [info.counts.sum(0) for info in infos]
        randomized = [sizes + info.dropped for sizes, info in zip(complete, infos, strict=True)]
        return next((s[0] for s in (complete, randomized) if not np.ptp(s, axis=0).any()), None)


def _headings(panels: list[Panel], labeller: Labeller) -> list[Any]:
    """Each panel's heading, which names its fits only if nothing else identifies the panel."""
    places, headings = Counter(panel.fits[0][0].place for panel in panels), []
    for panel in panels:
        title, fit = panel.fits[0]
        parts: list[Entry] = [*labeller.title(title, fit, False)]
        if places[title.place] > 1:
            names = dict.fromkeys(labeller.fit(t._replace(level=None), f) for t, f in panel.fits)
            # An outcome's name alone would suggest that the panel describes that outcome.
            lead = "Sample for " * bool(title.name is None and fit.fit.info.covariates)
            parts.insert(bool(title.span), MixedText((lead, joined(list(names)))))
        headings.append(joined(parts, ": ") if parts else ())
    if len(set(headings)) < len(headings):
        return [MixedText((f"({k}) ", heading)) for k, heading in enumerate(headings, 1)]
    return headings


def _name(variable: Variable, labeller: Labeller) -> Entry:
    if variable.given_name not in (None, variable.name):
        return labeller.user_heading(variable.given_name)
    match = re.fullmatch(r"missing\((.*)\)", variable.name)
    if match and not labeller.has(variable.name):
        return MixedText((labeller(match[1]), " missing"))
    return labeller(variable.name)


def _lines(variable: Variable, labeller: Labeller) -> Iterator[tuple[Entry, Level | None, bool]]:
    """Yield the heading and the level of each of a variable's lines, and whether it is indented."""
    name, levels = _name(variable, labeller), variable.levels
    labels = tuple(str(level.label) for level in levels)
    if levels[0].label is None:
        yield name, levels[0], False
    elif (
        len(levels) == 2
        and binary_labels(Profile(examples=labels))
        and sum(map(means_yes, labels)) == 1
    ):
        level = levels[means_yes(labels[1])]
        column = level.estimates.fit.info.outcome
        yield labeller(column) if labeller.has(column) else name, level, False
    else:
        yield name, None, False
        for level, label in zip(levels, labels, strict=True):
            yield labeller(level.estimates.fit.info.outcome, labeller.level(label)), level, True


def _summaries(level: Level, sizes: Array | None, options: TableOptions) -> Iterator[Entry]:
    """Each arm's "n (%)" or "mean (SD)". A count has its denominator if values are missing."""
    result, (mean, sd, _) = level.estimates, level.estimates.observed
    observed = result.fit.info.counts.sum(0)
    if level.events is None:
        figures = same_decimals([mean[0], *mean, *sd], options.digits.of_spread(result), sd[0])[1:]
        for value, spread in zip(figures, figures[len(mean) :], strict=False):
            yield MixedText((value, " ", decorate(spread, "(", ")")))
        return
    for events, size, share in zip(level.events, observed, mean, strict=True):
        total = () if np.array_equal(observed, sizes) else ("/", integer(size))  # type: ignore[arg-type]
        yield MixedText((integer(events), *total, " ", percent(share)))


def _p_entry(p: float) -> Entry:
    figure = p_number(p)
    if not isinstance(figure, Number):
        return figure
    return figure._replace(before=f"p {figure.before or '='} ", aligned=False)


def balance(panels: list[Panel], options: TableOptions) -> tuple[Grid, list[Entry]]:
    """Lay out each variable's summary in each arm, and the differences from the control."""
    labeller, first = options.labeller, panels[0].fits[0][1]
    stats = options.chosen_stats(["N", "Joint test"], optional=["Joint test"])
    arms = [labeller.arm(first, k) for k in range(len(first.fit.info.arms))]
    if has_binary_treatment(first):
        arms = [labeller("Control"), labeller("Treated")]
    compared = arms[1:] if options.differences else []
    # If some variable is missing in some rows, a column says how many rows each variable has.
    n_column = "N" in stats and any(
        not np.array_equal(level.estimates.fit.info.counts.sum(0), panel.arm_sizes)  # type: ignore[arg-type]
        for panel in panels
        for variable in panel.variables
        for level in variable.levels
    )
    width = len(arms) + 2 * len(compared)

    def row(label: Entry, cells: list[Entry], size: Entry = "", **format: bool) -> Row:
        return Row([label, *cells, *[""] * (width - len(cells)), *[size] * n_column], **format)

    def test_row(label: Entry, p: float) -> Row:
        return row(label, [*[""] * (len(arms) - (not compared)), _p_entry(p)])

    rows: dict[Any, list[Row]] = {}
    places: Shown = []
    for key, panel in zip(_headings(panels, labeller), panels, strict=True):
        body, sizes = rows.setdefault(key, []), panel.arm_sizes
        for variable in panel.variables:
            if variable.hidden_levels:
                levels = f" ({count(variable.hidden_levels, 'level')})"
                body.append(
                    test_row(MixedText((_name(variable, labeller), levels)), variable.p_value)
                )
                continue
            for label, level, indent in _lines(variable, labeller):
                result = (level or variable.levels[0]).estimates
                cells = [*_summaries(level, sizes, options)] if level else []
                for k in range(len(compared) if level else 0):
                    cells += options.cells(result, k)
                size = "" if indent else integer(result.fit.info.nobs)
                body.append(row(label, cells, size, indent=indent))
                places += [([key or labeller.group(()), label], result)] * (not indent)
        foot = {"Joint test": test_row(labeller("Joint test"), panel.joint_p)}
        foot |= {} if sizes is None else {"N": row(labeller("N"), [*map(integer, sizes)])}
        for k, stat in enumerate(stat for stat in stats if stat in foot):
            body.append(foot[stat]._replace(rule=k == 0 and len(panels) == 1))
    pair = (
        [labeller("Difference"), labeller(options.below_heading(options.below))] if compared else []
    )
    header: list[list[Entry]] = [
        ["", *arms, *pair * len(compared), *(labeller("N") for _ in range(n_column))]
    ]
    if compared[1:]:
        spanning = [Span(arm) for arm in compared for _ in pair]
        header.insert(0, ["", *[""] * len(arms), *spanning, *[""] * n_column])
    grid = Grid(header, stack(rows, labeller), "l" + "c" * (len(header[0]) - 1))
    shown = places or [(["", ""], result) for panel in panels for _, result in panel.fits]
    return grid, list(_notes(panels, shown, options, "Joint test" in stats))


def _notes(
    panels: list[Panel], shown: Shown, options: TableOptions, joint_test: bool
) -> Iterator[Entry]:
    fits = [result for panel in panels for _, result in panel.fits]
    variables = [variable for panel in panels for variable in panel.variables]
    counted = {level.events is not None for v in variables for level in v.levels}
    weighted = any(fit.fit.info.weights_name for fit in fits)
    kinds = {False: "mean (SD)", True: f"n ({'weighted ' * weighted}%)"}
    if counted:
        entries = " or ".join(kinds[k] for k in sorted(counted))
        yield f"Entries are {entries} of the observed values."
    if any(fit.fit.info.covariates and fit.fit.info.n_dropped for fit in fits):
        yield "The table describes the estimation sample."
    if options.differences:
        control = [" from ", options.labeller.arm(fits[0], 0)] * (not has_binary_treatment(fits[0]))
        details = ["in means or proportions" if True in counted else "in means"]
        details += ["are computed within strata"] * any(
            fit.fit.info.strata is not None for fit in fits
        )
        yield MixedText(("Differences", *control, f" are {', and '.join(details)}."))
    if joint_test or any(variable.hidden_levels for variable in variables):
        yield "P-values are from the design-based joint test of Hansen and Bowers."
    if options.differences:
        inference, labeller = bool(options.stars) or options.below == "ci", options.labeller
        yield from method_notes(shown, inference, labeller, lambda r: design_facts(r, labeller))
        yield from options.star_key()
