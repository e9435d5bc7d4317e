"""A grid broken into lines of type, with the width of each column in em."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from .document import (
    MINUS,
    Entry,
    Grid,
    Number,
    Row,
    Span,
    Superscript,
    merge_spans,
    unmarked,
)
from .line_breaking import (
    SPACE,
    Run,
    joined,
    natural_width,
    opens_bracket,
    text_width,
    width,
    words,
    wrap,
)

INDENT = 1.0
# The later lines of a row's label are indented by less than a row under it, to tell them apart.
HANGING_INDENT = 0.5
# The gap to which LaTeX may squeeze the columns, if the line is narrower than it was said to be.
SMALLEST_GAP = 0.4
_ITALIC_SCALE = 1.08
# A word is cut if it takes more than this share of the line.
_LONGEST_WORD = 0.4
# A column is widened rather than give its heading many more lines than this.
_HEADING_LINES = 3.5
# A column of words may be this much wider than a heading, since wrapping it lengthens many rows.
_TEXT_TO_HEADING = 1.7
# A summary's descriptions are wrapped so that it also fits a page with wide margins.
_LABELLED_TEXT_WIDTH = 38.0
# Points in an em. The smaller sizes of Computer Modern are wider than their nominal size.
POINTS_PER_EM = {10: 10.0, 9: 9.25, 8: 8.5}


class Setting(NamedTuple):
    """How tightly a table is set. Widths are in em.

    Attributes
    ----------
    size : int
        The size of the type, in points.
    gap : float
        The least space between columns.
    heading_width : float
        Headings and words in cells are wrapped at this width, or at that of their column's numbers.
    label_width, label_lines : float
        Row labels may be wrapped down to this width, or to about this many lines if that is wider.
    pair_width : float
        In a wider column, entries such as "0.54 (0.35 to 0.84)" break before the bracket.
    """

    size: int
    gap: float
    heading_width: float
    label_width: float
    label_lines: float
    pair_width: float = math.inf

    def ems(self, points: float) -> float:
        """Convert a length from points to em."""
        return points / POINTS_PER_EM[self.size]


class Cell(NamedTuple):
    """An entry, its lines, and the columns that it takes.

    An entry that lines up with others stands ``offset`` from the left of a box of width ``box``,
    which is centred in the column.
    """

    entry: Entry
    lines: list[Run]
    first: int
    span: int = 1
    offset: float = 0.0
    box: float = 0.0

    @property
    def width(self) -> float:
        """The width of the box, or else of the widest line."""
        return self.box or max(map(width, self.lines))


class BodyRow(NamedTuple):
    """A row of a grid, and its cells."""

    row: Row
    cells: list[Cell]


class Block(NamedTuple):
    """A grid, or some of its columns, broken into lines.

    ``widened`` lists the columns that are wider than their cells, to hold a spanning heading.
    """

    grid: Grid
    header: list[list[Cell]]
    body: list[BodyRow]
    widths: list[float]
    widened: frozenset[int]

    def width(self, gap: float) -> float:
        """The whole width, with this gap between columns."""
        return _spanned_width(self.widths, gap)


def _spanned_width(widths: Sequence[float], gap: float = SMALLEST_GAP) -> float:
    return sum(widths) + gap * (len(widths) - 1)


def _pair(entry: Entry) -> list[Run]:
    """The number and the part in brackets of an entry such as "52 (16.9)". Others have neither."""
    if not re.match(rf"[-{MINUS}<]?\d", str(entry)):
        return []
    first, *rest = words(entry)
    if rest and opens_bracket(rest[0]):
        return [first, joined(rest)]
    return []


def _lined_up(cells: dict[int, Cell], lefts: dict[int, float]) -> dict[int, Cell]:
    """Offset some cells so that the points at the distances ``lefts`` from their starts line up."""
    left = max(lefts.values(), default=0.0)
    right = max((cells[k].width - distance for k, distance in lefts.items()), default=0.0)
    return {
        k: cells[k]._replace(offset=left - distance, box=left + right)
        for k, distance in lefts.items()
    }


def _column(grid: Grid, column: int, setting: Setting, room: float) -> dict[int, Cell]:
    """The cells of a column other than the first, by the position of their row."""
    cells = {}
    points = {}
    pairs = {}
    for k, row in enumerate(grid.rows):
        if not grid.is_full(row) and column >= len(row.entries) - 1:
            continue
        entry = row.entries[column]
        inner, _ = unmarked(entry)
        if isinstance(inner, Number) and inner.aligned:
            points[k] = text_width(inner.halves()[0].replace("-", MINUS))
        elif pair := _pair(entry):
            pairs[k] = pair
        line = joined(words(entry))
        if k in pairs or grid.is_two_lists or any(isinstance(leaf, Number) for leaf in line):
            cells[k] = Cell(entry, [line], column)
        elif grid.align[column] == "l":
            available = _TEXT_TO_HEADING * setting.heading_width
            cells[k] = _wrapped_heading(entry, column, available, setting, room)
        else:
            cells[k] = _wrapped_heading(entry, column, 0.0, setting, room)
    if any(cells[k].width > setting.pair_width for k in pairs):
        cells.update({k: cells[k]._replace(lines=pair) for k, pair in pairs.items()})
        pairs = {}
    if grid.align[column] == "c":
        cells.update(_lined_up(cells, points))
        cells.update(_lined_up(cells, {k: width(pair[0]) + SPACE for k, pair in pairs.items()}))
    return cells


def _wrapped_heading(
    entry: Entry, column: int, available: float, setting: Setting, room: float
) -> Cell:
    """Wrap text that has the width ``available`` without widening its columns."""
    longest_word = _LONGEST_WORD * room
    wanted = max(setting.heading_width, natural_width(entry) / _HEADING_LINES)
    limit = max(available, min(wanted, longest_word))
    return Cell(entry, wrap(entry, limit, longest_word), column)


class Columns(NamedTuple):
    """The cells and widths of a grid's columns. The first column is empty, and has no width."""

    cells: list[dict[int, Cell]]
    widths: list[float]
    widened: frozenset[int]


