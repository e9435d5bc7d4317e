"""Rendering a document as LaTeX: the floats, captions and notes around its tabulars.

The lines and pages are broken here, for a line of a stated width. LaTeX then adapts the gaps
between columns and the size of the type to the line that it really has. Neither adds to the height.
"""

import numbers
from typing import Any, NamedTuple

from .._base.messages import Note, listing, warn
from .._base.options import choose, flag
from .blocks import POINTS_PER_EM, SMALLEST_GAP
from .document import Document
from .latex_tabular import em, tabular
from .latex_text import NEEDS_T1, UNSUPPORTED, prose
from .line_fitting import BREAKING_SETTINGS, SETTINGS, USUAL_GAP, Fitted, fit_to_line
from .pagination import (
    BLOCK_GAP,
    LEADING,
    NOTE_SIZE,
    Page,
    Paginator,
    note_paragraphs,
    prose_lines,
)

_POINTS_PER_INCH = 72.27
_DEFAULT_WIDTH = 6.5
_WIDTH_LIMITS = (1, 20)
# Widths are given roughly, such as 3.3 inches for a column of 3.18, so these points are left spare.
_SPARE_WIDTH = 9.0
# A column of a two-column article on A4 paper, in inches.
_NARROWEST_COLUMN = 3.05
# The article class has at least 541 points of text on letter paper, and a standalone page has 650.
_FRAGMENT_HEIGHT = 525.0
_STANDALONE_HEIGHT = 630.0
# A table that is no float fits beside any floats on its page if it is no taller than this.
_SHORT_TABLE = 180.0
# The em, the leading and the surrounding space of a caption in a document of 12 points.
_CAPTION_EM = 11.75
_CAPTION_LEADING = 14.5
_CAPTION_SPACE = 15.0
# A narrow table with notes is stretched to this many em, since the notes take its width.
_WIDTH_FOR_NOTES = 22.0

# Babel's shorthands would change users' text. In Czech the hyphen is one, and breaks \cmidrule.
_NO_SHORTHANDS = r"\catcode45=12 \ifdefined\languageshorthands\languageshorthands{none}\fi"
# LaTeX stops with an error after 50 floats without a finished page. Each float counts two cycles.
_FLUSH_FLOATS = r"\ifnum\deadcycles>40 \clearpage\fi"
# LaTeX fills the top of a page with floats, and then lets a tall box run off the bottom. So waiting
# floats are placed first, and an empty rule lets a page end after the floats that it already has.
_AVOID_FLOATS = (
    r"\par\ifinner\else\expandafter\ifx\csname @deferlist\endcsname\empty\else\clearpage\fi"
    r"\hrule height0pt\penalty0 \fi"
)
_SHRINK = [
    r"\ifdim\wd0>\linewidth",
    r"\PackageWarning{ratereg}{The table is wider than the line of \the\linewidth. "
    r"Write it again with that width in inches as width=}",
    r"\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
]


class _Widths(NamedTuple):
    """A table's widths in em: at its widest, before its type is reduced, and at its narrowest."""

    preferred: float
    crowded: float
    least: float


def _check_width(width: Any) -> float:
    if width is None:
        return _DEFAULT_WIDTH
    low, high = _WIDTH_LIMITS
    is_number = isinstance(width, numbers.Real) and not isinstance(width, bool)
    if not (is_number and low <= float(width) <= high):
        raise ValueError(
            f"width={width!r} is not valid. Give the width of the line in inches, from {low} to "
            f"{high}: about 6.5 for a page, or 3.2 for one of two columns."
        )
    return float(width)


def _widths(document: Document, fitted: Fitted, room: float) -> _Widths:
    least = fitted.width(SMALLEST_GAP)
    preferred = fitted.width(USUAL_GAP)
    if document.wide:
        preferred = room
    elif document.notes or document.footnotes:
        preferred = max(preferred, _WIDTH_FOR_NOTES)
    preferred = max(min(preferred, room), least)
    return _Widths(preferred, fitted.width(SETTINGS[-1].gap), least)


