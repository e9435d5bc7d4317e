"""Awkward labels, and the means to read a table back from HTML or from a PDF."""

import html.parser
import re
import shutil
import subprocess

import pytest

from ratereg._render.document import (
    Document,
    Footnote,
    Grid,
    Marked,
    MixedText,
    Number,
    Row,
    Span,
    TwoLines,
)

ARMS = [
    "R&D #1",
    "<b>x</b>",
    "a|b",
    "~^{}\\",
    "[first]",
    "*star",
    "=1+1",
    "Crème ñ ø ł",
    "$5 -- $6 'q' `",
]
CAPTION, NOTE = "95% CI of a_b & <i>c</i>", "[a] 95% CI; κ ≥ 0.5 \\ #2"


class Text(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.text, self.tags = "", []
        self.feed(source)

    def handle_data(self, data):
        self.text += data

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)


needs_latex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="needs pdflatex and pdftotext",
)


def compiled(source, folder, *options, may_shrink=False):
    (folder / "table.tex").write_text(source, encoding="utf-8")
    run = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "table.tex"],
        cwd=folder,
        capture_output=True,
        text=True,
        errors="replace",
    )
    assert run.returncode == 0, run.stdout[-2000:]
    complaints = re.findall(".*(?:Overfull|too large).*", run.stdout)
    if not may_shrink:
        complaints += re.findall(".*ratereg Warning.*", run.stdout)
    assert not complaints, complaints
    command = ["pdftotext", *(options or ["-layout"]), "table.pdf", "-"]
    return subprocess.run(
        command, cwd=folder, capture_output=True, encoding="utf-8", check=True
    ).stdout


def squeezed(text):
    return "".join(text.split())


def medical_document():
    """A small table with every kind of entry."""
    effect = Span("Effect")
    header = [
        ["", "", effect, effect],
        ["Outcome, n (%)", Marked(TwoLines("Placebo", "(N = 307)"), ("a",)), "Score", "Risk"],
    ]
    events = MixedText((Number("52"), " (", Number("16.9"), ")"))
    interval = MixedText((Number("−7.8"), " (", Number("−13.1"), " to ", Number("−2.4"), ")"))
    starred = Marked(Number("0.5", stars="**"), ("a", "b"))
    rows = [
        Row([Marked("Death", ("b",)), events, Number("−11.25"), interval]),
        Row(["Stroke", Marked("", ("a",)), starred, ""], indent=True),
    ]
    footnotes = [Footnote("a", "As randomized."), Footnote("b", "From any cause & <i>.")]
    return Document([Grid(header, rows, "lccc")], "Outcomes", ["A note."], footnotes=footnotes)


def article(fragments, options="", preamble=""):
    """An article that loads exactly the packages that the fragments' first lines list."""
    first_lines = " ".join(fragment.partition("\n")[0] for fragment in fragments)
    packages = dict.fromkeys(re.findall(r"\\usepackage\S+", first_lines))
    opening = [rf"\documentclass[{options}]{{article}}", *packages, preamble, r"\begin{document}"]
    return "\n".join([*opening, *fragments, r"\end{document}"])
