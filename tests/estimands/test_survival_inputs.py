"""The times, horizons and event codes of fit_survival. R's values are by data/survival.R."""

import datetime
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, quiet
from numpy.testing import assert_allclose

import ratereg
from ratereg._estimands.risk_sets import distinct_times, rounding_tolerance

CASES = json.loads((DATA / "survival.json").read_text())["cases"]
PLAIN_CASES = [case for case in CASES if case["options"] == {"cov_type": "HC0"}]


@pytest.fixture
def data(made_up):
    return made_up.assign(time=made_up.y.abs().round() + 1, event=(made_up.x2 > 0.35) * 1)


@quiet
@pytest.mark.parametrize("case", PLAIN_CASES, ids=lambda case: case["measure"])
@pytest.mark.parametrize(
    ("outcome", "dtype", "unit"),
    [
        ("t", "float32", 0.12),  # In single precision, 0.6 rounds up and 0.7 rounds down.
        ("t", "Float32", 0.14),
        ("I(age1 - age0)", "float64", 0.12),
        ("I(age1 - age0)", "float32", 0.12),
        ("t", "float64", 1e-12),
    ],
)
def test_times_that_differ_by_rounding_are_tied_as_in_r(data, case, outcome, dtype, unit):
    age0 = np.random.default_rng(0).uniform(18, 90, len(data))
    times = pd.DataFrame({"t": data.time * unit, "age0": age0, "age1": age0 + data.time * unit})
    measure = case["measure"]
    res = ratereg.fit_survival(
        f"{outcome} ~ z",
        data.join(times.astype(dtype)),
        event="event",
        horizon=None if measure == "hazard" else 5 * unit,
        measure=measure,
        cov_type="HC0",
    )
    values = np.log(res.params) if measure == "hazard" else res.arm_means
    # Only the RMST depends on the times' values, and so keeps their rounding error.
    scale, rtol = (unit, 1e-4) if measure == "rmst" else (1, 1e-9)
    assert_allclose(values / scale, case["values"], rtol=rtol)
    assert_allclose(res.bse / scale, case["std_error"], rtol=rtol)


@quiet
@pytest.mark.parametrize("last", [0.6, 0.7])
def test_a_rounded_last_time_is_at_the_horizon(last):
    data = {"z": [0, 1] * 4, "e": [1] * 6 + [0] * 2}
    data["t"] = np.float32([0.3] * 2 + [last] * 6)
    res = ratereg.fit_survival("t ~ z", data, event="e", horizon=last, measure="risk")
    assert_allclose(res.arm_means, 3 / 4)


@quiet
def test_a_time_that_is_negative_by_rounding_is_zero():
    data = {"z": [0, 1] * 3, "e": [1] * 6, "t": [0.3 - 0.1 - 0.2, 0, 1, 1, 2, 2]}
    assert_allclose(ratereg.fit_survival("t ~ z", data, event="e", horizon=2).arm_means, 1)


@pytest.mark.parametrize(
    "time",
    [
        1 + np.arange(1000) * 2.0**-23,  # Each is within the tolerance of the next.
        5000 + np.arange(1000) / 2,
        np.append(np.arange(1000) / 10, 1e12),
    ],
)
def test_distinct_times_stay_distinct(time):
    times, _ = distinct_times(time, rounding_tolerance(time, np.ones(len(time), bool)))
    assert np.array_equal(times, time)


@pytest.mark.parametrize(
    "horizon", [pd.Timedelta(hours=72), datetime.timedelta(days=3), np.timedelta64(72, "h")]
)
def test_a_duration_as_the_horizon_needs_durations(data, horizon):
    for function in (ratereg.fit_survival, ratereg.fit_many):
        with pytest.raises(ValueError, match="horizon=3 if it is days, or horizon=72 if it is h"):
            function("time ~ z", data, event="event", horizon=horizon)
    days = ratereg.fit_survival("time ~ z", data, event="event", horizon=3)
    data = data.assign(start=pd.Timestamp("2020-01-01"))
    data = data.assign(end=data.start + pd.to_timedelta(data.time, "D"))
    (res,) = ratereg.fit_many("I(end - start) ~ z", data, event="event", horizon=horizon).values()
    assert_allclose(pickle.loads(pickle.dumps(res)).using(cov_type="HC0").params, days.params)


def test_a_suggested_call_keeps_a_duration(data):
    data = data.assign(time=pd.to_timedelta(data.time, "D"), s=np.minimum(data.index, 1))
    with pytest.raises(ValueError, match=r"horizon=pd.Timedelta\(days=3\)"):
        ratereg.fit_survival(
            "time ~ z", data, event="event", horizon=pd.Timedelta("3D"), strata="s"
        )


@quiet
def test_a_horizon_beyond_a_curve_that_has_reached_zero():
    """By R's summary(survfit(Surv(t, e) ~ z), rmean=8), and the same with times=8, extend=TRUE."""
    data = pd.DataFrame({"z": [0] * 5 + [1] * 5, "t": [1, 2, 2, 3, 4, 2, 3, 5, 7, 9]})
    data["e"] = [1, 0, 1, 1, 1, 1, 0, 1, 1, 0]
    options = {"event": "e", "cov_type": "HC0"}
    rmst = ratereg.fit_survival("t ~ z", data, horizon=8, **options)
    assert_allclose(
        [*rmst.arm_means, *rmst.bse], [2.7, 5.73333333333, np.hypot(0.506951674225, 1.014268574265)]
    )
    risk = ratereg.fit_survival("t ~ z", data, horizon=8, measure="risk", **options)
    assert_allclose([*risk.arm_means, *risk.bse], [1, 1 - 0.266666666667, 0.225749779541])
    with pytest.raises(ValueError, match=r"of arm 1, .* horizon=9\."):
        ratereg.fit_survival("t ~ z", data, horizon=10, **options)
    # A unit that is censored at the time of the last event keeps the curve above zero.
    data.loc[1, "t"] = 4
    with pytest.raises(ValueError, match=r"of arm 0, .* horizon=4\."):
        ratereg.fit_survival("t ~ z", data, horizon=8, **options)


@pytest.mark.parametrize("codes", [[0, 1, 2], [0, 1, 9], [0, 2]])
def test_the_error_about_event_codes_makes_no_guess(data, codes):
    data = data.assign(CNSR=np.resize(codes, len(data)))
    with pytest.raises(ValueError, match="must be 1 or True for an event") as caught:
        ratereg.fit_survival("time ~ z", data, event="CNSR", horizon=5)
    message = str(caught.value)
    assert message.count("==") == message.count("== ?") and "event='I(CNSR == ?)'" in message
    assert ("competing='I(CNSR == ?)', measure='risk'" in message) == (len(codes) > 2)
    with pytest.raises(ValueError):
        ratereg.fit_survival("time ~ z", data, event="I(CNSR == ?)", horizon=5)
