"""The core that all layouts and the forest plots share: columns, lines, and the cells they make.

A layout chooses `Column` objects and `Line` objects. Each line holds a *source*, such as one effect
of one fit. Each column knows how to get a value from a source, how to format that value, and which
facts a reader must know about it. Nothing is ever decided from a heading's text.
"""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from .._render.document import Document, Entry, Footnote, Grid, Marked, Row
from .footnotes import Cell, Scope, place_facts
from .notes import Fact, footnote_text, general_notes

S = TypeVar("S")
T = TypeVar("T")


def _unchanged(entry: Entry) -> Entry:
    return entry


@dataclass(frozen=True)
class Column(Generic[S]):
    """One statistic of the lines' sources.

    Attributes
    ----------
    key : hashable
        What code knows the column by; for most columns, their name in ``stats=``.
    heading : Entry
    value : callable
        The statistic of a source, or None if that source has none.
    format : callable
        Turns a value into the entry of its cell.
    facts : callable or None
        What the notes must say of a source's cell. Only a column of estimates needs this.
    above : tuple of Entry
        Further headings above ``heading``, from the top down, such as a `Span`.
    group : hashable
        Adjacent columns of one group stay together if the table is too wide for a page.
    align : {"c", "l"}
        Numbers are centred, and words are flush left.
    is_repeated : bool
        Whether each piece of a table that is too wide for a page shows the column.
    """

    key: Hashable
    heading: Entry
    value: Callable[[S], Any]
    format: Callable[[Any], Entry] = _unchanged
    facts: Callable[[S], Sequence[Fact] | None] | None = None
    above: tuple[Entry, ...] = ()
    group: Hashable = None
    align: str = "c"
    is_repeated: bool = False

    def entry(self, source: S) -> Entry | None:
        """The formatted value of a source, or None if it has none."""
        value = self.value(source)
        return None if value is None else self.format(value)

    def facts_of(self, source: S) -> Sequence[Fact] | None:
        """The facts about a source's cell; None if notes never refer to that cell."""
        return None if self.facts is None else self.facts(source)

    def reading(self, select: Callable[[T], S | None], **changes: Any) -> "Column[T]":
        """A copy for lines with another kind of source, from which ``select`` takes a part."""

        def value(source: T) -> Any:
            part = select(source)
            return None if part is None else self.value(part)

        def facts(source: T) -> Sequence[Fact] | None:
            part = select(source)
            return None if part is None else self.facts_of(part)

        column = Column(
            self.key, self.heading, value, self.format, facts, self.above, self.group, self.align
        )
        return replace(column, is_repeated=self.is_repeated, **changes)


def column_of(source: S, key: Hashable, header: Sequence[Entry]) -> Column[Column[S]]:
    """A column that shows one source, for a layout that has the statistics in its lines."""
    *above, heading = header
    return Column(
        key,
        heading,
        value=lambda statistic: statistic.entry(source),
        facts=lambda statistic: statistic.facts_of(source),
        above=tuple(above),
        group=key,
    )


@dataclass(frozen=True)
class Line(Generic[S]):
    """A row of a table. Without a source it is the heading of a panel.

    ``rule``, ``gap`` and ``indent`` are those of a `Row`.
    """

    label: Entry
    source: S | None = None
    rule: bool = False
    gap: bool = False
    indent: bool = False

    @property
    def continues(self) -> bool:
        """Whether the line belongs under the label of an earlier line."""
        return self.indent or not str(self.label)


def statistic_line(statistic: Column[S], rule: bool = False, gap: bool = False) -> Line[Column[S]]:
    """A line that shows one statistic, for the columns that `column_of` makes."""
    return Line(statistic.heading, statistic, rule=rule, gap=gap)


def in_panels(panels: Sequence[tuple[Entry | None, Sequence[Line[S]]]]) -> list[Line[S]]:
    """Stack the panels' lines, each under its heading if it has one."""
    lines: list[Line[S]] = []
    for heading, panel in panels:
        if heading is not None:
            lines.append(Line(heading, gap=bool(lines)))
        lines += panel
    return lines


