"""Missing values and trimming."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, experiment, quiet, warned

import ratereg

FORMULA = "y ~ z * (x1 + x2 + x3)"


@pytest.fixture
def with_nan():
    data = experiment(0, (80, 60)).assign(g=["a", "b"] * 70)
    data.loc[10:19, "x1"] = np.nan
    data.loc[15:26, "g"] = None
    data.loc[0, "y"] = data.loc[1, "z"] = np.nan
    return data


def test_dropped_rows_are_counted_by_arm(with_nan):
    res = ratereg.fit("y ~ z * x1", with_nan)
    lost = with_nan[with_nan[["y", "x1"]].isna().any(axis=1)].z.value_counts()
    assert (res.nobs, res.n_dropped) == (128, 12)
    assert res.diagnostics.arms["dropped"].tolist() == [lost[0], lost[1]]
    for text in (f"units, {lost[0]} dropped", f"units, {lost[1]} dropped", "1 row dropped"):
        assert text in str(res.summary())


def test_uneven_attrition_is_a_warning():
    data = experiment(0, (100, 100))
    data.loc[data.index[data.z == 1][:30], "y"] = np.nan
    note = warned(ratereg.fit, FORMULA, data)[1][0]
    assert "30% of the rows in arm 1 but only 0% in arm 0" in note


def test_missing_raise(with_nan):
    with pytest.raises(ValueError, match=r"'x1' has 10 missing values, in rows 10, 11"):
        ratereg.fit("y ~ z * x1", with_nan[2:], missing="raise")
    assert ratereg.fit("y ~ z * x2", with_nan[2:], missing="raise").nobs == 138


@pytest.mark.parametrize("operator", ["*", "+"])
def test_missing_indicator_equals_filling_in_by_hand(with_nan, operator):
    res = ratereg.fit(f"y ~ z {operator} (x1 + np.log(x1) + g + x2)", with_nan, missing="indicator")
    filled = with_nan.assign(
        x1=with_nan.x1.fillna(123), m=with_nan.x1.isna(), g=with_nan.g.fillna("none")
    )
    by_hand = ratereg.fit(f"y ~ z {operator} (x1 + np.log(x1) + m + g + x2)", filled)
    assert_same(res, by_hand, ridge=False)
    assert res.n_dropped == 2
    assert res.slopes.index[-2:].tolist() == ["missing(x1)", "missing(g)"]


def test_identical_indicators_are_no_cause_for_a_warning(with_nan):
    res = ratereg.fit(
        FORMULA, with_nan.assign(x2=with_nan.x2 + 0 * with_nan.x1), missing="indicator"
    )
    assert res.diagnostics.dropped_columns.index.tolist() == ["missing(x2)"]


def test_trim_equals_clipping_by_hand():
    data = experiment(0, (80, 60)).assign(rare=lambda d: (d.index < 2) * 1.0)
    res, notes = warned(ratereg.fit, "y ~ z * (x1 + x1:x2 + rare)", data, trim=0.025)
    columns = pd.DataFrame({"a": data.x1, "b": data.x1 * data.x2})
    clipped = columns.clip(columns.quantile(0.025), columns.quantile(0.975), axis=1)
    assert_same(res, ratereg.fit("y ~ z * (a + b)", data.join(clipped)))
    assert res.diagnostics.dropped_columns.to_dict() == {"rare": "constant after trimming"}
    assert len(notes) == 1 and "'rare'" in notes[0]


@quiet
def test_trimming_reduces_the_largest_leverage():
    """The design of Lei and Ding (2021), section 4.5."""
    y, _, x = ratereg.populations.lei_ding(159, errors="normal", seed=0)
    z = np.arange(2000) < 400
    before, after = (
        ratereg.RegressionAdjustment(y, z, x, trim=t).fit().diagnostics.kappa for t in (None, 0.025)
    )
    assert before > 0.8
    assert 159 / 2000 < after < 0.2
