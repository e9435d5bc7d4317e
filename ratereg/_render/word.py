"""Rendering a document as a Word file, through python-docx."""

import os
from pathlib import Path
from typing import Any

from .blocks import HANGING_INDENT, Block, Cell
from .document import (
    MINUS,
    Document,
    Entry,
    Number,
    Span,
    Superscript,
    leaves,
    lines_of,
    one_line,
)
from .line_fitting import SETTINGS, USUAL_GAP, Fitted, fit_to_line, loosest_setting
from .pagination import note_paragraphs

_FONT = "Times New Roman"
# Lengths are in points. The paper is US letter, and the text is narrow enough for A4 as well.
_PAPER = (612, 792)
_SIDE_MARGIN = 72
# A table turns to landscape rather than take smaller type than this.
_SMALLEST_PORTRAIT_SIZE = 9
# The thickness of rules, in eighths of a point.
_HEAVY_RULE = 8
_LIGHT_RULE = 4
# The space between a cell's edge and its text, in em.
_CELL_MARGIN = 0.2
_WIDTH_FOR_NOTES = 30.0
# How much narrower these are in Times than in the font by which cells were measured, in em.
_NARROWER_IN_TIMES = {MINUS: 0.214, "-": 0.214, "<": 0.214, "(": 0.056, ",": 0.028, ".": 0.028}
# Word's numbers for the alignment of a paragraph.
_ALIGNMENTS = {"l": 0, "c": 1, "r": 2}


def _length(points: float) -> Any:
    from docx.shared import Pt

    return Pt(points)


