"""The lines of a trial's table: outcomes, comparisons of arms, and subgroups by variable."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._inputs.subgroups import Group
from ..._render.document import Entry, MixedText
from ..._report.labels import joined
from ..options import TableOptions
from ..record import Effect, Record
from ..sheet import Line, in_panels
from .blocks import Block, Effects
from .statistics import About


class Arrangement(NamedTuple):
    """What gets a line of its own, rather than columns of its own.

    Attributes
    ----------
    comparisons : bool
        Whether each comparison of arms has a line.
    everything : bool
        Whether the user's headings, the methods and the measures have lines too, as in a plot.
    """

    comparisons: bool
    everything: bool = False


class _Place(NamedTuple):
    """Identifies a line. ``details`` are the comparison and whatever else has no column."""

    outcome: str
    details: tuple[Entry, ...]
    group: Group


# The effects at one place, by the words of their block.
_Found = dict[tuple[Entry, ...], list[Effect]]


def comparison(effect: Effect, options: TableOptions) -> Entry:
    """The label of an effect, such as "Drug vs Placebo"."""
    labeller = options.labeller
    record = effect.record
    if effect.arm is None:
        return labeller.effect(record, effect.k)
    arms = labeller.arm_heading(record, effect.arm), labeller.arm_heading(record, 0)
    return MixedText((arms[0], " vs ", arms[1]))


def _find_places(
    effects: Sequence[Effect], arrangement: Arrangement, options: TableOptions
) -> dict[_Place, _Found]:
    labeller = options.labeller
    names_comparison = len({comparison(effect, options) for effect in effects}) > 1
    places: dict[_Place, _Found] = {}
    for effect in effects:
        title, record, _ = effect
        words: list[Entry] = [labeller.user_heading(title.span)] if title.span else []
        details: list[Entry] = []
        if names_comparison or record.has_contrasts:
            has_line = arrangement.comparisons or record.has_contrasts
            (details if has_line else words).append(comparison(effect, options))
        words += options.method_labels(record)
        if arrangement.everything:
            details += words
            words = []
        place = _Place(labeller.fit(title, record, in_words=True), tuple(details), title.group)
        places.setdefault(place, {}).setdefault(tuple(words), []).append(effect)
    return places


def measure_of(record: Record, options: TableOptions) -> tuple[str, bool]:
    """The measure's full name, and whether the estimates are in percentage points."""
    return record.full_name, options.formats.shows_points(record)


def _is_same_analysis(a: Record, b: Record) -> bool:
    """Whether two records express one fit's result in different measures."""
    return (
        np.array_equal(a.observed.mean, b.observed.mean)
        and a.fit.covariates == b.fit.covariates
        and a.fit.method == b.fit.method
    )


def _fit_side_by_side(places: dict[_Place, _Found], options: TableOptions) -> bool:
    """Whether every line has the same measures of one analysis, so that each fills a column."""
    measures_by_words: dict[Hashable, set[Hashable]] = {}
    for found in places.values():
        for words, effects in found.items():
            measures = tuple(measure_of(effect.record, options) for effect in effects)
            first, *others = [effect.record for effect in effects]
            if len(set(measures)) < len(measures):
                return False
            if not all(first.omitted or o.omitted or _is_same_analysis(first, o) for o in others):
                return False
            measures_by_words.setdefault(words, set()).add(measures)
    return all(len(measures) == 1 for measures in measures_by_words.values())


def _by_block(found: _Found, side_by_side: bool) -> list[dict[Block, Effect]]:
    """The effects of one place: in one line, or with each further measure in a further line."""
    lines: list[dict[Block, Effect]] = []
    for words, effects in found.items():
        for position, effect in enumerate(effects):
            line = 0 if side_by_side else position
            if line == len(lines):
                lines.append({})
            lines[line][Block(words, position if side_by_side else 0)] = effect
    return lines


def _all_but_interaction(about: About, effect: Effect) -> bool:
    return about is not About.SUBGROUPS


