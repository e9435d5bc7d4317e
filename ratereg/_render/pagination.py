"""Split a table into pieces that fit a printed page at a legible size."""

import itertools
import math

from .document import Grid, Row, Span

PAGE_ROWS = 36
# A page is not ended before it has this many rows.
_MIN_PAGE_ROWS = 10
# The room that a header takes, in rows.
_HEADER_ROWS = 4
# Widths in characters. A line of 6.5 inches holds this many in type of about 9 points.
PAGE_WIDTH = 112
_COLUMN_GAP = 2
# In a table that is too wide, row headings are wrapped at this width.
STUB_WIDTH = 30


def split_rows(grid: Grid) -> list[Grid]:
    """Split a grid into pieces that each fit on a page, between panels where possible."""
    pieces = []
    rows = list(grid.rows)
    while len(rows) > PAGE_ROWS:
        cut = _page_break(rows)
        pieces.append(rows[:cut])
        rows = [rows[cut]._replace(rule=False, gap=False), *rows[cut + 1 :]]
    return [grid._replace(rows=piece) for piece in [*pieces, rows]]


def _page_break(rows: list[Row]) -> int:
    """The position of the row that starts the second page."""
    candidates = range(PAGE_ROWS, _MIN_PAGE_ROWS - 1, -1)
    for k in candidates:
        if rows[k].gap or rows[k].rule:
            return k
    for k in candidates:
        # A row without a label continues the row above it, and a heading belongs with the next row.
        has_label = not rows[k].continues
        if has_label and not rows[k].indent and not rows[k - 1].is_heading:
            return k
    return PAGE_ROWS


def column_widths(grid: Grid, wrap_at: int) -> list[int]:
    """Each column's approximate width, if its heading is wrapped at ``wrap_at`` characters."""
    rows = [row.entries for row in grid.rows if grid.is_full(row)]
    widths = []
    for k in range(len(grid.align)):
        lengths = [len(str(entries[k])) for entries in rows]
        for entries in grid.header:
            if not isinstance(entries[k], Span):
                heading = str(entries[k])
                lengths.append(min(len(heading), wrap_at))
                # A word is never broken, however long it is.
                lengths += [len(word) for word in heading.split()]
        widths.append(max(lengths, default=0) + _COLUMN_GAP)
    return widths


def _column_groups(grid: Grid) -> list[list[int]]:
    """The groups of columns under one spanning heading, and each other column on its own.

    The first column, which has the row headings, is in no group.
    """
    top = grid.header[0]
    starts = [k for k in range(1, len(top)) if top[k] != top[k - 1] or not isinstance(top[k], Span)]
    if grid.narrow:
        # A column without a spanning heading, such as N, stays with its neighbour.
        span_starts = [k for k in starts if isinstance(top[k], Span)]
        starts = [1, *span_starts[1:]]
    return [list(range(start, stop)) for start, stop in itertools.pairwise([*starts, len(top)])]


def _inseparable_columns(grid: Grid, widths: list[int], room: int) -> list[list[int]]:
    """The groups of columns that are kept together. ``room`` is the width that a piece can have."""
    groups = []
    for group in _column_groups(grid):
        # Unless the grid is narrow, the columns under a heading can be parted if they must.
        if grid.narrow or sum(widths[k] for k in group) <= room:
            groups.append(group)
        else:
            groups += [[k] for k in group]
    return groups


def split_columns(grid: Grid, widths: list[int]) -> list[Grid]:
    """Split a wide grid into pieces of about equal width, each with the row headings."""
    stub_width, *other_widths = widths
    room = PAGE_WIDTH - min(stub_width, STUB_WIDTH + _COLUMN_GAP)
    total = sum(other_widths)
    if total <= room:
        return [grid]
    target = total / math.ceil(total / room)
    pieces: list[list[int]] = [[]]
    for group in _inseparable_columns(grid, widths, room):
        used = sum(widths[k] for k in pieces[-1])
        added = sum(widths[k] for k in group)
        if used > 0 and (used + added > room or used >= target):
            pieces.append([])
        pieces[-1] += group
    return [_select(grid, [0, *columns]) for columns in pieces]


def _select(grid: Grid, columns: list[int]) -> Grid:
    """The grid with only these columns, and without the rows that only other columns fill."""
    rows = []
    # The rule above a row that is left out passes to the next row.
    rule = False
    for row in grid.rows:
        rule = rule or row.rule
        entries = [row.entries[k] for k in columns] if grid.is_full(row) else row.entries
        had_values = any(row.entries[1:])
        has_values = any(entries[1:])
        if has_values or not had_values:
            rows.append(row._replace(entries=entries, rule=rule))
            rule = False
    header = [[row[k] for k in columns] for row in grid.header]
    align = "".join(grid.align[k] for k in columns)
    return Grid(header, rows, align, grid.narrow)


def paginate(grids: list[Grid]) -> list[list[Grid]]:
    """Split the grids between rows where necessary, and group the pieces into pages."""
    pages: list[list[Grid]] = []
    for grid in grids:
        for piece in split_rows(grid):
            if pages and _fits_on_page(pages[-1], piece):
                pages[-1].append(piece)
            else:
                pages.append([piece])
    return pages


def _fits_on_page(page: list[Grid], piece: Grid) -> bool:
    """Whether a page has room for a further piece, which repeats the header."""
    used = sum(len(grid.rows) + _HEADER_ROWS for grid in page)
    return used + len(piece.rows) <= PAGE_ROWS
