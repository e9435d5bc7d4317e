"""Footnotes, headings of two lines and true minus signs, in every format."""

import pytest
from rendered import Text, compiled, medical_document, needs_latex, squeezed

from ratereg._render.document import (
    Document,
    Footnote,
    Grid,
    Marked,
    MixedText,
    Number,
    Row,
    TwoLines,
    footnote_letter,
    integer,
    with_thousands,
)
from ratereg._render.table import Table


@pytest.fixture
def table():
    return Table(medical_document())


def test_letters_go_on_after_z():
    assert [footnote_letter(k) for k in (0, 25, 26, 27, 52)] == ["a", "z", "aa", "ab", "ba"]


def test_text(table):
    lines = table.to_text().splitlines()
    assert "Placebo" in lines[4] and "(N = 307)[a]" in lines[5]
    assert lines[7].startswith("Death[b]") and lines[7].index(".25") == lines[8].index(".5**[a,b]")
    assert lines[-2:] == ["[a] As randomized.", "[b] From any cause & <i>."]


def test_csv(table):
    lines = table.to_csv().splitlines()
    assert "Placebo (N = 307)[a]" in lines[2] and ",-11.25," in lines[3]
    assert "−" not in table.to_csv() and lines[-2].startswith("[a] As randomized.,")


def test_markdown(table):
    text = table.to_markdown()
    assert "Deathᵇ" in text and "\n\nᵃ As randomized.\n" in text and "<" not in text


def test_html(table):
    assert "Placebo<br>(N = 307)<sup>a</sup>" in table.to_html()
    assert "From any cause & <i>." in Text(table.to_html()).text


def test_a_frame_has_no_letters(table):
    frame = table.to_frame()
    assert frame.loc["Death", "Placebo (N = 307)"] == "52 (16.9)"
    assert frame.loc["Stroke"].tolist() == ["", "0.5**", ""]


@needs_latex
def test_latex(table, tmp_path):
    text = squeezed(compiled(table.to_latex(standalone=True), tmp_path, "-raw"))
    for part in ["(N=307)a", "Deathb", "−11.25", "(−13.1to−2.4)", "bFromanycause&<i>."]:
        assert part in text


def test_thousands_separators_reach_headings_and_footnotes():
    header = [["", Marked(TwoLines("All", integer(12345)), ("a",))]]
    grid = Grid(header, [Row(["y", Marked(Number("−1234.5"), ("a",))])], "lc")
    footnote = Footnote("a", MixedText(("Of ", integer(2345), " rows.")))
    text = str(Table(with_thousands(Document([grid], footnotes=[footnote]))))
    assert "−1,234.5[a]" in text and "Of 2,345 rows." in text
