"""Rendering a document as plain text, Markdown or CSV."""

import csv
import html
import io
import os
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path

from .document import ALIGN, DASH, NO_BREAK, Document, Entry, Grid, Number, Span, one_line, spans
from .html import to_html

PathLike = str | os.PathLike[str] | None

WIDTH = 78
# tabulate strips spaces from entries, so this private-use character stands in for padding.
_PAD = "\ue000"


class Displayable:
    """A base class for objects that print as text and display as HTML in a notebook."""

    def __init__(self, document: Document) -> None:
        self._content = document

    def _document(self) -> Document:
        """The document to display. A subclass may build it on demand."""
        return self._content

    def __repr__(self) -> str:
        return text(self._document())

    def _repr_html_(self) -> str:
        return to_html(self._document())


def write(content: str, path: PathLike) -> str:
    """Write the content as UTF-8 if there is a path, and return it."""
    if path is not None:
        Path(path).expanduser().write_text(content, encoding="utf-8", newline="")
    return content


def _plain(entry: Entry) -> str:
    return "-" if entry == DASH else one_line(entry)


def _pad(numbers: list[Number]) -> list[str]:
    """Pad numbers so that their decimal points line up."""
    halves = [(number.halves()[0], number.halves()[1] + number.stars) for number in numbers]
    left, right = (max(map(len, side)) for side in zip(*halves, strict=True))
    return [before.rjust(left, _PAD) + after.ljust(right, _PAD) for before, after in halves]


def _wrap(content: str, width: int, lead: str = "", hang: int | None = None) -> list[str]:
    """Wrap text after the prefix ``lead``. Later lines are indented by ``hang``, or to match."""
    indent = " " * (len(lead) if hang is None else hang)
    lines = textwrap.wrap(
        content, width, initial_indent=lead, subsequent_indent=indent, break_on_hyphens=False
    )
    return [line.replace(NO_BREAK, " ") for line in lines]