def _font(size: int) -> str:
    return rf"\fontsize{{{size}}}{{{LEADING[size]:g}}}\selectfont"


def _notes(document: Document, page: Page) -> list[str]:
    """The notes and the footnotes of a page."""
    paragraphs = [prose(note) for note in note_paragraphs(page.notes, document.wide)]
    if paragraphs and not document.wide:
        paragraphs[0] = rf"\emph{{Notes:}} {paragraphs[0]}"
    paragraphs += [prose(footnote.line()) for footnote in page.footnotes]
    if not paragraphs:
        return []
    style = rf"\vspace{{3pt}}{_font(NOTE_SIZE)}\raggedright"
    return [style, *(rf"{paragraph}\par" for paragraph in paragraphs)]


def _page_box(document: Document, page: Page, size: int, widths: _Widths) -> list[str]:
    """The tabulars and notes of a page, in one box that adapts to the width of the line."""
    lines = [rf"\linespread{{1}}{_font(size)}"]
    for smaller in range(size - 1, min(LEADING) - 1, -1):
        lines.append(rf"\ifdim\linewidth<{em(widths.crowded)} {_font(smaller)}\fi")
    lines += [
        rf"\dimen0={em(widths.preferred)} \ifdim\dimen0>\linewidth \dimen0=\linewidth\fi",
        rf"\ifdim\dimen0<{em(widths.least)} \dimen0={em(widths.least)}\fi",
        r"\sbox0{\begin{minipage}{\the\dimen0}",
        r"\frenchspacing\tabcolsep=0.1em \cmidrulekern=0.1em \def\arraystretch{1}",
    ]
    for k, block in enumerate(page.blocks):
        is_last = k == len(page.blocks) - 1
        # The grids of a summary form one table; the blocks of a split table each have their rules.
        if document.wide:
            lines += [*tabular(block, k == 0, is_last), r"\par\nointerlineskip"]
        else:
            gap = "" if is_last else rf"\vspace{{{BLOCK_GAP:g}pt}}"
            lines += [*tabular(block, True, True), rf"\par{gap}"]
    lines += _notes(document, page)
    return [*lines, r"\end{minipage}}", *_SHRINK, r"\makebox[\linewidth]{\usebox0}"]


def _has_caption(document: Document) -> bool:
    return not document.wide and (document.title is not None or document.label is not None)


def _caption(document: Document, first: bool) -> list[str]:
    """The caption and the label. Later pages repeat the table's number, and have no label."""
    title = prose(document.title or "")
    if document.wide and title and first:
        return [rf"{{\small\bfseries {title}\par}}\nopagebreak\smallskip"]
    if not _has_caption(document):
        return []
    if not first:
        return [rf"\addtocounter{{table}}{{-1}}\caption[]{{{title} (continued)}}\smallskip"]
    label = rf"\label{{{document.label}}}" if document.label else ""
    return [rf"\caption{{{title}}}{label}\smallskip"]


def _caption_height(document: Document, points: float) -> float:
    if document.title is None and document.label is None:
        return 0.0
    caption = f"Table 100: {document.title or ''} (continued)"
    return _CAPTION_SPACE + _CAPTION_LEADING * prose_lines(caption, points / _CAPTION_EM)


def _enclosed(lines: list[str], environment: str | None, height: float) -> list[str]:
    """Put the lines of one page in a float, or centre them."""
    if environment is None:
        before = [_AVOID_FLOATS] if height > _SHORT_TABLE else []
        return [*before, r"\begin{center}", _NO_SHORTHANDS, *lines, r"\end{center}"]
    # A float across two columns can stand only at the top of a page, or on a page of floats.
    placement = "tp" if environment == "table*" else "htbp"
    opening = [_FLUSH_FLOATS, rf"\begin{{{environment}}}[{placement}]", r"\centering"]
    return [*opening, _NO_SHORTHANDS, *lines, rf"\end{{{environment}}}"]


