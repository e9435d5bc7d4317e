"""The test of the sample ratio, against SciPy's chi-squared test."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import footnotes, general_notes, numbers, pasted, quiet, remedies, study, warned
from scipy import stats

import ratereg


def arms_of(**sizes):
    rng = np.random.default_rng(0)
    arm = rng.permutation(np.repeat(list(sizes), list(sizes.values())))
    y, x = rng.uniform(1, 2, (2, len(arm)))
    return pd.DataFrame({"arm": arm, "y": y, "x": x, "g": np.arange(len(arm)) % 4})


def reported_p(res):
    return float(re.search(r"Sample ratio: +p = ([\d.]+)", str(res))[1])


def pearson(counts, shares):
    return round(stats.chisquare(counts, np.divide(shares, sum(shares)) * sum(counts)).pvalue, 4)


def mismatches(call, *args, **options):
    return [m for m in warned(call, *args, **options)[1] if "sample ratio mismatch" in m]


@quiet
@pytest.mark.parametrize(
    "call",
    [
        lambda d, **o: ratereg.fit("y ~ arm * x", d, **o),
        lambda d, **o: ratereg.fit("y ~ arm", dd.from_pandas(d.sort_values("arm"), 5), **o),
        lambda d, **o: ratereg.fit("y ~ arm", d, weights="g", strata=d.x > 1.5, **o).relative(),
        lambda d, **o: ratereg.fit_ratio("y ~ arm", d, denominator="x", **o),
        lambda d, **o: ratereg.fit_glm("y ~ arm + x", d, family="poisson", **o),
        lambda d, **o: ratereg.fit_quantile("y ~ arm", d, **o),
        lambda d, **o: ratereg.fit_survival("y ~ arm", d, event="I(g > 0)", measure="hazard", **o),
        lambda d, **o: ratereg.fit_many("y + x ~ arm", d, **o)["y"],
        lambda d, **o: ratereg.RegressionAdjustment(d.y, d.arm, d.x, **o).fit(),
        lambda d, **o: ratereg.RegressionAdjustment.from_formula("y ~ arm", d, **o).fit(),
    ],
)
def test_every_fit_tests_the_rows_before_any_are_dropped(call):
    data = arms_of(control=420, new=180, other=215)
    data.loc[(data.arm == "new") & (data.x < 1.4), "y"] = np.nan
    res = call(data, allocation={"other": 1, "control": 2, "new": 1})
    assert reported_p(res) == pearson([420, 180, 215], [2, 1, 1])
    assert np.array_equal(numbers(res), numbers(call(data)))
    assert "Sample ratio" not in str(call(data))
    assert len(mismatches(call, data, allocation="equal")) == 1


@pytest.mark.parametrize(("control", "warns"), [(552, False), (553, True)])
def test_the_warning_starts_at_one_in_a_thousand(control, warns):
    assert (stats.chisquare([control, 1000 - control]).pvalue < 0.001) == warns
    data = arms_of(control=control, new=1000 - control)
    res, messages = warned(ratereg.fit, "y ~ arm", data, allocation="Equal")
    table = ratereg.table(res, layout="outcomes")
    assert len(messages) == len(res.notes) == len(footnotes(table)) == warns
    assert ("planned allocation (p = 0.001)" in " ".join(general_notes(table))) != warns
    if warns:
        assert "553 in arm 'control' (500 expected) and 447 in arm 'new'" in messages[0]


@quiet
def test_clusters_are_counted_and_not_their_rows():
    sizes = np.repeat([2, 10], [30, 24])
    data = pd.DataFrame({"c": np.arange(54).repeat(sizes)})
    data = data.assign(z=data.c >= 30, y=np.sin(data.index).where(data.c % 6 > 0))
    res = ratereg.fit("y ~ z", data, cluster="c", allocation={False: 0.5, True: 0.5})
    assert reported_p(res) == pearson([30, 24], [1, 1])
    (message,) = mismatches(ratereg.fit, "y ~ z", data, cluster="c", allocation={0: 9, 1: 1})
    assert "numbers of clusters are 30 in arm False" in message


@quiet
def test_an_arm_without_complete_rows_still_counts():
    data = arms_of(control=100, new=90, lost=120)
    data["y"] = data.y.where(data.arm != "lost")
    data["arm"] = pd.Categorical(data.arm, ["control", "unused", "new", "lost"])
    assert reported_p(ratereg.fit("y ~ arm", data, allocation="equal")) == pearson(
        [100, 90, 120], [1, 1, 1]
    )


def test_a_factorial_has_tuples_for_labels():
    data = arms_of(a=100, b=110, c=90, d=210)
    data = data.assign(p=data.arm.isin(["b", "d"]) + 0, q=data.arm.isin(["c", "d"]) + 0)
    plan = pd.Series({(0, 0): 1, (1, 0): 1, (0, 1): 1, (1, 1): 2})
    res = ratereg.fit("y ~ p * q", data, treatment=["p", "q"], allocation=plan)
    assert reported_p(res) == pearson([100, 110, 90, 210], [1, 1, 1, 2])


def test_many_outcomes_warn_once():
    data = arms_of(control=600, new=400)
    assert len(mismatches(ratereg.fit_many, "y + x + g ~ arm", data, allocation="equal")) == 1


def test_subgroups_are_tested_each_and_together():
    data = arms_of(control=1100, new=900).sort_values("arm").assign(g=np.arange(2000) % 4)
    fits, (message,) = warned(ratereg.fit_many, "y ~ arm", data, by="g", allocation="equal")
    assert message.startswith("For all subgroups together: There is a sample ratio mismatch")
    assert reported_p(fits["y", 0]) == pearson([275, 225], [1, 1])


def test_a_subgroup_that_lacks_a_planned_arm_is_a_mismatch():
    data = arms_of(control=200, new=200, other=200)
    data["g"] = (data.x > 1.8) & (data.arm != "other")
    plan = dict.fromkeys(["control", "new", "other"], 1)
    for allocation in (plan, "equal"):
        (message,) = mismatches(ratereg.fit_many, "y ~ arm", data, by="g", allocation=allocation)
        assert "g = True" in message and "0 in arm 'other'" in message
    with pytest.raises(ValueError, match="names 'otter', which no row has"):
        ratereg.fit_many("y ~ arm", data, by="g", allocation=plan | {"otter": 1})


def test_a_subgroup_that_cannot_be_fitted_is_tested_too():
    data = arms_of(control=2000, new=2000)
    data["ios"] = (data.arm == "control") & (data.x > 1.98)
    (message,) = mismatches(ratereg.fit_many, "y + x ~ arm", data, by="ios", allocation="equal")
    assert message.startswith("For ios = True: ") and "0 in arm 'new'" in message


@pytest.mark.parametrize(
    ("allocation", "message"),
    [
        (0.5, "Give 'equal', or a dict"),
        ([1, 1], "Give 'equal', or a dict"),
        ("1:1", "Give 'equal', or a dict"),
        ({"control": 1, "new": 0}, "positive number"),
        ({"control": 1, "new": "1"}, "positive number"),
        ({"control": 1, "new": np.nan}, "positive number"),
        ({"control": 1}, "no share for 'new'"),
        ({"control": 1, "New": 1}, "names 'New', which no row has"),
    ],
)
def test_an_invalid_plan_is_refused(allocation, message):
    with pytest.raises(ValueError, match=message):
        ratereg.fit("y ~ arm", arms_of(control=20, new=20), allocation=allocation)


@quiet
def test_a_suggested_call_keeps_the_plan():
    data = arms_of(control=60, new=50)
    data.loc[data.index[data.arm == "new"][:2], "g"] = 9
    with pytest.raises(ValueError) as error:
        ratereg.fit("y ~ arm", data, strata="g", allocation={"control": 1, "new": 1})
    res = pasted(remedies(str(error.value))[0], data)
    assert reported_p(res) == pearson([60, 50], [1, 1])


def test_hillstrom():
    data = study("hillstrom.csv")
    res = ratereg.fit("visit ~ treatment", data, control="No E-Mail", allocation="equal")
    assert reported_p(res) == pearson([21306, 21307, 21387], [1, 1, 1]) == 0.9037
