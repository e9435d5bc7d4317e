"""Rendering a document as plain text, Markdown or CSV."""

import csv
import html
import io
import os
import re
import string
import textwrap
from collections.abc import Sequence
from pathlib import Path

from .document import (
    ALIGN,
    DASH,
    MINUS,
    NO_BREAK,
    Document,
    Entry,
    Grid,
    Heading,
    Leaf,
    Letters,
    Marked,
    Number,
    Row,
    Span,
    Superscript,
    fill_row,
    has_spans,
    leaves,
    lines_of,
    merge_spans,
    one_line,
    unmarked,
)
from .html import to_html

PathLike = str | os.PathLike[str] | None

WIDTH = 78
# tabulate strips spaces from entries, so this private-use character stands in for padding.
_PAD = "\ue000"
# tabulate's plain format puts this between columns.
_GAP = "  "
# This line stands for a horizontal rule until the width of the whole document is known.
_RULE = "-"
_SUPERSCRIPTS = str.maketrans(string.ascii_lowercase + ",", "ᵃᵇᶜᵈᵉᶠᵍʰⁱʲᵏˡᵐⁿᵒᵖ\U000107a5ʳˢᵗᵘᵛʷˣʸᶻ˒")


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


def _plain_leaf(leaf: Leaf) -> str:
    return f"[{leaf}]" if isinstance(leaf, Superscript) else one_line(leaf)


def _plain(entry: Entry) -> str:
    inner, letters = unmarked(entry)
    if inner == DASH:
        entry = Marked("-", letters)
    return "".join(map(_plain_leaf, leaves(entry)))


def _stacked(entries: Sequence[Entry]) -> list[list[str]]:
    """The texts in each line of a header row. A heading with fewer lines stands at the bottom."""
    columns = [list(map(_plain, lines_of(entry))) for entry in entries]
    height = max(map(len, columns))
    columns = [[""] * (height - len(column)) + column for column in columns]
    return list(map(list, zip(*columns, strict=True)))


def _pad(numbers: list[Number], marks: list[Letters]) -> list[str]:
    """Pad numbers so that their decimal points line up."""
    lefts, rights = zip(*(number.halves() for number in numbers), strict=True)
    starred = [
        right + _plain(Marked(number.stars, letters))
        for number, letters, right in zip(numbers, marks, rights, strict=True)
    ]
    left_width = max(map(len, lefts))
    right_width = max(map(len, starred))
    return [
        left.rjust(left_width, _PAD) + right.ljust(right_width, _PAD)
        for left, right in zip(lefts, starred, strict=True)
    ]


def _wrap(content: str, width: int, lead: str = "", hang: int | None = None) -> list[str]:
    """Wrap text after the prefix ``lead``. Later lines are indented by ``hang``, or to match."""
    indent = " " * (len(lead) if hang is None else hang)
    lines = textwrap.wrap(
        content, width, initial_indent=lead, subsequent_indent=indent, break_on_hyphens=False
    )
    return [line.replace(NO_BREAK, " ") for line in lines]


def _aligned_lines(grid: Grid, wide: bool) -> list[list[str]]:
    """The lines of each header row, and of each body row that has an entry in every column."""
    # A row of spanning headings is left blank until the widths of the columns are known.
    header = [[[""] * len(row)] if has_spans(row) else _stacked(row) for row in grid.header]
    rows = [texts for stack in header for texts in stack]
    rows += map(list, grid.full_rows(_plain, _pad, 2 * _PAD))
    widths = _natural_widths(grid, rows)
    lines: list[list[str]] = [[] for _ in rows]
    if wide:
        other_widths = widths[1:]
        name_width = max(WIDTH - sum(other_widths) - len(_GAP) * len(other_widths), 0)
        for k, row in enumerate(rows):
            # A name too long for its column gets a line of its own, instead of being truncated.
            if len(row[0]) > name_width:
                lines[k] = _wrap(row[0], WIDTH)
                row[0] = ""
        widths[0] = max(len(row[0]) for row in rows)
        _stretch(grid, widths, spare=name_width - widths[0])
    for row_lines, line in zip(lines, _tabulated(rows, widths, grid.align), strict=True):
        row_lines.append(line)
    remaining = iter(lines)
    header_lines = []
    for entries, stack in zip(grid.header, header, strict=True):
        stacked = [line for _ in stack for line in next(remaining)]
        header_lines.append(_spanning_header(entries, widths) if has_spans(entries) else stacked)
    return [*header_lines, *remaining]


