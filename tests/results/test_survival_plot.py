"""plot_survival: what is drawn, where it is drawn, and the reports of four real trials."""

import io
import itertools
import pickle

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import quiet, study
from numpy.testing import assert_allclose

import ratereg

pytestmark = quiet


def made_up_trial(arms=2, n=280):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"z": np.arange(n) % arms, "x": rng.normal(size=n)})
    death = rng.exponential(20 + 5 * d.z)
    leaving = rng.uniform(5, 60, n)
    return d.assign(t=np.minimum(death, leaving), e=death <= leaving)


def fitted(arms=2, n=280, **options):
    return ratereg.fit_survival("t ~ z", made_up_trial(arms, n), event="e", horizon=30, **options)


def curves(ax):
    return {line.get_label(): line for line in ax.lines if line.get_drawstyle() == "steps-post"}


def height(line, time):
    return line.get_ydata()[np.searchsorted(line.get_xdata(), time, side="right") - 1]


def visible_ticks(ax):
    low, high = ax.get_xlim()
    return [label for label in ax.get_xticklabels() if low <= label.get_position()[0] <= high]


def at_risk(ax):
    """Each arm's numbers at risk, by time."""
    ax.figure.draw_without_rendering()
    return [
        {label.get_position()[0]: label.get_text() for label in visible_ticks(row)}
        for row in ax.child_axes
    ]


def words(ax):
    return " ".join(text.get_text().replace("\n", " ") for text in ax.texts)


def assert_legible(figure):
    """All text is inside the figure, and none overlaps other text."""
    figure.draw_without_rendering()
    texts = []
    for ax in figure.axes:
        texts += [*ax.texts, ax.xaxis.label, ax.yaxis.label, ax.title, *visible_ticks(ax)]
        for row in ax.child_axes:
            texts += visible_ticks(row)
    boxes = [(text.get_text(), text.get_window_extent()) for text in texts if text.get_text()]
    page = figure.bbox.padded(1)
    assert [t for t, box in boxes if not (page.contains(*box.p0) and page.contains(*box.p1))] == []
    pairs = itertools.combinations(boxes, 2)
    assert [(a[0], b[0]) for a, b in pairs if a[1].padded(-1).overlaps(b[1])] == []


def test_a_small_trial_by_hand():
    d = pd.DataFrame({"z": [0] * 4 + [1] * 4, "t": [1, 2, 3, 4] * 2, "e": [1, 0, 1, 0] * 2})
    ax = ratereg.plot_survival(ratereg.fit_survival("t ~ z", d, event="e", horizon=2))
    control = curves(ax)["Control"]
    assert_allclose(control.get_xydata(), [[0, 1], [1, 0.75], [3, 0.375], [4, 0.375]])
    marks = next(line for line in ax.lines if line.get_marker() == "|")
    assert_allclose(marks.get_xydata(), [[2, 0.75], [4, 0.375]])
    # Greenwood's variances of the logarithm are 1/12 and 1/12 + 1/2.
    lows = [0.375, 0.75] * np.exp(-1.959964 * np.sqrt([7 / 12, 1 / 12]))
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(band[:, 1]), [*lows, 1], rtol=1e-6)
    assert [2, 2] in [list(line.get_xdata()) for line in ax.lines]
    assert "not adjusted for covariates" in words(ax)


def test_the_numbers_at_risk_follow_the_ticks():
    d = made_up_trial().assign(w=lambda d: np.exp(d.x / 4))
    ax = ratereg.plot_survival(ratereg.fit_survival("t ~ z", d, event="e", horizon=9, weights="w"))
    ax.set_xticks([0, 12, 24, 36], ["0", "1", "2", "3"])
    ax.set_xlim(0, 30)
    ax = pickle.loads(pickle.dumps(ax))
    expected = [{t: str((arm.t >= t).sum()) for t in (0, 12, 24)} for _, arm in d.groupby("z")]
    assert at_risk(ax) == expected

    def centres(axes):
        return [label.get_window_extent().intervalx.mean() for label in visible_ticks(axes)]

    assert_allclose(centres(ax.child_axes[1]), centres(ax), atol=1)


def test_every_result_of_a_fit_gives_the_same_curves():
    d = made_up_trial(3)
    options = {"event": "e", "horizon": 30}
    risk = ratereg.fit_survival("t ~ z * x", d, measure="risk", **options)
    results = [
        risk.using(estimator="ols").relative("odds").contrast("z[T.2] - z[T.1]"),
        ratereg.fit_many("t ~ z", d, measure="hazard", **options)["t"],
    ]
    expected = 1 - risk.using(estimator="unadjusted").arm_means
    for res in results:
        lines = curves(ratereg.plot_survival(res)).values()
        assert_allclose([height(line, 30) for line in lines], expected)


def test_anything_else_is_refused():
    d = made_up_trial()
    with pytest.raises(ValueError, match=r"Pass one entry.*'t'"):
        ratereg.plot_survival(ratereg.fit_many("t ~ z", d, event="e", horizon=30))
    for other in (ratereg.fit("t ~ z", d), ratereg.fit("t ~ z", d).relative(), [fitted()], d):
        with pytest.raises(ValueError, match="needs the results of fit_survival"):
            ratereg.plot_survival(other)
    assert plt.get_fignums() == []


