"""Divide the blocks, notes and footnotes of a table among pages. Heights are in points."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .blocks import Block, Cell, cited_letters, panel_heading
from .document import Document, Entry, Footnote, MixedText, Raw, Row
from .line_breaking import wrap

# The distance between lines, for each size of type.
LEADING = {10: 12.0, 9: 11.0, 8: 9.5}
NOTE_SIZE = 8
BLOCK_GAP = 12.0
# A rule with the space around it, or a gap between rows, in a document of 12 points.
_RULE = 6.5
# Accents and superscripts can make a line a little taller.
_TALL_LINES = 1.02
# LaTeX breaks the lines of notes and captions itself, perhaps in a wider font.
_WIDER_FONT = 1.12
# To end at a better place, a page gives up at most this share of its rows.
_SPARE_ROWS = 0.35
# The last page gets at least this many rows, if there are enough.
_LAST_ROWS = 3


class Page(NamedTuple):
    """What stands on one page under the caption."""

    blocks: list[Block]
    notes: Sequence[Entry]
    footnotes: list[Footnote]


def prose_lines(entry: Entry, width: float) -> int:
    """The most lines that a paragraph is likely to take, at a width in em."""
    return len(wrap(entry, width / _WIDER_FONT))


def note_paragraphs(notes: Sequence[Entry], is_summary: bool) -> list[Entry]:
    """A paragraph for each note of a summary, and one for all the notes of a table."""
    if is_summary or not notes:
        return list(notes)
    return [MixedText(tuple(part for note in notes for part in (" ", note))[1:])]


def _n_lines(cells: Sequence[Cell]) -> int:
    """The lines of the tallest cell, counting those that users break in their own LaTeX."""
    counts = []
    for cell in cells:
        raw = [leaf for line in cell.lines for leaf in line if isinstance(leaf, Raw)]
        counts.append(len(cell.lines) + sum(leaf.count("\\\\") for leaf in raw))
    return max(counts)


def _headings_above(rows: Sequence[Row], start: int) -> list[Row]:
    """The panel's heading and the unindented row under which the row at ``start`` stands."""
    headings = []
    labelled = [k for k in range(start + 1) if not rows[k].continues]
    if labelled and rows[labelled[-1]].indent:
        headings += [rows[k] for k in labelled if not rows[k].indent][-1:]
    for k in range(start, -1, -1):
        # A heading that is followed by an indented row heads only the indented rows.
        if rows[k].is_heading and not any(row.indent for row in rows[k + 1 : k + 2]):
            return [rows[k], *headings] if k < start else []
        if rows[k].rule or (rows[k].gap and rows[k].is_heading):
            break
    return headings


def _piece(block: Block, start: int, stop: int) -> Block:
    """Some rows of a block, after a repetition of the headings that they stand under."""
    body = block.body[start:stop]
    if start == 0:
        return block._replace(body=body)
    body[0] = body[0]._replace(row=body[0].row._replace(rule=False, gap=False))
    repeated = [
        panel_heading(Row([MixedText((row.entries[0], " (continued)"))]), block.widths)
        for row in _headings_above(block.grid.rows, start)
    ]
    return block._replace(body=[*repeated, *body])


def _page_break(rows: Sequence[Row], start: int, most: int) -> int:
    """The first row of the next page, if this page can hold ``rows[start:most]``."""

    def merit(k: int) -> int:
        row = rows[k]
        above = rows[k - 1]
        if row.continues or above.is_heading or (row.indent and not above.indent):
            return 0
        if row.indent:
            return 1
        return 3 if row.is_heading and row.gap else 2

    latest = max(min(most, len(rows) - _LAST_ROWS), start + 1)
    earliest = latest - int(_SPARE_ROWS * (latest - start))
    best = max(range(latest, earliest - 1, -1), key=merit)
    if merit(best) == 0:
        return max(range(most, start, -1), key=merit)
    return best


