"""Forest plots have the numbers of the tables, and their text stays text."""

import shutil

import matplotlib
import numpy as np
import pytest
from helpers import experiment, quiet
from matplotlib.text import Text
from numpy.testing import assert_allclose

import ratereg


@pytest.fixture
def data():
    frame = experiment(0, (200, 200, 200))
    sex = np.where(frame.x2 > 3, "Female", "Male")
    return frame.assign(event=frame.y > 12, sex=sex, views=1 + frame.x3)


@pytest.fixture
def two(data):
    return data[data.z < 2]


def texts(ax):
    ax.figure.canvas.draw()
    return [text for text in ax.figure.findobj(Text) if text.get_visible() and text.get_text()]


def subgroups(data):
    return [ratereg.fit_many("event ~ z", data, by=by).relative() for by in (None, "sex")]


def test_the_medical_plot_has_the_rows_and_the_cells_of_the_table(two):
    fits = subgroups(two)
    frame = ratereg.table(fits, style="medical").to_frame()
    ax = ratereg.plot_estimates(fits, style="medical")
    assert [label.get_text() for label in ax.get_yticklabels()] == frame.index.tolist()
    written = {}
    for text in ax.texts:
        if text.xycoords != "axes fraction":
            written.setdefault(text.xy[1], []).append(text.get_text())
    for row, cells in enumerate(frame.to_numpy()):
        assert sorted(written[row]) == sorted(cell for cell in cells if cell)
    expected = np.array([fit.conf_int().iloc[0] for many in fits for fit in many.values()])
    drawn = np.array([ends for ends in ax.collections[0].get_segments() if len(ends)])
    assert_allclose(drawn[..., 0], expected)
    assert drawn[:, 0, 1].tolist() == [0, 2, 3] and ax.get_xscale() == "log"


@quiet
@pytest.mark.parametrize("style", ["economics", "medical"])
def test_no_text_is_cut_off_or_runs_into_another(data, style):
    formulas = {"A long name for the first outcome": "event ~ z", "Score": "y ~ z"}
    ax = ratereg.plot_estimates(ratereg.fit_many(formulas, data, by="sex"), style=style)
    ax.figure.canvas.draw()
    shown = []
    for axes in ax.figure.axes:
        shown += [*axes.texts, *axes.get_yticklabels(), axes.xaxis.label]
        shown += [label for child in axes.child_axes for label in child.get_yticklabels()]
    boxes = [text.get_window_extent() for text in shown if text.get_text()]
    page = ax.figure.bbox.padded(1)
    assert all(page.contains(*box.min) and page.contains(*box.max) for box in boxes)
    assert not any(a.padded(-0.5).overlaps(b) for k, a in enumerate(boxes) for b in boxes[:k])


def test_risk_differences_are_drawn_in_percentage_points(two):
    res = ratereg.fit("event ~ z", two)
    ax = ratereg.plot_estimates(res, style="medical")
    assert_allclose(ax.lines[0].get_xdata(), 100 * res.params)
    assert ax.get_xlabel() == "Risk difference, percentage points"


@pytest.mark.parametrize("scale", [0.001, 1, 1000])
def test_a_plot_rounds_as_a_table_does(two, scale):
    fits = ratereg.fit_many("y ~ z", two.assign(y=scale * two.y), by="sex")
    frame = ratereg.table(fits, layout="outcomes", digits="auto", below="ci", stars=None).to_frame()
    expected = (frame.loc["y", "Effect"] + " " + frame.loc["y", "95% CI"]).str.replace("-", "−")
    (right_axis,) = ratereg.plot_estimates(fits).child_axes
    assert [label.get_text() for label in right_axis.get_yticklabels()] == expected.tolist()


def test_means_and_ratio_metrics_get_a_colour_for_each_arm(data):
    formulas = {"Mean": "y ~ z", "Rate": "y ~ z"}
    lifts = ratereg.fit_many(formulas, data, denominator={"Rate": "views"}).relative()
    ax = ratereg.plot_estimates(lifts)
    assert [text.get_text() for text in ax.get_legend().texts] == ["z = 1", "z = 2"]
    for k, line in enumerate(ax.lines[:2]):
        assert_allclose(line.get_xdata(), [res.params.iloc[k] for res in lifts.values()])
    assert_allclose(np.mean([line.get_ydata() for line in ax.lines[:2]], 0), [0, 1], atol=1e-12)


@quiet
@pytest.mark.parametrize("style", ["economics", "medical"])
def test_bounds_are_drawn_with_the_interval_of_the_effect(two, style):
    res = ratereg.fit_bounds("y ~ z", two.assign(y=two.y.mask(two.index % (4 + 5 * two.z) == 0)))
    ax = ratereg.plot_estimates(res, style=style, alpha=0.1)
    thin, thick = (lines.get_segments()[0][:, 0] for lines in ax.collections)
    assert_allclose(thin, res.interval(0.1))
    assert_allclose(thick, res.params)


@quiet
def test_an_axis_does_not_name_a_column_of_times(two):
    res = ratereg.fit_survival("y ~ z", two, event="event", measure="hazard")
    assert ratereg.plot_estimates(res).get_xlabel() == "Hazard ratio, with 95% confidence interval"
    by_sex = ratereg.fit_many({"death": "y ~ z"}, two, event="event", measure="hazard", by="sex")
    assert ratereg.plot_estimates(by_sex).get_xlabel().startswith("Hazard ratio for death, ")


@pytest.mark.parametrize("style", ["economics", "medical"])
def test_text_under_other_settings_of_matplotlib(two, style):
    fits = ratereg.fit_many({"$5 to $6": "I(-y) ~ z"}, two)
    with matplotlib.rc_context({"text.parse_math": False, "axes.unicode_minus": False}):
        shown = [text.get_text() for text in texts(ratereg.plot_estimates(fits, style=style))]
    assert "$5 to $6" in shown and not any("−" in text for text in shown)


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("latex") and shutil.which("dvipng")), reason="needs dvipng")
@pytest.mark.parametrize("style", ["economics", "medical"])
def test_text_is_escaped_for_latex(two, style):
    fits = ratereg.fit_many({"R&D_#1 <5": "I(-y) ~ z"}, two)
    with matplotlib.rc_context({"text.usetex": True}):
        shown = [text.get_text() for text in texts(ratereg.plot_estimates(fits, style=style))]
    assert any(r"R\&D\_\#1" in text for text in shown) and any(r"95\%" in text for text in shown)
