"""Tables as Word files."""

import shutil
import subprocess
import sys

import docx
import pytest
from helpers import experiment
from rendered import ARMS, medical_document, squeezed

import ratereg
from ratereg._render.document import Document, Grid, Number, Row
from ratereg._render.table import Table


def written(table, folder):
    table.to_docx(folder / "table.docx")
    return docx.Document(str(folder / "table.docx"))


def numbers_table(n_rows, n_columns):
    header = [["", *(f"Arm{k}x" for k in range(n_columns))]]
    rows = [Row([f"Row{k}x", *[Number("-1234.567")] * n_columns]) for k in range(n_rows)]
    return Table(Document([Grid(header, rows, "l" + "c" * n_columns)], "Title", ["Finis."]))


def test_the_parts_of_a_table(tmp_path):
    word = written(Table(medical_document()), tmp_path)
    (table,) = word.tables
    assert [[cell.text for cell in row.cells] for row in table.rows] == [
        ["", "", "Effect", "Effect"],
        ["Outcome, n (%)", "Placebo\n(N = 307)a", "Score", "Risk"],
        ["Deathb", "52 (16.9)", "−11.25", "−7.8 (−13.1 to −2.4)"],
        ["Stroke", "a", "0.5**a,b", ""],
    ]
    assert table.cell(0, 2).grid_span == 2
    runs = table.cell(3, 2).paragraphs[0].runs
    assert [run.text for run in runs if run.font.superscript] == ["**", "a,b"]
    assert [bool(row._tr.xpath(".//w:tblHeader")) for row in table.rows] == [1, 1, 0, 0]
    assert all(row._tr.xpath(".//w:cantSplit") for row in table.rows)
    outer, inner = (table.cell(k, 0).paragraphs[0].paragraph_format.left_indent for k in (2, 3))
    assert inner > outer
    assert [paragraph.text for paragraph in word.paragraphs] == [
        "Outcomes",
        "Notes: A note.",
        "a\xa0As randomized.",
        "b\xa0From any cause & <i>.",
    ]


@pytest.mark.parametrize(
    ("n_columns", "is_landscape", "n_tables"), [(4, False, 1), (11, True, 1), (20, True, 2)]
)
def test_a_wide_table_turns_and_then_splits(n_columns, is_landscape, n_tables, tmp_path):
    word = written(numbers_table(1, n_columns), tmp_path)
    page = word.sections[0]
    assert (page.page_width > page.page_height) == is_landscape and len(word.tables) == n_tables
    line = page.page_width.pt - page.left_margin.pt - page.right_margin.pt
    for table in word.tables:
        assert sum(column.width.pt for column in table.columns) < line + 1


def test_text_stays_text(tmp_path):
    res = ratereg.fit("y ~ z", experiment())
    rows = dict.fromkeys([*ARMS, "a\x00b\x0bc\td\ufffee"], "x")
    word = written(ratereg.table(res, rows=rows, caption="<w:p>&\x01"), tmp_path)
    labels = [cell.text for cell in word.tables[0].columns[0].cells]
    assert {*ARMS, "a b c d e"} <= set(labels) and word.paragraphs[0].text == "<w:p>& "


def test_without_the_extra(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match="pip install python-docx"):
        numbers_table(1, 1).to_docx(tmp_path / "table.docx")


@pytest.mark.slow
@pytest.mark.skipif(
    not (shutil.which("soffice") and shutil.which("pdftotext")), reason="needs LibreOffice"
)
def test_the_header_repeats_and_no_number_breaks(tmp_path):
    numbers_table(70, 12).to_docx(tmp_path / "table.docx")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    convert = ["soffice", profile, "--headless", "--convert-to", "pdf", "table.docx"]
    subprocess.run(convert, cwd=tmp_path, capture_output=True, check=True)
    read = ["pdftotext", "-layout", "table.pdf", "-"]
    text = subprocess.run(read, cwd=tmp_path, capture_output=True, encoding="utf-8").stdout
    pages = text.rstrip("\f").split("\f")
    assert len(pages) > 1 and all("Arm11x" in page for page in pages)
    assert text.count("−1234.567") == 70 * 12 and squeezed(text).endswith("Finis.")
