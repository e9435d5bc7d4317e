"""The lines of a balance table: one for each variable or level, and the last rows of each panel."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.messages import count
from ..._inputs.advice.numeric_text import Profile, binary_labels, means_yes
from ..._render.document import Entry, MixedText
from ..._report.labels import Labeller, joined
from ..options import TableOptions
from ..sheet import Line, in_panels
from .variables import Level, Panel, Variable

JOINT_TEST = "Joint test"


class Contents(NamedTuple):
    """The source of a line.

    Attributes
    ----------
    panel : Panel
    variable : Variable or None
        Set in a variable's first line, which has the statistics of the whole variable.
    level : Level or None
        Set in a line that has a summary of each arm.
    lone_p : float or None
        A p-value that is the line's only entry, as that of the joint test is.
    shows_sizes : bool
        Whether the line has the arms' sizes.
    """

    panel: Panel
    variable: Variable | None = None
    level: Level | None = None
    lone_p: float | None = None
    shows_sizes: bool = False


def _panel_headings(panels: Sequence[Panel], labeller: Labeller) -> list[Entry | None]:
    """Each panel's heading, which names its fits only if nothing else identifies the panel."""
    places = Counter(panel.fits[0][0].place for panel in panels)
    headings: list[Entry] = []
    for panel in panels:
        title, record = panel.fits[0]
        parts: list[Entry] = [*labeller.title(title, record, name_fit=False)]
        if places[title.place] > 1:
            names = dict.fromkeys(labeller.fit(t._replace(level=None), r) for t, r in panel.fits)
            fits: Entry = joined(list(names))
            # An outcome's name alone would suggest that the panel describes that outcome.
            if title.name is None and record.fit.info.covariates:
                fits = MixedText(("Sample for ", fits))
            parts.insert(1 if title.span else 0, fits)
        if not parts and len(panels) == 1:
            return [None]
        headings.append(joined(parts, ": ") if parts else labeller.group(()))
    if len(set(headings)) < len(headings):
        return [MixedText((f"({k}) ", heading)) for k, heading in enumerate(headings, 1)]
    return list(headings)


def _name(variable: Variable, options: TableOptions) -> Entry:
    labeller = options.labeller
    if variable.given_name is not None and variable.given_name != variable.name:
        return labeller.user_heading(variable.given_name)
    match = re.fullmatch(r"missing\((.*)\)", variable.name)
    if match and not labeller.has(variable.name):
        return MixedText((labeller(match[1]), " missing"))
    return labeller.words(variable.name) if options.style.names_arms else labeller(variable.name)


def _level_for_yes(levels: Sequence[Level]) -> Level | None:
    """The level "Yes" of a variable that has only a yes and a no."""
    labels = tuple(str(level.label) for level in levels)
    if len(levels) != 2 or not binary_labels(Profile(examples=labels)):
        return None
    meaning_yes = [level for level in levels if means_yes(level.label)]
    return meaning_yes[0] if len(meaning_yes) == 1 else None


def is_complete(level: Level, panel: Panel) -> bool:
    """Whether a level's variable is observed in all rows of its panel."""
    return panel.arm_sizes is not None and np.array_equal(level.record.arm_sizes, panel.arm_sizes)


def summary_name(variable: Variable, panel: Panel) -> str:
    """How a variable is summarized, in the words of a heading."""
    if variable.has_median:
        return "median [IQR]"
    if variable.is_continuous:
        return "mean (SD)"
    return "n (%)" if is_complete(variable.levels[0], panel) else "n/N (%)"


def _variable_lines(
    variable: Variable, panel: Panel, options: TableOptions
) -> Iterator[Line[Contents]]:
    labeller = options.labeller
    name = _name(variable, options)
    if variable.hidden_levels:
        label = MixedText((name, f" ({count(variable.hidden_levels, 'level')})"))
        yield Line(label, Contents(panel, lone_p=variable.p_value))
        return
    only_level = variable.levels[0] if variable.levels[0].label is None else None
    if yes := _level_for_yes(variable.levels):
        only_level = yes
        column = yes.record.fit.info.outcome
        if labeller.has(column):
            name = labeller(column)
    if options.style.names_arms:
        name = MixedText((name, f", {summary_name(variable, panel)}"))
    yield Line(name, Contents(panel, variable, only_level))
    if only_level is None:
        for level in variable.levels:
            level_name = labeller(level.record.fit.info.outcome, labeller.level(str(level.label)))
            yield Line(level_name, Contents(panel, level=level), indent=True)


def _last_lines(panel: Panel, names: Sequence[str], labeller: Labeller) -> Iterator[Line[Contents]]:
    for name in names:
        if name == JOINT_TEST:
            yield Line(labeller(name), Contents(panel, lone_p=panel.joint_p))
        elif name == "N" and panel.arm_sizes is not None:
            yield Line(labeller(name), Contents(panel, shows_sizes=True))


def balance_lines(
    panels: Sequence[Panel], last_rows: Sequence[str], options: TableOptions
) -> list[Line[Contents]]:
    """The lines of all panels. ``last_rows`` has the statistics that end each panel."""
    bodies = []
    for panel in panels:
        lines = [line for v in panel.variables for line in _variable_lines(v, panel, options)]
        for k, line in enumerate(_last_lines(panel, last_rows, options.labeller)):
            lines.append(Line(line.label, line.source, rule=k == 0 and len(panels) == 1))
        bodies.append(lines)
    return in_panels(list(zip(_panel_headings(panels, options.labeller), bodies, strict=True)))