def measure_columns(grid: Grid, setting: Setting, room: float) -> Columns:
    """Set all columns but the first, for a line of ``room`` em."""
    cells = [{}, *(_column(grid, k, setting, room) for k in range(1, len(grid.align)))]
    widths = [max((cell.width for cell in column.values()), default=0.0) for column in cells]
    headings = [heading for entries in grid.header for heading in merge_spans(entries)]
    widened: set[int] = set()
    for entry, first, span in sorted(headings, key=lambda heading: heading.width):
        if first == 0:
            continue
        columns = range(first, first + span)
        available = _spanned_width(widths[first : first + span])
        shortfall = _wrapped_heading(entry, first, available, setting, room).width - available
        if shortfall > 0:
            for k in columns:
                widths[k] += shortfall / span
            if span > 1:
                widened.update(columns)
    return Columns(cells, widths, frozenset(widened))


def _labels(grid: Grid) -> list[tuple[Entry, float]]:
    """The entries of the first column, each with its indent."""
    labels = [(entries[0], 0.0) for entries in grid.header]
    for row in grid.rows:
        if not row.is_heading:
            labels.append((row.entries[0], INDENT if row.indent else 0.0))
    return labels


def _label(entry: Entry, indent: float, limit: float) -> Cell:
    if indent + natural_width(entry) > limit + 1e-6:
        limit -= HANGING_INDENT
    return Cell(entry, wrap(entry, limit - indent), 0, offset=indent)


def _label_width(label: Cell) -> float:
    first, *others = map(width, label.lines)
    return label.offset + max([first, *(HANGING_INDENT + other for other in others)])


