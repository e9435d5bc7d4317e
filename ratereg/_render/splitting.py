"""Split a grid that is too wide into grids of fewer columns, each with the row labels."""

import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from .document import Entry, Grid, Span, has_spans, leaves

Group = list[int]


def _runs(columns: Sequence[int], keys: Sequence[Hashable]) -> list[Group]:
    """Group adjacent columns that have equal keys."""
    return [list(run) for _, run in itertools.groupby(columns, key=lambda k: keys[k])]


def _groups_by_span(grid: Grid, columns: Sequence[int]) -> list[Group]:
    """Divide columns by the highest spanning headings that differ, or else into single columns."""
    for entries in filter(has_spans, grid.header):
        groups = _runs(columns, [entry if isinstance(entry, Span) else None for entry in entries])
        if len(groups) > 1:
            return groups
    return [[k] for k in columns]


def _parted(grid: Grid, group: Group, widths: Sequence[float], room: float) -> list[Group]:
    """Divide a group no further than is needed for each part to fit."""
    if len(group) == 1 or sum(widths[k] for k in group) <= room:
        return [group]
    smaller = _groups_by_span(grid, group)
    return [part for subgroup in smaller for part in _parted(grid, subgroup, widths, room)]


def _groups(grid: Grid) -> list[Group]:
    columns = [k for k in range(1, len(grid.align)) if k not in grid.repeated]
    return _runs(columns, grid.groups) if grid.groups else _groups_by_span(grid, columns)


def groups_fit(grid: Grid, widths: Sequence[float], room: float) -> bool:
    """Whether `split_columns` can keep every group of columns whole."""
    return all(sum(widths[k] for k in group) <= room for group in _groups(grid))


def _sections(grid: Grid, widths: Sequence[float], room: float) -> list[list[Group]]:
    """The groups of columns, in sections that never share a block.

    A group that is too wide is a section of its own, so that no part of it lands among other
    columns.
    """
    sections: list[list[Group]] = [[]]
    for group in _groups(grid):
        parts = _parted(grid, group, widths, room)
        if len(parts) == 1:
            sections[-1].append(group)
        else:
            sections += [parts, []]
    # A single column, such as N, joins its neighbours rather than stand alone.
    merged: list[list[Group]] = []
    for section in filter(None, sections):
        if merged and (_is_one_column(section) or _is_one_column(merged[-1])):
            merged[-1] += section
        else:
            merged.append(section)
    return merged


def _is_one_column(section: list[Group]) -> bool:
    return sum(map(len, section)) == 1


class _Split(NamedTuple):
    """A way to join groups into blocks. Of two ways, the one that sorts first is better."""

    n_blocks: int
    # The blocks in which a large group, such as the summaries of all arms, has other columns.
    n_mixed: int
    # The sum of the blocks' squared widths is least if the widths are equal.
    squares: float
    blocks: list[Group]


def _even_blocks(groups: list[Group], widths: Sequence[float], room: float) -> list[Group]:
    """Join adjacent groups into the fewest blocks that fit, with widths as equal as possible."""
    # The best split of the first k groups, for each k.
    best = [_Split(0, 0, 0.0, [])]
    for stop in range(1, len(groups) + 1):
        candidates: list[_Split] = []
        for start in reversed(range(stop)):
            block = [k for group in groups[start:stop] for k in group]
            width = sum(widths[k] for k in block)
            if width > room and candidates:
                break
            sizes = {len(group) for group in groups[start:stop] if len(group) > 1}
            is_mixed = len(sizes) > 1 and max(sizes) > 2 * min(sizes)
            before = best[start]
            squares = round(before.squares + width**2, 6)
            blocks = [*before.blocks, block]
            candidates.append(_Split(len(blocks), before.n_mixed + is_mixed, squares, blocks))
        best.append(min(candidates))
    return best[-1].blocks


def _blocks(grid: Grid, widths: Sequence[float], room: float) -> list[Group]:
    """The columns of each piece. No group is divided merely to make room for repeated columns."""
    rest = room - sum(widths[k] for k in grid.repeated)
    sections = _sections(grid, widths, room)
    blocks = [block for groups in sections for block in _even_blocks(groups, widths, rest)]
    has_room = [sum(widths[k] for k in block) <= rest for block in blocks]
    if grid.repeated and not any(has_room):
        return _blocks(grid._replace(repeated=()), widths, room)
    return [
        sorted([*block, *grid.repeated]) if fits else block
        for block, fits in zip(blocks, has_room, strict=True)
    ]


def split_columns(grid: Grid, widths: Sequence[float], room: float) -> list[Grid]:
    """Split a grid so that, in each piece, the ``widths`` after the first sum to at most ``room``.

    A single column that is wider than that gets a piece of its own.
    """
    blocks = _blocks(grid, widths, room)
    if len(blocks) < 2:
        return [grid]
    return [_select(grid, [0, *columns]) for columns in blocks]


def _has_content(entries: Sequence[Entry]) -> bool:
    return any(str(leaf) for entry in entries for leaf in leaves(entry))


def _select(grid: Grid, columns: list[int]) -> Grid:
    """The grid with only these columns, and without the rows that only other columns fill."""
    selected = []
    for row in grid.rows:
        # The last entry of a short row stands for all of the remaining columns.
        positions = dict.fromkeys(min(k, len(row.entries) - 1) for k in columns)
        selected.append(row._replace(entries=[row.entries[k] for k in positions]))
    rows = []
    # The rule or gap above a row that is left out passes to the next row.
    rule = gap = False
    for k, row in enumerate(selected):
        rule = rule or row.rule
        gap = gap or row.gap
        is_emptied = _has_content(grid.rows[k].entries[1:]) and not _has_content(row.entries[1:])
        following = selected[k + 1 : k + 2]
        heads_others = any(r.continues or (r.indent and not row.indent) for r in following)
        if heads_others or not is_emptied:
            rows.append(row._replace(rule=rule, gap=gap))
            rule = gap = False
    header = [[entries[k] for k in columns] for entries in grid.header]
    align = "".join(grid.align[k] for k in columns)
    return Grid(list(filter(_has_content, header)), rows, align)


def one_list(grid: Grid) -> Grid:
    """Put the second of two lists of labels and values under the first."""
    left = [row._replace(entries=row.entries[:2]) for row in grid.rows]
    right = [row._replace(entries=row.entries[2:]) for row in grid.rows]
    return Grid([], [*left, *right], grid.align[:2])
