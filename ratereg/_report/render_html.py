"""Rendering a document as HTML."""

import html
from collections.abc import Sequence

from .document import (
    ALIGN,
    Document,
    Entry,
    Grid,
    Number,
    Phrase,
    Span,
    aligned_numbers,
    by_column,
    has_spans,
    one_line,
    spans,
    split_at_point,
)


def _html(entry: Entry) -> str:
    if isinstance(entry, Phrase):
        return "".join(map(_html, entry.parts))
    if isinstance(entry, Span):
        return _html(entry.entry)
    if isinstance(entry, Number):
        return html.escape("".join(split_at_point(entry))).replace("-", "&minus;") + (
            entry.stars and f"<sup>{entry.stars}</sup>"
        )
    return html.escape(one_line(entry))


def _html_column(entries: Sequence[Entry], align: str) -> list[str]:
    """In a centred column, numbers get the same room on each side of the point."""
    cells = [_html(entry) for entry in entries]
    numbers = aligned_numbers(entries, align)
    left = max((len(split_at_point(c)[0]) for c in numbers.values()), default=0)
    right = max(
        (len(split_at_point(c)[1]) + 0.7 * len(c.stars) for c in numbers.values()), default=0
    )
    for k, entry in numbers.items():
        whole_part = split_at_point(entry)[0]
        indent = (
            left - sum(0.6 if c in "(," else 1.25 if c in "-<" else 1 for c in whole_part) + 0.25
        )
        cells[k] = (
            f'<span style="display:inline-block;text-align:left;width:{left + right + 0.25:g}ch;'
            f'text-indent:{indent:g}ch">{cells[k]}</span>'
        )
    return cells


def _spanning_header(entries: Sequence[Entry]) -> str:
    parts = []
    for entry, _, width in spans(entries):
        rule = ' style="border-bottom:1px solid"' if isinstance(entry, Span) else ""
        parts.append(
            f'<th colspan="{width}" style="padding:0.15em 0.7em;border:none;vertical-align:bottom;'
            f'text-align:center"><div{rule}>{_html(entry)}</div></th>'
        )
    return f'<tr style="background:none">{"".join(parts)}</tr>'


def _html_grid(grid: Grid, first: bool, last: bool) -> list[str]:
    width, bodies = len(grid.align), by_column(grid, _html_column)

    def line(tag: str, entries: Sequence[str], style: str = "") -> str:
        parts = []
        for k, entry in enumerate(entries):
            spans_rest = k == len(entries) - 1 and (k < width - 1 or grid.align == "ll")
            span = f' colspan="{width - k}"' if spans_rest else ""
            alignment = "left" if spans_rest else f"{ALIGN[grid.align[k]]};white-space:nowrap"
            parts.append(
                f'<{tag}{span} style="padding:0.15em 0.7em;border:none;vertical-align:top;'
                f'text-align:{alignment}{style}">{entry}</{tag}>'
            )
        return f'<tr style="background:none">{"".join(parts)}</tr>'

    rule = ";border-top:1px solid"
    edges = f"border-top:{2 if first else 1}px solid" + (";border-bottom:2px solid" if last else "")
    frame = "border-collapse:collapse;table-layout:auto;width:100%;margin:0 0 0.5em"
    lines = [f'<table style="{frame};{edges}">']
    if grid.header:
        header_rows = [
            _spanning_header(row) if has_spans(row) else line("th", list(map(_html, row)))
            for row in grid.header
        ]
        lines += ["<thead>", *header_rows, "</thead>"]
    lines.append("<tbody>")
    for k, row in enumerate(grid.rows):
        style = rule if row.rule or (k == 0 and grid.header) else ";padding-top:0.6em" * row.gap
        entries = next(bodies) if len(row.entries) == width else list(map(_html, row.entries))
        lines.append(line("td", entries, style + ";font-style:italic" * (len(row.entries) == 1)))
    return [*lines, "</tbody>", "</table>"]


def to_html(document: Document) -> str:
    """An HTML fragment with its styles inline, as notebooks strip style sheets."""
    # The classes keep MathJax from reading a label between two dollar signs as mathematics.
    size = "min-width:42em;max-width:52em" if document.wide else "min-width:22em"
    lines = [
        '<div class="ratereg tex2jax_ignore mathjax_ignore" '
        f'style="display:table;{size};margin:0.5em 0;font-variant-numeric:tabular-nums">'
    ]
    # With no width of its own, a paragraph takes that of the table.
    paragraph_style = "width:0;min-width:100%;margin:0.4em 0"
    if document.title:
        lines.append(
            f'<p style="{paragraph_style};text-align:center"><b>{_html(document.title)}</b></p>'
        )
    for k, grid in enumerate(document.grids):
        lines += _html_grid(grid, k == 0, k == len(document.grids) - 1)
    notes = list(map(_html, document.notes))
    if notes and not document.wide:
        notes = ["<i>Notes:</i> " + " ".join(notes)]
    lines += [
        f'<p style="{paragraph_style};font-size:85%;text-align:left">{note}</p>' for note in notes
    ]
    return "\n".join([*lines, "</div>"]) + "\n"
