"""The medical style of the outcomes layout. Counts and means are checked against pandas."""

import numpy as np
import pandas as pd
import pytest
from helpers import experiment, footnotes, general_notes, quiet, warned
from scipy import stats

import ratereg

ARMS = {0: "Placebo", 1: "Drug"}


def medical(results, **options):
    return ratereg.table(results, style="medical", **options)


def interval(res, decimals, factor=1, k=0):
    value, low, high = factor * np.array([res.params.iloc[k], *res.conf_int().iloc[k]])
    return f"{value:.{decimals}f} ({low:.{decimals}f} to {high:.{decimals}f})".replace("-", "−")


@pytest.fixture
def counts():
    """The events of Elmunzer et al. (2012), by arm and sex."""
    cells = [(0, "Female", 43, 247), (1, "Female", 20, 229), (0, "Male", 9, 60), (1, "Male", 7, 66)]
    parts = [
        pd.DataFrame({"arm": ARMS[arm], "sex": sex, "event": np.arange(size) < events})
        for arm, sex, events, size in cells
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.fixture
def patients():
    data = experiment(0, (150, 160, 140))
    names = data.z.map({0: "Placebo", 1: "Low", 2: "High"})
    rng = np.random.default_rng(0)
    data = data.assign(arm=names, event=data.y > 13, died=rng.random(450) < 0.7)
    return data.assign(days=100 * data.y, old=data.x2 > 3, site=rng.choice(["a", "b"], 450))


def test_a_difference_and_a_ratio_of_one_analysis(counts):
    fits = ratereg.fit_many({"Pancreatitis": "event ~ arm"}, counts)
    table = medical([fits, fits.relative()])
    assert table.to_frame().loc["Pancreatitis"].to_dict() == {
        "Placebo (N = 307)": "52 (16.9)",
        "Drug (N = 295)": "27 (9.2)",
        "Risk difference, points (95% CI)": "−7.8 (−13.1 to −2.4)",
        "Risk ratio (95% CI)": "0.54 (0.35 to 0.84)",
        "P value": "0.004",
    }
    assert "Outcome, n (%)" in str(table) and "*" not in str(table)
    assert "P values are for the risk difference" in general_notes(table)[-1]
    assert "-7.8 (-13.1 to -2.4)" in table.to_csv()


def test_subgroups_take_a_line_each(counts):
    overall = ratereg.fit_many("event ~ arm", counts).relative()
    by_sex = ratereg.fit_many("event ~ arm", counts, by="sex").relative()
    frame = medical([overall, by_sex], labels={"sex": "Sex"}).to_frame()
    assert frame.columns.tolist() == ["Placebo", "Drug", "Risk ratio (95% CI)", "P for interaction"]
    assert frame.reset_index().to_numpy().tolist() == [
        ["All patients", "52/307 (16.9)", "27/295 (9.2)", "0.54 (0.35 to 0.84)", ""],
        ["Sex", "", "", "", f"{by_sex.heterogeneity().p_value[0]:.2f}"],
        ["Female", "43/247 (17.4)", "20/229 (8.7)", "0.50 (0.30 to 0.83)", ""],
        ["Male", "9/60 (15.0)", "7/66 (10.6)", "0.71 (0.28 to 1.81)", ""],
    ]


@quiet
def test_different_measures_share_one_column(patients):
    data = patients[patients.z < 2]
    formulas = {"Death": "days ~ arm", "Days alive": "days ~ arm", "Score": "y ~ arm"}
    fits = ratereg.fit_many(
        formulas,
        data,
        event=dict.fromkeys(["Death", "Days alive"], "died"),
        measure={"Death": "hazard"},
        horizon={"Days alive": 1200},
    )
    frame = medical(fits).to_frame()
    assert frame.columns.tolist() == ["Placebo", "Low", "Measure", "Estimate (95% CI)", "P value"]
    assert frame["Measure"].tolist() == ["Hazard ratio", "RMST difference", "Mean difference"]
    expected = [interval(res, k) for res, k in zip(fits.values(), (2, 0, 2), strict=True)]
    assert frame["Estimate (95% CI)"].tolist() == expected
    low = data[data.z == 1]
    assert low.died.sum() == 106
    assert frame["Low"].tolist() == [
        "106/160 (66.3)",
        f"{fits['Days alive'].arm_means['Low']:.0f}",
        f"{low.y.mean():.2f} ({low.y.std():.2f})",
    ]


def test_a_measure_that_only_some_outcomes_have_gets_a_further_line(patients):
    data = patients[patients.z < 2]
    fits = ratereg.fit_many("event + y ~ arm", data)
    frame = medical([fits, fits["event"].relative()]).to_frame()
    assert frame.index.tolist() == ["event", "", "y"]
    assert frame["Measure"].tolist() == ["Risk difference, points", "Risk ratio", "Mean difference"]
    assert frame.iloc[1, :2].tolist() == ["", ""]


def test_analyses_of_different_rows_never_share_their_arms_or_p_value(counts):
    whole = ratereg.fit("event ~ arm", counts)
    women = ratereg.fit("event ~ arm", counts[counts.sex == "Female"]).relative()
    frame = medical([whole, women]).to_frame()
    assert frame["Placebo"].tolist() == ["52/307 (16.9)", "43/247 (17.4)"]
    assert frame["P value"].tolist() == [f"{res.pvalues.iloc[0]:.3f}" for res in (whole, women)]


def test_three_arms_get_columns(patients):
    res = ratereg.fit("event ~ arm", patients)
    row = medical(res).to_frame().iloc[0]
    for k, (arm, size) in enumerate([("High", 140), ("Low", 160)]):
        events = patients.event[patients.arm == arm]
        assert row[f"{arm} (N = {size})"] == f"{events.sum()} ({100 * events.mean():.1f})"
        assert row[f"{arm} vs Placebo Risk difference, points (95% CI)"] == interval(res, 1, 100, k)


@quiet
def test_each_comparison_has_its_own_subgroups_and_interaction(patients):
    fits = ratereg.fit_many("y ~ arm", patients, by="old")
    frame = medical(fits).to_frame()
    assert frame.index.tolist() == [
        label for arm in ("High", "Low") for label in (f"{arm} vs Placebo", "old", "No", "Yes")
    ]
    expected = [f"{p:.2f}" for p in fits.heterogeneity().p_value]
    assert frame.loc["old", "P for interaction"].tolist() == expected
    old = patients[patients.old]
    assert frame["N"].iloc[3] == str((old.arm != "Low").sum())
    assert frame["Treated"].iloc[7].startswith(f"{old.y[old.arm == 'Low'].mean():.2f} ")


@quiet
@pytest.mark.parametrize("layout", ["outcomes", "regression"])
def test_the_default_style_has_the_interactions_of_each_result_and_method(patients, layout):
    data = patients[patients.z < 2]
    both = [ratereg.fit_many("y ~ z + x1", data, by=by) for by in ("old", "site")]
    names = ["unadjusted", "ols"]
    table = ratereg.table(both, layout=layout, stats="Interaction p", estimators=names)
    frame = table.to_frame()
    frame = (
        frame.filter(like="Interaction p") if layout == "outcomes" else frame.loc["Interaction p"]
    )
    expected = [fits.using(estimator=e).heterogeneity().p_value[0] for fits in both for e in names]
    assert [cell for cell in np.ravel(frame) if cell] == [f"{p:.3f}" for p in expected]


@quiet
def test_a_caution_about_one_interaction_is_on_that_cell_alone(counts):
    data = counts.assign(site=np.where(counts.index < 3, "tiny", counts.index % 2))
    fits = [ratereg.fit_many("event ~ arm", data, by=by) for by in ("sex", "site")]
    assert footnotes(medical(fits)) == {
        "The test leaves out any subgroup without a confidence interval.": [
            ("site", "P for interaction")
        ],
    }
    assert "Not estimable" in medical(fits).to_frame().iloc[-1].tolist()
    (message,) = warned(ratereg.plot_estimates, fits, style="medical")[1]
    assert "'site', the test leaves out" in message and "sex" not in message


def test_an_interaction_without_subgroups_is_a_warning(counts):
    res = ratereg.fit("event ~ arm", counts)
    (message,) = warned(medical, res, stats="Interaction p")[1]
    assert "needs subgroups" in message


def test_the_users_options_win_over_the_style(counts):
    res = ratereg.fit("event ~ arm", counts)
    row = medical(res, digits=3, stars=(0.1, 0.05, 0.01), below="se").to_frame().iloc[0]
    expected = f"{100 * res.params.iloc[0]:.3f}*** ({100 * res.bse.iloc[0]:.3f})".replace("-", "−")
    assert row["Risk difference, points (SE)"] == expected


@pytest.mark.parametrize(
    ("p", "shown"),
    [(0.0004, "<0.001"), (0.0042, "0.004"), (0.0099, "0.010"), (0.046, "0.046"),
     (0.054, "0.054"), (0.534, "0.53"), (0.997, ">0.99")],
)  # fmt: skip
def test_p_values_as_medical_journals_round_them(p, shown):
    noise = np.tile([-1.0, 1.0], 50)
    shift = stats.norm.isf(p / 2) * np.sqrt(2 * noise.var(ddof=1) / 100)
    data = {"y": [*noise, *(noise + shift)], "z": np.repeat([0, 1], 100)}
    assert medical(ratereg.fit("y ~ z", data, dist="normal")).to_frame()["P value"].item() == shown


@quiet
def test_bounds_have_no_stars_and_show_the_interval_of_the_effect(patients):
    data = patients[patients.z < 2].assign(y=lambda d: d.y.mask(d.index % (4 + 5 * d.z) == 0))
    res = ratereg.fit_bounds("y ~ z", data)
    assert (res.pvalues < 0.01).all()
    for layout in ("regression", "outcomes", "tstats"):
        assert "*" not in str(ratereg.table(res, layout=layout))
    row = medical(res, alpha=0.1, digits=2).to_frame().iloc[0]
    expected = "{:.2f} to {:.2f} ({:.2f} to {:.2f})".format(*res.params, *res.interval(0.1))
    assert row["Lee bounds (90% CI)"] == expected and "P value" not in row


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"style": "medical", "layout": "regression"}, "only to layouts 'outcomes' and 'balance'"),
        ({"style": "lancet"}, "'medical'"),
        ({"median": ["y"]}, "only to layout 'balance'"),
    ],
)
def test_refusals(counts, options, message):
    with pytest.raises(ValueError, match=message):
        ratereg.table(ratereg.fit("event ~ arm", counts), **options)


def test_only_the_medical_style_rounds_half_up():
    # The percentages are exactly 12.25 and 7.25, and the second has no exact binary form.
    rows = np.arange(400)
    data = pd.DataFrame({"arm": np.repeat([0, 1], 400), "event": np.r_[rows < 49, rows < 29]})
    fits = ratereg.fit_many("event ~ arm", data)
    assert medical(fits).to_frame().iloc[0, :2].tolist() == ["49 (12.3)", "29 (7.3)"]
    assert "49/400 (12.2%)" in str(ratereg.table(fits, layout="outcomes"))


@quiet
def test_the_notes_explain_the_terms_that_the_table_uses(patients):
    notes = general_notes(medical(ratereg.fit_many("y ~ arm", patients), below="se"))
    assert notes[0] == "SD denotes standard deviation and SE standard error."
    assert "uses robust (HC2) standard errors and" in notes[-1]
    fits = ratereg.fit_many("days ~ arm + x1", patients, event="died", measure="hazard")
    notes = general_notes(medical(fits))
    assert "CI denotes confidence interval; hazard ratios are marginal Cox estimates" in notes[0]
    assert notes[1].endswith("the adjustment is fitted to Cox score residuals.")
