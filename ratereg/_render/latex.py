"""Rendering a document as LaTeX that needs only the booktabs package."""

import operator
import re
import textwrap
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import reduce

from .._base.messages import Note, listing, warn
from .document import (
    MINUS,
    NO_BREAK,
    Document,
    Entry,
    Grid,
    Leaf,
    Letters,
    Marked,
    Number,
    Raw,
    Row,
    Span,
    Superscript,
    has_spans,
    leaves,
    lines_of,
    merge_spans,
    one_line,
    unmarked,
)
from .pagination import PAGE_WIDTH, STUB_WIDTH, column_widths, paginate, split_columns, split_rows

_SYMBOLS = {
    "−": "-", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty",
    "′": "'", "√": r"\surd", "∆": r"\Delta", "ο": "o", "ς": r"\varsigma", "λ": r"\lambda",
    "Λ": r"\Lambda",
}  # fmt: skip
for _letter in "αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΥΦΨΩ":
    _name = unicodedata.name(_letter).split()[-1].lower()
    _SYMBOLS[_letter] = "\\" + (_name.capitalize() if _letter.isupper() else _name)

_ESCAPES = {
    **{c: "\\" + c for c in "&%$#_{}"},
    # After \\ or a rule, a bare [ or * would be read as an argument.
    **{c: "{" + c + "}" for c in "[]*"},
    **{c: rf"\ensuremath{{{symbol}}}" for c, symbol in _SYMBOLS.items()},
    **{c: rf"\textsubscript{{{k}}}" for k, c in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    "–": "--",
    # Punctuation that pdflatex lacks is replaced by the closest character that it has.
    **{"‗": r"\_", "‛": "`", "‟": "``", "‣": "•", "․": ".", "‥": "..", "‧": "·"},
    NO_BREAK: "~",
}
# Beyond Latin letters and common punctuation, pdflatex has no glyphs without further packages.
_UNSUPPORTED = re.compile(r"[^\x00-\u017f\u0218-\u021b\u2010-\u2030€™←→↑↓]|[ĦħĸĿŀŉŦŧſ]")

# With this many columns, headings and column gaps are narrower, so that the table need not shrink.
_MANY_COLUMNS = 8
# A width, in characters, that no heading reaches.
_NEVER_WRAP = 10**6

_PREAMBLE = r"""\documentclass[11pt]{article}
\ifdefined\Umathchar\usepackage{fontspec}\else\usepackage[T1]{fontenc}\usepackage{lmodern}\fi
\usepackage[margin=1in]{geometry}
\usepackage{booktabs}
\usepackage{graphicx}
\pagestyle{empty}
\begin{document}
"""


def escape(text: str) -> str:
    """Escape text so that LaTeX prints it literally. `Raw` text is not escaped."""
    if isinstance(text, Raw):
        return "{" + text + "}" if text.lstrip().startswith(("[", "*")) else str(text)
    text = unicodedata.normalize("NFC", one_line(text))
    # Two hyphens or commas would form a ligature.
    pieces = re.split(r"(?<=-)(?=[-–])|(?<=,)(?=,)", text)
    escaped = "{}".join("".join(_ESCAPES.get(c, c) for c in piece) for piece in pieces)
    # A single quote inside a word is an apostrophe, and should be typeset as one.
    return re.sub(r"(?<=\w)\\textquotesingle\{\}(?=\w)", "'", escaped)


def _math(text: str) -> str:
    """Convert a formatted number to math-mode source."""
    text = re.sub(r"e([+-]\d+)", lambda m: rf"{{\times}}10^{{{int(m[1])}}}", text)
    return text.replace(MINUS, "-").replace(",", "{,}").replace("<", "{<}")


def _stars(stars: str) -> str:
    """Math-mode source for significance stars."""
    return f"{{}}^{{{'*' * len(stars)}}}" if stars else ""


def _leaf(leaf: Leaf) -> str:
    if isinstance(leaf, Superscript):
        return rf"\textsuperscript{{{leaf}}}"
    if isinstance(leaf, Number):
        return f"${_math(''.join(leaf.halves()))}{_stars(leaf.stars)}$"
    return escape(leaf)


def _inline(entry: Entry) -> str:
    """Convert an entry to LaTeX, without padding."""
    return "".join(map(_leaf, leaves(entry)))


def _glyphs(entry: Number) -> tuple[Counter[str], Counter[str]]:
    """Count the glyphs on each side of the decimal point, treating all digits as equally wide."""
    left, right = entry.halves()
    left = re.sub(r"\d", "0", left).replace(MINUS, "-")
    right = re.sub(r"\d", "0", right)
    exponents = []
    if exponent := re.search(r"e[+-]\d+", entry.digits):
        # The whole power of ten counts as one glyph. A zero stays, since a leading one is dropped.
        right = re.sub(r"e[+-]0+", "", right)
        exponents.append(_math(re.sub("[1-9]", "1", exponent[0])))
    return Counter(left), Counter([*right, *exponents, *entry.stars])


def _phantom(glyphs: Counter[str]) -> str:
    """Blank space as wide as the glyphs."""
    text = ""
    for glyph in glyphs.elements():
        if glyph in ("-", ",", "<"):
            # The braces keep LaTeX from adding the space of an operator or of punctuation.
            text += f"{{{glyph}}}"
        elif glyph != "*":
            text += glyph
    text += _stars("*" * glyphs["*"])
    return rf"\phantom{{{text}}}" if text else ""


def _pad(numbers: list[Number], marks: list[Letters]) -> list[str]:
    """Pad numbers to the same width on each side of the decimal point, so that they line up."""
    lefts, rights = zip(*map(_glyphs, numbers), strict=True)
    # The union of counters has the largest count of each glyph.
    widest_left = reduce(operator.or_, lefts)
    widest_right = reduce(operator.or_, rights)
    padded = []
    for number, left, right in zip(numbers, lefts, rights, strict=True):
        before = _phantom(widest_left - left)
        after = _phantom(widest_right - right)
        body = _inline(number).strip("$")
        # The braces keep a minus that follows a phantom from being spaced as a subtraction.
        padded.append(f"${before}{{{body}}}{after}$" if before else f"${body}{after}$")
    return [
        text + rf"\rlap{{{_inline(Marked('', letters))}}}" if letters else text
        for text, letters in zip(padded, marks, strict=True)
    ]


def _wrapped(entry: Entry, width: int) -> str:
    """Wrap a heading at ``width`` characters, so that it does not widen its column."""
    lines = []
    for line in lines_of(entry):
        inner, letters = unmarked(line)
        texts = textwrap.wrap(
            one_line(inner), width, break_long_words=False, break_on_hyphens=False
        )
        if len(texts) < 2 or any(isinstance(part, Raw) for part in leaves(inner)):
            lines.append(_inline(line))
        else:
            lines += [*map(escape, texts[:-1]), _inline(Marked(texts[-1], letters))]
    if len(lines) == 1:
        return lines[0]
    return r"\begin{tabular}[b]{@{}c@{}}" + r"\\".join(lines) + r"\end{tabular}"


def _spanning_header(entries: Sequence[Entry]) -> list[str]:
    """A header row with headings that span columns, and the rules under those headings."""
    texts = []
    rules = ""
    for entry, first, width in merge_spans(entries):
        if isinstance(entry, Span):
            texts.append(rf"\multicolumn{{{width}}}{{c}}{{{_wrapped(entry.entry, 16 * width)}}}")
            trim = "l" if first + width == len(entries) else "lr"
            rules += rf"\cmidrule({trim}){{{first + 1}-{first + width}}}"
        else:
            texts.append(_inline(entry))
    return [_row_line(texts), rules]


def _row_line(texts: Sequence[str]) -> str:
    """One row of a tabular."""
    return " & ".join(texts) + r" \\"


def _heading_width(grid: Grid) -> int:
    """The number of characters at which a paper table's column headings are wrapped."""
    n_columns = len(grid.align)
    if n_columns < 4:
        return _NEVER_WRAP
    if grid.narrow and n_columns >= _MANY_COLUMNS:
        return 8
    return 16


def _header_lines(grid: Grid, wrap_at: int) -> list[str]:
    """The header rows and the rule under them. Headings are wrapped at ``wrap_at`` characters."""
    lines = []
    for entries in grid.header:
        if has_spans(entries):
            lines += _spanning_header(entries)
        else:
            lines.append(_row_line([_wrapped(entry, wrap_at) for entry in entries]))
    if grid.header:
        lines.append(r"\midrule")
    return lines


def _body_lines(grid: Grid, wrap_stub: bool) -> list[str]:
    """The body rows and the rules between them. With ``wrap_stub``, long row labels are wrapped."""
    full_rows = grid.full_rows(_inline, _pad, r"\quad ")
    lines = []
    for row in grid.rows:
        if row.rule:
            lines.append(r"\midrule")
        elif row.gap:
            lines.append(r"\addlinespace")
        if not grid.is_full(row):
            lines.append(_short_row(row, len(grid.align)))
            continue
        label, *texts = next(full_rows)
        if wrap_stub and len(str(row.entries[0])) > STUB_WIDTH:
            style = r"\raggedright\hangindent=1em"
            label = rf"\parbox[t]{{{STUB_WIDTH / 2:g}em}}{{{style} {label}\strut}}"
        lines.append(_row_line([label, *texts]))
    return lines


def _short_row(row: Row, n_columns: int) -> str:
    """A row whose last entry spans the remaining columns."""
    *texts, last = map(_inline, row.entries)
    if row.is_heading:
        spec = "@{}l"
        last = rf"\emph{{{last}}}"
    else:
        spec = r"p{0.76\linewidth}@{}"
    return _row_line([*texts, rf"\multicolumn{{{n_columns - len(texts)}}}{{{spec}}}{{{last}}}"])


def _full_width_tabular(grid: Grid, first: bool, last: bool) -> list[str]:
    """One grid of a summary. The first and the last grid get the top and bottom rules."""
    spec = r"lp{0.76\linewidth}" if grid.is_labelled_text else grid.align
    lines = [
        rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{spec}@{{}}}}",
        r"\toprule" if first else r"\midrule",
        *_header_lines(grid, _NEVER_WRAP),
        *_body_lines(grid, wrap_stub=False),
    ]
    if last:
        lines.append(r"\bottomrule")
    return [*lines, r"\end{tabular*}"]


