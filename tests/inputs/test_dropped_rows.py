"""The warnings that many rows are dropped. A remedy must give the fit of the complete data."""

import ast
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import warned

import ratereg

N = 400
ROW = np.arange(N)


@pytest.fixture
def data():
    """A quarter of the units are censored, and the others have one of two causes."""
    rng = np.random.default_rng(0)
    cause = np.array(["MI", "MI", "stroke", None])[ROW // 2 % 4]
    frame = pd.DataFrame({"z": ROW % 2, "x": rng.normal(size=N), "t": rng.exponential(size=N)})
    frame = frame.assign(cause=cause, mi=(cause == "MI") * 1, views=rng.poisson(3, N))
    return frame.assign(clicks=rng.binomial(frame.views, 0.4))


def without_first(column, rows):
    return column.mask(rows > ROW)


def suggested(option, message):
    return ast.literal_eval(re.search(rf"""pass {option}=('.*?'|".*?")\.""", message)[1])


def risks(data, event):
    return ratereg.fit_survival("t ~ z", data, event=event, horizon=1, measure="risk").arm_means


@pytest.mark.parametrize("dtype", ["float", "Int64", "boolean", "category", "text"])
def test_an_event_that_is_one_or_blank_is_refused(data, dtype):
    event = data.mi.where(data.mi == 1)
    event = event.map({1: "Yes"}) if dtype == "text" else event.astype(dtype)
    blank = data.assign(mi=event)
    with pytest.raises(ValueError, match="is blank in 200 rows and is 1 in all") as error:
        risks(blank, "mi")
    np.testing.assert_allclose(
        risks(blank, suggested("event", str(error.value))), risks(data, "mi")
    )


def test_one_unknown_event_without_censoring_is_accepted(data):
    data = data.assign(mi=without_first(pd.Series(np.ones(N)), 1))
    assert ratereg.fit_survival("t ~ z", data, event="mi", horizon=1).nobs == N - 1


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(
    "event",
    [
        "I(cause == 'MI')",
        "I(cause != 'stroke')",
        "~cause.isin(['stroke'])",
        "np.where(cause == 'MI', 1, 0)",
    ],
)
def test_the_censored_have_no_cause(data, event, dtype):
    data = data.astype({"cause": dtype})
    _, (message,) = warned(risks, data, event)
    assert "Blanks in 'cause' removed 100 rows (25.0%)" in message
    np.testing.assert_allclose(risks(data, suggested("event", message)), risks(data, "mi"))


@pytest.mark.parametrize(
    "convert", [pd.DataFrame, pl.from_pandas, lambda frame: dd.from_pandas(frame, npartitions=3)]
)
def test_a_ratio_after_a_left_join(data, convert):
    joined = convert(data.replace({"clicks": {0: np.nan}, "views": {0: np.nan}}))
    _, (message,) = warned(ratereg.fit_ratio, "clicks ~ z", joined, denominator="views")
    assert f"'clicks' and 'views' removed {(data.clicks == 0).sum()} rows" in message
    outcome = re.search(r"write the outcome as (\S+) and", message)[1]
    res = ratereg.fit_ratio(f"{outcome} ~ z", joined, denominator=suggested("denominator", message))
    totals = data.groupby("z")[["clicks", "views"]].sum()
    np.testing.assert_allclose(res.arm_means, totals.clicks / totals.views)


def test_a_sum_keeps_the_parts_that_are_not_blank(data):
    blank = data.assign(views=without_first(data.views, 20))
    _, (message,) = warned(ratereg.fit_ratio, "clicks ~ z", blank, denominator="I(views + t)")
    assert suggested("denominator", message) == "I(views.fillna(0) + t)"


def test_no_code_is_suggested_for_an_unknown_function(data):
    blank = data.assign(views=without_first(data.views, 20))
    _, (message,) = warned(ratereg.fit_ratio, "clicks ~ z", blank, denominator="np.exp2(views)")
    assert "compute np.exp2(views) as a column" in message


@pytest.mark.parametrize(("rows", "n_warnings"), [(4, 0), (5, 1)])
def test_take_up_may_be_blank_in_one_row_of_a_hundred(data, rows, n_warnings):
    data["took"] = without_first(data.z * data.mi, rows)
    assert len(warned(ratereg.fit_iv, "t ~ z", data, takeup="took")[1]) == n_warnings


def test_take_up_whose_zeros_are_all_in_one_partition(data):
    data["took"] = without_first(pd.Series(np.where(ROW < 300, 1, data.z)), 10)
    frame = dd.from_pandas(data, npartitions=4)
    res, messages = warned(ratereg.fit_iv, "t ~ z", frame, takeup="took")
    assert res.nobs == 390 and "removed 10 rows (2.5%)" in messages[0]


def test_rows_that_would_be_dropped_anyway_do_not_count(data):
    data["took"] = data.z * data.mi
    data["w"] = (ROW >= 60) * 1
    blank = data.assign(took=without_first(data.took, 60), x=without_first(data.x, 60))
    ratereg.fit_iv("t ~ z + x", blank.assign(t=without_first(data.t, 60)), takeup="took")
    ratereg.fit_iv("t ~ z + x", blank, takeup="took", weights="w")


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize(("rows", "n_warnings"), [(40, 0), (42, 1)])
def test_covariates_may_cost_a_tenth_of_the_rows(data, rows, n_warnings, on_dask):
    data["x"] = without_first(data.x, rows)
    frame = dd.from_pandas(data, npartitions=3) if on_dask else data
    _, messages = warned(ratereg.fit, "t ~ z + x", frame)
    assert len(messages) == n_warnings
    for message in messages:
        assert "covariate 'x' removed 42 rows (10.5%)" in message
        assert "missing='indicator'" in message
    assert ratereg.fit("t ~ z + x", frame, missing="indicator").nobs == N


def test_covariates_that_break_pairs(data):
    data = data.assign(pair=ROW // 2, x=data.x.mask((ROW < 120) & np.isin(ROW % 4, [0, 3])))
    _, messages = warned(ratereg.fit, "t ~ z + x", data, strata="pair", incomplete_strata="drop")
    assert any("covariate 'x' removed 60 rows" in message for message in messages)


def test_fit_many_names_the_outcome_whose_blanks_may_be_zeros(data):
    data = data.assign(clicks=without_first(data.clicks, 20), t=without_first(data.t, 20))
    _, (message,) = warned(
        ratereg.fit_many, "clicks + t ~ z", data, denominator={"clicks": "views"}
    )
    assert message.startswith("For 'clicks': Blanks in 'clicks' removed 20 rows (5.0%)")


@pytest.mark.parametrize(
    ("option", "on_dask"),
    [
        ("strata", False),
        ("strata", True),
        ("cluster", False),
        ("weights", False),
        ("weights", True),
    ],
)
@pytest.mark.parametrize(("rows", "n_warnings"), [(40, 0), (42, 1)])
def test_the_design_may_cost_a_tenth_of_the_rows(data, option, on_dask, rows, n_warnings):
    columns = {"strata": ROW // 2 % 4, "cluster": ROW % 100, "weights": 1 + data.t % 1}
    data["g"] = without_first(pd.Series(columns[option]), rows)
    frame = dd.from_pandas(data, npartitions=3) if on_dask else data
    res, messages = warned(ratereg.fit, "x ~ z", frame, **{option: "g"})
    assert res.nobs == data.g.count() and len(messages) == n_warnings
    assert all(f"'g', in {option}=, removed 42 rows (10.5%)" in text for text in messages)


def test_a_small_subgroup_casts_no_doubt_on_the_treatment(data):
    _, (message,) = warned(ratereg.fit_many, "x ~ z", data.assign(g=ROW < 3), by="g")
    assert "larger subgroups" in message
    assert "labels" not in message and "treatment=" not in message
