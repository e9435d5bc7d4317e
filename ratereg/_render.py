"""Rendering a document as plain text, Markdown, HTML or CSV."""

import csv
import html
import io
import os
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path

from ._cells import DASH, NO_BREAK, Cell, Document, Grid, Number, Phrase, halves, one_line

PathLike = str | os.PathLike[str] | None

WIDTH = 78
# tabulate strips spaces from cells, so padding goes in as this private-use character.
_PAD = "\ue000"
_ALIGN = {"l": "left", "r": "right", "c": "center"}


class Shown:
    """Prints as text, and shows as HTML in a notebook."""

    def _document(self) -> Document:
        raise NotImplementedError

    def __repr__(self) -> str:
        return text(self._document())

    def _repr_html_(self) -> str:
        return to_html(self._document())


def write(content: str, path: PathLike) -> str:
    """Write the content as UTF-8 if there is a path, and return it."""
    if path is not None:
        Path(path).expanduser().write_text(content, encoding="utf-8", newline="")
    return content


def _plain(cell: Cell) -> str:
    return "-" if cell == DASH else one_line(cell)


def _lined_up(cells: Sequence[Cell]) -> list[str]:
    sides = {
        k: (halves(cell)[0], halves(cell)[1] + cell.stars)
        for k, cell in enumerate(cells)
        if isinstance(cell, Number) and cell.aligned
    }
    left, right = (max((len(pair[side]) for pair in sides.values()), default=0) for side in (0, 1))
    return [
        sides[k][0].rjust(left, _PAD) + sides[k][1].ljust(right, _PAD)
        if k in sides
        else _plain(cell)
        for k, cell in enumerate(cells)
    ]


def _wrap(content: str, width: int, lead: str = "", hang: int | None = None) -> list[str]:
    rest = " " * (len(lead) if hang is None else hang)
    lines = textwrap.wrap(
        content, width, initial_indent=lead, subsequent_indent=rest, break_on_hyphens=False
    )
    return [line.replace(NO_BREAK, " ") for line in lines]


def _columns(grid: Grid, wide: bool) -> list[list[str]]:
    """The lines of the header rows and of the rows that have a cell in every column."""
    from tabulate import tabulate

    full = [*grid.header, *(row.cells for row in grid.rows if len(row.cells) == len(grid.align))]
    columns = [
        _lined_up(cells) if align == "c" else [_plain(cell) for cell in cells]
        for cells, align in zip(zip(*full, strict=True), grid.align, strict=True)
    ]
    above: list[list[str]] = [[] for _ in full]
    sizes = [max(map(len, column)) for column in columns]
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
    aligns = [_ALIGN[align] for align in grid.align]
    lines = tabulate(rows, tablefmt="plain", disable_numparse=True, colalign=aligns).split("\n")[1:]
    return [
        [*more, line.replace(_PAD, " ").rstrip()] for more, line in zip(above, lines, strict=True)
    ]


def _grid_text(grid: Grid, wide: bool) -> list[str]:
    """The grid's lines, with a lone "-" where a rule goes."""
    flowing = grid.align == "ll"
    full = iter([] if flowing else _columns(grid, wide))
    lines = [line for _ in grid.header for line in next(full)] + (["-"] if grid.header else [])
    short = [row for row in grid.rows if flowing or len(row.cells) < len(grid.align)]
    indent = max((len(_plain(row.cells[0])) + 2 for row in short if len(row.cells) > 1), default=0)
    for row in grid.rows:
        lines += ["-"] if row.rule else [""] if row.gap and len(row.cells) == 1 else []
        if flowing or len(row.cells) < len(grid.align):
            lead = _plain(row.cells[0]).ljust(indent) if len(row.cells) > 1 else ""
            lines += _wrap(_plain(row.cells[-1]), WIDTH, lead)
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


def _markdown(cell: Cell) -> str:
    if isinstance(cell, Number):
        return str(cell).replace("*", r"\*")
    escaped = re.sub(r"([\\`*_{}\[\]#|~^$@])", r"\\\1", html.escape(one_line(cell), quote=False))
    return escaped.replace(NO_BREAK, " ").strip()


def markdown(document: Document) -> str:
    """A pipe table, with the title above it and the notes below."""
    from tabulate import tabulate

    grid = document.grids[0]
    header = [" ".join(map(_markdown, cells)).strip() for cells in zip(*grid.header, strict=True)]
    rows = [
        [f"*{_markdown(row.cells[0])}*", *[""] * (len(header) - 1)]
        if len(row.cells) == 1
        else [_markdown(cell) for cell in row.cells]
        for row in grid.rows
    ]
    aligns = [_ALIGN[align] for align in grid.align]
    parts = [f"**{_markdown(document.title)}**"] if document.title else []
    parts.append(tabulate(rows, header, "pipe", disable_numparse=True, colalign=aligns))
    if document.notes:
        parts.append("*Notes:* " + " ".join(map(_markdown, document.notes)))
    return "\n\n".join(parts) + "\n"