def _element(tag: str, **attributes: object) -> Any:
    """An element of Word's XML, for the properties that python-docx does not offer."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{tag}", {qn(f"w:{k}"): str(value) for k, value in attributes.items()})


def _twips(points: float) -> int:
    return round(20 * points)


def _add_superscript(paragraph: Any, text: str) -> None:
    if text:
        paragraph.add_run(text).font.superscript = True


def _add_number(paragraph: Any, number: Number) -> None:
    digits, _, exponent = number.digits.replace("-", MINUS).partition("e")
    if exponent:
        paragraph.add_run(f"{number.before}{digits}×10")
        _add_superscript(paragraph, str(int(exponent.replace(MINUS, "-"))).replace("-", MINUS))
        paragraph.add_run(number.after)
    else:
        paragraph.add_run(f"{number.before}{digits}{number.after}")
    _add_superscript(paragraph, number.stars)


def _add_entry(paragraph: Any, entry: Entry) -> None:
    """Append an entry to a paragraph. Word breaks the lines, except in a heading of two."""
    for k, line in enumerate(lines_of(entry)):
        if k > 0:
            paragraph.add_run().add_break()
        for leaf in leaves(line):
            if isinstance(leaf, Superscript):
                _add_superscript(paragraph, str(leaf))
            elif isinstance(leaf, Number):
                _add_number(paragraph, leaf)
            elif leaf:
                paragraph.add_run(one_line(leaf))


def _rules(top: int, bottom: int) -> Any:
    """The borders of a cell, with rules of these thicknesses unless they are zero."""
    borders = _element("tcBorders")
    for edge, thickness in (("top", top), ("bottom", bottom)):
        if thickness:
            borders.append(_element(edge, val="single", sz=thickness, space=0, color="000000"))
    return borders


class _TableWriter:
    """Adds one block to a Word document as a table, ``width`` em wide in type of ``size``."""

    def __init__(self, word: Any, block: Block, size: int, width: float) -> None:
        self.block = block
        self.size = size
        self.padding = (width - sum(block.widths)) / len(block.widths)
        self.widths = [size * (column + self.padding) for column in block.widths]
        self.table = word.add_table(rows=0, cols=len(self.widths))
        self.table.autofit = False
        for column, points in zip(self.table.columns, self.widths, strict=True):
            column.width = _length(points)
        margins = _element("tblCellMar")
        for side in ("left", "right"):
            margins.append(_element(side, w=_twips(_CELL_MARGIN * size), type="dxa"))
        # The schema fixes the order of a table's properties.
        self.table._tbl.tblPr.insert_element_before(margins, "w:tblLook")

    def write(self, keep_with_notes: bool) -> None:
        """Add the header and the body."""
        for k, cells in enumerate(self.block.header):
            self._header_row(cells, first=k == 0, last=k == len(self.block.header) - 1)
        rows = [row for row, _ in self.block.body]
        for k, (row, cells) in enumerate(self.block.body):
            is_last = k == len(rows) - 1
            if is_last:
                stays = keep_with_notes
            else:
                below = rows[k + 1]
                stays = row.is_heading or below.continues or (below.indent and not row.indent)
            top = _LIGHT_RULE if row.rule else 0
            bottom = _HEAVY_RULE if is_last else 0
            for cell, target in zip(cells, self._add_row(cells, is_header=False), strict=True):
                target._tc.get_or_add_tcPr().append(_rules(top, bottom))
                paragraph = self._fill(target, cell)
                paragraph.paragraph_format.keep_with_next = stays
                if row.gap:
                    paragraph.paragraph_format.space_before = _length(0.6 * self.size)
                if row.is_heading:
                    for run in paragraph.runs:
                        run.italic = True

    def _add_row(self, cells: list[Cell], is_header: bool) -> list[Any]:
        """Add a row that no page break divides, and return its cells after merging."""
        row = self.table.add_row()
        properties = row._tr.get_or_add_trPr()
        properties.append(_element("cantSplit"))
        if is_header:
            properties.append(_element("tblHeader"))
        all_targets = row.cells
        targets = []
        for cell in cells:
            target = all_targets[cell.first]
            if cell.span > 1:
                target = target.merge(all_targets[cell.first + cell.span - 1])
            targets.append(target)
        return targets

    def _header_row(self, cells: list[Cell], first: bool, last: bool) -> None:
        for cell, target in zip(cells, self._add_row(cells, is_header=True), strict=True):
            properties = target._tc.get_or_add_tcPr()
            properties.append(_rules(_HEAVY_RULE if first else 0, _LIGHT_RULE if last else 0))
            properties.append(_element("vAlign", val="bottom"))
            paragraph = target.paragraphs[0]
            paragraph.style = "Table Text"
            _add_entry(paragraph, cell.entry)
            is_span = isinstance(cell.entry, Span)
            if is_span and not last:
                self._underline(paragraph, cell)
            paragraph.alignment = _ALIGNMENTS["c" if is_span else self.block.grid.align[cell.first]]
            paragraph.paragraph_format.keep_with_next = True

    def _underline(self, paragraph: Any, cell: Cell) -> None:
        """Draw a rule under a spanning heading. Unlike a cell's, it stops short of the next one."""
        border = _element("pBdr")
        border.append(_element("bottom", val="single", sz=_LIGHT_RULE, space=2, color="000000"))
        paragraph._p.get_or_add_pPr().append(border)
        trim = _length(self.size * max(self.padding / 4 - _CELL_MARGIN, 0.05))
        paragraph.paragraph_format.left_indent = trim
        paragraph.paragraph_format.right_indent = trim

    def _fill(self, target: Any, cell: Cell) -> Any:
        """Write a cell of the body, and return its paragraph."""
        paragraph = target.paragraphs[0]
        paragraph.style = "Table Text"
        _add_entry(paragraph, cell.entry)
        layout = paragraph.paragraph_format
        if cell.first == 0:
            layout.left_indent = _length(self.size * (cell.offset + HANGING_INDENT))
            layout.first_line_indent = _length(-self.size * HANGING_INDENT)
        elif cell.box:
            # An indent lines the numbers up. A decimal tab would depend on the reader's locale.
            spare = self.block.widths[cell.first] + self.padding - 2 * _CELL_MARGIN - cell.box
            layout.left_indent = _length(self.size * (spare / 2 + _offset_in_times(cell)))
        elif cell.span == 1:
            paragraph.alignment = _ALIGNMENTS[self.block.grid.align[cell.first]]
        return paragraph