def _full_width_report(document: Document) -> list[str]:
    """A summary: all of the grids at the full line width, followed by the notes."""
    lines = [r"\begin{center}", r"\small"]
    if document.title:
        lines.append(rf"\textbf{{{escape(document.title)}}}\par\smallskip")
    grids = [page for grid in document.grids for page in split_rows(grid)]
    for k, grid in enumerate(grids):
        lines += _full_width_tabular(grid, first=k == 0, last=k == len(grids) - 1)
        lines.append(r"\par\nointerlineskip")
    if document.notes:
        notes = "\\par\n".join(map(_inline, document.notes))
        lines += [r"\smallskip", rf"\parbox{{\linewidth}}{{\footnotesize\raggedright {notes}}}"]
    return [*lines, r"\end{center}"]


def _paper_tabular(grid: Grid, wrap_stub: bool) -> list[str]:
    """One piece of a paper table, at its natural width."""
    return [
        rf"\begin{{tabular}}{{@{{}}{grid.align}@{{}}}}",
        r"\toprule",
        *_header_lines(grid, _heading_width(grid)),
        *_body_lines(grid, wrap_stub),
        r"\bottomrule",
        r"\end{tabular}",
    ]


def _paper_table(document: Document) -> list[str]:
    """A table for a paper, continued over several pages if necessary."""
    grid = document.grids[0]
    widths = column_widths(grid, _heading_width(grid))
    too_wide = sum(widths) > PAGE_WIDTH
    pages = paginate(split_columns(grid, widths))
    lines = []
    for k, page in enumerate(pages):
        body = _stacked([_paper_tabular(piece, wrap_stub=too_wide) for piece in page])
        lines += _paper_page(document, body, first=k == 0, last=k == len(pages) - 1)
    return lines


