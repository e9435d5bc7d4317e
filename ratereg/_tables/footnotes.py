"""Decide which facts hold for a whole table, and where the letters of the others go.

A letter on a label or a heading points at all of the cells below or beside it. So a letter goes
there only if its footnote is true of all those cells, and otherwise on the cells themselves.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .._base.messages import Topic
from .._render.document import footnote_letter
from .notes import NO_CAUTION, Fact


class Cell(NamedTuple):
    """A position in a table. The labels are in column zero."""

    line: int
    column: int


class Scope(NamedTuple):
    """A label or a heading, and the cells with facts that a letter there would point at."""

    target: Cell
    cells: frozenset[Cell]


class PlacedFootnote(NamedTuple):
    """The facts that share a letter, and the positions that get the letter."""

    letter: str
    facts: list[Fact]
    targets: list[Cell]


class PlacedFacts(NamedTuple):
    """The facts of a table's cells, by where they are stated.

    Attributes
    ----------
    general : list of Fact
        The facts for the general notes.
    usual : set of Fact
        Those of ``general`` that hold unless a footnote says otherwise.
    footnotes : list of PlacedFootnote
    """

    general: list[Fact]
    usual: set[Fact]
    footnotes: list[PlacedFootnote]


def _is_usual(fact: Fact, cells_of: Mapping[Fact, set[Cell]], described: set[Cell]) -> bool:
    """Whether most cells have this fact, and every other cell has an alternative to it."""
    if fact.kind is None or 2 * len(cells_of[fact]) <= len(described):
        return False
    of_this_kind = [cells for other, cells in cells_of.items() if other.kind is fact.kind]
    return set().union(*of_this_kind) == described


def _cover(cells: frozenset[Cell], scopes: Sequence[Scope], relevant: set[Cell]) -> list[Cell]:
    """Few positions that together point at these cells, and at no other ``relevant`` cell."""
    reached = [(scope.target, scope.cells & relevant) for scope in scopes]
    usable = [(target, own) for target, own in reached if own and own <= cells]
    targets = []
    left = set(cells)
    # The sort is stable, so the order of the scopes decides between those of one size.
    for target, own in sorted(usable, key=lambda pair: -len(pair[1])):
        if own & left:
            targets.append(target)
            left -= own
    return sorted([*targets, *left])


def place_facts(by_cell: Mapping[Cell, Sequence[Fact]], scopes: Sequence[Scope]) -> PlacedFacts:
    """Sort the facts of the cells into general notes and footnotes."""
    cells_of: dict[Fact, set[Cell]] = {}
    # A cell with nothing but a caution, as that of a failed fit, has no method to describe.
    described = set()
    for cell, facts in by_cell.items():
        for fact in facts:
            cells_of.setdefault(fact, set()).add(cell)
        if not facts or any(fact.topic is not Topic.CAUTION for fact in facts):
            described.add(cell)
    cells_of.pop(NO_CAUTION, None)

    general = []
    usual = set()
    by_cells: dict[frozenset[Cell], list[Fact]] = {}
    for fact, cells in cells_of.items():
        if fact.topic is Topic.DEFINITION:
            general.append(fact)
        elif cells == described and fact.topic is not Topic.CAUTION:
            if not fact.only_if_it_differs:
                general.append(fact)
        elif _is_usual(fact, cells_of, described):
            general.append(fact)
            usual.add(fact)
        else:
            by_cells.setdefault(frozenset(cells), []).append(fact)

    unlettered = []
    for shared_cells, shared_facts in by_cells.items():
        has_caution = any(fact.topic is Topic.CAUTION for fact in shared_facts)
        relevant = set(by_cell) if has_caution else described
        unlettered.append((shared_facts, _cover(shared_cells, scopes, relevant)))
    # The letters run in the order in which a reader meets them.
    unlettered.sort(key=lambda footnote: footnote[1][0])
    footnotes = [PlacedFootnote(footnote_letter(k), *note) for k, note in enumerate(unlettered)]
    return PlacedFacts(general, usual, footnotes)
