"""Split a table into pieces that fit a printed page at a legible size."""

import itertools
import math

from .document import Grid, Span

PAGE_ROWS = 36
# Widths in characters. A line of 6.5 inches holds this many in type of about 9 points.
PAGE_WIDTH = 112
_COLUMN_GAP = 2
# In a table that is too wide, row headings are wrapped at this width.
STUB_WIDTH = 30


def split_rows(grid: Grid) -> list[Grid]:
    """Split a grid into pieces that each fit on a page, between panels where possible."""
    pieces, rows = [], list(grid.rows)
    while len(rows) > PAGE_ROWS:
        breaks = [k for k in range(10, PAGE_ROWS + 1) if rows[k].gap or rows[k].rule]
        # A row without a label continues the row above it, and a heading belongs with the next row.
        allowed = (
            k
            for k in range(PAGE_ROWS, 9, -1)
            if rows[k].entries[0] and rows[k - 1].entries[1:] and not rows[k].indent
        )
        cut = breaks[-1] if breaks else next(allowed, PAGE_ROWS)
        pieces.append(rows[:cut])
        rows = [rows[cut]._replace(rule=False, gap=False), *rows[cut + 1 :]]
    return [grid._replace(rows=piece) for piece in [*pieces, rows]]


def column_widths(grid: Grid, wrap_at: int) -> list[int]:
    """Each column's approximate width, if its heading is wrapped at ``wrap_at`` characters."""
    rows = [row.entries for row in grid.rows if len(row.entries) == len(grid.align)]
    widths = []
    for k in range(len(grid.align)):
        headings = [str(row[k]) for row in grid.header if not isinstance(row[k], Span)]
        lines = [min(len(text), wrap_at) for text in headings]
        lines += [len(word) for text in headings for word in text.split()]
        widths.append(max(*lines, *(len(str(row[k])) for row in rows), 0) + _COLUMN_GAP)
    return widths


def _runs(grid: Grid, widths: list[int], room: int) -> list[list[int]]:
    """The runs of columns that belong together: those under one spanning heading."""
    top = grid.header[0]
    starts = [k for k in range(1, len(top)) if top[k] != top[k - 1] or not isinstance(top[k], Span)]
    if grid.narrow:
        # A column without a spanning heading, such as N, stays with its neighbour.
        starts = [1, *[k for k in starts if isinstance(top[k], Span)][1:]]
    runs = [list(range(a, b)) for a, b in itertools.pairwise([*starts, len(top)])]
    if grid.narrow:
        return runs
    # In the other layouts, the columns under a heading can be parted if they must.
    parts = ([run] if sum(widths[k] for k in run) <= room else [[k] for k in run] for run in runs)
    return [run for part in parts for run in part]


def split_columns(grid: Grid, widths: list[int]) -> list[Grid]:
    """Split a wide grid into blocks of about equal width, each with the row headings."""
    room = PAGE_WIDTH - min(widths[0], STUB_WIDTH + _COLUMN_GAP)
    if (total := sum(widths[1:])) <= room:
        return [grid]
    target, blocks = total / math.ceil(total / room), [list[int]()]
    for run in _runs(grid, widths, room):
        used, added = (sum(widths[k] for k in columns) for columns in (blocks[-1], run))
        if used and (used + added > room or used >= target):
            blocks.append([])
        blocks[-1] += run
    return [_select(grid, [0, *block]) for block in blocks]


def _select(grid: Grid, columns: list[int]) -> Grid:
    """The grid with only these columns, and without the rows that only other columns fill."""
    rows, rule = [], False
    for row in grid.rows:
        is_full, rule = len(row.entries) == len(grid.align), rule or row.rule
        entries = [row.entries[k] for k in columns] if is_full else row.entries
        if any(entries[1:]) or not any(row.entries[1:]):
            rows.append(row._replace(entries=entries, rule=rule))
            rule = False
    header = [[row[k] for k in columns] for row in grid.header]
    align = "".join(grid.align[k] for k in columns)
    return Grid(header, rows, align, grid.narrow)


def paginate(blocks: list[Grid]) -> list[list[Grid]]:
    """Group the pieces of the blocks into pages."""
    pages: list[list[Grid]] = []
    for piece in (piece for block in blocks for piece in split_rows(block)):
        # Each further piece on a page also needs room for its header.
        if pages and sum(len(g.rows) + 4 for g in pages[-1]) + len(piece.rows) <= PAGE_ROWS:
            pages[-1].append(piece)
        else:
            pages.append([piece])
    return pages