def _stacked(tabulars: list[list[str]]) -> list[str]:
    """Put the tabulars of one page one above the other, in a single box."""
    first, *others = tabulars
    if not others:
        return first
    lines = [r"\begin{tabular}{@{}l@{}}", *first]
    for tabular in others:
        lines += [r"\\\addlinespace[1.5em]", *tabular]
    return [*lines, r"\end{tabular}"]


def _caption(document: Document, first: bool) -> list[str]:
    """The caption and the label. Later pages repeat the table's number, and have no label."""
    title = escape(document.title or "")
    if not first:
        return [rf"\addtocounter{{table}}{{-1}}\caption[]{{{title} (continued)}}"]
    lines = [rf"\caption{{{title}}}"]
    if document.label:
        lines.append(rf"\label{{{document.label}}}")
    return lines


def _paper_page(document: Document, body: list[str], first: bool, last: bool) -> list[str]:
    """One page of a table, shrunk to the line width if it is too wide and graphicx is loaded."""
    has_many_columns = len(document.grids[0].align) >= _MANY_COLUMNS
    tighten = r"\setlength{\tabcolsep}{4pt}" if has_many_columns else ""
    # The table is saved in box 0 and measured, so that the notes can take the table's width.
    lines = [rf"\sbox0{{{tighten}%", *body]
    lines[-1] += "}%"
    lines += [
        r"\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
        r"\begin{minipage}{\ifdim\wd0<0.5\linewidth 0.5\linewidth\else\wd0\fi}",
        r"\centerline{\usebox0}",
    ]
    if document.notes and last:
        notes = " ".join(map(_inline, document.notes))
        lines += [r"\smallskip", rf"\footnotesize\emph{{Notes:}} {notes}"]
    for footnote in document.footnotes:
        lines.append(rf"\par\footnotesize {_inline(footnote.line())}")
    lines.append(r"\end{minipage}")
    # Without a caption or a label there is no float, so users can put the fragment in their own.
    if document.title is None and document.label is None:
        return [r"\begin{center}", *lines, r"\end{center}"]
    caption = _caption(document, first)
    return [r"\begin{table}[htbp]", r"\centering", *caption, r"\smallskip", *lines, r"\end{table}"]


def render(document: Document, standalone: bool = False) -> str:
    """Render a fragment for ``input`` or, with ``standalone``, a complete document."""
    lines = _full_width_report(document) if document.wide else _paper_table(document)
    body = "\n".join(lines) + "\n"
    unsupported = list(dict.fromkeys(_UNSUPPORTED.findall(body)))
    if unsupported:
        message = (
            f"The table contains {listing(unsupported)}, which pdflatex cannot typeset without a "
            "package for that script. Include the fragment in a XeLaTeX or LuaLaTeX document whose "
            "font has these characters, or replace the names with labels=."
        )
        warn([Note("missing glyphs", message)])
    if standalone:
        return f"{_PREAMBLE}{body}\\end{{document}}\n"
    return "% Needs \\usepackage{booktabs}\n" + body