def _html(cell: Cell) -> str:
    if isinstance(cell, Phrase):
        return "".join(map(_html, cell.parts))
    if isinstance(cell, Number):
        return "".join(halves(cell)).replace("-", "&minus;") + (
            cell.stars and f"<sup>{cell.stars}</sup>"
        )
    return html.escape(one_line(cell))


def _html_column(cells: Sequence[Cell], align: str) -> list[str]:
    """In a centred column, numbers get the same room on each side of the point."""
    out = [_html(cell) for cell in cells]
    lined = {
        k: c for k, c in enumerate(cells) if align == "c" and isinstance(c, Number) and c.aligned
    }
    left = max((len(halves(c)[0]) for c in lined.values()), default=0)
    right = max((len(halves(c)[1]) + 0.7 * len(c.stars) for c in lined.values()), default=0)
    for k, cell in lined.items():
        own = halves(cell)[0]
        indent = left - sum(0.6 if c == "(" else 1.25 if c == "-" else 1 for c in own) + 0.25
        out[k] = (
            f'<span style="display:inline-block;text-align:left;width:{left + right + 0.25:g}ch;'
            f'text-indent:{indent:g}ch">{out[k]}</span>'
        )
    return out


def _html_grid(grid: Grid, first: bool, last: bool) -> list[str]:
    width = len(grid.align)
    full = [row.cells for row in grid.rows if len(row.cells) == width]
    columns = [_html_column([cells[k] for cells in full], grid.align[k]) for k in range(width)]
    bodies = zip(*columns, strict=True)

    def line(tag: str, cells: Sequence[str], style: str = "") -> str:
        parts = []
        for k, cell in enumerate(cells):
            runs_on = k == len(cells) - 1 and (k < width - 1 or grid.align == "ll")
            span = f' colspan="{width - k}"' if runs_on else ""
            place = "left" if runs_on else f"{_ALIGN[grid.align[k]]};white-space:nowrap"
            parts.append(
                f'<{tag}{span} style="padding:0.15em 0.7em;border:none;vertical-align:top;'
                f'text-align:{place}{style}">{cell}</{tag}>'
            )
        return f'<tr style="background:none">{"".join(parts)}</tr>'

    rule = ";border-top:1px solid"
    edges = f"border-top:{2 if first else 1}px solid" + (";border-bottom:2px solid" if last else "")
    layout = "border-collapse:collapse;table-layout:auto;width:100%;margin:0 0 0.5em"
    lines = [f'<table style="{layout};{edges}">']
    if grid.header:
        lines += [
            "<thead>",
            *(line("th", list(map(_html, row))) for row in grid.header),
            "</thead>",
        ]
    lines.append("<tbody>")
    for k, row in enumerate(grid.rows):
        style = rule if row.rule or (k == 0 and grid.header) else ";padding-top:0.6em" * row.gap
        cells = next(bodies) if len(row.cells) == width else list(map(_html, row.cells))
        lines.append(line("td", cells, style + ";font-style:italic" * (len(row.cells) == 1)))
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
    fitted = "width:0;min-width:100%;margin:0.4em 0"
    if document.title:
        lines.append(f'<p style="{fitted};text-align:center"><b>{_html(document.title)}</b></p>')
    for k, grid in enumerate(document.grids):
        lines += _html_grid(grid, k == 0, k == len(document.grids) - 1)
    notes = list(map(_html, document.notes))
    if notes and not document.wide:
        notes = ["<i>Notes:</i> " + " ".join(notes)]
    lines += [f'<p style="{fitted};font-size:85%;text-align:left">{note}</p>' for note in notes]
    return "\n".join([*lines, "</div>"]) + "\n"


def _csv(cell: Cell) -> str:
    if isinstance(cell, Number):
        return str(cell).replace(",", "")
    content = "" if cell == DASH else one_line(cell).replace(NO_BREAK, " ")
    # A spreadsheet would run such text as a formula.
    return f"'{content}" if content.lstrip().startswith(("=", "+", "-", "@")) else content


def to_csv(document: Document) -> str:
    """Comma-separated values, every line with the same number of fields."""
    rows: list[Sequence[Cell]] = [[document.title]] if document.title else []
    for grid in document.grids:
        rows += [*grid.header, *(row.cells for row in grid.rows)]
    rows += [[note] for note in document.notes]
    width, out = max(map(len, rows)), io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        [*map(_csv, row), *[""] * (width - len(row))] for row in rows
    )
    return out.getvalue()
