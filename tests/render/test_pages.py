"""Wide and long tables in LaTeX."""

import re
import subprocess

import numpy as np
import pytest
from helpers import experiment, quiet, study, warned
from rendered import article, compiled, needs_latex, squeezed

import ratereg
from ratereg._render.document import (
    Document,
    Footnote,
    Grid,
    Marked,
    MixedText,
    Number,
    Row,
)
from ratereg._render.table import Table


@pytest.fixture
def arms():
    data = experiment(0, (400,) * 7)
    return data.assign(event=data.y > 14, other=data.x2 > 3, grams=1000 * data.y)


WIDE = {
    "arms": lambda d: ratereg.table(ratereg.fit_many("event + other ~ z", d), layout="outcomes"),
    "balance": lambda d: ratereg.table(ratereg.fit("y ~ z + x1 + other", d), layout="balance"),
    "columns": lambda d: ratereg.table([ratereg.fit("grams ~ z", d[k:]) for k in range(14)]),
    "headings": lambda d: ratereg.table(
        {
            name: ratereg.fit_many({"A long description of the outcome " * 2: "event ~ z"}, rows)
            for name, rows in d[d.z < 2].groupby(d.index[d.z < 2] % 4)
        },
        layout="outcomes",
    ),
}


@pytest.mark.slow
@needs_latex
@pytest.mark.parametrize("make", WIDE.values(), ids=WIDE)
def test_a_wide_table_keeps_every_cell_at_a_legible_size(arms, make, tmp_path):
    table = make(arms)
    text = squeezed(compiled(table.to_latex(standalone=True), tmp_path)).replace("−", "-")
    figures = re.findall(r"\d+\.\d+", table.to_frame().to_csv())
    assert figures and all(figure in text for figure in figures)
    command = ["pdftotext", "-bbox", "table.pdf", "-"]
    boxes = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    found = re.findall(r'xMin="(\S+)" \S+ xMax="(\S+)" \S+>\((\d\.\d{3}|\d{3}\.\d{3})\)<', boxes)
    # In Latin Modern a digit is 0.5 em wide, a point 0.278 and a parenthesis 0.389.
    sizes = [(float(b) - float(a)) / (len(word) / 2 + 0.556) for a, b, word in found]
    # The em of its 8-point font is 8.5 of TeX's points, of which 72.27 make an inch.
    assert sizes and min(sizes) > 8.49 * 72 / 72.27


@quiet
def test_a_page_never_ends_inside_an_estimate_or_before_an_indented_row():
    data = experiment(0, (20,) * 12, 5)
    by_outcome = ratereg.table(
        ratereg.fit_many("x1 + x2 + x3 + x4 ~ z", data, treatment="z"), layout="outcomes"
    )
    for table in (
        by_outcome,
        ratereg.table(ratereg.fit("y ~ z", experiment(0, (5,) * 30), treatment="z")),
    ):
        pages = re.findall(r"(?s)\\midrule\n(.*?)\\bottomrule", table.to_latex())
        assert len(pages) > 1 and not any(
            page.lstrip().startswith(("&", r"\quad")) for page in pages
        )


def plain_grid(n_rows, n_columns, label="Row", **options):
    header = [["", *(f"Column{k}x" for k in range(n_columns))]]
    rows = [Row([f"{label} {k}x", *[Number("1234.567")] * n_columns]) for k in range(n_rows)]
    return Grid(header, rows, "l" + "c" * n_columns, **options)


def blocks(source):
    """The numbers of the columns in each tabular of a `plain_grid`."""
    tabulars = source.split(r"\begin{tabular*}")[1:]
    return [[int(k) for k in re.findall(r"Column(\d+)x", tabular)] for tabular in tabulars]


def test_columns_are_split_evenly_and_only_when_needed():
    table = Table(Document([plain_grid(1, 6)]))
    assert blocks(table.to_latex()) == [[0, 1, 2, 3, 4, 5]]
    assert blocks(table.to_latex(width=3.3)) == [[0, 1, 2], [3, 4, 5]]


def test_groups_stay_together_and_a_wide_one_keeps_to_itself():
    def split(groups):
        grid = plain_grid(1, len(groups), groups=["label", *groups])
        return blocks(Table(Document([grid])).to_latex(width=3.5))

    assert split("aabbbb") == [[0, 1], [2, 3, 4, 5]]
    assert split("aaaaaabb") == [[0, 1, 2], [3, 4, 5], [6, 7]]


def test_a_repeated_column_is_in_each_block_that_has_room():
    def split(groups):
        grid = plain_grid(1, len(groups), groups=["label", *groups])
        grid = grid._replace(repeated=[len(groups)])
        return blocks(Table(Document([grid])).to_latex(width=3.5))

    assert split("aabbbb") == [[0, 1, 5], [2, 3, 4, 5]]
    assert split("abbbbb") == [[0, 5], [1, 2, 3, 4]]
    assert split("aaaabbbbb") == [[0, 1, 2, 3], [4, 5], [6, 7, 8]]


@quiet
def test_seven_arms_stay_apart_from_their_differences(arms):
    table = ratereg.table(ratereg.fit("y ~ z + x1 + other", arms), layout="balance")
    first, *others = table.to_latex().split(r"\begin{tabular*}")[1:]
    assert first.count(r"\%)") >= 7 and "Difference" not in first
    assert others and not any(r"\%)" in block.partition(r"\bottomrule")[0] for block in others)


