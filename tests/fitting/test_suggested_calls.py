"""A call that a message suggests is run, and raises no warning of its own.

The project's settings turn every warning into an error. Expected counts come from pandas.
"""

import ast
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import blocks, pasted, remedies, study, warned
from scipy import stats

import ratereg


def refusal(formula, data, **options):
    with pytest.raises(ValueError, match="strat") as error:
        ratereg.fit(formula, data, **options)
    return str(error.value)


def shares_warning(formula, data, **options):
    _, messages = warned(ratereg.fit, formula, data, **options)
    (text,) = [message for message in messages if "shares" in message]
    return text


def options_in(text):
    pairs = re.findall(r"(\w+)=(\[.*?\]|'.*?')", text)
    return {name: ast.literal_eval(value) for name, value in pairs}


def with_noise(data):
    """The outcome is light-tailed and unrelated to the covariates."""
    return data.assign(y=np.random.default_rng(0).uniform(size=len(data)))


@pytest.mark.parametrize("covariates", ["", " + experiencek", " + experiencek + gender"])
def test_tennessee(covariates):
    data = study("tennessee.csv")
    formula = f"I(readk + mathk) ~ stark{covariates}"
    text = refusal(formula, data, strata="schoolidk", control="regular")
    (code,) = remedies(text)
    assert pasted(code, data).strata.index.nunique() == 78
    text = shares_warning(f"{formula} + C(schoolidk)", data, control="regular")
    res = ratereg.fit(formula, data, control="regular", **options_in(text))
    assert res.strata.index.nunique() == 78


@pytest.mark.parametrize("operator", ["+", "*"])
def test_pennsylvania(operator):
    data = study("pennsylvania.csv")
    start = f"np.log(inuidur1) ~ tg {operator} "
    others = "female + black + C(dep) + agelt35 + agegt54 + durable + lusd + husd"
    text = shares_warning(f"{start}({others} + q2 + q3 + q4 + q5 + q6)", data)
    res = ratereg.fit(f"{start}({others})", data, **options_in(text))
    assert res.n_dropped == (data.q5 + data.q6).sum() == 4312
    assert "4,312 rows" in text


@pytest.mark.parametrize("treated", range(54, 80, 4))
def test_dummies_are_suggested_only_if_pearsons_test_allows(treated):
    data = with_noise(blocks((50, 50), (50, 50), (100 - treated, treated), (2, 0)))
    p = stats.chi2_contingency(pd.crosstab(data.s, data.z)).pvalue
    calls = remedies(refusal("y ~ z", data, strata="s"))
    assert ["C(s)" in code for code in calls] == ([False] if p < 1e-3 else [True, False])
    assert [pasted(code, data).nobs for code in calls][-1] == 300


def test_one_large_stratum_that_lacks_an_arm_among_many():
    data = with_noise(blocks(*[(10, 10)] * 60, (30, 0)))
    assert stats.chi2_contingency(pd.crosstab(data.s, data.z)).pvalue > 0.5
    (code,) = remedies(refusal("y ~ z", data, strata="s"))
    assert pasted(code, data).nobs == 1200


def test_a_stratum_of_one_cluster_gets_no_dummy():
    data = with_noise(blocks((20, 20), (20, 20), (1, 0)))
    data = data.loc[data.index.repeat(3)].reset_index(names="c")
    calls = remedies(refusal("y ~ z", data, strata="s", cluster="c"))
    assert [pasted(code, data).nobs for code in calls] == [243, 240]


@pytest.mark.parametrize("frame", [pd.DataFrame, lambda data: dd.from_pandas(data, 2)])
def test_small_strata_get_pooled_slopes(frame):
    data = frame(with_noise(blocks(*[(7, 7)] * 20, (3, 0))))
    code = remedies(refusal("y ~ z * (x1 + x2 + x3)", data, strata="s"))[-1]
    assert pasted(code, data).nobs == 280


@pytest.mark.parametrize("option", [{"estimator": "cross-fit"}, {"slopes": "separate"}])
def test_a_choice_that_needs_separate_slopes_is_kept(option):
    data = blocks(*[(7, 7)] * 20, (3, 0))
    code = remedies(refusal("y ~ z * x1", data, strata="s", **option))[-1]
    assert options_in(code) == {"strata": "s", "incomplete_strata": "drop", **option}


def test_no_call_is_shown_that_drops_most_rows():
    data = with_noise(blocks(*[(1, 1)] * 20, *[(1, 0), (0, 1)] * 30))
    text = refusal("y ~ z", data, strata="s")
    assert "60 of the 100 complete rows" in text
    assert [pasted(code, data).nobs for code in remedies(text)] == [100]


def test_ridge_is_suggested_before_pooled_slopes_use_half_of_the_degrees_of_freedom():
    data = blocks(*[(1, 1)] * 30, p=18)
    formula = "y ~ z + " + " + ".join(f"x{k}" for k in range(1, 19))
    (code,) = remedies(refusal(formula, data, strata="s", slopes="separate"))
    assert pasted(code, data).estimator == "ridge"
    broken = data.iloc[1:]
    assert pasted(remedies(refusal(formula, broken, strata="s"))[-1], broken).estimator == "ridge"


@pytest.mark.parametrize("frame", [pd.DataFrame, lambda data: dd.from_pandas(data, 2)])
def test_the_strata_that_a_warning_suggests(frame):
    data = frame(with_noise(blocks(*[(18, 6), (6, 18)] * 6, (70, 0))))
    text = shares_warning("y ~ z * (x1 + x2) + z * s", data)
    assert ratereg.fit("y ~ z * (x1 + x2)", data, **options_in(text)).n_dropped == 70


def test_only_a_combination_of_levels_lacks_an_arm():
    data = with_noise(blocks((160, 40), (60, 60), (60, 60), (0, 80)))
    data = data.assign(a=data.s.isin(["s1", "s3"]), b=data.s.isin(["s2", "s3"]))
    text = shares_warning("y ~ z + a + b", data)
    assert "80 rows" in text
    assert ratereg.fit("y ~ z", data, **options_in(text)).n_dropped == 80


def test_unequal_attrition_still_warns_when_strata_are_dropped():
    data = with_noise(blocks((100, 100), (100, 100), (5, 0)))
    data["y"] = data.y.mask((data.z == 1) & (data.index % 3 == 0))
    with pytest.warns(ratereg.RateregWarning, match="no longer be comparable"):
        ratereg.fit("y ~ z", data, strata="s", incomplete_strata="drop")


def test_the_call_with_a_dummy_for_each_arm_keeps_the_control():
    data = with_noise(blocks((40, 40, 40)))
    data = data.assign(first=np.where(data.z == 1, "Lev", "Obs"), T2=(data.z == 2) * 1)
    text = warned(ratereg.fit, "y ~ first + T2", data, control="Obs")[1][0]
    res = pasted(remedies(text)[0], data)
    means = data.groupby("z").y.mean()
    np.testing.assert_allclose(res.params, means[1:] - means[0])
