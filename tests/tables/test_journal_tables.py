"""Tables and plots that need no editing: their width, decimals, headings and notes."""

import re

import numpy as np
import pytest
from helpers import experiment, footnotes, quiet, warned
from matplotlib import pyplot
from statsmodels.stats.multitest import multipletests

import ratereg


def words(table):
    return " ".join(str(table).split())


@pytest.fixture
def arms():
    data = experiment(0, (400,) * 7)
    return data.assign(event=data.y > 14, other=data.x2 > 3, grams=1000 * data.y)


def test_many_arms_get_rows(arms):
    fits = ratereg.fit_many("event + other ~ z", arms[arms.z < 4])
    frame = ratereg.table(fits, layout="outcomes", stars=None).to_frame()
    assert frame.columns.tolist() == ["Control", "Treated", "Effect", "SE", "p-value", "N"]
    assert frame.index.tolist()[:5] == ["event", "z = 1", "z = 2", "z = 3", "other"]
    events = arms.groupby("z").other.sum()
    assert frame.iloc[4].tolist() == [f"{events[0]}/400 ({events[0] / 400:.1%})", *[""] * 4, "1600"]
    assert frame.iloc[6, 1:3].tolist() == [
        f"{events[2]}/400 ({events[2] / 400:.1%})",
        f"{(events[2] - events[0]) / 400:.3f}",
    ]


@pytest.mark.parametrize(
    ("digits", "decimals"),
    [("auto", (0, 3)), ({"grams": 1}, (1, 3)), ({"Weight": 0, "Share": 2}, (0, 2))],
)
@pytest.mark.parametrize("layout", ["regression", "outcomes"])
def test_digits_by_outcome(arms, digits, decimals, layout):
    fits = ratereg.fit_many({"Weight": "grams ~ z", "Share": "event ~ z"}, arms[arms.z < 2])
    shown = words(ratereg.table(fits, layout=layout, digits=digits))
    for res, places in zip(fits.values(), decimals, strict=True):
        assert (
            f" {res.params['z']:.{places}f}*" in shown and f"({res.bse['z']:.{places}f})" in shown
        )


def test_a_mistake_in_digits_is_reported(trial):
    res = ratereg.fit("y ~ z", trial)
    assert "Nothing matches 'u' in digits=" in warned(ratereg.table, res, digits={"u": 1})[1][0]
    with pytest.raises(ValueError, match="digits=-1 is not valid"):
        ratereg.table(res, digits={"y": -1})


@pytest.mark.parametrize("layout", ["regression", "outcomes", "balance", "estimates", "tstats"])
def test_only_the_users_notes(trial, layout):
    res = ratereg.fit("y ~ z * x", trial)
    assert str(ratereg.table(res, layout=layout, auto_notes=False, notes="Mine.")).endswith(
        "=\nNotes: Mine."
    )
    assert "Notes" not in ratereg.table(res, layout=layout, auto_notes=False).to_latex()


def test_notes_list_nothing_twice(trial):
    formulas = {"A": "y ~ z + x + g + u", "B": "w ~ z + x + g", "C": "took ~ z + x + g"}
    fits = warned(ratereg.fit_many, formulas, trial)[0]
    table = ratereg.table(fits, layout="outcomes")
    assert words(table).count("x and g") == 1
    assert footnotes(table) == {"Also adjusted for u.": [("A", "")]}
    plain, both = (ratereg.fit("y ~ z", trial, **o) for o in ({}, {"strata": "g", "weights": "w"}))
    marked = footnotes(ratereg.table([plain, both, both]))
    assert marked == {"Stratified by g and weighted by w.": [("", "(2) y"), ("", "(3) y")]}


def test_a_name_replaces_the_raw_expression(trial):
    fits = ratereg.fit_many({"Log": "np.log(y) ~ z", "High": "I(y > 10) ~ z"}, trial)
    for results in (fits, {"High": fits["High"]}, {"High": [fits["High"]] * 2}):
        assert "High" in (text := words(ratereg.table(results))) and "y" not in re.findall(
            r"\w+", text
        )
    assert "I(y" not in ratereg.plot_estimates({"High": fits["High"].relative()}).get_xlabel()


def test_contrasts_have_their_names_and_no_control(made_up):
    res = ratereg.fit("y ~ arm", made_up).contrast({"Gap": [-1, 1]})
    for layout in ("regression", "outcomes", "estimates", "tstats"):
        text = words(ratereg.table(res, layout=layout))
        assert "Gap" in text and "relative to" not in text and "compares" not in text


