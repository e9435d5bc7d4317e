"""Rendering a document as plain text, Markdown or CSV."""

import csv
import html
import io
import os
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path

from .document import (
    ALIGN,
    DASH,
    NO_BREAK,
    Document,
    Entry,
    Grid,
    Number,
    Span,
    halves,
    has_spans,
    on_point,
    one_line,
    spans,
)
from .render_html import to_html

PathLike = str | os.PathLike[str] | None

WIDTH = 78
# tabulate strips spaces from entries, so padding goes in as this private-use character.
_PAD = "\ue000"


class Displayable:
    """Prints as text, and shows as HTML in a notebook."""

    def __init__(self, document: Document) -> None:
        self._content = document

    def _document(self) -> Document:
        """What is shown; a subclass may make it on demand."""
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


def _column(entries: Sequence[Entry], align: str) -> list[str]:
    out = [_plain(entry) for entry in entries]
    sides = {k: (halves(v)[0], halves(v)[1] + v.stars) for k, v in on_point(entries, align).items()}
    left, right = (max((len(pair[side]) for pair in sides.values()), default=0) for side in (0, 1))
    for k, (before, after) in sides.items():
        out[k] = before.rjust(left, _PAD) + after.ljust(right, _PAD)
    return out


def _wrap(content: str, width: int, lead: str = "", hang: int | None = None) -> list[str]:
    rest = " " * (len(lead) if hang is None else hang)
    lines = textwrap.wrap(
        content, width, initial_indent=lead, subsequent_indent=rest, break_on_hyphens=False
    )
    return [line.replace(NO_BREAK, " ") for line in lines]


def _columns(grid: Grid, wide: bool) -> list[list[str]]:
    """The lines of the header rows and of the rows that have an entry in every column."""
    from tabulate import tabulate

    full = [
        *([""] * len(row) if has_spans(row) else row for row in grid.header),
        *(row.entries for row in grid.rows if len(row.entries) == len(grid.align)),
    ]
    columns = list(map(_column, zip(*full, strict=True), grid.align))
    above: list[list[str]] = [[] for _ in full]
    sizes = [max(map(len, column)) for column in columns]
    for entry, first, width in (own for row in grid.header if has_spans(row) for own in spans(row)):
        for k in range(len(_plain(entry)) - sum(sizes[first : first + width]) - 2 * (width - 1)):
            sizes[first + k % width] += 1
    if wide:
        # A name too long for its column gets a line of its own, rather than being cut.
        room = max(WIDTH - sum(sizes[1:]) - 2 * len(sizes[1:]), 0)
        for k, name in enumerate(columns[0]):
            if len(name) > room:
                above[k], columns[0][k] = _wrap(name, WIDTH), ""
        sizes[0] = max(map(len, columns[0]))
        stretchy = [k for k, align in enumerate(grid.align) if align == "r"]
        spare = max(room - sizes[0], 0)
        for k in range(spare if stretchy else 0):
            sizes[stretchy[k % len(stretchy)]] += 1
        if grid.align == "lrlr":
            shift = max(min((WIDTH - 2) // 2 - 2 - sizes[0] - sizes[1], spare // 2), -(spare // 2))
            sizes[1], sizes[3] = sizes[1] + shift, sizes[3] - shift
    # A first row of padding sets the least width of each column.
    rows = [[_PAD * size for size in sizes], *zip(*columns, strict=True)]
    aligns = [ALIGN[align] for align in grid.align]
    lines = tabulate(rows, tablefmt="plain", disable_numparse=True, colalign=aligns).split("\n")[1:]
    out = [
        [*more, line.replace(_PAD, " ").rstrip()] for more, line in zip(above, lines, strict=True)
    ]
    for k, row in enumerate(grid.header):
        out[k] = _spanning(row, sizes) if has_spans(row) else out[k]
    return out


def _spanning(entries: Sequence[Entry], sizes: list[int]) -> list[str]:
    """A header row with headings over several columns, and the rules under those."""
    rooms = [(entry, sum(sizes[k : k + n]) + 2 * (n - 1)) for entry, k, n in spans(entries)]
    words = [_plain(entry).center(room) for entry, room in rooms]
    rules = [("-" if isinstance(entry, Span) else " ") * room for entry, room in rooms]
    return ["  ".join(parts).rstrip() for parts in (words, rules)]


def _grid_text(grid: Grid, wide: bool) -> list[str]:
    """The grid's lines, with a lone "-" where a rule goes."""
    flowing = grid.align == "ll"
    full = iter([] if flowing else _columns(grid, wide))
    lines = [line for _ in grid.header for line in next(full)] + (["-"] if grid.header else [])
    short = [row for row in grid.rows if flowing or len(row.entries) < len(grid.align)]
    indent = max(
        (len(_plain(row.entries[0])) + 2 for row in short if len(row.entries) > 1), default=0
    )
    for row in grid.rows:
        lines += ["-"] if row.rule else [""] if row.gap and len(row.entries) == 1 else []
        if flowing or len(row.entries) < len(grid.align):
            lead = _plain(row.entries[0]).ljust(indent) if len(row.entries) > 1 else ""
            lines += _wrap(_plain(row.entries[-1]), WIDTH, lead)
        else:
            lines += next(full)
    return lines


def text(document: Document) -> str:
    """Plain text, in the manner of statsmodels."""
    grids = [_grid_text(grid, document.wide) for grid in document.grids]
    width = WIDTH if document.wide else max(len(line) for grid in grids for line in grid)
    prose = max(width, 60)
    lines = [line.center(width).rstrip() for line in _wrap(one_line(document.title or ""), prose)]
    for grid in grids:
        lines += ["=" * width, *("-" * width if line == "-" else line for line in grid)]
    lines.append("=" * width)
    notes = [one_line(note) for note in document.notes]
    if not document.wide:
        return "\n".join(lines + _wrap("Notes: " + " ".join(notes) if notes else "", prose))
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
    """A pipe table, with the title above it and the notes below."""
    from tabulate import tabulate

    grid = document.grids[0]
    header = [
        " ".join(filter(None, map(_markdown, entries)))
        for entries in zip(*grid.header, strict=True)
    ]
    rows = [
        [f"*{_markdown(row.entries[0])}*", *[""] * (len(header) - 1)]
        if len(row.entries) == 1
        else [_markdown(entry) for entry in row.entries]
        for row in grid.rows
    ]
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
    # A spreadsheet would run such text as a formula.
    return f"'{content}" if content.lstrip().startswith(("=", "+", "-", "@")) else content


def to_csv(document: Document) -> str:
    """Comma-separated values, every line with the same number of fields."""
    rows: list[Sequence[Entry]] = [[document.title]] if document.title else []
    for grid in document.grids:
        rows += [*grid.header, *(row.entries for row in grid.rows)]
    rows += [[note] for note in document.notes]
    width, out = max(map(len, rows)), io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        [*map(_csv, row), *[""] * (width - len(row))] for row in rows
    )
    return out.getvalue()
