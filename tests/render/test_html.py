"""The layout of a table in HTML."""

import html
import re

import pytest
from helpers import experiment

import ratereg

# In widths of a digit: a bracket is narrower, and a minus sign wider.
WIDTHS = {"(": 0.6, "\N{MINUS SIGN}": 1.25}


@pytest.fixture(scope="module")
def res():
    data = experiment(0, (30, 20, 20))
    return ratereg.fit("y ~ z", data.assign(y=data.y - 250 * (data.z == 2)))


def test_decimal_points_line_up(res):
    pattern = r'<span style="[^"]*width:([\d.]+)ch;text-indent:([\d.]+)ch">(.*?)</span>'
    boxes = re.findall(pattern, ratereg.table(res, stats="N").to_html())
    assert len(boxes) == 4 and len({width for width, _, _ in boxes}) == 1
    points = set()
    for width, indent, content in boxes:
        left, right = html.unescape(re.sub("</?sup>", "", content)).split(".")
        point = float(indent) + sum(WIDTHS.get(c, 1) for c in left)
        points.add(round(point, 6))
        # A raised star takes more than half the room of a digit.
        assert point + len("." + right) - right.count("*") / 2 <= float(width)
    assert len(points) == 1


def test_numbers_have_a_true_minus_and_raised_stars(res):
    assert (
        f"&minus;{-res.params.iloc[1]:.3f}<sup>***</sup>" in ratereg.table(res, stats="N").to_html()
    )


def test_every_row_spans_all_columns(res):
    rows = re.findall("<tr.*</tr>", ratereg.table(res, layout="estimates").to_html())
    spans = [re.findall(r'<t[dh](?: colspan="(\d+)")?', row) for row in rows]
    assert {sum(int(span or 1) for span in row) for row in spans} == {3}