def test_text_stays_text():
    labels = {0: "_none", 1: r"$5 or $\x10", "t": "$t^$", "Number at risk": "$n_$", "q": "?"}
    with pytest.warns(ratereg.RateregWarning, match="Nothing matches 'q' in"):
        ax = ratereg.plot_survival(fitted(), labels=labels)
    svg = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg, format="svg")
    counts = [svg.getvalue().count(f">{text}<") for text in list(labels.values())[:4]]
    assert counts == [2, 2, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("label", ["{}", "Arm {}, with " + "weekly visits and " * 7 + "W" * 70])
def test_seven_arms_are_legible_in_grey(label):
    ax = ratereg.plot_survival(fitted(7), labels={k: label.format(k) for k in range(7)})
    assert len({str(line._unscaled_dash_pattern) for line in curves(ax).values()}) == 7
    assert_legible(ax.figure)


@pytest.mark.slow
@pytest.mark.parametrize("layout", [None, "tight", "constrained"])
def test_in_a_grid(layout):
    figure, axes = plt.subplots(2, 2, figsize=(8, 8), layout=layout)
    for ax, arms in zip(axes.flat, (2, 3, 4, 2), strict=True):
        assert ratereg.plot_survival(fitted(arms), ax) is ax
        ax.set_title("A panel")
    assert figure.axes == list(axes.flat)
    assert_legible(figure)


def test_limits_that_the_user_set_or_shares_are_kept():
    rare = made_up_trial().assign(t=lambda d: d.t / 2, e=lambda d: d.e & (d.t < 1))
    res = ratereg.fit_survival("t ~ z", rare, event="e", measure="hazard")
    _, (left, right) = plt.subplots(1, 2, sharex=True, sharey=True)
    ratereg.plot_survival(fitted(), left)
    limits = left.axis()
    assert ratereg.plot_survival(res, right).axis() == limits
    _, ax = plt.subplots(subplot_kw={"xlim": (0, 10), "ylim": (0.2, 1)})
    assert ratereg.plot_survival(res, ax).axis() == (0, 10, 0.2, 1)


@pytest.mark.slow
def test_a_large_trial_gives_a_small_file():
    ax = ratereg.plot_survival(fitted(n=100_000))
    pdf = io.BytesIO()
    ax.figure.savefig(pdf, format="pdf")
    assert len(pdf.getvalue()) < 150_000
    assert "a selection of the censoring times" in words(ax)
    assert_legible(ax.figure)


def report(res, **labels):
    """A trial's main table, as text, and its figure."""
    ax = ratereg.plot_survival(res, labels=labels)
    assert_legible(ax.figure)
    return str(ratereg.table(res, style="medical")), ax


def test_colon():
    options = {"event": "status", "measure": "hazard", "control": "Obs", "cov_type": "HC0"}
    table, ax = report(ratereg.fit_survival("time ~ rx", study("colon.csv"), **options))
    # By R's coxph and survfit.
    assert "0.97 (0.78 to 1.21)" in table and "0.69 (0.55 to 0.87)" in table
    observed, _, combined = at_risk(ax)
    assert [observed[day] for day in (0, 1000, 2000, 3000)] == ["315", "211", "141", "6"]
    assert [combined[day] for day in (0, 1000, 2000, 3000)] == ["304", "227", "170", "7"]


def test_pbc():
    options = {"event": "I(status == 2)", "competing": "I(status == 1)", "measure": "risk"}
    res = ratereg.fit_survival("time ~ trt", study("pbc.csv"), horizon=3650, control=2, **options)
    table, ax = report(res, **{"2": "Placebo", "1": "D-penicillamine"})
    # By R's survfit.
    risks = {name: height(line, 3650) for name, line in curves(ax).items()}
    assert risks == pytest.approx({"Placebo": 0.5140397001, "D-penicillamine": 0.5423608796})
    assert ax.get_ylabel() == "Cumulative incidence"
    assert "51.4" in table and "54.2" in table


def test_actg175():
    options = {"event": "cens", "horizon": 900, "measure": "risk"}
    res = ratereg.fit_survival("days ~ arms", study("actg175.csv"), **options)
    table, ax = report(res, days="Days since randomization")
    # By R's survfit.
    risks = [1 - height(line, 900) for line in curves(ax).values()]
    assert risks[:2] == pytest.approx([0.3498687894, 0.1805492915]) and len(risks) == 4
    assert "35.0" in table and "18.1" in table


def test_opt():
    options = {"event": "Preg.ended...37.wk", "horizon": 259, "strata": "Clinic", "control": "C"}
    res = ratereg.fit_survival(
        "GA.at.outcome ~ Group", study("opt.csv"), measure="hazard", **options
    )
    table, ax = report(res, C="Control", T="Periodontal treatment")
    # As published by Michalowicz et al. (2006).
    assert "0.93 (0.63 to 1.37)" in table
    assert "standardized over Clinic" in words(ax)
    assert ax.get_ylim()[0] > 0.75 and ax.get_xlim()[1] > 300


def test_axes_that_are_too_low_warn_and_the_advice_is_enough():
    trial = {"arm": [0, 1, 2, 3] * 90, "days": [2, 4, 6, 6, 9] * 72, "died": [1, 1, 0] * 120}
    res = ratereg.fit_survival("days ~ C(arm)", trial, event="died", measure="hazard")
    figure = plt.figure(figsize=(3.3, 2.5))
    with pytest.warns(ratereg.RateregWarning, match="inches taller") as caught:
        ratereg.plot_survival(res, ax=figure.add_subplot())
    inches = float(str(caught[0].message).split("at least ")[1].split()[0])
    ratereg.plot_survival(res, ax=plt.figure(figsize=(3.3, 2.5 + inches)).add_subplot())
