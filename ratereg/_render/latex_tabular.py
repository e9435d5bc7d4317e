"""One block of a table as a LaTeX tabular that is as wide as the line."""

from .blocks import HANGING_INDENT, Block, BodyRow, Cell
from .document import Span
from .latex_text import inline


def em(length: float) -> str:
    """A length as LaTeX source."""
    return f"{round(length, 3):g}em"


def _indented(text: str, indent: float) -> str:
    return rf"\hspace*{{{em(indent)}}}{text}" if round(indent, 3) else text


def _stack(lines: list[str], position: str, align: str) -> str:
    """Lines one above the other, with the top or the bottom one on the row's baseline."""
    if len(lines) == 1:
        return lines[0]
    rows = r"\\".join(lines)
    return rf"\begin{{tabular}}[{position}]{{@{{}}{align}@{{}}}}{rows}\end{{tabular}}"


def _label(cell: Cell, italic: bool = False) -> str:
    """An entry of the first column, whose later lines are indented."""
    lines = list(map(inline, cell.lines))
    if italic:
        lines = [rf"\emph{{{line}}}" for line in lines]
    lines[1:] = [_indented(line, HANGING_INDENT) for line in lines[1:]]
    return _indented(_stack(lines, "t", "l"), cell.offset)


def _row_line(texts: list[str]) -> str:
    return " & ".join(texts) + r" \\"


def _header_row(block: Block, cells: list[Cell]) -> list[str]:
    """A row of headings, and the rules under those that span columns."""
    texts = []
    rules = ""
    for cell in cells:
        lines = list(map(inline, cell.lines))
        align = block.grid.align[cell.first]
        if isinstance(cell.entry, Span):
            texts.append(rf"\multicolumn{{{cell.span}}}{{c}}{{{_stack(lines, 'b', 'c')}}}")
            stop = cell.first + cell.span
            trim = "l" if stop == len(block.widths) else "lr"
            rules += rf"\cmidrule({trim}){{{cell.first + 1}-{stop}}}"
        elif cell.first in block.widened:
            # LaTeX would give all that a spanning heading needs to the last of its columns.
            width = em(block.widths[cell.first])
            texts.append(rf"\makebox[{width}][{align}]{{{_stack(lines, 'b', align)}}}")
        else:
            texts.append(_stack(lines, "b", align))
    return [_row_line(texts), rules] if rules else [_row_line(texts)]


def _body_cell(block: Block, cell: Cell) -> str:
    lines = list(map(inline, cell.lines))
    if cell.span > 1:
        return rf"\multicolumn{{{cell.span}}}{{l@{{}}}}{{{_stack(lines, 't', 'l')}}}"
    if cell.box:
        return rf"\makebox[{em(cell.box)}][l]{{{_indented(lines[0], cell.offset)}}}"
    return _stack(lines, "t", block.grid.align[cell.first])


def _body_row(block: Block, body_row: BodyRow) -> list[str]:
    """A row, after the rule or the gap above it."""
    row, (label, *cells) = body_row
    lines = []
    if row.rule:
        lines.append(r"\midrule")
    elif row.gap:
        lines.append(r"\addlinespace")
    if row.is_heading:
        texts = [rf"\multicolumn{{{label.span}}}{{@{{}}l@{{}}}}{{{_label(label, italic=True)}}}"]
    else:
        texts = [_label(label), *(_body_cell(block, cell) for cell in cells)]
    if block.grid.is_labelled_text:
        texts.append("")
    return [*lines, _row_line(texts)]


def tabular(block: Block, opens: bool, closes: bool) -> list[str]:
    """The lines of a block. A heavy rule stands above it if it ``opens`` a table, and so below."""
    stretch = r"@{\extracolsep{\fill}}"
    if block.grid.is_labelled_text:
        # An empty third column takes the spare width, so that the texts stay beside their labels.
        columns = rf"@{{}}l@{{\quad}}l{stretch}l@{{}}"
    else:
        columns = f"{stretch}{block.grid.align}@{{}}"
    lines = [rf"\begin{{tabular*}}{{\linewidth}}{{{columns}}}"]
    lines.append(r"\toprule" if opens else r"\midrule")
    for cells in block.header:
        lines += _header_row(block, cells)
    if block.header:
        lines.append(r"\midrule")
    for body_row in block.body:
        lines += _body_row(block, body_row)
    if closes:
        lines.append(r"\bottomrule")
    return [*lines, r"\end{tabular*}"]
