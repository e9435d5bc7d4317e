"""Rendering a document as LaTeX that needs only the booktabs package."""

import operator
import re
import textwrap
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import reduce

from .._base.messages import Note, listing, warn
from .document import NO_BREAK, Document, Entry, Grid, MixedText, Number, Raw, Span, one_line, spans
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
    return text.replace(",", "{,}").replace("<", "{<}")


def _stars(stars: str) -> str:
    return f"{{}}^{{{'*' * len(stars)}}}" if stars else ""


def _inline(entry: Entry) -> str:
    """Convert an entry to LaTeX, without padding."""
    if isinstance(entry, MixedText):
        return "".join(map(_inline, entry.parts))
    if isinstance(entry, Span):
        return _inline(entry.entry)
    if isinstance(entry, Number):
        return f"${_math(''.join(entry.halves()))}{_stars(entry.stars)}$"
    return escape(entry)


def _glyphs(entry: Number) -> tuple[Counter[str], Counter[str]]:
    """Count the glyphs on each side of the decimal point, treating all digits as equally wide."""
    left, right = (re.sub(r"\d", "0", half) for half in entry.halves())
    fraction, exponent = right, []
    if match := re.search(r"e[+-]\d+", entry.digits):
        fraction, exponent = re.sub(r"e[+-]0+", "", right), [_math(re.sub("[1-9]", "1", match[0]))]
    return Counter(left), Counter([*fraction, *exponent, *entry.stars])


def _phantom(glyphs: Counter[str]) -> str:
    """Blank space as wide as the glyphs."""
    stars = _stars("*" * glyphs.pop("*", 0))
    text = "".join(f"{{{g}}}" if g in ("-", ",", "<") else g for g in glyphs.elements()) + stars
    return rf"\phantom{{{text}}}" if text else ""


def _pad(numbers: list[Number]) -> list[str]:
    """Pad numbers to the same width on each side of the decimal point, so that they line up."""
    lefts, rights = zip(*map(_glyphs, numbers), strict=True)
    widest_left, widest_right = reduce(operator.or_, lefts), reduce(operator.or_, rights)
    cells = []
    for number, left, right in zip(numbers, lefts, rights, strict=True):
        before, after = _phantom(widest_left - left), _phantom(widest_right - right)
        body = _inline(number).strip("$")
        # The braces keep a minus that follows a phantom from being spaced as a subtraction.
        cells.append(f"${before}{{{body}}}{after}$" if before else f"${body}{after}$")
    return cells


def _wrapped(entry: Entry, width: int) -> str:
    """Wrap a heading at ``width`` characters, so that it does not widen its column."""
    parts = entry.parts if isinstance(entry, MixedText) else [entry]
    lines = textwrap.wrap(one_line(entry), width, break_long_words=False, break_on_hyphens=False)
    if len(lines) < 2 or any(isinstance(part, Raw) for part in parts):
        return _inline(entry)
    return r"\begin{tabular}[b]{@{}c@{}}" + r"\\".join(map(escape, lines)) + r"\end{tabular}"


def _spanning_header(entries: Sequence[Entry]) -> list[str]:
    """A header row with headings that span columns, and the rules under those headings."""
    cells, rules = [], ""
    for entry, first, width in spans(entries):
        if isinstance(entry, Span):
            cells.append(rf"\multicolumn{{{width}}}{{c}}{{{_wrapped(entry.entry, 16 * width)}}}")
            trim = "l" if first + width == len(entries) else "lr"
            rules += rf"\cmidrule({trim}){{{first + 1}-{first + width}}}"
        else:
            cells.append(_inline(entry))
    return [" & ".join(cells) + r" \\", rules]


def _heading_width(grid: Grid) -> int:
    """The number of characters at which a paper table's column headings are wrapped."""
    width = len(grid.align)
    return 10**6 if width < 4 else 8 if grid.narrow and width >= _MANY_COLUMNS else 16


