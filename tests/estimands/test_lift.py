"""Lifts: ratios less one, which are printed in percent."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import experiment, general_notes, quiet, study, warned
from numpy.testing import assert_allclose
from scipy import stats

import ratereg


def visits(rates=(0.2, 0.25, 0.19), size=4000):
    """Arms with exactly these rates of visits."""
    arms = np.repeat(["control", "new", "other"][: len(rates)], size)
    visit = np.concatenate([np.arange(size) < round(rate * size) for rate in rates])
    return pd.DataFrame(
        {"arm": arms, "visit": visit.astype(int), "views": 1 + np.arange(len(arms)) % 3}
    )


def lifts(**options):
    return ratereg.fit("visit ~ arm", visits(**options), cov_type="HC0", dist="normal").relative(
        "lift"
    )


def test_a_lift_has_katz_interval_less_one():
    # Katz and others (1978): the log risk ratio has the variance 1/a - 1/n + 1/c - 1/m.
    res = lifts()
    error = np.sqrt(1 / 1000 + 1 / 800 - 2 / 4000)
    assert_allclose(res.params, [0.25, -0.05])
    assert_allclose(res.bse.iloc[0], error)
    assert_allclose(
        res.conf_int(0.1).iloc[0], 1.25 * np.exp(stats.norm.interval(0.9, 0, error)) - 1
    )
    assert_allclose(res.pvalues.iloc[0], 2 * stats.norm.sf(np.log(1.25) / error))
    assert isinstance(res, ratereg.typing.RelativeEffects)


@quiet
@pytest.mark.parametrize(
    "call",
    [
        lambda d: ratereg.fit("y ~ z * x1", d, dist="skew"),
        lambda d: ratereg.fit_ratio("y ~ z + x1", d, denominator="x2"),
        lambda d: ratereg.fit_glm("y ~ z + x1", d, family="poisson"),
        lambda d: ratereg.fit_survival("y ~ z", d, event="I(x2 > 1)", horizon=10),
    ],
)
def test_every_ratio_of_means_has_a_lift(call):
    res = call(experiment(sizes=(60, 50, 40)))
    ratio, lift = res.relative(), res.relative("lift")
    for a, b in [(ratio, lift), (ratio.contrast([[-1, 1]]), lift.contrast([[-1, 1]]))]:
        assert_allclose(b.params, a.params - 1)
        assert_allclose(b.conf_int(), a.conf_int() - 1)
        assert_allclose(b.using(dist="t").conf_int(), a.using(dist="t").conf_int() - 1)
        assert b.pvalues.equals(a.pvalues) and b.bse.equals(a.bse)


def test_a_summary_prints_percent():
    lines = str(lifts()).splitlines()
    new, other = (line.split() for line in lines if line.startswith("arm[T."))
    assert [new[1], *new[-2:]] == ["+25.0%", "+15.2%", "+35.7%"]
    assert [other[1], *other[-2:]] == ["-5.0%", "-13.1%", "+3.9%"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ["+25.0%***", "(0.042)"]),
        ({"below": "ci", "digits": 2}, ["+25.00%***", "[+15.16%, +35.68%]"]),
        ({"digits": 2}, ["+25.00%***", "(0.0418)"]),
        ({"digits": {"visit": 0}}, ["+25%***"]),
        ({"layout": "outcomes"}, ["+25.0%***", "[+15.2%, +35.7%]"]),
        ({"layout": "estimates"}, ["+25.0%"]),
        ({"style": "medical"}, ["−5.0% (−13.1% to +3.9%)"]),
    ],
)
def test_a_table_prints_percent(options, expected):
    cells = ratereg.table(lifts(), **options).to_frame().to_numpy().ravel()
    assert set(expected) <= set(cells)


def test_every_format_keeps_the_sign_and_the_percent_sign():
    table = ratereg.table(lifts(), below="ci")
    assert r"+25.0\%" in table.to_latex() and r"$-$5.0\%" in table.to_latex()
    assert "+25.0%" in table.to_markdown()
    assert ",+25.0%" in table.to_csv()
    assert "log ratio" in " ".join(general_notes(ratereg.table(lifts())))


def test_lifts_and_ratios_share_one_clause_on_their_errors():
    res = ratereg.fit("visit ~ arm", visits())
    note = general_notes(ratereg.table([res.relative("lift"), res.relative()]))[0]
    assert "for lifts and on the log scale for ratios, are in" in note


def test_no_lift_has_no_sign():
    assert ratereg.table(lifts(rates=(0.2, 0.2))).to_frame().iloc[0, 0] == "0.0%"


def test_a_tiny_lift_gets_more_decimals():
    noise = np.tile([-1.0, 1.0], 200)
    data = {"z": np.repeat([0, 1], 200), "y": np.repeat([1000, 1000.3], 200) + noise}
    res = ratereg.fit("y ~ z", data).relative("lift")
    assert ratereg.table(res).to_frame().iloc[0, 0] == "+0.03%***"
    assert "+0.030%" in str(res)


@pytest.mark.parametrize("style", ["economics", "medical"])
def test_lifts_of_means_and_of_ratio_metrics_share_an_axis_in_percent(style):
    metrics = {"Visits": "visit ~ arm", "Per view": "visit ~ arm"}
    fits = ratereg.fit_many(metrics, visits((0.2, 0.25)), denominator={"Per view": "views"})
    ax = ratereg.plot_estimates(fits.relative("lift"), style=style)
    ax.figure.canvas.draw()
    ticks = [tick.get_text() for tick in ax.get_xticklabels()]
    points, null = ax.lines
    plt.close(ax.figure)
    assert len(ax.figure.axes) == 1 and ax.get_xlabel().startswith("Lift")
    assert {"0%", "+20%"} <= set(ticks)
    assert list(null.get_xdata()) == [0, 0]
    assert_allclose(points.get_xdata(), fits.relative().to_frame().estimate - 1)


def test_a_lift_of_negative_means_warns_of_its_sign():
    res = ratereg.fit("I(-visit) ~ arm", visits())
    assert warned(res.relative)[1] == []
    (message,) = warned(res.relative, "lift")[1]
    assert "a positive lift a fall" in message


def test_hillstroms_visits():
    # From the counts of 3,894 visits in 21,307 and 2,262 in 21,306, by Katz's interval.
    res = ratereg.fit("visit ~ treatment", study("hillstrom.csv"), control="No E-Mail")
    shown = ratereg.table(res.relative("lift"), below="ci", stars=None).to_frame()
    assert shown.iloc[:2, 0].tolist() == ["+72.1%", "[+64.0%, +80.6%]"]
