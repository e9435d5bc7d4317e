"""Random long and wide tables lose nothing in the PDF, whatever the article that includes them."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import quiet
from rendered import article, compiled, needs_latex

import ratereg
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
    footnote_letter,
)
from ratereg._render.table import Table

WORDS = [
    "of",
    "at",
    "WOMAC",
    "household",
    "income",
    "Haemoglobin",
    "mmHg",
    "in",
    "previous",
    "year",
]
FIGURE = r"\d+\.\d+"


class Article(NamedTuple):
    options: str
    preamble: str
    # The width of the line, rounded as a user would.
    width: float | None
    environment: str | None = None


ARTICLES = [
    Article("10pt", "", 4.8),
    Article("11pt", "", 5),
    Article("12pt,a4paper", r"\usepackage{setspace}\doublespacing", 5.4),
    Article("12pt", r"\usepackage[margin=1in]{geometry}", None),
    Article("10pt,twocolumn", "", 3.3),
    Article("11pt,twocolumn,a4paper", "", 3.1),
    Article("12pt", r"\usepackage[T1]{fontenc}\usepackage{lmodern,calc,array}", 5.4),
    Article("12pt,twocolumn", "", 6.5, "table*"),
]


def phrase(rng, most):
    return " ".join(rng.choice(WORDS, rng.integers(1, most + 1)))


def random_fits(rng, name):
    """A table from ratereg.table, and the words that mark its rows."""
    n_arms = rng.integers(2, 8)
    layout = rng.choice(["balance", "outcomes", "regression"])
    n_outcomes = rng.integers(2, 13 if layout == "regression" else 35)
    most_words = rng.choice([1, 4, 9])
    marks = [f"{name}r{k}x" for k in range(n_outcomes)]
    data = pd.DataFrame({"z": np.arange(30 * n_arms) % n_arms})
    formulas = {}
    for k, mark in enumerate(marks):
        values = rng.normal(size=len(data)) * 10.0 ** rng.integers(-1, 4)
        data[f"y{k}"] = values if rng.random() < 0.7 else values > 0
        formulas[f"{mark} {phrase(rng, most_words)}"] = f"y{k} ~ z"
    fits = ratereg.fit_many(formulas, data, treatment="z")
    caption = phrase(rng, 25) if rng.random() < 0.7 else None
    notes = f"{phrase(rng, 60)} {name}end"
    table = ratereg.table(fits, layout=str(layout), caption=caption, notes=notes)
    return table, [*marks, f"{name}end"]


def random_cell(rng, kind):
    a, b, c = (Number(f"{value:.2f}") for value in rng.normal(size=3) * 10.0 ** rng.integers(3))
    if kind == 0:
        return a._replace(stars="*" * rng.integers(4))
    if kind == 1:
        return MixedText((a, " (", b, ")"))
    if kind == 2:
        return MixedText((a, " (", b, " to ", c, ")"))
    return phrase(rng, 2)


def random_document(rng, name):
    """A table with panels, spanning headings and footnotes, and the words that mark its parts."""
    kinds = rng.integers(4, size=rng.integers(1, 12))
    letters = [footnote_letter(k) for k in range(rng.integers(1, 30))]
    most_words = rng.choice([1, 4, 12])

    def marked(entry, chance):
        return Marked(entry, (str(rng.choice(letters)),)) if rng.random() < chance else entry

    groups = [0, *np.cumsum(rng.random(len(kinds)) < 0.4)]
    spans = {group: Span(phrase(rng, 5), group) for group in groups}
    header = [
        ["", *(spans[group] for group in groups[1:])],
        ["Outcome", *(marked(TwoLines(phrase(rng, 3), "(N = 307)"), 0.2) for _ in kinds)],
    ]
    marks = [f"{name}r{k}x" for k in range(rng.integers(1, 60))]
    rows = []
    for mark in marks:
        if rng.random() < 0.1:
            rows.append(Row([marked(phrase(rng, 14), 0.2)], gap=bool(rows)))
        cells = [marked(random_cell(rng, kind), 0.03) for kind in kinds]
        label = marked(f"{mark} {phrase(rng, most_words)}", 0.2)
        rows.append(Row([label, *cells], indent=rng.random() < 0.3, rule=rng.random() < 0.03))
        if rng.random() < 0.2:
            rows.append(Row(["", *(random_cell(rng, 0) for _ in kinds)]))
    footnotes = [Footnote(letter, f"{phrase(rng, 15)} {name}f{letter}x") for letter in letters]
    grid = Grid(header, rows, "l" + "c" * len(kinds), groups=groups)
    notes = [phrase(rng, 40) for _ in range(rng.integers(4))]
    title = phrase(rng, 25) if rng.random() < 0.7 else None
    table = Table(Document([grid], title, notes, footnotes=footnotes))
    return table, marks + [f"{name}f{letter}x" for letter in letters]


def check_tables(seed, page, folder):
    rng = np.random.default_rng(seed)
    makers = [random_fits, random_document] * 2
    made = [make(rng, f"t{k}") for k, make in enumerate(makers)]
    fragments = [t.to_latex(width=page.width, environment=page.environment) for t, _ in made]
    boxes = compiled(article(fragments, page.options, page.preamble), folder, "-bbox")
    right_edge, bottom_edge = map(float, re.search(r'width="(\S+)" height="(\S+)"', boxes).groups())
    found = re.findall(r'xMin="(\S+)" yMin="(\S+)" xMax="(\S+)" yMax="(\S+)">(.*?)<', boxes)
    digit_widths = []
    for *corners, word in found:
        left, top, right, bottom = map(float, corners)
        assert 50 < left < right < right_edge - 50 and 50 < top < bottom < bottom_edge - 30, word
        if re.fullmatch(FIGURE, word):
            # In Computer Modern a point is 0.556 times as wide as a digit.
            digit_widths.append((right - left) / (len(word) - 0.444))
    # A digit of its 8-point font is 4.25 of TeX's points wide, or 4.234 of the PDF's.
    assert min(digit_widths) > 4.22
    text = " ".join(word for *_, word in found)
    assert [mark for _, marks in made for mark in marks if mark not in text] == []
    cells = " ".join(" ".join(table.to_frame().to_numpy().ravel()) for table, _ in made)
    assert not Counter(re.findall(FIGURE, cells)) - Counter(re.findall(FIGURE, text))


@pytest.mark.slow
@quiet
@needs_latex
@pytest.mark.parametrize("seed", range(2 * len(ARTICLES)))
def test_every_row_and_number_is_on_a_page_and_legible(seed, tmp_path):
    check_tables(seed, ARTICLES[seed % len(ARTICLES)], tmp_path)