def _tabular(grid: Grid, wide: bool, first: bool, last: bool, wrap_stub: bool = False) -> list[str]:
    """The lines of one tabular. The first and the last grid get the top and bottom rules."""
    width, full_rows = len(grid.align), grid.full_rows(_inline, _pad, r"\quad ")
    opening = rf"\begin{{tabular}}{{@{{}}{grid.align}@{{}}}}"
    if wide:
        spec = grid.align if grid.align != "ll" else r"lp{0.76\linewidth}"
        opening = rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{spec}@{{}}}}"
    lines = [opening, r"\toprule" if first else r"\midrule"]
    wrap_at = 10**6 if wide else _heading_width(grid)
    for entries in grid.header:
        if spans(entries):
            lines += _spanning_header(entries)
        else:
            lines.append(" & ".join(_wrapped(entry, wrap_at) for entry in entries) + r" \\")
    lines += [r"\midrule"] if grid.header else []
    for row in grid.rows:
        lines += [r"\midrule"] if row.rule else [r"\addlinespace"] if row.gap else []
        if len(row.entries) == width:
            cells = list(next(full_rows))
            if wrap_stub and len(str(row.entries[0])) > STUB_WIDTH:
                style = r"\raggedright\hangindent=1em"
                cells[0] = rf"\parbox[t]{{{STUB_WIDTH / 2:g}em}}{{{style} {cells[0]}\strut}}"
        else:
            *cells, text = map(_inline, row.entries)
            spec, text = (r"p{0.76\linewidth}@{}", text) if cells else ("@{}l", rf"\emph{{{text}}}")
            cells.append(rf"\multicolumn{{{width - len(cells)}}}{{{spec}}}{{{text}}}")
        lines.append(" & ".join(cells) + r" \\")
    lines += [r"\bottomrule"] if last else []
    return [*lines, r"\end{tabular*}" if wide else r"\end{tabular}"]


def _full_width_report(document: Document) -> list[str]:
    """A summary: all of the grids at the full line width, followed by the notes."""
    lines = [r"\begin{center}", r"\small"]
    lines += [rf"\textbf{{{escape(document.title)}}}\par\smallskip"] if document.title else []
    grids = [page for grid in document.grids for page in split_rows(grid)]
    for k, grid in enumerate(grids):
        lines += [*_tabular(grid, True, k == 0, k == len(grids) - 1), r"\par\nointerlineskip"]
    if document.notes:
        notes = "\\par\n".join(map(_inline, document.notes))
        lines += [r"\smallskip", rf"\parbox{{\linewidth}}{{\footnotesize\raggedright {notes}}}"]
    return [*lines, r"\end{center}"]


def _paper_table(document: Document) -> list[str]:
    """A table for a paper, continued over several pages if necessary."""
    grid, lines = document.grids[0], []
    widths = column_widths(grid, _heading_width(grid))
    pages, too_wide = paginate(split_columns(grid, widths)), sum(widths) > PAGE_WIDTH
    for k, page in enumerate(pages):
        tabulars = [_tabular(block, False, True, True, too_wide) for block in page]
        lines += _paper_page(document, tabulars, k == 0, k == len(pages) - 1)
    return lines


def _paper_page(
    document: Document, tabulars: list[list[str]], first: bool, last: bool
) -> list[str]:
    """One page of a table, shrunk to the line width if it is too wide and graphicx is loaded."""
    # Without a caption or a label there is no float, so users can put the fragment in their own.
    is_float = document.title is not None or document.label is not None
    lines = [r"\begin{table}[htbp]", r"\centering"] if is_float else [r"\begin{center}"]
    if is_float:
        title = escape(document.title or "")
        repeated = rf"\addtocounter{{table}}{{-1}}\caption[]{{{title} (continued)}}"
        lines.append(rf"\caption{{{title}}}" if first else repeated)
        lines += [rf"\label{{{document.label}}}"] if document.label and first else []
        lines.append(r"\smallskip")
    tighten = r"\setlength{\tabcolsep}{4pt}" * (len(document.grids[0].align) >= _MANY_COLUMNS)
    body = [line for tabular in tabulars for line in [r"\\\addlinespace[1.5em]", *tabular]][1:]
    if tabulars[1:]:
        body = [r"\begin{tabular}{@{}l@{}}", *body, r"\end{tabular}"]
    lines += [rf"\sbox0{{{tighten}%", *body]
    lines[-1] += "}%"
    lines += [
        r"\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
        r"\begin{minipage}{\ifdim\wd0<0.5\linewidth 0.5\linewidth\else\wd0\fi}",
        r"\centerline{\usebox0}",
    ]
    if document.notes and last:
        notes = " ".join(map(_inline, document.notes))
        lines += [r"\smallskip", rf"\footnotesize\emph{{Notes:}} {notes}"]
    return [*lines, r"\end{minipage}", r"\end{table}" if is_float else r"\end{center}"]


def render(document: Document, standalone: bool = False) -> str:
    """Render a fragment for ``input`` or, with ``standalone``, a complete document."""
    lines = _full_width_report(document) if document.wide else _paper_table(document)
    body = "\n".join(lines) + "\n"
    if unsupported := list(dict.fromkeys(_UNSUPPORTED.findall(body))):
        message = (
            f"The table contains {listing(unsupported)}, which pdflatex cannot typeset without a "
            "package for that script. Include the fragment in a XeLaTeX or LuaLaTeX document whose "
            "font has these characters, or replace the names with labels=."
        )
        warn([Note("missing glyphs", message)])
    if standalone:
        return f"{_PREAMBLE}{body}\\end{{document}}\n"
    return "% Needs \\usepackage{booktabs}\n" + body
