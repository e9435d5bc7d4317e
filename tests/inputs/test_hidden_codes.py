"""Codes for missing values in expressions, weights and text. pandas checks the pasted remedies."""

import numpy as np
import pandas as pd
import pytest
from helpers import pasted, remedies, warned
from numpy.testing import assert_allclose

import ratereg


def trial(n=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": np.arange(n) % 2, "x": rng.normal(size=n), "w": rng.uniform(1, 3, n)})
    return data.assign(y=10 + data.x + rng.normal(size=n))


def coded(data, column, code, rows=(1, 3, 5, 7)):
    """The data with a code in some rows, and the data without those rows."""
    is_coded = data.index.isin(rows)
    return data.assign(**{column: data[column].mask(is_coded, code)}), data[~is_coded]


def mended(data, formula, **options):
    _, messages = warned(ratereg.fit, formula, data, **options)
    (text,) = [text for text in messages if "code for a missing value" in text]
    (code,) = remedies(text)
    return ratereg.fit(formula, pasted(code, data), **options)


@pytest.mark.parametrize("dtype", [float, "Float64", object])
@pytest.mark.parametrize(
    ("term", "column", "code"),
    [
        ("I(y - x)", "y", 999),
        ("I(y - x)", "x", -99),
        ("np.log(y)", "y", 999),
        ("I(y > 11)", "y", 999),
        ("I(y)", "y", -99),
    ],
)
def test_codes_inside_an_expression(term, column, code, dtype):
    data, clean = coded(trial(), column, code)
    values = eval(term, {"I": pd.Series, "np": np, "y": clean.y, "x": clean.x})
    res = mended(data.astype({column: dtype}), f"{term} ~ z")
    assert_allclose(res.arm_means, values.groupby(clean.z).mean())


@pytest.mark.parametrize(
    ("formula", "column", "rows"),
    [
        ("I(y - x) ~ z", "y", [15_001, 15_003]),
        ("I(y > 11) ~ z", "y", range(15_000, 15_200)),
        ("x ~ z + np.log(y)", "y", range(15_000, 15_200)),
        ("y ~ z", "w", [15_001, 15_003]),
    ],
)
def test_codes_late_in_a_long_frame(formula, column, rows):
    data, clean = coded(trial(20_000), column, 999, rows)
    assert mended(data, formula, weights="w").nobs == len(clean)


@pytest.mark.parametrize(
    "formula",
    [
        "y.replace(999, np.nan) ~ z",
        "y.where(y < 900) ~ z",
        "y.replace(999, 10) ~ z",
        "x ~ z + y.where(y < 900)",
        "x ~ z + C(g)",
        "I(g == 1) ~ z",
    ],
)
def test_codes_that_the_formula_handles_are_quiet(formula):
    data, _ = coded(trial(), "y", 999)
    data["g"] = np.resize([1, 1, 2, 2, 99], len(data))
    missing = "indicator" if "+" in formula else "drop"
    assert warned(ratereg.fit, formula, data, missing=missing)[1] == []


@pytest.mark.parametrize("dtype", [float, "float32", "float32[pyarrow]", str, "padded", "category"])
@pytest.mark.parametrize("code", [-99, 99.9, -99.9, 999.9, -999.9])
def test_decimal_codes_and_codes_in_text(code, dtype):
    data, clean = coded(trial(), "y", code)
    data["y"] = data.y.map("{:12.6f}".format) if dtype == "padded" else data.y.astype(dtype)
    assert_allclose(mended(data, "y ~ z").arm_means, clean.groupby("z").y.mean(), rtol=1e-6)


@pytest.mark.parametrize("dtype", [float, str])
def test_codes_in_the_weights(dtype):
    data, clean = coded(trial(), "w", 999)
    res = mended(data.astype({"w": dtype}), "y ~ z", weights="w", estimator="ols")
    sums = clean.assign(y=clean.y * clean.w).groupby("z").sum()
    assert_allclose(res.arm_means, sums.y / sums.w)


def test_a_test_of_equality_does_not_excuse_another_term():
    data, clean = coded(trial().round(), "y", 999)
    assert mended(data, "x ~ z + I(y == 10) + np.log(y)").nobs == len(clean)


def test_codes_in_a_denominator():
    data, clean = coded(trial(), "w", 9999)
    _, messages = warned(ratereg.fit_ratio, "y ~ z", data, denominator="w")
    (code,) = remedies(next(text for text in messages if "9999" in text.replace(",", "")))
    sums = clean.groupby("z").sum()
    res = ratereg.fit_ratio("y ~ z", pasted(code, data), denominator="w")
    assert_allclose(res.arm_means, sums.y / sums.w)


@pytest.mark.parametrize("error", ["#DIV/0!", "#¡DIV/0!", "#VALUE!", "#N/A", "Err:502"])
def test_errors_of_a_spreadsheet(error):
    data, clean = coded(trial().astype({"y": object}), "y", error)
    with pytest.raises(ValueError, match="If these are missing values") as raised:
        ratereg.fit("y ~ z", data)
    (code,) = remedies(str(raised.value))
    expected = clean.y.astype(float).groupby(clean.z).mean()
    assert_allclose(ratereg.fit("y ~ z", pasted(code, data)).arm_means, expected)