def _offset_in_times(cell: Cell) -> float:
    """A cell's offset, corrected for the narrower signs before the point at which it lines up."""
    first_word, space, _ = str(cell.entry).partition(" ")
    left = first_word if space else first_word.partition(".")[0]
    return cell.offset + sum(_NARROWER_IN_TIMES.get(character, 0.0) for character in left)


def _fit(document: Document) -> tuple[Fitted, bool]:
    """Fit the table to a portrait page or else to a landscape page, and say if it is landscape."""
    portrait, landscape = (side - 2 * _SIDE_MARGIN for side in _PAPER)
    larger = [setting for setting in SETTINGS if setting.size >= _SMALLEST_PORTRAIT_SIZE]
    if loosest_setting(document.grids, portrait, larger):
        return fit_to_line(document.grids, portrait, larger), False
    return fit_to_line(document.grids, landscape, SETTINGS), True


def _blank_document(size: int, is_landscape: bool) -> Any:
    """A Word document with the page and the styles of a table."""
    try:
        import docx
    except ImportError:
        raise ImportError("Word files need python-docx: pip install python-docx") from None
    from docx.enum.section import WD_ORIENT
    from docx.enum.style import WD_STYLE_TYPE
    from docx.shared import RGBColor

    word = docx.Document()
    word.core_properties.author = ""
    word.core_properties.comments = ""
    section = word.sections[0]
    sides = _PAPER
    if is_landscape:
        section.orientation = WD_ORIENT.LANDSCAPE
        sides = _PAPER[::-1]
    section.page_width, section.page_height = map(_length, sides)
    section.left_margin = section.right_margin = _length(_SIDE_MARGIN)
    caption = word.styles["Caption"]
    caption.font.color.rgb = RGBColor(0, 0, 0)
    caption.paragraph_format.keep_with_next = True
    text = word.styles.add_style("Table Text", WD_STYLE_TYPE.PARAGRAPH)
    note = word.styles.add_style("Table Note", WD_STYLE_TYPE.PARAGRAPH)
    for style, points, before, after in [
        (caption, 11, 0, 6),
        (text, size, 1.5, 1.5),
        (note, max(size - 1, 8), 3, 0),
    ]:
        style.font.name = _FONT
        style.font.size = _length(points)
        style.paragraph_format.line_spacing = 1
        style.paragraph_format.space_before = _length(before)
        style.paragraph_format.space_after = _length(after)
    return word


def write_docx(document: Document, path: str | os.PathLike[str]) -> None:
    """Write the caption, a Word table for each block of columns, and the notes."""
    fitted, is_landscape = _fit(document)
    size = fitted.setting.size
    word = _blank_document(size, is_landscape)
    line = word.sections[0].page_width.pt - 2 * _SIDE_MARGIN
    has_notes = bool(document.notes or document.footnotes)
    width = fitted.width(USUAL_GAP) + USUAL_GAP
    if has_notes:
        width = max(width, _WIDTH_FOR_NOTES)
    width = min(width, line / size)
    for name in ("Caption", "Table Note"):
        word.styles[name].paragraph_format.right_indent = _length(
            line - size * max(width, _WIDTH_FOR_NOTES)
        )

    if document.title:
        _add_entry(word.add_paragraph(style="Caption"), document.title)
    for k, block in enumerate(fitted.blocks):
        if k > 0:
            # Word joins two tables that have no paragraph between them.
            word.add_paragraph(style="Table Text")
        is_last = k == len(fitted.blocks) - 1
        _TableWriter(word, block, size, width).write(keep_with_notes=is_last and has_notes)
    for notes in note_paragraphs(document.notes, is_summary=False):
        paragraph = word.add_paragraph(style="Table Note")
        paragraph.add_run("Notes: ").italic = True
        _add_entry(paragraph, notes)
    for footnote in document.footnotes:
        _add_entry(word.add_paragraph(style="Table Note"), footnote.line())
    word.save(str(Path(path).expanduser()))