def _natural_widths(grid: Grid, rows: list[list[str]]) -> list[int]:
    """The smallest widths of the columns that hold ``rows`` and the grid's spanning headings."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for entries in filter(has_spans, grid.header):
        for heading in merge_spans(entries):
            length = max(len(_plain(line)) for line in lines_of(heading.entry))
            shortfall = length - _room_for(heading, widths)
            _widen(widths, range(heading.first, heading.first + heading.width), shortfall)
    return widths


def _room_for(heading: Heading, widths: list[int]) -> int:
    """The width of the columns under a heading, with the gaps between them."""
    spanned = widths[heading.first : heading.first + heading.width]
    return sum(spanned) + len(_GAP) * (heading.width - 1)


def _widen(widths: list[int], columns: Sequence[int], characters: int) -> None:
    """Share a number of characters, if it is positive, among the columns, changing ``widths``."""
    for k in range(characters):
        widths[columns[k % len(columns)]] += 1


def _stretch(grid: Grid, widths: list[int], spare: int) -> None:
    """Give the page's ``spare`` characters to the right-aligned columns, changing ``widths``."""
    right_aligned = [k for k, align in enumerate(grid.align) if align == "r"]
    if right_aligned:
        _widen(widths, right_aligned, spare)
    if grid.is_two_lists:
        # Move the boundary between the two lists towards the middle of the page.
        half_page = (WIDTH - len(_GAP)) // 2
        to_middle = half_page - (widths[0] + len(_GAP) + widths[1])
        limit = spare // 2
        shift = max(min(to_middle, limit), -limit)
        widths[1] += shift
        widths[3] -= shift


def _tabulated(rows: list[list[str]], widths: list[int], align: str) -> list[str]:
    """One line for each row, in columns of at least these widths."""
    from tabulate import tabulate

    # A first row of padding sets the minimum width of each column.
    padding = [_PAD * width for width in widths]
    aligns = [ALIGN[letter] for letter in align]
    table = tabulate([padding, *rows], tablefmt="plain", disable_numparse=True, colalign=aligns)
    _, *lines = table.split("\n")
    return [line.replace(_PAD, " ").rstrip() for line in lines]


def _spanning_header(entries: Sequence[Entry], widths: list[int]) -> list[str]:
    """A header row with headings that span columns, and the rules under those headings."""
    headings = merge_spans(entries)
    rooms = [_room_for(heading, widths) for heading in headings]
    lines = []
    for texts in _stacked([heading.entry for heading in headings]):
        lines.append(_GAP.join(map(str.center, texts, rooms)).rstrip())
    rules = []
    for heading, room in zip(headings, rooms, strict=True):
        underline = "-" if isinstance(heading.entry, Span) else " "
        rules.append(underline * room)
    return [*lines, _GAP.join(rules).rstrip()]


def _wrapped_rows(rows: list[Row]) -> list[list[str]]:
    """The lines of rows that are a panel's heading, or a label and a text. The texts line up."""
    labels = [_plain(row.entries[0]) for row in rows if not row.is_heading]
    indent = max(map(len, labels), default=0) + len(_GAP)
    lines = []
    for row in rows:
        lead = "" if row.is_heading else _plain(row.entries[0]).ljust(indent)
        lines.append(_wrap(_plain(row.entries[-1]), WIDTH, lead))
    return lines


def _grid_text(grid: Grid, wide: bool) -> list[str]:
    """The lines of a grid, with `_RULE` for each horizontal rule."""

    def is_c_call(row: Row) -> bool:
        return grid.is_labelled_text or not grid.is_full(row)

    aligned = iter([] if grid.is_labelled_text else _aligned_lines(grid, wide))
    wrapped = iter(_wrapped_rows(list(filter(is_c_call, grid.rows))))
    lines = []
    for _ in grid.header:
        lines += next(aligned)
    if grid.header:
        lines.append(_RULE)
    for row in grid.rows:
        if row.rule:
            lines.append(_RULE)
        elif row.gap and row.is_heading:
            lines.append("")
        lines += next(wrapped) if is_c_call(row) else next(aligned)
    return lines