def least_label_width(grid: Grid, setting: Setting, room: float) -> float:
    """The width that the first column needs in a setting."""
    if grid.is_two_lists:
        # One list under the other reads better than wrapped labels.
        return max(natural_width(entry) for entry, _ in _labels(grid))
    widths = [0.0]
    for entry, indent in _labels(grid):
        natural = natural_width(entry)
        # Lines are never filled to the end, so each is given some room to spare.
        wanted = max(setting.label_width, min(natural / setting.label_lines + 2, room / 2))
        lines = wrap(entry, min(wanted, room / 2), _LONGEST_WORD * room)
        widths.append(indent + min(natural, max(map(width, lines)) + HANGING_INDENT))
    return max(widths)


def panel_heading(row: Row, widths: Sequence[float]) -> BodyRow:
    """Set a row that has one entry, in italics across columns of these widths."""
    (entry,) = row.entries
    indent = INDENT if row.indent else 0.0
    lines = wrap(entry, (_spanned_width(widths) - indent) / _ITALIC_SCALE - HANGING_INDENT)
    return BodyRow(row, [Cell(entry, lines, 0, len(widths), indent)])


def _body_row(position: int, row: Row, columns: Columns, label_limit: float) -> BodyRow:
    if row.is_heading:
        return panel_heading(row, columns.widths)
    cells = [_label(row.entries[0], INDENT if row.indent else 0.0, label_limit)]
    cells += [column[position] for column in columns.cells if position in column]
    if len(cells) < len(columns.widths):
        remaining = columns.widths[len(cells) :]
        lines = wrap(row.entries[-1], _spanned_width(remaining))
        cells.append(Cell(row.entries[-1], lines, len(cells), len(remaining)))
    return BodyRow(row, cells)


def set_block(grid: Grid, columns: Columns, label_limit: float) -> Block:
    """Complete the measured columns with the row labels, wrapped at ``label_limit``."""
    labels = [_label(entry, indent, label_limit) for entry, indent in _labels(grid)]
    widths = [max(map(_label_width, labels), default=0.0), *columns.widths[1:]]
    # A panel's heading may widen the first column, as far as the labels could.
    for row in grid.rows:
        if row.is_heading:
            needed = _ITALIC_SCALE * (natural_width(row.entries[0]) + HANGING_INDENT)
            shortfall = max(needed - _spanned_width(widths), 0.0)
            widths[0] = max(widths[0], min(widths[0] + shortfall, label_limit))
    header = []
    for entries in grid.header:
        cells = []
        for entry, first, span in merge_spans(entries):
            if first == 0 and not isinstance(entry, Span):
                cells.append(_label(entry, 0.0, label_limit))
            else:
                lines = wrap(entry, _spanned_width(widths[first : first + span]))
                cells.append(Cell(entry, lines, first, span))
        header.append(cells)
    columns = columns._replace(widths=widths)
    body = [_body_row(k, row, columns, label_limit) for k, row in enumerate(grid.rows)]
    return Block(grid, header, body, widths, columns.widened)


def set_labelled_text(grid: Grid, room: float) -> Block:
    """Set a grid whose rows are each a label and a text."""
    room = min(room, _LABELLED_TEXT_WIDTH)
    label_limit = room / 3
    label_width = max(_label_width(_label(*label, label_limit)) for label in _labels(grid))
    texts = {
        k: Cell(row.entries[1], wrap(row.entries[1], room - label_width - 2 * INDENT), 1)
        for k, row in enumerate(grid.rows)
        if grid.is_full(row)
    }
    text_column = INDENT + max(cell.width for cell in texts.values())
    columns = Columns([{}, texts], [0.0, text_column], frozenset())
    return set_block(grid, columns, label_limit)


def cited_letters(cells: Sequence[Cell]) -> set[str]:
    """The letters of the footnotes that some cells cite."""
    found = (leaf for cell in cells for line in cell.lines for leaf in line)
    return {letter for leaf in found if isinstance(leaf, Superscript) for letter in leaf.letters}
