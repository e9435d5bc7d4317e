"""Rendering a document as HTML."""

import html
from collections.abc import Sequence

from .document import ALIGN, Document, Entry, Grid, MixedText, Number, Span, one_line, spans

_CELL = "padding:0.15em 0.7em;border:none"


def _html(entry: Entry) -> str:
    """Convert an entry to escaped HTML."""
    if isinstance(entry, MixedText):
        return "".join(map(_html, entry.parts))
    if isinstance(entry, Span):
        return _html(entry.entry)
    if isinstance(entry, Number):
        figure = html.escape("".join(entry.halves())).replace("-", "&minus;")
        return f"{figure}<sup>{entry.stars}</sup>" if entry.stars else figure
    return html.escape(one_line(entry))


def _pad(numbers: list[Number]) -> list[str]:
    """Put numbers in boxes of equal width, indented so that their decimal points line up."""
    left = max(len(number.halves()[0]) for number in numbers)
    right = max(len(number.halves()[1]) + 0.7 * len(number.stars) for number in numbers)
    box = f"display:inline-block;text-align:left;width:{left + right + 0.25:g}ch"
    cells = []
    for number in numbers:
        width = sum(0.6 if c in "(," else 1.25 if c in "-<" else 1 for c in number.halves()[0])
        indent = left - width + 0.25
        cells.append(f'<span style="{box};text-indent:{indent:g}ch">{_html(number)}</span>')
    return cells


def _spanning_header(entries: Sequence[Entry]) -> str:
    """A header row with headings that span columns."""
    css, cells = f"{_CELL};vertical-align:bottom;text-align:center", ""
    for entry, _, width in spans(entries):
        rule = ' style="border-bottom:1px solid"' if isinstance(entry, Span) else ""
        cells += f'<th colspan="{width}" style="{css}"><div{rule}>{_html(entry)}</div></th>'
    return f'<tr style="background:none">{cells}</tr>'


def _html_grid(grid: Grid, first: bool, last: bool) -> list[str]:
    """The lines of one table. The first and the last grid get the heavy top and bottom rules."""
    width, full_rows = len(grid.align), grid.full_rows(_html, _pad, "&emsp;")

    def line(tag: str, entries: Sequence[str], style: str = "") -> str:
        parts = []
        for k, entry in enumerate(entries):
            spans_rest = k == len(entries) - 1 and (k < width - 1 or grid.align == "ll")
            span = f' colspan="{width - k}"' if spans_rest else ""
            alignment = "left" if spans_rest else f"{ALIGN[grid.align[k]]};white-space:nowrap"
            css = f"{_CELL};vertical-align:top;text-align:{alignment}{style}"
            parts.append(f'<{tag}{span} style="{css}">{entry}</{tag}>')
        return f'<tr style="background:none">{"".join(parts)}</tr>'

    rule = ";border-top:1px solid"
    edges = f"border-top:{2 if first else 1}px solid" + (";border-bottom:2px solid" if last else "")
    frame = "border-collapse:collapse;table-layout:auto;width:100%;margin:0 0 0.5em"
    lines = [f'<table style="{frame};{edges}">']
    if grid.header:
        lines.append("<thead>")
        for head in grid.header:
            lines.append(_spanning_header(head) if spans(head) else line("th", [*map(_html, head)]))
        lines.append("</thead>")
    lines.append("<tbody>")
    for k, row in enumerate(grid.rows):
        style = rule if row.rule or (k == 0 and grid.header) else ";padding-top:0.6em" * row.gap
        entries = next(full_rows) if len(row.entries) == width else [*map(_html, row.entries)]
        lines.append(line("td", entries, style + ";font-style:italic" * (len(row.entries) == 1)))
    return [*lines, "</tbody>", "</table>"]


def to_html(document: Document) -> str:
    """Render an HTML fragment. The styles are inline, because notebooks strip style sheets."""
    # The classes keep MathJax from reading a label between two dollar signs as mathematics.
    size = "min-width:42em;max-width:52em" if document.wide else "min-width:22em"
    css = f"display:table;{size};margin:0.5em 0;font-variant-numeric:tabular-nums"
    lines = [f'<div class="ratereg tex2jax_ignore mathjax_ignore" style="{css}">']
    # With zero width a paragraph cannot widen the container, so it wraps to the table's width.
    p_css = "width:0;min-width:100%;margin:0.4em 0"
    if document.title:
        lines.append(f'<p style="{p_css};text-align:center"><b>{_html(document.title)}</b></p>')
    for k, grid in enumerate(document.grids):
        lines += _html_grid(grid, k == 0, k == len(document.grids) - 1)
    notes = list(map(_html, document.notes))
    if notes and not document.wide:
        notes = ["<i>Notes:</i> " + " ".join(notes)]
    lines += [f'<p style="{p_css};font-size:85%;text-align:left">{note}</p>' for note in notes]
    return "\n".join([*lines, "</div>"]) + "\n"