def _notes_text(document: Document, width: int) -> list[str]:
    """The lines of the notes: a paragraph for each in a summary, and one for all in a table."""
    notes = [_plain(note) for note in document.notes]
    if not notes:
        return []
    if not document.wide:
        return _wrap("Notes: " + " ".join(notes), width)
    lines = ["", "Notes:"]
    for note in notes:
        # The text of a numbered note hangs after its number, such as "[1] ".
        lines += _wrap(note, width, hang=4 if note.startswith("[") else 0)
    return lines


def text(document: Document) -> str:
    """Render plain text, in the style of statsmodels."""
    grids = [_grid_text(grid, document.wide) for grid in document.grids]
    width = WIDTH if document.wide else max(len(line) for grid in grids for line in grid)
    prose_width = max(width, 60)
    title = _wrap(one_line(document.title or ""), prose_width)
    lines = [line.center(width).rstrip() for line in title]
    for grid in grids:
        lines.append("=" * width)
        lines += ["-" * width if line == _RULE else line for line in grid]
    lines.append("=" * width)
    lines += _notes_text(document, prose_width)
    for letter, footnote in document.footnotes:
        lines += _wrap(_plain(footnote), prose_width, lead=f"[{letter}] ")
    return "\n".join(lines)


def _markdown_leaf(leaf: Leaf) -> str:
    if isinstance(leaf, Superscript):
        return str(leaf).translate(_SUPERSCRIPTS)
    if isinstance(leaf, Number):
        return str(leaf).replace("*", r"\*").replace("<", "&lt;")
    escaped = re.sub(r"([\\`*_{}\[\]#|~^$@])", r"\\\1", html.escape(one_line(leaf), quote=False))
    return escaped.replace(NO_BREAK, " ")


def _markdown(entry: Entry) -> str:
    return "".join(map(_markdown_leaf, leaves(entry))).strip()


def markdown(document: Document) -> str:
    """Render a Markdown pipe table, with the title above it and the notes below."""
    from tabulate import tabulate

    grid = document.grids[0]
    header = grid.flat_header(_markdown)
    rows = []
    for row in grid.rows:
        label, *texts = map(_markdown, row.entries)
        if row.indent:
            label = "&emsp;" + label
        if row.is_heading:
            rows.append(fill_row([f"*{label}*"], len(header)))
        else:
            rows.append([label, *texts])
    aligns = [ALIGN[align] for align in grid.align]
    parts = [f"**{_markdown(document.title)}**"] if document.title else []
    parts.append(tabulate(rows, header, "pipe", disable_numparse=True, colalign=aligns))
    if document.notes:
        parts.append("*Notes:* " + " ".join(map(_markdown, document.notes)))
    parts += [_markdown(footnote.line()) for footnote in document.footnotes]
    return "\n\n".join(parts) + "\n"


def _csv_leaf(leaf: Leaf) -> str:
    if isinstance(leaf, Number):
        return str(leaf).replace(MINUS, "-")
    return _plain_leaf(leaf).replace(NO_BREAK, " ")


def _csv(entry: Entry) -> str:
    inner, letters = unmarked(entry)
    if isinstance(inner, Number):
        inner = _csv_leaf(inner).replace(",", "")
        if not letters:
            return inner
    elif inner == DASH:
        inner = ""
    content = "".join(map(_csv_leaf, leaves(Marked(inner, letters))))
    # A spreadsheet would evaluate such text as a formula.
    return f"'{content}" if content.lstrip().startswith(("=", "+", "-", "@")) else content


def to_csv(document: Document) -> str:
    """Render comma-separated values, with the same number of fields in every line."""
    rows: list[Sequence[Entry]] = [[document.title]] if document.title else []
    for grid in document.grids:
        rows += [*grid.header, *(row.entries for row in grid.rows)]
    rows += [[note] for note in document.notes]
    rows += [[footnote.line()] for footnote in document.footnotes]
    n_fields = max(map(len, rows))
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in rows:
        writer.writerow(fill_row([_csv(entry) for entry in row], n_fields))
    return buffer.getvalue()
