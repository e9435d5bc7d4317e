"""A control that is merely the first label in the alphabet draws a warning."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import study, warned
from numpy.testing import assert_allclose

import ratereg


def with_arms(labels, n=240):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": [labels[k % len(labels)] for k in range(n)]})
    return data.assign(y=rng.uniform(1, 2, n), w=rng.uniform(1, 2, n), d=rng.integers(2, size=n))


def control_warnings(call, *args, **options):
    return [text for text in warned(call, *args, **options)[1] if "alphabet" in text]


@pytest.mark.parametrize(
    "labels",
    [
        ["Obs", "Lev"],
        ["Lev+5FU", "Lev"],
        ["old", "new"],
        ["No E-Mail", "Mens E-Mail", "Womens E-Mail"],
        ["5 mg", "10 mg"],
        ["vehicle", "10 mg", "20 mg"],
        ["group old", "group new"],
        ["control", "placebo", "active"],
        ["对照", "实验"],
    ],
)
def test_names_warn_and_keep_their_numbers(labels):
    """The expected values are differences of pandas' group means."""
    data = with_arms(labels)
    res, [text] = warned(ratereg.fit, "y ~ arm", data)
    means = data.groupby("arm").y.mean()
    assert_allclose(res.params, means.iloc[1:] - means.iloc[0])
    assert "control=" in text and all(repr(label) in text for label in labels)
    # The warning favours no label: it shows control= with each of them, or with none.
    assert len({f"control={label!r}" in text for label in labels}) == 1
    for label in labels:
        assert ratereg.fit("y ~ arm", data, control=label).notes == []


@pytest.mark.parametrize(
    "labels",
    [
        ["B", "A"],
        ["T0", "T1", "T2"],
        ["C", "T1", "T2"],
        ["arm1", "arm2", "arm10"],
        ["Group A", "Group B"],
        ["armA", "armB"],
        ["Arm I", "Arm II"],
        ["0_placebo", "1_drug"],
        ["gate_30", "gate_40"],
        ["5", "10"],
        ["-1", "1"],
        [1, 2],
        [True, False],
        [pd.Timestamp("2024-01-01"), pd.Timestamp("2024-02-01")],
        ["Placebo", "Drug"],
        ["Yes", "No"],
        ["0", "drug"],
    ],
)
def test_codes_numbers_and_recognized_controls_are_quiet(labels):
    assert ratereg.fit("y ~ arm", with_arms(labels)).notes == []


@pytest.mark.parametrize(
    ("term", "dtype"),
    [
        ("arm", pd.CategoricalDtype(["Obs", "Lev"])),
        ("arm", pd.CategoricalDtype(["Lev", "Obs"], ordered=True)),
        ("C(arm, levels=['Lev', 'Obs'])", object),
        ("C(arm, Treatment('Lev'))", object),
    ],
)
def test_a_declared_order_is_quiet(term, dtype):
    assert ratereg.fit(f"y ~ {term}", with_arms(["Obs", "Lev"]).astype({"arm": dtype})).notes == []


def test_a_polars_enum_is_quiet():
    data = pl.from_pandas(with_arms(["Obs", "Lev"])).cast({"arm": pl.Enum(["Lev", "Obs"])})
    assert ratereg.fit("y ~ arm", data).notes == []


@pytest.mark.parametrize("term", ["arm", "C(arm)"])
@pytest.mark.parametrize(
    "store",
    [
        lambda data: data.astype({"arm": "category"}),
        lambda data: pl.from_pandas(data).cast({"arm": pl.Categorical}),
        pa.Table.from_pandas,
        lambda data: dd.from_pandas(data, 3),
        lambda data: dd.from_pandas(data.sort_values("arm", ignore_index=True), 2).astype(
            {"arm": "category"}
        ),
    ],
)
def test_categories_that_are_merely_sorted_warn(store, term):
    (text,) = control_warnings(ratereg.fit, f"y ~ {term}", store(with_arms(["Obs", "Lev"])))
    assert text.endswith("control='Lev' or control='Obs'.")


@pytest.mark.parametrize(
    ("call", "formula", "options"),
    [
        (ratereg.fit_iv, "y ~ arm", {"takeup": "d"}),
        (ratereg.fit_ratio, "y ~ arm", {"denominator": "w"}),
        (ratereg.fit_survival, "y ~ arm", {"event": "d", "horizon": 1.5}),
        (ratereg.fit_bounds, "y.where(w < 1.9) ~ arm", {}),
        (ratereg.fit_many, "y + w + C(d) ~ arm", {}),
        (ratereg.fit_many, "y + w ~ arm", {"by": "d"}),
    ],
)
def test_every_function_warns_once(call, formula, options):
    (text,) = control_warnings(call, formula, with_arms(["Obs", "Lev"]), **options)
    assert text.startswith("The control")


def test_a_factorial_gets_one_warning_that_keeps_the_controls_given():
    data = with_arms(["Obs", "Lev"]).assign(b=np.resize(["old", "old", "new", "new"], 240))

    def found(**options):
        formula = "y ~ arm * b * d"
        return control_warnings(ratereg.fit, formula, data, treatment=["arm", "b", "d"], **options)

    (both,) = found()
    assert "control={'arm': ?, 'b': ?}" in both
    (one,) = found(control={"arm": "Obs"})
    assert "control={'arm': 'Obs', 'b': ?}" in one
    assert not found(control={"arm": "Obs", "b": "old"})


def test_re_randomizing_does_not_warn_again():
    res, _ = warned(ratereg.fit, "y ~ arm", with_arms(["Obs", "Lev"]))
    assert not control_warnings(res.rerandomize, reps=20, seed=0)
    assert not control_warnings(res.using, cov_type="HC3")


@pytest.mark.parametrize(
    ("name", "formula"), [("colon.csv", "status ~ rx"), ("hillstrom.csv", "visit ~ treatment")]
)
def test_real_trials_whose_control_is_not_first(name, formula):
    assert len(control_warnings(ratereg.fit, formula, study(name))) == 1


@pytest.mark.parametrize(
    ("treated", "control"),
    [
        ("1_drug", "2_placebo"),
        ("A: drug", "B: placebo"),
        ("Arm 1 (Drug)", "Arm 2 (Control)"),
        ("A: CBT", "B: usual care"),
        ("A: drug + placebo", "B: placebo"),
    ],
)
def test_codes_whose_words_name_another_control(treated, control):
    data = with_arms([treated, control])
    means = data.groupby("arm").y.mean()
    res, [text] = warned(ratereg.fit, "y ~ arm", data)
    assert_allclose(res.params, means[control] - means[treated])
    assert f"control={control!r}" in text
    res = ratereg.fit("y ~ arm", data, control=control)
    assert_allclose(res.params, means[treated] - means[control])


@pytest.mark.parametrize(
    "labels", [["0_placebo", "1_indomethacin"], ["A: placebo", "B: drug + placebo"]]
)
def test_codes_whose_words_agree_are_quiet(labels):
    assert control_warnings(ratereg.fit, "y ~ arm", with_arms(labels)) == []
