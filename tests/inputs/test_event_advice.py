"""The advice about an event indicator is pasted, and the risks are compared with pandas' means."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from helpers import warned
from numpy.testing import assert_allclose

import ratereg

N = 400
TEXT = [object, "string", "category"]


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    columns = {name: (rng.random(N) < 0.5) * 1 for name in "abe"}
    return pd.DataFrame({"z": np.arange(N) % 2, "st": rng.integers(3, size=N), **columns})


def check(data, event, truth):
    """Nobody is censored before the horizon, so the risk is the share of events."""
    frame = data.assign(t=np.where(truth, 0.5, 2))
    res, messages = warned(
        ratereg.fit_survival, "t ~ z", frame, event=event, horizon=1, measure="risk"
    )
    assert_allclose(res.arm_means, truth.groupby(data.z).mean())
    return messages


def message(data, event):
    frame = data.assign(t=np.linspace(0.1, 2, N))
    try:
        return " ".join(warned(ratereg.fit_survival, "t ~ z", frame, event=event, horizon=1)[1])
    except ValueError as error:
        return str(error)


def options(text):
    return [ast.literal_eval(code) for code in re.findall(r"""event=('.*?'|".*?")""", text)]


@pytest.mark.parametrize("dtype", [float, "Int64"])
@pytest.mark.parametrize(
    "event",
    [
        "I(a + b > 0)",
        "np.where(a + b >= 1, 1, 0)",
        "np.maximum(a, b)",
        "I(a | b)",
        "I((a == 1) | (b == 1))",
    ],
)
def test_either_of_two_events_that_are_one_or_blank(data, event, dtype):
    blank = data.assign(**{name: data[name].where(data[name] == 1).astype(dtype) for name in "ab"})
    (code,) = options(message(blank, event))
    assert check(blank, code, data.a + data.b > 0) == []


@pytest.mark.parametrize(
    "event", ["I(a * b)", "I(a >= b)", "I(a - b > -1)", "I((a == 1) & (b == 0))"]
)
def test_no_code_where_a_blank_could_be_read_in_two_ways(data, event):
    text = message(data.assign(b=data.b.mask(data.index < 80)), event)
    assert "has a value in those rows too" in text and "fillna" not in text


@pytest.mark.parametrize("event", ["censored", "I(censored)"])
@pytest.mark.parametrize(("one", "blank"), [(1, np.nan), ("1", ""), ("Yes", "")])
def test_a_censoring_flag_that_is_one_or_blank(data, event, one, blank):
    data["censored"] = data.e.map({0: one, 1: blank})
    text = message(data, event)
    assert "1 is the event" in text
    as_it_is, reverse = options(text)
    assert check(data, reverse, data.e == 1) == []
    (warning,) = check(data, as_it_is, data.e == 0)
    reverse, as_it_is = options(warning)
    assert check(data, reverse, data.e == 1) == check(data, as_it_is, data.e == 0) == []


@pytest.mark.parametrize("dtype", TEXT)
@pytest.mark.parametrize("event", ["alive", "I(alive)"])
@pytest.mark.parametrize("labels", [("Yes", "No", "No"), ("y", "N", "n "), ("1", "0", "0.0")])
def test_a_censoring_flag_stored_as_text(data, labels, event, dtype):
    data["alive"] = data.st.map(dict(enumerate(labels))).astype(dtype)
    reverse, as_it_is = options(message(data, event))
    assert check(data, reverse, data.st > 0) == check(data, as_it_is, data.st == 0) == []


@pytest.mark.parametrize("dtype", TEXT)
def test_codes_stored_as_text(data, dtype):
    text = data.assign(st=data.st.astype(str).astype(dtype))
    code, _ = options(message(text, "st"))
    assert check(text, code.replace("?", "2"), data.st == 2) == []


@pytest.mark.parametrize("dtype", TEXT)
def test_an_event_that_is_the_text_one_or_empty(data, dtype):
    text = data.assign(e=data.e.map({1: "1", 0: ""}).astype(dtype))
    code, _ = options(message(text, "e"))
    assert check(text, code, data.e == 1) == []


@pytest.mark.parametrize("time", ["t", "t.abs()"])
@pytest.mark.parametrize(("horizon", "later"), [(0.6, 0.601), (0.1, 0.1002), (1000, 1001)])
def test_events_at_a_half_precision_horizon(time, horizon, later):
    times = np.repeat([horizon / 2, horizon, horizon, later, np.nan], [40, 40, 40, 40, 1])
    frame = pd.DataFrame({"z": np.arange(161) % 2, "t": times.astype(np.float16), "e": 1})
    res = ratereg.fit_survival(f"{time} ~ z", frame, event="e", horizon=horizon, measure="risk")
    assert_allclose(res.arm_means, 0.75)


@pytest.mark.parametrize("event", ["I(censored == 0)", "I(1 - censored)"])
def test_the_opposite_of_a_flag_that_is_one_or_blank(data, event):
    data["censored"] = data.e.map({0: 1, 1: np.nan})
    assert check(data, options(message(data, event))[0], data.e == 1) == []


def test_a_difference_of_dates_stays_a_duration_when_a_row_is_dropped(data):
    days = pd.to_timedelta(2 - 1.5 * data.e.mask(data.index == 0), unit="D")
    data = data.assign(start=pd.Timestamp("2020"), end=pd.Timestamp("2020") + days)
    res = ratereg.fit_survival(
        "I(end - start) ~ z", data, event="e", horizon=pd.Timedelta(days=1), measure="risk"
    )
    assert_allclose(res.arm_means, data[1:].groupby("z").e.mean())