@dataclass(frozen=True)
class Sheet(Generic[S]):
    """What a layout chooses: the columns, the lines, and the facts about the table as a whole.

    ``corner`` is the heading of the lines' labels, and ``noun`` the notes' word for the numbers.
    With ``has_fits_in_columns``, a letter that could go on a row or on a column goes on the column.
    """

    columns: Sequence[Column[S]]
    lines: Sequence[Line[S]]
    facts: Sequence[Fact] = ()
    corner: Entry = ""
    noun: str = "estimates"
    has_fits_in_columns: bool = False

    def entries(self, line: Line[S]) -> list[Entry]:
        """A line's label and cells. A panel's heading has no cells."""
        if line.source is None:
            return [line.label]
        cells = [column.entry(line.source) for column in self.columns]
        return [line.label, *("" if cell is None else cell for cell in cells)]

    def header(self) -> list[list[Entry]]:
        """The header rows, without any that would be empty."""
        depth = max(len(column.above) for column in self.columns)
        stacks = [[self.corner], *([*column.above, column.heading] for column in self.columns)]
        blank: list[Entry] = [""]
        padded = [blank * (depth + 1 - len(stack)) + stack for stack in stacks]
        return [list(row) for row in zip(*padded, strict=True) if any(map(str, row))]

    def document(self, with_notes: bool) -> Document:
        """The table, with or without its notes and the letters that point to them."""
        header = self.header()
        body = [self.entries(line) for line in self.lines]
        notes: list[Entry] = []
        footnotes = []
        # The facts are always gathered, since a label that only they use is no misspelling.
        facts = self._facts_by_cell()
        if with_notes:
            placed = place_facts(facts, self._scopes(facts))
            notes = general_notes([*self.facts, *placed.general], placed.usual, self.noun)
            for letter, footnote_facts, targets in placed.footnotes:
                footnotes.append(Footnote(letter, footnote_text(footnote_facts)))
                for target in targets:
                    _mark(header, body, target, letter)
        rows = [
            Row(entries, line.rule, line.gap, line.indent)
            for line, entries in zip(self.lines, body, strict=True)
        ]
        groups = [object(), *(column.group for column in self.columns)]
        align = "l" + "".join(column.align for column in self.columns)
        repeated = [j for j, column in enumerate(self.columns, 1) if column.is_repeated]
        grid = Grid(header, rows, align, groups=groups, repeated=repeated)
        return Document([grid], notes=notes, footnotes=footnotes)

    def _facts_by_cell(self) -> dict[Cell, Sequence[Fact]]:
        by_cell = {}
        for i, line in enumerate(self.lines):
            if line.source is None:
                continue
            for j, column in enumerate(self.columns, 1):
                facts = column.facts_of(line.source)
                if facts is not None:
                    by_cell[Cell(i, j)] = facts
        return by_cell

    def _lines_under(self, first: int) -> range:
        """The lines that a label stands for: its own and those that continue it, or its panel."""
        head = self.lines[first]
        for stop in range(first + 1, len(self.lines)):
            line = self.lines[stop]
            if line.source is None:
                return range(first, stop)
            is_sibling = head.indent and bool(str(line.label))
            if head.source is not None and (is_sibling or not line.continues):
                return range(first, stop)
        return range(first, len(self.lines))

    def _scopes(self, cells: Collection[Cell]) -> list[Scope]:
        """Each place that can take a letter, in order of preference."""
        by_line: dict[int, list[Cell]] = {}
        for cell in cells:
            by_line.setdefault(cell.line, []).append(cell)

        def of_label(i: int) -> Scope:
            under = [cell for line in self._lines_under(i) for cell in by_line.get(line, ())]
            return Scope(Cell(i, 0), frozenset(under))

        labelled = [i for i, line in enumerate(self.lines) if str(line.label)]
        # A line comes before the earlier line that it is indented under, if the two are alike.
        rows = [of_label(i) for i in reversed(labelled) if self.lines[i].source is not None]
        panels = [of_label(i) for i in labelled if self.lines[i].source is None]
        columns = [
            Scope(Cell(_HEADER, j), frozenset(cell for cell in cells if cell.column == j))
            for j in range(1, len(self.columns) + 1)
        ]
        if self.has_fits_in_columns:
            return [*columns, *rows, *panels]
        return [*rows, *columns, *panels]


# The line number of the header, which comes before all lines in the order of reading.
_HEADER = -1


def _mark(header: list[list[Entry]], body: list[list[Entry]], target: Cell, letter: str) -> None:
    """Add a footnote's letter to a cell, a label or a column's lowest heading, in place."""
    if target.line == _HEADER:
        entries = next(row for row in reversed(header) if str(row[target.column]))
    else:
        entries = body[target.line]
    entry = entries[target.column]
    if isinstance(entry, Marked):
        entries[target.column] = Marked(entry.entry, (*entry.letters, letter))
    else:
        entries[target.column] = Marked(entry, (letter,))