def _only_estimates(about: About, effect: Effect) -> bool:
    return about in (About.MEASURE, About.EFFECT, About.ESTIMAND)


def _only_interaction(about: About, effect: Effect) -> bool:
    return about is About.SUBGROUPS


class _Writer(NamedTuple):
    """Makes the lines of some places."""

    places: dict[_Place, _Found]
    side_by_side: bool
    options: TableOptions

    def lines(self, label: Entry, place: _Place, indent: bool) -> Iterator[Line[Effects]]:
        """The line of one place, and those of its further measures."""
        first, *others = _by_block(self.places[place], self.side_by_side)
        yield Line(label, Effects(first, _all_but_interaction), indent=indent)
        for effects in others:
            repeats_arms = all(
                block in first and _is_same_analysis(first[block].record, effect.record)
                for block, effect in effects.items()
            )
            yield Line(
                "", Effects(effects, _only_estimates if repeats_arms else _all_but_interaction)
            )

    def outcomes(self) -> Iterator[Line[Effects]]:
        """A line for each outcome, with any comparisons indented under it."""
        by_outcome: dict[str, list[_Place]] = {}
        for place in self.places:
            by_outcome.setdefault(place.outcome, []).append(place)
        for outcome, places in by_outcome.items():
            places.sort(key=lambda place: bool(place.details))
            if places[0].details:
                yield Line(outcome, Effects({}))
            for place in places:
                label = joined(place.details) if place.details else outcome
                yield from self.lines(label, place, indent=bool(place.details))

    def subgroups(self, places: Sequence[_Place]) -> Iterator[Line[Effects]]:
        """The line of all rows, and the subgroups under each variable, for one effect."""
        labeller = self.options.labeller
        by_variables: dict[Hashable, list[_Place]] = {}
        for place in places:
            by_variables.setdefault(tuple(name for name, _ in place.group), []).append(place)
        for variables, members in by_variables.items():
            if not variables:
                yield from self.lines(self.options.heading("All"), members[0], indent=False)
                continue
            yield from self._variable_lines(labeller.group_variables(members[0].group), members)
            for place in members:
                yield from self.lines(labeller.group_values(place.group), place, indent=True)

    def _variable_lines(self, label: Entry, members: Sequence[_Place]) -> Iterator[Line[Effects]]:
        """A variable's heading, with the tests of interaction that its subgroups hold."""
        tested: dict[int, dict[Block, Effect]] = {0: {}}
        for place in members:
            for line, effects in enumerate(_by_block(self.places[place], self.side_by_side)):
                for block, effect in effects.items():
                    if effect.k in effect.record.interactions:
                        tested.setdefault(line, {})[block] = effect
        for line, effects in tested.items():
            # With several measures one under another, each test needs the name of its own.
            shows = _only_interaction if len(tested) == 1 else _interaction_and_measure
            yield Line(label if line == 0 else "", Effects(effects, shows))


def _interaction_and_measure(about: About, effect: Effect) -> bool:
    return about in (About.SUBGROUPS, About.MEASURE)


def trial_lines(
    effects: Sequence[Effect], arrangement: Arrangement, options: TableOptions
) -> list[Line[Effects]]:
    """Give each effect its line and its block."""
    places = _find_places(effects, arrangement, options)
    side_by_side = not arrangement.everything and _fit_side_by_side(places, options)
    writer = _Writer(places, side_by_side, options)
    if not any(place.group for place in places):
        return list(writer.outcomes())
    panels: dict[tuple[Entry, ...], list[_Place]] = {}
    names_outcome = len({place.outcome for place in places}) > 1
    for place in places:
        heading = (place.outcome, *place.details) if names_outcome else place.details
        panels.setdefault(heading, []).append(place)
    return in_panels(
        [
            (joined(heading, ": ") if heading else None, list(writer.subgroups(members)))
            for heading, members in panels.items()
        ]
    )