def _aligned_lines(grid: Grid, wide: bool) -> list[list[str]]:
    """The lines of each header row, and of each body row that has an entry in every column."""
    from tabulate import tabulate

    cells = [[""] * len(row) if spans(row) else list(map(_plain, row)) for row in grid.header]
    cells += map(list, grid.full_rows(_plain, _pad, 2 * _PAD))
    lines: list[list[str]] = [[] for _ in cells]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for entry, first, width in (span for row in grid.header for span in spans(row)):
        for k in range(len(_plain(entry)) - sum(widths[first : first + width]) - 2 * (width - 1)):
            widths[first + k % width] += 1
    if wide:
        # A name too long for its column gets a line of its own, instead of being truncated.
        name_width = max(WIDTH - sum(widths[1:]) - 2 * len(widths[1:]), 0)
        for k, row in enumerate(cells):
            if len(row[0]) > name_width:
                lines[k], row[0] = _wrap(row[0], WIDTH), ""
        widths[0] = max(len(row[0]) for row in cells)
        right_aligned = [k for k, align in enumerate(grid.align) if align == "r"]
        spare = max(name_width - widths[0], 0)
        for k in range(spare if right_aligned else 0):
            widths[right_aligned[k % len(right_aligned)]] += 1
        if grid.align == "lrlr":
            # Move the boundary between the two pairs of columns towards the middle of the page.
            to_middle = (WIDTH - 2) // 2 - 2 - widths[0] - widths[1]
            shift = max(min(to_middle, spare // 2), -(spare // 2))
            widths[1], widths[3] = widths[1] + shift, widths[3] - shift
    # A first row of padding sets the minimum width of each column.
    padding, aligns = [_PAD * width for width in widths], [ALIGN[align] for align in grid.align]
    table = tabulate([padding, *cells], tablefmt="plain", disable_numparse=True, colalign=aligns)
    for row_lines, line in zip(lines, table.split("\n")[1:], strict=True):
        row_lines.append(line.replace(_PAD, " ").rstrip())
    for k, header in enumerate(grid.header):
        lines[k] = _spanning_header(header, widths) if spans(header) else lines[k]
    return lines


def _spanning_header(entries: Sequence[Entry], widths: list[int]) -> list[str]:
    """A header row with headings that span columns, and the rules under those headings."""
    headings = [(entry, sum(widths[k : k + n]) + 2 * (n - 1)) for entry, k, n in spans(entries)]
    words = [_plain(entry).center(width) for entry, width in headings]
    rules = [("-" if isinstance(entry, Span) else " ") * width for entry, width in headings]
    return ["  ".join(parts).rstrip() for parts in (words, rules)]


def _grid_text(grid: Grid, wide: bool) -> list[str]:
    """The lines of a grid. A line that is just "-" stands for a horizontal rule."""
    wraps_text = grid.align == "ll"
    full_rows = iter([] if wraps_text else _aligned_lines(grid, wide))
    lines = [line for _ in grid.header for line in next(full_rows)] + (["-"] if grid.header else [])
    wrapped = [row.entries for row in grid.rows if wraps_text or len(row.entries) < len(grid.align)]
    indent = max((len(_plain(entries[0])) + 2 for entries in wrapped if entries[1:]), default=0)
    for row in grid.rows:
        lines += ["-"] if row.rule else [""] if row.gap and len(row.entries) == 1 else []
        if wraps_text or len(row.entries) < len(grid.align):
            lead = _plain(row.entries[0]).ljust(indent) if len(row.entries) > 1 else ""
            lines += _wrap(_plain(row.entries[-1]), WIDTH, lead)
        else:
            lines += next(full_rows)
    return lines


def text(document: Document) -> str:
    """Render plain text, in the style of statsmodels."""
    grids = [_grid_text(grid, document.wide) for grid in document.grids]
    width = WIDTH if document.wide else max(len(line) for grid in grids for line in grid)
    prose_width = max(width, 60)
    title = _wrap(one_line(document.title or ""), prose_width)
    lines = [line.center(width).rstrip() for line in title]
    for grid in grids:
        lines += ["=" * width, *("-" * width if line == "-" else line for line in grid)]
    lines.append("=" * width)
    notes = [one_line(note) for note in document.notes]
    if not document.wide:
        return "\n".join(lines + _wrap("Notes: " + " ".join(notes) if notes else "", prose_width))
    lines += ["", "Notes:"] if notes else []
    for note in notes:
        lines += _wrap(note, width, hang=4 if note.startswith("[") else 0)
    return "\n".join(lines)


def _markdown(entry: Entry) -> str:
    if isinstance(entry, Number):
        return str(entry).replace("*", r"\*").replace("<", "&lt;")
    escaped = re.sub(r"([\\`*_{}\[\]#|~^$@])", r"\\\1", html.escape(one_line(entry), quote=False))
    return escaped.replace(NO_BREAK, " ").strip()


def markdown(document: Document) -> str:
    """Render a Markdown pipe table, with the title above it and the notes below."""
    from tabulate import tabulate

    grid = document.grids[0]
    header, rows = grid.flat_header(_markdown), []
    for row in grid.rows:
        first, *cells = map(_markdown, row.entries)
        first = "&emsp;" * row.indent + first
        rows.append([first, *cells] if cells else [f"*{first}*", *[""] * (len(header) - 1)])
    aligns = [ALIGN[align] for align in grid.align]
    parts = [f"**{_markdown(document.title)}**"] if document.title else []
    parts.append(tabulate(rows, header, "pipe", disable_numparse=True, colalign=aligns))
    if document.notes:
        parts.append("*Notes:* " + " ".join(map(_markdown, document.notes)))
    return "\n\n".join(parts) + "\n"


def _csv(entry: Entry) -> str:
    if isinstance(entry, Number):
        return str(entry).replace(",", "")
    content = "" if entry == DASH else one_line(entry).replace(NO_BREAK, " ")
    # A spreadsheet would evaluate such text as a formula.
    return f"'{content}" if content.lstrip().startswith(("=", "+", "-", "@")) else content


def to_csv(document: Document) -> str:
    """Render comma-separated values, with the same number of fields in every line."""
    rows: list[Sequence[Entry]] = [[document.title]] if document.title else []
    for grid in document.grids:
        rows += [*grid.header, *(row.entries for row in grid.rows)]
    rows += [[note] for note in document.notes]
    width, buffer = max(map(len, rows)), io.StringIO()
    fields = ([*map(_csv, row), *[""] * (width - len(row))] for row in rows)
    csv.writer(buffer, lineterminator="\n").writerows(fields)
    return buffer.getvalue()
