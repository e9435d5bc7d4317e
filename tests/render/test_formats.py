"""Users' text stays text in every format, and the LaTeX compiles."""

import csv
import html
import io
import re
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import experiment, quiet, warned
from rendered import ARMS, CAPTION, NOTE, Text, article, compiled, needs_latex, squeezed

import ratereg
from ratereg._render.document import (
    Document,
    Grid,
    Number,
    Raw,
    Row,
    Span,
)
from ratereg._render.table import Table

LAYOUTS = ["regression", "estimates", "tstats"]


@pytest.fixture(scope="module")
def fits():
    data = experiment(0, (60, 50))
    return {
        "Full": ratereg.fit("y ~ z * (x1 + x2)", data),
        "Short": ratereg.fit("y ~ z + x1", data),
    }


@pytest.fixture(scope="module")
def hostile():
    data = experiment(1, [14] * (len(ARMS) + 1))
    data = pd.DataFrame(
        {
            "gain_%": -data.y,
            "arm_#": data.z.map(dict(enumerate(["control", *ARMS]))),
            "x_$": data.x1,
        }
    )
    return ratereg.fit('Q("gain_%") ~ Q("arm_#") + Q("x_$")', data)


def test_each_format_is_written_as_utf8(hostile, tmp_path):
    table = ratereg.table(hostile)
    for name in ("latex", "html", "markdown", "text", "csv"):
        text = getattr(table, f"to_{name}")(tmp_path / name)
        assert (tmp_path / name).read_bytes() == text.encode() and text == getattr(
            table, f"to_{name}"
        )()
    assert hostile.to_latex(digits=2) == ratereg.table(hostile, digits=2).to_latex()
    assert "documentclass" not in table.to_latex()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_text_stays_text(hostile, layout):
    table = ratereg.table(hostile, layout=layout, caption=CAPTION, notes=NOTE)
    page, lines = Text(table.to_html()), table.to_markdown().splitlines()
    unescaped = html.unescape(re.sub(r"\\(.)", r"\1", "\n".join(lines)))
    for text in (page.text, unescaped, " ".join(table.to_text().split())):
        assert all(label in text for label in [*ARMS, CAPTION, NOTE])
    assert page.tags.count("b") == page.tags.count("i") == 1
    assert "<" not in "".join(lines)
    assert len({re.sub(r"\\.", "", line).count("|") for line in lines if line.startswith("|")}) == 1


def test_summary_text_stays_text(hostile):
    summary = hostile.summary(title=CAPTION, yname="=SUM(A1)")
    assert all(label in Text(summary.as_html()).text for label in [*ARMS, CAPTION, "x_$"])
    for source in (summary.as_csv(), ratereg.table(hostile).to_csv()):
        rows = list(csv.reader(io.StringIO(source)))
        assert len(set(map(len, rows))) == 1
        assert not any(cell.startswith("=") for row in rows for cell in row)
        assert any(cell.startswith("'=") for row in rows for cell in row)
        assert any(re.match(r"-\d", cell) for row in rows for cell in row)


def test_a_script_that_pdflatex_lacks_is_a_warning(fits):
    assert "XeLaTeX" in warned(ratereg.table(fits, labels={"z": "処置"}).to_latex)[1][0]


@pytest.mark.slow
@needs_latex
@pytest.mark.parametrize("layout", LAYOUTS)
def test_latex_compiles_with_its_numbers_and_labels(hostile, layout, tmp_path):
    table = ratereg.table(
        hostile,
        layout=layout,
        caption=CAPTION,
        notes=NOTE,
        label="tab:a_b",
        estimators=None if layout == "regression" else "ols",
    )
    text = squeezed(compiled(table.to_latex(standalone=True), tmp_path, "-raw"))
    numbers = re.findall(r"-?\d+\.\d+", table.to_frame().to_csv())
    assert len(numbers) >= len(ARMS) and any(number.startswith("-") for number in numbers)
    for part in [*ARMS, CAPTION, NOTE, *(number.replace("-", "−") for number in numbers)]:
        assert squeezed(part) in text


@pytest.mark.slow
@needs_latex
def test_every_character_compiles_or_is_warned_of(fits, tmp_path):
    def table(text):
        return ratereg.table(fits, notes=text).to_latex(standalone=True)

    candidates = [chr(code) for code in [*range(0xA1, 0x250), *range(0x2010, 0x2040)]]
    accepted = [c for c in candidates if not warned(table, c)[1]]
    assert set("‗‛‟‣․‥‧") < set(accepted)
    assert "é" in compiled(table(" ".join(accepted)), tmp_path)


@needs_latex
def test_summary_compiles(hostile, nsw, tmp_path):
    res = ratereg.fit("re78 ~ treat * (age + educ)", nsw)
    text = compiled(res.summary(title=CAPTION).as_latex(standalone=True), tmp_path)
    assert all(part in text for part in [CAPTION, f"{res.params.iloc[0]:.4f}", "P>|z|", "lei-ding"])
    text = squeezed(compiled(hostile.summary().as_latex(standalone=True), tmp_path))
    assert all(squeezed(label) in text for label in [*ARMS, "gain_%", "x_$"])