@dataclass(frozen=True)
class Paginator:
    """Fills pages that have ``room`` points under the caption.

    ``size`` is the size of the table's type, and ``note_width`` the width of its notes in em.
    """

    document: Document
    room: float
    size: int
    note_width: float

    def height(self, page: Page) -> float:
        """An upper estimate of a page's height."""
        n_lines = 0
        n_rules = 0
        for block in page.blocks:
            n_lines += sum(map(_n_lines, block.header))
            n_lines += sum(_n_lines(cells) for _, cells in block.body)
            n_rules += 2 + len(block.header) + sum(row.rule or row.gap for row, _ in block.body)
        height = _TALL_LINES * LEADING[self.size] * n_lines + _RULE * n_rules
        if not self.document.wide:
            height += BLOCK_GAP * max(len(page.blocks) - 1, 0)
        notes = ["Notes:", *page.notes] if page.notes else []
        paragraphs = note_paragraphs(notes, self.document.wide)
        paragraphs += [footnote.line() for footnote in page.footnotes]
        note_lines = sum(prose_lines(paragraph, self.note_width) for paragraph in paragraphs)
        return height + _RULE + _TALL_LINES * LEADING[NOTE_SIZE] * note_lines

    def fits(self, page: Page) -> bool:
        """Whether a page is short enough."""
        return self.height(page) <= self.room

    def pages(self, blocks: list[Block]) -> list[Page]:
        """The pages. Each has the footnotes that it cites, and the last has the notes."""
        cited = self._page(blocks).footnotes
        uncited = [footnote for footnote in self.document.footnotes if footnote not in cited]
        ending = Page([], self.document.notes, uncited)
        # Rows move to the last page to keep the notes company, unless the notes are very long.
        reserved = ending if self.height(ending) < self.room / 2 else None
        pages: list[list[Block]] = [[]]
        for block in blocks:
            below = reserved if block is blocks[-1] else None
            if self.fits(self._page([*pages[-1], block], below)):
                pages[-1].append(block)
            else:
                pages += [[piece] for piece in self._split_rows(block, below)]
        *earlier, last = filter(None, pages)
        filled = [self._page(page) for page in earlier]
        if self.fits(self._page(last, ending)):
            return [*filled, self._page(last, ending)]
        return [*filled, self._page(last), *self._pages_of_notes(ending)]

    def _page(self, blocks: list[Block], ending: Page | None = None) -> Page:
        """A page with these blocks and their footnotes, and with the notes of ``ending``."""
        letters = set()
        for block in blocks:
            for cells in [*block.header, *(cells for _, cells in block.body)]:
                letters |= cited_letters(cells)
        if ending:
            letters |= {footnote.letter for footnote in ending.footnotes}
        footnotes = [footnote for footnote in self.document.footnotes if footnote.letter in letters]
        return Page(blocks, ending.notes if ending else (), footnotes)

    def _split_rows(self, block: Block, ending: Page | None) -> list[Block]:
        """Split a block into pieces of a page each. The last leaves room for ``ending``."""
        n_rows = len(block.body)
        pieces = []
        start = 0
        while start < n_rows - 1:
            stop = self._most_rows(block, start)
            if stop == n_rows and self.fits(self._page([_piece(block, start, stop)], ending)):
                break
            stop = _page_break(block.grid.rows, start, min(stop, n_rows - 1))
            pieces.append(_piece(block, start, stop))
            start = stop
        return [*pieces, _piece(block, start, n_rows)]

    def _most_rows(self, block: Block, start: int) -> int:
        """The end of the longest piece from ``start`` that fits. It has at least one row."""

        def overflows(stop: int) -> bool:
            return not self.fits(self._page([_piece(block, start, stop)]))

        most_lines = int(self.room / LEADING[self.size])
        stops = range(start + 2, min(start + most_lines, len(block.body)) + 1)
        return start + 1 + bisect.bisect_left(stops, True, key=overflows)

    def _pages_of_notes(self, ending: Page) -> list[Page]:
        """Pages for notes that do not fit under the last row."""
        items = [Page([], [note], []) for note in ending.notes]
        items += [Page([], [], [footnote]) for footnote in ending.footnotes]
        pages = items[:1]
        for item in items[1:]:
            last = pages[-1]
            longer = Page([], [*last.notes, *item.notes], [*last.footnotes, *item.footnotes])
            if self.fits(longer):
                pages[-1] = longer
            else:
                pages.append(item)
        return pages
