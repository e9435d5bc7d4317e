"""Numbers such as -99 that stand for missing values."""

import numpy as np
import pandas as pd
import pytest
from helpers import experiment, pasted, quiet, remedies, warned

import ratereg


def coded(column, code, sizes=(100, 100), rows=(3, 50, 120)):
    data = experiment(0, sizes).assign(event=1, views=10)
    data.loc[list(rows), column] = code
    return data


def about_codes(call, *args, **options):
    return [note for note in warned(call, *args, **options)[1] if "code for a missing" in note]


@pytest.mark.parametrize("code", [-99, -999, 999, 9999, 998, -88, 7777])
@pytest.mark.parametrize(("column", "role"), [("y", "outcome"), ("x2", "covariate")])
def test_the_remedy_sets_the_codes_to_missing(column, role, code):
    data = coded(column, code)
    (note,) = about_codes(ratereg.fit, "y ~ z + x1 + x2", data)
    assert f"The {role} '{column}' is {code} in 3 rows" in note
    mended = pasted(*remedies(note), data.copy())
    assert np.flatnonzero(mended[column].isna()).tolist() == [3, 50, 120]
    assert warned(ratereg.fit, "y ~ z + x1 + x2", mended)[1] == []


def test_codes_beyond_the_first_rows_are_found():
    data = coded("x1", -999, (3000, 3000), rows=(5000, 5900))
    assert len(about_codes(ratereg.fit, "y ~ z * x1", data)) == 1


@pytest.mark.parametrize(
    ("call", "options"),
    [
        (ratereg.fit_many, {}),
        (ratereg.fit_bounds, {}),
        (ratereg.fit_ratio, {"denominator": "views"}),
        (ratereg.fit_survival, {"event": "event", "horizon": 10}),
    ],
)
def test_every_estimand_has_the_check(call, options):
    assert len(about_codes(call, "y ~ z + x1", coded("x1", -99), **options)) == 1


def test_real_values_that_equal_a_code_are_quiet():
    data = experiment(0, (100, 100))
    data = data.assign(age=np.arange(200) % 82 + 18, score=np.arange(200) % 10, change=-data.y)
    data["price"] = np.where(np.arange(200) % 3, 999, data.x1)
    assert (data.age.max(), data.score.max()) == (99, 9)
    assert about_codes(ratereg.fit, "change ~ z + age + score + price", data) == []


@quiet
def test_a_long_skewed_outcome_without_codes_is_not_searched_for_each_code(monkeypatch):
    # The last row raises the standard deviation, as a code would.
    data = pd.DataFrame({"z": np.arange(10_000) % 2, "y": np.arange(10_000) % 7.0})
    searched = []
    isin = np.isin
    monkeypatch.setattr(
        np, "isin", lambda values, *a: searched.append(len(values)) or isin(values, *a)
    )
    for last, is_code in [(1234, False), (9999, True)]:
        ratereg.fit("y ~ z", data.assign(y=data.y.mask(data.index == 9999, last)))
        assert (10_000 in searched) == is_code
