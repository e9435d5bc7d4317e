"""A treatment of several columns."""

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, experiment, quiet, warned
from numpy.testing import assert_allclose

import ratereg


@pytest.fixture
def data():
    data = experiment(0, (30, 30, 30, 30))
    dummies = {f"T{k}": (data.z == k) * 1 for k in range(4)}
    return data.assign(a=data.z % 2, b=data.z // 2, **dummies)


@quiet
@pytest.mark.parametrize(
    ("formula", "one"),
    [
        ("y ~ a * b", "y ~ z"),
        ("y ~ a + b + x1", "y ~ z + x1"),
        ("y ~ x1 + b:a", "y ~ z + x1"),
        ("y ~ C(a) * b + x1", "y ~ z + x1"),
        ("y ~ a * b * (x1 + x2)", "y ~ z * (x1 + x2)"),
        ("y ~ (a + b) * (x1 + x2)", "y ~ z * (x1 + x2)"),
    ],
)
def test_a_factorial_is_the_fit_of_its_combinations(data, formula, one):
    res = ratereg.fit(formula, data, treatment=["a", "b"])
    assert_same(res, ratereg.fit(one, data))
    assert res.params.index.tolist() == ["a[1]:b[0]", "a[0]:b[1]", "a[1]:b[1]"]
    assert res.arm_means.index.tolist() == [(0, 0), (1, 0), (0, 1), (1, 1)]


def test_main_effects_and_the_interaction_are_contrasts(data):
    res = ratereg.fit("y ~ a * b + x1", data, treatment=["a", "b"])
    peer = smf.ols("y ~ I(a - 0.5) * I(b - 0.5) + x1", data).fit(cov_type="HC2")
    test = res.t_test(
        [
            "(a[1]:b[0] + a[1]:b[1] - a[0]:b[1]) / 2",
            "(a[0]:b[1] + a[1]:b[1] - a[1]:b[0]) / 2",
            "a[1]:b[1] - a[1]:b[0] - a[0]:b[1]",
        ]
    )
    assert_allclose([test.effect, test.sd], [peer.params.iloc[1:4], peer.bse.iloc[1:4]])
    assert "Control:     a = 0, b = 0 (30 units)" in str(res.summary())
    assert "Drug = 1, b = 1" in ratereg.table(res, labels={"a": "Drug"}).to_frame().index


@pytest.mark.parametrize("dtype", [int, bool, float, "Int8", "category"])
def test_a_dummy_for_each_arm_is_named_as_in_a_regression(data, dtype):
    names = ["T1", "T2", "T3"]
    typed = data.astype(dict.fromkeys(names, dtype))
    res = ratereg.fit("y ~ T1 + T2 + T3 + x1", typed, treatment=names)
    peer = smf.ols("y ~ T1 + T2 + T3 + x1", data).fit(cov_type="HC2")
    assert_allclose([res.params[names], res.bse[names]], [peer.params[names], peer.bse[names]])
    assert {*names} <= {*ratereg.table(res).to_frame().index}


def test_each_column_has_its_own_control(data):
    data = data.assign(
        a=data.a.map({0: "placebo", 1: "drug"}),
        b=data.b.map({0: "low", 1: "high"}).astype("category").cat.set_categories(["low", "high"]),
    )

    def control(frame=data, **options):
        return ratereg.fit("y ~ a * b", frame, treatment=["a", "b"], **options).arm_means.index[0]

    assert control() == control(data[::-1]) == ("placebo", "low")
    assert control(dd.from_pandas(data.sort_values("z", ignore_index=True), 5)) == control()
    assert control(control=("drug", "high")) == ("drug", "high")
    assert control(control={"b": "high"}) == ("placebo", "high")


@quiet
def test_missing_labels_and_reports(data):
    with_nan = data.assign(a=data.a.where(data.index > 1), b=data.b.where(data.index < 119))
    res = ratereg.fit("y ~ a * b * x1", with_nan, treatment=("a", "b"), missing="indicator")
    assert_same(res, ratereg.fit("y ~ z * x1", data[2:119]))
    assert res.n_dropped == 3 and "a[1]:b[1]" in str(res.diagnostics)
    sim, one = (
        r.rerandomize(reps=5, seed=0) for r in (res, ratereg.fit("y ~ z * x1", data[2:119]))
    )
    assert_allclose(sim.table["rmse"], one.table["rmse"])
    assert [a + 2 * b for a, b in sim.assignment(0)] == one.assignment(0).tolist()
    assert res.plot_leverage().get_legend().get_texts()[3].get_text() == "a = 1, b = 1"


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a * x1 + b", {}, r"crossed with all .* 'y ~ \(a \+ b\) \* \(x1\)'"),
        ("y ~ a * b + x1", {"treatment": None}, r"both assigned, pass treatment=\['a', 'b'\]"),
        ("y ~ a + x1", {}, "treatment='b' is not on the right-hand side"),
        ("y ~ a + b + I(a * x1)", {}, "treatment 'a' is used in the covariates"),
        ("y ~ a + b", {"control": 1}, "a tuple with a label for each of 'a' and 'b'"),
        ("y ~ a + b", {"control": (0, 2)}, "control=2 is not an arm"),
        ("y ~ a + x1", {"treatment": ["a", "x1"]}, "looks continuous"),
        (
            "y ~ a + I(x1 > 11)",
            {"treatment": ["a", "x1"]},
            "two units or more in every arm|two arms",
        ),
        (
            "y ~ T0 + T1 + b",
            {"treatment": ["T0", "T1", "b"]},
            r"No complete row has .* \(0, 0, 0\)",
        ),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        ratereg.fit(formula, data, **{"treatment": ["a", "b"]} | options)


def test_a_dummy_that_was_left_off_the_list(data):
    note = warned(ratereg.fit, "y ~ T1 + T2 + T3", data, treatment=["T1", "T2"])[1][0]
    assert "treatment=['T1', 'T2', 'T3']" in note
    notes = warned(ratereg.fit, "y ~ (T1 + T2) * I(x1 > 3)", data[data.z < 3])[1]
    assert "treatment=['T1', 'T2']" in notes[0]
    assert np.isfinite(ratereg.fit("y ~ T1 * x1", data, treatment=["T1"]).params["T1"])
