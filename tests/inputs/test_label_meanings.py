"""Suggested code never chooses what a label means.

Each expected value is the fit of the numeric column from which the labels were made.
"""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import pasted, quiet, remedies
from numpy.testing import assert_allclose

import ratereg

pytestmark = quiet

CALLS = {
    "outcome": lambda data: ratereg.fit("v ~ z", data),
    "take-up": lambda data: ratereg.fit_iv("y ~ z", data, takeup="v"),
    "denominator": lambda data: ratereg.fit_ratio("y ~ z", data, denominator="v"),
    "event": lambda data: ratereg.fit_survival("y ~ z", data, event="v", horizon=11),
}


@pytest.fixture
def coded(trial):
    """A column of zeros and ones, with two missing values."""
    v = (trial.u + trial.z > 0.3).astype(float).mask(trial.index.isin([3, 4]))
    return trial[["y", "z"]].assign(v=v)


def error_of(call, data):
    with pytest.raises(ValueError, match="'v' is text") as error:
        call(data)
    return str(error.value)


@pytest.mark.parametrize("role", CALLS)
@pytest.mark.parametrize("labels", [("Discharged", "Death"), ("Enrolled", "NOT enrolled")])
def test_two_labels_get_both_readings(coded, role, labels):
    data = coded.assign(v=coded.v.map(dict(enumerate(labels))))
    text = error_of(CALLS[role], data)
    assert len(remedies(text)) == 2
    for label, expected in zip(labels, (1 - coded.v, coded.v), strict=True):
        code = remedies(text.partition(f"If {label!r} is 1:")[2])[0]
        fixed = pasted(code, data.copy())
        assert_allclose(fixed.v, expected)
    assert_allclose(CALLS[role](fixed).params, CALLS[role](coded).params)


@pytest.mark.filterwarnings("ignore:(?s).*meta:UserWarning")
@pytest.mark.parametrize(
    "store",
    [
        lambda data: data.astype({"v": "category"}),
        lambda data: data.astype({"v": object}),
        lambda data: data.assign(v=data.v.map(str.encode, na_action="ignore")),
        pl.from_pandas,
        pytest.param(lambda data: dd.from_pandas(data, 3), marks=pytest.mark.slow),
    ],
)
def test_a_reading_joins_spellings_and_keeps_missing_values_missing(coded, store):
    text = coded.v.map({0: "Home", 1: "Death"}).mask((coded.v == 1) & (coded.index > 99), "death ")
    data = store(coded.assign(v=text))
    first, _ = remedies(error_of(CALLS["outcome"], data))
    res = CALLS["outcome"](pasted(first, data))
    assert res.n_dropped == 2
    assert_allclose(res.params, CALLS["outcome"](coded).params)


@pytest.mark.parametrize("role", CALLS)
@pytest.mark.parametrize("third", ["Lost", "Unknown"])
def test_more_labels_get_blanks_that_do_not_run(coded, role, third):
    data = coded.assign(v=coded.v.map({0: "Alive", 1: "Dead"}).mask(coded.index == 3, third))
    (code,) = remedies(error_of(CALLS[role], data))
    assert f"{{'Alive': ?, 'Dead': ?, {third!r}: ?}}" in code
    with pytest.raises(SyntaxError):
        pasted(code, data)
    for number in ("0", "1", "None"):
        code = code.replace("?", number, 1)
    assert_allclose(pasted(code, data).v, coded.v)


def test_a_single_label_is_not_taken_for_the_event(coded):
    data = coded.assign(v=np.where(coded.v == 1, "Censored", None))
    (code,) = remedies(error_of(CALLS["event"], data))
    assert "{'Censored': ?}" in code


@pytest.mark.parametrize("labels", [["Death", "Discharged"], ["Alive", "Dead", "Lost"]])
def test_an_events_error_says_that_one_is_the_event(coded, labels):
    data = coded.assign(v=np.resize(labels, 200))
    assert "1 is the event" in error_of(CALLS["event"], data)
    assert "event" not in error_of(CALLS["take-up"], data)


def test_yes_and_no_keep_their_meaning_beside_a_missing_code(coded):
    data = coded.assign(v=pd.Series(coded.v.map({0: "No", 1: "Yes"})).fillna("n/a"))
    (code,) = remedies(error_of(CALLS["event"], data))
    assert_allclose(pasted(code, data).v, coded.v)


def test_weights_of_yes_and_no_are_not_said_to_hold_numbers(coded):
    data = coded.assign(v=coded.v.map({0: "No", 1: "Yes"}))
    assert "mixes" not in error_of(lambda data: ratereg.fit("y ~ z", data, weights="v"), data)