@needs_latex
def test_a_fragment_needs_only_booktabs(fits, tmp_path):
    data = experiment()
    tiny = ratereg.fit("y ~ z", data.assign(y=data.y * -1e-9))
    ratereg.table({**fits, "[a]": tiny}, caption="A", below="ci").to_latex(tmp_path / "a.tex")
    ratereg.table(
        fits, labels={"z": r"$\hat\beta$"}, caption=r"\emph{Raw}", raw_latex=True
    ).to_latex(tmp_path / "b.tex")
    (tmp_path / "c.tex").write_text(fits["Full"].summary().as_latex() + fits["Full"].to_latex())
    source = r"\documentclass{article}\usepackage{booktabs}\textwidth=6.5in"
    source += r"\begin{document}\input{a}\input{b}\input{c}\end{document}"
    text = squeezed(compiled(source, tmp_path))
    assert "Table2:Raw" in text and "β" in text and "×10−9" in text


@pytest.mark.slow
@needs_latex
@pytest.mark.parametrize("caption", [None, "Tall"])
def test_a_tall_table_continues_on_the_next_page(caption, tmp_path):
    res = ratereg.fit("y ~ z * x1", experiment(0, [25] * 13), treatment="z")
    table = ratereg.table(res, layout="tstats", caption=caption)
    for source in (table.to_latex(standalone=True), res.summary().as_latex(standalone=True)):
        assert compiled(source, tmp_path).lower().count("cross-fit  ") >= 12


@needs_latex
def test_decimal_points_line_up(tmp_path):
    data = experiment(0, (30, 30, 30))
    res = ratereg.fit("y ~ z", data.assign(y=data.y - 1234 * (data.z == 1) - 7 * (data.z == 2)))
    boxes = compiled(
        ratereg.table(res, stars=None, stats="N").to_latex(standalone=True), tmp_path, "-bbox"
    )
    words = re.findall(r'xMax="([\d.]+)"[^>]*>[−(]?\d+\.\d{3}(\)?)<', boxes)
    # All have three decimals, so they end at one place, or a parenthesis later.
    for closing in ("", ")"):
        ends = [float(end) for end, mark in words if mark == closing]
        assert len(ends) == 2 and abs(ends[0] - ends[1]) < 0.05


@pytest.mark.slow
@quiet
@needs_latex
def test_text_stays_text_in_levels_keys_and_contrasts(tmp_path):
    data = experiment(0, (90,) * 4).assign(g=np.resize(ARMS, 360), many=np.arange(360) % 20)
    baseline = ratereg.fit_many({ARMS[0] + "!": "C(g) ~ z", ARMS[1] + "!": "C(many) ~ z"}, data)
    contrasts = ratereg.fit_many("y ~ z", data).contrast(dict.fromkeys(ARMS, (1, -1, 0)))
    for table in (
        ratereg.table(baseline, layout="balance", stats="Joint test"),
        ratereg.table(contrasts, layout="outcomes"),
        ratereg.table(contrasts, stats="p-value"),
    ):
        page = Text(table.to_html())
        pdf = squeezed(compiled(table.to_latex(standalone=True), tmp_path, "-raw"))
        assert all(label in page.text and squeezed(label) in pdf for label in ARMS)
        assert "b" not in page.tags and "<" not in table.to_markdown()


@pytest.mark.slow
@needs_latex
@pytest.mark.parametrize("language", ["spanish", "czech", "french", "ngerman"])
def test_babel_changes_no_number_and_no_label(language, tmp_path):
    if subprocess.run(["kpsewhich", f"{language}.ldf"], capture_output=True).returncode:
        pytest.skip(f"needs babel's {language}")
    label = 'a:b; "a <<c>> d-e?\xa0n'
    header = [["", Span("Both"), Span("Both")], ["", "A", "B"]]
    rows = [Row([label, Number("2,484.771"), Number("0.001", before="<")])]
    fragment = Table(Document([Grid(header, rows, "lcc")], "x-y", label="tab:a-b")).to_latex()
    preamble = rf"\usepackage[T1]{{fontenc}}\usepackage{{lmodern}}\usepackage[{language}]{{babel}}"
    source = article([fragment, r"See \ref{tab:a-b}."], preamble=preamble)
    compiled(source, tmp_path)
    text = compiled(source, tmp_path)
    assert "2,484.771" in text and "<0.001" in text and "See 1." in text
    assert label.replace("\xa0", " ") in text


@pytest.mark.slow
@needs_latex
def test_the_first_line_lists_all_that_a_fragment_needs(tmp_path):
    def fragment(text):
        return Table(Document([Grid([], [Row([text, "1"])], "lc")])).to_latex()

    assert fragment("month").startswith("% Needs \\usepackage{booktabs}\n")
    assert "miesiąc" in compiled(
        article([fragment("miesiąc")], preamble=r"\usepackage{lmodern}"), tmp_path
    )
    by_first_line = {}
    for code in [*range(0x21, 0x250), *range(0x2010, 0x2040), *map(ord, "€™←→↑↓αΩ≤₂")]:
        source, messages = warned(fragment, chr(code))
        if not messages:
            by_first_line.setdefault(source.partition("\n")[0], []).append(chr(code))
    assert len(by_first_line) == 2
    for characters in by_first_line.values():
        compiled(article([fragment(" ".join(characters))]), tmp_path, may_shrink=True)


@needs_latex
def test_long_labels_in_latex_of_the_users_own_are_wrapped(tmp_path):
    label = Raw(r"The effect $\hat\tau + 1$ of \textbf{one more} year on " * 3 + "all")
    grid = Grid([["", "A"]], [Row([label, Number("1.5")])], "lc")
    fragment = Table(Document([grid])).to_latex(width=3.2)
    assert compiled(article([fragment], "twocolumn"), tmp_path).count("one more") == 3
