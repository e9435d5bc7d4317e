"""Coefficients with labels are matched by label. The expected values come from group means."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import ratereg

HIGH, LOW = "arm[T.high]", "arm[T.low]"
# The fit lists the effect of "high" first, so these are not in its order.
HIGH_MINUS_LOW = {LOW: -1, HIGH: 1}
ROW = pd.Series(HIGH_MINUS_LOW)
TABLE = pd.DataFrame([HIGH_MINUS_LOW])


@pytest.fixture(scope="module")
def data():
    noise = np.random.default_rng(0).normal(size=300)
    arm = np.tile(["control", "low", "high"], 100)
    return pd.DataFrame({"arm": arm, "y": noise + np.tile([0, 1, 3], 100)})


@pytest.fixture(scope="module")
def res(data):
    return ratereg.fit("y ~ arm", data)


@pytest.fixture(scope="module")
def means(data):
    return data.groupby("arm").y.mean()


@pytest.mark.parametrize(
    "given",
    [ROW, TABLE, [ROW], [HIGH_MINUS_LOW], (ROW, 0), (TABLE, [0]), pl.DataFrame([HIGH_MINUS_LOW])],
)
def test_every_method_matches_labels(res, means, given):
    expected = means["high"] - means["low"]
    assert res.contrast(given).params.item() == pytest.approx(expected)
    assert res.t_test(given).effect.item() == pytest.approx(expected)


@pytest.mark.parametrize("given", [{"c": ROW}, {"c": HIGH_MINUS_LOW}, {"c": TABLE}, HIGH_MINUS_LOW])
def test_dicts_of_contrasts(data, res, means, given):
    expected = pytest.approx(means["high"] - means["low"])
    assert res.contrast(given).params.item() == expected
    assert ratereg.fit_many("y ~ arm", data).contrast(given)["y"].params.item() == expected


def test_an_omitted_effect_has_the_coefficient_zero(res, means):
    expected = pytest.approx(2 * (means["low"] - means["control"]))
    assert res.contrast({"c": {LOW: 2}}).params.item() == expected
    assert res.t_test(pd.Series({LOW: 2})).effect.item() == expected


def test_values_without_labels_go_by_position(res, means):
    for given in (pd.Series([1, -1]), pd.DataFrame([[1, -1]]), {"c": (1, -1)}):
        assert res.contrast(given).params.item() == pytest.approx(means["high"] - means["low"])


def test_hypothesized_values_match_their_rows(res, means):
    effects = pd.Series({LOW: means["low"], HIGH: means["high"]}) - means["control"]
    table = pd.DataFrame({LOW: [0, 1], HIGH: [1, 0]}, index=["h", "l"])
    by_row = effects.set_axis(["l", "h"])
    for true in (effects.to_dict(), (np.eye(2), effects), (table, by_row), (table, dict(by_row))):
        assert res.wald_test(true).statistic == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (pd.Series({"low": -1, HIGH: 1}), r"label 'low', but the effects are 'arm\[T.high\]'"),
        (pd.Series({2: -1, 1: 1}), "labels 2 and 1, but"),
        (pd.DataFrame({"a": [1], "b": [2]}), "labels 'a' and 'b', but"),
        (pd.Series([1, 2], [LOW, LOW]), "repeat the label"),
        (pd.DataFrame([{LOW: 1}, {HIGH: 1}]), "coefficient is missing"),
        (pd.DataFrame({0: ROW, 1: ROW.abs()}), "Transpose"),
        (
            (TABLE.set_axis(["c"]), pd.Series({"d": 1})),
            "q has the label 'd', but R has the row 'c'",
        ),
    ],
)
def test_bad_labels_are_refused(res, given, message):
    for method in (res.contrast, res.t_test, res.wald_test):
        with pytest.raises(ValueError, match=message):
            method(given)


def test_later_changes_to_the_arrays_change_nothing(res, means):
    r, q = np.array([[1.0, -1.0]]), np.array([0.5])
    contrast = res.contrast((r, q))
    r[:] = 7
    q[:] = 7
    later = contrast.using(cov_type="HC0").params.item()
    assert later == pytest.approx(means["high"] - means["low"] - 0.5)
