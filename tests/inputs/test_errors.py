"""Bad input gets an error that names the cause and the remedy."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import experiment, warned

import ratereg


def refused(parts, call, *args, **kwargs):
    with pytest.raises(ValueError) as caught:
        call(*args, **kwargs)
    for part in parts:
        assert part in str(caught.value)


@pytest.mark.parametrize("column", "xy")
@pytest.mark.parametrize(
    ("value", "remedy"),
    [
        (".", "errors='coerce'"),
        ("n/a", "errors='coerce'"),
        ("refused", "errors='coerce'"),
        ("1,5", "decimal=','"),
        ("$1,200", "str.replace"),
        ("12%", "Replace each"),
    ],
)
def test_mostly_numeric_text(base, column, value, remedy):
    data = base.astype({column: str})
    data.loc[3, column] = value
    refused([f"'{column}'", repr(value), remedy], ratereg.fit, "y ~ z * x", data)


@pytest.mark.parametrize("pattern", ["{},5", "${},200", "{}%", "{} kg"])
def test_wholly_formatted_numbers(base, pattern):
    data = base.assign(x=(base.x % 2).map(pattern.format))
    refused(["'x'", repr(pattern.format(1)), "C(x)"], ratereg.fit, "y ~ z * x", data)


@pytest.mark.parametrize(
    ("change", "formula", "parts"),
    [
        ({"x": list("121212121212")}, "y ~ z * x", ["'x'", "pd.to_numeric", "C(x)"]),
        ({"x": list("121212121212")}, "y ~ z * np.log(x)", ["'x'", "pd.to_numeric"]),
        ({"x": ["2024-01-05", "2024-02-01"] * 6}, "y ~ z * x", ["'2024-01-05'", "pd.to_datetime"]),
        ({"x": [[1]] * 12}, "y ~ z * x", ["'x'", "one number or one label"]),
        ({"x": 1j}, "y ~ z * x", ["'x' is complex"]),
        ({"z": ["Drug", "drug ", "placebo"] * 4}, "y ~ z", ["'Drug'", "'drug '", ".replace("]),
        ({"z": [0, 1, "1"] * 4}, "y ~ z", ["differ only"]),
        ({"z": ["0", "1", "1.0"] * 4}, "y ~ z", ["'1.0'", "differ only"]),
        ({"z": ["a", "b", "."] * 4}, "y ~ z", ["'.'", "missing value"]),
        ({"age": 1}, "y ~ z * agee", ["'agee' is not a column", "Did you mean 'age'"]),
        ({"Age ": 1}, "y ~ z * np.log(age)", ["'age' is not a column", "'Age '", "str.strip"]),
        ({}, "y ~ z * x - wrong", ["'wrong' is not a column"]),
        ({}, "y ~ z * log(x)", ["np.log"]),
        ({"first year": 1}, "y ~ z * first year", ['Q("first year")']),
        ({"gain_%": 1}, "gain_% ~ z", ['Q("gain_%")']),
        ({"pre-test": 1}, "y ~ z + pre-test", ['Q("pre-test")']),
        ({"x": [1, np.inf] + [2] * 10}, "y ~ z * x", ["'x'", "inf", "row 1"]),
        ({"x": [1, np.inf] + [2] * 10}, "y ~ z * center(x)", ["'x'", "row 1"]),
        ({"y": [1, 2, -np.inf] + [2] * 9}, "y ~ z", ["'y'", "-inf", "row 2"]),
        ({}, "y ~ z * np.log(x - 1)", ["np.log(x - 1)", "row 0"]),
        ({}, "y ~ z * np.sqrt(x - 3)", ["np.sqrt(x - 3)", "rows 0, 1 and 6"]),
        ({}, "np.log(y - 1) ~ z", ["np.log(y - 1)", "row 1"]),
        ({}, "y ~ z + pd.cut(x, [1, 5, 9])", ["pd.cut", "row 0"]),
        ({}, "y ~ z * I(x ^ 2)", ["**"]),
        ({}, "y ~ z * (x + x**2)", ["I(x**2)"]),
        ({}, "y ~ z * x.map(lambda v: v)", ["lambda", "Define a function"]),
        ({}, "y ~ z * x.mean()", ["one value for each of 12 rows"]),
        ({}, "y ~ z * x.sort_values()", ["order of the rows"]),
        ({}, "y ~ z + C(x > 3, levels=[True])", ["levels= lacks [False]"]),
        ({"y": ["cured", "not cured"] * 6}, "y ~ z", ["outcome 'y' is text", "'cured': 1"]),
        ({}, "C(y) ~ z", ["outcome must be one numeric column"]),
        ({}, "~ z * x", ["no outcome"]),
        ({}, "z * x", ["no outcome"]),
        ({}, "y + x ~ z", ["more than one outcome", "'y' and 'x'"]),
        ({"w": [np.nan] + [1] * 11}, "y ~ z * x.fillna(w)", ["falls back on 'w'"]),
        ({"w": [np.nan] + [1] * 11}, "y ~ z * np.where(x.isna(), w, x)", ["falls back on 'w'"]),
        ({}, "y - x ~ z", ["I(y - x)"]),
        ({}, "y ~ z + factor(x)", ["Write C()"]),
        ({"x": ["06jan2020", "07jan2020"] * 6}, "y ~ z * x", ["pd.to_datetime"]),
        ({"x": [1] * 6 + [np.nan] * 6}, "y ~ z + x", ["two arms", "'x' is missing in 6 rows"]),
        ({}, "y ~ 1", ["no treatment"]),
        ({}, "y ~ z * (x", ["cannot be read"]),
        ({}, "", ["no outcome"]),
        ({"x": np.nan}, "y ~ z * x", ["No rows are left", "'x' is missing in 12 rows"]),
        ({"z": 1}, "y ~ z", ["two arms", "12 in arm 1", "treatment="]),
        ({"z": [0] * 11 + [1]}, "y ~ z", ["1 in arm 1", "11 in arm 0", "treatment="]),
        ({}, "y ~ x * z", ["'x' looks continuous", "8 distinct", "treatment="]),
        ({"w": range(12)}, "y ~ z * x + w", ["'y ~ z * (x + w)'", "'y ~ z + x + w'"]),
        ({}, "y ~ z + z:x", ["'y ~ z * (x)'"]),
        ({}, "y ~ z * x - 1", ["no intercept", "'y ~ z * (x)'"]),
        ({}, "y ~ 0 + z + x", ["no intercept"]),
        ({}, "y ~ z + x + 0", ["no intercept"]),
        ({}, "y ~ z + I(z * x)", ["treatment 'z' is used in", "I(z * x)"]),
        ({}, "y ~ z * np.log(y)", ["outcome 'y' is used in", "np.log(y)"]),
        ({}, "z ~ z", ["both the outcome and the treatment"]),
        ({}, "y ~ C(z, Sum)", ["t_test"]),
        ({"id": list("abcdefghijkl")}, "y ~ z + id", ["12 levels in 12 rows", "identifier"]),
        (
            {},
            "y ~ z * bs(x, 5)",
            ["5 covariate columns needs 7", "arm 0 has 6", "at most 4", "'y ~ z + bs(x, 5)'"],
        ),
    ],
)
def test_data_and_formula(base, change, formula, parts):
    refused(parts, ratereg.fit, formula, base.assign(**change))


@pytest.mark.parametrize(
    ("formula", "options", "parts"),
    [
        ("y ~ z * x", {"estimator": "crossfit"}, ["Did you mean 'cross-fit'", "'loop'"]),
        ("y ~ z * x", {"estimator": "Lin"}, ["Did you mean 'ols'"]),
        ("y ~ z * x", {"cov_type": "HC4"}, ["'HC3'", "'dbHC3'"]),
        ("y ~ z * x", {"dist": 3}, ["'normal', 't', 'satterthwaite' and 'skew'"]),
        ("y ~ z * x", {"missing": "none"}, ["'drop', 'raise' and 'indicator'"]),
        ("y ~ z * x", {"use_correction": "False"}, ["True or False"]),
        ("y ~ z * x", {"trim": 2.5}, ["trim=0.025"]),
        ("y ~ z * x", {"trim": True}, ["trim=0.025"]),
        ("y ~ z * x", {"control": 2}, ["control=2 is not an arm", "0 and 1"]),
        ("y ~ C(z, Treatment(1))", {"control": 0}, ["contradicts"]),
        ("y ~ z * x", {"treatment": "w"}, ["'z' and 'x'"]),
        ("y ~ z * x", {"cov_type": "CR2"}, ["needs cluster="]),
        ("y ~ z * x", {"strata": "blok"}, ["'blok' is not a column"]),
        ("y ~ z * x", {"strata": np.zeros(5)}, ["5 rows", "12"]),
        ("y ~ z * x", {"cluster": ["x", "y"]}, ["one column"]),
        ("y ~ z + x", {"estimator": "loop"}, ["'y ~ z * (x)'", "'unadjusted', 'ols' and 'cma'"]),
        ("y ~ z + x", {"cov_type": "dbHC3"}, ["'y ~ z * (x)'", "'BC-HC3'"]),
        ("y ~ z + x", {"cov_type": "LD-HC2"}, ["'y ~ z * (x)'"]),
    ],
)
def test_options(base, formula, options, parts):
    refused(parts, ratereg.fit, formula, base, **options)


def test_frames(base):
    refused(["no rows"], ratereg.fit, "y ~ z * x", base.head(0))
    refused(["2 columns named 'x'"], ratereg.fit, "y ~ z * x", pd.concat([base, base.x], axis=1))
    refused(["reset_index"], ratereg.fit, "y ~ z * x", base.set_index("z"))
    refused(["data must be", "str"], ratereg.fit, "y ~ z * x", "file.csv")
    refused(["must be a formula"], ratereg.fit, base, base)
    refused(["'z' has 2 rows", "'y' has 3"], ratereg.fit, "y ~ z", {"y": [1, 2, 3], "z": [0, 1]})


def test_arrays(base):
    model = ratereg.RegressionAdjustment
    refused(["index of 'z' differs", "to_numpy"], model, base.y, base.z[::-1])
    refused(["'x1' has 11 rows"], model, base.y, base.z, np.ones((11, 2)))
    refused(["named 'y'"], model, base.y, base.z, base)
    refused(["one dimension"], model, base.to_numpy(), base.z)
    refused(["from_formula"], model, "y ~ z", base)


@pytest.mark.parametrize("term", ["w", "np.log(w)", "I(x + w)", "data.x"])
def test_a_callers_array_is_not_a_column(base, term):
    w, data = np.arange(1.0, 13), base.assign(W=1)  # noqa: F841
    with pytest.raises(ValueError, match="is not a column of the data"):
        ratereg.fit(f"y ~ z * {term}", data)


def test_lookalike_covariate_labels_are_a_warning():
    data = experiment(0, (60, 60)).assign(g=["North", "north ", "south", "."] * 30)
    notes = warned(ratereg.fit, "y ~ z + g", data)[1]
    assert "'North' and 'north '" in notes[0] and "isin(['.'])" in notes[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "parts"),
    [
        ("name", ["200,000 levels", "identifier"]),
        ("C(number)", ["200,000 levels", "identifier"]),
        ("C(number % 2001)", ["2,001 levels", "limit is 2,000"]),
        ("C(number % 1999):C(number % 1997)", ["limit of 5,000"]),
        ("C(number % 100):C(number % 49) + C(number % 500)", ["limit is 5,000"]),
        (":".join(f"I(number % {k} == 0)" for k in range(2, 28)), ["limit of 5,000"]),
        ("bs(number, 6000)", ["6,000 columns", "limit of 5,000"]),
        ("cr(number, df=6000)", ["6,000 columns", "limit of 5,000"]),
        ("C(number % 1000)", ["999 covariate columns needs 1,001", "has 500"]),
        ("(" + " + ".join(f"I(number + {k})" for k in range(60)) + ")**5", ["limit of 5,000"]),
        (" + ".join(f"x{k}" for k in range(50_000)), ["limit of 5,000"]),
    ],
    ids=range(11),
)
def test_limits_come_before_the_memory_is_spent(terms, parts):
    number = np.arange(200_000)
    data = pd.DataFrame({"y": number % 7, "z": number < 500, "number": number})
    data["name"] = "id" + data.number.astype(str)
    tracemalloc.start()
    try:
        refused(parts, ratereg.fit, f"y ~ z * ({terms})", data)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_results(base):
    res = ratereg.fit("y ~ z * x", base)
    refused(["alpha=95", "0.05"], res.conf_int, 95)
    refused(["effects are ['z']"], res.t_test, "x = 0")
    refused(["involves no effect"], res.t_test, [0])
    refused(["contradict"], res.wald_test, "z = 0, z = 1")
    refused(["'loop'"], res.using, estimator="lasso")