@quiet
def test_only_estimates_in_one_unit_share_an_axis(arms):
    fits = ratereg.fit_many("grams + event + y + other ~ z", arms[arms.z < 2])

    def panels(results, **options):
        figure = ratereg.plot_estimates(results, **options).figure
        pyplot.close(figure)
        return [[label.get_text() for label in ax.get_yticklabels()] for ax in figure.axes]

    assert panels(fits) == [["grams"], ["event", "other"], ["y"]]
    assert panels(fits.standardized()) == panels(fits.relative()) == [list(fits)]
    assert len(panels([fits["grams"], fits["y"]])) == 2
    left, right = pyplot.subplots(1, 2)[1]
    assert len(panels(fits, ax=right)) == 4
    assert all(ax.get_position().x0 > left.get_position().x1 for ax in left.figure.axes[1:])


def test_standard_deviations_beside_the_means(trial):
    stats = ["Control mean", "Treated mean", "SD"]
    frame = ratereg.table(ratereg.fit("y ~ z", trial), layout="outcomes", stats=stats).to_frame()
    expected = [f"{y.mean():.3f} ({y.std():.3f})" for _, y in trial.groupby("z").y]
    assert frame.iloc[0, :2].tolist() == expected
    for formula, has_sd in (("y ~ z", True), ("I(y > 10) ~ z", False)):
        table = ratereg.table(ratereg.fit(formula, trial), layout="outcomes", stats=stats)
        assert ("Standard deviations" in str(table)) == has_sd


def test_an_effect_beside_bounds_keeps_the_statistics_of_each(trial):
    data = trial.assign(y=trial.y.drop([0, 2, 4, 6, 7]), pair=np.arange(200) % 50)
    fits = {
        "ITT": {"y": ratereg.fit("y ~ z", data, cluster="pair")},
        "Lee": {"y": ratereg.fit_bounds("y ~ z", data, cluster="pair")},
    }
    for ordered in (fits, dict(reversed(fits.items()))):
        stats = ["N", "Clusters", "Trimmed (%)"]
        row = ratereg.table(ordered, layout="outcomes", stats=stats).to_frame().iloc[0]
        assert (row["ITT N"], row["Lee N"], row["Clusters"]) == ("195", "200", "50")
        assert row["Lee Trimmed (%)"] == f"{100 * 3 / 99:.1f}"


@pytest.mark.slow
def test_means_and_ratio_metrics_of_one_call_share_their_columns_and_their_family(trial):
    formulas = {"A": "y ~ z", "B": "y ~ z", "C": "w ~ z"}
    lifts = ratereg.fit_many(formulas, trial, denominator={"B": "w", "C": "y"}).relative()
    table = ratereg.table(lifts, layout="outcomes", adjust="holm")
    frame, holm = table.to_frame(), multipletests(lifts.to_frame().p_value, method="holm")[1]
    assert frame["Ratio"].ne("").all() and len(frame.columns) == 6
    assert frame["Adjusted p"].tolist() == [f"{p:.3f}" if p >= 0.001 else "<0.001" for p in holm]
    assert footnotes(table)["The estimand is the rate ratio."] == [("B", ""), ("C", "")]


def test_each_note_cites_a_row_or_a_column_if_that_is_enough(trial):
    fits = ratereg.fit_many({"A": "y ~ z + x", "B": "w ~ z + u"}, trial)
    table = ratereg.table({"Raw": fits, "SD": fits.standardized()}, layout="outcomes")
    in_sds = "Effects are in standard deviations of the control arm's outcome."
    assert footnotes(table) == {
        in_sds: [("", "SD Standardized effect")],
        "Adjusted for x (OLS estimator).": [("A", "")],
        "Adjusted for u (OLS estimator).": [("B", "")],
    }


@pytest.mark.slow
def test_tables_that_could_mislead_draw_a_warning(trial):
    y, w = ratereg.fit_many("y + w ~ z", trial).values()
    (message,) = warned(ratereg.table, [y, w.relative()], adjust="holm")[1]
    assert "separate family" in message
    assert not warned(ratereg.table, [y, y.relative()], adjust="holm")[1]
    (message,) = warned(
        ratereg.table, ratereg.fit_many("y + w + u ~ z + g", trial), layout="balance"
    )[1]
    assert "shows the covariates ('g'), and not the outcomes" in message
    assert "shows nothing" in warned(ratereg.table, y, stats="Events")[1][0]