def _standalone(body: str, inches: float, environment: str | None) -> str:
    """A whole document whose line has the stated width, between margins of an inch."""
    options = "11pt,twocolumn" if environment == "table*" else "11pt"
    lines = [
        rf"\documentclass[{options}]{{article}}",
        r"\ifdefined\Umathchar\usepackage{fontspec}"
        r"\else\usepackage[T1]{fontenc}\usepackage{lmodern}\fi",
        rf"\usepackage[paperwidth={inches + 2:g}in,paperheight=11in,margin=1in]{{geometry}}",
        r"\usepackage{booktabs}",
        r"\usepackage{graphicx}",
        r"\pagestyle{empty}",
        r"\begin{document}",
        body + r"\end{document}",
    ]
    return "\n".join(lines) + "\n"


def _requirements(body: str, may_shrink: bool) -> str:
    """The comment that lists what a fragment needs."""
    needs = [r"\usepackage{booktabs}"]
    if may_shrink:
        needs.append(r"\usepackage{graphicx}")
    if UNSUPPORTED.search(body):
        needs.append(r"\usepackage{fontspec} and XeLaTeX or LuaLaTeX")
    elif NEEDS_T1.search(body):
        needs.append(r"\usepackage[T1]{fontenc}")
    return f"% Needs {' '.join(needs)}\n"


def _warnings(body: str, inches: float, too_wide: bool, too_tall: bool) -> list[Note]:
    notes = []
    if unsupported := list(dict.fromkeys(UNSUPPORTED.findall(body))):
        message = (
            f"The table contains {listing(unsupported)}, which pdflatex cannot typeset without a "
            "package for that script. Include the fragment in a XeLaTeX or LuaLaTeX document whose "
            "font has these characters, or replace the names with labels=."
        )
        notes.append(Note("missing glyphs", message))
    if too_wide:
        message = (
            f"The table does not fit a line of {inches:g} inches in type of 8 points, even with "
            "one column in each block. Shorten its labels, show fewer digits, or give a larger "
            'width= with environment="table*".'
        )
        notes.append(Note("table too wide", message))
    if too_tall:
        message = (
            "One row or note of the table, with its headings and footnotes, may be taller than a "
            "page, and would then be cut off. Shorten the text, or give a larger width=."
        )
        notes.append(Note("table too tall", message))
    return notes


def render(
    document: Document,
    standalone: bool = False,
    width: float | None = None,
    environment: str | None = None,
) -> str:
    """Render a fragment for ``input`` or a complete document, for a line of ``width`` inches."""
    standalone = flag("standalone", standalone)
    inches = _check_width(width)
    if environment is not None:
        environment = choose("environment", environment, ("table", "table*"))
    elif _has_caption(document):
        # Otherwise there is no float, so that users can put the fragment in their own.
        environment = "table"

    points = inches * _POINTS_PER_INCH
    fitted = fit_to_line(document.grids, points - _SPARE_WIDTH, SETTINGS + BREAKING_SETTINGS)
    size = fitted.setting.size
    room = fitted.setting.ems(points)
    widths = _widths(document, fitted, room)
    # Heights must hold on the narrowest line that the table may meet.
    is_width_known = standalone or width is not None
    narrowest = _POINTS_PER_INCH * (inches if is_width_known else _NARROWEST_COLUMN)
    narrowest_ems = narrowest / POINTS_PER_EM[NOTE_SIZE]
    height = _STANDALONE_HEIGHT if standalone else _FRAGMENT_HEIGHT
    paginator = Paginator(
        document,
        room=height - _caption_height(document, narrowest),
        size=size,
        note_width=max(widths.least, min(widths.preferred, narrowest_ems)),
    )
    pages = paginator.pages(fitted.blocks)

    lines = []
    for k, page in enumerate(pages):
        content = [*_caption(document, first=k == 0), *_page_box(document, page, size, widths)]
        lines += _enclosed(content, environment, paginator.height(page))
    body = "\n".join(lines) + "\n"
    too_tall = not all(map(paginator.fits, pages))
    warn(_warnings(body, inches, too_wide=widths.least > room, too_tall=too_tall))
    if standalone:
        return _standalone(body, inches, environment)
    return _requirements(body, may_shrink=widths.least > narrowest_ems) + body
