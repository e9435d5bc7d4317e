"""Rendering a document as HTML."""

import html
from collections.abc import Sequence

from .document import (
    ALIGN,
    MINUS,
    Document,
    Entry,
    Grid,
    Leaf,
    Letters,
    Marked,
    Number,
    Row,
    Span,
    Superscript,
    has_spans,
    leaves,
    lines_of,
    merge_spans,
    one_line,
)

_ENTRY_CSS = "padding:0.15em 0.7em;border:none"
# Widths in units of the width of a digit, which every other character is taken to have.
_CHARACTER_WIDTHS = {"(": 0.6, ",": 0.6, "-": 1.25, MINUS: 1.25, "<": 1.25}
_SUPERSCRIPT_WIDTH = 0.7


def _leaf(leaf: Leaf) -> str:
    if isinstance(leaf, Superscript):
        return f"<sup>{leaf}</sup>"
    if isinstance(leaf, Number):
        figure = html.escape("".join(leaf.halves())).replace("-", MINUS).replace(MINUS, "&minus;")
        return f"{figure}<sup>{leaf.stars}</sup>" if leaf.stars else figure
    return html.escape(one_line(leaf))


def _html(entry: Entry) -> str:
    """Convert an entry to escaped HTML."""
    return "<br>".join("".join(map(_leaf, leaves(line))) for line in lines_of(entry))


def _pad(numbers: list[Number], marks: list[Letters]) -> list[str]:
    """Put numbers in boxes of equal width, indented so that their decimal points line up."""
    lefts, rights = zip(*(number.halves() for number in numbers), strict=True)
    left_width = max(map(len, lefts))
    right_width = max(
        len(right) + _SUPERSCRIPT_WIDTH * len(number.stars + ",".join(letters))
        for number, letters, right in zip(numbers, marks, rights, strict=True)
    )
    box = f"display:inline-block;text-align:left;width:{left_width + right_width + 0.25:g}ch"
    padded = []
    for number, letters, left in zip(numbers, marks, lefts, strict=True):
        width = sum(_CHARACTER_WIDTHS.get(character, 1) for character in left)
        indent = left_width - width + 0.25
        content = _html(Marked(number, letters))
        padded.append(f'<span style="{box};text-indent:{indent:g}ch">{content}</span>')
    return padded


def _spanning_header(entries: Sequence[Entry]) -> str:
    """A header row with headings that span columns."""
    css = f"{_ENTRY_CSS};vertical-align:bottom;text-align:center"
    elements = ""
    for entry, _, width in merge_spans(entries):
        rule = ' style="border-bottom:1px solid"' if isinstance(entry, Span) else ""
        elements += f'<th colspan="{width}" style="{css}"><div{rule}>{_html(entry)}</div></th>'
    return f'<tr style="background:none">{elements}</tr>'


def _html_row(grid: Grid, tag: str, texts: Sequence[str], style: str = "") -> str:
    """One row of "th" or "td" elements, each with the further CSS in ``style``."""
    n_columns = len(grid.align)
    last_wraps = len(texts) < n_columns or grid.is_labelled_text
    vertical = "bottom" if tag == "th" else "top"
    elements = ""
    for k, text in enumerate(texts):
        if last_wraps and k == len(texts) - 1:
            span = f' colspan="{n_columns - k}"'
            alignment = "left"
        else:
            span = ""
            alignment = f"{ALIGN[grid.align[k]]};white-space:nowrap"
        css = f"{_ENTRY_CSS};vertical-align:{vertical};text-align:{alignment}{style}"
        elements += f'<{tag}{span} style="{css}">{text}</{tag}>'
    return f'<tr style="background:none">{elements}</tr>'


def _html_header(grid: Grid) -> list[str]:
    """The lines of a table's header."""
    lines = ["<thead>"]
    for entries in grid.header:
        if has_spans(entries):
            lines.append(_spanning_header(entries))
        else:
            lines.append(_html_row(grid, "th", [_html(entry) for entry in entries]))
    return [*lines, "</thead>"]


def _row_style(row: Row, under_header: bool) -> str:
    """The further CSS of a body row: a rule or a gap above the row, and italics for a heading."""
    style = ""
    if row.rule or under_header:
        style += ";border-top:1px solid"
    elif row.gap:
        style += ";padding-top:0.6em"
    if row.is_heading:
        style += ";font-style:italic"
    return style


def _html_grid(grid: Grid, first: bool, last: bool) -> list[str]:
    """The lines of one table. The first and the last grid get the heavy top and bottom rules."""
    frame = "border-collapse:collapse;table-layout:auto;width:100%;margin:0 0 0.5em"
    edges = "border-top:2px solid" if first else "border-top:1px solid"
    if last:
        edges += ";border-bottom:2px solid"
    lines = [f'<table style="{frame};{edges}">']
    if grid.header:
        lines += _html_header(grid)
    lines.append("<tbody>")
    full_rows = grid.full_rows(_html, _pad, "&emsp;")
    for k, row in enumerate(grid.rows):
        texts = next(full_rows) if grid.is_full(row) else [_html(entry) for entry in row.entries]
        style = _row_style(row, under_header=k == 0 and bool(grid.header))
        lines.append(_html_row(grid, "td", texts, style))
    return [*lines, "</tbody>", "</table>"]


def to_html(document: Document) -> str:
    """Render an HTML fragment. The styles are inline, because notebooks strip style sheets."""
    size = "min-width:42em;max-width:52em" if document.wide else "min-width:22em"
    css = f"display:table;{size};margin:0.5em 0;font-variant-numeric:tabular-nums"
    # The classes keep MathJax from reading a label between two dollar signs as mathematics.
    lines = [f'<div class="ratereg tex2jax_ignore mathjax_ignore" style="{css}">']
    # With zero width a paragraph cannot widen the container, so it wraps to the table's width.
    p_css = "width:0;min-width:100%;margin:0.4em 0"
    if document.title:
        lines.append(f'<p style="{p_css};text-align:center"><b>{_html(document.title)}</b></p>')
    for k, grid in enumerate(document.grids):
        lines += _html_grid(grid, first=k == 0, last=k == len(document.grids) - 1)
    notes = list(map(_html, document.notes))
    if notes and not document.wide:
        notes = ["<i>Notes:</i> " + " ".join(notes)]
    notes += [_html(footnote.line()) for footnote in document.footnotes]
    lines += [f'<p style="{p_css};font-size:85%;text-align:left">{note}</p>' for note in notes]
    return "\n".join([*lines, "</div>"]) + "\n"