def test_a_difference_and_a_ratio_share_one_row():
    res = ratereg.fit("I(outcome == '1_yes') ~ rx", study("indomethacin.csv"))
    fits = {"Difference": {"Pancreatitis": res}, "Ratio": {"Pancreatitis": res.relative()}}
    assert ratereg.table(fits, layout="outcomes").to_latex().count(r"\toprule") == 1


def test_an_interval_breaks_only_to_avoid_a_split():
    interval = MixedText((Number("−7.8"), " (", Number("−13.1"), " to ", Number("−2.4"), ")"))
    grid = Grid([["", "A", "B", "C"]], [Row(["Death", *[interval] * 3])], "lccc")
    table = Table(Document([grid]))
    assert "7.8 (" in table.to_latex()
    narrow = table.to_latex(width=3.3)
    assert narrow.count(r"7.8\\(") == 3 and narrow.count(r"\toprule") == 1


def test_each_page_has_its_footnotes_and_repeats_the_panel():
    grid = plain_grid(60, 2)
    first, *middle, last = grid.rows
    rows = [
        Row(["Women"]),
        first._replace(entries=[Marked("First", ("b",)), *first.entries[1:]]),
        *middle,
        last._replace(entries=[Marked("Last", ("c",)), *last.entries[1:]]),
    ]
    grid = grid._replace(header=[["", Marked("A", ("a",)), "B"]], rows=rows)
    footnotes = [Footnote(letter, f"About {letter}.") for letter in "abc"]
    source = Table(Document([grid], "Long", ["General."], footnotes=footnotes)).to_latex()
    pages = source.split(r"\begin{table}")[1:]
    assert [re.findall(r"About (\w)", page) for page in pages] == [["a", "b"], ["a", "c"]]
    assert ["General." in page for page in pages] == [False, True]
    assert "Women (continued)" in pages[1]


@needs_latex
@pytest.mark.parametrize("options", ["10pt", "11pt,a4paper", "twocolumn"])
def test_no_row_is_lost_on_a_line_narrower_than_the_default(options, tmp_path):
    grid = plain_grid(70, 7, label="A label of thirty-eight characters")
    fragment = Table(Document([grid], "Long", ["Some words. " * 40 + "Finis."])).to_latex()
    text = compiled(article([fragment], options), tmp_path, may_shrink=True)
    assert "wider than the line" in (tmp_path / "table.log").read_text(errors="replace")
    assert text.count("1234.567") == 70 * 7 and "Finis." in text


@pytest.mark.slow
@needs_latex
def test_more_floats_than_latex_can_hold(tmp_path):
    fragment = Table(Document([plain_grid(30, 1)], "One of many")).to_latex()
    assert compiled(article([fragment] * 60), tmp_path).count("One of many") == 60


@needs_latex
def test_notes_longer_than_a_page(tmp_path):
    notes = [f"Note{k}x" + " and so on" * 30 for k in range(20)]
    fragment = Table(Document([plain_grid(3, 2)], "Wordy", notes)).to_latex(width=3.2)
    assert len(re.findall(r"Note\d+x", compiled(article([fragment], "twocolumn"), tmp_path))) == 20


@pytest.mark.slow
@needs_latex
def test_six_models_and_a_summary_fit_a_two_column_article(nsw, tmp_path):
    res = ratereg.fit("re78 ~ treat * (age + educ)", nsw)
    table = ratereg.table([res] * 6, caption="Six")
    across = table.to_latex(environment="table*")
    assert r"\begin{table*}" in across and across.count(r"\toprule") == 1
    fragments = [across, table.to_latex(width=3.3), res.to_latex(width=3.3)]
    fragments += [res.summary().as_latex(width=3.3), res.summary().as_latex(environment="table*")]
    estimate = table.to_frame().iloc[0, 0].strip("*")
    assert compiled(article(fragments, "twocolumn"), tmp_path).count(estimate) >= 13
    for options in ({"width": 3.3}, {"width": 9}, {"environment": "table*"}):
        boxes = compiled(table.to_latex(standalone=True, **options), tmp_path, "-bbox")
        paper = float(re.search(r'page width="(\S+)"', boxes)[1])
        assert paper == pytest.approx(72 * (options.get("width", 6.5) + 2), abs=0.1)


def test_a_table_that_cannot_fit_is_a_warning():
    wide = Grid([["", "A"]], [Row(["Label", Number("1234567890" * 3)])], "lc")
    assert (
        "does not fit a line of 2 inches" in warned(Table(Document([wide])).to_latex, width=2)[1][0]
    )
    tall = Document([plain_grid(1, 1)], notes=["word " * 2000])
    assert "taller than a page" in warned(Table(tall).to_latex)[1][0]


@pytest.mark.parametrize(
    "options",
    [
        *({"width": width} for width in (0, 240, "3.3in", True, np.nan)),
        {"environment": "figure"},
        {"standalone": "False"},
    ],
    ids=str,
)
def test_invalid_options(trial, options):
    res = ratereg.fit("y ~ z", trial)
    for write in (res.to_latex, ratereg.table(res).to_latex, res.summary().as_latex):
        with pytest.raises(ValueError, match=next(iter(options))):
            write(**options)


@needs_latex
def test_a_name_wider_than_the_line_is_broken(tmp_path):
    name = "long_name_" * 8
    grid = Grid([["", name]], [Row([name, Number("1.5")])], "lc")
    fragment = Table(Document([grid], name, [name])).to_latex(width=3.3)
    assert compiled(article([fragment], "twocolumn"), tmp_path).count("long") == 4 * 8
