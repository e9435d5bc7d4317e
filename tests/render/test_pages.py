"""Wide and long tables in LaTeX."""

import re
import subprocess

import pytest
from helpers import experiment, quiet
from rendered import compiled, needs_latex, squeezed

import ratereg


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
    assert sizes and min(sizes) > 8.5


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
